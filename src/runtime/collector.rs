//! The stage that puts slots back in order, soft-combines, drives the stack and emits events.

use super::cut::Cut;
use super::job::Job;
use super::rates::Rates;
use super::ring::{MessageSender, Receiver, Sender};
use super::schedule::{Stage, Step};
use super::sync::{HISTORY_SLOTS, Notice};
use super::uplink::Uplink;
use super::{Error, Unreadable};
use crate::event::{Event, Measurements, Record};
use crate::phy::{Combiner, SlotReport};
use crate::time::{Known, SlotNumber};

/// What leaves the real-time threads.
pub(super) enum Message {
    Event(Event),
    Notice(Notice),
}

pub(super) struct Collector<'a> {
    pub(super) rates: Rates,
    pub(super) combiner: Box<dyn Combiner>,
    pub(super) decoders: Vec<Receiver<Job>>,
    pub(super) turn: usize,
    /// A job whose events are waiting for room.
    pub(super) current: Option<Job>,
    /// From a block that corrects the DFN until the front end has gone back to it.
    pub(super) discarding: bool,
    /// The middle of the latest slot.
    pub(super) now: i64,
    pub(super) returned: Sender<Job>,
    pub(super) messages: MessageSender<Message>,
    pub(super) uplink: Option<Uplink<'a>>,
    pub(super) unreadable: &'a mut Unreadable,
}

impl Stage for Collector<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let Some(job) = self.current.take() else {
            return Ok(self.take_job());
        };
        // What we sent comes out in its place among what we heard. After silent slots that must
        // wait, since a search may yet go back and hear something earlier.
        let undecided = if job.report.heard.is_empty() {
            HISTORY_SLOTS * self.rates.timing.longest_slot_len()
        } else {
            0
        };
        if !(self.emit_sent(self.now - undecided as i64)
            && self
                .messages
                .has_room(job.report.heard.len() + 1, job.report.payloads.len()))
        {
            self.current = Some(job);
            return Ok(Step::Idle);
        }
        if let Some(notice) = job.notice {
            self.messages.send(Message::Notice(notice), &[]);
        }
        if let Some(cut) = job.cut {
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
    fn take_job(&mut self) -> Step {
        if self
            .uplink
            .as_ref()
            .is_some_and(|uplink| !uplink.is_ready())
        {
            return Step::Idle;
        }
        let Some(mut job) = self.decoders[self.turn].receive() else {
            return Step::idle_or_done(
                self.decoders[self.turn].is_finished() && self.emit_sent(self.now),
            );
        };
        self.turn = (self.turn + 1) % self.decoders.len();
        self.discarding &= job.notice.is_none();
        if self.discarding {
            job.report.clear();
        } else if let Some(cut) = job.cut {
            self.now = cut.start + self.rates.timing.longest_slot_len() as i64 / 2;
            self.discarding = cut
                .correction(&job.report, self.rates.timing.numerology)
                .is_some();
            self.combiner.combine(cut.start, &mut job.report);
        }
        if let Some(uplink) = self.uplink.as_mut().filter(|_| !self.discarding) {
            uplink.handle(&job);
        }
        self.current = Some(job);
        Step::Worked
    }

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

    /// Emits what was sent in slots that begin before `sample`. Returns whether all of it had room.
    fn emit_sent(&mut self, sample: i64) -> bool {
        let Some(uplink) = &mut self.uplink else {
            return true;
        };
        while let Some((sent, payload)) =
            uplink.oldest_sent().filter(|(sent, _)| sent.start < sample)
        {
            if !self.messages.has_room(1, payload.len()) {
                return false;
            }
            let number = SlotNumber::exactly(sent.slot);
            self.messages.send(
                event(self.rates, number, sent.start, sent.record, None),
                payload,
            );
            uplink.forget_oldest_sent();
        }
        true
    }
}
