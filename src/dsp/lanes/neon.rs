//! The lanes in two NEON registers.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::ops::{Add, Div, Mul, Sub};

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
operator!(Div, div, vdivq_f32);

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

/// Negates each lane in which `words` has a bit of `mask` set.
#[inline(always)]
fn negate_by(values: float32x4_t, words: uint32x4_t, mask: [u32; 4]) -> float32x4_t {
    neon!(vbslq_f32(
        vtstq_u32(words, cast(mask)),
        vnegq_f32(values),
        values
    ))
}

#[inline(always)]
fn round_to_shorts(Neon([low, high]): Neon) -> int16x8_t {
    neon!(vqmovn_high_s32(
        vqmovn_s32(vcvtnq_s32_f32(low)),
        vcvtnq_s32_f32(high)
    ))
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

    #[inline(always)]
    fn abs(self) -> Self {
        by_halves!(vabsq_f32(self))
    }

    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        by_halves!(vmaxnmq_f32(self, floor))
    }

    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        by_halves!(vminnmq_f32(self, ceiling))
    }

    #[inline(always)]
    fn has_negative(self) -> bool {
        neon!(vminvq_s32(vorrq_s32(cast(self.0[0]), cast(self.0[1])))) < 0
    }

    #[inline(always)]
    fn sum(self) -> f32 {
        neon!(vaddvq_f32(vaddq_f32(self.0[0], self.0[1])))
    }

    #[inline(always)]
    fn negate_by_even_bits(self, bits: u32) -> Self {
        let words = cast([bits; 4]);
        Self([
            negate_by(self.0[0], words, [1, 1 << 2, 1 << 4, 1 << 6]),
            negate_by(self.0[1], words, [1 << 8, 1 << 10, 1 << 12, 1 << 14]),
        ])
    }

    #[inline(always)]
    fn negate_by_bytes(self, bytes: &[u8; WIDTH], bit: usize) -> Self {
        let [low, high]: [u32; 2] = cast(*bytes);
        let mask = [1 << bit, 1 << (8 + bit), 1 << (16 + bit), 1 << (24 + bit)];
        Self([
            negate_by(self.0[0], cast([low; 4]), mask),
            negate_by(self.0[1], cast([high; 4]), mask),
        ])
    }

    #[inline(always)]
    fn from_integers(values: &[i16; WIDTH]) -> Self {
        let [low, high]: [int16x4_t; 2] = cast(*values);
        neon! { Self([vcvtq_f32_s32(vmovl_s16(low)), vcvtq_f32_s32(vmovl_s16(high))]) }
    }

    #[inline(always)]
    fn two_combs(values: &[f32; 2 * WIDTH]) -> [Self; 2] {
        let [a, b, c, d]: [float32x4_t; 4] = cast(*values);
        let (early, late) = (Self([a, c]), Self([b, d]));
        [
            by_halves!(vuzp1q_f32(early, late)),
            by_halves!(vuzp2q_f32(early, late)),
        ]
    }

    #[inline(always)]
    fn four_combs(values: &[f32; 4 * WIDTH]) -> [Self; 4] {
        let fours: [float32x4_t; 8] = cast(*values);
        transpose_halves([
            Self([fours[0], fours[4]]),
            Self([fours[1], fours[5]]),
            Self([fours[2], fours[6]]),
            Self([fours[3], fours[7]]),
        ])
    }

    #[inline(always)]
    fn round_to_bytes(
        values: [Self; 4],
        floor: i8,
        flips: &[u8; 4 * WIDTH],
        bit: usize,
    ) -> [i8; 4 * WIDTH] {
        let flips: [uint8x16_t; 2] = cast(*flips);
        let mut out: [int8x16_t; 2] = cast([0i8; 4 * WIDTH]);
        for half in 0..2 {
            let low = round_to_shorts(values[2 * half]);
            let high = round_to_shorts(values[2 * half + 1]);
            out[half] = neon! {
                let bytes = vmaxq_s8(vqmovn_high_s16(vqmovn_s16(low), high), vdupq_n_s8(floor));
                vbslq_s8(vtstq_u8(flips[half], vdupq_n_u8(1 << bit)), vnegq_s8(bytes), bytes)
            };
        }
        cast(out)
    }
}
