//! The LTE tail-biting convolutional code and its rate matching (TS 36.212 5.1.3.1, 5.1.4.2).
//!
//! A word of up to 64 bits lies in the low bits of a `u64`, its first bit highest.

use crate::dsp::simd::vectorised;

const MAX_WORD_BITS: usize = 64;
const STATES: usize = 64;
const BUTTERFLIES: usize = STATES / 2;
/// 133, 171 and 165 in octal, reversed: bit t is the tap on the input of t steps ago.
const TAPS: [u32; 3] = [0b110_1101, 0b100_1111, 0b101_0111];
/// The decoder runs round the circle this far before and after the word: six constraint lengths.
const OVERLAP_STEPS: usize = 42;
/// Repeated soft bits add up to at most this, which keeps path metrics within an `i16`.
const SUM_LIMIT: i16 = 511;

const fn output(register: u32, stream: usize) -> u8 {
    (register & TAPS[stream]).count_ones() as u8 & 1
}

/// The product of two polynomials over GF(2), of which the second is of degree 6 at most.
const fn times(polynomial: u128, taps: u32) -> u128 {
    let (mut product, mut delay) = (0, 0);
    while delay < 7 {
        product ^= (polynomial << delay) * (taps >> delay & 1) as u128;
        delay += 1;
    }
    product
}

/// Taps on the first two streams that add up to the input. Their generators have no common factor.
const INVERSE_TAPS: [u32; 2] = {
    let mut both = 0;
    while times(TAPS[0] as u128, both % 64) ^ times(TAPS[1] as u128, both / 64) != 1 {
        both += 1;
    }
    [both % 64, both / 64]
};

/// The sign of each stream's output when a 0 follows each state of the lower half.
static SIGNS: [[i16; BUTTERFLIES]; 3] = {
    let mut signs = [[0; BUTTERFLIES]; 3];
    let mut index = 0;
    while index < 3 * BUTTERFLIES {
        let (stream, state) = (index / BUTTERFLIES, index % BUTTERFLIES);
        signs[stream][state] = 1 - 2 * output((state as u32) << 1, stream) as i16;
        index += 1;
    }
    signs
};

/// The code for words of one length.
pub(crate) struct Code {
    word_bits: usize,
    /// The step and the stream of each place in the circular buffer.
    buffer: Vec<(usize, usize)>,
}

impl Code {
    pub(crate) fn new(word_bits: usize) -> Self {
        assert!((7..=MAX_WORD_BITS).contains(&word_bits));
        let rows = word_bits.div_ceil(32);
        // Table 5.1.4-2 reverses the five bits of a column's number, and starts with the odd ones.
        let columns = (0..32u8).map(|column| usize::from((column ^ 16).reverse_bits() >> 3));
        let steps = columns
            .flat_map(|column| (0..rows).map(move |row| column + 32 * row))
            .filter_map(|place| place.checked_sub(32 * rows - word_bits));
        let buffer = (0..3).flat_map(|stream| steps.clone().map(move |step| (step, stream)));
        Self {
            word_bits,
            buffer: buffer.collect(),
        }
    }

    /// Fills `coded`, one bit a byte.
    pub(crate) fn encode(&self, word: u64, coded: &mut [u8]) {
        let streams = TAPS.map(|taps| self.filter(word, taps));
        let period = self.buffer.len().min(coded.len());
        for (bit, &(step, stream)) in coded.iter_mut().zip(&self.buffer) {
            *bit = (streams[stream] >> (self.word_bits - 1 - step)) as u8 & 1;
        }
        for start in (period..coded.len()).step_by(self.buffer.len()) {
            coded.copy_within(..period.min(coded.len() - start), start);
        }
    }

    /// The sum of `word`, turned round by each delay of `taps`.
    fn filter(&self, word: u64, taps: u32) -> u64 {
        let twice = u128::from(word) << self.word_bits | u128::from(word);
        let delays = (0..7).filter(|delay| taps >> delay & 1 == 1);
        delays.fold(0, |sum, delay| sum ^ (twice >> delay) as u64)
            & u64::MAX >> (64 - self.word_bits)
    }

    /// If the signs of `sums` are those of a word, no other can be likelier.
    fn read_off(&self, sums: &[[i16; 3]]) -> Option<u64> {
        let mut streams = [0; 3];
        for step in sums {
            for (stream, &sum) in streams.iter_mut().zip(step) {
                *stream = *stream << 1 | u64::from(sum < 0);
            }
        }
        let word =
            self.filter(streams[0], INVERSE_TAPS[0]) ^ self.filter(streams[1], INVERSE_TAPS[1]);
        (0..3)
            .all(|stream| self.filter(word, TAPS[stream]) == streams[stream])
            .then_some(word)
    }

