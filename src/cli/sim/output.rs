//! Where a sweep's results go: files, and a table for people.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::cli::{Failure, unusable};
use crate::sim::plot;
use crate::sim::results::{Curve, Point, Results};
use crate::sim::tally::{Tally, name_of};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Json,
    Csv,
    Svg,
}

#[derive(Clone)]
struct File(PathBuf, Kind);

impl FromStr for File {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let kind = match text.rsplit_once('.') {
            Some((_, "json")) => Kind::Json,
            Some((_, "csv")) => Kind::Csv,
            Some((_, "svg")) => Kind::Svg,
            _ => return Err("its name must end in .json, .csv or .svg"),
        };
        Ok(Self(text.into(), kind))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Results")]
pub(super) struct Output {
    /// Write the results to this .json, .csv or .svg file; may repeat
    #[arg(long = "output", short = 'o', value_name = "FILE")]
    files: Vec<File>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

pub(super) fn read(path: &Path) -> Result<Results, Failure> {
    let text = std::fs::read_to_string(path).map_err(|error| error.to_string());
    text.and_then(|text| Results::from_json(&text))
        .map_err(|cause| {
            unusable(format!(
                "cannot read results from {}: {cause}\n  \
                 help: give a .json file that `pc5 sim link --output` wrote",
                path.display()
            ))
        })
}

impl Output {
    pub(super) fn json_file(&self) -> Option<&Path> {
        let file = self.files.iter().find(|file| file.1 == Kind::Json);
        file.map(|file| &*file.0)
    }

    /// Each file is replaced whole, so a sweep that is killed leaves its last state.
    pub(super) fn save(&self, results: &Results) -> Result<(), Failure> {
        for File(path, kind) in &self.files {
            let text = match kind {
                Kind::Json => results.to_json(),
                Kind::Csv => results.to_csv(),
                Kind::Svg => plot::svg(results),
            };
            let mut partial = path.clone().into_os_string();
            partial.push(".part");
            let written = std::fs::write(&partial, text);
            if let Err(error) = written.and_then(|()| std::fs::rename(&partial, path)) {
                let _ = std::fs::remove_file(&partial);
                let path = path.display();
                return Err(Failure::Failed(format!("cannot write {path}: {error}")));
            }
        }
        Ok(())
    }

    pub(super) fn print(&self, results: &Results, out: &mut dyn Write) -> io::Result<()> {
        if self.json {
            return out.write_all(results.to_json().as_bytes());
        }
        let mut curves = results.curves.iter();
        curves.try_for_each(|curve| print_curve(curve, out))
    }
}

fn rate(rate: f64) -> String {
    match rate {
        0.0 => "0".into(),
        ..0.001 => format!("{rate:.1e}"),
        _ => format!("{rate:.4}"),
    }
}

/// A point's cells with their headings; the curve's own rate comes first.
fn cells(curve: &Curve, tally: &Tally) -> Vec<(String, String)> {
    let own = tally.of(curve.metric);
    let mut cells = vec![
        ("trials".into(), tally.trials.to_string()),
        (name_of(curve.metric), rate(own.rate())),
        ("95 % interval".into(), own.interval().map(rate).join("..")),
    ];
    let others = tally.counts.iter().filter(|(m, _)| **m != curve.metric);
    cells.extend(others.map(|(metric, count)| (name_of(metric), rate(count.rate()))));
    cells.extend((tally.throughput_mbps()).map(|speed| ("Mbit/s".into(), format!("{speed:.3}"))));
    for (quantity, readings) in &tally.readings {
        let ([applied, reported, _], name) = (readings.summary(), name_of(quantity));
        let digits = usize::from(!name.ends_with("_hz"));
        cells.push((name, format!("{reported:.digits$} ({applied:.digits$})")));
    }
    cells
}

fn print_curve(curve: &Curve, out: &mut dyn Write) -> io::Result<()> {
    let row = |point: &Point| {
        let snr = ("SNR, dB".to_string(), point.snr_db.to_string());
        [vec![snr], cells(curve, &point.tally)].concat()
    };
    let rows: Vec<_> = curve.measured().map(row).collect();
    let Some(fullest) = rows.iter().max_by_key(|row| row.len()) else {
        return Ok(());
    };
    let mut lines = vec![String::new(); rows.len() + 1];
    for (heading, _) in fullest {
        let below = rows.iter().map(|row| {
            let cell = row.iter().find(|(name, _)| name == heading);
            cell.map_or("", |(_, text)| text)
        });
        let column = [heading.as_str()].into_iter().chain(below);
        let width = column.clone().map(str::len).max().unwrap_or(0);
        for (line, text) in lines.iter_mut().zip(column) {
            *line += &format!("  {text:>width$}");
        }
    }
    writeln!(out, "{}", curve.label)?;
    for line in lines {
        writeln!(out, "{}", line.trim_end())?;
    }
    for percent in [10, 1] {
        if let Some(snr_db) = curve.crossing_db(f64::from(percent) / 100.0) {
            writeln!(out, "  {percent} % at {snr_db:.2} dB")?;
        }
    }
    if curve.measured().any(|p| !p.tally.readings.is_empty()) {
        writeln!(out, "  Measurements are means: reported (applied).")?;
    }
    writeln!(out)
}
