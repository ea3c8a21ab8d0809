//! Error detection and correction.

pub(crate) mod crc;
