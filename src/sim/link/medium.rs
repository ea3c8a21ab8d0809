//! From records to the samples that a receiver gets, for any physical layer.

use std::f64::consts::PI;
use std::ops::Range;

use fastrand::Rng;

use super::settings::Channel;
use crate::config::Carrier;
use crate::dsp::channel::{Fading, Noise, Rotation, front_end};
use crate::dsp::resample::Resampler;
use crate::dsp::{Complex32, decibels, phasor};
use crate::event::{Measurements, Record};
use crate::phy::{FULL_CARRIER_AMPLITUDE, Modulator, Phy, SlotSamples};
use crate::sim::tally::{Quantity, Tally};
use crate::time::{FrameTiming, Slot, SlotNumber};

/// What a gain control leaves between the r.m.s. level and full scale.
const USUAL_HEADROOM_DB: f64 = 15.0;

fn amplitude(db: f64) -> f32 {
    10_f64.powf(db / 20.0) as f32
}

fn energy(samples: &[Complex32]) -> f32 {
    let lanes = samples.chunks(16).fold([0.0; 16], |mut sums, chunk| {
        (sums.iter_mut().zip(chunk)).for_each(|(sum, x)| *sum += x.norm_sqr());
        sums
    });
    lanes.iter().sum()
}

/// One transmitter's way to the receiver, for the length of a trial.
pub(super) struct Path {
    gain: f32,
    cfo_hz: f64,
    delay: i64,
    /// For each antenna: the carrier's phase in turns, and the fading.
    antennas: Vec<(f64, Option<Fading>)>,
    /// Of the latest burst, over the antennas: its power, and that relative to what was sent.
    power: f32,
    fade: f32,
}

pub(super) struct Medium<'a> {
    channel: &'a Channel,
    carrier: Carrier,
    timing: FrameTiming,
    modulator: Box<dyn Modulator>,
    drift: Option<Resampler>,
    burst: [Vec<Complex32>; 1],
    scratch: Vec<Complex32>,
    /// Empty without phase noise.
    oscillator: Vec<Complex32>,
    pub(super) received: Vec<Vec<Complex32>>,
    /// Where the slot begins in `received`, and since the trial began.
    start: usize,
    clock: i64,
    snr_db: f64,
}

impl<'a> Medium<'a> {
    pub(super) fn new(phy: &dyn Phy, carrier: Carrier, channel: &'a Channel) -> Self {
        let (timing, speed) = (phy.timing(), 1.0 + 1e-6 * channel.drift_ppm);
        let rate_hz = timing.sample_rate_hz();
        Self {
            channel,
            carrier,
            timing,
            modulator: phy.modulator(1),
            drift: (speed != 1.0)
                .then(|| Resampler::new(rate_hz * speed, rate_hz, carrier.bandwidth_hz())),
            burst: [vec![Complex32::ZERO; timing.longest_slot_len()]],
            scratch: Vec::new(),
            oscillator: Vec::new(),
            received: vec![Vec::new(); channel.antennas.into()],
            start: 0,
            clock: 0,
            snr_db: 0.0,
        }
    }

    pub(super) fn path(&self, gain_db: f64, random: &mut Rng) -> Path {
        let (channel, rate_hz) = (self.channel, self.timing.sample_rate_hz());
        let mut around = |middle: f64, reach: f64| middle + reach * (2.0 * random.f64() - 1.0);
        let cfo_hz = around(channel.cfo_hz, channel.random_cfo_hz);
        let delay_ns = around(channel.delay_ns, channel.random_delay_ns);
        let antenna = |_| {
            let (turns, seed) = (random.f64(), random.u64(..));
            let fading = (channel.fading)
                .map(|profile| Fading::new(profile, channel.doppler_hz, rate_hz, seed));
            (turns, fading)
        };
        Path {
            gain: amplitude(gain_db),
            cfo_hz,
            delay: (delay_ns * 1e-9 * rate_hz).round() as i64,
            antennas: (0..channel.antennas).map(antenna).collect(),
            power: 0.0,
            fade: 1.0,
        }
    }

