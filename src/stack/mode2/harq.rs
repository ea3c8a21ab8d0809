//! The sender's side of one transport block (TS 38.321 5.22.1.3; TS 38.213 16.3.1).

use std::time::Duration;

use super::formats::Format;
use crate::event::{CastType, Measurements, Psfch, Pssch, Record, Sci2};
use crate::nr::{self, Occasion, Plan};
use crate::phy::Detection;
use crate::stack::Destination;
use crate::time::Slot;

/// The largest group whose members are asked one by one.
pub(super) const MAX_MEMBERS: u16 = u128::BITS as u16;

/// What tells the sender that a block has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FeedbackMode {
    /// Nothing does.
    Disabled,
    /// Groupcast option 1: nobody complains.
    NackOnly,
    /// Unicast and option 2: a bit for each member ID that has yet to send ACK.
    AckNack(u128),
}

/// A transmission whose feedback is still to come.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    pub(super) sent_in: Slot,
    pub(super) record: Pssch,
    pub(super) answered_in: Slot,
    /// We will be sending at the time.
    pub(super) is_half_duplex: bool,
}

/// What one PSFCH occasion held.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Feedback {
    pub(super) acks: usize,
    pub(super) nacks: usize,
    /// Receivers that owed an answer and gave none.
    pub(super) dtx_count: usize,
    /// Of the last answer that was looked for.
    pub(super) measurements: Option<Measurements>,
}

#[derive(Clone, Copy)]
pub(super) struct Block {
    pub(super) destination: Destination,
    pub(super) pool: usize,
    pub(super) format: Format,
    /// Without the redundancy version and the requests for feedback and CSI.
    pub(super) sci2: Sci2,
    pub(super) priority: u8,
    /// When the last delay budget of its data ends, if all of it has one.
    pub(super) expires_at: Option<Duration>,
    pub(super) feedback_mode: FeedbackMode,
    pub(super) max_transmissions: u8,
    /// How many of the first transmissions ask for no feedback (proposal harq-8a).
    pub(super) blind: u8,
    pub(super) sent: u8,
    /// The place in `harq.redundancy_versions`.
    pub(super) version: usize,
    /// Option 1: the last PSFCH occasion was heard, and held no NACK.
    pub(super) is_unopposed: bool,
    pub(super) awaited: Option<Awaited>,
}

/// Where pools overlap, the decoder may report a PSFCH for either.
pub(super) fn find_psfch<'a>(
    plan: &Plan,
    heard: &'a [Detection],
    due: Psfch,
) -> Option<&'a Detection> {
    let place = |psfch: Psfch| {
        let pool = plan.config.pools.get(usize::from(psfch.pool))?;
        let prb = nr::subchannel_prb(&plan.config, pool, 0) + usize::from(psfch.prb);
        Some((prb, psfch.m0, psfch.ack, psfch.sequence_group))
    };
    (heard.iter())
        .find(|heard| matches!(heard.record, Record::Psfch(it) if place(it) == place(due)))
}

impl Block {
    pub(super) fn is_acknowledged(&self) -> bool {
        matches!(self.feedback_mode, FeedbackMode::AckNack(_))
    }

    pub(super) fn is_unicast_harq(&self) -> bool {
        self.is_acknowledged() && self.sci2.cast_type() == CastType::Unicast
    }

    /// Whether the HARQ buffer is to be flushed (TS 38.321 5.22.1.3.1a).
    pub(super) fn is_done(&self) -> bool {
        match self.feedback_mode {
            FeedbackMode::Disabled => self.sent >= self.max_transmissions,
            FeedbackMode::NackOnly => self.is_unopposed,
            FeedbackMode::AckNack(missing) => missing == 0,
        }
    }

    pub(super) fn handle_sent(&mut self, plan: &Plan, slot: Slot, record: Pssch) {
        self.sent += 1;
        let asks = record.sci2.is_some_and(|sci| sci.feedback);
        let occasion = asks.then(|| Occasion::of(plan, slot, &record, 0));
        self.awaited = occasion.flatten().map(|occasion| Awaited {
            sent_in: slot,
            record,
            answered_in: occasion.slot,
            is_half_duplex: false,
        });
    }

    /// Ends the wait. `heard` is what its slot held, plain and faint, or `None` if we did not
    /// listen, which counts as a NACK (TS 38.321 5.22.1.3.2) but says nothing about the link.
    pub(super) fn handle_occasion(
        &mut self,
        plan: &Plan,
        heard: Option<[&[Detection]; 2]>,
    ) -> Option<Feedback> {
        let awaited = self.awaited.take()?;
        let feedback = (heard.filter(|_| !awaited.is_half_duplex))
            .map(|heard| self.read(plan, &awaited, heard));
        let is_answered = feedback.is_some_and(|feedback| feedback.dtx_count == 0);
        let is_nack = feedback.is_some_and(|feedback| feedback.nacks > 0);
        // Only version 0 is sure to decode alone, so the others are for receivers that are known
        // to hold an earlier transmission.
        self.version = match is_answered && is_nack {
            true => self.version + 1,
            false => 0,
        };
        self.is_unopposed = is_answered && !is_nack;
        feedback
    }

    fn read(&mut self, plan: &Plan, awaited: &Awaited, heard: [&[Detection]; 2]) -> Feedback {
        let find = |member_id, ack| {
            let due = Occasion::of(plan, awaited.sent_in, &awaited.record, member_id)?.answer(ack);
            let found = heard
                .into_iter()
                .find_map(|heard| find_psfch(plan, heard, due));
            found.map(|heard| heard.measurements)
        };
        let mut feedback = Feedback::default();
        let FeedbackMode::AckNack(missing) = &mut self.feedback_mode else {
            feedback.nacks = usize::from(find(0, false).is_some());
            return feedback;
        };
        for member_id in 0..(u128::BITS - missing.leading_zeros()) as u16 {
            if *missing >> member_id & 1 == 0 {
                continue;
            }
            // With both, one is meant for another sender; a needless retransmission is the lesser harm.
            let (nack, ack) = (find(member_id, false), find(member_id, true));
            feedback.measurements = nack.or(ack);
            match (nack, ack) {
                (Some(_), _) => feedback.nacks += 1,
                (None, None) => feedback.dtx_count += 1,
                (None, Some(_)) => {
                    feedback.acks += 1;
                    *missing &= !(1 << member_id);
                }
            }
        }
        feedback
    }
}
