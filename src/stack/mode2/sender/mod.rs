//! The sending side of the MAC (TS 38.321 5.22.1).
//!
//! Data that waits in layer 2 gets a [`Booking`]: a resource, chosen a few slots ahead. When its
//! slot comes it is checked once more, and only then is a block made, from all that waits by then.
//! The block's later resources are booked as it is sent, so that its SCI can announce them.

mod booking;
mod crowd;
mod feedback;
mod fixed;
mod periodic;
mod route;
mod select;
mod transmit;

pub(crate) use fixed::FixedGrant;

use std::time::Duration;

use fastrand::Rng;

use self::crowd::Crowd;
use self::periodic::PeriodicGrant;
use super::formats::Formats;
use super::harq::{Block, Receipt};
use super::peers::Peers;
use super::{Conditions, Transmission};
use crate::config::mac::{Harq, MacConfig};
use crate::config::nr::Pool;
use crate::nr::{Plan, PoolSlots};
use crate::stack::congestion::Load;
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::{Counter, Journal};
use crate::stack::layer2::{Demand, Layer2};
use crate::stack::sensing::Sensing;
use crate::stack::{Addresses, Destination};
use crate::time::Slot;

const MAX_BOOKINGS: usize = 128;
/// Demands further down the order of priority wait until these are served.
const MAX_DEMANDS: usize = 16;
const MAX_PERIODIC_GRANTS: usize = 4;

/// The slot that is being filled, and what is known at the time.
#[derive(Clone, Copy)]
pub(super) struct Moment<'a> {
    pub(super) plan: &'a Plan,
    pub(super) addresses: &'a Addresses,
    /// The last slot that was heard, and the conditions then.
    pub(super) heard: Slot,
    pub(super) conditions: Conditions,
    pub(super) slot: Slot,
    /// Whether we are to send PSFCH in `slot`.
    pub(super) answers: bool,
}

impl<'a> Moment<'a> {
    fn rules(&self) -> &'a MacConfig {
        &self.plan.config.procedures.mac
    }

    fn pool(&self, pool: usize) -> &'a Pool {
        &self.plan.config.pools[pool]
    }

    fn slots(&self, pool: usize) -> &'a PoolSlots {
        self.plan.pool_slots(pool)
    }

    /// The slots that pass between hearing something and the earliest answer to it.
    fn lead(&self) -> i64 {
        self.slot.0 - self.heard.0 - 1
    }

    fn time_of(&self, slot: Slot) -> Duration {
        self.conditions.now + slot_time(self.plan) * (slot.0 - self.heard.0).max(0) as u32
    }

    fn time(&self) -> Duration {
        self.time_of(self.slot)
    }

    /// The last slot that starts by `time`, but no more than a minute ahead.
    fn slot_by(&self, time: Duration) -> Slot {
        let ahead = time
            .saturating_sub(self.conditions.now)
            .min(Duration::from_secs(60));
        (self.heard).after((ahead.as_nanos() / slot_time(self.plan).as_nanos()) as i64)
    }

    fn has_psfch(&self, pool: usize, index: i64) -> bool {
        let psfch = self.pool(pool).psfch.as_ref();
        psfch.is_some_and(|psfch| {
            self.slots(pool)
                .wrapped(index)
                .0
                .is_multiple_of(psfch.period)
        })
    }
}

pub(super) fn slot_time(plan: &Plan) -> Duration {
    Duration::from_millis(1) / plan.timing.numerology.slots_per_ms() as u32
}

/// What layer 2 keeps apart: data for one destination, with feedback or without.
type Flow = (Destination, bool);

fn flow_of(demand: &Demand) -> Flow {
    (demand.destination, demand.feedback)
}

/// Sub-channels in one of a pool's slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Resource {
    pool: usize,
    /// The logical slot, never wrapped.
    index: i64,
    slot: Slot,
    subchannel: u8,
    width: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// A first transmission, which can take this many bytes.
    New { flow: Flow, bytes: usize },
    /// A further transmission of a process's block.
    Repeat(usize),
}

#[derive(Clone, Copy, Debug)]
struct Booking {
    resource: Resource,
    purpose: Purpose,
    priority: u8,
    /// Whether an SCI has told others of it.
    is_announced: bool,
    /// Whether it must lie in one of our turns.
    keeps_turns: bool,
    /// The periodic grant that it is part of.
    grant: Option<usize>,
    /// The SCI's `reservation_period_index`, if it reserves the next period.
    period_index: Option<u8>,
}