    /// Begins `len` samples of silence, in which a slot starts at `start`.
    pub(super) fn open_window(&mut self, len: usize, start: usize) {
        (self.start, self.clock) = (start, 0);
        for samples in &mut self.received {
            samples.clear();
            samples.resize(len, Complex32::ZERO);
        }
    }

    /// Begins one slot of silence, `slots` after the trial's first.
    pub(super) fn open_slot(&mut self, slots: i64) {
        let margin = self.timing.fft_size;
        self.open_window(self.timing.longest_slot_len() + 3 * margin, 2 * margin);
        self.clock = self.timing.slot_start(Slot(slots));
    }

    pub(super) fn send(&mut self, path: &mut Path, slot: Slot, record: &Record, payload: &[u8]) {
        self.modulator.add(slot, record, payload, 1.0);
        let used = self.modulator.finish(slot, &mut self.burst);
        let burst = &mut self.burst[0][used.clone()];
        if let Some(drift) = &self.drift {
            self.scratch.clear();
            self.scratch.extend_from_slice(burst);
            drift.process(&self.scratch, used.start as i64, burst, used.start as i64);
        }
        // Counted from the slot's start. Echoes and the tails of filters need some room.
        let (first, tail) = (
            used.start as i64 + path.delay,
            self.timing.fft_size as i64 / 2,
        );
        let (start, len) = (self.start as i64, self.received[0].len() as i64);
        let from = (first - 16).clamp(-start, len - start);
        let to = (first + burst.len() as i64 + tail).clamp(from, len - start);
        let (sent, mut arrived) = (energy(burst), 0.0);
        for ((turns, fading), sum) in path.antennas.iter_mut().zip(&mut self.received) {
            let faded = &mut self.scratch;
            faded.clear();
            faded.resize((to - from) as usize, Complex32::ZERO);
            match fading {
                Some(fading) => fading.process(burst, self.clock + first, faded, self.clock + from),
                None => (faded.iter_mut().skip((first - from).max(0) as usize))
                    .zip(burst.iter().skip((from - first).max(0) as usize))
                    .for_each(|(out, sample)| *out = *sample),
            }
            arrived += energy(faded) / f32::from(self.channel.antennas);
            let sum = &mut sum[(start + from) as usize..(start + to) as usize];
            let rotation = Rotation::new(path.cfo_hz / self.timing.sample_rate_hz(), *turns);
            rotation.mix(faded, self.clock + from, path.gain, sum);
        }
        (path.power, path.fade) = (sent / burst.len() as f32, arrived / sent);
    }

    /// The power of one resource element as it is sent.
    fn element_power(&self) -> f32 {
        FULL_CARRIER_AMPLITUDE.powi(2) / self.carrier.subcarriers() as f32
    }

    fn element_noise(&self) -> f32 {
        self.element_power() * amplitude(-self.snr_db).powi(2)
    }

    /// Adds the noise, and then the receiver's own faults.
    pub(super) fn receive(&mut self, wanted: Option<&Path>, snr_db: f64, random: &mut Rng) {
        self.snr_db = snr_db;
        let (channel, len) = (self.channel, self.received[0].len());
        let noise_power = self.element_noise() * self.timing.fft_size as f32;
        let signal = wanted.map_or(noise_power, |path| path.power).sqrt();
        // Drawn whether they are used or not, so that an impairment leaves the noise as it was.
        let oscillator_seed = random.u64(..);
        if let Some(level) = channel.phase_noise_dbc_hz {
            self.oscillator.resize(len, Complex32::ZERO);
            let rate_hz = self.timing.sample_rate_hz();
            front_end::phase_noise(level, rate_hz, oscillator_seed, &mut self.oscillator);
        }
        let headroom_db = (channel.clip_db).or(channel.sample_bits.map(|_| USUAL_HEADROOM_DB));
        for samples in &mut self.received {
            Noise::new(random.u64(..)).add(samples, noise_power);
            let [image, offset] = [(); 2].map(|()| phasor(random.f64()));
            (samples.iter_mut().zip(&self.oscillator)).for_each(|(x, turn)| *x *= turn);
            if let Some(level) = channel.iq_image_dbc {
                front_end::unbalance(samples, image * amplitude(level));
            }
            if let Some(level) = channel.dc_dbc {
                let offset = offset * signal * amplitude(level);
                samples.iter_mut().for_each(|sample| *sample += offset);
            }
            if let Some(headroom_db) = headroom_db {
                let full_scale = (energy(samples) / len as f32).sqrt() * amplitude(headroom_db);
                front_end::convert(samples, full_scale, channel.sample_bits);
            }
        }
    }

