//! Strings of bits in 64-bit words, the first bit highest.
//!
//! Reading and writing touch whole words, so every buffer has a spare word at its end.

/// The 64 bits from `position` on.
#[inline(always)]
pub(super) fn read(words: &[u64], position: usize) -> u64 {
    let pair = &words[position / 64..][..2];
    funnel(pair[0], pair[1], position % 64)
}

/// The 64 · `WORDS` bits from `position` on.
#[inline(always)]
pub(super) fn read_many<const WORDS: usize>(words: &[u64], position: usize) -> [u64; WORDS] {
    let source = &words[position / 64..][..=WORDS];
    std::array::from_fn(|i| funnel(source[i], source[i + 1], position % 64))
}

/// Puts `bits` at `position`. It keeps what lies before, and may spoil what lies after.
#[inline(always)]
pub(super) fn append(words: &mut [u64], position: usize, bits: &[u64]) {
    let target = &mut words[position / 64..][..=bits.len()];
    let offset = position % 64;
    let mut carry = target[0] & !(u64::MAX >> offset);
    for (word, &next) in target.iter_mut().zip(bits) {
        *word = carry | next >> offset;
        carry = next << 1 << (63 - offset);
    }
    target[bits.len()] = carry;
}

#[inline(always)]
fn funnel(high: u64, low: u64, shift: usize) -> u64 {
    high << shift | low >> 1 >> (63 - shift)
}
