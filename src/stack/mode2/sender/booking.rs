//! Booking resources for new data and for retransmissions, and checking them again before use
//! (TS 38.321 5.22.1.1, 5.22.1.2a).

use super::route::Route;
use super::select::{Need, Reach};
use super::{Booking, MAX_BOOKINGS, Moment, Purpose, Resource, Sender, flow_of};
use crate::event::Pssch;
use crate::nr::{Announced, Occasion};
use crate::stack::Cast;
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::Counter;
use crate::stack::layer2::Demand;
use crate::stack::mode2::harq::Block;
use crate::stack::mode2::turns;
use crate::stack::sensing::Conflict;
use crate::time::Slot;

/// What the headers of a further block add to a demand.
const HEADER_BYTES: usize = 12;
/// Bounds the work of one slot.
const SELECTIONS_PER_SLOT: usize = 4;

impl Moment<'_> {
    /// The first slot for the transmission after the one on `resource`, which follows `earlier`
    /// ones: the minimum HARQ gap, a + b.
    pub(super) fn after_gap(&self, block: &Block, resource: Resource, earlier: u8) -> Slot {
        let record = Pssch {
            pool: resource.pool as u8,
            subchannels: resource.width,
            sci2: Some(block.sci2),
            ..Pssch::default()
        };
        let occasion = block
            .asks(earlier)
            .then(|| Occasion::of(self.plan, resource.slot, &record, 0));
        let preparation = self.lead().max(self.rules().harq.preparation_slots);
        let end = occasion
            .flatten()
            .map_or(resource.slot, |it| it.slot.after(preparation));
        end.after(1)
    }
}

impl Sender {
    /// What the first transmissions that are booked for `demand` leave of it, and their sub-channels.
    fn uncovered(&self, now: &Moment, demand: &Demand) -> (usize, u32) {
        let (mut covered, mut subchannels) = (0, 0);
        for booking in &self.bookings {
            if let Purpose::New { flow, bytes } = booking.purpose
                && flow == flow_of(demand)
                && (booking.grant.is_none()
                    || booking.resource.slot <= now.slot_by(demand.deadline).max(now.slot))
            {
                covered += bytes.saturating_sub(HEADER_BYTES).max(1);
                subchannels += u32::from(booking.resource.width);
            }
        }
        let is_covered = covered > 0 && covered + HEADER_BYTES >= demand.bytes;
        (
            if is_covered {
                0
            } else {
                demand.bytes - covered
            },
            subchannels,
        )
    }

    pub(super) fn book_demand(&mut self, now: &Moment, demand: Demand) {
        if self.uncovered(now, &demand).0 == 0 || self.free_process(now).is_none() {
            return;
        }
        let route = match self.route(now, &demand) {
            Ok(route) => route,
            Err(reason) => {
                return self
                    .journal
                    .tell_hindrance(now.conditions.now, demand.destination, reason);
            }
        };
        self.widen(now, &demand, &route);
        for _ in 0..SELECTIONS_PER_SLOT {
            let (bytes, booked) = self.uncovered(now, &demand);
            if bytes == 0
                || !self.book_first(now, &demand, &route, (bytes, booked), Reason::NewData)
            {
                break;
            }
        }
    }

    /// Books one first transmission for `bytes` of `demand`, beside `booked` sub-channels.
    fn book_first(
        &mut self,
        now: &Moment,
        demand: &Demand,
        route: &Route,
        (bytes, booked): (usize, u32),
        reason: Reason,
    ) -> bool {
        // Wide enough for either kind of slot; a block that needs less gives the rest back.
        let widths = self
            .formats(now, route, bytes)
            .map(|format| format.map(|format| format.width));
        let Some(width) = widths.into_iter().flatten().max() else {
            return false;
        };
        // Half of the bookings are kept for retransmissions.
        if 2 * self.bookings.len() >= MAX_BOOKINGS
            || !self.has_allowance(now, route.pool, demand.priority, booked + u32::from(width))
        {
            return false;
        }
        let sizes = self.sizes(now, route, width);
        let is_lone = sizes.iter().any(|&size| size >= demand.bytes);
        if !is_lone && self.shares(now, demand.destination) {
            self.crowd.note_backlog(now, route.pool);
        }
        let dialogue = (route.feedback && demand.destination.cast == Cast::Unicast).then_some(0);
        let need = Need {
            reason,
            destination: demand.destination,
            priority: demand.priority,
            pool: route.pool,
            width,
            kinds: sizes.map(|size| size > 0),
            feedback: route.feedback,
            earliest: now.slot,
            reach: Reach::Soon,
            deadline: now.slot_by(now.deadline(demand, route.pool, is_lone)),
            turns: self.turns(now, demand.destination, dialogue),
            is_lone,
            periodic: None,
        };
        if self.begin_grant(now, demand, &need, sizes) {
            return true;
        }
        let Some((resource, keeps_turns)) = self.select(now, &need) else {
            return false;
        };
        self.book(Booking {
            resource,
            purpose: Purpose::New {
                flow: flow_of(demand),
                bytes: sizes[usize::from(now.has_psfch(route.pool, resource.index))],
            },
            priority: demand.priority,
            is_announced: false,
            keeps_turns,
            grant: None,
            period_index: None,
        });
        true
    }

