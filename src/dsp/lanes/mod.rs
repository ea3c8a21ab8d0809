//! Eight floats at a time, for kernels that the compiler does not vectorise well by itself.
//!
//! A kernel is written once over [`Lanes`] inside [`over_lanes!`]. AVX2 and NEON round a
//! multiply-add once and the plain form twice, so results differ between them in the last bits.

#[cfg(target_arch = "x86_64")]
pub(crate) mod avx2;
#[cfg(target_arch = "aarch64")]
pub(crate) mod neon;
#[cfg(any(test, not(target_arch = "aarch64")))]
pub(crate) mod plain;
#[cfg(test)]
mod tests;

use std::ops::{Add, Div, Mul, Sub};

use super::Complex32;

/// What [`Level::Portable`](super::simd::Level::Portable) runs.
#[cfg(target_arch = "aarch64")]
pub(crate) type Portable = neon::Neon;
#[cfg(not(target_arch = "aarch64"))]
pub(crate) type Portable = plain::Plain;

pub(crate) const WIDTH: usize = 8;

/// Which of eight values each lane of [`Lanes::unzip`] holds. It is the order that needs no move
/// between the halves of a vector.
pub(crate) const UNZIPPED: [usize; WIDTH] = [0, 1, 4, 5, 2, 3, 6, 7];

pub(crate) trait Lanes:
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self>
{
    fn splat(value: f32) -> Self;

    fn load(values: &[f32; WIDTH]) -> Self;

    fn store(self, out: &mut [f32; WIDTH]);

    fn from_integers(values: &[i16; WIDTH]) -> Self;

    /// `self + a * b`.
    fn add_product(self, a: Self, b: Self) -> Self;

    /// `self - a * b`.
    fn sub_product(self, a: Self, b: Self) -> Self;

    /// The real and the imaginary parts, in the order [`UNZIPPED`].
    fn unzip(values: &[Complex32; WIDTH]) -> [Self; 2];

    /// Stores real and imaginary parts that are in their natural order.
    fn zip(parts: [Self; 2], out: &mut [Complex32; WIDTH]);

    fn transpose(rows: [Self; WIDTH]) -> [Self; WIDTH];

    fn abs(self) -> Self;

    /// `floor` where `self` is less, or is NaN.
    fn at_least(self, floor: Self) -> Self;

    /// `ceiling` where `self` is greater, or is NaN.
    fn at_most(self, ceiling: Self) -> Self;

    /// Whether any lane has its sign bit set.
    fn has_negative(self) -> bool;

    fn sum(self) -> f32;

    /// Negates lane i if bit 2i of `bits` is set.
    fn negate_by_even_bits(self, bits: u32) -> Self;

    /// Negates each lane whose byte has this `bit` set.
    fn negate_by_bytes(self, bytes: &[u8; WIDTH], bit: usize) -> Self;

    /// The values at even places, and those at odd ones.
    fn two_combs(values: &[f32; 2 * WIDTH]) -> [Self; 2];

    /// Every fourth value, from each of the first four.
    fn four_combs(values: &[f32; 4 * WIDTH]) -> [Self; 4];

    /// Rounds values of at most 127 to the nearest byte, but to no less than `floor`. Then negates
    /// those whose byte of `flips` has this `bit` set.
    fn round_to_bytes(
        values: [Self; 4],
        floor: i8,
        flips: &[u8; 4 * WIDTH],
        bit: usize,
    ) -> [i8; 4 * WIDTH];

    /// The eight values from `start` on.
    #[inline(always)]
    fn at(values: &[f32], start: usize) -> Self {
        Self::load(block(values, start))
    }

    #[inline(always)]
    fn put(self, out: &mut [f32], start: usize) {
        self.store(block_mut(out, start));
    }

    /// `first`, `first + 1` and so on.
    #[inline(always)]
    fn counting_from(first: f32) -> Self {
        Self::splat(first) + Self::load(&[0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0])
    }

    /// 1 in the first `count` lanes, or in all if that is more, and 0 in the rest.
    #[inline(always)]
    fn leading_ones(count: usize) -> Self {
        static STEP: [[f32; WIDTH]; 2] = [[1.0; WIDTH], [0.0; WIDTH]];
        Self::at(STEP.as_flattened(), WIDTH.saturating_sub(count))
    }
}

/// The `N` values from `start` on.
#[inline(always)]
pub(crate) fn block<T, const N: usize>(values: &[T], start: usize) -> &[T; N] {
    &values[start..start + N].as_chunks().0[0]
}

#[inline(always)]
pub(crate) fn block_mut<T, const N: usize>(values: &mut [T], start: usize) -> &mut [T; N] {
    &mut values[start..start + N].as_chunks_mut().0[0]
}

/// The starts of blocks of `N` that cover `len` values, which are at least `N`. The last block
/// overlaps the one before it, so that no value is left for a scalar loop.
#[inline(always)]
pub(crate) fn overlapping<const N: usize>(len: usize) -> impl Iterator<Item = usize> {
    assert!(len >= N);
    (0..len.div_ceil(N)).map(move |index| (index * N).min(len - N))
}

/// Eight complex values.
#[derive(Clone, Copy)]
pub(crate) struct ComplexLanes<V> {
    pub(crate) re: V,
    pub(crate) im: V,
}

impl<V: Lanes> ComplexLanes<V> {
    #[inline(always)]
    pub(crate) fn splat(value: Complex32) -> Self {
        Self {
            re: V::splat(value.re),
            im: V::splat(value.im),
        }
    }

