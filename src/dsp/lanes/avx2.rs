//! The lanes in one AVX2 register.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::{Add, Mul, Sub};

use bytemuck::cast;

use super::{Lanes, WIDTH};
use crate::dsp::Complex32;

/// Only [`over_lanes!`](super::over_lanes) may name this type: it has seen AVX2 and FMA in the CPU.
#[derive(Clone, Copy)]
pub(crate) struct Avx2(__m256);

/// Intrinsics that touch no memory.
macro_rules! avx2 {
    ($($code:tt)*) => {
        // SAFETY: code over `Avx2` runs only where the CPU has AVX2 and FMA.
        unsafe { $($code)* }
    };
}

macro_rules! operator {
    ($trait:ident, $method:ident, $intrinsic:ident) => {
        impl $trait for Avx2 {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(avx2!($intrinsic(self.0, other.0)))
            }
        }
    };
}
operator!(Add, add, _mm256_add_ps);
operator!(Sub, sub, _mm256_sub_ps);
operator!(Mul, mul, _mm256_mul_ps);

/// Transposes the low halves of four rows, and their high halves.
#[inline(always)]
fn transpose_halves([a, b, c, d]: [Avx2; 4]) -> [__m256; 4] {
    avx2! {
        let (ab_low, ab_high) = (_mm256_unpacklo_ps(a.0, b.0), _mm256_unpackhi_ps(a.0, b.0));
        let (cd_low, cd_high) = (_mm256_unpacklo_ps(c.0, d.0), _mm256_unpackhi_ps(c.0, d.0));
        [
            _mm256_shuffle_ps::<0x44>(ab_low, cd_low),
            _mm256_shuffle_ps::<0xee>(ab_low, cd_low),
            _mm256_shuffle_ps::<0x44>(ab_high, cd_high),
            _mm256_shuffle_ps::<0xee>(ab_high, cd_high),
        ]
    }
}

/// The two low halves, and the two high ones.
#[inline(always)]
fn pair_halves(a: __m256, b: __m256) -> [__m256; 2] {
    avx2!([
        _mm256_permute2f128_ps::<0x20>(a, b),
        _mm256_permute2f128_ps::<0x31>(a, b),
    ])
}

impl Lanes for Avx2 {
    #[inline(always)]
    fn splat(value: f32) -> Self {
        Self(avx2!(_mm256_set1_ps(value)))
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
        Self(avx2!(_mm256_fmadd_ps(a.0, b.0, self.0)))
    }

    #[inline(always)]
    fn sub_product(self, a: Self, b: Self) -> Self {
        Self(avx2!(_mm256_fnmadd_ps(a.0, b.0, self.0)))
    }

    #[inline(always)]
    fn unzip(values: &[Complex32; WIDTH]) -> [Self; 2] {
        let [low, high]: [__m256; 2] = cast(*values);
        avx2!([
            Self(_mm256_shuffle_ps::<0x88>(low, high)),
            Self(_mm256_shuffle_ps::<0xdd>(low, high)),
        ])
    }

    #[inline(always)]
    fn zip([re, im]: [Self; 2], out: &mut [Complex32; WIDTH]) {
        let [low, high] = avx2!([
            _mm256_unpacklo_ps(re.0, im.0),
            _mm256_unpackhi_ps(re.0, im.0)
        ]);
        *out = cast(pair_halves(low, high));
    }

    #[inline(always)]
    fn transpose(mut rows: [Self; WIDTH]) -> [Self; WIDTH] {
        let top = transpose_halves([rows[0], rows[1], rows[2], rows[3]]);
        let bottom = transpose_halves([rows[4], rows[5], rows[6], rows[7]]);
        for column in 0..4 {
            [rows[column].0, rows[column + 4].0] = pair_halves(top[column], bottom[column]);
        }
        rows
    }
}
