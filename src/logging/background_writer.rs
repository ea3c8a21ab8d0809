//! Writes on a thread of its own, so that a slow disk or pipe holds no radio up.

use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::runtime::{ROOM_POLL, lock};

const WRITE_INTERVAL: Duration = Duration::from_millis(100);
const MAX_WAITING_BYTES: usize = 16 << 20;
/// How long the last bytes get behind a live radio.
const FINAL_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
struct PendingBytes {
    bytes: Vec<u8>,
    is_closed: bool,
}

pub(super) struct BackgroundWriter {
    what: &'static str,
    is_live: bool,
    pending: Arc<Mutex<PendingBytes>>,
    thread: JoinHandle<Result<(), String>>,
    /// Records that found no room.
    dropped: u64,
}

impl BackgroundWriter {
    /// `write` is called some ten times a second with whole records, perhaps none, and with whether
    /// they are the last. Its first error ends the writing.
    pub(super) fn start(
        what: &'static str,
        is_live: bool,
        mut write: impl FnMut(&[u8], bool) -> Result<(), String> + Send + 'static,
    ) -> Self {
        let pending = Arc::<Mutex<PendingBytes>>::default();
        let shared = pending.clone();
        let thread = thread::spawn(move || {
            let mut bytes = Vec::new();
            loop {
                bytes.clear();
                let is_last = {
                    let mut pending = lock(&shared);
                    std::mem::swap(&mut bytes, &mut pending.bytes);
                    pending.is_closed
                };
                let written =
                    write(&bytes, is_last).map_err(|cause| format!("{what} has stopped: {cause}"));
                if let (Err(error), true) = (&written, is_live) {
                    tracing::warn!("{error}. The radio runs on");
                }
                if written.is_err() || is_last {
                    return written;
                }
                thread::park_timeout(WRITE_INTERVAL);
            }
        });
        Self {
            what,
            is_live,
            pending,
            thread,
            dropped: 0,
        }
    }

    /// A record is written whole or not at all. Only a recording waits for room.
    pub(super) fn add(&mut self, record: &[u8]) {
        while !self.thread.is_finished() {
            let mut pending = lock(&self.pending);
            if pending.bytes.len() < MAX_WAITING_BYTES {
                return pending.bytes.extend_from_slice(record);
            } else if self.is_live {
                return self.dropped += 1;
            }
            drop(pending);
            self.thread.thread().unpark();
            thread::sleep(ROOM_POLL);
        }
    }

    /// On a live radio, what went wrong has been told, and is no failure of the run.
    pub(super) fn finish(self) -> Result<(), String> {
        lock(&self.pending).is_closed = true;
        self.thread.thread().unpark();
        if !self.is_live {
            return self
                .thread
                .join()
                .unwrap_or_else(|_| Err(format!("{} failed", self.what)));
        }
        let began = Instant::now();
        while !self.thread.is_finished() && began.elapsed() < FINAL_WAIT {
            thread::sleep(ROOM_POLL);
        }
        if self.dropped > 0 || !self.thread.is_finished() {
            tracing::warn!(
                "{} was too slow, and lacks {} records or more",
                self.what,
                self.dropped
            );
        }
        Ok(())
    }
}
