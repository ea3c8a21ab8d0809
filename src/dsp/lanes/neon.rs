//! The lanes in two NEON registers.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::ops::{Add, Mul, Sub};

use bytemuck::cast;

use super::{Lanes, WIDTH};
use crate::dsp::Complex32;

#[derive(Clone, Copy)]
pub(crate) struct Neon([float32x4_t; 2]);

/// Intrinsics that touch no memory.
macro_rules! neon {
    ($($code:tt)*) => {
        // SAFETY: every AArch64 CPU has NEON.
        unsafe { $($code)* }
    };
}

/// An intrinsic on the low halves of its arguments, and on the high ones.
macro_rules! by_halves {
    ($intrinsic:ident($($argument:expr),+)) => {
        Neon(neon!([$intrinsic($($argument.0[0]),+), $intrinsic($($argument.0[1]),+)]))
    };
}

macro_rules! operator {
    ($trait:ident, $method:ident, $intrinsic:ident) => {
        impl $trait for Neon {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                by_halves!($intrinsic(self, other))
            }
        }
    };
}
operator!(Add, add, vaddq_f32);
operator!(Sub, sub, vsubq_f32);
operator!(Mul, mul, vmulq_f32);

/// Transposes the low halves of four rows, and their high halves.
#[inline(always)]
fn transpose_halves([a, b, c, d]: [Neon; 4]) -> [Neon; 4] {
    let (ac_low, ac_high) = (by_halves!(vzip1q_f32(a, c)), by_halves!(vzip2q_f32(a, c)));
    let (bd_low, bd_high) = (by_halves!(vzip1q_f32(b, d)), by_halves!(vzip2q_f32(b, d)));
    [
        by_halves!(vzip1q_f32(ac_low, bd_low)),
        by_halves!(vzip2q_f32(ac_low, bd_low)),
        by_halves!(vzip1q_f32(ac_high, bd_high)),
        by_halves!(vzip2q_f32(ac_high, bd_high)),
    ]
}

impl Lanes for Neon {
    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self([neon!(vdupq_n_f32(value)); 2])
    }

    #[inline(always)]
    fn load(values: &[f32; WIDTH]) -> Self {
        Self(cast(*values))
    }

    #[inline(always)]
    fn store(self, out: &mut [f32; WIDTH]) {
        *out = cast(self.0);
    }

    #[inline(always)]
    fn add_product(self, a: Self, b: Self) -> Self {
        by_halves!(vfmaq_f32(self, a, b))
    }

    #[inline(always)]
    fn sub_product(self, a: Self, b: Self) -> Self {
        by_halves!(vfmsq_f32(self, a, b))
    }

    #[inline(always)]
    fn unzip(values: &[Complex32; WIDTH]) -> [Self; 2] {
        let [low, high]: [[float32x4_t; 2]; 2] = cast(*values);
        let (low, high) = (Self(low), Self(high));
        [
            by_halves!(vuzp1q_f32(low, high)),
            by_halves!(vuzp2q_f32(low, high)),
        ]
    }

    #[inline(always)]
    fn zip([re, im]: [Self; 2], out: &mut [Complex32; WIDTH]) {
        let (low, high) = (
            by_halves!(vzip1q_f32(re, im)),
            by_halves!(vzip2q_f32(re, im)),
        );
        *out = cast([low.0[0], high.0[0], low.0[1], high.0[1]]);
    }

    #[inline(always)]
    fn transpose(mut rows: [Self; WIDTH]) -> [Self; WIDTH] {
        let top = transpose_halves([rows[0], rows[1], rows[2], rows[3]]);
        let bottom = transpose_halves([rows[4], rows[5], rows[6], rows[7]]);
        for column in 0..4 {
            rows[column] = Self([top[column].0[0], bottom[column].0[0]]);
            rows[column + 4] = Self([top[column].0[1], bottom[column].0[1]]);
        }
        rows
    }
}
