//! What each of the other radios' HARQ processes held last.

use std::collections::VecDeque;
use std::time::Duration;

use crate::event::HarqProcess;

const MAX_PROCESSES: usize = 512;
const LIFETIME: Duration = Duration::from_millis(HarqProcess::LIFETIME_MS as u64);

/// Oldest first. When it is full the oldest goes.
pub(super) struct Recent<T>(VecDeque<(HarqProcess, Duration, T)>);

impl<T> Recent<T> {
    pub(super) fn new() -> Self {
        Self(VecDeque::with_capacity(MAX_PROCESSES))
    }

    pub(super) fn take(&mut self, process: HarqProcess, now: Duration) -> Option<T> {
        let index = self.0.iter().rposition(|entry| entry.0 == process)?;
        let (_, at, value) = self.0.remove(index)?;
        (now < at + LIFETIME).then_some(value)
    }

    /// Call [`Self::take`] first.
    pub(super) fn put(&mut self, process: HarqProcess, now: Duration, value: T) {
        if self.0.len() == MAX_PROCESSES {
            self.0.pop_front();
        }
        self.0.push_back((process, now, value));
    }
}