struct Process {
    block: Option<Block>,
    payload: Vec<u8>,
}

pub(super) struct PoolState {
    pub(super) sensing: Sensing,
    pub(super) load: Load,
    formats: Formats,
}

impl PoolState {
    fn new(plan: &Plan, pool: usize) -> Self {
        Self {
            sensing: Sensing::of_nr_pool(plan, pool),
            load: Load::new(plan, pool),
            formats: Formats::new(plan, pool),
        }
    }
}

pub(super) struct Sender {
    pub(super) pools: Vec<PoolState>,
    pub(super) peers: Peers,
    pub(super) journal: Journal,
    random: Rng,
    processes: Vec<Process>,
    /// False only while every process is empty. Most slots of most radios find it so.
    may_have_blocks: bool,
    /// The process that was taken last. Going round makes a missed NDI toggle rare.
    last_process: Option<usize>,
    /// For each destination, the last NDI of each process; the latest destination is last.
    toggles: Vec<(Destination, u16)>,
    bookings: Vec<Booking>,
    grants: [Option<PeriodicGrant>; MAX_PERIODIC_GRANTS],
    fixed: Option<FixedGrant>,
    demands: Vec<Demand>,
    /// Scratch: which slots of a selection window are open to the transmission.
    usable: Vec<bool>,
    /// Our latest PSSCH, with its pool, in each of a ring of slots.
    sent: [Option<(Slot, usize)>; 256],
    /// How many transmissions have followed each other closely, and the time of the last.
    streak: (u8, Duration),
    crowd: Crowd,
}

impl Sender {
    pub(super) fn new(plan: &Plan, addresses: &Addresses, seed: u64) -> Self {
        // One layer of 256QAM in 12 symbols.
        let most_bytes = 12 * plan.config.carrier.subcarriers();
        let process = |_| Process {
            block: None,
            payload: vec![0; most_bytes],
        };
        let pools = 0..plan.config.pools.len();
        Self {
            pools: pools.map(|pool| PoolState::new(plan, pool)).collect(),
            peers: Peers::new(addresses.own),
            journal: Journal::new(),
            // Radios that are given one seed must not then choose the same resources.
            random: Rng::with_seed(seed ^ u64::from(addresses.own.map_or(0, |id| id.0)) << 24),
            processes: (0..Harq::MAX_PROCESSES).map(process).collect(),
            may_have_blocks: false,
            last_process: None,
            toggles: Vec::with_capacity(transmit::MAX_DESTINATIONS),
            bookings: Vec::with_capacity(MAX_BOOKINGS),
            grants: Default::default(),
            fixed: None,
            demands: Vec::with_capacity(MAX_DEMANDS),
            usable: Vec::with_capacity(crate::stack::sensing::MAX_WINDOW as usize),
            sent: [None; 256],
            streak: (0, Duration::ZERO),
            crowd: Crowd::default(),
        }
    }

    /// The pool of our PSSCH in `slot`, if there is one.
    pub(super) fn sent_in(&self, slot: Slot) -> Option<usize> {
        let (then, pool) = self.sent[usize::from(slot.0 as u8)]?;
        (then == slot).then_some(pool)
    }

    pub(super) fn poll(
        &mut self,
        now: &Moment,
        layer2: &mut Layer2,
        send: impl FnMut(Transmission),
    ) {
        self.bookings
            .retain(|booking| booking.resource.slot >= now.slot);
        self.may_have_blocks =
            self.may_have_blocks && self.processes.iter().any(|it| it.block.is_some());
        if self.may_have_blocks {
            self.end_holds(now);
            self.end_overdue_blocks(now);
        }
        self.serve(now, layer2, send);
    }

    fn end_overdue_blocks(&mut self, now: &Moment) {
        let time = now.time();
        for process in 0..self.processes.len() {
            let is_overdue = |it: &&Block| it.progress.awaited.is_none() && it.deadline < time;
            let Some(block) = self.processes[process].block.as_ref().filter(is_overdue) else {
                continue;
            };
            let is_sent = block.receipt == Receipt::Blind && block.progress.sent >= block.least;
            if is_sent || block.is_done() {
                // At most the extra transmissions are missing.
                self.release(process);
            } else {
                self.abandon(process, Reason::DelayBudget);
            }
        }
    }

