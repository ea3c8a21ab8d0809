//! From soft bits to a transport block: when to iterate, when to stop, and what to believe.

use super::Reception;
use super::format::{BlockFormat, CODE_BLOCK_CRC, MAX_BLOCK_BYTES};
use super::graph::{BaseGraph, CORE_ROWS, Matrix, PUNCTURED_COLUMNS};
use super::min_sum::MinSum;
use super::recovery::Recovery;

const MAX_ITERATIONS: usize = 50;
/// A code block is given up after this many iterations in a row without a new low in failed checks.
const PATIENCE: usize = 6;
/// Each wrong word that is put to a CRC16 passes once in 65,536 times, so few are.
const MAX_CRC_TRIES: usize = 4;

pub(crate) struct BlockDecoder {
    recovery: Recovery,
    min_sum: MinSum,
    block: Box<[u8; MAX_BLOCK_BYTES]>,
}

impl BlockDecoder {
    pub(crate) fn new() -> Self {
        Self {
            recovery: Recovery::new(),
            min_sum: MinSum::new(),
            block: Box::new([0; MAX_BLOCK_BYTES]),
        }
    }

    /// Combines the receptions of one transport block and decodes it. True if every CRC passed;
    /// otherwise `payload` holds nothing of use.
    pub(crate) fn decode(
        &mut self,
        format: BlockFormat,
        receptions: &[Reception],
        payload: &mut [u8],
    ) -> bool {
        assert_eq!(payload.len(), format.payload_bytes);
        let mut carried_crc = 0;
        for block in 0..format.code_blocks {
            if !self.decode_code_block(format, block, receptions) {
                return false;
            }
            let part = &mut payload[format.payload_part(block)];
            let (data, rest) = self.block.split_at(part.len());
            part.copy_from_slice(data);
            carried_crc = u32::from_be_bytes([0, rest[0], rest[1], rest[2]]);
        }
        // A lone code block was checked by the transport block's CRC; several have a CRC24A.
        format.code_blocks == 1 || format.crc.of_bytes(payload) == carried_crc
    }

    /// For benchmarks: loads one code word, runs exactly `iterations` on its first `layers` rows,
    /// and packs the information bits, with no rate recovery, early stop or CRC.
    ///
    /// `soft` starts after the punctured columns, so it has (22 or 10, + `layers` - 2) · `lifting`
    /// values. `bits` takes up to (22 or 10) · `lifting` / 8 bytes.
    pub(crate) fn run_iterations(
        &mut self,
        (graph, lifting): (BaseGraph, usize),
        layers: usize,
        iterations: usize,
        soft: &[i8],
        bits: &mut [u8],
    ) {
        let matrix = Matrix::at_least(graph, lifting);
        assert_eq!(matrix.lifting(), lifting, "not a lifting size");
        assert!((CORE_ROWS..=graph.rows()).contains(&layers));
        let word =
            &mut self.min_sum.channel_mut()[..(graph.information_columns() + layers) * lifting];
        let (punctured, sent) = word.split_at_mut(PUNCTURED_COLUMNS * lifting);
        punctured.fill(0);
        sent.copy_from_slice(soft);
        self.min_sum.start(matrix, (1 << layers) - 1);
        for _ in 0..iterations {
            self.min_sum.iterate();
        }
        self.min_sum.decide(bits);
    }

    fn decode_code_block(
        &mut self,
        format: BlockFormat,
        block: usize,
        receptions: &[Reception],
    ) -> bool {
        let word = self.min_sum.channel_mut();
        let Some(rows) = self.recovery.recover(format, block, receptions, word) else {
            return false;
        };
        self.min_sum.start(format.matrix, rows);
        if self.min_sum.solve_punctured() && self.decisions_pass(format) == Some(true) {
            return true;
        }
        self.min_sum.forget_punctured();

        let (mut fewest_failed, mut stalled, mut crc_tries) = (usize::MAX, 0, 0);
        for _ in 0..MAX_ITERATIONS {
            let failed = self.min_sum.iterate();
            if self.min_sum.core_holds() {
                match self.decisions_pass(format) {
                    Some(true) => return true,
                    Some(false) => crc_tries += 1,
                    None => {}
                }
            }
            stalled = if failed < fewest_failed {
                0
            } else {
                stalled + 1
            };
            fewest_failed = fewest_failed.min(failed);
            if stalled == PATIENCE || crc_tries == MAX_CRC_TRIES {
                break;
            }
        }
        false
    }

    /// Packs the hard decisions into `block` and checks their CRC.
    ///
    /// While any bit is undecided there is no verdict: read as zeros, such bits would satisfy
    /// every parity check and the CRC too.
    fn decisions_pass(&mut self, format: BlockFormat) -> Option<bool> {
        let crc = if format.code_blocks == 1 {
            format.crc
        } else {
            CODE_BLOCK_CRC
        };
        let block = &mut self.block[..format.block_bits / 8];
        self.min_sum.decide(block).then(|| crc.of_bytes(block) == 0)
    }
}
