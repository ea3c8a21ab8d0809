//! Other radios' faults, as far as a listener can be sure of them.

use std::collections::VecDeque;

use super::channel::Channel;
use super::loss_classifier::LossClassifier;
use super::neighbours::{Neighbour, Neighbours};
use crate::event::{CastType, Fault, Psfch, Record, SourceId, TimedRecord, Violation};

/// A lasting fault is told this often, and timing, frequency and occupancy are judged as often.
const INTERVAL_S: f64 = 1.0;
/// Transmissions that an average needs before it is judged.
const LEAST_HEARD: u64 = 8;
/// A sender may be 0.1 ppm off, so may we, and 280 km/h between us add 0.26 ppm.
const MAX_FREQUENCY_ERROR: f64 = 0.5e-6;
/// A sender may be 0.4 µs off and so may we. What is left is for echoes.
const MAX_EARLY_S: f64 = 1.5e-6;
/// A sender whose distance is unknown may be this late by its flight: 1.5 km.
const MAX_FLIGHT_S: f64 = 5e-6;
const LIGHT_M_PER_S: f64 = 299_792_458.0;
/// The sender measures its own CBR, and its window lies elsewhere than ours.
const OCCUPANCY_SLACK: f32 = 1.25;
/// An answer can fail to come for a good reason that a listener cannot see, but hardly so often.
const UNANSWERED_IN_A_ROW: u32 = 4;
/// A radio that is silent for longer may have been switched off and on again meanwhile.
const RESTART_S: f64 = 0.25;
/// A radio that is silent for longer than this is taken to have gone.
const ABSENT_S: f64 = 2.0;
/// A radio that is heard with less might have answered unheard.
const PLAIN_SNR_DB: f32 = 10.0;

/// The fault, with the clause that has the requirement.
fn fault(channel: &Channel, source: SourceId, fault: Violation, detail: String) -> Fault {
    let [nr, lte] = match fault {
        Violation::TimingError => ["TS 38.133 12.2", "TS 36.133 13.2"],
        Violation::FrequencyError => ["TS 38.101-1 6.4E.1", "TS 36.101 6.5.1G"],
        Violation::OccupancyOverLimit => ["TS 38.214 8.1.6", "TS 36.213 14.1.1.4B"],
        Violation::PsfchMissing | Violation::PsfchWrongResource => ["TS 38.213 16.3"; 2],
        Violation::Other(_) => [""; 2],
    };
    Fault {
        source,
        fault,
        clause: if channel.is_nr() { nr } else { lte }.into(),
        detail,
    }
}

/// A PSSCH that asked for feedback.
struct FeedbackRequest {
    /// The first samples of its slot and of the answer's.
    pssch_sample: i64,
    psfch_sample: i64,
    resource: Psfch,
    sender: Option<SourceId>,
    /// The low byte of a unicast destination.
    addressee: Option<u8>,
    is_checked: bool,
}

#[derive(Default)]
pub(super) struct ComplianceMonitor {
    /// With GNSS, our own timing and frequency are the reference; otherwise the median radio is.
    pub(super) has_gnss_timing: bool,
    requests: VecDeque<FeedbackRequest>,
    /// Recent PSFCH, each with its sample and its RSRP. One that we sent has no RSRP.
    answers: VecDeque<(i64, Psfch, Option<f32>)>,
}

/// Whether a check is due again, in which case `checked_at` becomes `now`.
fn is_due(channel: &Channel, checked_at: &mut Option<i64>, now: i64) -> bool {
    let is_due = checked_at.is_none_or(|then| now - then >= channel.samples_in(INTERVAL_S));
    *checked_at = if is_due { Some(now) } else { *checked_at };
    is_due
}

impl ComplianceMonitor {
    pub(super) fn take(
        &mut self,
        channel: &Channel,
        event: &TimedRecord,
        source: Option<SourceId>,
    ) {
        if let Record::Psfch(psfch) = event.record {
            self.answers.push_back((
                event.sample,
                psfch,
                event.measurements.map(|it| it.rsrp_dbfs),
            ));
        } else if let (Record::Pssch(pssch), Some((slots, resource))) =
            (event.record, channel.answer_to(event))
        {
            let unicast = pssch
                .sci2
                .filter(|sci| sci.cast_type() == CastType::Unicast);
            self.requests.push_back(FeedbackRequest {
                pssch_sample: event.sample,
                psfch_sample: event.sample + (slots as f64 * channel.slot_len()) as i64,
                resource,
                sender: source,
                addressee: unicast.map(|sci| sci.destination_id as u8),
                is_checked: false,
            });
        }
    }

