//! Choosing a timing reference (TS 38.331 5.8.6), and the S-SSB that passes it on (5.8.5).
//! LTE does the same with its SLSS (TS 36.331 5.10.7, 5.10.8).
//!
//! The [`Selector`] knows the radios that it hears only by what they announce and by the number of
//! the timing that they were heard on. Where those timings lie in the samples is the runtime's.

mod beacon;
mod calendar;
mod source;
#[cfg(test)]
mod tests;

pub(crate) use beacon::BeaconSlots;
pub(crate) use calendar::since_dfn_zero_ns;
pub(crate) use source::{Announcer, Choice, Reason, Source};

use std::ops::RangeInclusive;
use std::time::Duration;

use self::beacon::Beacon;
use crate::config::timing::TimingRules;
use crate::event::Ssb;
use crate::time::Slot;

/// From one S-SSB period to the next.
const PERIOD: Duration = Duration::from_millis(160);
/// A radio that has been silent for three periods is no candidate.
const FRESH: Duration = Duration::from_millis(500);
/// A board whose clock has jumped needs a few pulses to know UTC again.
const GNSS_RETURN: Duration = Duration::from_secs(6);
const SENT_IN_A_ROW: RangeInclusive<u8> = 2..=6;
const MAX_CANDIDATES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Policy {
    /// The standard's: the best reference there is, and our own clock when there is none.
    Auto,
    /// Never follow another radio.
    Own,
    /// Never take our own clock.
    Follow,
}

/// The references that do not come from the air.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Available {
    pub(crate) gnss: bool,
    pub(crate) cell: bool,
    /// A clock of the radio's that no pulse holds to UTC.
    pub(crate) clock: bool,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    announcer: Announcer,
    /// Filtered (TS 38.331 5.5.3.2).
    rsrp_dbm: f32,
    heard_at: Duration,
    /// When the filter last stepped.
    filtered_at: Duration,
}

pub(crate) struct Selector {
    /// Only a radio that may transmit data sends S-SSB (TS 38.331 5.8.5.2).
    pub(crate) has_transmit_pool: bool,
    rules: TimingRules,
    policy: Policy,
    slots: BeaconSlots,
    random: fastrand::Rng,
    own_slss_id: u16,
    candidates: Vec<Candidate>,
    source: Source,
    /// When the source last showed that it is there.
    alive_at: Duration,
    /// How long after that it counts as lost.
    holdover: Duration,
    in_holdover: bool,
    /// Our own clock is taken only once a whole period has gone by without a reference.
    listen_until: Duration,
    /// What a follower of ours would be sending, and until when that is not to be believed.
    echo: Option<(Beacon, Duration)>,
    /// The S-SSB still to be sent before one is left out.
    until_skip: u8,
}

impl Selector {
    pub(crate) fn new(rules: TimingRules, policy: Policy, slots: BeaconSlots, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let first_id = rules.first_out_of_coverage_id();
        let mut selector = Self {
            has_transmit_pool: true,
            rules,
            policy,
            slots,
            own_slss_id: random.u16(first_id + 2..=2 * first_id - 1),
            random,
            candidates: Vec::with_capacity(MAX_CANDIDATES),
            source: Source::None,
            alive_at: Duration::ZERO,
            holdover: Duration::ZERO,
            in_holdover: false,
            listen_until: Duration::ZERO,
            echo: None,
            until_skip: 0,
        };
        selector.restart(Duration::ZERO);
        selector
    }

    pub(crate) fn rules(&self) -> &TimingRules {
        &self.rules
    }

    pub(crate) fn slots(&self) -> &BeaconSlots {
        &self.slots
    }

    pub(crate) fn choice(&self, reason: Reason) -> Choice {
        let sending = self
            .sending()
            .filter(|beacon| self.slots.has(beacon.allocation));
        Choice {
            source: self.source,
            reason,
            group: self.source.group(&self.rules),
            rsrp_dbm: self.followed().map(|candidate| candidate.rsrp_dbm),
            holdover: self.in_holdover,
            sends_slss_id: sending.map(|beacon| beacon.ssb.slss_id),
        }
    }

    /// Every timing is void. Radios that start together listen for different times, so that one
    /// speaks first.
    pub(crate) fn restart(&mut self, now: Duration) -> Choice {
        self.candidates.clear();
        self.listen_until = match self.policy == Policy::Own || self.slots.is_empty() {
            true => now,
            false => now + PERIOD.mul_f32(1.1 + self.random.f32()),
        };
        if self.source == Source::Gnss {
            self.listen_until += GNSS_RETURN;
        }
        self.choose(now, Source::None, Reason::RadioRestarted)
    }

    /// The user has said where the slots lie.
    pub(crate) fn take_own_clock(&mut self, now: Duration) -> Choice {
        self.choose(now, Source::Own, Reason::Given)
    }

