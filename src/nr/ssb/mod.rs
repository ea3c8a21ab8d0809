//! The S-SSB: S-PSS, S-SSS and PSBCH (TS 38.211 8.4.2, 8.4.3, 8.3.3; TS 38.212 8.1).

mod receive;

pub(super) use receive::{Reading, Receiver};

use std::ops::Range;

use super::ofdm::TransmitGrid;
use super::sci::{self, CRC_BITS, Field};
use super::scrambling::{self, Sequence};
use crate::config::nr::{NrConfig, SyncConfig};
use crate::event::Ssb;
use crate::fec::crc::Crc;
use crate::fec::polar::PolarCode;
use crate::time::{FrameTiming, Numerology, SUBCARRIERS_PER_PRB, Slot};

pub(super) const IDENTITIES: u16 = 672;
/// The identities that share one S-PSS.
const IDENTITIES_PER_PRIMARY: u16 = 336;
pub(super) const PRBS: usize = 11;
const SUBCARRIERS: usize = PRBS * SUBCARRIERS_PER_PRB;
const SEQUENCE_LEN: usize = 127;
/// Where S-PSS and S-SSS lie within the block.
const SEQUENCE: Range<usize> = 2..2 + SEQUENCE_LEN;
pub(super) const PRIMARY_SYMBOLS: Range<usize> = 1..3;
pub(super) const SECONDARY_SYMBOLS: Range<usize> = 3..5;
const PILOT_SPACING: usize = 4;
const PILOTS_PER_SYMBOL: usize = SUBCARRIERS / PILOT_SPACING;

const BITS_PER_SYMBOL: usize = 2 * (SUBCARRIERS - PILOTS_PER_SYMBOL);
const MAX_BITS: usize = 9 * BITS_PER_SYMBOL;
const MIB_BITS: usize = 32;

/// Two periods, as ±1, of the m-sequence x(i + 7) = x(i + tap) + x(i). Bit i of `state` is x(i).
const fn m_sequence(mut state: u8, tap: u32) -> [f32; 2 * SEQUENCE_LEN] {
    let mut values = [0.0; 2 * SEQUENCE_LEN];
    let mut n = 0;
    while n < values.len() {
        values[n] = if state & 1 == 0 { 1.0 } else { -1.0 };
        state = state >> 1 | ((state >> tap ^ state) & 1) << 6;
        n += 1;
    }
    values
}

fn primary_sequence(group: u16) -> &'static [f32] {
    static X: [f32; 2 * SEQUENCE_LEN] = m_sequence(0b111_0110, 4);
    &X[22 + 43 * usize::from(group)..][..SEQUENCE_LEN]
}

/// The two sequences whose product is the S-SSS.
fn secondary_factors(identity: u16) -> [&'static [f32]; 2] {
    static X0: [f32; 2 * SEQUENCE_LEN] = m_sequence(1, 4);
    static X1: [f32; 2 * SEQUENCE_LEN] = m_sequence(1, 1);
    let n1 = usize::from(identity % IDENTITIES_PER_PRIMARY);
    let n2 = usize::from(identity / IDENTITIES_PER_PRIMARY);
    [
        &X0[15 * (n1 / 112) + 5 * n2..][..SEQUENCE_LEN],
        &X1[n1 % 112..][..SEQUENCE_LEN],
    ]
}

/// The value on each subcarrier of [`SEQUENCE`] in one of the four synchronisation symbols.
fn sync_sequence(identity: u16, symbol: usize) -> [f32; SEQUENCE_LEN] {
    let primary = primary_sequence(identity / IDENTITIES_PER_PRIMARY);
    let [x0, x1] = secondary_factors(identity);
    std::array::from_fn(|n| {
        if PRIMARY_SYMBOLS.contains(&symbol) {
            primary[n]
        } else {
            x0[n] * x1[n]
        }
    })
}

/// MasterInformationBlockSidelink (TS 38.331 6.6.2).
pub(super) fn mib_fields(ssb: Ssb, dfn: u16, slot_in_frame: u8) -> [Field; 5] {
    [
        ("tdd_config", ssb.tdd_config.into(), 12),
        ("in_coverage", ssb.in_coverage.into(), 1),
        ("dfn", dfn.into(), 10),
        ("slot", slot_in_frame.into(), 7),
        ("reserved", 0, 2),
    ]
}

