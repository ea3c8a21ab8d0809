//! The settings of Mode 2, HARQ and link control. A comment in the form sl-Name gives the field of
//! TS 38.331; the other keys are points that the standard leaves to the radio.

pub(crate) mod lte;
mod pool;

pub(crate) use pool::{Mode2, PoolCongestion, PoolRules, Power, Window, Zone};

use std::ops::RangeInclusive;

use super::nr::McsTable;
use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const KEYS: Schema = &[
    ("harq", &[
        "processes", "max_transmissions", "unacknowledged_transmissions",
        "redundancy_versions", "group_acks", "max_psfch_per_slot", "preparation_slots",
    ]),
    ("link", &[
        "adapt_mcs", "default_mcs", "mcs_table", "min_mcs", "max_mcs", "min_subchannels",
        "max_subchannels", "margin_db", "target_bler", "dmrs_symbols", "max_silences",
        "csi_period_ms", "csi_latency_slots", "rsrp_report_period_ms",
    ]),
    ("congestion", &["limit"]),
    ("congestion.limit", &[
        "up_to_priority", "up_to_cbr", "above_speed_kmph", "cr_limit", "min_mcs", "max_mcs",
        "min_subchannels", "max_subchannels", "max_transmissions", "max_power_dbm",
    ]),
];

/// `[harq]`, `[link]` and `[congestion]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MacConfig {
    pub(crate) harq: Harq,
    pub(crate) link: Link,
    /// The first that matches applies.
    pub(crate) limits: Vec<Limit>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Harq {
    pub(crate) processes: usize,
    /// sl-MaxTxTransNumPSSCH.
    pub(crate) max_transmissions: u8,
    /// How often a block is sent that asks for no feedback.
    pub(crate) unacknowledged_transmissions: u8,
    /// Starts with 0.
    pub(crate) redundancy_versions: Vec<u8>,
    /// Whether groupcast may use option 2.
    pub(crate) group_acks: bool,
    /// N_max of TS 38.213 16.2.4.2.
    pub(crate) max_psfch_per_slot: usize,
    /// The least b of the HARQ gap; the radio's lead may make it longer.
    pub(crate) preparation_slots: i64,
}

impl Harq {
    pub(crate) const MAX_PROCESSES: usize = 16;
    pub(crate) const MAX_PSFCH_PER_SLOT: usize = 16;
    pub(crate) const MAX_TRANSMISSIONS: u8 = 32;
}

impl Default for Harq {
    fn default() -> Self {
        Self {
            processes: Self::MAX_PROCESSES,
            max_transmissions: 8,
            unacknowledged_transmissions: 2,
            redundancy_versions: vec![0, 2, 3, 1],
            group_acks: true,
            max_psfch_per_slot: Self::MAX_PSFCH_PER_SLOT,
            preparation_slots: 0,
        }
    }
}

/// The ranges of SL-PSSCH-TxParameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ranges {
    /// sl-MinMCS-PSSCH and sl-MaxMCS-PSSCH.
    pub(crate) mcs: (u8, u8),
    /// sl-MinSubChannelNumPSSCH and sl-MaxSubchannelNumPSSCH.
    pub(crate) subchannels: (u8, u8),
}

impl Ranges {
    pub(crate) const ANY: Self = Self {
        mcs: (0, 28),
        subchannels: (1, 27),
    };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Link {
    pub(crate) adapt_mcs: bool,
    /// The highest MCS where the channel is unknown. `None` leaves it to the pool's capacity.
    pub(crate) default_mcs: Option<u8>,
    /// `None`: 256QAM on measured links if the pool has it, and else 64QAM.
    pub(crate) mcs_table: Option<McsTable>,
    pub(crate) ranges: Ranges,
    pub(crate) margin_db: f32,
    pub(crate) target_bler: f32,
    pub(crate) dmrs_symbols: usize,
    /// sl-MaxNumConsecutiveDTX.
    pub(crate) max_consecutive_dtx: Option<u32>,
    /// 0 stands for no sl-CSI-Acquisition.
    pub(crate) csi_period_ms: u64,
    /// sl-LatencyBoundCSI-Report.
    pub(crate) csi_latency_slots: u32,
    /// sl-ReportInterval.
    pub(crate) rsrp_report_period_ms: u64,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            adapt_mcs: true,
            default_mcs: None,
            mcs_table: None,
            ranges: Ranges::ANY,
            margin_db: 3.0,
            target_bler: 0.05,
            dmrs_symbols: 3,
            max_consecutive_dtx: None,
            csi_period_ms: 100,
            csi_latency_slots: 160,
            rsrp_report_period_ms: 240,
        }
    }
}

