//! Finds where a known sequence might lie in time and frequency, cheaply enough to run on noise.
//!
//! It takes a spectrum every half symbol, with bins half a subcarrier apart. The products of
//! neighbouring subcarriers do not depend on the delay or the cyclic shift, so they sift all
//! places and carrier offsets in one pass. The few that stand out get a true correlation.

use super::correlator::Correlator;
use super::grid::body_start;
use crate::dsp::Complex32;
use crate::dsp::fft::Fft;
use crate::dsp::mixer;
use crate::dsp::simd::vectorised;
use crate::phy::MAX_ANTENNAS;
use crate::time::FrameTiming;

/// The carrier offsets that are sifted at once.
const LANES: usize = 16;
/// Noise passes the sieve with odds of about e to the minus this.
const SIEVE_THRESHOLD: f32 = 3.0;
const MAX_CANDIDATES: usize = 6;

/// A sequence that is sent in several symbols of a subframe.
pub(super) struct Pattern {
    pub(super) correlator: Correlator,
    pub(super) first_subcarrier: usize,
    pub(super) symbols: &'static [usize],
    /// The matching share that noise seldom reaches, for one and for two antennas.
    pub(super) thresholds: [f32; MAX_ANTENNAS],
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub(super) pattern: usize,
    /// Where the subframe begins if the spectra happened to lie on its symbols.
    pub(super) start: f64,
    /// How much later the correlation puts it, in FFT lengths.
    pub(super) delay_symbols: f64,
    pub(super) cfo_hz: f64,
    step: usize,
    offset: usize,
    /// The matching share over its threshold.
    strength: f32,
}

/// The part of every spectrum that one pattern can lie in.
struct Band {
    pattern: Pattern,
    /// The products of the sequence's neighbouring subcarriers.
    expected: Vec<Complex32>,
    first_bin: usize,
    bins: usize,
    /// The band's spectra, ordered by step, antenna and bin.
    values: Vec<Complex32>,
    /// By step: the real parts of the products, summed over antennas, then the imaginary parts.
    products: Vec<f32>,
    /// The subcarriers of the place being correlated, by symbol and antenna.
    gathered: Vec<Complex32>,
}

pub(super) struct Scanner {
    timing: FrameTiming,
    antennas: usize,
    /// The carrier offsets to try on each side of 0, in bins.
    reach: usize,
    /// The subframe starts to try, half a symbol apart.
    starts: usize,
    fft: Fft,
    bands: Vec<Band>,
    sums: Vec<f32>,
    candidates: Vec<Candidate>,
}

impl Scanner {
    /// Plans to cover subframe starts across `hop` samples.
    pub(super) fn new(
        timing: FrameTiming,
        subcarriers: usize,
        antennas: usize,
        max_cfo_hz: f32,
        hop: usize,
        patterns: Vec<Pattern>,
    ) -> Self {
        let size = 2 * timing.fft_size;
        let bin_hz = timing.numerology.spacing_hz() as f32 / 2.0;
        let reach = ((max_cfo_hz / bin_hz).round() as usize).min(size / 4);
        let starts = (2 * hop).div_ceil(timing.short_symbol_len()) + 1;
        let steps = starts + 2 * timing.symbols_per_slot();
        let bands: Vec<Band> = (patterns.into_iter())
            .map(|pattern| {
                let sequence = pattern.correlator.sequence();
                let bins = 2 * sequence.len() + (2 * reach + 1).next_multiple_of(LANES);
                Band {
                    expected: sequence
                        .windows(2)
                        .map(|pair| pair[1] * pair[0].conj())
                        .collect(),
                    first_bin: (2 * (size + pattern.first_subcarrier) + 1 - subcarriers - reach)
                        % size,
                    bins,
                    values: vec![Complex32::ZERO; steps * antennas * bins],
                    products: vec![0.0; steps * 2 * bins],
                    gathered: vec![
                        Complex32::ZERO;
                        pattern.symbols.len() * antennas * sequence.len()
                    ],
                    pattern,
                }
            })
            .collect();
        Self {
            timing,
            antennas,
            reach,
            starts,
            fft: Fft::forward(size),
            sums: vec![0.0; bands.iter().map(|band| 2 * band.bins).max().unwrap_or(0)],
            bands,
            candidates: Vec::with_capacity(MAX_CANDIDATES + 1),
        }
    }

