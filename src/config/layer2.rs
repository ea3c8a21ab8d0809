//! The settings of the bearers: SDAP, PDCP, RLC and logical channels.

use super::reader::{Result, Table};

/// `[layer2]` and `[[bearer]]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Layer2Config {}

impl Layer2Config {
    pub(super) fn read(_root: &Table) -> Result<Self> {
        Ok(Self {})
    }
}
