//! From a hardware profile to a radio.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::Arguments;
use crate::cli::{Failure, unusable};
use crate::config::profile::{Profile, RawSettings};
use crate::config::{Carrier, Config};
use crate::formats::iq::SampleFormat;
use crate::radio::file::{FileSink, FileSource, ReadOptions};
use crate::radio::{self, Health, Radio, RadioError, Request, Sink, Source, Stream};
use crate::runtime::Privileges;

pub(super) struct Opened<'a> {
    pub(super) source: Box<dyn Source>,
    pub(super) sink: Option<Box<dyn Sink>>,
    pub(super) health: Arc<Health>,
    pub(super) is_live: bool,
    /// If it cannot transmit: the cause and the fix.
    pub(super) why_silent: Option<&'static str>,
    pub(super) total_samples: Option<u64>,
    /// The time of sample 0, until the radio has a clock of its own.
    pub(super) start_unix_ns: Option<i64>,
    /// Where a file radio is to write what it sends.
    sent: Option<&'a Path>,
}

/// Opens the recording that a file profile receives.
pub(in crate::cli) fn open_recording(rx: &Path, raw: &RawSettings) -> Result<FileSource, Failure> {
    let options = ReadOptions {
        format: raw.format.map(str::parse).transpose().map_err(unusable)?,
        sample_rate_hz: raw.sample_rate_hz,
        frequency_hz: raw.frequency_hz,
        antennas: raw.antennas,
        swaps_iq: false,
    };
    FileSource::open(rx, &options).map_err(unusable)
}

pub(in crate::cli) fn open_live(
    profile: &Profile,
    request: Request,
    stopping: &AtomicBool,
) -> Result<Radio, RadioError> {
    match profile {
        Profile::File { .. } => Err(RadioError("this profile is a file, not a live radio\n  help: name its recording in place of --radio".into())),
        Profile::Air(air) => radio::air::connect(air, request, stopping),
        Profile::Zmq(zmq) => radio::zmq::open(zmq, request),
        Profile::Soapy(board) => radio::soapy::open(board, request, stopping),
    }
}

/// The files that it reads are added to `inputs`.
pub(super) fn open<'a>(
    profile: &'a Profile,
    config: &Config,
    arguments: &Arguments,
    inputs: &mut Vec<PathBuf>,
    stopping: &AtomicBool,
) -> Result<Opened<'a>, Failure> {
    const NO_TX: &str = "the profile has no `tx`";
    let request = Request {
        carrier: config.carrier(),
        transmit: arguments.transmit,
    };
    let (radio, why_silent) = match profile {
        Profile::File { rx, tx, raw } => {
            let is_standard_output =
                |tx: &PathBuf| tx.as_os_str() == "-" || tx.as_os_str() == "/dev/stdout";
            if tx.as_ref().is_some_and(is_standard_output) {
                return Err(unusable(
                    "the profile's `tx` is standard output, which carries the events; name a \
                     file or a FIFO",
                ));
            }
            let source = open_recording(rx, raw)?;
            inputs.extend(source.paths());
            return Ok(Opened {
                total_samples: source.total_samples(),
                start_unix_ns: source.start_unix_ns,
                source: Box::new(source),
                sink: None,
                health: Arc::default(),
                is_live: false,
                why_silent: tx.is_none().then_some(NO_TX),
                sent: tx.as_deref(),
            });
        }
        Profile::Air(_) | Profile::Zmq(_) => (open_live(profile, request, stopping), NO_TX),
        Profile::Soapy(board) => {
            let fit = radio::board::fit(board, config);
            if !fit.errors.is_empty() {
                return Err(unusable(fit.errors.join("\n")));
            }
            // The driver's threads bring the samples, and take their priority from this one.
            let radio = Privileges::lend_if(!arguments.no_real_time, |_| {
                open_live(profile, request, stopping)
            });
            for warning in fit.warnings.iter().filter(|_| radio.is_ok()) {
                tracing::warn!("{warning}");
            }
            (radio, "a board transmits only with --transmit")
        }
    };
    let Radio {
        source,
        sink,
        health,
    } = radio.map_err(unusable)?;
    Ok(Opened {
        why_silent: sink.is_none().then_some(why_silent),
        source,
        sink,
        health,
        is_live: true,
        total_samples: None,
        start_unix_ns: jiff::Timestamp::now().as_nanosecond().try_into().ok(),
        sent: None,
    })
}

impl Opened<'_> {
    /// Gives a file radio its sink, which overwrites none of `inputs`.
    pub(super) fn create_sent_recording(
        &mut self,
        carrier: Carrier,
        inputs: &[PathBuf],
    ) -> Result<(), Failure> {
        let Some(path) = self.sent else { return Ok(()) };
        let heard = self.source.stream();
        let stream = Stream {
            antennas: 1,
            frequency_hz: heard
                .frequency_hz
                .or(Some(carrier.center_frequency_hz as f64)),
            ..heard
        };
        let format = SampleFormat::from_extension(path).unwrap_or(SampleFormat::CF32);
        self.sink = Some(Box::new(
            FileSink::create(path, stream, format, inputs).map_err(unusable)?,
        ));
        Ok(())
    }

    pub(super) fn sent_recording(&self) -> Vec<PathBuf> {
        self.sent.map_or(Vec::new(), FileSink::files_of)
    }
}
