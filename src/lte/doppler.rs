//! The channel between and beyond the pilot symbols: a Wiener filter in time, for the Doppler
//! spread that explains the pilots best.

use std::f64::consts::TAU;

use super::grid::SENT_SYMBOLS;
use super::reference::MAX_PILOT_SYMBOLS;

/// Pilots three symbols apart cannot follow more than 2.3 kHz: the last one mostly admits as much.
const SPREADS_HZ: [f64; 8] = [0.0, 100.0, 250.0, 500.0, 900.0, 1400.0, 2000.0, 3200.0];
const SYMBOL_SECONDS: f64 = 1e-3 / 14.0;
/// The evidence in nats that each step to a wider spread needs, lest noise pass for movement.
const STEP_COST: f64 = 0.7;

pub(super) type Vector = [f64; MAX_PILOT_SYMBOLS];
pub(super) type Matrix = [Vector; MAX_PILOT_SYMBOLS];

/// The correlation of the channel across each number of symbols, for each flat Doppler spectrum.
pub(super) struct Spreads([[f64; SENT_SYMBOLS]; SPREADS_HZ.len()]);

/// A fitted filter. All powers are in units of the noise in one pilot.
#[derive(Default)]
pub(super) struct Interpolator {
    pilot_symbols: &'static [usize],
    covariance_by_lag: [f64; SENT_SYMBOLS],
    inverse: Matrix,
}

impl Spreads {
    pub(super) fn new() -> Self {
        Self(SPREADS_HZ.map(|spread_hz| {
            std::array::from_fn(|lag| {
                let radians = TAU * spread_hz * SYMBOL_SECONDS * lag as f64;
                if radians == 0.0 {
                    1.0
                } else {
                    radians.sin() / radians
                }
            })
        }))
    }

    /// `observed` is the pilots' covariance over their noise, a mean of `samples` observations.
    pub(super) fn fit(
        &self,
        pilot_symbols: &'static [usize],
        observed: &Matrix,
        samples: f64,
    ) -> Interpolator {
        let count = pilot_symbols.len();
        let power = (0..count).map(|p| observed[p][p]).sum::<f64>() / count as f64;
        let signal = (power - 1.0).max(0.01);
        let (mut best, mut least_cost) = (Interpolator::default(), f64::INFINITY);
        for (step, correlation) in self.0.iter().enumerate() {
            // A missing fourth pilot is noise alone, which changes no cost.
            let mut inverse = Matrix::default();
            (0..MAX_PILOT_SYMBOLS).for_each(|p| inverse[p][p] = 1.0);
            for (row, &a) in inverse.iter_mut().zip(pilot_symbols) {
                for (entry, &b) in row.iter_mut().zip(pilot_symbols) {
                    *entry += signal * correlation[a.abs_diff(b)];
                }
            }
            // Wider spreads only raise this part of the cost.
            let freedom = samples * invert(&mut inverse).ln() + STEP_COST * step as f64;
            if freedom >= least_cost {
                break;
            }
            let misfit: f64 = inverse.iter().zip(observed).map(|(a, b)| dot(a, b)).sum();
            let cost = freedom + samples * misfit;
            if cost < least_cost {
                (least_cost, best.pilot_symbols, best.inverse) = (cost, pilot_symbols, inverse);
                for (covariance, value) in best.covariance_by_lag.iter_mut().zip(correlation) {
                    *covariance = signal * value;
                }
            }
        }
        best
    }
}

impl Interpolator {
    /// Whether the channel half a subframe on has little in common with the present one.
    pub(super) fn is_fading(&self) -> bool {
        self.covariance_by_lag[7] < 0.8 * self.covariance_by_lag[0]
    }

    /// Whether the weights are the same for every symbol.
    pub(super) fn is_still(&self) -> bool {
        self.covariance_by_lag[1] == self.covariance_by_lag[0]
    }

    /// The weight of each pilot in the channel at `symbol`, and the power of that estimate's error.
    pub(super) fn weights(&self, symbol: usize) -> (Vector, f64) {
        let mut covariance = Vector::default();
        for (value, pilot) in covariance.iter_mut().zip(self.pilot_symbols) {
            *value = self.covariance_by_lag[pilot.abs_diff(symbol)];
        }
        let mut weights = Vector::default();
        for (weight, row) in weights.iter_mut().zip(&self.inverse) {
            *weight = dot(row, &covariance);
        }
        (
            weights,
            (self.covariance_by_lag[0] - dot(&weights, &covariance)).max(0.0),
        )
    }
}

fn dot(a: &Vector, b: &Vector) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Inverts a positive definite `matrix` in place, and returns its determinant.
fn invert(matrix: &mut Matrix) -> f64 {
    let mut determinant = 1.0;
    for pivot in 0..MAX_PILOT_SYMBOLS {
        let mut pivot_row = matrix[pivot];
        let value = std::mem::replace(&mut pivot_row[pivot], 1.0);
        determinant *= value;
        let scale = value.recip();
        pivot_row.iter_mut().for_each(|entry| *entry *= scale);
        for row in matrix.iter_mut() {
            let factor = std::mem::take(&mut row[pivot]);
            for (entry, pivot_entry) in row.iter_mut().zip(&pivot_row) {
                *entry -= factor * pivot_entry;
            }
        }
        matrix[pivot] = pivot_row;
    }
    determinant
}

#[cfg(test)]
mod tests {
    use super::*;

    const PILOTS: [usize; 4] = [2, 5, 8, 11];

    fn fit(pilots: Vector) -> Interpolator {
        Spreads::new().fit(&PILOTS, &pilots.map(|a| pilots.map(|b| a * b)), 1.0)
    }

    #[test]
    fn a_still_channel_is_averaged_and_a_moving_one_is_followed() {
        let (weights, error) = fit([30.0; 4]).weights(0);
        assert!(weights.iter().all(|weight| (weight - 0.25).abs() < 0.01));
        assert!((error - 0.25).abs() < 0.01);

        let channel = |symbol: usize| 300.0 * (TAU * 600.0 * SYMBOL_SECONDS * symbol as f64).cos();
        let pilots = PILOTS.map(channel);
        for symbol in 1..SENT_SYMBOLS {
            let (weights, _) = fit(pilots).weights(symbol);
            assert!(
                (dot(&weights, &pilots) - channel(symbol)).abs() < 15.0,
                "symbol {symbol}"
            );
        }
    }
}
