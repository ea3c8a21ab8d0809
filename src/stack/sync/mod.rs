//! Selection and reselection of the synchronisation reference (TS 38.331 5.8.6), and the
//! transmission of SLSS in an S-SSB that passes it on (5.8.5). LTE does the same (TS 36.331 5.10.7,
//! 5.10.8).
//!
//! The [`SyncSelector`] knows the radios that it hears only by what they announce and by the number of
//! the timing that they were heard on. Where those timings lie in the samples is the runtime's.

mod dfn;
mod source;
mod ssb;
#[cfg(test)]
mod tests;

pub(crate) use dfn::since_dfn_zero_ns;
pub(crate) use source::{Reason, SyncChoice, SyncRefUe, SyncSource};
pub(crate) use ssb::SsbSlots;

use std::ops::RangeInclusive;
use std::time::Duration;

use self::ssb::SsbAssignment;
use crate::config::timing::TimingRules;
use crate::event::Ssb;
use crate::time::Slot;

/// The length of an S-SSB period.
const PERIOD: Duration = Duration::from_millis(160);
/// A radio that has been silent for three periods is no candidate.
const CANDIDATE_TIMEOUT: Duration = Duration::from_millis(500);
/// A board whose clock has jumped needs a few pulses to know UTC again.
const GNSS_RETURN: Duration = Duration::from_secs(6);
const SENT_IN_A_ROW: RangeInclusive<u8> = 2..=6;
const MAX_CANDIDATES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Policy {
    /// Follow the best reference there is, and our own clock when there is none, as the standard
    /// says.
    Auto,
    /// Never follow another radio.
    Own,
    /// Never take our own clock.
    Follow,
}

/// The references that do not come from the air.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExternalReferences {
    pub(crate) gnss: bool,
    pub(crate) cell: bool,
    /// Whether the radio has a clock that no pulse holds to UTC.
    pub(crate) clock: bool,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    sync_ref_ue: SyncRefUe,
    /// The PSBCH-RSRP after layer 3 filtering (TS 38.331 5.5.3.2).
    rsrp_dbm: f32,
    heard_at: Duration,
    /// When the filter last stepped.
    filtered_at: Duration,
}

pub(crate) struct SyncSelector {
    /// Only a radio that may transmit data sends S-SSB (TS 38.331 5.8.5.2).
    pub(crate) has_transmit_pool: bool,
    rules: TimingRules,
    policy: Policy,
    slots: SsbSlots,
    random: fastrand::Rng,
    own_slss_id: u16,
    candidates: Vec<Candidate>,
    source: SyncSource,
    /// When the source last showed that it is there.
    alive_at: Duration,
    /// How long after `alive_at` the source counts as lost.
    holdover: Duration,
    in_holdover: bool,
    /// Our own clock is taken only once a whole period has gone by without a reference.
    listen_until: Duration,
    /// What a follower of ours would be sending, and until when that is not to be believed.
    follower_ssb: Option<(SsbAssignment, Duration)>,
    /// The S-SSB still to be sent before one is left out.
    ssbs_until_skip: u8,
}

