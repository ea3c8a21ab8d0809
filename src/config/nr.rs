//! An NR configuration. Each comment names the RRC field of TS 38.331 that the value carries.

use super::Carrier;
use super::layer2::Layer2Config;
use super::mac::{MacConfig, PoolRules};
use super::proposals::{Proposals, PsfchMapping};
use super::timing::TimingRules;
use crate::time::{Numerology, Slot};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NrConfig {
    pub(crate) carrier: Carrier,
    pub(crate) bwp: Bwp,
    pub(crate) tdd: Option<Tdd>,
    pub(crate) sync: Option<SyncConfig>,
    /// 1 to [`Self::MAX_POOLS`].
    pub(crate) pools: Vec<Pool>,
    pub(crate) csi_rs: Option<CsiRs>,
    pub(crate) proposals: Proposals,
    pub(crate) procedures: Procedures,
}

/// What a live radio does with the channel. Radios need not agree on it to decode each other.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Procedures {
    pub(crate) timing: TimingRules,
    pub(crate) mac: MacConfig,
    pub(crate) layer2: Layer2Config,
}

impl NrConfig {
    /// maxNrofRXPool.
    pub(crate) const MAX_POOLS: usize = 16;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bwp {
    pub(crate) start_prb: usize,
    pub(crate) prbs: usize,
    /// sl-StartSymbol.
    pub(crate) start_symbol: usize,
    /// sl-LengthSymbols.
    pub(crate) length_symbols: usize,
}

impl Bwp {
    pub(crate) const LEAST_SYMBOLS: usize = 7;
    /// A PSSCH needs 6 symbols with its copy, the PSFCH 2, and each of them a guard.
    pub(crate) const LEAST_SYMBOLS_WITH_PSFCH: usize = 10;
}

/// sl-TDD-Configuration. The periods are a pair, or one, that the PSBCH has a code for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tdd {
    /// No wider than the carrier's spacing.
    pub(crate) reference: Numerology,
    pub(crate) pattern1: TddPattern,
    pub(crate) pattern2: Option<TddPattern>,
}

