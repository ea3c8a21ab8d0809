//! Reads event logs, and puts those of several vehicles in time order.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::Deserialize;

use crate::analysis::cause::{Cause, Sender, Trace};
use crate::formats::events::LOG_VERSION;
use crate::stack::Position;

/// Six times the hex of the largest transport block, or a header with the largest configuration.
const MAX_LINE_BYTES: u64 = 4 << 20;

/// A file that begins with this many lines that are no events is no log.
const MAX_FOREIGN_LINES: u64 = 1000;
/// A restarted radio's clock may be this far behind where it was.
const OVERLAP_US: i64 = 1_000_000;

/// The fields that a report reads, of all types of event together.
#[derive(Deserialize)]
struct Line<'a> {
    #[serde(rename = "type", borrow)]
    type_name: Cow<'a, str>,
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
    cause: Option<Cause>,
    with: Option<&'a str>,
    counter: Option<&'a str>,
    cbr: Option<f32>,
    share: Option<f32>,
    fault: Option<String>,
    clause: Option<String>,
    detail: Option<String>,
    version: Option<u32>,
    run: Option<String>,
    part: Option<u32>,
    l2_id: Option<&'a str>,
    sample_rate_hz: Option<f64>,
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
        cause: Cause,
        with: Option<Sender>,
        distance_m: Option<f64>,
    },
    Sent {
        sequence: u32,
        unicast_to: Option<Sender>,
    },
    Arrived {
        source: Sender,
        sequence: u32,
        latency_ms: Option<f64>,
        sent_us: Option<i64>,
        sent_from: Option<Position>,
    },
    Load(f32),
    Fault {
        source: Sender,
        /// Its name, its clause and the details.
        words: [String; 3],
    },
    /// The radio's timing changed, or work was shed.
    Outage(Cause),
    Other,
}

pub(super) struct Entry {
    /// Since 1970, or else since the run began.
    pub(super) time_us: i64,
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

fn sender(text: Option<&str>) -> Option<Sender> {
    text?.parse().ok()
}

impl Line<'_> {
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
            "sync" => What::Outage(Cause::Timing),
            "shed" if matches!(self.counter, Some("samples_lost" | "slots_shed")) => {
                What::Outage(Cause::Shed)
            }
            _ => What::Other,
        })
    }
}

/// One file.
struct Part {
    path: PathBuf,
    input: BufReader<File>,
    text: Vec<u8>,
    line: u64,
    /// From its header.
    run: Option<String>,
    /// Its place among the files of that run.
    number: Option<u32>,
    l2_id: Option<Sender>,
    sample_rate_hz: Option<f64>,
    /// How many lines could not be read, and the first of them.
    skipped: (u64, u64),
    was_stopped: bool,
}

fn no_log(path: &Path) -> String {
    format!(
        "{} is no event log: it has no header, and no event with `utc`\n  \
         help: make one with `pc5 run --log DIR` or `pc5 decode --log DIR`",
        path.display()
    )
}

