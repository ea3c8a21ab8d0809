//! Carrying the channel from the DM-RS symbols to the others.

use std::ops::Range;

use super::layout::MAX_DMRS_SYMBOLS;
use crate::dsp::{Complex32, linear};
use crate::time::MAX_SYMBOLS_PER_SLOT;

/// How the channel changes from one DM-RS symbol to the next.
#[derive(Clone, Copy, Default)]
pub(super) struct Change {
    /// The symbols between the two, and their correlation; `None` with only one DM-RS symbol.
    pub(super) step: Option<(usize, Complex32)>,
    /// The noise in each estimate, relative to the channel's power.
    pub(super) error: f32,
}

/// For each symbol of the slot: what each DM-RS symbol counts for, and the relative error.
#[derive(Clone, Copy, Default)]
pub(super) struct Interpolation {
    pub(super) weights: [[Complex32; MAX_DMRS_SYMBOLS]; MAX_SYMBOLS_PER_SLOT],
    pub(super) doubts: [f32; MAX_SYMBOLS_PER_SLOT],
}

impl Change {
    /// The gap, and the correlation across it with a steady rotation taken out.
    fn without(&self, radians_per_symbol: f32) -> Option<(f32, Complex32)> {
        let (gap, correlation) = self.step?;
        Some((
            gap as f32,
            correlation * Complex32::cis(-radians_per_symbol * gap as f32),
        ))
    }

    /// The phase step for each symbol. DM-RS symbols are too far apart to tell whole turns, so
    /// this is the one nearest to `rough`.
    pub(super) fn rotation_near(&self, rough: f32) -> f32 {
        rough
            + self
                .without(rough)
                .map_or(0.0, |(gap, left)| left.arg() / gap)
    }

    /// Whether the channel turns enough for it to matter how.
    pub(super) fn is_fast(&self) -> bool {
        const RADIANS: f32 = 0.15;
        self.step
            .is_some_and(|(_, correlation)| correlation.arg().abs() > RADIANS)
    }

    /// Wiener interpolation from `sources` to `symbols`. Once the rotation is out, the correlation
    /// across n symbols is taken to be that across one to the power n².
    pub(super) fn interpolation(
        &self,
        sources: &[usize],
        symbols: Range<usize>,
        radians_per_symbol: f32,
    ) -> Interpolation {
        const LEAST_CORRELATION: f32 = 0.6;
        let likeness = (self.without(radians_per_symbol)).map_or(1.0, |(gap, left)| {
            f64::from(
                left.re
                    .clamp(LEAST_CORRELATION, 1.0)
                    .powf(1.0 / (gap * gap)),
            )
        });
        let mut correlations = [1.0; MAX_SYMBOLS_PER_SLOT];
        let mut turns = [Complex32::ONE; MAX_SYMBOLS_PER_SLOT];
        let (mut ratio, step) = (likeness, Complex32::cis(radians_per_symbol));
        for n in 1..MAX_SYMBOLS_PER_SLOT {
            (correlations[n], turns[n]) = (correlations[n - 1] * ratio, turns[n - 1] * step);
            ratio *= likeness * likeness;
        }
        let to_sources = |symbol: usize| -> [f64; MAX_DMRS_SYMBOLS] {
            std::array::from_fn(|i| {
                sources
                    .get(i)
                    .map_or(0.0, |&source| correlations[symbol.abs_diff(source)])
            })
        };
        let mut covariance = [[0.0; MAX_DMRS_SYMBOLS]; MAX_DMRS_SYMBOLS];
        for (i, &source) in sources.iter().enumerate() {
            covariance[i] = to_sources(source);
            covariance[i][i] += f64::from(self.error);
        }
        let inverse = linear::invert(covariance, sources.len());
        let mut result = Interpolation::default();
        for symbol in symbols {
            let (wanted, mut explained) = (to_sources(symbol), 0.0);
            for (i, &source) in sources.iter().enumerate() {
                let weight: f64 = inverse[i]
                    .iter()
                    .zip(wanted)
                    .map(|(entry, value)| entry * value)
                    .sum();
                let turn = turns[symbol.abs_diff(source)];
                result.weights[symbol][i] =
                    weight as f32 * if symbol < source { turn.conj() } else { turn };
                explained += weight * wanted[i];
            }
            result.doubts[symbol] = (1.0 - explained).max(0.0) as f32;
        }
        result
    }
}

#[test]
fn a_steady_channel_is_averaged_and_a_changing_one_is_followed() {
    let plan = |correlation: f32, radians: f32| {
        let step = Some((8, Complex32::from_polar(correlation, 8.0 * radians)));
        let change = Change { step, error: 1e-4 };
        change.interpolation(&[2, 10], 1..13, change.rotation_near(0.4))
    };
    // Half a radian a symbol is more than half a turn between the two.
    let steady = plan(1.0, 0.5);
    for (weight, radians) in steady.weights[4].iter().zip([1.0, -3.0]) {
        assert!((weight - Complex32::from_polar(0.5, radians)).norm() < 1e-2);
    }
    let changing = plan(0.9, 0.5);
    assert!((changing.weights[4][0].norm() - 0.76).abs() < 0.02);
    assert!(changing.doubts[2] < 2e-4 && changing.doubts[6] > 1e-3 && steady.doubts[6] < 1e-4);
}
