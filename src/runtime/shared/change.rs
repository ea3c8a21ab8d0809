//! Changing the pools while running.
//!
//! The caller builds a new worker for each stage and leaves it here. Every job carries the
//! generation that it was cut under, and a stage that sees a new one trades its worker for the
//! waiting one. The caller then frees the old ones.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::{Mailbox, PipelineShared, lock};
use crate::config::Config;
use crate::phy::{Combiner, Modulator, Phy, Searcher, SlotDecoder};
use crate::runtime::exec::ring::Waker;
use crate::stack::ue::Plan;
use crate::time::Slot;

/// A radio that gives no samples for this long reaches no slot boundary to wait for.
const STALL: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(1);

/// One stage's next worker, and then its old one. The caller keeps away from it in between, so the
/// lock is always free.
pub(in crate::runtime) struct Swap<T>(Mutex<Option<T>>);

impl<T> Default for Swap<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> Swap<T> {
    fn set(&self, item: Option<T>) {
        *lock(&self.0) = item;
    }

    /// `trade` takes the new one, and gives the old.
    pub(in crate::runtime) fn trade_with(&self, trade: impl FnOnce(T) -> T) {
        let mut place = lock(&self.0);
        *place = place.take().map(trade);
    }

    pub(in crate::runtime) fn trade(&self, current: &mut T) {
        self.trade_with(|new| std::mem::replace(current, new));
    }
}

#[derive(Clone, Copy)]
pub(in crate::runtime) struct Request {
    /// Within its DFN cycle. Without it, the next slot that has not been planned yet.
    pub(in crate::runtime) at: Option<Slot>,
    pub(in crate::runtime) lead_slots: i64,
}

#[derive(Default)]
pub(in crate::runtime) struct Changes {
    pub(in crate::runtime) request: Mailbox<Request>,
    pub(in crate::runtime) is_urgent: AtomicBool,
    pub(in crate::runtime) front_end: Waker,
    pub(in crate::runtime) searcher: Swap<Box<dyn Searcher>>,
    pub(in crate::runtime) decoders: Vec<Swap<Box<dyn SlotDecoder>>>,
    pub(in crate::runtime) combiner: Swap<Box<dyn Combiner>>,
    pub(in crate::runtime) plan: Swap<Plan>,
    pub(in crate::runtime) modulator: Swap<Box<dyn Modulator>>,
    pub(in crate::runtime) first_slot: Swap<Option<Slot>>,
    /// Whether the pools that have come into force include one to send in.
    pub(in crate::runtime) has_transmit_pool: Mailbox<bool>,
    /// The stages that have yet to trade.
    awaited: AtomicUsize,
    pub(in crate::runtime) has_ended: AtomicBool,
    one_at_a_time: Mutex<()>,
}

impl Changes {
    pub(in crate::runtime) fn new(decoders: usize) -> Self {
        Self {
            decoders: (0..decoders).map(|_| Swap::default()).collect(),
            ..Self::default()
        }
    }

    /// Called by the front end, by each decoder, and by the last stage after them.
    pub(in crate::runtime) fn confirm(&self) {
        self.awaited.fetch_sub(1, SeqCst);
    }

    fn stock(&self, shared: &PipelineShared, phy: Option<&dyn Phy>, plan: Option<Plan>) {
        let (antennas, max_cfo_hz) = (shared.params.antennas, shared.params.max_cfo_hz);
        self.searcher
            .set(phy.map(|phy| phy.searcher(antennas, max_cfo_hz)));
        for decoder in &self.decoders {
            decoder.set(phy.map(|phy| phy.decoder(antennas)));
        }
        self.combiner.set(phy.map(Phy::combiner));
        self.modulator.set(phy.map(|phy| phy.modulator(1)));
        self.plan.set(plan);
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the radio is shutting down")]
pub(crate) struct Ended;

impl PipelineShared {
    /// Waits until `phy`, which is for `config` on the same carrier, is in force. Returns its first
    /// slot, if there is a timing.
    pub(crate) fn reconfigure(
        &self,
        config: &Config,
        phy: &dyn Phy,
        plan: Plan,
        at: Option<Slot>,
    ) -> Result<Option<Slot>, Ended> {
        let changes = &self.changes;
        let _turn = lock(&changes.one_at_a_time);
        if changes.has_ended.load(SeqCst) {
            return Err(Ended);
        }
        changes.stock(self, Some(phy), Some(plan));
        changes.first_slot.set(Some(None));
        changes.is_urgent.store(false, SeqCst);
        changes.awaited.store(changes.decoders.len() + 2, SeqCst);
        let lead_slots = self.params.lead_slots(config);
        changes.request.post(Request { at, lead_slots });

        let mut progress = (self.samples(), Instant::now());
        while changes.awaited.load(SeqCst) > 0 {
            if changes.has_ended.load(SeqCst) {
                return Err(Ended);
            }
            if self.samples() != progress.0 {
                progress = (self.samples(), Instant::now());
            } else if progress.1.elapsed() > STALL {
                changes.is_urgent.store(true, SeqCst);
                changes.front_end.wake();
            }
            std::thread::sleep(POLL);
        }
        changes.stock(self, None, None);
        changes.has_transmit_pool.post(config.has_transmit_pool());
        let mut first_slot = None;
        changes.first_slot.trade(&mut first_slot);
        Ok(first_slot)
    }
}
