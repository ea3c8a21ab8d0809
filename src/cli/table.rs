//! Events as a table for people.

use std::io::{self, Write};

use crate::analysis::{Finding, LossKind};
use crate::config::Config;
use crate::config::nr::NrConfig;
use crate::event::{CastType, Event, Pssch, Record};
use crate::nr::{self, Grant};
use crate::runtime::Moment;
use crate::stack::{Content, Packet};

/// The payload bytes that a row shows.
const PREVIEW_BYTES: usize = 6;
const FAILED: &str = "CRC FAILED";

pub(super) struct Table {
    nr: Option<NrConfig>,
    sample_rate_hz: f64,
    has_heading: bool,
}

impl Table {
    pub(super) fn new(config: &Config, sample_rate_hz: f64) -> Self {
        Self {
            nr: config.nr().cloned(),
            sample_rate_hz,
            has_heading: false,
        }
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.nr = config.nr().cloned();
    }

    pub(super) fn write(
        &mut self,
        event: &Event,
        payload: &[u8],
        packets: &[Packet],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let (channel, place, content) = self.describe_event(event, payload);
        let (channel, snr, cfo) = match event.measurements {
            Some(measured) => (
                channel.into(),
                format!("{:.1}", measured.snr_db),
                format!("{:+}", measured.cfo_hz.round() as i32),
            ),
            None => (format!("{channel} tx"), String::new(), String::new()),
        };
        let collided = event.measurements.is_some_and(|heard| heard.collision);
        let content = content + if collided { ", in a collision" } else { "" };
        self.row(
            Some(Moment::of(event)),
            [&channel, &place, &snr, &cfo, &content],
            out,
        )?;
        (packets.iter())
            .try_for_each(|it| self.row(None, ["packet", "", "", "", &describe_packet(it)], out))
    }

    pub(super) fn write_finding(
        &mut self,
        moment: Moment,
        finding: &Finding,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let (kind, place, content) = match finding {
            Finding::Loss(loss) => {
                let what = if loss.kind == LossKind::Failed {
                    "failed"
                } else {
                    "reserved, and did not come"
                };
                let from = loss
                    .source
                    .map_or(String::new(), |source| format!(" from {source}"));
                let with = loss
                    .with
                    .map_or(String::new(), |other| format!(", with {other}"));
                let place = subchannels(loss.pool, loss.subchannel, loss.subchannels);
                (
                    "loss",
                    place,
                    format!("a block{from} {what}: {}{with}", loss.cause.words()),
                )
            }
            Finding::Fault(it) => (
                "fault",
                String::new(),
                format!("{}: {} ({})", it.source, it.detail, it.clause),
            ),
            Finding::TestPacket(it) => {
                let latency = it
                    .latency_ms
                    .map_or(String::new(), |ms| format!(" after {ms:.1} ms"));
                (
                    "test",
                    String::new(),
                    format!("packet {} from {}{latency}", it.sequence, it.source),
                )
            }
            Finding::Occupancy { .. } => return Ok(()),
        };
        self.row(Some(moment), [kind, &place, "", "", &content], out)
    }

    /// The label and the comment of a transmission's box.
    pub(super) fn annotation(&self, event: &Event, payload: &[u8]) -> [String; 2] {
        let (channel, _, content) = self.describe_event(event, payload);
        let has_failed = channel == "PSSCH" && payload.is_empty() && !event.is_likely_repeat();
        let snr = event
            .measurements
            .map_or(String::new(), |it| format!(", SNR {:.1} dB", it.snr_db));
        [
            format!("{channel}{}", if has_failed { " failed" } else { "" }),
            content + &snr,
        ]
    }

    fn row(
        &mut self,
        moment: Option<Moment>,
        cells: [&str; 5],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let mut row = |time: &str, slot: &str, [channel, place, snr, cfo, content]: [&str; 5]| {
            writeln!(
                out,
                "{time:>10}  {slot:>8}  {channel:<8} {place:<12} {snr:>6} {cfo:>7}  {content}"
            )
        };
        if !std::mem::replace(&mut self.has_heading, true) {
            row(
                "time ms",
                "DFN:slot",
                ["channel", "resource", "SNR dB", "CFO Hz", "content"],
            )?;
        }
        let Some(Moment { dfn, slot, sample }) = moment else {
            return row("", "", cells);
        };
        let or_unknown = |value: Option<u16>| value.map_or("?".into(), |value| value.to_string());
        let time = format!("{:.3}", sample as f64 / self.sample_rate_hz * 1e3);
        row(
            &time,
            &format!("{}:{:<2}", or_unknown(dfn), or_unknown(slot.map(u16::from))),
            cells,
        )
    }

    /// As [`Self::describe`], with the reason for a missing payload that is no failure.
    fn describe_event(&self, event: &Event, payload: &[u8]) -> (&'static str, String, String) {
        let (channel, place, mut content) = self.describe(&event.record, payload);
        if event.shed {
            content = content.replace(FAILED, "not decoded, to save time");
        } else if event.is_likely_repeat() {
            content = content.replace(FAILED, "likely a repeat of a decoded block");
        }
        (channel, place, content)
    }

