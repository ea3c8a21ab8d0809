//! Why a transmission was lost, as far as the rest of its slot shows.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize, Serializer};

use crate::stack::Layer2Id;

/// A transmitter's leakage into other sub-channels is about this far below its signal.
const LEAKAGE_DB: f32 = 25.0;
/// No MCS minds a transmission on its PRBs that is this much weaker.
const HARMLESS_DB: f32 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    TooWeak,
    Collision,
    OwnTransmission,
    StrongNeighbour,
    Clipping,
    Timing,
    Shed,
    /// Only a report that has the sender's log can tell.
    NotSent,
    #[serde(other)]
    Unknown,
}

impl Cause {
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::TooWeak => "too weak",
            Self::Collision => "collision",
            Self::OwnTransmission => "own transmission",
            Self::StrongNeighbour => "strong neighbour",
            Self::Clipping => "clipping",
            Self::Timing => "timing",
            Self::Shed => "shed under load",
            Self::NotSent => "not sent",
            Self::Unknown => "unknown",
        }
    }
}

/// As much of a source ID as is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Sender {
    Whole(Layer2Id),
    /// The low byte, which is all that an NR SCI carries.
    Short(u8),
}

impl Sender {
    pub(crate) fn low_byte(self) -> u8 {
        match self {
            Self::Whole(id) => id.as_source(),
            Self::Short(byte) => byte,
        }
    }

    pub(super) fn may_be(self, other: Self) -> bool {
        match (self, other) {
            (Self::Whole(a), Self::Whole(b)) => a == b,
            _ => self.low_byte() == other.low_byte(),
        }
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Whole(id) => id.fmt(out),
            Self::Short(byte) => write!(out, "{byte:02x}"),
        }
    }
}

impl FromStr for Sender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let id: Layer2Id = text.parse()?;
        Ok(if text.len() <= 2 {
            Self::Short(id.as_source())
        } else {
            Self::Whole(id)
        })
    }
}

impl Serialize for Sender {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Where a transmission lay in its slot, and whose it was.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trace {
    pub(crate) pool: u8,
    pub(crate) subchannels: Range<u8>,
    pub(crate) source: Option<Sender>,
    pub(crate) is_own: bool,
    pub(crate) rsrp_dbfs: Option<f32>,
}

impl Trace {
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.subchannels, &other.subchannels);
        self.pool == other.pool && a.start < b.end && b.start < a.end
    }

    /// Which of the `others` in its slot is to blame for its loss, if any.
    pub(super) fn blame<'a>(
        &self,
        others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Option<(Cause, Option<Sender>)> {
        if others.clone().any(|other| other.is_own) {
            return Some((Cause::OwnTransmission, None));
        }
        let above = |other: &Self| Some(other.rsrp_dbfs? - self.rsrp_dbfs?);
        let loudest = |a: &&Self, b: &&Self| {
            a.rsrp_dbfs
                .unwrap_or(f32::MIN)
                .total_cmp(&b.rsrp_dbfs.unwrap_or(f32::MIN))
        };
        let colliding = (others.clone()).filter(|other| {
            self.overlaps(other) && above(other).is_none_or(|db| db > -HARMLESS_DB)
        });
        if let Some(other) = colliding.max_by(loudest) {
            return Some((Cause::Collision, other.source));
        }
        let strong = others.filter(|other| above(other).is_some_and(|db| db > LEAKAGE_DB));
        strong
            .max_by(loudest)
            .map(|other| (Cause::StrongNeighbour, other.source))
    }
}
