//! What a sidelink configuration implies.

use std::io::{self, Write};

use crate::analysis::config_check::{CYCLE_S, PoolCapacity, least_feedback_delay_s};
use crate::config::lte::LteConfig;
use crate::config::nr::NrConfig;
use crate::config::{Carrier, Config};
use crate::nr::{self, Plan};
use crate::time::{CyclicPrefix, Slot};

/// How many slots of each kind are listed.
const EXAMPLES: usize = 6;

fn describe_carrier(carrier: Carrier, out: &mut dyn Write) -> io::Result<()> {
    let (centre_mhz, width_mhz) = (
        carrier.center_frequency_hz as f64 / 1e6,
        carrier.bandwidth_hz() / 1e6,
    );
    let (prbs, khz) = (carrier.prbs, carrier.numerology.spacing_hz() / 1000);
    let prefix = if carrier.prefix == CyclicPrefix::Extended {
        ", extended prefix"
    } else {
        ""
    };
    writeln!(
        out,
        "  carrier      {centre_mhz} MHz, {prbs} PRBs at {khz} kHz{prefix}, {width_mhz} MHz \
         occupied"
    )?;
    writeln!(
        out,
        "  sample rate  usually {} MS/s; any from {width_mhz} MS/s up",
        carrier.usual_sample_rate_hz() / 1e6
    )
}

pub(super) fn warn_of_proposals(config: &Config) {
    for departure in config.departures() {
        let effect = match departure.is_on_air {
            true => {
                "changes what is on the air: all radios must share it, and none of them will interoperate with a standard radio"
            }
            false => "is not part of the standard, but radios need not share it",
        };
        tracing::warn!("proposals.{} {effect}", departure.key);
    }
}

pub(super) fn describe_lte(config: &LteConfig, out: &mut dyn Write) -> io::Result<()> {
    describe_carrier(config.carrier, out)?;
    match &config.sync_offsets[..] {
        [] => writeln!(
            out,
            "  SLSS         none: radios take their timing from GNSS"
        )?,
        offsets => writeln!(out, "  SLSS         in subframes {offsets:?} of every 160")?,
    }
    for (index, pool) in config.pools.iter().enumerate() {
        let last_prb = pool.start_prb + pool.subchannels * pool.subchannel_size - 1;
        writeln!(
            out,
            "  pool {index}       PRBs {} to {last_prb}: {} sub-channels of {}",
            pool.start_prb, pool.subchannels, pool.subchannel_size
        )?;
        let open = pool.time_bitmap.iter().filter(|&&open| open).count();
        writeln!(
            out,
            "    subframes  {open} of every {}",
            pool.time_bitmap.len()
        )?;
        match pool.pscch_start_prb {
            Some(first) => writeln!(
                out,
                "    PSCCH      PRBs {first} to {}",
                first + 2 * pool.subchannels - 1
            )?,
            None => writeln!(out, "    PSCCH      the first 2 PRBs of each transmission")?,
        }
    }
    Ok(())
}

/// The first few of `slots`, as `DFN:SLOT`.
fn list(plan: &Plan, slots: impl Iterator<Item = Slot>) -> String {
    let numerology = plan.timing.numerology;
    let names: Vec<_> = slots
        .take(EXAMPLES)
        .map(|slot| format!("{}:{}", slot.dfn(numerology), slot.in_frame(numerology)))
        .collect();
    names.join(" ") + " ..."
}

pub(super) fn describe_nr(config: NrConfig, out: &mut dyn Write) -> io::Result<()> {
    describe_carrier(config.carrier, out)?;
    let fft_size = config.carrier.usual_fft_size();
    let plan = Plan::new(config, fft_size);
    let (config, bwp) = (&plan.config, plan.config.bwp);
    let (last_prb, last_symbol) = (
        bwp.start_prb + bwp.prbs - 1,
        bwp.start_symbol + bwp.length_symbols - 1,
    );
    writeln!(
        out,
        "  BWP          PRBs {} to {last_prb}, symbols {} to {last_symbol}",
        bwp.start_prb, bwp.start_symbol
    )?;
    if let Some(sync) = config.sync {
        let first = bwp.start_prb + sync.ssb_start_prb;
        let slots_of = |allocation| {
            let holds = |&slot: &Slot| nr::ssb_allocation(config, slot) == Some(allocation);
            list(&plan, (0..).map(Slot).filter(holds))
        };
        let slots = slots_of(0);
        writeln!(
            out,
            "  S-SSB        PRBs {first} to {}, tdd_config {}, in slots {slots}",
            first + 10,
            nr::tdd_indication(config)
        )?;
        for (index, name) in [(1, "second"), (2, "third")] {
            if sync.allocations()[index].is_some() {
                writeln!(out, "    {name:10} in slots {}", slots_of(index))?;
            }
        }
        let allocations = sync.allocations().into_iter().flatten();
        let mut ssb_slots = allocations.flat_map(|times| times.slots().map(|n| Slot(n as i64)));
        if !ssb_slots.all(|slot| nr::ssb_fits_tdd(config, slot)) {
            tracing::warn!(
                "[tdd] closes some of the S-SSB slots, and no S-SSB can be sent in those"
            );
        }
    } else {
        writeln!(
            out,
            "  S-SSB        none: a receiver learns the DFN only from --start"
        )?;
    }
    (0..config.pools.len()).try_for_each(|index| describe_pool(&plan, index, out))
}

fn describe_pool(plan: &Plan, index: usize, out: &mut dyn Write) -> io::Result<()> {
    let (config, pool, slots) = (
        &plan.config,
        &plan.config.pools[index],
        plan.pool_slots(index),
    );
    let [first, end] =
        [0, pool.subchannels].map(|subchannel| nr::subchannel_prb(config, pool, subchannel));
    writeln!(
        out,
        "  pool {index}       PRBs {first} to {}: {} sub-channels of {}",
        end - 1,
        pool.subchannels,
        pool.subchannel_size
    )?;
    let all_slots = || slots.starting_at(Slot(0)).map(|(slot, _)| slot);
    let per_cycle = plan.timing.numerology.slots_per_cycle();
    writeln!(
        out,
        "    slots      {} of the {per_cycle} in {CYCLE_S} s: {}",
        slots.per_cycle(),
        list(plan, all_slots())
    )?;
    writeln!(
        out,
        "    PSCCH      {} PRBs by {} symbols, SCI 1-A of {} bits",
        pool.pscch.prbs,
        pool.pscch.symbols,
        nr::sci1_bits(pool)
    )?;
    if let Some(hindrance) = pool.why_it_cannot_send() {
        writeln!(out, "    sending    none: {hindrance}")?;
    }
    if let Some(capacity) = PoolCapacity::of(plan, index) {
        writeln!(
            out,
            "    PSSCH      {} to {} bytes on one layer, {:.1} Mbit/s at most",
            capacity.least_tbs / 8,
            capacity.most_tbs / 8,
            capacity.peak_mbit_per_s
        )?;
    }
    let Some(psfch) = &pool.psfch else {
        return writeln!(out, "    PSFCH      none: no HARQ feedback");
    };
    let psfch_slots = all_slots().filter(|&slot| plan.has_psfch(index, slot) == Some(true));
    let resources = nr::Occasion::count(pool, 1);
    writeln!(
        out,
        "    PSFCH      {resources} resources for each slot and sub-channel, in slots {}",
        list(plan, psfch_slots)
    )?;
    writeln!(
        out,
        "               {:.2} ms or more from the end of a PSSCH to its answer",
        least_feedback_delay_s(plan, psfch) * 1e3
    )
}
