//! The `pc5` binary, used as the README describes.

mod air;
mod bad_input;
mod bench;
mod check;
mod probe;
mod reception;
mod rrc;
mod transceiver;
#[cfg(feature = "soapy")]
mod virtual_soapy;
