//! Transmissions in words, for the table and for the annotations of a recording.

use crate::config::Config;
use crate::event::{CastType, Pssch, Record, Transmission};
use crate::nr::{self, Grant};

/// How many bytes of a payload are shown.
const PREVIEW_BYTES: usize = 6;

/// The name of a transmission's channel, where it lies, and what it says.
pub(crate) fn describe(
    config: &Config,
    transmission: &Transmission,
) -> (&'static str, String, String) {
    let identity = |slss_id, in_coverage| match in_coverage {
        true => format!("SLSS ID {slss_id}, in coverage"),
        false => format!("SLSS ID {slss_id}, out of coverage"),
    };
    match transmission.record {
        Record::Ssb(ssb) => {
            let (identity, tdd) = (identity(ssb.slss_id, ssb.in_coverage), ssb.tdd_config);
            let mut content = format!("{identity}, TDD {tdd:#05x}");
            for (us, slots) in (config.nr().iter()).flat_map(|it| nr::read_tdd_indication(it, tdd))
            {
                content += &format!(", {slots} uplink slots in {} ms", f64::from(us) / 1e3);
            }
            ("S-SSB", String::new(), content)
        }
        Record::LteSsb(ssb) => {
            let identity = identity(ssb.slss_id, ssb.in_coverage);
            let content = format!("{identity}, {} PRBs", ssb.bandwidth_prbs);
            ("SLSS", String::new(), content)
        }
        Record::Psfch(psfch) => {
            let answer = if psfch.ack { "ACK" } else { "NACK" };
            let group = (psfch.sequence_group).map_or(String::new(), |u| format!(", group {u}"));
            let place = format!("p{} PRB {}", psfch.pool, psfch.prb);
            ("PSFCH", place, format!("{answer}, m0 {}{group}", psfch.m0))
        }
        Record::Pssch(pssch) => {
            let place = subchannels(pssch.pool, pssch.subchannel, pssch.subchannels);
            ("PSSCH", place, nr_pssch(config, &pssch, transmission))
        }
        Record::LtePssch(pssch) => {
            let which = match pssch.sci1.retransmission {
                0 => "first",
                _ => "second",
            };
            let place = subchannels(pssch.pool, pssch.subchannel, pssch.subchannels);
            let block = block(pssch.tbs, pssch.combined, transmission);
            let content = format!("{which} transmission, MCS {}, {block}", pssch.sci1.mcs);
            ("PSSCH", place, content)
        }
    }
}

fn nr_pssch(config: &Config, pssch: &Pssch, transmission: &Transmission) -> String {
    let sci1 = &pssch.sci1;
    let grant = (config.nr())
        .and_then(|nr| Grant::new(nr, nr.pools.get(usize::from(pssch.pool))?, sci1).ok());
    let modulation = grant.map_or("", |grant| grant.modulation.name());
    let layers = if sci1.dmrs_ports == 2 { " x2" } else { "" };
    let mcs = format!("MCS {} {modulation}{layers}", sci1.mcs);
    let Some(sci) = pssch.sci2 else {
        return format!("{mcs}, second-stage SCI not decoded");
    };
    let cast = match sci.cast_type() {
        CastType::Broadcast => "broadcast",
        CastType::Unicast => "unicast",
        CastType::GroupcastAckNack | CastType::GroupcastNackOnly => "groupcast",
    };
    let block = block(pssch.tbs, pssch.combined, transmission);
    format!(
        "{:02x} > {:04x} {cast}, HARQ {} rv {}, {mcs}, {block}",
        sci.source_id, sci.destination_id, sci.harq_id, sci.rv
    )
}

fn block(tbs: Option<u32>, combined: Option<u8>, transmission: &Transmission) -> String {
    let Some(bytes) = tbs.map(|bits| bits / 8) else {
        return "reserved values in the SCI".into();
    };
    let combined = combined.map_or(String::new(), |count| format!(" ({count} combined)"));
    match &transmission.payload[..] {
        [] if transmission.shed => format!("{bytes} B, not decoded, to save time"),
        [] if transmission.likely_repeat => {
            format!("{bytes} B, likely a repeat of a decoded block")
        }
        [] => format!("{bytes} B, CRC FAILED"),
        payload => format!("{bytes} B: {}{combined}", preview(payload)),
    }
}

/// The first bytes, in hex.
pub(crate) fn preview(bytes: &[u8]) -> String {
    match bytes.split_at_checked(PREVIEW_BYTES) {
        Some((first, [_, ..])) => hex::encode(first) + "..",
        _ => hex::encode(bytes),
    }
}

pub(crate) fn subchannels(pool: u8, first: u8, count: u8) -> String {
    match count {
        0 | 1 => format!("p{pool} sub {first}"),
        _ => format!("p{pool} sub {first}-{}", first + count - 1),
    }
}
