//! The stage that turns a recording into slots for the decoders.

use std::collections::VecDeque;

use super::Error;
use super::condition::Levels;
use super::cut::Verdict;
use super::dispatch::Dispatcher;
use super::intake::{Intake, Taken};
use super::schedule::{Stage, Step};
use super::shared::{PipelineShared, Status};
use super::sync::{Need, SyncSummary, Synchroniser};
use crate::work::Work;

pub(super) struct FrontEnd<'a> {
    pub(super) shared: &'a PipelineShared,
    pub(super) intake: Intake<'a>,
    pub(super) sync: Synchroniser,
    pub(super) dispatcher: Dispatcher<'a>,
    pub(super) verdicts: VecDeque<Verdict>,
    pub(super) ended: bool,
    pub(super) summary: &'a mut (Levels, SyncSummary),
}

impl Stage for FrontEnd<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let numerology = self.shared.params.rates.timing.numerology;
        let (history, sync) = (&mut self.intake.history, &mut self.sync);
        while let Some(job) = self.dispatcher.take_back() {
            if let Some(verdict) = job
                .cut
                .map(|cut| Verdict::new(cut, &job.report, numerology))
            {
                history.forget_before(sync.preview(&verdict));
                self.verdicts.push_back(verdict);
            }
        }
        if sync.notice.is_some() {
            self.dispatcher.retime();
            return Ok(self.dispatcher.send(|job| job.notice = sync.notice.take()));
        }
        let reference = sync.reference.as_ref();
        if let Some(step) =
            self.dispatcher
                .serve_change(reference, history.end(), &mut sync.searcher)
        {
            return Ok(step);
        }
        match sync.need(history.end(), self.ended) {
            Need::Verdict => match self.verdicts.pop_front() {
                Some(verdict) => sync.judge(verdict),
                None => return Ok(Step::Idle),
            },
            Need::Search => sync.search(history),
            Need::Adopt => sync.adopt(history),
            Need::Cut => return Ok(self.cut()),
            Need::Samples => match self.intake.take() {
                Taken::Nothing => return Ok(Step::Idle),
                Taken::Samples | Taken::Restart => {}
                Taken::Jump => sync.jump_to(self.intake.history.end()),
                Taken::End => self.ended = true,
            },
            Need::Nothing => {
                *self.summary = (self.intake.conditioner.levels, sync.summary(history.end()));
                return Ok(Step::Done);
            }
        }
        Ok(Step::Worked)
    }
}

impl FrontEnd<'_> {
    fn cut(&mut self) -> Step {
        let _mark = Work::Cut.mark();
        let outlook = self.dispatcher.outlook(&self.intake);
        self.dispatcher.send(|job| {
            job.cut = self
                .sync
                .cut(&self.intake.history, &mut job.antennas, job.lead);
            let (Some(cut), Some(reference)) = (job.cut, self.sync.reference) else {
                return;
            };
            job.outlook = cut.number.certain().map(|slot| outlook(reference, slot));
            self.shared.show(Status {
                slot_start: reference.start_of_number(cut.number.slot),
                slot: Some(cut.number),
                cfo_hz: cut.cfo_hz,
                drift_ppm: reference.tracker.drift_ppm(),
                timings: 1,
                ..self.intake.status()
            });
        })
    }
}
