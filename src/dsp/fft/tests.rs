use num_complex::Complex64;

use super::*;
use crate::dsp::planar::Planar;
use crate::dsp::simd::at_each_level;

const LENGTHS: [usize; 16] = [
    64, 120, 128, 192, 256, 384, 512, 640, 768, 1024, 1536, 2048, 3072, 4096, 6144, 8192,
];

fn noise(len: usize, random: &mut fastrand::Rng) -> Vec<Complex32> {
    let value = |_| Complex32::new(random.f32() - 0.5, random.f32() - 0.5);
    (0..len).map(value).collect()
}

/// The error's power is under -120 dB.
fn assert_close(ours: impl IntoIterator<Item = Complex32>, theirs: &[Complex32], case: &str) {
    let pairs = ours.into_iter().zip(theirs);
    let error: f32 = pairs.map(|(a, b)| (a - b).norm_sqr()).sum();
    let power: f32 = theirs.iter().map(Complex32::norm_sqr).sum();
    assert!(error < 1e-12 * power, "{case}: {:e}", error / power);
}

#[test]
fn both_directions_equal_rustfft() {
    at_each_level(|level| {
        let random = &mut fastrand::Rng::with_seed(1);
        for len in LENGTHS {
            for (mut fft, direction) in [
                (Fft::forward(len), FftDirection::Forward),
                (Fft::inverse(len), FftDirection::Inverse),
            ] {
                let has_kernel = ![64, 120, 192, 640].contains(&len);
                assert_eq!(!matches!(fft.plan, Plan::General(..)), has_kernel, "{len}");
                let mut values = noise(len, random);
                fft.input().copy_from_slice(&values);
                FftPlanner::new()
                    .plan_fft(len, direction)
                    .process(&mut values);
                let case = format!("{len} {direction} {level:?}");
                assert_close(fft.run().iter().copied(), &values, &case);
            }
        }
    });
}

#[test]
fn a_band_is_the_sum_that_defines_it() {
    at_each_level(|level| {
        let random = &mut fastrand::Rng::with_seed(2);
        for len in LENGTHS {
            let (origin, bins) = (random.usize(..len), 8 * random.usize(2..=len / 8));
            for mut fft in [BandFft::new(len, origin), BandFft::general(len, origin)] {
                for first_bin in [0.0, (random.f64() - 0.5) * len as f64] {
                    let (window, gain) = (noise(len, random), noise(1, random)[0]);
                    let mut out = Planar::zeroed(bins);
                    fft.start_at(first_bin);
                    fft.run(&window, gain, out.get_mut(0..bins));
                    let sum = |bin: usize| {
                        let step = -std::f64::consts::TAU * (bin as f64 + first_bin) / len as f64;
                        let terms = window.iter().zip(-(origin as i32)..).map(|(x, time)| {
                            Complex64::new(x.re.into(), x.im.into())
                                * Complex64::cis(step * f64::from(time))
                        });
                        let sum: Complex64 = terms.sum();
                        Complex32::new(sum.re as f32, sum.im as f32) * gain
                    };
                    let some = (0..10).map(|_| random.usize(..bins)).chain([0, bins - 1]);
                    let (ours, theirs): (Vec<_>, Vec<_>) =
                        some.map(|bin| (out.get(0..bins).at(bin), sum(bin))).unzip();
                    assert_close(ours, &theirs, &format!("{len} {first_bin} {level:?}"));
                }
            }
        }
    });
}
