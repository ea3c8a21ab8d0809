//! One NR `[[pool]]`. The ranges are those of SL-ResourcePool in TS 38.331.

use super::{Subchannels, time_bitmap};
use crate::config::Carrier;
use crate::config::mac::PoolRules;
use crate::config::nr::{Bwp, CandidateResources, McsTable, Pool, Pscch, Psfch, Pssch, Ptrs};
use crate::config::proposals::{Proposals, PsfchMapping};
use crate::config::reader::{Field, Result, Table};

pub(super) fn pool(table: &Table, bwp: Bwp, proposals: &Proposals) -> Result<Pool> {
    let sizes: &[usize] = match proposals.extra_subchannel_sizes {
        true => &Pool::PROPOSED_SIZES,
        false => &Pool::SUBCHANNEL_SIZES,
    };
    let overheads = [0, 3, 6, 9].map(|elements| elements << u8::from(proposals.uu_x_overhead));
    let subchannels = Subchannels {
        start_prb: table.field("start_prb").integer(0..=265)?,
        size: table.field("subchannel_size").one_of(sizes)?,
        count: table
            .field("subchannels")
            .integer(1..=Pool::MAX_SUBCHANNELS)?,
    };
    subchannels.check_fit(table, "bandwidth part", bwp.prbs)?;
    let prbs = pool_prbs(table, subchannels, bwp)?;
    let x_overhead = table.optional("x_overhead", |field| field.one_of(&overheads))?;
    let mcs_tables = table.optional("additional_mcs_tables", mcs_tables)?;
    let periods_ms = table.optional("reservation_periods_ms", reservation_periods_ms)?;
    Ok(Pool {
        rules: PoolRules::read(table, proposals)?,
        start_prb: subchannels.start_prb,
        subchannel_size: subchannels.size,
        subchannels: subchannels.count,
        prbs,
        time_bitmap: time_bitmap(table.field("time_bitmap"), "10 to 160", |bits| {
            (10..=160).contains(&bits)
        })?,
        receive_in_all_slots: table.optional("receive_in_all_slots", Field::boolean)? == Some(true),
        x_overhead: x_overhead.unwrap_or(0),
        additional_mcs_tables: mcs_tables.unwrap_or_default(),
        max_reservations: table.field("max_reservations").one_of(&[2, 3])?,
        reservation_periods_ms: periods_ms.unwrap_or_default(),
        pscch: pscch(&table.field("pscch").table()?, subchannels.size)?,
        pssch: pssch(&table.field("pssch").table()?)?,
        psfch: table
            .optional("psfch", |field| {
                psfch(
                    &field.table()?,
                    subchannels.count,
                    prbs,
                    bwp,
                    proposals.psfch_mapping,
                )
            })?
            .flatten(),
        ptrs: table.optional("ptrs", |field| ptrs(&field.table()?))?,
    })
}

fn pool_prbs(table: &Table, subchannels: Subchannels, bwp: Bwp) -> Result<usize> {
    let least = subchannels.size * subchannels.count;
    let most = bwp.prbs - subchannels.start_prb;
    let prbs = table.optional("prbs", |field| {
        let prbs = field.integer(10..=Carrier::MAX_PRBS)?;
        let problem = if prbs < least {
            format!("is less than the {least} that the sub-channels take")
        } else if prbs > most {
            format!("does not fit: the bandwidth part has {most} from start_prb on")
        } else {
            return Ok(prbs);
        };
        Err(field.error(problem, format!("use {least} to {most}, or leave it out")))
    })?;
    Ok(prbs.unwrap_or(least))
}

fn without_repeats<T: PartialEq>(field: Field, list: Vec<T>) -> Result<Vec<T>> {
    if (1..list.len()).any(|index| list[..index].contains(&list[index])) {
        return Err(field.error("repeats an entry", "list each one once"));
    }
    Ok(list)
}

fn mcs_tables(field: Field) -> Result<Vec<McsTable>> {
    let allowed = "a list of \"qam256\", \"qam64-low-se\", both or neither";
    let tables = field.list(0..=2, allowed, |item| {
        item.word(&[McsTable::Qam256, McsTable::Qam64LowSe].map(|table| (table.name(), table)))
    })?;
    let mut tables = without_repeats(field, tables)?;
    // RRC has one value for both tables, so their order in the file means nothing.
    tables.sort_by_key(|&table| table != McsTable::Qam256);
    Ok(tables)
}

fn reservation_periods_ms(field: Field) -> Result<Vec<u16>> {
    field.list(0..=16, "a list of up to 16 periods", |item| {
        let allowed = "0 to 99, or a multiple of 100 up to 1000";
        let ms = item.integer_where(allowed, |ms| ms < 100 || (ms <= 1000 && ms % 100 == 0))?;
        Ok(ms as u16)
    })
}