    /// Judges a radio that has just been heard. `cbr` is that of the pool.
    pub(super) fn check_sender(
        &self,
        channel: &Channel,
        neighbours: &mut Neighbours,
        source: SourceId,
        (cbr, distance_m): (f32, Option<f64>),
    ) -> Vec<Fault> {
        let it = neighbours.entry(source);
        let now = it.last_sample;
        while it
            .used
            .front()
            .is_some_and(|used| used.0 <= now - channel.samples_in(1.0))
        {
            it.used.pop_front();
        }
        let mut faults = Vec::new();
        let mut add = |kind, detail| faults.push(fault(channel, source, kind, detail));
        if let Some(detail) = over_limit(channel, it, cbr) {
            add(Violation::OccupancyOverLimit, detail);
        }
        if let Some(detail) = missing_answers(channel, it) {
            add(Violation::PsfchMissing, detail);
        }
        if it.heard < LEAST_HEARD || !is_due(channel, &mut it.checked_at[0], now) {
            return faults;
        }
        let (cfo_hz, delay_samples) = (it.cfo_hz, it.delay_samples);
        let usual = |value: fn(&Neighbour) -> f32| {
            let is_known = |it: &&Neighbour| {
                it.heard >= LEAST_HEARD / 2 && now - it.last_sample < channel.samples_in(ABSENT_S)
            };
            let mut values: Vec<_> = neighbours.0.values().filter(is_known).map(value).collect();
            values.sort_by(f32::total_cmp);
            match self.has_gnss_timing {
                true => Some((0.0, "GNSS")),
                false => {
                    (values.len() >= 3).then(|| (values[values.len() / 2], "most other radios"))
                }
            }
        };
        if let Some((usual_hz, measure)) = usual(|it| it.cfo_hz) {
            let error = f64::from(cfo_hz - usual_hz) / channel.carrier.center_frequency_hz as f64;
            if error.abs() > MAX_FREQUENCY_ERROR {
                let (hz, ppm) = (cfo_hz - usual_hz, error * 1e6);
                add(
                    Violation::FrequencyError,
                    format!("{hz:+.0} Hz, or {ppm:+.2} ppm, from {measure}"),
                );
            }
        }
        if let Some((usual_samples, measure)) = usual(|it| it.delay_samples) {
            let late_s = f64::from(delay_samples - usual_samples) / channel.sample_rate_hz;
            let flight_s = match (distance_m, self.has_gnss_timing) {
                (Some(metres), true) => [metres / LIGHT_M_PER_S; 2],
                (None, true) => [0.0, MAX_FLIGHT_S],
                (_, false) => [-0.5 * MAX_FLIGHT_S, MAX_FLIGHT_S],
            };
            if !(flight_s[0] - MAX_EARLY_S..=flight_s[1] + MAX_EARLY_S).contains(&late_s) {
                let known_s = (flight_s[0] == flight_s[1]).then_some(flight_s[0]);
                let error_s = late_s - known_s.unwrap_or(0.0);
                let side = if error_s > 0.0 { "after" } else { "before" };
                let less = known_s.map_or(String::new(), |s| {
                    format!(", allowing {:.1} µs for its distance", s * 1e6)
                });
                add(
                    Violation::TimingError,
                    format!("{:.1} µs {side} {measure}{less}", error_s.abs() * 1e6),
                );
            }
        }
        faults
    }

