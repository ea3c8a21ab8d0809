//! Building the stages, joining them by rings, and sharing them out among threads.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering;

use super::exec::ring::{MessageReceiver, RingReceiver, RingSender, Waker, message_ring, ring};
use super::exec::threads::{self, Stage, StageGroup, Step, Task};
use super::exec::work_pool::share_out;
use super::job::Job;
use super::rx::collector::Collector;
use super::rx::decode::DecodeStage;
use super::rx::dispatch::Dispatcher;
use super::rx::emitter::{Emitter, Message};
use super::rx::front_end::live::LiveFrontEnd;
use super::rx::front_end::recorded::RecordedFrontEnd;
use super::rx::intake::{Intake, MAX_BLANKS};
use super::rx::receive::ReceiveStage;
use super::rx::record;
use super::shared::meters::{Count, StageKind};
use super::timing::follower::{SLOTS_IN_FLIGHT, TimingFollower};
use super::tx::play::PlayStage;
use super::tx::port::TxPort;
use super::tx::queue::TxQueue;
use super::tx::script::ScriptPlayer;
use super::tx::stack_driver::StackDriver;
use super::tx::transmit::{BurstWriter, TransmitStage};
use super::{Error, Observer, Pipeline, PipelineShared, Summary, TestSignal, Timing};
use crate::phy::{Phy, SlotReport};
use crate::radio::Sink;
use crate::stack::Addresses;
use crate::work::Work;

/// Room in a slot's report for pools that are added while running.
const SPARE_TRANSMISSIONS: usize = 1024;
/// On a board, the events of this many of the fullest slots can wait for the output.
const BOARD_OUTPUT_SLOTS: usize = 32;
/// How far the decoders may fall behind a board before they shed: one with a deadline to keep, and
/// one that only listens.
const TRANSMITTING_PATIENCE_S: f64 = 0.5e-3;
const LISTENING_PATIENCE_S: f64 = 6e-3;

struct Output<'a> {
    messages: MessageReceiver<Message>,
    observer: &'a mut dyn Observer,
    shared: &'a PipelineShared,
}

impl Stage for Output<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let _mark = Work::Output.mark();
        while let Some((message, payload)) = self.messages.receive() {
            match message {
                Message::Event(event) => self.observer.event(&event, payload)?,
                Message::Notice(notice) => self.observer.notice(notice)?,
                Message::Decision(moment, decision) => self.observer.decision(moment, &decision)?,
            }
        }
        self.observer.caught_up(self.shared.samples())?;
        Ok(Step::idle_or_done(self.messages.is_finished()))
    }
}

/// The stages built so far, and what all of them need.
struct Builder<'a> {
    phy: &'a dyn Phy,
    shared: &'a PipelineShared,
    is_live: bool,
    has_stack: bool,
    is_real_time: bool,
    front_end_waker: Waker,
    collector_waker: Waker,
    tasks: Vec<Task<'a>>,
}

impl<'a> Builder<'a> {
    fn add(&mut self, kind: StageKind, waker: &Waker, stage: impl Stage + Send + 'a) {
        self.tasks.push(Task {
            kind,
            waker: waker.clone(),
            stage: Box::new(stage),
        });
    }

    fn report(&self) -> SlotReport {
        self.phy.report().with_room_for(SPARE_TRANSMISSIONS)
    }

    /// Returns the rings to them and from them.
    fn add_decoders(
        &mut self,
        addresses: &'a Addresses,
        transmits: bool,
    ) -> (Vec<RingSender<Job>>, Vec<RingReceiver<Job>>) {
        let (params, timing) = (self.shared.params, self.shared.params.rates.timing);
        let patience_s = if transmits {
            TRANSMITTING_PATIENCE_S
        } else {
            LISTENING_PATIENCE_S
        };
        let max_lag = (patience_s * timing.sample_rate_hz()).max(timing.mean_slot_len()) as i64;
        let add = |index| {
            let waker = Waker::default();
            let (sender, input) = ring(SLOTS_IN_FLIGHT, &self.front_end_waker, &waker);
            let (output, receiver) = ring(SLOTS_IN_FLIGHT, &waker, &self.collector_waker);
            let decode = DecodeStage {
                decoder: self.phy.decoder(params.antennas),
                index,
                generation: 0,
                shared: self.shared,
                addresses,
                max_lag: self.is_real_time.then_some(max_lag),
                measures_rssi: self.is_live,
                awaits_feedback: self.has_stack,
                input,
                output,
            };
            self.add(StageKind::Decoder, &waker, decode);
            (sender, receiver)
        };
        (0..params.threads).map(add).unzip()
    }

