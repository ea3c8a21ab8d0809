//! What the code says about each bit of a block that did not decode, to estimate its channel by.
//!
//! This is belief propagation in floating point: the odds must be true, and those of min-sum in
//! eight bits are not.

use std::ops::Range;

use super::Reception;
use super::format::BlockFormat;
use super::graph::{CORE_ROWS, MAX_COLUMNS, MAX_EDGES, MAX_LIFTING, Matrix};
use crate::dsp::lanes::{Lanes, WIDTH, over_lanes};
use crate::dsp::modulation::SOFT_UNITS_PER_NAT;
use crate::dsp::simd::Aligned;

const ITERATIONS: usize = 6;
/// The most bits in one check, with its own parity bit.
const MAX_DEGREE: usize = 20;
/// Odds that leave no doubt, in nats.
const CERTAIN: f32 = 1e3;

pub(crate) struct ExtrinsicDecoder {
    /// The belief in each bit, by its position in the code word.
    beliefs: Vec<f32>,
    /// What each check last added to each belief.
    messages: Aligned<f32>,
    /// For the row in hand: each bit's belief without this check, and the XOR of those before it.
    inputs: Aligned<f32>,
}

impl ExtrinsicDecoder {
    pub(crate) fn new() -> Self {
        Self {
            beliefs: vec![0.0; MAX_COLUMNS * MAX_LIFTING],
            messages: Aligned::zeroed((MAX_EDGES + MAX_COLUMNS) * MAX_LIFTING),
            inputs: Aligned::zeroed(2 * MAX_DEGREE * MAX_LIFTING),
        }
    }

    /// Writes, for each of the reception's soft bits, ln(P(0) / P(1)) from all the others.
    pub(crate) fn decode(&mut self, format: BlockFormat, reception: Reception, odds: &mut [f32]) {
        let Reception { matching, planes } = reception;
        let (ring, bits) = (format.circular_buffer(), matching.modulation.bits());
        let (start, plane_len) = (ring.start(matching), planes.len() / bits);
        for block in 0..format.code_blocks {
            let symbols = format.symbols_of(block, plane_len, matching.layers);
            // Each run of positions in the code word, with its place among the soft bits.
            let for_each_run = |visit: &mut dyn FnMut(Range<usize>, Range<usize>)| {
                for bit in 0..bits {
                    let mut first = bit * plane_len + symbols.start;
                    for run in ring.runs(start + bit * symbols.len(), symbols.len()) {
                        visit(run.clone(), first..first + run.len());
                        first += run.len();
                    }
                }
            };
            let nats = |soft: &i8| f32::from(*soft) / SOFT_UNITS_PER_NAT;
            self.beliefs[..format.matrix.graph().columns() * format.matrix.lifting()].fill(0.0);
            self.beliefs[format.fillers()].fill(CERTAIN);
            for_each_run(&mut |run, place| {
                for (belief, soft) in self.beliefs[run].iter_mut().zip(&planes[place]) {
                    *belief += nats(soft);
                }
            });
            let rows = ring.rows_sent(start, bits * symbols.len()) | ((1 << CORE_ROWS) - 1);
            for iteration in 0..ITERATIONS {
                iterate(self, format.matrix, rows, iteration == 0);
            }
            for_each_run(&mut |run, place| {
                let beliefs = self.beliefs[run].iter().zip(&planes[place.clone()]);
                for (odds, (belief, soft)) in odds[place].iter_mut().zip(beliefs) {
                    *odds = belief - nats(soft);
                }
            });
        }
    }
}

/// The odds of the XOR of two bits: g(|a + b|) - g(|a - b|), where g(x) = x / 2 + ln(1 + e^-x). A
/// parabola stands in for the logarithm.
#[inline(always)]
fn xor<V: Lanes>(a: V, b: V) -> V {
    let (sum, gap) = ((a + b).abs(), (a - b).abs());
    let (height, slope, zero) = (V::splat(0.8326), V::splat(0.3), V::splat(0.0));
    let of_sum = height.sub_product(slope, sum).at_least(zero);
    let of_gap = height.sub_product(slope, gap).at_least(zero);
    (V::splat(0.5) * (sum - gap))
        .add_product(of_sum, of_sum)
        .sub_product(of_gap, of_gap)
}

