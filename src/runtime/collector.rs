//! The stage that puts slots back in order, soft-combines, drives the stack and emits events.

use super::Error;
use super::emitter::Emitter;
use super::job::Job;
use super::notice::Notice;
use super::ring::{Receiver, Sender};
use super::schedule::{Stage, Step};
use super::shared::PipelineShared;
use super::stack_driver::StackDriver;
use crate::phy::Combiner;

/// What the job in hand waits for. The stage gives way between them, so that on a shared thread
/// the transmit stage runs at once.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Data,
    Events,
}

pub(super) struct Collector<'a> {
    pub(super) shared: &'a PipelineShared,
    pub(super) combiner: Box<dyn Combiner>,
    pub(super) generation: u32,
    pub(super) decoders: Vec<Receiver<Job>>,
    pub(super) turn: usize,
    pub(super) current: Option<(Job, Phase)>,
    /// From a block that corrects the DFN until the front end has gone back to it.
    pub(super) discarding: bool,
    pub(super) returned: Sender<Job>,
    pub(super) stack_driver: StackDriver<'a>,
    pub(super) emitter: Emitter<'a>,
}

impl Stage for Collector<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let Some((job, phase)) = self.current.take() else {
            return Ok(self.take_job());
        };
        let is_done = match phase {
            Phase::Data => self.stack_driver.send_script(&job),
            Phase::Events => self.emitter.emit(&job, &mut self.stack_driver),
        };
        match phase {
            _ if !is_done => {
                self.current = Some((job, phase));
                return Ok(Step::Idle);
            }
            Phase::Data => {
                self.stack_driver.carry_data(&job);
                self.current = Some((job, Phase::Events));
            }
            Phase::Events => self.returned.send(job),
        }
        Ok(Step::Worked)
    }
}

impl Collector<'_> {
    fn take_job(&mut self) -> Step {
        if !self.stack_driver.is_ready() {
            return Step::Idle;
        }
        let Some(mut job) = self.decoders[self.turn].receive() else {
            let has_ended = self.decoders[self.turn].is_finished();
            return Step::idle_or_done(has_ended && self.emitter.finish(&mut self.stack_driver));
        };
        self.turn = (self.turn + 1) % self.decoders.len();
        if std::mem::replace(&mut self.generation, job.generation) != job.generation {
            self.shared.changes.combiner.trade(&mut self.combiner);
            self.stack_driver.reconfigure();
        }
        self.discarding &= matches!(job.notice, None | Some(Notice::Reconfigured { .. }));
        if self.discarding {
            job.report.clear();
        } else if let Some(cut) = job.cut {
            let timing = self.shared.params.rates.timing;
            self.emitter.now = cut.start + timing.longest_slot_len() as i64 / 2;
            self.discarding = cut.correction(&job.report, timing.numerology).is_some();
            self.combiner.combine(cut.start, &mut job.report);
        }
        if self.discarding {
            self.current = Some((job, Phase::Events));
        } else {
            self.stack_driver.answer(&job);
            self.current = Some((job, Phase::Data));
        }
        Step::Worked
    }
}
