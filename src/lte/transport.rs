//! A transport block's size, CRCs and code blocks (TS 36.213 14.1.1, TS 36.212 5.1.2, 5.4.2).

use std::ops::Range;

use super::MAX_BYTES_PER_PRB;
use super::sizing::Sizing;
use super::tables::TRANSPORT_BLOCK_BITS;
use crate::config::mac::lte::Link;
use crate::config::proposals::LteProposals;
use crate::dsp::modulation::Modulation;
use crate::event::LteSci;
use crate::fec::crc::Crc;
use crate::fec::turbo::{self, BlockSize, MAX_BLOCK_BITS, Reception};
use crate::time::SUBCARRIERS_PER_PRB;

const CRC_BYTES: usize = 3;
const MAX_BYTES: usize = TRANSPORT_BLOCK_BITS.len() * MAX_BYTES_PER_PRB;
const SENT_DATA_SYMBOLS: usize = 9;
/// Up to this code rate, every size that a proposal gives decodes from one transmission.
const MAX_PROPOSED_RATE: f64 = 0.88;
/// The MCS and PRBs at which the punctured symbol takes whole runs of the turbo code's bits.
#[rustfmt::skip]
const SPOILT_BY_PUNCTURING: [(u8, usize); 15] = [
    (9, 36), (9, 72), (10, 32), (10, 64), (14, 45), (14, 90), (15, 20), (15, 40), (15, 80),
    (15, 81), (16, 75), (18, 16), (18, 32), (18, 64), (19, 64),
];

/// How one transmission carries a transport block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Format {
    pub(super) payload_bits: usize,
    pub(super) modulation: Modulation,
    /// Whether the guard symbol is coded for, and then dropped.
    pub(super) punctured: bool,
    subcarriers: usize,
    redundancy_version: usize,
    code_blocks: usize,
    /// K− and K+ of TS 36.212 5.1.2, and how many blocks have the first.
    block_sizes: [BlockSize; 2],
    short_blocks: usize,
    filler_bits: usize,
}

impl Format {
    /// `None` for an MCS that the SCI's transmission format does not define.
    pub(super) fn new(sci: &LteSci, prbs: usize, proposals: LteProposals) -> Option<Self> {
        let Sizing {
            modulation,
            payload_bits,
            ..
        } = Sizing::new(sci, prbs, proposals)?;
        // The standard's sizes split evenly into legal blocks; only scaled ones need the rest.
        let checked_bits = payload_bits + 8 * CRC_BYTES;
        let (code_blocks, all_bits) = if checked_bits <= MAX_BLOCK_BITS {
            (1, checked_bits)
        } else {
            let count = checked_bits.div_ceil(MAX_BLOCK_BITS - 8 * CRC_BYTES);
            (count, checked_bits + count * 8 * CRC_BYTES)
        };
        let long = BlockSize::at_least(all_bits.div_ceil(code_blocks))?;
        let spare = code_blocks * long.bits() - all_bits;
        let short = (spare > 0 && code_blocks > 1)
            .then(|| long.below())
            .flatten();
        let step = short.map_or(usize::MAX, |short| long.bits() - short.bits());
        Some(Self {
            payload_bits,
            modulation,
            punctured: sci.format == 0,
            subcarriers: prbs * SUBCARRIERS_PER_PRB,
            redundancy_version: 2 * usize::from(sci.retransmission),
            code_blocks,
            block_sizes: [short.unwrap_or(long), long],
            short_blocks: spare / step,
            filler_bits: spare % step,
        })
    }

    /// Whether a first transmission with this `sci` is enough when there is no noise.
    pub(super) fn decodes_alone(&self, sci: &LteSci, proposals: LteProposals) -> bool {
        let prbs = self.subcarriers / SUBCARRIERS_PER_PRB;
        match sci.format {
            0 => {
                sci.mcs <= Link::MAX_PUNCTURED_MCS
                    && !SPOILT_BY_PUNCTURING.contains(&(sci.mcs, prbs))
            }
            _ if proposals == LteProposals::default() => sci.mcs <= 28,
            _ => {
                sci.mcs <= 28
                    && self.efficiency() <= MAX_PROPOSED_RATE * self.modulation.bits() as f64
            }
        }
    }

    /// G, which counts a punctured symbol.
    pub(super) fn coded_bits(&self) -> usize {
        (SENT_DATA_SYMBOLS + usize::from(self.punctured))
            * self.subcarriers
            * self.modulation.bits()
    }

    /// Payload bits for each resource element that is sent.
    pub(super) fn efficiency(&self) -> f64 {
        self.payload_bits as f64 / (SENT_DATA_SYMBOLS * self.subcarriers) as f64
    }

    /// A code block's part of the coded bits. The last blocks take the points that are left over.
    fn coded_range(&self, block: usize) -> Range<usize> {
        let points = self.coded_bits() / self.modulation.bits();
        let short_blocks = self.code_blocks - points % self.code_blocks;
        let start = |block: usize| {
            (block * (points / self.code_blocks) + block.saturating_sub(short_blocks))
                * self.modulation.bits()
        };
        start(block)..start(block + 1)
    }

