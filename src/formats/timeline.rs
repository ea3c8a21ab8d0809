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

/// Two `sample` values farther apart than this are not believed.
const MAX_GAP_SLOTS: f64 = 1e7;

/// Checks a record for a slot and fills in what it lacks, or says why it cannot be sent there.
pub(crate) type Complete<'a> = &'a dyn Fn(Slot, &mut Record) -> Result<(), String>;

pub(crate) struct Timeline<'a, R> {
    pub(crate) reader: ScriptReader<R>,
    numerology: Numerology,
    /// In samples, at the rate that the events' `sample` is taken to count in.
    slot_len: f64,
    complete: Complete<'a>,
    start: Option<Slot>,
    /// The slot and the `sample` of the event read last.
    previous: Option<(Slot, Option<i64>)>,
    waiting: BTreeMap<(Slot, usize), Scripted>,
    given_out: Option<Slot>,
}

impl<'a, R: BufRead> Timeline<'a, R> {
    /// The first event is placed in the DFN cycle that `start` begins.
    pub(crate) fn new(
        reader: ScriptReader<R>,
        numerology: Numerology,
        sample_rate_hz: f64,
        start: Option<Slot>,
        complete: Complete<'a>,
    ) -> Self {
        Self {
            reader,
            numerology,
            slot_len: numerology.mean_slot_len(sample_rate_hz),
            complete,
            start,
            previous: None,
            waiting: BTreeMap::new(),
            given_out: None,
        }
    }

    /// The earliest event that is left, completed for its slot.
    pub(crate) fn next_event(&mut self) -> Result<Option<(Slot, Scripted)>, ScriptError> {
        if self.previous.is_none() {
            self.begin()?;
        }
        while self.waiting.len() < LOOKAHEAD
            && let Some(event) = self.read()?
        {
            self.enter(self.place(&event), event)?;
        }
        let next = self
            .waiting
            .pop_first()
            .map(|((slot, _), event)| (slot, event));
        self.given_out = next.as_ref().map(|(slot, _)| *slot);
        Ok(next)
    }

    /// A decoded recording may begin before its DFN is known. Such events are counted back from
    /// the first that has one.
    fn begin(&mut self) -> Result<(), ScriptError> {
        let mut leading = Vec::new();
        while leading.len() < LOOKAHEAD
            && leading
                .last()
                .is_none_or(|event: &Scripted| event.dfn.is_none())
            && let Some(event) = self.read()?
        {
            leading.push(event);
        }
        let Some(anchor) = leading.last().filter(|event| event.dfn.is_some()) else {
            return leading
                .into_iter()
                .try_for_each(|event| self.enter(self.place(&event), event));
        };
        let mut slots = vec![self.place(anchor); leading.len()];
        for index in (1..leading.len()).rev() {
            let (earlier, later) = (&leading[index - 1], &leading[index]);
            let gap = self.gap((earlier.slot, earlier.sample), (later.slot, later.sample));
            slots[index - 1] = slots[index].after(-gap);
        }
        slots
            .into_iter()
            .zip(leading)
            .try_for_each(|(slot, event)| self.enter(slot, event))
    }

    fn read(&mut self) -> Result<Option<Scripted>, ScriptError> {
        let Some(event) = self.reader.next_event()? else {
            return Ok(None);
        };
        let frame = self.numerology.slots_per_frame();
        let problem = match (event.dfn, event.slot) {
            (_, Some(slot)) if usize::from(slot) >= frame => format!(
                "slot = {slot} is out of range; it counts within its frame, from 0 to {}",
                frame - 1
            ),
            (Some(dfn), _) if usize::from(dfn) >= FRAMES_PER_CYCLE => {
                format!("dfn = {dfn} is out of range; it wraps from 1023 to 0")
            }
            (Some(_), None) => "`slot` is missing".into(),
            _ => return Ok(Some(event)),
        };
        Err(ScriptError {
            line: event.line,
            problem,
        })
    }

    /// The slots between two events that have no DFN, from each one's `slot` and `sample`.
    fn gap(&self, earlier: (Option<u8>, Option<i64>), later: (Option<u8>, Option<i64>)) -> i64 {
        let frame = self.numerology.slots_per_frame() as i64;
        let elapsed = earlier
            .1
            .zip(later.1)
            .map(|(a, b)| (b as f64 - a as f64) / self.slot_len);
        let by_sample = elapsed
            .filter(|slots| {
                (0.0..MAX_GAP_SLOTS).contains(slots) && (slots - slots.round()).abs() < 0.1
            })
            .map(|slots| slots.round() as i64);
        let Some(by_number) = earlier
            .0
            .zip(later.0)
            .map(|(a, b)| (i64::from(b) - i64::from(a)).rem_euclid(frame))
        else {
            return by_sample.unwrap_or(1);
        };
        // At another rate, `sample` can only tell that two events are not in one slot.
        let frame_apart = by_number == 0 && elapsed.is_some_and(|slots| slots > 1.0);
        by_sample
            .filter(|slots| slots % frame == by_number)
            .unwrap_or(if frame_apart { frame } else { by_number })
    }

