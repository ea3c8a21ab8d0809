//! The sending side of the MAC (TS 38.321 5.22.1).
//!
//! Data that waits in layer 2 gets a [`SelectedGrant`]: resources for a block's first transmission
//! and for its retransmissions, all drawn from one S_A. Each resource is re-evaluated before an SCI
//! first signals it. The block is made only when the first one is due, for the destination that is
//! then the most urgent.

mod context;
mod feedback;
mod fixed;
mod grant;
mod periodic;
mod reevaluation;
mod route;
mod select;
mod transmit;

pub(super) use context::{SlotContext, slot_time};
pub use fixed::FixedGrant;

use fastrand::Rng;

use self::grant::SelectedGrant;
use super::Transmission;
use super::adaptation::Contention;
use super::formats::Formats;
use super::harq::{Block, FeedbackMode};
use super::peers::Peers;
use crate::config::mac::Harq;
use crate::event::CastType;
use crate::nr::Plan;
use crate::stack::congestion::Load;
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::{Counter, Journal};
use crate::stack::layer2::{Demand, Layer2};
use crate::stack::sensing::{MAX_WINDOW, Sensing};
use crate::stack::{Addresses, Destination};
use crate::time::Slot;

/// Demands further down the order of priority wait until these are served.
const MAX_DEMANDS: usize = 16;

/// What layer 2 keeps apart: data for one destination, with feedback or without.
type Flow = (Destination, bool);

fn flow_of(demand: &Demand) -> Flow {
    (demand.destination, demand.feedback)
}

/// A sidelink process (TS 38.321 5.22.1.3.1). It has a block only while it has a grant.
struct Process {
    grant: Option<SelectedGrant>,
    block: Option<Block>,
    payload: Vec<u8>,
}

pub(super) struct PoolState {
    pub(super) sensing: Sensing,
    pub(super) load: Load,
    formats: Formats,
    /// The logical slot of our latest PSSCH, and a bit for it and each before it in which we sent.
    recent: (i64, u32),
}

impl PoolState {
    fn new(plan: &Plan, pool: usize) -> Self {
        Self {
            sensing: Sensing::of_nr_pool(plan, pool),
            load: Load::new(plan, pool),
            formats: Formats::new(plan, pool),
            recent: (0, 0),
        }
    }

    /// A bit for logical slot `index` and for each of the 31 before it in which we sent.
    fn sent_up_to(&self, index: i64) -> u32 {
        let (latest, bits) = self.recent;
        let shift = u32::try_from(index - latest).ok();
        shift.and_then(|shift| bits.checked_shl(shift)).unwrap_or(0)
    }
}

pub(super) struct Sender {
    pub(super) pools: Vec<PoolState>,
    pub(super) peers: Peers,
    pub(super) contention: Contention,
    pub(super) journal: Journal,
    random: Rng,
    processes: Vec<Process>,
    /// No process from this one on has a grant. The lowest free one is always taken, so most slots
    /// of most radios have few to look at, or none.
    processes_in_use: usize,
    /// HARQ IDs are given out in turn, which makes a missed NDI toggle rare.
    last_harq_id: Option<u8>,
    /// For each destination ID and cast type of an SCI, the last NDI of each HARQ ID. The one that
    /// was used last is last.
    toggles: Vec<((u16, CastType), u16)>,
    fixed: Option<FixedGrant>,
    demands: Vec<Demand>,
    /// Scratch: which slots of a selection window our other grants leave free.
    free_slots: Vec<bool>,
    /// Our latest PSSCH, with its pool, in each of a ring of slots.
    sent: [Option<(Slot, usize)>; 256],
}

impl Sender {
    pub(super) fn new(plan: &Plan, addresses: &Addresses, seed: u64) -> Self {
        // One layer of 256QAM in 12 symbols.
        let most_bytes = 12 * plan.config.carrier.subcarriers();
        let process = |_| Process {
            grant: None,
            block: None,
            payload: vec![0; most_bytes],
        };
        let pools = 0..plan.config.pools.len();
        Self {
            pools: pools.map(|pool| PoolState::new(plan, pool)).collect(),
            peers: Peers::new(),
            contention: Contention::new(),
            journal: Journal::new(),
            // Radios that are given one seed must not then choose the same resources.
            random: Rng::with_seed(seed ^ u64::from(addresses.own.map_or(0, |id| id.0)) << 24),
            processes: (0..Harq::MAX_PROCESSES).map(process).collect(),
            processes_in_use: 0,
            last_harq_id: None,
            toggles: Vec::with_capacity(transmit::MAX_DESTINATIONS),
            fixed: None,
            demands: Vec::with_capacity(MAX_DEMANDS),
            free_slots: Vec::with_capacity(MAX_WINDOW as usize),
            sent: [None; 256],
        }
    }

    /// The pool of our PSSCH in `slot`, if there is one.
    pub(super) fn sent_in(&self, slot: Slot) -> Option<usize> {
        let (then, pool) = self.sent[usize::from(slot.0 as u8)]?;
        (then == slot).then_some(pool)
    }

    fn grants(&self) -> impl Iterator<Item = &SelectedGrant> {
        let processes = self.processes[..self.processes_in_use].iter();
        processes.filter_map(|process| process.grant.as_ref())
    }

