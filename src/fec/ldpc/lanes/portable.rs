//! Lanes in plain code, which the compiler vectorises as it can. They are the twin of all others.

use super::{BIT_OF_BYTE, Lanes};
use crate::fec::array_of;

pub(in crate::fec::ldpc) type Portable = [u8; 32];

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
    const IS_NATIVE: bool = false;

    lane_by_lane! {
        saturating_add(a, b) => (a as i8).saturating_add(b as i8) as u8;
        saturating_sub(a, b) => (a as i8).saturating_sub(b as i8) as u8;
        wrapping_add(a, b) => a.wrapping_add(b);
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
    fn clamped(self, limit: i8) -> Self {
        array_of(|lane| (self[lane] as i8).max(-limit).min(limit) as u8)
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
    fn from_bits(bits: u64) -> Self {
        // Each byte of a product keeps one bit of its own, which a carry then takes to its top.
        let spread = |byte: u8| {
            let own = (u64::from(byte) * 0x0101_0101_0101_0101) & BIT_OF_BYTE;
            ((own + 0x7f7f_7f7f_7f7f_7f7f) >> 7 & 0x0101_0101_0101_0101) * 0xff
        };
        bytemuck::cast((bits as u32).to_le_bytes().map(|byte| spread(byte).to_le()))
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
