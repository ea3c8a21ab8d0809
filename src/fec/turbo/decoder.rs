//! An iterative max-log-MAP decoder that works on up to 32 windows of a block at once.
//!
//! The interleaver sends the same step of all windows to one other step, whenever the number of
//! windows divides the block. Each window starts from the metrics that its neighbour reached in
//! the iteration before.

use super::kernels::{self, CHANNEL_LIMIT, IMPOSSIBLE, Inputs, LANES, Metrics, Row, Shuffle};
use super::rate_matching::CircularBuffer;
use super::{
    BlockSize, MAX_BLOCK_BITS, MAX_STREAM_BITS, STATES, TAIL_PLACES, tail_place, terminating_input,
    transition,
};

/// Shorter windows cost sensitivity at high code rates, where few steps have a parity bit.
const MIN_STEPS: usize = 48;
/// The longest window of any block size.
const MAX_STEPS: usize = 384;
/// Room for the longest window and the tail, as a power of two.
const STREAM_ROWS: usize = (MAX_STEPS + 1).next_power_of_two();
/// Runs of one constituent decoder: two make an iteration.
const MAX_PASSES: usize = 32;
/// The decoder gives up after this many passes in a row without progress.
const PATIENCE: usize = 6;

/// The soft bits of one transmission of a code block, in the order of rate matching.
#[derive(Clone, Copy)]
pub(crate) struct Reception<'a> {
    pub(crate) soft_bits: &'a [i8],
    pub(crate) redundancy_version: usize,
}

/// How the blocks of one size lie in rows and lanes.
struct Plan {
    size: Option<BlockSize>,
    windows: usize,
    steps: usize,
    /// The row times [`LANES`], plus the lane, of each bit. The tail follows in a row of its own.
    cells: Vec<u16>,
    interleave: Shuffle,
    deinterleave: Shuffle,
}

