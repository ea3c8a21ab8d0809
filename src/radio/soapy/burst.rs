//! Turns bursts into a driver's writes: scaled to fit, in order, and each ending on zeros.

use num_complex::Complex;

use crate::dsp::Complex32;

pub(super) type Sample = Complex<i16>;

/// The board's own mixer and filters turn the samples and overshoot a little, so the limit is on
/// the magnitude, and under 1.
const MAX_MAGNITUDE: f32 = 0.95;
/// A board needs a few ticks between one burst's end and the next one's start.
const REST_SAMPLES: u64 = 8;
pub(super) const MAX_WRITE: usize = 8192;

/// Where the samples go.
pub(super) trait BurstPort {
    /// The converter's value for an amplitude of 1.
    fn full_scale(&self) -> f32;

    /// Takes some of `samples`, and says how many; `None` if the board is gone.
    /// `ends` holds only if it takes them all.
    fn write(&mut self, first_sample: u64, samples: &[Sample], ends: bool) -> Option<usize>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Sent,
    /// Sent, but scaled down to fit.
    Limited,
    Late,
    Failed,
}

pub(super) struct BurstSender {
    gain: f32,
    /// A LimeSDR holds its last sample, and a USRP switches off while its filters still hold some.
    tail: usize,
    /// The sample after the last one written.
    end: u64,
    /// The gain of a burst that is to be continued.
    open: Option<f32>,
    buffer: Vec<Sample>,
}

impl BurstSender {
    pub(super) fn new(gain: f32, tail: usize) -> Self {
        Self {
            gain,
            tail: tail.clamp(1, MAX_WRITE),
            end: 0,
            open: None,
            buffer: vec![Sample::default(); MAX_WRITE],
        }
    }

