//! What the nodes of an air share: each one's bursts, and how far it has sent and listened.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::Clock;
use crate::dsp::Complex32;
use crate::radio::Delivery;

/// How far one source may run ahead of the slowest, which bounds the bursts kept for that one.
const SPREAD_S: f64 = 0.004;
/// Room for each node's bursts. It grows only if a node sends further ahead than this.
const STORE_S: f64 = 0.016;
/// One for each symbol in the store at 120 kHz.
const STORE_BURSTS: usize = 1792;

struct Node {
    /// What it sends before this sample is settled.
    committed: i64,
    /// Where its bursts lie, in time order.
    bursts: VecDeque<Range<i64>>,
    /// Their samples, end to end.
    samples: VecDeque<Complex32>,
    /// For each source, the first of this node's samples that it may yet ask for.
    wanted_from: Vec<i64>,
    /// When its source's next sample is; `None` once that has ended.
    listening_s: Option<f64>,
}

impl Node {
    fn forget_unwanted(&mut self) {
        let wanted = self.wanted_from.iter().copied().min().unwrap_or(i64::MAX);
        while let Some(burst) = self.bursts.front_mut().filter(|burst| burst.start < wanted) {
            let kept_from = wanted.min(burst.end);
            self.samples.drain(..(kept_from - burst.start) as usize);
            burst.start = kept_from;
            if burst.is_empty() {
                self.bursts.pop_front();
            }
        }
    }

    /// Each burst's part within `span`: where it lies in the span, and where in `samples`.
    fn overlaps(&self, span: Range<i64>) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let mut stored = 0;
        let begun = self
            .bursts
            .iter()
            .take_while(move |burst| burst.start < span.end);
        begun.filter_map(move |burst| {
            let (start, end) = (burst.start.max(span.start), burst.end.min(span.end));
            let burst_origin = burst.start - stored;
            stored += burst.end - burst.start;
            let from = |origin: i64| (start - origin) as usize..(end - origin) as usize;
            (start < end).then(|| (from(span.start), from(burst_origin)))
        })
    }
}

pub(super) struct Medium {
    clocks: Vec<Clock>,
    nodes: Mutex<Vec<Node>>,
    changed: Condvar,
}

fn store_len(clock: Clock) -> usize {
    (STORE_S * clock.sample_rate_hz) as usize
}

impl Medium {
    /// Every node starts out having committed to its first `committed` samples.
    pub(super) fn new(clocks: &[Clock], committed: i64) -> Self {
        let node = |clock: &Clock| Node {
            committed,
            bursts: VecDeque::with_capacity(STORE_BURSTS),
            samples: VecDeque::with_capacity(store_len(*clock)),
            wanted_from: vec![i64::MIN; clocks.len()],
            listening_s: Some(clock.start_s),
        };
        Self {
            clocks: clocks.to_vec(),
            nodes: Mutex::new(clocks.iter().map(node).collect()),
            changed: Condvar::new(),
        }
    }

    /// A node that panics lets go of the air as it unwinds, so a poisoned lock must still open.
    fn wait_until(&self, ready: impl Fn(&[Node]) -> bool) -> MutexGuard<'_, Vec<Node>> {
        let nodes = self.nodes.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = self.changed.wait_while(nodes, |nodes| !ready(nodes));
        waited.unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut [Node]) -> T) -> T {
        let result = change(&mut self.wait_until(|_| true));
        self.changed.notify_all();
        result
    }

    pub(super) fn commit(&self, node: usize, sample: i64) {
        self.change(|nodes| nodes[node].committed = nodes[node].committed.max(sample));
    }

    pub(super) fn send(&self, node: usize, first: i64, burst: &[Complex32]) -> Delivery {
        // A node is paced by what it hears. One that does not listen is held back here instead.
        let room = store_len(self.clocks[node]) / 2;
        drop(self.wait_until(|nodes| {
            nodes[node].listening_s.is_some() || nodes[node].samples.len() <= room
        }));
        self.change(|nodes| {
            let node = &mut nodes[node];
            let end = first.checked_add(burst.len() as i64);
            let Some(end) = end.filter(|_| first >= node.committed) else {
                return Delivery::Late;
            };
            if !burst.is_empty() {
                node.bursts.push_back(first..end);
                node.samples.extend(burst);
                node.committed = end;
                node.forget_unwanted();
            }
            Delivery::Queued
        })
    }

    /// Records that `listener` has read up to its sample `next`, and for each other node the
    /// first sample that it still wants.
    pub(super) fn advance(
        &self,
        listener: usize,
        next: i64,
        wanted: impl Iterator<Item = (usize, i64)>,
    ) {
        self.change(|nodes| {
            nodes[listener].listening_s = Some(self.clocks[listener].time_s(next));
            for (sender, first) in wanted.chain([(listener, next)]) {
                nodes[sender].wanted_from[listener] = first;
                nodes[sender].forget_unwanted();
            }
        });
    }

    pub(super) fn stop_listening(&self, listener: usize) {
        self.change(|nodes| {
            nodes[listener].listening_s = None;
            for node in nodes {
                node.wanted_from[listener] = i64::MAX;
                node.forget_unwanted();
            }
        });
    }

    /// Commits keep sources together only while their nodes send. This holds for those that do not.
    pub(super) fn wait_for_stragglers(&self, listener: usize) {
        drop(self.wait_until(|nodes| {
            let earliest_s = nodes[listener].listening_s.unwrap_or(f64::MIN) - SPREAD_S;
            let mut times_s = nodes.iter().filter_map(|node| node.listening_s);
            times_s.all(|time_s| time_s >= earliest_s)
        }));
    }

    /// Waits until `sender`'s samples from `first` on are settled, and fills `sent` with them.
    /// Returns false, and leaves `sent` alone, if they are all silence.
    pub(super) fn copy_sent(&self, sender: usize, first: i64, sent: &mut [Complex32]) -> bool {
        let span = first..first + sent.len() as i64;
        let nodes = self.wait_until(|nodes| nodes[sender].committed >= span.end);
        let mut overlaps = nodes[sender].overlaps(span).peekable();
        if overlaps.peek().is_none() {
            return false;
        }
        sent.fill(Complex32::ZERO);
        for (within, stored) in overlaps {
            // The store is a ring, so a burst can lie in two pieces.
            let (older, newer) = nodes[sender].samples.as_slices();
            let seam = older.len();
            let older = &older[stored.start.min(seam)..stored.end.min(seam)];
            let newer = &newer[stored.start.saturating_sub(seam)..stored.end.saturating_sub(seam)];
            let (head, tail) = sent[within].split_at_mut(older.len());
            head.copy_from_slice(older);
            tail.copy_from_slice(newer);
        }
        true
    }

    /// Silences `heard`, which starts at `node`'s sample `first`, wherever that node sends.
    pub(super) fn mute_while_sending(&self, node: usize, first: i64, heard: &mut [Complex32]) {
        let span = first..first + heard.len() as i64;
        let nodes = self.wait_until(|nodes| nodes[node].committed >= span.end);
        for (within, _) in nodes[node].overlaps(span) {
            heard[within].fill(Complex32::ZERO);
        }
    }

    /// The room that any node's samples have ever taken.
    #[cfg(test)]
    pub(super) fn largest_store_s(&self) -> f64 {
        let nodes = self.wait_until(|_| true);
        let stores = nodes.iter().zip(&self.clocks);
        let seconds =
            stores.map(|(node, clock)| node.samples.capacity() as f64 / clock.sample_rate_hz);
        seconds.fold(0.0, f64::max)
    }
}
