//! An NR configuration's carrier and what all its pools share. The ranges are those of TS 38.331.

use super::{center_frequency_hz, nr_pool, nr_time};
use crate::config::Carrier;
use crate::config::layer2::Layer2Config;
use crate::config::mac::MacConfig;
use crate::config::nr::{Bwp, CsiRs, NrConfig, Procedures};
use crate::config::proposals::Proposals;
use crate::config::reader::{Field, Result, Schema, Table};
use crate::config::timing::{Rat, TimingRules};
use crate::time::{CyclicPrefix, Numerology};

const PATTERN_KEYS: &[&str] = &["period_ms", "uplink_slots", "uplink_symbols"];
const ALLOCATION_KEYS: &[&str] = &["ssbs_per_period", "offset_slots", "interval_slots"];

#[rustfmt::skip]
pub(super) const KEYS: Schema = &[
    ("", &[
        "rat", "carrier", "bwp", "tdd", "sync", "pool", "csi_rs",
        "timing", "harq", "link", "congestion", "layer2", "bearer", "proposals",
    ]),
    ("carrier", &["center_frequency_hz", "scs_khz", "prbs", "cyclic_prefix"]),
    ("pool", &[
        "start_prb", "subchannel_size", "subchannels", "prbs", "time_bitmap", "x_overhead",
        "additional_mcs_tables", "max_reservations", "reservation_periods_ms",
        "receive_in_all_slots",
        "pscch", "pssch", "psfch", "ptrs", "mode2", "power", "congestion", "zone",
    ]),
    ("pool.pscch", &["symbols", "prbs", "dmrs_scramble_id", "reserved_bits"]),
    ("pool.pssch", &["dmrs_patterns", "beta_offset_indices", "scaling"]),
    ("pool.psfch", &[
        "period", "rb_set", "cyclic_shift_pairs", "min_time_gap", "hop_id", "candidate_resources",
    ]),
    ("pool.ptrs", &["frequency_density", "time_density", "re_offset"]),
    ("bwp", &["start_prb", "prbs", "start_symbol", "length_symbols"]),
    ("tdd", &["reference_scs_khz", "pattern1", "pattern2"]),
    ("tdd.pattern1", PATTERN_KEYS),
    ("tdd.pattern2", PATTERN_KEYS),
    ("sync", &[
        "ssb_start_prb", "ssbs_per_period", "offset_slots", "interval_slots", "second", "third",
    ]),
    ("sync.second", ALLOCATION_KEYS),
    ("sync.third", ALLOCATION_KEYS),
    ("csi_rs", &["ports", "first_subcarrier", "symbol"]),
];

/// The smallest sub-channel.
const MIN_BWP_PRBS: usize = 10;

pub(super) fn config(root: Table) -> Result<NrConfig> {
    let root = root.checked(KEYS)?;
    let carrier = carrier(&root.field("carrier").table()?)?;
    let bwp = root.optional("bwp", |field| bwp(&field.table()?, carrier))?;
    let bwp = bwp.unwrap_or(Bwp {
        start_prb: 0,
        prbs: carrier.prbs,
        start_symbol: 0,
        length_symbols: carrier.prefix.symbols_per_slot(),
    });
    let proposals = Proposals::read(&root)?;
    let pools = root.field("pool");
    let config = NrConfig {
        carrier,
        bwp,
        tdd: root.optional("tdd", |field| nr_time::tdd(&field.table()?, carrier))?,
        sync: root.optional("sync", |field| nr_time::sync(&field.table()?, carrier, bwp))?,
        pools: pools.tables(NrConfig::MAX_POOLS, |table| {
            nr_pool::pool(table, bwp, &proposals)
        })?,
        csi_rs: root.optional("csi_rs", |field| csi_rs(&field.table()?, carrier))?,
        proposals,
        procedures: Procedures {
            timing: TimingRules::read(&root, Rat::Nr)?,
            mac: MacConfig::read(&root)?,
            layer2: Layer2Config::read(&root, &proposals)?,
        },
    };
    nr_time::check_open_slots(&root, &config)?;
    nr_time::check_proposed_groups(&root, &config)?;
    let (blind, most) = (
        proposals.blind_transmissions,
        config.procedures.mac.harq.max_transmissions,
    );
    if blind >= most {
        let problem = "needs more transmissions than are allowed".into();
        let help = format!(
            "set harq.max_transmissions to {} or more; it is {most}",
            blind + 1
        );
        return Proposals::blame(&root, "blind_transmissions", problem, help);
    }
    Ok(config)
}

