//! QPSK to 256QAM (TS 38.211 5.1, TS 36.211 7.1), and the soft bits of received points.

use bytemuck::{cast_slice, cast_slice_mut};

use super::Complex32;
use super::lanes::{WIDTH, block, block_mut, over_lanes, overlapping};

/// A soft bit is ln(P(0) / P(1)) times this, in an `i8`.
pub(crate) const SOFT_UNITS_PER_NAT: f32 = 4.0;
/// No soft bit of one reception is larger.
pub(crate) const SOFT_LIMIT: i8 = 63;

/// The discriminant is Qm, the number of bits in a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Modulation {
    Qpsk = 2,
    Qam16 = 4,
    Qam64 = 6,
    Qam256 = 8,
}

impl Modulation {
    pub(crate) const fn bits(self) -> usize {
        self as usize
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Qpsk => "QPSK",
            Self::Qam16 => "16QAM",
            Self::Qam64 => "64QAM",
            Self::Qam256 => "256QAM",
        }
    }

    /// Half the distance between neighbouring points, at a mean power of 1.
    pub(crate) const fn half_distance(self) -> f32 {
        match self {
            Self::Qpsk => std::f32::consts::FRAC_1_SQRT_2,
            Self::Qam16 => 0.316_227_77,
            Self::Qam64 => 0.154_303_35,
            Self::Qam256 => 0.076_696_5,
        }
    }

    /// The points, indexed by a byte whose bit i is the symbol's b(i).
    pub(crate) fn constellation(self) -> &'static [Complex32; 256] {
        static POINTS: [[Complex32; 256]; 4] = [
            Modulation::Qpsk.points(),
            Modulation::Qam16.points(),
            Modulation::Qam64.points(),
            Modulation::Qam256.points(),
        ];
        &POINTS[self.bits() / 2 - 1]
    }

    const fn points(self) -> [Complex32; 256] {
        let mut points = [Complex32::new(0.0, 0.0); 256];
        let mut index = 0;
        while index < 256 {
            points[index] = Complex32::new(self.level(index), self.level(index >> 1));
            index += 1;
        }
        points
    }

    /// The amplitude that every second bit of `bits` selects on one axis.
    const fn level(self, bits: usize) -> f32 {
        let depth = self.bits() / 2;
        let (mut level, mut step) = (0, 0);
        while step < depth {
            let sign = 1 - 2 * (bits >> (2 * (depth - 1 - step)) & 1) as i32;
            level = sign * ((1 << step) - level);
            step += 1;
        }
        level as f32 * self.half_distance()
    }
}

/// Adds to each of `elements` its point of the [`Modulation::constellation`], times `amplitude`.
pub(crate) fn add_points(
    modulation: Modulation,
    points: &[u8],
    amplitude: f32,
    elements: &mut [Complex32],
) {
    over_lanes!(
        fn kernel<V, const DEPTH: usize>(
            points: &[u8],
            step: f32,
            blocks: &mut [[Complex32; WIDTH]],
        ) {
            for (elements, points) in blocks.iter_mut().zip(points.as_chunks().0) {
                let mut levels = [V::splat(0.0); 2];
                for depth in 0..DEPTH {
                    for (axis, level) in levels.iter_mut().enumerate() {
                        let size = V::splat(step * (1 << depth) as f32) - *level;
                        *level = size.negate_by_bytes(points, 2 * (DEPTH - 1 - depth) + axis);
                    }
                }
                let mut values = [Complex32::ZERO; WIDTH];
                V::zip(levels, &mut values);
                let (values, sums) = (cast_slice(&values), cast_slice_mut(elements));
                for start in [0, WIDTH] {
                    (V::at(sums, start) + V::at(values, start)).put(sums, start);
                }
            }
        }
    );
    let kernel = match modulation {
        Modulation::Qpsk => kernel::<1>,
        Modulation::Qam16 => kernel::<2>,
        Modulation::Qam64 => kernel::<3>,
        Modulation::Qam256 => kernel::<4>,
    };
    let points = &points[..elements.len()];
    let (blocks, rest) = elements.as_chunks_mut();
    kernel(points, amplitude * modulation.half_distance(), blocks);
    for (element, &point) in rest.iter_mut().zip(&points[WIDTH * blocks.len()..]) {
        *element += modulation.constellation()[usize::from(point)] * amplitude;
    }
}

/// Equalised points, each scaled by its own signal-to-noise ratio so that none needs a division.
#[derive(Clone, Copy)]
pub(crate) struct WeightedPoints<'a> {
    /// The real part of each point times its `weight`.
    pub(crate) re: &'a [f32],
    pub(crate) im: &'a [f32],
    /// Each point's linear SNR: for one antenna, |h|² over the noise power.
    pub(crate) weight: &'a [f32],
}

