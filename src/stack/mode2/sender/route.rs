//! How waiting data is to be sent: in which pool, with what feedback, and within which limits.

use std::cmp::Reverse;
use std::time::Duration;

use super::{Moment, Sender};
use crate::config::mac::Limit;
use crate::config::nr::{McsTable, Pool};
use crate::event::Sci2Format;
use crate::nr::{self, Occasion};
use crate::stack::decision::{Decision, Reason};
use crate::stack::layer2::Demand;
use crate::stack::mode2::formats::{self, Bounds, Format};
use crate::stack::mode2::harq::{MAX_MEMBERS, Receipt};
use crate::stack::mode2::{adaptation, zone};
use crate::stack::{Cast, Packet};

/// The highest MCS on an unknown channel: 16QAM at a rate of 0.37, which needs about 4 dB. On a
/// pool that is too slow for it, it rises to the second, and beyond that only while the pool is
/// three times too slow.
const CAUTIOUS_MCS: u8 = 11;
const HURRIED_MCS: u8 = 22;
/// A pool is too slow if a quarter of its slots in this time cannot carry a packet.
const HURRY_MS: u16 = 100;

#[derive(Clone, Debug)]
pub(super) struct Route {
    pub(super) pool: usize,
    pub(super) bounds: Bounds,
    /// Whether feedback is wanted and can be had.
    pub(super) feedback: bool,
    /// The fields of SCI 2-B, if there is a range to keep to.
    pub(super) zone: Option<Sci2Format>,
    pub(super) max_transmissions: u8,
}

/// Whether a peer that needs `lead` slots can answer a PSSCH in this logical slot.
pub(super) fn is_answerable(pool: &Pool, logical: usize, lead: i64) -> bool {
    pool.psfch.as_ref().is_some_and(|psfch| {
        ((logical + psfch.min_time_gap).next_multiple_of(psfch.period) - logical) as i64 >= lead
    })
}

fn intersect((low, high): (u8, u8), (other_low, other_high): (u8, u8), most: u8) -> (u8, u8) {
    // Where ranges do not meet, the upper limit wins.
    let high = high.min(other_high).min(most);
    (low.max(other_low).min(high), high)
}

impl Moment<'_> {
    pub(super) fn peer_lead(&self) -> i64 {
        self.rules().harq.peer_answer_slots.unwrap_or(self.lead())
    }

    /// How many of four slots in a row are of one of `kinds`, and answerable if there is `feedback`.
    pub(super) fn usable_of_four(&self, pool: usize, kinds: [bool; 2], feedback: bool) -> usize {
        let is_usable = |&logical: &usize| {
            kinds[usize::from(self.has_psfch(pool, logical as i64))]
                && (!feedback || is_answerable(self.pool(pool), logical, self.peer_lead()))
        };
        (0..4).filter(is_usable).count()
    }

    /// When a block of this data is no longer worth sending. Layer 2 decides what is too old, so
    /// what it offers late, or nearly late behind a backlog, is given time of its own.
    pub(super) fn deadline(&self, demand: &Demand, pool: usize, is_lone: bool) -> Duration {
        let slots = self.slots(pool);
        let earliest = self.time_of(slots.slot_at(slots.index_from(self.slot)));
        let budget = Duration::from_millis(self.rules().harq.late_budget_ms);
        let margin = if is_lone { Duration::ZERO } else { budget / 4 };
        if demand.deadline < earliest + margin {
            earliest + budget
        } else {
            demand.deadline
        }
    }

    /// The fields of SCI 2-B, for groupcast with feedback and a range.
    pub(super) fn zone(&self, demand: &Demand, pool: &Pool) -> Option<Sci2Format> {
        let applies =
            demand.feedback && demand.destination.cast == Cast::Groupcast && pool.psfch.is_some();
        let range_m = demand.range_m.filter(|_| applies)?;
        match self.conditions.position {
            Some(position) => zone::announce(&pool.rules.zone.0, position, range_m),
            None => (self.plan.config.proposals.unknown_location_code).then_some(zone::UNKNOWN),
        }
    }

    /// Option 2 needs the group's size, and a PSFCH resource for each member.
    pub(super) fn receipt(&self, demand: &Demand, route: &Route, width: u8) -> Receipt {
        if !route.feedback {
            return Receipt::Blind;
        }
        if demand.destination.cast == Cast::Unicast {
            return Receipt::Acks(1);
        }
        let room = Occasion::count(self.pool(route.pool), width.into()).min(MAX_MEMBERS.into());
        let group = (self.addresses.groups.iter()).find(|group| group.id == demand.destination.id);
        let others = group.and_then(|group| {
            let size = group
                .size
                .filter(|&size| (2..=room).contains(&size.into()))?;
            Some(u128::MAX >> (MAX_MEMBERS - size) & !(1 << group.member_id))
        });
        let is_allowed = self.rules().harq.group_acks && route.zone.is_none();
        others
            .filter(|_| is_allowed)
            .map_or(Receipt::NackOnly, Receipt::Acks)
    }
}

impl Sender {
    /// The format of a first transmission in each kind of slot.
    pub(super) fn formats(
        &mut self,
        now: &Moment,
        route: &Route,
        bytes: usize,
    ) -> [Option<Format>; 2] {
        let formats = &mut self.pools[route.pool].formats;
        [false, true].map(|psfch| formats.choose(now.plan, &route.bounds, psfch, bytes))
    }

