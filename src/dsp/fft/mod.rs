//! Planned FFTs with their own aligned buffers.
//!
//! Lengths of 2^n and 3 × 2^n, from 128 up, have a vector kernel that works on split real and
//! imaginary parts. RustFFT does all others, and is that kernel's twin.

mod band;
mod butterfly;
mod passes;
#[cfg(test)]
mod tests;

pub(crate) use band::BandFft;

use std::sync::Arc;

use rustfft::{FftDirection, FftPlanner};

use self::passes::Passes;
use super::Complex32;
use super::simd::Aligned;

enum Plan {
    Forward(Passes),
    Inverse(Passes),
    /// RustFFT's plan for any length, with its scratch memory.
    General(Arc<dyn rustfft::Fft<f32>>, Aligned<Complex32>),
}

/// Fill [`Fft::input`], then call [`Fft::run`]. Neither direction is normalised.
pub(crate) struct Fft {
    plan: Plan,
    input: Aligned<Complex32>,
    output: Aligned<Complex32>,
}

impl Plan {
    fn general(len: usize, direction: FftDirection) -> Self {
        let plan = FftPlanner::new().plan_fft(len, direction);
        let scratch = Aligned::zeroed(plan.get_outofplace_scratch_len());
        Self::General(plan, scratch)
    }

    fn run(&mut self, input: &mut [Complex32], output: &mut [Complex32]) {
        match self {
            Self::Forward(passes) => passes.run::<false>(input, output),
            Self::Inverse(passes) => passes.run::<true>(input, output),
            Self::General(plan, scratch) => {
                plan.process_outofplace_with_scratch(input, output, scratch);
            }
        }
    }
}

impl Fft {
    pub(crate) fn forward(len: usize) -> Self {
        let general = || Plan::general(len, FftDirection::Forward);
        Self::new(len, Passes::new(len, 0).map_or_else(general, Plan::Forward))
    }

    pub(crate) fn inverse(len: usize) -> Self {
        let general = || Plan::general(len, FftDirection::Inverse);
        Self::new(len, Passes::new(len, 0).map_or_else(general, Plan::Inverse))
    }

    /// A forward one by RustFFT, whatever its length.
    pub(crate) fn general(len: usize) -> Self {
        Self::new(len, Plan::general(len, FftDirection::Forward))
    }

    fn new(len: usize, plan: Plan) -> Self {
        Self {
            plan,
            input: Aligned::zeroed(len),
            output: Aligned::zeroed(len),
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
        self.plan.run(&mut self.input, &mut self.output);
        &self.output
    }

    /// As [`Self::run`], into the caller's buffer of the same length.
    pub(crate) fn run_into(&mut self, output: &mut [Complex32]) {
        self.plan.run(&mut self.input, output);
    }
}
