//! Slow, obvious twins of the encoder and the decoder, for tests.

use crate::fec::crc::Crc;
use crate::fec::ldpc::check_node::{CHANNEL_LIMIT, MESSAGE_LIMIT, REACH};
use crate::fec::ldpc::graph::{BaseGraph, CORE_ROWS, Matrix};
use crate::fec::ldpc::{BlockFormat, RateMatching};

/// The positions of the bits in each check of a row. An extension's own parity bit comes last.
pub(super) fn checks(matrix: Matrix, row: usize) -> impl Iterator<Item = Vec<usize>> {
    let lifting = matrix.lifting();
    let own = (row >= CORE_ROWS).then_some((matrix.graph().information_columns() + row, 0));
    (0..lifting).map(move |check| {
        let core = matrix
            .row(row)
            .iter()
            .map(|edge| (edge.column(), edge.shift()));
        core.chain(own)
            .map(|(column, shift)| column * lifting + (check + shift) % lifting)
            .collect()
    })
}

/// The position in the code word of each bit that is selected, without end (TS 38.212 5.4.2.1).
pub(super) fn positions(format: BlockFormat, rv: u8) -> impl Iterator<Item = usize> {
    let (graph, lifting) = (format.matrix.graph(), format.matrix.lifting());
    let (columns, starts) = match graph {
        BaseGraph::One => (66, [0, 17, 33, 56]),
        BaseGraph::Two => (50, [0, 13, 25, 43]),
    };
    let fillers = format.block_bits..graph.information_columns() * lifting;
    (starts[usize::from(rv)] * lifting..)
        .map(move |k| 2 * lifting + k % (columns * lifting))
        .filter(move |position| !fillers.contains(position))
}

/// Completes a code word from its information bits, using nothing but H · x = 0.
fn complete(matrix: Matrix, information: &[u8]) -> Vec<u8> {
    let (graph, lifting) = (matrix.graph(), matrix.lifting());
    let rows: Vec<Vec<Vec<usize>>> = (0..graph.rows())
        .map(|row| checks(matrix, row).collect())
        .collect();
    let mut word: Vec<Option<u8>> = information.iter().copied().map(Some).collect();
    word.resize(graph.information_columns() * lifting, Some(0));
    word.resize(graph.columns() * lifting, None);
    // The sum of the core rows has one unknown in each check; after that, so has each row in turn.
    let core_sum = (0..lifting).map(|t| {
        rows[..CORE_ROWS]
            .iter()
            .flat_map(|row| row[t].clone())
            .collect()
    });
    for check in core_sum.chain(rows.iter().flatten().cloned()) {
        let sum = check
            .iter()
            .fold(0, |sum, &bit| sum ^ word[bit].unwrap_or(0));
        let stays = |bit: usize| check.iter().filter(|&&other| other == bit).count() % 2 == 1;
        match check.iter().find(|&&bit| word[bit].is_none() && stays(bit)) {
            Some(&unknown) => word[unknown] = Some(sum),
            None => assert_eq!(sum, 0),
        }
    }
    word.into_iter().map(Option::unwrap).collect()
}

pub(super) fn with_crc(crc: Crc, data: &[u8]) -> Vec<u8> {
    [
        data,
        &crc.of_bytes(data).to_be_bytes()[4 - crc.bits() / 8..],
    ]
    .concat()
}

/// TS 38.212 6.2.3 to 6.2.6, step by step, from a payload that has its CRC.
pub(super) fn encode_plainly(
    format: BlockFormat,
    matching: RateMatching,
    data: &[u8],
    symbols: usize,
) -> Vec<u8> {
    let (blocks, order) = (format.code_blocks, matching.modulation.bits());
    let elements = symbols / matching.layers;
    let mut encoded = Vec::new();
    for (index, part) in data.chunks(data.len() / blocks).enumerate() {
        let block = if blocks > 1 {
            with_crc(Crc::Crc24B, part)
        } else {
            part.to_vec()
        };
        let bits: Vec<u8> = (0..8 * block.len())
            .map(|i| block[i / 8] >> (7 - i % 8) & 1)
            .collect();
        let word = complete(format.matrix, &bits);
        let count = matching.layers
            * (elements / blocks + usize::from(index >= blocks - elements % blocks));
        let selected: Vec<u8> = positions(format, matching.rv)
            .take(count * order)
            .map(|p| word[p])
            .collect();
        encoded.extend(
            (0..count).map(|j| (0..order).map(|i| selected[i * count + j] << i).sum::<u8>()),
        );
    }
    encoded
}

