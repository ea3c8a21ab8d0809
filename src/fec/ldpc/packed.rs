//! Code words as packed bits, where a whole column is a few machine words.
//!
//! The first bit is the lowest, as in a vector's sign mask. Payload bytes have it highest.

use super::graph::{Edge, MAX_CORE_COLUMNS, MAX_LIFTING};
use crate::fec::array_of;

pub(super) const COLUMN_WORDS: usize = MAX_LIFTING / 64;
/// Z bits, and rubbish after them.
pub(super) type Column = [u64; COLUMN_WORDS];

/// The core columns of a code word, by position.
pub(super) struct PackedCore {
    lifting: usize,
    /// A rotation reads up to a column before and after the one it wants, so both ends are padded.
    words: [u64; (MAX_CORE_COLUMNS + 2) * COLUMN_WORDS + 1],
}

impl PackedCore {
    pub(super) fn new() -> Self {
        Self {
            lifting: MAX_LIFTING,
            words: [0; _],
        }
    }

    /// Starts an all-zero word.
    #[inline(always)]
    pub(super) fn clear(&mut self, lifting: usize) {
        self.lifting = lifting;
        self.words.fill(0);
    }

    #[inline(always)]
    pub(super) fn words(&self) -> &[u64] {
        &self.words[COLUMN_WORDS..]
    }

    #[inline(always)]
    pub(super) fn words_mut(&mut self) -> &mut [u64] {
        &mut self.words[COLUMN_WORDS..]
    }

    /// The sum that each check of a row finds on `edges`.
    #[inline(always)]
    pub(super) fn sum(&self, edges: &[Edge]) -> Column {
        let mut sum = Column::default();
        for edge in edges {
            let start = MAX_LIFTING + edge.column() * self.lifting;
            sum = xor(sum, rotated(&self.words, start, self.lifting, edge.shift()));
        }
        sum
    }

    /// Gives a column that is still zero the bits that make `seen` when rotated by `shift`.
    #[inline(always)]
    pub(super) fn solve(&mut self, column: usize, shift: usize, seen: Column) {
        let mut bits = seen;
        if shift != 0 {
            let mut padded = [0; 3 * COLUMN_WORDS + 1];
            padded[COLUMN_WORDS..2 * COLUMN_WORDS].copy_from_slice(&seen);
            bits = rotated(&padded, MAX_LIFTING, self.lifting, self.lifting - shift);
        }
        let lifting = self.lifting;
        insert(
            self.words_mut(),
            column * lifting,
            first_bits(bits, lifting),
        );
    }
}

#[inline(always)]
pub(super) fn xor(a: Column, b: Column) -> Column {
    array_of(|i| a[i] ^ b[i])
}

/// Clears all but the first `len` bits.
#[inline(always)]
pub(super) fn first_bits(column: Column, len: usize) -> Column {
    static ONES_THEN_ZEROS: [u64; 2 * COLUMN_WORDS + 1] =
        [!0, !0, !0, !0, !0, !0, 0, 0, 0, 0, 0, 0, 0];
    let mask: Column = read(&ONES_THEN_ZEROS, MAX_LIFTING - len);
    array_of(|i| column[i] & mask[i])
}

/// Bit t of the result is bit (t + `shift`) mod `len` of the column at `start`.
#[inline(always)]
fn rotated(words: &[u64], start: usize, len: usize, shift: usize) -> Column {
    let (head, tail) = (read(words, start + shift), read(words, start + shift - len));
    xor(tail, first_bits(xor(head, tail), len - shift))
}

/// The 64 · `WORDS` bits from `position` on. It touches one word more.
#[inline(always)]
pub(super) fn read<const WORDS: usize>(words: &[u64], position: usize) -> [u64; WORDS] {
    let bytes: &[u8] = bytemuck::cast_slice(words);
    let (source, offset) = (&bytes[position / 8..][..=8 * WORDS], position % 8);
    let word = |byte: usize| u64::from_le(bytemuck::pod_read_unaligned(&source[byte..byte + 8]));
    array_of(|i| word(8 * i) >> offset | word(8 * i + 1) << (8 - offset))
}

/// Sets the ones of `bits` from `position` on. It touches one word more.
#[inline(always)]
pub(super) fn insert<const WORDS: usize>(words: &mut [u64], position: usize, bits: [u64; WORDS]) {
    let (target, offset) = (&mut words[position / 64..][..=WORDS], position % 64);
    for (i, word) in bits.into_iter().enumerate() {
        target[i] |= word << offset;
        target[i + 1] |= word >> 1 >> (63 - offset);
    }
}

/// Writes the first bits as payload bytes.
#[inline(always)]
pub(super) fn to_bytes(words: &[u64], bytes: &mut [u8]) {
    let (groups, tail) = bytes.as_chunks_mut::<8>();
    for (group, word) in groups.iter_mut().zip(words) {
        *group = word.reverse_bits().to_be_bytes();
    }
    tail.copy_from_slice(&words[groups.len()].reverse_bits().to_be_bytes()[..tail.len()]);
}
