//! The `pc5` binary, used as the README describes.

mod air;
mod bad_input;
mod bench;
#[cfg(feature = "soapy")]
mod boards;
mod check;
mod drive;
mod explain;
mod fleet;
mod lab;
mod library;
mod limits;
mod live;
mod lte;
mod probe;
mod proposals;
mod reception;
mod report;
mod rrc;
mod scan;
mod signals;
mod sim;
mod strangers;
mod transceiver;
#[cfg(feature = "soapy")]
mod virtual_soapy;
