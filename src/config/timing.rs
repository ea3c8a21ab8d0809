//! How a live radio chooses its timing reference, with the fields of TS 38.331.

use serde::{Deserialize, Serialize};

use super::schema::*;

/// sl-SyncPriority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SyncPriority {
    Gnss,
    Cell,
}

/// The technology, where the two differ in a procedure that they share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rat {
    Nr,
    Lte,
}

keys! {
    /// `[timing]`.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct TimingRules {
        rat: Rat = Rat::Nr;
        priority: SyncPriority = SyncPriority::Gnss
            => words(&[("gnss", SyncPriority::Gnss), ("cell", SyncPriority::Cell)]),
            "sl-SyncPriority";
        cell_as_reference: bool = false => boolean(), "sl-NbAsSync";
        offset_dfn_us: u32 = 0 => whole(0..=1000), "sl-OffsetDFN";
        /// N_TA,offset of TS 38.211 8.5, which applies with a cell as the reference.
        ta_offset_tc: u32 = 0 => one_of(&[0, 13792, 25600, 39936]);
        cell_slss_id: u16 = 1 => dependent(), "sl-SSID";
        /// The least PSBCH-RSRP of a reference. Without it, any that decodes will do.
        min_rsrp_dbm: f32 = f32::NEG_INFINITY => level_dbm();
        min_hysteresis_db: f32 = 0.0 => one_of(&HYSTERESES_DB), "sl-SyncRefMinHyst";
        hysteresis_db: f32 = 6.0
            => one_of(&HYSTERESES_DB)
                .or_word("infinite", f64::INFINITY)
                .described("0, 3, 6, 9, 12 or \"infinite\""),
            "sl-SyncRefDiffHyst";
        filter_coefficient: u8 = 4 => one_of(&FILTER_COEFFICIENTS), "sl-FilterCoefficient";
        relay_below_dbm: f32 = f32::INFINITY => level_dbm(), "syncTxThreshOoC";
        /// How long a lost reference keeps its rank.
        holdover_ms: u32 = 800 => whole(400..=3_600_000);
    }
}

const HYSTERESES_DB: [usize; 5] = [0, 3, 6, 9, 12];
/// FilterCoefficient.
pub(super) const FILTER_COEFFICIENTS: [usize; 15] =
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 17, 19];

fn level_dbm() -> Rule {
    real(-200.0..=50.0).described("a level from -200 to 50 dBm")
}

impl TimingRules {
    /// The SLSS IDs below this one are the in-coverage set, and as many more follow (TS 38.211
    /// 8.4.2.1, TS 36.211 9.7).
    pub(crate) fn first_out_of_coverage_id(&self) -> u16 {
        match self.rat {
            Rat::Nr => 336,
            Rat::Lte => 168,
        }
    }

    /// Completes the table for a technology, on which the range of `cell_slss_id` depends.
    pub(super) fn validate(mut self, table: &Field, rat: Rat) -> Result<Self> {
        self.rat = rat;
        let ids = whole(1..=usize::from(self.first_out_of_coverage_id()) - 1);
        let id = ids.read_optional(&table.key("cell_slss_id"))?;
        self.cell_slss_id = id.unwrap_or(self.cell_slss_id);
        Ok(self)
    }
}
