//! The `pc5` binary, used as the README describes.

mod air;
mod bad_input;
mod bench;
mod check;
mod reception;
mod rrc;
mod transceiver;