    /// Returns it with the ring that tells the front end what to blank.
    fn port(&self, sink: &'a mut dyn Sink) -> (TxPort<'a>, Option<RingReceiver<Range<i64>>>) {
        let unheard = Waker::default();
        let (blanks, bursts) = self
            .is_live
            .then(|| ring(MAX_BLANKS, &unheard, &unheard))
            .unzip();
        (
            TxPort {
                sink,
                shared: self.shared,
                blanks,
                transmissions: 0,
                margin_s: 0.0,
            },
            bursts,
        )
    }

    fn add_transmitter(&mut self, port: TxPort<'a>) -> TxQueue<'a> {
        let (waker, max_bytes) = (Waker::default(), self.phy.report().payloads.capacity());
        let (sender, commands) = message_ring(
            8 * TxQueue::MAX_COMMANDS,
            4 * max_bytes,
            &self.collector_waker,
            &waker,
        );
        let (refused, refusals) = ring(TxQueue::MAX_COMMANDS, &Waker::default(), &Waker::default());
        let writer = BurstWriter::new(self.phy, self.shared.params.rates, 1);
        self.add(
            StageKind::Transmit,
            &waker,
            TransmitStage {
                writer,
                port,
                commands,
                refused,
            },
        );
        TxQueue::new(self.shared, sender, refusals, max_bytes)
    }

    fn run(
        mut self,
        threading: Threading,
        output: &mut Output,
        output_waker: &Waker,
    ) -> Result<(), Error> {
        let meters = threading.is_timed.then_some(&self.shared.meters);
        let is_shared = self.shared.params.threads == 1;
        self.tasks.sort_by_key(|task| task.kind as usize);
        if is_shared && !self.is_real_time {
            return threads::in_turn(
                StageGroup {
                    tasks: self.tasks,
                    meters,
                    is_real_time: false,
                },
                output,
            );
        }
        if threading.never_blocks {
            return share_out(self.tasks, output, output_waker);
        }
        let mut groups: Vec<StageGroup> = Vec::new();
        for task in self.tasks {
            let uses_files = task.kind == StageKind::Record
                || (task.kind == StageKind::Transmit && threading.plays);
            let is_worker =
                !uses_files && !matches!(task.kind, StageKind::Receive | StageKind::FrontEnd);
            match groups.last_mut().filter(|_| is_shared && is_worker) {
                Some(worker) => worker.tasks.push(task),
                None => groups.push(StageGroup {
                    tasks: vec![task],
                    meters,
                    is_real_time: !uses_files,
                }),
            }
        }
        threads::in_parallel(groups, threading.privileges, output, output_waker)
    }
}

struct Threading<'a> {
    privileges: &'a super::Privileges,
    is_timed: bool,
    /// If so, the transmit stage reads a file, and is no real-time one.
    plays: bool,
    /// Whether the stages only read a file, and nobody watches their times.
    never_blocks: bool,
}

