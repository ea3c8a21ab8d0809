//! How a live radio chooses its timing reference. Each comment names the field of TS 38.331.

use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const KEYS: Schema = &[("timing", &[
    "priority", "cell_as_reference", "offset_dfn_us", "ta_offset_tc", "cell_slss_id",
    "min_rsrp_dbm", "min_hysteresis_db", "hysteresis_db", "filter_coefficient",
    "relay_below_dbm", "holdover_ms",
])];

/// sl-SyncPriority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SyncPriority {
    Gnss,
    Cell,
}

/// The technology, where the two differ in a procedure that they share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rat {
    Nr,
    Lte,
}

/// `[timing]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TimingRules {
    pub(crate) rat: Rat,
    pub(crate) priority: SyncPriority,
    /// sl-NbAsSync.
    pub(crate) cell_as_reference: bool,
    /// sl-OffsetDFN.
    pub(crate) offset_dfn_us: u32,
    /// N_TA,offset of TS 38.211 8.5, which applies with a cell as the reference.
    pub(crate) ta_offset_tc: u32,
    /// sl-SSID.
    pub(crate) cell_slss_id: u16,
    /// The least PSBCH-RSRP of a reference. Without it, any that decodes will do.
    pub(crate) min_rsrp_dbm: f32,
    /// sl-SyncRefMinHyst.
    pub(crate) min_hysteresis_db: f32,
    /// sl-SyncRefDiffHyst.
    pub(crate) hysteresis_db: f32,
    /// sl-FilterCoefficient.
    pub(crate) filter_coefficient: u8,
    /// syncTxThreshOoC.
    pub(crate) relay_below_dbm: f32,
    /// How long a lost reference keeps its rank.
    pub(crate) holdover_ms: u32,
}

impl Default for TimingRules {
    fn default() -> Self {
        Self {
            rat: Rat::Nr,
            priority: SyncPriority::Gnss,
            cell_as_reference: false,
            offset_dfn_us: 0,
            ta_offset_tc: 0,
            cell_slss_id: 1,
            min_rsrp_dbm: f32::NEG_INFINITY,
            min_hysteresis_db: 0.0,
            hysteresis_db: 6.0,
            filter_coefficient: 4,
            relay_below_dbm: f32::INFINITY,
            holdover_ms: 800,
        }
    }
}

fn level_dbm(field: Field) -> Result<f32> {
    field.number_where("a level from -200 to 50 dBm", |dbm| {
        (-200.0..=50.0).contains(&dbm).then_some(dbm as f32)
    })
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

    pub(super) fn read(root: &Table, rat: Rat) -> Result<Self> {
        let root = root.with_schema(KEYS);
        let usual = Self {
            rat,
            ..Self::default()
        };
        let Some(table) = root.optional("timing", Field::table)? else {
            return Ok(usual);
        };
        let number = |key, choices: &[usize]| table.optional(key, |field| field.one_of(choices));
        let integer = |key, range| table.optional(key, |field| field.integer(range));
        let priorities = [("gnss", SyncPriority::Gnss), ("cell", SyncPriority::Cell)];
        let filters = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 17, 19];
        let hysteresis = |field: Field| match field.word(&[("infinite", f32::INFINITY)]) {
            Ok(infinite) => Ok(infinite),
            Err(_) => field.number_where("0, 3, 6, 9, 12 or \"infinite\"", |db| {
                [0.0, 3.0, 6.0, 9.0, 12.0]
                    .contains(&db)
                    .then_some(db as f32)
            }),
        };
        let last_cell_id = usize::from(usual.first_out_of_coverage_id()) - 1;
        Ok(Self {
            rat,
            priority: (table.optional("priority", |field| field.word(&priorities))?)
                .unwrap_or(usual.priority),
            cell_as_reference: (table.optional("cell_as_reference", Field::boolean)?)
                .unwrap_or(usual.cell_as_reference),
            offset_dfn_us: integer("offset_dfn_us", 0..=1000)?
                .map_or(usual.offset_dfn_us, |us| us as u32),
            ta_offset_tc: number("ta_offset_tc", &[0, 13792, 25600, 39936])?
                .map_or(usual.ta_offset_tc, |tc| tc as u32),
            cell_slss_id: integer("cell_slss_id", 1..=last_cell_id)?
                .map_or(usual.cell_slss_id, |id| id as u16),
            min_rsrp_dbm: (table.optional("min_rsrp_dbm", level_dbm)?)
                .unwrap_or(usual.min_rsrp_dbm),
            min_hysteresis_db: number("min_hysteresis_db", &[0, 3, 6, 9, 12])?
                .map_or(usual.min_hysteresis_db, |db| db as f32),
            hysteresis_db: (table.optional("hysteresis_db", hysteresis)?)
                .unwrap_or(usual.hysteresis_db),
            filter_coefficient: number("filter_coefficient", &filters)?
                .map_or(usual.filter_coefficient, |k| k as u8),
            relay_below_dbm: (table.optional("relay_below_dbm", level_dbm)?)
                .unwrap_or(usual.relay_below_dbm),
            holdover_ms: integer("holdover_ms", 400..=3_600_000)?
                .map_or(usual.holdover_ms, |ms| ms as u32),
        })
    }
}
