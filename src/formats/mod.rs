//! formats

pub(crate) mod iq;
pub(crate) mod sigmf;
