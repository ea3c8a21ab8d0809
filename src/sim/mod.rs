//! Simulations that run the real transmitter and receiver, and whose results depend on a seed alone.

pub(crate) mod conformance;
pub(crate) mod fleet;
pub(crate) mod link;
pub(crate) mod plot;
pub(crate) mod results;
pub(crate) mod study;
pub(crate) mod sweep;
pub(crate) mod tally;
