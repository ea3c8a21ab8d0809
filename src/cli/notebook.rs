//! All that is kept of a run beside what it prints: causes of loss, the log, the packet capture
//! and the annotations.

use std::io::Write;
use std::path::PathBuf;

use serde::Serialize;
use serde_json::json;

use super::listener::Style;
use super::{Failure, tell, unusable};
use crate::analysis::{Channel, Contents, EventAnalyser, Locator, PacketReader, Utc, rounded};
use crate::config::Config;
use crate::event::{Event, Record};
use crate::logging::{Annotations, Bytes, EventLog, Limits, Pcap};
use crate::radio::Stream;
use crate::radio::file::is_standard_output;
use crate::stack::Layer2Id;

pub(super) const HEADING: &str = "Drive logs";

#[derive(clap::Args)]
#[group(id = "notes")]
pub(super) struct Options {
    /// Give a cause for each lost block, and report other radios' faults. --log and --listen do too
    #[arg(long, help_heading = HEADING)]
    explain: bool,
    /// Keep the events in files in this folder, for `pc5 report`
    #[arg(long, value_name = "DIR", help_heading = HEADING)]
    pub(super) log: Option<PathBuf>,
    /// Write blocks and packets for Wireshark, to a file, a FIFO, or - for standard output
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    pcap: Option<PathBuf>,
    /// Begin a new file at this size, as in 500M [default: 256M for events, none for IQ]
    #[arg(long, value_name = "SIZE", help_heading = HEADING)]
    rotate_size: Option<Bytes>,
    /// Stop writing IQ when less is free on the disk, and events at half of it
    #[arg(long, value_name = "SIZE", default_value = "200M", help_heading = HEADING)]
    keep_free: Bytes,
}

impl Options {
    pub(super) fn limits(&self) -> Limits {
        Limits {
            rotate_at: self.rotate_size,
            keep_free: self.keep_free,
        }
    }

    /// So that a recording may go there too. Opening the log says why if this fails.
    pub(super) fn make_folder(&self) {
        let _ = self.log.as_deref().map(std::fs::create_dir_all);
    }

    /// `usual` is the style without `--json`.
    pub(super) fn style(&self, json: bool, usual: Style) -> Result<Style, Failure> {
        let takes_output = self.pcap.as_deref().is_some_and(is_standard_output);
        match (json, takes_output) {
            (true, true) => Err(unusable(
                "--json and --pcap - both want standard output\n  help: keep the events with --log DIR",
            )),
            (true, false) => Ok(Style::Json),
            (false, true) => Ok(Style::Quiet),
            (false, false) => Ok(usual),
        }
    }
}

/// What is known of a run as it starts.
pub(super) struct Occasion<'a> {
    pub(super) config: &'a Config,
    pub(super) config_text: &'a str,
    pub(super) stream: Stream,
    pub(super) own: Option<Layer2Id>,
    /// Whether the command is `run`, on any kind of radio.
    pub(super) is_radio: bool,
    pub(super) is_live: bool,
    /// Whether a page or test traffic needs what the events add up to.
    pub(super) is_watched: bool,
    pub(super) start_unix_ns: Option<i64>,
    /// The files that must not be overwritten.
    pub(super) inputs: &'a [PathBuf],
}

/// When and where an event was.
#[derive(Serialize)]
struct Stamp {
    #[serde(skip_serializing_if = "Option::is_none")]
    utc: Option<Utc>,
    #[serde(skip_serializing_if = "Option::is_none")]
    latitude_deg: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    longitude_deg: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    speed_m_per_s: Option<f64>,
}

/// Adds the fields of `more` to the object that `line` holds before its newline.
pub(super) fn extend(line: &mut Vec<u8>, more: &impl Serialize) {
    let end = line.len() - 2;
    line.truncate(end);
    // Neither these types nor a vector can make it fail.
    let _ = serde_json::to_writer(&mut *line, more);
    if line.len() == end + 2 {
        line.remove(end);
    } else {
        line[end] = b',';
    }
    let _ = line.write_all(b"\n");
}

pub(super) struct Notebook {
    pub(super) locator: Locator,
    pub(super) analyser: Option<EventAnalyser>,
    pub(super) log: Option<EventLog>,
    pub(super) annotations: Option<Annotations>,
    pcap: Option<Pcap>,
    packets: PacketReader,
    /// Made when an annotation first needs it.
    channel: Option<Channel>,
    sample_rate_hz: f64,
    stamps: bool,
}

