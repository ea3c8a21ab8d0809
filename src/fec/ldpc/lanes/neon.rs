//! Lanes for NEON, which every AArch64 CPU has. They are used in pairs.

use std::arch::aarch64::*;

use super::{BIT_OF_BYTE, Lanes, intrinsics};

/// Applies an intrinsic for signed bytes.
macro_rules! signed {
    ($intrinsic:ident($($argument:expr),+)) => {
        vreinterpretq_u8_s8($intrinsic($(vreinterpretq_s8_u8($argument)),+))
    };
}

#[rustfmt::skip]
// SAFETY: an integer vector is plain bytes.
unsafe impl Lanes for uint8x16_t {
    intrinsics! {
        fn splat(value: u8) -> Self { vdupq_n_u8(value) }
        fn saturating_add(self, other: Self) -> Self { signed!(vqaddq_s8(self, other)) }
        fn saturating_sub(self, other: Self) -> Self { signed!(vqsubq_s8(self, other)) }
        fn wrapping_add(self, other: Self) -> Self { vaddq_u8(self, other) }
        fn wrapping_sub(self, other: Self) -> Self { vsubq_u8(self, other) }
        fn xor(self, other: Self) -> Self { veorq_u8(self, other) }
        fn clamped(self, limit: i8) -> Self {
            let above = signed!(vmaxq_s8(self, vdupq_n_u8(-limit as u8)));
            signed!(vminq_s8(above, vdupq_n_u8(limit as u8)))
        }
        fn magnitude(self) -> Self { signed!(vabsq_s8(self)) }
        fn min(self, other: Self) -> Self { vminq_u8(self, other) }
        fn max(self, other: Self) -> Self { vmaxq_u8(self, other) }
        fn reduced_by(self, other: Self) -> Self { vqsubq_u8(self, other) }
        fn halved(self) -> Self { vrshrq_n_u8::<1>(self) }
        fn if_equal(self, other: Self, then: Self, otherwise: Self) -> Self {
            vbslq_u8(vceqq_u8(self, other), then, otherwise)
        }
        fn with_sign_of(self, sign: Self) -> Self {
            vbslq_u8(vcltzq_s8(vreinterpretq_s8_u8(sign)), signed!(vnegq_s8(self)), self)
        }
        fn from_bits(bits: u64) -> Self {
            let copies = vcombine_u8(vdup_n_u8(bits as u8), vdup_n_u8((bits >> 8) as u8));
            vtstq_u8(copies, vreinterpretq_u8_u64(vdupq_n_u64(BIT_OF_BYTE)))
        }
        fn negative_lanes(self) -> u64 {
            let negative = vcltzq_s8(vreinterpretq_s8_u8(self));
            let bits = vandq_u8(negative, vreinterpretq_u8_u64(vdupq_n_u64(BIT_OF_BYTE)));
            u64::from(vaddv_u8(vget_low_u8(bits))) | u64::from(vaddv_u8(vget_high_u8(bits))) << 8
        }
    }
}
