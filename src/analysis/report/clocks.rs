//! Puts all logs on one time line, whatever their clocks said.
//!
//! A run's UTC can step, lie 1024 weeks early, or differ from that of other vehicles. Between two
//! steps a run has one *clock*. Two things tie clocks together: a test packet that was made by one
//! and arrived by another, and the count of samples, which runs on through a step. Among clocks that
//! are tied together, the most trustworthy keeps its time, and the others are shifted to fit it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::SECOND_US;
use super::entry::{Entry, EntryKind};
use crate::analysis::locator::LEAST_STEP_US;
use crate::event::{SourceId, TestPacketEvent, Utc};
use crate::formats::rollover;

/// Further steps are bridged by the count of samples alone.
const MAX_CLOCKS: usize = 1 << 14;
/// Of the packets that a link carries in this time, the quickest is kept to compare its clocks.
const COMPARISON_US: i64 = 10 * SECOND_US;
const MAX_COMPARISONS: usize = 1 << 20;
/// Clocks that differ by less are left as they are.
const AGREEMENT_US: i64 = SECOND_US / 10;
/// Keeps the difference of any two times from overflowing.
const MAX_TIME_US: i64 = 1 << 60;

fn shifted(time_us: i64, by_us: i64) -> i64 {
    (time_us.saturating_add(by_us)).clamp(-MAX_TIME_US, MAX_TIME_US)
}

/// The time of sample 0, by the clock that stamped `entry`.
fn origin_us(entry: &Entry) -> Option<i64> {
    Some(entry.time_us - entry.elapsed_us?)
}

/// How the clock of an entry relates to that of the one before.
enum ClockChange {
    None,
    Step(i64),
    /// The count of samples did not run on either, so the size of the step is unknown.
    Break,
}

/// The origin and the elapsed time of a run's latest entry.
#[derive(Default)]
struct StepDetector(Option<(i64, i64)>);

impl StepDetector {
    fn take(&mut self, entry: &Entry) -> ClockChange {
        let Some(now) = origin_us(entry).zip(entry.elapsed_us) else {
            return ClockChange::None;
        };
        let before = self.0.replace(now).unwrap_or(now);
        match (now.0 - before.0, now.1 - before.1) {
            (step_us, _) if step_us.abs() < LEAST_STEP_US => ClockChange::None,
            // Events come up to a moment out of order.
            (step_us, passed_us) if passed_us != 0 && passed_us > -SECOND_US => {
                ClockChange::Step(step_us)
            }
            _ => ClockChange::Break,
        }
    }
}

struct ClockSegment {
    /// The vehicle's index and ID.
    vehicle: (usize, Option<SourceId>),
    origin_us: Option<i64>,
    /// The step from the clock before it in its run.
    step_us: Option<i64>,
    /// Its first and its latest time.
    span: [i64; 2],
    has_utc: bool,
    has_position: bool,
    /// The number and the time of the first and the latest test packet that were made by it.
    made: Option<[(u32, i64); 2]>,
    rollover_us: i64,
    /// What fits it to the others, on top of `rollover_us`.
    fit_us: i64,
}

impl ClockSegment {
    fn has_made(&self, source: SourceId, packet: &Comparison) -> bool {
        self.vehicle.1 == Some(source)
            && self.made.is_some_and(|[first, last]| {
                (first.0..=last.0).contains(&packet.sequence)
                    && (first.1..=last.1).contains(&packet.made_us)
            })
    }

    fn shift_us(&self) -> i64 {
        self.rollover_us + self.fit_us
    }
}

/// A test packet as its receiver logged it.
#[derive(Clone, Copy)]
struct Comparison {
    sequence: u32,
    /// When it was made, by the sender's clock.
    made_us: i64,
    /// The time from then until its arrival by the receiver's clock.
    delay_us: i64,
    latency_us: Option<i64>,
}

