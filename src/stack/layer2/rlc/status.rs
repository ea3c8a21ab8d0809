//! The STATUS PDU (TS 38.322 6.2.2.5).

/// The SOend that means "to the end of the SDU".
pub(super) const TO_THE_END: u16 = 0xffff;
pub(super) const HEADER_BYTES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Nack {
    pub(crate) sn: u32,
    /// SOstart in the first SDU, and the inclusive SOend in the last.
    pub(crate) offsets: Option<(u16, u16)>,
    /// The NACK range: how many SDUs in a row are lost.
    pub(crate) count: u8,
}

impl Nack {
    pub(super) fn bytes(self, sn_bits: u32) -> usize {
        sn_bits as usize / 6 + self.offsets.map_or(0, |_| 4) + usize::from(self.count != 1)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct StatusPdu {
    pub(crate) ack_sn: u32,
    pub(crate) nacks: Vec<Nack>,
}

/// Takes a big-endian number of `bytes` from the front.
fn take(rest: &mut &[u8], bytes: usize) -> Option<u32> {
    let taken = rest.split_off(..bytes)?;
    Some((taken.iter()).fold(0, |word, &byte| word << 8 | u32::from(byte)))
}

impl StatusPdu {
    /// Whether the D/C field is 0.
    pub(crate) fn is_control(pdu: &[u8]) -> bool {
        pdu.first().is_some_and(|first| first & 0x80 == 0)
    }

    pub(crate) fn emit(&self, sn_bits: u32) -> Vec<u8> {
        let header = (self.ack_sn << 1 | u32::from(!self.nacks.is_empty())) << (19 - sn_bits);
        let mut pdu = header.to_be_bytes()[1..].to_vec();
        for (index, nack) in self.nacks.iter().enumerate() {
            let flags = u32::from(index + 1 < self.nacks.len()) << 2
                | u32::from(nack.offsets.is_some()) << 1
                | u32::from(nack.count != 1);
            let word = (nack.sn << 3 | flags) << (29 - sn_bits);
            pdu.extend(&word.to_be_bytes()[..sn_bits as usize / 6]);
            if let Some((start, end)) = nack.offsets {
                pdu.extend(start.to_be_bytes().into_iter().chain(end.to_be_bytes()));
            }
            pdu.extend((nack.count != 1).then_some(nack.count));
        }
        pdu
    }

    pub(crate) fn parse(mut pdu: &[u8], sn_bits: u32) -> Option<Self> {
        let rest = &mut pdu;
        // D/C and CPT are 0.
        let header = take(rest, HEADER_BYTES).filter(|header| header >> 20 == 0)? >> (19 - sn_bits);
        let (mut nacks, mut has_more) = (Vec::new(), header & 1 != 0);
        let bytes = sn_bits / 6;
        while has_more {
            let word = take(rest, bytes as usize)? >> (8 * bytes - sn_bits - 3);
            has_more = word & 4 != 0;
            nacks.push(Nack {
                sn: word >> 3,
                offsets: match word & 2 {
                    0 => None,
                    _ => Some((take(rest, 2)? as u16, take(rest, 2)? as u16)),
                },
                count: match word & 1 {
                    0 => 1,
                    _ => take(rest, 1).filter(|&count| count > 0)? as u8,
                },
            });
        }
        Some(Self {
            ack_sn: header >> 1,
            nacks,
        })
    }
}
