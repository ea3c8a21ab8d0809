//! Vectors of 8-bit values: the few operations that the decoder needs, for each instruction set.

#![allow(unsafe_code)]

use std::ops::Range;

use crate::fec::array_of;

/// No vector is wider.
pub(super) const MAX_WIDTH: usize = 64;

/// A vector of soft bits, which are signed, or of their magnitudes, which are not.
///
/// Only [`over_lanes`] may name an implementation: it checks that the CPU has the instructions.
///
/// # Safety
///
/// The type must be plain bytes: no padding, and every bit pattern valid.
pub(super) unsafe trait Lanes: Copy {
    const WIDTH: usize = size_of::<Self>();

    fn splat(value: u8) -> Self;
    fn saturating_add(self, other: Self) -> Self;
    fn saturating_sub(self, other: Self) -> Self;
    fn wrapping_sub(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    /// That of -128 is 128.
    fn magnitude(self) -> Self;
    /// Of magnitudes.
    fn min(self, other: Self) -> Self;
    /// Of magnitudes.
    fn max(self, other: Self) -> Self;
    /// A magnitude less another, or else 0.
    fn reduced_by(self, other: Self) -> Self;
    /// Half a magnitude, rounded up.
    fn halved(self) -> Self;
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self;
    /// Negates the lanes where `sign` is negative.
    fn with_sign_of(self, sign: Self) -> Self;
    /// One bit for each negative lane, the first lane lowest.
    fn negative_lanes(self) -> u64;

    #[inline(always)]
    fn zero_lanes(self) -> u64 {
        let zero = Self::splat(0);
        self.if_equal(zero, Self::splat(0xff), zero)
            .negative_lanes()
    }

    #[inline(always)]
    fn load(values: &[i8], offset: usize) -> Self {
        let bytes = &values[offset..offset + Self::WIDTH];
        // SAFETY: the slice is as long as a vector, and any bytes make one.
        unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() }
    }

    #[inline(always)]
    fn store(self, values: &mut [i8], offset: usize) {
        let bytes = &mut values[offset..offset + Self::WIDTH];
        // SAFETY: the slice is as long as a vector, which has no padding.
        unsafe { bytes.as_mut_ptr().cast::<Self>().write_unaligned(self) }
    }
}

/// Sets bit i of `words` to the sign of `soft[i]`, for all of `range`, which must not be empty. The
/// other bits of those words become 0. False if any of these values is 0.
#[inline(always)]
pub(super) fn pack_signs<V: Lanes>(soft: &[i8], range: Range<usize>, words: &mut [u64]) -> bool {
    let touched = range.start / 64..range.end.div_ceil(64);
    let groups = &soft.as_chunks::<64>().0[touched.clone()];
    for (word, group) in words[touched.clone()].iter_mut().zip(groups) {
        *word = 0;
        for lane in (0..64).step_by(V::WIDTH) {
            *word |= V::load(group, lane).negative_lanes() << lane;
        }
    }
    words[touched.start] &= u64::MAX << (range.start % 64);
    words[touched.end - 1] &= u64::MAX >> (range.end.wrapping_neg() % 64);
    // Unlike a search, a minimum vectorises.
    let unsigned: &[u8] = bytemuck::cast_slice(&soft[range]);
    unsigned.iter().fold(u8::MAX, |a, &b| a.min(b)) != 0
}

