//! The modulation and the size of a transport block (TS 36.213 14.1.1), by the standard or by
//! proposals lte64-1 and lte64-3.

use super::tables::TRANSPORT_BLOCK_BITS;
use crate::config::proposals::{LteProposals, TbsScaling};
use crate::dsp::modulation::Modulation;
use crate::event::LteSci;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sizing {
    pub(crate) modulation: Modulation,
    pub(crate) tbs_index: usize,
    pub(crate) payload_bits: usize,
}

/// What scales a 64QAM block, in thousandths.
fn factor(scaling: TbsScaling, tbs_index: usize) -> usize {
    match (scaling, tbs_index) {
        (TbsScaling::Single, _) => 768,
        (TbsScaling::PerMcs, 18) => 950,
        (TbsScaling::PerMcs, 19) => 900,
        (TbsScaling::PerMcs, 20) => 850,
        (TbsScaling::PerMcs, 21) => 825,
        (TbsScaling::PerMcs, 22..=25) => 800,
        (TbsScaling::PerMcs, 26) => 700,
        _ => 1000,
    }
}

impl Sizing {
    /// `None` for an MCS that the SCI's transmission format does not define.
    pub(crate) fn new(sci: &LteSci, prbs: usize, proposals: LteProposals) -> Option<Self> {
        let (mcs, is_rel15) = (usize::from(sci.mcs), sci.format == 1);
        let proposals = if is_rel15 && mcs <= 28 {
            proposals
        } else {
            LteProposals::default()
        };
        let [first_16, first_64] = if proposals.switches_early {
            [10, 18]
        } else {
            [11, 21]
        };
        let (modulation, tbs_index) = match mcs {
            _ if mcs < first_16 => (Modulation::Qpsk, mcs),
            _ if mcs < first_64 => (Modulation::Qam16, mcs - 1),
            ..=28 if !is_rel15 => (Modulation::Qam16, mcs - 2),
            ..=31 if is_rel15 => (Modulation::Qam64, mcs - 2),
            _ => return None,
        };
        let row = match is_rel15 && proposals.scaling == TbsScaling::Standard {
            true => (4 * prbs / 5).max(1),
            false => prbs,
        };
        let listed = TRANSPORT_BLOCK_BITS.get(row - 1)?[tbs_index] as usize;
        let payload_bits = match modulation {
            Modulation::Qam64 => 8 * (listed * factor(proposals.scaling, tbs_index)).div_ceil(8000),
            _ => listed,
        };
        Some(Self {
            modulation,
            tbs_index,
            payload_bits,
        })
    }
}
