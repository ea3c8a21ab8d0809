//! The choice of one resource (TS 38.321 5.22.1.1): its window, and which slots of it we can use.

use super::route::is_answerable;
use super::{Moment, Resource, Sender};
use crate::stack::Destination;
use crate::stack::decision::{Decision, Place, Reason};
use crate::stack::journal::Counter;
use crate::stack::mode2::harq::Block;
use crate::stack::mode2::peers::Audience;
use crate::stack::mode2::turns::Turns;
use crate::stack::sensing::{MAX_WINDOW, Query, STEP_DB};
use crate::time::Slot;

/// On a sparse pool a window is lengthened to this many slots, or there would be little to choose.
const MIN_WINDOW: i64 = 8;

/// How far a window reaches, unless the delay budget ends it first.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    /// T2min. If nothing is found, the next slot brings another try.
    Soon,
    /// To this logical slot.
    Until(i64),
}

#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) reason: Reason,
    pub(super) destination: Destination,
    pub(super) priority: u8,
    pub(super) pool: usize,
    pub(super) width: u8,
    /// Whether slots without PSFCH will do, and slots with it.
    pub(super) kinds: [bool; 2],
    pub(super) feedback: bool,
    pub(super) earliest: Slot,
    pub(super) reach: Reach,
    pub(super) deadline: Slot,
    pub(super) turns: Turns,
    /// Whether the turns give way to the deadline. A backlog is always short of time, and would
    /// never let the peer speak.
    pub(super) is_lone: bool,
    /// The period in ms, and the reselection counter.
    pub(super) periodic: Option<(u16, u8)>,
}

impl Resource {
    pub(super) fn place(self, now: &Moment) -> Place {
        let numerology = now.plan.timing.numerology;
        Place::new(
            self.pool,
            self.slot,
            numerology,
            self.subchannel,
            self.width,
        )
    }
}

impl Moment<'_> {
    /// The last logical slot of the shortest window that starts with `earliest`.
    pub(super) fn soon(&self, pool: usize, priority: u8, earliest: Slot) -> i64 {
        let ms = self.pool(pool).rules.mode2.selection_window_ms[usize::from(priority - 1)];
        let end = earliest.after((ms * self.plan.timing.numerology.slots_per_ms()) as i64);
        let slots = self.slots(pool);
        slots
            .index_from(end)
            .max(slots.index_from(earliest) + MIN_WINDOW)
            - 1
    }

    pub(super) fn query(
        &self,
        pool: usize,
        (first, last): (i64, i64),
        (priority, width): (u8, u8),
        periodic: Option<(u16, u8)>,
    ) -> Query {
        let (slots, last) = (self.slots(pool), last.min(first + MAX_WINDOW - 1));
        let horizon = slots.slot_at(last).0 - self.heard.0;
        Query {
            now: slots.index_from(self.heard.after(1)),
            window: first..=last,
            horizon_ms: horizon as f32 / self.plan.timing.numerology.slots_per_ms() as f32,
            priority,
            width,
            periodic: periodic.map(|(ms, counter)| (slots.period(ms), 10 * i64::from(counter))),
        }
    }
}

impl Sender {
    /// Where a transmission to `destination` may go. A `dialogue` is acknowledged unicast, with the
    /// silences that its block has met.
    pub(super) fn turns(
        &mut self,
        now: &Moment,
        destination: Destination,
        dialogue: Option<u8>,
    ) -> Turns {
        if !now.rules().link.take_turns || self.fixed.is_some() {
            return Turns::FREE;
        }
        let turns = match (
            self.peers.audience(destination, now.conditions.now),
            dialogue,
        ) {
            (Audience::Nobody, _) => Turns::ALONE,
            (Audience::Many, _) => Turns::CROWD,
            (Audience::One(peer), Some(silences)) => peer.pairing.borrowing(now.slot, silences),
            (Audience::One(peer), None) => peer.pairing.keeping(now.slot, now.time()),
        };
        match self.shares(now, destination) {
            true => self.share(now, turns),
            false => turns,
        }
    }

