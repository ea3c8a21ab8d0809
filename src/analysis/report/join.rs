//! Works out what became of each test packet.
//!
//! If the sender's log is there, every packet is known with the slots in which it went out, and
//! the receiver's log says what else those held. Otherwise, gaps in the numbers are the losses.

use std::collections::{HashMap, VecDeque};

use super::entry::{Entry, What};
use super::statistics::{Outcome, Statistics, Unit};
use super::timeline::Track;
use crate::analysis::cause::{Cause, Sender, Trace};
use crate::stack::Position;

const SECOND_US: i64 = 1_000_000;
/// How long a packet has to arrive, with the difference between the vehicles' clocks.
const PATIENCE_US: i64 = 3 * SECOND_US;
/// A packet from the last moments of either log had no chance to show in it.
const LAST_MOMENTS_US: i64 = SECOND_US / 2;
/// A sender that was heard with less is on the edge of our range.
const EDGE_SNR_DB: f32 = 10.0;
/// Across a longer silence, nobody knows where the sender was.
const MAX_RECKONING_US: i64 = 10 * SECOND_US;
/// A greater jump in the numbers is a restart or damage: it would take over 1,000 packets a second.
const LEAST_INTERVAL_US: i64 = 900;
const MAX_SENDERS: usize = 4096;
const MAX_REMEMBERED_LOSSES: usize = 1024;

type SlotKey = (u16, u8);
type Verdict = (Cause, Option<Sender>);

/// What a vehicle's log has in one slot.
#[derive(Default)]
struct SlotLog {
    time_us: i64,
    traces: Vec<Trace>,
    failures: Vec<(Trace, Verdict)>,
}

/// What a vehicle has had from one sender.
#[derive(Default)]
struct Heard {
    /// The latest block's time, SNR, and RSRP in dBFS and dBm.
    latest: Option<(i64, f32, Option<f32>, Option<f32>)>,
    /// The latest test packet's number, time and origin.
    packet: Option<(u32, i64, Option<Position>)>,
    /// Since that packet.
    losses: Vec<(i64, Verdict)>,
    /// Those that wait for the sender's own record: number, time, latency and RSRP.
    arrivals: VecDeque<(u32, i64, Option<f64>, Option<f32>)>,
    /// The times and SNRs of the latest seconds' blocks.
    levels: VecDeque<(i64, f32)>,
}

struct Vehicle {
    id: Option<Sender>,
    /// The times that its present run is known to cover.
    running: std::ops::Range<i64>,
    track: Track,
    slots: HashMap<SlotKey, SlotLog>,
    heard: HashMap<Sender, Heard>,
    outages: VecDeque<(i64, Cause)>,
}

/// A test packet in its sender's log.
struct Sent {
    vehicle: usize,
    time_us: i64,
    sequence: u32,
    unicast_to: Option<Sender>,
    transmissions: Vec<(SlotKey, Trace)>,
}

pub(super) struct Join<'a> {
    vehicles: Vec<Vehicle>,
    sent: VecDeque<Sent>,
    statistics: Statistics,
    each: &'a mut dyn FnMut(&Outcome),
    /// The greatest that a packet shows between two logged vehicles.
    clock_error_us: i64,
}

impl Vehicle {
    fn slot_mut(&mut self, key: SlotKey, time_us: i64) -> &mut SlotLog {
        let slot = self.slots.entry(key).or_default();
        if (time_us - std::mem::replace(&mut slot.time_us, time_us)).abs() > SECOND_US {
            slot.traces.clear();
            slot.failures.clear();
        }
        slot
    }

    fn heard_mut(&mut self, source: Sender, now_us: i64) -> &mut Heard {
        if self.heard.len() >= MAX_SENDERS && !self.heard.contains_key(&source) {
            let time_of = |heard: &Heard| heard.latest.map_or(i64::MIN, |it| it.0);
            let mut times: Vec<_> = self.heard.values().map(time_of).collect();
            let median = *times.select_nth_unstable(MAX_SENDERS / 2).1;
            self.heard
                .retain(|_, heard| time_of(heard) > median.min(now_us));
        }
        self.heard.entry(source).or_default()
    }

    fn outage_near(&self, time_us: i64) -> Option<Cause> {
        // What is shed is told up to a second later, and a new timing takes a moment to settle.
        let is_near = |&&(then, cause): &&(i64, Cause)| match cause {
            Cause::Shed => (0..=SECOND_US).contains(&(then - time_us)),
            _ => (then - time_us).abs() < SECOND_US / 5,
        };
        self.outages.iter().find(is_near).map(|it| it.1)
    }

