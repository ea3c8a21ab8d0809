//! The product as a library.

pub(crate) mod script;
pub(crate) mod waveform;
