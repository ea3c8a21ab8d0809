//! Complex vectors with the real and imaginary parts in separate arrays, so that arithmetic on
//! them needs no shuffles.

use std::ops::Range;

use super::Complex32;
use super::simd::{Aligned, vectorised};

/// Sums are kept in this many lanes, which fixes their order on every instruction set.
pub(crate) const LANES: usize = 8;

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
    /// From one block to the next.
    stride: Complex32,
}

impl Ramp {
    /// Two PRBs.
    const BLOCK: usize = 3 * LANES;

    /// It starts at phase 0.
    pub(crate) fn new(turns_per_step: f32) -> Self {
        let mut values = [Complex32::ONE; 2 * Self::BLOCK];
        let (mut step, mut done) = (Complex32::cis(turns_per_step * std::f32::consts::TAU), 1);
        while done <= Self::BLOCK {
            for lane in 0..done {
                values[done + lane] = values[lane] * step;
            }
            (step, done) = (step * step, 2 * done);
        }
        let mut ramp = Self {
            re: [0.0; _],
            im: [0.0; _],
            stride: values[Self::BLOCK],
        };
        for ((re, im), value) in ramp.re.iter_mut().zip(&mut ramp.im).zip(values) {
            (*re, *im) = (value.re, value.im);
        }
        ramp
    }

    /// The same with another magnitude.
    pub(crate) fn times(mut self, gain: f32) -> Self {
        (self.re.iter_mut().chain(&mut self.im)).for_each(|part| *part *= gain);
        self
    }

    pub(crate) fn apply(&self, values: SplitMut) {
        #[inline(always)]
        fn turn(ramp: &Ramp, factor: Complex32, re: &mut [f32], im: &mut [f32]) {
            for ((re, im), by) in re.iter_mut().zip(im).zip(ramp.re.iter().zip(&ramp.im)) {
                let by = Complex32::new(*by.0, *by.1) * factor;
                Complex32 { re: *re, im: *im } = Complex32::new(*re, *im) * by;
            }
        }
        vectorised!(
            fn kernel(ramp: &Ramp, re: &mut [f32], im: &mut [f32]) {
                let (re, re_rest) = re.as_chunks_mut::<{ Ramp::BLOCK }>();
                let (im, im_rest) = im.as_chunks_mut::<{ Ramp::BLOCK }>();
                let mut factor = Complex32::ONE;
                for (re, im) in re.iter_mut().zip(im) {
                    turn(ramp, factor, re, im);
                    factor *= ramp.stride;
                }
                turn(ramp, factor, re_rest, im_rest);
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

/// Sums `N` functions of each pair of values, lane by lane.
#[inline(always)]
fn sum_pairs<const N: usize>(
    a: Split,
    b: Split,
    terms: impl Fn(Complex32, Complex32) -> [f32; N],
) -> [f32; N] {
    let b = b.part(0..a.len());
    let chunks = [a.re, a.im, b.re, b.im].map(|part| part.as_chunks::<LANES>().0);
    let mut lanes = [[0.0; LANES]; N];
    let inputs = chunks[0]
        .iter()
        .zip(chunks[1])
        .zip(chunks[2])
        .zip(chunks[3]);
    for (((a_re, a_im), b_re), b_im) in inputs {
        let mut block = [[0.0; LANES]; N];
        for lane in 0..LANES {
            let a = Complex32::new(a_re[lane], a_im[lane]);
            let values = terms(a, Complex32::new(b_re[lane], b_im[lane]));
            for (row, value) in block.iter_mut().zip(values) {
                row[lane] = value;
            }
        }
        for (sums, row) in lanes.iter_mut().zip(&block) {
            for (sum, value) in sums.iter_mut().zip(row) {
                *sum += value;
            }
        }
    }
    // Without the barrier the optimiser pairs up the N sums instead of filling the lanes.
    let mut totals = std::hint::black_box(lanes).map(|sums| sums.iter().sum::<f32>());
    for i in a.len() / LANES * LANES..a.len() {
        for (total, value) in totals.iter_mut().zip(terms(a.at(i), b.at(i))) {
            *total += value;
        }
    }
    totals
}

vectorised!(
    /// The sum of `a[i] * conj(b[i])`.
    pub(crate) fn correlate(a: Split, b: Split) -> Complex32 {
        let [re, im] = sum_pairs(a, b, |a, b| {
            let product = a * b.conj();
            [product.re, product.im]
        });
        Complex32::new(re, im)
    }
);

vectorised!(
    /// [`correlate`], and the variance that it would have if `a` and `b` were unrelated.
    pub(crate) fn correlate_with_variance(a: Split, b: Split) -> (Complex32, f32) {
        let [re, im, variance] = sum_pairs(a, b, |a, b| {
            let product = a * b.conj();
            [product.re, product.im, product.norm_sqr()]
        });
        (Complex32::new(re, im), variance)
    }
);

vectorised!(
    /// The sum of squared magnitudes.
    pub(crate) fn energy(a: Split) -> f32 {
        sum_pairs(a, a, |a, _| [a.norm_sqr()])[0]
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
                assert!((variance - products().map(|p| p.norm_sqr()).sum::<f32>()).abs() < 1e-3);
                assert!(
                    (energy(b_split) - b.iter().map(|b| b.norm_sqr()).sum::<f32>()).abs() < 1e-3
                );
            }
        });
    }
}
