//! An NR pre-configuration as RRC has it: `SidelinkPreconfigNR-r16` of TS 38.331, in unaligned PER.
//!
//! One table of the layout drives both `decode` and `encode`, between bytes and a tree of values.
//! `import` and `export` go between that tree and a configuration.

mod asn1;
mod decode;
mod encode;
mod export;
mod import;
mod layout;
mod node;
mod raster;
mod skipped;
#[cfg(test)]
mod tests;
mod text;

use crate::config::mac::PoolRules;
use crate::config::nr::Procedures;
use crate::config::nr::{CandidateResources, McsTable};
use crate::config::{Config, Rejection};

const MESSAGE: &str = "SidelinkPreconfigNR";

/// By the index of sl-Additional-MCS-Table.
const MCS_TABLES: [&[McsTable]; 3] = [
    &[McsTable::Qam256],
    &[McsTable::Qam64LowSe],
    &[McsTable::Qam256, McsTable::Qam64LowSe],
];

/// By the index of sl-PSFCH-CandidateResourceType.
const CANDIDATE_RESOURCES: [CandidateResources; 2] = [
    CandidateResources::StartSubchannel,
    CandidateResources::AllocatedSubchannels,
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum ImportError {
    #[error("{path}, at bit {bit}, {problem}\n  help: {help}")]
    Field {
        path: String,
        bit: usize,
        problem: String,
        help: String,
    },
    #[error("{0}\n  help: give the message as binary, or as pairs of hex digits")]
    Text(String),
    #[error(transparent)]
    Rejected(#[from] Rejection),
}

impl ImportError {
    /// `path` leads from the message to the field, as in `.sl-RxPool[0]`.
    fn field(path: &str, bit: usize, problem: String, help: &str) -> Self {
        Self::Field {
            path: path.strip_prefix('.').unwrap_or(MESSAGE).to_owned(),
            bit,
            problem,
            help: help.to_owned(),
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ExportError {
    #[error(
        "rat = \"lte\" has no place in SidelinkPreconfigNR\n  \
         help: only a configuration with rat = \"nr\" can be exported"
    )]
    Lte,
    #[error(
        "carrier.center_frequency_hz = {center_hz} puts point A or the S-SSB off the NR-ARFCN \
         raster, with any shift that RRC has\n  help: the nearest that it can express is {nearest_hz}"
    )]
    OffRaster { center_hz: i64, nearest_hz: i64 },
    #[error(
        "carrier.scs_khz = 15 cannot put both point A and the S-SSB on the 60 kHz raster above \
         24.25 GHz\n  help: use scs_khz = 30 or more, or remove [sync]"
    )]
    SsbOffRaster,
    #[error(
        "proposals.{0} departs from the standard, which is all that RRC can describe\n  \
         help: remove the key"
    )]
    Proposal(&'static str),
}

#[derive(Debug)]
pub(crate) struct Imported {
    /// A configuration that [`Config::parse`] accepts.
    pub(crate) toml: String,
    /// What the message holds and the configuration does not.
    pub(crate) skipped: Vec<String>,
}

/// `file` holds the message as binary or as hex text.
pub(crate) fn import(file: &[u8]) -> Result<Imported, ImportError> {
    let message = decode::decode(layout::PRECONFIGURATION, &text::message_in(file)?)?;
    let mut skipped = Vec::new();
    let config = import::config(&node::Node::root(&message), &mut skipped)?;
    node::unused(MESSAGE, &message, &mut skipped);
    Ok(Imported {
        toml: config.to_checked_toml()?,
        skipped,
    })
}

#[derive(Debug)]
pub(crate) struct Exported {
    pub(crate) bytes: Vec<u8>,
    /// What the configuration holds and the message does not.
    pub(crate) warnings: Vec<String>,
}

pub(crate) fn export(config: &Config) -> Result<Exported, ExportError> {
    let departures = config.departures();
    let Config::Nr(config) = config else {
        return Err(ExportError::Lte);
    };
    if let Some(departure) = departures.iter().find(|it| it.is_on_air) {
        return Err(ExportError::Proposal(departure.key));
    }
    let mut warnings = Vec::new();
    if config.csi_rs.is_some() {
        warnings.push("[csi_rs] is left out: RRC sets it for each unicast link, not ahead".into());
    }
    let (procedures, usual) = (&config.procedures, Procedures::default());
    let tables = [
        (procedures.timing != usual.timing, "[timing]"),
        (
            procedures.mac != usual.mac,
            "[harq], [link] and [congestion]",
        ),
        (procedures.layer2 != usual.layer2, "[layer2] and [[bearer]]"),
        (config.proposals != Default::default(), "[proposals]"),
    ];
    for (_, names) in tables.into_iter().filter(|&(differs, _)| differs) {
        warnings.push(format!(
            "the settings of {names} are left out: the message does not carry them"
        ));
    }
    for (index, pool) in config.pools.iter().enumerate() {
        if pool.rules != PoolRules::default() {
            warnings.push(format!(
                "the mode2, power, congestion and zone settings of pool[{index}] are left out: \
                 the message does not carry them"
            ));
        }
    }
    if config.pools.len() > layout::MAX_TX_POOLS {
        warnings.push(format!(
            "pool[{0}] and those after it are for receiving only: RRC has {0} pools for sending",
            layout::MAX_TX_POOLS
        ));
    }
    Ok(Exported {
        bytes: encode::encode(layout::PRECONFIGURATION, &export::message(config)?),
        warnings,
    })
}
