//! The stage that turns a recording into slots for the decoders.

use std::collections::VecDeque;

use crate::runtime::Error;
use crate::runtime::exec::threads::{Stage, Step};
use crate::runtime::rx::condition::Levels;
use crate::runtime::rx::dispatch::Dispatcher;
use crate::runtime::rx::intake::{Intake, Taken};
use crate::runtime::shared::{PipelineShared, Status};
use crate::runtime::timing::follower::{Need, SyncSummary, TimingFollower};
use crate::runtime::timing::window::TimingFeedback;
use crate::work::Work;

pub(crate) struct RecordedFrontEnd<'a> {
    pub(crate) shared: &'a PipelineShared,
    pub(crate) intake: Intake<'a>,
    pub(crate) sync: TimingFollower,
    pub(crate) dispatcher: Dispatcher<'a>,
    pub(crate) feedback: VecDeque<TimingFeedback>,
    pub(crate) ended: bool,
    pub(crate) summary: &'a mut (Levels, SyncSummary),
}

impl Stage for RecordedFrontEnd<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let numerology = self.shared.params.rates.timing.numerology;
        let (history, sync) = (&mut self.intake.history, &mut self.sync);
        while let Some(job) = self.dispatcher.take_back() {
            if let Some(feedback) = job
                .cut
                .map(|cut| TimingFeedback::new(cut, &job.report, numerology))
            {
                history.forget_before(sync.preview(&feedback));
                self.feedback.push_back(feedback);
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
            Need::Feedback => match self.feedback.pop_front() {
                Some(feedback) => sync.judge(feedback),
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

impl RecordedFrontEnd<'_> {
    fn cut(&mut self) -> Step {
        let _mark = Work::Cut.mark();
        let tx_context = self.dispatcher.tx_context(&self.intake);
        self.dispatcher.send(|job| {
            job.cut = self
                .sync
                .cut(&self.intake.history, &mut job.antennas, job.lead);
            let (Some(cut), Some(reference)) = (job.cut, self.sync.reference) else {
                return;
            };
            job.tx_context = cut.number.certain().map(|slot| tx_context(reference, slot));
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
