//! Puts the test packets that one vehicle had from one sender back in the order of their numbers.
//!
//! HARQ processes and retransmissions overtake each other, so a number that is skipped may yet
//! come. A sender that is restarted counts from 0 again, which begins a new *series*.

use std::collections::BTreeMap;

use super::{MAX_LATENCY_US, SECOND_US};
use crate::stack::Position;

/// Without a time of making, no packet is believed to be overtaken by more than this many.
const MAX_OVERTAKERS: u32 = 64;
/// A sender takes longer than this to restart.
const RESTART_US: i64 = SECOND_US / 4;

/// A series, and a number in it.
pub(super) type SeriesPosition = (u32, u32);

#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) sequence: u32,
    pub(super) time_us: i64,
    /// When it was made, by the sender's clock.
    pub(super) made_us: Option<i64>,
    pub(super) origin: Option<Position>,
    pub(super) latency_ms: Option<f64>,
    /// The SNR of the sender's latest block.
    pub(super) snr_db: Option<f32>,
    pub(super) rsrp_dbm: Option<f32>,
    /// Whether it has been counted from its sender's log.
    pub(super) is_matched: bool,
}

#[derive(Default)]
pub(super) struct ReorderBuffer {
    series: u32,
    /// The packet with the highest number in this series.
    highest: Option<Arrival>,
    waiting: BTreeMap<SeriesPosition, Arrival>,
    /// The last packet that [`Self::pop_up_to`] gave, with its series.
    settled: Option<(u32, Arrival)>,
}

impl ReorderBuffer {
    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// No number that is skipped before the next packet is a loss.
    pub(super) fn begin_series(&mut self) {
        (self.series, self.highest) = (self.series + 1, None);
    }

    /// `None` for a packet that has come before, or so late that it has been counted as lost.
    pub(super) fn add(&mut self, packet: Arrival) -> Option<SeriesPosition> {
        if let Some(highest) = self.highest.filter(|it| packet.sequence <= it.sequence) {
            // How long before the highest it was made.
            let age_us = highest.made_us.zip(packet.made_us).map(|(a, b)| a - b);
            let settled = self.settled.filter(|it| it.0 == self.series);
            let is_overtaken = if let Some(twin) = self.waiting.get(&(self.series, packet.sequence))
            {
                let is_soon = packet.time_us - twin.time_us < RESTART_US;
                if twin.made_us == packet.made_us && (packet.made_us.is_some() || is_soon) {
                    return None;
                }
                false
            } else if settled.is_some_and(|it| packet.sequence <= it.1.sequence) {
                if age_us.is_some_and(|us| (0..10 * MAX_LATENCY_US).contains(&us)) {
                    return None;
                }
                false
            } else {
                let is_near = age_us
                    .map_or(highest.sequence - packet.sequence <= MAX_OVERTAKERS, |us| {
                        (-RESTART_US..2 * MAX_LATENCY_US).contains(&us)
                    });
                is_near && packet.time_us - highest.time_us < MAX_LATENCY_US
            };
            if !is_overtaken {
                self.begin_series();
            }
        }
        if self.highest.is_none_or(|it| packet.sequence > it.sequence) {
            self.highest = Some(packet);
        }
        let place = (self.series, packet.sequence);
        self.waiting.insert(place, packet);
        Some(place)
    }

    /// The packets from that number on, in each series that has any waiting.
    fn series_from(&self, sequence: u32) -> impl Iterator<Item = (&SeriesPosition, &Arrival)> {
        let oldest = self.waiting.keys().next().map_or(self.series, |it| it.0);
        let first = move |series| {
            self.waiting
                .range((series, sequence)..=(series, u32::MAX))
                .next()
        };
        (oldest..=self.series).filter_map(first)
    }

    /// The arrival of a packet that its sender's log has at `made_us`. It is marked as matched.
    pub(super) fn match_with(&mut self, sequence: u32, made_us: i64) -> Option<Arrival> {
        let distance_us = |it: &Arrival| (it.time_us - made_us).abs();
        let is_it = |it: &Arrival| it.sequence == sequence && !it.is_matched;
        let alike = self.series_from(sequence).filter(|it| is_it(it.1));
        let (&place, _) = alike
            .filter(|it| distance_us(it.1) <= MAX_LATENCY_US)
            .min_by_key(|it| distance_us(it.1))?;
        let arrival = self.waiting.get_mut(&place)?;
        arrival.is_matched = true;
        Some(*arrival)
    }

    /// Whether a higher number arrived within `times`.
    pub(super) fn has_later(&self, sequence: u32, times: std::ops::RangeInclusive<i64>) -> bool {
        (self.series_from(sequence)).any(|it| times.contains(&it.1.time_us))
    }

    /// The next packet in order, unless it lies beyond `place`, with its series and the packet
    /// before it in that.
    pub(super) fn pop_up_to(
        &mut self,
        place: SeriesPosition,
    ) -> Option<(u32, Option<Arrival>, Arrival)> {
        let next = self.waiting.first_entry().filter(|it| *it.key() <= place)?;
        let ((series, _), packet) = next.remove_entry();
        let before = self.settled.replace((series, packet));
        let before = before.filter(|it| it.0 == series).map(|it| it.1);
        Some((series, before, packet))
    }
}
