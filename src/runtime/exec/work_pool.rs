//! Running a file's stages on a few threads, each of which does whatever is to be done.
//!
//! A thread for each stage would be more threads than cores, and every slot would cost several
//! wake-ups and change cores on its way. Here no stage may block, and none has a deadline.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, TryLockError};
use std::thread;
use std::time::{Duration, Instant};

use super::ring::Waker;
use super::stage::{Stage, Step, Task};
use super::threads::{ThreadGroup, join_all, park_briefly};
use crate::runtime::Error;
use crate::runtime::meters::StageKind;

/// A thread with nothing to do keeps looking for this long, since waking costs a good part of it.
const SPIN_TIME: Duration = Duration::from_micros(100);

/// A stage on a cache line of its own, or `None` once it is done.
#[repr(align(64))]
struct Shared<'a>(Mutex<Option<Box<dyn Stage + Send + 'a>>>);

struct WorkPool<'a> {
    stages: Vec<Shared<'a>>,
    unfinished: AtomicUsize,
    threads: ThreadGroup,
    /// How many helper threads have finished starting, which allocates.
    started: AtomicUsize,
    sleepers: AtomicUsize,
}

/// The order in which a thread offers to work: the latest stage first, so that a slot is finished
/// while it is in the cache, and other threads' decoders last, so that theirs stay in theirs.
fn preferences(kinds: &[StageKind], thread: usize) -> Vec<usize> {
    let is_decoder = |&index: &usize| kinds[index] == StageKind::Decoder;
    let own = (0..kinds.len()).filter(is_decoder).nth(thread);
    let mut order: Vec<_> = (0..kinds.len()).rev().collect();
    order.sort_by_key(|index| is_decoder(index) && Some(*index) != own);
    order
}

