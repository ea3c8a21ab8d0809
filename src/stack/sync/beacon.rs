//! Which S-SSB a radio sends, and in which slots (TS 38.331 5.8.5.3, 5.8.9.4.3).

use super::Source;
use crate::config::nr::NrConfig;
use crate::event::Ssb;
use crate::nr;
use crate::time::Slot;

/// The first ID of the out-of-coverage set (TS 38.211 8.4.2.1).
const OUT_OF_COVERAGE: u16 = 336;

/// The slots of one 160 ms period in which an S-SSB can be sent. LTE has none here.
#[derive(Clone, Debug, Default)]
pub(crate) struct BeaconSlots {
    /// For each slot, its allocation.
    period: Vec<Option<u8>>,
    /// Whether each allocation has a slot that TDD leaves open.
    usable: [bool; 3],
    tdd_config: u16,
}

impl BeaconSlots {
    pub(crate) fn new(config: &NrConfig) -> Self {
        let slots = 160 * config.carrier.numerology.slots_per_ms() as i64;
        let allocation =
            |slot| nr::ssb_allocation(config, slot).filter(|_| nr::ssb_fits_tdd(config, slot));
        let period: Vec<_> = (0..slots)
            .map(|n| allocation(Slot(n)).map(|index| index as u8))
            .collect();
        Self {
            usable: [0, 1, 2].map(|index| period.contains(&Some(index))),
            period,
            tdd_config: nr::tdd_indication(config),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.own_allocation().is_none()
    }

    /// The first slot in which a radio on its own clock sends.
    pub(crate) fn first_own(&self) -> Option<Slot> {
        let own = Some(self.own_allocation()?);
        (self.period.iter().position(|&allocation| allocation == own)).map(|n| Slot(n as i64))
    }

    pub(super) fn has(&self, allocation: u8) -> bool {
        self.usable[usize::from(allocation)]
    }

    pub(super) fn allocation_at(&self, slot: Slot) -> Option<u8> {
        self.period[slot.0.checked_rem_euclid(self.period.len() as i64)? as usize]
    }

    fn own_allocation(&self) -> Option<u8> {
        (0..3).find(|&allocation| self.has(allocation))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Beacon {
    pub(super) ssb: Ssb,
    pub(super) allocation: u8,
}

impl Beacon {
    pub(super) fn of(
        source: Source,
        slots: &BeaconSlots,
        cell_id: u16,
        own_id: u16,
    ) -> Option<Self> {
        let (slss_id, allocation, in_coverage) = match source {
            Source::None | Source::Clock => return None,
            Source::Radio(heard) => return Some(Self::relaying(heard.ssb, heard.allocation)),
            Source::Cell => (cell_id, 0, true),
            Source::Gnss if slots.has(2) => (0, 2, false),
            Source::Gnss => (0, 0, true),
            Source::Own => (own_id, slots.own_allocation()?, false),
        };
        let ssb = Ssb {
            slss_id,
            in_coverage,
            tdd_config: slots.tdd_config,
        };
        Some(Self { ssb, allocation })
    }

    /// What a follower of `heard` sends.
    pub(super) fn relaying(heard: Ssb, allocation: Option<u8>) -> Self {
        let slss_id = match heard.slss_id {
            id if heard.in_coverage || id >= OUT_OF_COVERAGE => id,
            _ if allocation == Some(2) => OUT_OF_COVERAGE + 1,
            id => id + OUT_OF_COVERAGE,
        };
        Self {
            ssb: Ssb {
                slss_id,
                in_coverage: false,
                ..heard
            },
            allocation: u8::from(allocation != Some(1)),
        }
    }
}
