//! The lanes in one AVX2 register.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::{Add, Div, Mul, Sub};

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
operator!(Div, div, _mm256_div_ps);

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

impl Avx2 {
    /// Negates each lane in which `words` has its highest bit set.
    #[inline(always)]
    fn negate_by(self, words: __m256i) -> Self {
        avx2! {
            let signs = _mm256_and_si256(words, _mm256_set1_epi32(i32::MIN));
            Self(_mm256_xor_ps(self.0, cast(signs)))
        }
    }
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

    #[inline(always)]
    fn abs(self) -> Self {
        Self(avx2!(_mm256_andnot_ps(_mm256_set1_ps(-0.0), self.0)))
    }

    #[inline(always)]
    fn at_least(self, floor: Self) -> Self {
        Self(avx2!(_mm256_max_ps(self.0, floor.0)))
    }

    #[inline(always)]
    fn at_most(self, ceiling: Self) -> Self {
        Self(avx2!(_mm256_min_ps(self.0, ceiling.0)))
    }

    #[inline(always)]
    fn has_negative(self) -> bool {
        avx2!(_mm256_movemask_ps(self.0)) != 0
    }

    #[inline(always)]
    fn sum(self) -> f32 {
        let [low, high]: [__m128; 2] = cast(self.0);
        avx2! {
            let four = _mm_add_ps(low, high);
            let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
            _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
        }
    }

    #[inline(always)]
    fn negate_by_even_bits(self, bits: u32) -> Self {
        let shifts = cast([31, 29, 27, 25, 23, 21, 19, 17]);
        self.negate_by(avx2!(_mm256_sllv_epi32(
            _mm256_set1_epi32(bits as i32),
            shifts
        )))
    }

    #[inline(always)]
    fn negate_by_bytes(self, bytes: &[u8; WIDTH], bit: usize) -> Self {
        avx2! {
            let words = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(i64::from_le_bytes(*bytes)));
            self.negate_by(_mm256_sll_epi32(words, _mm_cvtsi32_si128(31 - bit as i32)))
        }
    }

    #[inline(always)]
    fn from_integers(values: &[i16; WIDTH]) -> Self {
        avx2! { Self(_mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(cast(*values)))) }
    }

    #[inline(always)]
    fn two_combs(values: &[f32; 2 * WIDTH]) -> [Self; 2] {
        let [a, b, c, d]: [__m128; 4] = cast(*values);
        avx2! {
            let (early, late) = (_mm256_set_m128(c, a), _mm256_set_m128(d, b));
            [
                Self(_mm256_shuffle_ps::<0x88>(early, late)),
                Self(_mm256_shuffle_ps::<0xdd>(early, late)),
            ]
        }
    }

    #[inline(always)]
    fn four_combs(values: &[f32; 4 * WIDTH]) -> [Self; 4] {
        let fours: [__m128; 8] = cast(*values);
        let [a, b, c, d] = transpose_halves(avx2!([
            Self(_mm256_set_m128(fours[4], fours[0])),
            Self(_mm256_set_m128(fours[5], fours[1])),
            Self(_mm256_set_m128(fours[6], fours[2])),
            Self(_mm256_set_m128(fours[7], fours[3])),
        ]));
        [Self(a), Self(b), Self(c), Self(d)]
    }

    #[inline(always)]
    fn round_to_bytes(
        [a, b, c, d]: [Self; 4],
        floor: i8,
        flips: &[u8; 4 * WIDTH],
        bit: usize,
    ) -> [i8; 4 * WIDTH] {
        avx2! {
            let ab = _mm256_packs_epi32(_mm256_cvtps_epi32(a.0), _mm256_cvtps_epi32(b.0));
            let cd = _mm256_packs_epi32(_mm256_cvtps_epi32(c.0), _mm256_cvtps_epi32(d.0));
            // Packing works within each half of a vector.
            let order = cast([0, 4, 1, 5, 2, 6, 3, 7]);
            let bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(ab, cd), order);
            let signs = _mm256_sll_epi16(cast(*flips), _mm_cvtsi32_si128(7 - bit as i32));
            cast(_mm256_sign_epi8(
                _mm256_max_epi8(bytes, _mm256_set1_epi8(floor)),
                _mm256_or_si256(signs, _mm256_set1_epi8(1)),
            ))
        }
    }
}