    /// Why this vehicle got nothing from one transmission.
    fn explain(&self, sent: &Sent, source: Sender, (key, trace): &(SlotKey, Trace)) -> Verdict {
        let heard = self.heard.get(&source);
        let slot = self
            .slots
            .get(key)
            .filter(|it| (it.time_us - sent.time_us).abs() < 5 * SECOND_US);
        if let Some(slot) = slot {
            let is_it = |it: &Trace| {
                !it.is_own
                    && (it.pool, &it.subchannels) == (trace.pool, &trace.subchannels)
                    && it.source.is_none_or(|it| it.may_be(source))
            };
            if let Some((_, verdict)) = slot.failures.iter().find(|failure| is_it(&failure.0)) {
                return *verdict;
            }
            let expected = Trace {
                rsrp_dbfs: heard.and_then(|it| it.latest?.2),
                ..trace.clone()
            };
            if let Some(verdict) = expected.blame(slot.traces.iter().filter(|it| !is_it(it))) {
                return verdict;
            }
        }
        let levels = heard.into_iter().flat_map(|it| &it.levels);
        let nearest = levels.min_by_key(|it| (it.0 - sent.time_us).abs());
        let is_plain = nearest
            .is_some_and(|it| (it.0 - sent.time_us).abs() < SECOND_US && it.1 >= EDGE_SNR_DB);
        let by_level = if is_plain {
            Cause::Unknown
        } else {
            Cause::TooWeak
        };
        (self.outage_near(sent.time_us).unwrap_or(by_level), None)
    }
}

impl<'a> Join<'a> {
    pub(super) fn new(
        names: Vec<(String, Option<Sender>)>,
        each: &'a mut dyn FnMut(&Outcome),
    ) -> Self {
        let vehicle = |&(_, id): &(String, Option<Sender>)| Vehicle {
            id,
            running: 0..0,
            track: Track::default(),
            slots: HashMap::new(),
            heard: HashMap::new(),
            outages: VecDeque::new(),
        };
        Self {
            vehicles: names.iter().map(vehicle).collect(),
            sent: VecDeque::new(),
            statistics: Statistics::new(names.into_iter().map(|it| it.0).collect()),
            each,
            clock_error_us: 0,
        }
    }

    fn tell(&mut self, outcome: Outcome) {
        (self.each)(&outcome);
        self.statistics.add(&outcome);
    }

    fn outcome(
        &self,
        unit: Unit,
        receiver: usize,
        time_us: i64,
        sender: Option<Sender>,
    ) -> Outcome {
        Outcome {
            unit,
            receiver,
            time_us,
            sender,
            position: self.vehicles[receiver].track.at(time_us),
            distance_m: None,
            loss: None,
            latency_ms: None,
            rsrp_dbm: None,
        }
    }

