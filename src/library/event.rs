//! A transmission, as the library's users see it.

use crate::event::{self, Record};
use crate::formats::events::EventWriter;

/// Which channel an [`Event`] was on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// An S-SSB, or LTE's SLSS with its PSBCH.
    Ssb,
    /// A PSCCH with its PSSCH.
    Pssch,
    /// An ACK or a NACK.
    Psfch,
}

/// One transmission that was heard or sent.
#[derive(Clone, Debug)]
pub struct Event {
    event: event::Event,
    payload: Vec<u8>,
}

impl Event {
    pub(super) fn new(event: &event::Event, payload: &[u8]) -> Self {
        Self {
            event: *event,
            payload: payload.to_vec(),
        }
    }

    /// Its channel.
    pub fn kind(&self) -> EventKind {
        match self.event.record {
            Record::Ssb(_) | Record::LteSsb(_) => EventKind::Ssb,
            Record::Pssch(_) | Record::LtePssch(_) => EventKind::Pssch,
            Record::Psfch(_) => EventKind::Psfch,
        }
    }

    /// The direct frame number, 0 to 1023, if the samples have told it.
    pub fn dfn(&self) -> Option<u16> {
        self.event.dfn
    }

    /// The slot within its frame, or LTE's subframe, if the samples have told it.
    pub fn slot(&self) -> Option<u8> {
        self.event.slot
    }

    /// The index of its slot's first sample. It is negative if the samples began just after.
    pub fn sample(&self) -> i64 {
        self.event.sample
    }

    /// The transport block without its CRC, if that passed.
    pub fn payload(&self) -> Option<&[u8]> {
        Some(&self.payload[..]).filter(|bytes| !bytes.is_empty())
    }

    /// Signal over noise and interference. `None` for what this radio sent itself.
    pub fn snr_db(&self) -> Option<f32> {
        Some(self.event.measurements?.snr_db)
    }

    /// All that is known of it, as the line that `pc5 decode --json` prints, without the newline.
    pub fn to_json(&self) -> String {
        let mut line = Vec::new();
        // Neither an event nor a vector can make it fail.
        let _ = EventWriter::default().write(&self.event, &self.payload, &mut line);
        String::from_utf8_lossy(line.trim_ascii_end()).into_owned()
    }
}