/// One SL-CBR-PSSCH-TxConfig, with the conditions under which it applies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limit {
    /// sl-PriorityThreshold.
    pub(crate) up_to_priority: u8,
    /// An entry of sl-CBR-RangeConfigList.
    pub(crate) up_to_cbr: f32,
    /// sl-ThresUE-Speed.
    pub(crate) above_speed_kmph: Option<f32>,
    /// sl-CR-Limit.
    pub(crate) cr_limit: f32,
    pub(crate) ranges: Ranges,
    /// sl-MaxTxTransNumPSSCH.
    pub(crate) max_transmissions: u8,
    /// sl-MaxTxPower.
    pub(crate) max_power_dbm: Option<f32>,
}

impl Limit {
    pub(crate) const NONE: Self = Self {
        up_to_priority: 8,
        up_to_cbr: 1.0,
        above_speed_kmph: None,
        cr_limit: 1.0,
        ranges: Ranges::ANY,
        max_transmissions: Harq::MAX_TRANSMISSIONS,
        max_power_dbm: None,
    };
}

/// Overwrites `value` if the key is given.
pub(super) fn set<'t, T>(
    value: &mut T,
    table: &'t Table,
    key: &'static str,
    read: impl FnOnce(Field<'t>) -> Result<T>,
) -> Result<()> {
    if let Some(given) = table.optional(key, read)? {
        *value = given;
    }
    Ok(())
}

pub(super) fn whole<T: TryFrom<usize>>(
    range: RangeInclusive<usize>,
) -> impl Fn(Field) -> Result<T> {
    move |field| {
        let number = field.integer(range.clone())?;
        T::try_from(number).map_err(|_| field.error("is too large", "use a smaller number"))
    }
}

fn real(range: RangeInclusive<f64>) -> impl Fn(Field) -> Result<f32> {
    move |field| {
        let allowed = format!("a number from {} to {}", range.start(), range.end());
        field.number_where(&allowed, |x| range.contains(&x).then_some(x as f32))
    }
}

/// Reads a table that may be left out, starting from its defaults.
fn section<T: Default>(
    parent: &Table,
    key: &'static str,
    read: impl FnOnce(&mut T, &Table) -> Result<()>,
) -> Result<T> {
    let mut value = T::default();
    if let Some(table) = parent.optional(key, Field::table)? {
        read(&mut value, &table)?;
    }
    Ok(value)
}

impl MacConfig {
    pub(super) fn read(root: &Table) -> Result<Self> {
        let root = root.with_schema(KEYS);
        Ok(Self {
            harq: section(&root, "harq", Harq::read)?,
            link: section(&root, "link", Link::read)?,
            limits: Limit::read_all(&root)?,
        })
    }
}

impl Harq {
    #[rustfmt::skip]
    fn read(&mut self, t: &Table) -> Result<()> {
        let most = usize::from(Self::MAX_TRANSMISSIONS);
        set(&mut self.processes, t, "processes", whole(1..=Self::MAX_PROCESSES))?;
        set(&mut self.max_transmissions, t, "max_transmissions", whole(1..=most))?;
        let unacknowledged = &mut self.unacknowledged_transmissions;
        set(unacknowledged, t, "unacknowledged_transmissions", whole(1..=most))?;
        set(&mut self.redundancy_versions, t, "redundancy_versions", redundancy_versions)?;
        set(&mut self.group_acks, t, "group_acks", Field::boolean)?;
        set(&mut self.max_psfch_per_slot, t, "max_psfch_per_slot", |f| f.one_of(&[4, 8, 16]))?;
        set(&mut self.preparation_slots, t, "preparation_slots", whole(0..=64))?;
        // The default gives way to a lower limit, but two keys that contradict are a mistake.
        let (least, most) = (self.unacknowledged_transmissions, self.max_transmissions);
        let field = t.field("unacknowledged_transmissions");
        if field.is_given() && least > most {
            let help = format!("set harq.max_transmissions to {least} or more; it is {most}");
            return Err(field.error("needs more transmissions than are allowed", help));
        }
        Ok(())
    }
}

