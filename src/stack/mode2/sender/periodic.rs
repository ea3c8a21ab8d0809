//! Grants that repeat, with their reselection counters (TS 38.321 5.22.1.1, 5.22.1.2).

use std::ops::RangeInclusive;
use std::time::Duration;

use super::select::{Need, Reach};
use super::{Booking, Flow, Moment, Purpose, Resource, Sender, flow_of};
use crate::config::nr::Pool;
use crate::nr::Announced;
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::Counter;
use crate::stack::layer2::Demand;
use crate::stack::mode2::harq::Block;
use crate::stack::mode2::turns::Turns;

/// A grant on which nothing was sent for this long is dropped.
const IDLE: Duration = Duration::from_secs(1);
/// Retransmissions beyond these are booked one by one.
const MAX_LATER: usize = 7;

#[derive(Clone, Copy)]
pub(super) struct PeriodicGrant {
    flow: Flow,
    priority: u8,
    /// The first resource of the coming period, and the block that it holds in each kind of slot.
    first: Resource,
    sizes: [usize; 2],
    /// The others: logical slots after the first, and the sub-channel.
    later: [Option<(i64, u8)>; MAX_LATER],
    period_ms: u16,
    period_index: u8,
    counter: u8,
    /// Whether the period of `first` has had its block.
    is_used: bool,
    unused_periods: u8,
    used_at: Duration,
}

/// The pool's longest period that is no longer than the wanted one, with its index.
pub(super) fn period_for(pool: &Pool, wanted_ms: u16) -> Option<(u8, u16)> {
    let periods = (0..).zip(pool.reservation_periods_ms.iter().copied());
    periods
        .filter(|&(_, ms)| (1..=wanted_ms).contains(&ms))
        .max_by_key(|&(_, ms)| ms)
}

/// The index that reserves nothing. A list without 0 has none, and its longest period does least harm.
pub(super) fn no_period(pool: &Pool) -> u8 {
    let periods = (0..).zip(&pool.reservation_periods_ms);
    periods
        .max_by_key(|&(_, ms)| ms.wrapping_sub(1))
        .map_or(0, |(index, _)| index)
}

fn counter_range(period_ms: u16) -> RangeInclusive<u8> {
    let scale = 100u16.div_ceil(period_ms.max(20)) as u8;
    5 * scale..=15 * scale
}

impl Sender {
    /// Makes a grant if `demand` asks for one, has none, and there is room. `need` is that of a
    /// single transmission.
    pub(super) fn begin_grant(
        &mut self,
        now: &Moment,
        demand: &Demand,
        need: &Need,
        sizes: [usize; 2],
    ) -> bool {
        let period = demand
            .period_ms
            .and_then(|ms| period_for(now.pool(need.pool), ms));
        let has_one = self
            .grants
            .iter()
            .flatten()
            .any(|grant| grant.flow == flow_of(demand));
        let free = self
            .grants
            .iter()
            .position(Option::is_none)
            .filter(|_| !has_one);
        let (Some((period_index, period_ms)), Some(free)) = (period, free) else {
            return false;
        };
        let counter = self.random.u8(counter_range(period_ms));
        // A long window makes clashes rare. Half the budget is left for retransmissions and drift.
        let slots = now.slots(need.pool);
        let first = slots.index_from(now.slot);
        let half = (slots.index_from(need.deadline) - first) / 2;
        let last = (first + half).max(now.soon(need.pool, need.priority, now.slot));
        let need = Need {
            reach: Reach::Until(last.min(first + slots.period(period_ms) - 1)),
            turns: Turns::FREE,
            periodic: Some((period_ms, counter)),
            ..*need
        };
        let Some((first, _)) = self.select(now, &need) else {
            return false;
        };
        let grant = PeriodicGrant {
            flow: flow_of(demand),
            priority: demand.priority,
            first,
            sizes,
            later: [None; MAX_LATER],
            period_ms,
            period_index,
            counter,
            is_used: false,
            unused_periods: 0,
            used_at: now.time(),
        };
        self.grants[free] = Some(grant);
        self.book_period(now, free, grant, false);
        true
    }

    fn book_period(
        &mut self,
        now: &Moment,
        index: usize,
        grant: PeriodicGrant,
        is_announced: bool,
    ) {
        let kind = now.has_psfch(grant.first.pool, grant.first.index);
        self.book(Booking {
            resource: grant.first,
            purpose: Purpose::New {
                flow: grant.flow,
                bytes: grant.sizes[usize::from(kind)],
            },
            priority: grant.priority,
            is_announced,
            keeps_turns: false,
            grant: Some(index),
            period_index: None,
        });
    }

