//! The blind scan: keeps the loudest stretches of a stream, and has each technology try them.

use crate::config::Config;
use crate::dsp::Complex32;
use crate::phy::survey::{Capture, Excerpt, Inference};
use crate::radio::{RadioError, Read, Source};
use crate::{lte, nr};

/// Where a recording that does not say is taken to be tuned.
pub(crate) const USUAL_FREQUENCY_HZ: f64 = 5.9e9;
const EXCERPT_S: f64 = 5.2e-3;
/// Excerpts overlap by more than the longest slot, so that each slot lies whole in one of them.
const OVERLAP_S: f64 = 1.2e-3;
/// The zeros on each side of an excerpt last longer than the longest FFT.
const PADDING_S: f64 = 0.15e-3;
/// An excerpt is as loud as its loudest piece of this length.
const PIECE_S: f64 = 60e-6;
pub(crate) const MAX_EXCERPTS: usize = 64;
/// The limit for all excerpts and antennas together, which is 192 MB.
const MAX_SAMPLES: usize = 24 << 20;
/// Each technology looks at this many before the next one does, and then at the rest of these.
const LEADS: [usize; 2] = [3, 24];
/// Larger values are taken for damage.
const MAX_POWER: f32 = 1e14;

/// The median of the pieces' means. A plain mean would leave a constant in a clean recording's
/// silence, and that repeats as well as any symbol.
fn dc_offset(samples: &[Complex32], piece: usize) -> Complex32 {
    let mean = |it: &[Complex32]| it.iter().sum::<Complex32>() / it.len() as f32;
    let means: Vec<_> = samples.chunks(piece).map(mean).collect();
    let median = |part: fn(&Complex32) -> f32| {
        let mut parts: Vec<_> = means.iter().map(part).collect();
        parts.sort_by(f32::total_cmp);
        parts.get(parts.len() / 2).copied().unwrap_or(0.0)
    };
    Complex32::new(median(|it| it.re), median(|it| it.im))
}

/// Cuts a stream into excerpts, and keeps the loudest.
struct ExcerptPicker {
    /// An excerpt's length, its overlap, its padding and a piece, in samples.
    lens: [usize; 4],
    most: usize,
    /// The samples from `first` on that no excerpt has yet moved past.
    pending: Vec<Vec<Complex32>>,
    first: i64,
    /// The excerpts, each with its loudness, the loudest first.
    kept: Vec<(f32, Excerpt)>,
}

impl ExcerptPicker {
    fn push(&mut self, block: &[Vec<Complex32>], len: usize) {
        let [excerpt, overlap, ..] = self.lens;
        for (pending, samples) in self.pending.iter_mut().zip(block) {
            let sound = |&it: &Complex32| {
                if it.norm_sqr() <= MAX_POWER {
                    it
                } else {
                    Complex32::ZERO
                }
            };
            pending.extend(samples[..len].iter().map(sound));
        }
        while self.pending[0].len() >= excerpt {
            self.offer(excerpt);
            self.pending
                .iter_mut()
                .for_each(|it| drop(it.drain(..excerpt - overlap)));
            self.first += (excerpt - overlap) as i64;
        }
    }

    /// Ends a stretch; the next begins `lost` samples later.
    fn break_off(&mut self, lost: u64) {
        let len = self.pending[0].len();
        self.offer(len);
        self.pending.iter_mut().for_each(Vec::clear);
        self.first += len as i64 + lost as i64;
    }

