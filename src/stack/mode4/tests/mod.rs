//! Whole radios on a simulated channel in virtual time, and the selection on its own.

mod radios;
mod selection;

use std::sync::Arc;

use crate::config::Config;
use crate::lte::Plan;

const TEN_MHZ: &str = include_str!("../../../../firmware-config/lte-10mhz.toml");
const WITH_SLSS: &str = include_str!("../../../../firmware-config/lte-slss-10mhz.toml");
const US: &str = include_str!("../../../../firmware-config/lte-us-j3161.toml");
const EUROPE: &str = include_str!("../../../../firmware-config/lte-eu-en303613.toml");

/// `more` goes on in the last table of `text`.
fn plan(text: &str, more: &str) -> Arc<Plan> {
    match Config::parse(&format!("{text}\n{more}"), "test") {
        Ok(Config::Lte(config)) => Arc::new(Plan::new(config)),
        other => panic!("{other:?}"),
    }
}
