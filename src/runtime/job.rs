//! The buffers that go round between the stages.

use super::cut::Cut;
use super::sync::Notice;
use crate::dsp::Complex32;
use crate::phy::{Phy, SlotReport};

/// A transmission is decided this many slots ahead, which is the shortest PSFCH gap.
pub(super) const TRANSMIT_LEAD_SLOTS: i64 = 2;

pub(super) fn buffers(antennas: usize, len: usize) -> Vec<Vec<Complex32>> {
    (0..antennas).map(|_| bytemuck::zeroed_vec(len)).collect()
}

/// Samples as the radio gave them: receive stage, front end, and back.
pub(super) struct Block {
    pub(super) antennas: Vec<Vec<Complex32>>,
    pub(super) len: usize,
}

/// One slot on its way: front end, a decoder, collector, and back.
pub(super) struct Job {
    /// `None` in a job that only brings a notice, or says that time has passed.
    pub(super) cut: Option<Cut>,
    pub(super) antennas: Vec<Vec<Complex32>>,
    /// The samples before the slot, for senders that are early.
    pub(super) lead: usize,
    pub(super) report: SlotReport,
    pub(super) notice: Option<Notice>,
    /// Where the slot begins that is [`TRANSMIT_LEAD_SLOTS`] after this one.
    pub(super) transmit_start: i64,
    /// For a radio that needs to know: no later job is meant to lead to a burst before this sample.
    pub(super) commit: Option<i64>,
}

impl Job {
    pub(super) fn new(phy: &dyn Phy, antennas: usize) -> Self {
        let lead = phy.timing().fft_size;
        Self {
            cut: None,
            antennas: buffers(antennas, lead + phy.timing().longest_slot_len()),
            lead,
            report: phy.report(),
            notice: None,
            transmit_start: 0,
            commit: None,
        }
    }
}
