//! What was probably sent on each element, and how far the received points lie from that.

use crate::dsp::modulation::{Modulation, WeightedPoints};
use crate::dsp::simd::vectorised;

/// Points are worked on this many at a time.
pub(super) const LANES: usize = 16;
pub(super) type Lanes = [f32; LANES];
/// The bits on one axis of 256QAM.
pub(super) const MAX_DEPTH: usize = 4;

/// The amplitudes on one axis. Bit i of the index is that axis's bit i.
pub(super) struct Axis {
    levels: [f32; 1 << MAX_DEPTH],
    depth: usize,
}

impl Axis {
    pub(super) fn new(modulation: Modulation) -> Self {
        let spread = |i: usize| i & 1 | (i & 2) << 1 | (i & 4) << 2 | (i & 8) << 3;
        Self {
            levels: std::array::from_fn(|i| modulation.constellation()[spread(i)].re),
            depth: modulation.bits() / 2,
        }
    }

    /// The mean and the variance of what was sent. `values` and `weights` are as in
    /// [`WeightedPoints`]; `priors` is empty, or holds ln(P(0) / P(1)) for each bit.
    #[inline(always)]
    pub(super) fn expect(&self, values: &Lanes, weights: &Lanes, priors: &[Lanes]) -> [Lanes; 2] {
        let levels = &self.levels[..1 << self.depth];
        let larger = |a: f32, b: f32| if a > b { a } else { b };
        let mut best = [f32::MIN; LANES];
        for (index, &level) in levels.iter().enumerate() {
            let logs = log_likelihoods(index, level, values, weights, priors);
            for n in 0..LANES {
                best[n] = larger(logs[n], best[n]);
            }
        }
        let [mut total, mut mean, mut square] = [[0.0; LANES]; 3];
        for (index, &level) in levels.iter().enumerate() {
            let logs = log_likelihoods(index, level, values, weights, priors);
            for n in 0..LANES {
                // e^x as (1 + x / 64)^64, cut off before it could be subnormal.
                let mut odds = 1.0 + larger(logs[n] - best[n], -20.0) / 64.0;
                for _ in 0..6 {
                    odds *= odds;
                }
                total[n] += odds;
                mean[n] += odds * level;
                square[n] += odds * level * level;
            }
        }
        for n in 0..LANES {
            let scale = 1.0 / total[n];
            mean[n] *= scale;
            square[n] = larger(square[n] * scale - mean[n] * mean[n], 0.0);
        }
        [mean, square]
    }
}

/// Of the level with this index, but for a term that all levels share.
#[inline(always)]
fn log_likelihoods(
    index: usize,
    level: f32,
    values: &Lanes,
    weights: &Lanes,
    priors: &[Lanes],
) -> Lanes {
    let mut logs = [0.0; LANES];
    for n in 0..LANES {
        logs[n] = level * (2.0 * values[n] - level * weights[n]);
    }
    for (bit, prior) in priors.iter().enumerate() {
        let is_set = (index >> bit & 1) as f32;
        for n in 0..LANES {
            logs[n] -= is_set * prior[n];
        }
    }
    logs
}

vectorised!(
    /// The mean square error vector, over a sample spread across the block. Each point counts by
    /// its weight, so that a fade does not swamp the rest.
    ///
    /// The distance to the nearest point alone would flatter a noisy signal, so every candidate
    /// counts by its probability. `certainty` times a weight is that point's true SNR.
    pub(super) fn error_power(
        modulation: Modulation,
        points: WeightedPoints,
        certainty: f32,
    ) -> Option<f32> {
        const LEAST_GROUPS: usize = 8;
        const MOST_STEP: usize = 32;
        let axis = Axis::new(modulation);
        let [re, im, weights] =
            [points.re, points.im, points.weight].map(|part| part.as_chunks::<LANES>().0);
        let step = (weights.len() / LEAST_GROUPS).clamp(1, MOST_STEP);
        let [mut errors, mut total] = [[0.0; LANES]; 2];
        for group in (step / 2..weights.len()).step_by(step) {
            let mut weight = weights[group];
            for n in 0..LANES {
                weight[n] = weight[n] * certainty + f32::MIN_POSITIVE;
                total[n] += weight[n];
            }
            for mut values in [re[group], im[group]] {
                for value in &mut values {
                    *value *= certainty;
                }
                let [mean, variance] = axis.expect(&values, &weight, &[]);
                for n in 0..LANES {
                    let miss = values[n] - weight[n] * mean[n];
                    errors[n] += miss * miss / weight[n] + weight[n] * variance[n];
                }
            }
        }
        let power = errors.iter().sum::<f32>() / total.iter().sum::<f32>();
        power.is_finite().then_some(power)
    }
);

#[test]
fn the_error_vector_is_the_noise_even_where_decisions_are_often_wrong() {
    use crate::dsp::channel::Noise;
    use crate::dsp::{Complex32, decibels};
    let mut random = fastrand::Rng::with_seed(1);
    for (modulation, snr_db) in [
        (Modulation::Qpsk, -2.0),
        (Modulation::Qam16, 5.0),
        (Modulation::Qam64, 11.0),
        (Modulation::Qam256, 45.0),
    ] {
        let snr = 10f32.powf(snr_db / 10.0);
        let mut points: Vec<Complex32> = (0..40_000)
            .map(|_| modulation.constellation()[random.usize(..256)])
            .collect();
        Noise::new(2).add(&mut points, 1.0 / snr);
        let (re, im): (Vec<_>, Vec<_>) = points.iter().map(|point| (point.re, point.im)).unzip();
        let (re, im, weight) = (&re[..], &im[..], &[1.0; 40_000][..]);
        let measured = error_power(modulation, WeightedPoints { re, im, weight }, snr).unwrap();
        assert!((decibels(measured) + snr_db).abs() < 0.4, "{modulation:?}");
    }
}
