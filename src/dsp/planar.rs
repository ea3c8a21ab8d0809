//! Complex vectors with the real and imaginary parts in separate arrays, so that arithmetic on
//! them needs no shuffles.

use std::ops::Range;

use super::Complex32;
use super::lanes::{ComplexLanes, Lanes, WIDTH, over_lanes};
use super::simd::{Aligned, vectorised};

pub(crate) struct Planar {
    re: Aligned<f32>,
    im: Aligned<f32>,
}

#[derive(Clone, Copy)]
pub(crate) struct Split<'a> {
    pub(crate) re: &'a [f32],
    pub(crate) im: &'a [f32],
}

pub(crate) struct SplitMut<'a> {
    pub(crate) re: &'a mut [f32],
    pub(crate) im: &'a mut [f32],
}

impl Planar {
    pub(crate) fn zeroed(len: usize) -> Self {
        Self {
            re: Aligned::zeroed(len),
            im: Aligned::zeroed(len),
        }
    }

    #[inline]
    pub(crate) fn get(&self, range: Range<usize>) -> Split<'_> {
        Split {
            re: &self.re[range.clone()],
            im: &self.im[range],
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, range: Range<usize>) -> SplitMut<'_> {
        SplitMut {
            re: &mut self.re[range.clone()],
            im: &mut self.im[range],
        }
    }
}

impl<'a> Split<'a> {
    #[inline]
    pub(crate) fn len(self) -> usize {
        self.re.len()
    }

    #[inline]
    pub(crate) fn at(self, index: usize) -> Complex32 {
        Complex32::new(self.re[index], self.im[index])
    }

    /// The eight values from `start` on.
    #[inline(always)]
    pub(crate) fn lanes<V: Lanes>(self, start: usize) -> ComplexLanes<V> {
        ComplexLanes::at(self.re, self.im, start)
    }

    #[inline]
    pub(crate) fn part(self, range: Range<usize>) -> Self {
        Self {
            re: &self.re[range.clone()],
            im: &self.im[range],
        }
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = Complex32> + 'a {
        let parts = self.re.iter().zip(self.im);
        parts.map(|(&re, &im)| Complex32::new(re, im))
    }
}

impl SplitMut<'_> {
    #[inline]
    pub(crate) fn set(&mut self, index: usize, value: Complex32) {
        (self.re[index], self.im[index]) = (value.re, value.im);
    }

    #[inline]
    pub(crate) fn copy_from(self, from: Split) {
        self.re.copy_from_slice(from.re);
        self.im.copy_from_slice(from.im);
    }

    pub(crate) fn clear(self) {
        self.re.fill(0.0);
        self.im.fill(0.0);
    }
}

/// `out[i] = from[i] * factor`.
pub(crate) fn split(from: &[Complex32], factor: Complex32, out: SplitMut) {
    vectorised!(
        fn kernel(from: &[Complex32], factor: Complex32, re: &mut [f32], im: &mut [f32]) {
            for ((re, im), value) in re.iter_mut().zip(im).zip(from) {
                Complex32 { re: *re, im: *im } = value * factor;
            }
        }
    );
    kernel(from, factor, out.re, out.im);
}

/// `out[i] = a[STRIDE * i + FIRST] * conj(b[i])`.
pub(crate) fn multiply_conjugate<const STRIDE: usize, const FIRST: usize>(
    a: Split,
    b: Split,
    out: SplitMut,
) {
    vectorised!(
        fn kernel<const STRIDE: usize, const FIRST: usize>(
            a: Split,
            b: Split,
            re: &mut [f32],
            im: &mut [f32],
        ) {
            let len = re.len();
            let (a, b, im) = (a.part(0..STRIDE * len), b.part(0..len), &mut im[..len]);
            let (a_re, a_im) = (a.re.as_chunks::<STRIDE>().0, a.im.as_chunks::<STRIDE>().0);
            for i in 0..len {
                let product = Complex32::new(a_re[i][FIRST], a_im[i][FIRST]) * b.at(i).conj();
                (re[i], im[i]) = (product.re, product.im);
            }
        }
    );
    kernel::<STRIDE, FIRST>(a, b, out.re, out.im);
}

/// A phase that grows steadily along a vector.
#[derive(Clone, Copy)]
pub(crate) struct Ramp {
    re: [f32; Self::BLOCK],
    im: [f32; Self::BLOCK],
    /// The rotation from one block to the next.
    stride: Complex32,
}

impl Ramp {
    /// Two PRBs.
    const BLOCK: usize = 3 * WIDTH;