    /// Samples from the first subframe start that is tried to that of `step`.
    fn advance(&self, step: usize) -> usize {
        step * self.timing.short_symbol_len() / 2
    }

    /// The likeliest places of subframes that start from `first_start` on, the best first. It
    /// looks for the first `patterns` only.
    pub(super) fn scan(
        &mut self,
        window: &[Vec<Complex32>],
        first_start: usize,
        patterns: usize,
    ) -> &[Candidate] {
        let symbols = || {
            self.bands[..patterns]
                .iter()
                .flat_map(|band| band.pattern.symbols.iter().copied())
        };
        let (first, last) = (symbols().min().unwrap_or(0), symbols().max().unwrap_or(0));
        // A spectrum that is in step takes half of the prefix, and so may slip either way.
        let lead = self.timing.short_prefix_len() / 2;
        let origin = first_start + body_start(self.timing, 0) - lead;
        for step in 2 * first..self.starts + 2 * last {
            self.take_spectrum(window, origin + self.advance(step), step, patterns);
        }
        self.candidates.clear();
        for pattern in 0..patterns {
            for step in 0..self.starts {
                self.examine(pattern, step, first_start + self.advance(step), lead);
            }
        }
        &self.candidates
    }

    fn take_spectrum(
        &mut self,
        window: &[Vec<Complex32>],
        first_sample: usize,
        step: usize,
        patterns: usize,
    ) {
        let len = self.timing.fft_size;
        for (antenna, samples) in window.iter().enumerate().take(self.antennas) {
            let (signal, padding) = self.fft.input().split_at_mut(len);
            mixer::scale(
                &samples[first_sample..][..len],
                (1.0 / len as f32).into(),
                signal,
            );
            padding.fill(Complex32::ZERO);
            let spectrum = self.fft.run();
            for band in &mut self.bands[..patterns] {
                let values =
                    &mut band.values[(step * self.antennas + antenna) * band.bins..][..band.bins];
                let (upper, wrapped) =
                    values.split_at_mut(band.bins.min(spectrum.len() - band.first_bin));
                upper.copy_from_slice(&spectrum[band.first_bin..][..upper.len()]);
                for part in wrapped.chunks_mut(spectrum.len()) {
                    part.copy_from_slice(&spectrum[..part.len()]);
                }
                let products = &mut band.products[step * 2 * band.bins..][..2 * band.bins];
                if antenna == 0 {
                    products.fill(0.0);
                }
                add_neighbour_products(values, products);
            }
        }
    }

    /// Tries one pattern at one subframe start, at every carrier offset.
    fn examine(&mut self, pattern: usize, step: usize, start: usize, lead: usize) {
        let band = &mut self.bands[pattern];
        let sums = &mut self.sums[..2 * band.bins];
        sum_symbols(
            &band.products[step * sums.len()..],
            band.pattern.symbols,
            sums,
        );
        let (re, im) = sums.split_at(band.bins);
        let offsets = 2 * self.reach + 1;
        for first in (0..offsets).step_by(LANES) {
            let scores = sift(&re[first..], &im[first..], &band.expected);
            for (offset, _) in (first..offsets)
                .zip(scores)
                .filter(|&(_, score)| score > SIEVE_THRESHOLD)
            {
                let (strength, delay_symbols) = band.correlate(self.antennas, step, offset);
                if strength > 1.0 {
                    let spacing_hz = f64::from(self.timing.numerology.spacing_hz());
                    let candidate = Candidate {
                        pattern,
                        start: start as f64,
                        delay_symbols: delay_symbols - lead as f64 / self.timing.fft_size as f64,
                        cfo_hz: (offset as f64 - self.reach as f64) * spacing_hz / 2.0,
                        step,
                        offset,
                        strength,
                    };
                    rank(&mut self.candidates, candidate);
                }
            }
        }
    }
}

