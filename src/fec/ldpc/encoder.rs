//! From a transport block to modulation symbols, on packed bits.

use super::RateMatching;
use super::format::{BlockFormat, CODE_BLOCK_CRC, MAX_BLOCK_BYTES};
use super::graph::{CORE_ROWS, Edge, MAX_COLUMNS, Matrix};
use super::lanes::{Lanes, MIN_WIDTH, over_lanes};
use super::packed::{self, COLUMN_WORDS, Column, PackedCore, xor};
use crate::dsp::simd::vectorised;
use crate::fec::array_of;
use crate::fec::crc::Crc;

pub(crate) struct BlockEncoder {
    scratch: Box<Scratch>,
}

struct Scratch {
    /// One code block with its CRCs and fillers.
    block: [u8; MAX_BLOCK_BYTES],
    core: PackedCore,
    /// The circular buffer by place, then its first word again. Unsent parity columns stay zero.
    buffer: [u64; MAX_COLUMNS * COLUMN_WORDS],
}

impl BlockEncoder {
    pub(crate) fn new() -> Self {
        let scratch = Scratch {
            block: [0; _],
            core: PackedCore::new(),
            buffer: [0; _],
        };
        Self {
            scratch: Box::new(scratch),
        }
    }

    /// Fills `symbols` with one byte for each modulation symbol; bit i of it is the symbol's b(i).
    pub(crate) fn encode(
        &mut self,
        format: BlockFormat,
        matching: RateMatching,
        payload: &[u8],
        symbols: &mut [u8],
    ) {
        assert_eq!(payload.len(), format.payload_bytes);
        assert!(symbols.len().is_multiple_of(matching.layers));
        let ring = format.circular_buffer();
        let (start, order) = (ring.start(matching), matching.modulation.bits());
        for block in 0..format.code_blocks {
            let share = format.symbols_of(block, symbols.len(), matching.layers);
            self.scratch.load(format, payload, block);
            fill_buffer(
                &mut self.scratch,
                format,
                ring.rows_sent(start, share.len() * order),
            );
            interleave(
                &self.scratch.buffer,
                ring.len(),
                start,
                order,
                &mut symbols[share],
            );
        }
    }
}

impl Scratch {
    fn load(&mut self, format: BlockFormat, payload: &[u8], block: usize) {
        let bytes = &mut self.block;
        let part = &payload[format.payload_part(block)];
        bytes[..part.len()].copy_from_slice(part);
        let mut len = part.len();
        if block + 1 == format.code_blocks {
            len += write_parity(format.crc, payload, &mut bytes[len..]);
        }
        if format.code_blocks > 1 {
            let (data, rest) = bytes.split_at_mut(len);
            len += write_parity(CODE_BLOCK_CRC, data, rest);
        }
        bytes[len..].fill(0);
    }
}

fn write_parity(crc: Crc, data: &[u8], target: &mut [u8]) -> usize {
    let len = crc.bits() / 8;
    target[..len].copy_from_slice(&crc.of_bytes(data).to_be_bytes()[4 - len..]);
    len
}

/// Solves the core rows for their parity columns (TS 38.212 5.3.2).
#[inline(always)]
fn solve_core(core: &mut PackedCore, matrix: Matrix) {
    let first_parity = matrix.graph().information_columns();
    let mut known = [Column::default(); CORE_ROWS];
    let mut unknown: [&[Edge]; CORE_ROWS] = [&[]; CORE_ROWS];
    let (mut total, mut net_shift) = (Column::default(), 0);
    for row in 0..CORE_ROWS {
        let edges = matrix.row(row);
        let (information, parity) =
            edges.split_at(edges.partition_point(|edge| edge.column() < first_parity));
        (known[row], unknown[row]) = (core.sum(information), parity);
        total = xor(total, known[row]);
        // In the sum of all four rows only one shift of the first parity column is left: its
        // other two are equal.
        if parity[0].column() == first_parity {
            net_shift ^= parity[0].shift();
        }
    }
    core.solve(first_parity, net_shift, total);
    // Each row's last edge is the next parity column, unshifted.
    for row in 0..CORE_ROWS - 1 {
        let solved = &unknown[row][..unknown[row].len() - 1];
        core.solve(first_parity + row + 1, 0, xor(known[row], core.sum(solved)));
    }
}

