//! How well a few symbols match a known sequence, at every delay at once.

use super::kernels;
use crate::dsp::Complex32;
use crate::dsp::fft::Fft;
use crate::dsp::simd::vectorised;

#[derive(Clone, Copy, Debug)]
pub(super) struct Peak {
    /// The share of the energy that matches: 1 for a clean signal, 1 / length for noise.
    pub(super) share: f32,
    /// The delay in FFT lengths, from the centre of the range that was searched.
    pub(super) delay_symbols: f64,
}

pub(super) struct Correlator {
    sequence: Vec<Complex32>,
    fft: Fft,
    symbol_profile: Vec<f32>,
    profile: Vec<f32>,
}

impl Correlator {
    pub(super) fn new(sequence: &[Complex32]) -> Self {
        // With four points for each resolvable delay, a peak between two loses 0.2 dB.
        let points = (4 * sequence.len()).next_multiple_of(32);
        Self {
            sequence: sequence.to_vec(),
            fft: Fft::inverse(points),
            symbol_profile: vec![0.0; points],
            profile: vec![0.0; points],
        }
    }

    pub(super) fn sequence(&self) -> &[Complex32] {
        &self.sequence
    }

    /// `received(antenna, index)` gives the subcarriers of each of the `symbols`. They count
    /// equally, whatever their power, so that a match in only one of them stays small.
    pub(super) fn correlate<'a>(
        &mut self,
        antennas: usize,
        symbols: usize,
        received: impl Fn(usize, usize) -> &'a [Complex32],
    ) {
        let len = self.sequence.len();
        self.profile.fill(0.0);
        for symbol in 0..symbols {
            self.symbol_profile.fill(0.0);
            let mut energy = 0.0;
            for antenna in 0..antennas {
                let (products, padding) = self.fft.input().split_at_mut(len);
                kernels::multiply_conjugate(received(antenna, symbol), &self.sequence, products);
                padding.fill(Complex32::ZERO);
                energy += kernels::energy(products);
                add_powers(self.fft.run(), &mut self.symbol_profile);
            }
            let whole = energy * (len * symbols) as f32;
            if whole.is_normal() {
                let scale = whole.recip();
                for (share, power) in self.profile.iter_mut().zip(&self.symbol_profile) {
                    *share += power * scale;
                }
            }
        }
    }

    /// The best match within `reach_symbols` of `centre_symbols`. Delays repeat after 1.
    pub(super) fn peak(&self, centre_symbols: f64, reach_symbols: f64) -> Peak {
        let points = self.profile.len();
        let reach = (reach_symbols * points as f64) as usize;
        let first =
            ((centre_symbols - reach_symbols).rem_euclid(1.0) * points as f64).round() as usize;
        let shares = self.profile[first..]
            .iter()
            .chain(&self.profile)
            .take(2 * reach);
        let best = shares
            .enumerate()
            .fold((reach, 0.0), |best, (index, &share)| {
                if share > best.1 { (index, share) } else { best }
            });
        Peak {
            share: best.1,
            delay_symbols: (best.0 as f64 - reach as f64) / points as f64,
        }
    }
}

vectorised!(
    fn add_powers(values: &[Complex32], powers: &mut [f32]) {
        for (power, value) in powers.iter_mut().zip(values) {
            *power += value.norm_sqr();
        }
    }
);
