//! What each of the other radios' HARQ processes held last.

use std::time::Duration;

use crate::event::HarqProcess;

/// A process has its place in one set, so that a look costs the same in any crowd.
const SETS: usize = 128;
const WAYS: usize = 8;
const LIFETIME: Duration = Duration::from_millis(HarqProcess::LIFETIME_MS as u64);

/// When a set is full its oldest entry goes.
pub(super) struct Recent<T>(Vec<Set<T>>);

#[derive(Clone, Copy)]
struct Set<T> {
    /// The newest first; [`u32::MAX`] where there is none.
    numbers: [u32; WAYS],
    /// Each with the time at which it lapses.
    values: [Option<(Duration, T)>; WAYS],
}

impl<T: Copy> Recent<T> {
    pub(super) fn new() -> Self {
        let empty = Set {
            numbers: [u32::MAX; WAYS],
            values: [None; WAYS],
        };
        Self(vec![empty; SETS])
    }

    fn set_of(&mut self, process: HarqProcess) -> (&mut Set<T>, Option<usize>) {
        let number = process.number();
        let set = &mut self.0[(number.wrapping_mul(0x9e37_79b9) >> (32 - SETS.ilog2())) as usize];
        let way = set.numbers.iter().position(|&it| it == number);
        (set, way)
    }

    pub(super) fn take(&mut self, process: HarqProcess, now: Duration) -> Option<T> {
        let (set, way) = self.set_of(process);
        let (until, value) = set.values[way?].take()?;
        (now < until).then_some(value)
    }

    pub(super) fn put(&mut self, process: HarqProcess, now: Duration, value: T) {
        let (set, way) = self.set_of(process);
        let newer = 0..way.unwrap_or(WAYS - 1);
        set.numbers.copy_within(newer.clone(), 1);
        set.values.copy_within(newer, 1);
        (set.numbers[0], set.values[0]) = (process.number(), Some((now + LIFETIME, value)));
    }
}
