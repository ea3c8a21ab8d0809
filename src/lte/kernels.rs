//! Arithmetic on runs of complex values.

use std::f64::consts::TAU;

use num_complex::Complex64;

use crate::dsp::Complex32;
use crate::dsp::simd::vectorised;

/// Sums keep this many partial results, as the compiler may not reorder one running total.
const PARTIAL_SUMS: usize = 16;

vectorised!(
    /// `out = a conj(b)`
    pub(super) fn multiply_conjugate(a: &[Complex32], b: &[Complex32], out: &mut [Complex32]) {
        for (out, (a, b)) in out.iter_mut().zip(a.iter().zip(b)) {
            *out = a * b.conj();
        }
    }
);

vectorised!(
    pub(super) fn join(re: &[f32], im: &[f32], out: &mut [Complex32]) {
        for (out, (&re, &im)) in out.iter_mut().zip(re.iter().zip(im)) {
            *out = Complex32::new(re, im);
        }
    }
);

vectorised!(
    /// The sum of the squared magnitudes.
    pub(super) fn energy(values: &[Complex32]) -> f32 {
        let parts: &[f32] = bytemuck::cast_slice(values);
        let (chunks, rest) = parts.as_chunks::<PARTIAL_SUMS>();
        let mut sums = [0.0; PARTIAL_SUMS];
        for chunk in chunks {
            for (sum, part) in sums.iter_mut().zip(chunk) {
                *sum += part * part;
            }
        }
        sums.iter().sum::<f32>() + rest.iter().map(|part| part * part).sum::<f32>()
    }
);

vectorised!(
    /// Fills `out` with points on the unit circle, from `first_turns` on in steps of `step_turns`.
    pub(super) fn ramp(first_turns: f64, step_turns: f64, out: &mut [Complex32]) {
        let narrow = |z: Complex64| Complex32::new(z.re as f32, z.im as f32);
        let step = Complex64::cis(TAU * step_turns);
        let (square, mut run) = (step * step, [Complex32::ONE; 8]);
        let (cube, fourth) = (square * step, square * square);
        let stride = fourth * fourth;
        for (n, power) in [Complex64::ONE, step, square, cube].into_iter().enumerate() {
            (run[n], run[n + 4]) = (narrow(power), narrow(power * fourth));
        }
        let mut origin = match first_turns {
            0.0 => Complex64::ONE,
            _ => Complex64::cis(TAU * first_turns),
        };
        let (chunks, rest) = out.as_chunks_mut::<8>();
        for chunk in chunks {
            for (out, point) in chunk.iter_mut().zip(&run) {
                *out = point * narrow(origin);
            }
            origin *= stride;
        }
        for (out, point) in rest.iter_mut().zip(&run) {
            *out = point * narrow(origin);
        }
    }
);

/// The angle of `value` in revolutions.
pub(super) fn turns(value: Complex32) -> f64 {
    f64::from(value.arg()) / TAU
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::phasor;
    use crate::dsp::simd::at_each_level;

    #[test]
    fn a_long_ramp_keeps_its_phase_and_its_energy() {
        at_each_level(|_| {
            let mut points = vec![Complex32::ZERO; 4099];
            ramp(0.3, -0.0123, &mut points);
            for (index, point) in points.iter().enumerate() {
                assert!((point - phasor(0.3 - 0.0123 * index as f64)).norm() < 1e-6);
            }
            assert!((energy(&points) - 4099.0).abs() < 0.01);
        });
    }
}
