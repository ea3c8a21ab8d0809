//! What `decode` and `run` share: printing the events, the progress and the summary.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::diagnosis::{self, Tally};
use super::packets::{PacketEvent, PacketReader};
use super::table::Table;
use super::{Failure, tell};
use crate::config::Config;
use crate::event::{Event, Record};
use crate::formats::events::EventWriter;
use crate::runtime::{self, Notice, Observer, Rates, Shape, Summary};
use crate::stack::{Addresses, Packet};
use crate::time::{Known, Slot, SlotNumber};

/// A job that ends sooner needs no progress bar.
const PROGRESS_AFTER: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A long recording could bring no end of them.
const MAX_NOTICES: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Json,
    Table,
    Quiet,
}

enum Printer {
    Json(EventWriter),
    Table(Box<Table>),
    Nothing,
}

pub(super) struct Listener<'a> {
    out: &'a mut dyn Write,
    config: &'a Config,
    printer: Printer,
    packets: PacketReader,
    shape: Shape,
    rates: Rates,
    /// Those that we answer.
    pub(super) addresses: Addresses,
    pub(super) is_live: bool,
    pub(super) tally: Tally,
    notices: u64,
    /// `None` for a pipe or a live radio.
    total_samples: Option<u64>,
    started: Instant,
    progress: Option<ProgressBar>,
    progress_at: Instant,
    shares_terminal: bool,
}

impl<'a> Listener<'a> {
    pub(super) fn new(
        config: &'a Config,
        shape: Shape,
        style: Style,
        total_samples: Option<u64>,
        out: &'a mut dyn Write,
    ) -> Self {
        let started = Instant::now();
        Self {
            out,
            config,
            printer: match style {
                Style::Json => Printer::Json(EventWriter::default()),
                Style::Table => Printer::Table(Box::new(Table::new(config, shape.rates.radio_hz))),
                Style::Quiet => Printer::Nothing,
            },
            packets: PacketReader::new(shape.rates.radio_hz),
            shape,
            rates: shape.rates,
            addresses: Addresses::default(),
            is_live: false,
            tally: Tally::default(),
            notices: 0,
            total_samples,
            started,
            progress: None,
            progress_at: started + PROGRESS_AFTER,
            shares_terminal: io::stdout().is_terminal(),
        }
    }

    /// Prints the summary, with the radio's `warnings` before those of the diagnosis.
    pub(super) fn conclude(
        mut self,
        result: Result<Summary, runtime::Error>,
        warnings: Vec<String>,
    ) -> Result<(), Failure> {
        if let Some(progress) = self.progress.take() {
            progress.finish_and_clear();
        }
        let summary = result?;
        self.out.flush()?;
        let run = diagnosis::Run {
            config: self.config,
            summary,
            tally: self.tally,
            sample_rate_hz: self.rates.radio_hz,
            antennas: self.shape.antennas,
            max_cfo_hz: self.shape.max_cfo_hz,
            is_live: self.is_live,
        };
        run.summary_lines(self.started.elapsed())
            .into_iter()
            .for_each(tell);
        for warning in warnings.into_iter().chain(run.warnings()) {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    /// Counts and prints an event, and the packets that it completes. Returns those.
    pub(super) fn take(&mut self, event: &Event, payload: &[u8]) -> io::Result<Vec<Packet>> {
        self.tally.add(self.config, event, payload);
        if let (None, Record::Pssch(pssch)) = (event.dfn, &event.record) {
            let asks_us = pssch
                .sci2
                .and_then(|sci| self.addresses.member_id_to_answer(&sci))
                .is_some();
            self.tally.unanswered += u64::from(asks_us);
        }
        let packets = self.packets.read(event, payload);
        self.tally.packets += packets.len() as u64;
        let mut print = || match &mut self.printer {
            Printer::Json(writer) => {
                writer.write(event, payload, self.out)?;
                packets.iter().try_for_each(|packet| {
                    let line = serde_json::to_string(&PacketEvent::new(event, packet))?;
                    writeln!(self.out, "{line}")
                })
            }
            Printer::Table(table) => table.write(event, payload, &packets, self.out),
            Printer::Nothing => Ok(()),
        };
        match &self.progress {
            Some(progress) if self.shares_terminal => progress.suspend(&mut print),
            _ => print(),
        }?;
        Ok(packets)
    }

    /// Other pools are in force.
    pub(super) fn reconfigure(&mut self, config: &Config) {
        if let Printer::Table(table) = &mut self.printer {
            table.reconfigure(config);
        }
    }

    /// Prints an event that is no transmission, if events are printed as JSON.
    pub(super) fn print_json(&mut self, line: &str) -> io::Result<()> {
        match self.printer {
            Printer::Json(_) => writeln!(self.out, "{line}"),
            _ => Ok(()),
        }
    }

    /// Logs something without tearing the progress line.
    pub(super) fn aside(&self, log: impl FnOnce()) {
        match &self.progress {
            Some(progress) => progress.suspend(log),
            None => log(),
        }
    }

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
                    "found {} timing: {}, {cfo_hz:+.0} Hz off",
                    if self.is_live { "a" } else { "the" },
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
            Notice::Synchronised { .. } | Notice::Reconfigured { .. } => {}
        }
        if self.notices == MAX_NOTICES {
            tracing::warn!("further changes of timing are not shown");
        }
    }
}

impl Observer for Listener<'_> {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        self.take(event, payload).map(drop)
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        self.notices += 1;
        if self.notices <= MAX_NOTICES {
            self.aside(|| self.log(notice));
        }
        Ok(())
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
