//! The front end of a live radio.
//!
//! A recording's front end follows whatever it holds. This one keeps a timing to send on, which only
//! the stack's choice of a reference moves, and decodes up to three others beside it. It searches
//! all the time. On a board, the other timings and the search get the time that ours leaves.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::cpu_budget::CpuBudget;
use crate::dsp::Complex32;
use crate::phy::{Acquisition, SearchFilter, SearchSpan, Searcher};
use crate::runtime::Error;
use crate::runtime::exec::threads::{Stage, Step};
use crate::runtime::job::{TxContext, buffers};
use crate::runtime::rx::condition::Levels;
use crate::runtime::rx::dispatch::Dispatcher;
use crate::runtime::rx::intake::{Intake, Taken};
use crate::runtime::shared::meters::{Count, StageKind};
use crate::runtime::shared::{PipelineShared, Status};
use crate::runtime::timing::controller::{SyncSetup, TimingController};
use crate::runtime::timing::follower::{HISTORY_SLOTS, SLOTS_IN_FLIGHT, SyncSummary};
use crate::time::FrameTiming;

/// Work that lies further back than this is about to leave the history, and is shed.
const OLDEST_SLOTS: usize = HISTORY_SLOTS - 6;
/// Slots of our own timing are shed once the board is this far ahead.
const MAX_LAG_S: f64 = 0.016;
/// See [`Sink::commit`](crate::radio::Sink::commit).
const COMMIT_SLOTS: f64 = 0.95;
/// The stages that can share our thread.
const SHARERS: [StageKind; 4] = [
    StageKind::FrontEnd,
    StageKind::Decoder,
    StageKind::Collector,
    StageKind::Transmit,
];

pub(crate) struct LiveFrontEnd<'a> {
    shared: &'a PipelineShared,
    timing: FrameTiming,
    intake: Intake<'a>,
    dispatcher: Dispatcher<'a>,
    controller: TimingController,
    searcher: Box<dyn Searcher>,
    span: SearchSpan,
    window: Vec<Vec<Complex32>>,
    /// Where the next search begins to look.
    search_at: i64,
    /// The end of the latest slot that held anything.
    busy_until: i64,
    pub(crate) is_real_time: bool,
    /// Only a thread with real-time priority needs one.
    cpu_budget: Option<CpuBudget>,
    /// How far the radio has been promised silence, if it needs that.
    pub(crate) committed: Option<i64>,
    serving: Option<u32>,
    summary: &'a mut (Levels, SyncSummary),
}

impl Stage for LiveFrontEnd<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        self.take_feedback();
        if !self.controller.notices.is_empty() {
            let notices = &mut self.controller.notices;
            return Ok(self.dispatcher.send(|job| job.notice = notices.pop_front()));
        }
        let (serving, now) = (self.controller.timings.serving(), self.intake.history.end());
        if let Some(step) = self
            .dispatcher
            .serve_change(serving, now, &mut self.searcher)
        {
            return Ok(step);
        }
        if let Some(has_pool) = self.shared.changes.has_transmit_pool.take() {
            self.controller.sync_setup.selector.has_transmit_pool = has_pool;
        }
        self.shed_what_is_too_old();
        if let Some(id) = self.complete_slot(true) {
            return Ok(self.cut(id));
        }
        let least = now + (COMMIT_SLOTS * self.timing.mean_slot_len()) as i64;
        if let Some(committed) = self
            .committed
            .as_mut()
            .filter(|committed| **committed < least)
        {
            return Ok(self
                .dispatcher
                .send(|job| (*committed, job.commit) = (least, Some(least))));
        }
        if self.is_real_time
            && let step @ (Step::Worked | Step::Done) = self.take_samples()
        {
            return Ok(step);
        }
        if self.cpu_budget.as_ref().is_some_and(CpuBudget::is_spent) {
            return Ok(Step::Idle);
        }
        if let Some(id) = self.complete_slot(false) {
            return Ok(self.cut(id));
        }
        // The search waits for the verdicts on its window, which spare it most of its work.
        let waited = now - (self.search_at + (self.span.hop + self.span.after) as i64);
        let longest_wait = (SLOTS_IN_FLIGHT / 2 * self.timing.longest_slot_len()) as i64;
        if waited >= longest_wait || (waited >= 0 && self.dispatcher.in_flight() == 0) {
            self.search();
            return Ok(Step::Worked);
        }
        Ok(self.take_samples())
    }
}