impl Plan {
    fn prepare(&mut self, size: BlockSize) {
        if self.size.replace(size) == Some(size) {
            return;
        }
        let bits = size.bits();
        let most = (bits / MIN_STEPS).min(LANES);
        let windows = (1..=most)
            .rfind(|&count| bits.is_multiple_of(count))
            .unwrap_or(1);
        let steps = bits / windows;
        (self.windows, self.steps) = (windows, steps);

        for (lane, cells) in self.cells[..bits].chunks_mut(steps).enumerate() {
            for (step, cell) in cells.iter_mut().enumerate() {
                *cell = (step * LANES + lane) as u16;
            }
        }
        for place in 0..TAIL_PLACES {
            self.cells[bits + place] = (steps * LANES + place) as u16;
        }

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

/// One constituent decoder's metrics at the edges of its windows.
#[derive(Default)]
struct Edges {
    starts: Metrics,
    ends: Metrics,
}

impl Edges {
    /// The block starts in state 0, and `tail` tells of the state that it ends in.
    fn new(windows: usize, tail: [i16; 6]) -> Self {
        let mut edges = Self::default();
        for first_state in 0..STATES {
            edges.starts[first_state].0[0] = if first_state == 0 { 0 } else { IMPOSSIBLE };
            let (mut state, mut metric) = (first_state, 0);
            for soft in tail.chunks(2) {
                let input = terminating_input(state);
                let (next, parity) = transition(state, input);
                metric -= soft[0] * input as i16 + soft[1] * parity as i16;
                state = next;
            }
            edges.ends[first_state].0[windows - 1] = metric;
        }
        edges
    }

    fn pass_to_neighbours(&mut self, windows: usize, forward: &Metrics, backward: &Metrics) {
        for state in 0..STATES {
            self.starts[state].0[1..windows].copy_from_slice(&forward[state].0[..windows - 1]);
            self.ends[state].0[..windows - 1].copy_from_slice(&backward[state].0[1..windows]);
        }
    }
}

pub(crate) struct Decoder {
    plan: Plan,
    buffer: Vec<i16>,
    streams: [Vec<Row>; 3],
    interleaved_systematic: Vec<Row>,
    prior: Vec<Row>,
    extrinsic: Vec<Row>,
    posterior: Vec<Row>,
    forward: Vec<Metrics>,
    decisions: Vec<[u16; LANES]>,
    bytes: Vec<u8>,
}

impl Decoder {
    pub(crate) fn new() -> Self {
        let rows = || vec![Row::default(); STREAM_ROWS];
        Self {
            plan: Plan {
                size: None,
                windows: 0,
                steps: 0,
                cells: vec![0; MAX_STREAM_BITS],
                interleave: Shuffle::new(MAX_STEPS),
                deinterleave: Shuffle::new(MAX_STEPS),
            },
            buffer: vec![0; 3 * MAX_STREAM_BITS],
            streams: [rows(), rows(), rows()],
            interleaved_systematic: rows(),
            prior: rows(),
            extrinsic: rows(),
            posterior: rows(),
            forward: vec![Metrics::default(); MAX_STEPS + 1],
            decisions: vec![[0; LANES]; MAX_STEPS / 16],
            bytes: vec![0; MAX_BLOCK_BITS / 8 + 4],
        }
    }

    /// Iterates on the sum of `receptions` until `is_correct` accepts the block's bytes.
    pub(crate) fn decode<'a>(
        &mut self,
        size: BlockSize,
        receptions: impl IntoIterator<Item = Reception<'a>>,
        mut is_correct: impl FnMut(&[u8]) -> bool,
    ) -> Option<&[u8]> {
        self.plan.prepare(size);
        self.load(size, receptions);
        let Plan { windows, steps, .. } = self.plan;
        let mut edges = [0, 1].map(|encoder| {
            let tail = std::array::from_fn(|index| {
                let (stream, place) = tail_place(encoder, index);
                self.streams[stream][steps].0[place]
            });
            Edges::new(windows, tail)
        });
        self.prior[..steps].fill(Row::default());

        let (mut fewest_doubts, mut last_progress) = (usize::MAX, 0);
        for pass in 0..MAX_PASSES {
            let interleaved = pass % 2 == 1;
            let doubts = self.run_pass(interleaved, &mut edges[pass % 2]);
            // The first passes have few opinions to overturn, so their counts set no record.
            if pass >= 2 && doubts < fewest_doubts {
                (fewest_doubts, last_progress) = (doubts, pass);
            }
            let is_last = pass + 1 == MAX_PASSES || pass - last_progress == PATIENCE;
            // A check costs about as much as a pass, so it waits until the decisions settle.
            if is_last || doubts <= 2 + size.bits() / 512 {
                self.pack_decisions(interleaved);
                if is_correct(&self.bytes[..size.bits() / 8]) {
                    return Some(&self.bytes[..size.bits() / 8]);
                }
            }
            if is_last {
                break;
            }
        }
        None
    }

    /// Undoes rate matching.
    fn load<'a>(&mut self, size: BlockSize, receptions: impl IntoIterator<Item = Reception<'a>>) {
        let layout = CircularBuffer::new(size);
        let buffer = &mut self.buffer[..layout.len()];
        buffer.fill(0);
        for Reception {
            soft_bits,
            redundancy_version,
        } in receptions
        {
            for (sent, places) in layout.runs(redundancy_version, soft_bits.len()) {
                for (sum, &soft) in buffer[places].iter_mut().zip(&soft_bits[sent]) {
                    // Doubling leaves room for the rounding of the extrinsic values.
                    *sum = sum
                        .wrapping_add(i16::from(soft) << 1)
                        .clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT);
                }
            }
        }
        let Plan {
            steps,
            cells,
            interleave,
            ..
        } = &self.plan;
        // Arrays whose lengths the compiler can see spare this loop most of its bounds checks.
        let (cells, buffer) = (
            &cells[..MAX_STREAM_BITS],
            &self.buffer[..3 * MAX_STREAM_BITS],
        );
        let [systematic, first, second] =
            self.streams.each_mut().map(|rows| &mut rows[..STREAM_ROWS]);
        let streams = [systematic, first, second];
        layout.for_each(|place, stream, index| {
            let cell = usize::from(cells[index]);
            streams[stream][cell / LANES % STREAM_ROWS].0[cell % LANES] = buffer[place];
        });
        interleave.apply(&self.streams[0], &mut self.interleaved_systematic[..*steps]);
    }

    /// Runs one constituent decoder, and counts the bits that it overturned or left undecided.
    fn run_pass(&mut self, interleaved: bool, edges: &mut Edges) -> usize {
        let Plan { windows, steps, .. } = self.plan;
        let (systematic, parity, to_other_order) = if interleaved {
            (
                &self.interleaved_systematic,
                &self.streams[2],
                &self.plan.deinterleave,
            )
        } else {
            (&self.streams[0], &self.streams[1], &self.plan.interleave)
        };
        let inputs = Inputs {
            systematic: &systematic[..steps],
            parity,
            prior: &self.prior,
        };
        self.forward[0] = edges.starts;
        kernels::run_forward(inputs, &mut self.forward);
        let mut backward = edges.ends;
        let doubts = kernels::run_backward(
            inputs,
            &self.forward,
            &mut backward,
            &mut self.extrinsic,
            &mut self.posterior,
        );
        edges.pass_to_neighbours(windows, &self.forward[steps], &backward);
        to_other_order.apply(&self.extrinsic, &mut self.prior[..steps]);
        doubts.0[..windows]
            .iter()
            .map(|&count| count as usize)
            .sum()
    }

    fn pack_decisions(&mut self, interleaved: bool) {
        let Plan { windows, steps, .. } = self.plan;
        let posterior = if interleaved {
            self.plan
                .deinterleave
                .apply(&self.posterior, &mut self.extrinsic[..steps]);
            &self.extrinsic[..steps]
        } else {
            &self.posterior[..steps]
        };
        for (words, rows) in self.decisions.iter_mut().zip(posterior.chunks(16)) {
            *words = kernels::decide(rows);
        }
        let (mut pending, mut pending_bits, mut written) = (0u32, 0, 0);
        for lane in 0..windows {
            for (words, rows) in self.decisions.iter().zip(posterior.chunks(16)) {
                pending = pending << rows.len() | u32::from(words[lane]);
                pending_bits += rows.len();
                let aligned = pending << (32 - pending_bits);
                self.bytes[written..written + 4].copy_from_slice(&aligned.to_be_bytes());
                written += pending_bits / 8;
                pending_bits %= 8;
            }
        }
    }
}
