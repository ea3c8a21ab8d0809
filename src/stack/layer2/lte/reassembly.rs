//! One receiving RLC UM entity (TS 36.322 5.1.2.2): it drops repeats and joins segments.
//!
//! An SDU goes up as soon as it is whole. The standard's entity would hold it back until all
//! earlier PDUs have come or timed out, which only delays a safety message.

use std::hash::{DefaultHasher, Hasher};
use std::time::Duration;

use super::pdcp::MAX_PDU_BYTES;
use super::rlc::{Pdu, SN_MODULUS};
use crate::stack::layer2::context::Context;
use crate::stack::layer2::counters::Count;

/// UM_Window_Size.
const WINDOW: i64 = 16;
/// A retransmission is at most 15 logical subframes late. What comes later than this is new,
/// whatever its SN says: the sender may have restarted, or been out of range.
const REORDERING: Duration = Duration::from_millis(40);
/// Segments can be a whole reservation period apart, which is up to a second.
pub(super) const PATIENCE: Duration = Duration::from_millis(1200);

/// A run of an SDU's segments. Counts are sequence numbers that do not wrap.
struct Run {
    first_count: i64,
    last_count: i64,
    has_start: bool,
    has_end: bool,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Reassembly {
    highest_count: i64,
    /// When that came; `None` before the first PDU.
    pub(super) advanced_at: Option<Duration>,
    /// By SN: the count and a digest of the latest PDU.
    seen: [Option<(i64, u64)>; SN_MODULUS as usize],
    runs: Vec<Run>,
}

impl Reassembly {
    /// The SDUs that `bytes` complete.
    pub(super) fn receive(&mut self, bytes: &[u8], cx: &mut Context) -> Vec<Vec<u8>> {
        let Some(pdu) = Pdu::parse(bytes) else {
            cx.counters.note(Count::Malformed);
            return Vec::new();
        };
        let Some(count) = self.admit(pdu.sn, bytes, cx.now) else {
            cx.counters.note(Count::Duplicates);
            return Vec::new();
        };
        let (mut sdus, last) = (Vec::new(), pdu.pieces.len() - 1);
        for (index, piece) in pdu.pieces.iter().enumerate() {
            let run = self.join(Run {
                first_count: count,
                last_count: count,
                has_start: index > 0 || !pdu.starts_inside,
                has_end: index < last || !pdu.ends_inside,
                bytes: piece.to_vec(),
            });
            match run.has_start && run.has_end {
                _ if run.bytes.len() > MAX_PDU_BYTES => cx.counters.note(Count::Malformed),
                true => sdus.push(run.bytes),
                false => self.runs.push(run),
            }
        }
        self.give_up_before(self.highest_count - WINDOW, cx);
        sdus
    }

    /// Drops the runs that lack a PDU from before `oldest_count`.
    pub(super) fn give_up_before(&mut self, oldest_count: i64, cx: &mut Context) {
        self.runs.retain(|run| {
            let lacking = match run.has_start {
                true => run.last_count + 1,
                false => run.first_count - 1,
            };
            let is_lost = lacking < oldest_count;
            cx.counters
                .add(Count::Incomplete, usize::from(is_lost && run.has_start));
            !is_lost
        });
    }

    /// The count of a PDU; `None` if it has been here before.
    fn admit(&mut self, sn: u8, bytes: &[u8], now: Duration) -> Option<i64> {
        let mut hasher = DefaultHasher::new();
        hasher.write(bytes);
        let (digest, modulus) = (hasher.finish(), i64::from(SN_MODULUS));
        let behind = (self.highest_count - i64::from(sn)).rem_euclid(modulus);
        let is_within = |time| self.advanced_at.is_some_and(|then| now <= then + time);
        let seen = &mut self.seen[usize::from(sn)];
        let mut count = self.highest_count - behind;
        let earlier = seen.filter(|&(earlier, _)| earlier == count);
        match earlier {
            Some((_, same)) if same == digest && behind < WINDOW && is_within(REORDERING) => {
                return None;
            }
            None if behind < WINDOW && is_within(REORDERING) => {}
            // Nothing that waits may be joined to a PDU after a gap of unknown length.
            _ if behind < WINDOW || !is_within(PATIENCE) => count += 2 * modulus,
            _ => count += modulus,
        }
        *seen = Some((count, digest));
        if count > self.highest_count {
            (self.highest_count, self.advanced_at) = (count, Some(now));
        }
        Some(count)
    }

    /// Adds to `run` those that wait on either side of it.
    fn join(&mut self, mut run: Run) -> Run {
        let follows = |later: &Run, earlier: &Run| {
            !earlier.has_end && !later.has_start && earlier.last_count + 1 == later.first_count
        };
        let append = |mut earlier: Run, later: Run| {
            earlier.bytes.extend(later.bytes);
            (earlier.last_count, earlier.has_end) = (later.last_count, later.has_end);
            earlier
        };
        if let Some(index) = self.runs.iter().position(|other| follows(&run, other)) {
            run = append(self.runs.swap_remove(index), run);
        }
        if let Some(index) = self.runs.iter().position(|other| follows(other, &run)) {
            run = append(run, self.runs.swap_remove(index));
        }
        run
    }
}
