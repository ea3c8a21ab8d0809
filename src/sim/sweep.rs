//! Runs trials at each SNR of some curves, on any number of threads, until each point is sure.
//!
//! A trial's randomness follows from the seed and its own number. Batches of trials are summed in
//! order, and those that ran beyond the one that finished their point are thrown away. So neither
//! the threads, the shards nor a pause can change a result.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::results::{Curve, Results};
use super::tally::{Count, Tally};

/// Trials between two looks at whether a point is finished.
const BATCH: u64 = 50;
const WATCH_INTERVAL: Duration = Duration::from_millis(200);

/// Runs one trial at an SNR in dB. Its outcome must not depend on earlier ones.
pub(crate) type Trial<'a> = Box<dyn FnMut(f64, &mut Rng, &mut Tally) + 'a>;

/// What one curve measures.
pub(crate) trait Experiment: Sync {
    /// Each thread gets its own.
    fn trial(&self) -> Trial<'_>;
}

/// When a point is finished.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stopping {
    pub(crate) min_trials: u64,
    pub(crate) max_trials: u64,
    /// Half the confidence interval, as a share of the rate.
    pub(crate) precision: f64,
    /// A rate that is surely below this needs no precision.
    pub(crate) floor: f64,
}

impl Stopping {
    pub(crate) fn is_reached(self, trials: u64, count: Count) -> bool {
        let [low, high] = count.interval();
        let is_sure = high - low <= 2.0 * self.precision * count.rate() || high < self.floor;
        trials >= self.max_trials || (trials >= self.min_trials && is_sure)
    }
}

/// One of `count` parts of a sweep: every `count`-th point, from `index`, which counts from 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    pub(crate) index: usize,
    pub(crate) count: usize,
}

impl Shard {
    pub(crate) const WHOLE: Self = Self { index: 0, count: 1 };

    /// Its points, as the indices of a curve and of a point on it.
    pub(crate) fn points(self, results: &Results) -> impl Iterator<Item = (usize, usize)> {
        let curves = results.curves.iter().enumerate();
        let all = curves.flat_map(|(c, curve)| (0..curve.points.len()).map(move |p| (c, p)));
        all.skip(self.index).step_by(self.count)
    }
}

/// A point that is not finished.
struct Open {
    place: (usize, usize),
    /// The trials that have been handed out.
    issued: u64,
    /// Batches that wait for an earlier one, by their first trial.
    early: BTreeMap<u64, Tally>,
}

struct Batch {
    place: (usize, usize),
    snr_db: f64,
    seed: u64,
    trials: Range<u64>,
}

struct Board<'a> {
    results: &'a mut Results,
    open: Vec<Open>,
}

impl Board<'_> {
    /// From the point with the least work under way, which wastes the least when it finishes.
    fn issue(&mut self) -> Option<Batch> {
        let curves = &self.results.curves;
        let open = (self.open.iter_mut())
            .filter(|open| open.issued < curves[open.place.0].stopping.max_trials)
            .min_by_key(|open| {
                open.issued - curves[open.place.0].points[open.place.1].tally.trials
            })?;
        let curve = &curves[open.place.0];
        let trials = open.issued..curve.stopping.max_trials.min(open.issued + BATCH);
        open.issued = trials.end;
        Some(Batch {
            place: open.place,
            snr_db: curve.points[open.place.1].snr_db,
            seed: curve.seed,
            trials,
        })
    }

    fn enter(&mut self, batch: &Batch, tally: Tally) {
        let Some(index) = self.open.iter().position(|open| open.place == batch.place) else {
            return;
        };
        let (curve, point): (&mut Curve, _) =
            (&mut self.results.curves[batch.place.0], batch.place.1);
        let early = &mut self.open[index].early;
        early.insert(batch.trials.start, tally);
        while let Some(next) = early.remove(&curve.points[point].tally.trials) {
            curve.points[point].tally.add(&next);
            if curve.is_finished(&curve.points[point]) {
                self.open.remove(index);
                return;
            }
        }
    }
}

fn lock<'a, 'b>(board: &'a Mutex<Board<'b>>) -> MutexGuard<'a, Board<'b>> {
    board.lock().unwrap_or_else(PoisonError::into_inner)
}

fn work(board: &Mutex<Board>, experiments: &[&dyn Experiment], stop: &AtomicBool) {
    let mut current: Option<(usize, Trial)> = None;
    while !stop.load(Ordering::Relaxed) {
        let Some(batch) = lock(board).issue() else {
            return;
        };
        let curve = batch.place.0;
        current.take_if(|(other, _)| *other != curve);
        let (_, trial) = current.get_or_insert_with(|| (curve, experiments[curve].trial()));
        let mut tally = Tally::default();
        for number in batch.trials.clone() {
            // Every SNR and every curve meets the same payloads, fades and noise, so that the
            // differences between them are far surer than their intervals suggest.
            let mut random = Rng::with_seed(Rng::with_seed(batch.seed).u64(..) ^ number).fork();
            trial(batch.snr_db, &mut random, &mut tally);
            tally.trials += 1;
        }
        lock(board).enter(&batch, tally);
    }
}

/// Finishes the shard's points. There is an experiment for each curve. `watch` sees the results a
/// few times a second, and may stop the sweep.
pub(crate) fn run(
    results: &mut Results,
    experiments: &[&dyn Experiment],
    shard: Shard,
    threads: usize,
    watch: &mut dyn FnMut(&Results) -> ControlFlow<()>,
) {
    let open = shard.points(results).filter_map(|place| {
        let curve = &results.curves[place.0];
        let point = &curve.points[place.1];
        (!curve.is_finished(point)).then(|| Open {
            place,
            issued: point.tally.trials,
            early: BTreeMap::new(),
        })
    });
    let open = open.collect();
    let (board, stop) = (
        &Mutex::new(Board { results, open }),
        &AtomicBool::new(false),
    );
    std::thread::scope(|scope| {
        let (alive, all_ended) = mpsc::channel::<()>();
        for alive in std::iter::repeat_n(alive, threads) {
            scope.spawn(move || {
                work(board, experiments, stop);
                drop(alive);
            });
        }
        while all_ended.recv_timeout(WATCH_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
            let snapshot = lock(board).results.clone();
            if watch(&snapshot).is_break() {
                stop.store(true, Ordering::Relaxed);
            }
        }
    });
}
