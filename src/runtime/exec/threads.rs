//! Running the stages: in turn on the caller's thread, or in groups on threads of their own.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::privileges::Privileges;
use super::ring::Waker;
use crate::runtime::Error;
use crate::runtime::shared::meters::{Meters, StageKind};

/// How often the caller's thread wakes to show progress when no event comes.
pub(crate) const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Worked,
    /// Nothing can be done until a neighbour has worked.
    Idle,
    /// Drop the stage, which closes its rings.
    Done,
}

impl Step {
    /// For a stage that has found its input empty.
    pub(crate) fn idle_or_done(input_is_finished: bool) -> Self {
        if input_is_finished {
            Self::Done
        } else {
            Self::Idle
        }
    }
}

pub(crate) trait Stage {
    /// Does one piece of work. Only a radio may make it wait.
    fn step(&mut self) -> Result<Step, Error>;
}

pub(crate) struct Task<'a> {
    pub(crate) kind: StageKind,
    pub(crate) waker: Waker,
    pub(crate) stage: Box<dyn Stage + Send + 'a>,
}

/// Stages that share a thread, in the order of the samples' way.
pub(crate) struct StageGroup<'a> {
    pub(crate) tasks: Vec<Task<'a>>,
    /// Where their time is counted, if anyone looks.
    pub(crate) meters: Option<&'a Meters>,
    pub(crate) is_real_time: bool,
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

/// Ends all threads when one fails.
struct ThreadGroup {
    wakers: Vec<Waker>,
    stopping: AtomicBool,
}

impl ThreadGroup {
    fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.wakers.iter().for_each(Waker::wake);
    }

    fn work(&self, stage: &mut dyn Stage, wait: fn()) -> Result<(), Error> {
        struct StopUnlessDone<'a>(&'a ThreadGroup);
        impl Drop for StopUnlessDone<'_> {
            fn drop(&mut self) {
                self.0.stop();
            }
        }
        // An error or a panic leaves through this guard.
        let guard = StopUnlessDone(self);
        while !self.stopping.load(Ordering::SeqCst) {
            match stage.step()? {
                Step::Worked => {}
                Step::Idle => wait(),
                Step::Done => break,
            }
        }
        std::mem::forget(guard);
        Ok(())
    }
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
    let thread_group = &ThreadGroup {
        wakers: wakers.cloned().collect(),
        stopping: AtomicBool::new(false),
    };
    // No stage starts before every bell has its thread, or a wake-up could be lost.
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
                thread_group.work(&mut group, thread::park)
            };
            let builder = thread::Builder::new().name(format!("pc5-{name}"));
            builder.spawn_scoped(scope, work).unwrap_or_else(|error| {
                // Those already started wait at the barrier for good, so there is no orderly way out.
                tracing::error!("cannot start a thread ({error}); try --threads 1");
                std::process::exit(1)
            })
        };
        let threads: Vec<_> = groups.into_iter().enumerate().map(spawn).collect();
        ready.wait();
        privileges.finish();
        ready.wait();
        let result = thread_group.work(output, || thread::park_timeout(PROGRESS_INTERVAL));
        let results = threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or(Err(Error::Panicked)));
        results.fold(result, Result::and)
    })
}
