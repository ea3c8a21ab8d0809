//! From a radio's samples to the physical layer's: no NaN, no DC, centred, at the right rate.

use std::ops::Range;

use num_complex::Complex64;

use crate::dsp::cs16::{self, Cs16};
use crate::dsp::resample::Resampler;
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, mixer};
use crate::phy::MAX_ANTENNAS;
use crate::runtime::history::History;
use crate::runtime::rates::Rates;
use crate::runtime::samples::moments;

/// Larger values are taken for damage; later products of them would overflow.
const MAX_AMPLITUDE: f32 = 1e7;
/// The DC estimate averages over about this many slots.
const DC_MEMORY_SLOTS: f64 = 16.0;
/// The noise floor is the quietest of this many pieces: some 300 slots, each with a guard symbol.
const NOISE_PIECES: u64 = 8192;

/// What the samples were like, for telling the user why nothing was found.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Levels {
    /// The samples that were NaN, infinite or absurd, and were replaced by zeros.
    pub(crate) damaged_samples: u64,
    pieces: u64,
    total_power: f64,
    loudest: f32,
    quietest: f32,
    /// The quietest of the latest [`NOISE_PIECES`] pieces, and of those before.
    floors: [f32; 2],
}

impl Levels {
    fn add(&mut self, power: f32) {
        self.quietest = if self.pieces == 0 {
            power
        } else {
            self.quietest.min(power)
        };
        self.floors = match self.pieces {
            0 => [power; 2],
            pieces if pieces % NOISE_PIECES == 0 => [power, self.floors[0]],
            _ => [self.floors[0].min(power), self.floors[1]],
        };
        self.loudest = self.loudest.max(power);
        self.total_power += f64::from(power);
        self.pieces += 1;
    }

    /// The mean power without DC. A tone of amplitude 1 has a power of 1.
    pub(crate) fn mean_power(&self) -> f32 {
        (self.total_power / self.pieces.max(1) as f64) as f32
    }

    /// Whether the power comes and goes by more than that of noise does.
    pub(crate) fn has_bursts(&self) -> bool {
        self.loudest > 5.0 * self.quietest
    }
}

vectorised!(
    fn subtract(samples: &[Complex32], offset: Complex32, out: &mut [Complex32]) {
        for (out, sample) in out.iter_mut().zip(samples) {
            *out = sample - offset;
        }
    }
);

/// One antenna's DC offset.
///
/// NR puts data on the DC subcarrier, and a plain mean would take some of that for an offset. But
/// every slot has a silent guard symbol, so stretches are weighted by how quiet they are.
#[derive(Clone, Copy, Default)]
struct DcEstimate {
    weighted_sum: Complex64,
    weight: f64,
    slots: f64,
    offset: Complex64,
}

impl DcEstimate {
    /// Takes a piece's moments, and returns its variance.
    fn add(&mut self, mean: Complex32, power: f32) -> f32 {
        let variance = (power - mean.norm_sqr()).max(0.0);
        let weight = 1.0 / (f64::from(variance) + 1e-30);
        self.weighted_sum += Complex64::new(mean.re.into(), mean.im.into()) * weight;
        self.weight += weight;
        variance
    }

    fn end_slot(&mut self) {
        if self.weight > 0.0 {
            self.slots = DC_MEMORY_SLOTS.min(self.slots + 1.0);
            self.offset += (self.weighted_sum / self.weight - self.offset) / self.slots;
            (self.weighted_sum, self.weight) = Default::default();
        }
    }

    fn offset(&self) -> Complex32 {
        Complex32::new(self.offset.re as f32, self.offset.im as f32)
    }
}

pub(crate) struct Conditioner {
    rates: Rates,
    dc: Vec<DcEstimate>,
    /// Half a symbol, so that one piece always lies within the guard.
    piece_len: usize,
    slot_len: usize,
    since_slot_end: usize,
    resampler: Option<Resampler>,
    /// What the resampler has yet to finish with; it ends at `received`.
    backlog: Vec<Vec<Complex32>>,
    received: i64,
    pub(crate) levels: Levels,
}

impl Conditioner {
    pub(crate) fn new(rates: Rates, antennas: usize, block_len: usize) -> Self {
        let resampler = rates.receive_resampler();
        let backlog_len = (resampler.as_ref()).map_or(0, |resampler| {
            block_len + 2 * resampler.inputs_for(0..2).count()
        });
        Self {
            rates,
            dc: vec![DcEstimate::default(); antennas],
            piece_len: rates.to_radio(rates.timing.short_symbol_len() as i64) as usize / 2,
            slot_len: rates.radio_slot_len(),
            since_slot_end: 0,
            resampler,
            backlog: (0..antennas)
                .map(|_| Vec::with_capacity(backlog_len))
                .collect(),
            received: 0,
            levels: Levels::default(),
        }
    }

    /// The end of the radio's samples so far.
    pub(crate) fn received(&self) -> i64 {
        self.received
    }

    /// How many of the radio's samples it takes for the history to reach `end`.
    pub(crate) fn samples_for(&self, end: i64) -> u64 {
        let resampler = self.resampler.as_ref();
        resampler.map_or(end, |resampler| resampler.inputs_for(end - 1..end).end) as u64
    }

