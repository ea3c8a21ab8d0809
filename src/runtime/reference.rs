//! A timing reference: tracked slot edges, and the numbers that they have on the air.

use super::tracker::Tracker;
use crate::phy::Acquisition;
use crate::time::{Known, Numerology, Slot, SlotNumber};

pub(super) struct Reference {
    pub(super) tracker: Tracker,
    pub(super) next: Slot,
    /// What to add to the tracker's count for the number on the air.
    renumbering: i64,
    pub(super) known: Known,
    /// Whether anything has been received with it. Until then its frequency is a guess.
    pub(super) confirmed: bool,
}

impl Reference {
    pub(super) fn new(tracker: Tracker, number: SlotNumber, confirmed: bool) -> Self {
        Self {
            tracker,
            next: number.slot,
            renumbering: 0,
            known: number.known,
            confirmed,
        }
    }

    pub(super) fn number_of(&self, tracked: Slot) -> SlotNumber {
        SlotNumber {
            slot: tracked.after(self.renumbering),
            known: self.known,
        }
    }

    /// Its number for the slot that a search found, and how late that is, unless the numbers differ.
    pub(super) fn compare(
        &self,
        found: Acquisition,
        numerology: Numerology,
    ) -> (Option<SlotNumber>, f64) {
        let (tracked, late) = self.tracker.nearest(found.start);
        let (counted, slot) = (self.number_of(tracked), found.number.slot);
        let agrees = match counted.known.min(found.number.known) {
            Known::Edges => true,
            Known::SlotInFrame => counted.slot.in_frame(numerology) == slot.in_frame(numerology),
            Known::Frame => counted.slot.in_cycle(numerology) == slot.in_cycle(numerology),
        };
        (agrees.then_some(counted), late)
    }

    /// Takes the time that a synchronisation block announces for a slot.
    pub(super) fn renumber(&mut self, tracked: Slot, announced: Slot) {
        (self.renumbering, self.known) = (announced.0 - tracked.0, Known::Frame);
    }
}