impl Notebook {
    pub(super) fn open(options: &Options, occasion: Occasion) -> Result<Self, Failure> {
        let Occasion {
            config,
            stream,
            is_live,
            ..
        } = occasion;
        let about = json!({
            "pc5": env!("CARGO_PKG_VERSION"),
            "l2_id": occasion.own,
            "sample_rate_hz": stream.sample_rate_hz,
            "config": occasion.config_text,
        });
        let log = options
            .log
            .as_deref()
            .map(|folder| EventLog::create(folder, about, options.limits(), is_live));
        let log = log.transpose().map_err(unusable)?;
        let pcap = options.pcap.as_deref().map(|path| match occasion.is_radio {
            true => Pcap::of_radio(path, occasion.inputs, is_live),
            false => Pcap::of_recording(path, occasion.inputs),
        });
        let explains = options.explain || occasion.is_watched || log.is_some();
        Ok(Self {
            locator: Locator::new(stream.sample_rate_hz, occasion.start_unix_ns),
            analyser: explains
                .then(|| EventAnalyser::new(Channel::new(config, stream.sample_rate_hz))),
            stamps: is_live || explains,
            log,
            annotations: None,
            pcap: pcap.transpose().map_err(unusable)?,
            packets: PacketReader::new(config, stream.sample_rate_hz),
            channel: None,
            sample_rate_hz: stream.sample_rate_hz,
        })
    }

    /// Whether events are printed as they are.
    pub(super) fn is_blank(&self) -> bool {
        !self.stamps
    }

    /// LTE's packets are events, and so are always read.
    pub(super) fn read(&mut self, event: &Event, block: &[u8]) -> Contents {
        let is_event = matches!(event.record, Record::LtePssch(_)) && event.measurements.is_some();
        if !(is_event || self.analyser.is_some() || self.pcap.is_some()) {
            return Contents::default();
        }
        let contents = self.packets.read(event, block);
        if let Some(pcap) = &mut self.pcap {
            let since_start = Utc((event.sample as f64 / self.sample_rate_hz * 1e6) as i64);
            pcap.add(
                event,
                self.locator.utc(event.sample).unwrap_or(since_start),
                block,
                &contents,
            );
        }
        contents
    }

    /// `describe` gives the label and the comment.
    pub(super) fn annotate(
        &mut self,
        config: &Config,
        event: &Event,
        describe: impl FnOnce() -> [String; 2],
    ) -> std::io::Result<()> {
        let Some(annotations) = &mut self.annotations else {
            return Ok(());
        };
        let channel = self
            .channel
            .get_or_insert_with(|| Channel::new(config, self.sample_rate_hz));
        let [label, comment] = describe();
        annotations.add(channel, event, &label, &comment)
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        let channel = Channel::new(config, self.sample_rate_hz);
        self.analyser
            .iter_mut()
            .for_each(|analyser| analyser.reconfigure(channel.clone()));
        self.channel = Some(channel);
    }

    /// Adds the time and the place to an event's line, and logs it.
    pub(super) fn enter(&mut self, sample: i64, line: &mut Vec<u8>) {
        if self.stamps {
            let position = self.locator.position(sample);
            let stamp = Stamp {
                utc: self.locator.utc(sample),
                latitude_deg: position.map(|at| rounded(at.latitude_deg, 7)),
                longitude_deg: position.map(|at| rounded(at.longitude_deg, 7)),
                speed_m_per_s: position
                    .and_then(|at| at.speed_m_per_s)
                    .map(|it| rounded(it, 2)),
            };
            extend(line, &stamp);
        }
        self.log.iter_mut().for_each(|log| log.add(line));
    }

    /// Metadata is annotated only after a run that `went_well`.
    pub(super) fn close(self, went_well: bool) -> Result<(), Failure> {
        let closed = [
            self.log.map(EventLog::finish),
            self.pcap.map(|it| it.finish(went_well)),
        ];
        closed
            .into_iter()
            .flatten()
            .collect::<Result<(), _>>()
            .map_err(Failure::Failed)?;
        if let Some(annotations) = self.annotations.filter(|_| went_well) {
            let path = annotations.path();
            annotations.finish().map_err(Failure::Failed)?;
            tell(format_args!("wrote  {}", path.display()));
        }
        Ok(())
    }
}
