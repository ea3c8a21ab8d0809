//! `[proposals]`: switches for designs that were put to 3GPP RAN1 and not adopted. Each comment
//! starts with the proposal's name in `docs/configuration.md`.

use super::Config;
use super::mac::{Harq, set, whole};
use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const NR_KEYS: &[&str] = &[
    "tbs_dmrs_excludes_pscch", "uu_x_overhead", "sci2_size_by_data_qm", "extra_subchannel_sizes",
    "pssch_on_leftover_prbs", "sci2_from_first_symbol", "ssb_qcl_group", "ssb_window_frames",
    "tdd_reference_scs", "uplink_timing", "psbch_dmrs_init", "max_timing_references",
    "enb_gnb_offset_us", "psfch_mapping", "psfch_channel_selection", "psfch_transmit_on_tie",
    "psfch_nack_only_offset", "psfch_nack_only_first", "simultaneous_psfch", "fixed_zones",
    "fixed_ranges", "unknown_location_code", "blind_transmissions",
];
const LTE_KEYS: &[&str] = &["lte_mcs_table", "lte_tbs_scaling"];
const NR_SCHEMA: Schema = &[("proposals", NR_KEYS)];
const LTE_SCHEMA: Schema = &[("proposals", LTE_KEYS)];

/// How a PSSCH's answer gets its resource.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum PsfchMapping {
    #[default]
    Standard,
    /// harq-1a: PRBs by a modulo, and senders told apart by their sequence groups.
    Modulo,
    /// harq-1b: the same, with one PSFCH for all the unicast blocks of a sender.
    ChannelSelection,
}

/// Those of NR. The defaults are the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Proposals {
    /// structure-1.
    pub(crate) tbs_dmrs_excludes_pscch: bool,
    /// structure-2.
    pub(crate) uu_x_overhead: bool,
    /// structure-4.
    pub(crate) sci2_size_by_data_qm: bool,
    /// structure-7a.
    pub(crate) extra_subchannel_sizes: bool,
    /// structure-7b.
    pub(crate) pssch_on_leftover_prbs: bool,
    /// structure-9.
    pub(crate) sci2_from_first_symbol: bool,
    /// sync-1 and sync-2: R, which divides the blocks of every allocation.
    pub(crate) ssb_qcl_group: usize,
    /// sync-3: M.
    pub(crate) ssb_window_frames: usize,
    /// sync-5 and sync-6.
    pub(crate) tdd_reference_scs: bool,
    /// sync-8.
    pub(crate) uplink_timing: bool,
    /// sync-o1.
    pub(crate) psbch_dmrs_has_index: bool,
    /// sync-10.
    pub(crate) max_timing_references: usize,
    /// sync-11 and sync-13.
    pub(crate) enb_gnb_offset_us: i32,
    pub(crate) psfch_mapping: PsfchMapping,
    /// harq-2.
    pub(crate) psfch_transmit_on_tie: bool,
    /// harq-2.
    pub(crate) psfch_nack_only_offset: u8,
    /// harq-3.
    pub(crate) psfch_nack_only_first: bool,
    /// harq-o1: in place of [`Harq::max_psfch_per_slot`].
    pub(crate) simultaneous_psfch: Option<usize>,
    /// harq-4.
    pub(crate) fixed_zones: bool,
    /// harq-5.
    pub(crate) fixed_ranges: bool,
    /// harq-6.
    pub(crate) unknown_location_code: bool,
    /// harq-8a: how many transmissions of a block with feedback go first without asking for it.
    pub(crate) blind_transmissions: u8,
}

impl Default for Proposals {
    fn default() -> Self {
        Self {
            tbs_dmrs_excludes_pscch: false,
            uu_x_overhead: false,
            sci2_size_by_data_qm: false,
            extra_subchannel_sizes: false,
            pssch_on_leftover_prbs: false,
            sci2_from_first_symbol: false,
            ssb_qcl_group: 1,
            ssb_window_frames: Self::WHOLE_PERIOD_FRAMES,
            tdd_reference_scs: false,
            uplink_timing: false,
            psbch_dmrs_has_index: false,
            max_timing_references: Self::MAX_TIMING_REFERENCES,
            enb_gnb_offset_us: 0,
            psfch_mapping: PsfchMapping::Standard,
            psfch_transmit_on_tie: false,
            psfch_nack_only_offset: 0,
            psfch_nack_only_first: false,
            simultaneous_psfch: None,
            fixed_zones: false,
            fixed_ranges: false,
            unknown_location_code: false,
            blind_transmissions: 0,
        }
    }
}

/// lte64-3: how the blocks of LTE's transmission format 1 are sized.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TbsScaling {
    /// The table is read at 0.8 of the PRBs.
    #[default]
    Standard,
    None,
    /// One factor for all of 64QAM.
    Single,
    /// One for each of its TBS indices.
    PerMcs,
}

