//! How groupcast and broadcast share a channel among three radios or more.
//!
//! Each slot has a lottery, in which a radio's ticket follows from its ID and the slot's number. So
//! all can work out each other's, and a radio sends only if its own is the lowest of those that it
//! has heard. Radios that know each other never meet. Those that do not yet are the danger, and
//! nobody reports what they destroy. So some slots stay empty for them to be heard in, a burst
//! starts slowly, and a transmission that one may have met is made again.

use std::time::Duration;

use super::{Booking, Moment, Sender};
use crate::dsp::mix_bits;
use crate::stack::mode2::harq::Block;
use crate::stack::mode2::turns::{self, Turns};
use crate::stack::{Cast, Destination, Layer2Id};
use crate::time::Slot;

/// In this many of a pool's slots, a radio that has started to send is almost surely heard.
const DISCOVERY_SLOTS: i64 = 48;
/// A burst has ended after this many without a backlog.
const BURST_GAP_SLOTS: i64 = 64;
/// After this many transmissions in a crowd, all of it has heard one.
const INTRODUCTIONS: u8 = 16;
/// While radios keep appearing, a block pauses after this many, so as to have some left.
const EARLY_TRANSMISSIONS: u8 = 3;
/// The most extra transmissions of a block that is no part of a burst.
const LONE_DOUBTS: u8 = 3;
/// With more neighbours, a radio wins too few slots to send its packets in time.
const THRONG: usize = 12;
/// A block that waits for its slots lives this many times `late_budget_ms`.
const PATIENCE: u32 = 4;

#[derive(Clone, Copy, Default)]
pub(super) struct Crowd {
    burst_until: Option<Slot>,
    /// Until then, radios that we do not know may have started with our burst.
    wary_until: Option<Slot>,
    /// Until then, more may follow the last radio that appeared.
    growing_until: Option<Slot>,
    /// Until then, the same goes for a lone block that ended a silence.
    watchful_until: Option<Slot>,
    /// Our groupcast and broadcast transmissions since a silence, and the time of the last.
    streak: (u8, Duration),
}

impl Crowd {
    fn is_bursting(&self, now: &Moment) -> bool {
        Some(now.slot) < self.burst_until
    }

    fn is_wary(&self, now: &Moment) -> bool {
        self.is_bursting(now) && Some(now.slot) < self.wary_until.max(self.growing_until)
    }

    fn is_growing(&self, now: &Moment) -> bool {
        Some(now.slot) < self.growing_until
    }

    fn streak(&self, now: &Moment) -> u8 {
        let (count, last) = self.streak;
        count * u8::from(now.conditions.now < last + turns::MEMORY / 2)
    }

    /// More data waits than one block holds.
    pub(super) fn note_backlog(&mut self, now: &Moment, pool: usize) {
        if !self.is_bursting(now) {
            self.wary_until = Some(now.ahead(pool, DISCOVERY_SLOTS));
        }
        self.burst_until = Some(now.ahead(pool, BURST_GAP_SLOTS));
    }
}

/// Two radios never tie.
fn ticket(id: Layer2Id, logical: usize) -> u64 {
    mix_bits(u64::from(id.0) << 32 | logical as u64)
}

impl Moment<'_> {
    fn ahead(&self, pool: usize, count: i64) -> Slot {
        let slots = self.slots(pool);
        slots.slot_at(slots.index_from(self.slot) + count)
    }

    fn patient_deadline(&self) -> Duration {
        self.time() + PATIENCE * Duration::from_millis(self.rules().harq.late_budget_ms)
    }
}

impl Sender {
    fn neighbours(&self, now: &Moment) -> usize {
        self.peers.neighbours(now.conditions.now).count()
    }

    /// Whether these rules apply to a block.
    pub(super) fn shares(&self, now: &Moment, to: Destination) -> bool {
        now.rules().link.take_turns
            && self.fixed.is_none()
            && to.cast != Cast::Unicast
            && self.neighbours(now) <= THRONG
    }

    /// Narrows the `turns` of a block that [`Self::shares`].
    pub(super) fn share(&self, now: &Moment, turns: Turns) -> Turns {
        let (radios, is_wary) = (1 + self.neighbours(now), self.crowd.is_wary(now));
        // Radios that all know the same one neighbour, but not each other, may own the same turns.
        let percent = match (radios, is_wary) {
            (1 | 2, true) => 30,
            (2, false) if self.crowd.is_bursting(now) => 88,
            (1 | 2, false) => return turns,
            (_, true) => 100usize.div_ceil(radios.max(4)),
            (_, false) => 150usize.div_ceil(radios),
        };
        Turns {
            percent: percent as u8,
            by_lottery: radios > 2,
            sparing: false,
            ..turns
        }
    }

