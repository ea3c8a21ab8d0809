//! The lanes as an array: what the other forms must equal.

use std::array::from_fn;
use std::ops::{Add, Div, Mul, Sub};

use super::{Lanes, UNZIPPED, WIDTH};
use crate::dsp::Complex32;

#[derive(Clone, Copy)]
pub(crate) struct Plain([f32; WIDTH]);

macro_rules! operator {
    ($trait:ident, $method:ident) => {
        impl $trait for Plain {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(from_fn(|lane| self.0[lane].$method(other.0[lane])))
            }
        }
    };
}
operator!(Add, add);
operator!(Sub, sub);
operator!(Mul, mul);
operator!(Div, div);

impl Plain {
    /// Negates each lane whose `word` is odd.
    #[inline(always)]
    fn negate_by(self, word: impl Fn(usize) -> u32) -> Self {
        Self(from_fn(|lane| {
            f32::from_bits(self.0[lane].to_bits() ^ word(lane) << 31)
        }))
    }

    /// Its own value in each lane for which `keeps` holds against `bound`, else the bound.
    #[inline(always)]
    fn bounded(self, bound: Self, keeps: fn(&f32, &f32) -> bool) -> Self {
        Self(from_fn(|lane| match keeps(&self.0[lane], &bound.0[lane]) {
            true => self.0[lane],
            false => bound.0[lane],
        }))
    }
}

impl Lanes for Plain {
    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self([value; WIDTH])
    }

    #[inline(always)]
    fn load(values: &[f32; WIDTH]) -> Self {
        Self(*values)
    }

    #[inline(always)]
    fn store(self, out: &mut [f32; WIDTH]) {
        *out = self.0;
    }

    #[inline(always)]
    fn add_product(self, a: Self, b: Self) -> Self {
        self + a * b
    }

    #[inline(always)]
    fn sub_product(self, a: Self, b: Self) -> Self {
        self - a * b
    }

    #[inline(always)]
    fn unzip(values: &[Complex32; WIDTH]) -> [Self; 2] {
        [
            Self(UNZIPPED.map(|index| values[index].re)),
            Self(UNZIPPED.map(|index| values[index].im)),
        ]
    }

    #[inline(always)]
    fn zip([re, im]: [Self; 2], out: &mut [Complex32; WIDTH]) {
        *out = from_fn(|lane| Complex32::new(re.0[lane], im.0[lane]));
    }

    #[inline(always)]
    fn transpose(rows: [Self; WIDTH]) -> [Self; WIDTH] {
        from_fn(|column| Self(from_fn(|row| rows[row].0[column])))
    }

    #[inline(always)]
    fn abs(self) -> Self {
        Self(self.0.map(f32::abs))
    }

    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        self.bounded(floor, f32::gt)
    }

    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        self.bounded(ceiling, f32::lt)
    }

    #[inline(always)]
    fn has_negative(self) -> bool {
        self.0.iter().fold(0, |bits, value| bits | value.to_bits()) >> 31 == 1
    }

    #[inline(always)]
    fn sum(self) -> f32 {
        // Without the barrier the optimiser pairs up separate sums instead of filling the lanes.
        std::hint::black_box(self.0).iter().sum()
    }

    #[inline(always)]
    fn negate_by_even_bits(self, bits: u32) -> Self {
        self.negate_by(|lane| u32::from(bits & 1 << (2 * lane) != 0))
    }

    #[inline(always)]
    fn negate_by_bytes(self, bytes: &[u8; WIDTH], bit: usize) -> Self {
        self.negate_by(|lane| u32::from(bytes[lane]) >> bit)
    }

    #[inline(always)]
    fn from_integers(values: &[i16; WIDTH]) -> Self {
        Self(from_fn(|lane| values[lane].into()))
    }

    #[inline(always)]
    fn two_combs(values: &[f32; 2 * WIDTH]) -> [Self; 2] {
        from_fn(|first| Self(from_fn(|lane| values[2 * lane + first])))
    }

    #[inline(always)]
    fn four_combs(values: &[f32; 4 * WIDTH]) -> [Self; 4] {
        from_fn(|first| Self(from_fn(|lane| values[4 * lane + first])))
    }

    #[inline(always)]
    fn round_to_bytes(
        values: [Self; 4],
        floor: i8,
        flips: &[u8; 4 * WIDTH],
        bit: usize,
    ) -> [i8; 4 * WIDTH] {
        // Adding 1.5 * 2^23 leaves the rounded integer in the low bits; unlike `as`, it vectorises.
        let (floor, rounder) = (Self::splat(floor.into()), Self::splat(12_582_912.0));
        let rounded = values.map(|values| (values.at_least(floor) + rounder).0);
        let mut bytes = [0; 4 * WIDTH];
        for ((byte, value), flips) in bytes.iter_mut().zip(rounded.as_flattened()).zip(flips) {
            let value = value.to_bits() as i8;
            *byte = if flips & 1 << bit == 0 {
                value
            } else {
                value.wrapping_neg()
            };
        }
        bytes
    }
}
