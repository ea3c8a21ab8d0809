//! What can be learnt beyond single transmissions: the configuration, why a block was lost, who
//! breaks the standard, and how a drive went.

mod analyser;
mod cause;
mod channel;
mod compliance_monitor;
pub(crate) mod config_check;
mod diagnosis;
pub(crate) mod inspection;
mod locator;
mod loss_classifier;
mod neighbours;
mod packets;
pub(crate) mod report;
pub(crate) mod scan;
mod tally;
mod test_packet;

pub(crate) use analyser::{EventAnalyser, Finding};
pub(crate) use cause::{Cause, Sender};
pub(crate) use channel::Channel;
pub(crate) use diagnosis::{Diagnosis, sync_text};
pub(crate) use locator::{Locator, Utc};
pub(crate) use loss_classifier::LossKind;
pub(crate) use packets::{Contents, PacketReader};
pub(crate) use tally::Tally;
pub(crate) use test_packet::TestPacket;

/// A number with no more digits than mean something.
pub(crate) fn rounded(value: impl Into<f64>, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    (value.into() * scale).round() / scale + 0.0
}
