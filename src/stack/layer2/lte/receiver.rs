//! From decoded blocks to packets.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reassembly::{PATIENCE, Reassembly};
use super::{mac_pdu, pdcp};
use crate::config::mac::lte::Layer2;
use crate::stack::layer2::context::Context;
use crate::stack::layer2::counters::Count;
use crate::stack::{Addresses, Cast, Destination, Layer2Id, Packet};

const SWEEP_PERIOD: Duration = Duration::from_millis(100);

pub(crate) struct Receiver {
    config: Layer2,
    addresses: Addresses,
    cx: Context,
    /// By source, destination and LCID.
    channels: BTreeMap<(Layer2Id, Layer2Id, u8), Reassembly>,
    swept_at: Duration,
}

impl Receiver {
    pub(crate) fn new(config: Layer2, addresses: Addresses) -> Self {
        Self {
            config,
            addresses,
            cx: Context::default(),
            channels: BTreeMap::new(),
            swept_at: Duration::ZERO,
        }
    }

    /// Takes a block whose CRC was good, at monotonic air time `now`. Returns whether it was a MAC
    /// PDU for us.
    pub(crate) fn receive(&mut self, now: Duration, block: &[u8]) -> bool {
        self.cx.advance(now);
        let Some(pdu) = mac_pdu::parse(block) else {
            self.cx.counters.note(Count::Malformed);
            return false;
        };
        let Some(cast) = self.cast_of(pdu.destination) else {
            self.cx.counters.note(Count::Foreign);
            return false;
        };
        self.sweep();
        let destination = Destination {
            id: pdu.destination,
            cast,
        };
        for (lcid, sdu) in pdu.sdus {
            match mac_pdu::DATA_LCIDS.contains(&lcid) {
                true => self.listen(pdu.source, destination, lcid, sdu),
                false => self.cx.counters.note(Count::Malformed),
            }
        }
        true
    }

    pub(crate) fn source(block: &[u8]) -> Option<Layer2Id> {
        Some(mac_pdu::parse(block)?.source)
    }

    pub(crate) fn poll_packet(&mut self) -> Option<Packet> {
        self.cx.take_packet()
    }

    /// Name, help and value; the same list as the sender's.
    pub(crate) fn counters(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        self.cx.counters.iter()
    }

    /// Nothing on the air tells the cast types apart, so it follows from whose ID that is.
    fn cast_of(&self, id: Layer2Id) -> Option<Cast> {
        if self.addresses.own == Some(id) {
            Some(Cast::Unicast)
        } else if self.addresses.groups.iter().any(|group| group.id == id) {
            Some(Cast::Groupcast)
        } else {
            let is_wanted =
                (self.config.broadcast_ids.as_ref()).is_none_or(|ids| ids.contains(&id.0));
            is_wanted.then_some(Cast::Broadcast)
        }
    }

    /// Forgets the senders that have fallen silent. Vehicles change their IDs every few minutes.
    fn sweep(&mut self) {
        let cx = &mut self.cx;
        if cx.now < self.swept_at + SWEEP_PERIOD {
            return;
        }
        self.swept_at = cx.now;
        self.channels.retain(|_, channel| {
            let is_alive = (channel.advanced_at).is_some_and(|then| cx.now <= then + PATIENCE);
            if !is_alive {
                channel.give_up_before(i64::MAX, cx);
            }
            is_alive
        });
    }

    /// At the limit, the sender unheard for longest goes.
    fn listen(&mut self, source: Layer2Id, destination: Destination, lcid: u8, pdu: &[u8]) {
        let (key, cx) = ((source, destination.id, lcid), &mut self.cx);
        if self.channels.len() >= self.config.max_senders
            && !self.channels.contains_key(&key)
            && let Some((&oldest, _)) = self.channels.iter().min_by_key(|(_, it)| it.advanced_at)
        {
            self.channels.remove(&oldest);
            cx.counters.note(Count::Evicted);
        }
        for sdu in self.channels.entry(key).or_default().receive(pdu, cx) {
            match pdcp::parse(&sdu) {
                Some((content, bytes)) => cx.deliver(Packet {
                    source: Some(source),
                    destination,
                    content,
                    pqi: None,
                    bytes: bytes.to_vec(),
                }),
                None => cx.counters.note(Count::Malformed),
            }
        }
    }
}
