//! The transmitter's samples against the limits of TS 38.101-1 6.4E and 6.5E, for power class 3.
//!
//! No amplifier, oscillator or filter is in it: this is what the waveform leaves to a board.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::usual_config;
use crate::config::nr::McsTable;
use crate::dsp::channel::front_end;
use crate::dsp::fft::Fft;
use crate::dsp::{Complex32, decibels, phasor};
use crate::event::Record;
use crate::nr::{NrPhy, Plan};
use crate::phy::{Phy, SlotSamples};
use crate::sim::link::data;
use crate::sim::link::settings::{Settings, Slots, Traffic};
use crate::time::SlotNumber;

const SAMPLE_BITS: u8 = 12;
const SLOTS: usize = 10;
/// Wide enough, at 122.88 MS/s, for the adjacent channels and the whole mask.
const WIDE_FFT_SIZE: usize = 4096;
const POWER_DBM: f32 = 23.0;
const HALF_CHANNEL_HZ: f64 = 10e6;
const ACLR_BANDWIDTH_HZ: f64 = 19.095e6;
/// A modulation, an MCS of it with its table, and its largest error vector in percent.
const EVM_LIMITS: [(&str, u8, u8, f32); 4] = [
    ("QPSK", 4, 0, 17.5),
    ("16QAM", 11, 0, 12.5),
    ("64QAM", 22, 0, 8.0),
    ("256QAM", 22, 1, 3.5),
];
/// The general mask: from and to how many MHz beyond the channel's edge, in what bandwidth, and dBm.
const MASK: [(f64, f64, f64, f32); 4] = [
    (0.0, 1.0, 0.2, -13.0),
    (1.0, 5.0, 1.0, -10.0),
    (5.0, 20.0, 1.0, -13.0),
    (20.0, 25.0, 1.0, -25.0),
];

/// A figure that must not exceed its limit.
pub(crate) struct Figure {
    pub(crate) name: String,
    pub(crate) unit: &'static str,
    pub(crate) limit: f32,
    /// `None` if the waveform did not decode.
    pub(crate) measured: Option<f32>,
}

/// Slots that fill the pool, as a converter would get them, each with its number.
fn waveform(
    fft_size: usize,
    (mcs, mcs_table_index): (u8, u8),
    mut each: impl FnMut(&NrPhy, SlotSamples, Range<usize>),
) -> Result<(), String> {
    let mut config = usual_config();
    config.pools[0].additional_mcs_tables = vec![McsTable::Qam256];
    let traffic = Traffic {
        subchannels: config.pools[0].subchannels as u8,
        mcs_table_index,
        beta_offset_index: 3,
        slots: Slots::Ordinary,
        ..Traffic::default()
    };
    let settings = Settings {
        mcs,
        traffic,
        ..Settings::default()
    };
    let phy = NrPhy(Arc::new(Plan::new(config, fft_size)));
    let format = data::formats(&phy, &settings)?.remove(0);
    let (mut modulator, mut random) = (phy.modulator(1), Rng::with_seed(1));
    let pssch = format.templates[0];
    let mut payload = vec![0; pssch.tbs.unwrap_or(0) as usize / 8];
    for &slot in &format.slots[..SLOTS] {
        let mut antennas = [vec![Complex32::ZERO; phy.timing().longest_slot_len()]];
        random.fill(&mut payload);
        modulator.add(slot, &Record::Pssch(pssch), &payload, 1.0);
        let used = modulator.finish(slot, &mut antennas);
        front_end::convert(&mut antennas[0], 1.0, Some(SAMPLE_BITS));
        antennas[0].splice(..0, vec![Complex32::ZERO; fft_size]);
        let samples = SlotSamples {
            antennas: &antennas,
            start: fft_size,
            number: SlotNumber::exactly(slot),
            cfo_hz: 0.0,
        };
        each(&phy, samples, fft_size + used.start..fft_size + used.end);
    }
    Ok(())
}

/// Of the worst slot, as the receiver reads it.
fn evm_percent(mcs: (u8, u8)) -> Result<Option<f32>, String> {
    let mut worst = Some(0.0_f32);
    waveform(
        usual_config().carrier.usual_fft_size(),
        mcs,
        |phy, samples, _| {
            let mut report = phy.report();
            phy.decoder(1).decode(samples, &mut report);
            let evm_db = report
                .heard
                .iter()
                .find_map(|heard| heard.measurements.evm_db);
            worst =
                (worst.zip(evm_db)).map(|(worst, db)| worst.max(100.0 * 10_f32.powf(db / 20.0)));
        },
    )?;
    Ok(worst)
}

/// Power by frequency while the transmitter is on, the lowest first.
struct Spectrum {
    powers: Vec<f32>,
    bin_hz: f64,
}

impl Spectrum {
    /// By Welch's method. The segments are no whole number of symbols, so they meet every phase.
    fn measure() -> Result<Self, String> {
        const LEN: usize = 2 * WIDE_FFT_SIZE;
        let (mut fft, mut powers, mut bin_hz) = (Fft::forward(LEN), vec![0.0; LEN], 0.0);
        waveform(WIDE_FFT_SIZE, (11, 0), |phy, samples, used| {
            bin_hz = phy.timing().sample_rate_hz() / LEN as f64;
            for segment in samples.antennas[0][used].windows(LEN).step_by(LEN / 4) {
                for (n, (input, sample)) in fft.input().iter_mut().zip(segment).enumerate() {
                    *input = sample * (1.0 - phasor(n as f64 / LEN as f64).re);
                }
                for (bin, value) in fft.run().iter().enumerate() {
                    powers[(bin + LEN / 2) % LEN] += value.norm_sqr();
                }
            }
        })?;
        Ok(Self { powers, bin_hz })
    }

    /// The power in a band on the worse side of the carrier, relative to that in the channel.
    fn dbc(&self, offset_hz: f64, width_hz: f64) -> f32 {
        let power = |middle: f64, width: f64| -> f32 {
            let bin =
                |hz: f64| (hz / self.bin_hz + (self.powers.len() / 2) as f64).round() as usize;
            self.powers[bin(middle - 0.5 * width)..bin(middle + 0.5 * width)]
                .iter()
                .sum()
        };
        let worse = power(offset_hz, width_hz).max(power(-offset_hz, width_hz));
        decibels(worse / power(0.0, ACLR_BANDWIDTH_HZ))
    }
}

pub(crate) fn measure() -> Result<Vec<Figure>, String> {
    let mut figures = Vec::new();
    for (modulation, mcs, table, limit) in EVM_LIMITS {
        figures.push(Figure {
            name: format!("EVM, {modulation}"),
            unit: "%",
            limit,
            measured: evm_percent((mcs, table))?,
        });
    }
    let spectrum = Spectrum::measure()?;
    figures.push(Figure {
        name: "Adjacent channel".into(),
        unit: "dBc",
        limit: -30.0,
        measured: Some(spectrum.dbc(2.0 * HALF_CHANNEL_HZ, ACLR_BANDWIDTH_HZ)),
    });
    for (from, to, width, limit) in MASK {
        let starts =
            (0..=(10.0 * (to - from - width)).round() as u8).map(|n| from + 0.1 * f64::from(n));
        let levels = starts
            .map(|start| spectrum.dbc(HALF_CHANNEL_HZ + 1e6 * (start + 0.5 * width), 1e6 * width));
        figures.push(Figure {
            name: format!("Mask, {from} to {to} MHz out, in {width} MHz"),
            unit: "dBm",
            limit,
            measured: levels.reduce(f32::max).map(|dbc| POWER_DBM + dbc),
        });
    }
    Ok(figures)
}
