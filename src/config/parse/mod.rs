//! From TOML tables to a [`Config`], with every rule that ties one key to another.

mod lte;
mod nr;
mod nr_pool;
mod nr_time;

use super::Config;
use super::reader::{Field, Result, Table};

pub(super) fn config(root: Table) -> Result<Config> {
    type Parser = fn(Table) -> Result<Config>;
    let nr: Parser = |root| nr::config(root).map(Config::Nr);
    let lte: Parser = |root| lte::config(root).map(Config::Lte);
    let rat = root.field("rat");
    match rat.word(&[("nr", nr), ("lte", lte)]) {
        Ok(parser) => parser(root),
        Err(error) if rat.is_given() => Err(error),
        // A misspelt `rat` is better reported as that than as a missing one.
        Err(missing) => root.checked(nr::KEYS).and(Err(missing)),
    }
}

/// The lower limit catches a number of MHz or kHz given as hertz.
pub(super) fn radio_frequency_hz(field: Field) -> Result<f64> {
    let allowed = "10 MHz to 100 GHz, written like 5_900_000_000, 5.9e9 or \"5900 MHz\"";
    field.hertz(1e7..=1e11, allowed)
}

fn center_frequency_hz(carrier: &Table) -> Result<u64> {
    Ok(radio_frequency_hz(carrier.field("center_frequency_hz"))?.round() as u64)
}

/// A pool's `time_bitmap`. `lengths` describes those that `is_length` accepts.
fn time_bitmap(field: Field, lengths: &str, is_length: fn(usize) -> bool) -> Result<Vec<bool>> {
    let bits = field.bits()?;
    if !is_length(bits.len()) {
        let help = format!("use {lengths} bits; repeat a shorter pattern until it fills them");
        return Err(field.error(format!("has {} bits", bits.len()), help));
    }
    if !bits.contains(&true) {
        return Err(field.error("leaves the pool no slot", "set at least one bit to 1"));
    }
    Ok(bits)
}

/// Where a pool's sub-channels lie, within the band that holds them.
#[derive(Clone, Copy)]
struct Subchannels {
    start_prb: usize,
    size: usize,
    count: usize,
}

impl Subchannels {
    /// Refuses sub-channels that pass the end of `band`, which has `band_prbs`.
    fn check_fit(self, pool: &Table, band: &str, band_prbs: usize) -> Result<()> {
        let Self {
            start_prb,
            size,
            count,
        } = self;
        let (needed, free) = (size * count, band_prbs.saturating_sub(start_prb));
        if needed <= free {
            return Ok(());
        }
        let problem = format!(
            "does not fit: the pool needs {needed} PRBs ({count} x {size}), and the {band} has \
             {free} from start_prb = {start_prb} on"
        );
        let (key, help) = if needed <= band_prbs {
            let help = format!("use a start_prb of at most {}", band_prbs - needed);
            match free / size {
                0 => ("start_prb", help),
                fit => ("start_prb", format!("{help}, or subchannels = {fit}")),
            }
        } else if size <= free {
            let help = format!("use at most {} sub-channels of this size", free / size);
            ("subchannels", help)
        } else {
            let help = format!("use smaller sub-channels; the whole {band} has {band_prbs} PRBs");
            ("subchannel_size", help)
        };
        Err(pool.field(key).error(problem, help))
    }
}
