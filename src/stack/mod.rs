//! The procedures above the NR physical layer. They own no clock, thread or radio: they are told
//! what a slot held, and asked what to send.

mod address;
mod layer2;
mod packet;
mod position;
pub(crate) mod sync;
pub(crate) mod ue;

pub(crate) use address::{Addresses, Cast, Destination, Group, Layer2Id};
pub(crate) use packet::{Content, Packet};
pub(crate) use position::Position;
