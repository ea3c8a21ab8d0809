//! What a running pipeline shows to other threads, and takes from them. No stage waits for it.

pub(super) mod change;
pub(super) mod meters;
pub(super) mod scope;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use self::change::Changes;
use self::meters::Meters;
use self::scope::Scope;
use super::rates::Rates;
use crate::config::Config;
use crate::config::nr::NrConfig;
use crate::radio::{Health, RadioClock};
use crate::stack::Position;
use crate::stack::sync::Choice;
use crate::stack::ue::FixedGrant;
use crate::time::{Slot, SlotNumber};

/// The shortest PSFCH gap, in slots.
const LEAST_LEAD_SLOTS: i64 = 2;
/// What decoding a slot and building the answer may take.
const PROCESSING_S: f64 = 0.3e-3;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Holds the latest of something for a real-time thread.
pub(crate) struct Mailbox<T> {
    is_full: AtomicBool,
    item: Mutex<Option<T>>,
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self {
            is_full: AtomicBool::new(false),
            item: Mutex::new(None),
        }
    }
}

impl<T> Mailbox<T> {
    pub(crate) fn post(&self, item: T) {
        let mut place = lock(&self.item);
        *place = Some(item);
        self.is_full.store(true, Ordering::SeqCst);
    }

    /// While the poster is still busy with it, the item waits for the next call.
    pub(in crate::runtime) fn take(&self) -> Option<T> {
        if !self.is_full.load(Ordering::SeqCst) {
            return None;
        }
        let mut place = self.item.try_lock().ok()?;
        self.is_full.store(false, Ordering::SeqCst);
        place.take()
    }
}

/// What stays the same for a whole run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PipelineParams {
    pub(crate) rates: Rates,
    pub(crate) antennas: usize,
    /// Of decoders. With 1, the stages take turns on one thread, but for a board's receive stage.
    pub(crate) threads: usize,
    pub(crate) max_cfo_hz: f32,
    /// See [`Sink::lead_s`](crate::radio::Sink::lead_s).
    pub(crate) lead_s: f64,
}

impl PipelineParams {
    /// Once slot n is decoded, the PSFCH of slot n + this is sent, and then the PSSCH of the slot
    /// after. So bursts reach the radio in time order, each as early as it can be known.
    pub(crate) fn lead_slots(&self, config: &Config) -> i64 {
        let timing = self.rates.timing;
        let nr = config.nr();
        let psfch_symbol = nr.map_or(11, |NrConfig { bwp, .. }| {
            bwp.start_symbol + bwp.length_symbols - 3
        });
        let before_psfch = psfch_symbol as f64 / timing.symbols_per_slot() as f64;
        let latency_s = if self.lead_s > 0.0 {
            self.lead_s + PROCESSING_S
        } else {
            0.0
        };
        let latency = latency_s * 1e3 * timing.numerology.slots_per_ms() as f64;
        let pools = nr.into_iter().flat_map(|config| &config.pools);
        let gap = pools
            .filter_map(|pool| Some(pool.psfch.as_ref()?.min_time_gap))
            .min();
        (gap.map_or(LEAST_LEAD_SLOTS, |gap| gap as i64))
            .max((1.0 + latency - before_psfch).ceil() as i64)
    }
}

/// The front end's view.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Status {
    /// `None` on a recording, whose timing is that of whatever it holds.
    pub(crate) choice: Option<Choice>,
    /// The latest slot of the timing that we send on.
    pub(crate) slot: Option<SlotNumber>,
    /// Where that begins, in the physical layer's samples.
    pub(crate) slot_start: i64,
    pub(crate) cfo_hz: f32,
    pub(crate) drift_ppm: f32,
    /// How many are being decoded.
    pub(crate) timings: usize,
    /// In the whole bandwidth of the samples.
    pub(crate) noise_dbfs: Option<f32>,
    pub(crate) clock: Option<RadioClock>,
}

