//! A stage is a `step` function, so that any thread can run it, alone or in turn with others.

use super::ring::Waker;
use crate::runtime::Error;
use crate::runtime::meters::StageKind;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    Worked,
    /// Nothing can be done until a neighbour has worked.
    Idle,
    /// Drop the stage, which closes its rings.
    Done,
}

impl Step {
    /// The step of a stage that has found its input empty.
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
