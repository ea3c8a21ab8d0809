//! Between coded bits and the grid: channel interleaver, scrambling, modulation and transform
//! precoding, which all three channels share (TS 36.212 5.2.2.8, TS 36.211 9.3).

use super::estimator::{Estimate, Estimator, Hint};
use super::grid::{Grid, TransmitGrid};
use super::layout::{DATA_SYMBOLS, Layout};
use crate::dsp::fft::Fft;
use crate::dsp::modulation::{Modulation, WeightedPoints, demap};
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, gold};
use crate::time::SUBCARRIERS_PER_PRB;

/// The demapper has vector code from this many points on, so the 24 of a PSCCH are padded.
const LEAST_POINTS: usize = 32;
const MAX_BITS_PER_POINT: usize = Modulation::Qam64.bits();

/// The scrambling sequence as one byte for each point.
struct Scrambler {
    words: Vec<u64>,
    points: Vec<u8>,
    holds: Option<(u32, Modulation, usize)>,
}

impl Scrambler {
    fn new(width: usize) -> Self {
        let points = DATA_SYMBOLS.len() * width;
        Self {
            words: vec![0; (points * MAX_BITS_PER_POINT).div_ceil(64)],
            points: vec![0; points + LEAST_POINTS],
            holds: None,
        }
    }

    /// The layout's scrambling sequence, which is followed by some arbitrary bytes.
    fn sequence(&mut self, layout: &Layout) -> &[u8] {
        let (points, bits) = (
            layout.data_symbols.len() * layout.width,
            layout.modulation.bits(),
        );
        let wanted = Some((layout.scrambling_seed, layout.modulation, points));
        if std::mem::replace(&mut self.holds, wanted) != wanted {
            gold::fill(
                layout.scrambling_seed,
                &mut self.words[..(points * bits).div_ceil(64)],
            );
            gold::split_into_symbols(&self.words, bits, &mut self.points[..points]);
        }
        &self.points
    }
}

/// The transmitter for allocations of one width.
pub(super) struct Spreader {
    scrambler: Scrambler,
    precoder: Fft,
}

impl Spreader {
    pub(super) fn new(width: usize) -> Self {
        Self {
            scrambler: Scrambler::new(width),
            precoder: Fft::forward(width),
        }
    }

    /// `coded` holds one bit a byte, and `reference` the DM-RS symbol after symbol.
    pub(super) fn send(
        &mut self,
        layout: &Layout,
        coded: &[u8],
        reference: &[Complex32],
        gain: f32,
        grid: &mut TransmitGrid,
    ) {
        let (bits, constellation) = (layout.modulation.bits(), layout.modulation.constellation());
        let scrambling = self.scrambler.sequence(layout).chunks(layout.width);
        for (column, (&symbol, scrambling)) in
            layout.data_symbols.iter().zip(scrambling).enumerate()
        {
            let groups = coded[column * bits..].chunks(layout.columns() * bits);
            for (point, (group, flips)) in
                self.precoder.input().iter_mut().zip(groups.zip(scrambling))
            {
                let label = group[..bits].iter().rfold(0, |label, bit| label << 1 | bit);
                *point = constellation[usize::from(label ^ flips)];
            }
            grid.add(
                symbol,
                layout.first_subcarrier,
                self.precoder.run(),
                gain / (layout.width as f32).sqrt(),
            );
        }
        for (&symbol, values) in layout
            .pilot_symbols
            .iter()
            .zip(reference.chunks(layout.width))
        {
            grid.add(symbol, layout.first_subcarrier, values, gain);
        }
    }
}

/// The receiver for allocations of one width.
pub(super) struct Despreader {
    estimator: Estimator,
    scrambler: Scrambler,
    inverse: Fft,
    re: Vec<f32>,
    im: Vec<f32>,
    weight: Vec<f32>,
    planes: Vec<i8>,
    words: Vec<u32>,
}

impl Despreader {
    pub(super) fn new(width: usize, antennas: usize) -> Self {
        let stride = width.max(LEAST_POINTS);
        Self {
            words: vec![0; width],
            estimator: Estimator::new(width, antennas),
            scrambler: Scrambler::new(width),
            inverse: Fft::inverse(width),
            re: vec![0.0; stride],
            im: vec![0.0; stride],
            weight: vec![0.0; stride],
            planes: vec![0; stride * MAX_BITS_PER_POINT],
        }
    }

