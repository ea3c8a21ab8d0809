//! A short message with a 16-bit CRC and the convolutional code: what a PSCCH or a PSBCH carries
//! (TS 36.212 5.4.1, 5.4.3).

use std::f32::consts::LN_2;

use super::estimator::{Estimate, Hint};
use super::grid::{Grid, TransmitGrid};
use super::layout::Layout;
use super::scfdma::{Despreader, Spreader};
use crate::dsp::Complex32;
use crate::fec::convolutional::Code;
use crate::fec::crc::Crc;

const CRC_BITS: usize = 16;
/// The PSBCH has the most coded bits.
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
        grid: &mut TransmitGrid,
    ) {
        let coded = &mut [0; MAX_CODED_BITS][..layout.coded_bits()];
        self.code.encode(
            message << CRC_BITS | u64::from(crc(message, self.message_bits)),
            coded,
        );
        self.spreader.send(layout, coded, reference, gain, grid);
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
        let (mut products, mut energies) = ([0i16; 2 * MAX_COLUMNS], [0i32; 2 * MAX_COLUMNS]);
        let row_len = 2 * layout.columns();
        for (soft_bits, coded) in soft_bits.chunks(row_len).zip(coded.chunks(row_len)) {
            let sums = products.iter_mut().zip(&mut energies);
            for ((product, energy), (&soft, &bit)) in sums.zip(soft_bits.iter().zip(coded)) {
                let soft = i16::from(soft);
                *product += soft * (1 - 2 * i16::from(bit));
                *energy += i32::from(soft * soft);
            }
        }
        let (symbols, bits_per_symbol) =
            (layout.data_symbols.len() as f32, 2.0 * layout.width as f32);
        let cosines = products
            .chunks(2)
            .zip(energies.chunks(2))
            .map(|(products, energies)| {
                let energy = (energies[0] + energies[1]).max(1);
                f32::from(products[0] + products[1]) / (bits_per_symbol * energy as f32).sqrt()
            });
        let cosine = cosines.sum::<f32>() / symbols;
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
