//! What others have reserved in a pool, and which candidates that leaves (TS 38.214 8.1.4).
//! The steps up to 7 are those of LTE too (TS 36.213 14.1.1.6).
//!
//! Slots here are logical indices that never wrap. Only reservations that can still reach the
//! future are kept, and a selection paints each of them once onto its window.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};

use fastrand::Rng;

use crate::config::mac::Mode2;

/// The longest selection window.
pub(super) const MAX_WINDOW: i64 = 512;
const MAX_RESERVATIONS: usize = 4096;
/// What step 7 adds to the thresholds in each round.
pub(super) const STEP_DB: u8 = 3;

#[derive(Clone, Copy, Default)]
pub(super) struct Period {
    pub(super) ms: u16,
    pub(super) slots: i64,
}

/// One of the resources that an SCI signals.
#[derive(Clone)]
pub(super) struct Reservation {
    pub(super) heard: i64,
    pub(super) index: i64,
    pub(super) subchannels: Range<u8>,
    pub(super) period: Period,
    pub(super) priority: u8,
    pub(super) rsrp_dbm: f32,
}

impl Reservation {
    /// How often the threshold must rise before it no longer excludes a candidate of `priority`.
    fn steps(&self, rules: &Mode2, priority: u8) -> u8 {
        let threshold = rules.rsrp_threshold_dbm[usize::from(self.priority + 8 * priority - 9)];
        ((self.rsrp_dbm - threshold) / f32::from(STEP_DB)).ceil() as u8
    }
}

/// What the MAC asks of the physical layer.
#[derive(Clone, Debug)]
pub(super) struct Query {
    /// n'.
    pub(super) now: i64,
    /// Not empty, and no longer than [`MAX_WINDOW`].
    pub(super) window: RangeInclusive<i64>,
    /// T_scal.
    pub(super) horizon_ms: f32,
    pub(super) priority: u8,
    pub(super) width: u8,
    /// P'_TX and C_resel.
    pub(super) periodic: Option<(i64, i64)>,
}

impl Query {
    /// Gives `hit` each slot of the window whose candidates meet a resource in slot `index`, which
    /// an SCI in slot `heard` signalled with `period` (step 6c).
    fn project(&self, heard: i64, index: i64, period: Period, mut hit: impl FnMut(i64)) {
        let (first, last) = (*self.window.start(), *self.window.end());
        let repeats = match f32::from(period.ms) {
            0.0 => 0,
            ms if ms < self.horizon_ms && self.now - heard <= period.slots => {
                (self.horizon_ms / ms).ceil() as i64
            }
            _ => 1,
        };
        for taken in (0..=repeats).map(|q| index + q * period.slots) {
            match self.periodic {
                _ if taken < first => {}
                None if taken > last => break,
                None => hit(taken),
                Some((own, count)) => {
                    let least = ((taken - last).max(0) + own - 1) / own;
                    let most = ((taken - first) / own).min(count - 1);
                    (least..=most).for_each(|j| hit(taken - j * own));
                }
            }
        }
    }

    /// The last slot that a candidate would use.
    fn reach(&self) -> i64 {
        self.window.end() + self.periodic.map_or(0, |(own, count)| own * (count - 1))
    }
}

#[derive(Clone, Copy, Default)]
struct Row {
    /// It holds no candidates.
    closed: bool,
    unmonitored: bool,
}

pub(super) struct Sensing {
    rules: Mode2,
    subchannels: usize,
    /// As the SCI counts them.
    periods: Vec<Period>,
    /// T0.
    memory: i64,
    reservations: Vec<Reservation>,
    /// The slots that we did not monitor, rising.
    unmonitored: VecDeque<i64>,
    rows: Vec<Row>,
    /// How often the thresholds must rise to free each sub-channel of each slot of the window, and
    /// then each candidate that starts there.
    steps: Vec<u8>,
}

impl Sensing {
    /// `periods` are those that the pool allows, and `memory` is the sensing window.
    pub(super) fn new(rules: Mode2, subchannels: usize, periods: Vec<Period>, memory: i64) -> Self {
        Self {
            rules,
            subchannels,
            periods,
            memory,
            reservations: Vec::with_capacity(MAX_RESERVATIONS),
            unmonitored: VecDeque::with_capacity(memory as usize + 1),
            rows: Vec::with_capacity(MAX_WINDOW as usize),
            steps: Vec::with_capacity(MAX_WINDOW as usize * subchannels),
        }
    }

    /// The pool's period of that index, or else none.
    pub(super) fn period(&self, index: usize) -> Period {
        self.periods.get(index).copied().unwrap_or_default()
    }

    pub(super) fn clear(&mut self) {
        self.reservations.clear();
        self.unmonitored.clear();
    }

    /// Drops what can no longer matter from slot `now` on.
    pub(super) fn forget(&mut self, now: i64) {
        let oldest = now - self.memory;
        (self.reservations).retain(|r| r.heard >= oldest && r.index + r.period.slots >= now);
    }

    /// One that reaches beyond the pool is passed over.
    pub(super) fn reserve(&mut self, reservation: Reservation) {
        if self.rules.sensing
            && self.reservations.len() < MAX_RESERVATIONS
            && usize::from(reservation.subchannels.end) <= self.subchannels
        {
            self.reservations.push(reservation);
        }
    }

    /// Notes a slot that we do not monitor. Slots must rise.
    pub(super) fn miss(&mut self, index: i64) {
        while (self.unmonitored.front()).is_some_and(|&old| old <= index - self.memory) {
            self.unmonitored.pop_front();
        }
        if self.rules.sensing {
            self.unmonitored.push_back(index);
        }
    }

    /// The same for a run of slots, of any length.
    pub(super) fn miss_all(&mut self, indices: Range<i64>) {
        (indices.start.max(indices.end - self.memory)..indices.end).for_each(|it| self.miss(it));
    }

