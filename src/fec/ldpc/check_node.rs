//! What a parity check tells each of its bits.
//!
//! Plain min-sum answers with the least magnitude among the other inputs. That overstates when
//! several inputs are about as weak, which at low rates costs about 0.5 dB even with a tuned offset. So
//! this rule keeps three magnitudes and combines them as sum-product would. The extra work is
//! mostly for each check, not for each edge.

use super::lanes::Lanes;
use crate::dsp::modulation::SOFT_UNITS_PER_NAT;

const _: () = assert!(
    SOFT_UNITS_PER_NAT == 4.0,
    "the constants here are in quarter nats"
);

/// The most that a received bit is believed: 6.5 nats. Interference makes bits confidently wrong,
/// and outvoting them takes headroom below 127.
pub(super) const CHANNEL_LIMIT: i8 = 26;
/// Every check starts out as if it had heard three inputs of this size, which caps its replies.
pub(super) const MESSAGE_LIMIT: u8 = 63;
/// An input that is this much stronger than another no longer weakens their sum.
pub(super) const REACH: u8 = 10;

/// What a vector of checks has heard.
#[derive(Clone, Copy)]
pub(super) struct CheckNode<V> {
    /// Negative where an odd number of inputs were.
    signs: V,
    /// The least magnitudes, rising.
    weakest: [V; 3],
}

/// What a vector of checks answers to positive inputs.
#[derive(Clone, Copy)]
pub(super) struct Replies<V> {
    least: V,
    to_weakest: V,
    to_others: V,
}

impl<V: Lanes> CheckNode<V> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self {
            signs: V::splat(0),
            weakest: [V::splat(MESSAGE_LIMIT); 3],
        }
    }

    /// Having heard an extension's own parity bit, as it was received.
    #[inline(always)]
    pub(super) fn with_parity(input: V) -> Self {
        let mut node = Self::new();
        node.signs = input;
        node.weakest[0] = input.magnitude().min(V::splat(CHANNEL_LIMIT as u8));
        node
    }

    /// Sorting the two first saves two of the ten comparisons that `hear` would make.
    #[inline(always)]
    pub(super) fn hear_two(&mut self, a: V, b: V) {
        self.signs = self.signs.xor(a.xor(b));
        let (a, b, [first, second, third]) = (a.magnitude(), b.magnitude(), self.weakest);
        let (low, high) = (a.min(b), a.max(b));
        let middle = [first.max(low), second.min(high)];
        self.weakest = [
            first.min(low),
            middle[0].min(middle[1]),
            third.min(middle[0].max(middle[1])),
        ];
    }

    #[inline(always)]
    pub(super) fn hear(&mut self, input: V) {
        let (new, [first, second, third]) = (input.magnitude(), self.weakest);
        self.signs = self.signs.xor(input);
        self.weakest = [
            first.min(new),
            second.min(first.max(new)),
            third.min(second.max(new)),
        ];
    }

    /// One bit for each check whose inputs are odd, or not all decided.
    #[inline(always)]
    pub(super) fn failed_lanes(&self) -> u64 {
        // Less 1, only a magnitude of 0 is negative.
        let undecided = self.weakest[0].wrapping_sub(V::splat(1));
        self.signs.max(undecided).negative_lanes()
    }

    #[inline(always)]
    pub(super) fn replies(&self) -> Replies<V> {
        let [least, second, third] = self.weakest;
        let without_least = weakened(second, third);
        Replies {
            least,
            to_weakest: without_least.with_sign_of(self.signs),
            to_others: weakened(least, without_least).with_sign_of(self.signs),
        }
    }
}

impl<V: Lanes> Replies<V> {
    /// The message for the bit that said `input`. Equally weak bits get the same one, so no index
    /// is needed.
    #[inline(always)]
    pub(super) fn to(&self, input: V) -> V {
        let size = input
            .magnitude()
            .if_equal(self.least, self.to_weakest, self.to_others);
        size.with_sign_of(input)
    }
}

/// The magnitude of the sum of two bits. The exact loss is about ln(1 + e^-gap): here a straight
/// line, and at most half of `weak`.
#[inline(always)]
fn weakened<V: Lanes>(weak: V, strong: V) -> V {
    let closeness = V::splat(REACH).reduced_by(strong.reduced_by(weak));
    weak.wrapping_sub(closeness.halved().min(weak).halved())
}
