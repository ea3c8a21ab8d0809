//! Unacknowledged mode (TS 38.322 5.2.2).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::header::{Format, Header};
use super::reassembly::Partial;
use super::{Backlog, distance, wrapped};
use crate::stack::layer2::context::Context;
use crate::stack::layer2::counters::Count;
use crate::stack::layer2::mac_pdu::Writer;

/// In a sparse pool, segments come further apart than t-Reassembly. So a partial SDU is also given
/// the time of this many blocks, twice what HARQ has in flight.
const PATIENCE_BLOCKS: u32 = 32;
/// The longest wait for the next segment of an SDU that nothing has overtaken.
const PATIENCE: Duration = Duration::from_secs(20);
/// After running out of SNs, a sender is sparing with them for this long.
const SPARING: Duration = Duration::from_secs(1);

fn format(sn_bits: u32) -> Format {
    Format {
        is_am: false,
        sn_bits,
    }
}

pub(crate) struct UmSender {
    format: Format,
    lcid: u8,
    /// TX_Next.
    next: u64,
    /// The SDU being sent, how much of it has gone, and when it is due.
    current: Option<(Vec<u8>, usize, Duration)>,
    reordering: Duration,
    /// Until when a segment of each recent SN may still be on its way. If the receiver's window
    /// passed one of those, it would take the late segment for part of a later SDU.
    in_flight: VecDeque<Duration>,
    sparing_until: Duration,
}

impl UmSender {
    pub(crate) fn new(lcid: u8, sn_bits: u32, reordering: Duration) -> Self {
        Self {
            format: format(sn_bits),
            lcid,
            next: 0,
            current: None,
            reordering,
            in_flight: VecDeque::new(),
            sparing_until: Duration::ZERO,
        }
    }

    /// Whether a new SN would leave all that may be in flight within the receiver's window.
    pub(crate) fn may_segment(&self, now: Duration) -> bool {
        self.in_flight.len() < self.window() || self.in_flight[0] <= now
    }

    /// Whether to pad `room` bytes rather than spend a scarce SN on the start of an SDU that would
    /// fit whole in the next block.
    pub(crate) fn would_waste_sn(&self, now: Duration, length: usize, room: usize) -> bool {
        now < self.sparing_until && room < length / 2
    }

    fn window(&self) -> usize {
        1 << (self.format.sn_bits - 1)
    }

    pub(crate) fn can_begin(&self, now: Duration, length: usize, room: usize) -> bool {
        let first = self.format.fit(0..length, length, room);
        self.current.is_none()
            && first.is_some_and(|part| part.end == length || self.may_segment(now))
    }

    pub(crate) fn begin(&mut self, sdu: Vec<u8>, due: Duration) {
        self.current = Some((sdu, 0, due));
    }

    pub(crate) fn backlog(&self) -> Option<Backlog> {
        self.current.as_ref().map(|(sdu, sent, due)| Backlog {
            bytes: self.format.block_bytes(&(*sent..sdu.len())),
            due: *due,
        })
    }

    /// Sends as much of the current SDU as fits, and says how much that was.
    pub(crate) fn send(&mut self, now: Duration, out: &mut Writer) -> Option<usize> {
        let (sdu, sent, _) = self.current.as_mut()?;
        let part = self.format.fit(*sent..sdu.len(), sdu.len(), out.room())?;
        let header = Header {
            poll: false,
            sn: wrapped(self.next, self.format.sn_bits),
            offset: part.start,
            is_last: part.end == sdu.len(),
        };
        self.format.emit(header, &sdu[part.clone()], self.lcid, out);
        *sent = part.end;
        if header.is_last {
            self.current = None;
        }
        if header.is_last && !header.is_whole() {
            self.next += 1;
            if self.in_flight.len() == self.window() {
                self.in_flight.pop_front();
            }
            self.in_flight.push_back(now + self.reordering);
            if !self.may_segment(now) {
                self.sparing_until = now + SPARING;
            }
        }
        Some(part.len())
    }
}

