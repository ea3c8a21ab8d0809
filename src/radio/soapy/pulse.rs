//! Keeps the difference between UTC and a board's time, from its pulses per second.
//!
//! Setting the board's time again would break its streams, so only this difference ever changes.

pub(super) const SECOND_NS: i64 = 1_000_000_000;
/// A pulse is latched to a tick, and a GPSDO's wanders by 50 ns.
const JITTER_NS: i64 = 250;
/// Two pulses in a row agree to this even on a free crystal.
const AGREEMENT_NS: i64 = 100_000;

pub(super) fn nearest_second(ns: i64) -> i64 {
    (ns.saturating_add(SECOND_NS / 2)).div_euclid(SECOND_NS) * SECOND_NS
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PulseTracker {
    /// UTC less the board's time.
    pub(super) offset_ns: Option<i64>,
    /// The last pulse, and the offset that it gave.
    last: Option<(i64, i64)>,
}

impl PulseTracker {
    /// Takes the board's time of a pulse, and that pulse's UTC.
    ///
    /// It believes only what two pulses agree on: a GNSS receiver's sentence can be paired with
    /// the wrong pulse, and the last pulse can date from before a jump in the board's time.
    pub(super) fn add(&mut self, pulse_ns: i64, utc_ns: i64) {
        let offset_ns = utc_ns.saturating_sub(pulse_ns);
        let near = |other: i64, limit: i64| other.abs_diff(offset_ns) <= limit as u64;
        let confirms =
            |(last_ns, last_offset)| last_ns != pulse_ns && near(last_offset, AGREEMENT_NS);
        let is_confirmed = self
            .last
            .replace((pulse_ns, offset_ns))
            .is_some_and(confirms);
        if is_confirmed && !self.offset_ns.is_some_and(|known| near(known, JITTER_NS)) {
            self.offset_ns = Some(offset_ns);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The offset after each pulse: its second on the board, its error in ns, and its UTC second.
    fn offsets<const N: usize>(pulses: [(i64, i64, i64); N]) -> [Option<i64>; N] {
        let mut tracker = PulseTracker::default();
        pulses.map(|(second, error_ns, utc)| {
            tracker.add(second * SECOND_NS + error_ns, utc * SECOND_NS);
            tracker.offset_ns
        })
    }

    #[test]
    fn one_pulse_seen_twice_proves_nothing() {
        let found = offsets([(5, 0, 7), (5, 0, 7), (6, 0, 8)]);
        assert_eq!(found, [None, None, Some(2 * SECOND_NS)]);
    }

    #[test]
    fn jitter_and_a_stale_sentence_are_ignored() {
        let found = offsets([(1, 0, 1), (2, 0, 2), (3, 33, 3), (4, 0, 3), (5, 0, 5)]);
        assert_eq!(found[1..], [Some(0); 4]);
    }

    #[test]
    fn a_leap_second_and_a_step_of_the_pulse_are_followed() {
        let found = offsets([(1, 0, 1), (2, 0, 2), (3, 0, 2), (4, 0, 3), (5, 900, 4)]);
        let expected = [0, 0, -SECOND_NS, -SECOND_NS - 900];
        assert_eq!(found[1..], expected.map(Some));
    }
}
