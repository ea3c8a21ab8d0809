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

/// Like `std::array::from_fn`, but sure to be inlined, and so to use its caller's instructions.
#[inline(always)]
fn array_of<T: Copy + Default, const N: usize>(mut element: impl FnMut(usize) -> T) -> [T; N] {
    let mut array = [T::default(); N];
    for (index, slot) in array.iter_mut().enumerate() {
        *slot = element(index);
    }
    array
}