    /// Books what is missing, and uses what is booked for this slot.
    fn serve(&mut self, now: &Moment, layer2: &mut Layer2, send: impl FnMut(Transmission)) {
        self.demands.clear();
        self.demands.extend(layer2.demands().take(MAX_DEMANDS));
        if let Some(grant) = self.fixed {
            self.book_fixed(now, grant);
        } else {
            self.renew_grants(now);
            self.review(now);
            self.book_retransmissions(now, false);
            for index in 0..self.demands.len() {
                self.book_demand(now, self.demands[index]);
            }
            self.book_retransmissions(now, true);
        }
        // Two periodic grants can meet in one slot.
        let due = self
            .bookings
            .iter()
            .filter(|booking| booking.resource.slot == now.slot);
        if let Some(&booking) = due.min_by_key(|booking| (booking.priority, !booking.is_announced))
        {
            self.bookings
                .retain(|other| other.resource.slot != now.slot);
            self.transmit(now, booking, layer2, send);
        }
    }

    fn book(&mut self, booking: Booking) {
        if self.bookings.len() < MAX_BOOKINGS {
            self.bookings.push(booking);
        }
    }

    fn demand(&self, flow: Flow) -> Option<Demand> {
        self.demands
            .iter()
            .copied()
            .find(|demand| flow_of(demand) == flow)
    }

    /// Flushes a block, and frees the resources that it no longer needs.
    fn release(&mut self, process: usize) -> Option<Block> {
        self.bookings
            .retain(|booking| booking.purpose != Purpose::Repeat(process));
        self.processes[process].block.take()
    }

    fn abandon(&mut self, process: usize, reason: Reason) {
        if let Some(block) = self.release(process) {
            self.journal.count(Counter::BlocksAbandoned);
            self.journal.note(Decision::BlockAbandoned {
                reason,
                destination: block.destination,
                harq_id: block.sci2.harq_id,
                transmissions: block.progress.sent,
            });
        }
    }

    pub(super) fn abandon_where(&mut self, reason: Reason, is_lost: impl Fn(&Block) -> bool) {
        for process in 0..self.processes.len() {
            if self.processes[process].block.as_ref().is_some_and(&is_lost) {
                self.abandon(process, reason);
            }
        }
    }

    fn drop_resources(&mut self) {
        self.bookings.clear();
        (0..MAX_PERIODIC_GRANTS).for_each(|grant| self.end_grant(grant, Reason::Reconfigured));
    }

    pub(super) fn set_grant(&mut self, grant: Option<FixedGrant>) {
        self.drop_resources();
        // Their widths may not be the grant's.
        self.abandon_where(Reason::Reconfigured, |_| grant.is_some());
        self.fixed = grant;
    }

    /// `is_changed` says which pools of the old plan are gone, or have other slots or formats.
    pub(super) fn reconfigure(&mut self, plan: &Plan, is_changed: impl Fn(usize) -> bool) {
        self.drop_resources();
        self.abandon_where(Reason::Reconfigured, |block| is_changed(block.pool));
        self.pools.truncate(plan.config.pools.len());
        for pool in 0..plan.config.pools.len() {
            match self.pools.get_mut(pool) {
                None => self.pools.push(PoolState::new(plan, pool)),
                Some(state) if is_changed(pool) => *state = PoolState::new(plan, pool),
                Some(state) => state.formats = Formats::new(plan, pool),
            }
        }
    }

    /// Blocks stay, and are sent again if they were waiting for feedback.
    pub(super) fn retime(&mut self, plan: &Plan) {
        self.drop_resources();
        self.sent.fill(None);
        self.crowd = Crowd::default();
        self.peers.iter_mut().for_each(|peer| peer.pairing.retime());
        for pool in &mut self.pools {
            pool.sensing.clear();
            pool.load.clear();
        }
        for process in 0..self.processes.len() {
            if let Some(block) = &mut self.processes[process].block {
                block.handle_occasion(plan, None);
                block.progress.not_before = Slot(i64::MIN);
                self.settle(process);
            }
        }
    }
}
