//! Layered min-sum decoding of one code word in 8 bits, one check in each lane of a vector.
//!
//! Nothing is ever rotated. A core column stays in the order of the row that last wrote it, with
//! its first vectors repeated at its end, and the next row reads it from an offset. A row reads all
//! its columns before it writes any, so they are updated in place.

use std::ops::Range;

use super::check_node::{CheckNode, Replies};
use super::graph::{
    BaseGraph, CORE_ROWS, Edge, MAX_COLUMNS, MAX_CORE_COLUMNS, MAX_EDGES, MAX_LIFTING, Matrix,
};
use super::lanes::{Lanes, MAX_WIDTH, Portable, over_lanes, pack_signs};
use super::packed;
use crate::dsp::simd::Aligned;

/// The most that a received bit is believed: 6.5 nats. Interference makes bits confidently wrong,
/// and outvoting them takes headroom below 127.
pub(super) const CHANNEL_LIMIT: i8 = 26;

/// How many vectors of checks are worked on together. Three fill the registers of AVX2.
const GROUP: usize = 3;
const MAX_VECTORS: usize = MAX_LIFTING / Portable::WIDTH;

pub(super) struct MinSum {
    matrix: Matrix,
    /// One bit for each row in use.
    rows: u64,
    /// Whether `messages` belong to an earlier code word.
    fresh: bool,
    /// The received soft bits, by position.
    channel: Aligned<i8>,
    beliefs: Box<Beliefs>,
    /// What each check last added to each belief, in the order of use. While a row is being
    /// updated, its inputs wait here.
    messages: Aligned<i8>,
    /// The beliefs in the information bits, by position.
    ordered: Aligned<i8>,
}

/// The beliefs in the core columns.
#[repr(C, align(64))]
struct Beliefs {
    /// Only its start is used. It is this long so that no 16-bit address needs a bounds check.
    values: [i8; (1 << 16) + GROUP * MAX_WIDTH],
    /// For each column, the bit that it starts with.
    rotations: [u16; 256],
}

impl Beliefs {
    #[inline(always)]
    fn address(column: usize, offset: usize) -> usize {
        usize::from((column * (MAX_LIFTING + GROUP * MAX_WIDTH) + offset) as u16)
    }

    /// `N` vectors of a column, from bit `shift` + `check` on and wrapping at Z.
    #[inline(always)]
    fn load<V: Lanes, const N: usize>(
        &self,
        column: usize,
        shift: usize,
        check: usize,
        lifting: usize,
    ) -> [V; N] {
        let offset = shift.wrapping_sub(usize::from(self.rotations[column]));
        let offset = offset.min(offset.wrapping_add(lifting)) + check;
        let start = Self::address(column, offset.min(offset.wrapping_sub(lifting)));
        load_group(&self.values, start)
    }

    /// The reverse of `load`, for a whole column: the group with `check` 0 must come last.
    #[inline(always)]
    fn store<V: Lanes, const N: usize>(
        &mut self,
        column: usize,
        shift: usize,
        check: usize,
        lifting: usize,
        vectors: [V; N],
    ) {
        store_group(vectors, &mut self.values, Self::address(column, check));
        if check == 0 {
            store_group(vectors, &mut self.values, Self::address(column, lifting));
            self.rotations[column] = shift as u16;
        }
    }
}

#[inline(always)]
fn load_group<V: Lanes, const N: usize>(values: &[i8], start: usize) -> [V; N] {
    let (values, mut vectors) = (&values[start..][..N * V::WIDTH], [V::splat(0); N]);
    for (i, vector) in vectors.iter_mut().enumerate() {
        *vector = V::load(values, i * V::WIDTH);
    }
    vectors
}

#[inline(always)]
fn store_group<V: Lanes, const N: usize>(vectors: [V; N], values: &mut [i8], start: usize) {
    let values = &mut values[start..][..N * V::WIDTH];
    for (i, vector) in vectors.into_iter().enumerate() {
        vector.store(values, i * V::WIDTH);
    }
}

/// One bit for each lane that holds one of `remaining` items. The other lanes hold rubbish.
#[inline(always)]
fn valid_lanes<V: Lanes>(remaining: usize) -> u64 {
    u64::MAX >> (64 - remaining.min(V::WIDTH))
}

