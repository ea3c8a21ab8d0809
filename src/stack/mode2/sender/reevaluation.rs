//! Re-evaluation and pre-emption (TS 38.321 5.22.1.2a; TS 38.214 8.1.4).

use super::SlotContext;
use super::grant::{SelectedGrant, State};
use super::grant_table::GrantTable;
use super::selector::{ResourceSelector, commit};
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::Counter;

impl ResourceSelector {
    /// If a process is about to send, checks what its SCI would signal against all that has been
    /// heard since, and replaces what fails.
    pub(super) fn reevaluate(
        &mut self,
        now: &SlotContext,
        grants: &mut GrantTable,
        process: usize,
    ) {
        if let Some(mut grant) = grants.take_if(process, |it| it.due_in(now.slot).is_some()) {
            self.replace_failed_resources(now, &mut grant, grants);
            grants.put(process, grant);
        }
    }

    fn replace_failed_resources(
        &mut self,
        now: &SlotContext,
        grant: &mut SelectedGrant,
        others: &GrantTable,
    ) {
        let preempts = now.pool(grant.pool).rules.mode2.preemption_below_priority > 1;
        let signalled = grant.signalled_next(now);
        let is_settled = !preempts && signalled.iter().all(|it| it.state == State::Announced);
        let Some(query) = now.query(grant).filter(|_| !is_settled) else {
            return;
        };
        self.mark_free_slots(now, (grant, others), &query);
        let candidates = self.sensing[grant.pool].candidates(&query);
        let is_free = |index| self.free_slots[(index - query.window.start()) as usize];
        let mut cause = None;
        // A replacement passes, but it can change which resources the next SCI signals.
        while let Some((place, reason)) = {
            let mut signalled = grant.signalled_next(now).iter().enumerate();
            signalled.find_map(|(place, it)| {
                let candidate = (it.index, it.subchannel);
                let reason = if it.state == State::Announced {
                    (it.slot == now.slot && candidates.is_preempted(&query, candidate))
                        .then_some(Reason::Preemption)
                } else if !candidates.contains(candidate) {
                    Some(Reason::Reevaluation)
                } else {
                    (!is_free(it.index)).then_some(Reason::OwnGrant)
                };
                Some((place, reason?))
            })
        } {
            let failed = grant.resources.remove(grant.passed + place);
            match reason {
                Reason::Preemption => now.journal().count(Counter::Preemptions),
                Reason::Reevaluation => now.journal().count(Counter::Reevaluations),
                _ => {}
            }
            // Nobody has been told that a spare resource was selected.
            if failed.state != State::Spare {
                now.journal().note(Decision::ResourceDropped {
                    reason,
                    destination: grant.flow.0,
                    resource: grant.place(now, failed),
                });
            }
            cause = cause.or((reason == Reason::Preemption).then_some(reason));
            grant.draw(now, (&candidates, is_free), &mut self.random);
        }
        for position in (grant.passed..).take(grant.signalled_next(now).len()) {
            if grant.resources[position].state == State::Spare {
                let (chosen, from) = ((&mut *grant, position), (&query, &candidates));
                commit(now, chosen, from, cause);
            }
        }
    }
}
