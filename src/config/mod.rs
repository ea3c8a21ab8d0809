//! A radio's sidelink pre-configuration, checked once into types that hold only legal values.

pub(crate) mod board;
mod document;
mod error;
mod hertz;
pub(crate) mod layer2;
pub(crate) mod lte;
pub(crate) mod mac;
mod migrations;
pub(crate) mod nr;
mod overrides;
mod parse;
pub(crate) mod profile;
pub(crate) mod proposals;
mod reader;
pub(crate) mod setup;
#[cfg(test)]
mod tests;
pub(crate) mod timing;
mod write;

pub(crate) use document::{Document, tidy_toml};
pub(crate) use hertz::parse_hertz;
pub(crate) use setup::{Override, Setup};
pub(crate) use write::Rejection;

use crate::time::{CyclicPrefix, Numerology, SUBCARRIERS_PER_PRB};

#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "a run has one or two")]
pub(crate) enum Config {
    Nr(nr::NrConfig),
    Lte(lte::LteConfig),
}

impl Config {
    pub(crate) fn nr(&self) -> Option<&nr::NrConfig> {
        match self {
            Self::Nr(config) => Some(config),
            Self::Lte(_) => None,
        }
    }

    pub(crate) fn timing_rules(&self) -> timing::TimingRules {
        match self {
            Self::Nr(config) => config.procedures.timing,
            Self::Lte(config) => config.procedures.timing,
        }
    }

    pub(crate) fn pool_count(&self) -> usize {
        match self {
            Self::Nr(config) => config.pools.len(),
            Self::Lte(config) => config.pools.len(),
        }
    }

    /// That of the pool with the widest ones.
    pub(crate) fn subchannel_hz(&self) -> f64 {
        let prbs = match self {
            Self::Nr(config) => config.pools.iter().map(|it| it.subchannel_size).max(),
            Self::Lte(config) => config.pools.iter().map(|it| it.subchannel_size).max(),
        };
        Carrier {
            prbs: prbs.unwrap_or(0),
            ..self.carrier()
        }
        .bandwidth_hz()
    }

    pub(crate) fn has_transmit_pool(&self) -> bool {
        match self {
            Self::Nr(config) => config.pools.iter().any(nr::Pool::may_send),
            Self::Lte(config) => config.pools.iter().any(|it| it.rules.mode4.transmit),
        }
    }

    pub(crate) fn carrier(&self) -> Carrier {
        match self {
            Self::Nr(config) => config.carrier,
            Self::Lte(config) => config.carrier,
        }
    }
}

/// The channel. An LTE one has 15 kHz and the normal prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Carrier {
    pub(crate) center_frequency_hz: u64,
    pub(crate) numerology: Numerology,
    pub(crate) prefix: CyclicPrefix,
    /// At most [`Self::MAX_PRBS`].
    pub(crate) prbs: usize,
}

impl Carrier {
    pub(crate) const MAX_PRBS: usize = 275;

    pub(crate) fn subcarriers(self) -> usize {
        self.prbs * SUBCARRIERS_PER_PRB
    }

    /// The width of all subcarriers together.
    pub(crate) fn bandwidth_hz(self) -> f64 {
        self.subcarriers() as f64 * f64::from(self.numerology.spacing_hz())
    }

    /// The usual FFT size: the least one that leaves room for a radio's filters.
    pub(crate) fn usual_fft_size(self) -> usize {
        [128, 256, 512, 1024, 1536, 2048]
            .into_iter()
            .find(|size| 100 * self.subcarriers() <= 75 * size)
            .unwrap_or(4096)
    }

    pub(crate) fn usual_sample_rate_hz(self) -> f64 {
        self.usual_fft_size() as f64 * f64::from(self.numerology.spacing_hz())
    }
}