impl Band {
    /// The best match over its threshold, and its delay.
    fn correlate(&mut self, antennas: usize, step: usize, offset: usize) -> (f32, f64) {
        let Pattern {
            correlator,
            symbols,
            thresholds,
            ..
        } = &mut self.pattern;
        let len = correlator.sequence().len();
        for (index, row) in self.gathered.chunks_mut(len).enumerate() {
            let (symbol, antenna) = (symbols[index / antennas], index % antennas);
            let first = ((step + 2 * symbol) * antennas + antenna) * self.bins + offset;
            for (value, pair) in row.iter_mut().zip(self.values[first..].chunks_exact(2)) {
                *value = pair[0];
            }
        }
        correlator.correlate(antennas, symbols.len(), |antenna, index| {
            &self.gathered[(index * antennas + antenna) * len..]
        });
        let peak = correlator.peak(0.0, 0.5);
        (peak.share / thresholds[antennas - 1], peak.delay_symbols)
    }
}

/// Adds `new` to a short list of the strongest, which keeps one of any two neighbours.
fn rank(candidates: &mut Vec<Candidate>, new: Candidate) {
    let is_neighbour = |old: &Candidate| {
        old.pattern == new.pattern
            && old.step.abs_diff(new.step) <= 1
            && old.offset.abs_diff(new.offset) <= 1
    };
    if candidates
        .iter()
        .any(|old| is_neighbour(old) && old.strength >= new.strength)
    {
        return;
    }
    candidates.retain(|old| !is_neighbour(old));
    candidates.insert(
        candidates.partition_point(|old| old.strength >= new.strength),
        new,
    );
    candidates.truncate(MAX_CANDIDATES);
}

vectorised!(
    fn add_neighbour_products(values: &[Complex32], products: &mut [f32]) {
        let (re, im) = products.split_at_mut(values.len());
        for ((re, im), (lower, upper)) in re.iter_mut().zip(im).zip(values.iter().zip(&values[2..]))
        {
            let product = upper * lower.conj();
            *re += product.re;
            *im += product.im;
        }
    }
);

vectorised!(
    /// Adds up the rows of `products` that belong to `symbols`, two steps for each symbol.
    fn sum_symbols(products: &[f32], symbols: &[usize], sums: &mut [f32]) {
        sums.fill(0.0);
        for symbol in symbols {
            let row = &products[2 * symbol * sums.len()..];
            for (sum, product) in sums.iter_mut().zip(row) {
                *sum += product;
            }
        }
    }
);

vectorised!(
    /// How well the products match `expected` at each of the next carrier offsets; noise gives 1.
    fn sift(re: &[f32], im: &[f32], expected: &[Complex32]) -> [f32; LANES] {
        // Squares of products are fourth powers of samples, which overflow or vanish unless scaled.
        let used = 2 * expected.len() + LANES;
        let largest = re[..used]
            .iter()
            .fold(0, |bits, value| bits.max(value.abs().to_bits()));
        let scale = f32::from_bits(largest).max(f32::MIN_POSITIVE).recip();
        let (mut sum_re, mut sum_im, mut energy) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        for (index, expected) in expected.iter().enumerate() {
            let (re, im) = (&re[2 * index..][..LANES], &im[2 * index..][..LANES]);
            for lane in 0..LANES {
                let (re, im) = (re[lane] * scale, im[lane] * scale);
                sum_re[lane] += re * expected.re + im * expected.im;
                sum_im[lane] += im * expected.re - re * expected.im;
                energy[lane] += re * re + im * im;
            }
        }
        std::array::from_fn(|lane| {
            (sum_re[lane] * sum_re[lane] + sum_im[lane] * sum_im[lane]) / energy[lane]
        })
    }
);
