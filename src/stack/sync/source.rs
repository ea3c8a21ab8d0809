//! The kinds of timing reference, and how they rank (TS 38.331 5.8.6.2).

use crate::config::timing::{Rat, SyncPriority, TimingRules};
use crate::event::Ssb;
pub(crate) use crate::event::SyncReason as Reason;

/// The group of radios whose timing comes from neither GNSS nor a cell, or by a long way.
const OTHER_RADIOS: u8 = 6;

/// A SyncRef UE or a candidate for one: a sender of S-SSB, as far as senders can be told apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SyncRefUe {
    /// The runtime's number for the timing that it was heard on.
    pub(crate) timing: u32,
    pub(crate) ssb: Ssb,
    /// The index of its time allocation from 0, or `None` in a slot that our `[sync]` does not
    /// name.
    pub(crate) allocation: Option<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SyncSource {
    #[default]
    None,
    Gnss,
    Cell,
    Radio(SyncRefUe),
    /// Our own oscillator, from wherever the slots last lay.
    Own,
    /// The calendar of a radio without GNSS, on a carrier without S-SSB.
    Clock,
}

impl SyncSource {
    /// The name of the source in events and in the API.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Gnss => "gnss",
            Self::Cell => "network",
            Self::Radio(_) => "ue",
            Self::Own => "own",
            Self::Clock => "clock",
        }
    }

    /// Its priority group, 0 being the best; `None` if it is no reference, or the last resort.
    pub(crate) fn group(self, rules: &TimingRules) -> Option<u8> {
        let (gnss, cell) = match rules.priority {
            SyncPriority::Gnss => (0, rules.cell_as_reference.then_some(3)),
            SyncPriority::Cell => (3, Some(0)),
        };
        let SyncRefUe {
            ssb, allocation, ..
        } = match self {
            Self::None | Self::Own | Self::Clock => return None,
            Self::Gnss => return Some(gnss),
            Self::Cell => return cell,
            Self::Radio(sync_ref_ue) => sync_ref_ue,
        };
        // With GNSS first, LTE ranks a cell's radios beside those of GNSS (TS 36.331 5.10.8.2).
        let cell = match (rules.rat, rules.priority) {
            (Rat::Lte, SyncPriority::Gnss) => Some(gnss),
            _ => cell,
        };
        let out_of_coverage = rules.first_out_of_coverage_id();
        let group = match (ssb.slss_id, ssb.in_coverage) {
            (0, in_coverage) if in_coverage || allocation == Some(2) => Some(gnss + 1),
            (id, false) if id == 0 || id == out_of_coverage + 1 => Some(gnss + 2),
            (id, in_coverage) if id < out_of_coverage => {
                cell.map(|cell| cell + 2 - u8::from(in_coverage))
            }
            _ => None,
        };
        Some(group.unwrap_or(OTHER_RADIOS))
    }
}

/// The reference in use, and why.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SyncChoice {
    pub(crate) source: SyncSource,
    pub(crate) reason: Reason,
    pub(crate) group: Option<u8>,
    pub(crate) rsrp_dbm: Option<f32>,
    pub(crate) holdover: bool,
    /// The SLSS ID in our own S-SSB, if we send any.
    pub(crate) sends_slss_id: Option<u16>,
}
