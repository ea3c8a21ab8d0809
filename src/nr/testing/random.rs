//! Random valid configurations, and traffic that a perfect receiver decodes.

use fastrand::Rng;

use crate::config::Config;
use crate::config::nr::{NrConfig, Tdd};
use crate::event::{CastType, Psfch, Pssch, Record, Sci1, Sci2, Sci2Format, Ssb};
use crate::nr::{self, Plan, psfch, sci, sendable};
use crate::time::Slot;

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// One or more of `choices`, in their order.
fn some_of<T: Copy>(random: &mut Rng, choices: &[T]) -> Vec<T> {
    let mask = random.u32(1..1 << choices.len());
    (0..choices.len())
        .filter(|i| mask >> i & 1 == 1)
        .map(|i| choices[i])
        .collect()
}

fn bitmap(random: &mut Rng, len: usize, ones: usize) -> String {
    let mut bits: Vec<char> = (0..len).map(|i| if i < ones { '1' } else { '0' }).collect();
    random.shuffle(&mut bits);
    bits.into_iter().collect()
}

fn pool_text(random: &mut Rng, start_prb: usize, prbs: usize) -> String {
    let size = pick(random, &[10, 10, 12, 15, 20, 25, 50]).min(if prbs < 50 {
        10 + prbs / 12 % 2 * 2
    } else {
        50
    });
    let subchannels = random.usize(1..=(prbs / size).min(27));
    let control_prbs = pick(random, &[10, 12, 15, 20, 25]).min(size);
    let slots = random.usize(10..=160);
    let (open, tables) = (random.usize(slots / 2..=slots), random.usize(..4));
    let mut text = format!(
        "[[pool]]\nstart_prb = {start_prb}\nsubchannel_size = {size}\nsubchannels = {subchannels}\nprbs = {prbs}\n\
         time_bitmap = \"{}\"\nx_overhead = {}\nadditional_mcs_tables = {:?}\nmax_reservations = {}\nreservation_periods_ms = {:?}\n\
         [pool.pscch]\nsymbols = {}\nprbs = {control_prbs}\ndmrs_scramble_id = {}\nreserved_bits = {}\n\
         [pool.pssch]\ndmrs_patterns = {:?}\nbeta_offset_indices = {:?}\nscaling = {}\n",
        bitmap(random, slots, open),
        pick(random, &[0, 3, 6, 9]),
        [
            &[][..],
            &["qam256"],
            &["qam64-low-se"],
            &["qam256", "qam64-low-se"]
        ][tables],
        random.usize(2..=3),
        &[0, 5, 20, 100, 500, 1000][..random.usize(..=6)],
        random.usize(2..=3),
        random.u16(..),
        random.usize(2..=4),
        some_of(random, &[2, 3, 4]),
        [(); 4].map(|()| random.usize(..=18)),
        pick(random, &["0.5", "0.65", "0.8", "1.0"]),
    );
    if random.bool() {
        let period = pick(random, &[1, 2, 4]);
        let used = random.usize(1..=prbs / (subchannels * period)) * subchannels * period;
        text += &format!(
            "[pool.psfch]\nperiod = {period}\nrb_set = \"{}\"\ncyclic_shift_pairs = \
             {}\nmin_time_gap = {}\nhop_id = {}\ncandidate_resources = {:?}\n",
            bitmap(random, prbs, used),
            pick(random, &[1, 2, 3, 6]),
            random.usize(2..=3),
            random.usize(..1024),
            pick(random, &["start-subchannel", "allocated-subchannels"]),
        );
    }
    if random.u8(..4) == 0 {
        let (few, low) = (random.usize(1..30), random.usize(..10));
        let offset = random.usize(..4);
        text += &format!(
            "[pool.ptrs]\nfrequency_density = [{few}, {}]\ntime_density = [{low}, {}, \
             {}]\nre_offset = {offset}\n",
            few + 20,
            low + 6,
            low + 14
        );
    }
    text
}

