//! The whole physical layer, from records to samples and back.

mod air;
mod figures;
mod link;
mod search;
mod sending;
