//! The sender's side of one transport block (TS 38.321 5.22.1.3; TS 38.213 16.3.1).

use std::time::Duration;

use super::formats::Format;
use crate::event::{CastType, Psfch, Pssch, Record, Sci2};
use crate::nr::{self, Occasion, Plan};
use crate::phy::Heard;
use crate::stack::Destination;
use crate::time::Slot;

/// The largest group whose members are asked one by one.
pub(super) const MAX_MEMBERS: u16 = u128::BITS as u16;

/// What tells the sender that a block has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Receipt {
    /// Nothing does.
    Blind,
    /// Groupcast option 1: nobody complains.
    NackOnly,
    /// Unicast and option 2: a bit for each member ID that has yet to send ACK.
    Acks(u128),
}

/// A transmission whose feedback is still to come.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    pub(super) sent_in: Slot,
    pub(super) record: Pssch,
    pub(super) answered_in: Slot,
    /// We will be sending at the time.
    pub(super) is_deaf: bool,
}

/// What one PSFCH occasion held.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Feedback {
    pub(super) acks: usize,
    pub(super) nacks: usize,
    /// Receivers that owed an answer and gave none.
    pub(super) silences: usize,
    pub(super) snr_db: Option<f32>,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) destination: Destination,
    pub(super) pool: usize,
    pub(super) format: Format,
    /// Without the redundancy version and the requests for feedback and CSI.
    pub(super) sci2: Sci2,
    pub(super) priority: u8,
    pub(super) deadline: Duration,
    /// Whether it took all the data that waited.
    pub(super) is_lone: bool,
    pub(super) receipt: Receipt,
    pub(super) max_transmissions: u8,
    /// How many of the first transmissions ask for no feedback, though there is a receipt.
    pub(super) blind: u8,
    /// The transmissions that are made unless an ACK ends them.
    pub(super) least: u8,
    /// How many doubtful transmissions are made up for.
    pub(super) most_doubts: u8,
    pub(super) progress: Progress,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    pub(super) sent: u8,
    /// The end of the minimum HARQ gap.
    pub(super) not_before: Slot,
    /// Occasions in a row that brought no answer.
    pub(super) silences: u8,
    /// The place in `harq.redundancy_versions`.
    pub(super) version: usize,
    /// Whether a transmission went out while the receivers were known to listen.
    pub(super) was_audible: bool,
    /// The transmissions that may have met those of a radio that did not know us, or we it.
    pub(super) doubts: u8,
    /// Whether it is kept even when done, in case such radios appear.
    pub(super) is_held: bool,
    /// Option 1: the last occasion was heard, and held no NACK.
    is_unopposed: bool,
    pub(super) awaited: Option<Awaited>,
}

/// Where pools overlap, the decoder may report a PSFCH for either.
pub(super) fn find_psfch<'a>(plan: &Plan, heard: &'a [Heard], due: Psfch) -> Option<&'a Heard> {
    let place = |psfch: Psfch| {
        let pool = plan.config.pools.get(usize::from(psfch.pool))?;
        let prb = nr::subchannel_prb(&plan.config, pool, 0) + usize::from(psfch.prb);
        Some((prb, psfch.m0, psfch.ack, psfch.sequence_group))
    };
    (heard.iter())
        .find(|heard| matches!(heard.record, Record::Psfch(it) if place(it) == place(due)))
}

impl Block {
    /// Whether the transmission that follows `earlier` ones asks for feedback.
    pub(super) fn asks(&self, earlier: u8) -> bool {
        self.receipt != Receipt::Blind && earlier >= self.blind
    }

    pub(super) fn is_acknowledged(&self) -> bool {
        matches!(self.receipt, Receipt::Acks(_))
    }

    /// Whether it is acknowledged unicast.
    pub(super) fn is_dialogue(&self) -> bool {
        self.is_acknowledged() && self.sci2.cast_type() == CastType::Unicast
    }