impl Pipeline<'_> {
    /// Runs until the source ends or the panel is told to stop, and ends the sink at that sample.
    pub(crate) fn run(mut self, observer: &mut dyn Observer) -> Result<Summary, Error> {
        let (phy, shared, params) = (self.phy, self.shared, self.shared.params);
        let (mut front_end_summary, mut unreadable) = Default::default();
        let [receive_waker, record_waker, play_waker, output_waker]: [Waker; 4] =
            Default::default();
        let (is_live, is_real_time) = (
            matches!(self.timing, Timing::Live(_)),
            self.source.is_real_time(),
        );
        let (front_end_waker, collector_waker) =
            (shared.changes.front_end.clone(), Waker::default());
        let mut builder = Builder {
            phy,
            shared,
            is_live,
            has_stack: self.stack.is_some(),
            is_real_time,
            front_end_waker: front_end_waker.clone(),
            collector_waker: collector_waker.clone(),
            tasks: Vec::new(),
        };

        let never_blocks = self.source.is_stored()
            && !(is_live || self.is_timed || self.sink.is_some() || self.recorder.is_some());
        let (blocks, block_len) = ReceiveStage::blocks(self.source, shared);
        let (full, full_blocks) = ring(blocks, &receive_waker, &front_end_waker);
        let (empty_blocks, empty) = ring(blocks, &front_end_waker, &receive_waker);
        let mut receive = ReceiveStage::new(self.source, shared, empty, full);
        let mut intake = Intake::new(shared, block_len, !is_real_time, full_blocks, empty_blocks);
        if let Some(recorder) = self.recorder {
            let wakers = [&front_end_waker, &record_waker];
            let (tap, record) = record::connect(recorder, shared, is_real_time, block_len, wakers);
            intake.tap = Some(tap);
            builder.add(StageKind::Record, &record_waker, record);
        }

        let plays = matches!(self.test_signal, Some(TestSignal::Samples(_)));
        let needs_commits = !plays && self.sink.as_ref().is_some_and(|sink| sink.needs_commits());
        let (mut tx_queue, mut script) = (None, None);
        if let Some(sink) = &mut self.sink {
            let (port, bursts) = builder.port(&mut **sink);
            intake.bursts = bursts;
            if let Some(TestSignal::Samples(samples)) = self.test_signal {
                let (sender, ticks) = ring(1, &receive_waker, &play_waker);
                receive.ticks = Some(sender);
                builder.add(
                    StageKind::Transmit,
                    &play_waker,
                    PlayStage::new(samples, port, ticks, is_live),
                );
            } else {
                if let Some(TestSignal::Script(entries)) = self.test_signal {
                    script = Some(ScriptPlayer::new(
                        entries,
                        params.rates.timing.numerology,
                        is_live,
                        is_real_time,
                    ));
                }
                tx_queue = Some(builder.add_transmitter(port));
            }
        }
        builder.add(StageKind::Receive, &receive_waker, receive);

        let (to_decoders, from_decoders) =
            builder.add_decoders(&self.addresses, tx_queue.is_some());
        let (to_front_end, returned) = ring(SLOTS_IN_FLIGHT, &collector_waker, &front_end_waker);
        let job = |_| Job::new(params.rates.timing, params.antennas, builder.report());
        let (jobs, lead_slots) = (
            (0..SLOTS_IN_FLIGHT).map(job).collect(),
            params.lead_slots(self.config),
        );
        let dispatcher = Dispatcher::new(shared, to_decoders, returned, jobs, lead_slots);
        let summary = &mut front_end_summary;
        match self.timing {
            Timing::Recorded(start) => {
                let front_end = RecordedFrontEnd {
                    shared,
                    intake,
                    sync: TimingFollower::new(phy, params.antennas, start, params.max_cfo_hz),
                    dispatcher,
                    feedback: VecDeque::with_capacity(SLOTS_IN_FLIGHT),
                    ended: false,
                    summary,
                };
                builder.add(StageKind::FrontEnd, &front_end_waker, front_end);
            }
            Timing::Live(sync_setup) => {
                let searcher = phy.searcher(params.antennas, params.max_cfo_hz);
                let mut front_end =
                    LiveFrontEnd::new(shared, intake, dispatcher, *sync_setup, searcher, summary);
                front_end.is_real_time = is_real_time;
                if self.privileges.real_time {
                    front_end.ration_time();
                }
                front_end.committed = needs_commits.then_some(0);
                builder.add(StageKind::FrontEnd, &front_end_waker, front_end);
            }
        }

        let (report, slots) = (
            builder.report(),
            if is_real_time { BOARD_OUTPUT_SLOTS } else { 2 },
        );
        let (to_output, messages) = message_ring(
            slots.min(4) * (report.heard.capacity() + 1),
            slots * report.payloads.capacity(),
            &collector_waker,
            &output_waker,
        );
        let collector = Collector {
            shared,
            combiner: phy.combiner(),
            generation: 0,
            decoders: from_decoders,
            turn: 0,
            current: None,
            discarding: false,
            returned: to_front_end,
            stack_driver: StackDriver::new(shared, self.stack, tx_queue, script),
            emitter: Emitter::new(shared, to_output, is_live, is_real_time, &mut unreadable),
        };
        builder.add(StageKind::Collector, &collector_waker, collector);

        let threading = Threading {
            privileges: &self.privileges,
            is_timed: self.is_timed,
            plays,
            never_blocks,
        };
        let result = builder.run(
            threading,
            &mut Output {
                messages,
                observer,
                shared,
            },
            &output_waker,
        );
        shared.changes.has_ended.store(true, Ordering::SeqCst);
        let samples = shared.samples();
        // After a failure a board must still end its burst, and a file must not take its name.
        let sink = self.sink.filter(|_| result.is_ok() || is_live);
        result.and(sink.map_or(Ok(()), |sink| Ok(sink.finish(samples)?)))?;
        let (levels, sync) = front_end_summary;
        Ok(Summary {
            samples,
            levels,
            sync,
            unreadable,
            bursts: shared.meters.get(Count::Bursts),
            too_late: shared.meters.get(Count::Late),
        })
    }
}