over_lanes!(
    fn iterate<V>(decoder: &mut ExtrinsicDecoder, matrix: Matrix, rows: u64, is_first: bool) {
        let (graph, lifting) = (matrix.graph(), matrix.lifting());
        // The lanes past the end of a column hold rubbish that is never used.
        let vectors = lifting.div_ceil(WIDTH);
        let mut rest = decoder.messages.as_chunks_mut::<MAX_LIFTING>().0;
        let inputs = decoder.inputs.as_chunks_mut::<MAX_LIFTING>().0;
        let inputs = inputs.as_chunks_mut::<2>().0;
        for row in graph.schedule(rows) {
            let edges = matrix.row(row);
            let degree = edges.len() + usize::from(row >= CORE_ROWS);
            // The first position of a bit's column, and its shift.
            let place = |index: usize| match edges.get(index) {
                Some(edge) => (edge.column() * lifting, edge.shift()),
                None => ((graph.information_columns() + row) * lifting, 0),
            };
            let messages;
            (messages, rest) = rest.split_at_mut(degree);
            let mut running = [V::splat(CERTAIN); MAX_LIFTING / WIDTH];
            for (index, [input, before]) in inputs[..degree].iter_mut().enumerate() {
                let (first, shift) = place(index);
                let message = &mut messages[index];
                let column = &decoder.beliefs[first..first + lifting];
                input[..lifting - shift].copy_from_slice(&column[shift..]);
                input[lifting - shift..lifting].copy_from_slice(&column[..shift]);
                for (t, running) in (0..).step_by(WIDTH).zip(&mut running[..vectors]) {
                    let mut own = V::at(input, t);
                    if !is_first {
                        own = own - V::at(message, t);
                        own.put(input, t);
                    }
                    running.put(before, t);
                    *running = xor(*running, own);
                }
            }
            running[..vectors].fill(V::splat(CERTAIN));
            for (index, [input, before]) in inputs[..degree].iter_mut().enumerate().rev() {
                let message = &mut messages[index];
                for (t, running) in (0..).step_by(WIDTH).zip(&mut running[..vectors]) {
                    let (own, reply) = (V::at(input, t), xor(V::at(before, t), *running));
                    *running = xor(*running, own);
                    reply.put(message, t);
                    (own + reply).put(input, t);
                }
                let (first, shift) = place(index);
                let column = &mut decoder.beliefs[first..first + lifting];
                column[shift..].copy_from_slice(&input[..lifting - shift]);
                column[..shift].copy_from_slice(&input[lifting - shift..lifting]);
            }
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_odds_of_a_sum_are_near_the_exact_ones() {
        over_lanes!(
            fn first_lane<V>(a: f32, b: f32) -> f32 {
                xor(V::splat(a), V::splat(b)).sum() / WIDTH as f32
            }
        );
        crate::dsp::simd::at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..2000 {
                let [a, b] = [0, 1].map(|_| 12.0 * (random.f32() - 0.5));
                let exact = 2.0 * ((a / 2.0).tanh() * (b / 2.0).tanh()).atanh();
                assert!((first_lane(a, b) - exact).abs() < 0.1, "{a} {b}");
                assert!((first_lane(a, -CERTAIN) + a).abs() < 1e-3);
            }
        });
    }

    #[test]
    fn erased_bits_are_told_by_the_others() {
        use crate::dsp::modulation::Modulation;
        use crate::fec::ldpc::{BlockEncoder, RateMatching};
        let mut random = fastrand::Rng::with_seed(1);
        for (tbs, rate_x2048, count) in [(704, 616, 600), (9480, 1024, 4800)] {
            let format = BlockFormat::new(tbs, rate_x2048);
            let matching = RateMatching {
                rv: 0,
                modulation: Modulation::Qam16,
                layers: 1,
            };
            let payload: Vec<u8> = (0..tbs / 8).map(|_| random.u8(..)).collect();
            let mut points = vec![0; count];
            BlockEncoder::new().encode(format, matching, &payload, &mut points);
            let sign = |i: usize| 1 - 2 * (points[i % count] >> (i / count) & 1) as i8;
            let planes: &Vec<i8> = &(0..4 * count)
                .map(|i| if i % 7 == 0 { 0 } else { 20 * sign(i) })
                .collect();
            let mut odds = vec![0.0; planes.len()];
            ExtrinsicDecoder::new().decode(format, Reception { matching, planes }, &mut odds);
            assert!((0..odds.len()).all(|i| odds[i] * f32::from(sign(i)) > 3.0));
        }
    }
}