    /// The likeliest word, by the Viterbi algorithm unless no bit is wrong.
    pub(crate) fn decode(&self, soft_bits: &[i8]) -> u64 {
        let mut folded = [0i16; 3 * MAX_WORD_BITS];
        for repetition in soft_bits.chunks(self.buffer.len()) {
            for (sum, &soft) in folded.iter_mut().zip(repetition) {
                *sum = (*sum + i16::from(soft)).clamp(-SUM_LIMIT, SUM_LIMIT);
            }
        }
        let mut sums = [[0i16; 3]; MAX_WORD_BITS];
        for (&sum, &(step, stream)) in folded.iter().zip(&self.buffer) {
            sums[step][stream] = sum;
        }
        if let Some(word) = self.read_off(&sums[..self.word_bits]) {
            return word;
        }
        let mut choices = [[0; STATES]; MAX_WORD_BITS + 2 * OVERLAP_STEPS];
        let choices = &mut choices[..self.word_bits + 2 * OVERLAP_STEPS];
        let metrics = run_trellis(&sums[..self.word_bits], choices);

        let mut state = (0..STATES).max_by_key(|&state| metrics[state]).unwrap_or(0);
        let (mut word, mut place) = (0, OVERLAP_STEPS % self.word_bits);
        for (step, choices) in choices.iter().enumerate().skip(OVERLAP_STEPS).rev() {
            if step < OVERLAP_STEPS + self.word_bits {
                place = place.checked_sub(1).unwrap_or(self.word_bits - 1);
                word |= (state as u64 & 1) << (self.word_bits - 1 - place);
            }
            let from_upper = choices[state % 2 * BUTTERFLIES + state / 2];
            state = state / 2 + BUTTERFLIES * usize::from(from_upper);
        }
        word
    }
}

vectorised!(
    /// Goes round `sums` for as many steps as there are `choices`, and returns the path metrics.
    /// A step's choices are those of the even states, then those of the odd ones.
    fn run_trellis(sums: &[[i16; 3]], choices: &mut [[u8; STATES]]) -> [i16; STATES] {
        let mut metrics = [0i16; STATES];
        for (choices, soft) in choices.iter_mut().zip(sums.iter().cycle()) {
            let mut next = [0; STATES];
            for state in 0..BUTTERFLIES {
                // Every generator taps both ends of the register, so one value serves four branches.
                let term = |stream: usize| SIGNS[stream][state].wrapping_mul(soft[stream]);
                let branch = term(0).wrapping_add(term(1)).wrapping_add(term(2));
                let lower = metrics[state].wrapping_sub(metrics[0]);
                let upper = metrics[state + BUTTERFLIES].wrapping_sub(metrics[0]);
                let even = (lower.wrapping_add(branch), upper.wrapping_sub(branch));
                let odd = (lower.wrapping_sub(branch), upper.wrapping_add(branch));
                next[2 * state] = even.0.max(even.1);
                next[2 * state + 1] = odd.0.max(odd.1);
                choices[state] = u8::from(even.1 > even.0);
                choices[state + BUTTERFLIES] = u8::from(odd.1 > odd.0);
            }
            metrics = next;
        }
        metrics
    }
);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::at_each_level;

    #[test]
    fn encodes_the_sci_of_a_real_modem() {
        let code = Code::new(48);
        let mut coded = [0; 480];
        code.encode(0x40e2_6800_224e, &mut coded);
        let start = coded[..32]
            .iter()
            .fold(0, |word, &bit| word << 1 | u32::from(bit));
        assert_eq!(start, 0x5a94_3918);
        let mut streams = [0u64; 3];
        for (&bit, &(step, stream)) in coded[288..].iter().zip(&code.buffer) {
            streams[stream] |= u64::from(bit) << (47 - step);
        }
        assert_eq!(
            streams,
            [0x53c2_25e0_2f0f, 0x01b4_02a0_3f3a, 0x2da6_6920_3957]
        );
    }

    #[test]
    fn a_word_is_read_off_only_if_no_bit_is_wrong() {
        let mut random = fastrand::Rng::with_seed(2);
        for word_bits in [48, 64].repeat(50) {
            let (code, word) = (Code::new(word_bits), random.u64(..) >> (64 - word_bits));
            let (mut coded, mut sums) = (vec![0; 3 * word_bits], vec![[0; 3]; word_bits]);
            code.encode(word, &mut coded);
            for (&bit, &(step, stream)) in coded.iter().zip(&code.buffer) {
                sums[step][stream] = 1 - 2 * i16::from(bit);
            }
            assert_eq!(code.read_off(&sums), Some(word));
            sums[random.usize(..word_bits)][random.usize(..3)] *= -1;
            assert_eq!(code.read_off(&sums), None);
        }
    }

    #[test]
    fn corrects_one_error_in_seven_at_every_level_and_size_of_soft_bit() {
        at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for (word_bits, sent_bits) in [(48, 480), (64, 1008)] {
                let code = Code::new(word_bits);
                for size in 1..=127 {
                    let word = random.u64(..) >> (64 - word_bits);
                    let mut coded = vec![0; sent_bits];
                    code.encode(word, &mut coded);
                    let soft = coded.iter().map(|&bit| {
                        if (bit == 1) != (random.u8(..7) == 0) {
                            -size
                        } else {
                            size
                        }
                    });
                    assert_eq!(code.decode(&soft.collect::<Vec<i8>>()), word);
                }
            }
        });
    }
}
