//! Keeping what the radio hears. A slow disk costs the recording samples, and a board none.

use crate::dsp::Complex32;
use crate::phy::MAX_ANTENNAS;
use crate::radio::file::IqSink;
use crate::runtime::Error;
use crate::runtime::exec::ring::{RingReceiver, RingSender, Waker, ring};
use crate::runtime::exec::stage::{Stage, Step};
use crate::runtime::meters::Count;
use crate::runtime::mode::Mode;
use crate::runtime::samples::SampleBlock;
use crate::runtime::shared::PipelineShared;

/// How long the disk may stall behind a board.
const BACKLOG_S: f64 = 0.25;
const BLOCK_LEN: usize = 1 << 16;

/// The front end's side of the recorder, which copies the radio's blocks.
pub(crate) struct RecordTap<'a> {
    shared: &'a PipelineShared,
    mode: Mode,
    gathering: Option<SampleBlock>,
    spare: Vec<SampleBlock>,
    empty: RingReceiver<SampleBlock>,
    full: RingSender<SampleBlock>,
}

pub(crate) struct RecordStage<'a> {
    recorder: &'a mut dyn IqSink,
    sample_rate_hz: f64,
    full: RingReceiver<SampleBlock>,
    empty: RingSender<SampleBlock>,
}

/// `block_len` is that of the blocks that will be copied, and `wakers` are the two stages'.
pub(crate) fn connect<'a>(
    recorder: &'a mut dyn IqSink,
    shared: &'a PipelineShared,
    mode: Mode,
    block_len: usize,
    wakers: [&Waker; 2],
) -> (RecordTap<'a>, RecordStage<'a>) {
    let (len, sample_rate_hz) = (BLOCK_LEN.max(2 * block_len), shared.params.rates.radio_hz);
    let count = 3 + usize::from(mode.is_real_time()) * (BACKLOG_S * sample_rate_hz) as usize / len;
    let (to_disk, full) = ring(count, wakers[0], wakers[1]);
    let (empty, from_disk) = ring(count, wakers[1], wakers[0]);
    let tap = RecordTap {
        shared,
        mode,
        gathering: None,
        spare: (0..count)
            .map(|_| SampleBlock::new(shared.params.antennas, len, false))
            .collect(),
        empty: from_disk,
        full: to_disk,
    };
    let stage = RecordStage {
        recorder,
        sample_rate_hz,
        full,
        empty,
    };
    (tap, stage)
}

impl RecordTap<'_> {
    /// Whether the front end must wait for the disk. It asks before each copy.
    pub(crate) fn must_wait(&mut self) -> bool {
        while let Some(block) = self.empty.receive() {
            self.spare.push(block);
        }
        self.spare.is_empty() && !self.mode.is_real_time()
    }

    pub(crate) fn copy(&mut self, heard: &SampleBlock) {
        let goes_on = |block: &SampleBlock| block.end() == heard.first && block.room() >= heard.len;
        if !self.gathering.as_ref().is_some_and(goes_on) {
            self.flush();
            self.gathering = self.spare.pop().map(|block| SampleBlock {
                first: heard.first,
                len: 0,
                clock: heard.clock,
                ..block
            });
        }
        match &mut self.gathering {
            Some(block) => block.append(&heard.antennas, heard.len),
            None => self
                .shared
                .meters
                .add(Count::RecordingShed, heard.len as u64),
        }
    }

    pub(crate) fn flush(&mut self) {
        if let Some(block) = self.gathering.take() {
            self.full.send(block);
            self.full.show_fill(&self.shared.meters.record_ring);
        }
    }
}

impl Stage for RecordStage<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let Some(block) = self.full.receive() else {
            return Ok(Step::idle_or_done(self.full.is_finished()));
        };
        let mut antennas: [&[Complex32]; MAX_ANTENNAS] = Default::default();
        for (slice, samples) in antennas.iter_mut().zip(&block.antennas) {
            *slice = &samples[..block.len];
        }
        let unix_ns = block.clock.map(|clock| {
            let samples = block.first as i64 - clock.sample as i64;
            clock.unix_ns + (samples as f64 * 1e9 / self.sample_rate_hz) as i64
        });
        self.recorder
            .write(block.first, unix_ns, &antennas[..block.antennas.len()])?;
        self.empty.send(block);
        Ok(Step::Worked)
    }
}
