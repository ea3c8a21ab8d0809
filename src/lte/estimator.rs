//! One sender's channel, from its DM-RS: delay, carrier offset, noise, and the equaliser.
//!
//! With the mean delay taken out, a cosine transform across subcarriers gathers the channel in its
//! first few taps, without the ringing that a plain DFT has at the edges of the allocation. Those
//! taps are weighted by their signal-to-noise ratios; the others measure the noise.

use std::f64::consts::TAU;

use super::doppler::{Interpolator, Matrix, Spreads};
use super::grid::{Arrival, Grid, SENT_SYMBOLS, body_start};
use super::kernels;
use super::layout::Layout;
use super::reference::MAX_PILOT_SYMBOLS;
use crate::dsp::fft::Fft;
use crate::dsp::mixer;
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, decibels, phasor};
use crate::event::Measurements;
use crate::phy::MAX_ANTENNAS;
use crate::time::{FrameTiming, SUBCARRIERS_PER_PRB};

/// No signal counts as more than 60 dB above the noise, so that a noiseless one stays finite.
const LEAST_NOISE: f32 = 1e-6;

/// What is known of a sender beforehand.
#[derive(Clone, Copy)]
pub(super) struct Hint {
    /// Within 2.7 µs and 2.3 kHz of the truth.
    pub(super) arrival: Arrival,
    /// Centres the Doppler spectrum on this arrival, whatever the DM-RS suggests. Echoes at both
    /// edges of a wide spectrum alias to a narrow one far off, and only a CRC can tell which it is.
    pub(super) is_centre: bool,
}

impl Hint {
    pub(super) fn near(arrival: Arrival) -> Self {
        Self {
            arrival,
            is_centre: false,
        }
    }

    pub(super) fn centred(start: f64, cfo_hz: f64) -> Self {
        Self {
            arrival: Arrival { start, cfo_hz },
            is_centre: true,
        }
    }
}

/// What the DM-RS tells of a sender. Powers are those of one resource element at one antenna.
#[derive(Clone, Copy, Debug)]
pub(super) struct Estimate {
    pub(super) arrival: Arrival,
    /// Whether the channel changed within the subframe, beyond a steady rotation.
    pub(super) is_fading: bool,
    signal_power: f32,
    noise_power: f32,
}

impl Estimate {
    /// Without the noise that our own FFTs add, which is `share` of the signal. `None` if that is
    /// too much of all noise: the DM-RS shows from 0.6 to 1.15 times as much, by its roots.
    pub(super) fn discounted(self, share: f64) -> Option<Self> {
        let added = self.signal_power * share as f32;
        (added < 0.4 * self.noise_power).then_some(Self {
            noise_power: self.noise_power - 0.9 * added,
            ..self
        })
    }

    pub(super) fn measurements(&self, slot_start: usize) -> Measurements {
        Measurements {
            snr_db: decibels(self.signal_power / self.noise_power),
            rsrp_dbfs: decibels(self.signal_power),
            cfo_hz: self.arrival.cfo_hz as f32,
            delay_samples: (self.arrival.start - slot_start as f64) as f32,
            ..Measurements::default()
        }
    }
}

type Covariance = [[Complex32; MAX_PILOT_SYMBOLS]; MAX_PILOT_SYMBOLS];

/// An estimator for allocations of one width. Its buffers hold a row for each antenna and pilot.
pub(super) struct Estimator {
    width: usize,
    /// The taps that may hold the channel: those within about 4 µs of its mean delay.
    kept_taps: usize,
    mirrored: Fft,
    spreads: Spreads,
    /// The channel at the pilots: first as received, then smoothed and in units of the noise.
    channel: Vec<Complex32>,
    taps: Vec<Complex32>,
    ramp: Vec<Complex32>,
    /// The mirror lies between two subcarriers, so a tap and its image differ by this phase.
    half_step: Vec<Complex32>,
    scratch: Vec<Complex32>,
    snr: Vec<f32>,
    /// One over each antenna's noise amplitude.
    whitening: [f32; MAX_ANTENNAS],
    /// What the carrier offset that is left in the grid does to each symbol.
    rotations: [Complex32; SENT_SYMBOLS],
    /// The equaliser of each antenna, but for that rotation, and the mean share of its error.
    weights: Vec<Complex32>,
    error: Option<f32>,
    interpolator: Interpolator,
    /// The share of the noise that smoothing leaves in a pilot.
    noise_left: f64,
}

