//! Turns a script into a waveform, for `pc5 generate` and the library's `generate`.

use std::io::BufRead;

use super::script::{InvalidScript, Remarks, Script};
use crate::radio::{RadioError, Sink};
use crate::runtime::{BurstWriter, Rates};
use crate::time::Slot;

/// More than a month of slots; the limit keeps sample indices far from overflow.
pub(crate) const MAX_SLOTS: i64 = 1 << 35;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WaveformError {
    #[error(transparent)]
    Script(#[from] InvalidScript),
    #[error(transparent)]
    Sink(#[from] RadioError),
    #[error(
        "the script has no event to send, from --start on; for a silent recording give --slots"
    )]
    Empty,
}

/// What [`write`] has written.
pub(crate) struct Waveform {
    pub(crate) start: Slot,
    pub(crate) slots: i64,
    pub(crate) samples: u64,
    pub(crate) events: u64,
    /// The events that were left out because they lie before the first slot or after the last.
    pub(crate) events_outside: u64,
    pub(crate) remarks: Remarks,
}

/// The number of samples, at the radio's rate, from the start of slot `start` to that of `end`.
pub(crate) fn samples_between(rates: Rates, start: Slot, end: Slot) -> i64 {
    rates.to_radio(rates.timing.slot_start(end) - rates.timing.slot_start(start))
}

/// Writes the events of `input` to `sink`, one slot behind the reading, and finishes the sink.
///
/// The waveform begins with the script's `start`, or else with its first event. It has `slots`
/// slots, or else ends with its last event.
pub(crate) fn write(
    script: &Script,
    input: impl BufRead,
    rates: Rates,
    antennas: usize,
    slots: Option<i64>,
    sink: &mut dyn Sink,
) -> Result<Waveform, WaveformError> {
    let mut writer = BurstWriter::new(script.phy, rates, antennas);
    let offset = |slot, start| rates.timing.slot_start(slot) - rates.timing.slot_start(start);
    let (mut start, mut open_slot, mut events, mut events_outside) = (script.start, None, 0, 0);
    let remarks = script.read(input, antennas, |slot, event, block| {
        let start = *start.get_or_insert(slot);
        if !(0..slots.unwrap_or(MAX_SLOTS)).contains(&(slot.0 - start.0)) {
            events_outside += 1;
            return Ok(());
        }
        if let Some(full) = open_slot.replace(slot).filter(|&open| open != slot) {
            writer.send(full, offset(full, start), 0.0, sink)?;
        }
        events += 1;
        writer.add(slot, &event.record, block, event.gain());
        Ok::<_, WaveformError>(())
    })?;
    let start = start.unwrap_or_default();
    if let Some(last) = open_slot {
        writer.send(last, offset(last, start), 0.0, sink)?;
    }
    let up_to_last = open_slot.map(|last| last.0 + 1 - start.0);
    let slots = slots.or(up_to_last).ok_or(WaveformError::Empty)?;
    let samples = samples_between(rates, start, start.after(slots)) as u64;
    sink.finish(samples)?;
    Ok(Waveform {
        start,
        slots,
        samples,
        events,
        events_outside,
        remarks,
    })
}
