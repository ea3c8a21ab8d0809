//! Turns all that happens in a run into events and log lines.

use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::cockpit::Cockpit;
use crate::cli::Failure;
use crate::cli::diagnosis::sync_text;
use crate::cli::listener::Listener;
use crate::cli::packets::PacketEvent;
use crate::control::Events;
use crate::event::Event;
use crate::formats::events::EventWriter;
use crate::radio::Incident;
use crate::runtime::{self, Count, Moment, Notice, Observer, StageKind, Summary, lock};
use crate::stack::ue::Decision;
use crate::time::Slot;

/// How often the counters are looked at.
const LOOK_INTERVAL: Duration = Duration::from_millis(20);
/// What has been shed makes an event no more often than this.
const SHED_INTERVAL: Duration = Duration::from_secs(1);
/// The counts that mean that something was given up.
const LOSSES: [Count; 11] = [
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
    Count::Late,
];

/// Lets a burst of log lines through, and then one now and then. Events are never held back.
#[derive(Clone, Copy)]
struct Ration {
    lines: f32,
    since: Instant,
}

impl Ration {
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
struct Line<T> {
    #[serde(flatten)]
    fields: T,
    dfn: Option<u16>,
    slot: Option<u8>,
    sample: i64,
}

#[derive(Serialize)]
struct Typed<T> {
    #[serde(rename = "type")]
    type_name: &'static str,
    #[serde(flatten)]
    fields: T,
}

pub(super) struct Watcher<'a> {
    listener: Listener<'a>,
    cockpit: &'a Cockpit,
    events: Events,
    writer: EventWriter,
    line: Vec<u8>,
    /// What has been reported so far.
    incidents: [(u64, Ration); Incident::ALL.len()],
    losses: [(u64, Ration); LOSSES.len()],
    sync_lines: Ration,
    decision_lines: Ration,
    look_at: Instant,
    shed_at: Instant,
    /// The samples, and each stage's seconds of work, when the loads were last worked out.
    work: (u64, [f64; StageKind::TIMED.len()]),
    /// The table's configuration may be out of date.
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

impl<'a> Watcher<'a> {
    pub(super) fn new(listener: Listener<'a>, cockpit: &'a Cockpit, events: Events) -> Self {
        Self {
            listener,
            cockpit,
            events,
            writer: EventWriter::default(),
            line: Vec::new(),
            incidents: [(0, Ration::new()); _],
            losses: [(0, Ration::new()); _],
            sync_lines: Ration::new(),
            decision_lines: Ration::new(),
            look_at: Instant::now(),
            shed_at: Instant::now(),
            work: Default::default(),
            is_stale: false,
        }
    }

    pub(super) fn conclude(
        mut self,
        result: Result<Summary, runtime::Error>,
        mut warnings: Vec<String>,
    ) -> Result<(), Failure> {
        self.report_incidents()?;
        self.report_losses()?;
        let meters = &self.cockpit.panel.meters;
        let lost = Count::ALL
            .iter()
            .filter(|(count, ..)| LOSSES.contains(count) && *count != Count::Late);
        let lost = lost
            .map(|&(count, _, help)| (meters.get(count), help))
            .filter(|&(count, _)| count > 0);
        warnings.extend(lost.map(|(count, help)| format!("{help}: {count}")));
        self.listener.conclude(result, warnings)
    }

    fn moment(&self, slot: Option<Slot>, sample: i64) -> Moment {
        let numerology = self.cockpit.panel.shape.rates.timing.numerology;
        Moment {
            dfn: slot.map(|slot| slot.dfn(numerology)),
            slot: slot.map(|slot| slot.in_frame(numerology)),
            sample,
        }
    }

    fn now(&self) -> Moment {
        let slot = self
            .cockpit
            .panel
            .status()
            .slot
            .and_then(|number| number.certain());
        self.moment(slot, self.cockpit.panel.samples() as i64)
    }

    fn publish(
        &mut self,
        Moment { dfn, slot, sample }: Moment,
        fields: impl Serialize,
    ) -> io::Result<()> {
        let line = serde_json::to_string(&Line {
            fields,
            dfn,
            slot,
            sample,
        })?;
        self.events.publish(&line);
        self.listener.print_json(&line)
    }

