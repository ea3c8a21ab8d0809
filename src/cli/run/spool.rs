//! Standard output for a radio that must go on, whatever its reader does.

use std::io::{self, Write};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender, TrySendError, bounded};

use crate::cli::{Failure, tell};
use crate::runtime::{self, Count, PipelineShared};

const CHUNK_BYTES: usize = 1 << 16;
const CHUNKS: usize = 256;
/// Beyond this, what has gathered behind a full queue is dropped.
const MAX_GATHERED_BYTES: usize = 1 << 22;
const FLUSH_INTERVAL: Duration = Duration::from_millis(10);
/// How long a reader gets for the last events.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Discards what is written once the reader has gone.
pub(super) struct IgnoreClosed<'a>(pub(super) &'a mut dyn Write);

impl IgnoreClosed<'_> {
    fn ignore_closed<T>(result: io::Result<T>, instead: T) -> io::Result<T> {
        match result {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(instead),
            result => result,
        }
    }
}

impl Write for IgnoreClosed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Self::ignore_closed(self.0.write(bytes), bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Self::ignore_closed(self.0.flush(), ())
    }
}

/// A buffer that never waits. It is flushed only between lines, so lines are lost whole.
struct Spool<'a> {
    shared: &'a PipelineShared,
    gathered: Vec<u8>,
    chunks: Sender<Vec<u8>>,
    flushed_at: Instant,
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.gathered.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        let is_due =
            || self.gathered.len() >= CHUNK_BYTES || self.flushed_at.elapsed() >= FLUSH_INTERVAL;
        if self.gathered.is_empty() || !is_due() {
            return Ok(());
        }
        self.flushed_at = Instant::now();
        // A short queue of large chunks must not hold more than a long one of small chunks would.
        let is_backed_up = self.chunks.len() * self.gathered.len() > CHUNKS * CHUNK_BYTES;
        if !is_backed_up
            && let Err(TrySendError::Full(chunk)) =
                self.chunks.try_send(std::mem::take(&mut self.gathered))
        {
            self.gathered = chunk;
        }
        if self.gathered.len() > MAX_GATHERED_BYTES {
            let lines = self
                .gathered
                .drain(..)
                .filter(|&byte| byte == b'\n')
                .count();
            self.shared.meters.add(Count::EventsShed, lines as u64);
        }
        Ok(())
    }
}

/// Runs `work` on a thread of its own, and copies what it writes to `out` on this one.
pub(super) fn run(
    shared: &PipelineShared,
    out: &mut dyn Write,
    work: impl FnOnce(&mut dyn Write) -> Result<(), Failure> + Send,
) -> Result<(), Failure> {
    let (chunks, queue) = bounded::<Vec<u8>>(CHUNKS);
    let (alive, printing) = bounded::<()>(0);
    thread::scope(|scope| {
        let radio = move || {
            let mut spool = Spool {
                shared,
                gathered: Vec::new(),
                chunks,
                flushed_at: Instant::now(),
            };
            let result = work(&mut spool);
            let Spool {
                gathered, chunks, ..
            } = spool;
            let _ = chunks.send_timeout(gathered, DRAIN_TIMEOUT);
            drop(chunks);
            if printing.recv_timeout(DRAIN_TIMEOUT) == Err(RecvTimeoutError::Timeout) {
                // The caller's thread is stuck in a write, and only the end of the process frees it.
                tell("the last events are lost: nothing reads standard output");
                std::process::exit(result.is_err().into());
            }
            result
        };
        let radio = thread::Builder::new()
            .name("pc5-radio".into())
            .spawn_scoped(scope, radio);
        let radio =
            radio.map_err(|error| Failure::Failed(format!("cannot start a thread: {error}")))?;
        let printed = queue
            .iter()
            .try_for_each(|chunk| out.write_all(&chunk).and_then(|()| out.flush()));
        drop((queue, alive));
        if let Err(error) = printed.as_ref() {
            tracing::warn!("cannot write the events ({error}); the radio runs on without");
        }
        radio.join().unwrap_or(Err(runtime::Error::Panicked.into()))
    })
}
