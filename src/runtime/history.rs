//! The latest samples of each antenna, addressed by their index in the stream.

use crate::dsp::Complex32;

pub(super) struct History {
    antennas: Vec<Vec<Complex32>>,
    end: i64,
}

impl History {
    pub(super) fn new(antennas: usize, capacity: usize) -> Self {
        Self {
            // Zeroed pages are mapped only when first written, which a short file never does.
            antennas: (0..antennas)
                .map(|_| bytemuck::zeroed_vec(capacity))
                .collect(),
            end: 0,
        }
    }

    fn capacity(&self) -> usize {
        self.antennas[0].len()
    }

    /// The oldest sample that is still there.
    pub(super) fn start(&self) -> i64 {
        (self.end - self.capacity() as i64).max(0)
    }

    pub(super) fn end(&self) -> i64 {
        self.end
    }

    /// Adds `len` samples. `fill` gets an antenna, an offset within the new samples, and the
    /// stretch to write.
    pub(super) fn extend(
        &mut self,
        len: usize,
        mut fill: impl FnMut(usize, usize, &mut [Complex32]),
    ) {
        let position = self.end as usize % self.capacity();
        let before_wrap = len.min(self.capacity() - position);
        for (antenna, samples) in self.antennas.iter_mut().enumerate() {
            fill(antenna, 0, &mut samples[position..position + before_wrap]);
            fill(antenna, before_wrap, &mut samples[..len - before_wrap]);
        }
        self.end += len as i64;
    }

    /// Fills each antenna's buffer from sample `first` on, with zeros where there is none.
    pub(super) fn read(&self, first: i64, buffers: &mut [Vec<Complex32>]) {
        for (samples, buffer) in self.antennas.iter().zip(buffers) {
            let offset_of = |index: i64| (index - first).clamp(0, buffer.len() as i64) as usize;
            let (from, to) = (offset_of(self.start()), offset_of(self.end));
            let position = (first + from as i64).rem_euclid(samples.len() as i64) as usize;
            let before_wrap = (to - from).min(samples.len() - position);
            buffer[..from].fill(Complex32::ZERO);
            buffer[from..from + before_wrap]
                .copy_from_slice(&samples[position..position + before_wrap]);
            buffer[from + before_wrap..to].copy_from_slice(&samples[..to - from - before_wrap]);
            buffer[to..].fill(Complex32::ZERO);
        }
    }
}

#[test]
fn reads_across_the_wrap_and_past_both_ends() {
    let mut history = History::new(1, 8);
    for first in [1, 7] {
        history.extend(6, |_, offset, samples| {
            for (n, sample) in samples.iter_mut().enumerate() {
                *sample = ((first + offset + n) as f32).into();
            }
        });
    }
    let read = |first| {
        let mut buffers = [vec![Complex32::ONE; 11]];
        history.read(first, &mut buffers);
        buffers[0]
            .iter()
            .map(|sample| sample.re as u8)
            .collect::<Vec<_>>()
    };
    assert_eq!(read(2), [0, 0, 5, 6, 7, 8, 9, 10, 11, 12, 0]);
    assert_eq!(read(-20), [0; 11]);
    assert_eq!(read(12), [0; 11]);
}
