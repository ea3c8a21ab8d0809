//! The settings of Mode 2, HARQ and link control.

use super::reader::{Result, Table};

/// `[harq]`, `[link]` and `[congestion]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MacConfig {}

/// A pool's `mode2`, `power`, `congestion` and `zone`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PoolRules {}

impl MacConfig {
    pub(super) fn read(_root: &Table) -> Result<Self> {
        Ok(Self {})
    }
}

impl PoolRules {
    pub(super) fn read(_pool: &Table) -> Result<Self> {
        Ok(Self {})
    }
}
