//! `pc5 report`: a drive's logs as one page, and as tables for other programs.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::{Failure, tell, unusable};
use crate::analysis::report::{self, Csv, Logs, Statistics};
use crate::formats::sigmf::has_extension;
use crate::radio::file::Output;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Folders that --log has written, or files from them. Give one vehicle's, or several to join
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// A .html, .csv or .geojson file to write; may repeat
    #[arg(long, short, value_name = "FILE", required_unless_present = "json")]
    output: Vec<PathBuf>,
    /// Print the main figures as JSON
    #[arg(long)]
    json: bool,
    /// The width of a bin of distance, a multiple of 5 [default: what makes 10 to 25 bins]
    #[arg(long, value_name = "METRES", value_parser = bin_m)]
    bin_m: Option<u32>,
}

fn bin_m(text: &str) -> Result<u32, &'static str> {
    let is_legal = |metres: &u32| {
        (1..=100_000).contains(metres) && metres.is_multiple_of(Statistics::LEAST_BIN_M)
    };
    text.parse()
        .ok()
        .filter(is_legal)
        .ok_or("give a multiple of 5, up to 100000")
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Page,
    Csv,
    GeoJson,
}

fn kind_of(path: &Path) -> Result<Kind, Failure> {
    let kinds = [
        ("html", Kind::Page),
        ("htm", Kind::Page),
        ("csv", Kind::Csv),
        ("geojson", Kind::GeoJson),
    ];
    let kind = kinds
        .into_iter()
        .find(|(extension, _)| has_extension(path, extension));
    kind.map(|it| it.1).ok_or_else(|| {
        unusable(format!(
            "cannot tell what to write to {}\n  help: end its name in .html, .csv or .geojson",
            path.display()
        ))
    })
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let kinds = arguments
        .output
        .iter()
        .map(|path| kind_of(path))
        .collect::<Result<Vec<_>, _>>()?;
    if kinds.iter().filter(|&&kind| kind == Kind::Csv).count() > 1 {
        return Err(unusable(
            "--output names two CSV files, which would be the same; name one",
        ));
    }
    let logs = Logs::open(&arguments.logs).map_err(unusable)?;
    let outputs = arguments
        .output
        .iter()
        .map(|path| Output::create(path, &logs.paths));
    let mut outputs = outputs.collect::<Result<Vec<_>, _>>().map_err(unusable)?;
    let failed = |error: &dyn ToString| Failure::Failed(error.to_string());

    // Its rows are too many to keep, so they are written as the logs are read.
    let analysed = match kinds.iter().position(|&kind| kind == Kind::Csv) {
        None => report::analyse(logs, &mut |_| {}),
        Some(index) => {
            let mut analysed = Err(String::new());
            let write = |file: &mut dyn Write| -> io::Result<()> {
                let mut csv = Csv::new(file, &logs);
                analysed = report::analyse(logs, &mut |outcome| csv.add(outcome));
                csv.finish()
            };
            outputs[index]
                .write_with(write)
                .map_err(|error| failed(&error))?;
            analysed
        }
    };
    let mut statistics = analysed.map_err(unusable)?;
    statistics.bin_m = arguments.bin_m;
    statistics
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    for ((mut output, kind), path) in outputs.into_iter().zip(kinds).zip(&arguments.output) {
        let text = match kind {
            Kind::Page => report::html(&statistics),
            Kind::Csv => String::new(),
            Kind::GeoJson => format!("{}\n", report::geojson(&statistics)),
        };
        let written = output.write_with(|file| file.write_all(text.as_bytes()));
        written
            .and_then(|()| output.finish(None))
            .map_err(|error| failed(&error))?;
        tell(format_args!("wrote  {}", path.display()));
    }
    if arguments.json {
        writeln!(out, "{}", report::summary(&statistics))?;
    }
    Ok(())
}
