//! The curves of `pc5 sim link`, as files and as a table for people.

use super::output::{Document, Saved};
use crate::formats::table;
use crate::sim::plot;
use crate::sim::results::{Curve, FORMAT, Point, Results};
use crate::sim::tally::{Tally, name_of};

impl Document for Results {
    fn json(&self) -> String {
        self.to_json()
    }

    fn csv(&self) -> String {
        self.to_csv()
    }

    fn svg(&self) -> String {
        plot::svg(self)
    }

    fn for_people(&self) -> String {
        self.curves.iter().filter_map(describe).collect()
    }
}

impl Saved for Results {
    const FORMAT: &str = FORMAT;
    const COMMAND: &str = "link";
    const UNIT: &str = "points";

    fn count(&self) -> usize {
        self.curves.len()
    }

    fn unfinished(&self) -> usize {
        self.unfinished_points()
    }

    fn take_in(&mut self, other: Self) {
        self.merge(other);
    }

    fn has_sound_counts(&self) -> bool {
        let points = self.curves.iter().flat_map(|curve| &curve.points);
        let mut counts = points.flat_map(|point| point.tally.counts.values());
        counts.all(|count| count.errors <= count.chances)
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

fn describe(curve: &Curve) -> Option<String> {
    let row = |point: &Point| {
        let snr = ("SNR, dB".to_string(), point.snr_db.to_string());
        [vec![snr], cells(curve, &point.tally)].concat()
    };
    let rows: Vec<_> = curve.measured().map(row).collect();
    let fullest = rows.iter().max_by_key(|row| row.len())?;
    let headings: Vec<_> = fullest.iter().map(|cell| cell.0.clone()).collect();
    let in_order = |row: &Vec<(String, String)>| {
        let cell = |heading: &String| {
            row.iter()
                .find(|it| it.0 == *heading)
                .map(|it| it.1.clone())
        };
        headings
            .iter()
            .map(|heading| cell(heading).unwrap_or_default())
            .collect()
    };
    let lines = Vec::from_iter(
        [headings.clone()]
            .into_iter()
            .chain(rows.iter().map(in_order)),
    );
    let mut text = format!("{}\n{}", curve.label, table::aligned(&lines));
    for percent in [10, 1] {
        let Some(crossing) = curve.crossing(f64::from(percent) / 100.0) else {
            continue;
        };
        let [from_db, to_db] = crossing.between_db;
        text += &match crossing.at_db {
            Some(snr_db) => format!("  {percent} % at {snr_db:.2} dB\n"),
            None => format!("  {percent} % between {from_db} and {to_db} dB\n"),
        };
    }
    if curve.measured().any(|p| !p.tally.readings.is_empty()) {
        text += "  Measurements are means: reported (applied).\n";
    }
    Some(text + "\n")
}