/// Defines a function whose body is compiled for each implementation `V` of [`Lanes`], and which
/// calls the widest that the CPU has. All that the body calls with `V` must be `#[inline(always)]`.
macro_rules! over_lanes {
    (
        $(#[$attribute:meta])*
        $visibility:vis fn $name:ident<$lanes:ident>($($argument:ident: $type:ty),* $(,)?)
            $(-> $result:ty)? $body:block
    ) => {
        $(#[$attribute])*
        #[allow(unsafe_code)]
        $visibility fn $name($($argument: $type),*) $(-> $result)? {
            use $crate::fec::ldpc::lanes;

            #[inline(always)]
            fn generic<$lanes: lanes::Lanes>($($argument: $type),*) $(-> $result)? $body

            #[cfg(target_arch = "x86_64")]
            {
                use std::arch::x86_64::{__m256i, __m512i};
                use $crate::dsp::simd::{Level, level};

                #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
                fn avx2($($argument: $type),*) $(-> $result)? {
                    generic::<__m256i>($($argument),*)
                }

                #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
                #[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl")]
                fn avx512($($argument: $type),*) $(-> $result)? {
                    generic::<__m512i>($($argument),*)
                }

                match level() {
                    // SAFETY: `level` names only instructions that this CPU has.
                    Level::Avx512 => return unsafe { avx512($($argument),*) },
                    // SAFETY: as above.
                    Level::Avx2 => return unsafe { avx2($($argument),*) },
                    Level::Portable => {}
                }
            }
            generic::<lanes::Portable>($($argument),*)
        }
    };
}
pub(super) use over_lanes;

/// The compiler turns loops over this into SSE2 or NEON.
pub(super) type Portable = [u8; 32];

macro_rules! lane_by_lane {
    ($($name:ident($a:ident, $b:ident) => $result:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self {
            array_of(|lane| {
                let ($a, $b) = (self[lane], other[lane]);
                $result
            })
        }
    )*};
}

// SAFETY: an array of bytes is plain bytes.
unsafe impl Lanes for Portable {
    lane_by_lane! {
        saturating_add(a, b) => (a as i8).saturating_add(b as i8) as u8;
        saturating_sub(a, b) => (a as i8).saturating_sub(b as i8) as u8;
        wrapping_sub(a, b) => a.wrapping_sub(b);
        xor(a, b) => a ^ b;
        min(a, b) => a.min(b);
        max(a, b) => a.max(b);
        reduced_by(a, b) => a.saturating_sub(b);
        with_sign_of(a, b) => if (b as i8) < 0 { a.wrapping_neg() } else { a };
    }

    #[inline(always)]
    fn splat(value: u8) -> Self {
        [value; 32]
    }

    #[inline(always)]
    fn magnitude(self) -> Self {
        array_of(|lane| (self[lane] as i8).unsigned_abs())
    }

    #[inline(always)]
    fn halved(self) -> Self {
        array_of(|lane| self[lane].div_ceil(2))
    }

    #[inline(always)]
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
        array_of(|lane| {
            if self[lane] == other[lane] {
                then[lane]
            } else {
                otherwise[lane]
            }
        })
    }

    #[inline(always)]
    fn negative_lanes(self) -> u64 {
        // The product gathers the top bits of eight bytes in its own top byte.
        let gather =
            |bytes: u64| (bytes & 0x8080_8080_8080_8080).wrapping_mul(0x0002_0408_1020_4081) >> 56;
        let quarters = self.as_chunks::<8>().0.iter().rev();
        quarters.fold(0, |mask, bytes| {
            mask << 8 | gather(u64::from_le_bytes(*bytes))
        })
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::Lanes;

    macro_rules! intrinsics {
        ($(fn $name:ident($($parameters:tt)*) -> $result:ty $body:block)*) => {$(
            #[inline(always)]
            fn $name($($parameters)*) -> $result {
                // SAFETY: `over_lanes` picks this type only where the CPU has its instructions.
                unsafe { $body }
            }
        )*};
    }

    #[rustfmt::skip]
    // SAFETY: an integer vector is plain bytes.
    unsafe impl Lanes for __m256i {
        intrinsics! {
            fn splat(value: u8) -> Self { _mm256_set1_epi8(value as i8) }
            fn saturating_add(self, other: Self) -> Self { _mm256_adds_epi8(self, other) }
            fn saturating_sub(self, other: Self) -> Self { _mm256_subs_epi8(self, other) }
            fn wrapping_sub(self, other: Self) -> Self { _mm256_sub_epi8(self, other) }
            fn xor(self, other: Self) -> Self { _mm256_xor_si256(self, other) }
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
            fn wrapping_sub(self, other: Self) -> Self { _mm512_sub_epi8(self, other) }
            fn xor(self, other: Self) -> Self { _mm512_xor_si512(self, other) }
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
            fn negative_lanes(self) -> u64 { _mm512_movepi8_mask(self) }
        }
    }
}
