//! Turns all that happens in a run into events and log lines.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::field::{Alarm, Traffic};
use super::view::View;
use crate::analysis::Cause;
use crate::analysis::sync_text;
use crate::cli::Failure;
use crate::cli::listener::Listener;
use crate::config::Config;
use crate::control::ControlPlane;
use crate::event::{Event, Record};
use crate::node::Fix;
use crate::node::NodeHandle;
use crate::radio::Incident;
use crate::runtime::{self, Count, Moment, Notice, Observer, StageKind, Summary, lock};
use crate::stack::sync::{Reason, Source};
use crate::stack::ue::Decision;
use crate::time::Slot;

/// How often the counters are looked at.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
const VIEW_INTERVAL: Duration = Duration::from_millis(200);
/// What has been shed makes an event no more often than this.
const SHED_INTERVAL: Duration = Duration::from_secs(1);
/// The counts that mean that something was given up.
const LOSSES: [Count; 13] = [
    Count::SamplesLost,
    Count::SalvageShed,
    Count::PayloadsShed,
    Count::RssiShed,
    Count::SearchShed,
    Count::OtherTimingShed,
    Count::SlotsShed,
    Count::EventsShed,
    Count::RecordingShed,
    Count::PacketsShed,
    Count::InputDropped,
    Count::LeftAtExit,
    Count::Late,
];

/// Lets a burst of log lines through, and then one now and then. Events are never held back.
#[derive(Clone, Copy)]
struct RateLimiter {
    lines: f32,
    since: Instant,
}

impl RateLimiter {
    const BURST: f32 = 10.0;
    const INTERVAL_S: f32 = 20.0;

    fn new() -> Self {
        Self {
            lines: Self::BURST,
            since: Instant::now(),
        }
    }

    fn allows(&mut self) -> bool {
        let earned = std::mem::replace(&mut self.since, Instant::now())
            .elapsed()
            .as_secs_f32()
            / Self::INTERVAL_S;
        self.lines = Self::BURST.min(self.lines + earned);
        let is_allowed = self.lines >= 1.0;
        self.lines -= f32::from(is_allowed);
        is_allowed
    }
}

#[derive(Serialize)]
struct Typed<T> {
    #[serde(rename = "type")]
    type_name: &'static str,
    #[serde(flatten)]
    fields: T,
}

pub(in crate::cli) struct Watcher<'a, 'out> {
    listener: Listener<'out>,
    handle: &'a NodeHandle,
    /// `None` without a page.
    view: Option<View>,
    pub(super) traffic: Option<Traffic>,
    pub(super) alarm: Option<Alarm>,
    /// Whether a recording is held to the wall clock.
    pub(in crate::cli) keeps_pace: bool,
    started: Instant,
    fix: Option<Fix>,
    view_at: Instant,
    /// What has been reported so far.
    incidents: [(u64, RateLimiter); Incident::ALL.len()],
    losses: [(u64, RateLimiter); LOSSES.len()],
    sync_lines: RateLimiter,
    decision_lines: RateLimiter,
    step_lines: RateLimiter,
    look_at: Instant,
    shed_at: Instant,
    /// The samples, and each stage's seconds of work, when the loads were last worked out.
    work: (u64, [f64; StageKind::TIMED.len()]),
    /// The listener's, and whether it may be out of date.
    config: Config,
    is_stale: bool,
}

fn explanation(incident: Incident) -> &'static str {
    match incident {
        Incident::Overflow => "overflow: the board lost samples on their way here",
        Incident::Underflow => "underflow: the board ran out of samples within a burst",
        Incident::LateAtBoard => "a burst reached the board late; raise the profile's lead",
        Incident::BurstLost => "a burst was lost on its way to the board",
        Incident::TimeJump => "time jump: the board's clock jumped, so the timing is sought again",
        Incident::Disconnected => "the radio is disconnected; waiting for it to come back",
        Incident::Reconnected => "the radio is reconnected",
        Incident::ReceiveClipped => "the receiver clips; lower its gain, or add an attenuator",
        Incident::PeakLimited => "a burst was scaled down to fit the converter",
        Incident::GainChanged => "the receive gain was changed",
    }
}

