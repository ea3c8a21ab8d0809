//! What is known of each radio that we hear or send to.

use std::time::Duration;

use super::adaptation::Adaptation;
use super::turns::{self, Pairing};
use crate::config::mac::Link;
use crate::stack::{Cast, Destination, Layer2Id};

const MAX_PEERS: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub(super) id: Layer2Id,
    /// When a block of its was last decoded.
    pub(super) heard_at: Option<Duration>,
    pub(super) pairing: Pairing,
    pub(super) link: PeerLink,
}

/// What a link failure resets.
#[derive(Clone, Copy, Default)]
pub(super) struct PeerLink {
    pub(super) adaptation: Adaptation,
    /// The highest MCS, as last announced in a decision.
    pub(super) mcs: Option<u8>,
    /// PSFCH occasions in a row in which nothing was heard, and the time of the first.
    pub(super) silences: Option<(u32, Duration)>,
    /// Our filtered power in one resource element.
    pub(super) sent_dbm: Option<f32>,
    pub(super) path_loss_db: Option<f32>,
    /// Its filtered RSRP here, and when we last told it.
    pub(super) rsrp_dbm: Option<f32>,
    pub(super) rsrp_reported_at: Option<Duration>,
}

impl Peer {
    pub(super) fn is_neighbour(&self, now: Duration) -> bool {
        self.heard_at.is_some_and(|at| now < at + turns::MEMORY)
    }

    /// Whether there have been too many silences (TS 38.321 5.22.1.3.3). A peer that is sending
    /// cannot answer, so it must also have been unheard for a while.
    fn has_failed(&self, rules: &Link, now: Duration) -> bool {
        let Some((count, first)) = self.link.silences else {
            return false;
        };
        let quiet_since = self.heard_at.map_or(first, |heard| heard.max(first));
        let is_long = now >= quiet_since + Duration::from_millis(rules.min_silence_ms);
        count >= rules.max_silences && is_long
    }
}

/// Whom a transmission must not clash with.
pub(super) enum Audience<'a> {
    Nobody,
    One(&'a mut Peer),
    Many,
}

pub(super) struct Peers {
    own: Option<Layer2Id>,
    peers: Vec<Peer>,
    /// The ID of each, and the µs at which it was last used. A search reads only these.
    ids: Vec<Layer2Id>,
    used_at_us: Vec<u64>,
    /// Whether any may have met silence since it last answered.
    has_silences: bool,
}

impl Peers {
    pub(super) fn new(own: Option<Layer2Id>) -> Self {
        Self {
            own,
            peers: Vec::with_capacity(MAX_PEERS),
            ids: Vec::with_capacity(MAX_PEERS),
            used_at_us: Vec::with_capacity(MAX_PEERS),
            has_silences: false,
        }
    }

    /// A new peer takes the place of the one that has been idle longest.
    pub(super) fn entry(&mut self, id: Layer2Id, now: Duration) -> &mut Peer {
        let index = self.ids.iter().position(|&it| it == id).unwrap_or_else(|| {
            if self.peers.len() == MAX_PEERS {
                let idlest = (0..MAX_PEERS)
                    .min_by_key(|&index| self.used_at_us[index])
                    .unwrap_or(0);
                self.peers.swap_remove(idlest);
                self.ids.swap_remove(idlest);
                self.used_at_us.swap_remove(idlest);
            }
            self.peers.push(Peer {
                id,
                heard_at: None,
                pairing: Pairing::new(self.own < Some(id)),
                link: PeerLink::default(),
            });
            self.ids.push(id);
            self.used_at_us.push(0);
            self.peers.len() - 1
        });
        self.used_at_us[index] = now.as_micros() as u64;
        &mut self.peers[index]
    }

    pub(super) fn note_silence(&mut self, id: Layer2Id, now: Duration) {
        self.entry(id, now).link.silences.get_or_insert((0, now)).0 += 1;
        self.has_silences = true;
    }

    /// A peer whose link has just failed.
    pub(super) fn poll_failure(&mut self, rules: &Link, now: Duration) -> Option<Layer2Id> {
        self.has_silences =
            self.has_silences && self.peers.iter().any(|it| it.link.silences.is_some());
        self.has_silences.then_some(())?;
        let peer = self.peers.iter_mut().find(|it| it.has_failed(rules, now))?;
        peer.link.silences = None;
        Some(peer.id)
    }

    pub(super) fn audience(&mut self, destination: Destination, now: Duration) -> Audience<'_> {
        if destination.cast == Cast::Unicast {
            return Audience::One(self.entry(destination.id, now));
        }
        let mut neighbours = self.peers.iter_mut().filter(|peer| peer.is_neighbour(now));
        match (neighbours.next(), neighbours.next()) {
            (None, _) => Audience::Nobody,
            (Some(peer), None) => Audience::One(peer),
            _ => Audience::Many,
        }
    }

    pub(super) fn neighbours(&self, now: Duration) -> impl Iterator<Item = Layer2Id> {
        let near = self.peers.iter().filter(move |peer| peer.is_neighbour(now));
        near.map(|peer| peer.id)
    }

    /// The peer that an SCI's source ID stands for, if there is just one.
    pub(super) fn sole_with(&self, source_id: u8) -> Option<Layer2Id> {
        let mut ids = self
            .ids
            .iter()
            .copied()
            .filter(|id| id.as_source() == source_id);
        ids.next().filter(|_| ids.next().is_none())
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers.iter_mut()
    }
}
