//! Makes test packets by the radio's clock, which on a simulated air is not the wall's.

use crate::analysis::{Locator, TestPacket};
use crate::event::{Cast, Destination, Direction, SourceId, TestPacketEvent};
use crate::node::NodeHandle;
use crate::stack::{Content, Packet};

pub(crate) struct TestTraffic {
    /// Where the packets go, and with which PQI.
    route: (Destination, Option<u8>),
    rate_hz: f64,
    bytes: usize,
    next_sample: Option<f64>,
    sequence: u32,
}

impl TestTraffic {
    pub(crate) fn new(route: (Destination, Option<u8>), rate_hz: f64, bytes: usize) -> Self {
        Self {
            route,
            rate_hz,
            bytes,
            next_sample: None,
            sequence: 0,
        }
    }

    /// Queues a packet if one is due. A packet that finds no room counts as made.
    pub(super) fn poll(
        &mut self,
        now: i64,
        handle: &NodeHandle,
        locator: &Locator,
    ) -> Option<TestPacketEvent> {
        let (status, rates) = (handle.shared.status(), handle.shared.params.rates);
        // A radio without a timing sends nothing, and would only queue the packets.
        let can_send = handle.info.transmits && status.slot.is_some();
        let own = handle.info.addresses.own.filter(|_| can_send)?;
        let interval = rates.radio_hz / self.rate_hz;
        // Radios that start together must not make their packets in step.
        let first = || now as f64 + interval * fastrand::Rng::with_seed(own.0.into()).f64();
        let due = *self.next_sample.get_or_insert_with(first);
        if (now as f64) < due {
            return None;
        }
        self.next_sample = Some((due + interval).max(now as f64 - interval));
        let numerology = rates.timing.numerology;
        let test = TestPacket {
            sequence: self.sequence,
            unix_us: locator.utc(now).map(|utc| utc.0),
            cycle_us: status.slot_at(now, rates).map(|(slot, passed)| {
                let slots = slot.in_cycle(numerology) as f64 + passed;
                (slots * 1000.0 / numerology.slots_per_ms() as f64) as i32
            }),
            position: locator.position(now),
        };
        self.sequence = self.sequence.wrapping_add(1);
        let (destination, pqi) = self.route;
        handle.send_or_drop(Packet {
            content: Content::Ip,
            pqi,
            ..Packet::new(destination, test.emit(own, self.bytes))
        });
        let is_unicast = destination.cast == Cast::Unicast;
        Some(TestPacketEvent {
            direction: Direction::Tx,
            source: Some(SourceId::Whole(own)),
            sequence: test.sequence,
            unicast_to: is_unicast.then_some(SourceId::Whole(destination.id)),
            ..TestPacketEvent::default()
        })
    }
}
