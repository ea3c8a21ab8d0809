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

vectorised!(
    /// Fills `words` with the sequence: c(n) is bit n mod 64 of word n / 64.
    pub(crate) fn fill(c_init: u32, words: &mut [u64]) {
        // Squaring a polynomial over GF(2) only spreads its taps, so each register's recurrence
        // also holds between whole words.
        let (mut x1, mut x2) = ([0; 2 * DEGREE], [0; 2 * DEGREE]);
        x1[..DEGREE].copy_from_slice(&X1_WORDS);
        let mut bits = c_init & 0x7fff_ffff;
        while bits != 0 {
            for (sum, word) in x2.iter_mut().zip(&X2_WORDS[bits.trailing_zeros() as usize]) {
                *sum ^= word;
            }
            bits &= bits - 1;
        }
        for (index, chunk) in words.chunks_mut(DEGREE).enumerate() {
            if index > 0 {
                for i in 0..DEGREE {
                    x1[i + DEGREE] = x1[i + 3] ^ x1[i];
                    x2[i + DEGREE] = x2[i + 3] ^ x2[i + 2] ^ x2[i + 1] ^ x2[i];
                }
                x1.copy_within(DEGREE.., 0);
                x2.copy_within(DEGREE.., 0);
            }
            for (word, (a, b)) in chunk.iter_mut().zip(x1.iter().zip(&x2)) {
                *word = a ^ b;
            }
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

vectorised!(
    /// Cuts a sequence into one byte for each modulation symbol: bit i of byte j is c(j Qm + i).
    pub(crate) fn split_into_symbols(words: &[u64], bits_per_symbol: usize, symbols: &mut [u8]) {
        let q = bits_per_symbol;
        let low = |bits: usize| (1u64 << bits) - 1;
        let masks = [
            low(4 * q),
            low(2 * q) * 0x0000_0001_0000_0001,
            low(q) * 0x0001_0001_0001_0001,
        ];
        let eight_symbols = |index: usize| {
            let mut x = window(words, 8 * q * index);
            x = x & masks[0] | (x >> (4 * q) & masks[0]) << 32;
            x = x & masks[1] | (x >> (2 * q) & masks[1]) << 16;
            x = x & masks[2] | (x >> q & masks[2]) << 8;
            x.to_le_bytes()
        };
        let (whole, rest) = symbols.as_chunks_mut::<8>();
        for (index, chunk) in whole.iter_mut().enumerate() {
            *chunk = eight_symbols(index);
        }
        rest.copy_from_slice(&eight_symbols(whole.len())[..rest.len()]);
    }
);

vectorised!(
    /// The reference signal r(m) = ((1 - 2c(2m)) + j(1 - 2c(2m + 1))) / sqrt(2), from m = `first` on.
    pub(crate) fn reference_signal(words: &[u64], first: usize, re: &mut [f32], im: &mut [f32]) {
        let signed = |bit: u32| f32::from_bits(FRAC_1_SQRT_2.to_bits() | bit << 31);
        for (index, (re, im)) in re.chunks_mut(16).zip(im.chunks_mut(16)).enumerate() {
            let bits = window(words, 2 * (first + 16 * index)) as u32;
            let values_re: [f32; 16] = std::array::from_fn(|m| signed(bits >> (2 * m)));
            let values_im: [f32; 16] = std::array::from_fn(|m| signed(bits >> (2 * m + 1)));
            re.copy_from_slice(&values_re[..re.len()]);
            im.copy_from_slice(&values_im[..im.len()]);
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
