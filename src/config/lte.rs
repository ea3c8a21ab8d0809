//! An LTE-V2X configuration. Each comment names the RRC field of TS 36.331 that the value carries.

use super::Carrier;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LteConfig {
    /// 6, 15, 25, 50, 75 or 100 PRBs.
    pub(crate) carrier: Carrier,
    /// 1 to 16.
    pub(crate) pools: Vec<Pool>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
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
}
