//! From a decoded PSCCH to all that the cheap steps make of its PSSCH.

use std::f32::consts::PI;
use std::ops::Range;

use super::coarse::{Arrival, MAX_SNR, UNDISTURBED_SNR};
use super::grant::{Grant, PSFCH_SYMBOLS};
use super::ofdm::{ReceiveGrid, SlotView, WINDOW_BACKOFF};
use super::pscch::Control;
use super::pssch::{self, Layout, Outcome, Subject};
use super::{Plan, sci};
use crate::dsp::{decibels, planar};
use crate::event::{Measurements, Pssch, Record, Sci1, Sci2};
use crate::phy::{Heard, SlotReport, SlotSamples};
use crate::time::FrameTiming;

/// Whether a pool's slot has the shorter layout that makes room for PSFCH.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SlotKind {
    Ordinary,
    Psfch,
    /// Without the DFN it could be either.
    Unknown,
}

/// A transmission as far as it has been decoded.
pub(super) struct Received {
    pub(super) heard: Heard,
    /// `None` if the SCI describes no PSSCH.
    pub(super) subject: Option<Subject>,
    /// Whether the PSSCH bears out the PSCCH, by its second stage or by its DM-RS.
    pub(super) is_confirmed: bool,
    /// Whether the PSSCH shows signs of another transmission on its PRBs.
    pub(super) seems_shared: bool,
}

pub(super) fn measurements(
    outcome: &Outcome,
    samples: SlotSamples,
    timing: FrameTiming,
) -> Measurements {
    Measurements {
        evm_db: (outcome.error_power).map(|power| decibels(power.max(1.0 / MAX_SNR))),
        ..outcome.arrival.measurements(samples, timing)
    }
}

/// Another sender adds noise that the PSCCH did not have, if it starts on a later sub-channel.
fn seems_shared(outcome: &Outcome, control: &Arrival) -> bool {
    let data = &outcome.arrival;
    outcome.is_garbled
        || (data.noise_power > 1.7 * control.noise_power && data.snr() < UNDISTURBED_SNR)
}

/// A decoded PSCCH.
pub(super) struct Found<'a> {
    pub(super) plan: &'a Plan,
    pub(super) pool: usize,
    pub(super) control: Control,
    pub(super) arrival: Arrival,
    /// Whether another PSCCH seems to lie under it.
    pub(super) seems_shared: bool,
    pub(super) wants_payload: &'a dyn Fn(&Sci2) -> bool,
}

impl Found<'_> {
    fn layout(&self, sci1: &Sci1, grant: Option<Grant>, kind: SlotKind) -> Option<Layout> {
        let (config, control) = (&self.plan.config, self.control);
        Layout::of_grant(
            config,
            &config.pools[self.pool],
            control.subchannel,
            (control.message, sci1),
            grant?,
            kind == SlotKind::Psfch,
        )
        .ok()
    }

    /// All that the first stage tells.
    fn record(&self) -> (Pssch, Option<Grant>) {
        let pool = &self.plan.config.pools[self.pool];
        let sci1 = sci::parse_sci1(pool, self.control.message);
        let grant = Grant::new(&self.plan.config, pool, &sci1).ok();
        let record = Pssch {
            pool: self.pool as u8,
            subchannel: self.control.subchannel as u8,
            subchannels: sci::friv_subchannels(pool, sci1.frequency_assignment).unwrap_or(0) as u8,
            sci1,
            pscch_occ: self.control.cover,
            tbs: grant.map(|grant| grant.tbs as u32),
            ..Pssch::default()
        };
        (record, grant)
    }

    /// The kinds to try, the likelier first: a PSFCH slot has a guard where others have data.
    fn kinds(
        &self,
        kind: SlotKind,
        view: &mut SlotView,
        layout_of: impl Fn(SlotKind) -> Option<Layout>,
    ) -> [Option<SlotKind>; 2] {
        if kind != SlotKind::Unknown {
            return [Some(kind), None];
        }
        let bwp = self.plan.config.bwp;
        let guard = bwp.start_symbol + bwp.length_symbols - 1 - PSFCH_SYMBOLS;
        view.load(guard..guard + 1);
        let power = |subcarriers: Range<usize>| {
            let rows =
                (0..view.antennas()).map(|antenna| view.row(antenna, guard, subcarriers.clone()));
            rows.map(planar::energy).sum::<f32>() / (view.antennas() * subcarriers.len()) as f32
        };
        let halfway = self.arrival.noise_power + 0.5 * self.arrival.signal_power;
        match layout_of(SlotKind::Ordinary) {
            Some(layout) if power(layout.subcarriers()) > halfway => {
                [SlotKind::Ordinary, SlotKind::Psfch]
            }
            _ => [SlotKind::Psfch, SlotKind::Ordinary],
        }
        .map(Some)
    }
}

