//! `pc5 decode`: the pipeline with a file for a radio and no transmitter.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::arguments::{self, ReceiveFlags};
use super::control_flags::ApiFlags;
use super::outputs::{self, RunInfo};
use super::printer::{EventPrinter, Outcome, Style};
use super::{Failure, tell, unusable};
use crate::analysis::inspection::Symptom;
use crate::config::{Config, Override};
use crate::control::ControlPlane;
use crate::formats::iq::SampleFormat;
use crate::logging::Annotations;
use crate::node::events::{EventStream, Page, StreamOptions, shed_totals};
use crate::node::{NodeBuilder, NodeOptions, input_check};
use crate::radio::file::{FileSource, ReadOptions};
use crate::radio::{Source, Stream};
use crate::runtime::{RateError, Rates};

const STOP_POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A SigMF recording, a WAV file, a file of raw samples, or - for standard input
    pub(super) recording: PathBuf,
    /// The sidelink configuration: a TOML file, or a built-in one such as n47-20mhz [default: what
    /// a scan infers]
    #[arg(long, short, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Override one of its keys, as in pscch.dmrs_scramble_id=7; may repeat
    #[arg(long, value_name = "KEY=VALUE", requires = "config")]
    set: Vec<Override>,
    #[command(flatten)]
    pub(super) job: Job,
}

/// The flags that `scan` has too.
#[derive(clap::Args)]
pub(super) struct Job {
    /// The sample format of a raw recording: cf32, cs16, cs8 or cu8
    #[arg(long)]
    format: Option<SampleFormat>,
    /// The sample rate of a raw recording, such as 30.72e6
    #[arg(long, value_name = "HZ", value_parser = arguments::positive_hertz)]
    pub(super) sample_rate: Option<f64>,
    /// Where the recording was tuned [default: what it says, or else the carrier's centre]
    #[arg(long, value_name = "HZ", value_parser = arguments::positive_hertz)]
    pub(super) frequency: Option<f64>,
    /// The antennas whose samples alternate in a raw recording [default: 1]
    #[arg(long, value_name = "1|2", value_parser = arguments::antennas())]
    antennas: Option<usize>,
    /// The recording has Q first, and so a mirrored spectrum
    #[arg(long)]
    swap_iq: bool,
    #[command(flatten)]
    pub(super) reception: ReceiveFlags,
    /// Add a box for each transmission to the recording's SigMF metadata
    #[arg(long)]
    annotate: bool,
    #[command(flatten)]
    notes: outputs::Options,
    #[command(flatten)]
    api: ApiFlags,
}

/// What is known of a recording before it is read.
pub(super) struct Recording {
    pub(super) stream: Stream,
    /// The files that must not be overwritten.
    pub(super) inputs: Vec<PathBuf>,
    /// Whether its configuration was inferred with no block to confirm the sizes.
    pub(super) fails_zero_blocks: bool,
    total_samples: Option<u64>,
    start_unix_ns: Option<i64>,
    annotations: Option<Annotations>,
}

impl Recording {
    pub(super) fn of(source: &FileSource, job: &Job) -> Result<Self, Failure> {
        let annotations =
            || Annotations::create(source.annotatable().map_err(unusable)?).map_err(unusable);
        Ok(Self {
            stream: source.stream(),
            inputs: source.paths(),
            fails_zero_blocks: false,
            total_samples: source.total_samples(),
            start_unix_ns: source.start_unix_ns,
            annotations: job.annotate.then(annotations).transpose()?,
        })
    }
}

impl Job {
    pub(super) fn open(&self, path: &Path) -> Result<FileSource, Failure> {
        let options = ReadOptions {
            format: self.format,
            sample_rate_hz: self.sample_rate,
            frequency_hz: self.frequency,
            antennas: self.antennas,
            swaps_iq: self.swap_iq,
        };
        FileSource::open(path, &options).map_err(unusable)
    }

