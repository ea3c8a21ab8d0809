//! What `decode` and `run` share: the pipeline on a recording, its events and its summary.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::arguments::Reception;
use super::diagnosis::{self, Tally};
use super::table::Table;
use super::{Failure, physical_layer, tell, unusable};
use crate::config::Config;
use crate::event::{Event, Record};
use crate::formats::events::EventWriter;
use crate::radio::file::FileSource;
use crate::radio::{Sink, Source};
use crate::runtime::{Notice, Observer, Pipeline, Rates, Timing, Transmitter};
use crate::stack::{Addresses, Ue};
use crate::time::{Known, Slot, SlotNumber};

/// A job that ends sooner needs no progress bar.
const PROGRESS_AFTER: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A long recording could bring no end of them.
const MAX_NOTICES: u64 = 10;

pub(super) struct Listening<'a> {
    config: &'a Config,
    source: FileSource,
    reception: &'a Reception,
    rates: Rates,
    timing: Timing,
}

impl<'a> Listening<'a> {
    pub(super) fn new(
        config: &'a Config,
        source: FileSource,
        reception: &'a Reception,
    ) -> Result<Self, Failure> {
        Ok(Self {
            rates: Rates::new(config.carrier(), source.stream()).map_err(unusable)?,
            timing: reception.timing(config.carrier())?,
            config,
            source,
            reception,
        })
    }

    /// With a sink, what is sent to the addresses is answered there.
    pub(super) fn run(
        mut self,
        transmit: Option<(&mut dyn Sink, Addresses)>,
        out: &mut dyn Write,
    ) -> Result<(), Failure> {
        let started = Instant::now();
        let (phy, plan) = physical_layer(self.config, self.rates);
        let total_samples = self.source.total_samples();
        let mut optional_out = IgnoreClosed(out);
        let mut listener = Listener {
            // The recording that is being sent matters more than whoever reads the events.
            out: if transmit.is_some() {
                &mut optional_out
            } else {
                optional_out.0
            },
            config: self.config,
            printer: match self.reception.json {
                true => Printer::Json(EventWriter::default()),
                false => Printer::Table(Box::new(Table::new(self.config, self.rates.radio_hz))),
            },
            rates: self.rates,
            addresses: transmit
                .as_ref()
                .map(|(_, addresses)| addresses.clone())
                .unwrap_or_default(),
            tally: Tally::default(),
            notices: 0,
            total_samples,
            started,
            progress: None,
            progress_at: started + PROGRESS_AFTER,
            shares_terminal: io::stdout().is_terminal(),
        };
        let max_cfo_hz = self.reception.max_cfo_hz(self.config.carrier());
        let pipeline = Pipeline {
            phy: &*phy,
            rates: self.rates,
            source: &mut self.source,
            transmitter: transmit.map(|(sink, addresses)| Transmitter {
                sink,
                ue: plan.map(|plan| Ue::new(plan, addresses)),
            }),
            timing: self.timing,
            max_cfo_hz,
            threads: self.reception.threads(),
        };
        let result = pipeline.run(&mut listener);
        if let Some(progress) = listener.progress.take() {
            progress.finish_and_clear();
        }
        let summary = result?;
        listener.out.flush()?;

        let run = diagnosis::Run {
            config: self.config,
            summary,
            tally: listener.tally,
            sample_rate_hz: self.rates.radio_hz,
            antennas: self.source.stream().antennas,
            max_cfo_hz,
        };
        run.summary_lines(started.elapsed())
            .into_iter()
            .for_each(tell);
        for warning in self.source.warnings().into_iter().chain(run.warnings()) {
            tracing::warn!("{warning}");
        }
        Ok(())
    }
}

/// Discards what is written once the reader has gone.
struct IgnoreClosed<'a>(&'a mut dyn Write);

impl IgnoreClosed<'_> {
    fn forgive<T>(result: io::Result<T>, instead: T) -> io::Result<T> {
        match result {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(instead),
            result => result,
        }
    }
}

impl Write for IgnoreClosed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Self::forgive(self.0.write(bytes), bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Self::forgive(self.0.flush(), ())
    }
}