impl<'a, 'out> Watcher<'a, 'out> {
    pub(in crate::cli) fn new(
        mut listener: Listener<'out>,
        handle: &'a NodeHandle,
        control_plane: &ControlPlane,
    ) -> Self {
        let has_page = control_plane.serves();
        listener.prepare(&handle.shared);
        listener.events = has_page.then(|| control_plane.events());
        listener.findings = has_page.then(Vec::new);
        Self {
            view: has_page.then(|| View::new(&handle.shared, listener.total_samples)),
            listener,
            handle,
            traffic: None,
            alarm: None,
            keeps_pace: false,
            started: Instant::now(),
            fix: None,
            view_at: Instant::now(),
            incidents: [(0, RateLimiter::new()); _],
            losses: [(0, RateLimiter::new()); _],
            sync_lines: RateLimiter::new(),
            decision_lines: RateLimiter::new(),
            step_lines: RateLimiter::new(),
            look_at: Instant::now(),
            shed_at: Instant::now(),
            work: Default::default(),
            config: lock(&handle.config).clone(),
            is_stale: false,
        }
    }

    pub(in crate::cli) fn conclude(
        mut self,
        result: Result<Summary, runtime::Error>,
        mut warnings: Vec<String>,
    ) -> Result<(), Failure> {
        self.report_incidents()?;
        self.report_losses()?;
        // The listener meets the same error again, and says what it means.
        let _ = self.listener.finish(self.handle.shared.samples());
        self.show(true);
        let meters = &self.handle.shared.meters;
        let lost = Count::ALL
            .iter()
            .filter(|(count, ..)| LOSSES.contains(count) && *count != Count::Late);
        let lost = lost
            .map(|&(count, _, help)| (meters.get(count), help))
            .filter(|&(count, _)| count > 0);
        warnings.extend(lost.map(|(count, help)| format!("{help}: {count}")));
        self.listener.conclude(result, warnings, None)
    }

    fn moment(&self, slot: Option<Slot>, sample: i64) -> Moment {
        let numerology = self.handle.shared.params.rates.timing.numerology;
        Moment {
            dfn: slot.map(|slot| slot.dfn(numerology)),
            slot: slot.map(|slot| slot.in_frame(numerology)),
            sample,
        }
    }

    fn now(&self) -> Moment {
        let shared = &self.handle.shared;
        self.moment_at(shared.samples() as i64)
    }

    fn moment_at(&self, sample: i64) -> Moment {
        let shared = &self.handle.shared;
        let slot = shared.status().slot_at(sample, shared.params.rates);
        self.moment(slot.map(|it| it.0), sample)
    }

    fn publish(
        &mut self,
        moment: Moment,
        type_name: &'static str,
        fields: impl Serialize,
    ) -> io::Result<()> {
        self.listener.publish(moment, Typed { type_name, fields })
    }

    fn warn(&self, text: impl Display) {
        self.listener.aside(|| tracing::warn!("{text}"));
    }

    fn inform(&self, text: impl Display) {
        self.listener.aside(|| tracing::info!("{text}"));
    }

    fn report_incidents(&mut self) -> io::Result<()> {
        for (index, incident) in Incident::ALL.into_iter().enumerate() {
            let total = self.handle.shared.health.count(incident);
            let count = total - std::mem::replace(&mut self.incidents[index].0, total);
            if count == 0 {
                continue;
            }
            let fields = json!({"incident": incident.name(), "count": count});
            self.publish(self.now(), "radio", fields)?;
            match incident {
                _ if !self.incidents[index].1.allows() => {}
                Incident::Reconnected | Incident::GainChanged => self.inform(explanation(incident)),
                _ => self.warn(format_args!("{} ({total} so far)", explanation(incident))),
            }
        }
        Ok(())
    }