    /// Moves each grant whose resource has passed on to its next period.
    pub(super) fn renew_grants(&mut self, now: &Moment) {
        for index in 0..self.grants.len() {
            let Some(grant) = self.grants[index]
                .as_mut()
                .filter(|it| it.first.slot < now.slot)
            else {
                continue;
            };
            let (slots, was_used) = (
                now.slots(grant.first.pool),
                std::mem::take(&mut grant.is_used),
            );
            let period = slots.period(grant.period_ms);
            let periods = (slots.index_from(now.slot) - grant.first.index + period - 1) / period;
            grant.first.index += periods * period;
            grant.first.slot = slots.slot_at(grant.first.index);
            grant.unused_periods = if was_used {
                0
            } else {
                grant.unused_periods.saturating_add(1)
            };
            let most_unused = now.pool(grant.first.pool).rules.mode2.reselect_after;
            if now.time() > grant.used_at + IDLE
                || most_unused.is_some_and(|most| grant.unused_periods >= most)
            {
                self.end_grant(index, Reason::Unused);
            } else {
                let grant = *grant;
                self.book_period(now, index, grant, was_used && periods == 1);
            }
        }
    }

    pub(super) fn end_grant(&mut self, index: usize, reason: Reason) {
        if let Some(grant) = self.grants[index].take() {
            self.bookings.retain(|booking| booking.grant != Some(index));
            self.journal.count(Counter::Reselections);
            let destination = grant.flow.0;
            self.journal.note(Decision::GrantEnded {
                reason,
                destination,
            });
        }
    }

    /// Counts a block that has its first transmission on a grant, and books its other resources of
    /// this period. Returns the period that its SCIs announce.
    pub(super) fn use_grant(
        &mut self,
        now: &Moment,
        index: usize,
        process: usize,
        block: &Block,
    ) -> Option<u8> {
        let mut grant = self.grants[index]?;
        let was_announced = grant.unused_periods == 0;
        (grant.is_used, grant.used_at) = (true, now.time());
        grant.counter -= 1;
        let keep_probability = now.pool(block.pool).rules.mode2.keep_probability;
        if grant.counter == 0 && self.random.f32() < keep_probability {
            grant.counter = self.random.u8(counter_range(grant.period_ms));
            self.journal.note(Decision::GrantKept {
                destination: block.destination,
                counter: grant.counter,
            });
        }
        let period_index = (grant.counter > 0).then_some(grant.period_index);

        let (slots, mut last) = (now.slots(block.pool), grant.first);
        for (earlier, later) in (1..Self::planned(now, block)).zip(&mut grant.later) {
            let need = Need {
                earliest: now.after_gap(block, last, earlier - 1),
                reach: Reach::Until(last.index + Announced::REACH),
                turns: Turns::FREE,
                periodic: period_index.map(|_| (grant.period_ms, grant.counter)),
                ..self.need_to_repeat(now, block, earlier)
            };
            let is_announced = was_announced && later.is_some();
            if later.is_none() {
                let choice = self.select(now, &need);
                *later = choice.map(|(it, _)| (it.index - grant.first.index, it.subchannel));
            }
            let Some((offset, subchannel)) = *later else {
                break;
            };
            let index = grant.first.index + offset;
            let slot = slots.slot_at(index);
            // The gap and the kind of slot change from period to period.
            if (need.earliest..=need.deadline).contains(&slot)
                && need.kinds[usize::from(now.has_psfch(block.pool, index))]
                && self
                    .bookings
                    .iter()
                    .all(|booking| booking.resource.slot != slot)
            {
                last = Resource {
                    index,
                    slot,
                    subchannel,
                    ..last
                };
                self.book(Booking {
                    resource: last,
                    purpose: Purpose::Repeat(process),
                    priority: block.priority,
                    is_announced,
                    keeps_turns: false,
                    grant: None,
                    period_index,
                });
            }
        }
        self.grants[index] = Some(grant);
        if grant.counter == 0 {
            self.end_grant(index, Reason::Counter);
        }
        period_index
    }
}

#[test]
fn counters_have_the_ranges_of_the_clause() {
    let ranges = [1000, 100, 50, 20, 5].map(counter_range);
    assert_eq!(ranges, [5..=15, 5..=15, 10..=30, 25..=75, 25..=75]);
}