pub(super) fn numerology(field: Field) -> Result<Numerology> {
    field.number_for(&[
        (15.0, Numerology::Khz15),
        (30.0, Numerology::Khz30),
        (60.0, Numerology::Khz60),
        (120.0, Numerology::Khz120),
    ])
}

fn carrier(table: &Table) -> Result<Carrier> {
    let center_frequency_hz = center_frequency_hz(table)?;
    let numerology = numerology(table.field("scs_khz"))?;
    let prefix = table.optional("cyclic_prefix", |field| {
        let prefix = field.word(&[
            ("normal", CyclicPrefix::Normal),
            ("extended", CyclicPrefix::Extended),
        ])?;
        if prefix == CyclicPrefix::Extended && numerology != Numerology::Khz60 {
            let help = "use \"normal\", or set scs_khz = 60";
            return Err(field.error("exists only at 60 kHz", help));
        }
        Ok(prefix)
    })?;
    Ok(Carrier {
        center_frequency_hz,
        numerology,
        prefix: prefix.unwrap_or(CyclicPrefix::Normal),
        prbs: table.field("prbs").integer(11..=Carrier::MAX_PRBS)?,
    })
}

fn bwp(table: &Table, carrier: Carrier) -> Result<Bwp> {
    let integer = |key, range| table.optional(key, |field| field.integer(range));

    let start_prb = integer("start_prb", 0..=carrier.prbs - MIN_BWP_PRBS)?.unwrap_or(0);
    let free_prbs = carrier.prbs - start_prb;
    let prbs = integer("prbs", MIN_BWP_PRBS..=Carrier::MAX_PRBS)?.unwrap_or(free_prbs);
    if prbs > free_prbs {
        return Err(table.field("prbs").error(
            format!("does not fit: the carrier has {free_prbs} from start_prb = {start_prb} on"),
            format!("use at most {free_prbs}, or a lower start_prb"),
        ));
    }

    let symbols = carrier.prefix.symbols_per_slot();
    let start_symbol = integer("start_symbol", 0..=symbols - Bwp::LEAST_SYMBOLS)?.unwrap_or(0);
    let free = symbols - start_symbol;
    let length_symbols = integer("length_symbols", Bwp::LEAST_SYMBOLS..=14)?.unwrap_or(free);
    if length_symbols > free {
        return Err(table.field("length_symbols").error(
            format!(
                "does not fit: a slot has {free} symbols from start_symbol = {start_symbol} on"
            ),
            format!("use at most {free}"),
        ));
    }
    Ok(Bwp {
        start_prb,
        prbs,
        start_symbol,
        length_symbols,
    })
}

fn csi_rs(table: &Table, carrier: Carrier) -> Result<CsiRs> {
    let ports = table.field("ports").one_of(&[1, 2])?;
    let field = table.field("first_subcarrier");
    let first_subcarrier = field.integer(0..=11)?;
    if first_subcarrier % ports != 0 {
        let help = "use 0, 2, 4, 6, 8 or 10, or set ports = 1";
        return Err(field.error("is odd, and two ports take an aligned pair", help));
    }
    let last_symbol = (carrier.prefix.symbols_per_slot() - 1).min(12);
    Ok(CsiRs {
        ports,
        first_subcarrier,
        symbol: table.field("symbol").integer(3..=last_symbol)?,
    })
}