    /// As a receiver on the nominal time and frequency takes them.
    pub(super) fn samples(&self, slot: Slot) -> SlotSamples<'_> {
        SlotSamples {
            antennas: &self.received,
            start: self.start,
            number: SlotNumber::exactly(slot),
            cfo_hz: 0.0,
        }
    }

    /// As a receiver that knows the path's own time and frequency takes them.
    pub(super) fn samples_on(&self, path: &Path, slot: Slot) -> SlotSamples<'_> {
        SlotSamples {
            start: self.start.saturating_add_signed(path.delay as isize),
            cfo_hz: path.cfo_hz as f32,
            ..self.samples(slot)
        }
    }

    /// The channel in [`Self::samples_on`], at the middle of a symbol.
    pub(super) fn response(
        &self,
        path: &Path,
        (slot, symbol): (Slot, usize),
        antenna: usize,
        subcarriers: Range<usize>,
    ) -> Vec<Complex32> {
        let (timing, (turns, fading)) = (self.timing, &path.antennas[antenna]);
        let (body, size) = (timing.body_start(slot, symbol), timing.fft_size);
        let (origin, middle) = (self.clock + path.delay, body + size / 2);
        let mut common = path.gain
            * self.element_power().sqrt()
            * phasor(turns + path.cfo_hz * origin as f64 / timing.sample_rate_hz());
        let window = self.samples_on(path, slot).start + body;
        if let Some(turns) = self.oscillator.get(window..window + size) {
            common *= turns.iter().sum::<Complex32>() / size as f32;
        }
        let echoes = match fading {
            Some(fading) => fading.echoes(origin + middle as i64).collect(),
            None => vec![(0.0, Complex32::ONE)],
        };
        let lowest = subcarriers.start as f64 - (self.carrier.subcarriers() / 2) as f64;
        let mut response = vec![Complex32::ZERO; subcarriers.len()];
        for (delay, gain) in echoes {
            let slope = (1e-6 * self.channel.drift_ppm * middle as f64 - delay) / size as f64;
            let (mut term, step) = (common * gain * phasor(slope * lowest), phasor(slope));
            for value in &mut response {
                *value += term;
                term *= step;
            }
        }
        response
    }

    /// The noise in one element, with what Doppler spreads into it from the others.
    pub(super) fn disturbance(&self) -> f32 {
        let spread = PI * self.channel.doppler_hz / f64::from(self.timing.numerology.spacing_hz());
        self.element_noise() + self.element_power() * (spread * spread / 6.0) as f32
    }

    /// Enters what was reported of the path's latest burst beside what it met.
    pub(super) fn compare(&self, path: &Path, reported: Measurements, tally: &mut Tally) {
        let power = self.element_power() * path.gain.powi(2) * path.fade;
        let snr_db = decibels(power / self.element_noise());
        tally.read(Quantity::SnrDb, snr_db, reported.snr_db);
        tally.read(Quantity::RsrpDbfs, decibels(power), reported.rsrp_dbfs);
        tally.read(Quantity::CfoHz, path.cfo_hz as f32, reported.cfo_hz);
        if let Some(evm_db) = reported.evm_db {
            let combining_gain_db = decibels(self.channel.antennas.into());
            tally.read(Quantity::EvmDb, -snr_db - combining_gain_db, evm_db);
        }
    }
}

impl Path {
    /// In samples.
    pub(super) fn delay(&self) -> i64 {
        self.delay
    }
}