    /// An S-SSB was decoded in `slot` of a timing.
    pub(crate) fn hear(
        &mut self,
        now: Duration,
        timing: u32,
        slot: Slot,
        ssb: Ssb,
        rsrp_dbm: f32,
    ) -> Announcer {
        let announcer = Announcer {
            timing,
            ssb,
            allocation: self.slots.allocation_at(slot),
        };
        let known = self
            .candidates
            .iter_mut()
            .find(|known| known.announcer == announcer);
        let Some(candidate) = known else {
            let source = self.source;
            self.candidates.retain(|old| {
                now < old.heard_at + 4 * FRESH || source == Source::Radio(old.announcer)
            });
            if self.candidates.len() < MAX_CANDIDATES {
                self.candidates.push(Candidate {
                    announcer,
                    rsrp_dbm,
                    heard_at: now,
                    filtered_at: now,
                });
            }
            return announcer;
        };
        if now > candidate.heard_at + FRESH {
            candidate.rsrp_dbm = rsrp_dbm;
        }
        if now >= candidate.filtered_at + PERIOD - PERIOD / 100 {
            let weight = (-f32::from(self.rules.filter_coefficient) / 4.0).exp2();
            candidate.rsrp_dbm += weight * (rsrp_dbm - candidate.rsrp_dbm);
            candidate.filtered_at = now;
        }
        candidate.heard_at = now;
        announcer
    }

    /// That of the best radio on a timing, by group and then by whole dB; the least is the best.
    pub(crate) fn rank_of(&self, timing: u32) -> (u8, i32) {
        let radios = self
            .candidates
            .iter()
            .filter(|it| it.announcer.timing == timing);
        let rank = |it: &Candidate| {
            Some((
                Source::Radio(it.announcer).group(&self.rules)?,
                -it.rsrp_dbm as i32,
            ))
        };
        radios.filter_map(rank).min().unwrap_or((u8::MAX, 0))
    }

    /// The runtime has dropped a timing that we do not transmit on.
    pub(crate) fn forget(&mut self, timing: u32) {
        self.candidates
            .retain(|candidate| candidate.announcer.timing != timing);
    }

    /// The radio that we follow turns out to follow us.
    pub(crate) fn break_loop(&mut self, now: Duration) -> Choice {
        self.fall_back(now, false, Reason::Loop)
    }

    /// Call often. `timing` is the one that we transmit on. Returns what has changed.
    pub(crate) fn update(
        &mut self,
        now: Duration,
        mut available: Available,
        timing: Option<u32>,
    ) -> Option<Choice> {
        available.cell &= Source::Cell.group(&self.rules).is_some();
        let followed = self.followed();
        if followed.is_some_and(|radio| self.relays_us(radio.announcer)) {
            return Some(self.fall_back(now, false, Reason::Loop));
        }
        let is_alive = match (self.source, followed) {
            (Source::Gnss, _) => available.gnss,
            (Source::Cell, _) => available.cell,
            (_, Some(radio)) => {
                now <= radio.heard_at + FRESH && radio.rsrp_dbm >= self.rules.min_rsrp_dbm
            }
            (source, None) => !matches!(source, Source::Radio(_)),
        };
        if is_alive {
            self.alive_at = followed.map_or(now, |radio| radio.heard_at);
        }
        let is_lost = !is_alive && now > self.alive_at + self.holdover;
        if is_lost {
            self.distrust_followers(now);
        }

        let group = |source: Source| source.group(&self.rules).unwrap_or(u8::MAX);
        let radios = (self.candidates.iter())
            .filter(|candidate| self.is_eligible(now, candidate, timing))
            .map(|candidate| (Source::Radio(candidate.announcer), candidate.rsrp_dbm));
        let best = [
            (available.gnss, Source::Gnss),
            (available.cell, Source::Cell),
        ]
        .into_iter()
        .filter_map(|(is_there, source)| is_there.then_some((source, 0.0)))
        .chain(radios)
        .filter(|&(source, _)| source != self.source)
        .min_by(|a, b| group(a.0).cmp(&group(b.0)).then(b.1.total_cmp(&a.1)));
        if let Some((source, rsrp_dbm)) = best {
            let is_peer = group(source) == group(self.source);
            let is_stronger =
                followed.is_some_and(|radio| rsrp_dbm > radio.rsrp_dbm + self.rules.hysteresis_db);
            let reason = match () {
                _ if self.source == Source::None => Some(Reason::Found),
                _ if group(source) < group(self.source) => Some(Reason::BetterGroup),
                _ if is_lost || (is_peer && !is_alive) => Some(Reason::Lost),
                _ => (is_peer && is_stronger).then_some(Reason::Stronger),
            };
            if let Some(reason) = reason {
                return Some(self.choose(now, source, reason));
            }
        }
        if is_lost {
            return Some(self.fall_back(now, available.clock, Reason::Lost));
        }
        let may_lead = self.policy != Policy::Follow || self.slots.is_empty();
        if self.source == Source::None && may_lead && now >= self.listen_until {
            return Some(self.fall_back(now, available.clock, Reason::NothingHeard));
        }
        let was_in_holdover = std::mem::replace(&mut self.in_holdover, !is_alive);
        match (was_in_holdover, self.in_holdover) {
            (false, true) => Some(self.choice(Reason::Holdover)),
            (true, false) => Some(self.choice(Reason::Returned)),
            _ => None,
        }
    }