    /// The best of the pools that may be sent in: first one with the feedback that is wanted, then
    /// one with reservation periods if those are, then the one with the most room.
    pub(super) fn route(&mut self, now: &Moment, demand: &Demand) -> Result<Route, Reason> {
        let pools = now.plan.config.pools.iter().enumerate();
        let mut open = pools
            .filter(|(_, pool)| pool.rules.mode2.transmit)
            .peekable();
        open.peek().ok_or(Reason::NoPool)?;
        let ranked = open.filter_map(|(index, pool)| {
            let route = self.route_in(now, demand, index)?;
            let has_period = demand
                .period_ms
                .is_some_and(|ms| super::periodic::period_for(pool, ms).is_some());
            let room = now.slots(index).per_cycle() * pool.subchannels * pool.subchannel_size;
            Some(((route.feedback, has_period, room, Reverse(index)), route))
        });
        let best = ranked.max_by_key(|&(rank, _)| rank);
        best.map(|(_, route)| route).ok_or(Reason::NoFormat)
    }

    /// `None` if no PSSCH is legal there.
    pub(super) fn route_in(
        &mut self,
        now: &Moment,
        demand: &Demand,
        index: usize,
    ) -> Option<Route> {
        let (pool, link) = (now.pool(index), &now.rules().link);
        let limit = self.limit(now, index, demand.priority);
        let peer = (link.adapt_mcs && demand.destination.cast == Cast::Unicast).then(|| {
            self.peers
                .entry(demand.destination.id, now.conditions.now)
                .link
                .adaptation
        });
        let snr_db = peer.and_then(|peer| peer.snr_db(link, now.conditions.now));
        let wanted = link.mcs_table.or(snr_db.map(|_| McsTable::Qam256));
        let table_index = wanted
            .and_then(|table| formats::table_index(pool, table))
            .unwrap_or(0);
        let table = nr::mcs_table(pool, table_index)?;
        let last_mcs = nr::mcs_rows(table).len() as u8 - 1;
        let (least, most) = intersect(link.ranges.mcs, limit.ranges.mcs, last_mcs);
        let widths = intersect(
            link.ranges.subchannels,
            limit.ranges.subchannels,
            pool.subchannels as u8,
        );
        let measured = snr_db.map(|snr_db| adaptation::highest_mcs(table, snr_db));
        let ceiling = measured.or(link.default_mcs).unwrap_or(CAUTIOUS_MCS);

        let wants_feedback = demand.feedback && demand.destination.cast != Cast::Broadcast;
        let zone = now.zone(demand, pool);
        let mut route = Route {
            pool: index,
            bounds: Bounds {
                table: table_index,
                sci2_format: zone.is_some().into(),
                mcs: least..=most,
                ceiling: ceiling.clamp(least, most),
                widths: widths.0..=widths.1,
            },
            feedback: false,
            zone,
            max_transmissions: now
                .rules()
                .harq
                .max_transmissions
                .min(limit.max_transmissions),
        };
        let mut formats = self.formats(now, &route, demand.bytes);
        if measured.or(link.default_mcs).is_none() {
            let blocks = (now.slots(index).period(HURRY_MS) as usize).div_ceil(4);
            let is_slow = |formats: &[Option<Format>; 2], mcs| {
                let blocks = blocks * if mcs < HURRIED_MCS { 1 } else { 3 };
                let needed = demand.bytes.min(Packet::MAX_BYTES);
                (formats.iter().flatten()).all(|format| format.bytes * blocks < needed)
            };
            while route.bounds.ceiling < most && is_slow(&formats, route.bounds.ceiling) {
                route.bounds.ceiling += 1;
                formats = self.formats(now, &route, demand.bytes);
            }
        }
        let kinds = formats.map(|format| format.is_some());
        route.feedback = wants_feedback && now.usable_of_four(index, kinds, true) > 0;
        kinds.contains(&true).then_some(route)
    }

    /// Tells of a change in what the link to a peer bears.
    pub(super) fn note_mcs(&mut self, now: &Moment, demand: &Demand, bounds: &Bounds) {
        let (rules, time) = (&now.rules().link, now.conditions.now);
        if demand.destination.cast != Cast::Unicast || !rules.adapt_mcs {
            return;
        }
        let link = &mut self.peers.entry(demand.destination.id, time).link;
        if let Some(snr_db) = link.adaptation.snr_db(rules, time)
            && link.mcs.replace(bounds.ceiling) != Some(bounds.ceiling)
        {
            self.journal.note(Decision::McsChanged {
                peer: demand.destination.id,
                mcs: bounds.ceiling,
                mcs_table_index: bounds.table,
                snr_db,
            });
        }
    }

    pub(super) fn limit<'a>(&mut self, now: &Moment<'a>, pool: usize, priority: u8) -> &'a Limit {
        let load = &mut self.pools[pool].load;
        load.follow_limit(
            now.plan,
            priority,
            now.conditions.position,
            &mut self.journal,
        )
    }

    /// Whether `subchannels` more keep within the limits on CR.
    pub(super) fn has_allowance(
        &mut self,
        now: &Moment,
        pool: usize,
        priority: u8,
        subchannels: u32,
    ) -> bool {
        let (load, at) = (&mut self.pools[pool].load, (now.slot, now.conditions));
        load.has_allowance(now.plan, at, (priority, subchannels), &mut self.journal)
    }
}
