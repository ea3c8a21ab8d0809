//! An iterative max-log-MAP decoder that works on up to 32 windows of a block at once.
//!
//! The interleaver sends the same step of all windows to one other step, whenever the number of
//! windows divides the block. Each window starts from the metrics that its neighbour reached in
//! the iteration before.

use super::kernels::{self, CHANNEL_LIMIT, IMPOSSIBLE, Inputs, LANES, Metrics, Row};
use super::plan::{MAX_STEPS, Plan};
use super::rate_matching::CircularBuffer;
use super::{BlockSize, MAX_BLOCK_BITS, STATES, tail_place, terminating_input, transition};

/// As many as a `u16` counts, so that no cell of a plan can be out of bounds.
const CELLS: usize = 1 << 16;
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

/// Gives `put` each cell with its soft bit. Eight are read at once, which leaves the CPU little
/// but the stores.
#[inline(always)]
fn scatter(cells: &[u16], soft_bits: &[i8], mut put: impl FnMut(usize, i16)) {
    let ((cells, last_cells), (groups, last)) =
        (cells.as_chunks::<8>(), soft_bits.as_chunks::<8>());
    for (&cells, &group) in cells.iter().zip(groups) {
        let (cells, group): ([u64; 2], u64) = (bytemuck::cast(cells), bytemuck::cast(group));
        for n in 0..8 {
            let cell = (cells[n / 4] >> (16 * (n % 4))) as u16;
            put(cell.into(), ((group >> (8 * n)) as i8).into());
        }
    }
    for (&cell, &soft) in last_cells.iter().zip(last) {
        put(cell.into(), soft.into());
    }
}

pub(crate) struct Decoder {
    /// One for each block size, rising.
    plans: Vec<Plan>,
    current: usize,
    streams: Vec<Row>,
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
        let rows = || vec![Row::default(); MAX_STEPS];
        Self {
            plans: (0..=MAX_BLOCK_BITS)
                .filter_map(BlockSize::new)
                .map(Plan::new)
                .collect(),
            current: 0,
            streams: vec![Row::default(); CELLS / LANES],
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
        self.current = (self.plans).partition_point(|plan| plan.size.bits() < size.bits());
        self.plans[self.current].fill();
        self.load(size, receptions);
        let plan = &self.plans[self.current];
        let (windows, steps, rows) = (plan.windows, plan.steps, plan.stream_rows());
        let mut edges = [0, 1].map(|encoder| {
            let tail = std::array::from_fn(|index| {
                let (stream, place) = tail_place(encoder, index);
                self.streams[stream * rows + steps].0[place]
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
            self.hand_over(pass);
        }
        None
    }

    /// Undoes rate matching.
    fn load<'a>(&mut self, size: BlockSize, receptions: impl IntoIterator<Item = Reception<'a>>) {
        let plan = &self.plans[self.current];
        self.streams[..3 * plan.stream_rows()].fill(Row::default());
        let values: &mut [i16] = &mut bytemuck::cast_slice_mut(&mut self.streams)[..CELLS];
        let (layout, mut is_first) = (CircularBuffer::new(size), true);
        for hole in layout.holes() {
            values[usize::from(plan.cells[hole])] = CHANNEL_LIMIT;
        }
        for reception in receptions {
            let soft_bits = reception.soft_bits;
            for (sent, places) in layout.runs(reception.redundancy_version, soft_bits.len()) {
                let (cells, soft_bits) = (&plan.cells[places], &soft_bits[sent]);
                // Doubling leaves room for the rounding of the extrinsic values.
                match std::mem::take(&mut is_first) {
                    true => scatter(cells, soft_bits, |cell, soft| values[cell] = 2 * soft),
                    false => scatter(cells, soft_bits, |cell, soft| {
                        values[cell] =
                            (values[cell] + 2 * soft).clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT);
                    }),
                }
            }
        }
    }

    /// Runs one constituent decoder, and counts the bits that it overturned or left undecided.
    fn run_pass(&mut self, interleaved: bool, edges: &mut Edges) -> usize {
        let plan = &self.plans[self.current];
        let (windows, steps, rows) = (plan.windows, plan.steps, plan.stream_rows());
        let (systematic, parity) = match interleaved {
            true => (&self.interleaved_systematic, &self.streams[2 * rows..]),
            false => (&self.streams, &self.streams[rows..]),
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
        doubts.0[..windows]
            .iter()
            .map(|&count| count as usize)
            .sum()
    }

    /// Prepares the pass after this one. Many blocks need none.
    fn hand_over(&mut self, pass: usize) {
        let plan = &self.plans[self.current];
        if pass == 0 {
            (plan.interleave).apply(
                &self.streams,
                &mut self.interleaved_systematic[..plan.steps],
            );
        }
        let to_other_order = [&plan.interleave, &plan.deinterleave][pass % 2];
        to_other_order.apply(&self.extrinsic, &mut self.prior[..plan.steps]);
    }

    fn pack_decisions(&mut self, interleaved: bool) {
        let plan = &self.plans[self.current];
        let (windows, steps) = (plan.windows, plan.steps);
        let posterior = if interleaved {
            plan.deinterleave
                .apply(&self.posterior, &mut self.prior[..steps]);
            &self.prior[..steps]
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