    #[inline(always)]
    pub(crate) fn load(re: &[f32; WIDTH], im: &[f32; WIDTH]) -> Self {
        Self {
            re: V::load(re),
            im: V::load(im),
        }
    }

    #[inline(always)]
    pub(crate) fn store(self, re: &mut [f32; WIDTH], im: &mut [f32; WIDTH]) {
        self.re.store(re);
        self.im.store(im);
    }

    #[inline(always)]
    pub(crate) fn at(re: &[f32], im: &[f32], start: usize) -> Self {
        Self::load(block(re, start), block(im, start))
    }

    #[inline(always)]
    pub(crate) fn put(self, re: &mut [f32], im: &mut [f32], start: usize) {
        self.store(block_mut(re, start), block_mut(im, start));
    }

    /// The points on the unit circle at `turns` revolutions, to within 10^-6.
    #[inline(always)]
    pub(crate) fn phasors(turns: V) -> Self {
        // Adding 1.5 * 2^23 leaves no room for a fraction.
        let rounder = V::splat(12_582_912.0);
        let half_angle = (turns - (turns + rounder - rounder)) * V::splat(std::f32::consts::PI);
        let (square, one) = (half_angle * half_angle, V::splat(1.0));
        // Taylor's series by Horner's rule, from the twelfth power down.
        let (mut cosine, mut sine) = (one, one);
        for n in [12.0, 10.0, 8.0, 6.0, 4.0, 2.0] {
            cosine = one.sub_product(square * V::splat(1.0 / (n * (n - 1.0))), cosine);
            sine = one.sub_product(square * V::splat(1.0 / (n * (n + 1.0))), sine);
        }
        let half = Self {
            re: cosine,
            im: sine * half_angle,
        };
        half * half
    }

    #[inline(always)]
    pub(crate) fn scaled(self, factor: V) -> Self {
        Self {
            re: self.re * factor,
            im: self.im * factor,
        }
    }

    /// `self + a * factor`.
    #[inline(always)]
    pub(crate) fn add_scaled(self, a: Self, factor: V) -> Self {
        Self {
            re: self.re.add_product(a.re, factor),
            im: self.im.add_product(a.im, factor),
        }
    }

    /// `self + a * b`.
    #[inline(always)]
    pub(crate) fn add_product(self, a: Self, b: Self) -> Self {
        Self {
            re: self.re.add_product(a.re, b.re).sub_product(a.im, b.im),
            im: self.im.add_product(a.re, b.im).add_product(a.im, b.re),
        }
    }

    /// `self * conj(other)`.
    #[inline(always)]
    pub(crate) fn times_conjugate(self, other: Self) -> Self {
        Self {
            re: (self.re * other.re).add_product(self.im, other.im),
            im: (self.im * other.re).sub_product(self.re, other.im),
        }
    }

    /// The squared magnitudes.
    #[inline(always)]
    pub(crate) fn power(self) -> V {
        (self.re * self.re).add_product(self.im, self.im)
    }

    #[inline(always)]
    pub(crate) fn sum(self) -> Complex32 {
        Complex32::new(self.re.sum(), self.im.sum())
    }
}

impl<V: Lanes> Add for ComplexLanes<V> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self {
            re: self.re + other.re,
            im: self.im + other.im,
        }
    }
}

impl<V: Lanes> Sub for ComplexLanes<V> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self {
            re: self.re - other.re,
            im: self.im - other.im,
        }
    }
}

impl<V: Lanes> Mul for ComplexLanes<V> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self {
            re: (self.re * other.re).sub_product(self.im, other.im),
            im: (self.re * other.im).add_product(self.im, other.re),
        }
    }
}

/// Compiles a function over the [`Lanes`] of each instruction set and calls the best one.
///
/// Whatever the body passes lanes to must be `#[inline(always)]`, closures too, or each operation
/// becomes a call. A CPU with AVX-512 runs the AVX2 form.
macro_rules! over_lanes {
    (
        $(#[$attribute:meta])*
        $visibility:vis fn $name:ident <$lanes:ident $(, const $generic:ident: $kind:ty)*>
            ($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)? $body:block
    ) => {
        $(#[$attribute])*
        #[allow(unsafe_code)]
        $visibility fn $name<$(const $generic: $kind),*>($($argument: $type),*) $(-> $result)? {
            #[inline(always)]
            fn generic<$lanes: $crate::dsp::lanes::Lanes, $(const $generic: $kind),*>(
                $($argument: $type),*
            ) $(-> $result)? $body

            #[inline(never)]
            fn portable<$(const $generic: $kind),*>($($argument: $type),*) $(-> $result)? {
                generic::<$crate::dsp::lanes::Portable, $($generic),*>($($argument),*)
            }

            #[cfg(target_arch = "x86_64")]
            {
                #[target_feature(enable = "avx2,fma,bmi1,bmi2")]
                fn avx2<$(const $generic: $kind),*>($($argument: $type),*) $(-> $result)? {
                    generic::<$crate::dsp::lanes::avx2::Avx2, $($generic),*>($($argument),*)
                }

                if $crate::dsp::simd::level() >= $crate::dsp::simd::Level::Avx2 {
                    // SAFETY: `level` names only instructions that this CPU has.
                    return unsafe { avx2::<$($generic),*>($($argument),*) };
                }
            }
            portable::<$($generic),*>($($argument),*)
        }
    };
}
pub(crate) use over_lanes;
