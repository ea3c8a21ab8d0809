//! TX resource selection (TS 38.321 5.22.1.1): when data needs a further grant, and its draw.

use std::time::Duration;

use super::grant::{Resource, SelectedGrant, State};
use super::route::Route;
use super::{Sender, SlotContext, flow_of};
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::{Counter, Journal};
use crate::stack::layer2::Demand;
use crate::stack::sensing::{Candidates, MAX_WINDOW, Query, STEP_DB};

/// On a sparse pool a window is lengthened to this many slots, or there would be little to choose.
const MIN_WINDOW: i64 = 8;
/// Two radios that collide miss each other's announcements, and may collide again. Feedback mends
/// that; without it, a block's transmissions are spread over this long, or half of its delay budget.
const BLIND_WINDOW: Duration = Duration::from_millis(25);
/// What the headers of a further block add to a demand.
const HEADER_BYTES: usize = 12;
/// No grant is selected while we have this many transmissions in the pool's last 32 slots or still
/// to come. A radio that sent in every slot could neither sense nor hear its peer, and step 5a of
/// TS 38.214 8.1.4 would keep it so.
const MAX_BUSY_SLOTS: usize = 24;
/// Bounds the work of one slot.
const SELECTIONS_PER_SLOT: usize = 4;

impl SlotContext<'_> {
    /// The logical slots of a selection window: T2min, and room for the transmissions to keep the
    /// minimum time gap.
    fn window_slots(&self, demand: &Demand, route: &Route) -> i64 {
        let (pool, first) = (route.pool, self.slots(route.pool).index_from(self.slot));
        let ms = self.pool(pool).rules.mode2.selection_window_ms[usize::from(demand.priority - 1)];
        let end = (self.slot).after((ms * self.plan.timing.numerology.slots_per_ms()) as i64);
        let shortest = (self.slots(pool).index_from(end) - first).max(MIN_WINDOW);
        if route.transmissions == 1 {
            return shortest;
        }
        let spread = match (route.feedback, demand.is_deadline_firm) {
            (true, _) => Duration::ZERO,
            (false, true) => {
                BLIND_WINDOW.min(demand.deadline.saturating_sub(self.conditions.now) / 2)
            }
            (false, false) => BLIND_WINDOW,
        };
        (shortest + i64::from(route.transmissions) * self.longest_gap(pool))
            .max(self.last_index_by(pool, self.end_of(self.slot) + spread) - first)
    }

    /// What the physical layer is asked for a grant; `None` if its delay budget leaves no slot.
    pub(super) fn query(&self, grant: &SelectedGrant) -> Option<Query> {
        let slots = self.slots(grant.pool);
        let first = slots.index_from(self.slot);
        let last = (first + grant.window_slots.min(MAX_WINDOW) - 1).min(grant.last_index);
        // Slot n, whose sensing window ends T_proc,0 before it with the last slot that was heard.
        let n = self.heard.after(2);
        let horizon = slots.slot_at(last).0 - n.0;
        (first <= last).then(|| Query {
            now: slots.index_from(n),
            window: first..=last,
            horizon_ms: horizon as f32 / self.plan.timing.numerology.slots_per_ms() as f32,
            priority: grant.priority,
            width: grant.width,
            periodic: grant
                .reservation()
                .map(|it| (slots.period(it.period_ms), 10 * i64::from(it.counter))),
        })
    }
}

/// Keeps our other grants out of the slot of a resource that lies in `candidates`, and tells of it.
pub(super) fn commit(
    now: &SlotContext,
    (grant, position): (&mut SelectedGrant, usize),
    (query, candidates): (&Query, &Candidates),
    cause: Option<Reason>,
    journal: &mut Journal,
) {
    grant.resources[position].state = State::Selected;
    journal.count(Counter::Selections);
    journal.note(Decision::ResourceSelected {
        reason: cause.unwrap_or(match position {
            0 => Reason::NewData,
            _ => Reason::Retransmission,
        }),
        destination: grant.flow.0,
        priority: grant.priority,
        resource: grant.place(now, grant.resources[position]),
        period_ms: grant.reservation().map_or(0, |it| it.period_ms),
        window_slots: query.window.clone().count() as u16,
        candidates: candidates.total as u16,
        available: candidates.kept as u16,
        threshold_raised_db: u16::from(candidates.raised) * u16::from(STEP_DB),
    });
}

impl Sender {
    /// What the grants that have been selected for `demand`, and will come in time, leave of it.
    fn uncovered(&self, now: &SlotContext, demand: &Demand) -> usize {
        let serves = |grant: &&SelectedGrant| {
            let may_wait = grant.periodic.is_none() && !demand.is_deadline_firm;
            let is_in_time = |first: &Resource| {
                may_wait || first.slot == now.slot || now.end_of(first.slot) <= demand.deadline
            };
            grant.flow == flow_of(demand) && !grant.has_begun() && is_in_time(&grant.resources[0])
        };
        let payload = |grant: &SelectedGrant| grant.bytes.saturating_sub(HEADER_BYTES).max(1);
        let covered: usize = self.grants().filter(serves).map(payload).sum();
        match covered > 0 && covered + HEADER_BYTES >= demand.bytes {
            true => 0,
            false => demand.bytes - covered,
        }
    }