impl Part {
    fn open(path: &Path) -> Result<Self, String> {
        let file =
            File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            input: BufReader::with_capacity(1 << 18, file),
            text: Vec::new(),
            line: 0,
            run: None,
            number: None,
            l2_id: None,
            sample_rate_hz: None,
            skipped: (0, 0),
            was_stopped: false,
        })
    }

    fn next(&mut self) -> Result<Option<Entry>, String> {
        loop {
            let name = self.path.display();
            self.text.clear();
            let read = (&mut self.input)
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut self.text);
            if read.map_err(|error| format!("cannot read {name}: {error}"))? == 0 {
                return Ok(None);
            }
            self.line += 1;
            if self.line == 1
                && (self.text.starts_with(b"\xff\xfe") || self.text.starts_with(b"\xfe\xff"))
            {
                return Err(format!("{name} is in UTF-16\n  help: save it as UTF-8"));
            }
            let text = self
                .text
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(&self.text)
                .trim_ascii();
            let entry = match serde_json::from_slice::<Line>(text) {
                Ok(header) if header.type_name == "header" => {
                    if let Some(version) = header.version.filter(|&it| it > LOG_VERSION) {
                        return Err(format!(
                            "{name} is a log of version {version}\n  help: use a newer pc5"
                        ));
                    }
                    (self.l2_id, self.run) = (sender(header.l2_id), header.run);
                    self.number = header.part;
                    self.sample_rate_hz = header.sample_rate_hz.filter(|&hz| hz >= 1.0);
                    continue;
                }
                Ok(line) if line.type_name == "log_stopped" => {
                    self.was_stopped = true;
                    continue;
                }
                Ok(line) => Self::entry(line, self.sample_rate_hz),
                Err(_) if text.is_empty() => continue,
                Err(_) => None,
            };
            match entry {
                Some(entry) => return Ok(Some(entry)),
                // A large file of another kind is not read to its end.
                None if self.skipped.0 + 1 == self.line
                    && (self.line == MAX_FOREIGN_LINES
                        || self.text.len() as u64 == MAX_LINE_BYTES) =>
                {
                    return Err(no_log(&self.path));
                }
                None => {
                    self.skipped = (
                        self.skipped.0 + 1,
                        if self.skipped.0 == 0 {
                            self.line
                        } else {
                            self.skipped.1
                        },
                    )
                }
            }
        }
    }

    /// The first entry, unless the file has no header and nothing that a report reads.
    fn first(&mut self) -> Result<Option<Entry>, String> {
        let first = self.next()?;
        let mut is_log = (first.as_ref())
            .is_some_and(|it| self.sample_rate_hz.is_some() || !matches!(it.what, What::Other));
        while !is_log && let Some(entry) = self.next()? {
            is_log = !matches!(entry.what, What::Other);
        }
        Ok(first.filter(|_| is_log))
    }

    fn entry(line: Line, sample_rate_hz: Option<f64>) -> Option<Entry> {
        let by_sample =
            || Some((line.sample? as f64 / sample_rate_hz? * 1e6).clamp(-1e15, 1e15) as i64);
        let place = line
            .latitude_deg
            .zip(line.longitude_deg)
            .and_then(|(a, b)| Position::on_earth(a, b));
        Some(Entry {
            time_us: line.utc.map_or_else(by_sample, microseconds)?,
            slot: line.dfn.zip(line.slot),
            position: place.map(|at| Position {
                speed_m_per_s: line.speed_m_per_s,
                ..at
            }),
            is_first: false,
            what: line.what()?,
        })
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let (name, (count, first)) = (self.path.display(), self.skipped);
        let skipped = match count {
            0 => None,
            1 if first == self.line => {
                Some(format!("{name} ends within a line, as after a power cut"))
            }
            _ => Some(format!(
                "{name}: {count} lines are no events with a time, the first at line {first}, and were skipped"
            )),
        };
        skipped.into_iter().chain(
            self.was_stopped
                .then(|| format!("{name} ends early: the disk was nearly full")),
        )
    }
}

/// The files of one vehicle.
struct Log {
    name: String,
    id: Option<Sender>,
    /// Those still to be read, the next one last.
    paths: Vec<PathBuf>,
    part: Option<Part>,
    /// Those of the latest entry's file.
    run: Option<(Option<String>, Option<u32>)>,
    next: Option<Entry>,
}

impl Log {
    fn advance(&mut self, warnings: &mut Vec<String>) -> Result<Option<Entry>, String> {
        let next = loop {
            if let Some(part) = &mut self.part {
                if let Some(entry) = part.next()? {
                    let before = self.run.as_ref().filter(|it| it.0 == part.run);
                    let is_new_file = before.is_none_or(|it| it.1 != part.number);
                    let numbers = before.and_then(|it| it.1.zip(part.number));
                    let has_gap = numbers.is_some_and(|(last, this)| this.saturating_sub(last) > 1);
                    let is_first = before.is_none() || has_gap;
                    let name = part.path.display();
                    if has_gap {
                        warnings.push(format!(
                            "the file before {name} is missing, and its time is not counted"
                        ));
                    }
                    if is_first
                        && self
                            .next
                            .as_ref()
                            .is_some_and(|last| entry.time_us + OVERLAP_US < last.time_us)
                    {
                        return Err(format!(
                            "{name} overlaps in time with another log of {}, so two radios had that ID\n  \
                             help: give each vehicle its own --l2-id; report on each of these logs alone",
                            self.name
                        ));
                    }
                    if is_new_file {
                        self.run = Some((part.run.clone(), part.number));
                    }
                    break Some(Entry { is_first, ..entry });
                }
                warnings.extend(part.warnings());
            }
            self.part = self.paths.pop().as_deref().map(Part::open).transpose()?;
            if self.part.is_none() {
                break None;
            }
        };
        Ok(std::mem::replace(&mut self.next, next))
    }
}

