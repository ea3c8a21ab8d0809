//! The rules between the keys of an LTE-V2X configuration.

use super::{Subchannels, check_time_bitmap, first_repeat};
use crate::config::carrier::Carrier;
use crate::config::layout::LteFile;
use crate::config::lte::{LteConfig, Pool, Procedures};
use crate::config::schema::{Field, Result};
use crate::config::timing::Rat;
use crate::time::{CyclicPrefix, Numerology};

const PSCCH_PRBS: usize = 2;

pub(super) fn config(mut file: LteFile, root: &Field) -> Result<LteConfig> {
    let carrier = Carrier {
        center_frequency_hz: file.carrier.center_frequency_hz,
        numerology: Numerology::Khz15,
        prefix: CyclicPrefix::Normal,
        prbs: file.carrier.prbs,
    };
    for (index, pool) in file.pool.iter_mut().enumerate() {
        check_pool(pool, &root.key("pool").item(index), carrier.prbs)?;
        pool.rules.proposals = file.proposals;
    }
    let sync_offsets = file.sync.map_or_else(Vec::new, |it| it.offset_subframes);
    if let Some(index) = first_repeat(&sync_offsets) {
        let item = root.key("sync").key("offset_subframes").item(index);
        let help = "a radio listens in one of these and sends in another, so they must differ";
        return Err(item.error("is in the list twice", help));
    }
    file.link.validate(&root.key("link"))?;
    file.bearer.is_budget_firm = root.key("bearer").has("delay_budget_ms");
    Ok(LteConfig {
        carrier,
        sync_offsets,
        pools: file.pool,
        procedures: Procedures {
            timing: file.timing.validate(&root.key("timing"), Rat::Lte)?,
            link: file.link,
            limits: file.congestion.limit,
            bearer: file.bearer,
            layer2: file.layer2,
        },
    })
}

fn check_pool(pool: &Pool, table: &Field, carrier_prbs: usize) -> Result<()> {
    let pssch = Subchannels {
        start_prb: pool.start_prb,
        size: pool.subchannel_size,
        count: pool.subchannels,
    };
    pssch.check_fit(table, "carrier", carrier_prbs)?;
    let lengths = "10, 16, 20, 30, 40, 50, 60 or 100";
    check_time_bitmap(&pool.time_bitmap, table, lengths, |bits| {
        matches!(bits, 10 | 16 | 20 | 30 | 40 | 50 | 60 | 100)
    })?;
    let Some(start) = pool.pscch_start_prb else {
        return Ok(());
    };
    let needed = PSCCH_PRBS * pssch.count;
    let pssch_end = pssch.start_prb + pssch.size * pssch.count;
    let problem = if start + needed > carrier_prbs {
        format!("puts the PSCCH's {needed} PRBs past the end of the carrier's {carrier_prbs}")
    } else if start < pssch_end && pssch.start_prb < start + needed {
        format!("puts the PSCCH's {needed} PRBs on the pool's own sub-channels")
    } else {
        return Ok(());
    };
    let help = format!(
        "keep them within the carrier and clear of the sub-channels, PRBs {} to {}",
        pssch.start_prb,
        pssch_end - 1
    );
    table.refuse("pscch_start_prb", problem, help)
}
