//! Why a transmission was lost, as far as the rest of its slot shows.

use std::ops::Range;

use crate::event::{LossCause, SourceId};

/// A transmitter's leakage into other sub-channels is about this far below its signal.
const LEAKAGE_DB: f32 = 25.0;
/// No MCS minds a transmission on its PRBs that is this much weaker.
const HARMLESS_DB: f32 = 30.0;

/// Where a transmission lay in its slot, and whose it was.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ResourceUse {
    pub(crate) pool: u8,
    pub(crate) subchannels: Range<u8>,
    pub(crate) source: Option<SourceId>,
    pub(crate) is_own: bool,
    pub(crate) rsrp_dbfs: Option<f32>,
}

impl ResourceUse {
    /// Another radio's transmission, of which only the place is known.
    pub(super) fn at(pool: u8, subchannel: u8, subchannels: u8) -> Self {
        Self {
            pool,
            subchannels: subchannel..subchannel.saturating_add(subchannels.max(1)),
            source: None,
            is_own: false,
            rsrp_dbfs: None,
        }
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.subchannels, &other.subchannels);
        self.pool == other.pool && a.start < b.end && b.start < a.end
    }

    /// Which of the `others` in its slot is to blame for its loss, if any.
    pub(super) fn interference<'a>(
        &self,
        others: impl Iterator<Item = &'a Self> + Clone,
    ) -> Option<(LossCause, Option<SourceId>)> {
        if others.clone().any(|other| other.is_own) {
            return Some((LossCause::OwnTransmission, None));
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
            return Some((LossCause::Collision, other.source));
        }
        let strong = others.filter(|other| above(other).is_some_and(|db| db > LEAKAGE_DB));
        strong
            .max_by(loudest)
            .map(|other| (LossCause::StrongNeighbour, other.source))
    }
}
