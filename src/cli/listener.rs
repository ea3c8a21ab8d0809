//! What `decode` and `run` share: printing the events, the progress and the summary.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::notebook::{self, Notebook};
use super::packets::PacketEvent;
use super::table::Table;
use super::{Failure, tell};
use crate::analysis::{Cause, Finding};
use crate::analysis::{Diagnosis, Tally};
use crate::config::Config;
use crate::control::Events;
use crate::event::{Event, Record};
use crate::formats::events::EventWriter;
use crate::lte;
use crate::node::input_check;
use crate::radio::file::FileSource;
use crate::runtime::{
    self, Moment, Notice, Observer, PipelineParams, PipelineShared, Rates, Summary,
};
use crate::stack::Addresses;
use crate::time::{Known, Slot, SlotNumber};

/// A job that ends sooner needs no progress bar.
const PROGRESS_AFTER: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A long recording could bring no end of them.
const MAX_NOTICES: u64 = 10;
/// No event comes later than this after its samples.
const MAX_EVENT_LAG_S: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Json,
    Table,
    Quiet,
}

/// An event that is no transmission.
#[derive(Serialize)]
struct Line<T> {
    #[serde(flatten)]
    fields: T,
    dfn: Option<u16>,
    slot: Option<u8>,
    sample: i64,
}

pub(super) struct Listener<'a> {
    out: &'a mut dyn Write,
    config: &'a Config,
    lte_plan: Option<lte::Plan>,
    style: Style,
    table: Table,
    writer: EventWriter,
    line: Vec<u8>,
    pub(super) notebook: Notebook,
    /// The API's.
    pub(super) events: Option<Events>,
    /// Those since the page last took them; `None` without a page.
    pub(super) findings: Option<Vec<(Moment, Finding)>>,
    pub(super) params: PipelineParams,
    rates: Rates,
    /// Those that we answer.
    pub(super) addresses: Addresses,
    pub(super) is_live: bool,
    /// Whether a block of zeros counts as failed, since the configuration's sizes are a guess.
    pub(super) doubts_zeros: bool,
    pub(super) tally: Tally,
    notices: u64,
    /// `None` for a pipe or a live radio.
    pub(super) total_samples: Option<u64>,
    started: Instant,
    progress: Option<ProgressBar>,
    progress_at: Instant,
    shares_terminal: bool,
}

impl<'a> Listener<'a> {
    pub(super) fn new(
        config: &'a Config,
        params: PipelineParams,
        style: Style,
        total_samples: Option<u64>,
        notebook: Notebook,
        out: &'a mut dyn Write,
    ) -> Self {
        let started = Instant::now();
        Self {
            out,
            config,
            lte_plan: lte_plan(config),
            style,
            table: Table::new(config, params.rates.radio_hz),
            writer: EventWriter::default(),
            line: Vec::new(),
            notebook,
            events: None,
            findings: None,
            params,
            rates: params.rates,
            addresses: Addresses::default(),
            is_live: false,
            doubts_zeros: false,
            tally: Tally::default(),
            notices: 0,
            total_samples,
            started,
            progress: None,
            progress_at: started + PROGRESS_AFTER,
            shares_terminal: io::stdout().is_terminal(),
        }
    }

    /// Asks the stages for what the notebook needs of them.
    pub(super) fn prepare(&self, shared: &PipelineShared) {
        if self.notebook.analyser.is_some() {
            shared.scope.look_for_clipping();
        }
    }

    /// Tells the findings that are left at the end of `samples`.
    pub(super) fn finish(&mut self, samples: u64) -> io::Result<()> {
        self.notebook
            .analyser
            .iter_mut()
            .for_each(|analyser| analyser.finish(samples as i64));
        self.tell_findings(i64::MIN)?;
        self.out.flush()
    }

    /// Prints the summary, with the radio's `warnings` before those of the diagnosis. If little was
    /// decoded, `file` is looked at again.
    pub(super) fn conclude(
        mut self,
        result: Result<Summary, runtime::Error>,
        warnings: Vec<String>,
        file: Option<&FileSource>,
    ) -> Result<(), Failure> {
        if let Some(progress) = self.progress.take() {
            progress.finish_and_clear();
        }
        let flushed = self.finish(result.as_ref().map_or(0, |summary| summary.samples));
        let losses = self
            .notebook
            .analyser
            .take()
            .map(|analyser| analyser.losses);
        let closed = self.notebook.close(result.is_ok());
        let summary = result?;
        flushed?;
        let run = Diagnosis {
            config: self.config,
            summary,
            tally: self.tally,
            sample_rate_hz: self.rates.radio_hz,
            antennas: self.params.antennas,
            max_cfo_hz: self.params.max_cfo_hz,
            is_live: self.is_live,
        };
        run.summary_lines(self.started.elapsed())
            .into_iter()
            .for_each(tell);
        if let Some(losses) = losses.filter(|losses| !losses.is_empty()) {
            let causes = losses
                .iter()
                .map(|(cause, count)| format!("{count} {}", cause.words()));
            tell(format_args!(
                "lost   {}",
                causes.collect::<Vec<_>>().join(", ")
            ));
        }
        let look = |(file, trouble)| input_check::after_decode(file, self.config, trouble);
        let flaws = file.zip(run.trouble()).map_or(Vec::new(), look);
        for warning in warnings.into_iter().chain(run.warnings(flaws)) {
            tracing::warn!("{warning}");
        }
        closed
    }