impl Estimator {
    pub(super) fn new(width: usize, antennas: usize) -> Self {
        let (rows, kept_taps) = (antennas * MAX_PILOT_SYMBOLS, width / 8 + 3);
        Self {
            width,
            kept_taps,
            mirrored: Fft::forward(2 * width),
            spreads: Spreads::new(),
            channel: vec![Complex32::ZERO; rows * width],
            taps: vec![Complex32::ZERO; rows * kept_taps],
            ramp: vec![Complex32::ZERO; width],
            half_step: (0..kept_taps)
                .map(|tap| phasor(-0.5 * tap as f64 / width as f64))
                .collect(),
            scratch: vec![Complex32::ZERO; width],
            snr: vec![0.0; width],
            whitening: [0.0; MAX_ANTENNAS],
            rotations: [Complex32::ONE; _],
            weights: vec![Complex32::ZERO; antennas * width],
            error: None,
            interpolator: Interpolator::default(),
            noise_left: 0.0,
        }
    }

    /// `reference` holds the DM-RS symbol after symbol.
    pub(super) fn estimate(
        &mut self,
        grid: &Grid,
        layout: &Layout,
        reference: &[Complex32],
        hint: Hint,
    ) -> Estimate {
        let (pilots, tuning) = (layout.pilot_symbols.len(), grid.tuning());
        let rows = grid.antennas * pilots;
        for (row, channel) in self.channel.chunks_mut(self.width).take(rows).enumerate() {
            let received = grid.row(
                row / pilots,
                layout.pilot_symbols[row % pilots],
                layout.subcarriers(),
            );
            kernels::multiply_conjugate(received, &reference[row % pilots * self.width..], channel);
        }
        let power =
            kernels::energy(&self.channel[..rows * self.width]) / (rows * self.width) as f32;

        let fft_size = grid.timing.fft_size as f64;
        let delay_symbols = self.refine_delay(rows, (hint.arrival.start - tuning.start) / fft_size);
        kernels::ramp(0.0, -delay_symbols, &mut self.ramp);
        let least_noise = (LEAST_NOISE * power).max(f32::MIN_POSITIVE);
        let noise_power = (0..grid.antennas)
            .map(|antenna| self.transform(antenna, pilots, least_noise))
            .sum::<f32>()
            / grid.antennas as f32;
        let (covariance, samples) = self.weigh_taps(grid.antennas, pilots);
        self.noise_left = samples / (grid.antennas * self.width) as f64;

        let time = |pilot: usize| body_start(grid.timing, layout.pilot_symbols[pilot]) as f64;
        let rate_hz = grid.timing.sample_rate_hz();
        let hinted = (hint.arrival.cfo_hz - tuning.cfo_hz) / rate_hz;
        let measured = refine_frequency(&covariance, pilots, time, hinted);
        self.rotations = rotations(grid.timing, if hint.is_centre { hinted } else { measured });
        let rotation = |pilot: usize| self.rotations[layout.pilot_symbols[pilot]];
        let mut observed = Matrix::default();
        for (p, q) in (0..pilots).flat_map(|p| (0..pilots).map(move |q| (p, q))) {
            let steadied = covariance[p][q] * rotation(q) * rotation(p).conj();
            observed[p][q] = f64::from(steadied.re) / samples;
        }
        self.interpolator = self.spreads.fit(layout.pilot_symbols, &observed, samples);
        self.transform_back(rows, layout.pilot_symbols);
        self.error = None;

        Estimate {
            arrival: Arrival {
                start: tuning.start + delay_symbols * fft_size,
                cfo_hz: tuning.cfo_hz + measured * rate_hz,
            },
            is_fading: self.interpolator.is_fading(),
            signal_power: (power - noise_power).max(0.01 * power),
            noise_power,
        }
    }

