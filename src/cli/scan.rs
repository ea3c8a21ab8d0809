//! `pc5 scan`: infers the configuration of what is on the air, and decodes with it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::decode::{Job, Recording};
use super::{Failure, second_look, tell, unusable};
use crate::analysis::scan::{self, USUAL_FREQUENCY_HZ};
use crate::config::profile::Profile;
use crate::config::{Carrier, Config, Override};
use crate::fec::crc::Crc;
use crate::formats::units::duration_text;
use crate::phy::survey::{Certainty, Inference};
use crate::phy::usual_max_cfo_hz_at;
use crate::radio::file::Output;
use crate::radio::rewind::Rewindable;
use crate::radio::{RadioError, Request, Source, Stream};
use crate::time::{CyclicPrefix, Numerology, SUBCARRIERS_PER_PRB};

/// From the narrowest LTE carrier to what memory allows.
const SAMPLE_RATES_HZ: std::ops::RangeInclusive<f64> = 1.08e6..=500e6;
/// The share of a live radio's sample rate that its filters leave flat.
const FLAT_SHARE: f64 = 0.8;
/// A carrier within this of the tuning is centred, and so the samples hold both its edges or neither.
const CENTRED_HZ: f64 = 100e3;
/// How a configuration that a scan wrote begins, and how its last line does.
const TITLE: &str = "# Inferred by pc5 scan: ";
const SIGNATURE: &str = "\n# Another scan replaces this file only while it is unedited: ";
/// The keys that any one transmission settles.
const IN_ONE_PSCCH: [&str; 6] = [
    "rat",
    "scs_khz",
    "cyclic_prefix",
    "pscch.symbols",
    "pscch.prbs",
    "dmrs_scramble_id",
];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A SigMF recording, a WAV file, a file of raw samples, or - for standard input
    #[arg(required_unless_present = "radio")]
    recording: Option<PathBuf>,
    /// Listen on this hardware profile instead, at --frequency and --sample-rate
    #[arg(long, value_name = "PROFILE", conflicts_with = "recording", requires_all = ["frequency", "sample_rate"])]
    #[arg(conflicts_with_all = ["format", "antennas", "swap_iq", "annotate", "listen", "log", "pcap", "json", "start", "explain"])]
    radio: Option<PathBuf>,
    /// Override a key of that profile, as in serial=30AD2C5; may repeat
    #[arg(long = "set", value_name = "KEY=VALUE", requires = "radio")]
    overrides: Vec<Override>,
    /// Save the configuration, with a mark on each value
    #[arg(long, value_name = "FILE")]
    write_config: Option<PathBuf>,
    /// How much is looked at together. A recording is read on until something is found [default: 5
    /// of a file, 1 of a pipe, 2 of a radio]
    #[arg(long, value_name = "S", value_parser = super::arguments::seconds)]
    seconds: Option<f64>,
    #[command(flatten)]
    job: Job,
}

/// `text` with its checksum.
fn signed(text: &str) -> String {
    let checksum = Crc::Crc24A.of_bytes(text.as_bytes());
    format!("{text}{SIGNATURE}{checksum:06x}\n")
}

/// The output of `--write-config`. It replaces nothing that a user has written or corrected.
fn config_file(path: &Path, inputs: &[PathBuf]) -> Result<Output, Failure> {
    let is_unedited = |head: &[u8]| {
        head.starts_with(TITLE.as_bytes())
            && std::fs::read_to_string(path).is_ok_and(|text| {
                (text.rsplit_once(SIGNATURE)).is_some_and(|(body, _)| signed(body) == text)
            })
    };
    Output::create_over_same_kind(path, inputs, "unedited result of a scan", is_unedited)
        .map_err(unusable)
}

/// An inference as the user gets it.
struct Found {
    config: Config,
    text: String,
    headline: String,
    confirms_sizes: bool,
}

