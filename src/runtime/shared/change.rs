//! Changing the pools while running.
//!
//! The caller builds a new worker for each stage and leaves it here. Every job carries the
//! generation that it was cut under, and a stage that sees a new one swaps its worker for the
//! waiting one. The caller then frees the old ones.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use super::params::PipelineParams;
use crate::config::Config;
use crate::phy::{Combiner, Modulator, Phy, Searcher, SlotDecoder};
use crate::runtime::exec::mailbox::{Mailbox, Swap, lock};
use crate::runtime::exec::ring::Waker;
use crate::stack::ue::Plan;
use crate::time::Slot;

/// A radio that gives no samples for this long reaches no slot boundary to wait for.
const STALL: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub(in crate::runtime) struct Request {
    /// The first slot of the new pools, within its DFN cycle. Without it, that is the next slot
    /// that has not been planned yet.
    pub(in crate::runtime) at: Option<Slot>,
    pub(in crate::runtime) lead_slots: i64,
}

#[derive(Debug, thiserror::Error)]
#[error("the radio is shutting down")]
pub(crate) struct Ended;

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
    /// The stages that have yet to swap.
    awaited: AtomicUsize,
    /// The thread that runs the pipeline, once it has begun.
    pub(super) runner: OnceLock<ThreadId>,
    has_ended: AtomicBool,
    one_at_a_time: Mutex<()>,
}

/// Dropping this releases whoever waits for a change, even if the run ends in a panic.
pub(in crate::runtime) struct Running<'a>(&'a Changes);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.has_ended.store(true, SeqCst);
    }
}

impl Changes {
    pub(in crate::runtime) fn new(decoders: usize) -> Self {
        Self {
            decoders: (0..decoders).map(|_| Swap::default()).collect(),
            ..Self::default()
        }
    }

    pub(in crate::runtime) fn begin_run(&self) -> Running<'_> {
        self.runner.get_or_init(|| std::thread::current().id());
        Running(self)
    }

    /// Counts a swap. The front end, each decoder, and the last stage after them call this.
    pub(in crate::runtime) fn confirm(&self) {
        self.awaited.fetch_sub(1, SeqCst);
    }

    fn set_workers(&self, params: PipelineParams, phy: Option<&dyn Phy>, plan: Option<Plan>) {
        let (antennas, max_cfo_hz) = (params.antennas, params.max_cfo_hz);
        self.searcher
            .set(phy.map(|phy| phy.searcher(antennas, max_cfo_hz)));
        for decoder in &self.decoders {
            decoder.set(phy.map(|phy| phy.decoder(antennas)));
        }
        self.combiner.set(phy.map(Phy::combiner));
        self.modulator.set(phy.map(|phy| phy.modulator(1)));
        self.plan.set(plan);
    }

    /// Leaves the new workers, posts the request, and waits until every stage has swapped.
    /// `samples` gives the radio's progress.
    pub(super) fn apply(
        &self,
        params: PipelineParams,
        config: &Config,
        phy: &dyn Phy,
        plan: Plan,
        at: Option<Slot>,
        samples: impl Fn() -> u64,
    ) -> Result<Option<Slot>, Ended> {
        let _turn = lock(&self.one_at_a_time);
        if self.has_ended.load(SeqCst) {
            return Err(Ended);
        }
        self.set_workers(params, Some(phy), Some(plan));
        self.first_slot.set(Some(None));
        self.is_urgent.store(false, SeqCst);
        self.awaited.store(self.decoders.len() + 2, SeqCst);
        let lead_slots = params.lead_slots(config);
        self.request.post(Request { at, lead_slots });

        let mut progress = (samples(), Instant::now());
        while self.awaited.load(SeqCst) > 0 {
            if self.has_ended.load(SeqCst) {
                return Err(Ended);
            }
            if samples() != progress.0 {
                progress = (samples(), Instant::now());
            } else if progress.1.elapsed() > STALL {
                self.is_urgent.store(true, SeqCst);
                self.front_end.wake();
            }
            std::thread::sleep(POLL);
        }
        self.set_workers(params, None, None);
        self.has_transmit_pool.post(config.has_transmit_pool());
        let mut first_slot = None;
        self.first_slot.exchange(&mut first_slot);
        Ok(first_slot)
    }
}
