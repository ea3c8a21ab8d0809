//! The MCS tables of TS 38.214 5.1.3.1.

use serde::{Deserialize, Serialize};

use super::schema::{Rule, words};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum McsTable {
    Qam64,
    Qam256,
    Qam64LowSe,
}

impl McsTable {
    /// The rule of a key that takes one of `tables`.
    pub(super) fn among<const N: usize>(tables: [Self; N]) -> Rule {
        words(&tables.map(|table| (table.name(), table)))
    }

    /// Its name in a configuration.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Qam64 => "qam64",
            Self::Qam256 => "qam256",
            Self::Qam64LowSe => "qam64-low-se",
        }
    }
}
