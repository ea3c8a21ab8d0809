//! Re-evaluation and pre-emption (TS 38.321 5.22.1.2a; TS 38.214 8.1.4).

use super::grant::{SelectedGrant, State};
use super::select::commit;
use super::{Process, Sender, SlotContext};
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::Counter;

impl Sender {
    /// If a process is about to send, checks what its SCI would signal against all that has been
    /// heard since, and replaces what fails.
    pub(super) fn reevaluate(&mut self, now: &SlotContext, process: usize) {
        let Process { grant, block, .. } = &mut self.processes[process];
        let has_data = block.is_some() || !self.demands.is_empty();
        let is_due = |grant: &mut SelectedGrant| has_data && grant.due_in(now.slot).is_some();
        if let Some(mut grant) = grant.take_if(is_due) {
            self.replace_failed_resources(now, &mut grant);
            self.processes[process].grant = Some(grant);
        }
    }

    fn replace_failed_resources(&mut self, now: &SlotContext, grant: &mut SelectedGrant) {
        let preempts = now.pool(grant.pool).rules.mode2.preemption_below_priority > 1;
        let signalled = grant.signalled_next(now);
        let is_settled = !preempts && signalled.iter().all(|it| it.state == State::Announced);
        let Some(query) = now.query(grant).filter(|_| !is_settled) else {
            return;
        };
        self.mark_free_slots(now, grant, &query);
        let candidates = self.pools[grant.pool].sensing.candidates(&query);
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
                Reason::Preemption => self.journal.count(Counter::Preemptions),
                Reason::Reevaluation => self.journal.count(Counter::Reevaluations),
                _ => {}
            }
            // Nobody has been told that a spare resource was selected.
            if failed.state != State::Spare {
                self.journal.note(Decision::ResourceDropped {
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
                commit(now, chosen, from, cause, &mut self.journal);
            }
        }
    }
}