impl WeightedPoints<'_> {
    /// Adds an even sample of the points without their weights, as many as `out` has room for.
    pub(crate) fn show(self, out: &mut Vec<Complex32>) {
        let step = self
            .weight
            .len()
            .div_ceil((out.capacity() - out.len()).max(1));
        let all = (0..self.weight.len())
            .step_by(step.max(1))
            .filter(|&n| self.weight[n] > 0.0);
        out.extend(all.map(|n| Complex32::new(self.re[n], self.im[n]) / self.weight[n]));
    }
}

/// Writes descrambled soft bits as Qm planes: `planes[i * points + j]` is bit i of point j.
///
/// Bit i of `scrambling[j]` flips it. The values are max-log, but with one slope for each bit.
pub(crate) fn demap(
    modulation: Modulation,
    points: WeightedPoints,
    scrambling: &[u8],
    planes: &mut [i8],
) {
    let kernel = match modulation {
        _ if points.weight.len() < BLOCK => demap_plainly,
        Modulation::Qpsk => demap_blocks::<1>,
        Modulation::Qam16 => demap_blocks::<2>,
        Modulation::Qam64 => demap_blocks::<3>,
        Modulation::Qam256 => demap_blocks::<4>,
    };
    kernel(modulation, points, scrambling, planes);
}

/// The points that fill a vector of soft bits.
const BLOCK: usize = 4 * WIDTH;

/// What turns a value into soft units, and a weight into the outermost fold in those units.
fn soft_scales(modulation: Modulation) -> (f32, f32) {
    let step = modulation.half_distance();
    let scale = 4.0 * step * SOFT_UNITS_PER_NAT;
    (
        scale,
        scale * step * (1 << (modulation.bits() / 2 - 1)) as f32,
    )
}

fn demap_plainly(
    modulation: Modulation,
    points: WeightedPoints,
    scrambling: &[u8],
    planes: &mut [i8],
) {
    let (count, (scale, outermost)) = (points.weight.len(), soft_scales(modulation));
    for (j, (weight, flips)) in points.weight.iter().zip(scrambling).enumerate() {
        for (axis, values) in [points.re, points.im].into_iter().enumerate() {
            // Gray mapping folds the axis once for each bit.
            let (mut distance, mut boundary) = (values[j] * scale, weight * outermost);
            for bit in (axis..modulation.bits()).step_by(2) {
                let soft = quantise(distance);
                planes[bit * count + j] = if flips >> bit & 1 == 0 { soft } else { -soft };
                (distance, boundary) = (boundary - distance.abs(), 0.5 * boundary);
            }
        }
    }
}

over_lanes!(
    /// `DEPTH` is the number of bits on each axis.
    fn demap_blocks<V, const DEPTH: usize>(
        modulation: Modulation,
        points: WeightedPoints,
        scrambling: &[u8],
        planes: &mut [i8],
    ) {
        let (count, (scale, outermost)) = (points.weight.len(), soft_scales(modulation));
        let (axes, scrambling) = (
            [&points.re[..count], &points.im[..count]],
            &scrambling[..count],
        );
        let limit = V::splat(SOFT_LIMIT.into());
        for start in overlapping::<BLOCK>(count) {
            let (weights, flips) = (
                block::<_, BLOCK>(points.weight, start),
                block(scrambling, start),
            );
            let mut boundaries = [V::splat(outermost); 4];
            for (n, boundary) in boundaries.iter_mut().enumerate() {
                *boundary = *boundary * V::at(weights, n * WIDTH);
            }
            for (axis, values) in axes.into_iter().enumerate() {
                let (values, mut distances) =
                    (block::<_, BLOCK>(values, start), [V::splat(scale); 4]);
                for (n, distance) in distances.iter_mut().enumerate() {
                    *distance = *distance * V::at(values, n * WIDTH);
                }
                for depth in 0..DEPTH {
                    let (mut limited, share) = (distances, V::splat(1.0 / (1 << depth) as f32));
                    for n in 0..4 {
                        limited[n] = distances[n].at_most(limit);
                        distances[n] = boundaries[n] * share - distances[n].abs();
                    }
                    let bit = 2 * depth + axis;
                    *block_mut(planes, bit * count + start) =
                        V::round_to_bytes(limited, -SOFT_LIMIT, flips, bit);
                }
            }
        }
    }
);

