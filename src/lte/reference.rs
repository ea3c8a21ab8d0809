//! The demodulation reference sequences (TS 36.211 5.5.1).

use super::tables::TWO_PRB_PHASES;
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, phasor};
use crate::time::SUBCARRIERS_PER_PRB;

pub(super) const GROUPS: usize = 30;
pub(super) const MAX_PILOT_SYMBOLS: usize = 4;

/// What the DM-RS of one symbol is made of.
#[derive(Clone, Copy)]
pub(super) struct Pilot {
    /// u, below [`GROUPS`].
    pub(super) group: usize,
    /// n_cs, in twelfths of a turn for each subcarrier.
    pub(super) cyclic_shift: usize,
    pub(super) negated: bool,
}

/// The sequences of one length, of two PRBs or more.
pub(super) struct Sequences {
    /// The base sequence of one group after another.
    bases: Vec<Complex32>,
    /// The rotation of each subcarrier of a PRB, for each cyclic shift.
    shifts: [[Complex32; SUBCARRIERS_PER_PRB]; 12],
}

impl Sequences {
    pub(super) fn new(subcarriers: usize) -> Self {
        let is_prime = |&n: &usize| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
        let circle = |steps: usize| -> Vec<_> {
            (0..steps)
                .map(|step| phasor(-(step as f64) / steps as f64))
                .collect()
        };
        let mut bases = Vec::with_capacity(GROUPS * subcarriers);
        if let Some(prime) = (31..subcarriers).rfind(is_prime) {
            let (circle, wrapped) = (circle(prime), |sum: usize| sum.min(sum.wrapping_sub(prime)));
            for group in 0..GROUPS {
                // The phase q m (m + 1) / 2 grows by q (m + 1), and repeats by itself after `prime`.
                let root = (2 * prime * (group + 1) + 31) / 62;
                let (mut phase, mut growth) = (0, 0);
                for _ in 0..subcarriers {
                    bases.push(circle[phase]);
                    growth = wrapped(growth + root);
                    phase = wrapped(phase + growth);
                }
            }
        } else {
            let (circle, phases) = (circle(8), TWO_PRB_PHASES.as_flattened());
            bases.extend(
                phases
                    .iter()
                    .map(|&eighths| circle[(-eighths).rem_euclid(8) as usize]),
            );
        }
        Self {
            bases,
            shifts: std::array::from_fn(|shift| {
                std::array::from_fn(|n| phasor((shift * n) as f64 / 12.0))
            }),
        }
    }

    /// Fills `out` with the sequence, or with as many of its first PRBs as fit.
    pub(super) fn write(&self, pilot: Pilot, out: &mut [Complex32]) {
        let base = &self.bases[pilot.group * (self.bases.len() / GROUPS)..];
        let sign = if pilot.negated { -1.0 } else { 1.0 };
        rotate(base, &self.shifts[pilot.cyclic_shift], sign, out);
    }

    /// Fills `out` with one sequence of `subcarriers` after another.
    pub(super) fn write_all(&self, pilots: &[Pilot], subcarriers: usize, out: &mut [Complex32]) {
        for (&pilot, out) in pilots.iter().zip(out.chunks_mut(subcarriers)) {
            self.write(pilot, out);
        }
    }
}

vectorised!(
    fn rotate(
        base: &[Complex32],
        shift: &[Complex32; SUBCARRIERS_PER_PRB],
        sign: f32,
        out: &mut [Complex32],
    ) {
        let prbs = out.as_chunks_mut::<SUBCARRIERS_PER_PRB>().0.iter_mut();
        for (out, base) in prbs.zip(base.as_chunks::<SUBCARRIERS_PER_PRB>().0) {
            for n in 0..SUBCARRIERS_PER_PRB {
                out[n] = base[n] * (shift[n] * sign);
            }
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_sequences_equal_the_clause() {
        for (subcarriers, prime, group, root) in
            [(36, 31, 0, 1), (216, 211, 18, 129), (1200, 1193, 29, 1155)]
        {
            let mut values = vec![Complex32::ZERO; subcarriers];
            Sequences::new(subcarriers).write(
                Pilot {
                    group,
                    cyclic_shift: 7,
                    negated: true,
                },
                &mut values,
            );
            for (n, value) in values.iter().enumerate() {
                let m = n % prime;
                let turns =
                    7.0 * n as f64 / 12.0 - (root * m * (m + 1)) as f64 / (2 * prime) as f64;
                assert!((value + phasor(turns)).norm() < 1e-5);
            }
        }
    }

    #[test]
    fn two_prbs_take_the_table_row() {
        let mut values = [Complex32::ZERO; 24];
        Sequences::new(24).write(
            Pilot {
                group: 0,
                cyclic_shift: 0,
                negated: false,
            },
            &mut values,
        );
        for (value, eighths) in values.iter().zip([-1.0, 3.0, 1.0, -3.0, 3.0, -1.0]) {
            assert!((value - phasor(eighths / 8.0)).norm() < 1e-6);
        }
    }
}