    fn report_losses(&mut self) -> io::Result<()> {
        for (index, loss) in LOSSES.into_iter().enumerate() {
            let total = self.handle.shared.meters.get(loss);
            let count = total - std::mem::replace(&mut self.losses[index].0, total);
            if count == 0 || !self.listener.is_live {
                continue;
            }
            if matches!(loss, Count::SamplesLost | Count::SlotsShed) {
                self.note_outage(self.now().sample, Cause::Shed);
            }
            let (_, name, help) = Count::ALL[loss as usize];
            let fields = json!({"counter": name, "count": count});
            self.publish(self.now(), "shed", fields)?;
            // The rest is the pipeline's ordinary way of keeping its deadlines, or in the summary.
            let is_grave = !matches!(
                loss,
                Count::SalvageShed
                    | Count::PayloadsShed
                    | Count::RssiShed
                    | Count::SearchShed
                    | Count::LeftAtExit
            );
            if is_grave && self.losses[index].1.allows() {
                self.warn(format_args!("{help}: {count} more"));
            }
        }
        Ok(())
    }

    fn note_outage(&mut self, sample: i64, cause: Cause) {
        (self.listener.notebook.analyser.iter_mut()).for_each(|it| it.note_outage(sample, cause));
    }

    /// Follows the radio's clock and the fixes, and makes the test packets that are due.
    fn keep_time_and_place(&mut self, now: i64) -> io::Result<()> {
        let (status, fix) = (self.handle.shared.status(), self.handle.fix());
        let locator = &mut self.listener.notebook.locator;
        status
            .clock
            .into_iter()
            .for_each(|clock| locator.set_clock(clock));
        if std::mem::replace(&mut self.fix, fix) != fix {
            let position = fix.and_then(|fix| fix.position);
            locator.set_fix(now, position, fix.and_then(|fix| fix.unix_ms));
            if let Some(position) = position {
                self.view
                    .iter_mut()
                    .for_each(|view| view.add_position(position));
                self.publish(self.now(), "position", json!({}))?;
            }
        }
        if let Some(step_us) = self.listener.notebook.locator.take_step_us() {
            let step_s = step_us as f64 / 1e6;
            if self.step_lines.allows() {
                self.warn(format_args!(
                    "UTC has stepped by {step_s:+.1} s, to follow the GNSS receiver or the radio's clock"
                ));
            }
            self.publish(self.moment_at(now), "utc_step", json!({"step_s": step_s}))?;
        }
        // A radio without a timing sends nothing, and would only queue them.
        let Some(traffic) = self.traffic.as_mut().filter(|_| status.slot.is_some()) else {
            return Ok(());
        };
        let rates = self.handle.shared.params.rates;
        let numerology = rates.timing.numerology;
        let cycle_us = status.slot_at(now, rates).map(|(slot, passed)| {
            let slots = slot.in_cycle(numerology) as f64 + passed;
            (slots * 1000.0 / numerology.slots_per_ms() as f64) as i32
        });
        match traffic.poll(now, cycle_us, &self.listener.notebook.locator) {
            Some(made) => self.publish(self.moment_at(now), "test_packet", made),
            None => Ok(()),
        }
    }

    fn show(&mut self, has_ended: bool) {
        let Listener {
            notebook, findings, ..
        } = &mut self.listener;
        let (Some(view), Some(analyser)) = (&mut self.view, &notebook.analyser) else {
            return;
        };
        let shared = &self.handle.shared;
        view.look(shared, shared.samples() as i64);
        for (moment, finding) in findings.iter_mut().flat_map(|all| all.drain(..)) {
            view.note(
                moment.sample as f64 / shared.params.rates.radio_hz,
                &finding,
            );
        }
        if has_ended || Instant::now() >= self.view_at {
            self.view_at = Instant::now() + VIEW_INTERVAL;
            let described = view.describe(self.handle, analyser, &notebook.locator, has_ended);
            *lock(&self.handle.view) = described;
        }
    }