    /// The S-SSB to send in `slot`. Ask once for each slot.
    pub(crate) fn beacon(&mut self, slot: Slot) -> Option<Ssb> {
        let allocation = self.slots.allocation_at(slot)?;
        let beacon = self
            .sending()
            .filter(|beacon| beacon.allocation == allocation)?;
        // A better reference may be sending in the same slots, so one is left out now and then, to
        // listen (TS 38.133 12.4).
        let listens = self.source.group(&self.rules) != Some(0) && self.policy != Policy::Own;
        if listens && self.until_skip == 0 {
            self.until_skip = self.random.u8(SENT_IN_A_ROW);
            return None;
        }
        self.until_skip = self.until_skip.saturating_sub(1);
        Some(beacon.ssb)
    }

    fn followed(&self) -> Option<Candidate> {
        let mut candidates = self.candidates.iter().copied();
        candidates.find(|candidate| self.source == Source::Radio(candidate.announcer))
    }

    /// After a restart, the first radio that we hear may be a follower of ours. It gives us our
    /// timing back, but following it would leave the two of us without a leader.
    fn relays_us(
        &self,
        Announcer {
            ssb, allocation, ..
        }: Announcer,
    ) -> bool {
        let own = Beacon::of(Source::Own, &self.slots, &self.rules, self.own_slss_id);
        let echo = own.map(|own| Beacon::relaying(own.ssb, Some(own.allocation), &self.rules));
        self.policy == Policy::Auto
            && echo.is_some_and(|echo| (echo.ssb, Some(echo.allocation)) == (ssb, allocation))
    }

    /// What we announce, whether or not it is being sent.
    fn identity(&self) -> Option<Beacon> {
        Beacon::of(self.source, &self.slots, &self.rules, self.own_slss_id)
    }

    fn sending(&self) -> Option<Beacon> {
        let is_needless = |radio: Candidate| radio.rsrp_dbm >= self.rules.relay_below_dbm;
        self.identity()
            .filter(|_| self.has_transmit_pool && !self.followed().is_some_and(is_needless))
    }

    fn is_eligible(&self, now: Duration, candidate: &Candidate, timing: Option<u32>) -> bool {
        let (announcer, ssb) = (candidate.announcer, candidate.announcer.ssb);
        let is_aligned = timing == Some(announcer.timing);
        let is_echo = |(echo, until): (Beacon, Duration)| {
            now < until && (echo.ssb, Some(echo.allocation)) == (ssb, announcer.allocation)
        };
        // By the standard, even a radio that relays us beats our own clock. No oscillator would then
        // hold the time or the frequency of the two.
        let is_follower =
            is_aligned && (ssb.slss_id == self.own_slss_id || self.echo.is_some_and(is_echo));
        self.policy != Policy::Own
            && now <= candidate.heard_at + FRESH
            && candidate.rsrp_dbm > self.rules.min_rsrp_dbm + self.rules.min_hysteresis_db
            && !is_follower
    }

    fn distrust_followers(&mut self, now: Duration) {
        let relayed = self
            .identity()
            .map(|ours| Beacon::relaying(ours.ssb, Some(ours.allocation), &self.rules));
        // Our followers go on relaying what we used to send until their own holdover has ended.
        let holdover = Duration::from_millis(self.rules.holdover_ms.into());
        let running = self.echo.filter(|&(_, until)| now < until);
        self.echo = running.or(relayed.map(|echo| (echo, now + holdover + 4 * PERIOD + FRESH)));
    }

    fn fall_back(&mut self, now: Duration, has_clock: bool, reason: Reason) -> Choice {
        self.distrust_followers(now);
        let source = match (self.slots.is_empty(), self.policy) {
            (true, _) if has_clock => Source::Clock,
            (false, Policy::Follow) => Source::None,
            _ => Source::Own,
        };
        self.choose(now, source, reason)
    }

    fn choose(&mut self, now: Duration, source: Source, reason: Reason) -> Choice {
        (self.source, self.alive_at) = (source, now);
        // Radios that lose a reference together give up at different times, so that one leads and
        // the others follow. That also parts two that gave way to each other in the same instant.
        let spread = if let Source::Radio(_) = source {
            3.0 * self.random.f32()
        } else {
            0.0
        };
        self.holdover =
            Duration::from_millis(self.rules.holdover_ms.into()) + PERIOD.mul_f32(spread);
        (self.in_holdover, self.until_skip) = (false, self.random.u8(SENT_IN_A_ROW));
        self.choice(reason)
    }
}
