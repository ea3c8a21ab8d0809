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

use std::ops::{Add, Mul, Sub};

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
    Copy + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    fn splat(value: f32) -> Self;

    fn load(values: &[f32; WIDTH]) -> Self;

    fn store(self, out: &mut [f32; WIDTH]);

    /// `self + a * b`.
    fn add_product(self, a: Self, b: Self) -> Self;

    /// `self - a * b`.
    fn sub_product(self, a: Self, b: Self) -> Self;

    /// The real and the imaginary parts, in the order [`UNZIPPED`].
    fn unzip(values: &[Complex32; WIDTH]) -> [Self; 2];

    /// Stores real and imaginary parts that are in their natural order.
    fn zip(parts: [Self; 2], out: &mut [Complex32; WIDTH]);

    fn transpose(rows: [Self; WIDTH]) -> [Self; WIDTH];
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