/// Unlike an SCI's, this CRC has no leading ones.
fn attach_crc(mib: u128) -> u128 {
    mib << CRC_BITS | u128::from(Crc::Crc24C.of_bits(mib, MIB_BITS))
}

/// Where and how a carrier's S-SSBs are sent.
pub(super) struct Format {
    code: PolarCode,
    pub(super) subcarriers: Range<usize>,
    /// All but the guard.
    symbols: usize,
    numerology: Numerology,
}

impl Format {
    pub(super) fn new(config: &NrConfig, sync: SyncConfig, timing: FrameTiming) -> Self {
        Self::at(config.bwp.start_prb + sync.ssb_start_prb, timing)
    }

    /// `prb` is the block's lowest, from point A.
    pub(super) fn at(prb: usize, timing: FrameTiming) -> Self {
        let first = prb * SUBCARRIERS_PER_PRB;
        let symbols = timing.symbols_per_slot() - 1;
        Self {
            code: PolarCode::new(MIB_BITS + CRC_BITS, (symbols - 4) * BITS_PER_SYMBOL, false),
            subcarriers: first..first + SUBCARRIERS,
            symbols,
            numerology: timing.numerology,
        }
    }

    fn psbch_symbols(&self) -> impl Iterator<Item = usize> + use<> {
        [0].into_iter().chain(SECONDARY_SYMBOLS.end..self.symbols)
    }

    fn coded_bits(&self) -> usize {
        self.psbch_symbols().count() * BITS_PER_SYMBOL
    }

    fn encode<'a>(&self, slot: Slot, ssb: Ssb, bits: &'a mut [u8; MAX_BITS]) -> &'a [u8] {
        let bits = &mut bits[..self.coded_bits()];
        let fields = mib_fields(
            ssb,
            slot.dfn(self.numerology),
            slot.in_frame(self.numerology),
        );
        self.code.encode(attach_crc(sci::pack(&fields)), bits);
        Sequence::new(ssb.slss_id.into(), bits.len()).scramble(bits);
        bits
    }

    pub(super) fn transmit(&self, slot: Slot, ssb: Ssb, gain: f32, grid: &mut TransmitGrid) {
        for symbol in PRIMARY_SYMBOLS.chain(SECONDARY_SYMBOLS) {
            let row = &mut grid.row(0, symbol)[self.subcarriers.clone()];
            for (element, value) in row[SEQUENCE]
                .iter_mut()
                .zip(sync_sequence(ssb.slss_id, symbol))
            {
                *element += value * gain;
            }
        }
        let mut bits = [0; MAX_BITS];
        let mut pairs = self.encode(slot, ssb, &mut bits).chunks(2);
        // The DM-RS is one run through all the symbols.
        let dmrs = Sequence::new(ssb.slss_id.into(), MAX_BITS);
        for (index, symbol) in self.psbch_symbols().enumerate() {
            let row = &mut grid.row(0, symbol)[self.subcarriers.clone()];
            for (m, group) in row.chunks_mut(PILOT_SPACING).enumerate() {
                group[0] += dmrs.pilot(index * PILOTS_PER_SYMBOL + m) * gain;
                for (element, pair) in group[1..].iter_mut().zip(&mut pairs) {
                    *element += scrambling::qpsk(pair) * gain;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nr::testing::{example_plan, hex_of_bits};

    #[test]
    fn sequences_start_with_the_worked_values() {
        for (identity, symbol, start) in [
            (0, 1, "60dae8c8"),
            (337, 2, "34f70fe3"),
            (337, 3, "26dff4cd"),
        ] {
            let bits = sync_sequence(identity, symbol).map(|value| u8::from(value < 0.0));
            assert_eq!(hex_of_bits(&bits[..32]), start);
        }
    }

    #[test]
    fn the_worked_psbch_has_these_bits() {
        let ssb = Ssb {
            slss_id: 337,
            in_coverage: false,
            tdd_config: 4095,
        };
        assert_eq!(
            attach_crc(sci::pack(&mib_fields(ssb, 16, 2))),
            0xff_f020_0823_510c
        );
        let mut bits = [0; MAX_BITS];
        let bits = example_plan()
            .ssb
            .unwrap()
            .encode(Slot(322), ssb, &mut bits);
        assert_eq!(
            (bits.len(), hex_of_bits(&bits[..64]).as_str()),
            (1782, "a15c1f516c47a5a2")
        );
    }
}