impl Found {
    fn new(inference: &Inference, stream: Stream) -> Result<Self, Failure> {
        let Inference {
            syncs,
            controls,
            blocks,
            ..
        } = inference;

        let (carrier, is_nr) = (inference.config.carrier(), inference.config.nr().is_some());
        let (technology, sync) = if is_nr {
            ("NR", "S-SSB")
        } else {
            ("LTE-V2X", "SLSS")
        };
        let offset_hz =
            carrier.center_frequency_hz as f64 - stream.frequency_hz.unwrap_or(USUAL_FREQUENCY_HZ);
        // A pool that is cut off by the band's edge passes for a smaller one with another SCI.
        let room_hz = (stream.sample_rate_hz - carrier.bandwidth_hz()) / 2.0 - offset_hz.abs();
        let may_be_cut = offset_hz.abs() > CENTRED_HZ && room_hz < inference.config.subchannel_hz();
        if may_be_cut {
            tracing::warn!(
                "the carrier may go on beyond the edge of the samples' band, and then the pool is \
                 larger than this one; tune nearer to the signal, or raise the sample rate"
            );
        }
        if *controls > 0 && !inference.confirms_sizes {
            tracing::warn!(
                "no block confirms a pool, so its sizes and MCS are only the likeliest; a block \
                 of zeros, which passes its CRC at any size, is reported as failed"
            );
        }
        let mark = |key: &str| match inference.marks.get(key) {
            _ if key.ends_with(".transmit") || key.ends_with(".receive_in_all_slots") => {
                "to send, set the true slots and remove this".into()
            }
            Some(Certainty::Confirmed)
                if may_be_cut && !IN_ONE_PSCCH.iter().any(|it| key.ends_with(it)) =>
            {
                Certainty::Several(String::new()).to_string()
            }
            mark => mark.unwrap_or(&Certainty::Unobservable).to_string(),
        };
        let headline = format!(
            "{technology} at {} kHz, {} PRBs ({:.2} MHz), centred {:+.3} MHz from the tuning; \
             {syncs} {sync}, {controls} PSCCH and {blocks} blocks passed their CRC",
            carrier.numerology.spacing_hz() / 1000,
            carrier.prbs,
            carrier.bandwidth_hz() / 1e6,
            offset_hz / 1e6
        );
        let text = format!("{TITLE}{headline}.\n{}", inference.config.to_toml(&mark));
        let config = Config::parse(&text, "the inferred configuration")
            .map_err(|error| Failure::Failed(error.to_string()))?;
        if stream.frequency_hz.is_none() {
            let is_off = offset_hz.abs() > f64::from(usual_max_cfo_hz_at(USUAL_FREQUENCY_HZ)) / 2.0;
            let advice = if is_off {
                ", and so must decode be told, with --frequency 5.9e9"
            } else {
                ""
            };
            tracing::warn!(
                "the samples do not say where they were tuned, so 5900 MHz is assumed{advice}"
            );
        }
        Ok(Self {
            config,
            text,
            headline,
            confirms_sizes: inference.confirms_sizes,
        })
    }

    fn save(&self, output: Option<Output>) -> Result<(), Failure> {
        let Some(mut output) = output else {
            return Ok(());
        };
        let written = output.write_with(|file| file.write_all(signed(&self.text).as_bytes()));
        written
            .and_then(|()| output.finish(None))
            .map_err(|error| Failure::Failed(error.to_string()))
    }
}

/// Looks through `seconds` at a time. `go_on` is asked after each stretch that held nothing.
fn search<S: Source + ?Sized>(
    source: &mut S,
    (seconds, max_cfo_hz): (f64, Option<f64>),
    stopping: &AtomicBool,
    mut go_on: impl FnMut(&mut S) -> Result<bool, RadioError>,
) -> Result<Option<Found>, Failure> {
    let (stream, mut samples) = (source.stream(), 0);
    if !SAMPLE_RATES_HZ.contains(&stream.sample_rate_hz) {
        return Err(unusable(format!(
            "a scan needs 1.08 to 500 MS/s, and the sample rate is {} MS/s\n  help: give it in hertz",
            stream.sample_rate_hz / 1e6
        )));
    }
    let usual_hz = usual_max_cfo_hz_at(stream.frequency_hz.unwrap_or(USUAL_FREQUENCY_HZ));
    let failed = |error: RadioError| Failure::Failed(error.0);
    loop {
        let should_stop = || stopping.load(Ordering::SeqCst);
        let captured = scan::listen(
            source,
            (seconds, scan::MAX_EXCERPTS),
            max_cfo_hz.unwrap_or(usual_hz.into()),
            &should_stop,
        )
        .map_err(failed)?;
        if let Some(inference) = scan::infer(&captured.capture) {
            return Found::new(&inference, stream).map(Some);
        }
        samples += captured.samples;
        if captured.has_ended || !go_on(source).map_err(failed)? {
            source
                .warnings()
                .iter()
                .for_each(|warning| tracing::warn!("{warning}"));
            let flaws = source.file().map_or(Vec::new(), second_look::after_scan);
            let advice = match captured.capture.excerpts.is_empty() {
                _ if !flaws.is_empty() => &flaws.join("; "),
                true => "there is no energy at all; suspect the gain",
                false => "a scan needs a PSCCH at 6 dB or more; suspect the antenna and the tuning",
            };
            let duration = duration_text(samples as f64 / stream.sample_rate_hz);
            tracing::warn!("found no sidelink in {duration}, and so no configuration: {advice}");
            return Ok(None);
        }
    }
}

