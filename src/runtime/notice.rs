//! What the front end has to tell the user. Samples are the physical layer's.

use crate::stack::sync::Choice;
use crate::time::{Slot, SlotNumber};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Notice {
    /// A timing was found, in a recording that had none or beside those of a live radio.
    Acquired {
        sample: i64,
        number: SlotNumber,
        cfo_hz: f32,
    },
    /// A recording disagreed with the timing in use, which was dropped for that of the recording.
    Moved {
        sample: i64,
        number: SlotNumber,
        late_samples: i64,
        was_given: bool,
    },
    /// A synchronisation block announced another time than the one being counted.
    Renumbered { counted: Slot, announced: Slot },
    /// A live radio's timing reference, or its state, changed.
    Synchronised {
        sample: i64,
        slot: Option<Slot>,
        choice: Choice,
        cfo_hz: f32,
    },
    /// Other pools are in force from this slot on.
    Reconfigured { sample: i64, slot: Option<Slot> },
}
