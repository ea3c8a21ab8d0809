//! The sums that a report is drawn from. None grows with the length of a drive.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::Serialize;

use super::gaps::{Gaps, Session};
use super::timeline::{Stretch, Timeline};
use crate::event::{LossCause, SourceId};
use crate::stack::Position;

/// Distances are kept to this, up to the limit.
const FINE_BIN_M: f64 = 5.0;
const MAX_DISTANCE_M: f64 = 100e3;
const MAX_BINS_SHOWN: f64 = 25.0;
/// Vehicles change their IDs every few minutes. Links beyond these count as one, of no sender.
pub(super) const MAX_LINKS: usize = 20_000;
const MAX_FAULTS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unit {
    /// A test packet, with its number.
    Packet(u32),
    /// A transmission that was heard, or that an earlier one reserved.
    Block,
}

/// What became of one packet or block at one vehicle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    pub(super) unit: Unit,
    pub(super) receiver: usize,
    pub(super) time_us: i64,
    /// If it was received. For a packet in its sender's log, `time_us` is when it was made.
    pub(super) arrival_us: i64,
    pub(super) sender: Option<SourceId>,
    pub(super) session: Session,
    /// The receiver's.
    pub(super) position: Option<Position>,
    pub(super) distance_m: Option<f64>,
    /// The cause and who else was involved, if it was lost.
    pub(super) loss: Option<(LossCause, Option<SourceId>)>,
    pub(super) latency_ms: Option<f64>,
    pub(super) rsrp_dbm: Option<f32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ratio {
    pub(super) received: u64,
    pub(super) total: u64,
}

impl Ratio {
    pub(super) fn share(self) -> Option<f64> {
        (self.total > 0).then(|| self.received as f64 / self.total as f64)
    }
}

impl AddAssign for Ratio {
    fn add_assign(&mut self, other: Self) {
        (self.received, self.total) = (self.received + other.received, self.total + other.total);
    }
}

#[derive(Clone, Default)]
pub(super) struct Fates {
    pub(super) ratio: Ratio,
    pub(super) causes: BTreeMap<LossCause, u64>,
}

impl Fates {
    fn add(&mut self, cause: Option<LossCause>) {
        self.ratio += Ratio {
            received: cause.is_none().into(),
            total: 1,
        };
        cause
            .into_iter()
            .for_each(|cause| *self.causes.entry(cause).or_default() += 1);
    }
}

impl AddAssign<&Self> for Fates {
    fn add_assign(&mut self, other: &Self) {
        self.ratio += other.ratio;
        other
            .causes
            .iter()
            .for_each(|(&cause, count)| *self.causes.entry(cause).or_default() += count);
    }
}

/// The count, the sum and the sum of the squares.
#[derive(Clone, Default)]
pub(super) struct Level([f64; 3]);

impl Level {
    /// The mean and the standard deviation.
    pub(super) fn spread(&self) -> (f64, f64) {
        let [count, sum, squares] = self.0;
        (
            sum / count,
            (squares / count - (sum / count).powi(2)).max(0.0).sqrt(),
        )
    }
}

impl AddAssign<&Self> for Level {
    fn add_assign(&mut self, other: &Self) {
        self.0 = std::array::from_fn(|n| self.0[n] + other.0[n]);
    }
}

/// Times in milliseconds, to a part in a hundred.
#[derive(Default)]
pub(super) struct Times(BTreeMap<i32, u64>);

impl Times {
    pub(super) fn add(&mut self, ms: f64) {
        *self
            .0
            .entry((ms.clamp(0.01, 1e9).ln() * 100.0).round() as i32)
            .or_default() += 1;
    }

    /// Each time with the share that is no longer.
    pub(super) fn cumulative(&self) -> impl Iterator<Item = (f64, f64)> {
        let total = self.0.values().sum::<u64>() as f64;
        self.0.iter().scan(0, move |sum, (&step, count)| {
            *sum += count;
            Some(((f64::from(step) / 100.0).exp(), *sum as f64 / total))
        })
    }