enum Printer {
    Json(EventWriter),
    Table(Box<Table>),
}

struct Listener<'a> {
    out: &'a mut dyn Write,
    config: &'a Config,
    printer: Printer,
    rates: Rates,
    addresses: Addresses,
    tally: Tally,
    notices: u64,
    /// `None` for a pipe.
    total_samples: Option<u64>,
    started: Instant,
    progress: Option<ProgressBar>,
    progress_at: Instant,
    shares_terminal: bool,
}

impl Listener<'_> {
    fn time_of(&self, slot: Slot) -> String {
        let numerology = self.rates.timing.numerology;
        format!("{}:{}", slot.dfn(numerology), slot.in_frame(numerology))
    }

    fn describe(&self, number: SlotNumber, sample: i64) -> String {
        let slot = match number.known {
            Known::Frame => format!("slot {}", self.time_of(number.slot)),
            Known::SlotInFrame => format!(
                "slot {} of an unknown frame",
                number.slot.in_frame(self.rates.timing.numerology)
            ),
            Known::Edges => "a subframe of unknown number".into(),
        };
        format!("{slot} begins at sample {}", self.rates.to_radio(sample))
    }

    fn log(&self, notice: Notice) {
        match notice {
            Notice::Acquired {
                sample,
                number,
                cfo_hz,
            } => {
                tracing::info!(
                    "found the timing: {}, {cfo_hz:+.0} Hz off",
                    self.describe(number, sample)
                );
            }
            Notice::Moved {
                sample,
                number,
                was_given: true,
                ..
            } => {
                tracing::warn!(
                    "--start does not fit the signal's timing, in which {}; following the signal",
                    self.describe(number, sample)
                );
            }
            Notice::Moved {
                sample,
                number,
                late_samples,
                ..
            } => tracing::warn!(
                "the timing moved by {:+} samples, and now {}: samples were lost, or a \
                 sender keeps its own time",
                self.rates.to_radio(late_samples),
                self.describe(number, sample)
            ),
            Notice::Renumbered { counted, announced } => tracing::warn!(
                "a synchronisation block says that slot {} is {}; following the block",
                self.time_of(counted),
                self.time_of(announced)
            ),
        }
        if self.notices == MAX_NOTICES {
            tracing::warn!("further changes of timing are not shown");
        }
    }
}

impl Observer for Listener<'_> {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        self.tally.add(self.config, event, payload);
        if let (None, Record::Pssch(pssch)) = (event.dfn, &event.record) {
            let asks_us = pssch
                .sci2
                .and_then(|sci| self.addresses.member_id_to_answer(&sci))
                .is_some();
            self.tally.unanswered += u64::from(asks_us);
        }
        let mut print = || match &mut self.printer {
            Printer::Json(writer) => writer.write(event, payload, self.out),
            Printer::Table(table) => table.write(event, payload, self.out),
        };
        match &self.progress {
            Some(progress) if self.shares_terminal => progress.suspend(&mut print),
            _ => print(),
        }
    }

    fn notice(&mut self, notice: Notice) {
        self.notices += 1;
        if self.notices <= MAX_NOTICES {
            match &self.progress {
                Some(progress) => progress.suspend(|| self.log(notice)),
                None => self.log(notice),
            }
        }
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        // A pipe may now keep us waiting, and whoever reads the events should not wait with us.
        if self.total_samples.is_none() {
            self.out.flush()?;
        }
        let now = Instant::now();
        if now >= self.progress_at {
            self.progress_at = now + PROGRESS_INTERVAL;
            self.out.flush()?;
            let progress = self.progress.get_or_insert_with(|| {
                progress_bar(self.total_samples).with_elapsed(now - self.started)
            });

            progress.set_message(format!(
                "{:.1} s, {} blocks",
                samples as f64 / self.rates.radio_hz,
                self.tally.blocks
            ));
            progress.set_position(samples);
        }
        Ok(())
    }
}

/// It draws only on a terminal.
pub(super) fn progress_bar(total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{bar:40} {percent:>3}%  {msg}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {msg}"),
    };
    bar.with_style(
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
    )
}
