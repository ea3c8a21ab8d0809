//! The packets within the LTE blocks that are heard, whoever they are for.

use std::time::Duration;

use serde::Serialize;

use crate::config::mac::lte::Layer2;
use crate::event::{Event, Record};
use crate::stack::{Addresses, Content, Layer2Id, LteReceiver, Packet};

/// A `packet` event, at the time of the block that completed it.
#[derive(Serialize)]
pub(super) struct PacketEvent {
    #[serde(rename = "type")]
    type_name: &'static str,
    dfn: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u8>,
    sample: i64,
    direction: &'static str,
    source: Option<Layer2Id>,
    destination: Layer2Id,
    content: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    family: Option<u8>,
    payload: String,
}

impl PacketEvent {
    pub(super) fn new(event: &Event, packet: &Packet) -> Self {
        let (content, family) = match packet.content {
            Content::Ip => ("ip", None),
            Content::NO_FAMILY => ("non_ip", None),
            Content::NonIp(family) => ("non_ip", Some(family)),
        };
        Self {
            type_name: "packet",
            dfn: event.dfn,
            slot: event.slot,
            sample: event.sample,
            direction: "rx",
            source: packet.source,
            destination: packet.destination.id,
            content,
            family,
            payload: hex::encode(&packet.bytes),
        }
    }
}

pub(super) struct PacketReader {
    receiver: LteReceiver,
    sample_rate_hz: f64,
}

impl PacketReader {
    pub(super) fn new(sample_rate_hz: f64) -> Self {
        Self {
            receiver: LteReceiver::new(Layer2::default(), Addresses::default()),
            sample_rate_hz,
        }
    }

    /// The packets that an event's block completes.
    pub(super) fn read(&mut self, event: &Event, block: &[u8]) -> Vec<Packet> {
        if let (Record::LtePssch(pssch), Some(_)) = (event.record, event.measurements)
            && pssch.crc_ok
        {
            let now = Duration::from_secs_f64(event.sample.max(0) as f64 / self.sample_rate_hz);
            self.receiver.receive(now, block);
        }
        std::iter::from_fn(|| self.receiver.poll_packet()).collect()
    }
}
