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
        let mut stride = Complex64::ONE;
        let mut run = [Complex32::ZERO; 24];
        for point in &mut run {
            *point = narrow(stride);
            stride *= step;
        }
        let mut origin = Complex64::cis(TAU * first_turns);
        for chunk in out.chunks_mut(run.len()) {
            for (out, point) in chunk.iter_mut().zip(&run) {
                *out = point * narrow(origin);
            }
            origin *= stride;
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
