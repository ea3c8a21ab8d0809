//! The inner loops of the turbo decoder. A block is cut into windows, and each window is one lane.
//!
//! Metrics cannot overflow: a branch is worth at most 2 [`CHANNEL_LIMIT`] + [`EXTRINSIC_LIMIT`],
//! any state is three branches from any other, and each step subtracts the metric of state 0.

use super::{STATES, transition};
use crate::dsp::simd::vectorised;

pub(super) const LANES: usize = 32;
pub(super) const CHANNEL_LIMIT: i16 = 511;
const EXTRINSIC_LIMIT: i16 = 1023;
/// The metric of a state that the encoder cannot be in.
pub(super) const IMPOSSIBLE: i16 = -6144;

/// One trellis step of every window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(64))]
pub(super) struct Row(pub(super) [i16; LANES]);

// SAFETY: a row is 32 integers, whose 64 bytes leave its alignment no padding.
#[allow(unsafe_code)]
unsafe impl bytemuck::Zeroable for Row {}
// SAFETY: as above.
#[allow(unsafe_code)]
unsafe impl bytemuck::Pod for Row {}

pub(super) type Metrics = [Row; STATES];

/// What one constituent decoder reads: soft bits in its encoder's order.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub(super) systematic: &'a [Row],
    pub(super) parity: &'a [Row],
    pub(super) prior: &'a [Row],
}

#[inline(always)]
fn branch(input: usize, parity: usize, input_soft: i16, parity_soft: i16) -> i16 {
    match (input, parity) {
        (0, 0) => input_soft.wrapping_add(parity_soft),
        (0, _) => input_soft,
        (_, 0) => parity_soft,
        _ => 0,
    }
}

/// Repeats a statement for each state, so that the loop over lanes is the innermost one.
macro_rules! for_each_state {
    ($state:ident => $body:block) => {
        for_each_state!($state, $body, 0 1 2 3 4 5 6 7)
    };
    ($state:ident, $body:block, $($value:literal)*) => {
        $({
            let $state: usize = $value;
            $body
        })*
    };
}

#[inline(always)]
fn step_forward(soft: [&Row; 3], before: &Metrics, after: &mut Metrics) {
    let [systematic, parity, prior] = soft;
    for lane in 0..LANES {
        let input_soft = systematic.0[lane].wrapping_add(prior.0[lane]);
        let mut best = [i16::MIN; STATES];
        for_each_state!(state => {
            let mut extend = |input| {
                let (next, bit) = transition(state, input);
                let metric = branch(input, bit, input_soft, parity.0[lane]);
                best[next] = best[next].max(before[state].0[lane].wrapping_add(metric));
            };
            extend(0);
            extend(1);
        });
        for_each_state!(state => {
            after[state].0[lane] = best[state].wrapping_sub(best[0]);
        });
    }
}

#[inline(always)]
fn step_backward(
    soft: [&Row; 3],
    forward: &Metrics,
    backward: &mut Metrics,
    extrinsic: &mut Row,
    posterior: &mut Row,
    doubts: &mut Row,
) {
    let [systematic, parity, prior] = soft;
    for lane in 0..LANES {
        let input_soft = systematic.0[lane].wrapping_add(prior.0[lane]);
        let mut best = [0; STATES];
        let (mut with_zero, mut with_one) = (i16::MIN, i16::MIN);
        for_each_state!(state => {
            let onward = |input| {
                let (next, bit) = transition(state, input);
                backward[next].0[lane].wrapping_add(branch(input, bit, input_soft, parity.0[lane]))
            };
            let (zero, one) = (onward(0), onward(1));
            best[state] = zero.max(one);
            with_zero = with_zero.max(zero.wrapping_add(forward[state].0[lane]));
            with_one = with_one.max(one.wrapping_add(forward[state].0[lane]));
        });
        for_each_state!(state => {
            backward[state].0[lane] = best[state].wrapping_sub(best[0]);
        });
        let verdict = with_zero.saturating_sub(with_one);
        let news = verdict
            .saturating_sub(input_soft)
            .clamp(-EXTRINSIC_LIMIT, EXTRINSIC_LIMIT);
        // Max-log overrates what it learns; three quarters of it is nearly as good as exact MAP.
        extrinsic.0[lane] = news.wrapping_sub(news / 4);
        posterior.0[lane] = verdict;
        let overturned = ((verdict ^ input_soft) < 0) & (input_soft != 0);
        doubts.0[lane] = doubts.0[lane].wrapping_add(i16::from(overturned | (verdict == 0)));
    }
}

vectorised!(
    /// Fills `forward[1..]` from `forward[0]`.
    pub(super) fn run_forward(inputs: Inputs, forward: &mut [Metrics]) {
        for step in 0..inputs.systematic.len() {
            let (done, rest) = forward.split_at_mut(step + 1);
            let soft = [
                &inputs.systematic[step],
                &inputs.parity[step],
                &inputs.prior[step],
            ];
            step_forward(soft, &done[step], &mut rest[0]);
        }
    }
);

vectorised!(
    /// Takes `backward` from the windows' ends to their starts.
    /// Returns how many bits of each window it overturned or left undecided.
    pub(super) fn run_backward(
        inputs: Inputs,
        forward: &[Metrics],
        backward: &mut Metrics,
        extrinsic: &mut [Row],
        posterior: &mut [Row],
    ) -> Row {
        let mut doubts = Row::default();
        for step in (0..inputs.systematic.len()).rev() {
            let soft = [
                &inputs.systematic[step],
                &inputs.parity[step],
                &inputs.prior[step],
            ];
            step_backward(
                soft,
                &forward[step],
                backward,
                &mut extrinsic[step],
                &mut posterior[step],
                &mut doubts,
            );
        }
        doubts
    }
);