    pub(super) fn quantile(&self, share: f64) -> Option<f64> {
        self.cumulative().find(|it| it.1 >= share).map(|it| it.0)
    }
}

/// Of test packets, or of blocks.
#[derive(Default)]
pub(super) struct Reception {
    pub(super) all: Fates,
    pub(super) by_distance: BTreeMap<u32, Fates>,
    /// By receiver and sender.
    pub(super) links: BTreeMap<(usize, Option<SourceId>), Fates>,
    pub(super) gaps: Gaps,
}

/// Only the senders' logs show every loss. A ratio on another basis is an upper bound.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Basis {
    SenderLogs,
    SequenceNumbers,
    BlocksHeard,
}

pub(crate) struct Statistics {
    pub(super) names: Vec<String>,
    pub(super) timelines: Vec<Timeline>,
    /// The first and the last microsecond.
    pub(super) span: Option<(i64, i64)>,
    pub(super) events: u64,
    pub(super) packets: Reception,
    pub(super) blocks: Reception,
    pub(super) latency: Times,
    /// Whether some losses are known only from gaps in the packets' numbers.
    pub(super) has_unlogged_senders: bool,
    /// By distance: in dBm, and for radios that are not calibrated in dBFS.
    pub(super) levels: [BTreeMap<u32, Level>; 2],
    /// By source, name and clause: how many, and the details of the latest.
    pub(super) faults: BTreeMap<(SourceId, String, String), (u64, String)>,
    /// The width of a distance's bin, if the user has chosen one.
    pub(crate) bin_m: Option<u32>,
    pub(crate) warnings: Vec<String>,
}

fn fine_bin(distance_m: f64) -> Option<u32> {
    (distance_m <= MAX_DISTANCE_M).then_some((distance_m / FINE_BIN_M) as u32)
}

impl Statistics {
    pub(crate) const LEAST_BIN_M: u32 = FINE_BIN_M as u32;

    pub(super) fn new(names: Vec<String>) -> Self {
        Self {
            timelines: names.iter().map(|_| Timeline::default()).collect(),
            names,
            span: None,
            events: 0,
            packets: Reception::default(),
            blocks: Reception::default(),
            latency: Times::default(),
            has_unlogged_senders: false,
            levels: Default::default(),
            faults: BTreeMap::new(),
            bin_m: None,
            warnings: Vec::new(),
        }
    }

    pub(super) fn note(&mut self, vehicle: usize, time_us: i64, position: Option<Position>) {
        self.events += 1;
        self.span = Some(self.span.map_or((time_us, time_us), |(a, b)| {
            (a.min(time_us), b.max(time_us))
        }));
        if position.is_some() {
            let stretch = self.timelines[vehicle].at(time_us);
            stretch.position = stretch.position.or(position);
        }
    }

    fn reception(&mut self, unit: Unit) -> &mut Reception {
        if unit == Unit::Block {
            &mut self.blocks
        } else {
            &mut self.packets
        }
    }

    pub(super) fn add(&mut self, outcome: &Outcome) {
        let (cause, receiver) = (outcome.loss.map(|it| it.0), outcome.receiver);
        let stretch = self.timelines[receiver].at(outcome.time_us);
        let ratio = if outcome.unit == Unit::Block {
            &mut stretch.blocks
        } else {
            &mut stretch.packets
        };
        *ratio += Ratio {
            received: cause.is_none().into(),
            total: 1,
        };
        outcome
            .latency_ms
            .into_iter()
            .for_each(|ms| self.latency.add(ms));
        let reception = self.reception(outcome.unit);
        reception.all.add(cause);
        if let Some(bin) = outcome.distance_m.and_then(fine_bin) {
            reception.by_distance.entry(bin).or_default().add(cause);
        }
        let has_room = reception.links.len() < MAX_LINKS
            || reception.links.contains_key(&(receiver, outcome.sender));
        reception
            .links
            .entry((receiver, outcome.sender.filter(|_| has_room)))
            .or_default()
            .add(cause);
        reception.gaps.add(outcome);
    }

