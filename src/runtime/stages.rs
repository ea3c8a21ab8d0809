//! The two stages that only pass buffers through a worker: receive and decode.

use std::sync::atomic::{AtomicU64, Ordering};

use super::Error;
use super::job::{Block, Job};
use super::ring::{Receiver, Sender};
use super::schedule::{Stage, Step};
use crate::phy::SlotDecoder;
use crate::radio::{Read, Source};

pub(super) struct Receive<'a> {
    pub(super) source: &'a mut dyn Source,
    pub(super) empty: Receiver<Block>,
    pub(super) full: Sender<Block>,
    pub(super) samples: &'a AtomicU64,
}

impl Stage for Receive<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let Some(mut block) = self.empty.receive() else {
            return Ok(Step::Idle);
        };
        let Read::Samples(len) = self.source.read(&mut block.antennas)? else {
            return Ok(Step::Done);
        };
        block.len = len;
        self.samples.fetch_add(block.len as u64, Ordering::SeqCst);
        self.full.send(block);
        Ok(Step::Worked)
    }
}

pub(super) struct Decode {
    pub(super) decoder: Box<dyn SlotDecoder>,
    pub(super) input: Receiver<Job>,
    pub(super) output: Sender<Job>,
}

impl Stage for Decode {
    fn step(&mut self) -> Result<Step, Error> {
        let Some(mut job) = self.input.receive() else {
            return Ok(Step::idle_or_done(self.input.is_finished()));
        };
        job.report.clear();
        if let Some(cut) = job.cut {
            self.decoder
                .decode(cut.samples(&job.antennas, job.lead), &mut job.report);
        }
        self.output.send(job);
        Ok(Step::Worked)
    }
}
