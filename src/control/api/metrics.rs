//! Prometheus's text format, version 0.0.4.

use crate::control::{Metric, MetricKind};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
pub(super) struct Exposition {
    pub(super) text: String,
    last_name: String,
}

fn escaped(text: &str) -> String {
    text.replace('\\', r"\\").replace('\n', r"\n")
}

impl Exposition {
    pub(super) fn add(&mut self, metric: Metric) {
        let name = metric.name;
        if name != self.last_name {
            let kind = match metric.kind {
                MetricKind::Counter => "counter",
                MetricKind::Gauge => "gauge",
                MetricKind::Histogram => "histogram",
            };
            let help = escaped(metric.help);
            self.text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            name.clone_into(&mut self.last_name);
        }
        self.text.extend([name, metric.suffix]);
        if !metric.labels.is_empty() {
            let label = |&(key, value): &(&str, &str)| {
                format!("{key}=\"{}\"", escaped(value).replace('"', "\\\""))
            };
            let labels: Vec<_> = metric.labels.iter().map(label).collect();
            self.text += &format!("{{{}}}", labels.join(","));
        }
        self.text += &match metric.value {
            f64::INFINITY => " +Inf\n".to_owned(),
            f64::NEG_INFINITY => " -Inf\n".to_owned(),
            value => format!(" {value}\n"),
        };
    }
}
