//! One sender's channel, from its DM-RS: delay, carrier offset, noise, and the equaliser.
//!
//! With the mean delay taken out, a cosine transform across subcarriers gathers the channel in its
//! first few taps, without the ringing that a plain DFT has at the edges of the allocation. Those
//! taps are weighted by their signal-to-noise ratios; the others measure the noise.

use std::f64::consts::TAU;

use super::doppler::{Interpolator, Matrix, Spreads};
use super::grid::{Arrival, Grid, body_start};
use super::kernels;
use super::reference::MAX_PILOT_SYMBOLS;
use super::scfdma::Layout;
use crate::dsp::fft::Fft;
use crate::dsp::mixer;
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, decibels, phasor};
use crate::event::Measurements;
use crate::phy::MAX_ANTENNAS;
use crate::time::SUBCARRIERS_PER_PRB;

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
    scratch: Vec<Complex32>,
    snr: Vec<f32>,
    /// One over each antenna's noise amplitude.
    whitening: [f32; MAX_ANTENNAS],
    /// The carrier offset that is left in the grid.
    turns_per_sample: f64,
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
            scratch: vec![Complex32::ZERO; width],
            snr: vec![0.0; width],
            whitening: [0.0; MAX_ANTENNAS],
            turns_per_sample: 0.0,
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
        self.transform_back(rows);

        let time = |pilot: usize| body_start(grid.timing, layout.pilot_symbols[pilot]) as f64;
        let rate_hz = grid.timing.sample_rate_hz();
        let hinted = (hint.arrival.cfo_hz - tuning.cfo_hz) / rate_hz;
        let measured = refine_frequency(&covariance, pilots, time, hinted);
        self.turns_per_sample = if hint.is_centre { hinted } else { measured };
        let mut observed = Matrix::default();
        for (p, q) in (0..pilots).flat_map(|p| (0..pilots).map(move |q| (p, q))) {
            let steadied = covariance[p][q] * phasor(self.turns_per_sample * (time(q) - time(p)));
            observed[p][q] = f64::from(steadied.re) / samples;
        }
        self.interpolator = self.spreads.fit(layout.pilot_symbols, &observed, samples);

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

    fn transform_back(&mut self, rows: usize) {
        let width = self.width;
        let scale = ((2 * width) as f32).sqrt().recip();
        // The mirror lies between two subcarriers, so a tap and its image differ by this phase.
        let half_step = &mut self.scratch[..self.kept_taps];
        kernels::ramp(0.0, -0.5 / width as f64, half_step);
        for (channel, taps) in self
            .channel
            .chunks_mut(width)
            .zip(self.taps.chunks(self.kept_taps))
            .take(rows)
        {
            let spectrum = self.mirrored.input();
            spectrum.fill(Complex32::ZERO);
            spectrum[0] = taps[0] * (scale * std::f32::consts::SQRT_2);
            // Filling it backwards turns the forward transform into the inverse one.
            for (index, tap) in taps.iter().enumerate().skip(1) {
                spectrum[2 * width - index] = tap * scale;
                spectrum[index] = tap * half_step[index] * scale;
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
        let pilots = layout.pilot_symbols.len();
        let (weights, error) = self.interpolator.weights(symbol);
        let trust = (1.0 + error * self.noise_left).sqrt().recip();
        let time = |symbol: usize| body_start(grid.timing, symbol) as f64;
        out.fill(Complex32::ZERO);
        self.snr.fill(0.0);
        for antenna in 0..grid.antennas {
            // A missing fourth pilot repeats the first, with a weight of 0.
            let terms = std::array::from_fn(|pilot| {
                let turns = self.turns_per_sample
                    * (time(symbol) - time(layout.pilot_symbols[pilot % pilots]));
                let row = &self.channel[(antenna * pilots + pilot % pilots) * self.width..];
                (row, phasor(turns) * (weights[pilot] * trust) as f32)
            });
            let received = grid.row(antenna, symbol, layout.subcarriers());
            match_filter(
                received,
                self.whitening[antenna] * trust as f32,
                terms,
                out,
                &mut self.snr,
            );
        }
        divide(out, &mut self.snr) / self.width as f32
    }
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
    /// Adds one antenna's matched-filter output and its SNR, for a channel that is a sum of terms.
    fn match_filter(
        received: &[Complex32],
        scale: f32,
        terms: [(&[Complex32], Complex32); MAX_PILOT_SYMBOLS],
        out: &mut [Complex32],
        snr: &mut [f32],
    ) {
        let width = received.len();
        let [a, b, c, d] = terms.map(|(row, weight)| (&row[..width], weight));
        let (out, snr) = (&mut out[..width], &mut snr[..width]);
        for k in 0..width {
            let channel = a.0[k] * a.1 + b.0[k] * b.1 + c.0[k] * c.1 + d.0[k] * d.1;
            out[k] += received[k] * scale * channel.conj();
            snr[k] += channel.norm_sqr();
        }
    }
);

vectorised!(
    /// Divides each value by 1 + its SNR, and returns the sum of those factors.
    fn divide(values: &mut [Complex32], snr: &mut [f32]) -> f32 {
        for (value, snr) in values.iter_mut().zip(snr.iter_mut()) {
            *snr = (1.0 + *snr).recip();
            *value *= *snr;
        }
        let mut sums = [0.0; SUBCARRIERS_PER_PRB];
        for prb in snr.as_chunks::<SUBCARRIERS_PER_PRB>().0 {
            for (sum, factor) in sums.iter_mut().zip(prb) {
                *sum += factor;
            }
        }
        sums.iter().sum()
    }
);
