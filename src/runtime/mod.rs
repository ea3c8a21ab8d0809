//! The one pipeline behind every command: real-time stages joined by lock-free rings.
//!
//! ```text
//! radio ─▶ receive ═▶ front end ═▶ decoders ═▶ collector and stack ═▶ transmit ─▶ radio
//!                         ▲                      ║   ║
//!                         ╚══════ verdicts ══════╝   ╚═▶ output, on the caller's thread
//! ```
//!
//! Time is virtual: a stage waits for its neighbours, and nothing is dropped.

mod collector;
mod condition;
mod cut;
mod front_end;
mod history;
mod job;
mod rates;
mod reference;
mod ring;
mod schedule;
mod stages;
mod sync;
mod tracker;
mod transmit;
mod uplink;

pub(crate) use condition::Levels;
pub(crate) use rates::Rates;
pub(crate) use sync::{Notice, SyncSummary, Timing};
pub(crate) use transmit::BurstWriter;

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use self::collector::{Collector, Message};
use self::job::{Block, Job};
use self::ring::{Bell, MessageReceiver, message_ring, ring};
use self::schedule::{Stage, Step, Task};
use self::sync::SLOTS_IN_FLIGHT;
use self::uplink::Uplink;
use crate::event::Event;
use crate::phy::Phy;
use crate::radio::{RadioError, Sink, Source};
use crate::stack::Ue;

/// More decoders than slots in flight would only wait.
pub(crate) const MAX_THREADS: usize = SLOTS_IN_FLIGHT;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Radio(#[from] RadioError),
    #[error("cannot write the events: {0}")]
    Output(#[from] io::Error),
    #[error("a stage of the pipeline panicked; this is a bug in pc5")]
    Panicked,
}

/// Takes the results, on the caller's thread.
pub(crate) trait Observer {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()>;

    fn notice(&mut self, notice: Notice);

    /// No result is waiting, and the radio has given `samples` so far.
    fn caught_up(&mut self, _samples: u64) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Transmitter<'a> {
    /// With one antenna.
    pub(crate) sink: &'a mut dyn Sink,
    /// Without one, only silence is sent.
    pub(crate) ue: Option<Ue>,
}

pub(crate) struct Pipeline<'a> {
    /// Set up for `rates.timing`.
    pub(crate) phy: &'a dyn Phy,
    pub(crate) rates: Rates,
    pub(crate) source: &'a mut dyn Source,
    pub(crate) transmitter: Option<Transmitter<'a>>,
    pub(crate) timing: Timing,
    pub(crate) max_cfo_hz: f32,
    /// Of decoders. With 1, all stages take turns on the caller's thread.
    pub(crate) threads: usize,
}

/// Signals that were plainly there, but failed their CRC.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Unreadable {
    pub(crate) controls: u64,
    pub(crate) syncs: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary {
    /// As the radio counts.
    pub(crate) samples: u64,
    pub(crate) levels: Levels,
    pub(crate) sync: SyncSummary,
    pub(crate) unreadable: Unreadable,
    /// Our transmissions whose time had passed.
    pub(crate) too_late: u64,
}

struct Output<'a> {
    messages: MessageReceiver<Message>,
    observer: &'a mut dyn Observer,
    samples: &'a AtomicU64,
}

impl Stage for Output<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        while let Some(message) = self.messages.receive() {
            match message {
                (Message::Event(event), payload) => self.observer.event(&event, payload)?,
                (Message::Notice(notice), _) => self.observer.notice(notice),
            }
        }
        self.observer
            .caught_up(self.samples.load(Ordering::Relaxed))?;
        Ok(Step::idle_or_done(self.messages.is_finished()))
    }
}