impl TbsScaling {
    pub(crate) const NAMED: [(&str, Self); 4] = [
        ("standard", Self::Standard),
        ("none", Self::None),
        ("single", Self::Single),
        ("per-mcs", Self::PerMcs),
    ];
}

/// Those of LTE, which act on MCS 0 to 28 of transmission format 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LteProposals {
    /// lte64-1: 16QAM from MCS 10, and 64QAM from 18.
    pub(crate) switches_early: bool,
    pub(crate) scaling: TbsScaling,
}

/// A key that is not at the standard's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Departure {
    pub(crate) key: &'static str,
    /// Whether it changes what is on the air, so that all radios must share it.
    pub(crate) is_on_air: bool,
}

/// `[proposals]`, if it is there. A key of the `other` technology is named as that.
fn table<'a>(
    root: &'a Table<'a>,
    (other, other_keys): (&str, &[&'static str]),
) -> Result<Option<Table<'a>>> {
    root.optional("proposals", |field| {
        let table = field.unchecked_table()?;
        let mut foreign = other_keys.iter().map(|key| table.field(key));
        if let Some(field) = foreign.find(|field| field.is_given()) {
            let problem = format!("is a proposal for rat = \"{other}\"");
            return Err(field.error(problem, "remove it from this configuration"));
        }
        field.table()
    })
}

/// The technology whose proposal has this key.
pub(super) fn rat_of(key: &str) -> Option<&'static str> {
    let all = [("nr", NR_KEYS), ("lte", LTE_KEYS)];
    all.into_iter()
        .find(|it| it.1.contains(&key))
        .map(|it| it.0)
}

impl Proposals {
    pub(crate) const WHOLE_PERIOD_FRAMES: usize = 16;
    pub(crate) const MAX_TIMING_REFERENCES: usize = 4;

    pub(super) fn read(root: &Table) -> Result<Self> {
        let (root, mut proposals) = (root.with_schema(NR_SCHEMA), Self::default());
        if let Some(table) = table(&root, ("lte", LTE_KEYS))? {
            proposals.read_keys(&table)?;
        }
        Ok(proposals)
    }

    /// The key of that name, for an error that it has with another table.
    pub(super) fn blame<T>(
        root: &Table,
        key: &'static str,
        problem: String,
        help: String,
    ) -> Result<T> {
        let root = root.with_schema(NR_SCHEMA);
        Err(root
            .field("proposals")
            .table()?
            .field(key)
            .error(problem, help))
    }

    #[rustfmt::skip]
    fn read_keys(&mut self, t: &Table) -> Result<()> {
        for (value, key) in [
            (&mut self.tbs_dmrs_excludes_pscch, "tbs_dmrs_excludes_pscch"),
            (&mut self.uu_x_overhead, "uu_x_overhead"),
            (&mut self.sci2_size_by_data_qm, "sci2_size_by_data_qm"),
            (&mut self.extra_subchannel_sizes, "extra_subchannel_sizes"),
            (&mut self.pssch_on_leftover_prbs, "pssch_on_leftover_prbs"),
            (&mut self.sci2_from_first_symbol, "sci2_from_first_symbol"),
            (&mut self.tdd_reference_scs, "tdd_reference_scs"),
            (&mut self.uplink_timing, "uplink_timing"),
            (&mut self.psfch_transmit_on_tie, "psfch_transmit_on_tie"),
            (&mut self.psfch_nack_only_first, "psfch_nack_only_first"),
            (&mut self.fixed_zones, "fixed_zones"),
            (&mut self.fixed_ranges, "fixed_ranges"),
            (&mut self.unknown_location_code, "unknown_location_code"),
        ] {
            set(value, t, key, Field::boolean)?;
        }
        set(&mut self.ssb_qcl_group, t, "ssb_qcl_group", |f| f.one_of(&[1, 2, 4, 8, 16, 32, 64]))?;
        let frames = whole(1..=Self::WHOLE_PERIOD_FRAMES);
        set(&mut self.ssb_window_frames, t, "ssb_window_frames", frames)?;
        let seeds = [("id", false), ("id-and-index", true)];
        set(&mut self.psbch_dmrs_has_index, t, "psbch_dmrs_init", |f| f.word(&seeds))?;
        let timings = whole(1..=Self::MAX_TIMING_REFERENCES);
        set(&mut self.max_timing_references, t, "max_timing_references", timings)?;
        set(&mut self.enb_gnb_offset_us, t, "enb_gnb_offset_us", |field| {
            field.number_where("a whole number from -10000 to 10000", |us| {
                (us.fract() == 0.0 && us.abs() <= 10_000.0).then_some(us as i32)
            })
        })?;
        let mappings = [("standard", PsfchMapping::Standard), ("modulo", PsfchMapping::Modulo)];
        set(&mut self.psfch_mapping, t, "psfch_mapping", |f| f.word(&mappings))?;
        if t.optional("psfch_channel_selection", Field::boolean)? == Some(true) {
            if self.psfch_mapping != PsfchMapping::Modulo {
                let (problem, help) = ("needs the modulo mapping", "add psfch_mapping = \"modulo\"");
                return Err(t.field("psfch_channel_selection").error(problem, help));
            }
            self.psfch_mapping = PsfchMapping::ChannelSelection;
        }
        set(&mut self.psfch_nack_only_offset, t, "psfch_nack_only_offset", whole(0..=7))?;
        let answers = whole(1..=Harq::MAX_PSFCH_PER_SLOT);
        self.simultaneous_psfch = t.optional("simultaneous_psfch", answers)?;
        set(&mut self.blind_transmissions, t, "blind_transmissions", whole(0..=31))
    }

