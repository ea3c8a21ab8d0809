//! The update of one row: its old messages in the beliefs are swapped for new ones.
//!
//! There is a copy of the code for each number of edges, so that no loop over them is left.

use super::beliefs::{Beliefs, Route};
use super::check_node::{CheckNode, Replies};
use super::graph::{MAX_LIFTING, MAX_ROW_EDGES};
use super::lanes::{Lanes, MIN_WIDTH, valid_lanes, vectors};

pub(super) const MAX_VECTORS: usize = MAX_LIFTING / MIN_WIDTH;

pub(super) struct Row<'a> {
    pub(super) lifting: usize,
    pub(super) sources: &'a [Route],
    pub(super) targets: &'a [u16],
    pub(super) beliefs: &'a mut Beliefs,
    /// The row's messages, ordered by vector and then by edge.
    pub(super) messages: &'a mut [i8],
}

/// A loop over `$edges`. For native lanes that is the constant `$bound`, and the body is repeated
/// in the source, since the compiler would not unroll so much by itself.
macro_rules! for_each_edge {
    ($edge:ident in 0..$edges:ident, $lanes:ident, $bound:ident, $body:block) => {
        if const { $lanes::IS_NATIVE } {
            for_each_edge!($edge < $bound, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18);
        } else {
            #[allow(clippy::needless_range_loop, reason = "the body is that of the unrolled form")]
            for $edge in 0..$edges $body
        }
    };
    ($edge:ident < $bound:ident, $body:block, $($value:literal)*) => {$(
        if const { $value < $bound } {
            let $edge: usize = $value % $bound;
            $body
        }
    )*};
}

