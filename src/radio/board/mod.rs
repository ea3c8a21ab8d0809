//! What a board's profile implies for a carrier, worked out without the board.

#[cfg(test)]
mod tests;
mod tuning;

pub(crate) use tuning::{Tuning, tx_offset};

use crate::config::board::{Chain, SoapyProfile};
use crate::config::{Carrier, Config};

/// What is allowed for decoding a PSSCH and building its answer.
const DECODING_S: f64 = 0.3e-3;
/// Further from its calibration than this, a board's gain may differ by decibels.
pub(crate) const CALIBRATION_SPAN_HZ: f64 = 100e6;

/// Whether a profile and a configuration go together.
#[derive(Debug, Default)]
pub(crate) struct Fit {
    /// How the board will be set.
    pub(crate) lines: Vec<String>,
    /// What will work less well than the configuration asks.
    pub(crate) warnings: Vec<String>,
    /// Why the board cannot be used.
    pub(crate) errors: Vec<String>,
    /// Whether one of the warnings is that the board cannot send feedback in time.
    pub(crate) misses_feedback: bool,
}

pub(crate) fn fit(profile: &SoapyProfile, config: &Config) -> Fit {
    let (mut fit, carrier) = (Fit::default(), config.carrier());
    match Tuning::new(profile, carrier) {
        Ok(tuning) => fit.describe(profile, carrier, tuning),
        Err(errors) => fit.errors = errors,
    }
    fit.describe_levels(profile, carrier);
    if let Config::Nr(config) = config {
        for (index, pool) in config.pools.iter().enumerate() {
            if let Some(psfch) = &pool.psfch {
                fit.check_gap(profile, carrier, index, psfch.min_time_gap);
            }
        }
    }
    fit
}

impl Fit {
    fn describe(&mut self, profile: &SoapyProfile, carrier: Carrier, tuning: Tuning) {
        let mut line = format!("the board tunes to {} MHz", mega(tuning.frequency_hz));
        if profile.transverter_offset_hz != 0.0 {
            let on_air = mega(carrier.center_frequency_hz as f64);
            line += &format!(", which the transverter moves to {on_air} MHz");
        }
        line += &match tuning.lo_offset_hz {
            0.0 => ", with its oscillator on the carrier's centre".to_owned(),
            offset => format!(", with its oscillator {:+} MHz from there", mega(offset)),
        };
        self.lines.push(line);

        let rate_hz = tuning.sample_rate_hz;
        let mut line = format!("it samples at {} MS/s", mega(rate_hz));
        if let Some(clock_hz) = tuning.master_clock_hz {
            line += &format!(" from a master clock of {} MHz", mega(clock_hz));
        }
        if !tuning::needs_no_resampling(rate_hz, carrier) {
            line += ", resampled on the host";
        }
        // A sample has 16 bits of I and 16 of Q.
        let mbits = 32.0 * rate_hz * profile.rx_channels as f64 / 1e6;
        self.lines.push(format!("{line}: {mbits:.0} Mbit/s"));

        let (samples, listed) = tx_offset(profile, rate_hz);
        let note = if listed { "" } else { " (another rate's)" };
        let line = format!("bursts are stamped {samples} samples early{note}");
        self.lines.push(line);
    }

    fn describe_levels(&mut self, profile: &SoapyProfile, carrier: Carrier) {
        for (name, chain) in [("receive", &profile.rx), ("transmit", &profile.tx)] {
            let level = match full_scale_dbm(chain, chain.gain_db) {
                Some(dbm) => format!("full scale is {dbm:.1} dBm"),
                None => "uncalibrated, so levels are in dBFS".to_owned(),
            };
            let line = format!("{name} gain {} dB: {level}", chain.gain_db);
            self.lines.push(line);
        }
        let carrier_hz = carrier.center_frequency_hz as f64;
        let far = |hz: &f64| (hz - carrier_hz).abs() > CALIBRATION_SPAN_HZ;
        if let Some(calibrated_hz) = profile.calibration_frequency_hz.filter(far) {
            self.warnings.push(format!(
                "the board was calibrated at {} MHz, so its levels at {} MHz may be several dB \
                 off\n  help: calibrate it again with `pc5 probe`",
                mega(calibrated_hz),
                mega(carrier_hz)
            ));
        }
    }

    fn check_gap(&mut self, profile: &SoapyProfile, carrier: Carrier, pool: usize, gap: usize) {
        // A PSSCH ends before its slot's last symbol, and a PSFCH starts two before that one.
        let symbols = carrier.prefix.symbols_per_slot() as f64;
        let gap_ms = (gap as f64 - 2.0 / symbols) / carrier.numerology.slots_per_ms() as f64;
        let (lead_ms, decoding_ms) = (profile.tx_lead_us / 1e3, DECODING_S * 1e3);
        let budget = format!(
            "pool[{pool}] leaves {gap_ms:.2} ms from a PSSCH to its PSFCH, and the board needs \
             {:.2} ms (a lead of {lead_ms} ms and about {decoding_ms} ms to decode)",
            lead_ms + decoding_ms
        );
        if lead_ms + decoding_ms <= gap_ms {
            return self.lines.push(budget);
        }
        self.misses_feedback = true;
        self.warnings.push(format!(
            "{budget}: feedback with the shortest gap will be late and is not sent, so peers will \
             repeat those blocks. Listening and broadcasting still work\n  \
             help: use the bench-5900mhz configuration (15 kHz with min_time_gap = 3 leaves \
             2.86 ms), or lower tx_lead_us if `pc5 probe --transmit` measures less"
        ));
    }
}

/// Hertz as megahertz, to the nearest hertz.
pub(crate) fn mega(hertz: f64) -> f64 {
    hertz.round() / 1e6
}

/// The level at the antenna of a tone that fills the converter, at `gain_db`.
///
/// It is interpolated between calibrated gains, and follows the gain dB for dB beyond them.
pub(crate) fn full_scale_dbm(chain: &Chain, gain_db: f64) -> Option<f64> {
    let points = &chain.full_scale_dbm;
    let above = points.partition_point(|&(gain, _)| gain < gain_db);
    let (gain, dbm) = *points.get(above.saturating_sub(1))?;
    let slope = match points.get(above) {
        Some(&(next_gain, next_dbm)) if above > 0 => (next_dbm - dbm) / (next_gain - gain),
        _ => chain.dbm_per_db,
    };
    Some(dbm + slope * (gain_db - gain))
}
