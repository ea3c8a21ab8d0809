//! Layered min-sum decoding of one code word in 8 bits, one check in each lane of a vector.
//!
//! Nothing is ever rotated. A core column stays in the order of the row that last wrote it, with
//! its first vector repeated at its end, and the next row reads it from an offset. That row writes
//! to the column's other buffer, since it has yet to read what it would overwrite.

use super::graph::{
    BaseGraph, CORE_ROWS, Edge, MAX_COLUMNS, MAX_CORE_COLUMNS, MAX_EDGES, MAX_LIFTING, MAX_ROWS,
    Matrix, PUNCTURED_COLUMNS,
};
use super::lanes::{Lanes, MAX_WIDTH, over_lanes};
use crate::dsp::simd::Aligned;

/// The size of one buffer of one column.
const STRIDE: usize = MAX_LIFTING + MAX_WIDTH;
const BANK: usize = MAX_CORE_COLUMNS * STRIDE;
const MAX_WEIGHT: usize = 19;

pub(super) const MESSAGE_LIMIT: u8 = 63;

pub(super) struct MinSum {
    matrix: Matrix,
    /// One bit for each row in use.
    rows: u64,
    /// Whether `messages` belong to an earlier code word.
    fresh: bool,
    /// The received soft bits, by position.
    channel: Aligned<i8>,
    /// The beliefs in the core columns: two banks of buffers.
    beliefs: Aligned<i8>,
    columns: [Placement; MAX_CORE_COLUMNS],
    /// What each check last added to each belief, in the order of use.
    messages: Aligned<i8>,
    /// The beliefs in the information bits, by position.
    ordered: Aligned<i8>,
}

/// Where a column's beliefs are.
#[derive(Clone, Copy, Default)]
struct Placement {
    buffer: usize,
    spare: usize,
    /// The bit that opens the buffer; less than Z.
    rotation: usize,
}

/// A column as one row sees it.
#[derive(Clone, Copy, Default)]
struct View {
    buffer: usize,
    /// Where in the buffer the row's first check reads; less than Z.
    offset: usize,
}

impl Placement {
    #[inline(always)]
    fn view(self, shift: usize, lifting: usize) -> View {
        View {
            buffer: self.buffer,
            offset: wrapped(shift + lifting - self.rotation, lifting),
        }
    }
}

impl View {
    /// Where the vector of checks from `check` on reads.
    #[inline(always)]
    fn at(self, check: usize, lifting: usize) -> usize {
        self.buffer + wrapped(self.offset + check, lifting)
    }
}

/// `index` mod Z, for an index below 2Z.
#[inline(always)]
fn wrapped(index: usize, lifting: usize) -> usize {
    index.min(index.wrapping_sub(lifting))
}

/// One bit for each lane that holds one of `remaining` items. The other lanes hold rubbish.
#[inline(always)]
fn valid_lanes<V: Lanes>(remaining: usize) -> u64 {
    u64::MAX >> (64 - remaining.min(V::WIDTH))
}

impl MinSum {
    pub(super) fn new() -> Self {
        Self {
            matrix: Matrix::at_least(BaseGraph::One, MAX_LIFTING),
            rows: 0,
            fresh: true,
            channel: Aligned::zeroed(MAX_COLUMNS * MAX_LIFTING + MAX_WIDTH),
            beliefs: Aligned::zeroed(2 * BANK),
            columns: Default::default(),
            messages: Aligned::zeroed(MAX_EDGES * MAX_LIFTING),
            ordered: Aligned::zeroed(MAX_CORE_COLUMNS * MAX_LIFTING),
        }
    }

    /// Where the caller puts the soft bits, by position, before `start`.
    pub(super) fn channel_mut(&mut self) -> &mut [i8] {
        &mut self.channel
    }

    /// Begins a code word. `rows` has a bit for each row to use.
    pub(super) fn start(&mut self, matrix: Matrix, rows: u64) {
        (self.matrix, self.rows, self.fresh) = (matrix, rows, true);
        load_core(self);
    }

