//! What a report takes from one line of a log.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use crate::analysis::cause::Trace;
use crate::config::parse_hertz;
use crate::event::{LossCause, SourceId};
use crate::formats::spelling::tidied;
use crate::stack::Position;

/// The fields that a report reads, of all types of event together.
#[derive(Deserialize)]
pub(super) struct Line<'a> {
    #[serde(rename = "type", borrow)]
    pub(super) type_name: Cow<'a, str>,
    utc: Option<&'a str>,
    dfn: Option<u16>,
    slot: Option<u8>,
    sample: Option<i64>,
    direction: Option<&'a str>,
    latitude_deg: Option<f64>,
    longitude_deg: Option<f64>,
    speed_m_per_s: Option<f32>,
    pool: Option<u8>,
    subchannel: Option<u8>,
    subchannels: Option<u8>,
    crc_ok: Option<bool>,
    source: Option<&'a str>,
    distance_m: Option<f64>,
    snr_db: Option<f32>,
    rsrp_dbfs: Option<f32>,
    rsrp_dbm: Option<f32>,
    #[serde(default)]
    test_sequences: Vec<u32>,
    sequence: Option<u32>,
    unicast_to: Option<&'a str>,
    latency_ms: Option<f64>,
    sent_utc: Option<&'a str>,
    sent_from: Option<Position>,
    kind: Option<&'a str>,
    cause: Option<LossCause>,
    with: Option<&'a str>,
    counter: Option<&'a str>,
    incident: Option<&'a str>,
    cbr: Option<f32>,
    share: Option<f32>,
    fault: Option<String>,
    clause: Option<String>,
    detail: Option<String>,
    pub(super) version: Option<u32>,
    pub(super) run: Option<String>,
    pub(super) part: Option<u32>,
    pub(super) l2_id: Option<&'a str>,
    pub(super) sample_rate_hz: Option<f64>,
}

pub(super) enum What {
    Block {
        trace: Trace,
        crc_ok: bool,
        distance_m: Option<f64>,
        snr_db: Option<f32>,
        rsrp_dbm: Option<f32>,
        test_sequences: Vec<u32>,
    },
    Loss {
        trace: Trace,
        has_failed: bool,
        cause: LossCause,
        with: Option<SourceId>,
        distance_m: Option<f64>,
    },
    Sent {
        sequence: u32,
        unicast_to: Option<SourceId>,
    },
    Arrived {
        source: SourceId,
        sequence: u32,
        latency_ms: Option<f64>,
        /// By the sender's clock.
        sent_us: Option<i64>,
        sent_from: Option<Position>,
    },
    Load(f32),
    Fault {
        source: SourceId,
        /// Its name, its clause and the details.
        words: [String; 3],
    },
    /// The radio's timing changed, or work was shed.
    Outage(LossCause),
    /// The radio was unplugged, or is back.
    Connected(bool),
    Other,
}

pub(super) struct Entry {
    /// Since 1970, or else since the run began.
    pub(super) time_us: i64,
    pub(super) has_utc: bool,
    /// Since the run began, by the count of samples, which no clock can set.
    pub(super) elapsed_us: Option<i64>,
    /// The DFN and the slot.
    pub(super) slot: Option<(u16, u8)>,
    pub(super) position: Option<Position>,
    /// Whether it is the first of a run.
    pub(super) is_first: bool,
    pub(super) what: What,
}

fn microseconds(text: &str) -> Option<i64> {
    Some(text.parse::<Timestamp>().ok()?.as_microsecond())
}

pub(super) fn sender(text: Option<&str>) -> Option<SourceId> {
    text?.parse().ok()
}

