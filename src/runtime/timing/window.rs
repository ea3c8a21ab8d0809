//! Where a slot lies as it goes to a decoder, and what comes back about its timing.

use super::tracker::Observation;
use crate::dsp::Complex32;
use crate::phy::{Detection, SlotReport, SlotSamples};
use crate::time::{FrameTiming, Slot, SlotNumber};

/// The samples by which a sender of the same timing may be off, with its echoes.
pub(super) fn tolerance(timing: FrameTiming) -> usize {
    3 * timing.short_prefix_len() / 2
}

/// A slot that is on its way to a decoder.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotWindow {
    /// The ID of the timing that the slot is cut on.
    pub(crate) timing: u32,
    /// The slot as the tracker counts, which never jumps.
    pub(crate) tracked: Slot,
    pub(crate) number: SlotNumber,
    /// Whether a synchronisation block may overrule `number`.
    pub(crate) may_be_renumbered: bool,
    pub(crate) start: i64,
    pub(crate) cfo_hz: f32,
}

impl SlotWindow {
    /// The time that a block in this slot announces, if that is not the one it was cut under.
    pub(crate) fn correction(&self, report: &SlotReport, timing: FrameTiming) -> Option<Slot> {
        let counted = self.number.certain().filter(|_| self.may_be_renumbered)?;
        // A block that lies further off belongs to another timing, though it may decode on this one.
        let is_on_time =
            |it: &&Detection| it.measurements.delay_samples.abs() <= tolerance(timing) as f32;
        let announced =
            (report.heard.iter().filter(is_on_time)).find_map(|it| it.announced_slot)?;
        (announced.in_cycle(timing.numerology) != counted.in_cycle(timing.numerology))
            .then_some(announced)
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
    pub(crate) window: SlotWindow,
    pub(crate) heard: bool,
    pub(crate) observation: Option<Observation>,
    /// The slot's true time, if it was cut under a wrong one.
    pub(crate) correction: Option<Slot>,
}

impl TimingFeedback {
    pub(crate) fn new(window: SlotWindow, report: &SlotReport, timing: FrameTiming) -> Self {
        Self {
            window,
            heard: !report.heard.is_empty(),
            observation: Observation::of(&report.heard, window.start),
            correction: window.correction(report, timing),
        }
    }
}
