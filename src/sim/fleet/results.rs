//! Runs of a fleet, finished or not, and their JSON, CSV and plot.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::statistics::{Bin, Histogram, OUTCOMES, PACKET_LOSSES, Statistics, ratio};
use crate::formats::svg::{self, Chart, Series};
use crate::formats::table::csv_text;
use crate::sim::results::{is_same_in_a_file, rounded};

/// The number rises when old files can no longer be read.
pub(crate) const FORMAT: &str = "pc5-fleet-1";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) label: String,
    pub(crate) seed: u64,
    pub(crate) vehicles: usize,
    pub(crate) length_m: f64,
    pub(crate) bin_m: u16,
    /// All else that the results depend on.
    pub(crate) settings: Value,
    /// `None` for one that has not been run.
    pub(crate) drops: Vec<Option<Statistics>>,
}

/// Figures under the names that the CSV has for them; `None` where nothing was counted.
pub(crate) type Figures = Vec<(&'static str, Option<f64>)>;

impl Run {
    pub(crate) fn total(&self) -> Statistics {
        let mut total = Statistics::default();
        self.drops.iter().flatten().for_each(|it| total.add(it));
        total
    }

    /// Receptions within a drop are far from independent, so only drops show how sure a ratio is.
    fn standard_error(&self, bin: usize) -> Option<f64> {
        let drops = self.drops.iter().flatten();
        let ratios: Vec<_> = drops
            .filter_map(|it| it.bins.get(bin)?.reception_ratio())
            .collect();
        let (count, sum) = (ratios.len() as f64, ratios.iter().sum::<f64>());
        let squares: f64 = ratios.iter().map(|it| (it - sum / count).powi(2)).sum();
        (count > 1.0).then(|| (squares / (count - 1.0) / count).sqrt())
    }

    /// A row for each bin that has had a receiver.
    pub(crate) fn rows(&self) -> Vec<Figures> {
        let row = |(index, bin): (usize, &Bin)| {
            let mean_ms = |sum_us, count| ratio(sum_us, count).map(|us| rounded(us / 1e3));
            let edge_m = |index: usize| Some(index as f64 * f64::from(self.bin_m));
            let mut row = vec![
                ("from_m", edge_m(index)),
                ("to_m", edge_m(index + 1)),
                ("intended", Some(bin.intended as f64)),
                ("prr", bin.reception_ratio().map(rounded)),
                ("prr_std_error", self.standard_error(index).map(rounded)),
                ("pir_ms", mean_ms(bin.gaps_us, bin.gaps)),
                ("latency_ms", mean_ms(bin.latency_us, bin.received)),
            ];
            let all = bin.fates.into_iter().fold(0, u64::saturating_add);
            row.extend(
                OUTCOMES
                    .into_iter()
                    .zip(bin.fates.map(|it| ratio(it, all).map(rounded))),
            );
            let shares = (bin.all_packet_losses()).map(|it| ratio(it, bin.intended).map(rounded));
            row.extend(PACKET_LOSSES.into_iter().zip(shares));
            row
        };
        let total = self.total();
        total
            .bins
            .iter()
            .enumerate()
            .filter(|it| it.1.intended > 0)
            .map(row)
            .collect()
    }

    /// Over all distances.
    pub(crate) fn summary(&self) -> Figures {
        let (total, mut all) = (self.total(), Bin::default());
        total.bins.iter().for_each(|bin| all.add(bin));
        vec![
            ("packets", Some(total.packets as f64)),
            ("prr", all.reception_ratio().map(rounded)),
            ("cbr", total.mean_cbr().map(rounded)),
            ("latency_median_ms", total.latency_ms.quantile(0.5)),
            ("latency_p99_ms", total.latency_ms.quantile(0.99)),
            ("pir_median_ms", total.inter_reception_ms.quantile(0.5)),
            ("pir_p99_ms", total.inter_reception_ms.quantile(0.99)),
        ]
    }

    /// A figure of [`Self::rows`] against the middle of its bin.
    pub(crate) fn by_distance(&self, name: &str) -> Vec<(f64, f64)> {
        let point = |row: Figures| {
            let value = |name| row.iter().find(|it| it.0 == name)?.1;
            Some((0.5 * (value("from_m")? + value("to_m")?), value(name)?))
        };
        self.rows().into_iter().filter_map(point).collect()
    }

    fn is_same_as(&self, other: &Self) -> bool {
        let identity = |run: &Self| json!([run.seed, run.settings, run.drops.len()]);
        is_same_in_a_file(&identity(self), &identity(other))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Results {
    pub(crate) runs: Vec<Run>,
}

impl Results {
    /// Takes in other shards, and other runs.
    pub(crate) fn merge(&mut self, other: Self) {
        for run in other.runs {
            let Some(own) = self.runs.iter_mut().find(|own| own.is_same_as(&run)) else {
                self.runs.push(run);
                continue;
            };
            for (own, drop) in own.drops.iter_mut().zip(run.drops) {
                *own = own.take().or(drop);
            }
        }
    }

    pub(crate) fn unfinished_drops(&self) -> usize {
        let drops = self.runs.iter().flat_map(|run| &run.drops);
        drops.filter(|it| it.is_none()).count()
    }

    pub(crate) fn to_json(&self) -> String {
        let mut value = json!({ "format": FORMAT, "runs": self.runs });
        for (index, run) in self.runs.iter().enumerate() {
            value["runs"][index]["summary"] = Value::from_iter(run.summary());
            value["runs"][index]["figures"] =
                run.rows().into_iter().map(Value::from_iter).collect();
        }
        format!("{value:#}\n")
    }

    pub(crate) fn to_csv(&self) -> String {
        let mut text = String::new();
        for (run, row) in self
            .runs
            .iter()
            .flat_map(|run| run.rows().into_iter().map(move |row| (run, row)))
        {
            if text.is_empty() {
                text = format!(
                    "run,{}\n",
                    Vec::from_iter(row.iter().map(|it| it.0)).join(",")
                );
            }
            let cells = row
                .iter()
                .map(|it| it.1.map_or(",".into(), |value| format!(",{value}")));
            text += &format!("{}{}\n", csv_text(&run.label), cells.collect::<String>());
        }
        text
    }

    pub(crate) fn to_svg(&self) -> String {
        let chart = |captions: [&str; 2], points: &dyn Fn(&Run) -> Vec<(f64, f64)>| {
            Chart::new(
                captions,
                self.runs
                    .iter()
                    .map(|run| Series::new(&run.label, points(run))),
            )
        };
        // The longest few would squeeze all others into a corner.
        let spread = |times: &Histogram| {
            let end = times.quantile(0.995).unwrap_or(0.0);
            times.cumulative().take_while(|it| it.0 <= end).collect()
        };
        let (distance, share) = ("Distance, m", "No more than that");
        svg::charts(&[
            chart([distance, "Packet reception ratio"], &|run| {
                run.by_distance("prr")
            }),
            chart([distance, "Mean inter-reception time, ms"], &|run| {
                run.by_distance("pir_ms")
            }),
            chart(["Inter-reception time, ms", share], &|run| {
                spread(&run.total().inter_reception_ms)
            }),
            chart(["Latency, ms", share], &|run| {
                spread(&run.total().latency_ms)
            }),
            chart(["CBR, %", share], &|run| spread(&run.total().cbr_percent)),
        ])
    }
}