    pub(super) fn select_for(&mut self, now: &SlotContext, demand: Demand) {
        for _ in 0..SELECTIONS_PER_SLOT {
            let bytes = self.uncovered(now, &demand);
            let Some(process) = self.free_process(now).filter(|_| bytes > 0) else {
                return;
            };
            let grant = match self.route(now, &demand) {
                Ok(route) => self.select(now, &demand, &route, bytes),
                Err(reason) => {
                    let time = now.conditions.now;
                    return self
                        .journal
                        .tell_hindrance(time, demand.destination, reason);
                }
            };
            let Some(grant) = grant else { return };
            self.store_grant(process, grant);
        }
    }

    /// Whether `new` would leave us slots to listen in, and keep within the CR limit. The grants
    /// that are under way count with it.
    fn has_room_for(&mut self, now: &SlotContext, new: &SelectedGrant, may_wait: bool) -> bool {
        let sent = self.pools[new.pool].sent_up_to(now.slots(new.pool).index_from(now.slot));
        // Data that cannot wait had better go without its blind retransmissions.
        let wanted = if may_wait { new.certain } else { 1 };
        let mut busy_slots = sent.count_ones() as usize;
        let mut subchannels = wanted * usize::from(new.width);
        for grant in self.grants().filter(|it| it.pool == new.pool) {
            if grant.periodic.is_none() || grant.has_begun() {
                let to_come = grant.certain.saturating_sub(grant.passed);
                busy_slots += to_come;
                subchannels += to_come.max(1) * usize::from(grant.width);
            }
        }
        busy_slots < MAX_BUSY_SLOTS
            && self.has_allowance(now, new.pool, new.priority, subchannels as u32)
    }

    /// A grant for `bytes` of `demand`. If there is none, the next slot brings another try.
    fn select(
        &mut self,
        now: &SlotContext,
        demand: &Demand,
        route: &Route,
        bytes: usize,
    ) -> Option<SelectedGrant> {
        self.note_mcs(now, demand, route);
        // Wide enough for either kind of slot.
        let formats = self.formats(now, route, bytes);
        let width = formats.iter().flatten().map(|it| it.width).max()?;
        let pool = route.pool;
        let at_width = self.route_in(now, demand, pool, Some(width))?;
        let mut grant = SelectedGrant {
            pool,
            width,
            priority: demand.priority,
            flow: flow_of(demand),
            bytes: 0,
            certain: if route.feedback {
                1
            } else {
                route.transmissions.into()
            },
            kinds: self.formats(now, &at_width, bytes).map(|it| it.is_some()),
            window_slots: now.window_slots(demand, route),
            // NOTE 3C leaves the budget of other data to the radio, and this one sets it no end.
            last_index: match demand.is_deadline_firm {
                true => now.last_index_by(pool, demand.deadline),
                false => i64::MAX,
            },
            periodic: None,
            resources: Vec::with_capacity(route.transmissions.into()),
            passed: 0,
        };
        if !self.has_room_for(now, &grant, !demand.is_deadline_firm) {
            return None;
        }
        self.make_periodic(now, demand, &mut grant);

        let query = now.query(&grant)?;
        let is_unheld = self.mark_free_slots(now, &grant, &query);
        let candidates = self.pools[pool].sensing.candidates(&query);
        let is_free = |index| self.free_slots[(index - query.window.start()) as usize];
        // Under a backlog, a grant that was squeezed in among our others would have no room for
        // retransmissions. It waits until they leave half of the candidates' slots free.
        let (free, all) = (candidates.slots()).fold((0, 0), |(free, all), index| {
            (free + usize::from(is_free(index)), all + 1)
        });
        if !is_unheld && 2 * free < all {
            return None;
        }
        for _ in 0..route.transmissions {
            if !grant.draw(now, (&candidates, is_free), &mut self.random) {
                break;
            }
        }
        let needed = grant.certain.max(now.pool(pool).max_reservations);
        for position in 0..grant.resources.len().min(needed) {
            let (chosen, from) = ((&mut grant, position), (&query, &candidates));
            commit(now, chosen, from, None, &mut self.journal);
        }
        grant.bytes = self.format_on(now, &at_width, &grant, usize::MAX)?.bytes;
        Some(grant)
    }

    /// Notes which slots of the window `grant` could use. Returns whether our other grants hold
    /// none of the window.
    pub(super) fn mark_free_slots(
        &mut self,
        now: &SlotContext,
        grant: &SelectedGrant,
        query: &Query,
    ) -> bool {
        let (mut free, mut is_unheld) = (std::mem::take(&mut self.free_slots), true);
        free.clear();
        free.extend(query.window.clone().map(|index| {
            let slot = now.slots(grant.pool).slot_at(index);
            let is_held = self.grants().any(|other| other.holds(now, slot));
            is_unheld &= !is_held;
            !is_held && grant.kinds[usize::from(now.has_psfch(grant.pool, index))]
        }));
        self.free_slots = free;
        is_unheld
    }
}
