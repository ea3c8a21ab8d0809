//! The two tables that take slots away from NR pools: `[tdd]` and `[sync]`.

use super::nr::numerology;
use crate::config::Carrier;
use crate::config::error::either;
use crate::config::nr::{Bwp, NrConfig, Pool, SsbAllocation, SyncConfig, Tdd, TddPattern};
use crate::config::proposals::Proposals;
use crate::config::reader::{Field, Result, Table};
use crate::time::{FRAMES_PER_CYCLE, Numerology};

const SSB_PRBS: usize = 11;
const SSB_PERIOD_FRAMES: usize = 16;

fn in_ms(period_us: u32) -> f64 {
    f64::from(period_us) / 1000.0
}

/// The slots in a period, if they are a whole number.
fn whole_slots(period_us: u32, numerology: Numerology) -> Option<usize> {
    let thousandths = period_us as usize * numerology.slots_per_ms();
    thousandths
        .is_multiple_of(1000)
        .then_some(thousandths / 1000)
}

pub(super) fn tdd(table: &Table, carrier: Carrier) -> Result<Tdd> {
    let field = table.field("reference_scs_khz");
    let reference = numerology(field)?;
    if reference > carrier.numerology {
        let help = format!("use at most {}", carrier.numerology.spacing_hz() / 1000);
        return Err(field.error("is wider than carrier.scs_khz", help));
    }
    let first = table.field("pattern1").table()?;
    let Some(second) = table.optional("pattern2", |field| field.table())? else {
        return Ok(Tdd {
            reference,
            pattern1: pattern(&first, reference, &Tdd::PERIODS_US, "for a lone pattern")?,
            pattern2: None,
        });
    };
    let mut firsts = Tdd::PERIOD_PAIRS_US.map(|(first, _)| first).to_vec();
    firsts.sort_unstable();
    firsts.dedup();
    let pattern1 = pattern(&first, reference, &firsts, "for the first of two patterns")?;
    let pairs = Tdd::PERIOD_PAIRS_US.into_iter();
    let seconds =
        pairs.filter_map(|(first, second)| (first == pattern1.period_us).then_some(second));
    let role = format!("after a pattern of {} ms", in_ms(pattern1.period_us));
    let pattern2 = pattern(&second, reference, &seconds.collect::<Vec<_>>(), &role)?;
    Ok(Tdd {
        reference,
        pattern1,
        pattern2: Some(pattern2),
    })
}

/// `periods_us` are those that the PSBCH has a code for in this `role` (TS 38.213 16.1).
fn pattern(
    table: &Table,
    reference: Numerology,
    periods_us: &[u32],
    role: &str,
) -> Result<TddPattern> {
    let period = table.field("period_ms");
    let allowed = format!(
        "{}: the PSBCH can signal no other period {role}",
        either(periods_us.iter().copied().map(in_ms))
    );
    let period_us = period.number_where(&allowed, |ms| {
        periods_us.iter().copied().find(|&us| in_ms(us) == ms)
    })?;
    let Some(slots) = whole_slots(period_us, reference) else {
        let khz = reference.spacing_hz() / 1000;
        return Err(period.error(
            format!("is not a whole number of slots at {khz} kHz"),
            "use a wider reference_scs_khz, or another period",
        ));
    };
    let allowed = format!("a whole number from 0 to {slots}, the slots in this period");
    let uplink_slots = table.field("uplink_slots");
    let uplink_slots = uplink_slots.integer_where(&allowed, |uplink| uplink <= slots)?;
    let uplink_symbols =
        table.optional("uplink_symbols", |field| match field.integer(0..=13)? {
            1.. if uplink_slots == slots => Err(field.error(
                "does not fit: uplink_slots fills the period already",
                "use 0, or fewer uplink_slots",
            )),
            symbols => Ok(symbols),
        })?;
    Ok(TddPattern {
        period_us,
        uplink_slots,
        uplink_symbols: uplink_symbols.unwrap_or(0),
    })
}

pub(super) fn sync(table: &Table, carrier: Carrier, bwp: Bwp) -> Result<SyncConfig> {
    let start = table.field("ssb_start_prb");
    let ssb_start_prb = start.integer(0..=Carrier::MAX_PRBS - SSB_PRBS)?;
    if ssb_start_prb + SSB_PRBS > bwp.prbs {
        let problem = format!(
            "puts the S-SSB's {SSB_PRBS} PRBs past the end of the bandwidth part's {}",
            bwp.prbs
        );
        return Err(match bwp.prbs.checked_sub(SSB_PRBS) {
            Some(most) => start.error(problem, format!("use at most {most}")),
            None => start.error(problem, "widen the bandwidth part, or remove [sync]"),
        });
    }
    let first = allocation(table, carrier)?;
    let mut taken: Vec<_> = first.slots().collect();
    let mut further = |field: Field| {
        let table = field.table()?;
        let further = allocation(&table, carrier)?;
        if let Some(slot) = further.slots().find(|slot| taken.contains(slot)) {
            return Err(table.field("offset_slots").error(
                format!("puts an S-SSB in slot {slot}, which another allocation has"),
                "give each allocation its own slots: a radio cannot listen while it sends",
            ));
        }
        taken.extend(further.slots());
        Ok(further)
    };
    Ok(SyncConfig {
        ssb_start_prb,
        first,
        second: table.optional("second", &mut further)?,
        third: table.optional("third", &mut further)?,
    })
}

