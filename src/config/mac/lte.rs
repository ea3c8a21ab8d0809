//! The settings of Mode 4 and of LTE's layer 2. A name in camel case is the field of TS 36.331.

use std::time::Duration;

use super::{Limit, Mode2, PoolCongestion, Power, Ranges, section, set, whole};
use crate::config::layer2::{layer2_id, millis};
use crate::config::lte::{Procedures, RESERVATION_PERIODS_MS};
use crate::config::proposals::LteProposals;
use crate::config::reader::{Field, Result, Schema, Table};
use crate::config::timing::{Rat, TimingRules};

#[rustfmt::skip]
const KEYS: Schema = &[
    ("link", &[
        "format", "transmissions", "min_mcs", "max_mcs", "skipped_mcs", "min_subchannels",
        "max_subchannels",
    ]),
    ("bearer", &["lcid", "priority", "delay_budget_ms", "reservation_period_ms", "discard_ms"]),
    ("layer2", &["broadcast_ids", "push_back_bytes", "max_senders"]),
    ("pool.mode4", &[
        "transmit", "sensing", "rsrp_threshold_dbm", "keep_probability", "reselect_after",
    ]),
    ("pool.power", &["max_dbm"]),
    ("pool.congestion", &["limits", "rssi_threshold_dbm", "default_cbr"]),
];

/// The first MCS of 16QAM, and the highest that SAE J3161/1 uses.
const USUAL_MAX_MCS: u8 = 11;

/// A pool's `reservation_periods_ms`, `mode4`, `power` and `congestion`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolRules {
    /// restrictResourceReservationPeriod.
    pub(crate) reservation_periods_ms: Vec<u16>,
    /// What Mode 4 shares with Mode 2. The rest keeps its defaults.
    pub(crate) mode4: Mode2,
    pub(crate) power: Power,
    pub(crate) congestion: PoolCongestion,
    /// The same in every pool.
    pub(crate) proposals: LteProposals,
}

impl Default for PoolRules {
    fn default() -> Self {
        Self {
            reservation_periods_ms: vec![100],
            mode4: Mode2::default(),
            power: Power::default(),
            congestion: PoolCongestion::default(),
            proposals: LteProposals::default(),
        }
    }
}

/// `[link]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    /// The SCI's transmission format: 0 for the SL-V2X-TxProfile rel14, and 1 for rel15.
    pub(crate) format: u8,
    /// allowedRetxNumberPSSCH, plus one.
    pub(crate) transmissions: u8,
    /// Those of SL-PSSCH-TxParameters.
    pub(crate) ranges: Ranges,
    pub(crate) skipped_mcs: Vec<u8>,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            format: 0,
            transmissions: 2,
            ranges: Ranges {
                mcs: (0, USUAL_MAX_MCS),
                ..Ranges::ANY
            },
            skipped_mcs: Vec::new(),
        }
    }
}

/// `[bearer]`: how all that this radio sends is carried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bearer {
    pub(crate) lcid: u8,
    /// The PPPP, 1 to 8.
    pub(crate) priority: u8,
    pub(crate) delay_budget: Duration,
    /// Whether `delay_budget` was given. If not, it is only a target for scheduling.
    pub(crate) is_budget_firm: bool,
    /// 0 asks for no semi-persistent grant.
    pub(crate) reservation_period_ms: u16,
    pub(crate) discard: Duration,
}

impl Default for Bearer {
    fn default() -> Self {
        Self {
            lcid: 1,
            priority: 5,
            delay_budget: Duration::from_millis(100),
            is_budget_firm: false,
            reservation_period_ms: 100,
            discard: Duration::from_secs(10),
        }
    }
}

/// `[layer2]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layer2 {
    /// The destinations to take beside our own; `None` is all.
    pub(crate) broadcast_ids: Option<Vec<u32>>,
    pub(crate) push_back_bytes: usize,
    pub(crate) max_senders: usize,
}

impl Default for Layer2 {
    fn default() -> Self {
        Self {
            broadcast_ids: None,
            push_back_bytes: 100_000,
            max_senders: 1024,
        }
    }
}