    fn warn(&self, text: impl Display) {
        self.listener.aside(|| tracing::warn!("{text}"));
    }

    fn inform(&self, text: impl Display) {
        self.listener.aside(|| tracing::info!("{text}"));
    }

    fn report_incidents(&mut self) -> io::Result<()> {
        for (index, incident) in Incident::ALL.into_iter().enumerate() {
            let total = self.cockpit.panel.health.count(incident);
            let count = total - std::mem::replace(&mut self.incidents[index].0, total);
            if count == 0 {
                continue;
            }
            let fields = json!({"incident": incident.name(), "count": count});
            self.publish(
                self.now(),
                Typed {
                    type_name: "radio",
                    fields,
                },
            )?;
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
            let total = self.cockpit.panel.meters.get(loss);
            let count = total - std::mem::replace(&mut self.losses[index].0, total);
            if count == 0 || !self.listener.is_live {
                continue;
            }
            let (_, name, help) = Count::ALL[loss as usize];
            let fields = json!({"counter": name, "count": count});
            self.publish(
                self.now(),
                Typed {
                    type_name: "shed",
                    fields,
                },
            )?;
            // The rest is the pipeline's ordinary way of keeping its deadlines.
            let is_grave = !matches!(
                loss,
                Count::SalvageShed | Count::PayloadsShed | Count::RssiShed | Count::SearchShed
            );
            if is_grave && self.losses[index].1.allows() {
                self.warn(format_args!("{help}: {count} more"));
            }
        }
        Ok(())
    }

    fn work_out_loads(&mut self, samples: u64) {
        let panel = &self.cockpit.panel;
        let seconds = (samples - self.work.0) as f64 / panel.shape.rates.radio_hz;
        if seconds >= 1.0 {
            let busy_s = StageKind::TIMED.map(|stage| panel.meters.busy_s(stage));
            *lock(&self.cockpit.loads) =
                std::array::from_fn(|n| (busy_s[n] - self.work.1[n]) / seconds);
            self.work = (samples, busy_s);
        }
    }
}

impl Observer for Watcher<'_> {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        if self.events.has_listeners() {
            self.line.clear();
            self.writer.write(event, payload, &mut self.line)?;
            self.events.publish(&String::from_utf8_lossy(&self.line));
        }
        for packet in self.listener.take(event, payload)? {
            if self.events.has_listeners() {
                let line = serde_json::to_string(&PacketEvent::new(event, &packet))?;
                self.events.publish(&line);
            }
        }
        *lock(&self.cockpit.tally) = self.listener.tally;
        Ok(())
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        let rates = self.cockpit.panel.shape.rates;
        match notice {
            Notice::Synchronised {
                sample,
                slot,
                choice,
                cfo_hz,
            } => {
                if self.sync_lines.allows() {
                    let text = sync_text(&lock(&self.cockpit.config), choice, cfo_hz);
                    self.inform(text);
                }
                let fields = self.cockpit.describe(choice, cfo_hz);
                self.publish(
                    self.moment(slot, rates.to_radio(sample)),
                    Typed {
                        type_name: "sync",
                        fields,
                    },
                )
            }
            Notice::Reconfigured { sample, slot } => {
                self.is_stale = true;
                let fields = json!({});
                self.publish(
                    self.moment(slot, rates.to_radio(sample)),
                    Typed {
                        type_name: "config",
                        fields,
                    },
                )
            }
            _ => self.listener.notice(notice),
        }
    }

    fn decision(&mut self, moment: Moment, decision: &Decision) -> io::Result<()> {
        if !decision.is_routine() && self.decision_lines.allows() {
            self.warn(decision);
        }
        self.publish(moment, decision)
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        let now = Instant::now();
        if now >= self.look_at {
            self.look_at = now + LOOK_INTERVAL;
            self.report_incidents()?;
            self.work_out_loads(samples);
            if self.is_stale {
                self.listener.reconfigure(&lock(&self.cockpit.config));
            }
        }
        if now >= self.shed_at {
            self.shed_at = now + SHED_INTERVAL;
            self.report_losses()?;
        }
        self.listener.caught_up(samples)
    }
}