    /// Counts, keeps and prints an event, and the packets that it completes.
    fn take(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        self.tally.add(self.config, event, payload);
        if let (None, Record::Pssch(pssch)) = (event.dfn, &event.record) {
            let asks_us = pssch
                .sci2
                .and_then(|sci| self.addresses.member_id_to_answer(&sci))
                .is_some();
            self.tally.unanswered += u64::from(asks_us);
        }
        if let (Some(plan), Record::LtePssch(pssch), Some(dfn), Some(slot)) =
            (&self.lte_plan, &event.record, event.dfn, event.slot)
        {
            let slot = Slot::at(dfn, slot, self.rates.timing.numerology);
            self.tally.misnumbered += u64::from(plan.is_misnumbered(slot, pssch));
        }
        self.tell_findings(event.sample)?;
        let contents = self.notebook.read(event, payload);
        let has_events =
            matches!(event.record, Record::LtePssch(_)) && event.measurements.is_some();
        let packets = if has_events {
            &contents.packets[..]
        } else {
            &[]
        };
        self.tally.packets += packets.len() as u64;
        let Notebook {
            analyser, locator, ..
        } = &mut self.notebook;
        let remarks = analyser
            .as_mut()
            .map(|analyser| analyser.take(event, payload, &contents, locator));
        self.notebook
            .annotate(self.config, event, || self.table.annotation(event, payload))?;
        if self.style == Style::Table {
            self.print(|listener| listener.table.write(event, payload, packets, listener.out))?;
        }
        if self.style == Style::Json && self.notebook.is_blank() && self.events.is_none() {
            self.print(|listener| listener.writer.write(event, payload, listener.out))?;
        } else if self.wants_lines() {
            self.line.clear();
            self.writer.write(event, payload, &mut self.line)?;
            remarks
                .iter()
                .for_each(|remarks| notebook::extend(&mut self.line, remarks));
            self.send_line(event.sample)?;
        }
        (packets.iter())
            .try_for_each(|packet| self.send(event.sample, &PacketEvent::new(event, packet)))?;
        self.tell_findings(event.sample)
    }

    /// Tells what is known once all slots before `now` have been taken.
    fn tell_findings(&mut self, now: i64) -> io::Result<()> {
        while let Some((moment, finding)) =
            self.notebook.analyser.as_mut().and_then(|it| it.poll(now))
        {
            if self.style == Style::Table {
                self.print(|listener| {
                    listener.table.write_finding(moment, &finding, listener.out)
                })?;
            }
            self.publish(moment, &finding)?;
            self.findings
                .iter_mut()
                .for_each(|all| all.push((moment, finding.clone())));
        }
        Ok(())
    }

    /// Writes to standard output without tearing the progress line.
    fn print(&mut self, write: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        match self
            .progress
            .as_ref()
            .filter(|_| self.shares_terminal)
            .cloned()
        {
            Some(progress) => progress.suspend(|| write(self)),
            None => write(self),
        }
    }

    fn wants_lines(&self) -> bool {
        self.style == Style::Json
            || self.notebook.log.is_some()
            || self.events.as_ref().is_some_and(Events::has_listeners)
    }

    /// Gives the event in `self.line` to all that take JSON.
    fn send_line(&mut self, sample: i64) -> io::Result<()> {
        self.notebook.enter(sample, &mut self.line);
        if let Some(events) = self.events.as_ref().filter(|it| it.has_listeners()) {
            events.publish(&String::from_utf8_lossy(&self.line));
        }
        match self.style {
            Style::Json => self.print(|listener| listener.out.write_all(&listener.line)),
            _ => Ok(()),
        }
    }

    fn send(&mut self, sample: i64, event: &impl Serialize) -> io::Result<()> {
        if !self.wants_lines() {
            return Ok(());
        }
        self.line.clear();
        serde_json::to_writer(&mut self.line, event)?;
        self.line.push(b'\n');
        self.send_line(sample)
    }

    /// Makes an event of `fields`, which have its type.
    pub(super) fn publish(
        &mut self,
        Moment { dfn, slot, sample }: Moment,
        fields: impl Serialize,
    ) -> io::Result<()> {
        self.send(
            sample,
            &Line {
                fields,
                dfn,
                slot,
                sample,
            },
        )
    }

    /// Other pools are in force.
    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.lte_plan = lte_plan(config);
        self.table.reconfigure(config);
        self.notebook.reconfigure(config);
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
                    "found {} timing: {}, {:+} Hz off",
                    if self.is_live { "a" } else { "the" },
                    self.describe(number, sample),
                    cfo_hz.round() as i32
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
        if self.doubts_zeros {
            let (event, payload) = event.without_zeros(payload);
            return self.take(&event, payload);
        }
        self.take(event, payload)
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        if let (Notice::Moved { sample, .. }, Some(analyser)) =
            (notice, &mut self.notebook.analyser)
        {
            analyser.note_outage(self.rates.to_radio(sample), Cause::Timing);
        }
        self.notices += 1;
        if self.notices <= MAX_NOTICES {
            self.aside(|| self.log(notice));
        }
        Ok(())
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        self.tell_findings(samples as i64 - (MAX_EVENT_LAG_S * self.rates.radio_hz) as i64)?;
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

fn lte_plan(config: &Config) -> Option<lte::Plan> {
    match config {
        Config::Lte(config) => Some(lte::Plan::new(config.clone())),
        Config::Nr(_) => None,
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
