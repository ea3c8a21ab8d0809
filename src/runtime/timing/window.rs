//! A slot as it goes to a decoder, and the verdict that comes back.

use super::tracker::Observation;
use crate::dsp::Complex32;
use crate::phy::{SlotReport, SlotSamples};
use crate::time::{Numerology, Slot, SlotNumber};

/// A slot that is on its way to a decoder.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotWindow {
    /// Which of a live radio's timings it is cut on.
    pub(crate) timing: u32,
    /// As the tracker counts, which never jumps.
    pub(crate) tracked: Slot,
    pub(crate) number: SlotNumber,
    /// Whether a synchronisation block may overrule `number`.
    pub(crate) follows_the_air: bool,
    pub(crate) start: i64,
    pub(crate) cfo_hz: f32,
}

impl SlotWindow {
    /// The time that a block in this slot announces, if that is not the one it was cut under.
    pub(crate) fn correction(&self, report: &SlotReport, numerology: Numerology) -> Option<Slot> {
        let counted = self.number.certain().filter(|_| self.follows_the_air)?;
        let announced = report.heard.iter().find_map(|heard| heard.announced_slot)?;
        (announced.in_cycle(numerology) != counted.in_cycle(numerology)).then_some(announced)
    }

    pub(crate) fn samples<'a>(
        &self,
        buffers: &'a [Vec<Complex32>],
        lead: usize,
    ) -> SlotSamples<'a> {
        SlotSamples {
            antennas: buffers,
            start: lead,
            number: self.number,
            cfo_hz: self.cfo_hz,
        }
    }
}

/// What decoding a slot showed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TimingFeedback {
    pub(crate) cut: SlotWindow,
    pub(crate) heard: bool,
    pub(crate) observation: Option<Observation>,
    /// The slot's true time, if it was cut under a wrong one.
    pub(crate) correction: Option<Slot>,
}

impl TimingFeedback {
    pub(crate) fn new(cut: SlotWindow, report: &SlotReport, numerology: Numerology) -> Self {
        Self {
            cut,
            heard: !report.heard.is_empty(),
            observation: Observation::of(&report.heard, cut.start),
            correction: cut.correction(report, numerology),
        }
    }
}
