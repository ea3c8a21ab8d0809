//! Vectors of 8-bit values: the few operations that the decoder needs, for each instruction set.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "aarch64", all(test, target_arch = "x86_64")))]
pub(super) mod pair;
#[cfg(any(test, not(target_arch = "aarch64")))]
mod portable;
#[cfg(test)]
pub(super) mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::ops::Range;

use super::graph::MAX_LIFTING;

/// What every CPU of the compilation target can run.
#[cfg(target_arch = "aarch64")]
pub(super) type Baseline = pair::Pair<std::arch::aarch64::uint8x16_t>;
#[cfg(not(target_arch = "aarch64"))]
pub(super) type Baseline = portable::Portable;

/// No vector is wider.
pub(super) const MAX_WIDTH: usize = 64;
/// Every width that [`over_lanes`] picks is a multiple of this.
pub(super) const MIN_WIDTH: usize = 32;
/// Byte i has bit i alone.
const BIT_OF_BYTE: u64 = 0x8040_2010_0804_0201;

/// A vector of soft bits, which are signed, or of their magnitudes, which are not.
///
/// Only [`over_lanes`] may name an implementation: it checks that the CPU has the instructions.
///
/// # Safety
///
/// The type must be plain bytes: no padding, and every bit pattern valid.
pub(super) unsafe trait Lanes: Copy {
    const WIDTH: usize = size_of::<Self>();
    /// Whether an operation is an instruction or two. Unrolled code over other types takes the
    /// compiler many minutes.
    const IS_NATIVE: bool = true;

    fn splat(value: u8) -> Self;
    fn saturating_add(self, other: Self) -> Self;
    fn saturating_sub(self, other: Self) -> Self;
    fn wrapping_add(self, other: Self) -> Self;
    fn wrapping_sub(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    /// Limits each value to ±`limit`.
    fn clamped(self, limit: i8) -> Self;
    /// The absolute values, unsigned, so that the magnitude of -128 is 128.
    fn magnitude(self) -> Self;
    /// Compares the values as magnitudes, which are unsigned.
    fn min(self, other: Self) -> Self;
    /// Compares the values as magnitudes, which are unsigned.
    fn max(self, other: Self) -> Self;
    /// A magnitude less another, or else 0.
    fn reduced_by(self, other: Self) -> Self;
    /// Half a magnitude, rounded up.
    fn halved(self) -> Self;
    fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self;
    /// Negates the lanes where `sign` is negative.
    fn with_sign_of(self, sign: Self) -> Self;
    /// -1 in each lane whose bit is set, the first lane lowest, and 0 in the others.
    fn from_bits(bits: u64) -> Self;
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

/// One bit for each lane that holds one of `remaining` items. The other lanes hold rubbish.
#[inline(always)]
pub(super) fn valid_lanes<V: Lanes>(remaining: usize) -> u64 {
    u64::MAX >> (64 - remaining.min(V::WIDTH))
}

/// The first lane of each vector of a column.
#[inline(always)]
pub(super) fn vectors<V: Lanes>(lifting: usize) -> impl Iterator<Item = usize> {
    (0..lifting.min(MAX_LIFTING).div_ceil(V::WIDTH)).map(|vector| vector * V::WIDTH)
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

                #[cfg(test)]
                if lanes::tests::EMULATES_64_LANES.get() {
                    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
                    fn paired($($argument: $type),*) $(-> $result)? {
                        generic::<lanes::pair::Pair<__m256i>>($($argument),*)
                    }
                    assert!(level() >= Level::Avx2);
                    // SAFETY: `level` names only instructions that this CPU has.
                    return unsafe { paired($($argument),*) };
                }
                match level() {
                    // SAFETY: `level` names only instructions that this CPU has.
                    Level::Avx512 => return unsafe { avx512($($argument),*) },
                    // SAFETY: as above.
                    Level::Avx2 => return unsafe { avx2($($argument),*) },
                    Level::Portable => {}
                }
            }
            generic::<lanes::Baseline>($($argument),*)
        }
    };
}
pub(super) use over_lanes;

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident($($parameters:tt)*) -> $result:ty $body:block)*) => {$(
        #[inline(always)]
        fn $name($($parameters)*) -> $result {
            // SAFETY: `over_lanes` picks this type only where the CPU has its instructions.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use intrinsics;
