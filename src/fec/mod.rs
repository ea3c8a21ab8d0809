//! Error detection and correction.

pub(crate) mod convolutional;
pub(crate) mod crc;
pub(crate) mod ldpc;
pub(crate) mod polar;
pub(crate) mod turbo;

/// A sample of the standard normal distribution.
#[cfg(test)]
fn gaussian(rng: &mut fastrand::Rng) -> f32 {
    (-2.0 * (1.0 - rng.f32()).ln()).sqrt() * (std::f32::consts::TAU * rng.f32()).cos()
}