    /// A ramp that starts at phase 0.
    pub(crate) fn new(turns_per_step: f32) -> Self {
        over_lanes!(
            fn kernel<V>(turns_per_step: f32, ramp: &mut Ramp) {
                for start in [0, WIDTH, 2 * WIDTH] {
                    let turns = V::counting_from(start as f32) * V::splat(turns_per_step);
                    ComplexLanes::phasors(turns).put(&mut ramp.re, &mut ramp.im, start);
                }
            }
        );
        let mut ramp = Self {
            re: [0.0; _],
            im: [0.0; _],
            stride: super::phasor(f64::from(turns_per_step) * Self::BLOCK as f64),
        };
        kernel(turns_per_step, &mut ramp);
        ramp
    }

    /// Multiplies the ramp's magnitude by `gain`.
    pub(crate) fn times(mut self, gain: f32) -> Self {
        (self.re.iter_mut().chain(&mut self.im)).for_each(|part| *part *= gain);
        self
    }

    pub(crate) fn apply(&self, values: SplitMut) {
        over_lanes!(
            fn kernel<V>(ramp: &Ramp, re: &mut [f32], im: &mut [f32]) {
                let im = &mut im[..re.len()];
                let (re, re_rest) = re.as_chunks_mut::<WIDTH>();
                let (im, im_rest) = im.as_chunks_mut::<WIDTH>();
                let stride = ComplexLanes::<V>::splat(ramp.stride);
                let mut turns = [
                    ComplexLanes::at(&ramp.re, &ramp.im, 0),
                    ComplexLanes::at(&ramp.re, &ramp.im, WIDTH),
                    ComplexLanes::at(&ramp.re, &ramp.im, 2 * WIDTH),
                ];
                for (re, im) in re.iter_mut().zip(im) {
                    (ComplexLanes::load(re, im) * turns[0]).store(re, im);
                    turns = [turns[1], turns[2], turns[0] * stride];
                }
                let (mut by_re, mut by_im) = ([0.0; WIDTH], [0.0; WIDTH]);
                turns[0].store(&mut by_re, &mut by_im);
                for ((re, im), by) in re_rest.iter_mut().zip(im_rest).zip(by_re.iter().zip(by_im)) {
                    let by = Complex32::new(*by.0, by.1);
                    Complex32 { re: *re, im: *im } = Complex32::new(*re, *im) * by;
                }
            }
        );
        kernel(self, values.re, values.im);
    }
}

/// `out[i] = sum of terms[t].1 * terms[t].0[i]`, for one to four terms.
pub(crate) fn mix(terms: &[(Split, Complex32)], out: SplitMut) {
    vectorised!(
        fn kernel<const N: usize>(terms: &[(Split, Complex32)], re: &mut [f32], im: &mut [f32]) {
            let len = re.len();
            let terms: [_; N] = std::array::from_fn(|t| (terms[t].0.part(0..len), terms[t].1));
            for (i, (re, im)) in re.iter_mut().zip(im).enumerate() {
                let mut sum = terms[0].0.at(i) * terms[0].1;
                for (values, weight) in &terms[1..] {
                    sum += values.at(i) * weight;
                }
                (*re, *im) = (sum.re, sum.im);
            }
        }
    );
    match terms.len() {
        1 => kernel::<1>(terms, out.re, out.im),
        2 => kernel::<2>(terms, out.re, out.im),
        3 => kernel::<3>(terms, out.re, out.im),
        _ => kernel::<4>(terms, out.re, out.im),
    }
}

/// Runs `$body` on each pair of vectors of `$a` and `$b`. What the last pair has beyond the
/// vectors before it is filled up with zeros.
macro_rules! for_each_pair {
    ($a:ident, $b:ident, $body:block) => {
        let len = $a.len();
        let (first, second) = ($a.part(0..len), $b.part(0..len));
        for index in 0..len / WIDTH {
            let ($a, $b) = (
                first.lanes::<V>(index * WIDTH),
                second.lanes::<V>(index * WIDTH),
            );
            $body
        }
        if len % WIDTH != 0 {
            let ($a, $b) = (remainder::<V>(first), remainder::<V>(second));
            $body
        }
    };
}

/// The values after the last whole vector, in some lanes, and zeros in the others.
#[inline(always)]
fn remainder<V: Lanes>(values: Split) -> ComplexLanes<V> {
    let len = values.len();
    if len >= WIDTH {
        let fresh = V::splat(1.0) - V::leading_ones(WIDTH - len % WIDTH);
        return values.lanes(len - WIDTH).scaled(fresh);
    }
    let (mut re, mut im) = ([0.0; WIDTH], [0.0; WIDTH]);
    re[..len].copy_from_slice(values.re);
    im[..len].copy_from_slice(values.im);
    ComplexLanes::load(&re, &im)
}