    fn blocks(&self) -> impl Iterator<Item = &Block> {
        let processes = self.processes[..self.processes_in_use].iter();
        processes.filter_map(|process| process.block.as_ref())
    }

    fn free_process(&self, now: &SlotContext) -> Option<usize> {
        (0..now.rules().harq.processes).find(|&process| self.processes[process].grant.is_none())
    }

    fn store_grant(&mut self, process: usize, grant: SelectedGrant) {
        self.processes[process].grant = Some(grant);
        self.processes_in_use = self.processes_in_use.max(process + 1);
    }

    /// Selects the grants that are missing, and uses the resource of this slot.
    pub(super) fn poll(
        &mut self,
        now: &SlotContext,
        layer2: &mut Layer2,
        send: impl FnMut(Transmission),
    ) {
        (0..self.processes_in_use).for_each(|process| self.advance(now, process));
        let in_use = &self.processes[..self.processes_in_use];
        self.processes_in_use =
            (in_use.iter().rposition(|it| it.grant.is_some())).map_or(0, |last| last + 1);
        self.demands.clear();
        self.demands.extend(layer2.demands().take(MAX_DEMANDS));
        if let Some(fixed) = self.fixed {
            self.apply_fixed(now, fixed);
        } else {
            (0..self.processes_in_use).for_each(|process| self.reevaluate(now, process));
            (0..self.demands.len()).for_each(|index| self.select_for(now, self.demands[index]));
        }
        // Periodic grants can meet in one slot, and a radio sends only one PSSCH in it.
        let due = (0..self.processes_in_use).filter_map(|process| {
            let grant = self.processes[process].grant.as_ref()?;
            let resource = grant.due_in(now.slot)?;
            Some((grant.priority, std::cmp::Reverse(resource.state), process))
        });
        if let Some((.., process)) = due.min() {
            self.transmit(now, process, layer2, send);
        }
    }

    /// Moves a process past the resources that are over. A block ends with its last resource, and
    /// a grant's period with its block.
    fn advance(&mut self, now: &SlotContext, process: usize) {
        let Process { grant, block, .. } = &mut self.processes[process];
        let Some(grant) = grant else { return };
        grant.pass_to(now.slot);
        if let Some(held) = *block {
            let next = grant.remaining().first();
            if held.awaited.is_some() || next.is_some_and(|it| now.is_in_time(&held, it.slot)) {
                return;
            }
            let is_out_of_time =
                next.is_some() || held.expires_at.is_some() && grant.is_cut_short();
            match (held.feedback_mode, is_out_of_time) {
                // Nothing says that it has not arrived.
                (FeedbackMode::Disabled, _) => *block = None,
                (_, true) => self.abandon(process, Reason::DelayBudget),
                (_, false) => self.abandon(process, Reason::MaxTransmissions),
            }
        } else if !grant.has_begun() {
            return;
        }
        self.end_period(now, process);
    }

    fn abandon(&mut self, process: usize, reason: Reason) {
        if let Some(block) = self.processes[process].block.take() {
            self.journal.count(Counter::BlocksAbandoned);
            self.journal.note(Decision::BlockAbandoned {
                reason,
                destination: block.destination,
                harq_id: block.sci2.harq_id,
                transmissions: block.sent,
            });
        }
    }

    /// Gives up the blocks for a unicast peer whose link has failed.
    pub(super) fn abandon_link(&mut self, peer: Destination) {
        for process in 0..self.processes_in_use {
            if (self.processes[process].block).is_some_and(|block| block.destination == peer) {
                self.abandon(process, Reason::LinkFailure);
            }
        }
    }

    /// Clears the grants in the pools for which `is_gone` holds, and with them their blocks.
    fn clear_grants(&mut self, is_gone: impl Fn(usize) -> bool) {
        for process in 0..self.processes_in_use {
            if (self.processes[process].grant.as_ref()).is_some_and(|grant| is_gone(grant.pool)) {
                self.abandon(process, Reason::Reconfigured);
                self.clear_grant(process, Reason::Reconfigured);
            }
        }
    }

    pub(super) fn set_grant(&mut self, fixed: Option<FixedGrant>) {
        self.clear_grants(|_| true);
        self.fixed = fixed;
    }

    /// `is_changed` says which pools of the old plan are gone, or have other slots or formats.
    pub(super) fn reconfigure(&mut self, plan: &Plan, is_changed: impl Fn(usize) -> bool) {
        self.clear_grants(&is_changed);
        self.pools.truncate(plan.config.pools.len());
        for pool in 0..plan.config.pools.len() {
            match self.pools.get_mut(pool) {
                None => self.pools.push(PoolState::new(plan, pool)),
                Some(state) if is_changed(pool) => *state = PoolState::new(plan, pool),
                Some(state) => state.formats = Formats::new(plan, pool),
            }
        }
        self.check_fixed(plan);
    }

    pub(super) fn retime(&mut self) {
        self.clear_grants(|_| true);
        self.sent.fill(None);
        for pool in &mut self.pools {
            pool.sensing.clear();
            pool.load.clear();
        }
    }
}
