//! The one pipeline behind every command: real-time stages joined by lock-free rings.
//!
//! ```text
//! radio ─▶ receive ═▶ front end ═▶ decoders ═▶ collector and stack ═▶ transmit ─▶ radio
//!                         ▲                      ║   ║
//!                         ╚══════ verdicts ══════╝   ╚═▶ output, on the caller's thread
//! ```
//!
//! With a recording or a simulated radio, time is virtual: a stage waits for its neighbours, and
//! nothing is dropped. A board is never made to wait: work is shed, and counted.

mod exec;
mod job;
mod notice;
mod rates;
mod rx;
mod shared;
mod timing;
mod tx;
mod wiring;

pub(crate) use exec::privileges::Privileges;
pub(crate) use exec::queue::{QueueReceiver, QueueSender, ROOM_POLL, queue};
pub(crate) use notice::Notice;
pub(crate) use rates::{RateError, Rates};
pub(crate) use rx::condition::Levels;
pub(crate) use shared::meters::{Count, Histogram, StageKind};
pub(crate) use shared::scope::ScopeSnapshot;
pub(crate) use shared::{CellTiming, PipelineParams, PipelineShared, lock};
pub(crate) use timing::controller::SyncSetup;
pub(crate) use timing::follower::SyncSummary;
pub(crate) use tx::script::ScriptedTx;
pub(crate) use tx::stack_driver::{Ports, Stack};
pub(crate) use tx::transmit::BurstWriter;

use std::io;

use crate::config::Config;
use crate::event::{SlotTime, TimedRecord};
use crate::phy::Phy;
use crate::radio::file::IqSink;
use crate::radio::{RadioError, Sink, Source};
use crate::stack::Addresses;
use crate::stack::ue::Decision;
use crate::time::Slot;

/// More decoders than slots in flight would only wait.
const MAX_THREADS: usize = timing::follower::SLOTS_IN_FLIGHT;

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
    fn event(&mut self, event: &TimedRecord, payload: &[u8]) -> io::Result<()>;

    fn notice(&mut self, notice: Notice) -> io::Result<()>;

    fn decision(&mut self, _moment: SlotTime, _decision: &Decision) -> io::Result<()> {
        Ok(())
    }

    /// No result is waiting, and the radio has given `samples` so far.
    fn caught_up(&mut self, _samples: u64) -> io::Result<()> {
        Ok(())
    }
}

/// Where slot timing comes from.
pub(crate) enum Timing {
    /// From whatever a recording holds. Its sample 0 may be known to begin a slot.
    Recorded(Option<Slot>),
    Live(Box<SyncSetup>),
}

/// What is sent beside the stack's own transmissions, or in place of them.
pub(crate) enum TestSignal<'a> {
    Script(QueueReceiver<ScriptedTx>),
    Samples(tx::play::Samples<'a>),
}

pub(crate) struct Pipeline<'a> {
    pub(crate) config: &'a Config,
    /// Set up for that configuration and the panel's rates.
    pub(crate) phy: &'a dyn Phy,
    pub(crate) shared: &'a PipelineShared,
    pub(crate) source: &'a mut dyn Source,
    pub(crate) timing: Timing,
    /// With one antenna.
    pub(crate) sink: Option<&'a mut dyn Sink>,
    pub(crate) stack: Option<Stack>,
    /// Whose blocks are never shed.
    pub(crate) addresses: Addresses,
    pub(crate) test_signal: Option<TestSignal<'a>>,
    pub(crate) recorder: Option<&'a mut dyn IqSink>,
    pub(crate) privileges: Privileges,
    /// Whether the stages' time is counted.
    pub(crate) is_timed: bool,
}

impl<'a> Pipeline<'a> {
    /// One that only listens.
    pub(crate) fn new(
        config: &'a Config,
        phy: &'a dyn Phy,
        shared: &'a PipelineShared,
        source: &'a mut dyn Source,
        timing: Timing,
    ) -> Self {
        Self {
            config,
            phy,
            shared,
            source,
            timing,
            sink: None,
            stack: None,
            addresses: Addresses::default(),
            test_signal: None,
            recorder: None,
            privileges: Privileges::default(),
            is_timed: false,
        }
    }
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
    pub(crate) bursts: u64,
    /// Our transmissions whose time had passed.
    pub(crate) too_late: u64,
}