/// The 8-bit decoder, one check at a time. Yields each iteration's failed checks and beliefs.
pub(super) fn min_sum_plainly(
    matrix: Matrix,
    rows: u64,
    channel: &[i8],
) -> impl Iterator<Item = (usize, Vec<i8>)> {
    let core = matrix.graph().core_columns() * matrix.lifting();
    let mut beliefs: Vec<i8> = channel
        .iter()
        .map(|&soft| soft.clamp(-CHANNEL_LIMIT, CHANNEL_LIMIT))
        .collect();
    let used = matrix.graph().schedule(rows);
    let mut all: Vec<_> = used
        .flat_map(|row| checks(matrix, row))
        .map(|bits| (vec![0; bits.len()], bits))
        .collect();
    let weakened = |weak: u8, strong: u8| {
        let closeness = REACH.saturating_sub(strong.saturating_sub(weak));
        weak - closeness.div_ceil(4).min(weak.div_ceil(2))
    };
    std::iter::repeat_with(move || {
        let mut failed = 0;
        for (messages, bits) in &mut all {
            let inputs: Vec<i8> = bits
                .iter()
                .zip(&*messages)
                .map(|(&bit, &old)| beliefs[bit].saturating_sub(old))
                .collect();
            let mut sizes: Vec<u8> = inputs
                .iter()
                .map(|input| input.unsigned_abs())
                .chain([MESSAGE_LIMIT; 3])
                .collect();
            sizes.sort_unstable();
            let odd = inputs.iter().filter(|&&input| input < 0).count() % 2 == 1;
            failed += usize::from(odd || sizes[0] == 0);
            for (edge, &input) in inputs
                .iter()
                .enumerate()
                .filter(|&(edge, _)| bits[edge] < core)
            {
                let mut size = weakened(sizes[1], sizes[2]);
                if input.unsigned_abs() != sizes[0] {
                    size = weakened(sizes[0], size);
                }
                let message = if odd == (input < 0) {
                    size as i8
                } else {
                    -(size as i8)
                };
                beliefs[bits[edge]] = input.saturating_add(message);
                messages[edge] = beliefs[bits[edge]] - input;
            }
        }
        (failed, beliefs[..core].to_vec())
    })
}

/// Layered sum-product decoding of soft bits in nats. Yields P(0)/P(1) after each iteration.
pub(super) fn propagate_beliefs(matrix: Matrix, word: &[f64]) -> impl Iterator<Item = Vec<f64>> {
    const NEARLY_ONE: f64 = 1.0 - 1e-9;
    let (graph, lifting) = (matrix.graph(), matrix.lifting());
    let mut odds: Vec<f64> = word
        .iter()
        .map(|nats| nats.clamp(-30.0, 30.0).exp())
        .collect();
    let mut rows = Vec::new();
    for row in 0..graph.rows() {
        let own = graph.information_columns() + row;
        if row < CORE_ROWS
            || word[own * lifting..][..lifting]
                .iter()
                .any(|&nats| nats != 0.0)
        {
            let core = matrix
                .row(row)
                .iter()
                .map(|edge| (edge.column(), edge.shift()));
            let edges = core.chain((row >= CORE_ROWS).then_some((own, 0)));
            rows.push(
                edges
                    .map(|edge| (edge, vec![1.0; lifting]))
                    .collect::<Vec<_>>(),
            );
        }
    }
    // An input's lean is P(0) - P(1), and that of a sum of bits is the product of theirs.
    let lean = |odds: f64| (odds - 1.0) / (odds + 1.0) * NEARLY_ONE + 1e-15;
    std::iter::repeat_with(move || {
        for row in &mut rows {
            let mut products = vec![1.0; lifting];
            for ((column, shift), messages) in row.iter() {
                let column = &mut odds[column * lifting..][..lifting];
                column.rotate_left(*shift);
                for ((odds, message), product) in column.iter_mut().zip(messages).zip(&mut products)
                {
                    *odds /= message;
                    *product *= lean(*odds);
                }
            }
            for ((column, shift), messages) in row {
                let column = &mut odds[*column * lifting..][..lifting];
                for ((odds, message), product) in column.iter_mut().zip(messages).zip(&products) {
                    *message = (lean(*odds) + product) / (lean(*odds) - product);
                    *odds *= *message;
                }
                column.rotate_right(*shift);
            }
        }
        odds.clone()
    })
}
