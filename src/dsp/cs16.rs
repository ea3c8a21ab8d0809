//! Samples as pairs of 16-bit integers, which take half the memory traffic of floats.

use super::Complex32;
use super::lanes::{WIDTH, over_lanes};
use super::simd::vectorised;

/// I and Q. Full scale is amplitude 1.
pub(crate) type Cs16 = [i16; 2];

const STEP: f32 = 1.0 / 32768.0;

over_lanes!(
    /// `out[i] = samples[i] - offset`.
    pub(crate) fn widen<V>(samples: &[Cs16], offset: Complex32, out: &mut [Complex32]) {
        let out: &mut [f32] = bytemuck::cast_slice_mut(&mut out[..samples.len()]);
        let (out, rest) = out.as_chunks_mut::<WIDTH>();
        let (vectors, last) = samples.as_flattened().as_chunks();
        let offsets: [f32; WIDTH] = bytemuck::cast([-offset; WIDTH / 2]);
        for (out, values) in out.iter_mut().zip(vectors) {
            let values = V::from_integers(values);
            (V::load(&offsets).add_product(values, V::splat(STEP))).store(out);
        }
        for ((out, &value), offset) in rest.iter_mut().zip(last).zip(offsets) {
            *out = offset + f32::from(value) * STEP;
        }
    }
);

/// The mean, and the mean power.
pub(crate) fn moments(samples: &[Cs16]) -> (Complex32, f32) {
    /// The sums of this many fit in 32 bits.
    const STRETCH: usize = 1 << 15;
    vectorised!(
        fn sums(words: &[[u8; 4]]) -> (i32, i32, u64) {
            let (mut re_sum, mut im_sum, mut low, mut high) = (0, 0, 0u32, 0u32);
            for word in words {
                // Whole words keep I and Q in their lanes, with no shuffle.
                let word = i32::from_ne_bytes(*word);
                let (first, second) = (word << 16 >> 16, word >> 16);
                let (re, im) = match cfg!(target_endian = "little") {
                    true => (first, second),
                    false => (second, first),
                };
                let power = ((re * re) as u32).wrapping_add((im * im) as u32);
                (re_sum, im_sum) = (re.wrapping_add(re_sum), im.wrapping_add(im_sum));
                (low, high) = (low.wrapping_add(power), high.wrapping_add(power >> 16));
            }
            let low = low.wrapping_sub(high << 16);
            (re_sum, im_sum, (u64::from(high) << 16) + u64::from(low))
        }
    );
    let (mut sum, mut energy) = (Complex32::ZERO, 0.0);
    for stretch in samples.chunks(STRETCH) {
        let (re, im, squares) = sums(bytemuck::cast_slice(stretch));
        sum += Complex32::new(re as f32, im as f32);
        energy += squares as f32;
    }
    let scale = STEP / samples.len() as f32;
    (sum * scale, energy * STEP * scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_equal_plain_arithmetic_up_to_full_scale() {
        crate::dsp::simd::at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for len in (1..80).chain([1096, 70_000]) {
                for range in [-3..=9, i16::MIN..=i16::MAX, i16::MIN..=i16::MIN] {
                    let sample = |_| [0; 2].map(|_| random.i16(range.clone()));
                    let samples: Vec<Cs16> = (0..len).map(sample).collect();
                    let value = |[re, im]: Cs16| {
                        num_complex::Complex64::new(re.into(), im.into()) / 32768.0
                    };
                    let values = || samples.iter().copied().map(value);

                    let mut wide = vec![Complex32::ONE; len];
                    widen(&samples, Complex32::new(0.25, -0.5), &mut wide);
                    let expected =
                        values().map(|it| Complex32::new(it.re as f32 - 0.25, it.im as f32 + 0.5));
                    assert!(expected.eq(wide));

                    let (mean, power) = moments(&samples);
                    let sum: num_complex::Complex64 = values().sum();
                    let energy: f64 = values().map(|it| it.norm_sqr()).sum();
                    let error = num_complex::Complex64::new(mean.re.into(), mean.im.into())
                        - sum / len as f64;
                    assert!(error.norm() <= 1e-6 * (energy / len as f64).sqrt());
                    assert!((f64::from(power) * len as f64 - energy).abs() <= 1e-6 * energy);
                }
            }
        });
    }
}
