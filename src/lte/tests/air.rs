//! Senders, channels and a receiver that is driven as the pipeline drives it.

use std::f64::consts::TAU;

use crate::config::Carrier;
use crate::config::lte::{LteConfig, Pool};
use crate::dsp::channel::{Noise, Rotation};
use crate::dsp::fft::Fft;
use crate::dsp::{Complex32, phasor};
use crate::event::{DERIVE_FREQUENCY_ASSIGNMENT, LtePssch, LteSci, LteSsb, Record};
use crate::lte::LtePhy;
use crate::phy::mixer::{self, Mixer};
use crate::phy::{Acquisition, Phy, Searcher, SlotDecoder, SlotReport, SlotSamples};
use crate::time::{CyclicPrefix, Numerology, Slot};

/// The delays in ns and the powers in dB of the EVA channel (TS 36.101 B.2.1).
const EVA: [(f64, f32); 9] = [
    (0.0, 0.0),
    (30.0, -1.5),
    (150.0, -1.4),
    (310.0, -3.6),
    (370.0, -0.6),
    (710.0, -9.1),
    (1090.0, -7.0),
    (1730.0, -12.0),
    (2510.0, -16.9),
];

pub(crate) fn pool(subchannels: usize, subchannel_size: usize) -> Pool {
    Pool {
        start_prb: 0,
        subchannel_size,
        subchannels,
        pscch_start_prb: None,
        time_bitmap: vec![true; 20],
        rules: Default::default(),
    }
}

pub(super) fn phy(prbs: usize, fft_size: usize, pools: &[Pool]) -> LtePhy {
    let carrier = Carrier {
        center_frequency_hz: 5_915_000_000,
        numerology: Numerology::Khz15,
        prefix: CyclicPrefix::Normal,
        prbs,
    };
    LtePhy::new(
        LteConfig {
            carrier,
            sync_offsets: Vec::new(),
            pools: pools.to_vec(),
            procedures: Default::default(),
        },
        fft_size,
    )
}

/// Every bandwidth, at usual and unusual sample rates.
pub(super) fn all_carriers() -> [LtePhy; 7] {
    [
        (6, 128, 1, 6),
        (15, 256, 3, 5),
        (25, 384, 5, 5),
        (50, 768, 10, 5),
        (50, 1024, 5, 10),
        (75, 1536, 3, 25),
        (100, 2048, 10, 10),
    ]
    .map(|(prbs, fft_size, count, size)| phy(prbs, fft_size, &[pool(count, size)]))
}

pub(super) fn pssch(subchannel: usize, subchannels: usize, format: u8, mcs: u8) -> LtePssch {
    LtePssch {
        subchannel: subchannel as u8,
        subchannels: subchannels as u8,
        sci1: LteSci {
            format,
            mcs,
            frequency_assignment: DERIVE_FREQUENCY_ASSIGNMENT,
            ..LteSci::default()
        },
        ..LtePssch::default()
    }
}

pub(super) fn ssb(slss_id: u16) -> Record {
    Record::LteSsb(LteSsb {
        slss_id,
        in_coverage: slss_id < 168,
        bandwidth_prbs: 0,
        tdd_config: 3,
    })
}

/// The way from one sender to the receiver.
#[derive(Clone, Copy, Default)]
pub(super) struct Path {
    pub(super) gain_db: f32,
    pub(super) delay_samples: f64,
    pub(super) cfo_hz: f64,
    /// The largest Doppler shift of an EVA channel, or `None` for no fading.
    pub(super) doppler_hz: Option<f64>,
}

/// What a receiver should report.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sent {
    pub(super) record: Record,
    pub(super) payload: Vec<u8>,
}

pub(super) fn heard(report: &SlotReport) -> Vec<Sent> {
    let sent = |heard: &crate::phy::Detection| Sent {
        record: heard.record,
        payload: report.payloads[heard.payload.clone()].to_vec(),
    };
    report.heard.iter().map(sent).collect()
}

/// One subframe's worth of air, with an FFT length of silence on each side.
pub(super) struct Air<'a> {
    phy: &'a LtePhy,
    pub(super) slot: Slot,
    pub(super) mixer: Mixer,
    pub(super) random: fastrand::Rng,
}

impl<'a> Air<'a> {
    pub(super) fn new(phy: &'a LtePhy, antennas: usize, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut mixer = Mixer::new(phy, phy.plan.config.carrier, antennas);
        mixer.open_window(17 * phy.timing.fft_size, phy.timing.fft_size);
        Self {
            phy,
            slot: Slot(random.i64(0..10240)),
            mixer,
            random,
        }
    }

    pub(super) fn send_pssch(&mut self, pssch: LtePssch, path: Path) -> Sent {
        let cyclic_shift = 3 * self.random.u8(..4);
        self.send(
            Record::LtePssch(LtePssch {
                cyclic_shift,
                ..pssch
            }),
            &[],
            path,
        )
    }

