//! NR's pools and SCIs, as sensing and congestion control take them.

use std::ops::Range;

use crate::config::mac::{Limit, PoolCongestion};
use crate::event::Pssch;
use crate::nr::{Announced, Plan};
use crate::stack::congestion::Pools;
use crate::stack::sensing::{Period, Reservation, Sensing};
use crate::time::Slot;

impl Pools for Plan {
    fn slots_per_ms(&self) -> usize {
        self.timing.numerology.slots_per_ms()
    }

    fn rules(&self, pool: usize) -> PoolCongestion {
        self.config.pools[pool].rules.congestion
    }

    fn limits(&self) -> &[Limit] {
        &self.config.procedures.mac.limits
    }

    fn cells(&self, pool: usize, range: Range<Slot>) -> usize {
        let slots = self.pool_slots(pool);
        let count = slots.index_from(range.end) - slots.index_from(range.start);
        count.max(1) as usize * self.config.pools[pool].subchannels
    }
}

impl Sensing {
    pub(super) fn of_nr_pool(plan: &Plan, index: usize) -> Self {
        let (pool, slots) = (&plan.config.pools[index], plan.pool_slots(index));
        let period = |&ms: &u16| Period {
            ms,
            slots: slots.period(ms),
        };
        Self::new(
            pool.rules.mode2.clone(),
            pool.subchannels,
            pool.reservation_periods_ms.iter().map(period).collect(),
            slots.period(pool.rules.mode2.sensing_window_ms as u16),
        )
    }

    pub(super) fn hear(&mut self, plan: &Plan, slot: Slot, pssch: &Pssch, dbm: f32) {
        if pssch.subchannels == 0 {
            return;
        }
        let pool = usize::from(pssch.pool);
        let heard = plan.pool_slots(pool).index_from(slot);
        let period = self.period(pssch.sci1.reservation_period_index.into());
        let own = (period.ms > 0).then_some(Announced {
            offset: 0,
            subchannel: pssch.subchannel,
        });
        let later = Announced::parse(&plan.config.pools[pool], &pssch.sci1);
        for Announced { offset, subchannel } in own.into_iter().chain(later) {
            self.reserve(Reservation {
                heard,
                index: heard + i64::from(offset),
                subchannels: subchannel..subchannel + pssch.subchannels,
                period,
                priority: pssch.sci1.priority + 1,
                rsrp_dbm: dbm,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worked_example_has_this_limit_and_occupancy() {
        use crate::stack::congestion::Load;
        let plan = crate::stack::mode2::tests::plan(
            "[[congestion.limit]]\nup_to_priority = 2\n\
         [[congestion.limit]]\nup_to_cbr = 0.3\n\
         [[congestion.limit]]\nup_to_cbr = 0.65\ncr_limit = 0.03\nmin_mcs = 5\n\
         max_subchannels = 3\nmax_transmissions = 2\n\
         [[congestion.limit]]\ncr_limit = 0.003\n",
        );
        let mut load = Load::new(&plan, 0);
        assert_eq!(load.limit(&plan, 4, None).0, Some(1));
        for slot in 0..4000 {
            load.measure(Slot(slot), [-80.0, -93.0, -95.0, -99.0, -99.0].into_iter());
            if slot % 100 == 0 {
                load.record(Slot(slot), 4, 2);
            }
        }
        assert_eq!(load.busy_ratio(), Some(0.4));
        let (index, limit) = load.limit(&plan, 4, None);
        assert_eq!((index, limit.ranges.mcs), (Some(2), (5, 28)));
        assert!((load.occupancy_ratio(&plan, Slot(3999)) - 40.0 / 9940.0).abs() < 1e-5);
        let broken = |priority, more| load.broken_limit(&plan, Slot(3999), (priority, more), None);
        assert_eq!([broken(4, 257), broken(4, 259)], [None, Some(0.03)]);
        assert_eq!(broken(2, 5000), None);
    }
}
