//! How the blocks of one size lie in the decoder's rows and lanes.

use super::kernels::{LANES, Row, Shuffle};
use super::rate_matching::CircularBuffer;
use super::{BlockSize, TAIL_PLACES};

/// Shorter windows cost sensitivity at high code rates, where few steps have a parity bit.
const MIN_STEPS: usize = 48;
/// The longest window of any block size.
pub(super) const MAX_STEPS: usize = 384;

/// Its memory is taken at once, and its tables are filled when the size is first met.
pub(super) struct Plan {
    pub(super) size: BlockSize,
    pub(super) windows: usize,
    pub(super) steps: usize,
    is_filled: bool,
    /// For each place of the circular buffer: its row times [`LANES`], plus its lane. The three
    /// streams follow each other, and each has its tail in a row of its own.
    pub(super) cells: Vec<u16>,
    pub(super) interleave: Shuffle,
    pub(super) deinterleave: Shuffle,
}

impl Plan {
    pub(super) fn new(size: BlockSize) -> Self {
        let bits = size.bits();
        let most = (bits / MIN_STEPS).min(LANES);
        let windows = (1..=most)
            .rfind(|&count| bits.is_multiple_of(count))
            .unwrap_or(1);
        let steps = bits / windows;
        Self {
            size,
            windows,
            steps,
            is_filled: false,
            cells: vec![0; 3 * (bits + TAIL_PLACES)],
            interleave: Shuffle::new(steps),
            deinterleave: Shuffle::new(steps),
        }
    }

    pub(super) fn stream_rows(&self) -> usize {
        self.steps + 1
    }

    pub(super) fn fill(&mut self) {
        if std::mem::replace(&mut self.is_filled, true) {
            return;
        }
        let (size, windows, steps, rows) =
            (self.size, self.windows, self.steps, self.stream_rows());
        CircularBuffer::new(size).for_each(|place, stream, index| {
            let (step, lane) = match index.checked_sub(size.bits()) {
                Some(tail_place) => (steps, tail_place),
                None => (index % steps, index / steps),
            };
            self.cells[place] = ((stream * rows + step) * LANES + lane) as u16;
        });

        // Window w reads from (f1 w + f2 w² steps + 2 f2 w step) windows further on than window 0.
        let per_lane = |of: &dyn Fn(usize) -> usize| -> [i16; LANES] {
            std::array::from_fn(|lane| (of(lane) as u32 % windows as u32) as i16)
        };
        let mut ahead = per_lane(&|lane| lane * (size.linear + size.quadratic * lane * steps));
        let growth = per_lane(&|lane| 2 * size.quadratic * lane);
        let wrapped = |sum: i16| {
            if sum < windows as i16 {
                sum
            } else {
                sum.wrapping_sub(windows as i16)
            }
        };
        let unmoved = Row(std::array::from_fn(|lane| lane as i16));
        for step in 0..steps {
            let source = size.interleaved(step);
            let (row, first_lane) = (source % steps, (source / steps) as i16);
            let (mut lanes, mut inverse) = (unmoved, unmoved);
            for (lane, ahead) in ahead[..windows].iter().enumerate() {
                lanes.0[lane] = wrapped(ahead.wrapping_add(first_lane));
                inverse.0[lanes.0[lane] as usize % LANES] = lane as i16;
            }
            for (ahead, growth) in ahead.iter_mut().zip(growth) {
                *ahead = wrapped(ahead.wrapping_add(growth));
            }
            (self.interleave.rows[step], self.interleave.lanes[step]) = (row, lanes);
            (self.deinterleave.rows[row], self.deinterleave.lanes[row]) = (step, inverse);
        }
    }
}