/// Rounds to the nearest soft bit. A NaN gives a legal value too.
#[inline(always)]
pub(crate) fn quantise(units: f32) -> i8 {
    // Adding 1.5 * 2^23 leaves the rounded integer in the low bits; unlike `as`, it vectorises.
    const ROUNDER: f32 = 12_582_912.0;
    let limit = f32::from(SOFT_LIMIT);
    let below = if units < limit { units } else { limit };
    let within = if below > -limit { below } else { -limit };
    (within + ROUNDER).to_bits() as i8
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::at_each_level;

    const ALL: [Modulation; 4] = [
        Modulation::Qpsk,
        Modulation::Qam16,
        Modulation::Qam64,
        Modulation::Qam256,
    ];

    #[test]
    fn points_follow_the_clause() {
        for index in 0..256 {
            let s = |i: usize| 1.0 - 2.0 * (index >> i & 1) as f32;
            let axis = |i: usize| {
                [
                    s(i) / 2f32.sqrt(),
                    s(i) * (2.0 - s(i + 2)) / 10f32.sqrt(),
                    s(i) * (4.0 - s(i + 2) * (2.0 - s(i + 4))) / 42f32.sqrt(),
                    s(i) * (8.0 - s(i + 2) * (4.0 - s(i + 4) * (2.0 - s(i + 6)))) / 170f32.sqrt(),
                ]
            };
            for (order, modulation) in ALL.into_iter().enumerate() {
                let expected = Complex32::new(axis(0)[order], axis(1)[order]);
                assert!((modulation.constellation()[index] - expected).norm() < 1e-6);
            }
        }
    }

    #[test]
    fn added_points_are_those_of_the_constellation() {
        at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for (modulation, count) in ALL.into_iter().flat_map(|m| [5, 12, 1203].map(|n| (m, n))) {
                let points: Vec<u8> = (0..count).map(|_| random.u8(..)).collect();
                let mut elements = vec![Complex32::I; count];
                add_points(modulation, &points, 0.7, &mut elements);
                for (element, point) in elements.into_iter().zip(points) {
                    let expected = modulation.constellation()[usize::from(point)] * 0.7;
                    assert!((element - Complex32::I - expected).norm() < 1e-6);
                }
            }
        });
    }

    #[test]
    fn blocks_equal_the_plain_demapper_at_any_length_and_on_wild_values() {
        at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for (modulation, count) in ALL.into_iter().flat_map(|m| (0..100).map(move |n| (m, n))) {
                let mut value = |size: f32| match random.u8(..40) {
                    0 => [f32::NAN, f32::INFINITY, 1e20, -1e20, 0.0][random.usize(..5)],
                    _ => size * (random.f32() - 0.3),
                };
                let [re, im, weight] =
                    [20.0, -60.0, 50.0].map(|size| Vec::from_iter((0..count).map(|_| value(size))));
                let scrambling: Vec<u8> = (0..count).map(|_| random.u8(..)).collect();
                let (re, im, weight) = (&re[..], &im[..], &weight[..]);
                let [fast, plain] = [demap, demap_plainly].map(|demap| {
                    let mut planes = vec![0; count * modulation.bits()];
                    demap(
                        modulation,
                        WeightedPoints { re, im, weight },
                        &scrambling,
                        &mut planes,
                    );
                    planes
                });
                assert_eq!(fast, plain, "{modulation:?} {count}");
            }
        });
    }

    #[test]
    fn soft_bits_have_the_sign_of_the_descrambled_bit_and_the_nearest_has_the_true_size() {
        at_each_level(|_| {
            for modulation in ALL {
                // At this SNR a point next to a boundary is worth 2 nats.
                let snr = 0.5 / modulation.half_distance().powi(2);
                let points = modulation.constellation();
                let re: Vec<f32> = points.iter().map(|p| p.re * snr).collect();
                let im: Vec<f32> = points.iter().map(|p| p.im * snr).collect();
                let scrambling: Vec<u8> = (0..256).map(|j| (j * 37 + 11) as u8).collect();
                let mut planes = vec![0; 256 * modulation.bits()];
                let weighted = WeightedPoints {
                    re: &re,
                    im: &im,
                    weight: &[snr; 256],
                };
                demap(modulation, weighted, &scrambling, &mut planes);
                for (i, plane) in planes.chunks(256).enumerate() {
                    for (j, &soft) in plane.iter().enumerate() {
                        assert_eq!(soft < 0, (j as u8 ^ scrambling[j]) >> i & 1 == 1);
                    }
                    let least = plane.iter().map(|soft| soft.abs()).min().unwrap();
                    assert_eq!(f32::from(least), 2.0 * SOFT_UNITS_PER_NAT);
                }
            }
        });
    }
}