/// Runs `$body` for each group of a column's vectors, the first group last. `$check` is where the
/// group starts, and the constant `$size` counts its vectors.
macro_rules! for_each_group {
    ($check:ident, $size:ident in $lifting:expr, $lanes:ident, $body:block) => {{
        let vectors = $lifting.div_ceil($lanes::WIDTH);
        let mut $check = vectors / GROUP * GROUP * $lanes::WIDTH;
        if vectors % GROUP == 1 {
            const $size: usize = 1;
            $body
        } else if vectors % GROUP == 2 {
            const $size: usize = 2;
            $body
        }
        while $check > 0 {
            const $size: usize = GROUP;
            $check -= GROUP * $lanes::WIDTH;
            $body
        }
    }};
}

impl MinSum {
    pub(super) fn new() -> Self {
        Self {
            matrix: Matrix::at_least(BaseGraph::One, MAX_LIFTING),
            rows: 0,
            fresh: true,
            channel: Aligned::zeroed(MAX_COLUMNS * MAX_LIFTING + MAX_WIDTH),
            beliefs: Box::new(Beliefs {
                values: [0; _],
                rotations: [0; _],
            }),
            messages: Aligned::zeroed(MAX_EDGES * MAX_LIFTING),
            ordered: Aligned::zeroed(MAX_CORE_COLUMNS * MAX_LIFTING),
        }
    }

    /// Where the caller puts the soft bits, by position, before `start`.
    pub(super) fn channel_mut(&mut self) -> &mut [i8] {
        &mut self.channel
    }

    /// Begins a code word. `rows` has a bit for each row to use, and `fillers` are certain zeros.
    pub(super) fn start(&mut self, matrix: Matrix, rows: u64, fillers: Range<usize>) {
        (self.matrix, self.rows, self.fresh) = (matrix, rows, true);
        load_core(self, fillers);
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

    /// The beliefs in the core columns, by position.
    #[cfg(test)]
    pub(super) fn core_beliefs(&self) -> Vec<i8> {
        let in_order = |column| {
            let mut beliefs = self.beliefs.values[Beliefs::address(column, 0)..]
                [..self.matrix.lifting()]
                .to_vec();
            beliefs.rotate_right(usize::from(self.beliefs.rotations[column]));
            beliefs
        };
        (0..self.matrix.graph().core_columns())
            .flat_map(in_order)
            .collect()
    }

    #[inline(always)]
    fn iteration<V: Lanes, const FRESH: bool>(&mut self) -> usize {
        let (matrix, lifting) = (self.matrix, self.matrix.lifting());
        let parity = &self.channel[matrix.graph().information_columns() * lifting..];
        let mut messages = &mut *self.messages;
        let mut replies = [CheckNode::<V>::new().replies(); MAX_VECTORS];
        let mut failed = 0;
        for index in matrix
            .graph()
            .schedule()
            .filter(|row| self.rows >> row & 1 == 1)
        {
            let edges = matrix.row(index);
            let own;
            (own, messages) =
                messages.split_at_mut(edges.len() * lifting.next_multiple_of(V::WIDTH));
            let mut row = Row {
                edges,
                lifting,
                parity: (index >= CORE_ROWS).then(|| &parity[index * lifting..]),
                beliefs: &mut self.beliefs,
                messages: own,
            };
            for_each_group!(check, N in lifting, V, {
                failed += row.listen::<V, N, FRESH>(check, &mut replies[check / V::WIDTH..]);
            });
            for_each_group!(check, N in lifting, V, {
                row.answer::<V, N>(check, &replies[check / V::WIDTH..]);
            });
        }
        failed as usize
    }
}

/// One row during its update.
struct Row<'a> {
    edges: &'a [Edge],
    lifting: usize,
    /// An extension's own parity bits. They hear from no other check, so they need neither beliefs
    /// nor messages.
    parity: Option<&'a [i8]>,
    beliefs: &'a mut Beliefs,
    /// By group, then edge, then vector.
    messages: &'a mut [i8],
}