impl Pipeline<'_> {
    /// Runs until the source ends, and then ends the sink at the same sample.
    pub(crate) fn run(mut self, observer: &mut dyn Observer) -> Result<Summary, Error> {
        let (phy, rates, antennas) = (self.phy, self.rates, self.source.stream().antennas);
        let threads = self.threads.clamp(1, MAX_THREADS);
        let (samples, too_late) = (AtomicU64::new(0), AtomicU64::new(0));
        let (mut front_end_summary, mut unreadable) = Default::default();
        let [
            receive_bell,
            front_end_bell,
            collector_bell,
            transmit_bell,
            output_bell,
        ] = Default::default();
        let mut tasks = Vec::new();
        let mut add_task = |name, bell: &Bell, stage| {
            tasks.push(Task {
                name,
                bell: bell.clone(),
                stage,
            })
        };

        let block_len = rates.to_radio(rates.timing.longest_slot_len() as i64) as usize;
        let blocks = if threads == 1 { 1 } else { 4 };
        let (full, full_blocks) = ring(blocks, &receive_bell, &front_end_bell);
        let (mut empty_blocks, empty) = ring(blocks, &front_end_bell, &receive_bell);
        for _ in 0..blocks {
            empty_blocks.send(Block {
                antennas: job::buffers(antennas, block_len),
                len: 0,
            });
        }
        let receive = stages::Receive {
            source: self.source,
            empty,
            full,
            samples: &samples,
        };
        add_task("receive", &receive_bell, Box::new(receive));

        let (mut to_decoders, mut from_decoders, mut decoders) =
            (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..threads {
            let bell = Bell::default();
            let (sender, input) = ring(SLOTS_IN_FLIGHT, &front_end_bell, &bell);
            let (output, receiver) = ring(SLOTS_IN_FLIGHT, &bell, &collector_bell);
            to_decoders.push(sender);
            from_decoders.push(receiver);
            decoders.push((
                bell,
                stages::Decode {
                    decoder: phy.decoder(antennas),
                    input,
                    output,
                },
            ));
        }
        let (to_front_end, returned) = ring(SLOTS_IN_FLIGHT, &collector_bell, &front_end_bell);
        let front_end = front_end::FrontEnd {
            timing: rates.timing,
            conditioner: condition::Conditioner::new(rates, antennas, block_len),
            history: history::History::new(
                antennas,
                sync::HISTORY_SLOTS * rates.timing.longest_slot_len(),
            ),
            sync: sync::Synchroniser::new(phy, antennas, self.timing, self.max_cfo_hz),
            full_blocks,
            empty_blocks,
            decoders: to_decoders,
            turn: 0,
            returned,
            spare: (0..SLOTS_IN_FLIGHT)
                .map(|_| Job::new(phy, antennas))
                .collect(),
            verdicts: VecDeque::with_capacity(SLOTS_IN_FLIGHT),
            keeps_time: self
                .transmitter
                .as_ref()
                .is_some_and(|transmitter| transmitter.sink.needs_commits()),
            owes_time: false,
            ended: false,
            summary: &mut front_end_summary,
        };
        add_task("front-end", &front_end_bell, Box::new(front_end));
        for (bell, decoder) in decoders {
            add_task("decoder", &bell, Box::new(decoder));
        }

        let report = phy.report();
        let max_bytes = report.payloads.capacity();
        // Room for two of the fullest slots, each with a notice.
        let (to_output, messages) = message_ring(
            2 * (report.heard.capacity() + 1),
            2 * max_bytes,
            &collector_bell,
            &output_bell,
        );
        let (uplink, transmit) = (self.transmitter.as_mut())
            .map(|Transmitter { sink, ue }| {
                let (sender, orders) = message_ring(
                    8 * Uplink::MAX_ORDERS,
                    2 * max_bytes,
                    &collector_bell,
                    &transmit_bell,
                );
                let writer = BurstWriter::new(phy, rates, 1);
                let transmit = transmit::Transmit {
                    writer,
                    sink: &mut **sink,
                    orders,
                    too_late: &too_late,
                };
                (
                    Uplink::new(ue.take(), rates.timing, sender, max_bytes, &too_late),
                    transmit,
                )
            })
            .unzip();
        let collector = Collector {
            rates,
            combiner: phy.combiner(),
            decoders: from_decoders,
            turn: 0,
            returned: to_front_end,
            messages: to_output,
            current: None,
            discarding: false,
            now: 0,
            uplink,
            unreadable: &mut unreadable,
        };
        add_task("collector", &collector_bell, Box::new(collector));
        if let Some(transmit) = transmit {
            add_task("transmit", &transmit_bell, Box::new(transmit));
        }

        let mut output = Output {
            messages,
            observer,
            samples: &samples,
        };
        match threads {
            1 => schedule::in_turn(tasks, &mut output)?,
            _ => schedule::in_parallel(tasks, &mut output, &output_bell)?,
        }
        let samples = samples.into_inner();
        if let Some(transmitter) = self.transmitter {
            transmitter.sink.finish(samples)?;
        }
        let (levels, sync) = front_end_summary;
        Ok(Summary {
            samples,
            levels,
            sync,
            unreadable,
            too_late: too_late.into_inner(),
        })
    }
}
