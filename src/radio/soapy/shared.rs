//! What the source, the sink and the supervisor tell each other.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::connection::TxConnection;
use crate::radio::Health;

#[derive(Default)]
pub(super) struct BoardShared {
    pub(super) health: Arc<Health>,
    /// The sink only ever tries this lock. The supervisor takes it while the board is away, because a
    /// board cannot be opened again until its last stream is closed, and the sink may be idle.
    pub(super) transmitter: Mutex<Option<TxConnection>>,
    pub(super) is_transmitter_broken: AtomicBool,

    /// The source has been read, so the supervisor need no longer drain the stream.
    pub(super) is_wanted: AtomicBool,
    pub(super) is_closing: AtomicBool,
    /// Whether `origin_ns` holds.
    pub(super) is_streaming: AtomicBool,
    /// The board's time at sample 0.
    pub(super) origin_ns: AtomicI64,
    /// The sample after the newest that the source has given out.
    pub(super) position: AtomicU64,

    /// Counts the breaks in the board's time.
    pub(super) epoch: AtomicU64,
    /// The era after the one in which `utc_offset_ns` was measured; 0 if it never was.
    pub(super) utc_known_until: AtomicU64,
    /// UTC less the board's time.
    pub(super) utc_offset_ns: AtomicI64,
    pub(super) is_disciplined: AtomicBool,

    /// The bits of the greatest I or Q, outside our own bursts, since the supervisor last looked.
    pub(super) peak: AtomicU32,
    /// How many samples that is the peak of.
    pub(super) measured: AtomicU64,
    pub(super) own_bursts: OwnBursts,
}

/// Roughly where our own bursts lie. They leak into the receiver, and must not set its gain.
pub(super) struct OwnBursts {
    /// For each cell of samples, at its number modulo the length: that number plus 1, if marked.
    cells: Box<[AtomicU64]>,
}

impl Default for OwnBursts {
    fn default() -> Self {
        Self {
            cells: (0..Self::CELLS).map(|_| AtomicU64::new(0)).collect(),
        }
    }
}

impl OwnBursts {
    const CELL: u64 = 512;
    /// The cells span 68 ms at 61.44 MS/s.
    const CELLS: u64 = 8192;
    /// This margin allows for a TX-to-RX offset that has not been measured.
    const MARGIN: u64 = 256;

    fn cells(&self, samples: Range<u64>) -> impl Iterator<Item = (&AtomicU64, u64)> {
        (samples.start / Self::CELL..samples.end.div_ceil(Self::CELL))
            .map(|cell| (&self.cells[(cell % Self::CELLS) as usize], cell + 1))
    }

    pub(super) fn mark(&self, samples: Range<u64>) {
        let widened = samples.start.saturating_sub(Self::MARGIN)..samples.end + Self::MARGIN;
        (self.cells(widened)).for_each(|(cell, mark)| cell.store(mark, Relaxed));
    }

    pub(super) fn touch(&self, samples: Range<u64>) -> bool {
        (self.cells(samples)).any(|(cell, mark)| cell.load(Relaxed) == mark)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_marks_its_own_time_and_no_later_lap() {
        let own = OwnBursts::default();
        own.mark(10_000..20_000);
        assert!(own.touch(9_000..9_900) && own.touch(20_100..20_101));
        assert!(!own.touch(0..9_000) && !own.touch(21_000..10_000_000));
    }
}
