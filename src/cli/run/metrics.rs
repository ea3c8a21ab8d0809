//! What `/metrics` says of the radio.

use super::cockpit::Cockpit;
use crate::control::{Metric, MetricKind};
use crate::radio::Incident;
use crate::runtime::{Histogram, StageKind, lock};

struct Sheet<'a>(&'a mut dyn FnMut(Metric));

impl Sheet<'_> {
    fn add(
        &mut self,
        kind: MetricKind,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        value: f64,
    ) {
        let total = if kind == MetricKind::Counter {
            "_total"
        } else {
            ""
        };
        let name = &format!("pc5_{name}{total}");
        (self.0)(Metric {
            name,
            help,
            kind,
            suffix: "",
            labels,
            value,
        });
    }

    fn gauge(&mut self, name: &str, help: &str, value: Option<impl Into<f64>>) {
        if let Some(value) = value {
            self.add(MetricKind::Gauge, name, help, &[], value.into());
        }
    }

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        let (name, kind, mut count) = (&format!("pc5_{name}"), MetricKind::Histogram, 0.0);
        let mut add = |suffix, labels: &[(&str, &str)], value| {
            (self.0)(Metric {
                name,
                help,
                kind,
                suffix,
                labels,
                value,
            })
        };
        for (bound, up_to_it) in histogram.buckets() {
            let bound = if bound.is_finite() {
                bound.to_string()
            } else {
                "+Inf".into()
            };
            count = up_to_it as f64;
            add("_bucket", &[("le", &bound)], count);
        }
        add("_sum", &[], histogram.sum_s());
        add("_count", &[], count);
    }
}

pub(super) fn list(cockpit: &Cockpit, add: &mut dyn FnMut(Metric)) {
    use MetricKind::{Counter, Gauge};
    let (mut sheet, shared) = (Sheet(add), &cockpit.shared);
    let (meters, status) = (&shared.meters, shared.status());
    for (name, help, value) in cockpit.counters() {
        sheet.add(Counter, name, help, &[], value as f64);
    }
    for incident in Incident::ALL {
        let (labels, count) = ([("kind", incident.name())], shared.health.count(incident));
        sheet.add(
            Counter,
            "radio_incidents",
            "What the radio reported",
            &labels,
            count as f64,
        );
    }
    for stage in StageKind::TIMED {
        let help = "The time that a stage has worked, all its threads together";
        sheet.add(
            Counter,
            "stage_busy_seconds",
            help,
            &[("stage", stage.name())],
            meters.busy_s(stage),
        );
    }
    let loads = *lock(&cockpit.loads);
    for (stage, load) in StageKind::TIMED.into_iter().zip(loads) {
        let help = "The cores that a stage needs, over the latest second of air time";
        sheet.add(Gauge, "stage_load", help, &[("stage", stage.name())], load);
    }
    let fills = [
        ("ring_fill", "How full a ring is, from 0 to 1"),
        ("ring_fill_peak", "The fullest that a ring has been"),
    ];
    for (index, (name, help)) in fills.into_iter().enumerate() {
        for (ring, fill) in meters.rings() {
            sheet.add(Gauge, name, help, &[("ring", ring)], fill.shares()[index]);
        }
    }
    sheet.histogram(
        "psfch_margin_seconds",
        "How much later a PSFCH could have been handed to the radio; below 0 it was late",
        &meters.feedback_margin,
    );
    sheet.histogram(
        "psfch_latency_seconds",
        "From the arrival of the last slot that a PSFCH can answer until it is handed over",
        &meters.feedback_latency,
    );

    sheet.gauge(
        "synchronized",
        "Whether the radio has slot timing",
        Some(status.slot.is_some()),
    );
    sheet.gauge(
        "timings",
        "The timings being decoded",
        Some(status.timings as f64),
    );
    sheet.gauge(
        "cfo_hertz",
        "The reference's carrier, from ours",
        Some(status.cfo_hz),
    );
    sheet.gauge(
        "drift_ppm",
        "How much faster our clock runs than the reference's",
        Some(status.drift_ppm),
    );
    sheet.gauge(
        "noise_dbfs",
        "The noise floor, over the whole sample rate",
        status.noise_dbfs,
    );
    sheet.gauge(
        "rx_gain_db",
        "The board's receive gain",
        shared.health.rx_gain_db.get(),
    );
    let ratios = lock(&shared.stack).busy_ratios;
    for (pool, ratio) in ratios
        .into_iter()
        .enumerate()
        .filter_map(|(pool, ratio)| Some((pool, ratio?)))
    {
        sheet.add(
            Gauge,
            "channel_busy_ratio",
            "The CBR of a pool",
            &[("pool", &pool.to_string())],
            ratio.into(),
        );
    }
}