    /// The largest block on at most `width` sub-channels, in each kind of slot.
    fn sizes(&mut self, now: &Moment, route: &Route, width: u8) -> [usize; 2] {
        let mut route = route.clone();
        route.bounds.widths = *route.bounds.widths.start()..=width;
        (self.formats(now, &route, usize::MAX))
            .map(|format| format.map_or(0, |format| format.bytes))
    }

    /// Lets data that has come since a booking share its block, if the sub-channels beside it are free.
    fn widen(&mut self, now: &Moment, demand: &Demand, route: &Route) {
        let narrow = self.bookings.iter().position(|booking| {
            matches!(booking.purpose, Purpose::New { flow, .. } if flow == flow_of(demand))
                && booking.grant.is_none()
                && booking.resource.pool == route.pool
                && booking.resource.width < *route.bounds.widths.end()
        });
        let Some(position) = narrow else { return };
        let Booking {
            resource: old,
            purpose: Purpose::New { flow, bytes },
            ..
        } = self.bookings[position]
        else {
            return;
        };
        let (uncovered, booked) = self.uncovered(now, demand);
        let kind = usize::from(now.has_psfch(old.pool, old.index));
        let format = self.formats(now, route, bytes + uncovered)[kind];
        let Some(width) = format
            .map(|format| format.width)
            .filter(|&width| width > old.width)
        else {
            return;
        };
        let subchannel = old
            .subchannel
            .min(now.pool(old.pool).subchannels as u8 - width);
        let query = now.query(
            old.pool,
            (old.index, old.index),
            (demand.priority, width),
            None,
        );
        let is_free = self.pools[old.pool]
            .sensing
            .conflict(&query, old.index, subchannel)
            .steps
            == 0;
        if is_free
            && self.has_allowance(
                now,
                old.pool,
                demand.priority,
                booked + u32::from(width - old.width),
            )
        {
            let bytes = self.sizes(now, route, width)[kind];
            let booking = &mut self.bookings[position];
            booking.resource = Resource {
                subchannel,
                width,
                ..old
            };
            booking.purpose = Purpose::New { flow, bytes };
            self.journal.note(Decision::ResourceWidened {
                destination: demand.destination,
                resource: booking.resource.place(now),
            });
        }
    }

    /// What the transmission of `block` that follows `earlier` ones needs.
    pub(super) fn need_to_repeat(&mut self, now: &Moment, block: &Block, earlier: u8) -> Need {
        Need {
            reason: Reason::Retransmission,
            destination: block.destination,
            priority: block.priority,
            pool: block.pool,
            width: block.format.width,
            kinds: block.format.patterns.map(|pattern| pattern.is_some()),
            feedback: block.asks(earlier),
            earliest: now.slot,
            reach: Reach::Soon,
            deadline: now.slot_by(block.deadline),
            turns: self.turns_to_repeat(now, block),
            is_lone: block.is_lone,
            periodic: None,
        }
    }

    pub(super) fn book_repeat(
        &mut self,
        process: usize,
        priority: u8,
        (resource, keeps_turns): (Resource, bool),
    ) {
        self.book(Booking {
            resource,
            purpose: Purpose::Repeat(process),
            priority,
            is_announced: false,
            keeps_turns,
            grant: None,
            period_index: None,
        });
    }

    /// The resources that are booked for a process, in the order of time.
    pub(super) fn repeats(&mut self, process: usize) -> impl Iterator<Item = &mut Booking> {
        (self.bookings.iter_mut())
            .filter(move |booking| booking.purpose == Purpose::Repeat(process))
    }

    /// Finds a resource for each block that is due again and has none, oldest first: either for
    /// those that are `deferred` until new data has its own, or for the others.
    pub(super) fn book_retransmissions(&mut self, now: &Moment, deferred: bool) {
        if !self.may_have_blocks {
            return;
        }
        let (oldest, count) = (
            self.last_process.map_or(0, |last| last + 1),
            self.processes.len(),
        );
        for process in (oldest..oldest + count).map(|process| process % count) {
            let is_due = |block: &Block| {
                block.progress.awaited.is_none()
                    && !block.is_done()
                    && self.defers(now, block) == deferred
                    && !self.pauses(now, block)
            };
            let Some(block) = self.processes[process].block.filter(is_due) else {
                continue;
            };
            if self.repeats(process).next().is_none() {
                let need = Need {
                    earliest: now.slot.max(block.progress.not_before),
                    ..self.need_to_repeat(now, &block, block.progress.sent)
                };
                if let Some(choice) = self.select(now, &need) {
                    self.book_repeat(process, block.priority, choice);
                }
            }
        }
    }

