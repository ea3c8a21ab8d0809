//! An LTE-V2X configuration. Each comment names the RRC field of TS 36.331 that the value carries.

use super::Carrier;
use super::mac::Limit;
use super::mac::lte::{Bearer, Layer2, Link, PoolRules};
use super::timing::TimingRules;

pub(crate) const CARRIER_PRBS: [usize; 6] = [6, 15, 25, 50, 75, 100];
pub(crate) const MAX_POOLS: usize = 16;
pub(crate) const MAX_SUBCHANNELS: usize = 20;
pub(crate) const SUBCHANNEL_SIZES: [usize; 19] = [
    4, 5, 6, 8, 9, 10, 12, 15, 16, 18, 20, 25, 30, 48, 50, 72, 75, 96, 100,
];
/// From one SLSS to the next (TS 36.331 5.10.7.3).
pub(crate) const SYNC_PERIOD_SUBFRAMES: usize = 160;
/// What an SCI can announce, by the value of its `reservation` (TS 36.213 table 14.2.1-2).
pub(crate) const RESERVATION_PERIODS_MS: [u16; 13] =
    [0, 100, 200, 300, 400, 500, 600, 700, 800, 900, 1000, 50, 20];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LteConfig {
    /// 6, 15, 25, 50, 75 or 100 PRBs.
    pub(crate) carrier: Carrier,
    /// syncOffsetIndicator1 to 3, all different; none on a carrier without SLSS.
    pub(crate) sync_offsets: Vec<usize>,
    /// 1 to 16.
    pub(crate) pools: Vec<Pool>,
    pub(crate) procedures: Procedures,
}

/// What a live radio does with the channel. Radios need not agree on it to decode each other.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Procedures {
    pub(crate) timing: TimingRules,
    pub(crate) link: Link,
    /// The first that matches applies.
    pub(crate) limits: Vec<Limit>,
    pub(crate) bearer: Bearer,
    pub(crate) layer2: Layer2,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pool {
    /// startRB-Subchannel.
    pub(crate) start_prb: usize,
    /// sizeSubchannel.
    pub(crate) subchannel_size: usize,
    /// numSubchannel.
    pub(crate) subchannels: usize,
    /// startRB-PSCCH-Pool; `None` when each PSCCH is adjacent to its PSSCH.
    pub(crate) pscch_start_prb: Option<usize>,
    /// sl-Subframe, with at least one subframe set.
    pub(crate) time_bitmap: Vec<bool>,
    pub(crate) rules: PoolRules,
}
