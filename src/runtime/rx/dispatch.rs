//! The front end's last part: handing jobs to the decoders, and timing a change of the pools.

use std::sync::atomic::Ordering::SeqCst;

use super::intake::Intake;
use crate::phy::Searcher;
use crate::runtime::exec::ring::{RingReceiver, RingSender};
use crate::runtime::exec::threads::Step;
use crate::runtime::job::{Job, TxContext};
use crate::runtime::notice::Notice;
use crate::runtime::shared::PipelineShared;
use crate::runtime::shared::change::Request;
use crate::runtime::shared::meters::Count;
use crate::runtime::timing::reference::TimingReference;
use crate::time::Slot;

/// A change that waits for its slot.
#[derive(Clone, Copy)]
struct Pending {
    request: Request,
    first_slot: Option<Slot>,
}

impl Pending {
    /// The latest slot whose PSFCH may be settled once `heard` is decoded. A shorter lead must hold
    /// from the new pools' first slot on, or silence would be promised where its answer is due.
    fn last_feedback_slot(self, heard: Slot) -> Option<Slot> {
        Some(self.first_slot?.max(heard.after(self.request.lead_slots)))
    }
}

pub(crate) struct Dispatcher<'a> {
    shared: &'a PipelineShared,
    /// Jobs go to the decoders in turn, which lets the collector take them back in order.
    decoders: Vec<RingSender<Job>>,
    turn: usize,
    returned: RingReceiver<Job>,
    /// A stack, so that the buffers used last, still in the cache, are used again.
    spare: Vec<Job>,
    jobs: usize,
    /// See [`PipelineParams::lead_slots`](super::Shape::lead_slots).
    pub(crate) lead_slots: i64,
    generation: u32,
    pending: Option<Pending>,
    /// The jobs still to be sent for each decoder to see the latest change.
    owed: usize,
    notice: Option<Notice>,
}

impl<'a> Dispatcher<'a> {
    pub(crate) fn new(
        shared: &'a PipelineShared,
        decoders: Vec<RingSender<Job>>,
        returned: RingReceiver<Job>,
        spare: Vec<Job>,
        lead_slots: i64,
    ) -> Self {
        Self {
            shared,
            decoders,
            turn: 0,
            returned,
            jobs: spare.len(),
            spare,
            lead_slots,
            generation: 0,
            pending: None,
            owed: 0,
            notice: None,
        }
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.jobs - self.spare.len()
    }

    /// The next job that the collector has finished with.
    pub(crate) fn take_back(&mut self) -> Option<&Job> {
        self.spare.push(self.returned.receive()?);
        self.spare.last()
    }

    pub(crate) fn send(&mut self, fill: impl FnOnce(&mut Job)) -> Step {
        let Some(mut job) = self.spare.pop() else {
            return Step::Idle;
        };
        (job.cut, job.tx_context, job.commit, job.notice) = (None, None, None, None);
        job.generation = self.generation;
        fill(&mut job);
        self.decoders[self.turn].send(job);
        self.turn = (self.turn + 1) % self.decoders.len();
        self.shared
            .meters
            .slot_ring
            .set(self.in_flight(), self.jobs);
        Step::Worked
    }

    /// Makes the outlook of any slot of the timing that we send on.
    pub(crate) fn tx_context(
        &self,
        intake: &Intake,
    ) -> impl FnOnce(TimingReference, Slot) -> TxContext + use<> {
        let (lead_slots, pending) = (self.lead_slots, self.pending);
        let (rx_full_scale_dbm, arrived) = (intake.rx_full_scale_dbm(), intake.arrived);
        move |reference, slot| {
            let usual = slot.after(lead_slots);
            let last = pending.and_then(|it| it.last_feedback_slot(slot));
            TxContext {
                reference,
                feedback_slot: last.map_or(usual, |last| last.min(usual)),
                beacon: None,
                quiet_from: pending.and_then(|it| it.first_slot),
                rx_full_scale_dbm,
                arrived,
            }
        }
    }

    /// Slot numbers have jumped.
    pub(crate) fn retime(&mut self) {
        self.pending
            .iter_mut()
            .for_each(|pending| pending.first_slot = None);
    }

    /// Moves a change of the pools along. `next` is the timing that we send on, and `sample` the
    /// present. Returns a step if that is all that may be done for now.
    pub(crate) fn serve_change(
        &mut self,
        next: Option<&TimingReference>,
        sample: i64,
        searcher: &mut Box<dyn Searcher>,
    ) -> Option<Step> {
        if self.owed > 0 {
            let notice = self.notice;
            let step = self.send(|job| job.notice = notice);
            if step == Step::Worked {
                (self.owed, self.notice) = (self.owed - 1, None);
            }
            return Some(step);
        }
        let changes = &self.shared.changes;
        if let Some(request) = changes.request.take() {
            self.pending = Some(Pending {
                request,
                first_slot: None,
            });
        }
        let Pending {
            request,
            first_slot,
        } = self.pending.as_mut()?;
        let slot = next.and_then(|reference| reference.number_of(reference.next).certain());
        if let Some(slot) = slot.filter(|_| !changes.is_urgent.load(SeqCst)) {
            let unplanned = slot.after(self.lead_slots + 1);
            let cycle = self.shared.params.rates.timing.numerology.slots_per_cycle() as i64;
            let wait = request
                .at
                .map_or(0, |at| (at.0 - unplanned.0).rem_euclid(cycle));
            if slot < *first_slot.get_or_insert(unplanned.after(wait)) {
                return None;
            }
        }
        let sample = next.map_or(sample, |reference| {
            reference.tracker.start_of(reference.next)
        });
        (self.lead_slots, self.owed) = (request.lead_slots, self.decoders.len());
        (self.pending, self.notice) = (None, Some(Notice::Reconfigured { sample, slot }));
        self.generation = self.generation.wrapping_add(1);
        changes.searcher.trade(searcher);
        changes.first_slot.trade_with(|_| slot);
        self.shared.meters.add(Count::PoolChanges, 1);
        changes.confirm();
        Some(Step::Worked)
    }
}