    pub(super) fn end(&self) -> u64 {
        self.end
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// The board has been opened anew, and knows nothing of a burst in progress.
    pub(super) fn forget(&mut self) {
        self.open = None;
    }

    /// Sends a burst, or a piece of one unless it `ends`. Nothing may start before `earliest`.
    pub(super) fn send(
        &mut self,
        port: &mut impl BurstPort,
        earliest: u64,
        mut first: u64,
        mut samples: &[Complex32],
        ends: bool,
    ) -> Outcome {
        if (first < earliest || first != self.end) && self.close(port).is_none() {
            return Outcome::Failed;
        }
        if first < earliest {
            return Outcome::Late;
        }
        if ends {
            // The tail then lies within the burst's own guard symbol.
            let last = samples.iter().rposition(|&x| x != Complex32::ZERO);
            samples = &samples[..last.map_or(0, |last| last + 1)];
        }
        if !self.is_open() {
            if samples.is_empty() {
                return Outcome::Sent;
            }
            // A board would drop all of a burst that overlaps the last; better to lose its start.
            let overlap = (self.end + REST_SAMPLES).saturating_sub(first);
            match samples.get(overlap as usize..) {
                None | Some([]) => return Outcome::Late,
                Some(rest) => (first, samples) = (first + overlap, rest),
            }
        }
        // The bits of floats that are not negative order as they do, and compare in vectors.
        let peak = samples.iter().map(|x| x.norm_sqr().to_bits()).max();
        let peak = f32::from_bits(peak.unwrap_or(0)).sqrt();
        // Within a long burst the gain only falls, or it would modulate the signal.
        let wanted = self.open.unwrap_or(self.gain);
        let gain = wanted.min(MAX_MAGNITUDE / peak);
        self.end = first;
        match self.write(port, samples, gain, ends) {
            None => Outcome::Failed,
            Some(()) if gain < wanted => Outcome::Limited,
            Some(()) => Outcome::Sent,
        }
    }

    /// Ends a burst that was to be continued.
    pub(super) fn close(&mut self, port: &mut impl BurstPort) -> Option<()> {
        match self.open {
            Some(gain) => self.write(port, &[], gain, true),
            None => Some(()),
        }
    }

    fn write(
        &mut self,
        port: &mut impl BurstPort,
        mut samples: &[Complex32],
        gain: f32,
        ends: bool,
    ) -> Option<()> {
        let scale = gain * port.full_scale();
        let convert = |x: f32| (x * scale + 0.5_f32.copysign(x)) as i16;
        let mut left = samples.len() + if ends { self.tail } else { 0 };
        self.open = Some(gain);
        while left > 0 {
            let buffer = &mut self.buffer[..left.min(MAX_WRITE)];
            let (signal, zeros) = buffer.split_at_mut(samples.len().min(MAX_WRITE));
            for (to, from) in signal.iter_mut().zip(samples) {
                *to = Sample::new(convert(from.re), convert(from.im));
            }
            zeros.fill(Sample::default());
            samples = &samples[signal.len()..];
            left -= buffer.len();
            let mut piece = &*buffer;
            while !piece.is_empty() {
                let taken = port.write(self.end, piece, ends && left == 0)?;
                piece = piece.get(taken..)?;
                self.end += taken as u64;
            }
        }
        self.open = self.open.filter(|_| !ends);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TAIL: usize = 32;

    /// Takes 1 to 1,020 samples at a time, and insists that each write follows the last.
    struct Board {
        random: fastrand::Rng,
        /// Each one's first sample, its samples, and whether it was ended.
        bursts: Vec<(u64, Vec<Sample>, bool)>,
    }

    impl BurstPort for Board {
        fn full_scale(&self) -> f32 {
            1000.0
        }

        fn write(&mut self, first: u64, samples: &[Sample], ends: bool) -> Option<usize> {
            if self.bursts.last().is_none_or(|burst| burst.2) {
                self.bursts.push((first, Vec::new(), false));
            }
            let (start, sent, ended) = self.bursts.last_mut()?;
            assert_eq!(first, *start + sent.len() as u64);
            let taken = self.random.usize(1..=1020).min(samples.len());
            sent.extend(&samples[..taken]);
            *ended = ends && taken == samples.len();
            Some(taken)
        }
    }

    impl Board {
        fn spans(&self) -> Vec<(u64, usize, bool)> {
            (self.bursts.iter().map(|b| (b.0, b.1.len(), b.2))).collect()
        }
    }

    fn start(gain: f32) -> (BurstSender, Board) {
        let board = Board {
            random: fastrand::Rng::with_seed(3),
            bursts: Vec::new(),
        };
        (BurstSender::new(gain, TAIL), board)
    }

    fn level(amplitude: f32, len: usize) -> Vec<Complex32> {
        vec![Complex32::new(0.6, -0.8) * amplitude; len]
    }

    #[test]
    fn a_burst_of_any_length_arrives_whole_and_ends_on_zeros() {
        for len in [1, 1020, MAX_WRITE - TAIL, MAX_WRITE - 1, MAX_WRITE, 30_720] {
            let (mut bursts, mut board) = start(0.5);
            let outcome = bursts.send(&mut board, 500, 500, &level(0.2, len), true);
            assert_eq!(outcome, Outcome::Sent);
            let mut expected = vec![Sample::new(60, -80); len];
            expected.resize(len + TAIL, Sample::default());
            assert_eq!(board.bursts, [(500, expected, true)]);
        }
    }

    #[test]
    fn a_peak_scales_its_whole_burst_and_no_other() {
        let (mut bursts, mut board) = start(1.0);
        let peaky = [level(0.2, 9000), level(1.9, 1)].concat();
        let outcome = bursts.send(&mut board, 0, 100, &peaky, true);
        assert_eq!(outcome, Outcome::Limited);
        bursts.send(&mut board, 0, 20_000, &level(0.2, 10), true);
        assert_eq!(board.bursts[0].1[0], Sample::new(60, -80));
        assert_eq!(board.bursts[0].1[9000], Sample::new(570, -760));
        assert_eq!(board.bursts[1].1[0], Sample::new(120, -160));
    }

    #[test]
    fn bursts_never_overlap() {
        let (mut bursts, mut board) = start(1.0);
        let guarded = [level(0.2, 900), level(0.0, 100)].concat();
        let mut send = |first, samples: &[_]| bursts.send(&mut board, 0, first, samples, true);
        send(1000, &guarded);
        send(2000, &level(0.2, 1000));
        send(3000, &guarded);
        assert_eq!(send(3000, &guarded), Outcome::Late);
        let expected = [(1000, 932, true), (2000, 1032, true), (3040, 892, true)];
        assert_eq!(board.spans(), expected);
    }

    #[test]
    fn pieces_join_into_one_burst_until_one_is_late_or_out_of_place() {
        let (mut bursts, mut board) = start(1.0);
        let piece = level(0.2, 1000);
        let mut send = |now, first, ends| bursts.send(&mut board, now, first, &piece, ends);
        send(0, 1000, false);
        send(0, 2000, false);
        assert_eq!(send(3001, 3000, false), Outcome::Late);
        send(0, 4000, false);
        send(0, 6000, false);
        send(0, 7000, true);
        let expected = [(1000, 2032, true), (4000, 1032, true), (6000, 2032, true)];
        assert_eq!(board.spans(), expected);
    }
}
