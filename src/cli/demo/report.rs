//! What the platoon's logs show.

use std::io::{self, Write};

use super::car::{Log, platoon};
use crate::analysis::sync_text;
use crate::config::Config;

pub(super) fn timing(
    config: &Config,
    logs: &[Log],
    seconds: f64,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut lines = Vec::new();
    for (number, (car, log)) in (1..).zip(platoon(config).iter().zip(logs)) {
        if let Some(sky_s) = &car.sky_s {
            lines.push((sky_s.start, format!("car {number} sees the satellites")));
            lines.push((sky_s.end, format!("car {number} loses the satellites")));
        }
        for &(time_s, choice, cfo_hz) in &log.choices {
            lines.push((
                time_s,
                format!("car {number} is {}", sync_text(config, choice, cfo_hz)),
            ));
        }
    }
    lines.retain(|(time_s, _)| *time_s < seconds);
    lines.sort_by(|a, b| a.0.total_cmp(&b.0));
    writeln!(out, "\nSynchronisation")?;
    lines
        .iter()
        .try_for_each(|(time_s, line)| writeln!(out, "{time_s:>7.2} s  {line}"))
}

/// How many of `log`'s transmissions share a slot and a sub-channel with one of `other`'s.
fn collisions(log: &Log, other: &Log) -> usize {
    let collides = |(slot, ours): &&(i64, std::ops::Range<u8>)| {
        let found = other
            .sent
            .binary_search_by_key(slot, |(slot, _)| *slot)
            .ok();
        found.is_some_and(|index| {
            other.sent[index].1.start < ours.end && ours.start < other.sent[index].1.end
        })
    };
    log.sent.iter().filter(collides).count()
}

pub(super) fn traffic(logs: &[Log], out: &mut dyn Write) -> io::Result<()> {
    writeln!(
        out,
        "\nTraffic    packets  PSSCH sent  collided  NACKs sent  delivered to the others"
    )?;
    for (index, log) in logs.iter().enumerate() {
        let others = || {
            logs.iter()
                .enumerate()
                .filter(|(other, _)| *other != index)
                .map(|(_, log)| log)
        };
        let delivered: Vec<_> = others()
            .map(|other| format!("{:>5}", other.received[index]))
            .collect();
        writeln!(
            out,
            "from car {}  {:>6}  {:>10}  {:>8}  {:>10}  {}",
            index + 1,
            log.packets,
            log.sent.len(),
            others().map(|other| collisions(log, other)).sum::<usize>(),
            log.nacks,
            delivered.concat()
        )?;
    }
    let sum = |count: fn(&Log) -> u64| logs.iter().map(count).sum::<u64>();
    writeln!(
        out,
        "\nIn {} selections, sensing ruled out {:.0}% of the candidate resources.",
        sum(|log| log.selections.into()),
        100.0 * sum(|log| log.excluded) as f64 / sum(|log| log.candidates).max(1) as f64
    )
}
