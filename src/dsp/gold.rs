//! The length-31 Gold sequence of TS 38.211 5.2.1, which is also that of TS 36.211 7.2.

use std::f32::consts::FRAC_1_SQRT_2;

use super::simd::vectorised;

const DEGREE: usize = 31;
/// N_c of the clause: how many bits of both registers are thrown away.
const SKIPPED_BITS: usize = 1600;

/// The first 31 words of a register's output after the skipped bits.
const fn first_words(mut state: u32, taps: u32) -> [u64; DEGREE] {
    let mut words = [0; DEGREE];
    let mut n = 0;
    while n < SKIPPED_BITS + 64 * DEGREE {
        if n >= SKIPPED_BITS {
            words[(n - SKIPPED_BITS) / 64] |= ((state & 1) as u64) << (n % 64);
        }
        state = state >> 1 | ((state & taps).count_ones() & 1) << 30;
        n += 1;
    }
    words
}

static X1_WORDS: [u64; DEGREE] = first_words(1, 0b1001);
/// x2 is linear in c_init, so its words are the sum of one row for each set bit.
static X2_WORDS: [[u64; DEGREE]; DEGREE] = {
    let mut rows = [[0; DEGREE]; DEGREE];
    let mut bit = 0;
    while bit < DEGREE {
        rows[bit] = first_words(1 << bit, 0b1111);
        bit += 1;
    }
    rows
};

/// The first `N` words of x2.
#[inline(always)]
fn x2_words<const N: usize>(c_init: u32) -> [u64; N] {
    let (mut words, mut bits) = ([0; N], c_init & 0x7fff_ffff);
    while bits != 0 {
        for (sum, word) in words
            .iter_mut()
            .zip(&X2_WORDS[bits.trailing_zeros() as usize])
        {
            *sum ^= word;
        }
        bits &= bits - 1;
    }
    words
}

#[inline(always)]
fn add(x1: &[u64], x2: &[u64], words: &mut [u64]) {
    for (word, (a, b)) in words.iter_mut().zip(x1.iter().zip(x2)) {
        *word = a ^ b;
    }
}

vectorised!(
    /// Fills `words` with the sequence: c(n) is bit n mod 64 of word n / 64.
    pub(crate) fn fill(c_init: u32, words: &mut [u64]) {
        const FEW: usize = 12;
        const BATCH: usize = 8 * DEGREE;
        match words.len() {
            len if len <= FEW => return add(&X1_WORDS, &x2_words::<FEW>(c_init), words),
            len if len <= DEGREE => return add(&X1_WORDS, &x2_words::<DEGREE>(c_init), words),
            _ => {}
        }
        // Squaring a polynomial over GF(2) only spreads its taps, so each register's recurrence
        // also holds between whole words.
        let (mut x1, mut x2) = ([0; BATCH + DEGREE], [0; BATCH + DEGREE]);
        x1[BATCH..].copy_from_slice(&X1_WORDS);
        x2[BATCH..].copy_from_slice(&x2_words::<DEGREE>(c_init));
        for batch in words.chunks_mut(BATCH) {
            x1.copy_within(BATCH.., 0);
            x2.copy_within(BATCH.., 0);
            for i in 0..batch.len() {
                x1[i + DEGREE] = x1[i + 3] ^ x1[i];
                x2[i + DEGREE] = x2[i + 3] ^ x2[i + 2] ^ x2[i + 1] ^ x2[i];
            }
            add(&x1, &x2, batch);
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
fn window(words: &[u64], n: usize) -> u64 {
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
                for len in [1, 12, 13, 31, 32, 600] {
                    let (mut other, expected) = (vec![0; len], plain(c_init, 64 * len));
                    fill(c_init, &mut other);
                    assert!((0..64 * len).all(|n| bit(&other, n) == expected[n]));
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
