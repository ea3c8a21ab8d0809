//! The whole physical layer, from records to samples and back.

pub(crate) mod air;
mod figures;
mod link;
mod search;
mod sending;
