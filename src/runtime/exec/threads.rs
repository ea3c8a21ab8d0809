//! Running the stages: in turn on the caller's thread, or in groups on threads of their own.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use super::privileges::Privileges;
use super::ring::Waker;
use super::stage::{Stage, Step, Task};
use crate::runtime::Error;
use crate::runtime::meters::Meters;

/// How often the caller's thread wakes to show progress when no event comes.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Stages that share a thread, in the order of the samples' way.
pub(crate) struct StageGroup<'a> {
    pub(crate) tasks: Vec<Task<'a>>,
    /// Where the stages' time is counted, if anyone looks.
    meters: Option<&'a Meters>,
    is_real_time: bool,
}

impl<'a> StageGroup<'a> {
    pub(crate) fn new(
        tasks: Vec<Task<'a>>,
        meters: Option<&'a Meters>,
        is_real_time: bool,
    ) -> Self {
        Self {
            tasks,
            meters,
            is_real_time,
        }
    }
}

impl Stage for StageGroup<'_> {
    /// The latest stage that can work goes first. So a slot is finished while it is in the cache,
    /// and nothing is left undone when the radio makes us wait.
    fn step(&mut self) -> Result<Step, Error> {
        for index in (0..self.tasks.len()).rev() {
            let task = &mut self.tasks[index];
            let began = self.meters.map(|meters| (meters, Instant::now()));
            let step = task.stage.step()?;
            if let Some((meters, began)) = began.filter(|_| step != Step::Idle) {
                meters.add_busy_ns(task.kind, began.elapsed().as_nanos() as u64);
            }
            match step {
                Step::Idle => continue,
                Step::Worked => {}
                Step::Done => drop(self.tasks.remove(index)),
            }
            return Ok(Step::Worked);
        }
        Ok(Step::idle_or_done(self.tasks.is_empty()))
    }
}

/// Runs everything on the caller's thread.
pub(crate) fn in_turn(mut group: StageGroup, output: &mut dyn Stage) -> Result<(), Error> {
    while output.step()? != Step::Done || !group.tasks.is_empty() {
        group.step()?;
    }
    Ok(())
}

/// Threads that all end when one of them fails.
pub(super) struct ThreadGroup {
    /// Each thread has one waker.
    pub(super) wakers: Vec<Waker>,
    has_failed: AtomicBool,
}

impl ThreadGroup {
    pub(super) fn new(wakers: Vec<Waker>) -> Self {
        Self {
            wakers,
            has_failed: AtomicBool::new(false),
        }
    }

    pub(super) fn wake_all(&self) {
        self.wakers.iter().for_each(Waker::wake);
    }

    /// Steps until the work is done or any thread has failed, and calls `wait` when idle.
    pub(super) fn run(
        &self,
        mut step: impl FnMut() -> Result<Step, Error>,
        wait: fn(),
    ) -> Result<(), Error> {
        struct FailUnlessDone<'a>(&'a ThreadGroup);
        impl Drop for FailUnlessDone<'_> {
            fn drop(&mut self) {
                self.0.has_failed.store(true, Ordering::SeqCst);
                self.0.wake_all();
            }
        }
        // An error or a panic leaves through this guard.
        let guard = FailUnlessDone(self);
        while !self.has_failed.load(Ordering::SeqCst) {
            match step()? {
                Step::Worked => {}
                Step::Idle => wait(),
                Step::Done => break,
            }
        }
        std::mem::forget(guard);
        Ok(())
    }
}

/// Waits to be woken, but no longer than progress may go unshown.
pub(super) fn park_briefly() {
    thread::park_timeout(PROGRESS_INTERVAL);
}

/// Waits for all `threads`, and returns the first error: the caller's `own`, or else one of theirs.
pub(super) fn join_all(
    own: Result<(), Error>,
    threads: Vec<ScopedJoinHandle<Result<(), Error>>>,
) -> Result<(), Error> {
    let join = |thread: ScopedJoinHandle<_>| thread.join().unwrap_or(Err(Error::Panicked));
    threads.into_iter().map(join).fold(own, Result::and)
}

/// Gives each group a thread, and runs `output` on the caller's.
pub(crate) fn in_parallel<'a>(
    groups: Vec<StageGroup<'a>>,
    privileges: &Privileges,
    output: &mut dyn Stage,
    output_waker: &Waker,
) -> Result<(), Error> {
    let wakers = groups
        .iter()
        .map(|group| &group.tasks[0].waker)
        .chain([output_waker]);
    let thread_group = &ThreadGroup::new(wakers.cloned().collect());
    // No stage starts before every waker has its thread, or a wake-up could be lost.
    let ready = &Barrier::new(thread_group.wakers.len());
    output_waker.attach_to_this_thread();
    thread::scope(|scope| {
        let spawn = |(index, mut group): (usize, StageGroup<'a>)| {
            let name = if let [task] = &group.tasks[..] {
                task.kind.name()
            } else {
                "worker"
            };
            let work = move || {
                group
                    .tasks
                    .iter()
                    .for_each(|task| task.waker.attach_to_this_thread());
                if group.is_real_time {
                    privileges.claim(index);
                }
                ready.wait();
                ready.wait();
                thread_group.run(|| group.step(), thread::park)
            };
            let builder = thread::Builder::new().name(format!("pc5-{name}"));
            builder.spawn_scoped(scope, work).unwrap_or_else(|error| {
                // The threads already started wait at the barrier for good, so there is no orderly
                // way out.
                tracing::error!("cannot start a thread ({error}); try --threads 1");
                std::process::exit(1)
            })
        };
        let threads: Vec<_> = groups.into_iter().enumerate().map(spawn).collect();
        ready.wait();
        privileges.finish();
        ready.wait();
        join_all(thread_group.run(|| output.step(), park_briefly), threads)
    })
}