impl<'a> LiveFrontEnd<'a> {
    pub(crate) fn new(
        shared: &'a PipelineShared,
        mut intake: Intake<'a>,
        dispatcher: Dispatcher<'a>,
        sync_setup: SyncSetup,
        searcher: Box<dyn Searcher>,
        summary: &'a mut (Levels, SyncSummary),
    ) -> Self {
        let (rates, span) = (shared.params.rates, searcher.span());
        intake.max_silence = 2 * rates.radio_slot_len() as u64;
        Self {
            shared,
            timing: rates.timing,
            intake,
            dispatcher,
            controller: TimingController::new(rates, sync_setup),
            searcher,
            span,
            window: buffers(shared.params.antennas, span.len()),
            search_at: -(rates.timing.fft_size as i64),
            busy_until: i64::MIN,
            is_real_time: false,
            cpu_budget: None,
            committed: None,
            serving: None,
            summary,
        }
    }

    /// Keeps the thread from working without a rest.
    pub(crate) fn ration_time(&mut self) {
        self.cpu_budget = Some(CpuBudget::default());
    }

    fn take_feedback(&mut self) {
        while let Some(job) = self.dispatcher.take_back() {
            if let Some(cut) = job.cut.filter(|_| !job.report.heard.is_empty()) {
                self.controller
                    .judge(cut, &job.report, self.intake.rx_full_scale_dbm());
                let end = cut.start + self.timing.slot_len(cut.tracked) as i64;
                self.busy_until = self.busy_until.max(end);
            }
        }
    }

    fn take_samples(&mut self) -> Step {
        let taken = self.intake.take();
        let now = self.intake.history.end();
        match taken {
            Taken::Nothing => return Step::Idle,
            Taken::Samples => {}
            Taken::Jump => {
                self.search_at = now;
                for followed in self.controller.timings.iter_mut() {
                    followed.reference.skip_to(now);
                }
            }
            Taken::Restart => self.controller.restart(now),
            Taken::End => {
                let tracker = self
                    .controller
                    .timings
                    .serving()
                    .map(|reference| reference.tracker);
                self.summary.0 = self.intake.conditioner.levels;
                self.summary.1.offsets =
                    tracker.map(|tracker| (tracker.cfo_hz(), tracker.drift_ppm()));
                return Step::Done;
            }
        }
        if let Some(cpu_budget) = &mut self.cpu_budget {
            let sharers = if self.shared.params.threads == 1 {
                &SHARERS[..]
            } else {
                &SHARERS[..1]
            };
            let busy_s = sharers
                .iter()
                .map(|&stage| self.shared.meters.busy_s(stage))
                .sum();
            cpu_budget.update(Instant::now(), busy_s);
        }
        if let Some(cell) = self.shared.cell.take() {
            self.controller.cell = cell;
        }
        // What comes after a gap may yet void every timing.
        if !self.intake.is_in_gap() {
            self.controller
                .update(now, self.intake.clock, self.dispatcher.lead_slots);
        }
        let timings = &self.controller.timings;
        if std::mem::replace(&mut self.serving, timings.serving_id()) != self.serving {
            self.dispatcher.retime();
            self.shared
                .meters
                .add(Count::TimingChanges, self.serving.is_some().into());
        }
        let oldest = timings
            .iter()
            .map(|followed| followed.reference.upcoming().start as i64);
        let oldest = oldest.fold(self.search_at, i64::min);
        self.intake
            .history
            .forget_before(oldest - self.timing.longest_slot_len() as i64);
        self.show();
        Step::Worked
    }

