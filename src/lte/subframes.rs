//! Which subframes are a pool's (TS 36.213 14.1.5).
//!
//! The *logical* subframes are all but those set aside for synchronisation and the reserved ones.
//! Gaps, periods and the bitmap count those, whether they are in the pool or not. An index here
//! goes on past the end of a DFN cycle, as a [`Slot`] does.

use crate::config::lte::{Pool, SYNC_PERIOD_SUBFRAMES};
use crate::time::{Numerology, Slot};

const CYCLE: i64 = Numerology::Khz15.slots_per_cycle() as i64;

#[derive(Clone)]
pub(crate) struct Subframes {
    /// Where each logical subframe lies in the cycle. The bitmap's length divides their number.
    physical: Vec<u16>,
    bitmap: Vec<bool>,
}

impl Subframes {
    pub(super) fn new(pool: &Pool, sync_offsets: &[usize]) -> Self {
        let is_sync = |&subframe: &u16| {
            sync_offsets.contains(&(usize::from(subframe) % SYNC_PERIOD_SUBFRAMES))
        };
        let mut physical: Vec<u16> = (0..CYCLE as u16).filter(|it| !is_sync(it)).collect();
        let remaining = physical.len();
        let reserved = remaining % pool.time_bitmap.len();
        for m in (0..reserved).rev() {
            physical.remove(m * remaining / reserved);
        }
        Self {
            physical,
            bitmap: pool.time_bitmap.clone(),
        }
    }

    fn per_cycle(&self) -> i64 {
        self.physical.len() as i64
    }

    /// The index of `slot`, or of the first logical subframe after it.
    pub(crate) fn index_from(&self, slot: Slot) -> i64 {
        let within = slot.0.rem_euclid(CYCLE) as u16;
        let earlier = self.physical.partition_point(|&subframe| subframe < within);
        slot.0.div_euclid(CYCLE) * self.per_cycle() + earlier as i64
    }

    pub(crate) fn slot(&self, index: i64) -> Slot {
        let within = self.physical[index.rem_euclid(self.per_cycle()) as usize];
        Slot(index.div_euclid(self.per_cycle()) * CYCLE + i64::from(within))
    }

    pub(crate) fn is_in_pool(&self, index: i64) -> bool {
        self.bitmap[index.rem_euclid(self.bitmap.len() as i64) as usize]
    }

    /// The index of `slot`, if it is one of the pool's.
    pub(crate) fn index_in_pool(&self, slot: Slot) -> Option<i64> {
        let index = self.index_from(slot);
        (self.slot(index) == slot && self.is_in_pool(index)).then_some(index)
    }

    /// How many of the pool's subframes lie between the start of slot 0 and that of `slot`.
    pub(crate) fn count_before(&self, slot: Slot) -> i64 {
        let (index, len) = (self.index_from(slot), self.bitmap.len() as i64);
        let ones = |bits: &[bool]| bits.iter().filter(|&&bit| bit).count() as i64;
        index.div_euclid(len) * ones(&self.bitmap)
            + ones(&self.bitmap[..index.rem_euclid(len) as usize])
    }

    /// n_ssf (TS 36.211 9.2.4).
    pub(super) fn pssch_subframe(&self, index: i64) -> u8 {
        (index.rem_euclid(self.per_cycle()) % 10) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lte::tests::air::pool;

    fn subframes(time_bitmap: Vec<bool>, sync_offsets: &[usize]) -> Subframes {
        let pool = Pool {
            time_bitmap,
            ..pool(5, 10)
        };
        Subframes::new(&pool, sync_offsets)
    }

    fn left_out(subframes: &Subframes) -> Vec<i64> {
        let is_out = |&subframe: &i64| subframes.index_in_pool(Slot(subframe)).is_none();
        (0..CYCLE).filter(is_out).collect()
    }

    #[test]
    fn a_bitmap_of_100_reserves_every_256th_subframe() {
        let subframes = subframes(vec![true; 100], &[]);
        assert!(left_out(&subframes).into_iter().eq((0..CYCLE).step_by(256)));
        let indices = (0..CYCLE).filter_map(|subframe| subframes.index_in_pool(Slot(subframe)));
        assert!(indices.eq(0..10200));
    }

    #[test]
    fn reserved_subframes_are_counted_among_those_that_synchronisation_leaves() {
        // 10112 remain, of which those of index 0, 842, 1685 and nine more are reserved.
        let two = subframes(vec![true; 20], &[0, 80]);
        let mut reserved = left_out(&two);
        reserved.retain(|subframe| subframe % 80 != 0);
        assert_eq!((reserved.len(), &reserved[..3]), (12, &[1, 853, 1707][..]));
        assert_eq!(subframes(vec![true; 100], &[3, 7, 159]).per_cycle(), 10000);
    }

    #[test]
    fn indices_go_on_across_the_wrap_and_the_subframe_number_starts_anew() {
        let subframes = subframes((0..16).map(|bit| bit % 4 == 1).collect(), &[5]);
        assert_eq!(subframes.per_cycle(), 10176);
        assert_eq!(subframes.index_from(Slot(CYCLE + 5)), 10176 + 5);
        assert_eq!(subframes.slot(10176 + 5), Slot(CYCLE + 6));
        assert_eq!(subframes.slot(-1), Slot(-1));
        assert_eq!(subframes.pssch_subframe(10176 + 5), 5);
        assert_eq!(subframes.count_before(Slot(CYCLE + 7)), 10176 / 4 + 2);
    }
}
