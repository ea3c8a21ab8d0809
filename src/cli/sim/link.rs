//! `pc5 sim link`: error rate and throughput against SNR.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use clap::value_parser;

use super::output::{self, Output};
use super::{Threads, progress_bar};
use crate::cli::{Failure, unusable};
use crate::config::Config;
use crate::control;
use crate::sim::link::Link;
use crate::sim::link::settings::{Channel, Settings, Subject, Traffic, within};
use crate::sim::results::Results;
use crate::sim::sweep::{self, Experiment, Shard, Stopping};

const MIN_TRIALS: u64 = 100;
const MAX_POINTS: usize = 1000;
const SAVE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// What to send, and count the loss of
    #[arg(value_enum, default_value_t)]
    subject: Subject,
    /// The sidelink configuration: a TOML file, or a built-in one
    #[arg(long, short, value_name = "FILE", default_value = "n47-20mhz")]
    config: PathBuf,
    /// For each resource element and antenna: FROM:TO, FROM:TO:STEP, values, or a list of those
    #[arg(long, value_name = "DB", default_value = "-10:10", allow_hyphen_values = true, value_parser = snrs)]
    snr_db: Snrs,
    /// A curve for each of these, as in 4,11,17
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "4")]
    mcs: Vec<u8>,
    /// Add the curves of a receiver that is told the channel
    #[arg(long)]
    ideal: bool,
    #[command(flatten)]
    traffic: Traffic,
    #[command(flatten)]
    channel: Channel,
    #[command(flatten)]
    sweep: Sweep,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sweep")]
struct Sweep {
    /// Finish a point when its 95 % interval is within this share of its rate
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, value_parser = within(0.001..=1.0))]
    precision: f64,
    /// Or when the whole interval is below this rate
    #[arg(long, value_name = "RATE", default_value_t = 0.002, value_parser = within(0.0..=1.0))]
    floor: f64,
    /// Or after this many trials
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u64).range(1..1 << 40))]
    max_trials: u64,
    /// Run exactly this many trials at each point instead
    #[arg(long, value_name = "N", conflicts_with_all = ["precision", "floor", "max_trials"], value_parser = value_parser!(u64).range(1..1 << 40))]
    trials: Option<u64>,
    /// Seeds the payloads, the channel and the noise
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run only part I of N, counted from 1; `pc5 sim merge` joins the parts
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<Shard>,
    /// Go on from the .json file of --output, if it exists
    #[arg(long)]
    resume: bool,
    #[command(flatten)]
    threads: Threads,
}

/// Rising, and each once.
#[derive(Clone)]
struct Snrs(Vec<f64>);

fn snrs(text: &str) -> Result<Snrs, String> {
    // In thousandths, so that steps add up exactly.
    let milli = |text: &str| within(-100.0..=100.0)(text).map(|db| (db * 1e3).round() as i32);
    let mut all = std::collections::BTreeSet::new();
    for part in text.split(',') {
        let (from, to, step) = match part.split(':').map(milli).collect::<Result<Vec<_>, _>>()?[..]
        {
            [only] => (only, only, 1000),
            [from, to] if from <= to => (from, to, 1000),
            [from, to, step] if from <= to && step > 0 => (from, to, step),
            _ => return Err("write a rising range with a step above 0, as in -4:8:0.5".into()),
        };
        all.extend((from..=to).step_by(step as usize));
        if all.len() > MAX_POINTS {
            return Err(format!(
                "that is over {MAX_POINTS} points; take a longer step"
            ));
        }
    }
    Ok(Snrs(all.into_iter().map(|x| f64::from(x) / 1e3).collect()))
}

fn shard(text: &str) -> Result<Shard, &'static str> {
    let parse = |(number, count): (&str, &str)| {
        let index = number.parse::<usize>().ok()?.checked_sub(1)?;
        let count = count.parse().ok()?;
        (index < count).then_some(Shard { index, count })
    };
    (text.split_once('/').and_then(parse)).ok_or("write a part from 1 to N and N, as in 3/8")
}

