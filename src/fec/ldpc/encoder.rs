//! From a transport block to modulation symbols, on packed bits.

use std::array::from_fn;

use super::RateMatching;
use super::format::{BlockFormat, CODE_BLOCK_CRC, MAX_BLOCK_BYTES};
use super::graph::{CORE_ROWS, Edge, MAX_COLUMNS, MAX_CORE_COLUMNS, MAX_LIFTING, Matrix};
use super::packed;
use crate::dsp::simd::vectorised;
use crate::fec::crc::Crc;

const COLUMN_WORDS: usize = MAX_LIFTING / 64;
/// Z bits, and rubbish after them.
type Column = [u64; COLUMN_WORDS];
/// A column twice in a row, so that any rotation of it is one read.
type Doubled = [u64; 2 * COLUMN_WORDS + 1];

/// The information columns, and a spare word.
const INPUT_WORDS: usize = MAX_BLOCK_BYTES / 8 + 1;
/// The circular buffer, its first word again, and a spare word.
const BUFFER_WORDS: usize = MAX_COLUMNS * COLUMN_WORDS + 2;

pub(crate) struct BlockEncoder {
    scratch: Box<Scratch>,
}

struct Scratch {
    input: [u64; INPUT_WORDS],
    core: [Doubled; MAX_CORE_COLUMNS],
    /// The bits that can be sent, by place. Columns that this transmission leaves out hold rubbish.
    buffer: [u64; BUFFER_WORDS],
}

impl BlockEncoder {
    pub(crate) fn new() -> Self {
        let scratch = Scratch {
            input: [0; INPUT_WORDS],
            core: [Doubled::default(); MAX_CORE_COLUMNS],
            buffer: [0; BUFFER_WORDS],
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
        let interleave = match order {
            2 => interleave::<2>,
            4 => interleave::<4>,
            6 => interleave::<6>,
            _ => interleave::<8>,
        };
        for block in 0..format.code_blocks {
            let share = format.symbols_of(block, symbols.len(), matching.layers);
            self.scratch.load(format, payload, block);
            fill_buffer(
                &mut self.scratch,
                format,
                ring.rows_sent(start, share.len() * order),
            );
            interleave(&self.scratch.buffer, ring.len(), start, &mut symbols[share]);
        }
    }
}

impl Scratch {
    /// Sets `input` to one code block with its CRCs and fillers.
    fn load(&mut self, format: BlockFormat, payload: &[u8], block: usize) {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.input);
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

    #[inline(always)]
    fn set_column(&mut self, column: usize, bits: Column, lifting: usize) {
        self.core[column][..COLUMN_WORDS].copy_from_slice(&bits);
        packed::append(&mut self.core[column], lifting, &bits);
    }

    #[inline(always)]
    fn sum(&self, edges: &[Edge]) -> Column {
        let mut sum = Column::default();
        for edge in edges {
            sum = xor(
                sum,
                packed::read_many(&self.core[edge.column()], edge.shift()),
            );
        }
        sum
    }

    /// Solves the four core rows for their parity columns (TS 38.212 5.3.2).
    #[inline(always)]
    fn solve_core(&mut self, matrix: Matrix) {
        let (first_parity, lifting) = (matrix.graph().information_columns(), matrix.lifting());
        let mut known = [Column::default(); CORE_ROWS];
        let mut unknown: [&[Edge]; CORE_ROWS] = [&[]; CORE_ROWS];
        let (mut total, mut net_shift) = (Column::default(), 0);
        for row in 0..CORE_ROWS {
            let edges = matrix.row(row);
            let parity_edges = edges
                .iter()
                .rev()
                .take_while(|edge| edge.column() >= first_parity);
            let (information, parity) = edges.split_at(edges.len() - parity_edges.count());
            (known[row], unknown[row]) = (self.sum(information), parity);
            total = xor(total, known[row]);
            // Of the three shifts of the first parity column, two are equal and cancel.
            if parity[0].column() == first_parity {
                net_shift ^= parity[0].shift();
            }
        }
        self.set_column(first_parity, total, lifting);
        let first = packed::read_many(&self.core[first_parity], lifting - net_shift);
        self.set_column(first_parity, first, lifting);
        // Each row's last edge is the next parity column, unshifted.
        for row in 0..CORE_ROWS - 1 {
            let solved = &unknown[row][..unknown[row].len() - 1];
            self.set_column(
                first_parity + row + 1,
                xor(known[row], self.sum(solved)),
                lifting,
            );
        }
    }
}

fn write_parity(crc: Crc, data: &[u8], target: &mut [u8]) -> usize {
    let len = crc.bits() / 8;
    target[..len].copy_from_slice(&crc.of_bytes(data).to_be_bytes()[4 - len..]);
    len
}

#[inline(always)]
fn xor(a: Column, b: Column) -> Column {
    from_fn(|i| a[i] ^ b[i])
}

vectorised!(
    /// Encodes `input` into `buffer`, with the parity columns of `rows` only.
    fn fill_buffer(scratch: &mut Scratch, format: BlockFormat, rows: u64) {
        let (matrix, ring) = (format.matrix, format.circular_buffer());
        let (first_parity, lifting) = (matrix.graph().information_columns(), matrix.lifting());
        for word in &mut scratch.input {
            *word = u64::from_be(*word);
        }
        for column in 0..first_parity {
            scratch.set_column(
                column,
                packed::read_many(&scratch.input, column * lifting),
                lifting,
            );
        }
        scratch.solve_core(matrix);

        let systematic = &mut scratch.buffer[..ring.systematic.len().div_ceil(64)];
        for (word, position) in systematic
            .iter_mut()
            .zip(ring.systematic.clone().step_by(64))
        {
            *word = packed::read(&scratch.input, position);
        }
        for row in (0..matrix.graph().rows()).filter(|row| rows >> row & 1 == 1) {
            let parity = if row < CORE_ROWS {
                packed::read_many(&scratch.core[first_parity + row], 0)
            } else {
                scratch.sum(matrix.row(row))
            };
            packed::append(
                &mut scratch.buffer,
                ring.systematic.len() + row * lifting,
                &parity,
            );
        }
        let first_word = scratch.buffer[0];
        packed::append(&mut scratch.buffer, ring.len(), &[first_word]);
    }
);

vectorised!(
    /// Bit selection and interleaving at once (5.4.2): bit i of the symbols is the i-th stretch of
    /// the circular buffer, which has `len` bits, from `start` on.
    fn interleave<const ORDER: usize>(
        buffer: &[u64],
        len: usize,
        start: usize,
        symbols: &mut [u8],
    ) {
        let mut places: [usize; ORDER] = from_fn(|bit| (start + bit * symbols.len()) % len);
        let (groups, tail) = symbols.as_chunks_mut::<64>();
        for group in groups {
            *group = next_symbols(buffer, len, &mut places);
        }
        tail.copy_from_slice(&next_symbols(buffer, len, &mut places)[..tail.len()]);
    }
);

#[inline(always)]
fn next_symbols<const ORDER: usize>(
    buffer: &[u64],
    len: usize,
    places: &mut [usize; ORDER],
) -> [u8; 64] {
    let mut symbols = [0; 64];
    for (bit, place) in places.iter_mut().enumerate() {
        let bytes = packed::read(buffer, *place).to_be_bytes();
        for (i, symbol) in symbols.iter_mut().enumerate() {
            *symbol |= u8::from(bytes[i / 8] & (0x80 >> (i % 8)) != 0) << bit;
        }
        *place = if *place + 64 < len {
            *place + 64
        } else {
            *place + 64 - len
        };
    }
    symbols
}
