//! Whether a known sequence is present, at whatever delay: the test that comes before any decoding.

use crate::dsp::lanes::{ComplexLanes, Lanes, WIDTH, over_lanes};
use crate::dsp::planar::{self, Split};
use crate::dsp::simd::{Aligned, vectorised};
use crate::dsp::{Complex32, phasor};

/// The longest row.
const MAX_PILOTS: usize = 128;
/// The length of the transform that is done in each lane.
const FOLD: usize = 16;

/// The strongest steady rotation along rows of pilots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peak {
    /// The phase that the delay adds from one pilot to the next, within ±0.5 turns.
    pub(super) turns_per_pilot: f32,
    /// Power over that of noise, summed over the rows.
    pub(super) strength: f32,
    rows: f32,
}

impl Peak {
    /// Noise passes about one time in two hundred; any signal that could be decoded does.
    pub(super) fn is_worth_decoding(self) -> bool {
        self.strength > 8.0 + 1.9 * self.rows
    }

    /// Noise passes less than one time in a million.
    pub(super) fn is_plain(self) -> bool {
        self.strength > 17.0 + 2.4 * self.rows
    }
}

/// The delay profile of rows of pilots from which the sequence has been taken out.
pub(super) struct Detector {
    /// For each vector among the first sixteenth of the delays: how it turns each pilot.
    turns: Aligned<[[f32; WIDTH]; 2]>,
    /// How the lanes' transform turns its values between its two stages.
    twiddles: [[Complex32; 4]; 4],
    powers: Aligned<f32>,
    rows: usize,
}

/// A DFT of four points in each lane.
#[inline(always)]
fn four<V: Lanes>([a, b, c, d]: [ComplexLanes<V>; 4]) -> [ComplexLanes<V>; 4] {
    let quarter_turned = ComplexLanes {
        re: b.im - d.im,
        im: d.re - b.re,
    };
    let (even, odd, rest) = (a + c, b + d, a - c);
    [
        even + odd,
        rest + quarter_turned,
        even - odd,
        rest - quarter_turned,
    ]
}

over_lanes!(
    /// Adds the powers of the DFT of `pilots` and the zeros that follow them. Each lane turns the
    /// pilots by one of the first delays and folds them to 16 values, whose transform gives every
    /// sixteenth part of the way on from that delay. The zeros cost nothing, and no lane moves.
    fn add_powers<V>(pilots: Split, scale: f32, detector: &mut Detector) {
        let (pilots, zero) = (
            pilots.part(0..pilots.len()),
            ComplexLanes::splat(Complex32::ZERO),
        );
        let (stride, powers) = (detector.powers.len() / FOLD, &mut detector.powers[..]);
        for (vector, turns) in detector.turns.chunks(MAX_PILOTS).enumerate() {
            let (turns, mut folded) = (&turns[..pilots.len()], [zero; FOLD]);
            for (n, [re, im]) in turns.iter().enumerate() {
                let pilot = ComplexLanes::<V>::splat(pilots.at(n));
                folded[n % FOLD] = folded[n % FOLD].add_product(pilot, ComplexLanes::load(re, im));
            }
            for (n, twiddles) in detector.twiddles.iter().enumerate() {
                let bins = four([folded[n], folded[n + 4], folded[n + 8], folded[n + 12]]);
                folded[n] = bins[0];
                for k in 1..4 {
                    folded[n + 4 * k] = bins[k] * ComplexLanes::splat(twiddles[k]);
                }
            }
            for (low, &values) in folded.as_chunks().0.iter().enumerate() {
                for (high, bins) in four(values).into_iter().enumerate() {
                    let start = (4 * high + low) * stride + vector * WIDTH;
                    let sums = V::at(powers, start).add_product(bins.power(), V::splat(scale));
                    sums.put(powers, start);
                }
            }
        }
    }
);

vectorised!(
    /// The index of the greatest of up to 256 powers, to a part in 2^15.
    fn highest(powers: &[f32]) -> usize {
        // Powers are not negative, so they order as their bits do, and the index can ride along.
        let mut best = 0;
        for (index, power) in (0..).zip(powers) {
            best = best.max(power.to_bits() & !0xff | index);
        }
        best as usize & 0xff
    }
);

impl Detector {
    /// `size` is the number of delays tried: 128 or 256.
    pub(super) fn new(size: usize) -> Self {
        let roots: Vec<_> = (0..size)
            .map(|n| phasor(-(n as f64) / size as f64))
            .collect();
        let mut turns = Aligned::zeroed(size / (FOLD * WIDTH) * MAX_PILOTS);
        for (index, parts) in turns.iter_mut().enumerate() {
            let (first, pilot) = (index / MAX_PILOTS * WIDTH, index % MAX_PILOTS);
            let lanes = std::array::from_fn(|lane| roots[(first + lane) * pilot % size]);
            *parts = [lanes.map(|root| root.re), lanes.map(|root| root.im)];
        }
        Self {
            turns,
            twiddles: [0, 1, 2, 3].map(|n| [0, 1, 2, 3].map(|k| roots[n * k * size / FOLD])),
            powers: Aligned::zeroed(size),
            rows: 0,
        }
    }

    /// Rows add in power, so that neither a carrier offset nor a second antenna's phase matters.
    pub(super) fn add_row(&mut self, pilots: Split) {
        self.rows += 1;
        let energy = planar::energy(pilots);
        if energy.is_normal() {
            add_powers(pilots, 1.0 / energy, self);
        }
    }

    /// The peak of the rows added since the last call.
    pub(super) fn take_peak(&mut self) -> Peak {
        let size = self.powers.len();
        let bin = highest(&self.powers);
        let [below, strength, above] =
            [size - 1, 0, 1].map(|step| self.powers[(bin + step) & (size - 1)]);
        let curvature = (2.0 * strength - below - above).max(f32::MIN_POSITIVE);
        let turns =
            (bin as f32 + (0.5 * (above - below) / curvature).clamp(-0.5, 0.5)) / size as f32;
        self.powers.fill(0.0);
        Peak {
            turns_per_pilot: turns - turns.round(),
            strength,
            rows: std::mem::take(&mut self.rows) as f32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_profile_is_that_of_a_plain_dft() {
        crate::dsp::simd::at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for (size, len) in [(128, 30), (128, 36), (128, 75), (256, 127), (256, 128)] {
                let [re, im] = [0, 1].map(|_| Vec::from_iter((0..len).map(|_| random.f32() - 0.5)));
                let (pilots, mut detector) = (Split { re: &re, im: &im }, Detector::new(size));
                (0..2).for_each(|_| detector.add_row(pilots));
                for (bin, power) in detector.powers.iter().enumerate() {
                    let term = |n| pilots.at(n) * phasor(-((n * bin) as f64) / size as f64);
                    let expected = (0..len).map(term).sum::<Complex32>().norm_sqr();
                    assert!((power - 2.0 * expected / planar::energy(pilots)).abs() < 1e-4);
                }
            }
        });
    }
}