    /// Fills in the punctured columns as if every other bit were right, and tells whether the rest
    /// of the core agrees. On a clean signal that saves all iterations.
    pub(super) fn solve_punctured(&mut self) -> bool {
        solve_punctured(self)
    }

    /// Undoes `solve_punctured`.
    pub(super) fn forget_punctured(&mut self) {
        self.beliefs[..PUNCTURED_COLUMNS * STRIDE].fill(0);
    }

    /// Updates each row once, and counts the checks that their inputs did not satisfy.
    pub(super) fn iterate(&mut self) -> usize {
        let failed = if self.fresh {
            first_iteration(self)
        } else {
            later_iteration(self)
        };
        self.fresh = false;
        failed
    }

    /// Whether the hard decisions satisfy the core rows.
    pub(super) fn core_holds(&self) -> bool {
        core_holds(self)
    }

    /// Packs the first hard decisions, top bit first. False if any of these bits is undecided.
    pub(super) fn decide(&mut self, bytes: &mut [u8]) -> bool {
        decide(self, bytes)
    }

    #[inline(always)]
    fn views<'a>(&self, edges: &[Edge], views: &'a mut [View]) -> &'a [View] {
        let lifting = self.matrix.lifting();
        for (view, edge) in views.iter_mut().zip(edges) {
            *view = self.columns[edge.column()].view(edge.shift(), lifting);
        }
        &views[..edges.len()]
    }

    /// Whether the sum of some rows' edges is even at every check.
    #[inline(always)]
    fn is_even<V: Lanes>(&self, views: &[View]) -> bool {
        let (lifting, beliefs) = (self.matrix.lifting(), &*self.beliefs);
        for check in (0..lifting).step_by(V::WIDTH) {
            let mut signs = V::splat(0);
            for view in views {
                signs = signs.xor(V::load(beliefs, view.at(check, lifting)));
            }
            if signs.negative_lanes() & valid_lanes::<V>(lifting - check) != 0 {
                return false;
            }
        }
        true
    }

    #[inline(always)]
    fn iteration<V: Lanes, const FRESH: bool>(&mut self) -> usize {
        let (mut failed, mut used) = (0, 0);
        for row in schedule(self.matrix.graph()) {
            if self.rows >> row & 1 == 0 {
                continue;
            }
            let weight = self.matrix.row(row).len();
            failed += match (row < CORE_ROWS, weight) {
                (true, 8) => self.update_row::<V, 8, false, FRESH>(row, used),
                (true, 10) => self.update_row::<V, 10, false, FRESH>(row, used),
                (true, _) => self.update_row::<V, MAX_WEIGHT, false, FRESH>(row, used),
                (false, 2) => self.update_row::<V, 2, true, FRESH>(row, used),
                (false, 3) => self.update_row::<V, 3, true, FRESH>(row, used),
                (false, 4) => self.update_row::<V, 4, true, FRESH>(row, used),
                (false, 5) => self.update_row::<V, 5, true, FRESH>(row, used),
                (false, 6) => self.update_row::<V, 6, true, FRESH>(row, used),
                (false, 7) => self.update_row::<V, 7, true, FRESH>(row, used),
                (false, 8) => self.update_row::<V, 8, true, FRESH>(row, used),
                (false, _) => self.update_row::<V, 9, true, FRESH>(row, used),
            };
            used += weight * self.matrix.lifting().next_multiple_of(V::WIDTH);
        }
        failed
    }

    /// Updates a row with `WEIGHT` edges in the core, whose messages start at `first_message`.
    ///
    /// An `EXTENSION` row's own parity bit hears from no other check, so it needs neither a belief
    /// nor a message.
    #[inline(always)]
    fn update_row<V: Lanes, const WEIGHT: usize, const EXTENSION: bool, const FRESH: bool>(
        &mut self,
        row: usize,
        first_message: usize,
    ) -> usize {
        let lifting = self.matrix.lifting();
        let edges = &self.matrix.row(row)[..WEIGHT];
        let (mut views, mut targets) = ([View::default(); WEIGHT], [0; WEIGHT]);
        for i in 0..WEIGHT {
            let column = &mut self.columns[edges[i].column()];
            (views[i], targets[i]) = (column.view(edges[i].shift(), lifting), column.spare);
            *column = Placement {
                buffer: column.spare,
                spare: column.buffer,
                rotation: edges[i].shift(),
            };
        }
        let parity = &self.channel[(self.matrix.graph().information_columns() + row) * lifting..];
        let beliefs = &mut *self.beliefs;
        let mut messages = self.messages[first_message..].chunks_exact_mut(WEIGHT * V::WIDTH);

        let mut failed = 0;
        for (check, messages) in (0..lifting).step_by(V::WIDTH).zip(&mut messages) {
            let mut inputs = [V::splat(0); WEIGHT];
            let mut node = CheckNode::<V>::new();
            if EXTENSION {
                node.hear(V::load(parity, check));
            }
            for i in 0..WEIGHT {
                inputs[i] = V::load(beliefs, views[i].at(check, lifting));
                if !FRESH {
                    inputs[i] = inputs[i].saturating_sub(V::load(messages, i * V::WIDTH));
                }
                node.hear(inputs[i]);
            }
            failed += (node.failed_lanes() & valid_lanes::<V>(lifting - check)).count_ones();
            let (to_weakest, to_others) = node.magnitudes();
            for i in 0..WEIGHT {
                let size = inputs[i]
                    .magnitude()
                    .if_equal(node.least, to_weakest, to_others);
                let belief = inputs[i].saturating_add(size.with_sign_of(node.signs.xor(inputs[i])));
                belief.store(beliefs, targets[i] + check);
                // Keeping only what the belief took in lets saturation be undone exactly.
                belief.wrapping_sub(inputs[i]).store(messages, i * V::WIDTH);
            }
        }
        for target in targets {
            V::load(beliefs, target).store(beliefs, target + lifting);
        }
        failed as usize
    }
}

