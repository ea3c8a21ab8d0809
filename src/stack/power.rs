//! Open-loop power control (TS 38.213 16.2). There is no serving cell, so the terms that hold the
//! path loss to one are left out. LTE has only that term (TS 36.213 14.1.1.5), so it gives no
//! path loss.

use crate::config::Carrier;
use crate::config::mac::Power;
use crate::phy::FULL_CARRIER_AMPLITUDE;
use crate::time::SUBCARRIERS_PER_PRB;

/// The power of a full carrier at a gain of 1 is P_CMAX at any width, since it leaves the DAC its
/// headroom. On a radio without calibration it is taken for power class 3.
const UNCALIBRATED_DBM: f32 = 23.0;

fn decibels(count: usize) -> f32 {
    10.0 * (count as f32).log10()
}

/// One step of the layer-3 filter (TS 38.331 5.5.3.2).
pub(super) fn filtered(rules: Power, old: Option<f32>, new: f32) -> f32 {
    let weight = 0.5f32.powf(rules.filter_coefficient as f32 / 4.0);
    old.map_or(new, |old| old + weight * (new - old))
}

/// Turns the standard's powers into the modulator's gains.
#[derive(Clone, Copy)]
pub(super) struct Amplifier {
    carrier: Carrier,
    full_carrier_dbm: f32,
}

impl Amplifier {
    pub(super) fn new(carrier: Carrier, full_scale_dbm: Option<f32>) -> Self {
        Self {
            carrier,
            full_carrier_dbm: full_scale_dbm.map_or(UNCALIBRATED_DBM, |dbm| {
                dbm + 20.0 * FULL_CARRIER_AMPLITUDE.log10()
            }),
        }
    }

    /// The power of `prbs` at a gain of 1.
    fn nominal_dbm(self, prbs: usize) -> f32 {
        self.full_carrier_dbm + decibels(prbs) - decibels(self.carrier.prbs)
    }

    fn gain(self, dbm: f32, prbs: usize) -> f32 {
        10f32.powf((dbm.min(self.full_carrier_dbm) - self.nominal_dbm(prbs)) / 20.0)
    }

    /// The power of one resource element, as an RSRP would be with no path loss.
    pub(super) fn element_dbm(self, gain: f32) -> f32 {
        self.nominal_dbm(1) - decibels(SUBCARRIERS_PER_PRB) + 20.0 * gain.log10()
    }

    /// `cap_dbm` is that of congestion control.
    pub(super) fn pssch_gain(
        self,
        rules: Power,
        prbs: usize,
        cap_dbm: Option<f32>,
        path_loss_db: Option<f32>,
    ) -> f32 {
        let bandwidth = decibels(self.carrier.numerology.slots_per_ms() * prbs);
        let open_loop = (rules.p0_dbm.zip(path_loss_db))
            .map(|(p0, path_loss)| p0 + bandwidth + rules.alpha * path_loss);
        let terms = [rules.max_dbm, cap_dbm, open_loop].into_iter().flatten();
        self.gain(terms.fold(f32::INFINITY, f32::min), prbs)
    }

    /// Of each of `count` PSFCH, which share the pool's power (TS 38.213 16.2.3).
    pub(super) fn psfch_gain(self, rules: Power, count: usize) -> f32 {
        self.pssch_gain(rules, count, None, None)
    }

    /// Of a synchronisation block (TS 38.213 16.2.0; TS 36.213 14.4). It belongs to no pool, and is
    /// kept to the highest power that any of them allows.
    pub(super) fn ssb_gain(self, pools: impl Iterator<Item = Power>, prbs: usize) -> f32 {
        (pools.map(|rules| self.pssch_gain(rules, prbs, None, None))).fold(0.0, f32::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nr::testing::example_config;

    #[test]
    fn the_worked_example_gives_12_dbm() {
        let amplifier = Amplifier::new(example_config().carrier, Some(35.0));
        let rules = Power {
            p0_dbm: Some(-80.0),
            alpha: 0.8,
            ..Power::default()
        };
        let element = amplifier.element_dbm(amplifier.pssch_gain(rules, 20, None, Some(95.0)));
        assert!((element + decibels(240) - 12.0).abs() < 0.05);
        assert!((element + decibels(120) - 9.0).abs() < 0.05);
    }

    #[test]
    fn the_whole_power_is_sent_at_any_width_and_never_more() {
        // Its 51 PRBs have -5 dBm at a gain of 1.
        let amplifier = Amplifier::new(example_config().carrier, Some(10.0));
        let total_dbm = |gain: f32, prbs: usize| amplifier.element_dbm(gain) + decibels(12 * prbs);
        for (max_dbm, expected) in [(None, -5.0), (Some(33.0), -5.0), (Some(-20.0), -20.0)] {
            let rules = Power {
                max_dbm,
                ..Power::default()
            };
            for (gain, prbs) in [
                (amplifier.pssch_gain(rules, 10, None, Some(95.0)), 10),
                (amplifier.pssch_gain(rules, 50, Some(0.0), None), 50),
                (amplifier.psfch_gain(rules, 1), 1),
                (amplifier.psfch_gain(rules, 16), 16),
                (amplifier.ssb_gain([rules].into_iter(), 11), 11),
            ] {
                assert!((total_dbm(gain, prbs) - expected).abs() < 0.02, "{prbs}");
            }
            let capped = amplifier.pssch_gain(rules, 20, Some(-30.0), None);
            assert!((total_dbm(capped, 20) + 30.0).abs() < 0.02);
        }
    }
}
