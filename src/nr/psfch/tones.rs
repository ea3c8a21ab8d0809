//! Fitting the senders of one PRB.
//!
//! With the base sequence taken out, each sender in a PRB is a tone across its 12 subcarriers. Its
//! frequency is the cyclic shift less the sender's delay, so tones are fitted between whole shifts.

use super::LEN;
use crate::dsp::{Complex32, phasor};
use crate::phy::MAX_ANTENNAS;

/// A weaker tone could be the echo of a stronger one in its PRB: less than this share of one on
/// the next shift, or of any.
const ECHO_NEARBY: f32 = 0.1;
const ECHO_ANYWHERE: f32 = 0.01;
pub(super) const MAX_TONES: usize = 6;
pub(super) const STEPS_PER_SHIFT: usize = 16;
pub(super) const STEPS: usize = LEN * STEPS_PER_SHIFT;

/// One PRB on each antenna.
pub(super) type Elements = [[Complex32; LEN]; MAX_ANTENNAS];

#[derive(Clone, Copy, Default)]
pub(super) struct Tone {
    pub(super) step: usize,
    /// The tone's correlation with each antenna's elements.
    pub(super) sums: [Complex32; MAX_ANTENNAS],
}

impl Tone {
    pub(super) fn energy(&self) -> f32 {
        self.sums.iter().map(|sum| sum.norm_sqr()).sum::<f32>() / LEN as f32
    }

    fn shift(&self) -> f32 {
        self.step as f32 / STEPS_PER_SHIFT as f32
    }

    /// The tone's delay in cyclic shifts, if it was sent on `shift`.
    pub(super) fn lateness(&self, shift: usize) -> f32 {
        shifts_apart(shift as f32, self.shift())
    }

    pub(super) fn is_echo_of(&self, others: &[Self]) -> bool {
        others.iter().any(|other| {
            let nearby = shifts_apart(other.shift(), self.shift()).abs() < 1.5;
            self.energy() < other.energy() * if nearby { ECHO_NEARBY } else { ECHO_ANYWHERE }
        })
    }
}

/// `a - b` round the circle of shifts.
fn shifts_apart(a: f32, b: f32) -> f32 {
    a - b - LEN as f32 * ((a - b) / LEN as f32).round()
}

fn energy(elements: &Elements) -> f32 {
    elements
        .as_flattened()
        .iter()
        .map(|value| value.norm_sqr())
        .sum()
}

pub(super) struct ToneFitter {
    /// The tone of each step.
    tones: Vec<[Complex32; LEN]>,
    antennas: usize,
}

impl ToneFitter {
    pub(super) fn new(antennas: usize) -> Self {
        let tone = |step| std::array::from_fn(|n| phasor((step * n) as f64 / STEPS as f64));
        Self {
            tones: (0..STEPS).map(tone).collect(),
            antennas,
        }
    }

    /// The power of one element, in what is left when that many tones have been taken out.
    pub(super) fn mean_power(&self, rest: &Elements, tones: usize) -> f32 {
        energy(rest) / ((LEN - tones) * self.antennas) as f32
    }

    pub(super) fn correlate(&self, elements: &Elements, step: usize) -> Tone {
        let sum = |values: &[Complex32; LEN]| -> Complex32 {
            values
                .iter()
                .zip(&self.tones[step])
                .map(|(a, b)| a * b.conj())
                .sum()
        };
        let mut sums = [Complex32::ZERO; MAX_ANTENNAS];
        for (total, values) in sums.iter_mut().zip(&elements[..self.antennas]) {
            *total = sum(values);
        }
        Tone { step, sums }
    }

    pub(super) fn strongest(
        &self,
        elements: &Elements,
        steps: impl Iterator<Item = usize>,
    ) -> Tone {
        let tones = steps.map(|step| self.correlate(elements, step % STEPS));
        tones
            .max_by(|a, b| a.energy().total_cmp(&b.energy()))
            .unwrap_or_default()
    }

    pub(super) fn add(&self, elements: &mut Elements, tone: Tone, sign: f32) {
        for (values, sum) in elements.iter_mut().zip(tone.sums) {
            for (value, unit) in values.iter_mut().zip(&self.tones[tone.step]) {
                *value += unit * sum * (sign / LEN as f32);
            }
        }
    }

    /// Takes the tones with more energy than `floor` out of `elements`, the strongest first.
    pub(super) fn fit(&self, elements: &mut Elements, floor: f32) -> ([Tone; MAX_TONES], usize) {
        const COARSE: usize = STEPS_PER_SHIFT / 4;
        let mut tones = [Tone::default(); MAX_TONES];
        for count in 0..MAX_TONES {
            let next = self.strongest(elements, (0..STEPS).step_by(COARSE));
            if next.energy() <= floor.max(ECHO_ANYWHERE * tones[0].energy()) {
                return (tones, count);
            }
            tones[count] = next;
            self.add(elements, next, -1.0);
            // Tones between whole shifts are not orthogonal: refit each without the others.
            for _ in 0..=2 * count.min(2) {
                for tone in &mut tones[..=count] {
                    self.add(elements, *tone, 1.0);
                    *tone = self.strongest(
                        elements,
                        tone.step + STEPS - COARSE..=tone.step + STEPS + COARSE,
                    );
                    self.add(elements, *tone, -1.0);
                }
            }
        }
        (tones, MAX_TONES)
    }
}