    fn work_out_loads(&mut self, samples: u64) {
        let shared = &self.handle.shared;
        let seconds = (samples - self.work.0) as f64 / shared.params.rates.radio_hz;
        if seconds >= 1.0 {
            let busy_s = StageKind::TIMED.map(|stage| shared.meters.busy_s(stage));
            *lock(&self.handle.loads) =
                std::array::from_fn(|n| (busy_s[n] - self.work.1[n]) / seconds);
            self.work = (samples, busy_s);
        }
    }
}

impl Observer for Watcher<'_, '_> {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        self.listener.event(event, payload)?;
        if let (Some(alarm), Record::Pssch(_) | Record::LtePssch(_)) =
            (&mut self.alarm, event.record)
            && event.measurements.is_some()
            && !event.shed
            && !event.is_likely_repeat()
        {
            alarm.count_block(event.sample, payload.is_empty());
        }
        *lock(&self.handle.tally) = self.listener.tally;
        Ok(())
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        let rates = self.handle.shared.params.rates;
        match notice {
            Notice::Synchronised {
                sample,
                slot,
                choice,
                cfo_hz,
            } => {
                if self.sync_lines.allows() {
                    let text = sync_text(&lock(&self.handle.config), choice, cfo_hz);
                    self.inform(text);
                }
                let at = rates.to_radio(sample);
                self.note_outage(at, Cause::Timing);
                let has_gnss = choice.source == Source::Gnss && !choice.holdover;
                (self.listener.notebook.analyser.iter_mut())
                    .for_each(|it| it.set_gnss_timing(has_gnss));
                if let (Some(alarm), Reason::Holdover | Reason::Lost) =
                    (&mut self.alarm, choice.reason)
                {
                    alarm.ring(at, "sync_lost");
                }
                let fields = self.handle.describe(choice, cfo_hz);
                self.publish(self.moment(slot, rates.to_radio(sample)), "sync", fields)
            }
            Notice::Reconfigured { sample, slot } => {
                self.is_stale = true;
                let fields = json!({});
                self.publish(self.moment(slot, rates.to_radio(sample)), "config", fields)
            }
            _ => self.listener.notice(notice),
        }
    }

    fn decision(&mut self, moment: Moment, decision: &Decision) -> io::Result<()> {
        if !decision.is_routine() && self.decision_lines.allows() {
            self.warn(decision);
        }
        if let (&Decision::ChannelLoad { pool, cbr, .. }, Some(analyser)) =
            (decision, &mut self.listener.notebook.analyser)
        {
            analyser.set_cbr(pool, cbr);
        }
        self.listener.publish(moment, decision)
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        let now = Instant::now();
        if now >= self.look_at {
            self.look_at = now + LOOK_INTERVAL;
            self.report_incidents()?;
            self.work_out_loads(samples);
            // The handle learns of a change a moment after the slots do.
            if self.is_stale && *lock(&self.handle.config) != self.config {
                self.config = lock(&self.handle.config).clone();
                self.listener.reconfigure(&self.config);
            }
            if let Some((reason, path)) = self.alarm.as_ref().and_then(|it| it.trigger.take_news())
            {
                let file = path.file_name().unwrap_or_default().to_string_lossy();
                self.publish(
                    self.now(),
                    "snapshot",
                    json!({"reason": reason, "file": file}),
                )?;
            }
        }
        if now >= self.shed_at {
            self.shed_at = now + SHED_INTERVAL;
            self.report_losses()?;
        }
        self.keep_time_and_place(samples as i64)?;
        self.listener.caught_up(samples)?;
        self.show(false);
        if self.keeps_pace {
            let air_time =
                Duration::from_secs_f64(samples as f64 / self.handle.shared.params.rates.radio_hz);
            std::thread::sleep(
                air_time
                    .saturating_sub(self.started.elapsed())
                    .min(LOOK_INTERVAL),
            );
        }
        Ok(())
    }
}
