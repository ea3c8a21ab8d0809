//! Two vectors as one of twice the width.

use super::Lanes;

#[derive(Clone, Copy)]
#[repr(C)]
pub(in crate::fec::ldpc) struct Pair<V>(V, V);

macro_rules! half_by_half {
    ($($name:ident($($other:ident),*);)*) => {$(
        #[inline(always)]
        fn $name(self, $($other: Self),*) -> Self {
            Self(self.0.$name($($other.0),*), self.1.$name($($other.1),*))
        }
    )*};
}

// SAFETY: both halves are plain bytes, and being of one type they have no padding between them.
unsafe impl<V: Lanes> Lanes for Pair<V> {
    const IS_NATIVE: bool = V::IS_NATIVE;

    half_by_half! {
        saturating_add(other);
        saturating_sub(other);
        wrapping_add(other);
        wrapping_sub(other);
        xor(other);
        magnitude();
        min(other);
        max(other);
        reduced_by(other);
        halved();
        if_equal(other, then, otherwise);
        with_sign_of(sign);
    }

    #[inline(always)]
    fn splat(value: u8) -> Self {
        Self(V::splat(value), V::splat(value))
    }

    #[inline(always)]
    fn clamped(self, limit: i8) -> Self {
        Self(self.0.clamped(limit), self.1.clamped(limit))
    }

    #[inline(always)]
    fn from_bits(bits: u64) -> Self {
        Self(V::from_bits(bits), V::from_bits(bits >> V::WIDTH))
    }

    #[inline(always)]
    fn negative_lanes(self) -> u64 {
        self.0.negative_lanes() | self.1.negative_lanes() << V::WIDTH
    }
}