impl WorkPool<'_> {
    /// Whether one of the stages had work.
    fn step(&self, order: &[usize]) -> Result<bool, Error> {
        for &index in order {
            let mut place = match self.stages[index].0.try_lock() {
                Ok(place) => place,
                Err(TryLockError::WouldBlock) => continue,
                Err(TryLockError::Poisoned(_)) => return Err(Error::Panicked),
            };
            match place
                .as_mut()
                .map_or(Ok(Step::Idle), |stage| stage.step())?
            {
                Step::Idle => continue,
                Step::Worked => {}
                Step::Done => {
                    *place = None;
                    self.unfinished.fetch_sub(1, SeqCst);
                }
            }
            drop(place);
            if self.sleepers.load(SeqCst) > 0 {
                self.threads.wake_all();
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// Only the caller's thread has an `output`.
    fn work(&self, order: &[usize], mut output: Option<&mut dyn Stage>) -> Result<(), Error> {
        let (mut idle_since, mut is_sleeper) = (None, false);
        let round = || {
            let is_last_round = self.unfinished.load(SeqCst) == 0;
            if let Some(output) = &mut output {
                output.step()?;
            }
            if is_last_round {
                return Ok(Step::Done);
            }
            if self.step(order)? {
                idle_since = None;
                if std::mem::take(&mut is_sleeper) {
                    self.sleepers.fetch_sub(1, SeqCst);
                }
            } else if is_sleeper {
                return Ok(Step::Idle);
            } else if idle_since.get_or_insert_with(Instant::now).elapsed() < SPIN_TIME {
                // There may be fewer cores than threads.
                thread::yield_now();
            } else {
                // One more round follows, so that no work is missed that came before this was seen.
                self.sleepers.fetch_add(1, SeqCst);
                is_sleeper = true;
            }
            Ok(Step::Worked)
        };
        self.threads.run(round, park_briefly)
    }
}

/// Runs `tasks`, which are in the order of the samples' way, on as many threads as they have
/// decoders. The caller's is one, and runs `output` too.
pub(crate) fn in_work_pool(
    tasks: Vec<Task>,
    output: &mut dyn Stage,
    output_waker: &Waker,
) -> Result<(), Error> {
    let kinds: Vec<_> = tasks.iter().map(|task| task.kind).collect();
    let threads = kinds
        .iter()
        .filter(|&&kind| kind == StageKind::Decoder)
        .count();
    let others = (1..threads).map(|_| Waker::default());
    let pool = &WorkPool {
        unfinished: tasks.len().into(),
        stages: (tasks.into_iter())
            .map(|task| Shared(Mutex::new(Some(task.stage))))
            .collect(),
        threads: ThreadGroup::new([output_waker.clone()].into_iter().chain(others).collect()),
        started: 0.into(),
        sleepers: 0.into(),
    };
    output_waker.attach_to_this_thread();
    thread::scope(|scope| {
        let spawn = |index| {
            let order = preferences(&kinds, index);
            let builder = thread::Builder::new().name("pc5-decoder".into());
            let spawned = builder.spawn_scoped(scope, move || {
                pool.threads.wakers[index].attach_to_this_thread();
                pool.started.fetch_add(1, SeqCst);
                output_waker.wake();
                pool.work(&order, None)
            });
            // The other threads do the share of one that is missing.
            let warn =
                |error: &_| tracing::warn!("cannot start a thread ({error}); going on without it");
            spawned.inspect_err(warn).ok()
        };
        let threads: Vec<_> = (1..threads).filter_map(spawn).collect();
        while pool.started.load(SeqCst) < threads.len() {
            park_briefly();
        }
        join_all(pool.work(&preferences(&kinds, 0), Some(output)), threads)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Steps<F>(F);

    impl<F: FnMut() -> Result<Step, Error>> Stage for Steps<F> {
        fn step(&mut self) -> Result<Step, Error> {
            self.0()
        }
    }

    fn decoder<'a>(step: impl FnMut() -> Result<Step, Error> + Send + 'a) -> Task<'a> {
        Task {
            kind: StageKind::Decoder,
            waker: Waker::default(),
            stage: Box::new(Steps(step)),
        }
    }

    #[test]
    fn a_thread_prefers_late_stages_and_its_own_decoder() {
        use StageKind::*;
        let kinds = [Receive, FrontEnd, Decoder, Decoder, Collector];
        assert_eq!(preferences(&kinds, 0), [4, 2, 1, 0, 3]);
        assert_eq!(preferences(&kinds, 1), [4, 3, 1, 0, 2]);
    }

    #[test]
    fn stages_that_wait_for_each_other_finish_and_the_output_sees_the_end() {
        let (count, mut seen) = (&AtomicUsize::new(0), 0);
        let taking_turns = |turn| {
            decoder(move || {
                Ok(match count.load(SeqCst) {
                    300 => Step::Done,
                    now if now % 3 != turn => Step::Idle,
                    now => {
                        // Long enough, at times, for the others to fall asleep.
                        thread::sleep(SPIN_TIME * 3 * u32::from(now % 50 == 0));
                        count.store(now + 1, SeqCst);
                        Step::Worked
                    }
                })
            })
        };
        let mut output = Steps(|| {
            seen = count.load(SeqCst);
            Ok(Step::Idle)
        });
        in_work_pool(
            (0..3).map(taking_turns).collect(),
            &mut output,
            &Waker::default(),
        )
        .unwrap();
        assert_eq!(seen, 300);
    }

    #[test]
    fn an_error_in_a_stage_or_in_the_output_ends_every_thread() {
        let (idle, fail) = (
            || Ok(Step::Idle),
            || Err(std::io::Error::other("full").into()),
        );
        for result in [
            in_work_pool(
                vec![decoder(idle), decoder(fail)],
                &mut Steps(idle),
                &Waker::default(),
            ),
            in_work_pool(
                vec![decoder(idle), decoder(idle)],
                &mut Steps(fail),
                &Waker::default(),
            ),
        ] {
            assert!(matches!(result, Err(Error::Output(_))));
        }
    }
}
