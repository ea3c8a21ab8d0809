//! Random numbers. Those of a link follow from its ends alone, so both directions get the same.

use std::f32::consts::TAU;

use fastrand::Rng;

use crate::dsp::mix_bits;

/// 64 random bits that depend on all of `keys` and nothing else.
pub(super) fn bits<const N: usize>(keys: [u64; N]) -> u64 {
    (keys.into_iter()).fold(0, |bits, key| {
        mix_bits((bits ^ key).wrapping_add(0x9e37_79b9_7f4a_7c15))
    })
}

/// From the top 24 bits; above 0 and below 1.
pub(super) fn uniform(bits: u64) -> f32 {
    ((bits >> 41) as f32 + 0.5) / (1 << 23) as f32
}

/// With a variance of 1.
pub(super) fn normal(bits: u64) -> f32 {
    (-2.0 * uniform(bits).ln()).sqrt() * (TAU * uniform(bits << 32)).cos()
}

/// With a mean of 1.
pub(super) fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}