    /// A code block's size, and its bytes that hold a share of the payload and its CRC.
    fn block(&self, index: usize) -> (BlockSize, Range<usize>) {
        let size = self.block_sizes[usize::from(index >= self.short_blocks)];
        let size = size.with_fillers(if index == 0 { self.filler_bits } else { 0 });
        let own_crc = CRC_BYTES * usize::from(self.code_blocks > 1);
        (size, size.fillers() / 8..size.bits() / 8 - own_crc)
    }
}

fn append_crc(crc: Crc, bytes: &mut Vec<u8>) {
    bytes.extend_from_slice(&crc.of_bytes(bytes).to_be_bytes()[1..]);
}

pub(super) struct Encoder {
    turbo: turbo::Encoder,
    checked: Vec<u8>,
    block: Vec<u8>,
    coded: Vec<u8>,
}

impl Encoder {
    pub(super) fn new(max_coded_bits: usize) -> Self {
        Self {
            turbo: turbo::Encoder::new(),
            checked: Vec::with_capacity(MAX_BYTES),
            block: Vec::with_capacity(MAX_BLOCK_BITS / 8),
            coded: vec![0; max_coded_bits],
        }
    }

    /// The coded bits, one a byte. A `payload` of the wrong length is cut, or padded with zeros.
    pub(super) fn encode(&mut self, format: &Format, payload: &[u8]) -> &[u8] {
        self.checked.clear();
        self.checked
            .extend(payload.iter().take(format.payload_bits / 8));
        self.checked.resize(format.payload_bits / 8, 0);
        append_crc(Crc::Crc24A, &mut self.checked);
        let mut rest = &self.checked[..];
        for index in 0..format.code_blocks {
            let (size, place) = format.block(index);
            let share;
            (share, rest) = rest.split_at(place.len());
            self.block.clear();
            self.block.resize(place.start, 0);
            self.block.extend_from_slice(share);
            if format.code_blocks > 1 {
                append_crc(Crc::Crc24B, &mut self.block);
            }
            let coded = &mut self.coded[format.coded_range(index)];
            self.turbo
                .encode(size, &self.block, format.redundancy_version, coded);
        }
        &self.coded[..format.coded_bits()]
    }
}

pub(super) struct Decoder {
    turbo: turbo::Decoder,
    checked: Vec<u8>,
}

impl Decoder {
    pub(super) fn new() -> Self {
        Self {
            turbo: turbo::Decoder::new(),
            checked: Vec::with_capacity(MAX_BYTES),
        }
    }

