//! Whether a known sequence is present, at whatever delay: the test that comes before any decoding.

use crate::dsp::Complex32;
use crate::dsp::fft::Fft;
use crate::dsp::planar::{self, Split};
use crate::dsp::simd::vectorised;

/// The strongest steady rotation along rows of pilots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peak {
    /// From one pilot to the next, within ±0.5.
    pub(super) turns_per_pilot: f32,
    /// Power over that of noise, summed over the rows.
    pub(super) strength: f32,
    rows: f32,
}

impl Peak {
    /// Noise passes about one time in two hundred; any signal that could be decoded does.
    pub(super) fn is_worth_decoding(self) -> bool {
        self.strength > 8.0 + 1.9 * self.rows
    }

    /// Noise passes less than one time in a million.
    pub(super) fn is_plain(self) -> bool {
        self.strength > 17.0 + 2.4 * self.rows
    }
}

/// The delay profile of rows of pilots from which the sequence has been taken out.
pub(super) struct Detector {
    fft: Fft,
    powers: Vec<f32>,
    rows: usize,
}

vectorised!(
    fn add_powers(bins: &[Complex32], scale: f32, powers: &mut [f32]) {
        for (power, bin) in powers.iter_mut().zip(bins) {
            *power += bin.norm_sqr() * scale;
        }
    }
);

vectorised!(
    /// The index of the greatest of up to 256 powers, to a part in 2^15.
    fn highest(powers: &[f32]) -> usize {
        // Powers are not negative, so they order as their bits do, and the index can ride along.
        let mut best = 0;
        for (index, power) in (0..).zip(powers) {
            best = best.max(power.to_bits() & !0xff | index);
        }
        best as usize & 0xff
    }
);

impl Detector {
    /// `size` is the number of delays tried, from the length of a row up to 256.
    pub(super) fn new(size: usize) -> Self {
        Self {
            fft: Fft::forward(size),
            powers: vec![0.0; size],
            rows: 0,
        }
    }

    /// Rows add in power, so that neither a carrier offset nor a second antenna's phase matters.
    pub(super) fn add_row(&mut self, pilots: Split) {
        self.rows += 1;
        let energy = planar::energy(pilots);
        if !energy.is_normal() {
            return;
        }
        let (values, padding) = self.fft.input().split_at_mut(pilots.len());
        for (value, pilot) in values.iter_mut().zip(pilots.iter()) {
            *value = pilot;
        }
        padding.fill(Complex32::ZERO);
        add_powers(self.fft.run(), 1.0 / energy, &mut self.powers);
    }

    /// The peak of the rows added since the last call.
    pub(super) fn take_peak(&mut self) -> Peak {
        let size = self.powers.len();
        let bin = highest(&self.powers);
        let [below, strength, above] =
            [size - 1, 0, 1].map(|step| self.powers[(bin + step) % size]);
        let curvature = (2.0 * strength - below - above).max(f32::MIN_POSITIVE);
        let turns =
            (bin as f32 + (0.5 * (above - below) / curvature).clamp(-0.5, 0.5)) / size as f32;
        self.powers.fill(0.0);
        Peak {
            turns_per_pilot: turns - turns.round(),
            strength,
            rows: std::mem::take(&mut self.rows) as f32,
        }
    }
}
