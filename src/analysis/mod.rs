//! What can be learnt beyond single transmissions: the configuration, why a block was lost, who
//! breaks the standard, and how a drive went.

mod cause;
mod channel;
mod inquest;
pub(crate) mod inspection;
mod locator;
mod neighbours;
mod packets;
mod referee;
pub(crate) mod report;
pub(crate) mod scan;
mod test_packet;
mod witness;

pub(crate) use cause::{Cause, Sender};
pub(crate) use channel::Channel;
pub(crate) use inquest::LossKind;
pub(crate) use locator::{Locator, Utc};
pub(crate) use packets::{Contents, PacketReader};
pub(crate) use test_packet::TestPacket;
pub(crate) use witness::{Finding, Witness};

/// A number with no more digits than mean something.
pub(crate) fn rounded(value: impl Into<f64>, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    (value.into() * scale).round() / scale + 0.0
}