    /// The payload, from the soft bits of one or more transmissions of the same block.
    pub(super) fn decode(&mut self, transmissions: &[(&Format, &[i8])]) -> Option<&[u8]> {
        let (format, _) = transmissions.first()?;
        if format.efficiency() >= (transmissions.len() * format.modulation.bits()) as f64 {
            return None;
        }
        let is_split = format.code_blocks > 1;
        let block_crc = if is_split { Crc::Crc24B } else { Crc::Crc24A };
        self.checked.clear();
        for index in 0..format.code_blocks {
            let receptions = transmissions.iter().map(|(format, soft_bits)| Reception {
                soft_bits: &soft_bits[format.coded_range(index)],
                redundancy_version: format.redundancy_version,
            });
            let is_correct = |block: &[u8]| block_crc.of_bytes(block) == 0;
            let (size, share) = format.block(index);
            let block = self.turbo.decode(size, receptions, is_correct)?;
            self.checked.extend_from_slice(&block[share]);
        }
        let is_correct = !is_split || Crc::Crc24A.of_bytes(&self.checked) == 0;
        is_correct.then_some(&self.checked[..format.payload_bits / 8])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::proposals::TbsScaling;

    fn format(format: u8, mcs: u8, prbs: usize) -> Option<Format> {
        Format::new(
            &LteSci {
                format,
                mcs,
                ..LteSci::default()
            },
            prbs,
            LteProposals::default(),
        )
    }

    #[test]
    fn lte64_1_format_1_rate_matches_and_sizes_are_those_of_the_standard() {
        for (version, mcs, prbs, expected) in [
            (0, 6, 18, (1864, 2, 4320)),
            (0, 12, 8, (1608, 4, 3840)),
            (0, 4, 96, (6968, 2, 23040)),
            (0, 28, 20, (14688, 4, 9600)),
            (1, 20, 18, (5992, 4, 7776)),
            (1, 28, 48, (28336, 6, 31104)),
            (1, 31, 96, (76208, 6, 62208)),
        ] {
            let format = format(version, mcs, prbs).unwrap();
            assert_eq!(
                (
                    format.payload_bits,
                    format.modulation.bits(),
                    format.coded_bits()
                ),
                expected
            );
        }
    }

    #[test]
    fn every_defined_mcs_splits_evenly_and_uses_all_coded_bits() {
        for (version, mcs) in (0..2).flat_map(|version| (0..32).map(move |mcs| (version, mcs))) {
            for prbs in 2..=100 {
                let format = format(version, mcs, prbs);
                assert_eq!(format.is_none(), version == 0 && mcs > 28);
                if let Some(format) = format {
                    assert_eq!((format.short_blocks, format.filler_bits), (0, 0));
                    assert_eq!(
                        format.coded_range(format.code_blocks - 1).end,
                        format.coded_bits()
                    );
                    assert!(format.payload_bits / 8 + CRC_BYTES <= prbs * MAX_BYTES_PER_PRB);
                }
            }
        }
    }

    #[test]
    fn what_is_said_to_decode_alone_does_and_what_puncturing_spoils_does_not() {
        let (mut encoder, mut decoder) = (Encoder::new(72_000), Decoder::new());
        let mut random = fastrand::Rng::with_seed(1);
        let widths = (3..=100).filter(|&prbs| crate::lte::pool::is_transform_size(prbs));
        for (prbs, version) in widths.flat_map(|prbs| [(prbs, 0), (prbs, 1)]) {
            for mcs in 0..=[Link::MAX_PUNCTURED_MCS, 28][usize::from(version)] {
                let sci = LteSci {
                    format: version,
                    mcs,
                    ..LteSci::default()
                };
                let format = Format::new(&sci, prbs, LteProposals::default()).unwrap();
                let mut payload = vec![0; format.payload_bits / 8];
                random.fill(&mut payload);
                let coded = encoder.encode(&format, &payload).iter().enumerate();
                let is_lost = |index| version == 0 && index / format.modulation.bits() % 10 == 9;
                let soft: Vec<i8> = coded
                    .map(|(index, &bit)| {
                        if is_lost(index) {
                            0
                        } else {
                            60 - 120 * bit as i8
                        }
                    })
                    .collect();
                assert_eq!(
                    decoder.decode(&[(&format, &soft)]) == Some(&payload),
                    format.decodes_alone(&sci, LteProposals::default()),
                    "format {version}, MCS {mcs}, {prbs} PRBs"
                );
            }
        }
    }

    fn sci(mcs: u8, retransmission: u8) -> LteSci {
        LteSci {
            format: 1,
            mcs,
            retransmission,
            ..LteSci::default()
        }
    }

    /// Whether a random block comes back from these transmissions of it, without noise.
    fn comes_back(coders: &mut (Encoder, Decoder), formats: &[Format]) -> bool {
        let mut payload = vec![0; formats[0].payload_bits / 8];
        fastrand::Rng::with_seed(payload.len() as u64).fill(&mut payload);
        let mut soft = |format| -> Vec<i8> {
            let coded = coders.0.encode(format, &payload).iter();
            coded.map(|&bit| 60 - 120 * bit as i8).collect()
        };
        let soft: Vec<_> = formats.iter().map(&mut soft).collect();
        let sent: Vec<_> = formats.iter().zip(soft.iter().map(Vec::as_slice)).collect();
        coders.1.decode(&sent) == Some(&payload)
    }

    #[test]
    fn lte64_3_a_scaled_size_has_the_worked_blocks_and_fillers() {
        let proposals = LteProposals {
            switches_early: true,
            scaling: TbsScaling::PerMcs,
        };
        let format = Format::new(&sci(28, 0), 48, proposals).unwrap();
        let blocks = (0..format.code_blocks).map(|index| format.block(index).0);
        let expected = [(4928, 8), (4928, 0), (4928, 0), (4992, 0), (4992, 0)];
        assert_eq!(format.payload_bits, 24616);
        assert!(blocks.map(|it| (it.bits(), it.fillers())).eq(expected));
    }

    #[test]
    fn lte64_2_with_both_proposals_every_block_decodes_alone() {
        let coders = &mut (Encoder::new(72_000), Decoder::new());
        let widths = (3..=100).filter(|&prbs| crate::lte::pool::is_transform_size(prbs));
        for (prbs, mcs) in widths.flat_map(|prbs| (17..=28).map(move |mcs| (prbs, mcs))) {
            for (_, scaling) in TbsScaling::NAMED {
                let proposals = LteProposals {
                    switches_early: true,
                    scaling,
                };
                let format = Format::new(&sci(mcs, 0), prbs, proposals).unwrap();
                let is_offered = format.decodes_alone(&sci(mcs, 0), proposals);
                assert!(is_offered || scaling != TbsScaling::PerMcs);
                assert!(
                    !is_offered || comes_back(coders, &[format]),
                    "MCS {mcs}, {prbs} PRBs, {scaling:?}"
                );
            }
        }
    }

    #[test]
    fn lte64_4_mcs_29_to_31_combine_two_and_lte64_5_largest_block_decodes() {
        let coders = &mut (Encoder::new(72_000), Decoder::new());
        for mcs in 29..=31 {
            let both = [0, 1].map(|n| Format::new(&sci(mcs, n), 96, Default::default()).unwrap());
            assert!(comes_back(coders, &both));
            assert!(mcs < 31 || (both[0].payload_bits == 76208 && !comes_back(coders, &both[..1])));
        }
    }

    #[test]
    fn the_last_code_blocks_take_the_spare_points() {
        let format = format(1, 28, 48).unwrap();
        let lengths = (0..format.code_blocks).map(|block| format.coded_range(block).len());
        assert!(lengths.eq([6216, 6222, 6222, 6222, 6222]));
    }
}
