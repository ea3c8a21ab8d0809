//! The CRCs of TS 38.212 5.1 and TS 36.212 5.1.1: zero start, nothing reflected or inverted.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crc {
    Crc24A,
    Crc24B,
    Crc24C,
    Crc16,
}

impl Crc {
    pub(crate) const fn bits(self) -> usize {
        match self {
            Self::Crc16 => 16,
            _ => 24,
        }
    }

    const fn polynomial(self) -> u32 {
        match self {
            Self::Crc24A => 0x86_4cfb,
            Self::Crc24B => 0x80_0063,
            Self::Crc24C => 0xb2_b117,
            Self::Crc16 => 0x1021,
        }
    }

    /// The parity of whole bytes, top bit first.
    pub(crate) fn of_bytes(self, bytes: &[u8]) -> u32 {
        let bits = bytes
            .iter()
            .flat_map(|b| (0..8).rev().map(move |i| b >> i & 1 == 1));
        self.of_sequence(bits)
    }

    /// The parity of the low `len` bits of `word`, the highest of them first.
    pub(crate) fn of_bits(self, word: u128, len: usize) -> u32 {
        self.of_sequence((0..len).rev().map(|i| word >> i & 1 == 1))
    }

    fn of_sequence(self, bits: impl Iterator<Item = bool>) -> u32 {
        let top = 1 << (self.bits() - 1);
        bits.fold(0, |register, bit| {
            let feedback = (register & top != 0) != bit;
            (register & (top - 1)) << 1 ^ if feedback { self.polynomial() } else { 0 }
        })
    }
}
