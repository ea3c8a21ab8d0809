//! Transmissions between the decision to send them and their events.

use std::collections::VecDeque;
use std::time::Instant;

use super::meters::Count;
use super::reference::Reference;
use super::ring::{MessageSender, Receiver};
use super::shared::PipelineShared;
use super::sync::HISTORY_SLOTS;
use super::transmit::Order;
use crate::event::{LtePssch, Pssch, Record};
use crate::stack::ue::{Transmission, Ue};
use crate::time::Slot;

/// No PSFCH begins before this symbol (TS 38.213 16.3, with the shortest sidelink slot).
const EARLIEST_PSFCH_SYMBOL: usize = 4;

/// A slot has two at most: its PSSCH or S-SSB, and then its PSFCH.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Burst {
    pub(super) slot: Slot,
    /// Of the slot, in the physical layer's samples.
    pub(super) start: i64,
    pub(super) cfo_hz: f32,
    /// For a PSFCH: when the last slot that it can answer came from the radio.
    pub(super) answers: Option<Instant>,
}

impl Burst {
    pub(super) fn data(reference: &Reference, slot: Slot) -> Self {
        Self {
            slot,
            start: reference.start_of_number(slot),
            cfo_hz: reference.tracker.cfo_hz(),
            answers: None,
        }
    }
}

/// A transmission whose event has yet to come out.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) burst: Burst,
    pub(super) record: Record,
    payload_len: usize,
    was_late: bool,
}

pub(super) struct Outbox<'a> {
    shared: &'a PipelineShared,
    orders: MessageSender<Order>,
    /// The bursts that the radio would not take.
    refused: Receiver<Burst>,
    open: Option<Burst>,
    sent: VecDeque<Sent>,
    payloads: VecDeque<u8>,
    /// The most that one slot's transport blocks can hold.
    max_bytes: usize,
    /// No burst can begin before this: an earlier one is in the way, or the radio has moved on.
    horizon: i64,
}

impl<'a> Outbox<'a> {
    /// The orders that one slot can lead to.
    pub(super) const MAX_ORDERS: usize = Ue::MAX_TRANSMISSIONS + 6;

    pub(super) fn new(
        shared: &'a PipelineShared,
        orders: MessageSender<Order>,
        refused: Receiver<Burst>,
        max_bytes: usize,
    ) -> Self {
        let slots = HISTORY_SLOTS + 8;
        Self {
            shared,
            orders,
            refused,
            open: None,

            sent: VecDeque::with_capacity(slots * Ue::MAX_TRANSMISSIONS),
            payloads: VecDeque::with_capacity(slots * max_bytes),
            max_bytes,
            horizon: 0,
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.orders.has_room(Self::MAX_ORDERS, self.max_bytes)
    }

    fn symbol_start(&self, burst: Burst, symbol: usize) -> i64 {
        burst.start
            + self
                .shared
                .params
                .rates
                .timing
                .symbol_start(burst.slot, symbol) as i64
    }

    /// It has after a search has gone back in time, or a change of timing.
    pub(super) fn has_passed(&self, burst: Burst) -> bool {
        let symbol = burst.answers.map_or(0, |_| EARLIEST_PSFCH_SYMBOL);
        self.symbol_start(burst, symbol) < self.horizon
    }

    pub(super) fn add(
        &mut self,
        burst: Burst,
        Transmission {
            mut record,
            payload,
            gain,
        }: Transmission,
    ) {
        if self.open != Some(burst) {
            self.close();
        }
        if self.has_passed(burst) {
            return self.shared.meters.add(Count::Late, 1);
        }
        // Its event has the payload, which says as much.
        if let Record::Pssch(Pssch { crc_ok, .. }) | Record::LtePssch(LtePssch { crc_ok, .. }) =
            &mut record
        {
            *crc_ok = true;
        }
        self.open = Some(burst);
        self.orders.send(
            Order::Add {
                slot: burst.slot,
                record,
                gain,
            },
            payload,
        );
        self.payloads.extend(payload);
        self.sent.push_back(Sent {
            burst,
            record,
            payload_len: payload.len(),
            was_late: false,
        });
    }

    /// Sends the burst that was being added to.
    pub(super) fn close(&mut self) {
        if let Some(burst) = self.open.take() {
            let guard = self.shared.params.rates.timing.symbols_per_slot() - 1;
            self.horizon = self.symbol_start(burst, burst.answers.map_or(1, |_| guard));
            self.order(Order::Send(burst));
            self.orders.show_fill(&self.shared.meters.transmit_ring);
        }
    }

    pub(super) fn commit(&mut self, sample: i64) {
        self.horizon = self.horizon.max(sample);
        self.order(Order::Commit(sample));
    }

    pub(super) fn order(&mut self, order: Order) {
        self.orders.send(order, &[]);
    }

    /// The oldest transmission that the radio took, if its slot begins before `sample`.
    pub(super) fn oldest_sent(&mut self, sample: i64) -> Option<(Sent, &[u8])> {
        while let Some(burst) = self.refused.receive() {
            let parts = self.sent.iter_mut().filter(|sent| sent.burst == burst);
            parts.for_each(|sent| sent.was_late = true);
        }
        while self.sent.front()?.was_late {
            self.forget_oldest_sent();
        }
        let sent = *self.sent.front().filter(|sent| sent.burst.start < sample)?;
        Some((sent, &self.payloads.make_contiguous()[..sent.payload_len]))
    }

    pub(super) fn forget_oldest_sent(&mut self) {
        self.payloads
            .drain(..self.sent.pop_front().map_or(0, |sent| sent.payload_len));
    }
}
