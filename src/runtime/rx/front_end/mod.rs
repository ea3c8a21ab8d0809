//! The stage that turns a stream of samples into slots for the decoders.

mod cpu_budget;
pub(crate) mod live;
pub(crate) mod recorded;
