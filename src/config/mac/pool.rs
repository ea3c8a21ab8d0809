//! The rules for sending in one pool.

use super::{real, section, set, whole};
use crate::config::proposals::Proposals;
use crate::config::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const KEYS: Schema = &[
    ("pool.mode2", &[
        "transmit", "sensing", "sensing_window_ms", "selection_window_ms", "rsrp_threshold_dbm",
        "min_candidates_percent", "keep_probability", "reselect_after", "preemption",
        "preemption_below_priority",
    ]),
    ("pool.power", &["max_dbm", "p0_dbm", "alpha", "filter_coefficient"]),
    ("pool.congestion", &[
        "limits", "rssi_threshold_dbm", "cbr_window", "cr_window", "default_cbr",
    ]),
    ("pool.zone", &["ranges_m", "lengths_m"]),
];

/// A pool's `mode2`, `power`, `congestion` and `zone`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PoolRules {
    pub(crate) mode2: Mode2,
    pub(crate) power: Power,
    pub(crate) congestion: PoolCongestion,
    pub(crate) zone: Zones,
}

/// The lists are by priority, from 1.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mode2 {
    /// Whether the pool is in sl-TxPoolSelectedNormal.
    pub(crate) transmit: bool,
    /// Without it, selection is random.
    pub(crate) sensing: bool,
    /// sl-SensingWindow.
    pub(crate) sensing_window_ms: usize,
    /// sl-SelectionWindowList: T2min.
    pub(crate) selection_window_ms: [usize; 8],
    /// sl-Thres-RSRP-List: the priority heard runs fastest, then our own.
    pub(crate) rsrp_threshold_dbm: [f32; 64],
    /// sl-TxPercentageList.
    pub(crate) min_candidates_percent: [usize; 8],
    /// sl-ProbResourceKeep.
    pub(crate) keep_probability: f32,
    /// sl-ReselectAfter.
    pub(crate) reselect_after: Option<u8>,
    /// sl-PreemptionEnable: only priority values below this pre-empt, so 1 turns it off.
    pub(crate) preemption_below_priority: u8,
}

