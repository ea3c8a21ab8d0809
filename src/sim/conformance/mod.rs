//! The demodulation requirements of TS 38.101-4 clause 11, and the SNR at which each is met.

pub(crate) mod transmitter;

use std::ops::ControlFlow;

use super::link::Link;
use super::link::settings::{Channel, Place, Profile, Settings, Slots, Subject, Traffic};
use super::results::{Curve, Results};
use super::sweep::{self, Shard, Stopping};
use super::tally::Metric;
use crate::config::Config;
use crate::config::nr::NrConfig;

/// The PSCCH and PSSCH transmitter is this far off, and late by half a prefix less 12·64·Tc.
const CFO_HZ: f64 = 600.0;
const DELAY_NS: f64 = 781.0;
/// The search leaves the limit in steps of this, as many as it takes up to the most.
const STRIDE_DB: f64 = 2.0;
const MOST_STRIDES: usize = 12;

/// A reference channel of annex A.6.2.2.
#[derive(Clone, Copy)]
struct Reference {
    subchannels: u8,
    mcs: u8,
    /// The least serves in slots with PSFCH, and the most in the others.
    dmrs_patterns: &'static [usize],
    /// The row of TS 38.213 table 9.3-2 that codes the second stage.
    beta_row: usize,
}

/// R.PSSCH.2-1.1 to 1.5.
#[rustfmt::skip]
const REFERENCES: [Reference; 5] = [
    Reference { subchannels: 2, mcs: 4, dmrs_patterns: &[3, 4], beta_row: 10 },
    Reference { subchannels: 2, mcs: 11, dmrs_patterns: &[2, 3], beta_row: 12 },
    Reference { subchannels: 1, mcs: 17, dmrs_patterns: &[2], beta_row: 12 },
    Reference { subchannels: 1, mcs: 4, dmrs_patterns: &[2, 3], beta_row: 10 },
    Reference { subchannels: 1, mcs: 27, dmrs_patterns: &[2], beta_row: 7 },
];

#[derive(Clone, Copy)]
pub(crate) struct Case {
    /// The clause, and the test's number within it.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    subject: Subject,
    metric: Metric,
    reference: Reference,
    /// Of TDL-A30; `None` is AWGN.
    doppler_hz: Option<f64>,
    transmissions: u8,
    /// The SNR of a second link.
    neighbour_db: Option<f64>,
    /// The error rate that must not be exceeded at `limit_db`.
    pub(crate) target: f64,
    pub(crate) limit_db: f64,
    /// Whether the limit has been checked against a source that quotes the standard.
    pub(crate) is_confirmed: bool,
}

const FIRST: Case = Case {
    name: "11.1.2-1",
    title: "PSSCH, QPSK",
    subject: Subject::Pssch,
    metric: Metric::Pssch,
    reference: REFERENCES[0],
    doppler_hz: Some(2700.0),
    transmissions: 1,
    neighbour_db: None,
    target: 0.1,
    limit_db: 3.4,
    is_confirmed: true,
};
const CONTROL: Case = Case {
    doppler_hz: Some(180.0),
    target: 0.01,
    is_confirmed: false,
    ..FIRST
};

#[rustfmt::skip]
pub(crate) const CASES: [Case; 8] = [
    FIRST,
    Case { name: "11.1.2-2", title: "PSSCH, 16QAM", limit_db: 8.8, reference: REFERENCES[1], doppler_hz: Some(1400.0), ..FIRST },
    Case { name: "11.1.2-3", title: "PSSCH, 64QAM", limit_db: 14.8, reference: REFERENCES[2], doppler_hz: Some(180.0), ..FIRST },
    Case { name: "11.1.3", title: "PSCCH", limit_db: 4.7, subject: Subject::Pscch, metric: Metric::Pscch, doppler_hz: Some(1400.0), ..CONTROL },
    Case { name: "11.1.4", title: "PSBCH", limit_db: 0.1, subject: Subject::Psbch, metric: Metric::Psbch, ..CONTROL },
    Case { name: "11.1.5", title: "PSFCH", limit_db: 9.5, subject: Subject::Psfch, metric: Metric::Psfch, ..CONTROL },
    Case { name: "11.1.6", title: "Power imbalance", limit_db: 4.8, reference: REFERENCES[3], doppler_hz: None, neighbour_db: Some(30.35), is_confirmed: false, ..FIRST },
    Case { name: "11.1.7", title: "HARQ combining", limit_db: 10.9, reference: REFERENCES[4], doppler_hz: None, transmissions: 2, target: 0.05, ..FIRST },
];

