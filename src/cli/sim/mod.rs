//! `pc5 sim`: simulations, and the merging of their results.

mod link;
mod output;

use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};

use super::Failure;
use crate::sim::results::Results;

/// More would only cost memory.
const MAX_THREADS: usize = 1024;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Measure error rate and throughput against SNR
    #[command(allow_negative_numbers = true)]
    Link(Box<link::Arguments>),
    /// Join the shards of a sweep, or put several sweeps in one table and plot
    Merge(Merge),
}

#[derive(clap::Args)]
struct Merge {
    /// JSON files that `pc5 sim link --output` wrote
    #[arg(value_name = "FILE", required = true)]
    inputs: Vec<PathBuf>,
    #[command(flatten)]
    output: output::Output,
}

#[derive(clap::Args)]
pub(super) struct Threads {
    /// Threads to use; the results are the same for any number [default: all cores]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
}

impl Threads {
    pub(super) fn count(&self) -> usize {
        let cores = || std::thread::available_parallelism().ok();
        (self.threads.or_else(cores)).map_or(1, |count| count.get().min(MAX_THREADS))
    }
}

pub(super) fn progress_bar(len: usize, unit: &str) -> ProgressBar {
    let template = format!("{{bar:30}} {{pos}}/{{len}} {unit}, {{elapsed}}  {{msg}}");
    let style = ProgressStyle::with_template(&template);
    ProgressBar::new(len as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn merge(arguments: &Merge, out: &mut dyn Write) -> Result<(), Failure> {
    let mut results = Results::default();
    for path in &arguments.inputs {
        results.merge(output::read(path)?);
    }
    arguments.output.save(&results)?;
    arguments.output.print(&results, out)?;
    match results.unfinished_points() {
        0 => Ok(()),
        points => Err(Failure::Failed(format!(
            "{points} points are not finished\n  \
             help: give every shard, and finish stopped ones with --resume"
        ))),
    }
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    match &arguments.command {
        Command::Link(arguments) => link::run(arguments, out),
        Command::Merge(arguments) => merge(arguments, out),
    }
}