/// A permutation that takes each whole row from one other row, as the turbo interleaver does.
pub(super) struct Shuffle {
    pub(super) rows: Vec<usize>,
    pub(super) lanes: Vec<Row>,
}

impl Shuffle {
    pub(super) fn new(max_rows: usize) -> Self {
        Self {
            rows: vec![0; max_rows],
            lanes: vec![Row::default(); max_rows],
        }
    }

    #[allow(unsafe_code)]
    pub(super) fn apply(&self, from: &[Row], to: &mut [Row]) {
        #[cfg(target_arch = "x86_64")]
        {
            use crate::dsp::simd::{Level, level};
            match level() {
                // SAFETY: `level` names only instructions that this CPU has.
                Level::Avx512 => return unsafe { self.apply_avx512(from, to) },
                // SAFETY: as above.
                Level::Avx2 => return unsafe { self.apply_avx2(from, to) },
                Level::Portable => {}
            }
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("neon") {
            // SAFETY: the line above found these instructions.
            return unsafe { self.apply_neon(from, to) };
        }
        self.apply_plainly(from, to);
    }

    fn apply_plainly(&self, from: &[Row], to: &mut [Row]) {
        for ((to, &row), lanes) in to.iter_mut().zip(&self.rows).zip(&self.lanes) {
            to.0 = lanes.0.map(|lane| from[row].0[lane as usize % LANES]);
        }
    }

    /// A whole row is the table of one look-up.
    #[cfg(target_arch = "aarch64")]
    #[target_feature(enable = "neon")]
    fn apply_neon(&self, from: &[Row], to: &mut [Row]) {
        use bytemuck::cast;
        use std::arch::aarch64::*;
        for ((to, &row), lanes) in to.iter_mut().zip(&self.rows).zip(&self.lanes) {
            let table: uint8x16x4_t = cast(from[row].0);
            let mut quarters: [uint16x8_t; 4] = cast(lanes.0);
            for quarter in &mut quarters {
                let bytes = vmlaq_n_u16(vdupq_n_u16(0x0100), *quarter, 0x0202);
                *quarter = vreinterpretq_u16_u8(vqtbl4q_u8(table, vreinterpretq_u8_u16(bytes)));
            }
            to.0 = cast(quarters);
        }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn apply_avx512(&self, from: &[Row], to: &mut [Row]) {
        use bytemuck::cast;
        use std::arch::x86_64::{
            __m256i, _mm512_castsi256_si512, _mm512_extracti64x4_epi64, _mm512_inserti64x4,
            _mm512_permutexvar_epi16,
        };
        let load = |row: &Row| {
            let [low, high]: [__m256i; 2] = cast(row.0);
            _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high)
        };
        for ((to, &row), lanes) in to.iter_mut().zip(&self.rows).zip(&self.lanes) {
            let moved = _mm512_permutexvar_epi16(load(lanes), load(&from[row]));
            to.0 = cast([
                _mm512_extracti64x4_epi64::<0>(moved),
                _mm512_extracti64x4_epi64::<1>(moved),
            ]);
        }
    }

    /// A byte shuffle reaches only eight lanes, so this shuffles each quarter of the row and blends.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn apply_avx2(&self, from: &[Row], to: &mut [Row]) {
        use bytemuck::cast;
        use std::arch::x86_64::*;
        for ((to, &row), lanes) in to.iter_mut().zip(&self.rows).zip(&self.lanes) {
            let quarters: [__m128i; 4] = cast(from[row].0);
            let mut halves: [__m256i; 2] = cast(lanes.0);
            for half in &mut halves {
                let within = _mm256_and_si256(*half, _mm256_set1_epi16(7));
                let doubled = _mm256_mullo_epi16(within, _mm256_set1_epi16(0x0202));
                let bytes = _mm256_add_epi16(doubled, _mm256_set1_epi16(0x0100));
                let source = _mm256_srli_epi16::<3>(*half);
                for (index, &quarter) in quarters.iter().enumerate() {
                    let moved = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(quarter), bytes);
                    let wanted = _mm256_cmpeq_epi16(source, _mm256_set1_epi16(index as i16));
                    *half = _mm256_blendv_epi8(*half, moved, wanted);
                }
            }
            to.0 = cast(halves);
        }
    }
}

vectorised!(
    /// Packs the decisions on up to 16 rows into one word a lane, the first row at the top.
    /// A tie counts as 1, so that silence does not give the all-zero block, which passes any CRC.
    pub(super) fn decide(rows: &[Row]) -> [u16; LANES] {
        let mut words = [0; LANES];
        for row in rows {
            for (word, &soft) in words.iter_mut().zip(&row.0) {
                *word = *word << 1 | u16::from(soft <= 0);
            }
        }
        words
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_shuffle_equals_its_plain_twin() {
        use crate::fec::array_of;
        const ROWS: usize = 200;
        let (mut rng, mut shuffle) = (fastrand::Rng::with_seed(1), Shuffle::new(ROWS));
        shuffle.rows.fill_with(|| rng.usize(..ROWS));
        shuffle
            .lanes
            .fill_with(|| Row(array_of(|_| rng.i16(0..LANES as i16))));
        let from: [Row; ROWS] = array_of(|_| Row(array_of(|_| rng.i16(..))));
        let mut expected = [Row::default(); ROWS];
        shuffle.apply_plainly(&from, &mut expected);
        crate::dsp::simd::at_each_level(|level| {
            let mut moved = [Row::default(); ROWS];
            shuffle.apply(&from, &mut moved);
            assert!(moved == expected, "{level:?}");
        });
    }
}