    /// The mean delay in FFT lengths, from the phase between ever wider neighbouring blocks.
    fn refine_delay(&mut self, rows: usize, hint: f64) -> f64 {
        let prbs = self.width / SUBCARRIERS_PER_PRB;
        kernels::ramp(0.0, hint, &mut self.ramp);
        // There are fewer PRBs than kept taps, so their sums can borrow that buffer.
        for (channel, sums) in self
            .channel
            .chunks(self.width)
            .zip(self.taps.chunks_mut(prbs))
            .take(rows)
        {
            mixer::multiply(channel, &self.ramp, &mut self.scratch);
            for (sum, prb) in sums
                .iter_mut()
                .zip(self.scratch.as_chunks::<SUBCARRIERS_PER_PRB>().0)
            {
                *sum = prb.iter().sum();
            }
        }
        let (mut delay, mut blocks, mut block_width) = (hint, prbs, SUBCARRIERS_PER_PRB);
        while blocks > 1 {
            let sums = &mut self.taps[..rows * prbs];
            let neighbours = sums.chunks(prbs).flat_map(|row| row[..blocks].windows(2));
            let turns = kernels::turns(neighbours.map(|pair| pair[0] * pair[1].conj()).sum());
            delay += turns / block_width as f64;
            kernels::ramp(0.0, turns, &mut self.ramp[..blocks]);
            for row in sums.chunks_mut(prbs) {
                mixer::multiply(row, &self.ramp, &mut self.scratch[..blocks]);
                for (sum, pair) in row.iter_mut().zip(self.scratch[..blocks].chunks_exact(2)) {
                    *sum = pair[0] + pair[1];
                }
            }
            (blocks, block_width) = (blocks / 2, 2 * block_width);
        }
        delay
    }

    /// Fills one antenna's taps, scaled so that noise has power 1, and returns its noise power.
    fn transform(&mut self, antenna: usize, pilots: usize, least_noise: f32) -> f32 {
        let (width, kept) = (self.width, self.kept_taps);
        let taps = &mut self.taps[antenna * pilots * kept..][..pilots * kept];
        let mut noise_energy = 0.0;
        for (channel, taps) in self.channel[antenna * pilots * width..]
            .chunks(width)
            .zip(taps.chunks_mut(kept))
        {
            let (forward, backward) = self.mirrored.input().split_at_mut(width);
            kernels::multiply_conjugate(channel, &self.ramp, forward);
            backward.copy_from_slice(forward);
            backward.reverse();
            let spectrum = self.mirrored.run();
            taps.copy_from_slice(&spectrum[..kept]);
            // The two halves add in phase in tap 0, which doubles its noise.
            taps[0] *= std::f32::consts::FRAC_1_SQRT_2;
            noise_energy += kernels::energy(&spectrum[kept..width]);
        }
        let gain = 2 * width;
        let noise_power = (noise_energy / (gain * pilots * (width - kept)) as f32).max(least_noise);
        self.whitening[antenna] = noise_power.sqrt().recip();
        let scale = self.whitening[antenna] / (gain as f32).sqrt();
        taps.iter_mut().for_each(|tap| *tap *= scale);
        noise_power
    }

