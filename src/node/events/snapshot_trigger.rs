//! Takes a snapshot of the IQ when the timing is lost, and when many blocks fail.

use std::io;

use crate::event::{Direction, Envelope, Event, SyncReason};
use crate::logging::{EventSink, Trigger};

/// This many failed blocks within a tenth of a second, and more than decoded, are a burst.
const BURST_FAILURES: u32 = 5;
const BURST_S: f64 = 0.1;
/// Automatic snapshots keep at least this far apart, so that a bad stretch does not fill the disk.
const HOLD_OFF_S: f64 = 30.0;

pub(super) struct SnapshotTrigger<'a> {
    trigger: &'a Trigger,
    sample_rate_hz: f64,
    quiet_until: i64,
    /// The sample at which the present count ends, and its failed and decoded blocks.
    window: (i64, u32, u32),
}

impl<'a> SnapshotTrigger<'a> {
    pub(super) fn new(trigger: &'a Trigger, sample_rate_hz: f64) -> Self {
        Self {
            trigger,
            sample_rate_hz,
            quiet_until: i64::MIN,
            window: (i64::MIN, 0, 0),
        }
    }

    fn take_snapshot(&mut self, sample: i64, reason: &'static str) {
        if sample >= self.quiet_until && self.trigger.request(reason).is_some() {
            self.quiet_until = sample + (HOLD_OFF_S * self.sample_rate_hz) as i64;
        }
    }

    fn count_block(&mut self, sample: i64, has_failed: bool) {
        if sample >= self.window.0 {
            self.window = (sample + (BURST_S * self.sample_rate_hz) as i64, 0, 0);
        }
        let (_, failed, decoded) = &mut self.window;
        *failed += u32::from(has_failed);
        *decoded += u32::from(!has_failed);
        if *failed >= BURST_FAILURES && failed > decoded {
            self.take_snapshot(sample, "crc_failures");
        }
    }
}

impl EventSink for SnapshotTrigger<'_> {
    fn event(&mut self, Envelope { event, .. }: &Envelope) -> io::Result<()> {
        match event {
            Event::Pssch(it) if it.direction == Direction::Rx && !it.shed && !it.likely_repeat => {
                self.count_block(it.time.sample, it.payload.is_empty());
            }
            Event::Sync(it)
                if matches!(it.what.reason, SyncReason::Holdover | SyncReason::Lost) =>
            {
                self.take_snapshot(it.time.sample, "sync_lost");
            }
            _ => {}
        }
        Ok(())
    }
}
