//! How a channel changes over a slot, learnt from the slot itself, and the Wiener filter for that.
//!
//! The model is the classical Doppler spectrum about a carrier offset. One slot tells its width
//! only roughly, so each of a few widths counts by its probability.

use std::f32::consts::PI;

use num_complex::Complex64;

use super::re_grid::MAX_ROWS;
use crate::dsp::Complex32;
use crate::dsp::linear::{self, Matrix};
use crate::dsp::simd::vectorised;
use crate::nr::coarse::ROTATION_VARIANCE;

/// The greatest Doppler shifts tried, in radians a symbol. At 30 kHz, 0.31 is 1,400 Hz.
const SPREADS: [f32; 8] = [0.0, 0.04, 0.1, 0.2, 0.31, 0.45, 0.6, 0.8];
/// The noise of a value, relative to the channel's power, is kept within these.
const LEAST_NOISE: f32 = 1e-6;
const MOST_NOISE: f32 = 1e4;

/// The channel's correlation, by the number of symbols between two values.
type Correlation = [f32; MAX_ROWS];

/// One noisy value of a channel for each symbol.
#[derive(Clone, Copy, Default)]
pub(super) struct Series {
    pub(super) values: [Complex32; MAX_ROWS],
    pub(super) variances: [f32; MAX_ROWS],
}

impl Series {
    fn relative_noise(&self, power: f32) -> [f32; MAX_ROWS] {
        (self.variances).map(|variance| (variance / power).clamp(LEAST_NOISE, MOST_NOISE))
    }
}

vectorised!(
    /// The inverse of the covariance of a series, and the determinant of that covariance.
    fn invert(
        correlation: &Correlation,
        noise: &[f32; MAX_ROWS],
        rows: usize,
    ) -> (Matrix<MAX_ROWS>, f64) {
        let mut covariance = [[0.0; MAX_ROWS]; MAX_ROWS];
        for (i, row) in covariance[..rows].iter_mut().enumerate() {
            for (j, entry) in row[..rows].iter_mut().enumerate() {
                *entry = f64::from(correlation[i.abs_diff(j)]);
            }
            row[i] += f64::from(noise[i]);
        }
        linear::invert_with_determinant(covariance, rows)
    }
);

pub(super) struct Doppler {
    candidates: [Correlation; SPREADS.len()],
    correlation: Correlation,
    pub(super) radians_per_symbol: f32,
}

impl Doppler {
    pub(super) fn new() -> Self {
        // The Bessel function J0, as the mean over waves from all around.
        const WAVES: usize = 8;
        let cosines: [f32; WAVES] =
            std::array::from_fn(|wave| (PI / 2.0 * (wave as f32 + 0.5) / WAVES as f32).cos());
        let bessel = |x: f32| cosines.iter().map(|c| (x * c).cos()).sum::<f32>() / WAVES as f32;
        Self {
            candidates: SPREADS
                .map(|spread| std::array::from_fn(|lag| bessel(spread * lag as f32))),
            correlation: [1.0; _],
            radians_per_symbol: 0.0,
        }
    }

    /// Fits the model to `samples` of a channel of mean power `power`. Neighbours in frequency fade
    /// alike, so each counts as only `share` of an independent one.
    pub(super) fn fit(
        &mut self,
        samples: impl Iterator<Item = Series>,
        rows: usize,
        power: f32,
        share: f32,
    ) {
        const STEP: f32 = 0.04;
        const STEPS: i8 = 30;
        // For each candidate, minus the log-likelihood as a Fourier series in the offset.
        let mut costs = [[Complex64::ZERO; MAX_ROWS]; SPREADS.len()];
        let wide = |value: Complex32| Complex64::new(value.re.into(), value.im.into());
        for series in samples {
            let noise = series.relative_noise(power);
            let values = series.values.map(|value| wide(value / power.sqrt()));
            for (terms, candidate) in costs.iter_mut().zip(&self.candidates) {
                let (inverse, determinant) = invert(candidate, &noise, rows);
                terms[0] += determinant.ln();
                for late in 0..rows {
                    terms[0] += inverse[late][late] * values[late].norm_sqr();
                    for early in 0..late {
                        terms[late - early] +=
                            2.0 * inverse[late][early] * values[late] * values[early].conj();
                    }
                }
            }
        }
        let costs_at = |radians: f32| {
            let step = Complex64::cis(-f64::from(radians));
            let prior = radians * radians / (2.0 * ROTATION_VARIANCE);
            let (mut sums, mut turn) = (
                [f64::from(prior); SPREADS.len()],
                Complex64::from(f64::from(share)),
            );
            for lag in 0..rows {
                for (sum, terms) in sums.iter_mut().zip(&costs) {
                    *sum += (terms[lag] * turn).re;
                }
                turn *= step;
            }
            sums
        };
        let least = |radians: f32| costs_at(radians).into_iter().fold(f64::MAX, f64::min);
        let best_of = |centre: f32, step: f32, steps: i8| {
            let offsets = (-steps..=steps).map(|n| centre + step * f32::from(n));
            let tried = offsets.map(|radians| (least(radians), radians));
            tried.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
        };
        let mut best = best_of(0.0, STEP, STEPS);
        for finer in [4.0, 16.0, 64.0, 256.0] {
            best = best_of(best.1, STEP / finer, 2);
        }
        self.radians_per_symbol = best.1;
        let odds = costs_at(best.1).map(|cost| (best.0 - cost).max(-50.0).exp() as f32);
        let total: f32 = odds.iter().sum();
        self.correlation = std::array::from_fn(|lag| {
            let candidates = self.candidates.iter().zip(odds);
            candidates.map(|(own, odds)| own[lag] * odds).sum::<f32>() / total
        });
    }

    /// The best estimate, with its variances, from a series whose carrier offset has been taken out.
    pub(super) fn smooth(&self, series: &Series, rows: usize, power: f32) -> Series {
        let noise = series.relative_noise(power);
        let (inverse, _) = invert(&self.correlation, &noise, rows);
        let mut result = Series::default();
        for row in 0..rows {
            let (noise, mut re, mut im) = (f64::from(noise[row]), 0.0, 0.0);
            for (weight, value) in inverse[row][..rows].iter().zip(series.values) {
                re += weight * f64::from(value.re);
                im += weight * f64::from(value.im);
            }
            result.values[row] =
                series.values[row] - Complex32::new((noise * re) as f32, (noise * im) as f32);
            result.variances[row] =
                power * (noise * (1.0 - noise * inverse[row][row])).max(0.0) as f32;
        }
        result
    }
}