    /// Shrinks each tap by its share of noise. Returns the pilots' covariance, and the number of
    /// whole taps that went into it.
    fn weigh_taps(&mut self, antennas: usize, pilots: usize) -> (Covariance, f64) {
        let (rows, kept) = (antennas * pilots, self.kept_taps);
        let threshold = 1.0 + 2.5 / (rows as f32).sqrt();
        let (mut covariance, mut samples) = (Covariance::default(), 0.0);
        for tap in 0..kept {
            let power = (0..rows)
                .map(|row| self.taps[row * kept + tap].norm_sqr())
                .sum::<f32>()
                / rows as f32;
            let weight = match tap {
                0 => 1.0,
                _ if power > threshold => 1.0 - power.recip(),
                _ => 0.0,
            };
            (0..rows).for_each(|row| self.taps[row * kept + tap] *= weight);
            if weight == 0.0 {
                continue;
            }
            samples += antennas as f32 * weight * weight;
            for taps in self.taps.chunks(pilots * kept).take(antennas) {
                for (p, sums) in covariance.iter_mut().enumerate().take(pilots) {
                    for (q, sum) in sums.iter_mut().enumerate().take(pilots) {
                        *sum += taps[p * kept + tap] * taps[q * kept + tap].conj();
                    }
                }
            }
        }
        (covariance, samples.into())
    }

    /// Leaves the pilots' rotation out, so that real weights interpolate between them.
    fn transform_back(&mut self, rows: usize, pilot_symbols: &[usize]) {
        let width = self.width;
        let scale = ((2 * width) as f32).sqrt().recip();
        for ((channel, taps), &symbol) in self
            .channel
            .chunks_mut(width)
            .zip(self.taps.chunks(self.kept_taps))
            .zip(pilot_symbols.iter().cycle())
            .take(rows)
        {
            let scale = self.rotations[symbol].conj() * scale;
            let spectrum = self.mirrored.input();
            spectrum.fill(Complex32::ZERO);
            spectrum[0] = taps[0] * (scale * std::f32::consts::SQRT_2);
            // Filling it backwards turns the forward transform into the inverse one.
            for (index, tap) in taps.iter().enumerate().skip(1) {
                spectrum[2 * width - index] = tap * scale;
                spectrum[index] = tap * self.half_step[index] * scale;
            }
            mixer::multiply(self.mirrored.run(), &self.ramp, channel);
        }
    }

    /// Writes one symbol's subcarriers after a linear MMSE equaliser over all antennas.
    /// Returns the mean share of the error in them: 1 / (1 + SINR) of the despread points.
    pub(super) fn equalise(
        &mut self,
        grid: &Grid,
        layout: &Layout,
        symbol: usize,
        out: &mut [Complex32],
    ) -> f32 {
        let error = match self.error {
            Some(error) if self.interpolator.is_still() => error,
            _ => self.design(grid.antennas, layout.pilot_symbols.len(), symbol),
        };
        self.error = Some(error);
        let back = self.rotations[symbol].conj();
        for (antenna, weights) in self.weights.chunks(self.width).enumerate() {
            let received = grid.row(antenna, symbol, layout.subcarriers());
            weigh(antenna == 0, received, weights, back, out);
        }
        error
    }

    /// Works out the equaliser for one symbol, and returns its error.
    fn design(&mut self, antennas: usize, pilots: usize, symbol: usize) -> f32 {
        let (shares, error) = self.interpolator.weights(symbol);
        let (trust, width) = ((1.0 + error * self.noise_left).sqrt().recip(), self.width);
        self.snr.fill(1.0);
        for (antenna, channel) in self.weights.chunks_mut(width).take(antennas).enumerate() {
            // A missing fourth pilot repeats the third, with a weight of 0.
            let term = |pilot: usize| {
                let row = &self.channel[(antenna * pilots + pilot.min(pilots - 1)) * width..];
                (bytemuck::cast_slice(row), (shares[pilot] * trust) as f32)
            };
            interpolate([term(0), term(1), term(2), term(3)], channel, &mut self.snr);
        }
        let error = invert(&mut self.snr) / width as f32;
        for (weights, whitening) in self.weights.chunks_mut(width).zip(self.whitening) {
            shrink(weights, &self.snr, whitening * trust as f32);
        }
        error
    }
}