impl Row<'_> {
    /// Returns how many checks their inputs did not satisfy. `replies` is scratch.
    #[inline(always)]
    pub(super) fn update_core<V: Lanes, const FRESH: bool>(
        self,
        replies: &mut [Replies<V>; MAX_VECTORS],
    ) -> u32 {
        if const { V::IS_NATIVE } {
            match self.sources.len() {
                8 => return self.in_two_passes::<V, FRESH, 8>(replies),
                10 => return self.in_two_passes::<V, FRESH, 10>(replies),
                _ => {}
            }
        }
        self.in_two_passes::<V, FRESH, MAX_ROW_EDGES>(replies)
    }

    /// Returns the same. The row's own `parity` bits hear from no other check, so they need neither
    /// beliefs nor messages.
    #[inline(always)]
    pub(super) fn update_extension<V: Lanes, const FRESH: bool>(self, parity: &[i8]) -> u32 {
        if const { V::IS_NATIVE } {
            match self.sources.len() {
                2 => return self.in_one_pass::<V, FRESH, 2>(parity),
                3 => return self.in_one_pass::<V, FRESH, 3>(parity),
                4 => return self.in_one_pass::<V, FRESH, 4>(parity),
                5 => return self.in_one_pass::<V, FRESH, 5>(parity),
                6 => return self.in_one_pass::<V, FRESH, 6>(parity),
                7 => return self.in_one_pass::<V, FRESH, 7>(parity),
                8 => return self.in_one_pass::<V, FRESH, 8>(parity),
                _ => {}
            }
        }
        self.in_one_pass::<V, FRESH, 9>(parity)
    }

    /// `EDGES` is the row's number of edges, or for lanes that are not native a bound on it.
    #[inline(always)]
    fn edges<V: Lanes, const EDGES: usize>(&self) -> usize {
        debug_assert!(!V::IS_NATIVE || self.sources.len() == EDGES);
        if V::IS_NATIVE {
            EDGES
        } else {
            self.sources.len()
        }
    }

    /// For a row whose inputs fit in the registers. It must not write where it reads.
    #[inline(always)]
    fn in_one_pass<V: Lanes, const FRESH: bool, const EDGES: usize>(self, parity: &[i8]) -> u32 {
        let edges = self.edges::<V, EDGES>();
        let (sources, targets) = (&self.sources[..edges], &self.targets[..edges]);
        let (mut inputs, mut failed) = ([V::splat(0); EDGES], 0);
        let all_messages = self.messages.chunks_exact_mut(edges * V::WIDTH);
        for (check, messages) in vectors::<V>(self.lifting).zip(all_messages) {
            let mut node = CheckNode::with_parity(V::load(parity, check));
            for_each_edge!(edge in 0..edges, V, EDGES, {
                inputs[edge] = input::<V, FRESH>(self.beliefs.load(&sources[edge], check), messages, edge);
                if edge % 2 == 1 {
                    node.hear_two(inputs[edge & !1], inputs[edge]);
                }
            });
            if edges % 2 == 1 {
                node.hear(inputs[edges - 1]);
            }
            failed += (node.failed_lanes() & valid_lanes::<V>(self.lifting - check)).count_ones();
            let replies = node.replies();
            for_each_edge!(edge in 0..edges, V, EDGES, {
                let belief = answer(&replies, inputs[edge], messages, edge);
                belief.store(self.beliefs.column_mut(targets[edge]), check);
            });
        }
        for &target in targets {
            self.beliefs.close::<V>(target, self.lifting);
        }
        failed
    }

    /// For a heavy row. Its inputs wait in place of its messages, and since it reads all before it
    /// writes any, it may write where it read, which spares the cache.
    #[inline(always)]
    fn in_two_passes<V: Lanes, const FRESH: bool, const EDGES: usize>(
        self,
        replies: &mut [Replies<V>; MAX_VECTORS],
    ) -> u32 {
        let edges = self.edges::<V, EDGES>();
        let (sources, targets) = (&self.sources[..edges], &self.targets[..edges]);
        let mut failed = 0;
        let all_messages = self.messages.chunks_exact_mut(edges * V::WIDTH);
        for (check, messages) in vectors::<V>(self.lifting).zip(all_messages) {
            let (mut node, mut pair) = (CheckNode::<V>::new(), [V::splat(0); 2]);
            for_each_edge!(edge in 0..edges, V, EDGES, {
                pair[edge % 2] = input::<V, FRESH>(self.beliefs.load(&sources[edge], check), messages, edge);
                pair[edge % 2].store(messages, edge * V::WIDTH);
                if edge % 2 == 1 {
                    node.hear_two(pair[0], pair[1]);
                }
            });
            if edges % 2 == 1 {
                node.hear(pair[0]);
            }
            failed += (node.failed_lanes() & valid_lanes::<V>(self.lifting - check)).count_ones();
            replies[check / V::WIDTH] = node.replies();
        }
        let all_messages = self.messages.chunks_exact_mut(edges * V::WIDTH);
        for (check, messages) in vectors::<V>(self.lifting).zip(all_messages) {
            let replies = replies[check / V::WIDTH];
            for_each_edge!(edge in 0..edges, V, EDGES, {
                let belief = answer(&replies, V::load(messages, edge * V::WIDTH), messages, edge);
                belief.store(self.beliefs.column_mut(targets[edge]), check);
            });
        }
        for &target in targets {
            self.beliefs.close::<V>(target, self.lifting);
        }
        failed
    }
}

/// A belief without what the check last added to it. `FRESH` messages are yet to be written.
#[inline(always)]
fn input<V: Lanes, const FRESH: bool>(belief: V, messages: &[i8], edge: usize) -> V {
    if FRESH {
        belief
    } else {
        belief.saturating_sub(V::load(messages, edge * V::WIDTH))
    }
}

/// Stores the new message, and returns the new belief.
#[inline(always)]
fn answer<V: Lanes>(replies: &Replies<V>, input: V, messages: &mut [i8], edge: usize) -> V {
    let belief = input.saturating_add(replies.to(input));
    // Keeping only what the belief took in lets saturation be undone exactly.
    belief.wrapping_sub(input).store(messages, edge * V::WIDTH);
    belief
}