    /// `next_us` is the time of the vehicle's next entry in the same run.
    pub(super) fn take(&mut self, index: usize, entry: Entry, next_us: Option<i64>) {
        let Entry { time_us, slot, .. } = entry;
        while let Some(sent) = pop_if(&mut self.sent, |it| it.time_us + PATIENCE_US < time_us) {
            self.judge(&sent);
        }
        let vehicle = &mut self.vehicles[index];
        if entry.is_first {
            vehicle.running = time_us..time_us;
            // What was sent while it was not running is no loss.
            vehicle
                .heard
                .values_mut()
                .for_each(|heard| heard.packet = None);
        }
        vehicle.running.end = vehicle.running.end.max(next_us.unwrap_or(time_us));
        if let Some(position) = entry.position {
            vehicle.track.add(time_us, position);
        }
        self.statistics.note(index, time_us, entry.position);
        match entry.what {
            What::Block {
                trace,
                test_sequences,
                ..
            } if trace.is_own => {
                let Some(key) = slot else { return };
                let own = self.sent.iter_mut().rev().filter(|it| it.vehicle == index);
                let carried = own.filter(|it| test_sequences.contains(&it.sequence));
                for sent in carried.take(test_sequences.len()) {
                    sent.transmissions.push((
                        key,
                        Trace {
                            is_own: false,
                            ..trace.clone()
                        },
                    ));
                }
                vehicle.slot_mut(key, time_us).traces.push(trace);
            }
            What::Block {
                trace,
                crc_ok,
                distance_m,
                snr_db,
                rsrp_dbm,
                ..
            } => {
                if let (Some(source), Some(snr_db)) = (trace.source, snr_db) {
                    let heard = vehicle.heard_mut(source, time_us);
                    heard.latest = Some((time_us, snr_db, trace.rsrp_dbfs, rsrp_dbm));
                    if heard
                        .levels
                        .back()
                        .is_none_or(|it| time_us - it.0 > SECOND_US / 20)
                    {
                        heard.levels.push_back((time_us, snr_db));
                        pop_if(&mut heard.levels, |it| it.0 + 2 * PATIENCE_US < time_us);
                    }
                }
                let (source, rsrp_dbfs) = (trace.source, trace.rsrp_dbfs);
                if let Some(key) = slot {
                    vehicle.slot_mut(key, time_us).traces.push(trace);
                }
                self.statistics.add_level(distance_m, rsrp_dbm, rsrp_dbfs);
                if crc_ok {
                    let outcome = self.outcome(Unit::Block, index, time_us, source);
                    self.tell(Outcome {
                        distance_m,
                        rsrp_dbm,
                        ..outcome
                    });
                }
            }
            What::Loss {
                trace,
                has_failed,
                cause,
                with,
                distance_m,
            } => {
                let source = trace.source;
                let losses = source
                    .and_then(|source| vehicle.heard.get_mut(&source))
                    .map(|it| &mut it.losses);
                if let Some(losses) = losses.filter(|it| it.len() < MAX_REMEMBERED_LOSSES) {
                    losses.push((time_us, (cause, with)));
                }
                if let Some(key) = slot.filter(|_| has_failed) {
                    vehicle
                        .slot_mut(key, time_us)
                        .failures
                        .push((trace, (cause, with)));
                }
                let outcome = self.outcome(Unit::Block, index, time_us, source);
                self.tell(Outcome {
                    distance_m,
                    loss: Some((cause, with)),
                    ..outcome
                });
            }
            What::Sent {
                sequence,
                unicast_to,
            } => self.sent.push_back(Sent {
                vehicle: index,
                time_us,
                sequence,
                unicast_to,
                transmissions: Vec::new(),
            }),
            What::Arrived {
                source,
                sequence,
                latency_ms,
                sent_us,
                sent_from,
            } => {
                let is_logged = |it: &Vehicle| {
                    it.id == Some(source) && it.running.contains(&sent_us.unwrap_or(time_us))
                };
                let has_log = self.vehicles.iter().any(|it| it.id == Some(source));
                if let Some(sent_us) = sent_us.filter(|_| has_log) {
                    let error_us = time_us
                        - sent_us
                        - (1e3 * latency_ms.unwrap_or(0.0).clamp(0.0, 1e4)) as i64;
                    self.clock_error_us = self.clock_error_us.max(error_us.abs());
                }
                if self.vehicles.iter().any(is_logged) {
                    let heard = self.vehicles[index].heard_mut(source, time_us);
                    heard.arrivals.push_back((
                        sequence,
                        time_us,
                        latency_ms,
                        heard.latest.and_then(|it| it.3),
                    ));
                    pop_if(&mut heard.arrivals, |it| it.1 + 3 * PATIENCE_US < time_us);
                    heard.packet = None;
                    heard.losses.clear();
                } else {
                    self.statistics.has_unlogged_senders |= !has_log;
                    self.count_gap(index, source, (sequence, time_us, sent_from), latency_ms);
                }
                self.statistics
                    .add_arrival(Unit::Packet(sequence), index, source, time_us);
            }
            What::Load(cbr) => self.statistics.add_load(index, time_us, cbr),
            What::Fault { source, words } => self.statistics.add_fault(source, words),
            What::Outage(cause) => {
                vehicle.outages.truncate(63);
                vehicle.outages.push_front((time_us, cause));
            }
            What::Other => {}
        }
    }