pub(crate) struct Logs {
    logs: Vec<Log>,
    /// Every file, once.
    pub(crate) paths: Vec<PathBuf>,
    warnings: Vec<String>,
}

/// The file, or the logs in a folder.
fn files_of(path: &Path) -> Result<Vec<PathBuf>, String> {
    let refusal = |problem: &str| {
        format!(
            "{} {problem}\n  help: give the folder of `pc5 run --log`, or files from it",
            path.display()
        )
    };
    match fs::read_dir(path) {
        Ok(entries) => {
            let paths = entries.filter_map(|entry| Some(entry.ok()?.path()));
            let logs: Vec<_> = paths
                .filter(|path| path.extension().is_some_and(|it| it == "jsonl"))
                .collect();
            Some(logs)
                .filter(|logs| !logs.is_empty())
                .ok_or_else(|| refusal("holds no .jsonl file"))
        }
        Err(_) if path.is_file() => Ok(vec![path.to_owned()]),
        Err(_) if path.exists() => Err(refusal("is a pipe or a device, or may not be read")),
        Err(_) => Err(refusal("does not exist")),
    }
}

impl Logs {
    /// Files with the same layer-2 ID are one vehicle's, and so are those of one run.
    pub(crate) fn open(arguments: &[PathBuf]) -> Result<Self, String> {
        let (mut paths, mut warnings, mut known) =
            (Vec::new(), Vec::new(), std::collections::BTreeSet::new());
        let mut vehicles = BTreeMap::<_, (String, Vec<_>)>::new();
        for path in arguments
            .iter()
            .map(|path| files_of(path))
            .collect::<Result<Vec<_>, _>>()?
            .concat()
        {
            if !known.insert(fs::canonicalize(&path).unwrap_or_else(|_| path.clone())) {
                continue;
            }
            let mut part = Part::open(&path)?;
            match part.first()? {
                Some(first) => {
                    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
                    // The files of a run have made-up names, and its folder has the user's.
                    let is_made_up = part.run.as_ref().is_some_and(|run| stem.starts_with(run));
                    let folder = path
                        .parent()
                        .and_then(Path::file_name)
                        .filter(|_| is_made_up);
                    let stem = folder.map_or(stem, |it| it.to_string_lossy()).into_owned();
                    let unnamed = part.l2_id.is_none().then(|| part.run.ok_or(path.clone()));
                    let name = part.l2_id.map_or(stem, |id| id.to_string());
                    let vehicle = vehicles
                        .entry((part.l2_id, unnamed))
                        .or_insert((name, Vec::new()));
                    vehicle.1.push((first.time_us, path.clone()));
                }
                None if part.sample_rate_hz.is_none() && part.skipped.0 > 1 => {
                    return Err(no_log(&path));
                }
                None => warnings.push(format!("{} holds no events of a radio", path.display())),
            }
            paths.push(path);
        }
        let mut logs = Vec::new();
        for ((id, _), (name, mut parts)) in vehicles {
            parts.sort_by(|a, b| b.cmp(a));
            let mut log = Log {
                name,
                id,
                paths: parts.into_iter().map(|part| part.1).collect(),
                part: None,
                run: None,
                next: None,
            };
            log.advance(&mut warnings)?;
            logs.push(log);
        }
        Ok(Self {
            logs,
            paths,
            warnings,
        })
    }

    /// Each vehicle's name, and its layer-2 ID if it has one.
    pub(super) fn names(&self) -> Vec<(String, Option<Sender>)> {
        self.logs
            .iter()
            .map(|log| (log.name.clone(), log.id))
            .collect()
    }

    /// The earliest entry, with the index of its vehicle.
    pub(super) fn next(&mut self) -> Result<Option<(usize, Entry)>, String> {
        let times = self
            .logs
            .iter()
            .enumerate()
            .filter_map(|(n, log)| Some((log.next.as_ref()?.time_us, n)));
        let Some((_, vehicle)) = times.min() else {
            return Ok(None);
        };
        Ok(self.logs[vehicle]
            .advance(&mut self.warnings)?
            .map(|entry| (vehicle, entry)))
    }

    /// That of a vehicle's next entry, if it is of the same run.
    pub(super) fn next_time(&self, vehicle: usize) -> Option<i64> {
        self.logs[vehicle]
            .next
            .as_ref()
            .filter(|next| !next.is_first)
            .map(|next| next.time_us)
    }

    pub(super) fn warnings(self) -> Vec<String> {
        self.warnings
    }
}