impl Comparison {
    /// How far the receiver's clock is ahead of the sender's.
    fn lead_us(self) -> i64 {
        let latency_us = self.latency_us.unwrap_or(SECOND_US / 2);
        match self.delay_us {
            us if (-AGREEMENT_US..latency_us + AGREEMENT_US).contains(&us) => 0,
            // A long latency may only show that the two radios count their frames differently.
            us => {
                us - self
                    .latency_us
                    .filter(|&it| it < SECOND_US / 2)
                    .unwrap_or(0)
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Clocks {
    clocks: Vec<ClockSegment>,
    /// The quickest packet for each receiver's clock, sender and period of making.
    comparisons: BTreeMap<(usize, SourceId, i64), Comparison>,
}

impl Clocks {
    /// Finds the clocks of one run, and returns their indices. `logged` are all vehicles' IDs.
    pub(super) fn add_run(
        &mut self,
        vehicle: (usize, Option<SourceId>),
        logged: &[Option<SourceId>],
        mut next: impl FnMut() -> Result<Option<Entry>, String>,
    ) -> Result<Range<usize>, String> {
        let (first, mut steps) = (self.clocks.len(), StepDetector::default());
        while let Some(entry) = next()? {
            let change = steps.take(&entry);
            if self.clocks.len() == first || !matches!(change, ClockChange::None) {
                if self.clocks.len() > first && self.clocks.len() >= MAX_CLOCKS {
                    break;
                }
                self.clocks.push(ClockSegment {
                    vehicle,
                    origin_us: origin_us(&entry),
                    step_us: match change {
                        ClockChange::Step(us) => Some(us),
                        ClockChange::None | ClockChange::Break => None,
                    },
                    span: [entry.time_us; 2],
                    has_utc: entry.has_utc,
                    has_position: false,
                    made: None,
                    rollover_us: 0,
                    fit_us: 0,
                });
            }
            self.note(&entry, logged);
        }
        Ok(first..self.clocks.len())
    }

    /// Takes an entry of the latest clock.
    fn note(&mut self, entry: &Entry, logged: &[Option<SourceId>]) {
        let index = self.clocks.len() - 1;
        let clock = &mut self.clocks[index];
        clock.span[1] = entry.time_us;
        clock.has_position |= entry.position.is_some();
        match &entry.kind {
            EntryKind::Sent(sent) => {
                let packet = (sent.sequence, entry.time_us);
                clock.made.get_or_insert([packet; 2])[1] = packet;
            }
            &EntryKind::Arrived(
                source,
                TestPacketEvent {
                    sequence,
                    latency_ms,
                    sent_utc: Some(Utc(made_us)),
                    ..
                },
            ) if logged.contains(&Some(source)) && self.comparisons.len() < MAX_COMPARISONS => {
                let packet = Comparison {
                    sequence,
                    made_us,
                    delay_us: entry.time_us - made_us,
                    latency_us: latency_ms.map(|ms| (1e3 * ms.clamp(0.0, 1e4)) as i64),
                };
                let key = (index, source, made_us / COMPARISON_US);
                let quickest = self.comparisons.entry(key).or_insert(packet);
                if packet.delay_us < quickest.delay_us {
                    *quickest = packet;
                }
            }
            _ => {}
        }
    }

    /// For each clock, the others that it is tied to: by a packet or not, and by how much more they
    /// must be shifted than it.
    fn ties(&self) -> Vec<Vec<(usize, bool, i64)>> {
        let mut quickest = BTreeMap::<(usize, usize), Comparison>::new();
        let mut from = 0;
        for (&(to, source, _), &packet) in &self.comparisons {
            // The next packet of a link is most likely of the same clock or a later one.
            let mut others = (from..self.clocks.len()).chain(0..from);
            if let Some(found) = others.find(|&it| self.clocks[it].has_made(source, &packet)) {
                from = found;
                let known = quickest.entry((from, to)).or_insert(packet);
                if packet.delay_us < known.delay_us {
                    *known = packet;
                }
            }
        }
        let rollover_us =
            |from: usize, to: usize| self.clocks[to].rollover_us - self.clocks[from].rollover_us;
        let by_packets = quickest.into_iter().map(|((from, to), mut packet)| {
            packet.delay_us += rollover_us(from, to);
            (from, to, true, packet.lead_us())
        });
        let by_samples = self.clocks.iter().enumerate().filter_map(|(to, clock)| {
            let step_us = clock.step_us? + rollover_us(to - 1, to);
            Some((to - 1, to, false, step_us))
        });
        let mut ties = vec![Vec::new(); self.clocks.len()];
        for (from, to, is_packet, lead_us) in by_packets.chain(by_samples) {
            ties[from].push((to, is_packet, -lead_us));
            ties[to].push((from, is_packet, lead_us));
        }
        ties
    }

    /// Works out each clock's shift, once all runs have been added.
    pub(super) fn align(&mut self) {
        let host_ms = jiff::Timestamp::now().as_millisecond();
        for clock in &mut self.clocks {
            if clock.has_utc && clock.has_position {
                clock.rollover_us = 1000 * rollover::correction_ms(clock.span[0] / 1000, host_ms);
            }
        }
        // A clock with a position has been checked against GNSS.
        let mut by_trust = Vec::from_iter(0..self.clocks.len());
        by_trust.sort_by_key(|&index| {
            let it = &self.clocks[index];
            std::cmp::Reverse((it.has_utc, it.has_position, it.span[1] - it.span[0]))
        });
        let (ties, mut is_fitted) = (self.ties(), vec![false; self.clocks.len()]);
        for anchor in by_trust {
            let mut queue = VecDeque::from([(anchor, 0)]);
            while let Some((index, fit_us)) = queue.pop_front() {
                if std::mem::replace(&mut is_fitted[index], true) {
                    continue;
                }
                self.clocks[index].fit_us = fit_us;
                // Packets count first: the samples miss any time in which a computer slept.
                for &(other, is_packet, more_us) in &ties[index] {
                    let next = (other, shifted(fit_us, more_us));
                    match is_packet {
                        true => queue.push_front(next),
                        false => queue.push_back(next),
                    }
                }
            }
        }
    }

    /// What corrects the times of the run with these clocks, and the time at which it began.
    pub(super) fn corrector(&self, run: Range<usize>) -> (Corrector, i64) {
        let clocks = &self.clocks[run];
        let (start_us, shift_us) =
            (clocks.first()).map_or((0, 0), |it| (it.span[0], it.shift_us()));
        let shifts = clocks
            .iter()
            .filter_map(|it| Some((it.origin_us?, it.shift_us())));
        let corrector = Corrector {
            steps: StepDetector::default(),
            shifts: shifts.collect(),
            shift_us,
        };
        (corrector, shifted(start_us, shift_us))
    }

    /// What was wrong with the clocks of one vehicle.
    pub(super) fn warnings(&self, vehicle: usize, name: &str) -> impl Iterator<Item = String> {
        let own = || self.clocks.iter().filter(|it| it.vehicle.0 == vehicle);
        let rollover = own().find(|it| it.rollover_us != 0).map(|it| {
            let weeks = it.rollover_us / 1000 / rollover::WEEK_MS;
            format!("the date of {name} is {weeks} weeks early, as after a GPS week rollover, and has been corrected")
        });
        // A radio's own clock takes over from the computer's with the first samples.
        let pairs = own().zip(own().skip(1));
        let steps = pairs.filter(|(before, _)| before.origin_us != Some(before.span[1]));
        let steps = steps
            .filter_map(|(before, it)| Some(it.step_us? + it.rollover_us - before.rollover_us));
        let steps = Vec::from_iter(steps.filter(|us| us.abs() >= LEAST_STEP_US));
        let step = steps.iter().max_by_key(|us| us.abs()).map(|&us| {
            let how = match steps.len() {
                1 => "by".to_owned(),
                count => format!("{count} times, by up to"),
            };
            let seconds = us as f64 / 1e6;
            format!("the UTC of {name} steps {how} {seconds:+.1} s; its times have been corrected")
        });
        let longest = own().max_by_key(|it| it.span[1] - it.span[0]);
        let offset = longest.filter(|it| it.has_utc && it.fit_us.abs() >= SECOND_US).map(|it| {
            let seconds = -it.fit_us as f64 / 1e6;
            format!("the clock of {name} is {seconds:+.1} s off the others; its times have been corrected")
        });
        rollover.into_iter().chain(step.or(offset))
    }
}

/// Moves the entries of one run onto the common time line.
pub(super) struct Corrector {
    steps: StepDetector,
    /// The shift of each clock, under that clock's origin.
    shifts: BTreeMap<i64, i64>,
    shift_us: i64,
}

impl Corrector {
    pub(super) fn time_us(&mut self, entry: &Entry) -> i64 {
        let known = |origin_us: i64| {
            let near = origin_us - LEAST_STEP_US / 2..origin_us + LEAST_STEP_US / 2;
            self.shifts.range(near).next().map(|it| *it.1)
        };
        let otherwise_us = match self.steps.take(entry) {
            ClockChange::None => return shifted(entry.time_us, self.shift_us),
            ClockChange::Step(step_us) => shifted(self.shift_us, -step_us),
            ClockChange::Break => 0,
        };
        self.shift_us = origin_us(entry).and_then(known).unwrap_or(otherwise_us);
        shifted(entry.time_us, self.shift_us)
    }
}
