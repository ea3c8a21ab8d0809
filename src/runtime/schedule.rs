//! Running the stages: in turn on the caller's thread, or each on a thread of its own.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::Error;
use super::ring::Bell;

/// How often the caller's thread wakes to show progress when no event comes.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Worked,
    /// Nothing can be done until a neighbour has worked.
    Idle,
    /// Drop the stage, which closes its rings.
    Done,
}

impl Step {
    /// For a stage that has found its input empty.
    pub(super) fn idle_or_done(input_is_finished: bool) -> Self {
        if input_is_finished {
            Self::Done
        } else {
            Self::Idle
        }
    }
}

pub(super) trait Stage {
    /// Does one piece of work. Only a radio may make it wait.
    fn step(&mut self) -> Result<Step, Error>;
}

pub(super) struct Task<'a> {
    pub(super) name: &'static str,
    pub(super) bell: Bell,
    pub(super) stage: Box<dyn Stage + Send + 'a>,
}

/// `tasks` are in the order of the samples' way, and `output` follows them.
pub(super) fn in_turn(tasks: Vec<Task>, output: &mut dyn Stage) -> Result<(), Error> {
    let mut stages: Vec<_> = tasks.into_iter().map(|task| Some(task.stage)).collect();
    // The latest stage that can work goes first. So a slot is finished while it is in the cache,
    // and nothing is left undone when the radio makes us wait.
    while output.step()? != Step::Done || stages.iter().any(Option::is_some) {
        for entry in stages.iter_mut().rev() {
            let Some(stage) = entry else { continue };
            match stage.step()? {
                Step::Idle => continue,
                Step::Worked => {}
                Step::Done => *entry = None,
            }
            break;
        }
    }
    Ok(())
}

/// Ends all threads when one fails.
struct Crew {
    bells: Vec<Bell>,
    stopping: AtomicBool,
}

impl Crew {
    fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.bells.iter().for_each(Bell::ring);
    }

    fn work(&self, stage: &mut dyn Stage, wait: fn()) -> Result<(), Error> {
        struct StopUnlessDone<'a>(&'a Crew);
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

pub(super) fn in_parallel<'a>(
    tasks: Vec<Task<'a>>,
    output: &mut dyn Stage,
    output_bell: &Bell,
) -> Result<(), Error> {
    let crew = &Crew {
        bells: tasks
            .iter()
            .map(|task| &task.bell)
            .chain([output_bell])
            .cloned()
            .collect(),
        stopping: AtomicBool::new(false),
    };
    // No stage starts before every bell has its thread, or a wake-up could be lost.
    let ready = &Barrier::new(crew.bells.len());
    output_bell.attach_to_this_thread();
    thread::scope(|scope| {
        let spawn = |mut task: Task<'a>| {
            let work = move || {
                task.bell.attach_to_this_thread();
                ready.wait();
                crew.work(&mut *task.stage, thread::park)
            };
            let builder = thread::Builder::new().name(format!("pc5-{}", task.name));
            builder.spawn_scoped(scope, work)
        };
        let mut threads = Vec::new();
        for task in tasks {
            threads.push(spawn(task).unwrap_or_else(|error| {
                // Those already started wait at the barrier for good, so there is no orderly way out.
                tracing::error!("cannot start a thread ({error}); try --threads 1");
                std::process::exit(1)
            }));
        }
        ready.wait();
        let result = crew.work(output, || thread::park_timeout(PROGRESS_INTERVAL));
        let results = threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or(Err(Error::Panicked)));
        results.fold(result, Result::and)
    })
}
