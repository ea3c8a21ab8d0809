//! `[proposals]`: switches for designs that were put to 3GPP RAN1 and not adopted. Each comment
//! starts with the proposal's name in `docs/configuration.md`.

use serde::{Deserialize, Serialize};

use super::schema::*;

/// How many PSFCHs a radio may be able to send in one slot (N_max of TS 38.213 16.2.4.2).
pub(super) const PSFCH_CAPABILITIES: [usize; 3] = [4, 8, 16];

/// How a PSSCH's answer gets its resource.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum PsfchMapping {
    #[default]
    Standard,
    /// harq-1a: PRBs by a modulo, and senders told apart by their sequence groups.
    Modulo,
    /// harq-1b: the same, with one PSFCH for all the unicast blocks of a sender.
    ChannelSelection,
}

keys! {
    /// The proposals for NR. The defaults are the standard.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Proposals {
        /// structure-1.
        tbs_dmrs_excludes_pscch: bool = false => boolean().on_air();
        /// structure-2.
        uu_x_overhead: bool = false => boolean().on_air();
        /// structure-4.
        sci2_size_by_data_qm: bool = false => boolean().on_air();
        /// structure-7a.
        extra_subchannel_sizes: bool = false => boolean().on_air();
        /// structure-7b.
        pssch_on_leftover_prbs: bool = false => boolean().on_air();
        /// structure-9.
        sci2_from_first_symbol: bool = false => boolean().on_air();
        /// sync-1 and sync-2: R, which divides the blocks of every allocation.
        ssb_qcl_group: usize = 1 => one_of(&[1, 2, 4, 8, 16, 32, 64]);
        /// sync-3: M.
        ssb_window_frames: usize = Self::WHOLE_PERIOD_FRAMES
            => whole(1..=Self::WHOLE_PERIOD_FRAMES);
        /// sync-5 and sync-6.
        tdd_reference_scs: bool = false => boolean().on_air();
        /// sync-8.
        uplink_timing: bool = false => boolean().on_air();
        /// sync-o1.
        psbch_dmrs_has_index as "psbch_dmrs_init": bool = false
            => words(&[("id", false), ("id-and-index", true)]).on_air();
        /// sync-10.
        max_timing_references: usize = Self::MAX_TIMING_REFERENCES
            => whole(1..=Self::MAX_TIMING_REFERENCES);
        /// sync-11 and sync-13.
        enb_gnb_offset_us: i32 = 0 => number_where("a whole number from -10000 to 10000", |us| {
            us.fract() == 0.0 && us.abs() <= 10_000.0
        }).on_air();
        psfch_mapping: PsfchMapping = PsfchMapping::Standard => MappingKeys::rule();
        /// harq-2.
        psfch_transmit_on_tie: bool = false => boolean();
        /// harq-2.
        psfch_nack_only_offset: u8 = 0 => whole(0..=7);
        /// harq-3.
        psfch_nack_only_first: bool = false => boolean();
        /// harq-o1: in place of `harq.max_psfch_per_slot`.
        simultaneous_psfch: Option<usize> = None => whole(1..=PSFCH_CAPABILITIES[2]);
        /// harq-4.
        fixed_zones: bool = false => boolean().on_air();
        /// harq-5.
        fixed_ranges: bool = false => boolean().on_air();
        /// harq-6.
        unknown_location_code: bool = false => boolean().on_air();
        /// harq-8a: how many transmissions of a block with feedback go first without asking for it.
        blind_transmissions: u8 = 0 => whole(0..=31);
    }
}

impl Proposals {
    pub(crate) const WHOLE_PERIOD_FRAMES: usize = 16;
    pub(crate) const MAX_TIMING_REFERENCES: usize = 4;

    pub(super) fn departures(mut self) -> Vec<Departure> {
        self.simultaneous_psfch
            .take_if(|most| PSFCH_CAPABILITIES.contains(most));
        departures(self)
    }
}

keys! {
    /// A [`PsfchMapping`] as a file has it.
    struct MappingKeys {
        is_modulo as "psfch_mapping": bool = false
            => words(&[("standard", false), ("modulo", true)]).on_air();
        selects as "psfch_channel_selection": bool = false => boolean().on_air();
    }
}

impl MappingKeys {
    fn rule() -> Rule {
        let read = |table: &Field, keys: Self| match (keys.is_modulo, keys.selects) {
            (false, false) => Ok(PsfchMapping::Standard),
            (true, false) => Ok(PsfchMapping::Modulo),
            (true, true) => Ok(PsfchMapping::ChannelSelection),
            (false, true) => {
                let help = "add psfch_mapping = \"modulo\"";
                table.refuse("psfch_channel_selection", "needs the modulo mapping", help)
            }
        };
        let write = |mapping: PsfchMapping| Self {
            is_modulo: mapping != PsfchMapping::Standard,
            selects: mapping == PsfchMapping::ChannelSelection,
        };
        flattened::<Self>().then(read).written_as(write)
    }
}

/// lte64-3: how the blocks of LTE's transmission format 1 are sized.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

keys! {
    /// The proposals for LTE, which act on MCS 0 to 28 of transmission format 1.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct LteProposals {
        /// lte64-1: 16QAM from MCS 10, and 64QAM from 18.
        switches_early as "lte_mcs_table": bool = false
            => words(&[("standard", false), ("proposed", true)]).on_air();
        scaling as "lte_tbs_scaling": TbsScaling = TbsScaling::Standard
            => words(&TbsScaling::NAMED).on_air();
    }
}

/// A key that is not at the standard's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Departure {
    pub(crate) key: &'static str,
    /// Whether it changes what is on the air, so that all radios must share it.
    pub(crate) is_on_air: bool,
}

/// The keys of `proposals` that are not at their defaults.
pub(super) fn departures<T: Keys + Serialize>(proposals: T) -> Vec<Departure> {
    let rule = table::<T>();
    let written = to_value(proposals).and_then(|value| rule.write(value));
    let departure = |key: &Key| {
        written.as_ref()?.get(key.name).map(|_| Departure {
            key: key.name,
            is_on_air: key.rule.is_on_air,
        })
    };
    rule.keys().into_iter().filter_map(departure).collect()
}

/// Every proposal's key, and the `rat` that it is for.
pub(super) fn keys_by_rat() -> Vec<(&'static str, &'static str)> {
    let mut all = Vec::new();
    for (rat, rule) in [
        ("nr", table::<Proposals>()),
        ("lte", table::<LteProposals>()),
    ] {
        all.extend(rule.keys().iter().map(|key| (key.name, rat)));
    }
    all
}