/// How far a carrier offset turns each symbol from the first. Symbol 7 has the longer prefix.
fn rotations(timing: FrameTiming, turns_per_sample: f64) -> [Complex32; SENT_SYMBOLS] {
    let step_to = |symbol: usize| {
        phasor(
            turns_per_sample * (body_start(timing, symbol) - body_start(timing, symbol - 1)) as f64,
        )
    };
    let (short, long, mut rotations) = (step_to(1), step_to(7), [Complex32::ONE; _]);
    for symbol in 1..SENT_SYMBOLS {
        rotations[symbol] = rotations[symbol - 1] * if symbol == 7 { long } else { short };
    }
    rotations
}

/// The turns for each sample by which the pilots rotate: from neighbours, then from all pairs.
fn refine_frequency(
    covariance: &Covariance,
    pilots: usize,
    time: impl Fn(usize) -> f64,
    hint: f64,
) -> f64 {
    let left = |rate: f64, later: usize, earlier: usize| {
        covariance[later][earlier] * phasor(rate * (time(earlier) - time(later)))
    };
    let spacing = (time(pilots - 1) - time(0)) / (pilots - 1) as f64;
    let coarse = hint + kernels::turns((1..pilots).map(|p| left(hint, p, p - 1)).sum()) / spacing;
    // One step of Newton's method on the likelihood.
    let (mut slope, mut curvature) = (0.0, f64::MIN_POSITIVE);
    for (later, earlier) in (1..pilots).flat_map(|p| (0..p).map(move |q| (p, q))) {
        let (product, lag) = (left(coarse, later, earlier), time(later) - time(earlier));
        slope += lag * f64::from(product.im);
        curvature += TAU * lag * lag * f64::from(product.norm());
    }
    coarse + slope / curvature
}

vectorised!(
    /// Makes `channel` the sum of the terms, each the parts of a row with a weight, and adds its
    /// power to `snr`.
    fn interpolate(
        terms: [(&[f32], f32); MAX_PILOT_SYMBOLS],
        channel: &mut [Complex32],
        snr: &mut [f32],
    ) {
        let parts: &mut [f32] = bytemuck::cast_slice_mut(channel);
        let ([a, b, c, d], len) = (terms, parts.len());
        let rows = (&a.0[..len], &b.0[..len], &c.0[..len], &d.0[..len]);
        for (n, part) in parts.iter_mut().enumerate() {
            *part = (rows.0[n] * a.1 + rows.1[n] * b.1) + (rows.2[n] * c.1 + rows.3[n] * d.1);
        }
        for (snr, value) in snr.iter_mut().zip(channel) {
            *snr += value.norm_sqr();
        }
    }
);

vectorised!(
    /// Replaces each value by its reciprocal, and returns the sum of those.
    fn invert(values: &mut [f32]) -> f32 {
        values.iter_mut().for_each(|value| *value = value.recip());
        let mut sums = [0.0; SUBCARRIERS_PER_PRB];
        for prb in values.as_chunks::<SUBCARRIERS_PER_PRB>().0 {
            for (sum, factor) in sums.iter_mut().zip(prb) {
                *sum += factor;
            }
        }
        sums.iter().sum()
    }
);

vectorised!(
    /// Turns a channel into its matched filter, times `factors` and `scale`.
    fn shrink(channel: &mut [Complex32], factors: &[f32], scale: f32) {
        for (value, factor) in channel.iter_mut().zip(factors) {
            *value = value.conj() * (factor * scale);
        }
    }
);

vectorised!(
    fn weigh(
        is_first: bool,
        received: &[Complex32],
        weights: &[Complex32],
        turn: Complex32,
        out: &mut [Complex32],
    ) {
        for (out, (value, weight)) in out.iter_mut().zip(received.iter().zip(weights)) {
            let product = value * weight * turn;
            *out = if is_first { product } else { *out + product };
        }
    }
);