impl Tdd {
    /// The periods of a lone pattern in µs, by their code (TS 38.213 table 16.1-1).
    pub(crate) const PERIODS_US: [u32; 9] = [500, 625, 1000, 1250, 2000, 2500, 4000, 5000, 10000];
    /// The periods of two patterns in µs, by their code (TS 38.213 table 16.1-2).
    pub(crate) const PERIOD_PAIRS_US: [(u32, u32); 16] = [
        (500, 500),
        (625, 625),
        (1000, 1000),
        (500, 2000),
        (1250, 1250),
        (2000, 500),
        (1000, 3000),
        (2000, 2000),
        (3000, 1000),
        (1000, 4000),
        (2000, 3000),
        (2500, 2500),
        (3000, 2000),
        (4000, 1000),
        (5000, 5000),
        (10000, 10000),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TddPattern {
    /// A whole number of slots at the reference spacing.
    pub(crate) period_us: u32,
    pub(crate) uplink_slots: usize,
    pub(crate) uplink_symbols: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SyncConfig {
    /// The lowest of the block's 11 PRBs, from the BWP's start.
    pub(crate) ssb_start_prb: usize,
    /// sl-SSB-TimeAllocation1.
    pub(crate) first: SsbAllocation,
    /// sl-SSB-TimeAllocation2, for relaying what is heard in the first, and the other way round.
    pub(crate) second: Option<SsbAllocation>,
    /// sl-SSB-TimeAllocation3, for radios that have GNSS.
    pub(crate) third: Option<SsbAllocation>,
}

impl SyncConfig {
    pub(crate) fn allocations(self) -> [Option<SsbAllocation>; 3] {
        [Some(self.first), self.second, self.third]
    }

    /// A slot's allocation, counted from 0, and the index of its block.
    pub(crate) fn place_of(self, numerology: Numerology, slot: Slot) -> Option<(usize, usize)> {
        let in_period = slot.in_cycle(numerology) % (160 * numerology.slots_per_ms());
        (0..)
            .zip(self.allocations())
            .find_map(|(allocation, times)| {
                let (times, spacing) = (times?, times?.interval_slots + 1);
                let since = in_period.checked_sub(times.offset_slots)?;
                (since % spacing == 0 && since / spacing < times.ssbs_per_period)
                    .then_some((allocation, since / spacing))
            })
    }
}

/// The S-SSB slots of one radio within 160 ms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SsbAllocation {
    /// sl-NumSSB-WithinPeriod.
    pub(crate) ssbs_per_period: usize,
    /// sl-TimeOffsetSSB.
    pub(crate) offset_slots: usize,
    /// sl-TimeInterval: the slots between two blocks.
    pub(crate) interval_slots: usize,
}

impl SsbAllocation {
    /// Counted from the period's start (TS 38.213 16.1).
    pub(crate) fn slots(self) -> impl Iterator<Item = usize> {
        (0..self.ssbs_per_period).map(move |n| self.offset_slots + (self.interval_slots + 1) * n)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pool {
    /// sl-StartRB-Subchannel, from the BWP's start.
    pub(crate) start_prb: usize,
    /// sl-SubchannelSize.
    pub(crate) subchannel_size: usize,
    /// sl-NumSubchannel.
    pub(crate) subchannels: usize,
    /// sl-RB-Number.
    pub(crate) prbs: usize,
    /// sl-TimeResource, with at least one slot set.
    pub(crate) time_bitmap: Vec<bool>,
    /// Whether a receiver distrusts all that places the pool's slots and its PSFCH slots.
    pub(crate) receive_in_all_slots: bool,
    /// sl-X-Overhead.
    pub(crate) x_overhead: usize,
    /// sl-Additional-MCS-Table, in the order that the SCI counts them: 256QAM first.
    pub(crate) additional_mcs_tables: Vec<McsTable>,
    /// sl-MaxNumPerReserve.
    pub(crate) max_reservations: usize,
    /// sl-ResourceReservePeriodList; empty without sl-MultiReserveResource.
    pub(crate) reservation_periods_ms: Vec<u16>,
    pub(crate) pscch: Pscch,
    pub(crate) pssch: Pssch,
    pub(crate) psfch: Option<Psfch>,
    pub(crate) ptrs: Option<Ptrs>,
    pub(crate) rules: PoolRules,
}

impl Pool {
    pub(crate) const SUBCHANNEL_SIZES: [usize; 8] = [10, 12, 15, 20, 25, 50, 75, 100];
    /// With those of proposal structure-7a.
    pub(crate) const PROPOSED_SIZES: [usize; 10] = [10, 12, 13, 15, 17, 20, 25, 50, 75, 100];
    pub(crate) const MAX_SUBCHANNELS: usize = 27;

    /// Why no PSSCH may be sent in this pool, and what would change that.
    pub(crate) fn send_hindrance(&self) -> Option<&'static str> {
        if self.receive_in_all_slots {
            Some("its slots are unknown; set the true ones, and remove receive_in_all_slots")
        } else if !self.rules.mode2.transmit {
            Some("it is for receiving only; set mode2.transmit = true to send in it")
        } else if self.lacks_zero_period() {
            Some("no SCI could say that it reserves nothing; add 0 to reservation_periods_ms")
        } else {
            None
        }
    }

    /// TS 38.331 always has 0 ms in the list. Without it, every SCI would reserve a period.
    pub(crate) fn lacks_zero_period(&self) -> bool {
        !self.reservation_periods_ms.is_empty() && !self.reservation_periods_ms.contains(&0)
    }

    pub(crate) fn may_send(&self) -> bool {
        self.send_hindrance().is_none()
    }

    /// Its longest reservation period that is no longer than `wanted_ms`.
    pub(crate) fn period_up_to(&self, wanted_ms: u16) -> Option<u16> {
        let periods = self.reservation_periods_ms.iter().copied();
        periods.filter(|ms| (1..=wanted_ms).contains(ms)).max()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum McsTable {
    Qam64,
    Qam256,
    Qam64LowSe,
}

impl McsTable {
    /// As a configuration has it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Qam64 => "qam64",
            Self::Qam256 => "qam256",
            Self::Qam64LowSe => "qam64-low-se",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pscch {
    /// sl-TimeResourcePSCCH.
    pub(crate) symbols: usize,
    /// sl-FreqResourcePSCCH.
    pub(crate) prbs: usize,
    /// sl-DMRS-ScrambleID.
    pub(crate) dmrs_scramble_id: u16,
    /// sl-NumReservedBits.
    pub(crate) reserved_bits: usize,
}

impl Pscch {
    pub(crate) const PRBS: [usize; 5] = [10, 12, 15, 20, 25];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pssch {
    /// sl-PSSCH-DMRS-TimePatternList.
    pub(crate) dmrs_patterns: Vec<usize>,
    /// sl-BetaOffsets2ndSCI: rows 0..=18 of TS 38.213 table 9.3-2.
    pub(crate) beta_offset_indices: [usize; 4],
    /// sl-Scaling times 20: 10, 13, 16 or 20.
    pub(crate) scaling_twentieths: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Psfch {
    /// sl-PSFCH-Period: 1, 2 or 4.
    pub(crate) period: usize,
    /// The set bits of sl-PSFCH-RB-Set, ascending, from the pool's first PRB. Their number is at
    /// least the period times the sub-channels, and with the standard's mapping a multiple of that.
    pub(crate) prbs: Vec<usize>,
    /// sl-NumMuxCS-Pair.
    pub(crate) cyclic_shift_pairs: usize,
    /// sl-MinTimeGapPSFCH.
    pub(crate) min_time_gap: usize,
    /// sl-PSFCH-HopID.
    pub(crate) hop_id: u16,
    /// sl-PSFCH-CandidateResourceType.
    pub(crate) candidate_resources: CandidateResources,
    pub(crate) mapping: PsfchMapping,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CandidateResources {
    StartSubchannel,
    AllocatedSubchannels,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ptrs {
    /// sl-PTRS-FreqDensity.
    pub(crate) frequency_density: [usize; 2],
    /// sl-PTRS-TimeDensity.
    pub(crate) time_density: [usize; 3],
    /// sl-PTRS-RE-Offset.
    pub(crate) re_offset: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CsiRs {
    /// sl-CSI-RS-FreqAllocation: 1 or 2.
    pub(crate) ports: usize,
    /// k0 within each PRB; even with two ports.
    pub(crate) first_subcarrier: usize,
    /// sl-CSI-RS-FirstSymbol.
    pub(crate) symbol: usize,
}
