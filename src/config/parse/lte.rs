//! An LTE-V2X configuration. The ranges are those of SL-CommResourcePoolV2X in TS 36.331.

use super::{Subchannels, center_frequency_hz, time_bitmap};
use crate::config::Carrier;
use crate::config::lte::{
    CARRIER_PRBS, LteConfig, MAX_POOLS, MAX_SUBCHANNELS, Pool, Procedures, SUBCHANNEL_SIZES,
    SYNC_PERIOD_SUBFRAMES,
};
use crate::config::mac::lte::PoolRules;
use crate::config::proposals::LteProposals;
use crate::config::reader::{Field, Result, Schema, Table};
use crate::time::{CyclicPrefix, Numerology};

const KEYS: Schema = &[
    (
        "",
        &[
            "rat",
            "carrier",
            "sync",
            "pool",
            "timing",
            "link",
            "congestion",
            "bearer",
            "layer2",
            "proposals",
        ],
    ),
    ("sync", &["offset_subframes"]),
    ("carrier", &["center_frequency_hz", "prbs"]),
    (
        "pool",
        &[
            "start_prb",
            "subchannel_size",
            "subchannels",
            "adjacent",
            "pscch_start_prb",
            "time_bitmap",
            "reservation_periods_ms",
            "mode4",
            "power",
            "congestion",
        ],
    ),
];

const PSCCH_PRBS: usize = 2;

pub(super) fn config(root: Table) -> Result<LteConfig> {
    let root = root.checked(KEYS)?;
    let table = root.field("carrier").table()?;
    let carrier = Carrier {
        center_frequency_hz: center_frequency_hz(&table)?,
        numerology: Numerology::Khz15,
        prefix: CyclicPrefix::Normal,
        prbs: table.field("prbs").one_of(&CARRIER_PRBS)?,
    };
    let proposals = LteProposals::read(&root)?;
    let pools = root.field("pool");
    let pools = pools.tables(MAX_POOLS, |table| pool(table, carrier.prbs, proposals))?;
    let sync = root.optional("sync", |field| sync_offsets(&field.table()?))?;
    Ok(LteConfig {
        carrier,
        sync_offsets: sync.unwrap_or_default(),
        pools,
        procedures: Procedures::read(&root)?,
    })
}

fn sync_offsets(table: &Table) -> Result<Vec<usize>> {
    let (field, mut earlier) = (table.field("offset_subframes"), Vec::new());
    let allowed = "a list of one to three subframes, such as [0, 80]";
    field.list(1..=3, allowed, |item| {
        let offset = item.integer(0..=SYNC_PERIOD_SUBFRAMES - 1)?;
        if earlier.contains(&offset) {
            let help = "a radio listens in one of these and sends in another, so they must differ";
            return Err(item.error("is in the list twice", help));
        }
        earlier.push(offset);
        Ok(offset)
    })
}

fn pool(table: &Table, carrier_prbs: usize, proposals: LteProposals) -> Result<Pool> {
    let subchannels = Subchannels {
        start_prb: table.field("start_prb").integer(0..=99)?,
        size: table.field("subchannel_size").one_of(&SUBCHANNEL_SIZES)?,
        // RRC can signal only 1, 3, 5, 8, 10, 15 and 20, but the waveform is defined for all.
        count: table.field("subchannels").integer(1..=MAX_SUBCHANNELS)?,
    };
    subchannels.check_fit(table, "carrier", carrier_prbs)?;
    let bitmap = table.optional("time_bitmap", |field| {
        time_bitmap(field, "10, 16, 20, 30, 40, 50, 60 or 100", |bits| {
            matches!(bits, 10 | 16 | 20 | 30 | 40 | 50 | 60 | 100)
        })
    })?;
    Ok(Pool {
        start_prb: subchannels.start_prb,
        subchannel_size: subchannels.size,
        subchannels: subchannels.count,
        pscch_start_prb: pscch_start_prb(table, subchannels, carrier_prbs)?,
        // 20 divides the 10240 subframes of a cycle, so none is reserved.
        time_bitmap: bitmap.unwrap_or_else(|| vec![true; 20]),
        rules: PoolRules::read(table, proposals)?,
    })
}

fn pscch_start_prb(
    table: &Table,
    pssch: Subchannels,
    carrier_prbs: usize,
) -> Result<Option<usize>> {
    let field = table.field("pscch_start_prb");
    if table.optional("adjacent", Field::boolean)?.unwrap_or(true) {
        if field.is_given() {
            let help = "set adjacent = false, or remove this key";
            return Err(field.error("has no meaning in an adjacent pool", help));
        }
        return Ok(None);
    }
    let start = field.integer(0..=99)?;
    let needed = PSCCH_PRBS * pssch.count;
    let pssch_end = pssch.start_prb + pssch.size * pssch.count;
    let problem = if start + needed > carrier_prbs {
        format!("puts the PSCCH's {needed} PRBs past the end of the carrier's {carrier_prbs}")
    } else if start < pssch_end && pssch.start_prb < start + needed {
        format!("puts the PSCCH's {needed} PRBs on the pool's own sub-channels")
    } else {
        return Ok(Some(start));
    };
    let help = format!(
        "keep them within the carrier and clear of the sub-channels, PRBs {} to {}",
        pssch.start_prb,
        pssch_end - 1
    );
    Err(field.error(problem, help))
}