    pub(super) fn finish(&mut self) {
        self.packets.gaps.finish();
        self.blocks.gaps.finish();
        if self.basis() == Basis::BlocksHeard && self.blocks.all.ratio.total > 0 {
            self.warnings.push(
                "there are no test packets, so the reception ratio counts only blocks that were \
                 heard or reserved, and is an upper bound; --test-traffic gives the true one"
                    .into(),
            );
        }
    }

    pub(super) fn add_level(
        &mut self,
        distance_m: Option<f64>,
        dbm: Option<f32>,
        dbfs: Option<f32>,
    ) {
        let db = dbm.or(dbfs).map(f64::from).filter(|db| db.abs() < 400.0);
        if let (Some(bin), Some(db)) = (distance_m.and_then(fine_bin), db) {
            *self.levels[usize::from(dbm.is_none())]
                .entry(bin)
                .or_default() += &Level([1.0, db, db * db]);
        }
    }

    pub(super) fn add_load(&mut self, vehicle: usize, time_us: i64, cbr: f32) {
        let stretch = self.timelines[vehicle].at(time_us);
        stretch.cbr_sum += f64::from(cbr.clamp(0.0, 1.0));
        stretch.cbr_count += 1;
    }

    pub(super) fn add_fault(&mut self, source: SourceId, [name, clause, detail]: [String; 3]) {
        let key = (source, name, clause);
        if self.faults.len() < MAX_FAULTS || self.faults.contains_key(&key) {
            let (count, latest) = self.faults.entry(key).or_default();
            (*count, *latest) = (*count + 1, detail);
        }
    }

    /// Test packets if there are any, since only they show every loss. With its name.
    pub(super) fn main(&self) -> (&Reception, &'static str) {
        match self.packets.all.ratio.total {
            0 => (&self.blocks, "blocks"),
            _ => (&self.packets, "test packets"),
        }
    }

    /// What the reception ratio of [`Self::main`] is known from.
    pub(super) fn basis(&self) -> Basis {
        match self.packets.all.ratio.total {
            0 => Basis::BlocksHeard,
            _ if self.has_unlogged_senders => Basis::SequenceNumbers,
            _ => Basis::SenderLogs,
        }
    }

    /// That of [`Self::main`] within a stretch.
    pub(super) fn quality(&self, stretch: &Stretch) -> Ratio {
        if self.packets.all.ratio.total == 0 {
            stretch.blocks
        } else {
            stretch.packets
        }
    }

    pub(super) fn bin_m(&self) -> u32 {
        let farthest_m = self
            .main()
            .0
            .by_distance
            .keys()
            .last()
            .map_or(0.0, |&bin| f64::from(bin) * FINE_BIN_M);
        let round = (0..5).flat_map(|power| [10, 25, 50].map(|metres| metres * 10_u32.pow(power)));
        let mut wide_enough =
            round.filter(|&metres| f64::from(metres) * MAX_BINS_SHOWN > farthest_m);
        self.bin_m
            .or(wide_enough.next())
            .unwrap_or(Self::LEAST_BIN_M)
    }

    /// By the first metre of each bin.
    pub(super) fn binned<T: Default + for<'a> AddAssign<&'a T>>(
        &self,
        fine: &BTreeMap<u32, T>,
    ) -> BTreeMap<u32, T> {
        let (mut bins, bin_m) = (BTreeMap::<u32, T>::new(), self.bin_m());
        for (bin, sums) in fine {
            *bins
                .entry(bin * Self::LEAST_BIN_M / bin_m * bin_m)
                .or_default() += sums;
        }
        bins
    }
}
