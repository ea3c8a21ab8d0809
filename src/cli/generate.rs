//! `pc5 generate`: from a script of events to a recording.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};

use super::arguments::{self, ConfigFile, Start};
use super::diagnosis::duration_text;
use super::{Failure, physical_layer, tell, unusable};
use crate::config::Config;
use crate::event::{LteSsb, Record, Ssb};
use crate::formats::iq::SampleFormat;
use crate::formats::script::{DefaultSsb, ScriptError, ScriptReader, Scripted};
use crate::formats::timeline::Timeline;
use crate::nr;
use crate::phy::Phy;
use crate::radio::file::FileSink;
use crate::radio::{RadioError, Sink, Stream};
use crate::runtime::{BurstWriter, Rates};
use crate::time::Slot;

/// A receiver need not decode a transmission above this rate (TS 38.214 5.1.3).
const MAX_CODE_RATE: f32 = 0.95;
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

fn layers(record: &Record) -> usize {
    match record {
        Record::Pssch(pssch) => pssch.sci1.dmrs_ports.into(),
        _ => 1,
    }
}

fn block_bytes(record: &Record) -> usize {
    let bits = match record {
        Record::Pssch(pssch) => pssch.tbs,
        Record::LtePssch(pssch) => pssch.tbs,
        _ => None,
    };
    bits.unwrap_or(0) as usize / 8
}

/// The bytes for an event that has none. All transmissions of one block get the same.
fn filler(record: &Record, block: &mut [u8]) {
    let seed = match record {
        Record::Pssch(pssch) => pssch.sci2.map_or(0, |sci| {
            u64::from_le_bytes([sci.harq_id, sci.ndi, sci.source_id, 0, 0, 0, 0, 0])
                | u64::from(sci.destination_id) << 32
        }),
        _ => 0,
    };
    fastrand::Rng::with_seed(seed).fill(block);
}

struct Script<'a> {
    path: &'a Path,
    config: &'a Config,
    phy: &'a dyn Phy,
    sample_rate_hz: f64,
    start: Option<Slot>,
}

impl Script<'_> {
    /// Gives `take` each event in time order, with a payload of the right size.
    /// Returns what the user should know about the script.
    fn read(
        &self,
        antennas: usize,
        mut take: impl FnMut(Slot, &Scripted, &[u8]) -> Result<(), Failure>,
    ) -> Result<Vec<String>, Failure> {
        let name = self.path.display();
        let input: Box<dyn BufRead> = match self.path == Path::new("-") {
            true => Box::new(io::stdin().lock()),
            false => Box::new(BufReader::new(
                File::open(self.path).map_err(|error| unusable(format!("{name}: {error}")))?,
            )),
        };
        let default_ssb = match self.config {
            Config::Nr(config) => DefaultSsb::Nr(Ssb {
                slss_id: 0,
                in_coverage: false,
                tdd_config: nr::tdd_indication(config),
            }),
            Config::Lte(config) => DefaultSsb::Lte(LteSsb {
                slss_id: 0,
                in_coverage: false,
                bandwidth_prbs: config.carrier.prbs as u8,
                tdd_config: 0,
            }),
        };
        let complete = |slot, record: &mut Record| {
            self.phy.complete(slot, record).map_err(|refusal| refusal.0)
        };
        let mut timeline = Timeline::new(
            ScriptReader::new(input, default_ssb),
            self.config.carrier().numerology,
            self.sample_rate_hz,
            self.start,
            &complete,
        );
        let refuse = |ScriptError { line, problem }| unusable(format!("{name}:{line}: {problem}"));
        let (mut block, mut overfull, mut first_overfull) = (Vec::new(), 0, None);
        while let Some((slot, event)) = timeline.next_event().map_err(refuse)? {
            let (line, bytes) = (event.line, block_bytes(&event.record));
            let given = event.payload.as_deref().unwrap_or_default();
            if given.len() > bytes {
                let problem = format!(
                    "the payload has {} bytes, and this transmission holds {bytes}; raise \
                     sci1.mcs or `subchannels`",
                    given.len()
                );
                return Err(refuse(ScriptError { line, problem }));
            }
            if layers(&event.record) > antennas {
                let problem = "two layers take two channels; give --antennas 2".into();
                return Err(refuse(ScriptError { line, problem }));
            }
            if self
                .phy
                .code_rate(slot, &event.record)
                .is_some_and(|rate| rate > MAX_CODE_RATE)
            {
                overfull += 1;
                first_overfull.get_or_insert(line);
            }
            block.clear();
            block.extend(given);
            block.resize(bytes, 0);
            if event.payload.is_none() {
                filler(&event.record, &mut block);
            }
            take(slot, &event, &block)?;
        }
        let overfull = first_overfull.map(|line| {
            format!(
                "{name}:{line}: a code rate above {MAX_CODE_RATE} may not decode alone \
                 ({overfull} such events); \
                 lower sci1.mcs, or in a PSFCH slot set sci1.psfch_overhead to 1"
            )
        });
        let ignored = timeline
            .reader
            .ignored
            .iter()
            .map(|what| format!("{name}: ignored {what}"));
        Ok(ignored.chain(overfull).collect())
    }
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

fn failed(error: RadioError) -> Failure {
    Failure::Failed(error.to_string())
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
        self.writer
            .add(slot, &event.record, block, 10f32.powf(event.gain_db / 20.0));
        Ok(())
    }

    fn close_slot(&mut self) -> Result<(), Failure> {
        if let Some(slot) = self.open_slot {
            self.writer
                .send(slot, self.sample_of(slot), 0.0, &mut self.sink)
                .map_err(failed)?;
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
        self.sink.finish(samples).map_err(failed)?;
        Ok((slots, samples))
    }
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let config = arguments.config.load()?;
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
        path: &arguments.script,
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
        script.read(arguments.antennas.unwrap_or(2), |_, event, _| {
            stream.antennas = stream.antennas.max(layers(&event.record));
            Ok(())
        })?;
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
    let mut warnings = script.read(stream.antennas, |slot, event, block| {
        recording.add(slot, event, block)
    })?;
    let (slots, samples) = recording.finish()?;

    let start = recording.start.unwrap_or_default();
    tell(format_args!(
        "wrote {} events in {slots} slots from {}:{} to {}: {} at {} MS/s{}",
        recording.written,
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
