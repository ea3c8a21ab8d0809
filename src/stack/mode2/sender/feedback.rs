//! What the sender does with the feedback that it hears, or cannot hear.

use std::time::Duration;

use super::Sender;
use crate::config::mac::Harq;
use crate::config::proposals::PsfchMapping;
use crate::event::Record;
use crate::nr::{Occasion, Plan};
use crate::phy::{Heard, SlotReport};
use crate::stack::decision::Reason;
use crate::stack::journal::Counter;
use crate::stack::mode2::bundle::{self, MAX_RANKS};
use crate::stack::mode2::harq::{Awaited, Block, Feedback, find_psfch};
use crate::time::Slot;

impl Sender {
    /// How many blocks are answered in `slot`, and the priority of the most urgent.
    pub(in crate::stack::mode2) fn awaited_in(&self, slot: Slot) -> Option<(u16, u8)> {
        self.may_have_blocks.then_some(())?;
        let blocks = self
            .processes
            .iter()
            .filter_map(|process| process.block.as_ref());
        let due = blocks.filter(|block| {
            block
                .progress
                .awaited
                .is_some_and(|it| it.answered_in == slot)
        });
        due.map(|block| (1, block.priority))
            .reduce(|(count, most), (_, priority)| (count + 1, priority.min(most)))
    }

    /// We send PSFCH in `slot`, and so will hear none.
    pub(in crate::stack::mode2) fn deafen(&mut self, slot: Slot) {
        let blocks = self
            .processes
            .iter_mut()
            .filter_map(|process| process.block.as_mut());
        for awaited in blocks.filter_map(|block| block.progress.awaited.as_mut()) {
            awaited.is_deaf |= awaited.answered_in == slot;
        }
    }

    pub(in crate::stack::mode2) fn handle_feedback(
        &mut self,
        plan: &Plan,
        (slot, now): (Slot, Duration),
        report: &SlotReport,
    ) {
        if !self.may_have_blocks {
            return;
        }
        let selects = plan.config.proposals.psfch_mapping == PsfchMapping::ChannelSelection;
        // All are read before any block ends, since each answer is that of several.
        let unbundled: Option<[_; Harq::MAX_PROCESSES]> =
            selects.then(|| std::array::from_fn(|it| self.unbundle(plan, slot, it, report)));
        for process in 0..self.processes.len() {
            let Some(block) = &mut self.processes[process].block else {
                continue;
            };
            let is_due = |awaited: &Awaited| awaited.answered_in <= slot;
            let Some(awaited) = block.progress.awaited.filter(is_due) else {
                continue;
            };
            // A false ACK loses a block, and hides that a peer has gone. So a faint answer counts
            // only from a peer that is known to be faint.
            let is_credible = !block.is_dialogue() || {
                let peer = self.peers.entry(block.destination.id, now);
                peer.link.adaptation.is_faint(now)
            };
            let faint: &[_] = if is_credible {
                &report.faint_feedback
            } else {
                &[]
            };
            let heard = match &unbundled {
                Some(answers)
                    if block.is_dialogue() && bundle::period(plan, block.pool).is_some() =>
                {
                    [answers[process].as_slice(), &[]]
                }
                _ => [&*report.heard, faint],
            };
            // An earlier slot was lost with its samples.
            let feedback =
                block.handle_occasion(plan, (awaited.answered_in == slot).then_some(heard));
            let block = *block;
            match feedback {
                Some(feedback) => self.learn(plan, now, &block, feedback),
                None => self.journal.count(Counter::FeedbackUnheard),
            }
            self.settle(process);
        }
    }

    /// Under channel selection: the answer that a process's block would have had by itself.
    fn unbundle(
        &self,
        plan: &Plan,
        slot: Slot,
        process: usize,
        report: &SlotReport,
    ) -> Option<Heard> {
        let occasion = |block: &Block| {
            let awaited = block.progress.awaited.filter(|it| it.answered_in == slot)?;
            Occasion::of(plan, awaited.sent_in, &awaited.record, 0)
        };
        let block = self.processes[process].block.as_ref()?;
        let (own, period) = (occasion(block)?, bundle::period(plan, block.pool)?);
        let mut resources = [None; MAX_RANKS];
        for other in self.processes.iter().filter_map(|it| it.block.as_ref()) {
            if (other.destination, other.pool) == (block.destination, block.pool)
                && let Some(occasion) = occasion(other)
            {
                resources[occasion.rank] = Some(occasion.answer(false));
            }
        }
        let find = |rank: usize, bits| {
            find_psfch(
                plan,
                &report.heard,
                bundle::carrying(resources[rank]?, bits),
            )
        };
        let is_sent = resources.map(|it| it.is_some());
        let acks = bundle::read(period, is_sent, |rank, bits| find(rank, bits).is_some())?;
        let heard = (0..period).find_map(|rank| (0..4).find_map(|bits| find(rank, bits)))?;
        Some(Heard::new(
            Record::Psfch(own.answer(acks[own.rank])),
            heard.measurements,
        ))
    }

    fn learn(&mut self, plan: &Plan, now: Duration, block: &Block, feedback: Feedback) {
        self.journal.add(Counter::AcksHeard, feedback.acks);
        self.journal.add(Counter::NacksHeard, feedback.nacks);
        self.journal.add(Counter::Silences, feedback.silences);
        if !block.is_dialogue() {
            return;
        }
        let Some(snr_db) = feedback.snr_db else {
            return self.peers.note_silence(block.destination.id, now);
        };
        let peer = self.peers.entry(block.destination.id, now);
        peer.link.silences = None;
        peer.link.adaptation.hear(now, snr_db);
        if block.progress.sent == block.blind + 1 {
            let rules = &plan.config.procedures.mac.link;
            peer.link.adaptation.learn(rules, feedback.acks > 0);
        }
    }

    /// Ends a block that needs, or may have, no more transmissions.
    pub(super) fn settle(&mut self, process: usize) {
        let Some(block) = self.processes[process].block else {
            return;
        };
        if block.is_done() {
            if block.progress.is_held {
                return;
            }
            self.journal
                .add(Counter::BlocksAcknowledged, block.is_acknowledged().into());
            self.release(process);
        } else if block.progress.awaited.is_none() && block.progress.sent >= block.max_transmissions
        {
            self.abandon(process, Reason::MaxTransmissions);
        }
    }
}