fn redundancy_versions(field: Field) -> Result<Vec<u8>> {
    let versions = field.list(1..=8, "a list such as [0, 2, 3, 1]", whole(0..=3))?;
    if versions[0] != 0 {
        let help = "start with 0, the only version that always decodes alone";
        return Err(field.error("does not start with 0", help));
    }
    Ok(versions)
}

impl Ranges {
    fn read(table: &Table) -> Result<Self> {
        Self::read_with(table, Self::ANY.mcs.1)
    }

    /// `usual_max_mcs` stands for a `max_mcs` that is left out.
    fn read_with(table: &Table, usual_max_mcs: u8) -> Result<Self> {
        let pair = |min_key, max_key, (mut min, most): (u8, u8), mut max| {
            let widest = usize::from(min)..=usize::from(most);
            set(&mut min, table, min_key, whole(widest.clone()))?;
            set(&mut max, table, max_key, whole(widest))?;
            if min > max {
                let help = format!("use at most {max}, or raise {max_key}");
                let problem = format!("is above {max_key}");
                return Err(table.field(min_key).error(problem, help));
            }
            Ok((min, max))
        };
        Ok(Self {
            mcs: pair("min_mcs", "max_mcs", Self::ANY.mcs, usual_max_mcs)?,
            subchannels: pair(
                "min_subchannels",
                "max_subchannels",
                Self::ANY.subchannels,
                Self::ANY.subchannels.1,
            )?,
        })
    }
}

impl Link {
    #[rustfmt::skip]
    fn read(&mut self, t: &Table) -> Result<()> {
        let tables = [
            ("qam64", McsTable::Qam64),
            ("qam256", McsTable::Qam256),
            ("qam64-low-se", McsTable::Qam64LowSe),
        ];
        let silences = |f: Field| Ok(f.one_of(&[1, 2, 3, 4, 6, 8, 16, 32])? as u32);
        set(&mut self.adapt_mcs, t, "adapt_mcs", Field::boolean)?;
        self.default_mcs = t.optional("default_mcs", whole(0..=28))?;
        self.mcs_table = t.optional("mcs_table", |f| f.word(&tables))?;
        self.ranges = Ranges::read(t)?;
        set(&mut self.margin_db, t, "margin_db", real(-10.0..=30.0))?;
        set(&mut self.target_bler, t, "target_bler", real(0.001..=0.5))?;
        set(&mut self.dmrs_symbols, t, "dmrs_symbols", whole(2..=4))?;
        self.max_consecutive_dtx = t.optional("max_silences", silences)?;
        set(&mut self.csi_period_ms, t, "csi_period_ms", whole(0..=10_000))?;
        set(&mut self.csi_latency_slots, t, "csi_latency_slots", whole(3..=160))?;
        set(&mut self.rsrp_report_period_ms, t, "rsrp_report_period_ms", whole(10..=60_000))
    }
}

impl Limit {
    fn read_all(root: &Table) -> Result<Vec<Self>> {
        section(&root.with_schema(KEYS), "congestion", |limits, table| {
            set(limits, table, "limit", |f| f.tables(128, Self::read))
        })
    }

    #[rustfmt::skip]
    fn read(t: &Table) -> Result<Self> {
        let mut limit = Self {
            above_speed_kmph: t.optional("above_speed_kmph", real(0.0..=1000.0))?,
            ranges: Ranges::read(t)?,
            max_power_dbm: t.optional("max_power_dbm", real(-41.0..=33.0))?,
            ..Self::NONE
        };
        set(&mut limit.up_to_priority, t, "up_to_priority", whole(1..=8))?;
        set(&mut limit.up_to_cbr, t, "up_to_cbr", real(0.0..=1.0))?;
        set(&mut limit.cr_limit, t, "cr_limit", real(0.0..=1.0))?;
        set(&mut limit.max_transmissions, t, "max_transmissions", whole(1..=32))?;
        Ok(limit)
    }
}