impl Row<'_> {
    /// Takes the old messages out of the beliefs, and works out the replies of `N` vectors of
    /// checks. Counts those that failed.
    #[inline(always)]
    fn listen<V: Lanes, const N: usize, const FRESH: bool>(
        &mut self,
        check: usize,
        replies: &mut [Replies<V>],
    ) -> u32 {
        let mut nodes = [CheckNode::<V>::new(); N];
        if let Some(parity) = self.parity {
            let parity = &parity[check..][..N * V::WIDTH];
            for (i, node) in nodes.iter_mut().enumerate() {
                node.hear(V::load(parity, i * V::WIDTH));
            }
        }
        let mut rest = &mut self.messages[check * self.edges.len()..];
        for edge in self.edges {
            let messages;
            (messages, rest) = rest.split_at_mut(N * V::WIDTH);
            let beliefs: [V; N] =
                self.beliefs
                    .load(edge.column(), edge.shift(), check, self.lifting);
            for (i, mut input) in beliefs.into_iter().enumerate() {
                if !FRESH {
                    input = input.saturating_sub(V::load(messages, i * V::WIDTH));
                }
                input.store(messages, i * V::WIDTH);
                nodes[i].hear(input);
            }
        }
        let (mut failed, replies) = (0, &mut replies[..N]);
        for (i, node) in nodes.into_iter().enumerate() {
            let valid = valid_lanes::<V>(self.lifting - check - i * V::WIDTH);
            failed += (node.failed_lanes() & valid).count_ones();
            replies[i] = node.replies();
        }
        failed
    }

    /// Adds the replies of `N` vectors of checks to their inputs, which makes the new beliefs.
    #[inline(always)]
    fn answer<V: Lanes, const N: usize>(&mut self, check: usize, replies: &[Replies<V>]) {
        let replies: [Replies<V>; N] = *replies.first_chunk().expect("one for each vector");
        let mut rest = &mut self.messages[check * self.edges.len()..];
        for edge in self.edges {
            let messages;
            (messages, rest) = rest.split_at_mut(N * V::WIDTH);
            let mut beliefs = [V::splat(0); N];
            for (i, belief) in beliefs.iter_mut().enumerate() {
                let input = V::load(messages, i * V::WIDTH);
                *belief = input.saturating_add(replies[i].to(input));
                // Keeping only what the belief took in lets saturation be undone exactly.
                belief.wrapping_sub(input).store(messages, i * V::WIDTH);
            }
            self.beliefs
                .store(edge.column(), edge.shift(), check, self.lifting, beliefs);
        }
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
    fn load_core<V>(decoder: &mut MinSum, fillers: Range<usize>) {
        let (graph, lifting) = (decoder.matrix.graph(), decoder.matrix.lifting());
        let channel = &mut *decoder.channel;
        let columns = graph.information_columns() + decoder.rows.ilog2() as usize + 1;
        for soft in &mut channel[..(columns * lifting).next_multiple_of(MAX_WIDTH)] {
            *soft = (*soft).clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT);
        }
        channel[fillers].fill(i8::MAX);
        for_each_group!(bit, N in lifting, V, {
            for column in 0..graph.core_columns() {
                let vectors: [V; N] = load_group(channel, column * lifting + bit);
                decoder.beliefs.store(column, 0, bit, lifting, vectors);
            }
        });
    }
);

over_lanes!(
    fn core_holds<V>(decoder: &MinSum) -> bool {
        let lifting = decoder.matrix.lifting();
        for row in 0..CORE_ROWS {
            for_each_group!(check, N in lifting, V, {
                let mut sums = [V::splat(0); N];
                for edge in decoder.matrix.row(row) {
                    let (column, shift) = (edge.column(), edge.shift());
                    let beliefs: [V; N] = decoder.beliefs.load(column, shift, check, lifting);
                    for (sum, belief) in sums.iter_mut().zip(beliefs) {
                        *sum = sum.xor(belief);
                    }
                }
                for (i, sum) in sums.into_iter().enumerate() {
                    let valid = valid_lanes::<V>(lifting - check - i * V::WIDTH);
                    if sum.negative_lanes() & valid != 0 {
                        return false;
                    }
                }
            });
        }
        true
    }
);

over_lanes!(
    fn decide<V>(decoder: &mut MinSum, bytes: &mut [u8]) -> bool {
        let (lifting, ordered) = (decoder.matrix.lifting(), &mut *decoder.ordered);
        // In rising order, so that each column overwrites the rubbish after the one before.
        for column in 0..decoder.matrix.graph().information_columns() {
            for_each_group!(bit, N in lifting, V, {
                let vectors: [V; N] = decoder.beliefs.load(column, 0, bit, lifting);
                store_group(vectors, ordered, column * lifting + bit);
            });
        }
        let mut words = [0; MAX_CORE_COLUMNS * packed::COLUMN_WORDS];
        let decided = pack_signs::<V>(ordered, 0..8 * bytes.len(), &mut words);
        packed::to_bytes(&words, bytes);
        decided
    }
);
