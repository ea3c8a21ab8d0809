//! `pc5 generate`: from a script of events to a recording.

use std::path::PathBuf;

use super::arguments::{self, ConfigFile, Start};
use super::diagnosis::{count_text, duration_text};
use super::script::{Script, layers, with_open_pools};
use super::{Failure, physical_layer, tell, unusable};
use crate::formats::iq::SampleFormat;
use crate::formats::script::Scripted;
use crate::radio::file::FileSink;
use crate::radio::{Sink, Stream};
use crate::runtime::{BurstWriter, Rates};
use crate::time::Slot;

/// More than a month of slots; the limit keeps sample indices far from overflow.
const MAX_SLOTS: i64 = 1 << 35;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// The events to send, as JSON Lines; - for standard input
    #[arg(long, value_name = "EVENTS.jsonl")]
    script: PathBuf,
    /// A SigMF recording; raw samples if it ends in .cf32, .cs16, .cs8 or .cu8; - for standard output
    #[arg(long, short, value_name = "RECORDING")]
    output: PathBuf,
    /// The recording's first slot [default: that of the first event]
    #[arg(long, value_name = "DFN:SLOT")]
    start: Option<Start>,
    /// The recording's length [default: up to the last event]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i64).range(1..=MAX_SLOTS))]
    slots: Option<i64>,
    /// Any rate that holds the carrier [default: the usual one, as `pc5 check` shows]
    #[arg(long, value_name = "HZ", value_parser = arguments::positive_hertz)]
    sample_rate: Option<f64>,
    /// cf32, cs16, cs8 or cu8 [default: cf32]
    #[arg(long)]
    format: Option<SampleFormat>,
    /// Channels in the recording [default: 2 if a script file has two layers, else 1]
    #[arg(long, value_name = "1|2", value_parser = arguments::antennas())]
    antennas: Option<usize>,
}

/// The recording as it grows, one slot behind the script.
struct Recording {
    rates: Rates,
    writer: BurstWriter,
    sink: FileSink,
    start: Option<Slot>,
    slots: Option<i64>,
    open_slot: Option<Slot>,
    written: u64,
    outside: u64,
}

impl Recording {
    fn sample_of(&self, slot: Slot) -> i64 {
        self.rates.timing.slot_start(slot)
            - self.rates.timing.slot_start(self.start.unwrap_or_default())
    }

    fn add(&mut self, slot: Slot, event: &Scripted, block: &[u8]) -> Result<(), Failure> {
        let start = *self.start.get_or_insert(slot);
        if !(0..self.slots.unwrap_or(MAX_SLOTS)).contains(&(slot.0 - start.0)) {
            self.outside += 1;
            return Ok(());
        }
        if self.open_slot != Some(slot) {
            self.close_slot()?;
        }
        self.open_slot = Some(slot);
        self.written += 1;
        self.writer.add(slot, &event.record, block, event.gain());
        Ok(())
    }

    fn close_slot(&mut self) -> Result<(), Failure> {
        if let Some(slot) = self.open_slot {
            self.writer
                .send(slot, self.sample_of(slot), 0.0, &mut self.sink)?;
        }
        Ok(())
    }

    /// Returns the number of slots and of samples.
    fn finish(&mut self) -> Result<(i64, u64), Failure> {
        self.close_slot()?;
        let start = self.start.unwrap_or_default();
        let slots = (self
            .slots
            .or(self.open_slot.map(|last| last.0 + 1 - start.0)))
        .ok_or_else(|| {
            unusable(
                "the script has no event to send, from --start on; for a silent recording \
                 give --slots",
            )
        })?;
        let samples = self.rates.to_radio(self.sample_of(start.after(slots))) as u64;
        self.sink.finish(samples)?;
        Ok((slots, samples))
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let config = with_open_pools(arguments.config.load()?);
    let (carrier, numerology) = (config.carrier(), config.carrier().numerology);
    let mut stream = Stream {
        sample_rate_hz: arguments
            .sample_rate
            .unwrap_or(carrier.usual_sample_rate_hz()),
        antennas: arguments.antennas.unwrap_or(1),
        frequency_hz: Some(carrier.center_frequency_hz as f64),
    };
    let rates = Rates::new(carrier, stream).map_err(unusable)?;
    let (phy, _) = physical_layer(&config, rates);
    let script = Script {
        name: &arguments.script,
        config: &config,
        phy: &*phy,
        sample_rate_hz: stream.sample_rate_hz,
        start: arguments
            .start
            .map(|start| start.slot(numerology))
            .transpose()?,
    };
    // A file can be read twice: first for errors and layers, before anything is written.
    if arguments.script.is_file() {
        script.read_file(
            &arguments.script,
            arguments.antennas.unwrap_or(2),
            |_, event, _| {
                stream.antennas = stream.antennas.max(layers(&event.record));
                Ok(())
            },
        )?;
    }

    let format = (arguments
        .format
        .or(SampleFormat::from_extension(&arguments.output)))
    .unwrap_or(SampleFormat::CF32);
    let inputs = [arguments.script.clone(), arguments.config.config.clone()];
    let mut recording = Recording {
        rates,
        writer: BurstWriter::new(&*phy, rates, stream.antennas),
        sink: FileSink::create(&arguments.output, stream, format, &inputs).map_err(unusable)?,
        start: script.start,
        slots: arguments.slots,
        open_slot: None,
        written: 0,
        outside: 0,
    };
    let mut warnings =
        script.read_file(&arguments.script, stream.antennas, |slot, event, block| {
            recording.add(slot, event, block)
        })?;
    let (slots, samples) = recording.finish()?;

    let start = recording.start.unwrap_or_default();
    tell(format_args!(
        "wrote {} in {} from {}:{} to {}: {} at {} MS/s{}",
        count_text(recording.written, "event"),
        count_text(slots as u64, "slot"),
        start.dfn(numerology),
        start.in_frame(numerology),
        arguments.output.display(),
        duration_text(samples as f64 / stream.sample_rate_hz),
        stream.sample_rate_hz / 1e6,
        if stream.antennas == 2 {
            ", two channels"
        } else {
            ""
        },
    ));
    if recording.outside > 0 {
        warnings.push(format!(
            "{} events lie before --start or after --slots, and were left out",
            recording.outside
        ));
    }
    if let clipped @ 1.. = recording.sink.clipped_samples() {
        warnings.push(format!(
            "{clipped} samples were clipped; lower gain_db or write cf32"
        ));
    }
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}