    /// The equalised points of the last symbol that was received.
    pub(super) fn latest_points(&self) -> WeightedPoints<'_> {
        let [re, im, weight] = [&self.re, &self.im, &self.weight].map(|it| &it[..self.words.len()]);
        WeightedPoints { re, im, weight }
    }

    /// Needs only the DM-RS symbols in `grid`.
    pub(super) fn measure(
        &mut self,
        grid: &Grid,
        layout: &Layout,
        reference: &[Complex32],
        hint: Hint,
    ) -> Estimate {
        self.estimator.estimate(grid, layout, reference, hint)
    }

    /// Fills `soft_bits` in the order of the coded bits, with zeros for a punctured symbol.
    pub(super) fn receive(
        &mut self,
        grid: &Grid,
        layout: &Layout,
        reference: &[Complex32],
        hint: Hint,
        soft_bits: &mut [i8],
    ) -> Estimate {
        let estimate = self.measure(grid, layout, reference, hint);
        let (width, modulation) = (layout.width, layout.modulation);
        let deinterleave = match modulation {
            Modulation::Qpsk => deinterleave::<2>,
            Modulation::Qam16 => deinterleave::<4>,
            _ => deinterleave::<6>,
        };
        if layout.punctured {
            soft_bits.fill(0);
        }
        let (scrambling, stride) = (self.scrambler.sequence(layout), self.weight.len());
        for (column, &symbol) in layout.data_symbols.iter().enumerate() {
            let error = self
                .estimator
                .equalise(grid, layout, symbol, self.inverse.input());
            let signal = (1.0 - error).max(1e-6);
            let points = self.inverse.run();
            let to_unit = (signal * (width as f32).sqrt()).recip();
            // The DM-RS misses what strikes only this symbol, such as a gain that is still settling.
            let seen = distance_from_constellation(points, to_unit, modulation) / width as f32;
            // A first symbol that was blanked would pass for the constellation's inner points.
            let is_blank = column == 0
                && super::kernels::energy(points) * to_unit * to_unit < 0.25 * width as f32;
            let sinr = if is_blank {
                0.0
            } else {
                (signal / error).min(seen.recip())
            };
            split(points, to_unit * sinr, &mut self.re, &mut self.im);
            self.weight.fill(sinr);
            let weighted = WeightedPoints {
                re: &self.re,
                im: &self.im,
                weight: &self.weight,
            };
            demap(
                modulation,
                weighted,
                &scrambling[column * width..][..stride],
                &mut self.planes,
            );
            deinterleave(
                &self.planes,
                stride,
                &mut self.words,
                layout.columns(),
                &mut soft_bits[column * modulation.bits()..],
            );
        }
        estimate
    }
}

vectorised!(
    /// Puts the bits of each point of one symbol into every `columns`-th group of `soft_bits`.
    /// `words` has room for those points, and the planes are `stride` long.
    fn deinterleave<const BITS: usize>(
        planes: &[i8],
        stride: usize,
        words: &mut [u32],
        columns: usize,
        soft_bits: &mut [i8],
    ) {
        let (width, bytes): (_, &mut [u8]) = (words.len(), bytemuck::cast_slice_mut(soft_bits));
        let plane = |bit: usize| &planes[bit.min(BITS - 1) * stride..][..width];
        // Gathering up to four planes as vectors leaves one store for each point.
        for first in (0..BITS).step_by(4) {
            let (a, b, c, d) = (
                plane(first),
                plane(first + 1),
                plane(first + 2),
                plane(first + 3),
            );
            for (n, word) in words.iter_mut().enumerate() {
                *word = u32::from_le_bytes([a[n] as u8, b[n] as u8, c[n] as u8, d[n] as u8]);
            }
            let count = if first + 4 <= BITS { 4 } else { 2 };
            for (n, word) in words.iter().enumerate() {
                let group = &mut bytes[n * columns * BITS + first..];
                match count {
                    4 => group[..4].copy_from_slice(&word.to_le_bytes()),
                    _ => group[..2].copy_from_slice(&word.to_le_bytes()[..2]),
                }
            }
        }
    }
);

vectorised!(
    fn split(points: &[Complex32], scale: f32, re: &mut [f32], im: &mut [f32]) {
        for (point, (re, im)) in points.iter().zip(re.iter_mut().zip(im)) {
            (*re, *im) = (point.re * scale, point.im * scale);
        }
    }
);

vectorised!(
    /// The sum of the squared distances from each point, times `scale`, to the nearest legal one.
    fn distance_from_constellation(
        points: &[Complex32],
        scale: f32,
        modulation: Modulation,
    ) -> f32 {
        // Folding an axis about each boundary in turn leaves the distance; a fold about 0 is idle.
        let folds = [2, 1, 0].map(|depth| {
            let is_used = depth < modulation.bits() / 2;
            if is_used {
                modulation.half_distance() * (1 << depth) as f32
            } else {
                0.0
            }
        });
        let parts: &[f32] = bytemuck::cast_slice(points);
        let mut sums = [0.0; 2 * SUBCARRIERS_PER_PRB];
        for prb in parts.as_chunks::<{ 2 * SUBCARRIERS_PER_PRB }>().0 {
            for (sum, part) in sums.iter_mut().zip(prb) {
                let distance =
                    (((part * scale).abs() - folds[0]).abs() - folds[1]).abs() - folds[2];
                *sum += distance * distance;
            }
        }
        (0..8).map(|n| sums[n] + sums[n + 8] + sums[n + 16]).sum()
    }
);