    /// Judges the answers that were due before `now`.
    pub(super) fn check_feedback(
        &mut self,
        channel: &Channel,
        neighbours: &mut Neighbours,
        loss_classifier: &LossClassifier,
        now: i64,
    ) -> Vec<(i64, Fault)> {
        let (half, mut faults) = (channel.slot_len() as i64 / 2, Vec::new());
        for index in 0..self.requests.len() {
            let request = &mut self.requests[index];
            if request.psfch_sample + half > now || std::mem::replace(&mut request.is_checked, true)
            {
                continue;
            }
            let request = &self.requests[index];
            let Some(responder) = request
                .addressee
                .and_then(|byte| neighbours.latest_with(byte))
            else {
                continue;
            };
            let is_then = |sample: i64| (sample - request.psfch_sample).abs() < half;
            let answers = || self.answers.iter().filter(|it| is_then(it.0));
            let others = || self.requests.iter().filter(|it| is_then(it.psfch_sample));
            let is_on = |a: &Psfch, b: &Psfch| a.shares_resource_with(*b);
            let it = neighbours.entry(responder);
            if answers().any(|answer| is_on(&answer.1, &request.resource)) {
                (it.unanswered, it.unanswered_since) = (0, None);
                continue;
            }
            // A radio hears nothing while it sends, and may listen for feedback instead of giving it.
            let is_excused = loss_classifier.has_sent(channel, request.pssch_sample, responder)
                || others()
                    .any(|other| other.sender.is_some_and(|sender| sender.may_be(responder)));
            let is_plain = it.latest.snr_db > PLAIN_SNR_DB
                && now - it.last_sample < channel.samples_in(ABSENT_S)
                && !loss_classifier.was_in_outage(request.psfch_sample)
                && answers().all(|answer| answer.2.is_some());
            if !is_plain || is_excused {
                continue;
            }
            let is_stray = |answer: &&(i64, Psfch, Option<f32>)| {
                others()
                    .all(|other| other.addressee.is_some() && !is_on(&answer.1, &other.resource))
            };
            let Some((_, stray, _)) = answers().find(is_stray) else {
                // Silence is no fault of a radio that is off, so this waits until it is heard again.
                it.unanswered_since.get_or_insert((it.last_sample, 0)).1 += 1;
                continue;
            };
            it.unanswered += 1;
            if it.unanswered >= UNANSWERED_IN_A_ROW && is_due(channel, &mut it.checked_at[1], now) {
                let Psfch { prb, m0, .. } = request.resource;
                let detail = format!(
                    "an answer came on PRB {} with m0 {}, not on PRB {prb} with m0 {m0}",
                    stray.prb, stray.m0
                );
                let fault = fault(channel, responder, Violation::PsfchWrongResource, detail);
                faults.push((request.psfch_sample, fault));
            }
        }
        while self
            .requests
            .front()
            .is_some_and(|it| it.psfch_sample + 4 * half < now)
        {
            self.requests.pop_front();
        }
        while self.answers.front().is_some_and(|it| it.0 + 4 * half < now) {
            self.answers.pop_front();
        }
        faults
    }
}

/// Judges the answers that a radio has left out, now that a transmission shows it to be still on.
fn missing_answers(channel: &Channel, it: &mut Neighbour) -> Option<String> {
    let ((since, count), now) = (it.unanswered_since.take()?, it.last_sample);
    it.unanswered = match now - since {
        silence if silence < channel.samples_in(RESTART_S) => it.unanswered + count,
        // One restart explains any number of them, but not one in each of several silences.
        silence if silence < channel.samples_in(ABSENT_S) => it.unanswered + 1,
        _ => 0,
    };
    (it.unanswered >= UNANSWERED_IN_A_ROW && is_due(channel, &mut it.checked_at[1], now))
        .then(|| format!("{} unicast blocks in a row got no answer", it.unanswered))
}

/// Judges the pool and the priority of a radio's latest transmission.
fn over_limit(channel: &Channel, it: &mut Neighbour, cbr: f32) -> Option<String> {
    let &(now, pool, _, priority) = it.used.back()?;
    let limit = channel.cr_limit(pool, priority, cbr)?;
    if !it.heard.is_multiple_of(LEAST_HEARD) {
        return None;
    }
    let counted = it
        .used
        .iter()
        .filter(|used| used.1 == pool && used.3 >= priority);
    let cr = counted.map(|used| f32::from(used.2)).sum::<f32>() / channel.cells_per_s(pool)?;
    (cr > OCCUPANCY_SLACK * limit && is_due(channel, &mut it.checked_at[2], now)).then(|| {
        let priority = priority + 1;
        format!("a CR of {cr:.3} at priority {priority}, where a CBR of {cbr:.2} allows {limit}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_long_silence_is_a_restart_and_several_are_a_fault() {
        let config = crate::config::Config::load("n47-10mhz".as_ref()).unwrap();
        let channel = Channel::new(&config, 15.36e6);
        // Each is a silence in seconds, with the blocks that went unanswered in it.
        let is_reported = |silences: &[(f64, u32)]| {
            let mut it = Neighbour::default();
            silences.iter().any(|&(seconds, count)| {
                it.unanswered_since = Some((it.last_sample, count));
                it.last_sample += channel.samples_in(seconds);
                missing_answers(&channel, &mut it).is_some()
            })
        };
        assert!(is_reported(&[(0.1, 4)]) && is_reported(&[(1.0, 9); 4]));
        assert!(!is_reported(&[(0.1, 1), (1.5, 50), (0.1, 1)]));
        assert!(!is_reported(&[(0.1, 3), (30.0, 50), (0.1, 3)]));
    }
}