vectorised!(
    /// Encodes `block` into `buffer`, with the parity columns of `rows` only.
    fn fill_buffer(scratch: &mut Scratch, format: BlockFormat, rows: u64) {
        let Scratch {
            block,
            core,
            buffer,
        } = scratch;
        let (matrix, ring) = (format.matrix, format.circular_buffer());
        let lifting = matrix.lifting();
        core.clear(lifting);
        for (word, bytes) in core.words_mut().iter_mut().zip(block.as_chunks::<8>().0) {
            *word = u64::from_be_bytes(*bytes).reverse_bits();
        }
        solve_core(core, matrix);

        buffer.fill(0);
        let systematic = ring.systematic.clone().step_by(64 * COLUMN_WORDS);
        for (words, position) in buffer.as_chunks_mut().0.iter_mut().zip(systematic) {
            let len = (ring.systematic.end - position).min(64 * COLUMN_WORDS);
            *words = packed::first_bits(packed::read(core.words(), position), len);
        }
        for row in (0..matrix.graph().rows()).filter(|row| rows >> row & 1 == 1) {
            let parity = if row < CORE_ROWS {
                packed::read(core.words(), ring.parity.start + row * lifting)
            } else {
                core.sum(matrix.row(row))
            };
            let place = ring.systematic.len() + row * lifting;
            packed::insert(buffer, place, packed::first_bits(parity, lifting));
        }
        let first_word = buffer[0];
        packed::insert(buffer, ring.len(), [first_word]);
    }
);

over_lanes!(
    /// Bit selection and interleaving at once (5.4.2): bit i of the symbols is the i-th stretch of
    /// the circular buffer, which has `len` bits, from `start` on.
    fn interleave<V>(buffer: &[u64], len: usize, start: usize, order: usize, symbols: &mut [u8]) {
        let symbols = bytemuck::cast_slice_mut(symbols);
        match order {
            2 => interleave_order::<V, 2>(buffer, len, start, symbols),
            4 => interleave_order::<V, 4>(buffer, len, start, symbols),
            6 => interleave_order::<V, 6>(buffer, len, start, symbols),
            _ => interleave_order::<V, 8>(buffer, len, start, symbols),
        }
    }
);

#[inline(always)]
fn interleave_order<V: Lanes, const ORDER: usize>(
    buffer: &[u64],
    len: usize,
    start: usize,
    symbols: &mut [i8],
) {
    let mut places: [usize; ORDER] = array_of(|bit| (start + bit * symbols.len()) % len);
    let (groups, tail) = symbols.as_chunks_mut::<64>();
    for group in groups {
        next_symbols::<V, ORDER>(buffer, len, &mut places, group);
    }
    let mut last = [0; 64];
    next_symbols::<V, ORDER>(buffer, len, &mut places, &mut last);
    tail.copy_from_slice(&last[..tail.len()]);
}

#[inline(always)]
fn next_symbols<V: Lanes, const ORDER: usize>(
    buffer: &[u64],
    len: usize,
    places: &mut [usize; ORDER],
    symbols: &mut [i8; 64],
) {
    let mut vectors = [V::splat(0); 64 / MIN_WIDTH];
    let vectors = &mut vectors[..64 / V::WIDTH];
    for place in places.iter_mut().rev() {
        let [word] = packed::read(buffer, *place);
        for (i, vector) in vectors.iter_mut().enumerate() {
            let minus_bits = V::from_bits(word >> (i * V::WIDTH));
            *vector = vector.wrapping_add(*vector).wrapping_sub(minus_bits);
        }
        *place = (*place + 64).min((*place + 64).wrapping_sub(len));
    }
    for (i, vector) in vectors.iter().enumerate() {
        vector.store(symbols, i * V::WIDTH);
    }
}
