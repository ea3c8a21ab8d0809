//! A receiver's own noise, cut from a table, which costs a fraction of drawing each sample.

use super::link::add_scaled;
use crate::dsp::channel::Noise;
use crate::dsp::{Complex32, phasor};

const TABLE_LEN: usize = 1 << 16;
/// Each piece comes from a random place in the table, with a random phase. So whatever repeats
/// is short, lies at no steady lag, and does not add up from one time to the next.
const PIECE_LEN: u64 = 256;

pub(super) struct TableNoise(Vec<Complex32>);

impl TableNoise {
    pub(super) fn new() -> Self {
        let mut table = vec![Complex32::ZERO; TABLE_LEN + PIECE_LEN as usize];
        Noise::new(0).add(&mut table, 1.0);
        Self(table)
    }

    /// Adds noise of mean |x|² `power` to `samples`, of which the first has index `first`.
    pub(super) fn add(&self, seed: u64, mut first: u64, mut samples: &mut [Complex32], power: f32) {
        while !samples.is_empty() {
            let within = (first % PIECE_LEN) as usize;
            let len = samples.len().min(PIECE_LEN as usize - within);
            let key = (first / PIECE_LEN).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let mut rng = fastrand::Rng::with_seed(seed ^ key);
            let table = &self.0[rng.usize(..TABLE_LEN) + within..];
            let piece;
            (piece, samples) = samples.split_at_mut(len);
            add_scaled(&table[..len], phasor(rng.f64()) * power.sqrt(), piece);
            first += len as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_its_power_and_resembles_itself_at_no_lag_that_a_receiver_tries() {
        const LEN: usize = 1 << 18;
        let noise = TableNoise::new();
        let [mut whole, mut cut] = [(); 2].map(|()| vec![Complex32::ZERO; 2 * LEN]);
        noise.add(7, 0, &mut whole, 0.25);
        for (index, piece) in cut.chunks_mut(1000).enumerate() {
            noise.add(7, 1000 * index as u64, piece, 0.25);
        }
        assert!(whole == cut);

        let likeness = |lag: usize| {
            let products = (0..LEN).map(|n| whole[n] * whole[n + lag].conj());
            products.sum::<Complex32>().norm() / (0.25 * LEN as f32)
        };
        assert!((likeness(0) - 1.0).abs() < 0.02);
        for lag in [1, 2, 128, 256, 512, 1024, 1096, 2048, 15_360, TABLE_LEN] {
            assert!(likeness(lag) < 0.015, "{lag}: {}", likeness(lag));
        }
    }
}