    fn offer(&mut self, len: usize) {
        let [.., padding, piece] = self.lens;
        let samples = &self.pending[0][..len];
        let offset = dc_offset(samples, piece);
        let energy = |piece: &[Complex32]| piece.iter().map(|it| (it - offset).norm_sqr()).sum();
        let loudness = samples.chunks_exact(piece).map(energy).fold(0.0, f32::max);
        let rank = self.kept.partition_point(|kept| kept.0 >= loudness);
        if loudness == 0.0 || rank >= self.most {
            return;
        }
        let padded = |samples: &Vec<Complex32>| {
            let (offset, zeros) = (
                dc_offset(&samples[..len], piece),
                std::iter::repeat_n(Complex32::ZERO, padding),
            );
            zeros
                .clone()
                .chain(samples[..len].iter().map(|it| it - offset))
                .chain(zeros)
                .collect()
        };
        self.kept.truncate(self.most - 1);
        let excerpt = Excerpt {
            first: self.first - padding as i64,
            held: padding..padding + len,
            antennas: self.pending.iter().map(padded).collect(),
        };
        self.kept.insert(rank, (loudness, excerpt));
    }
}

/// What a stretch of a stream gave.
pub(crate) struct Captured {
    pub(crate) capture: Capture,
    /// The samples that went by, including those that were lost.
    pub(crate) samples: u64,
    pub(crate) has_ended: bool,
}

/// Reads about `seconds` of `source`, or until `should_stop`, and keeps 2 to `excerpts` excerpts.
pub(crate) fn listen(
    source: &mut (impl Source + ?Sized),
    (seconds, excerpts): (f64, usize),
    max_cfo_hz: f64,
    should_stop: &dyn Fn() -> bool,
) -> Result<Captured, RadioError> {
    let stream = source.stream();
    let lens = [EXCERPT_S, OVERLAP_S, PADDING_S, PIECE_S]
        .map(|s| (s * stream.sample_rate_hz).ceil() as usize);
    let mut picker = ExcerptPicker {
        lens,
        most: (MAX_SAMPLES / (lens[0] * stream.antennas)).clamp(2, excerpts),
        pending: vec![Vec::new(); stream.antennas],
        first: 0,
        kept: Vec::new(),
    };
    let mut block = vec![vec![Complex32::ZERO; lens[1]]; stream.antennas];
    let (mut samples, mut has_ended) = (0, false);
    while !has_ended && (samples as f64) < seconds * stream.sample_rate_hz {
        match source.read(&mut block)? {
            Read::Samples(len) => {
                picker.push(&block, len);
                samples += len as u64;
            }
            Read::Lost(lost) | Read::Restarted(lost) => {
                picker.break_off(lost);
                samples += lost;
            }
            Read::Pending => {}
            Read::End => has_ended = true,
        }
        has_ended |= should_stop();
    }
    picker.break_off(0);
    let capture = Capture {
        sample_rate_hz: stream.sample_rate_hz,
        tuned_hz: stream.frequency_hz.unwrap_or(USUAL_FREQUENCY_HZ),
        knows_tuning: stream.frequency_hz.is_some(),
        max_cfo_hz,
        antennas: stream.antennas,
        excerpts: picker.kept.into_iter().map(|kept| kept.1).collect(),
    };
    Ok(Captured {
        capture,
        samples,
        has_ended,
    })
}

/// `None` if no control channel and no synchronisation block passes its CRC.
pub(crate) fn infer(capture: &Capture) -> Option<Inference> {
    let mut found = likeliest(capture)?;
    // The pools' slots are made up, and a radio that sent by them would disturb the others.
    match &mut found.config {
        Config::Nr(it) => (it.pools.iter_mut()).for_each(|it| it.rules.mode2.transmit = false),
        Config::Lte(it) => (it.pools.iter_mut()).for_each(|it| it.rules.mode4.transmit = false),
    }
    Some(found)
}

fn likeliest(capture: &Capture) -> Option<Inference> {
    let [few, many] = LEADS.map(|count| count.min(capture.excerpts.len()));
    let mut only_sync = None;
    for leads in [&capture.excerpts[..few], &capture.excerpts[few..many]] {
        for technology in [nr::infer, lte::infer].iter().filter(|_| !leads.is_empty()) {
            match technology(capture, leads) {
                Some(found) if found.controls > 0 => return Some(found),
                found => only_sync = only_sync.or(found),
            }
        }
    }
    only_sync
}