fn links(arguments: &Arguments) -> Result<Vec<Link>, Failure> {
    let config = Config::load(&arguments.config).map_err(unusable)?;
    let (mut links, mut done) = (Vec::new(), Vec::new());
    for &mcs in &arguments.mcs {
        let mcs = if arguments.subject.carries_data() {
            mcs
        } else {
            0
        };
        if done.contains(&mcs) {
            continue;
        }
        done.push(mcs);
        for ideal in [false].into_iter().chain(arguments.ideal.then_some(true)) {
            let settings = Settings {
                subject: arguments.subject,
                mcs,
                ideal,
                traffic: arguments.traffic.clone(),
                channel: arguments.channel.clone(),
            };
            links.push(Link::new(&config, settings).map_err(unusable)?);
        }
    }
    Ok(links)
}

fn resume(results: &mut Results, output: &Output) -> Result<(), Failure> {
    let path = output.json_file().ok_or_else(|| {
        unusable("--resume has no file to go on from\n  help: add --output FILE.json")
    })?;
    if path.exists() {
        let curves = results.curves.len();
        results.merge(output::read(path)?);
        if results.curves.len() > curves {
            return Err(unusable(format!(
                "{} holds another sweep\n  \
                 help: repeat the flags that it was made with, or leave out --resume to replace it",
                path.display()
            )));
        }
    }
    Ok(())
}

/// The shard's finished points, and all its trials.
fn progress(results: &Results, shard: Shard) -> (u64, u64) {
    shard
        .points(results)
        .fold((0, 0), |(finished, trials), (c, p)| {
            let (curve, point) = (&results.curves[c], &results.curves[c].points[p]);
            (
                finished + u64::from(curve.is_finished(point)),
                trials + point.tally.trials,
            )
        })
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let (links, sweep, output) = (links(arguments)?, &arguments.sweep, &arguments.output);
    let stopping = Stopping {
        min_trials: sweep.trials.unwrap_or(MIN_TRIALS),
        max_trials: sweep.trials.unwrap_or(sweep.max_trials),
        precision: sweep.precision,
        floor: sweep.floor,
    };
    let curve = |link: &Link| link.curve(&arguments.snr_db.0, sweep.seed, stopping);
    let mut results = Results {
        curves: links.iter().map(curve).collect(),
    };
    if sweep.resume {
        resume(&mut results, output)?;
    }
    let stop = Arc::new(AtomicBool::new(false));
    let stopper = Arc::clone(&stop);
    let _signals = control::on_termination(move || stopper.store(true, Ordering::Relaxed))
        .map_err(Failure::Failed)?;
    // A file that cannot be written should not cost a whole sweep.
    output.save(&results)?;

    let shard = sweep.shard.unwrap_or(Shard::WHOLE);
    let points = shard.points(&results).count();
    let (bar, mut saved_at, mut saved) = (progress_bar(points, "points"), Instant::now(), Ok(()));
    let mut watch = |results: &Results| {
        let (finished, trials) = progress(results, shard);
        bar.set_position(finished);
        bar.set_message(format!("{trials} trials"));
        if saved_at.elapsed() >= SAVE_INTERVAL {
            (saved, saved_at) = (output.save(results), Instant::now());
        }
        match saved.is_err() || stop.load(Ordering::Relaxed) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    let experiments: Vec<_> = links.iter().map(|link| link as &dyn Experiment).collect();
    sweep::run(
        &mut results,
        &experiments,
        shard,
        sweep.threads.count(),
        &mut watch,
    );
    bar.finish_and_clear();
    output.save(&results).and(saved)?;
    output.print(&results, out)?;
    let (finished, _) = progress(&results, shard);
    if finished < points as u64 {
        let help = match output.json_file() {
            Some(_) => "run the same command with --resume",
            None => "with --output FILE.json, --resume goes on from where a sweep stopped",
        };
        return Err(Failure::Failed(format!(
            "stopped with {finished} of {points} points finished\n  help: {help}"
        )));
    }
    Ok(())
}
