//! `pc5 conformance`: the receiver and the transmitter against the 3GPP requirements.

use std::io::{self, Write};

use clap::builder::PossibleValuesParser;
use serde_json::json;

use super::Failure;
use super::sim::{Threads, progress_bar};
use crate::sim::conformance::transmitter::{self, Figure};
use crate::sim::conformance::{CASES, Case, Rigour};
use crate::sim::link::settings::within;

const TRANSMITTER: &str = "transmitter";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The cases to run [default: all]
    #[arg(value_name = "CASE", value_parser = case_names())]
    cases: Vec<String>,
    /// Measure error rates near the target to within this share, at 95 % confidence
    #[arg(long, value_name = "SHARE", default_value_t = 0.2, value_parser = within(0.01..=0.5))]
    precision: f64,
    /// Seeds the payloads, the channel and the noise
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON Lines instead of a table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    threads: Threads,
}

fn case_names() -> PossibleValuesParser {
    PossibleValuesParser::new(CASES.iter().map(|case| case.name).chain([TRANSMITTER]))
}

fn verdict(passes: bool, is_confirmed: bool) -> String {
    let word = if passes { "pass" } else { "FAIL" };
    word.to_string()
        + if is_confirmed {
            ""
        } else {
            " (limit unconfirmed)"
        }
}

fn cell(value: Option<f64>, digits: usize) -> String {
    value.map_or("none".into(), |value| format!("{value:.digits$}"))
}

fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// Its line, and whether it passes.
fn describe_case(case: &Case, measured_db: Option<f64>, as_json: bool) -> (String, bool) {
    let margin_db = measured_db.map(|measured| case.limit_db - measured);
    let (passes, channel) = (margin_db >= Some(0.0), case.channel().propagation());
    let line = match as_json {
        true => json!({
            "case": case.name, "title": case.title, "channel": channel, "target": case.target,
            "limit_db": case.limit_db, "measured_db": measured_db.map(hundredths),
            "margin_db": margin_db.map(hundredths), "passed": passes,
            "limit_confirmed": case.is_confirmed,
        })
        .to_string(),
        false => format!(
            "{:<9} {:<16} {channel:<19} {:>4.0} % {:>6.1} {:>9} {:>7}  {}",
            case.name,
            case.title,
            100.0 * case.target,
            case.limit_db,
            cell(measured_db, 1),
            cell(margin_db, 1),
            verdict(passes, case.is_confirmed)
        ),
    };
    (line, passes)
}

fn describe_figure(figure: &Figure, as_json: bool) -> (String, bool) {
    let Figure {
        name, unit, limit, ..
    } = figure;
    let passes = figure.measured.is_some_and(|measured| measured <= *limit);
    let measured = figure.measured.map(f64::from);
    let line = match as_json {
        true => json!({
            "case": TRANSMITTER, "title": name, "unit": unit, "limit": limit,
            "measured": measured.map(hundredths), "passed": passes, "limit_confirmed": false,
        })
        .to_string(),
        false => {
            let (measured, verdict) = (cell(measured, 2), verdict(passes, false));
            format!("{name:<36} {unit:<4} {limit:>6.1} {measured:>9}  {verdict}")
        }
    };
    (line, passes)
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let is_wanted = |name| arguments.cases.is_empty() || arguments.cases.iter().any(|n| n == name);
    let heading = |out: &mut dyn Write, text: &str| -> io::Result<()> {
        if arguments.json {
            Ok(())
        } else {
            writeln!(out, "{text}")
        }
    };
    let rigour = Rigour {
        precision: arguments.precision,
        seed: arguments.seed,
        threads: arguments.threads.count(),
    };
    let cases: Vec<_> = CASES.iter().filter(|case| is_wanted(case.name)).collect();
    let mut failures = 0;
    if !cases.is_empty() {
        heading(
            out,
            "Receiver, TS 38.101-4: 20 MHz at 30 kHz, two antennas. SNR in dB.",
        )?;
        heading(
            out,
            "case      test             channel             errors  limit  measured  margin",
        )?;
    }
    let bar = progress_bar(cases.len(), "cases");
    for case in &cases {
        bar.set_message(case.title);
        let measured_db = case.measure(rigour).map_err(Failure::Failed)?;
        let (line, passes) = describe_case(case, measured_db, arguments.json);
        bar.suspend(|| writeln!(out, "{line}").and_then(|()| out.flush()))?;
        bar.inc(1);
        failures += usize::from(!passes);
    }
    bar.finish_and_clear();
    if is_wanted(TRANSMITTER) {
        if !cases.is_empty() {
            heading(out, "")?;
        }
        heading(
            out,
            "Transmitter, TS 38.101-1: 12-bit samples alone, taken as 23 dBm.",
        )?;
        heading(
            out,
            "test                                 unit  limit  measured",
        )?;
        for figure in transmitter::measure().map_err(Failure::Failed)? {
            let (line, passes) = describe_figure(&figure, arguments.json);
            writeln!(out, "{line}")?;
            failures += usize::from(!passes);
        }
    }
    match failures {
        0 => Ok(()),
        _ => Err(Failure::Failed(format!(
            "{failures} requirements are not met"
        ))),
    }
}
