//! Makes both ends of a unicast link start their sequence numbers together.
//!
//! This exchange is pc5's own, not PC5-S. Each end draws a nonce for each life of the link. Data
//! PDUs carry none, so an end that has reset stays silent until its old blocks have left the air,
//! and an end takes no data until it has heard its own nonce echoed.

use std::time::Duration;

use fastrand::Rng;

use super::context::{BLOCK_LIFETIME, Context};
use super::counters::Count;

const RETRY: Duration = Duration::from_millis(50);

/// An end's state, which is also all that its messages say.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// It neither sends nor takes data. As a message: a request.
    Down,
    /// It knows the peer's nonce, and keeps data until that is confirmed. As a message: an accept.
    Accepted,
    /// It knows that the peer knows its nonce, and exchanges data. As a message: a confirmation.
    Up,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Greeting {
    pub(super) state: State,
    /// The sender's nonce, of 24 bits.
    pub(super) nonce: u32,
    /// The receiver's nonce. In a request, 1 if the sender may have had a link with the receiver
    /// since it started, and otherwise 0.
    pub(super) echo: u32,
}

impl Greeting {
    /// Whether its sender has delivered nothing of ours since it started.
    pub(super) fn is_from_new_life(self) -> bool {
        self.state == State::Down && self.echo == 0
    }
}

pub(super) struct Handshake {
    rng: Rng,
    state: State,
    own: u32,
    peer: u32,
    /// Since when a greeting has waited to be sent.
    owed: Option<Duration>,
    /// The peer uses a link that we do not have.
    is_prodded: bool,
    has_been_up: bool,
    /// Greetings sent with this nonce.
    tries: usize,
    retry_at: Duration,
    /// Twice as long as the latest greeting waited for its block. In a sparse pool the answer is
    /// as late, and a half-duplex radio that asked in every slot would never hear it.
    slack: Duration,
    /// Until then, blocks that we have sent may still arrive.
    on_air_until: Duration,
    silent_until: Duration,
    /// Until then, a request with the nonce `peer` is a late copy. Later it comes from a peer that
    /// has restarted with the same seed.
    late_until: Duration,
}

impl Handshake {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            own: rng.u32(1..1 << 24),
            rng,
            state: State::Down,
            peer: 0,
            owed: None,
            is_prodded: false,
            has_been_up: false,
            tries: 0,
            retry_at: Duration::ZERO,
            slack: Duration::ZERO,
            on_air_until: Duration::ZERO,
            silent_until: Duration::ZERO,
            late_until: Duration::ZERO,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.state == State::Up
    }

    pub(super) fn has_been_up(&self) -> bool {
        self.has_been_up
    }

    /// It has greeted, and waits for the answer.
    pub(super) fn is_ignored(&self) -> bool {
        !self.is_up() && self.tries > 0
    }

    /// Ends this life of the link, and tells the peer once.
    pub(super) fn reset(&mut self, cx: &Context) {
        (self.state, self.own, self.tries) = (State::Down, self.rng.u32(1..1 << 24), 0);
        self.silent_until = self.on_air_until;
        self.owed = Some(cx.now);
    }

    fn come_up(&mut self, cx: &mut Context) {
        (self.state, self.owed, self.is_prodded) = (State::Up, None, false);
        self.has_been_up = true;
        self.late_until = cx.now + self.slack + BLOCK_LIFETIME;
        cx.counters.note(Count::Established);
    }

    /// `is_wanted`: packets wait for the link.
    pub(super) fn tick(&mut self, now: Duration, is_wanted: bool) {
        if !self.is_up() && (is_wanted || self.is_prodded) && now >= self.retry_at {
            self.owed.get_or_insert(now);
        }
    }

    /// Since when a greeting could have gone.
    pub(super) fn ready_since(&self, now: Duration) -> Option<Duration> {
        Some(self.owed?.max(self.silent_until)).filter(|&since| since <= now)
    }

    pub(super) fn take_greeting(&mut self, cx: &Context) -> Option<Greeting> {
        // A wait of more than a second is an outage or a lack of timing, and not the pool's.
        self.slack = 2 * (cx.now - self.ready_since(cx.now)?).min(Duration::from_secs(1));
        (self.owed, self.is_prodded) = (None, false);
        self.tries = self.tries.saturating_add(1);
        let backoff = 1.0 + self.rng.f64() * self.tries.min(3) as f64;
        self.retry_at = cx.now + (RETRY + self.slack).mul_f64(backoff);
        self.handle_sent(cx);
        Some(Greeting {
            state: self.state,
            nonce: self.own,
            echo: self
                .peer()
                .unwrap_or((self.has_been_up || cx.has_forgotten_link).into()),
        })
    }

    /// Something that belongs to this life of the link went into a block.
    pub(super) fn handle_sent(&mut self, cx: &Context) {
        self.on_air_until = cx.now + self.slack + BLOCK_LIFETIME;
    }

    /// Data came while the link is not up.
    pub(super) fn prod(&mut self) {
        self.is_prodded = true;
    }

    /// The peer's nonce, if we know it.
    pub(super) fn peer(&self) -> Option<u32> {
        (self.state != State::Down).then_some(self.peer)
    }

    /// Whether the link is up here, but the greeting shows that the peer has left it.
    pub(super) fn is_ended_by(&self, greeting: Greeting, now: Duration) -> bool {
        let is_same_peer = greeting.nonce == self.peer;
        self.is_up()
            && match greeting.state {
                State::Down => !is_same_peer || now >= self.late_until,
                _ if greeting.echo == self.own => !is_same_peer,
                _ => now >= self.late_until,
            }
    }

    /// Takes a greeting that does not end the link.
    pub(super) fn handle_greeting(&mut self, greeting: Greeting, cx: &mut Context) {
        let knows_us = greeting.echo == self.own && self.tries > 0;
        match (self.state, greeting.state) {
            (State::Up, State::Accepted) if knows_us => {}
            (State::Up, _) => return,
            (_, State::Down) if greeting.nonce == self.peer && cx.now < self.late_until => return,
            (_, State::Down) => {
                (self.state, self.peer) = (State::Accepted, greeting.nonce);
                self.late_until = Duration::ZERO;
            }
            (_, State::Accepted) if knows_us => {
                self.peer = greeting.nonce;
                self.come_up(cx);
            }
            (State::Accepted, State::Up) if knows_us && greeting.nonce == self.peer => {
                return self.come_up(cx);
            }
            // The peer has an older nonce of ours.
            _ => {
                (self.state, self.is_prodded) = (State::Down, true);
                return;
            }
        }
        self.owed.get_or_insert(cx.now);
    }
}