    /// Each key, whether it departs from the standard, and whether that shows on the air.
    #[rustfmt::skip]
    fn states(&self) -> Vec<(&'static str, bool, bool)> {
        let (usual, mapping) = (Self::default(), self.psfch_mapping);
        let is_no_capability = |most| ![4, 8, 16].contains(&most);
        vec![
            ("tbs_dmrs_excludes_pscch", self.tbs_dmrs_excludes_pscch, true),
            ("uu_x_overhead", self.uu_x_overhead, true),
            ("sci2_size_by_data_qm", self.sci2_size_by_data_qm, true),
            ("extra_subchannel_sizes", self.extra_subchannel_sizes, true),
            ("pssch_on_leftover_prbs", self.pssch_on_leftover_prbs, true),
            ("sci2_from_first_symbol", self.sci2_from_first_symbol, true),
            ("ssb_qcl_group", self.ssb_qcl_group > 1, false),
            ("ssb_window_frames", self.ssb_window_frames != usual.ssb_window_frames, false),
            ("tdd_reference_scs", self.tdd_reference_scs, true),
            ("uplink_timing", self.uplink_timing, true),
            ("psbch_dmrs_init", self.psbch_dmrs_has_index, true),
            ("max_timing_references", self.max_timing_references < usual.max_timing_references, false),
            ("enb_gnb_offset_us", self.enb_gnb_offset_us != 0, true),
            ("psfch_mapping", mapping != PsfchMapping::Standard, true),
            ("psfch_channel_selection", mapping == PsfchMapping::ChannelSelection, true),
            ("psfch_transmit_on_tie", self.psfch_transmit_on_tie, false),
            ("psfch_nack_only_offset", self.psfch_nack_only_offset > 0, false),
            ("psfch_nack_only_first", self.psfch_nack_only_first, false),
            ("simultaneous_psfch", self.simultaneous_psfch.is_some_and(is_no_capability), false),
            ("fixed_zones", self.fixed_zones, true),
            ("fixed_ranges", self.fixed_ranges, true),
            ("unknown_location_code", self.unknown_location_code, true),
            ("blind_transmissions", self.blind_transmissions > 0, false),
        ]
    }
}

impl LteProposals {
    pub(super) fn read(root: &Table) -> Result<Self> {
        let (root, mut it) = (root.with_schema(LTE_SCHEMA), Self::default());
        if let Some(table) = table(&root, ("nr", NR_KEYS))? {
            set(&mut it.switches_early, &table, "lte_mcs_table", |field| {
                field.word(&[("standard", false), ("proposed", true)])
            })?;
            set(&mut it.scaling, &table, "lte_tbs_scaling", |field| {
                field.word(&TbsScaling::NAMED)
            })?;
        }
        Ok(it)
    }

    fn states(self) -> Vec<(&'static str, bool, bool)> {
        vec![
            ("lte_mcs_table", self.switches_early, true),
            (
                "lte_tbs_scaling",
                self.scaling != TbsScaling::Standard,
                true,
            ),
        ]
    }
}

impl Config {
    /// NR's; an LTE configuration has none of them.
    pub(crate) fn proposals(&self) -> Proposals {
        self.nr().map(|config| config.proposals).unwrap_or_default()
    }

    pub(crate) fn departures(&self) -> Vec<Departure> {
        let states = match self {
            Self::Nr(config) => config.proposals.states(),
            Self::Lte(config) => config.pools[0].rules.proposals.states(),
        };
        let departing = states.into_iter().filter(|&(_, departs, _)| departs);
        departing
            .map(|(key, _, is_on_air)| Departure { key, is_on_air })
            .collect()
    }
}
