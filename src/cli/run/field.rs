//! What a radio does on a drive beside carrying packets: test traffic, and keeping IQ.

use std::io::{BufRead, IsTerminal};
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use crate::analysis::{Locator, TestPacket};
use crate::cli::notebook::{self, HEADING};
use crate::cli::{Failure, arguments, unusable};
use crate::formats::iq::SampleFormat;
use crate::logging::{Snapshots, Trigger};
use crate::node::NodeHandle;
use crate::radio::Stream;
use crate::stack::{Cast, Content, Destination, Layer2Id, Packet};

const MAX_SNAPSHOT_BYTES: f64 = 4e9;
/// This many failed blocks within a tenth of a second, and more than decoded, are a burst.
const BURST_FAILURES: u32 = 5;
const BURST_S: f64 = 0.1;
/// Automatic snapshots keep at least this far apart, so that a bad stretch does not fill the disk.
const HOLD_OFF_S: f64 = 30.0;

#[derive(clap::Args)]
#[group(id = "field")]
pub(super) struct Options {
    /// Send numbered, timed and located packets, for `pc5 report`
    #[arg(long, help_heading = HEADING)]
    pub(super) test_traffic: bool,
    /// How many of them a second, 0.1 to 1000
    #[arg(long, value_name = "HZ", default_value_t = 10.0, value_parser = rate, requires = "test_traffic", help_heading = HEADING)]
    test_rate: f64,
    /// The size of each, with its IP header
    #[arg(long, value_name = "BYTES", default_value_t = 190, requires = "test_traffic", help_heading = HEADING)]
    #[arg(value_parser = clap::value_parser!(u16).range(TestPacket::LEAST_BYTES as i64..=8000))]
    test_bytes: u16,
    /// Keep this much IQ in memory, and save it beside the log on Enter, through the API, when the
    /// timing is lost, and when many blocks fail
    #[arg(long, value_name = "S", value_parser = arguments::seconds, requires = "log", help_heading = HEADING)]
    snapshot_seconds: Option<f64>,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|hz| (0.1..=1000.0).contains(hz))
        .ok_or("give a number from 0.1 to 1000")
}

impl Options {
    pub(super) fn snapshots(
        &self,
        notes: &notebook::Options,
        samples: (Stream, SampleFormat),
    ) -> Result<Option<Snapshots>, Failure> {
        let Some(seconds) = self.snapshot_seconds else {
            return Ok(None);
        };
        let bytes = Snapshots::bytes(samples, seconds);
        if bytes > MAX_SNAPSHOT_BYTES {
            let (gigabytes, most_s) = (bytes / 1e9, (seconds * MAX_SNAPSHOT_BYTES / bytes).floor());
            return Err(unusable(format!(
                "--snapshot-seconds {seconds} would take {gigabytes:.1} GB of memory\n  help: give at most {most_s}"
            )));
        }
        let folder = notes.log.as_deref().unwrap_or(Path::new("."));
        Ok(Some(Snapshots::new(
            folder,
            samples,
            seconds,
            notes.limits().keep_free,
        )))
    }

    pub(super) fn traffic(
        &self,
        sender: (Arc<NodeHandle>, (Destination, Option<u8>)),
        own: Option<Layer2Id>,
        stream: Stream,
    ) -> Option<Traffic> {
        Some(Traffic {
            own: own.filter(|_| self.test_traffic)?,
            sender,
            interval: stream.sample_rate_hz / self.test_rate,
            bytes: self.test_bytes.into(),
            next_sample: None,
            sequence: 0,
        })
    }
}

/// Takes a snapshot on each Enter at the terminal.
pub(super) fn listen_to_keys(trigger: Arc<Trigger>) {
    // A job in the background would be stopped for reading.
    let stdin = std::io::stdin();
    if stdin.is_terminal() && rustix::termios::tcgetpgrp(&stdin) == Ok(rustix::process::getpgrp()) {
        tracing::info!("press Enter to save the last seconds of IQ");
        std::thread::spawn(move || {
            stdin
                .lock()
                .lines()
                .map_while(Result::ok)
                .for_each(|_| drop(trigger.pull("key")))
        });
    }
}

/// Takes snapshots by itself.
pub(super) struct Alarm {
    pub(super) trigger: Arc<Trigger>,
    sample_rate_hz: f64,
    quiet_until: i64,
    /// Where the present count ends, and its failed and decoded blocks.
    window: (i64, u32, u32),
}

impl Alarm {
    pub(super) fn new(trigger: Arc<Trigger>, stream: Stream) -> Self {
        Self {
            trigger,
            sample_rate_hz: stream.sample_rate_hz,
            quiet_until: i64::MIN,
            window: (i64::MIN, 0, 0),
        }
    }

    pub(super) fn ring(&mut self, sample: i64, reason: &'static str) {
        if sample >= self.quiet_until && self.trigger.pull(reason).is_some() {
            self.quiet_until = sample + (HOLD_OFF_S * self.sample_rate_hz) as i64;
        }
    }

    pub(super) fn count_block(&mut self, sample: i64, has_failed: bool) {
        if sample >= self.window.0 {
            self.window = (sample + (BURST_S * self.sample_rate_hz) as i64, 0, 0);
        }
        let (_, failed, decoded) = &mut self.window;
        *(if has_failed {
            &mut *failed
        } else {
            &mut *decoded
        }) += 1;
        if *failed >= BURST_FAILURES && failed > decoded {
            self.ring(sample, "crc_failures");
        }
    }
}

/// The event of a test packet that has been made.
#[derive(Serialize)]
pub(super) struct Made {
    direction: &'static str,
    source: Layer2Id,
    sequence: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    unicast_to: Option<Layer2Id>,
}

/// Makes test packets by the radio's clock, which on a simulated air is not the wall's.
pub(super) struct Traffic {
    sender: (Arc<NodeHandle>, (Destination, Option<u8>)),
    own: Layer2Id,
    /// In samples.
    interval: f64,
    bytes: usize,
    next_sample: Option<f64>,
    sequence: u32,
}

impl Traffic {
    /// `cycle_us` is where `now` lies in the DFN cycle. A packet that finds no room counts as made.
    pub(super) fn poll(
        &mut self,
        now: i64,
        cycle_us: Option<i32>,
        locator: &Locator,
    ) -> Option<Made> {
        // Radios that start together must not make their packets in step.
        let first =
            || now as f64 + self.interval * fastrand::Rng::with_seed(self.own.0.into()).f64();
        let due = *self.next_sample.get_or_insert_with(first);
        if (now as f64) < due {
            return None;
        }
        self.next_sample = Some((due + self.interval).max(now as f64 - self.interval));
        let test = TestPacket {
            sequence: self.sequence,
            unix_us: locator.utc(now).map(|utc| utc.0),
            cycle_us,
            position: locator.position(now),
        };
        self.sequence = self.sequence.wrapping_add(1);
        let (handle, (destination, pqi)) = &self.sender;
        handle.send_or_drop(Packet {
            content: Content::Ip,
            pqi: *pqi,
            ..Packet::new(*destination, test.emit(self.own, self.bytes))
        });
        Some(Made {
            direction: "tx",
            source: self.own,
            sequence: test.sequence,
            unicast_to: (destination.cast == Cast::Unicast).then_some(destination.id),
        })
    }
}