impl SyncSelector {
    pub(crate) fn new(rules: TimingRules, policy: Policy, slots: SsbSlots, seed: u64) -> Self {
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
            source: SyncSource::None,
            alive_at: Duration::ZERO,
            holdover: Duration::ZERO,
            in_holdover: false,
            listen_until: Duration::ZERO,
            follower_ssb: None,
            ssbs_until_skip: 0,
        };
        selector.restart(Duration::ZERO);
        selector
    }

    pub(crate) fn rules(&self) -> &TimingRules {
        &self.rules
    }

    pub(crate) fn slots(&self) -> &SsbSlots {
        &self.slots
    }

    pub(crate) fn choice(&self, reason: Reason) -> SyncChoice {
        let sending = self
            .sending()
            .filter(|assignment| self.slots.has(assignment.allocation));
        SyncChoice {
            source: self.source,
            reason,
            group: self.source.group(&self.rules),
            rsrp_dbm: self.followed().map(|candidate| candidate.rsrp_dbm),
            holdover: self.in_holdover,
            sends_slss_id: sending.map(|assignment| assignment.ssb.slss_id),
        }
    }

    /// Starts again after every timing has become void. Radios that start together listen for
    /// different times, so that one sends first.
    pub(crate) fn restart(&mut self, now: Duration) -> SyncChoice {
        self.candidates.clear();
        self.listen_until = match self.policy == Policy::Own || self.slots.is_empty() {
            true => now,
            false => now + PERIOD.mul_f32(1.1 + self.random.f32()),
        };
        if self.source == SyncSource::Gnss {
            self.listen_until += GNSS_RETURN;
        }
        self.choose(now, SyncSource::None, Reason::RadioRestarted)
    }

    /// Takes our own clock at once, since the user has said where the slots lie.
    pub(crate) fn take_own_clock(&mut self, now: Duration) -> SyncChoice {
        self.choose(now, SyncSource::Own, Reason::Given)
    }

    /// Measures the candidate SyncRef UE whose S-SSB was decoded in `slot` of a timing.
    pub(crate) fn handle_ssb(
        &mut self,
        now: Duration,
        timing: u32,
        slot: Slot,
        ssb: Ssb,
        rsrp_dbm: f32,
    ) -> SyncRefUe {
        let sync_ref_ue = SyncRefUe {
            timing,
            ssb,
            allocation: self.slots.allocation_at(slot),
        };
        let known = self
            .candidates
            .iter_mut()
            .find(|known| known.sync_ref_ue == sync_ref_ue);
        let Some(candidate) = known else {
            let source = self.source;
            self.candidates.retain(|old| {
                now < old.heard_at + 4 * CANDIDATE_TIMEOUT
                    || source == SyncSource::Radio(old.sync_ref_ue)
            });
            if self.candidates.len() < MAX_CANDIDATES {
                self.candidates.push(Candidate {
                    sync_ref_ue,
                    rsrp_dbm,
                    heard_at: now,
                    filtered_at: now,
                });
            }
            return sync_ref_ue;
        };
        if now > candidate.heard_at + CANDIDATE_TIMEOUT {
            candidate.rsrp_dbm = rsrp_dbm;
        }
        if now >= candidate.filtered_at + PERIOD - PERIOD / 100 {
            let weight = (-f32::from(self.rules.filter_coefficient) / 4.0).exp2();
            candidate.rsrp_dbm += weight * (rsrp_dbm - candidate.rsrp_dbm);
            candidate.filtered_at = now;
        }
        candidate.heard_at = now;
        sync_ref_ue
    }

    /// The rank of the best SyncRef UE on a timing, by priority group and then by whole dB. The
    /// least is the best.
    pub(crate) fn rank_of(&self, timing: u32) -> (u8, i32) {
        let radios = self
            .candidates
            .iter()
            .filter(|it| it.sync_ref_ue.timing == timing);
        let rank = |it: &Candidate| {
            Some((
                SyncSource::Radio(it.sync_ref_ue).group(&self.rules)?,
                -it.rsrp_dbm as i32,
            ))
        };
        radios.filter_map(rank).min().unwrap_or((u8::MAX, 0))
    }

    /// Forgets the candidates on a timing that the runtime has dropped.
    pub(crate) fn forget(&mut self, timing: u32) {
        self.candidates
            .retain(|candidate| candidate.sync_ref_ue.timing != timing);
    }

    /// Leaves a SyncRef UE that turns out to follow us.
    pub(crate) fn break_loop(&mut self, now: Duration) -> SyncChoice {
        self.fall_back(now, false, Reason::Loop)
    }

    /// Selects or reselects the reference (TS 38.331 5.8.6.2), and returns the choice if it has
    /// changed. Call it often. `timing` is the one that we transmit on.
    pub(crate) fn update(
        &mut self,
        now: Duration,
        mut available: ExternalReferences,
        timing: Option<u32>,
    ) -> Option<SyncChoice> {
        available.cell &= SyncSource::Cell.group(&self.rules).is_some();
        let followed = self.followed();
        if followed.is_some_and(|radio| self.relays_us(radio.sync_ref_ue)) {
            return Some(self.fall_back(now, false, Reason::Loop));
        }
        let is_alive = match (self.source, followed) {
            (SyncSource::Gnss, _) => available.gnss,
            (SyncSource::Cell, _) => available.cell,
            (_, Some(radio)) => {
                now <= radio.heard_at + CANDIDATE_TIMEOUT
                    && radio.rsrp_dbm >= self.rules.min_rsrp_dbm
            }
            (source, None) => !matches!(source, SyncSource::Radio(_)),
        };
        if is_alive {
            self.alive_at = followed.map_or(now, |radio| radio.heard_at);
        }
        let is_lost = !is_alive && now > self.alive_at + self.holdover;
        if is_lost {
            self.ignore_followers(now);
        }

        let group = |source: SyncSource| source.group(&self.rules).unwrap_or(u8::MAX);
        let radios = (self.candidates.iter())
            .filter(|candidate| self.is_eligible(now, candidate, timing))
            .map(|candidate| (SyncSource::Radio(candidate.sync_ref_ue), candidate.rsrp_dbm));
        let best = [
            (available.gnss, SyncSource::Gnss),
            (available.cell, SyncSource::Cell),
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
                _ if self.source == SyncSource::None => Some(Reason::Found),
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
        if self.source == SyncSource::None && may_lead && now >= self.listen_until {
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
    pub(crate) fn ssb_to_send(&mut self, slot: Slot) -> Option<Ssb> {
        let allocation = self.slots.allocation_at(slot)?;
        let assignment = self
            .sending()
            .filter(|assignment| assignment.allocation == allocation)?;
        // A better reference may be sending in the same slots, so one is left out now and then, to
        // listen (TS 38.133 12.4).
        let listens = self.source.group(&self.rules) != Some(0) && self.policy != Policy::Own;
        if listens && self.ssbs_until_skip == 0 {
            self.ssbs_until_skip = self.random.u8(SENT_IN_A_ROW);
            return None;
        }
        self.ssbs_until_skip = self.ssbs_until_skip.saturating_sub(1);
        Some(assignment.ssb)
    }

    fn followed(&self) -> Option<Candidate> {
        let mut candidates = self.candidates.iter().copied();
        candidates.find(|candidate| self.source == SyncSource::Radio(candidate.sync_ref_ue))
    }

    /// After a restart, the first radio that we hear may be a follower of ours. It gives us our
    /// timing back, but following it would leave the two of us without a leader.
    fn relays_us(&self, ue: SyncRefUe) -> bool {
        let own = SsbAssignment::of(SyncSource::Own, &self.slots, &self.rules, self.own_slss_id);
        let follower_ssb =
            own.map(|own| SsbAssignment::relaying(own.ssb, Some(own.allocation), &self.rules));
        self.policy == Policy::Auto && follower_ssb.is_some_and(|it| it.is_sent_by(ue))
    }

    /// What we announce, whether or not it is being sent.
    fn identity(&self) -> Option<SsbAssignment> {
        SsbAssignment::of(self.source, &self.slots, &self.rules, self.own_slss_id)
    }

    fn sending(&self) -> Option<SsbAssignment> {
        let is_needless = |radio: Candidate| radio.rsrp_dbm >= self.rules.relay_below_dbm;
        self.identity()
            .filter(|_| self.has_transmit_pool && !self.followed().is_some_and(is_needless))
    }

    fn is_eligible(&self, now: Duration, candidate: &Candidate, timing: Option<u32>) -> bool {
        let (sync_ref_ue, ssb) = (candidate.sync_ref_ue, candidate.sync_ref_ue.ssb);
        let is_aligned = timing == Some(sync_ref_ue.timing);
        let is_follower_ssb =
            |(it, until): (SsbAssignment, _)| now < until && it.is_sent_by(sync_ref_ue);
        // By the standard, even a radio that relays us beats our own clock. No oscillator would then
        // hold the time or the frequency of the two.
        let is_follower = is_aligned
            && (ssb.slss_id == self.own_slss_id || self.follower_ssb.is_some_and(is_follower_ssb));
        self.policy != Policy::Own
            && now <= candidate.heard_at + CANDIDATE_TIMEOUT
            && candidate.rsrp_dbm > self.rules.min_rsrp_dbm + self.rules.min_hysteresis_db
            && !is_follower
    }

    fn ignore_followers(&mut self, now: Duration) {
        let relayed = self
            .identity()
            .map(|ours| SsbAssignment::relaying(ours.ssb, Some(ours.allocation), &self.rules));
        // Our followers go on relaying what we used to send until their own holdover has ended.
        let holdover = Duration::from_millis(self.rules.holdover_ms.into());
        let running = self.follower_ssb.filter(|&(_, until)| now < until);
        self.follower_ssb = running.or(relayed.map(|follower_ssb| {
            (
                follower_ssb,
                now + holdover + 4 * PERIOD + CANDIDATE_TIMEOUT,
            )
        }));
    }

    fn fall_back(&mut self, now: Duration, has_clock: bool, reason: Reason) -> SyncChoice {
        self.ignore_followers(now);
        let source = match (self.slots.is_empty(), self.policy) {
            (true, _) if has_clock => SyncSource::Clock,
            (false, Policy::Follow) => SyncSource::None,
            _ => SyncSource::Own,
        };
        self.choose(now, source, reason)
    }

    fn choose(&mut self, now: Duration, source: SyncSource, reason: Reason) -> SyncChoice {
        (self.source, self.alive_at) = (source, now);
        // Radios that lose a reference together give up at different times, so that one leads and
        // the others follow. That also parts two that gave way to each other in the same instant.
        let spread = if let SyncSource::Radio(_) = source {
            3.0 * self.random.f32()
        } else {
            0.0
        };
        self.holdover =
            Duration::from_millis(self.rules.holdover_ms.into()) + PERIOD.mul_f32(spread);
        (self.in_holdover, self.ssbs_until_skip) = (false, self.random.u8(SENT_IN_A_ROW));
        self.choice(reason)
    }
}