    /// Sends `payload`, filled up with random bytes.
    pub(super) fn send(&mut self, mut record: Record, payload: &[u8], path: Path) -> Sent {
        self.phy.complete(self.slot, &mut record).unwrap();
        let mut payload = payload.to_vec();
        if let Record::LtePssch(pssch) = &mut record {
            payload.resize_with(pssch.tbs.unwrap() as usize / 8, || self.random.u8(..));
            pssch.crc_ok = true;
        }
        let mut modulator = self.phy.modulator(1);
        modulator.add(self.slot, &record, &payload, 1.0);
        let mut waveform = [vec![Complex32::ZERO; self.mixer.received[0].len()]];
        modulator.finish(self.slot, &mut waveform);
        self.propagate(&waveform[0], path);
        Sent { record, payload }
    }

    /// Adds a `waveform` that begins with the subframe and is as long as the window. The echoes are
    /// made here, since [`Mixer::add`] has neither the EVA profile nor delays between samples.
    fn propagate(&mut self, waveform: &[Complex32], path: Path) {
        let (len, rate_hz) = (waveform.len(), self.phy.timing.sample_rate_hz());
        let (mut forward, mut inverse) = (Fft::forward(len), Fft::inverse(len));
        forward.input().copy_from_slice(waveform);
        let spectrum = forward.run();
        let taps = if path.doppler_hz.is_some() {
            &EVA[..]
        } else {
            &EVA[..1]
        };
        let total: f32 = taps.iter().map(|tap| 10f32.powf(tap.1 / 10.0)).sum();
        for &(delay_ns, power_db) in taps {
            let delay = self.mixer.start as f64 + path.delay_samples + delay_ns * 1e-9 * rate_hz;
            for (bin, (delayed, value)) in inverse.input().iter_mut().zip(spectrum).enumerate() {
                let frequency = bin as f64 / len as f64;
                *delayed = value * phasor(-delay * (frequency - frequency.round()));
            }
            let echo = inverse.run();
            let count = if path.doppler_hz.is_some() { 8 } else { 1 };
            let power = 10f32.powf((path.gain_db + power_db) / 10.0) / total / count as f32;
            for samples in &mut self.mixer.received {
                // Rays from random directions give the classical Doppler spectrum.
                for _ in 0..count {
                    let shift_hz = path.cfo_hz
                        + path.doppler_hz.unwrap_or(0.0) * (TAU * self.random.f64()).cos();
                    let ray = Rotation::new(shift_hz / rate_hz, self.random.f64());
                    ray.mix(echo, 0, power.sqrt() / len as f32, samples);
                }
            }
        }
    }

    pub(super) fn add_noise(&mut self, snr_db: f32) {
        self.mixer.add_noise(snr_db.into(), &mut self.random);
    }

    pub(super) fn samples(&self) -> SlotSamples<'_> {
        self.mixer.samples(self.slot)
    }

    pub(super) fn decode_with(&self, decoder: &mut dyn SlotDecoder) -> SlotReport {
        let mut report = self.phy.report();
        decoder.decode(self.samples(), &mut report);
        report
    }

    pub(super) fn decode(&self) -> SlotReport {
        self.decode_with(&mut *self.phy.decoder(self.mixer.received.len()))
    }
}

/// The power of one resource element of a sender with no gain.
pub(super) fn element_power(phy: &LtePhy) -> f32 {
    mixer::element_power(phy.plan.config.carrier)
}

/// Adds noise that is `snr_db` below [`element_power`] in each resource element.
pub(super) fn add_noise(
    phy: &LtePhy,
    samples: &mut [Complex32],
    snr_db: f32,
    random: &mut fastrand::Rng,
) {
    let power = element_power(phy) * phy.timing.fft_size as f32 / 10f32.powf(snr_db / 10.0);
    Noise::new(random.u64(..)).add(samples, power);
}

/// The first acquisition in a recording, with its start counted from the recording's.
pub(super) fn acquire(
    searcher: &mut dyn Searcher,
    recording: &[Vec<Complex32>],
) -> Option<Acquisition> {
    let span = searcher.span();
    (0..recording[0].len()).step_by(span.hop).find_map(|first| {
        let cut = |samples: &Vec<Complex32>| {
            let sample = |index: usize| samples.get(index.wrapping_sub(span.before)).copied();
            (first..first + span.len())
                .map(|index| sample(index).unwrap_or_default())
                .collect()
        };
        let found = searcher.search(&recording.iter().map(cut).collect::<Vec<_>>())?;
        Some(Acquisition {
            start: found.start + first as f64 - span.before as f64,
            ..found
        })
    })
}