    /// The channel, where it lies, and what it says.
    fn describe(&self, record: &Record, payload: &[u8]) -> (&'static str, String, String) {
        let coverage = |in_coverage| {
            if in_coverage {
                "in coverage"
            } else {
                "out of coverage"
            }
        };
        match record {
            Record::Ssb(ssb) => (
                "S-SSB",
                String::new(),
                format!(
                    "SLSS ID {}, {}, TDD {:#05x}{}",
                    ssb.slss_id,
                    coverage(ssb.in_coverage),
                    ssb.tdd_config,
                    self.describe_tdd(ssb.tdd_config)
                ),
            ),
            Record::LteSsb(ssb) => (
                "SLSS",
                String::new(),
                format!(
                    "SLSS ID {}, {}, {} PRBs",
                    ssb.slss_id,
                    coverage(ssb.in_coverage),
                    ssb.bandwidth_prbs
                ),
            ),
            Record::Psfch(psfch) => (
                "PSFCH",
                format!("p{} PRB {}", psfch.pool, psfch.prb),
                format!(
                    "{}, m0 {}{}",
                    if psfch.ack { "ACK" } else { "NACK" },
                    psfch.m0,
                    (psfch.sequence_group).map_or(String::new(), |u| format!(", group {u}"))
                ),
            ),
            Record::Pssch(pssch) => (
                "PSSCH",
                subchannels(pssch.pool, pssch.subchannel, pssch.subchannels),
                self.describe_pssch(pssch, payload),
            ),
            Record::LtePssch(pssch) => {
                let transmission = if pssch.sci1.retransmission == 0 {
                    "first"
                } else {
                    "second"
                };
                let block = block(pssch.tbs, pssch.combined, payload);
                let content = format!(
                    "{transmission} transmission, MCS {}, {block}",
                    pssch.sci1.mcs
                );
                (
                    "PSSCH",
                    subchannels(pssch.pool, pssch.subchannel, pssch.subchannels),
                    content,
                )
            }
        }
    }

    fn describe_tdd(&self, bits: u16) -> String {
        let patterns = self
            .nr
            .iter()
            .flat_map(|it| nr::read_tdd_indication(it, bits));
        patterns
            .map(|(us, slots)| format!(", {slots} uplink slots in {} ms", f64::from(us) / 1e3))
            .collect()
    }

    fn describe_pssch(&self, pssch: &Pssch, payload: &[u8]) -> String {
        let grant = self.nr.as_ref().and_then(|config| {
            Grant::new(
                config,
                config.pools.get(usize::from(pssch.pool))?,
                &pssch.sci1,
            )
            .ok()
        });
        let modulation = grant.map_or("", |grant| grant.modulation.name());
        let layers = if pssch.sci1.dmrs_ports == 2 {
            " x2"
        } else {
            ""
        };
        let mcs = format!("MCS {} {modulation}{layers}", pssch.sci1.mcs);
        let Some(sci) = pssch.sci2 else {
            return format!("{mcs}, second-stage SCI not decoded");
        };
        let cast = match sci.cast_type() {
            CastType::Broadcast => "broadcast",
            CastType::Unicast => "unicast",
            CastType::GroupcastAckNack | CastType::GroupcastNackOnly => "groupcast",
        };
        let block = block(pssch.tbs, pssch.combined, payload);
        format!(
            "{:02x} > {:04x} {cast}, HARQ {} rv {}, {mcs}, {block}",
            sci.source_id, sci.destination_id, sci.harq_id, sci.rv
        )
    }
}

fn describe_packet(packet: &Packet) -> String {
    let content = match packet.content {
        Content::Ip => "IP".into(),
        Content::NO_FAMILY => "non-IP".into(),
        Content::IEEE_1609 => "IEEE 1609".into(),
        Content::ETSI_ITS => "ETSI ITS".into(),
        Content::NonIp(family) => format!("non-IP of family {family}"),
    };
    let source = packet.source.map_or(String::new(), |id| id.to_string());
    let (destination, bytes) = (packet.destination.id, packet.bytes.len());
    format!(
        "{source} > {destination}, {content}, {bytes} B: {}",
        preview(&packet.bytes)
    )
}

fn preview(bytes: &[u8]) -> String {
    let more = if bytes.len() > PREVIEW_BYTES {
        ".."
    } else {
        ""
    };
    hex::encode(&bytes[..bytes.len().min(PREVIEW_BYTES)]) + more
}

fn subchannels(pool: u8, first: u8, count: u8) -> String {
    match count {
        0 | 1 => format!("p{pool} sub {first}"),
        _ => format!("p{pool} sub {first}-{}", first + count - 1),
    }
}

fn block(tbs: Option<u32>, combined: Option<u8>, payload: &[u8]) -> String {
    let Some(bytes) = tbs.map(|bits| bits / 8) else {
        return "reserved values in the SCI".into();
    };
    if payload.is_empty() {
        return format!("{bytes} B, {FAILED}");
    }
    let combined = combined.map_or(String::new(), |count| format!(" ({count} combined)"));
    format!("{bytes} B: {}{combined}", preview(payload))
}