/// Text that is often, but not always, valid.
fn config_text(random: &mut Rng) -> String {
    let (khz, prbs) = (
        pick(random, &[15, 30, 60, 120]),
        pick(random, &[11, 24, 32, 38, 51, 52, 66, 78, 106]),
    );
    let extended = khz == 60 && random.bool();
    let symbols = if extended { 12 } else { 14 };
    let bwp_prbs = random.usize((prbs * 3 / 4).max(11)..=prbs);
    let length = if random.bool() {
        symbols
    } else {
        random.usize(7..=symbols)
    };
    let mut text = format!(
        "rat = \"nr\"\n[carrier]\ncenter_frequency_hz = {}\nscs_khz = {khz}\nprbs = {prbs}\ncyclic_prefix = {:?}\n\
         [bwp]\nstart_prb = {}\nprbs = {bwp_prbs}\nstart_symbol = {}\nlength_symbols = {length}\n",
        5_855_010_000 + 15_000 * random.u64(..4000),
        if extended { "extended" } else { "normal" },
        random.usize(..=prbs - bwp_prbs),
        random.usize(..=symbols - length),
    );
    if random.u8(..4) == 0 {
        let (first, second) = pick(random, &Tdd::PERIOD_PAIRS_US);
        text += &format!("[tdd]\nreference_scs_khz = {khz}\n");
        for (number, period_us) in [(1, first), (2, second)]
            .into_iter()
            .take(random.usize(1..=2))
        {
            let slots = (period_us * khz / 15_000).saturating_sub(1);
            let (period_ms, symbols) = (f64::from(period_us) / 1e3, random.usize(..symbols));
            text += &format!(
                "pattern{number} = {{ period_ms = {period_ms}, uplink_slots = {slots}, \
                 uplink_symbols = {symbols} }}\n"
            );
        }
    }
    if random.u8(..4) > 0 {
        text += &format!(
            "[sync]\nssb_start_prb = {}\nssbs_per_period = {}\noffset_slots = {}\ninterval_slots = {}\n",
            random.usize(..=bwp_prbs - 11),
            random.usize(1..=2),
            random.usize(..100),
            random.usize(..10)
        );
    }
    let split = if bwp_prbs >= 22 && random.u8(..3) == 0 {
        random.usize(11..=bwp_prbs - 11)
    } else {
        bwp_prbs
    };
    let gap = random.usize(..=1);
    text += &pool_text(random, gap, split - gap);
    if split < bwp_prbs {
        text += &pool_text(random, split, bwp_prbs - split);
    }
    if random.bool() {
        let ports = random.usize(1..=2);
        let (first, symbol) = (
            ports * random.usize(..12 / ports),
            random.usize(3..symbols - 1),
        );
        text +=
            &format!("[csi_rs]\nports = {ports}\nfirst_subcarrier = {first}\nsymbol = {symbol}\n");
    }
    text
}

pub(crate) fn config(random: &mut Rng) -> (String, NrConfig) {
    loop {
        let text = config_text(random);
        if let Ok(Config::Nr(config)) = Config::parse(&text, "random") {
            return (text, config);
        }
    }
}

/// A legal first transmission from `subchannel` on, if one random try finds it.
fn pssch(
    random: &mut Rng,
    plan: &Plan,
    slot: Slot,
    index: usize,
    subchannel: usize,
    layers: u8,
) -> Option<Pssch> {
    let pool = &plan.config.pools[index];
    let width = random.usize(1..=pool.subchannels - subchannel);
    let next_friv = if width < pool.subchannels {
        nr::first_friv(pool, width + 1)
    } else {
        nr::first_friv(pool, width) + 1
    };
    let blank = sci::parse_sci1(pool, random.u128(..));
    let sci1 = Sci1 {
        frequency_assignment: random.u16(nr::first_friv(pool, width)..next_friv),
        format: blank.format % 2,
        dmrs_ports: random.u8(1..=layers),
        ..blank
    };
    let mut sci2 = sci::parse_sci2(sci1.format, random.u128(..));
    sci2.rv = 0;
    if sci1.format == 0 && random.bool() {
        sci2.format = Sci2Format::A {
            cast_type: CastType::Unicast,
            csi_request: true,
        };
    }
    let draft = Pssch {
        pool: index as u8,
        subchannel: subchannel as u8,
        sci1,
        sci2: Some(sci2),
        pscch_occ: random.u8(..3),
        crc_ok: true,
        ..Pssch::default()
    };
    completed(plan, slot, draft, 0.9)
}