    fn place(&self, event: &Scripted) -> Slot {
        let numerology = self.numerology;
        let (frame, cycle) = (
            numerology.slots_per_frame(),
            numerology.slots_per_cycle() as i64,
        );
        let from = self.previous.map(|(slot, _)| slot).or(self.start);
        let origin = from.unwrap_or_default();
        if let (Some(dfn), Some(slot)) = (event.dfn, event.slot) {
            let back = from.map_or(0, |_| MAX_STEP_BACK_MS * numerology.slots_per_ms()) as i64;
            return origin.after(
                (Slot::at(dfn, slot, numerology).0 - origin.0 + back).rem_euclid(cycle) - back,
            );
        }
        let earliest = match (self.previous, event.slot) {
            (None, None) => origin,
            (previous, _) => {
                let earlier = (
                    Some(origin.in_frame(numerology)),
                    previous.and_then(|(_, sample)| sample),
                );
                origin.after(self.gap(earlier, (event.slot, event.sample)))
            }
        };
        // The frame is unknown, so take the first in which the event can be sent.
        let mut slots = (0..cycle)
            .step_by(event.slot.map_or(1, |_| frame))
            .map(|n| earliest.after(n));
        slots
            .find(|&slot| (self.complete)(slot, &mut { event.record }).is_ok())
            .unwrap_or(earliest)
    }

    fn enter(&mut self, slot: Slot, mut event: Scripted) -> Result<(), ScriptError> {
        let line = event.line;
        if self.given_out.is_some_and(|given_out| slot < given_out) {
            let problem =
                format!("this event is more than {LOOKAHEAD} events late; sort the script by time");
            return Err(ScriptError { line, problem });
        }
        (self.complete)(slot, &mut event.record)
            .map_err(|problem| ScriptError { line, problem })?;
        self.previous = Some((slot, event.sample));
        self.waiting.insert((slot, line), event);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Ssb;
    use crate::formats::script::DefaultSsb;

    /// The slot and the line of each event, in the order given out. Slot 10242 is closed.
    fn placed(times: &[&str]) -> Vec<(i64, usize)> {
        let script: String = times
            .iter()
            .map(|time| format!("{{\"type\":\"ssb\",\"slss_id\":0,{time}}}\n"))
            .collect();
        let ssb = Ssb {
            slss_id: 0,
            in_coverage: false,
            tdd_config: 0,
        };
        let reader = ScriptReader::new(script.as_bytes(), DefaultSsb::Nr(ssb));
        let complete = |slot: Slot, _: &mut Record| {
            if slot.0 == 10242 {
                Err("closed".into())
            } else {
                Ok(())
            }
        };
        let mut timeline = Timeline::new(reader, Numerology::Khz15, 1e6, None, &complete);
        std::iter::from_fn(|| timeline.next_event().unwrap())
            .map(|(slot, event)| (slot.0, event.line))
            .collect()
    }

    #[test]
    fn wraps_sorts_and_fills_in_missing_frames() {
        let times = [
            r#""dfn":1023,"slot":9"#,
            r#""dfn":0,"slot":4"#,
            r#""dfn":1023,"slot":1"#,
            r#""slot":0"#,
            r#""slot":2"#,
        ];
        assert_eq!(
            placed(&times),
            [(10231, 3), (10239, 1), (10240, 4), (10244, 2), (10252, 5)]
        );
    }

    #[test]
    fn events_ahead_of_the_first_dfn_keep_their_distances() {
        let times = [
            r#""slot":5,"sample":70"#,
            r#""slot":5,"sample":30070"#,
            r#""slot":5,"sample":30070"#,
            r#""dfn":900,"slot":1,"sample":36071"#,
        ];
        assert_eq!(placed(&times), [(8965, 1), (8995, 2), (8995, 3), (9001, 4)]);
        let at_another_rate = [
            r#""slot":5,"sample":0"#,
            r#""slot":5,"sample":15360"#,
            r#""slot":7,"sample":18432"#,
        ];
        assert_eq!(placed(&at_another_rate), [(5, 1), (15, 2), (17, 3)]);
        assert_eq!(
            placed(&[r#""sample":25"#, r#""sample":25"#, r#""sample":4025"#]),
            [(0, 1), (0, 2), (4, 3)]
        );
    }
}
