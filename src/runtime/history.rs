//! The latest samples of each antenna, addressed by their index in the stream.
//!
//! They lie in pages that are reused as soon as they are forgotten, the last freed first. While
//! transmissions keep coming, little need be kept, and the same few pages stay in the cache.

use std::collections::VecDeque;
use std::ops::Range;

use super::job::buffers;
use crate::dsp::Complex32;

const PAGE_LEN: usize = 4096;

pub(super) struct History {
    antennas: Vec<Vec<Complex32>>,
    capacity: usize,
    /// Where each kept page begins in the buffers, oldest first.
    pages: VecDeque<usize>,
    spare_pages: Vec<usize>,
    /// The first sample of the oldest kept page.
    first: i64,
    end: i64,
    /// Where the samples went on after the latest jump.
    resumed: i64,
}

impl History {
    pub(super) fn new(antennas: usize, capacity: usize) -> Self {
        let pages = capacity / PAGE_LEN + 2;
        Self {
            // Zeroed memory is mapped only when first written, and most of this seldom is.
            antennas: buffers(antennas, pages * PAGE_LEN),
            capacity,
            pages: VecDeque::with_capacity(pages),
            spare_pages: (0..pages).rev().map(|page| page * PAGE_LEN).collect(),
            first: 0,
            end: 0,
            resumed: 0,
        }
    }

    /// The oldest sample that is still there, unless it has been forgotten.
    pub(super) fn start(&self) -> i64 {
        (self.end - self.capacity as i64).max(self.resumed)
    }

    pub(super) fn end(&self) -> i64 {
        self.end
    }

    /// Promises that nothing before `sample` will be read again.
    pub(super) fn forget_before(&mut self, sample: i64) {
        while self.first + PAGE_LEN as i64 <= sample.min(self.end) {
            self.spare_pages.extend(self.pages.pop_front());
            self.first += PAGE_LEN as i64;
        }
    }

    /// Forgets everything, and goes on at a later sample.
    pub(super) fn jump_to(&mut self, sample: i64) {
        self.spare_pages.extend(self.pages.drain(..));
        self.first = sample - sample % PAGE_LEN as i64;
        self.end = self.first;
        self.extend((sample - self.first) as usize, |_, _, _| {});
        self.resumed = sample;
    }

    /// Where the samples from `sample` on lie in the buffers, up to `end` or to the page's end.
    fn place(&self, sample: i64, end: i64) -> Range<usize> {
        let since_first = (sample - self.first) as usize;
        let (page, offset) = (self.pages[since_first / PAGE_LEN], since_first % PAGE_LEN);
        page + offset..page + PAGE_LEN.min(offset + (end - sample) as usize)
    }

    /// Adds `len` samples. `fill` gets an antenna, an offset within the new samples, and the
    /// stretch to write.
    pub(super) fn extend(
        &mut self,
        len: usize,
        mut fill: impl FnMut(usize, usize, &mut [Complex32]),
    ) {
        let (start, end) = (self.end, self.end + len as i64);
        while self.end < end {
            if self.end % PAGE_LEN as i64 == 0 {
                self.forget_before(self.start());
                self.pages.extend(self.spare_pages.pop());
            }
            let place = self.place(self.end, end);
            for (antenna, samples) in self.antennas.iter_mut().enumerate() {
                fill(
                    antenna,
                    (self.end - start) as usize,
                    &mut samples[place.clone()],
                );
            }
            self.end += place.len() as i64;
        }
    }

    /// Fills each antenna's buffer from sample `first` on, with zeros where there is none.
    pub(super) fn read(&self, first: i64, buffers: &mut [Vec<Complex32>]) {
        for (samples, buffer) in self.antennas.iter().zip(buffers) {
            let offset_of = |index: i64| (index - first).clamp(0, buffer.len() as i64) as usize;
            let (mut done, to) = (offset_of(self.start().max(self.first)), offset_of(self.end));
            buffer[..done].fill(Complex32::ZERO);
            buffer[to..].fill(Complex32::ZERO);
            while done < to {
                let place = self.place(first + done as i64, first + to as i64);
                buffer[done..done + place.len()].copy_from_slice(&samples[place.clone()]);
                done += place.len();
            }
        }
    }
}

#[test]
fn reads_give_what_was_written_and_zeros_past_both_ends() {
    let (mut history, mut random) = (History::new(1, 20_000), fastrand::Rng::with_seed(1));
    let mut forgotten = -9000;
    for _ in 0..300 {
        let end = history.end() as usize;
        history.extend(random.usize(..9000), |_, offset, samples| {
            (samples.iter_mut().zip(end + offset + 1..))
                .for_each(|(sample, n)| *sample = (n as f32).into());
        });
        if random.u8(..16) == 0 {
            forgotten = forgotten.max(history.end() - random.i64(0..5000));
            history.forget_before(forgotten);
        }
        let first = forgotten.max(history.end() - random.i64(-100..25_000));
        let mut buffers = [vec![Complex32::ONE; 9000]];
        history.read(first, &mut buffers);
        let kept = (history.end() - 20_000).max(0)..history.end();
        assert!((buffers[0].iter().zip(first..)).all(|(sample, n)| sample.re
            == if kept.contains(&n) {
                n as f32 + 1.0
            } else {
                0.0
            }));
    }
}