impl Status {
    /// The slot that holds one of the radio's latest samples, and how much of it has then passed.
    pub(crate) fn slot_at(&self, sample: i64, rates: Rates) -> Option<(Slot, f64)> {
        let slot_len = rates.timing.numerology.mean_slot_len(rates.radio_hz);
        let slots = (sample - rates.to_radio(self.slot_start)) as f64 / slot_len;
        Some((
            self.slot?.certain()?.after(slots.floor() as i64),
            slots - slots.floor(),
        ))
    }
}

/// The stack's view.
#[derive(Clone, Debug, Default)]
pub(crate) struct StackReadings {
    /// Each with its name and its meaning.
    pub(crate) counters: Vec<(&'static str, &'static str, u64)>,
    pub(crate) busy_ratios: [Option<f32>; NrConfig::MAX_POOLS],
}

/// Where a cell's downlink frames lie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CellTiming {
    pub(crate) frame: u16,
    /// Where that frame begins, as the radio counts.
    pub(crate) sample: f64,
    pub(crate) cfo_hz: f32,
    pub(crate) is_enb: bool,
    /// N_TA of the radio's own uplink.
    pub(crate) timing_advance_tc: u32,
}

pub(crate) struct PipelineShared {
    pub(crate) params: PipelineParams,
    pub(crate) health: Arc<Health>,
    pub(crate) meters: Meters,
    pub(crate) scope: Scope,
    status: Mutex<Status>,
    pub(crate) stack: Mutex<StackReadings>,
    pub(crate) position: Mailbox<Option<Position>>,
    pub(crate) grant: Mailbox<Option<FixedGrant>>,
    pub(crate) cell: Mailbox<Option<CellTiming>>,
    pub(in crate::runtime) changes: Changes,
    /// The end of the radio's samples so far.
    pub(in crate::runtime) received: AtomicU64,
    /// The sample that completes the slot that the front end waits for.
    pub(in crate::runtime) due: AtomicU64,
    stopping: Arc<AtomicBool>,
}

impl PipelineShared {
    /// Setting `stopping` ends the run as the end of a recording would.
    pub(crate) fn new(
        mut params: PipelineParams,
        health: Arc<Health>,
        stopping: Arc<AtomicBool>,
    ) -> Self {
        params.threads = params.threads.clamp(1, crate::runtime::MAX_THREADS);
        Self {
            params,
            health,
            meters: Meters::default(),
            scope: Scope::default(),
            status: Mutex::default(),
            stack: Mutex::default(),
            position: Mailbox::default(),
            grant: Mailbox::default(),
            cell: Mailbox::default(),
            changes: Changes::new(params.threads),
            received: AtomicU64::new(0),
            due: AtomicU64::new(0),
            stopping,
        }
    }

    /// Lost ones too.
    pub(crate) fn samples(&self) -> u64 {
        self.received.load(Ordering::Acquire)
    }

    pub(in crate::runtime) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// By how many of the physical layer's samples the radio is past `sample`.
    pub(in crate::runtime) fn lag(&self, sample: i64) -> i64 {
        (self.samples() as f64 / self.params.rates.ratio()) as i64 - sample
    }

    /// A radio that is away has no timing, though the front end learns that only on its return.
    pub(crate) fn status(&self) -> Status {
        match self.health.is_away() {
            true => Status::default(),
            false => *lock(&self.status),
        }
    }

    pub(in crate::runtime) fn show(&self, status: Status) {
        if let Ok(mut shown) = self.status.try_lock() {
            *shown = status;
        }
    }
}

#[test]
fn the_lead_is_the_psfch_gap_unless_the_board_needs_longer() {
    for (name, lead_s, slots) in [
        ("n47-20mhz", 0.0, 2),
        ("n47-20mhz", 0.5e-3, 2),
        ("n47-20mhz", 1e-3, 3),
        ("bench-5900mhz", 0.0, 3),
        ("bench-5900mhz", 1e-3, 3),
        ("lte-10mhz", 2e-3, 3),
    ] {
        let config = Config::built_in(name).unwrap();
        let params = PipelineParams {
            rates: Rates::usual(config.carrier()),
            antennas: 1,
            threads: 1,
            max_cfo_hz: 0.0,
            lead_s,
        };
        assert_eq!(params.lead_slots(&config), slots, "{name} {lead_s}");
    }
}