    /// The power of one sample while nothing is on the air.
    pub(crate) fn noise_power(&self) -> Option<f32> {
        let [latest, earlier] = self.levels.floors;
        (self.levels.pieces > 0).then_some(latest.min(earlier))
    }

    /// Goes on at a later sample of the radio's.
    pub(crate) fn jump_to(&mut self, sample: i64, history: &mut History) {
        self.received = sample;
        self.backlog.iter_mut().for_each(Vec::clear);
        let resampler = self.resampler.as_ref();
        history.jump_to(resampler.map_or(sample, |resampler| resampler.outputs_ready(sample)));
    }

    /// Takes the first `len` samples of each antenna's buffer, with silence for those in `blanks`.
    pub(crate) fn push(
        &mut self,
        block: &mut [Vec<Complex32>],
        len: usize,
        blanks: &[Range<i64>],
        history: &mut History,
    ) {
        self.measure(block, len, blanks);
        let turns = -self.rates.carrier_offset_hz / self.rates.radio_hz;
        let clean = |antenna: usize, offset: usize, out: &mut [Complex32]| {
            subtract(&block[antenna][offset..], self.dc[antenna].offset(), out);
            let (first, len) = (self.received + offset as i64, out.len() as i64);
            mixer::shift(out, first, turns);
            for blank in blanks {
                let [start, end] =
                    [blank.start, blank.end].map(|n| (n - first).clamp(0, len) as usize);
                out[start..end].fill(Complex32::ZERO);
            }
        };
        let Some(resampler) = &self.resampler else {
            history.extend(len, clean);
            self.received += len as i64;
            return;
        };
        for (antenna, backlog) in self.backlog.iter_mut().enumerate() {
            let kept = backlog.len();
            backlog.resize(kept + len, Complex32::ZERO);
            clean(antenna, 0, &mut backlog[kept..]);
        }
        self.received += len as i64;
        self.resample(resampler.outputs_ready(self.received), history);
    }

    /// Whether samples need neither a shift nor another rate.
    pub(crate) fn only_subtracts(&self) -> bool {
        self.resampler.is_none() && self.rates.carrier_offset_hz == 0.0
    }

    /// As [`Self::push`] with no blanks, if it [`Self::only_subtracts`]. See
    /// [`History::extend_narrow`] for what becomes of `block`.
    pub(crate) fn push_narrow(
        &mut self,
        block: &mut Vec<Vec<Cs16>>,
        len: usize,
        history: &mut History,
    ) {
        for (samples, dc) in block.iter().zip(&mut self.dc) {
            for piece in samples[..len].chunks_exact(self.piece_len) {
                let (mean, power) = cs16::moments(piece);
                self.levels.add(dc.add(mean, power));
            }
        }
        self.count(len);
        let mut offsets = [Complex32::ZERO; MAX_ANTENNAS];
        for (offset, dc) in offsets.iter_mut().zip(&self.dc) {
            *offset = dc.offset();
        }
        history.extend_narrow(block, len, offsets);
        self.received += len as i64;
    }

    /// Passes on what the resampler was holding back for samples that will not come.
    pub(crate) fn finish(&mut self, history: &mut History) {
        self.resample(
            (self.received as f64 / self.rates.ratio()).round() as i64,
            history,
        );
    }

    fn resample(&mut self, end: i64, history: &mut History) {
        let Some(resampler) = &self.resampler else {
            return;
        };
        let (first_input, first_output) =
            (self.received - self.backlog[0].len() as i64, history.end());
        history.extend(
            (end - first_output).max(0) as usize,
            |antenna, offset, out| {
                resampler.process(
                    &self.backlog[antenna],
                    first_input,
                    out,
                    first_output + offset as i64,
                );
            },
        );
        let needed = resampler.inputs_for(history.end()..history.end() + 1).start;
        for backlog in &mut self.backlog {
            backlog.drain(..(needed - first_input).clamp(0, backlog.len() as i64) as usize);
        }
    }

    fn measure(&mut self, block: &mut [Vec<Complex32>], len: usize, blanks: &[Range<i64>]) {
        for (samples, dc) in block.iter_mut().zip(&mut self.dc) {
            let starts = (self.received..).step_by(self.piece_len);
            for (piece, start) in samples[..len].chunks_mut(self.piece_len).zip(starts) {
                let (mean, power) = moments(piece);
                let is_sound = |power: f32| power <= MAX_AMPLITUDE * MAX_AMPLITUDE;
                if !is_sound(power * piece.len() as f32) {
                    for sample in piece
                        .iter_mut()
                        .filter(|sample| !is_sound(sample.norm_sqr()))
                    {
                        *sample = dc.offset();
                        self.levels.damaged_samples += 1;
                    }
                }
                // A short piece at a block's end could be quiet by chance.
                let end = start + piece.len() as i64;
                let is_blank = blanks
                    .iter()
                    .any(|blank| blank.start < end && start < blank.end);
                if is_sound(power) && piece.len() == self.piece_len && !is_blank {
                    self.levels.add(dc.add(mean, power));
                }
            }
        }
        self.count(len);
    }

    /// Takes note of `len` more samples that have been measured.
    fn count(&mut self, len: usize) {
        self.since_slot_end += len;
        if self.since_slot_end >= self.slot_len {
            self.since_slot_end = 0;
            self.dc.iter_mut().for_each(DcEstimate::end_slot);
        }
    }
}