    /// The configuration comes with its TOML.
    pub(super) fn decode(
        &self,
        source: &mut dyn Source,
        recording: Recording,
        (config, config_text): (Config, String),
        out: &mut dyn Write,
    ) -> Result<(), Failure> {
        let (reception, carrier, serves) = (
            &self.reception,
            config.carrier(),
            self.api.options().serves(),
        );
        // A recording that is watched goes no faster than the air did.
        let options = reception.options(carrier, serves)?;
        let name = (recording.inputs.first())
            .and_then(|path| path.file_name())
            .map_or("standard input".into(), |it| it.to_string_lossy().into());
        let options = NodeOptions {
            name,
            assumed_frequency_hz: recording.stream.frequency_hz,
            is_timed: serves,
            ..options
        };
        let stopping = Arc::<AtomicBool>::default();
        let builder = NodeBuilder::new(&config, source).options(options);
        let node = builder.stop_flag(stopping.clone()).build()?;
        let handle = node.handle();
        let explains = self.notes.explains() || serves;
        let style = self.notes.style(reception.json, explains, Style::Table)?;
        let bound = serves
            .then(|| ControlPlane::bind_api(self.api.options()))
            .transpose()
            .map_err(unusable)?;
        let mut inputs = [&recording.inputs[..], self.api.token_file.as_slice()].concat();
        let annotated = recording.annotations.as_ref().map(Annotations::path);
        inputs.extend(annotated.clone());
        let (sample_rate_hz, total_samples) =
            (recording.stream.sample_rate_hz, recording.total_samples);
        let files = self.notes.open(RunInfo {
            config: &config,
            config_text: &config_text,
            sample_rate_hz,
            own: None,
            is_radio: false,
            is_live: false,
            inputs: &inputs,
        })?;
        let options = StreamOptions {
            explains,
            fails_zero_blocks: recording.fails_zero_blocks,
            keeps_pace: serves,
            start_unix_ns: recording.start_unix_ns,
            ..StreamOptions::default()
        };
        let mut events = EventStream::new(&handle, options);
        files.into_iter().for_each(|file| events.add_sink(file));
        if let Some(annotations) = recording.annotations {
            events.add_sink(Box::new(annotations.into_sink(&config, sample_rate_hz)));
        }
        let mut _serving = None;
        if let Some(bound) = bound {
            let signals = super::stop_on_signal_or_panic(&stopping)?;
            let reload = || Err("decode reads its configuration once".into());
            let control_plane = bound.start(handle.clone(), config_text, Arc::new(reload));
            let control_plane = control_plane.map_err(Failure::Failed)?;
            events.add_sink(Box::new(control_plane.events()));
            events.add_sink(Box::new(Page::new(&handle, total_samples)));
            _serving = Some((control_plane, signals));
        }
        let printer = EventPrinter::new(&handle, style, total_samples, out);
        events.add_sink(Box::new(printer));
        let result = node.run_with(&mut events);
        let end = events.finish(result.is_ok());
        if let Some(path) = annotated.filter(|_| result.is_ok() && end.closed.is_ok()) {
            tell(format_args!("wrote  {}", path.display()));
        }
        let outcome = Outcome {
            handle: &handle,
            config: &config,
            is_live: false,
            result,
            end,
        };
        if !serves {
            return outcome.print(Vec::new(), source.file());
        }
        outcome.print(shed_totals(&handle), None)?;
        if !stopping.load(Ordering::SeqCst) {
            tracing::info!("the recording has ended; the page stays until Ctrl-C");
        }
        while !stopping.load(Ordering::SeqCst) {
            std::thread::sleep(STOP_POLL);
        }
        Ok(())
    }
}

/// Decodes with the configuration at `path`. Without one, `decode` is a scan.
pub(super) fn run(arguments: &Arguments, path: &Path, out: &mut dyn Write) -> Result<(), Failure> {
    let Arguments {
        recording,
        set,
        job,
        ..
    } = arguments;
    let config = Config::load_with(path, set).map_err(unusable)?;
    let mut source = job.open(recording)?;
    if let Err(error @ RateError::TooSlow(..)) = Rates::new(config.0.carrier(), source.stream())
        && let [flaw, ..] = &input_check::after_decode(&source, &config.0, Symptom::Unread)[..]
    {
        let error = error.to_string();
        let problem = error.lines().next().unwrap_or_default();
        return Err(unusable(format!("{problem}\n  help: {flaw}")));
    }
    let mut recording = Recording::of(&source, job)?;
    recording.inputs.push(path.to_owned());
    job.decode(&mut source, recording, config, out)
}