struct Waiting {
    partial: Partial,
    /// The time and the number of the block that last added to it.
    touched: (Duration, u64),
}

/// Unlike the standard's, it takes any SN of the window at any time, since a sender that has
/// restarted uses old ones again.
pub(crate) struct UmReceiver {
    format: Format,
    reassembly: Duration,
    /// RX_Next_Highest.
    next_highest: Option<u64>,
    waiting: BTreeMap<u64, Waiting>,
    held_bytes: usize,
    /// The time and the number of the latest block.
    latest: (Duration, u64),
    /// The least time between two blocks.
    spacing: Duration,
}

impl UmReceiver {
    pub(crate) fn new(sn_bits: u32, reassembly: Duration) -> Self {
        Self::of_format(format(sn_bits), reassembly)
    }

    pub(crate) fn of_format(format: Format, reassembly: Duration) -> Self {
        Self {
            format,
            reassembly,
            next_highest: None,
            waiting: BTreeMap::new(),
            held_bytes: 0,
            latest: (Duration::ZERO, 0),
            spacing: PATIENCE,
        }
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Gives the SDU that `pdu` completes.
    pub(crate) fn receive(&mut self, pdu: &[u8], cx: &mut Context) -> Option<Vec<u8>> {
        let Some((header, body)) = self.format.parse(pdu) else {
            cx.counters.note(Count::Malformed);
            return None;
        };
        if cx.now > self.latest.0 {
            if self.latest.1 > 0 {
                self.spacing = self.spacing.min(cx.now - self.latest.0);
            }
            self.latest = (cx.now, self.latest.1 + 1);
        }
        if header.is_whole() {
            return Some(body.to_vec());
        }
        let count = self.slide_window(header.sn, cx);
        let mut partial = match self.take(count) {
            Some(old) if old.agrees(header, body) && !old.overlaps(header, body) => old,
            Some(old) if old.agrees(header, body) && old.holds(header, body) => {
                cx.counters.note(Count::Duplicates);
                old
            }
            // UM sends no byte twice, so this is another SDU with the same SN.
            Some(_) => {
                cx.counters.note(Count::Incomplete);
                Partial::default()
            }
            None => Partial::default(),
        };
        if partial.add(header, body) {
            return Some(partial.into_sdu());
        }
        self.held_bytes += partial.held_bytes();
        let touched = self.latest;
        self.waiting.insert(count, Waiting { partial, touched });
        None
    }

    fn take(&mut self, count: u64) -> Option<Partial> {
        let partial = self.waiting.remove(&count)?.partial;
        self.held_bytes -= partial.held_bytes();
        Some(partial)
    }

    /// Moves the window on to hold `sn`, and gives its count.
    fn slide_window(&mut self, sn: u32, cx: &mut Context) -> u64 {
        let bits = self.format.sn_bits;
        let window = 1 << (bits - 1);
        let highest = self.next_highest.unwrap_or(2 * window + u64::from(sn));
        let count = highest - window + distance(highest - window, sn, bits);
        let highest = *self.next_highest.insert(highest.max(count + 1));
        while let Some((&oldest, _)) = self.waiting.first_key_value()
            && oldest < highest - window
        {
            self.take(oldest);
            cx.counters.note(Count::Incomplete);
        }
        count
    }

    pub(crate) fn tick(&mut self, cx: &mut Context) {
        let short_wait = PATIENCE.min(self.spacing * PATIENCE_BLOCKS);
        self.waiting.retain(|count, Waiting { partial, touched }| {
            // Waiting longer than needed risks joining it to an SDU of a sender that has restarted.
            let is_overtaken = partial.has_hole() || Some(count + 1) < self.next_highest;
            let wait = match self.latest.1 - touched.1 < PATIENCE_BLOCKS.into() {
                true if is_overtaken => short_wait,
                true => PATIENCE,
                false => Duration::ZERO,
            };
            let is_kept = cx.now - touched.0 < self.reassembly + wait;
            if !is_kept {
                self.held_bytes -= partial.held_bytes();
                cx.counters.note(Count::Incomplete);
            }
            is_kept
        });
    }
}
