//! What every entity shares: the time, the counters and the way up.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use super::LinkFailure;
use super::counters::{Count, Counters};
use crate::stack::{Layer2Id, Packet};

/// What a stored packet counts for beyond its bytes, so that a limit also bounds tiny ones.
pub(super) const BOOKKEEPING_BYTES: usize = 64;
const MAX_UNREAD_BYTES: usize = 16_000_000;
const MAX_UNREAD_FAILURES: usize = 64;

#[derive(Default)]
pub(crate) struct Context {
    pub(super) now: Duration,
    pub(super) pace: Pace,
    pub(super) counters: Counters,
    pub(super) failures: VecDeque<(Layer2Id, LinkFailure)>,
    /// A peer that we had a link with has been evicted, so any that seems new may not be.
    pub(super) has_forgotten_link: bool,
    packets: VecDeque<Packet>,
    unread_bytes: usize,
}

impl Context {
    /// Time never runs back, though blocks are filled some slots ahead of those received.
    pub(super) fn advance(&mut self, now: Duration) {
        self.now = self.now.max(now);
    }

    /// When a timer that starts now and waits for the peer ends.
    pub(super) fn after(&self, timer: Duration) -> Duration {
        (self.now + self.pace.slack).saturating_add(timer)
    }

    /// As [`Self::after`], for a question that has gone `unanswered` some times: up to four times
    /// as long, at random. Questions in every slot of a pool would drown their own answers.
    pub(super) fn after_backoff(&self, timer: Duration, unanswered: usize) -> Duration {
        self.after(timer.mul_f64(1.0 + self.pace.spread * unanswered.min(3) as f64))
    }

    pub(super) fn deliver(&mut self, packet: Packet) {
        if self.unread_bytes >= MAX_UNREAD_BYTES {
            return self.counters.note(Count::Unread);
        }
        self.counters.note(Count::Received);
        self.unread_bytes += packet.bytes.len() + BOOKKEEPING_BYTES;
        self.packets.push_back(packet);
    }

    pub(super) fn take_packet(&mut self) -> Option<Packet> {
        let packet = self.packets.pop_front()?;
        self.unread_bytes -= packet.bytes.len() + BOOKKEEPING_BYTES;
        Some(packet)
    }

    pub(super) fn report(&mut self, peer: Layer2Id, failure: LinkFailure) {
        if self.failures.len() == MAX_UNREAD_FAILURES {
            self.failures.pop_front();
        }
        self.failures.push_back((peer, failure));
    }
}

/// How late blocks are granted. In a sparse pool the peer's answer is as late, and a half-duplex
/// radio that asks again in every slot of the pool would never hear it.
#[derive(Default)]
pub(super) struct Pace {
    /// What to add to a timer that waits for the peer. It is random, so that two radios do not
    /// keep asking in the same slot.
    pub(super) slack: Duration,
    /// From 0 to 1, drawn anew for each block.
    spread: f64,
    pub(super) first_block: Option<Duration>,
    last_block: Duration,
    last_delay: Duration,
    usual_delay: Duration,
}

impl Pace {
    /// A block for data that was `due` is being filled.
    pub(super) fn handle_block(&mut self, now: Duration, due: Duration, rng: &mut Rng) {
        let delay = now.saturating_sub(due.max(self.last_block));
        // One long wait is an outage; two in a row are the pool.
        self.usual_delay = delay.min(self.last_delay).max(self.usual_delay * 3 / 4);
        (self.last_delay, self.last_block) = (delay, now);
        self.first_block.get_or_insert(now);
        self.spread = rng.f64();
        let jitter = Duration::from_micros(rng.u64(..20_000));
        self.slack = self.usual_delay * rng.u32(12..32) / 8 + jitter;
    }
}
