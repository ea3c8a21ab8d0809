//! How two radios keep out of each other's way, since neither hears while it sends.
//!
//! The standard leaves half duplex to chance, which starves the peer of a busy sender. So a pool's
//! slots are grouped into turns of four, which are answered in the same PSFCH slots, and eight
//! turns make a round. The radio with the lower ID owns the even turns, the other the odd ones. One
//! turn of each is guarded: the other never sends in it. All this only narrows our own choice of
//! resources, and needs nothing of a peer that does not follow it.

use std::time::Duration;

use crate::nr::Plan;
use crate::time::Slot;

pub(super) const SLOTS_PER_TURN: usize = 4;
const TURNS_PER_ROUND: usize = 8;
/// A busy radio shows itself at least once a round, in its guarded turn.
const BUSY_SLOTS: i64 = 48;
/// How long a radio that has been heard counts as a neighbour.
pub(super) const MEMORY: Duration = Duration::from_secs(1);
/// After this many transmissions, every neighbour has heard one.
pub(super) const WELL_KNOWN: u8 = 24;
/// With no neighbour known, repeats lie this many slots apart, so that one that has started at the
/// same time is heard before a block is done.
pub(super) const SPACING_ALONE: i64 = 8;

/// Sets of turns: bit k is turn k of a round. The pairs are for the lower ID and the higher.
pub(super) const ALL: u8 = 0xff;
const OWNED: [u8; 2] = [0b0101_0101, 0b1010_1010];
const GUARDED: [u8; 2] = [1 << 0, 1 << 5];

fn turn(plan: &Plan, pool: usize, index: i64) -> usize {
    let psfch = plan.config.pools[pool].psfch.as_ref();
    let shift = psfch.map_or(0, |psfch| psfch.min_time_gap - 1);
    (plan.pool_slots(pool).wrapped(index).0 + shift) / SLOTS_PER_TURN
}

/// Whether a logical slot lies in one of `turns`.
pub(super) fn holds(turns: u8, plan: &Plan, pool: usize, index: i64) -> bool {
    turns >> (turn(plan, pool, index) % TURNS_PER_ROUND) & 1 == 1
}

/// Where one transmission may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Turns {
    pub(super) allowed: u8,
    /// Those in which the receiver is known to listen.
    pub(super) sure: u8,
    /// Whether to leave half of all slots free, for want of a better rule.
    pub(super) sparing: bool,
    /// The share of those turns' slots that may be used.
    pub(super) percent: u8,
    /// Whether a slot must be won against all neighbours.
    pub(super) by_lottery: bool,
}

impl Turns {
    pub(super) const FREE: Self = Self {
        allowed: ALL,
        sure: ALL,
        sparing: false,
        percent: 100,
        by_lottery: false,
    };
    /// With no neighbour yet. One that hears us first can then reach us in its guarded turn.
    pub(super) const ALONE: Self = Self {
        allowed: !(GUARDED[0] | GUARDED[1]),
        sure: 0,
        ..Self::CROWD
    };
    pub(super) const CROWD: Self = Self {
        sparing: true,
        ..Self::FREE
    };
}

/// Whether one side fills its turns with new blocks.
#[derive(Clone, Copy, Default)]
struct Activity {
    turn: usize,
    blocks: usize,
    busy_until: Option<Slot>,
}

/// A new block, as both of its ends see it.
#[derive(Clone, Copy)]
pub(super) struct Passage {
    pub(super) pool: usize,
    pub(super) index: i64,
    /// How many blocks in one turn make their sender busy.
    pub(super) full_turn: usize,
}

impl Activity {
    fn note(&mut self, plan: &Plan, block: Passage) {
        let turn = turn(plan, block.pool, block.index);
        self.blocks = if turn == self.turn {
            self.blocks + 1
        } else {
            1
        };
        self.turn = turn;
        if self.blocks >= block.full_turn {
            self.busy_until = Some(
                plan.pool_slots(block.pool)
                    .slot_at(block.index + BUSY_SLOTS),
            );
        }
    }

    fn is_busy(self, slot: Slot) -> bool {
        self.busy_until.is_some_and(|until| slot < until)
    }
}

/// The state of taking turns with one peer.
#[derive(Clone, Copy, Default)]
pub(super) struct Pairing {
    /// 0 if ours is the lower ID.
    side: usize,
    ours: Activity,
    theirs: Activity,
    /// Whether its last block was acknowledged unicast, the only kind that borrows turns.
    borrows: bool,
    /// When the peer has surely heard of us, and for how long it will remember.
    known: Option<(Duration, Duration)>,
}

impl Pairing {
    pub(super) fn new(ours_is_lower: bool) -> Self {
        Self {
            side: usize::from(!ours_is_lower),
            ..Self::default()
        }
    }

    /// Forgets all that is counted in slots.
    pub(super) fn retime(&mut self) {
        *self = Self::new(self.side == 0);
    }

    pub(super) fn heard(&mut self, plan: &Plan, block: Passage, borrows: bool) {
        self.theirs.note(plan, block);
        self.borrows = borrows;
    }

    pub(super) fn began(&mut self, plan: &Plan, block: Passage) {
        self.ours.note(plan, block);
    }

    /// Notes a transmission that the peer listened to, and will have acted on by `then`.
    pub(super) fn reached(&mut self, then: Duration) {
        let known = self.known.filter(|&(_, until)| then < until);
        self.known = Some((known.map_or(then, |(since, _)| since), then + MEMORY / 2));
    }

    /// For acknowledged unicast, which borrows the turns of an idle peer: HARQ repairs a clash.
    /// Each of the block's `silences` makes it more careful.
    pub(super) fn borrowing(&self, slot: Slot, silences: u8) -> Turns {
        let (owned, guarded) = (OWNED[self.side], GUARDED[self.side]);
        let allowed = match (self.theirs.is_busy(slot), self.ours.is_busy(slot), silences) {
            (true, false, _) => guarded,
            (_, _, 2..) if silences.is_multiple_of(2) => guarded,
            (true, true, _) | (_, _, 1..) => owned,
            (false, _, 0) => !GUARDED[1 - self.side],
        };
        Turns {
            allowed,
            ..Turns::FREE
        }
    }

    /// For all other traffic, which keeps to its own turns.
    pub(super) fn keeping(&self, slot: Slot, now: Duration) -> Turns {
        let (owned, guarded) = (OWNED[self.side], GUARDED[self.side]);
        let is_lent = self.borrows && self.theirs.is_busy(slot) && !self.ours.is_busy(slot);
        let is_known = (self.known).is_some_and(|(since, until)| (since..until).contains(&now));
        Turns {
            allowed: if is_lent { guarded } else { owned },
            sure: if is_known && !is_lent { owned } else { guarded },
            ..Turns::FREE
        }
    }
}