    /// Where a further transmission of `block` may go.
    pub(super) fn turns_to_repeat(&mut self, now: &Moment, block: &Block) -> Turns {
        let dialogue = block
            .is_dialogue()
            .then_some(block.progress.silences.max(1));
        let turns = self.turns(now, block.destination, dialogue);
        let must_be_sure =
            !block.is_acknowledged() && !block.progress.was_audible && turns.sure != 0;
        Turns {
            allowed: if must_be_sure {
                turns.sure
            } else {
                turns.allowed
            },
            sparing: false,
            ..turns
        }
    }

    /// The resource, and whether it keeps to the turns.
    pub(super) fn select(&mut self, now: &Moment, need: &Need) -> Option<(Resource, bool)> {
        let slots = now.slots(need.pool);
        let (first, budget) = (
            slots.index_from(need.earliest),
            slots.index_from(need.deadline.after(1)) - 1,
        );
        let (last, is_last_chance) = match need.reach {
            Reach::Soon => {
                let last = now.soon(need.pool, need.priority, need.earliest);
                let may_stray = need.is_lone && need.turns.percent == 100;
                (last.min(budget), may_stray && last >= budget)
            }
            Reach::Until(last) => (last.min(budget), false),
        };
        if last < first {
            return None;
        }
        let query = now.query(
            need.pool,
            (first, last),
            (need.priority, need.width),
            need.periodic,
        );
        let keeps_turns = self.mark_usable(now, need, &query, need.turns);
        if !(keeps_turns || is_last_chance && self.mark_usable(now, need, &query, Turns::FREE)) {
            return None;
        }
        let candidates = self.pools[need.pool].sensing.candidates(&query);
        let (index, subchannel) = candidates.draw(&mut self.random, &self.usable)?;
        let resource = Resource {
            pool: need.pool,
            index,
            slot: slots.slot_at(index),
            subchannel,
            width: need.width,
        };
        self.journal.count(Counter::Selections);
        self.journal.note(Decision::ResourceSelected {
            reason: need.reason,
            destination: need.destination,
            priority: need.priority,
            resource: resource.place(now),
            period_ms: need.periodic.map_or(0, |(ms, _)| ms),
            window_slots: self.usable.len() as u16,
            candidates: candidates.total as u16,
            available: candidates.kept as u16,
            threshold_raised_db: u16::from(candidates.raised) * u16::from(STEP_DB),
        });
        Some((resource, keeps_turns))
    }

    /// Fills `self.usable`, and says whether any slot is.
    fn mark_usable(&mut self, now: &Moment, need: &Need, query: &Query, turns: Turns) -> bool {
        let (pool, slots) = (need.pool, now.slots(need.pool));
        let mut usable = std::mem::take(&mut self.usable);
        usable.clear();
        usable.extend(query.window.clone().map(|index| {
            need.kinds[usize::from(now.has_psfch(pool, index))]
                && self.admits(now, turns, pool, index)
                && (!need.feedback
                    || is_answerable(now.pool(pool), slots.wrapped(index).0, now.peer_lead()))
        }));
        self.usable = usable;
        let open = |usable: &[bool]| usable.iter().filter(|&&usable| usable).count();
        let before = open(&self.usable);
        // A radio sends one PSSCH in a slot.
        for Resource {
            pool: other,
            index,
            slot,
            ..
        } in self.bookings.iter().map(|it| it.resource)
        {
            let index = if other == pool {
                index
            } else {
                slots.index_from(slot)
            };
            if query.window.contains(&index) && slots.slot_at(index) == slot {
                self.usable[(index - query.window.start()) as usize] = false;
            }
        }
        let after = open(&self.usable);
        after > if turns.sparing { before / 2 } else { 0 }
    }
}
