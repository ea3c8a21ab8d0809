//! The ways in which a pool can lie on a carrier.

use std::ops::Range;

use crate::config::lte::{MAX_SUBCHANNELS, Pool, SUBCHANNEL_SIZES};
use crate::lte::pool::CONTROL_PRBS;

/// numSubchannel of TS 36.331 has only these.
const USUAL_COUNTS: [usize; 7] = [1, 3, 5, 8, 10, 15, 20];

/// Where a pool lies in frequency.
#[derive(Clone, Copy)]
pub(super) struct PoolGeometry {
    pub(super) start_prb: usize,
    pub(super) size: usize,
    pub(super) count: usize,
    pub(super) pscch_start_prb: Option<usize>,
}

impl PoolGeometry {
    pub(super) fn usual(prbs: usize) -> Self {
        let size = if prbs.is_multiple_of(10) { 10 } else { 5 };
        Self {
            start_prb: 0,
            size,
            count: prbs / size,
            pscch_start_prb: None,
        }
    }

    pub(super) fn pool(self) -> Pool {
        Pool {
            start_prb: self.start_prb,
            subchannel_size: self.size,
            subchannels: self.count,
            pscch_start_prb: self.pscch_start_prb,
            time_bitmap: vec![true; 20],
            rules: Default::default(),
        }
    }

    pub(super) fn data(self) -> Range<usize> {
        self.start_prb..self.start_prb + self.size * self.count
    }

    pub(super) fn controls(self) -> Range<usize> {
        self.pscch_start_prb
            .map_or(0..0, |start| start..start + CONTROL_PRBS * self.count)
    }

    /// The same pool on a carrier of `prbs` that begins at PRB `first` of this one, if it fits.
    pub(super) fn within(self, first: usize, prbs: usize) -> Option<Self> {
        let moved = Self {
            start_prb: self.start_prb.checked_sub(first)?,
            pscch_start_prb: match self.pscch_start_prb {
                Some(start) => Some(start.checked_sub(first)?),
                None => None,
            },
            ..self
        };
        (moved.data().end.max(moved.controls().end) <= prbs).then_some(moved)
    }

    /// A rank that is lower for a pool that a network is likelier to have on a carrier of `prbs`.
    pub(super) fn oddness(self, prbs: usize) -> (bool, usize, usize) {
        let unused = prbs - self.data().len() - self.controls().len();
        (!USUAL_COUNTS.contains(&self.count), unused, self.start_prb)
    }

    /// Every geometry within `prbs` that have a PSCCH at `prb`.
    pub(super) fn all_with(prb: usize, is_adjacent: bool, prbs: usize) -> Vec<Self> {
        let mut all = Vec::new();
        for size in SUBCHANNEL_SIZES {
            for count in 1..=MAX_SUBCHANNELS.min(prbs / size) {
                for (subchannel, start_prb) in
                    (0..count).flat_map(|m| (0..=prbs - size * count).map(move |it| (m, it)))
                {
                    let layout = Self {
                        start_prb,
                        size,
                        count,
                        pscch_start_prb: prb
                            .checked_sub(CONTROL_PRBS * subchannel)
                            .filter(|_| !is_adjacent),
                    };
                    let (data, controls) = (layout.data(), layout.controls());
                    let is_clear =
                        controls.end <= data.start || (data.end..=prbs).contains(&controls.start);
                    let fits = match is_adjacent {
                        true => start_prb + size * subchannel == prb,
                        false => !controls.is_empty() && is_clear && controls.end <= prbs,
                    };
                    all.extend(fits.then_some(layout));
                }
            }
        }
        all
    }
}
