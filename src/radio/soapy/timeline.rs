//! Ties a board's timestamps to a count of samples, and finds what is missing from them.

/// A timestamp is rounded to a nanosecond, and by some drivers to a tick before that.
const ROUNDING_TICKS: f64 = 1.5;
/// No overflow lasts longer, and free clocks would have drifted apart by then anyway.
const MAX_LOSS_S: f64 = 0.5;

/// How a read follows the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Continuity {
    Next,
    Lost(u64),
    Forward,
    Backward,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Timeline {
    /// The board's time at sample 0. Only differences from it become floats: an `f64` holds
    /// today's Unix time to no better than 256 ns.
    pub(super) origin_ns: i64,
    pub(super) rate_hz: f64,
}

impl Timeline {
    pub(super) fn through(sample: u64, time_ns: i64, rate_hz: f64) -> Self {
        let from_zero = Self {
            origin_ns: 0,
            rate_hz,
        };
        Self {
            origin_ns: time_ns.wrapping_sub(from_zero.time_ns(sample as i64)),
            rate_hz,
        }
    }

    pub(super) fn time_ns(self, sample: i64) -> i64 {
        let since_ns = (sample as f64 * 1e9 / self.rate_hz).round() as i64;
        self.origin_ns.wrapping_add(since_ns)
    }

    /// Judges a read stamped `time_ns` that should start at sample `expected`.
    pub(super) fn follow(&mut self, expected: u64, time_ns: i64) -> Continuity {
        let late_ns = time_ns.wrapping_sub(self.time_ns(expected as i64));
        let ticks = late_ns as f64 * self.rate_hz / 1e9;
        if ticks < -ROUNDING_TICKS {
            Continuity::Backward
        } else if ticks > MAX_LOSS_S * self.rate_hz {
            Continuity::Forward
        } else if ticks > ROUNDING_TICKS {
            Continuity::Lost(ticks.round() as u64)
        } else {
            // A driver's idea of the rate can differ from ours in the ninth digit.
            if ticks.abs() > 0.25 {
                self.origin_ns = self.origin_ns.wrapping_add(late_ns);
            }
            Continuity::Next
        }
    }
}

/// What a board's first reads show of its timestamps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TimestampQuality {
    Sound,
    Absent,
    /// They advance this many times as fast as the samples.
    WrongRate(f64),
}

/// Compares timestamps with the count of samples, over spans long enough to hide their rounding.
pub(super) struct StampCheck {
    rate_hz: f64,
    /// The timestamp of the span in progress, and its samples so far.
    span: Option<(i64, usize)>,
    ratios: Vec<f64>,
}

impl StampCheck {
    const SPAN: usize = 8192;
    /// Samples lost in silence spoil a few spans; a wrong rate spoils them all.
    const SPANS: usize = 15;

    pub(super) fn new(rate_hz: f64) -> Self {
        Self {
            rate_hz,
            span: None,
            ratios: Vec::new(),
        }
    }

    /// The driver has reported a loss.
    pub(super) fn interrupt(&mut self) {
        self.span = None;
    }

    pub(super) fn add(&mut self, time_ns: i64, len: usize) -> Option<TimestampQuality> {
        let (start_ns, samples) = self.span.unwrap_or((time_ns, 0));
        if samples < Self::SPAN {
            self.span = Some((start_ns, samples + len));
            return None;
        }
        self.span = Some((time_ns, len));
        let ticks = time_ns.wrapping_sub(start_ns) as f64 * self.rate_hz / 1e9;
        if (ticks - samples as f64).abs() <= ROUNDING_TICKS {
            return Some(TimestampQuality::Sound);
        }
        self.ratios.push(ticks / samples as f64);
        self.ratios.sort_by(f64::total_cmp);
        (self.ratios.len() >= Self::SPANS).then(|| match self.ratios[Self::SPANS / 2] {
            0.0 => TimestampQuality::Absent,
            ratio => TimestampQuality::WrongRate(ratio),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE_HZ: f64 = 30.72e6;
    const TODAY_NS: i64 = 1_800_000_000_000_000_000;

    /// As a driver stamps it: exactly, then rounded to a nanosecond.
    fn stamp(tick: u64) -> i64 {
        TODAY_NS + ((i128::from(tick) * 1_000_000_000 + 15_360_000) / 30_720_000) as i64
    }

    #[test]
    fn rounding_is_no_gap_even_after_a_month() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut timeline = Timeline::through(0, stamp(0), RATE_HZ);
        for mut sample in [0, 30 * 86_400 * 30_720_000] {
            for _ in 0..10_000 {
                assert_eq!(timeline.follow(sample, stamp(sample)), Continuity::Next);
                sample += random.u64(1..=1020);
            }
        }
        assert_eq!(timeline.origin_ns, TODAY_NS);
    }

    #[test]
    fn a_gap_is_measured_and_a_jump_is_not() {
        let mut timeline = Timeline::through(1000, stamp(5000), RATE_HZ);
        assert_eq!(timeline.follow(2000, stamp(6002)), Continuity::Lost(2));
        assert_eq!(
            timeline.follow(2000, stamp(1_542_000)),
            Continuity::Lost(1_536_000)
        );
        assert_eq!(
            timeline.follow(2000, stamp(31_000_000)),
            Continuity::Forward
        );
        assert_eq!(timeline.follow(2000, stamp(5998)), Continuity::Backward);
        assert_eq!(timeline.follow(2000, i64::MIN), Continuity::Forward);
        assert_eq!(timeline.follow(2000, stamp(6000)), Continuity::Next);
    }

    #[test]
    fn bursts_stay_on_the_clock_of_a_driver_whose_rate_is_slightly_off() {
        let stamp = |sample: u64| stamp(sample) + sample as i64 / 10_000;
        let mut timeline = Timeline::through(0, stamp(0), RATE_HZ);
        for sample in (0..100_000_000).step_by(2040) {
            assert_eq!(timeline.follow(sample, stamp(sample)), Continuity::Next);
            assert!((timeline.time_ns(sample as i64) - stamp(sample)).abs() < 16);
        }
    }

    fn quality(stamp_of: impl Fn(u64) -> i64) -> TimestampQuality {
        let (mut check, mut sample) = (StampCheck::new(RATE_HZ), 0);
        let mut random = fastrand::Rng::with_seed(2);
        loop {
            let len = random.usize(1..=1020);
            if let Some(quality) = check.add(stamp_of(sample), len) {
                return quality;
            }
            sample += len as u64;
        }
    }

    #[test]
    fn the_first_reads_tell_early_losses_from_a_wrong_rate() {
        assert_eq!(quality(stamp), TimestampQuality::Sound);
        let lossy = |sample: u64| stamp(sample + 1020 * (sample / 5000).min(8));
        assert_eq!(quality(lossy), TimestampQuality::Sound);
        assert_eq!(quality(|_| 0), TimestampQuality::Absent);
        for factor in [0.5, 1.001, 2.0] {
            let found = quality(|sample| stamp((sample as f64 * factor) as u64));
            let is_right =
                matches!(found, TimestampQuality::WrongRate(r) if (r - factor).abs() < 2e-4);
            assert!(is_right, "{factor}: {found:?}");
        }
    }
}
