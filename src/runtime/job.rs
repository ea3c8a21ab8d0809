//! The buffers that go round between the stages.

use std::time::Instant;

use super::notice::Notice;
use super::timing::reference::TimingReference;
use super::timing::window::SlotWindow;
use crate::dsp::Complex32;
use crate::dsp::cs16::{self, Cs16};
use crate::event::Ssb;
use crate::phy::SlotReport;
use crate::radio::RadioClock;
use crate::time::{FrameTiming, Slot};

/// Zeroed memory is mapped only when first written, so a buffer that is never used costs nothing.
pub(super) fn buffers<T: bytemuck::Zeroable>(antennas: usize, len: usize) -> Vec<Vec<T>> {
    (0..antennas).map(|_| bytemuck::zeroed_vec(len)).collect()
}

/// Samples as the radio gave them: receive stage, front end, and back.
pub(super) struct SampleBlock {
    pub(super) antennas: Vec<Vec<Complex32>>,
    /// The samples are here instead if `is_narrow`.
    pub(super) narrow: Vec<Vec<Cs16>>,
    pub(super) is_narrow: bool,
    pub(super) first: u64,
    pub(super) len: usize,
    /// Whether slot timing was lost before it.
    pub(super) restarted: bool,
    pub(super) clock: Option<RadioClock>,
    pub(super) arrived: Instant,
}

impl SampleBlock {
    pub(super) fn new(antennas: usize, capacity: usize, may_be_narrow: bool) -> Self {
        Self {
            antennas: buffers(antennas, capacity),
            narrow: buffers(antennas, capacity * usize::from(may_be_narrow)),
            is_narrow: false,
            first: 0,
            len: 0,
            restarted: false,
            clock: None,
            arrived: Instant::now(),
        }
    }

    pub(super) fn end(&self) -> u64 {
        self.first + self.len as u64
    }

    pub(super) fn room(&self) -> usize {
        self.antennas[0].len() - self.len
    }

    /// Sees to it that the samples are in `antennas`.
    pub(super) fn widen(&mut self) {
        if std::mem::take(&mut self.is_narrow) {
            for (narrow, wide) in self.narrow.iter().zip(&mut self.antennas) {
                cs16::widen(&narrow[..self.len], Complex32::ZERO, wide);
            }
        }
    }

    pub(super) fn append(&mut self, antennas: &[Vec<Complex32>], len: usize) {
        for (ours, theirs) in self.antennas.iter_mut().zip(antennas) {
            ours[self.len..self.len + len].copy_from_slice(&theirs[..len]);
        }
        self.len += len;
    }
}

/// What comes with a slot of the timing that we send on.
#[derive(Clone, Copy)]
pub(super) struct TxContext {
    /// Where the next slots will lie.
    pub(super) reference: TimingReference,
    /// The slot whose PSFCH is now to be sent; the PSSCH of the next one follows.
    pub(super) feedback_slot: Slot,
    /// For the slot of that PSSCH.
    pub(super) beacon: Option<Ssb>,
    /// The pools change with this slot, so nothing may be planned from it on.
    pub(super) quiet_from: Option<Slot>,
    pub(super) rx_full_scale_dbm: f32,
    /// When the slot's last samples came from the radio.
    pub(super) arrived: Instant,
}

/// One slot on its way: front end, a decoder, collector, and back.
pub(super) struct Job {
    /// `None` in a job that only brings a notice, or says that time has passed.
    pub(super) cut: Option<SlotWindow>,
    pub(super) antennas: Vec<Vec<Complex32>>,
    /// The samples before the slot, for senders that are early.
    pub(super) lead: usize,
    pub(super) report: SlotReport,
    pub(super) notice: Option<Notice>,
    pub(super) tx_context: Option<TxContext>,
    /// For a radio that needs to know: no later job is meant to lead to a burst before this sample.
    pub(super) commit: Option<i64>,
    /// How many times the pools had changed when it was cut.
    pub(super) generation: u32,
}

impl Job {
    pub(super) fn new(timing: FrameTiming, antennas: usize, report: SlotReport) -> Self {
        let lead = timing.fft_size;
        Self {
            cut: None,
            antennas: buffers(antennas, lead + timing.longest_slot_len()),
            lead,
            report,
            notice: None,
            tx_context: None,
            commit: None,
            generation: 0,
        }
    }
}
