//! What the control plane asks of the radio.

use serde::Serialize;
use serde_json::Value;

use crate::config::Config;
use crate::stack::Position;

/// Only [`Self::reconfigure`] and the two setters that can refuse may block.
pub(crate) trait Transceiver: Send + Sync + 'static {
    fn status(&self) -> Value;
    /// What the page shows beyond the status; null until there is something.
    fn view(&self) -> Value;
    /// Saves the last seconds of IQ, and gives the file's name before that is done.
    fn take_snapshot(&self) -> Result<String, Refusal>;
    /// Metrics of one name come together.
    fn metrics(&self, add: &mut dyn FnMut(Metric));
    /// Blocks until the change is in force: for a named DFN and slot, up to 10.24 s.
    fn reconfigure(&self, config: Config, at: Option<(u16, u8)>) -> Result<Applied, Refusal>;
    /// Null in Mode 2.
    fn grant(&self) -> Value;
    /// Null removes it.
    fn set_grant(&self, grant: Value) -> Result<(), Refusal>;
    /// Null if there is none.
    fn network_reference(&self) -> Value;
    /// Null removes it.
    fn set_network_reference(&self, reference: Value) -> Result<(), Refusal>;
    /// `None`: the fix is lost.
    fn set_fix(&self, fix: Option<Fix>);
    /// Counts packets to send that were dropped because the radio's queue was full.
    fn count_dropped(&self, packets: u64);
    /// The sentences of the board's GPSDO since the last call.
    fn take_board_nmea(&self) -> Vec<String>;
}

/// One line of `/metrics`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Metric<'a> {
    /// In full, as in `pc5_slots_total`.
    pub(crate) name: &'a str,
    pub(crate) help: &'a str,
    pub(crate) kind: MetricKind,
    /// Empty, or a histogram's `_bucket`, `_sum` or `_count`.
    pub(crate) suffix: &'a str,
    pub(crate) labels: &'a [(&'a str, &'a str)],
    pub(crate) value: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MetricKind {
    Counter,
    Gauge,
    Histogram,
}

/// The first slot under a new configuration; `None` if the radio had no timing yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Applied {
    pub(crate) dfn: Option<u16>,
    pub(crate) slot: Option<u8>,
}

/// Why a change was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    /// It breaks a rule.
    #[error("{0}")]
    Invalid(String),
    /// It is sound, but not for this radio as it runs.
    #[error("{0}")]
    Conflict(String),
    /// It may work later.
    #[error("{0}")]
    Unavailable(String),
}

/// Time and place from outside the sidelink.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fix {
    pub(crate) position: Option<Position>,
    /// UTC as it is handed over. It lags by the receiver's delay, which may be most of a second.
    pub(crate) unix_ms: Option<i64>,
    /// GPS time less UTC.
    pub(crate) leap_seconds: Option<i32>,
    /// `api`, `gpsd`, `nmea` or `board`.
    pub(crate) source: &'static str,
}