fn allocation(table: &Table, carrier: Carrier) -> Result<SsbAllocation> {
    let counts = [1, 2, 4, 8, 16, 32, 64];
    let sync = SsbAllocation {
        ssbs_per_period: table.field("ssbs_per_period").one_of(&counts)?,
        offset_slots: table.field("offset_slots").integer(0..=1279)?,
        interval_slots: table.field("interval_slots").integer(0..=639)?,
    };
    let period = SSB_PERIOD_FRAMES * carrier.numerology.slots_per_frame();
    let gaps = sync.ssbs_per_period - 1;
    let last = sync.offset_slots + (sync.interval_slots + 1) * gaps;
    if last < period {
        return Ok(sync);
    }
    let (key, help) = if sync.offset_slots + gaps < period {
        let most = (period - 1 - sync.offset_slots) / gaps - 1;
        let help = format!("use at most {most}, or a lower offset_slots");
        ("interval_slots", help)
    } else {
        ("offset_slots", format!("use at most {}", period - 1 - gaps))
    };
    let problem = format!("puts an S-SSB in slot {last} of a 160 ms period that has {period}");
    Err(table.field(key).error(problem, help))
}

/// Refuses S-SSB allocations that break what proposals sync-1 to sync-3 ask of them.
pub(super) fn check_proposed_groups(root: &Table, config: &NrConfig) -> Result<()> {
    let (group, frames) = (
        config.proposals.ssb_qcl_group,
        config.proposals.ssb_window_frames,
    );
    let allocations = config.sync.iter().flat_map(|sync| sync.allocations());
    for times in allocations.flatten() {
        let count = times.ssbs_per_period;
        let most_apart = frames * config.carrier.numerology.slots_per_frame() / count;
        let (key, problem, help) = if !count.is_multiple_of(group) {
            let problem = format!("does not divide ssbs_per_period = {count}");
            (
                "ssb_qcl_group",
                problem,
                format!("use at most {count}, or more S-SSBs"),
            )
        } else if frames < SSB_PERIOD_FRAMES && times.interval_slots >= most_apart {
            let problem = format!(
                "cannot hold {count} S-SSBs with interval_slots = {}",
                times.interval_slots
            );
            let help = match most_apart.checked_sub(1) {
                Some(most) => format!("use an interval_slots of at most {most}, or more frames"),
                None => "use more frames, or fewer ssbs_per_period".into(),
            };
            ("ssb_window_frames", problem, help)
        } else {
            continue;
        };
        return Proposals::blame(root, key, problem, help);
    }
    Ok(())
}

/// Whether the TDD patterns leave each slot of their joint period to sidelink (TS 38.214 8).
fn open_slots(tdd: Tdd, carrier: Carrier, bwp: Bwp) -> Vec<bool> {
    let symbols = carrier.prefix.symbols_per_slot();
    let scale = carrier.numerology.slots_per_ms() / tdd.reference.slots_per_ms();
    let patterns = [Some(tdd.pattern1), tdd.pattern2].into_iter().flatten();
    patterns
        .flat_map(|pattern| {
            let slots = pattern.period_us as usize * carrier.numerology.slots_per_ms() / 1000;
            let uplink = (pattern.uplink_slots * symbols + pattern.uplink_symbols) * scale;
            // The symbols before the BWP's first need not be uplink.
            let open = (uplink + bwp.start_symbol) / symbols;
            (0..slots).map(move |slot| slot + open >= slots)
        })
        .collect()
}

/// Refuses a configuration that leaves a pool no slot at all. Only TDD can take that many.
pub(super) fn check_open_slots(root: &Table, config: &NrConfig) -> Result<()> {
    let Some(tdd) = config.tdd else { return Ok(()) };
    let open = open_slots(tdd, config.carrier, config.bwp);
    if !open.contains(&true) {
        return Err(root.field("tdd").error(
            "leaves no slot open to sidelink",
            "set uplink_slots to 1 or more, or remove [tdd] to open every slot",
        ));
    }
    let Some(sync) = config.sync else {
        return Ok(());
    };
    let period = SSB_PERIOD_FRAMES * config.carrier.numerology.slots_per_frame();
    let mut free: Vec<bool> = open.into_iter().cycle().take(period).collect();
    for allocation in sync.allocations().into_iter().flatten() {
        allocation.slots().for_each(|slot| free[slot] = false);
    }
    let slots = free.iter().filter(|&&free| free).count() * FRAMES_PER_CYCLE / SSB_PERIOD_FRAMES;
    // Slots that do not fill a whole bitmap are reserved.
    let starved = |pool: &Pool| pool.time_bitmap.len() > slots;
    match config.pools.iter().position(starved) {
        None => Ok(()),
        Some(pool) => Err(root.field("sync").error(
            format!(
                "leaves {slots} of the slots that [tdd] opens in 10.24 s, too few to fill \
                 pool[{pool}].time_bitmap once"
            ),
            "use fewer ssbs_per_period, or more uplink_slots",
        )),
    }
}
