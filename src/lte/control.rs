//! A short message with a 16-bit CRC and the convolutional code: what a PSCCH or a PSBCH carries
//! (TS 36.212 5.4.1, 5.4.3).

use std::f32::consts::LN_2;

use super::estimator::{Estimate, Hint};
use super::grid::{Canvas, Grid};
use super::scfdma::{Despreader, Layout, Spreader};
use crate::dsp::Complex32;
use crate::fec::convolutional::Code;
use crate::fec::crc::Crc;

const CRC_BITS: usize = 16;
/// Those of a PSBCH.
const MAX_CODED_BITS: usize = 1008;
const MAX_COLUMNS: usize = 10;
/// Noise gives a word with a valid CRC that agrees well enough once in e to this power tries.
const FALSE_ALARM_NATS: f32 = 20.0;

pub(super) fn crc(message: u64, message_bits: usize) -> u16 {
    Crc::Crc16.of_bits(message.into(), message_bits) as u16
}

pub(super) struct Sender {
    message_bits: usize,
    code: Code,
    spreader: Spreader,
}

impl Sender {
    pub(super) fn new(message_bits: usize, width: usize) -> Self {
        Self {
            message_bits,
            code: Code::new(message_bits + CRC_BITS),
            spreader: Spreader::new(width),
        }
    }

    pub(super) fn send(
        &mut self,
        message: u64,
        layout: &Layout,
        reference: &[Complex32],
        gain: f32,
        canvas: &mut Canvas,
    ) {
        let coded = &mut [0; MAX_CODED_BITS][..layout.coded_bits()];
        self.code.encode(
            message << CRC_BITS | u64::from(crc(message, self.message_bits)),
            coded,
        );
        self.spreader.send(layout, coded, reference, gain, canvas);
    }
}

pub(super) struct Receiver {
    message_bits: usize,
    code: Code,
    despreader: Despreader,
}

impl Receiver {
    pub(super) fn new(message_bits: usize, width: usize, antennas: usize) -> Self {
        Self {
            message_bits,
            code: Code::new(message_bits + CRC_BITS),
            despreader: Despreader::new(width, antennas),
        }
    }

    /// The message, if it is beyond doubt, and what the DM-RS told either way.
    pub(super) fn receive(
        &mut self,
        grid: &Grid,
        layout: &Layout,
        reference: &[Complex32],
        hint: Hint,
    ) -> (Option<u64>, Estimate) {
        let soft_bits = &mut [0; MAX_CODED_BITS][..layout.coded_bits()];
        let estimate = self
            .despreader
            .receive(grid, layout, reference, hint, soft_bits);
        let word = self.code.decode(soft_bits);
        let message = word >> CRC_BITS;
        let is_sure =
            crc(message, self.message_bits) == word as u16 && self.agrees(word, layout, soft_bits);
        (is_sure.then_some(message), estimate)
    }

    /// Whether the soft bits lie closer to the word than noise would to any valid one.
    ///
    /// The CRC alone would pass noise several times an hour, and silence every time. Each symbol
    /// has the same say, since one strong symbol alone has too few bits to prove anything.
    fn agrees(&self, word: u64, layout: &Layout, soft_bits: &[i8]) -> bool {
        let coded = &mut [0; MAX_CODED_BITS][..layout.coded_bits()];
        self.code.encode(word, coded);
        let mut columns = [(0, 0); MAX_COLUMNS];
        let points = soft_bits.chunks(2).zip(coded.chunks(2));
        for ((soft_bits, coded), column) in points.zip((0..layout.columns()).cycle()) {
            for (&soft, &bit) in soft_bits.iter().zip(coded) {
                columns[column].0 += i32::from(soft) * (1 - 2 * i32::from(bit));
                columns[column].1 += i32::from(soft).pow(2);
            }
        }
        let (symbols, bits_per_symbol) =
            (layout.data_symbols.len() as f32, 2.0 * layout.width as f32);
        let cosines = columns.map(|(product, energy)| {
            product as f32 / (bits_per_symbol * energy.max(1) as f32).sqrt()
        });
        let cosine = cosines.iter().sum::<f32>() / symbols;
        // Noise of n dimensions comes this close to a given word with odds of (1 - cos²)^(n / 2).
        let evidence = -0.5 * symbols * bits_per_symbol * (1.0 - cosine * cosine).max(1e-6).ln();
        cosine > 0.0 && evidence > self.message_bits as f32 * LN_2 + FALSE_ALARM_NATS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_are_those_of_real_equipment() {
        assert_eq!(crc(0x40e2_6800, 32), 0x224e);
        assert_eq!(crc(0x6110_0000_0000, 48), 0x1ee2);
    }
}
