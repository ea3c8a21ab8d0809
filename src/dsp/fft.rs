//! A planned FFT with its own aligned buffers.

use std::sync::Arc;

use rustfft::{FftDirection, FftPlanner};

use super::Complex32;
use super::simd::Aligned;

/// Fill [`Fft::input`], then call [`Fft::run`]. Neither direction is normalised.
pub(crate) struct Fft {
    plan: Arc<dyn rustfft::Fft<f32>>,
    input: Aligned<Complex32>,
    output: Aligned<Complex32>,
    scratch: Aligned<Complex32>,
}

impl Fft {
    pub(crate) fn forward(len: usize) -> Self {
        Self::new(len, FftDirection::Forward)
    }

    pub(crate) fn inverse(len: usize) -> Self {
        Self::new(len, FftDirection::Inverse)
    }

    fn new(len: usize, direction: FftDirection) -> Self {
        let plan = FftPlanner::new().plan_fft(len, direction);
        Self {
            input: Aligned::zeroed(len),
            output: Aligned::zeroed(len),
            scratch: Aligned::zeroed(plan.get_outofplace_scratch_len()),
            plan,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.input.len()
    }

    /// Holds garbage after a run: write every element.
    pub(crate) fn input(&mut self) -> &mut [Complex32] {
        &mut self.input
    }

    pub(crate) fn run(&mut self) -> &[Complex32] {
        self.plan.process_outofplace_with_scratch(
            &mut self.input,
            &mut self.output,
            &mut self.scratch,
        );
        &self.output
    }
}
