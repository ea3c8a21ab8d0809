//! Putting a script's events on one time line: DFNs wrap, may be missing, and may be out of order.

use std::collections::BTreeMap;
use std::io::BufRead;

use super::script::{ScriptError, ScriptReader, Scripted};
use crate::event::Record;
use crate::time::{FRAMES_PER_CYCLE, Numerology, Slot};

/// An event may stand this many lines away from its place in time.
const LOOKAHEAD: usize = 1024;
/// A step back by up to this much is disorder; a longer one is the DFN wrapping.
const MAX_STEP_BACK_MS: usize = 1000;

/// Checks a record for a slot and fills in what it lacks, or says why it cannot be sent there.
pub(crate) type Complete<'a> = &'a dyn Fn(Slot, &mut Record) -> Result<(), String>;

pub(crate) struct Timeline<'a, R> {
    pub(crate) reader: ScriptReader<R>,
    numerology: Numerology,
    complete: Complete<'a>,
    /// The slot of the event read last.
    previous: Option<Slot>,
    waiting: BTreeMap<(Slot, usize), Scripted>,
    given_out: Option<Slot>,
}

impl<'a, R: BufRead> Timeline<'a, R> {
    /// The first event is placed in the DFN cycle that `start` begins.
    pub(crate) fn new(
        reader: ScriptReader<R>,
        numerology: Numerology,
        start: Option<Slot>,
        complete: Complete<'a>,
    ) -> Self {
        Self {
            reader,
            numerology,
            complete,
            previous: start,
            waiting: BTreeMap::new(),
            given_out: None,
        }
    }

    /// The earliest event that is left, completed for its slot.
    pub(crate) fn next_event(&mut self) -> Result<Option<(Slot, Scripted)>, ScriptError> {
        while self.waiting.len() < LOOKAHEAD
            && let Some(mut event) = self.reader.next_event()?
        {
            let line = event.line;
            let slot = self
                .place(&mut event)
                .map_err(|problem| ScriptError { line, problem })?;
            self.previous = Some(slot);
            self.waiting.insert((slot, line), event);
        }
        let next = self
            .waiting
            .pop_first()
            .map(|((slot, _), event)| (slot, event));
        self.given_out = next.as_ref().map(|(slot, _)| *slot);
        Ok(next)
    }

    fn place(&self, event: &mut Scripted) -> Result<Slot, String> {
        let numerology = self.numerology;
        let (frame, cycle) = (
            numerology.slots_per_frame() as i64,
            numerology.slots_per_cycle() as i64,
        );
        if let Some(slot) = event.slot.filter(|&slot| i64::from(slot) >= frame) {
            return Err(format!(
                "slot = {slot} is out of range; it counts within its frame, from 0 to {}",
                frame - 1
            ));
        }
        let previous = self.previous.unwrap_or_default();
        let slot = match (event.dfn, event.slot) {
            (Some(dfn), _) if usize::from(dfn) >= FRAMES_PER_CYCLE => {
                return Err(format!(
                    "dfn = {dfn} is out of range; it wraps from 1023 to 0"
                ));
            }
            (Some(_), None) => return Err("`slot` is missing".into()),
            (Some(dfn), Some(slot)) => {
                let back = self
                    .previous
                    .map_or(0, |_| MAX_STEP_BACK_MS * numerology.slots_per_ms())
                    as i64;
                previous.after(
                    (Slot::at(dfn, slot, numerology).0 - previous.0 + back).rem_euclid(cycle)
                        - back,
                )
            }
            // Without a DFN: the first slot of that number in which the event can be sent.
            (None, slot) => {
                let (first, step) = match slot {
                    Some(slot) => ((i64::from(slot) - previous.0).rem_euclid(frame), frame),
                    None => (i64::from(!self.waiting.is_empty()), 1),
                };
                let mut slots = (first..cycle)
                    .step_by(step as usize)
                    .map(|n| previous.after(n));
                let fits = |&slot: &Slot| (self.complete)(slot, &mut event.record.clone()).is_ok();
                slots.find(fits).unwrap_or(previous.after(first))
            }
        };
        if self.given_out.is_some_and(|given_out| slot < given_out) {
            return Err(format!(
                "this event is more than {LOOKAHEAD} events late; sort the script by time"
            ));
        }
        (self.complete)(slot, &mut event.record)?;
        Ok(slot)
    }
}

#[test]
fn wraps_sorts_and_fills_in_missing_frames() {
    use super::script::DefaultSsb;
    use crate::event::Ssb;
    let times = [
        "\"dfn\":1023,\"slot\":9",
        "\"dfn\":0,\"slot\":4",
        "\"dfn\":1023,\"slot\":1",
        "\"slot\":0",
        "\"slot\":2",
    ];
    let script = times
        .map(|time| format!("{{\"type\":\"ssb\",\"slss_id\":0,{time}}}\n"))
        .concat();
    let ssb = Ssb {
        slss_id: 0,
        in_coverage: false,
        tdd_config: 0,
    };
    let reader = ScriptReader::new(script.as_bytes(), DefaultSsb::Nr(ssb));
    let not_10242 = |slot: Slot, _: &mut Record| {
        if slot.0 == 10242 {
            Err("closed".into())
        } else {
            Ok(())
        }
    };
    let mut timeline = Timeline::new(reader, Numerology::Khz15, None, &not_10242);
    let placed = std::iter::from_fn(|| timeline.next_event().unwrap())
        .map(|(slot, event)| (slot.0, event.line));
    assert!(placed.eq([(10231, 3), (10239, 1), (10240, 4), (10244, 2), (10252, 5)]));
}
