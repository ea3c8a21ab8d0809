//! A run of an FFT's bins, from any frequency up, straight from a stream's samples.

use super::Fft;
use super::passes::Passes;
use crate::dsp::planar::{self, SplitMut};
use crate::dsp::simd::Aligned;
use crate::dsp::{Complex32, mixer, phasor};

enum Plan {
    Passes(Passes),
    /// With the tone that brings the first bin to 0 Hz, from the window's first sample on.
    General(Fft, Aligned<Complex32>),
}

/// `out[k] = gain × Σ window[n] × exp(-2πi (k + first_bin) (n - origin) / len)`.
pub(crate) struct BandFft {
    plan: Plan,
    len: usize,
    origin: usize,
    first_bin: f64,
}

impl BandFft {
    /// The first bin is 0 until [`Self::start_at`] moves it.
    pub(crate) fn new(len: usize, origin: usize) -> Self {
        let plan = Passes::new(len, origin).map(Plan::Passes);
        plan.map_or_else(
            || Self::general(len, origin),
            |plan| Self::with(plan, len, origin),
        )
    }

    pub(super) fn general(len: usize, origin: usize) -> Self {
        let mut tone = Aligned::zeroed(len);
        tone.fill(Complex32::ONE);
        Self::with(Plan::General(Fft::general(len), tone), len, origin)
    }

    fn with(plan: Plan, len: usize, origin: usize) -> Self {
        Self {
            plan,
            len,
            origin,
            first_bin: 0.0,
        }
    }

    /// Moves the band to `first_bin`, which need not be whole. That costs about a quarter of a run.
    pub(crate) fn start_at(&mut self, first_bin: f64) {
        if std::mem::replace(&mut self.first_bin, first_bin) == first_bin {
            return;
        }
        match &mut self.plan {
            Plan::Passes(passes) => passes.start_at(first_bin),
            Plan::General(_, tone) => mixer::tone(-first_bin / self.len as f64, tone),
        }
    }

    /// `out` takes a multiple of eight bins, and no more than the window has samples.
    pub(crate) fn run(&mut self, window: &[Complex32], gain: Complex32, out: SplitMut) {
        let (window, origin) = (&window[..self.len], self.origin);
        match &mut self.plan {
            Plan::Passes(passes) => {
                let ((re, rest), (im, _)) = (out.re.as_chunks_mut(), out.im.as_chunks_mut());
                debug_assert!(rest.is_empty());
                passes.run_split(window, gain, [re, im]);
            }
            Plan::General(fft, tone) => {
                // What comes before the origin goes last, which leaves no phase slope.
                let (later, earlier) = fft.input().split_at_mut(self.len - origin);
                mixer::multiply(&window[origin..], &tone[origin..], later);
                mixer::multiply(&window[..origin], tone, earlier);
                let at_origin = phasor(self.first_bin * origin as f64 / self.len as f64);
                planar::split(fft.run(), gain * at_origin, out);
            }
        }
    }
}