impl Default for Mode2 {
    fn default() -> Self {
        Self {
            transmit: true,
            sensing: true,
            sensing_window_ms: 1100,
            selection_window_ms: [5; 8],
            rsrp_threshold_dbm: [-128.0; 64],
            min_candidates_percent: [20; 8],
            keep_probability: 0.0,
            reselect_after: None,
            preemption_below_priority: 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Power {
    /// sl-MaxTransPower.
    pub(crate) max_dbm: Option<f32>,
    /// sl-P0-PSSCH-PSCCH.
    pub(crate) p0_dbm: Option<f32>,
    /// sl-Alpha-PSSCH-PSCCH.
    pub(crate) alpha: f32,
    /// sl-FilterCoefficient.
    pub(crate) filter_coefficient: usize,
}

impl Default for Power {
    fn default() -> Self {
        Self {
            max_dbm: None,
            p0_dbm: None,
            alpha: 1.0,
            filter_coefficient: 4,
        }
    }
}

/// The unit of a window's length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Window {
    Milliseconds,
    Slots,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PoolCongestion {
    /// Whether `[[congestion.limit]]` applies: sl-CBR-PriorityTxConfigList.
    pub(crate) limits: bool,
    /// sl-ThreshS-RSSI-CBR.
    pub(crate) rssi_threshold_dbm: f32,
    /// sl-TimeWindowSizeCBR, 100 long.
    pub(crate) cbr_window: Window,
    /// sl-TimeWindowSizeCR, 1000 long.
    pub(crate) cr_window: Window,
    /// Stands for sl-DefaultTxConfigIndex: the CBR while there is no measurement.
    pub(crate) default_cbr: f32,
}

impl Default for PoolCongestion {
    fn default() -> Self {
        Self {
            limits: true,
            rssi_threshold_dbm: -94.0,
            cbr_window: Window::Milliseconds,
            cr_window: Window::Milliseconds,
            default_cbr: 0.0,
        }
    }
}

/// One SL-ZoneConfigMCR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Zone {
    /// sl-TransRange.
    pub(crate) range_m: u16,
    /// sl-ZoneLength.
    pub(crate) length_m: u16,
    /// The zones in each direction, after which their IDs repeat.
    pub(crate) per_side: u16,
}

/// sl-ZoneConfigMCR-List, by the range index of SCI 2-B.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Zones(pub(crate) Vec<Zone>);

impl Zone {
    /// sl-TransRange.
    #[rustfmt::skip]
    pub(in crate::config) const RANGES_M: [usize; 23] = [
        20, 50, 80, 100, 120, 150, 180, 200, 220, 250, 270, 300, 350, 370, 400, 420, 450, 480, 500,
        550, 600, 700, 1000,
    ];
    /// The range index of a sender that does not know where it is (proposal harq-6).
    pub(crate) const UNKNOWN_LOCATION: u8 = 15;

    /// IDs repeat every 64 zones, which must be well beyond twice the range.
    fn for_range(range_m: u16) -> Self {
        let length_m = if range_m <= 300 { 20 } else { 50 };
        Self {
            range_m,
            length_m,
            per_side: 64,
        }
    }
}

impl Default for Zones {
    fn default() -> Self {
        #[rustfmt::skip]
        let ranges = [20, 50, 80, 100, 120, 150, 180, 200, 250, 300, 350, 400, 500, 600, 700, 1000];
        Self(ranges.map(Zone::for_range).into())
    }
}

impl PoolRules {
    pub(in crate::config) fn read(pool: &Table, proposals: &Proposals) -> Result<Self> {
        let pool = pool.with_schema(KEYS);
        Ok(Self {
            mode2: section(&pool, "mode2", Mode2::read)?,
            power: section(&pool, "power", Power::read)?,
            congestion: section(&pool, "congestion", PoolCongestion::read)?,
            zone: section(&pool, "zone", |zones: &mut Zones, table| {
                zones.read(table, proposals)
            })?
            .under(proposals),
        })
    }
}

/// A list of `count` values, or one that stands for them all.
fn each<T: Copy>(field: Field, count: usize, read: impl Fn(Field) -> Result<T>) -> Result<Vec<T>> {
    if field.list(0..=usize::MAX, "", |_| Ok(())).is_err() {
        return Ok(vec![read(field)?; count]);
    }
    let allowed = format!("one value, or a list of {count}");
    field.list(count..=count, &allowed, read)
}

fn array<T: Copy, const N: usize>(
    read: impl Fn(Field) -> Result<T>,
) -> impl FnOnce(Field) -> Result<[T; N]> {
    move |field| each(field, N, read).map(|list| std::array::from_fn(|index| list[index]))
}

impl Mode2 {
    #[rustfmt::skip]
    pub(super) fn read(&mut self, t: &Table) -> Result<()> {
        set(&mut self.transmit, t, "transmit", Field::boolean)?;
        set(&mut self.sensing, t, "sensing", Field::boolean)?;
        set(&mut self.sensing_window_ms, t, "sensing_window_ms", |f| f.one_of(&[100, 1100]))?;
        set(&mut self.selection_window_ms, t, "selection_window_ms", array(whole(1..=100)))?;
        set(&mut self.rsrp_threshold_dbm, t, "rsrp_threshold_dbm", array(real(-130.0..=50.0)))?;
        let percentages = array(|f| f.one_of(&[20, 35, 50]));
        set(&mut self.min_candidates_percent, t, "min_candidates_percent", percentages)?;
        set(&mut self.keep_probability, t, "keep_probability", real(0.0..=0.8))?;
        self.reselect_after = t.optional("reselect_after", whole(1..=9))?;
        let level = t.optional("preemption_below_priority", whole(1..=8))?;
        self.preemption_below_priority = match t.optional("preemption", Field::boolean)? {
            Some(false) => 1,
            Some(true) => level.unwrap_or(9),
            None => level.unwrap_or(1),
        };
        Ok(())
    }
}

impl Power {
    pub(super) fn read(&mut self, t: &Table) -> Result<()> {
        let filters = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 13, 15, 17, 19];
        self.max_dbm = t.optional("max_dbm", real(-30.0..=33.0))?;
        self.p0_dbm = t.optional("p0_dbm", real(-202.0..=24.0))?;
        set(&mut self.alpha, t, "alpha", real(0.0..=1.0))?;
        set(&mut self.filter_coefficient, t, "filter_coefficient", |f| {
            f.one_of(&filters)
        })
    }
}

impl PoolCongestion {
    #[rustfmt::skip]
    pub(super) fn read(&mut self, t: &Table) -> Result<()> {
        let unit = |ms, slots| {
            move |f: Field| f.word(&[(ms, Window::Milliseconds), (slots, Window::Slots)])
        };
        set(&mut self.limits, t, "limits", Field::boolean)?;
        set(&mut self.rssi_threshold_dbm, t, "rssi_threshold_dbm", real(-112.0..=-22.0))?;
        set(&mut self.cbr_window, t, "cbr_window", unit("100 ms", "100 slots"))?;
        set(&mut self.cr_window, t, "cr_window", unit("1000 ms", "1000 slots"))?;
        set(&mut self.default_cbr, t, "default_cbr", real(0.0..=1.0))
    }
}

impl Zones {
    /// What proposals harq-4 to harq-6 make of the list.
    fn under(mut self, proposals: &Proposals) -> Self {
        if proposals.fixed_ranges {
            let ranges = [
                10, 50, 100, 150, 200, 300, 400, 500, 600, 700, 800, 900, 1000,
            ];
            let zone = |range_m| Zone {
                length_m: 50,
                ..Zone::for_range(range_m)
            };
            self.0 = ranges.map(zone).into();
        }
        if proposals.fixed_zones {
            (self.0.iter_mut()).for_each(|zone| (zone.length_m, zone.per_side) = (100, 32));
        }
        if proposals.unknown_location_code {
            self.0.truncate(Zone::UNKNOWN_LOCATION.into());
        }
        self
    }

    fn read(&mut self, t: &Table, proposals: &Proposals) -> Result<()> {
        for (key, is_fixed, proposal) in [
            ("ranges_m", proposals.fixed_ranges, "fixed_ranges"),
            ("lengths_m", proposals.fixed_ranges, "fixed_ranges"),
            ("lengths_m", proposals.fixed_zones, "fixed_zones"),
        ] {
            if is_fixed && t.field(key).is_given() {
                let problem = format!("has no meaning with proposals.{proposal}");
                return Err(t.field(key).error(problem, "remove one of the two"));
            }
        }
        let (most, allowed) = match proposals.unknown_location_code {
            true => (
                15,
                "up to 15 ranges: proposals.unknown_location_code takes the last index",
            ),
            false => (16, "a list of up to 16 ranges"),
        };
        self.0.truncate(most);
        set(&mut self.0, t, "ranges_m", |field| {
            field.list(0..=most, allowed, |item| {
                Ok(Zone::for_range(item.one_of(&Zone::RANGES_M)? as u16))
            })
        })?;
        let length = |item: Field| item.one_of(&[5, 10, 20, 30, 40, 50]);
        let lengths = t.optional("lengths_m", |field| each(field, self.0.len(), length))?;
        for (zone, length_m) in self.0.iter_mut().zip(lengths.into_iter().flatten()) {
            zone.length_m = length_m as u16;
        }
        Ok(())
    }
}