/// What `scan` does beyond `decode` without a configuration.
#[derive(Default)]
pub(super) struct ScanOptions<'a> {
    shows_config: bool,
    write_config: Option<&'a Path>,
    seconds: Option<f64>,
}

pub(super) fn then_decode(
    path: &Path,
    job: &Job,
    options: ScanOptions,
    out: &mut dyn Write,
) -> Result<(), Failure> {
    let mut source = job.open(path)?;
    let mut recording = Recording::of(&source, job)?;
    let output = options
        .write_config
        .map(|path| config_file(path, &recording.inputs));
    let output = output.transpose()?;
    let (never, max_cfo_hz) = (AtomicBool::new(false), job.reception.max_cfo);
    let (found, mut source): (_, Box<dyn Source>) = if source.is_stored() {
        let found = search(
            &mut source,
            (options.seconds.unwrap_or(5.0), max_cfo_hz),
            &never,
            |_| Ok(true),
        )?;
        (found, Box::new(job.open(path)?))
    } else {
        let failed = |error: RadioError| Failure::Failed(error.0);
        let mut pipe = Rewindable::new(source).map_err(failed)?;
        let forget = |pipe: &mut Rewindable<_>| pipe.forget().map(|()| true);
        let found = search(
            &mut pipe,
            (options.seconds.unwrap_or(1.0), max_cfo_hz),
            &never,
            forget,
        )?;
        pipe.rewind().map_err(failed)?;
        (found, Box::new(pipe))
    };
    let Some(found) = found else { return Ok(()) };
    match options.shows_config {
        true => tell(&found.text),
        false => tell(format_args!(
            "scan   {}; `pc5 scan` shows the configuration",
            found.headline
        )),
    }
    found.save(output)?;
    recording.doubts_zeros = !found.confirms_sizes;
    recording
        .stream
        .frequency_hz
        .get_or_insert(USUAL_FREQUENCY_HZ);
    recording
        .inputs
        .extend(options.write_config.map(Path::to_owned));
    job.decode(&mut *source, recording, (found.config, found.text), out)
}

fn on_radio(arguments: &Arguments, profile: &Path, out: &mut dyn Write) -> Result<(), Failure> {
    let (frequency_hz, rate_hz) = (
        arguments.job.frequency.unwrap_or(0.0),
        arguments.job.sample_rate.unwrap_or(0.0),
    );
    let mut overrides = arguments.overrides.clone();
    overrides.push(
        format!("sample_rate_hz={rate_hz}")
            .parse()
            .map_err(unusable)?,
    );
    let output = arguments
        .write_config
        .as_deref()
        .map(|path| config_file(path, &[profile.to_owned()]));
    let output = output.transpose()?;
    let profile = Profile::load_with(profile, &overrides).map_err(unusable)?;
    // A radio is opened for a carrier. This one is as wide as its filters allow.
    let prbs = |numerology: Numerology| {
        (FLAT_SHARE * rate_hz / f64::from(numerology.spacing_hz())) as usize / SUBCARRIERS_PER_PRB
    };
    let narrower = [Numerology::Khz15, Numerology::Khz30, Numerology::Khz60];
    let numerology = narrower
        .into_iter()
        .find(|&it| prbs(it) <= Carrier::MAX_PRBS)
        .unwrap_or(Numerology::Khz120);
    let carrier = Carrier {
        center_frequency_hz: frequency_hz.round() as u64,
        numerology,
        prefix: CyclicPrefix::Normal,
        prbs: prbs(numerology).clamp(1, Carrier::MAX_PRBS),
    };
    let stopping = Arc::new(AtomicBool::new(false));
    let _signals = crate::cli::stop_on_signal_or_panic(&stopping)?;
    let radio = crate::node::open_live(
        &profile,
        Request {
            carrier,
            transmit: false,
        },
        &stopping,
    );
    let mut source = radio.map_err(unusable)?.source;
    let extent = (
        arguments.seconds.unwrap_or(2.0),
        arguments.job.reception.max_cfo,
    );
    let found = search(&mut *source, extent, &stopping, |_| Ok(false))?;
    let Some(found) = found else { return Ok(()) };
    found.save(output)?;
    Ok(out.write_all(found.text.as_bytes())?)
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let options = ScanOptions {
        shows_config: true,
        write_config: arguments.write_config.as_deref(),
        seconds: arguments.seconds,
    };
    match (&arguments.recording, &arguments.radio) {
        (Some(path), _) => then_decode(path, &arguments.job, options, out),
        (None, profile) => on_radio(arguments, profile.as_deref().unwrap_or(Path::new("")), out),
    }
}