pub(super) fn schedule(graph: BaseGraph) -> impl Iterator<Item = usize> {
    [1, 0].into_iter().chain(2..graph.rows().min(MAX_ROWS))
}

/// What a vector of checks knows about its inputs.
struct CheckNode<V> {
    signs: V,
    least: V,
    second: V,
}

impl<V: Lanes> CheckNode<V> {
    #[inline(always)]
    fn new() -> Self {
        Self {
            signs: V::splat(0),
            least: V::splat(255),
            second: V::splat(255),
        }
    }

    #[inline(always)]
    fn hear(&mut self, input: V) {
        let magnitude = input.magnitude();
        self.signs = self.signs.xor(input);
        self.second = self.second.min(self.least.max(magnitude));
        self.least = self.least.min(magnitude);
    }

    #[inline(always)]
    fn failed_lanes(&self) -> u64 {
        self.signs.negative_lanes() | self.least.zero_lanes()
    }

    #[inline(always)]
    fn magnitudes(&self) -> (V, V) {
        let (one, limit) = (V::splat(1), V::splat(MESSAGE_LIMIT));
        (
            self.second.reduced_by(one).min(limit),
            self.least.reduced_by(one).min(limit),
        )
    }
}

over_lanes!(
    fn first_iteration<V>(decoder: &mut MinSum) -> usize {
        decoder.iteration::<V, true>()
    }
);

over_lanes!(
    fn later_iteration<V>(decoder: &mut MinSum) -> usize {
        decoder.iteration::<V, false>()
    }
);

