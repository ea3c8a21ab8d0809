//! The event of a packet within the LTE blocks that are heard.

use serde::Serialize;

use crate::event::Event;
use crate::stack::{Content, Layer2Id, Packet};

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
