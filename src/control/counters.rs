//! The control plane's own counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Metric, MetricKind};

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    /// Says whether this was the first, so that a fault is logged once.
    pub(super) fn count(&self) -> bool {
        self.add(1)
    }

    pub(super) fn add(&self, count: u64) -> bool {
        self.0.fetch_add(count, Relaxed) == 0
    }

    fn metric(&self, name: &str, help: &str, labels: &[(&str, &str)], add: &mut dyn FnMut(Metric)) {
        add(Metric {
            name: &format!("pc5_control_{name}_total"),
            help,
            kind: MetricKind::Counter,
            suffix: "",
            labels,
            value: self.0.load(Relaxed) as f64,
        });
    }
}

/// Where packets come in and go out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Door {
    Udp,
    Tun,
    Tap,
}

impl Door {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tun => "tun",
            Self::Tap => "tap",
        }
    }
}

#[derive(Default)]
pub(super) struct Counters {
    pub(super) requests: Counter,
    pub(super) requests_refused: Counter,
    pub(super) connections_dropped: Counter,
    pub(super) events_lost: Counter,
    pub(super) reloads: Counter,
    pub(super) reloads_refused: Counter,
    pub(super) gnss_reports: Counter,
    pub(super) gnss_bad_lines: Counter,
    /// By [`Door`].
    pub(super) packets_in: [Counter; 3],
    pub(super) packets_out: [Counter; 3],
    pub(super) packets_held: Counter,
    pub(super) unknown_host: Counter,
    pub(super) empty: Counter,
    pub(super) too_large: Counter,
    pub(super) other_protocol: Counter,
    pub(super) no_door: Counter,
    pub(super) write_failed: Counter,
}

impl Counters {
    pub(super) fn metrics(&self, add: &mut dyn FnMut(Metric)) {
        #[rustfmt::skip]
        let plain = [
            (&self.requests, "requests", "HTTP requests"),
            (&self.requests_refused, "requests_refused", "Requests that a guard refused"),
            (&self.connections_dropped, "connections_dropped", "Idle or stuck clients cut off"),
            (&self.events_lost, "events_lost", "Events that a lagging client missed"),
            (&self.reloads, "reloads", "Configurations put in force on SIGHUP"),
            (&self.reloads_refused, "reloads_refused", "Configurations refused on SIGHUP"),
            (&self.gnss_reports, "gnss_reports", "Fixes from gpsd, NMEA or the board"),
            (&self.gnss_bad_lines, "gnss_bad_lines", "Their lines that could not be read"),
            (&self.packets_held, "packets_held", "Packets that waited for room in the radio"),
            (&self.unknown_host, "packets_for_unknown_hosts", "IP packets for one host that were broadcast, since its radio is not known"),
        ];
        for (counter, name, help) in plain {
            counter.metric(name, help, &[], add);
        }
        for (counters, name, help) in [
            (&self.packets_in, "packets_in", "Packets given to the radio"),
            (
                &self.packets_out,
                "packets_out",
                "Packets passed on from it",
            ),
        ] {
            for door in [Door::Udp, Door::Tun, Door::Tap] {
                counters[door as usize].metric(name, help, &[("door", door.name())], add);
            }
        }
        for (counter, reason) in [
            (&self.empty, "empty"),
            (&self.too_large, "too_large"),
            (&self.other_protocol, "other_protocol"),
            (&self.no_door, "no_door"),
            (&self.write_failed, "write_failed"),
        ] {
            let help = "Packets dropped on their way to or from the radio";
            counter.metric("packets_dropped", help, &[("reason", reason)], add);
        }
    }
}