over_lanes!(
    fn load_core<V>(decoder: &mut MinSum) {
        let lifting = decoder.matrix.lifting();
        let (channel, beliefs) = (&*decoder.channel, &mut *decoder.beliefs);
        for column in 0..decoder.matrix.graph().core_columns() {
            let (source, buffer) = (column * lifting, column * STRIDE);
            decoder.columns[column] = Placement {
                buffer,
                spare: buffer + BANK,
                rotation: 0,
            };
            for bit in (0..lifting).step_by(V::WIDTH) {
                V::load(channel, source + bit).store(beliefs, buffer + bit);
            }
            V::load(channel, source).store(beliefs, buffer + lifting);
        }
    }
);

over_lanes!(
    fn solve_punctured<V>(decoder: &mut MinSum) -> bool {
        let (matrix, lifting) = (decoder.matrix, decoder.matrix.lifting());
        let mut views = [View::default(); 2 * MAX_WEIGHT];
        // In both graphs, row 1 has column 0 but not column 1, and row 0 has both.
        for (column, row) in [(0, 1), (1, 0)] {
            let edges = matrix.row(row);
            decoder.views(edges, &mut views);
            // The unknown column trades places with the first, which leaves the known ones together.
            views.swap(0, column);
            let (target, beliefs) = (views[0].buffer, &mut *decoder.beliefs);
            for check in (0..lifting).step_by(V::WIDTH) {
                let (mut signs, mut least) = (V::splat(0), V::splat(1));
                for view in &views[1..edges.len()] {
                    let input = V::load(beliefs, view.at(check, lifting));
                    (signs, least) = (signs.xor(input), least.min(input));
                }
                // A sum with an erased term stays undecided.
                least.with_sign_of(signs).store(beliefs, target + check);
            }
            V::load(beliefs, target).store(beliefs, target + lifting);
            decoder.columns[column].rotation = edges[column].shift();
        }
        // The sum of the other two rows lacks the last core column, which high rates cut short.
        let weight = decoder.views(matrix.row(2), &mut views).len();
        let weight = weight + decoder.views(matrix.row(3), &mut views[weight..]).len();
        decoder.is_even::<V>(&views[..weight])
    }
);

over_lanes!(
    fn core_holds<V>(decoder: &MinSum) -> bool {
        let mut views = [View::default(); MAX_WEIGHT];
        for row in 0..CORE_ROWS {
            if !decoder.is_even::<V>(decoder.views(decoder.matrix.row(row), &mut views)) {
                return false;
            }
        }
        true
    }
);

over_lanes!(
    fn decide<V>(decoder: &mut MinSum, bytes: &mut [u8]) -> bool {
        let lifting = decoder.matrix.lifting();
        let (beliefs, ordered) = (&*decoder.beliefs, &mut *decoder.ordered);
        let columns = &decoder.columns[..decoder.matrix.graph().information_columns()];
        for (column, placement) in columns.iter().enumerate() {
            let view = placement.view(0, lifting);
            for bit in (0..lifting).step_by(V::WIDTH) {
                V::load(beliefs, view.at(bit, lifting)).store(ordered, column * lifting + bit);
            }
        }

        let mut undecided = 0;
        let whole = 8 * bytes.len() / V::WIDTH * V::WIDTH;
        let mut groups = bytes.chunks_exact_mut(V::WIDTH / 8);
        for (bit, group) in (0..).step_by(V::WIDTH).zip(&mut groups) {
            let soft = V::load(ordered, bit);
            undecided |= soft.zero_lanes();
            group.copy_from_slice(&soft.negative_lanes().to_le_bytes()[..V::WIDTH / 8]);
        }
        let (soft, tail) = (V::load(ordered, whole), groups.into_remainder());
        undecided |= soft.zero_lanes() & ((1 << (8 * tail.len())) - 1);
        tail.copy_from_slice(&soft.negative_lanes().to_le_bytes()[..tail.len()]);
        for byte in bytes {
            *byte = byte.reverse_bits();
        }
        undecided == 0
    }
);
