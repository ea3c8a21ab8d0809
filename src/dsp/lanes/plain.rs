//! The lanes as an array: what the other forms must equal.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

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
}