fn pscch(table: &Table, subchannel_size: usize) -> Result<Pscch> {
    let field = table.field("prbs");
    let prbs = field.one_of(&Pscch::PRBS)?;
    if prbs > subchannel_size {
        return Err(field.error(
            format!("is wider than a sub-channel of {subchannel_size} PRBs"),
            format!("use at most {subchannel_size}, or a larger subchannel_size"),
        ));
    }
    Ok(Pscch {
        symbols: table.field("symbols").one_of(&[2, 3])?,
        prbs,
        dmrs_scramble_id: table.field("dmrs_scramble_id").integer(0..=65535)? as u16,
        reserved_bits: table.field("reserved_bits").one_of(&[2, 3, 4])?,
    })
}

fn pssch(table: &Table) -> Result<Pssch> {
    let field = table.field("dmrs_patterns");
    let allowed = "a list of one or more of 2, 3 and 4, such as [2, 3]";
    let patterns = field.list(1..=3, allowed, |item| item.one_of(&[2, 3, 4]))?;
    let twentieths = [(0.5, 10), (0.65, 13), (0.8, 16), (1.0, 20)];
    Ok(Pssch {
        dmrs_patterns: without_repeats(field, patterns)?,
        beta_offset_indices: table.field("beta_offset_indices").integers(0..=18)?,
        scaling_twentieths: table.field("scaling").number_for(&twentieths)?,
    })
}

/// A period of 0 is RRC's way to say that there is no PSFCH.
fn psfch(
    table: &Table,
    subchannels: usize,
    pool_prbs: usize,
    bwp: Bwp,
    mapping: PsfchMapping,
) -> Result<Option<Psfch>> {
    let field = table.field("period");
    let period = field.one_of(&[0, 1, 2, 4])?;
    if period == 0 {
        return Ok(None);
    }
    if bwp.length_symbols < Bwp::LEAST_SYMBOLS_WITH_PSFCH {
        return Err(field.error(
            format!(
                "needs slots of {} symbols, and bwp.length_symbols is {}",
                Bwp::LEAST_SYMBOLS_WITH_PSFCH,
                bwp.length_symbols
            ),
            "lengthen the bandwidth part, or remove [pool.psfch]",
        ));
    }
    let hop_id = table.optional("hop_id", |field| field.integer(0..=1023))?;
    Ok(Some(Psfch {
        period,
        prbs: feedback_prbs(
            table.field("rb_set"),
            period,
            subchannels,
            pool_prbs,
            mapping,
        )?,
        mapping: match mapping {
            // One slot's answer leaves nothing to select from.
            PsfchMapping::ChannelSelection if period == 1 => PsfchMapping::Modulo,
            other => other,
        },
        cyclic_shift_pairs: table.field("cyclic_shift_pairs").one_of(&[1, 2, 3, 6])?,
        min_time_gap: table.field("min_time_gap").one_of(&[2, 3])?,
        hop_id: hop_id.unwrap_or(0) as u16,
        candidate_resources: table.field("candidate_resources").word(&[
            ("start-subchannel", CandidateResources::StartSubchannel),
            (
                "allocated-subchannels",
                CandidateResources::AllocatedSubchannels,
            ),
        ])?,
    }))
}

/// Every slot and sub-channel that one PSFCH slot answers owns as many PRBs (TS 38.213 16.3).
fn feedback_prbs(
    field: Field,
    period: usize,
    subchannels: usize,
    pool_prbs: usize,
    mapping: PsfchMapping,
) -> Result<Vec<usize>> {
    let bits = field.bits()?;
    let prbs: Vec<usize> = (0..bits.len()).filter(|&prb| bits[prb]).collect();
    if let Some(last) = prbs.last().filter(|&&last| last >= pool_prbs) {
        return Err(field.error(
            format!(
                "sets PRB {last}, and the pool has PRBs 0 to {}",
                pool_prbs - 1
            ),
            format!("use at most {pool_prbs} bits, the pool's lowest PRB first"),
        ));
    }
    let owners = period * subchannels;
    if mapping != PsfchMapping::Standard && prbs.len() < owners {
        return Err(field.error(
            format!("sets {} PRBs, and the modulo mapping needs one for each of {period} slots x {subchannels} sub-channels", prbs.len()),
            format!("set at least {owners} bits to 1"),
        ));
    }
    if mapping == PsfchMapping::Standard && (prbs.is_empty() || !prbs.len().is_multiple_of(owners))
    {
        let nearest = (prbs.len() / owners).max(1) * owners;
        return Err(field.error(
            format!(
                "sets {} PRBs, which {period} slots x {subchannels} sub-channels cannot \
                 share evenly",
                prbs.len()
            ),
            format!("set a multiple of {owners} bits to 1, such as {nearest}"),
        ));
    }
    Ok(prbs)
}

fn ptrs(table: &Table) -> Result<Ptrs> {
    fn rising<const N: usize>(field: Field, least: usize, most: usize) -> Result<[usize; N]> {
        let thresholds = field.integers(least..=most)?;
        if !thresholds.is_sorted() {
            return Err(field.error("is out of order", "put the lowest threshold first"));
        }
        Ok(thresholds)
    }
    let re_offset = table.optional("re_offset", |field| field.integer(0..=3))?;
    Ok(Ptrs {
        frequency_density: rising(table.field("frequency_density"), 1, 276)?,
        time_density: rising(table.field("time_density"), 0, 29)?,
        re_offset: re_offset.unwrap_or(0),
    })
}
