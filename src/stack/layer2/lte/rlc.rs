//! The UMD PDU with a 5-bit sequence number (TS 36.322 6.2.1.3). Unlike NR's, it joins several SDUs.

pub(super) const SN_MODULUS: u8 = 32;
/// The most that a length indicator holds. A longer piece must be its PDU's last.
pub(super) const MAX_INDICATED_BYTES: usize = 2047;
/// The two bits of FI.
const STARTS_INSIDE: u8 = 0x80;
const ENDS_INSIDE: u8 = 0x40;
/// E, in the first byte and in a 12-bit field.
const MORE: u8 = 0x20;
const MORE_FIELDS: u16 = 0x800;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Pdu<'a> {
    pub(super) sn: u8,
    /// Whether the first piece goes on from an earlier PDU, and the last into a later one.
    pub(super) starts_inside: bool,
    pub(super) ends_inside: bool,
    /// Each piece is of another SDU. There is one at least, and none is empty.
    pub(super) pieces: Vec<&'a [u8]>,
}

/// Every piece but the last has a field of 12 bits.
pub(super) fn header_bytes(pieces: usize) -> usize {
    1 + (3 * (pieces - 1)).div_ceil(2)
}

impl<'a> Pdu<'a> {
    pub(super) fn emit(&self) -> Vec<u8> {
        let count = self.pieces.len();
        let mut bytes = vec![
            u8::from(self.starts_inside) * STARTS_INSIDE
                + u8::from(self.ends_inside) * ENDS_INSIDE
                + u8::from(count > 1) * MORE
                + self.sn,
        ];
        bytes.resize(header_bytes(count), 0);
        for (index, piece) in self.pieces[..count - 1].iter().enumerate() {
            let field = u16::from(index + 2 < count) * MORE_FIELDS + piece.len() as u16;
            let (at, shift) = field_place(index);
            let [high, low] = (field << shift).to_be_bytes();
            bytes[at] |= high;
            bytes[at + 1] |= low;
        }
        self.pieces.iter().for_each(|piece| bytes.extend(*piece));
        bytes
    }

    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let (mut lengths, mut has_more) = (Vec::new(), first & MORE != 0);
        while has_more {
            let (at, shift) = field_place(lengths.len());
            let field = u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?) >> shift;
            has_more = field & MORE_FIELDS != 0;
            lengths.push(usize::from(field % MORE_FIELDS));
        }
        let mut data = &bytes[header_bytes(lengths.len() + 1)..];
        let mut pieces = (lengths.into_iter())
            .map(|length| data.split_off(..length))
            .collect::<Option<Vec<_>>>()?;
        pieces.push(data);
        pieces
            .iter()
            .all(|piece| !piece.is_empty())
            .then_some(Self {
                sn: first % SN_MODULUS,
                starts_inside: first & STARTS_INSIDE != 0,
                ends_inside: first & ENDS_INSIDE != 0,
                pieces,
            })
    }
}

/// The first of the two bytes that hold a field, and the bits below it there.
fn field_place(index: usize) -> (usize, usize) {
    (1 + 3 * index / 2, 4 - index % 2 * 4)
}
