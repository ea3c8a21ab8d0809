//! Which PRBs a pool's transmissions take (TS 36.213 14.1.1.4C, 14.2.4).

use std::ops::Range;

use crate::config::lte::{LteConfig, Pool};

pub(super) const CONTROL_PRBS: usize = 2;

/// The first PRB of a sub-channel's PSCCH.
pub(super) fn control_prb(pool: &Pool, subchannel: usize) -> usize {
    match pool.pscch_start_prb {
        Some(start) => start + CONTROL_PRBS * subchannel,
        None => pool.start_prb + pool.subchannel_size * subchannel,
    }
}

/// The first PRBs of all PSCCH resources, rising. Pools may share one.
pub(super) fn control_prbs(config: &LteConfig) -> Vec<usize> {
    let mut prbs: Vec<usize> = (config.pools.iter())
        .flat_map(|pool| (0..pool.subchannels).map(|index| control_prb(pool, index)))
        .collect();
    prbs.sort_unstable();
    prbs.dedup();
    prbs
}

/// Transform precoding takes only products of 2, 3 and 5.
pub(crate) fn is_transform_size(prbs: usize) -> bool {
    (64usize * 81 * 25).is_multiple_of(prbs)
}

/// The PRBs of a PSSCH, or `None` if the pool has no such sub-channels.
pub(super) fn data_prbs(
    pool: &Pool,
    subchannel: usize,
    subchannels: usize,
) -> Option<Range<usize>> {
    if subchannel + subchannels > pool.subchannels {
        return None;
    }
    let control = if pool.pscch_start_prb.is_none() {
        CONTROL_PRBS
    } else {
        0
    };
    let room = (subchannels * pool.subchannel_size).checked_sub(control)?;
    let count = (2..=room).rfind(|&prbs| is_transform_size(prbs))?;
    let first = pool.start_prb + subchannel * pool.subchannel_size + control;
    Some(first..first + count)
}

/// Every width in PRBs that a PSSCH can have, some more than once.
pub(super) fn data_widths(config: &LteConfig) -> impl Iterator<Item = usize> {
    config.pools.iter().flat_map(|pool| {
        (1..=pool.subchannels).filter_map(|count| Some(data_prbs(pool, 0, count)?.len()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool() -> Pool {
        Pool {
            start_prb: 0,
            subchannel_size: 10,
            subchannels: 10,
            pscch_start_prb: None,
            time_bitmap: vec![true; 100],
            rules: Default::default(),
        }
    }

    #[test]
    fn an_allocation_shrinks_to_a_transform_size() {
        let widths = (1..=10).map(|count| data_prbs(&pool(), 0, count).unwrap().len());
        assert!(widths.eq([8, 18, 27, 36, 48, 54, 64, 75, 81, 96]));
        assert_eq!(data_prbs(&pool(), 2, 2), Some(22..40));
        assert_eq!(data_prbs(&pool(), 9, 2), None);
        let apart = Pool {
            start_prb: 10,
            subchannels: 5,
            pscch_start_prb: Some(0),
            ..pool()
        };
        assert_eq!(
            (control_prb(&apart, 3), data_prbs(&apart, 3, 2)),
            (6, Some(40..60))
        );
    }
}