    /// Takes a packet whose sender's log is missing, and those that it shows to have been lost.
    fn count_gap(
        &mut self,
        index: usize,
        source: Sender,
        packet: (u32, i64, Option<Position>),
        latency_ms: Option<f64>,
    ) {
        let (sequence, time_us, there) = packet;
        let heard = self.vehicles[index].heard_mut(source, time_us);
        let before = heard.packet.replace(packet);
        if before.is_some_and(|it| it.0 == sequence) {
            return;
        }
        let (losses, latest) = (std::mem::take(&mut heard.losses), heard.latest);
        let outcome = |join: &Self, sequence, time_us, there: Option<Position>| {
            let outcome = join.outcome(Unit::Packet(sequence), index, time_us, Some(source));
            Outcome {
                distance_m: outcome
                    .position
                    .zip(there)
                    .map(|(here, there)| here.distance_m(there)),
                ..outcome
            }
        };
        let is_gap = |it: &(u32, i64, _)| {
            it.0 < sequence
                && i64::from(sequence - it.0 - 1) * LEAST_INTERVAL_US <= time_us - it.1 + SECOND_US
        };
        if let Some((last, last_us, was_there)) = before.filter(is_gap) {
            let (span_us, steps) = (time_us - last_us, f64::from(sequence - last));
            let is_far = span_us > SECOND_US || latest.is_some_and(|it| it.1 < EDGE_SNR_DB);
            for lost in last + 1..sequence {
                let share = f64::from(lost - last) / steps;
                let then_us = last_us + (share * span_us as f64) as i64;
                let path = was_there.zip(there).filter(|_| span_us <= MAX_RECKONING_US);
                let near = losses
                    .iter()
                    .filter(|it| ((it.0 - then_us) as f64).abs() < 0.6 * span_us as f64 / steps);
                let told = near.map(|it| it.1).find(|it| it.0 != Cause::Unknown);
                let otherwise = if is_far {
                    Cause::TooWeak
                } else {
                    Cause::Unknown
                };
                let outage = self.vehicles[index].outage_near(then_us);
                self.tell(Outcome {
                    loss: told.or(Some((outage.unwrap_or(otherwise), None))),
                    ..outcome(self, lost, then_us, path.map(|(a, b)| a.towards(b, share)))
                });
            }
        }
        let rsrp_dbm = latest.and_then(|it| it.3);
        self.tell(Outcome {
            latency_ms,
            rsrp_dbm,
            ..outcome(self, sequence, time_us, there)
        });
    }

    fn judge(&mut self, sent: &Sent) {
        let covers = |it: &Vehicle| {
            it.running.start <= sent.time_us && sent.time_us + LAST_MOMENTS_US <= it.running.end
        };
        let sender = &self.vehicles[sent.vehicle];
        let (Some(source), true, there) =
            (sender.id, covers(sender), sender.track.at(sent.time_us))
        else {
            return;
        };
        for index in (0..self.vehicles.len()).filter(|&index| index != sent.vehicle) {
            let receiver = &self.vehicles[index];
            if !covers(receiver) || sent.unicast_to.is_some_and(|to| Some(to) != receiver.id) {
                continue;
            }
            let mut arrivals = receiver
                .heard
                .get(&source)
                .into_iter()
                .flat_map(|it| &it.arrivals);
            let arrival = arrivals
                .find(|it| it.0 == sent.sequence && (it.1 - sent.time_us).abs() <= PATIENCE_US);
            let mut outcome = self.outcome(
                Unit::Packet(sent.sequence),
                index,
                sent.time_us,
                Some(source),
            );
            outcome.distance_m = outcome
                .position
                .zip(there)
                .map(|(here, there)| here.distance_m(there));
            match arrival {
                Some(&(_, _, latency_ms, rsrp_dbm)) => {
                    (outcome.latency_ms, outcome.rsrp_dbm) = (latency_ms, rsrp_dbm)
                }
                None => {
                    // Our own transmission is to blame only if no other try was lost for another reason.
                    let verdicts = sent
                        .transmissions
                        .iter()
                        .map(|it| receiver.explain(sent, source, it));
                    let rank =
                        |it: &Verdict| (it.0 == Cause::Unknown, it.0 == Cause::OwnTransmission);
                    outcome.loss = verdicts.min_by_key(rank).or(Some((Cause::NotSent, None)));
                }
            }
            self.tell(outcome);
        }
    }

    pub(super) fn finish(mut self) -> Statistics {
        while let Some(sent) = self.sent.pop_front() {
            self.judge(&sent);
        }
        if self.clock_error_us > SECOND_US {
            self.statistics.warnings.push(format!(
                "the vehicles' clocks differ by up to {:.1} s, so packets may count as lost that were not; \
                 give each radio --gpsd, or report on each log alone",
                self.clock_error_us as f64 / 1e6
            ));
        }
        self.statistics
    }
}

fn pop_if<T>(queue: &mut VecDeque<T>, is_old: impl Fn(&T) -> bool) -> Option<T> {
    queue.front().filter(|it| is_old(it))?;
    queue.pop_front()
}
