//! Slow control of the receive gain. A board's own control would change it within a slot.

use std::ops::RangeInclusive;

/// A peak in I or Q from here on has met the converter's limit.
pub(super) const CLIPPED: f32 = 0.98;
/// The gain is lowered from a peak of -3 dBFS on.
const LOUD: f32 = 0.7;
/// -15 dBFS: far enough below [`LOUD`] that a step up never calls for a step down.
const QUIET: f32 = 0.18;
const STEP_DB: f64 = 3.0;
/// Longer than the second between a strong neighbour's slowest periodic messages.
const HOLD_S: f64 = 3.0;

pub(super) struct GainControl {
    /// From the board's least gain to the profile's.
    range_db: RangeInclusive<f64>,
    gain_db: f64,
    quiet_s: f64,
}

impl GainControl {
    pub(super) fn new(range_db: RangeInclusive<f64>) -> Self {
        Self {
            gain_db: *range_db.end(),
            range_db,
            quiet_s: 0.0,
        }
    }

    /// The gain to change to, now that `seconds` of other radios' signals had this `peak`.
    pub(super) fn update(&mut self, peak: f32, seconds: f64) -> Option<f64> {
        self.quiet_s = match peak < QUIET {
            true => self.quiet_s + seconds,
            false => 0.0,
        };
        let step_db = match peak {
            // Clipping hides how much too strong the signal is.
            CLIPPED.. => -2.0 * STEP_DB,
            LOUD.. => -STEP_DB,
            _ if self.quiet_s >= HOLD_S => STEP_DB,
            _ => return None,
        };
        let gain_db = (self.gain_db + step_db).max(*self.range_db.start());
        let gain_db = gain_db.min(*self.range_db.end());
        self.quiet_s = 0.0;
        (std::mem::replace(&mut self.gain_db, gain_db) != gain_db).then_some(gain_db)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The changes over `seconds`, with a burst each second that peaks at `dbfs` at 40 dB of gain.
    fn changes(control: &mut GainControl, dbfs: f64, seconds: usize) -> Vec<f64> {
        let step = |tenth| {
            let dbfs = if tenth % 10 == 0 { dbfs } else { -50.0 };
            let peak = 10_f64.powf((dbfs + control.gain_db - 40.0) / 20.0);
            control.update(peak.min(1.0) as f32, 0.1)
        };
        (0..10 * seconds).filter_map(step).collect()
    }

    #[test]
    fn the_gain_gives_way_to_a_strong_neighbour_and_returns_when_it_has_gone() {
        let mut control = GainControl::new(0.0..=40.0);
        assert_eq!(changes(&mut control, -6.0, 20), [0.0; 0]);
        assert_eq!(changes(&mut control, 10.0, 60), [34.0, 28.0, 25.0]);
        let back = changes(&mut control, -50.0, 60);
        assert_eq!(back, [28.0, 31.0, 34.0, 37.0, 40.0]);
    }

    #[test]
    fn the_gain_stops_at_the_least_that_the_board_has() {
        let mut control = GainControl::new(30.0..=40.0);
        assert_eq!(changes(&mut control, 40.0, 20), [34.0, 30.0]);
    }
}
