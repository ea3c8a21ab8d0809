//! `pc5 run`: the transceiver on a radio.

use std::io::Write;
use std::path::PathBuf;

use super::arguments::{ConfigFile, Reception};
use super::listener::Listening;
use super::{Failure, unusable};
use crate::config::profile::{Profile, RawSettings};
use crate::formats::iq::SampleFormat;
use crate::radio::file::{FileSink, FileSource, ReadOptions};
use crate::radio::{Sink, Source, Stream};
use crate::stack::{Addresses, Group, Layer2Id};

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// The hardware profile: a TOML file, or the name of a built-in one
    #[arg(long, value_name = "PROFILE")]
    radio: PathBuf,
    /// This radio's 24-bit layer-2 ID; it answers unicast to the low 16 bits
    #[arg(long, value_name = "HEX")]
    l2_id: Option<Layer2Id>,
    /// A group that it belongs to, with its member ID (default 0) for ACK/NACK groupcast; may repeat
    #[arg(long, value_name = "HEX[:MEMBER]")]
    group: Vec<Group>,
    #[command(flatten)]
    reception: Reception,
}

/// Opens the recording that a file profile receives.
pub(super) fn open_recording(
    rx: &std::path::Path,
    raw: &RawSettings,
) -> Result<FileSource, Failure> {
    let options = ReadOptions {
        format: raw.format.map(str::parse).transpose().map_err(unusable)?,
        sample_rate_hz: raw.sample_rate_hz,
        frequency_hz: raw.frequency_hz,
        antennas: raw.antennas,
    };
    FileSource::open(rx, &options).map_err(unusable)
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let config = arguments.config.load()?;
    let Profile::File { rx, tx, raw } =
        Profile::load_with(&arguments.radio, &[]).map_err(unusable)?
    else {
        return Err(unusable(
            "`pc5 run` needs a profile with the \"file\" driver",
        ));
    };
    if tx
        .as_ref()
        .is_some_and(|tx| tx.as_os_str() == "-" || tx.as_os_str() == "/dev/stdout")
    {
        return Err(unusable(
            "the profile's `tx` is standard output, which carries the events; name a file or \
             a FIFO",
        ));
    }
    let source = open_recording(&rx, &raw)?;
    let addresses = Addresses {
        own: arguments.l2_id,
        groups: arguments.group.clone(),
    };
    let has_address = addresses.own.is_some() || !addresses.groups.is_empty();
    match (&tx, has_address) {
        (Some(_), false) => tracing::warn!(
            "with no --l2-id and no --group, nothing is addressed to this radio and it stays silent"
        ),
        (None, true) => tracing::warn!("the profile has no `tx`, so this radio only listens"),
        _ => {}
    }

    let stream = Stream {
        antennas: 1,
        frequency_hz: source
            .stream()
            .frequency_hz
            .or(Some(config.carrier().center_frequency_hz as f64)),
        ..source.stream()
    };
    let mut inputs = source.paths();
    inputs.extend([arguments.config.config.clone(), arguments.radio.clone()]);
    let listening = Listening::new(&config, source, &arguments.reception)?;
    let create = |path: &PathBuf| {
        let format = SampleFormat::from_extension(path).unwrap_or(SampleFormat::CF32);
        FileSink::create(path, stream, format, &inputs).map_err(unusable)
    };
    let mut sink = tx.as_ref().map(create).transpose()?;
    listening.run(
        sink.as_mut().map(|sink| (sink as &mut dyn Sink, addresses)),
        out,
    )
}