    /// Whether `turns` let us send in a logical slot.
    pub(super) fn admits(&self, now: &Moment, turns: Turns, pool: usize, index: i64) -> bool {
        let logical = now.slots(pool).wrapped(index).0;
        let ours = now.addresses.own.map_or(0, |own| ticket(own, logical));
        let mut rivals = self.peers.neighbours(now.conditions.now);
        turns::holds(turns.allowed, now.plan, pool, index)
            && ours <= u64::MAX / 100 * u64::from(turns.percent) + u64::MAX % 100
            && (!turns.by_lottery || rivals.all(|id| ticket(id, logical) >= ours))
    }

    /// Prepares a new block for radios that may yet appear.
    pub(super) fn insure(&mut self, now: &Moment, booking: Booking, block: &mut Block) {
        if booking.grant.is_some() || !self.shares(now, block.destination) {
            return;
        }
        let is_wary = self.crowd.is_wary(now);
        if is_wary || self.neighbours(now) > 1 {
            block.deadline = block.deadline.max(now.patient_deadline());
        }
        if !block.is_acknowledged() {
            let is_early = !self.crowd.is_bursting(now) && self.crowd.streak(now) < INTRODUCTIONS;
            if is_early {
                self.crowd.watchful_until = Some(now.ahead(block.pool, DISCOVERY_SLOTS));
            }
            block.progress.is_held = is_wary || is_early;
            block.most_doubts = match self.crowd.is_bursting(now) {
                true => block.max_transmissions,
                false => LONE_DOUBTS,
            };
        }
    }

    /// Notes a transmission of `block`, and whether it may have met an unknown radio's.
    pub(super) fn weigh(&mut self, now: &Moment, block: &mut Block) {
        if block.destination.cast == Cast::Unicast {
            return;
        }
        let count = self.crowd.streak(now);
        self.crowd.streak = (count.saturating_add(1), now.conditions.now);
        if !block.is_lone && self.crowd.is_bursting(now) {
            self.crowd.note_backlog(now, block.pool);
        }
        let is_unknown = count < INTRODUCTIONS || self.crowd.is_growing(now);
        // A deferred repeat is not announced, so a peer's unicast may meet it too.
        if (self.neighbours(now) > 1 && is_unknown) || self.defers(now, block) {
            block.progress.doubts += 1;
        }
    }

    /// A radio that was no neighbour has been heard in `pool`. In a crowd, it may have destroyed
    /// all that we have sent lately.
    pub(in crate::stack::mode2) fn welcome(&mut self, now: &Moment, pool: usize) {
        self.crowd.growing_until = Some(now.ahead(pool, DISCOVERY_SLOTS));
        if self.neighbours(now) < 2 {
            return;
        }
        let blocks = self.processes.iter_mut().filter_map(|it| it.block.as_mut());
        for block in blocks.filter(|block| block.most_doubts > 0) {
            block.progress.doubts = block.progress.sent;
            block.deadline = block.deadline.max(now.patient_deadline());
        }
    }

    /// Lets go of the blocks that were kept in case a crowd appeared.
    pub(super) fn end_holds(&mut self, now: &Moment) {
        let is_watchful =
            !self.crowd.is_bursting(now) && Some(now.slot) < self.crowd.watchful_until;
        if is_watchful || self.crowd.is_wary(now) {
            return;
        }
        for process in 0..self.processes.len() {
            if let Some(block) = &mut self.processes[process].block
                && std::mem::take(&mut block.progress.is_held)
            {
                self.settle(process);
            }
        }
    }

    /// Whether the first repeat of `block` goes after new data, so that a slow start delays no packet.
    pub(super) fn defers(&self, now: &Moment, block: &Block) -> bool {
        block.progress.sent == 1
            && block.progress.is_held
            && self.crowd.is_wary(now)
            && self.neighbours(now) < 2
    }

    /// Whether `block` saves its other transmissions until the crowd is known.
    pub(super) fn pauses(&self, now: &Moment, block: &Block) -> bool {
        block.progress.doubts.min(block.most_doubts) >= EARLY_TRANSMISSIONS
            && self.crowd.is_growing(now)
    }
}
