//! The length-31 Gold sequence of TS 38.211 5.2.1, which is also that of TS 36.211 7.2.

use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::Range;

use super::simd::vectorised;

const DEGREE: usize = 31;
/// N_c of the clause: how many bits of both registers are thrown away.
const SKIPPED_BITS: usize = 1600;

/// The words that are tabulated for any c_init, in groups that fill a vector.
const HEAD: usize = 32;
const GROUP: usize = 4;
type Group = [u64; GROUP];
/// The degree of the product of both registers' polynomials, which the sum of their outputs obeys,
/// and its other terms.
const JOINT_DEGREE: usize = 2 * DEGREE;
const JOINT_TAPS: [usize; 8] = [0, 1, 2, 4, 5, 6, 32, 33];

/// The first words of a register's output after the skipped bits.
const fn first_words<const N: usize>(mut state: u32, taps: u32) -> [u64; N] {
    let mut words = [0; N];
    let mut n = 0;
    while n < SKIPPED_BITS + 64 * N {
        if n >= SKIPPED_BITS {
            words[(n - SKIPPED_BITS) / 64] |= ((state & 1) as u64) << (n % 64);
        }
        state = state >> 1 | ((state & taps).count_ones() & 1) << 30;
        n += 1;
    }
    words
}

static X1_WORDS: [u64; GROUP * JOINT_DEGREE] = first_words(1, 0b1001);

#[repr(align(64))]
struct Head([u64; HEAD]);

/// x2 is linear in c_init, so its words are the sum of one row for each hexadecimal digit.
static X2_WORDS: [[Head; 16]; 8] = {
    let mut rows = [const { [const { Head([0; HEAD]) }; 16] }; 8];
    let mut bit = 0;
    while bit < DEGREE {
        let (words, mut n) = (first_words::<HEAD>(1 << bit, 0b1111), 0);
        while n < 16 * HEAD {
            let (digit, word) = (n / HEAD, n % HEAD);
            rows[bit / 4][digit].0[word] ^= words[word] * (digit >> (bit % 4) & 1) as u64;
            n += 1;
        }
        bit += 1;
    }
    rows
};

#[inline(always)]
fn add(sum: &mut [u64], words: &[u64]) {
    for (sum, word) in sum.iter_mut().zip(words) {
        *sum ^= word;
    }
}

/// One of the tabulated groups of x2.
#[inline(always)]
fn x2_group(c_init: u32, index: usize) -> Group {
    let mut sum = [0; GROUP];
    for (place, rows) in X2_WORDS.iter().enumerate() {
        let row = &rows[(c_init >> (4 * place)) as usize % 16].0;
        add(
            &mut sum,
            &row.as_chunks::<GROUP>().0[index % (HEAD / GROUP)],
        );
    }
    sum
}

vectorised!(
    /// Fills `words` with the sequence: c(n) is bit n mod 64 of word n / 64.
    pub(crate) fn fill(c_init: u32, words: &mut [u64]) {
        let len = words.len();
        let (groups, rest) = words[..len.min(HEAD)].as_chunks_mut::<GROUP>();
        for (index, group) in groups.iter_mut().enumerate() {
            *group = x2_group(c_init, index);
        }
        for (word, value) in rest.iter_mut().zip(x2_group(c_init, groups.len())) {
            *word = value;
        }
        // Squaring a polynomial over GF(2) only spreads its taps, so a recurrence between bits also
        // holds between whole words, and between whole groups. Two steps of x2's share three taps.
        let early = &mut words[..len.min(X1_WORDS.len())];
        let mut latest = early.get(HEAD - 1).copied().unwrap_or(0);
        for n in HEAD..early.len() {
            latest ^= early[n - DEGREE + 3] ^ early[n - DEGREE - 1];
            early[n] = latest;
        }
        add(early, &X1_WORDS);
        let (groups, _) = words.as_chunks_mut::<GROUP>();
        for n in JOINT_DEGREE..groups.len() {
            let (earlier, mut sum) = (&groups[n - JOINT_DEGREE..n], [0; GROUP]);
            for tap in JOINT_TAPS {
                add(&mut sum, &earlier[tap]);
            }
            groups[n] = sum;
        }
        for n in (len / GROUP * GROUP).max(X1_WORDS.len())..len {
            let taps = JOINT_TAPS.iter().map(|tap| words[n - JOINT_DEGREE + tap]);
            words[n] = taps.fold(0, |sum, word| sum ^ word);
        }
    }
);

vectorised!(
    /// As [`fill`], but it may leave out all words that hold none of these `bits`.
    pub(crate) fn fill_part(c_init: u32, bits: Range<usize>, words: &mut [u64]) {
        let groups = bits.start / (64 * GROUP)..bits.end.div_ceil(64 * GROUP);
        if GROUP * groups.end > HEAD.min(words.len()) {
            return fill(c_init, &mut words[..bits.end.div_ceil(64)]);
        }
        for index in groups {
            let mut group = x2_group(c_init, index);
            add(&mut group, &X1_WORDS.as_chunks::<GROUP>().0[index]);
            words.as_chunks_mut().0[index] = group;
        }
    }
);

/// c(n) of a sequence made by [`fill`].
#[inline(always)]
pub(crate) fn bit(words: &[u64], n: usize) -> u8 {
    (words[n / 64] >> (n % 64)) as u8 & 1
}

/// c(n) to c(n + 63), with zeros past the end of `words`.
#[inline(always)]
pub(crate) fn window(words: &[u64], n: usize) -> u64 {
    let word = |index: usize| u128::from(words.get(index).copied().unwrap_or(0));
    ((word(n / 64) | word(n / 64 + 1) << 64) >> (n % 64)) as u64
}

