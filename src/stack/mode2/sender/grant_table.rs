//! The selected grants of all sidelink processes, and what they amount to together.

use std::cmp::Reverse;

use super::grant::{Resource, SelectedGrant};
use super::processes::Processes;
use super::{SlotContext, flow_of};
use crate::stack::layer2::BufferStatus;
use crate::time::Slot;

/// What the headers of a further block add to a demand.
const HEADER_BYTES: usize = 12;

pub(super) type GrantTable = Processes<SelectedGrant>;

impl GrantTable {
    pub(super) fn free_process(&self, now: &SlotContext) -> Option<usize> {
        (0..now.rules().harq.processes).find(|&process| self.get(process).is_none())
    }

    /// Whether a further grant must keep out of `slot`.
    pub(super) fn holds(&self, now: &SlotContext, slot: Slot) -> bool {
        self.iter().any(|grant| grant.holds(now, slot))
    }

    /// The process that sends in `slot`. Periodic grants can meet there, and a radio sends only one
    /// PSSCH in a slot, so the most urgent goes.
    pub(super) fn due_in(&self, slot: Slot) -> Option<usize> {
        let due = self.in_use().filter_map(|process| {
            let grant = self.get(process)?;
            Some((grant.priority, Reverse(grant.due_in(slot)?.state), process))
        });
        due.min().map(|(.., process)| process)
    }

    /// What the grants that have been selected for `demand`, and will come in time, leave of it.
    pub(super) fn uncovered(&self, now: &SlotContext, demand: &BufferStatus) -> usize {
        let serves = |grant: &&SelectedGrant| {
            let may_wait = grant.periodic.is_none() && !demand.is_deadline_firm;
            let is_in_time = |first: &Resource| {
                may_wait || first.slot == now.slot || now.end_of(first.slot) <= demand.deadline
            };
            grant.flow == flow_of(demand) && !grant.has_begun() && is_in_time(&grant.resources[0])
        };
        let payload = |grant: &SelectedGrant| grant.bytes.saturating_sub(HEADER_BYTES).max(1);
        let covered: usize = self.iter().filter(serves).map(payload).sum();
        match covered > 0 && covered + HEADER_BYTES >= demand.bytes {
            true => 0,
            false => demand.bytes - covered,
        }
    }

    /// The transmissions that the grants under way in `pool` are sure to make, and the sub-channels
    /// that they are likely to use.
    pub(super) fn under_way(&self, pool: usize) -> (usize, usize) {
        let in_pool = self.iter().filter(|it| it.pool == pool);
        let grants = in_pool.filter(|it| it.periodic.is_none() || it.has_begun());
        grants.fold((0, 0), |(transmissions, subchannels), grant| {
            let to_come = grant.certain.saturating_sub(grant.passed);
            let used = to_come.max(1) * usize::from(grant.width);
            (transmissions + to_come, subchannels + used)
        })
    }
}
