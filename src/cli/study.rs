//! `pc5 study`: a published experiment, run again.

use std::io::Write;

use serde_json::json;

use super::flags::within;
use super::sim::{Document, Output, Threads, spinner};
use super::{Failure, tell, unusable};
use crate::formats::svg;
use crate::formats::table::csv_text;
use crate::sim::study::{Figure, Findings, Study, StudyOptions};

#[derive(clap::Args)]
#[command(arg_required_else_help = true)]
pub(super) struct Arguments {
    #[arg(value_enum, value_name = "NAME")]
    study: Study,
    /// Scales the trials and the simulated time: 0.1 for a first look, 10 for finer figures
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = within(0.001..=1000.0))]
    effort: f64,
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    threads: Threads,
    #[command(flatten)]
    output: Output,
}

impl Document for Findings {
    /// A line for each figure.
    fn json(&self) -> String {
        let line = |(case, it): (String, Figure)| {
            format!(
                "{}\n",
                json!({ "case": case, "published": it.published, "ours": it.ours })
            )
        };
        self.figures().map(line).collect()
    }

    fn csv(&self) -> String {
        let cell = |value: Option<f64>| value.map_or(String::new(), |it| it.to_string());
        let rows = (self.figures()).map(|(case, it)| {
            format!(
                "{},{},{}\n",
                csv_text(&case),
                cell(it.published),
                cell(it.ours)
            )
        });
        format!("case,published,ours\n{}", rows.collect::<String>())
    }

    fn svg(&self) -> String {
        svg::charts(&self.charts)
    }

    fn for_people(&self) -> String {
        self.to_string()
    }
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let Arguments { study, output, .. } = arguments;
    if output.has_plot() && !study.has_curve() {
        return Err(unusable(
            "that study has no curve to plot\n  help: write a .json or a .csv file",
        ));
    }
    output.check()?;
    let spinner = spinner();
    let options = StudyOptions {
        seed: arguments.seed,
        effort: arguments.effort,
        announce: &|case| spinner.set_message(case.to_owned()),
    };
    let findings = arguments.threads.pool()?.install(|| study.run(options));
    spinner.finish_and_clear();
    let findings = findings.map_err(Failure::Failed)?;
    output.save(&findings)?;
    output.print(&findings, out)?;
    if study.has_curve() && !output.has_plot() && !output.json {
        tell("For the plot, add --output FILE.svg");
    }
    Ok(())
}
