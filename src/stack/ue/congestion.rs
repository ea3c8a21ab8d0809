//! How busy a pool is, how much of it we use, and the limits that follow (TS 38.215 5.1.26,
//! 5.1.27; TS 38.214 8.1.6).

use std::collections::VecDeque;

use crate::config::mac::{Limit, PoolCongestion, Window};
use crate::nr::Plan;
use crate::stack::Position;
use crate::time::Slot;

/// Counts over a sliding window of slots.
struct Tally<const N: usize> {
    window: i64,
    entries: VecDeque<(Slot, [u8; N])>,
    sums: [u32; N],
}

impl<const N: usize> Tally<N> {
    fn new(window: usize) -> Self {
        Self {
            window: window as i64,
            entries: VecDeque::with_capacity(window + 1),
            sums: [0; N],
        }
    }

    /// Ends the window with `slot`.
    fn advance(&mut self, slot: Slot) {
        while let Some(&(then, counts)) = self.entries.front()
            && then.after(self.window) <= slot
        {
            self.entries.pop_front();
            (0..N).for_each(|i| self.sums[i] -= u32::from(counts[i]));
        }
    }

    fn add(&mut self, slot: Slot, counts: [u8; N]) {
        self.advance(slot);
        self.entries.push_back((slot, counts));
        (0..N).for_each(|i| self.sums[i] += u32::from(counts[i]));
    }

    fn clear(&mut self) {
        self.entries.clear();
        self.sums = [0; N];
    }
}

pub(super) struct Load {
    pool: usize,
    rules: PoolCongestion,
    /// Busy and measured sub-channels.
    heard: Tally<2>,
    /// Our own sub-channels, by priority.
    used: Tally<8>,
}

impl Load {
    pub(super) fn new(plan: &Plan, pool: usize) -> Self {
        let rules = plan.config.pools[pool].rules.congestion;
        let unit = |window| match window {
            Window::Milliseconds => plan.timing.numerology.slots_per_ms(),
            Window::Slots => 1,
        };
        Self {
            pool,
            rules,
            heard: Tally::new(100 * unit(rules.cbr_window)),
            used: Tally::new(1000 * unit(rules.cr_window)),
        }
    }

    pub(super) fn clear(&mut self) {
        self.heard.clear();
        self.used.clear();
    }

    /// Call for every slot, with the RSSI of the sub-channels that were measured in it.
    pub(super) fn measure(&mut self, slot: Slot, rssi_dbm: impl Iterator<Item = f32>) {
        let counts = rssi_dbm.fold([0, 0], |[busy, all], dbm| {
            [
                busy + u8::from(dbm > self.rules.rssi_threshold_dbm),
                all + 1,
            ]
        });
        self.heard.advance(slot);
        self.used.advance(slot);
        if counts[1] > 0 {
            self.heard.add(slot, counts);
        }
    }

    pub(super) fn record(&mut self, slot: Slot, priority: u8, subchannels: u8) {
        let mut counts = [0; 8];
        counts[usize::from(priority - 1)] = subchannels;
        self.used.add(slot, counts);
    }

    /// CBR.
    pub(super) fn busy_ratio(&self) -> Option<f32> {
        let [busy, measured] = self.heard.sums;
        (measured > 0).then(|| busy as f32 / measured as f32)
    }

    /// The pool's sub-channels in the window of CR that ends with `slot`.
    fn cells(&self, plan: &Plan, slot: Slot) -> f32 {
        let (slots, end) = (plan.pool_slots(self.pool), slot.after(1));
        let count = slots.index_from(end) - slots.index_from(end.after(-self.used.window));
        (count.max(1) as usize * plan.config.pools[self.pool].subchannels) as f32
    }

    /// The sub-channels used by `priority` and all less urgent ones.
    fn used_from(&self, priority: u8) -> u32 {
        self.used.sums[usize::from(priority - 1)..].iter().sum()
    }

    /// CR, of all priorities together.
    pub(super) fn occupancy_ratio(&self, plan: &Plan, slot: Slot) -> f32 {
        self.used_from(1) as f32 / self.cells(plan, slot)
    }

    /// The limit in force for `priority`, with its place in the configuration.
    pub(super) fn limit<'a>(
        &self,
        plan: &'a Plan,
        priority: u8,
        position: Option<Position>,
    ) -> (Option<usize>, &'a Limit) {
        let cbr = self.busy_ratio().unwrap_or(self.rules.default_cbr);
        let kmph = 3.6 * position.and_then(|at| at.speed_m_per_s).unwrap_or(0.0);
        let limits = &plan.config.procedures.mac.limits;
        let index = limits.iter().position(|limit| {
            self.rules.limits
                && priority <= limit.up_to_priority
                && cbr <= limit.up_to_cbr
                && limit.above_speed_kmph.is_none_or(|least| kmph > least)
        });
        (index, index.map_or(&Limit::NONE, |index| &limits[index]))
    }

    /// The CR limit that `subchannels` more of `priority` would break, if any.
    pub(super) fn broken_limit(
        &self,
        plan: &Plan,
        slot: Slot,
        (priority, subchannels): (u8, u32),
        position: Option<Position>,
    ) -> Option<f32> {
        // A transmission counts towards the sums of its own priority and of all more urgent ones.
        (1..=priority).find_map(|k| {
            let limit = self.limit(plan, k, position).1.cr_limit;
            let used = (self.used_from(k) + subchannels) as f32;
            (limit < 1.0 && used > limit * self.cells(plan, slot)).then_some(limit)
        })
    }
}

#[test]
fn the_worked_example_has_this_limit_and_occupancy() {
    let plan = super::tests::plan(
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
