//! What `decode` and `run` print: the events, the messages, the progress and the summary.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use tracing::Level;

use super::table::Table;
use super::{Failure, tell};
use crate::analysis::Diagnosis;
use crate::config::Config;
use crate::event::{Envelope, Stamp};
use crate::logging::{EventSink, Progress};
use crate::node::events::StreamEnd;
use crate::node::{NodeHandle, input_check};
use crate::radio::file::FileSource;
use crate::runtime::{self, Summary, lock};

/// A job that ends sooner needs no progress bar.
const PROGRESS_AFTER: Duration = Duration::from_millis(500);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    /// JSON Lines, in which each event has the UTC and the position only if `stamped`.
    Json {
        stamped: bool,
    },
    Table,
    Quiet,
}

/// The sink for standard output and standard error.
pub(super) struct EventPrinter<'a> {
    out: &'a mut dyn Write,
    style: Style,
    table: Table,
    line: Vec<u8>,
    sample_rate_hz: f64,
    /// `None` for a pipe or a live radio.
    total_samples: Option<u64>,
    started: Instant,
    progress: Option<ProgressBar>,
    progress_at: Instant,
    shares_terminal: bool,
}

impl<'a> EventPrinter<'a> {
    pub(super) fn new(
        handle: &NodeHandle,
        style: Style,
        total_samples: Option<u64>,
        out: &'a mut dyn Write,
    ) -> Self {
        let (started, sample_rate_hz) = (Instant::now(), handle.shared.params.rates.radio_hz);
        Self {
            out,
            style,
            table: Table::new(&lock(&handle.config), sample_rate_hz),
            line: Vec::new(),
            sample_rate_hz,
            total_samples,
            started,
            progress: None,
            progress_at: started + PROGRESS_AFTER,
            shares_terminal: io::stdout().is_terminal(),
        }
    }
}

/// Prints without tearing the progress line.
fn beside<T>(progress: Option<&ProgressBar>, print: impl FnOnce() -> T) -> T {
    match progress {
        Some(progress) => progress.suspend(print),
        None => print(),
    }
}

impl EventSink for EventPrinter<'_> {
    fn event(&mut self, Envelope { event, stamp }: &Envelope) -> io::Result<()> {
        self.line.clear();
        match self.style {
            Style::Json { stamped: true } => event.append_json(stamp, &mut self.line),
            Style::Json { stamped: false } => event.append_json(&Stamp::default(), &mut self.line),
            Style::Table => self.table.write(event, &mut self.line)?,
            Style::Quiet => {}
        }
        if self.line.is_empty() {
            return Ok(());
        }
        let progress = self.progress.as_ref().filter(|_| self.shares_terminal);
        beside(progress, || self.out.write_all(&self.line))
    }

    fn message(&mut self, level: Level, text: &str) {
        beside(self.progress.as_ref(), || match level {
            Level::INFO => tracing::info!("{text}"),
            _ => tracing::warn!("{text}"),
        });
    }

    fn reconfigure(&mut self, config: &Config) {
        self.table.config = config.clone();
    }

    fn caught_up(&mut self, progress: &Progress) -> io::Result<()> {
        let now = Instant::now();
        let is_due = now >= self.progress_at && !progress.has_ended;
        // A pipe may now keep us waiting, and whoever reads the events should not wait with us.
        if is_due || progress.has_ended || self.total_samples.is_none() {
            self.out.flush()?;
        }
        if is_due {
            self.progress_at = now + PROGRESS_INTERVAL;
            let bar = self.progress.get_or_insert_with(|| {
                progress_bar(self.total_samples).with_elapsed(now - self.started)
            });
            let seconds = progress.samples as f64 / self.sample_rate_hz;
            bar.set_message(format!("{seconds:.1} s, {} blocks", progress.tally.blocks));
            bar.set_position(progress.samples);
        }
        Ok(())
    }

    fn close(self: Box<Self>, _: bool) -> Result<(), String> {
        self.progress.iter().for_each(ProgressBar::finish_and_clear);
        Ok(())
    }
}

/// A run that has ended.
pub(super) struct Outcome<'a> {
    pub(super) handle: &'a NodeHandle,
    pub(super) config: &'a Config,
    pub(super) is_live: bool,
    pub(super) result: Result<Summary, runtime::Error>,
    pub(super) end: StreamEnd,
}

impl Outcome<'_> {
    /// Prints the summary, and then the source's warnings, `more_warnings` and those of the
    /// diagnosis. If little was decoded, `file` is looked at again.
    pub(super) fn print(
        self,
        more_warnings: Vec<String>,
        file: Option<&FileSource>,
    ) -> Result<(), Failure> {
        let (params, end) = (self.handle.shared.params, self.end);
        let run = Diagnosis {
            config: self.config,
            summary: self.result?,
            tally: *lock(&self.handle.tally),
            sample_rate_hz: params.rates.radio_hz,
            antennas: params.antennas,
            max_cfo_hz: params.max_cfo_hz,
            is_live: self.is_live,
        };
        end.flushed?;
        run.summary_lines(end.elapsed).into_iter().for_each(tell);
        if !end.losses.is_empty() {
            let causes = end.losses.iter();
            let causes = causes.map(|(cause, count)| format!("{count} {}", cause.words()));
            tell(format_args!("lost   {}", Vec::from_iter(causes).join(", ")));
        }
        let look = |(file, trouble)| input_check::after_decode(file, self.config, trouble);
        let flaws = file.zip(run.trouble()).map_or(Vec::new(), look);
        let of_source = self.handle.warnings();
        for warning in [of_source, more_warnings, run.warnings(flaws)].concat() {
            tracing::warn!("{warning}");
        }
        end.closed.map_err(Failure::Failed)
    }
}

/// A bar that draws only on a terminal.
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
