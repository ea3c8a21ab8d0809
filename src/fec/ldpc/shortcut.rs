//! Decoding without iterating. On a clean signal every received bit is right, and only the
//! punctured columns are missing: two rows give them as sums of packed bits.

use super::format::BlockFormat;
use super::graph::{CORE_ROWS, PUNCTURED_COLUMNS};
use super::lanes::{over_lanes, pack_signs};
use super::packed::{self, Column, PackedCore};
use crate::fec::crc::Crc;

over_lanes!(
    /// Writes the code block that the signs of `channel` spell out. False if that is not worth
    /// putting to the CRC.
    pub(super) fn read_directly<V>(
        format: BlockFormat,
        channel: &[i8],
        core: &mut PackedCore,
        block: &mut [u8],
    ) -> bool {
        let (matrix, lifting) = (format.matrix, format.matrix.lifting());
        // The highest rates cut the last core column short, and it is not needed.
        let needed = PUNCTURED_COLUMNS * lifting..(matrix.graph().core_columns() - 1) * lifting;
        core.clear(lifting);
        // A soft bit of 0 is unsent, erased or a sign of noise.
        if !pack_signs::<V>(channel, needed, core.words_mut()) {
            return false;
        }
        // In both graphs, row 1 has column 0 but not column 1, and row 0 has both.
        for (column, row) in [(0, 1), (1, 0)] {
            let edges = matrix.row(row);
            core.solve(column, edges[column].shift(), core.sum(edges));
        }
        // A CRC16 alone would pass too many wrong words. The last core column cancels in the sum
        // of the other two rows.
        if format.crc == Crc::Crc16 {
            let sum = packed::xor(core.sum(matrix.row(2)), core.sum(matrix.row(CORE_ROWS - 1)));
            if packed::first_bits(sum, lifting) != Column::default() {
                return false;
            }
        }
        packed::to_bytes(core.words(), block);
        true
    }
);
