//! QPSK to 256QAM (TS 38.211 5.1, TS 36.211 7.1), and the soft bits of received points.

use super::Complex32;
use super::simd::vectorised;

/// A soft bit is ln(P(0) / P(1)) times this, in an `i8`.
pub(crate) const SOFT_UNITS_PER_NAT: f32 = 4.0;
/// No soft bit of one reception is larger.
pub(crate) const SOFT_LIMIT: i8 = 63;

/// The discriminant is Qm, the number of bits in a symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// Equalised points, each scaled by its own signal-to-noise ratio so that none needs a division.
#[derive(Clone, Copy)]
pub(crate) struct WeightedPoints<'a> {
    /// The real part of each point times its `weight`.
    pub(crate) re: &'a [f32],
    pub(crate) im: &'a [f32],
    /// Each point's linear SNR: for one antenna, |h|² over the noise power.
    pub(crate) weight: &'a [f32],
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
    let count = points.weight.len();
    let step = modulation.half_distance();
    for (axis, values) in [points.re, points.im].into_iter().enumerate() {
        for depth in 0..modulation.bits() / 2 {
            let bit = 2 * depth + axis;
            let plane = &mut planes[bit * count..][..count];
            let outermost = step * (1 << (modulation.bits() / 2 - 1)) as f32;
            let kernel = match depth {
                0 => demap_plane::<0>,
                1 => demap_plane::<1>,
                2 => demap_plane::<2>,
                _ => demap_plane::<3>,
            };
            let scale = 4.0 * step * SOFT_UNITS_PER_NAT;
            let flip = (scrambling, 1 << bit);
            kernel(values, points.weight, outermost, scale, flip, plane);
        }
    }
}

vectorised!(
    /// Gray mapping folds the axis once for each bit: `FOLDS` times, first about `outermost`.
    fn demap_plane<const FOLDS: usize>(
        values: &[f32],
        weights: &[f32],
        outermost: f32,
        scale: f32,
        flip: (&[u8], u8),
        plane: &mut [i8],
    ) {
        let (scrambling, mask) = flip;
        let inputs = values.iter().zip(weights).zip(scrambling);
        for (soft, ((&value, &weight), &bits)) in plane.iter_mut().zip(inputs) {
            let (mut distance, mut boundary) = (value, outermost * weight);
            for _ in 0..FOLDS {
                distance = boundary - distance.abs();
                boundary *= 0.5;
            }
            let rounded = quantise(distance * scale);
            *soft = if bits & mask == 0 { rounded } else { -rounded };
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