    /// The transmissions that are due whatever the feedback. A receiver that missed a block cannot
    /// ask for it, so there is one more while half duplex may have taken all so far, and one
    /// for each that is in doubt.
    pub(super) fn owed(&self) -> u8 {
        let Progress {
            sent, was_audible, ..
        } = self.progress;
        let extra = !self.is_acknowledged() && !was_audible && sent >= self.least;
        let doubts = self.progress.doubts.min(self.most_doubts);
        (self.least + doubts.max(extra.into())).min(self.max_transmissions)
    }

    pub(super) fn is_done(&self) -> bool {
        let is_paid = self.progress.sent >= self.owed();
        match self.receipt {
            Receipt::Blind => is_paid,
            Receipt::NackOnly => is_paid && self.progress.is_unopposed,
            Receipt::Acks(missing) => missing == 0,
        }
    }

    /// Call with each transmission.
    pub(super) fn await_feedback(&mut self, plan: &Plan, slot: Slot, record: Pssch) {
        let asks = record.sci2.is_some_and(|sci| sci.feedback);
        let occasion = asks.then(|| Occasion::of(plan, slot, &record, 0));
        self.progress.awaited = occasion.flatten().map(|occasion| Awaited {
            sent_in: slot,
            record,
            answered_in: occasion.slot,
            is_deaf: false,
        });
        self.progress.is_unopposed = false;
    }

    /// Ends the wait. `heard` is what its slot held, plain and faint, or `None` if we did not
    /// listen, which counts as a NACK (TS 38.321 5.22.1.3.2) but says nothing about the link.
    pub(super) fn handle_occasion(
        &mut self,
        plan: &Plan,
        heard: Option<[&[Heard]; 2]>,
    ) -> Option<Feedback> {
        let awaited = self.progress.awaited.take()?;
        let feedback =
            (heard.filter(|_| !awaited.is_deaf)).map(|heard| self.read(plan, &awaited, heard));
        let is_answered = feedback.is_some_and(|feedback| feedback.silences == 0);
        let is_nack = feedback.is_some_and(|feedback| feedback.nacks > 0);
        // Only version 0 is sure to decode alone, so the others are for receivers that are known
        // to hold an earlier transmission.
        let is_held = self.is_acknowledged() || self.progress.sent >= self.owed();
        let progress = &mut self.progress;
        progress.version = if is_answered && is_nack && is_held {
            progress.version + 1
        } else {
            0
        };
        progress.silences = if is_answered {
            0
        } else {
            progress.silences + 1
        };
        progress.is_unopposed = is_answered && !is_nack;
        feedback
    }

    fn read(&mut self, plan: &Plan, awaited: &Awaited, heard: [&[Heard]; 2]) -> Feedback {
        let find = |member_id, ack| {
            let due = Occasion::of(plan, awaited.sent_in, &awaited.record, member_id)?.answer(ack);
            let found = heard
                .into_iter()
                .find_map(|heard| find_psfch(plan, heard, due));
            found.map(|heard| heard.measurements.snr_db)
        };
        let mut feedback = Feedback::default();
        let Receipt::Acks(missing) = &mut self.receipt else {
            feedback.nacks = usize::from(find(0, false).is_some());
            return feedback;
        };
        for member_id in 0..(u128::BITS - missing.leading_zeros()) as u16 {
            if *missing >> member_id & 1 == 0 {
                continue;
            }
            // With both, one is meant for another sender; a needless retransmission is the lesser harm.
            let (nack, ack) = (find(member_id, false), find(member_id, true));
            feedback.snr_db = nack.or(ack);
            match (nack, ack) {
                (Some(_), _) => feedback.nacks += 1,
                (None, None) => feedback.silences += 1,
                (None, Some(_)) => {
                    feedback.acks += 1;
                    *missing &= !(1 << member_id);
                }
            }
        }
        feedback
    }
}
