//! The stage that turns a stream of samples into slots for the decoders.

use std::collections::VecDeque;

use super::Error;
use super::condition::{Conditioner, Levels};
use super::cut::Verdict;
use super::history::History;
use super::job::{Block, Job, TRANSMIT_LEAD_SLOTS};
use super::ring::{Receiver, Sender};
use super::schedule::{Stage, Step};
use super::sync::{Need, SyncSummary, Synchroniser};
use crate::time::FrameTiming;

pub(super) struct FrontEnd<'a> {
    pub(super) timing: FrameTiming,
    pub(super) conditioner: Conditioner,
    pub(super) history: History,
    pub(super) sync: Synchroniser,
    pub(super) full_blocks: Receiver<Block>,
    pub(super) empty_blocks: Sender<Block>,
    /// Jobs go to the decoders in turn, which lets the collector take them back in order.
    pub(super) decoders: Vec<Sender<Job>>,
    pub(super) turn: usize,
    pub(super) returned: Receiver<Job>,
    /// A stack, so that the buffers used last, still in the cache, are used again.
    pub(super) spare: Vec<Job>,
    pub(super) verdicts: VecDeque<Verdict>,
    /// Whether the radio must be told that time passes, even while no slot is cut.
    pub(super) keeps_time: bool,
    pub(super) owes_time: bool,
    pub(super) ended: bool,
    pub(super) summary: &'a mut (Levels, SyncSummary),
}

impl Stage for FrontEnd<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        while let Some(job) = self.returned.receive() {
            if let Some(verdict) = job
                .cut
                .map(|cut| Verdict::new(cut, &job.report, self.timing.numerology))
            {
                self.history.forget_before(self.sync.preview(&verdict));
                self.verdicts.push_back(verdict);
            }
            self.spare.push(job);
        }
        if self.sync.notice.is_some() {
            return Ok(self.dispatch(|_, _| {}));
        }
        match self.sync.need(self.history.end(), self.ended) {
            Need::Verdict => match self.verdicts.pop_front() {
                Some(verdict) => self.sync.judge(verdict),
                None => return Ok(Step::Idle),
            },
            Need::Search => self.sync.search(&self.history),
            Need::Adopt => self.sync.adopt(&self.history),
            Need::Cut => return Ok(self.dispatch(Self::cut)),
            Need::Samples if self.owes_time => return Ok(self.dispatch(Self::tell_time)),
            Need::Samples => return Ok(self.take_block()),
            Need::Nothing => {
                *self.summary = (
                    self.conditioner.levels,
                    self.sync.summary(self.history.end()),
                );
                return Ok(Step::Done);
            }
        }
        Ok(Step::Worked)
    }
}

impl FrontEnd<'_> {
    fn take_block(&mut self) -> Step {
        if let Some(mut block) = self.full_blocks.receive() {
            self.conditioner
                .push(&mut block.antennas, block.len, &mut self.history);
            self.empty_blocks.send(block);
            self.owes_time = self.keeps_time && !self.sync.is_locked();
        } else if self.full_blocks.is_finished() {
            self.conditioner.finish(&mut self.history);
            self.ended = true;
        } else {
            return Step::Idle;
        }
        Step::Worked
    }

    fn dispatch(&mut self, fill: fn(&mut Self, &mut Job)) -> Step {
        let Some(mut job) = self.spare.pop() else {
            return Step::Idle;
        };
        (job.cut, job.commit, job.notice) = (None, None, self.sync.notice.take());
        fill(self, &mut job);
        self.decoders[self.turn].send(job);
        self.turn = (self.turn + 1) % self.decoders.len();
        Step::Worked
    }

    fn cut(&mut self, job: &mut Job) {
        job.cut = self.sync.cut(&self.history, &mut job.antennas, job.lead);
        if let Some(cut) = job.cut {
            job.transmit_start = self.sync.start_after(cut, TRANSMIT_LEAD_SLOTS);
            // Tracking may yet move the next slot forward, into the guard symbol before it.
            let next = self.sync.start_after(cut, TRANSMIT_LEAD_SLOTS + 1);
            job.commit = self
                .keeps_time
                .then_some(next - self.timing.fft_size as i64 / 2);
        }
    }

    fn tell_time(&mut self, job: &mut Job) {
        let half_a_millisecond = (self.timing.sample_rate_hz() / 2000.0) as i64;
        job.commit = Some(self.history.end() + half_a_millisecond);
        self.owes_time = false;
    }
}
