//! The stack's place in the pipeline: told each slot, and asked what to send two slots later.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use super::job::{Job, TRANSMIT_LEAD_SLOTS};
use super::ring::MessageSender;
use super::sync::HISTORY_SLOTS;
use super::transmit::Order;
use crate::event::Record;
use crate::stack::Ue;
use crate::time::{FrameTiming, Slot};

/// A transmission whose event has yet to come out.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) slot: Slot,
    pub(super) start: i64,
    pub(super) record: Record,
    payload_len: usize,
}

pub(super) struct Uplink<'a> {
    ue: Option<Ue>,
    timing: FrameTiming,
    orders: MessageSender<Order>,
    sent: VecDeque<Sent>,
    payloads: VecDeque<u8>,
    /// The most that one slot's transport blocks can hold.
    max_bytes: usize,
    /// No burst can begin before this: an earlier one is in the way, or the radio has moved on.
    horizon: i64,
    late: &'a AtomicU64,
}

impl<'a> Uplink<'a> {
    /// The orders that one slot can lead to.
    pub(super) const MAX_ORDERS: usize = Ue::MAX_TRANSMISSIONS + 2;

    pub(super) fn new(
        ue: Option<Ue>,
        timing: FrameTiming,
        orders: MessageSender<Order>,
        max_bytes: usize,
        late: &'a AtomicU64,
    ) -> Self {
        let slots = HISTORY_SLOTS + TRANSMIT_LEAD_SLOTS as usize + 3;
        Self {
            ue,
            timing,
            orders,
            sent: VecDeque::with_capacity(slots * Ue::MAX_TRANSMISSIONS),
            payloads: VecDeque::with_capacity(slots * max_bytes),
            max_bytes,
            horizon: 0,
            late,
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.orders.has_room(Self::MAX_ORDERS, self.max_bytes)
    }

    pub(super) fn handle(&mut self, job: &Job) {
        if let (Some(ue), Some(cut)) = (&mut self.ue, job.cut)
            && let Some(now) = cut.number.certain()
        {
            ue.handle_slot(now, &job.report.heard);
            let (slot, start, before) = (
                now.after(TRANSMIT_LEAD_SLOTS),
                job.transmit_start,
                self.sent.len(),
            );
            ue.poll_transmit(slot, |record, payload| {
                // Only after a search has gone back in time.
                if start < self.horizon {
                    self.late.fetch_add(1, Ordering::Relaxed);
                    return;
                }
                self.orders.send(Order::Add { slot, record }, payload);
                self.payloads.extend(payload);
                self.sent.push_back(Sent {
                    slot,
                    start,
                    record,
                    payload_len: payload.len(),
                });
            });
            if self.sent.len() > before {
                self.orders.send(
                    Order::Send {
                        slot,
                        start,
                        cfo_hz: cut.cfo_hz,
                    },
                    &[],
                );
                self.horizon = start
                    + self
                        .timing
                        .symbol_start(slot, self.timing.symbols_per_slot() - 1)
                        as i64;
            }
        }
        if let Some(commit) = job.commit {
            self.horizon = self.horizon.max(commit);
            self.orders.send(Order::Commit(commit), &[]);
        }
    }

    pub(super) fn oldest_sent(&mut self) -> Option<(Sent, &[u8])> {
        let sent = *self.sent.front()?;
        Some((sent, &self.payloads.make_contiguous()[..sent.payload_len]))
    }

    pub(super) fn forget_oldest_sent(&mut self) {
        self.payloads
            .drain(..self.sent.pop_front().map_or(0, |sent| sent.payload_len));
    }
}
