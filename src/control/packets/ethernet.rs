//! Ethernet frames, for ITS stacks that expect them. Their header never goes on the air.

use super::EVERYONE;
use crate::stack::{Cast, Content, Destination, Layer2Id, Packet};

/// GeoNetworking and WSMP.
const ETHER_TYPES: [(u16, Content); 2] =
    [(0x8947, Content::ETSI_ITS), (0x88dc, Content::IEEE_1609)];
/// A locally administered unicast address, which ends in a layer-2 ID.
const PREFIX: [u8; 3] = [0x02, 0, 0];

pub(super) fn mac_address(id: Layer2Id) -> [u8; 6] {
    let ([a, b, c], [_, d, e, f]) = (PREFIX, id.0.to_be_bytes());
    [a, b, c, d, e, f]
}

/// `None` for another EtherType. A frame for an address that names no radio goes to all.
pub(super) fn parse(frame: &[u8]) -> Option<(Content, Destination, &[u8])> {
    let (&[a, b, c, d, e, f, .., high, low], payload) = frame.split_first_chunk::<14>()?;
    let ether_type = u16::from_be_bytes([high, low]);
    let (_, content) = ETHER_TYPES.iter().find(|(known, _)| *known == ether_type)?;
    let destination = match [a, b, c] {
        PREFIX => Destination {
            id: Layer2Id(u32::from_be_bytes([0, d, e, f])),
            cast: Cast::Unicast,
        },
        _ => EVERYONE,
    };
    Some((*content, destination, payload))
}

/// `None` for a content that has no EtherType here.
pub(super) fn emit(packet: &Packet) -> Option<Vec<u8>> {
    let (ether_type, _) = (ETHER_TYPES.iter()).find(|(_, known)| *known == packet.content)?;
    let to = match packet.destination.cast {
        Cast::Unicast => mac_address(packet.destination.id),
        Cast::Groupcast | Cast::Broadcast => [0xff; 6],
    };
    let from = mac_address(packet.source?);
    Some([&to[..], &from, &ether_type.to_be_bytes(), &packet.bytes].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_map_to_packets_and_back() {
        let unicast = Destination {
            id: Layer2Id(0xab_cdef),
            cast: Cast::Unicast,
        };
        for (header, content, destination) in [
            ("ffffffffffff0200000012348947", Content::NonIp(3), EVERYONE),
            ("020000abcdef02000000123488dc", Content::NonIp(1), unicast),
        ] {
            let frame = hex::decode(format!("{header}1100")).unwrap();
            assert_eq!(parse(&frame), Some((content, destination, &[0x11, 0][..])));
            let packet = Packet {
                source: Some(Layer2Id(0x1234)),
                destination,
                content,
                pqi: None,
                bytes: vec![0x11, 0],
            };
            assert_eq!(emit(&packet), Some(frame));
            for content in [Content::Ip, Content::NonIp(2)] {
                let other = Packet {
                    content,
                    ..packet.clone()
                };
                assert_eq!(emit(&other), None);
            }
        }
    }

    #[test]
    fn foreign_addresses_go_to_all_and_other_frames_nowhere() {
        let route = |text: &str| parse(&hex::decode(text).unwrap()).map(|(_, to, _)| to);
        assert_eq!(route("00005e005301020000001234894711"), Some(EVERYONE));
        assert_eq!(route("ffffffffffff020000001234080611"), None);
        assert_eq!(route("ffffffffffff02000000123489"), None);
    }
}