    /// How many transmissions to have resources for, counting the one that `block` has just had.
    pub(super) fn planned(now: &Moment, block: &Block) -> u8 {
        // Behind a backlog, a reserved slot would keep new data waiting, and is seldom needed.
        let spare = now.rules().harq.reserved_retransmissions;
        let hoped = block.progress.sent.max(block.blind + 1);
        let wanted = if block.is_acknowledged() && block.is_lone {
            hoped + spare
        } else {
            0
        };
        wanted.max(block.owed()).min(block.max_transmissions)
    }

    /// Books the resources that the SCI on `current` can announce.
    pub(super) fn book_ahead(
        &mut self,
        now: &Moment,
        process: usize,
        block: &Block,
        current: Resource,
    ) {
        if self.defers(now, block) || self.pauses(now, block) {
            return;
        }
        let most = now.pool(block.pool).max_reservations as u8 - 1;
        let wanted = Self::planned(now, block)
            .saturating_sub(block.progress.sent)
            .min(most);
        loop {
            let (booked, last) = (self.repeats(process))
                .fold((0, current), |(count, _), booking| {
                    (count + 1, booking.resource)
                });
            if booked >= wanted {
                return;
            }
            let earlier = block.progress.sent + booked;
            let mut need = Need {
                earliest: now.after_gap(block, last, earlier - 1),
                reach: Reach::Until(current.index + Announced::REACH),
                ..self.need_to_repeat(now, block, earlier)
            };
            if need.turns.sure == 0 {
                let spaced = now
                    .slots(block.pool)
                    .slot_at(last.index + turns::SPACING_ALONE);
                need.earliest = need.earliest.max(spaced);
            }
            match self.select(now, &need) {
                Some(choice) => self.book_repeat(process, block.priority, choice),
                None => return,
            }
        }
    }

    /// Checks the resources of this slot with all that has been heard since they were chosen. What
    /// is given up is booked anew straight after.
    pub(super) fn review(&mut self, now: &Moment) {
        while let Some((position, reason)) = (0..self.bookings.len()).find_map(|position| {
            let booking = self.bookings[position];
            let objection =
                (booking.resource.slot == now.slot).then(|| self.objection(now, booking));
            Some((position, objection??))
        }) {
            let booking = self.bookings.remove(position);
            let destination = match booking.purpose {
                Purpose::New { flow, .. } => Some(flow.0),
                Purpose::Repeat(process) => {
                    self.processes[process].block.map(|block| block.destination)
                }
            };
            let Some(destination) = destination else {
                continue;
            };
            self.journal.add(
                Counter::Reevaluations,
                (reason == Reason::Reevaluation).into(),
            );
            self.journal
                .add(Counter::Preemptions, (reason == Reason::Preemption).into());
            self.journal.note(Decision::ResourceDropped {
                reason,
                destination,
                resource: booking.resource.place(now),
            });
            if let (Purpose::New { flow, .. }, Some(grant)) = (booking.purpose, booking.grant) {
                if !booking.is_announced {
                    self.end_grant(grant, reason);
                } else if let Some(demand) = self.demand(flow)
                    && let Ok(route) = self.route(now, &demand)
                {
                    // The replacement serves this period only.
                    self.book_first(now, &demand, &route, (demand.bytes, 0), reason);
                }
            }
        }
    }

    fn objection(&mut self, now: &Moment, booking: Booking) -> Option<Reason> {
        let Resource {
            pool,
            index,
            subchannel,
            width,
            ..
        } = booking.resource;
        let turns = match booking.purpose {
            Purpose::New { flow, .. } => {
                // With no data it lapses unused.
                self.demand(flow)?;
                let is_answered = flow.1 && now.usable_of_four(pool, [true; 2], true) > 0;
                self.turns(
                    now,
                    flow.0,
                    (is_answered && flow.0.cast == Cast::Unicast).then_some(0),
                )
            }
            Purpose::Repeat(process) => self.turns_to_repeat(now, &self.processes[process].block?),
        };
        if booking.keeps_turns && !self.admits(now, turns, pool, index) {
            return Some(Reason::HalfDuplex);
        }
        let rules = &now.pool(pool).rules.mode2;
        let window = (index, now.soon(pool, booking.priority, now.slot));
        let query = now.query(pool, window, (booking.priority, width), None);
        let sensing = &mut self.pools[pool].sensing;
        let Conflict {
            steps,
            urgent_steps,
            incoming,
        } = sensing.conflict(&query, index, subchannel);
        if booking.is_announced {
            let is_taken = urgent_steps > 0 && urgent_steps > sensing.candidates(&query).raised;
            return is_taken.then_some(Reason::Preemption);
        }
        if !rules.reevaluation || (steps == 0 && !incoming) {
            return None;
        }
        let candidates = sensing.candidates(&query);
        if steps > candidates.raised {
            return Some(Reason::Reevaluation);
        }
        candidates
            .is_kept_for_listening(index)
            .then_some(Reason::HalfDuplex)
    }
}