/// `draft` for `slot`, if it is legal there and its code rate is no more than `max_rate`.
fn completed(plan: &Plan, slot: Slot, draft: Pssch, max_rate: f32) -> Option<Pssch> {
    let mut record = Record::Pssch(draft);
    sendable::complete(plan, slot, &mut record).ok()?;
    let Record::Pssch(pssch) = record else {
        return None;
    };
    (sendable::code_rate(plan, slot, &pssch)? <= max_rate).then_some(pssch)
}

/// Transmissions that do not collide, in the order in which a receiver reports them. Some repeat
/// the previous block with another redundancy version.
pub(crate) fn traffic(
    random: &mut Rng,
    plan: &Plan,
    slots: std::ops::Range<i64>,
    layers: u8,
) -> Vec<(Slot, Record, Vec<u8>)> {
    let mut sent: Vec<(Slot, Record, Vec<u8>)> = Vec::new();
    let mut last_block: Option<(Slot, Pssch, Vec<u8>)> = None;
    for slot in slots.map(Slot) {
        if nr::ssb_allocation(&plan.config, slot).is_some() && nr::ssb_fits_tdd(&plan.config, slot)
        {
            let ssb = Ssb {
                slss_id: random.u16(..672),
                in_coverage: random.bool(),
                tdd_config: nr::tdd_indication(&plan.config),
            };
            sent.push((slot, Record::Ssb(ssb), Vec::new()));
        }
        for (index, pool) in plan.config.pools.iter().enumerate() {
            let mut subchannel = 0;
            while subchannel < pool.subchannels {
                let repeat = last_block.take().filter(|(earlier, block, _)| {
                    *earlier < slot && usize::from(block.pool) == index
                });
                let repeat = repeat.and_then(|(_, block, payload)| {
                    let sci2 = block.sci2.map(|sci| Sci2 {
                        rv: random.u8(1..4),
                        ..sci
                    });
                    Some((
                        completed(
                            plan,
                            slot,
                            Pssch {
                                subchannel: subchannel as u8,
                                sci2,
                                ..block
                            },
                            2.0,
                        )?,
                        payload,
                    ))
                });
                let block = repeat.or_else(|| {
                    let block = (0..20)
                        .find_map(|_| pssch(random, plan, slot, index, subchannel, layers))?;
                    let payload: Vec<u8> = (0..block.tbs? / 8).map(|_| random.u8(..)).collect();
                    last_block = Some((slot, block, payload.clone()));
                    Some((block, payload))
                });
                subchannel += block
                    .as_ref()
                    .map_or(1, |(block, _)| usize::from(block.subchannels))
                    + random.usize(..4) / 3;
                sent.extend(block.map(|(block, payload)| (slot, Record::Pssch(block), payload)));
            }
        }
        for (index, pool) in plan.config.pools.iter().enumerate() {
            let Some(config) = pool
                .psfch
                .as_ref()
                .filter(|_| plan.has_psfch(index, slot) == Some(true))
            else {
                continue;
            };
            for &prb in &config.prbs {
                for m0 in psfch::first_shifts(config) {
                    let psfch = Psfch {
                        sequence_group: None,
                        pool: index as u8,
                        prb: prb as u16,
                        m0: m0 as u8,
                        ack: random.bool(),
                    };
                    sent.extend(
                        (random.u8(..8) == 0).then(|| (slot, Record::Psfch(psfch), Vec::new())),
                    );
                }
            }
        }
    }
    sent
}
