//! The stage that puts slots back in order, soft-combines, drives the stack and emits events.

use std::collections::VecDeque;

use super::job::{Job, TRANSMIT_LEAD_SLOTS};
use super::rates::Rates;
use super::ring::{MessageSender, Receiver, Sender};
use super::schedule::{Stage, Step};
use super::sync::{Cut, Notice};
use super::transmit::Order;
use super::{Error, Unreadable};
use crate::event::{Event, Measurements, Record};
use crate::phy::{Combiner, SlotReport};
use crate::stack::Ue;
use crate::time::{Known, Slot, SlotNumber};

/// What leaves the real-time threads.
pub(super) enum Message {
    Event(Event),
    Notice(Notice),
}

/// What we have sent ahead, kept so that its event comes out in its place among the others.
struct Planned {
    slot: Slot,
    start: i64,
    record: Record,
    payload_len: usize,
}

/// The stack and its way to the transmit stage.
pub(super) struct Uplink {
    ue: Option<Ue>,
    orders: MessageSender<Order>,
    planned: VecDeque<Planned>,
    payloads: VecDeque<u8>,
    max_bytes: usize,
    horizon: i64,
}

impl Uplink {
    /// `max_bytes` is the most that one slot's transport blocks can hold.
    pub(super) fn new(ue: Option<Ue>, orders: MessageSender<Order>, max_bytes: usize) -> Self {
        let slots = TRANSMIT_LEAD_SLOTS as usize + 2;
        Self {
            ue,
            orders,
            planned: VecDeque::with_capacity(slots * Ue::MAX_TRANSMISSIONS),
            payloads: VecDeque::with_capacity(slots * max_bytes),
            max_bytes,
            horizon: 0,
        }
    }

    fn handle(&mut self, job: &Job) {
        if let (Some(ue), Some(cut)) = (&mut self.ue, job.cut)
            && let Some(now) = cut.number.certain()
        {
            ue.handle_slot(now, &job.report.heard);
            let (slot, start) = (now.after(TRANSMIT_LEAD_SLOTS), job.transmit_start);
            // After a search has gone back in time, these slots are past.
            if start >= self.horizon {
                ue.poll_transmit(slot, |record, payload| {
                    self.orders.send(Order::Add { slot, record }, payload);
                    self.payloads.extend(payload);
                    let payload_len = payload.len();
                    self.planned.push_back(Planned {
                        slot,
                        start,
                        record,
                        payload_len,
                    });
                });
                self.orders.send(
                    Order::Send {
                        slot,
                        start,
                        cfo_hz: cut.cfo_hz,
                    },
                    &[],
                );
            }
        }
        if job.horizon > self.horizon {
            self.horizon = job.horizon;
            self.orders.send(Order::Commit(job.horizon), &[]);
        }
    }
}

pub(super) struct Collector<'a> {
    pub(super) rates: Rates,
    pub(super) combiner: Box<dyn Combiner>,
    pub(super) decoders: Vec<Receiver<Job>>,
    pub(super) turn: usize,
    pub(super) returned: Sender<Job>,
    pub(super) messages: MessageSender<Message>,
    /// The most messages and bytes that one job leads to.
    pub(super) per_job: (usize, usize),
    pub(super) uplink: Option<Uplink>,
    pub(super) unreadable: &'a mut Unreadable,
}

impl Stage for Collector<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let can_order = |uplink: &Uplink| {
            uplink
                .orders
                .has_room(Ue::MAX_TRANSMISSIONS + 2, uplink.max_bytes)
        };
        if !(self.messages.has_room(self.per_job.0, self.per_job.1)
            && self.uplink.as_ref().is_none_or(can_order))
        {
            return Ok(Step::Idle);
        }
        let Some(mut job) = self.decoders[self.turn].receive() else {
            return Ok(Step::idle_or_done(self.decoders[self.turn].is_finished()));
        };
        self.turn = (self.turn + 1) % self.decoders.len();
        if let Some(cut) = job.cut {
            self.combiner.combine(cut.start, &mut job.report);
        }
        // Feedback has a deadline, and events have none.
        if let Some(uplink) = &mut self.uplink {
            uplink.handle(&job);
        }
        if let Some(notice) = job.notice {
            self.messages.send(Message::Notice(notice), &[]);
        }
        if let Some(cut) = job.cut {
            self.emit_sent(cut);
            self.emit_received(cut, &job.report);
        }
        self.returned.send(job);
        Ok(Step::Worked)
    }
}

fn event(
    rates: Rates,
    number: SlotNumber,
    start: i64,
    record: Record,
    measurements: Option<Measurements>,
) -> Message {
    let numerology = rates.timing.numerology;
    Message::Event(Event {
        dfn: number.certain().map(|slot| slot.dfn(numerology)),
        slot: (number.known > Known::Edges).then(|| number.slot.in_frame(numerology)),
        sample: rates.to_radio(start),
        record,
        measurements: measurements.map(|measurements| Measurements {
            delay_samples: measurements.delay_samples * rates.ratio() as f32,
            ..measurements
        }),
    })
}

impl Collector<'_> {
    fn emit_received(&mut self, cut: Cut, report: &SlotReport) {
        self.unreadable.controls += u64::from(report.unreadable_controls);
        self.unreadable.syncs += u64::from(report.unreadable_syncs);
        for heard in report.heard.iter() {
            let number = heard.announced_slot.map_or(cut.number, SlotNumber::exactly);
            let message = event(
                self.rates,
                number,
                cut.start,
                heard.record,
                Some(heard.measurements),
            );
            self.messages
                .send(message, &report.payloads[heard.payload.clone()]);
        }
    }

    fn emit_sent(&mut self, cut: Cut) {
        let Some(uplink) = &mut self.uplink else {
            return;
        };
        let due = cut.start + self.rates.timing.longest_slot_len() as i64 / 2;
        let count = uplink
            .planned
            .iter()
            .take_while(|planned| planned.start < due)
            .count();
        for sent in uplink.planned.drain(..count) {
            let message = event(
                self.rates,
                SlotNumber::exactly(sent.slot),
                sent.start,
                sent.record,
                None,
            );
            self.messages.send(
                message,
                &uplink.payloads.make_contiguous()[..sent.payload_len],
            );
            uplink.payloads.drain(..sent.payload_len);
        }
    }
}
