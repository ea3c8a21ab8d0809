//! What the sidelink carries for its users.

use super::{Destination, Layer2Id};

/// The PDCP SDU type (TS 38.323 6.3.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// An IPv4 or IPv6 packet.
    Ip,
    /// Any other message, with its V2X message family (TS 24.587 9.2).
    NonIp(u8),
}

impl Content {
    /// A non-IP packet of LTE that does not begin with a family's byte, as some test tools send.
    pub(crate) const NO_FAMILY: Self = Self::NonIp(0);
    /// The families that LTE defines (TS 24.386).
    pub(crate) const LTE_FAMILIES: std::ops::RangeInclusive<u8> = 1..=4;
    /// WSMP.
    pub const IEEE_1609: Self = Self::NonIp(1);
    /// GeoNetworking.
    pub const ETSI_ITS: Self = Self::NonIp(3);

    pub(crate) fn family(self) -> Option<u8> {
        match self {
            Self::Ip => None,
            Self::NonIp(family) => Some(family),
        }
    }
}

/// A packet on its way to the air or from it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    /// The sender of a packet that was received. It is `None` in a packet to be sent.
    pub source: Option<Layer2Id>,
    /// The radio, group or service that it is for, and the cast type.
    pub destination: Destination,
    /// The protocol of `bytes`.
    pub content: Content,
    /// The PQI of its flow (TS 23.287 5.4.4), which picks its bearer and may give it a delay
    /// budget; `None` takes the default bearer.
    pub pqi: Option<u8>,
    /// At most [`Self::MAX_BYTES`], without the family's byte.
    pub bytes: Vec<u8>,
}

impl Packet {
    /// A PDCP SDU holds 9000 bytes (TS 38.323 4.3.1), less the SDAP header and the family.
    pub const MAX_BYTES: usize = 8998;

    /// An ETSI ITS message for the default bearer. Set `content` or `pqi` for anything else.
    pub fn new(destination: Destination, bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            source: None,
            destination,
            content: Content::ETSI_ITS,
            pqi: None,
            bytes: bytes.into(),
        }
    }
}