    fn show(&self) {
        let serving = self.controller.timings.serving();
        let mut choice = self.controller.current_choice();
        choice.sends_slss_id = choice
            .sends_slss_id
            .filter(|_| self.controller.sync_setup.sends_beacons);
        self.shared.show(Status {
            choice: Some(choice),
            slot: serving.map(|reference| reference.number_of(reference.next)),
            slot_start: serving.map_or(0, |reference| reference.tracker.start_of(reference.next)),
            cfo_hz: serving.map_or(0.0, |reference| reference.tracker.cfo_hz()),
            drift_ppm: serving.map_or(0.0, |reference| reference.tracker.drift_ppm()),
            timings: self.controller.timings.count(),
            ..self.intake.status()
        });
    }

    fn shed_what_is_too_old(&mut self) {
        let (now, slot_len) = (
            self.intake.history.end(),
            self.timing.longest_slot_len() as i64,
        );
        let (oldest, meters) = (now - OLDEST_SLOTS as i64 * slot_len, &self.shared.meters);
        if self.search_at < oldest {
            meters.add(
                Count::SearchShed,
                ((now - self.search_at) / slot_len) as u64,
            );
            self.search_at = now;
        }
        let max_lag = (MAX_LAG_S * self.timing.sample_rate_hz()) as i64;
        let is_hopeless =
            self.is_real_time && !self.intake.is_in_gap() && self.shared.lag(now) > max_lag;
        for followed in self.controller.timings.iter_mut() {
            let (count, from) = match Some(followed.id) == self.serving {
                true if is_hopeless => (Count::SlotsShed, now),
                true => (Count::SlotsShed, oldest),
                false => (Count::OtherTimingShed, oldest),
            };
            meters.add(count, followed.reference.skip_to(from));
        }
    }

    /// A timing whose next slot is all there: ours, or the other one that is furthest behind.
    fn complete_slot(&self, ours: bool) -> Option<u32> {
        let serving = self.controller.timings.serving_id();
        let timings = self
            .controller
            .timings
            .iter()
            .filter(|it| (Some(it.id) == serving) == ours);
        let (end, id) = timings
            .map(|it| (it.reference.end_of_next(self.timing), it.id))
            .min()?;
        if ours {
            self.shared
                .due
                .store(self.intake.conditioner.samples_for(end), Ordering::Relaxed);
        }
        (end <= self.intake.history.end()).then_some(id)
    }

    fn cut(&mut self, id: u32) -> Step {
        if self.controller.passes_over(id) {
            return Step::Worked;
        }
        let tx_context = self.dispatcher.tx_context(&self.intake);
        let TimingController {
            timings,
            sync_setup,
            ..
        } = &mut self.controller;
        let is_ours = timings.serving_id() == Some(id);
        let Some(reference) = timings.get_mut(id).map(|followed| &mut followed.reference) else {
            return Step::Worked;
        };
        self.dispatcher.send(|job| {
            let cut = reference.cut(id, false);
            self.intake
                .history
                .read(cut.start - job.lead as i64, &mut job.antennas);
            job.cut = Some(cut);
            if !is_ours {
                return;
            }
            let tx_context = tx_context(*reference, cut.number.slot);
            let data_slot = tx_context.feedback_slot.after(1);
            let beacon = sync_setup
                .selector
                .beacon(data_slot)
                .filter(|_| sync_setup.sends_beacons);
            job.tx_context = Some(TxContext {
                beacon,
                ..tx_context
            });
            if let Some(committed) = &mut self.committed {
                // The next burst is that slot's PSFCH, which lies well within it.
                *committed = reference.start_of_number(data_slot).max(*committed);
                job.commit = Some(*committed);
            }
        })
    }

    fn search(&mut self) {
        let first = self.search_at - self.span.before as i64;
        let in_stream = |found: &Acquisition| Acquisition {
            start: found.start + first as f64,
            ..*found
        };
        let filter = SearchFilter {
            sync_only: self.busy_until > self.search_at,
            is_new: &|found| self.controller.is_new(&in_stream(found)),
        };
        let window = &mut self.intake.history.window(first, &mut self.window);
        if let Some(found) = self.searcher.search_further(window, filter) {
            self.controller.follow(in_stream(&found));
        }
        self.search_at += self.span.hop as i64;
    }
}
