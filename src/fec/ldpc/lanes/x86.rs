//! Lanes for AVX2 and AVX-512.

use std::arch::x86_64::*;

use super::{BIT_OF_BYTE, Lanes, intrinsics};

#[rustfmt::skip]
// SAFETY: an integer vector is plain bytes.
unsafe impl Lanes for __m256i {
    intrinsics! {
        fn splat(value: u8) -> Self { _mm256_set1_epi8(value as i8) }
        fn saturating_add(self, other: Self) -> Self { _mm256_adds_epi8(self, other) }
        fn saturating_sub(self, other: Self) -> Self { _mm256_subs_epi8(self, other) }
        fn wrapping_add(self, other: Self) -> Self { _mm256_add_epi8(self, other) }
        fn wrapping_sub(self, other: Self) -> Self { _mm256_sub_epi8(self, other) }
        fn xor(self, other: Self) -> Self { _mm256_xor_si256(self, other) }
        fn clamped(self, limit: i8) -> Self {
            _mm256_min_epi8(_mm256_max_epi8(self, _mm256_set1_epi8(-limit)), _mm256_set1_epi8(limit))
        }
        fn magnitude(self) -> Self { _mm256_abs_epi8(self) }
        fn min(self, other: Self) -> Self { _mm256_min_epu8(self, other) }
        fn max(self, other: Self) -> Self { _mm256_max_epu8(self, other) }
        fn reduced_by(self, other: Self) -> Self { _mm256_subs_epu8(self, other) }
        fn halved(self) -> Self { _mm256_avg_epu8(self, Self::splat(0)) }
        fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
            _mm256_blendv_epi8(otherwise, then, _mm256_cmpeq_epi8(self, other))
        }
        fn with_sign_of(self, sign: Self) -> Self {
            // The instruction would clear the lanes where the sign is 0.
            _mm256_sign_epi8(self, _mm256_or_si256(sign, _mm256_set1_epi8(1)))
        }
        fn from_bits(bits: u64) -> Self {
            const EACH: i64 = 0x0101_0101_0101_0101;
            let bytes = _mm256_setr_epi64x(0, EACH, 2 * EACH, 3 * EACH);
            let copies = _mm256_shuffle_epi8(_mm256_set1_epi32(bits as i32), bytes);
            let own = _mm256_set1_epi64x(BIT_OF_BYTE as i64);
            _mm256_cmpeq_epi8(_mm256_and_si256(copies, own), own)
        }
        fn negative_lanes(self) -> u64 { u64::from(_mm256_movemask_epi8(self) as u32) }
    }
}

#[rustfmt::skip]
// SAFETY: an integer vector is plain bytes.
unsafe impl Lanes for __m512i {
    intrinsics! {
        fn splat(value: u8) -> Self { _mm512_set1_epi8(value as i8) }
        fn saturating_add(self, other: Self) -> Self { _mm512_adds_epi8(self, other) }
        fn saturating_sub(self, other: Self) -> Self { _mm512_subs_epi8(self, other) }
        fn wrapping_add(self, other: Self) -> Self { _mm512_add_epi8(self, other) }
        fn wrapping_sub(self, other: Self) -> Self { _mm512_sub_epi8(self, other) }
        fn xor(self, other: Self) -> Self { _mm512_xor_si512(self, other) }
        fn clamped(self, limit: i8) -> Self {
            _mm512_min_epi8(_mm512_max_epi8(self, _mm512_set1_epi8(-limit)), _mm512_set1_epi8(limit))
        }
        fn magnitude(self) -> Self { _mm512_abs_epi8(self) }
        fn min(self, other: Self) -> Self { _mm512_min_epu8(self, other) }
        fn max(self, other: Self) -> Self { _mm512_max_epu8(self, other) }
        fn reduced_by(self, other: Self) -> Self { _mm512_subs_epu8(self, other) }
        fn halved(self) -> Self { _mm512_avg_epu8(self, Self::splat(0)) }
        fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
            _mm512_mask_blend_epi8(_mm512_cmpeq_epi8_mask(self, other), otherwise, then)
        }
        fn with_sign_of(self, sign: Self) -> Self {
            _mm512_mask_sub_epi8(self, _mm512_movepi8_mask(sign), _mm512_setzero_si512(), self)
        }
        fn from_bits(bits: u64) -> Self { _mm512_movm_epi8(bits) }
        fn negative_lanes(self) -> u64 { _mm512_movepi8_mask(self) }
    }
}