/// Whether a sender is so far off the reference that the shared FFT has cost it signal.
fn is_off_centre(arrival: &Arrival, timing: FrameTiming) -> bool {
    let offset = arrival.cfo_hz(timing) / timing.numerology.spacing_hz() as f32;
    let between_subcarriers = (PI * offset).powi(2) / 3.0;
    let prefixes = arrival.delay_samples(timing) / timing.short_prefix_len() as f32;
    let window = -0.7 * WINDOW_BACKOFF..0.7 * (1.0 - WINDOW_BACKOFF);
    between_subcarriers * arrival.snr() > 0.1
        || (!window.contains(&prefixes) && arrival.snr() > 4.0)
}

pub(super) struct DataReceiver {
    pub(super) pssch: pssch::Receiver,
    /// For a second look at one sender, at its own time and frequency.
    own_grid: ReceiveGrid,
}

impl DataReceiver {
    pub(super) fn new(plan: &Plan, antennas: usize) -> Self {
        Self {
            pssch: pssch::Receiver::new(plan, antennas),
            own_grid: ReceiveGrid::new(plan.config.carrier, plan.timing, antennas),
        }
    }

    /// Decodes the PSSCH as far as it goes. A good block settles the slot's `kind`.
    pub(super) fn receive(
        &mut self,
        found: &Found,
        kind: &mut SlotKind,
        view: &mut SlotView,
        report: &mut SlotReport,
    ) -> Received {
        let (config, timing) = (&found.plan.config, found.plan.timing);
        let (mut record, grant) = found.record();
        let mut heard = Heard::new(Record::Pssch(record), Measurements::default());
        let sci1 = record.sci1;
        let layout_of = |kind| found.layout(&sci1, grant, kind);
        let (mut kept_layout, mut is_confirmed, mut is_shared) = (None, false, false);
        let kinds = found.kinds(*kind, view, layout_of).into_iter().flatten();
        for (tried, layout) in kinds.filter_map(|kind| Some((kind, layout_of(kind)?))) {
            let mut outcome =
                self.pssch
                    .decode(config, view, &layout, found.arrival, found.wants_payload);
            let mut measured = measurements(&outcome, view.samples(), timing);
            is_confirmed |= layout.has_plain_dmrs(outcome.arrival.snr(), view.antennas());
            if outcome.sci2.is_some_and(|sci| !(found.wants_payload)(&sci)) {
                (record.sci2, heard.measurements, heard.shed) = (outcome.sci2, measured, true);
                break;
            }
            // A second look starts from the samples, in which nothing is cancelled.
            if outcome.payload.is_none()
                && is_off_centre(&outcome.arrival, timing)
                && !view.is_altered()
            {
                let (samples, moved) = outcome.arrival.centre(view.samples(), timing);
                let centred = Arrival {
                    delay: 0.0,
                    radians_per_symbol: 0.0,
                    ..found.arrival
                };
                outcome = self.pssch.decode(
                    config,
                    &mut self.own_grid.open(samples),
                    &layout,
                    centred,
                    &|_| true,
                );
                measured = measurements(&outcome, samples, timing);
                measured.delay_samples += moved;
            }
            let payload = (outcome.payload).and_then(|payload| report.payloads.append(payload));
            let is_further = payload.is_some() || (record.sci2.is_none() && outcome.sci2.is_some());
            if is_further || kept_layout.is_none() {
                (kept_layout, is_shared) = (Some(layout), seems_shared(&outcome, &found.arrival));
            }
            if is_further {
                (record.sci2, heard.measurements) = (outcome.sci2, measured);
                if let Some(payload) = payload {
                    (heard.payload, heard.soft_bits, record.crc_ok, *kind) =
                        (payload, 0..0, true, tried);
                    break;
                }
                heard.soft_bits = (report.soft_bits.append(outcome.soft_bits)).unwrap_or_default();
            }
        }
        heard.record = Record::Pssch(record);
        if record.sci2.is_none() {
            heard.measurements = found.arrival.measurements(view.samples(), timing);
        }
        Received {
            heard,
            subject: kept_layout.map(|layout| Subject {
                pool: found.pool,
                control: found.control,
                layout,
                rough: found.arrival,
            }),
            is_confirmed: is_confirmed || record.sci2.is_some(),
            seems_shared: is_shared || found.seems_shared,
        }
    }
}