    /// Steps 4 to 7.
    pub(super) fn candidates(&mut self, query: &Query) -> Candidates<'_> {
        self.candidates_among(query, |_| true)
    }

    /// The same where only some slots of the window hold candidates.
    pub(super) fn candidates_among(
        &mut self,
        query: &Query,
        is_open: impl Fn(i64) -> bool,
    ) -> Candidates<'_> {
        let (first, stride) = (*query.window.start(), self.subchannels);
        let len = (query.window.end() + 1 - first) as usize;
        let (rows, steps) = (&mut self.rows, &mut self.steps);
        rows.clear();
        rows.extend(query.window.clone().map(|index| Row {
            closed: !is_open(index),
            ..Row::default()
        }));
        let count = |rows: &[Row], is_kept: fn(&Row) -> bool| {
            rows.iter()
                .filter(|row| !row.closed && is_kept(row))
                .count()
        };
        let open = count(rows, |_| true);
        steps.clear();
        steps.resize(len * stride, 0);

        for &period in self.periods.iter().filter(|period| period.ms > 0) {
            let oldest = (self.unmonitored).partition_point(|&m| m + period.slots < query.now);
            let missed = self.unmonitored.range(oldest..);
            for &m in missed.take_while(|&&m| m + period.slots <= query.reach()) {
                query.project(m, m, period, |y| {
                    rows[(y - first) as usize].unmonitored = true
                });
            }
        }
        let percent = self.rules.min_candidates_percent[usize::from(query.priority - 1)];
        let is_enough = |kept: usize, total: usize| 100 * kept >= percent * total;
        if !is_enough(count(rows, |row| !row.unmonitored), open) {
            rows.iter_mut().for_each(|row| row.unmonitored = false);
        }

        for r in &self.reservations {
            query.project(r.heard, r.index, r.period, |y| {
                let (y, needed) = ((y - first) as usize, r.steps(&self.rules, query.priority));
                for x in r.subchannels.clone() {
                    let cell = &mut steps[y * stride + usize::from(x)];
                    *cell = needed.max(*cell);
                }
            });
        }

        let width = usize::from(query.width);
        let places = stride + 1 - width;
        let mut by_steps = [0u16; 256];
        for (row, cells) in rows.iter().zip(steps.chunks_mut(stride)) {
            for x in 0..places {
                cells[x] = cells[x..x + width].iter().fold(0, |most, &s| s.max(most));
                by_steps[usize::from(cells[x])] += u16::from(!row.unmonitored && !row.closed);
            }
        }
        let (total, mut kept) = (open * places, 0);
        let raised = by_steps.iter().position(|&count| {
            kept += usize::from(count);
            is_enough(kept, total)
        });
        Candidates {
            sensing: self,
            first,
            places,
            total,
            kept,
            raised: raised.map_or(u8::MAX, |steps| steps as u8),
        }
    }
}

/// S_A.
pub(super) struct Candidates<'a> {
    sensing: &'a Sensing,
    first: i64,
    places: usize,
    /// M_total.
    pub(super) total: usize,
    pub(super) kept: usize,
    /// How often the thresholds rose.
    pub(super) raised: u8,
}

impl Candidates<'_> {
    /// The first sub-channels of those in logical slot `index`, which must be one of the window's.
    fn in_slot(&self, index: i64) -> impl Iterator<Item = u8> {
        let (y, sensing) = ((index - self.first) as usize, self.sensing);
        let is_kept = !sensing.rows[y].closed && !sensing.rows[y].unmonitored;
        let cells = &sensing.steps[y * sensing.subchannels..][..self.places * usize::from(is_kept)];
        (0..)
            .zip(cells)
            .filter(|it| *it.1 <= self.raised)
            .map(|it| it.0)
    }

    fn window(&self) -> Range<i64> {
        self.first..self.first + self.sensing.rows.len() as i64
    }

    /// The slots that hold any.
    pub(super) fn slots(&self) -> impl Iterator<Item = i64> {
        self.window()
            .filter(|&index| self.in_slot(index).next().is_some())
    }

    /// The slot and the first sub-channel of each.
    pub(super) fn iter(&self) -> impl Iterator<Item = (i64, u8)> {
        self.window()
            .flat_map(|index| self.in_slot(index).map(move |x| (index, x)))
    }

    pub(super) fn contains(&self, (index, subchannel): (i64, u8)) -> bool {
        self.window().contains(&index) && self.in_slot(index).any(|x| x == subchannel)
    }

    /// A uniform draw from those in the slots that are `usable`.
    pub(super) fn draw(&self, random: &mut Rng, usable: impl Fn(i64) -> bool) -> Option<(i64, u8)> {
        let among = || {
            let slots = self.window().filter(|&index| usable(index));
            slots.flat_map(|index| self.in_slot(index).map(move |x| (index, x)))
        };
        among().nth(random.usize(..among().count().max(1)))
    }

    /// Whether step 6 excludes a resource at the final thresholds for an SCI whose priority may
    /// pre-empt ours. `query` is the one that gave these candidates.
    pub(super) fn is_preempted(&self, query: &Query, (index, subchannel): (i64, u8)) -> bool {
        let query = Query {
            window: index..=index,
            ..*query
        };
        let rules = &self.sensing.rules;
        let urgent_below = query.priority.min(rules.preemption_below_priority);
        self.sensing.reservations.iter().any(|r| {
            let mut meets = false;
            if r.priority < urgent_below
                && r.subchannels.start < subchannel + query.width
                && subchannel < r.subchannels.end
                && r.steps(rules, query.priority) > self.raised
            {
                query.project(r.heard, r.index, r.period, |_| meets = true);
            }
            meets
        })
    }
}