fn period_ms(field: Field, choices: &[u16]) -> Result<u16> {
    let mut choices: Vec<usize> = choices.iter().map(|&ms| ms.into()).collect();
    choices.sort_unstable();
    Ok(field.one_of(&choices)? as u16)
}

impl PoolRules {
    pub(in crate::config) fn read(pool: &Table, proposals: LteProposals) -> Result<Self> {
        let pool = pool.with_schema(KEYS);
        let mut rules = Self {
            mode4: section(&pool, "mode4", Mode2::read)?,
            power: section(&pool, "power", Power::read)?,
            congestion: section(&pool, "congestion", PoolCongestion::read)?,
            proposals,
            ..Self::default()
        };
        let periods = &mut rules.reservation_periods_ms;
        set(periods, &pool, "reservation_periods_ms", |field| {
            field.list(0..=16, "a list such as [20, 50, 100]", |item| {
                period_ms(item, &RESERVATION_PERIODS_MS[1..])
            })
        })?;
        Ok(rules)
    }
}

impl Procedures {
    pub(in crate::config) fn read(root: &Table) -> Result<Self> {
        let root = root.with_schema(KEYS);
        Ok(Self {
            timing: TimingRules::read(&root, Rat::Lte)?,
            link: section(&root, "link", Link::read)?,
            limits: Limit::read_all(&root)?,
            bearer: section(&root, "bearer", Bearer::read)?,
            layer2: section(&root, "layer2", Layer2::read)?,
        })
    }
}

impl Link {
    /// In format 0, a block above this MCS has more bits than one transmission carries.
    pub(crate) const MAX_PUNCTURED_MCS: u8 = 19;

    fn read(&mut self, t: &Table) -> Result<()> {
        set(&mut self.format, t, "format", whole(0..=1))?;
        set(&mut self.transmissions, t, "transmissions", whole(1..=2))?;
        set(&mut self.skipped_mcs, t, "skipped_mcs", |field| {
            field.list(0..=28, "a list such as [8, 9, 10]", whole(0..=28))
        })?;
        self.ranges = Ranges::read_with(t, USUAL_MAX_MCS)?;
        let (least, most) = self.ranges.mcs;
        if self.format == 0 && least > Self::MAX_PUNCTURED_MCS {
            let help = format!("use at most {}, or format = 1", Self::MAX_PUNCTURED_MCS);
            let problem = "gives blocks that one transmission of format 0 cannot carry";
            return Err(t.field("min_mcs").error(problem, help));
        }
        if (least..=most).all(|mcs| self.skipped_mcs.contains(&mcs)) {
            let help = format!("keep one of {least} to {most}, or widen min_mcs and max_mcs");
            return Err(t.field("skipped_mcs").error("leaves no MCS", help));
        }
        Ok(())
    }
}

impl Bearer {
    #[rustfmt::skip]
    fn read(&mut self, t: &Table) -> Result<()> {
        set(&mut self.lcid, t, "lcid", whole(1..=10))?;
        set(&mut self.priority, t, "priority", whole(1..=8))?;
        set(&mut self.delay_budget, t, "delay_budget_ms", |f| millis(f, 10..=10_000))?;
        self.is_budget_firm = t.field("delay_budget_ms").is_given();
        let period = |field| period_ms(field, &RESERVATION_PERIODS_MS);
        set(&mut self.reservation_period_ms, t, "reservation_period_ms", period)?;
        set(&mut self.discard, t, "discard_ms", |f| millis(f, 1..=600_000))
    }
}

impl Layer2 {
    #[rustfmt::skip]
    fn read(&mut self, t: &Table) -> Result<()> {
        let ids = |field: Field| field.list(0..=64, "a list of up to 64 IDs", layer2_id);
        self.broadcast_ids = t.optional("broadcast_ids", ids)?;
        set(&mut self.push_back_bytes, t, "push_back_bytes", whole(1..=8_000_000))?;
        set(&mut self.max_senders, t, "max_senders", whole(1..=4096))
    }
}