over_lanes!(
    /// The sum of `a[i] * conj(b[i])`.
    pub(crate) fn correlate<V>(a: Split, b: Split) -> Complex32 {
        let mut sum = ComplexLanes::<V>::splat(Complex32::ZERO);
        for_each_pair!(a, b, { sum = sum + a.times_conjugate(b) });
        sum.sum()
    }
);

over_lanes!(
    /// [`correlate`], and the variance that it would have if `a` and `b` were unrelated.
    pub(crate) fn correlate_with_variance<V>(a: Split, b: Split) -> (Complex32, f32) {
        let (mut sum, mut variance) = (ComplexLanes::<V>::splat(Complex32::ZERO), V::splat(0.0));
        for_each_pair!(a, b, {
            let product = a.times_conjugate(b);
            (sum, variance) = (sum + product, variance + product.power());
        });
        (sum.sum(), variance.sum())
    }
);

over_lanes!(
    /// [`correlate`], and the [`energy`] of `a` and `b` together.
    pub(crate) fn correlate_with_energy<V>(a: Split, b: Split) -> (Complex32, f32) {
        let (mut sum, mut energy) = (ComplexLanes::<V>::splat(Complex32::ZERO), V::splat(0.0));
        for_each_pair!(a, b, {
            (sum, energy) = (sum + a.times_conjugate(b), energy + (a.power() + b.power()));
        });
        (sum.sum(), energy.sum())
    }
);

over_lanes!(
    /// The sum of squared magnitudes.
    pub(crate) fn energy<V>(a: Split) -> f32 {
        let (mut sum, _same) = (V::splat(0.0), a);
        for_each_pair!(a, _same, { sum = sum + a.power() });
        sum.sum()
    }
);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::phasor;
    use crate::dsp::simd::at_each_level;

    fn random(len: usize, seed: u64) -> (Vec<Complex32>, Planar) {
        let mut random = fastrand::Rng::with_seed(seed);
        let values: Vec<_> = (0..len)
            .map(|_| Complex32::new(random.f32() - 0.5, random.f32() - 0.5))
            .collect();
        let mut planar = Planar::zeroed(len);
        split(&values, Complex32::ONE, planar.get_mut(0..len));
        (values, planar)
    }

    #[test]
    fn kernels_equal_plain_complex_arithmetic_at_every_length_and_level() {
        at_each_level(|_| {
            for len in (0..70).chain([1201]) {
                let ((a, a_planar), (b, b_planar)) = (random(2 * len, 1), random(len, 2));
                let (a_all, b_split) = (a_planar.get(0..2 * len), b_planar.get(0..len));
                let a_split = a_all.part(0..len);
                let mut out = Planar::zeroed(len);
                let expect = |out: &Planar, value: &dyn Fn(usize) -> Complex32| {
                    assert!((0..len).all(|i| (out.get(0..len).at(i) - value(i)).norm() < 2e-4));
                };

                multiply_conjugate::<2, 1>(a_all, b_split, out.get_mut(0..len));
                expect(&out, &|i| a[2 * i + 1] * b[i].conj());
                let (u, v) = (phasor(0.1), phasor(0.7));
                mix(&[(a_split, u), (b_split, v)], out.get_mut(0..len));
                expect(&out, &|i| a[i] * u + b[i] * v);
                Ramp::new(-0.013).apply(out.get_mut(0..len));
                expect(&out, &|i| (a[i] * u + b[i] * v) * phasor(-0.013 * i as f64));

                let products = || (0..len).map(|i| a[i] * b[i].conj());
                let (sum, variance) = correlate_with_variance(a_split, b_split);
                assert_eq!(sum, correlate(a_split, b_split));
                assert!((sum - products().sum::<Complex32>()).norm() < 1e-4);
                let both = energy(a_split) + energy(b_split);
                let (same_sum, together) = correlate_with_energy(a_split, b_split);
                assert!(same_sum == sum && (together - both).abs() < 1e-3);
                assert!((variance - products().map(|p| p.norm_sqr()).sum::<f32>()).abs() < 1e-3);
                assert!(
                    (energy(b_split) - b.iter().map(|b| b.norm_sqr()).sum::<f32>()).abs() < 1e-3
                );
            }
        });
    }
}
