//! Sending a script's events, each in the slot that it names.

use super::outbox::{Burst, Outbox};
use super::queue::QueueReceiver;
use super::reference::Reference;
use crate::event::Record;
use crate::stack::ue::Transmission;
use crate::time::{Numerology, Slot};

/// A recording may begin this long after a script does. The events before it are left out.
const MAX_HEAD_START_MS: usize = 1000;

/// An event that is complete and legal for its slot. They come in time order.
pub(crate) struct ScriptedTx {
    pub(crate) slot: Slot,
    pub(crate) record: Record,
    pub(crate) payload: Vec<u8>,
    pub(crate) gain: f32,
}

pub(super) struct Script {
    cues: QueueReceiver<ScriptedTx>,
    next: Option<ScriptedTx>,
    numerology: Numerology,
    /// Whole DFN cycles, from the script's slots to those of our timing.
    offset: Option<i64>,
    is_live: bool,
    is_real_time: bool,
    /// The slot of the latest event sent.
    pub(super) latest: Option<Slot>,
}

impl Script {
    pub(super) fn new(
        cues: QueueReceiver<ScriptedTx>,
        numerology: Numerology,
        is_live: bool,
        is_real_time: bool,
    ) -> Self {
        Self {
            cues,
            next: None,
            numerology,
            offset: None,
            is_live,
            is_real_time,
            latest: None,
        }
    }

    pub(super) fn retime(&mut self) {
        (self.offset, self.latest) = (None, None);
    }

    /// Sends the events up to slot `until`. Returns whether the outbox had room for all of them.
    pub(super) fn send(&mut self, until: Slot, reference: &Reference, outbox: &mut Outbox) -> bool {
        loop {
            let next = self.next.take().or_else(|| match self.is_real_time {
                true => self.cues.try_receive(),
                false => self.cues.receive_until(|| false),
            });
            let Some(cue) = next else { return true };
            let offset = *self.offset.get_or_insert_with(|| {
                let cycle = self.numerology.slots_per_cycle() as i64;
                let back =
                    usize::from(!self.is_live) * MAX_HEAD_START_MS * self.numerology.slots_per_ms();
                -(cue.slot.0 - until.0 + back as i64).div_euclid(cycle) * cycle
            });
            let slot = cue.slot.after(offset);
            if slot > until || !outbox.is_ready() {
                self.next = Some(cue);
                return slot > until;
            }
            let ScriptedTx {
                record,
                payload,
                gain,
                ..
            } = cue;
            let transmission = Transmission {
                record,
                payload: &payload,
                gain,
            };
            outbox.add(Burst::data(reference, slot), transmission);
            self.latest = Some(slot);
        }
    }
}