/// Cuts a sequence into one byte for each modulation symbol: bit i of byte j is c(j Qm + i).
pub(crate) fn split_into_symbols(words: &[u64], bits_per_symbol: usize, symbols: &mut [u8]) {
    /// Spreads the low 8 Q bits over the eight bytes.
    #[inline(always)]
    fn spread<const Q: usize>(mut x: u64) -> [u8; 8] {
        for (half, repeats) in [(4, 1), (2, 0x1_0000_0001), (1, 0x1_0001_0001_0001)] {
            let mask = ((1u64 << (half * Q)) - 1) * repeats;
            x = x & mask | (x >> (half * Q) & mask) << (8 * half);
        }
        x.to_le_bytes()
    }
    vectorised!(
        fn kernel<const Q: usize>(words: &[u64], symbols: &mut [u8]) {
            // Q words make 64 symbols, with every shift a constant.
            let (groups, rest) = symbols.as_chunks_mut::<64>();
            for (group, words) in groups.iter_mut().zip(words.as_chunks::<Q>().0) {
                for (index, eight) in group.as_chunks_mut().0.iter_mut().enumerate() {
                    *eight = spread::<Q>(window(words, 8 * Q * index));
                }
            }
            for (index, few) in (8 * groups.len()..).zip(rest.chunks_mut(8)) {
                few.copy_from_slice(&spread::<Q>(window(words, 8 * Q * index))[..few.len()]);
            }
        }
    );
    match bits_per_symbol {
        2 => kernel::<2>(words, symbols),
        4 => kernel::<4>(words, symbols),
        6 => kernel::<6>(words, symbols),
        _ => kernel::<8>(words, symbols),
    }
}

vectorised!(
    /// The reference signal r(m) = ((1 - 2c(2m)) + j(1 - 2c(2m + 1))) / sqrt(2), from m = `first` on.
    pub(crate) fn reference_signal(words: &[u64], first: usize, re: &mut [f32], im: &mut [f32]) {
        const BLOCK: usize = 16;
        #[inline(always)]
        fn write(bits: u32, values: &mut [f32]) {
            for (m, value) in (0u32..).zip(values) {
                *value = f32::from_bits(FRAC_1_SQRT_2.to_bits() | bits >> (2 * m) << 31);
            }
        }
        let len = re.len();
        for (part, values) in [re, im].into_iter().enumerate() {
            let bits = |m: usize| window(words, 2 * (first + m) + part) as u32;
            if len < BLOCK {
                write(bits(0), values);
                continue;
            }
            // The last block overlaps the one before it.
            for block in 0..len.div_ceil(BLOCK) {
                let m = (block * BLOCK).min(len - BLOCK);
                write(bits(m), &mut values[m..m + BLOCK]);
            }
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::at_each_level;

    /// The clause, bit by bit.
    fn plain(c_init: u32, len: usize) -> Vec<u8> {
        let mut x1: Vec<u8> = (0..31).map(|i| u8::from(i == 0)).collect();
        let mut x2: Vec<u8> = (0..31).map(|i| (c_init >> i) as u8 & 1).collect();
        for n in 0..SKIPPED_BITS + len {
            x1.push(x1[n + 3] ^ x1[n]);
            x2.push(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n]);
        }
        (0..len).map(|n| x1[n + 1600] ^ x2[n + 1600]).collect()
    }

    #[test]
    fn starts_with_the_known_values() {
        for (c_init, start) in [(0, 0x021a_127a), (337, 0xe9e8_6483), (1010, 0x1c11_5fff)] {
            let mut words = [0];
            fill(c_init, &mut words);
            assert_eq!((words[0] as u32).reverse_bits(), start);
        }
    }

    #[test]
    fn words_symbols_and_reference_signal_equal_the_clause() {
        at_each_level(|_| {
            for c_init in [1, 510, 324_797_426, 0x7fff_ffff] {
                let expected = plain(c_init, 6400);
                let mut words = [0; 100];
                fill(c_init, &mut words);
                assert!((0..6400).all(|n| bit(&words, n) == expected[n]));
                for len in [1, 12, 13, 31, 32, 33, 247, 248, 249, 253, 600, 603] {
                    let (mut other, expected) = (vec![0; len], plain(c_init, 64 * len));
                    fill(c_init, &mut other);
                    assert!((0..64 * len).all(|n| bit(&other, n) == expected[n]));
                }
                for bits in [0..1, 250..260, 700..2048, 2000..2049, 3000..3300] {
                    let mut part = [0; 64];
                    fill_part(c_init, bits.clone(), &mut part);
                    assert!(bits.into_iter().all(|n| bit(&part, n) == expected[n]));
                }
                for q in [2, 4, 6, 8] {
                    let mut symbols = [0; 797];
                    split_into_symbols(&words, q, &mut symbols);
                    for (symbol, bits) in symbols.iter().zip(expected.chunks(q)) {
                        assert_eq!(*symbol, bits.iter().rev().fold(0, |sum, b| sum << 1 | b));
                    }
                }
                let (mut re, mut im) = ([0.0; 75], [0.0; 75]);
                reference_signal(&words, 21, &mut re, &mut im);
                for m in 0..75 {
                    assert_eq!(re[m] < 0.0, expected[2 * (21 + m)] == 1);
                    assert_eq!(im[m] < 0.0, expected[2 * (21 + m) + 1] == 1);
                }
            }
        });
    }
}