/// A line as `pc5` would have written it.
fn respelled(text: &[u8]) -> Option<Vec<u8>> {
    let mut fields = tidied(serde_json::from_slice(text).ok()?).ok()?;
    for (key, value) in &mut fields {
        match (key.as_str(), &*value) {
            (
                "type" | "direction" | "kind" | "cause" | "counter" | "incident",
                Value::String(word),
            ) => {
                *value = word.to_ascii_lowercase().into();
            }

            ("sample_rate_hz", Value::String(rate)) => *value = parse_hertz(rate).ok()?.into(),
            _ => {}
        }
    }
    serde_json::to_vec(&fields).ok()
}

impl<'a> Line<'a> {
    /// `spare` holds a line that had to be respelled, which takes many times as long.
    pub(super) fn parse(text: &'a [u8], spare: &'a mut Vec<u8>) -> Option<Self> {
        // The T and the Z of a time follow digits.
        let pairs = text.iter().zip(text.get(1..)?);
        let has_capitals = pairs.fold(false, |seen, (before, byte)| {
            seen | (byte.is_ascii_uppercase() & !before.is_ascii_digit())
        });
        let plain = (!has_capitals)
            .then(|| serde_json::from_slice::<Self>(text).ok())
            .flatten();
        plain.or_else(|| {
            *spare = respelled(text)?;
            serde_json::from_slice(spare).ok()
        })
    }

    pub(super) fn entry(self, sample_rate_hz: Option<f64>) -> Option<Entry> {
        let by_sample =
            || Some((self.sample? as f64 / sample_rate_hz? * 1e6).clamp(-1e15, 1e15) as i64);
        let place = self
            .latitude_deg
            .zip(self.longitude_deg)
            .and_then(|(a, b)| Position::on_earth(a, b));
        Some(Entry {
            time_us: self.utc.map_or_else(by_sample, microseconds)?,
            has_utc: self.utc.is_some(),
            elapsed_us: by_sample(),
            slot: self.dfn.zip(self.slot),
            position: place.map(|at| Position {
                speed_m_per_s: self.speed_m_per_s,
                ..at
            }),
            is_first: false,
            what: self.what()?,
        })
    }

    /// `None` if a field is missing.
    fn what(self) -> Option<What> {
        let is_own = self.direction == Some("tx");
        let trace = || {
            let first = self.subchannel?;
            Some(Trace {
                pool: self.pool?,
                subchannels: first..first.saturating_add(self.subchannels?.max(1)),
                source: sender(self.source),
                is_own,
                rsrp_dbfs: self.rsrp_dbfs,
            })
        };
        let distance_m = self.distance_m.filter(|&metres| metres >= 0.0);
        Some(match &*self.type_name {
            "pssch" => What::Block {
                trace: trace()?,
                crc_ok: self.crc_ok?,
                distance_m,
                snr_db: self.snr_db,
                rsrp_dbm: self.rsrp_dbm,
                test_sequences: self.test_sequences,
            },
            "loss" => What::Loss {
                trace: trace()?,
                has_failed: self.kind? == "failed",
                cause: self.cause?,
                with: sender(self.with),
                distance_m,
            },
            "test_packet" if is_own => What::Sent {
                sequence: self.sequence?,
                unicast_to: sender(self.unicast_to),
            },
            "test_packet" => What::Arrived {
                source: sender(self.source)?,
                sequence: self.sequence?,
                latency_ms: self.latency_ms,
                sent_us: self.sent_utc.and_then(microseconds),
                sent_from: self
                    .sent_from
                    .and_then(|it| Position::on_earth(it.latitude_deg, it.longitude_deg)),
            },
            "channel_load" | "occupancy" => What::Load(self.cbr.or(self.share)?),
            "fault" => What::Fault {
                source: sender(self.source)?,
                words: [self.fault?, self.clause?, self.detail?],
            },
            "sync" => What::Outage(LossCause::Timing),
            "shed" if matches!(self.counter, Some("samples_lost" | "slots_shed")) => {
                What::Outage(LossCause::Shed)
            }
            "radio" if self.incident == Some("disconnected") => What::Connected(false),
            "radio" if self.incident == Some("reconnected") => What::Connected(true),
            _ => What::Other,
        })
    }
}
