//! `pc5 decode`: the pipeline with a file for a radio and no transmitter.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use super::arguments::{self, ConfigFile, Reception};
use super::listener::{Listener, Style};
use super::{Failure, physical_layer, unusable};
use crate::formats::iq::SampleFormat;
use crate::radio::Source;
use crate::radio::file::{FileSource, ReadOptions};
use crate::runtime::{Panel, Pipeline, Timing};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A SigMF recording, a file of raw samples, or - for standard input
    recording: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
    /// The sample format of a raw recording: cf32, cs16, cs8 or cu8
    #[arg(long)]
    format: Option<SampleFormat>,
    /// The sample rate of a raw recording, such as 30.72e6
    #[arg(long, value_name = "HZ", value_parser = arguments::positive_hertz)]
    sample_rate: Option<f64>,
    /// Where the recording was tuned [default: what it says, or else the carrier's centre]
    #[arg(long, value_name = "HZ", value_parser = arguments::positive_hertz)]
    frequency: Option<f64>,
    /// The antennas whose samples alternate in a raw recording [default: 1]
    #[arg(long, value_name = "1|2", value_parser = arguments::antennas())]
    antennas: Option<usize>,
    #[command(flatten)]
    reception: Reception,
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let config = arguments.config.load()?;
    let options = ReadOptions {
        format: arguments.format,
        sample_rate_hz: arguments.sample_rate,
        frequency_hz: arguments.frequency,
        antennas: arguments.antennas,
    };
    let mut source = FileSource::open(&arguments.recording, &options).map_err(unusable)?;
    let (reception, carrier) = (&arguments.reception, config.carrier());
    let shape = reception.shape(carrier, source.stream(), false)?;
    let timing = Timing::Recorded(reception.start(carrier)?);
    let style = if reception.json {
        Style::Json
    } else {
        Style::Table
    };
    let mut listener = Listener::new(&config, shape, style, source.total_samples(), out);

    let (phy, _) = physical_layer(&config, shape.rates);
    let panel = Panel::new(shape, Arc::default(), Arc::default());
    let result = Pipeline::new(&config, &*phy, &panel, &mut source, timing).run(&mut listener);
    listener.conclude(result, source.warnings())
}