/// 20 MHz at 30 kHz, with sub-channels of 10 PRBs and PSFCH in every fourth slot.
fn usual_config() -> NrConfig {
    let Ok(Config::Nr(config)) = Config::built_in("n47-20mhz") else {
        unreachable!("the built-in configuration is for NR");
    };
    config
}

/// How hard to look.
#[derive(Clone, Copy)]
pub(crate) struct Rigour {
    /// Half the 95 % interval of a rate near the target, as a share of it.
    pub(crate) precision: f64,
    pub(crate) seed: u64,
    pub(crate) threads: usize,
}

impl Case {
    pub(crate) fn channel(&self) -> Channel {
        let is_offset = self.subject.carries_data();
        Channel {
            fading: self.doppler_hz.map(|_| Profile::TdlA30),
            doppler_hz: self.doppler_hz.unwrap_or(0.0),
            antennas: 2,
            cfo_hz: if is_offset { CFO_HZ } else { 0.0 },
            delay_ns: if is_offset { DELAY_NS } else { 0.0 },
            ..Channel::default()
        }
    }

    fn link(&self, snr_db: f64) -> Result<Link, String> {
        let (mut config, reference) = (usual_config(), self.reference);
        let pool = &mut config.pools[0];
        pool.pssch.dmrs_patterns = reference.dmrs_patterns.to_vec();
        pool.pssch.beta_offset_indices[0] = reference.beta_row;
        let traffic = Traffic {
            subchannels: reference.subchannels,
            dmrs_psfch_slots: Some(reference.dmrs_patterns[0]),
            // R.PSSCH.2-1.5 has a size for these alone.
            slots: match self.transmissions {
                1 => Slots::All,
                _ => Slots::Psfch,
            },
            transmissions: self.transmissions,
            interferer: self.neighbour_db.map(|_| Place::Next),
            interferer_db: self.neighbour_db.map_or(0.0, |level| level - snr_db),
            ..Traffic::default()
        };
        let settings = Settings {
            exactly: None,
            subject: self.subject,
            mcs: reference.mcs,
            ideal: false,
            traffic,
            channel: self.channel(),
        };
        Link::new(&Config::Nr(config), settings)
    }

    fn point(&self, snr_db: f64, rigour: Rigour) -> Result<Curve, String> {
        let link = self.link(snr_db)?;
        let trials = (1.96 / rigour.precision).powi(2) * (1.0 - self.target) / self.target;
        let stopping = Stopping {
            min_trials: 100,
            max_trials: trials.ceil() as u64,
            precision: rigour.precision,
            floor: 0.5 * self.target,
        };
        let mut results = Results {
            curves: vec![Curve {
                metric: self.metric,
                ..link.curve(&[snr_db], rigour.seed, stopping)
            }],
        };
        let go_on = &mut |_: &Results| ControlFlow::Continue(());
        sweep::run(&mut results, &[&link], Shard::WHOLE, rigour.threads, go_on);
        Ok(results.curves.remove(0))
    }

    /// The SNR at which the error rate is the target; `None` if no SNR within reach has it.
    pub(crate) fn measure(&self, rigour: Rigour) -> Result<Option<f64>, String> {
        // Without fading a curve is far steeper.
        let resolution_db = self.doppler_hz.map_or(0.3, |_| 1.1);
        let mut curve = self.point(self.limit_db, rigour)?;
        let mut ends = [None; 2];
        for _ in 0..MOST_STRIDES + 3 {
            let Some(latest) = curve.points.last() else {
                break;
            };
            let is_met = latest.tally.of(self.metric).rate() <= self.target;
            ends[usize::from(is_met)] = Some(latest.snr_db);
            let next_db = match ends {
                [Some(missed), Some(met)] if met - missed < resolution_db => break,
                [Some(missed), Some(met)] => 0.5 * (missed + met),
                _ if is_met => latest.snr_db - STRIDE_DB,
                _ => latest.snr_db + STRIDE_DB,
            };
            curve.points.extend(self.point(next_db, rigour)?.points);
        }
        curve.points.sort_by(|a, b| a.snr_db.total_cmp(&b.snr_db));
        Ok(curve.crossing_db(self.target))
    }
}
