//! Everything in one received slot: S-SSB, each pool's PSCCH and PSSCH, then PSFCH.

use std::f32::consts::PI;
use std::ops::Range;
use std::sync::Arc;

use super::coarse::{Arrival, MAX_SNR};
use super::grant::{Grant, PSFCH_SYMBOLS};
use super::ofdm::{ReceiveGrid, SlotView, WINDOW_BACKOFF};
use super::pscch::{self, Control};
use super::pssch::{self, Layout};
use super::{Plan, psfch, sci, ssb, subchannel_prb};
use crate::dsp::{decibels, planar};
use crate::event::{Pssch, Record, Sci2};
use crate::phy::{Effort, Heard, Rssi, SlotDecoder, SlotReport, SlotSamples};
use crate::time::{FrameTiming, SUBCARRIERS_PER_PRB};

/// Whether a pool's slot has the shorter layout that makes room for PSFCH.
#[derive(Clone, Copy, PartialEq)]
enum SlotKind {
    Ordinary,
    Psfch,
    /// Without the DFN it could be either.
    Unknown,
}

pub(super) struct Decoder {
    plan: Arc<Plan>,
    grid: ReceiveGrid,
    ssb: ssb::Receiver,
    pscch: pscch::Receiver,
    data: DataReceiver,
    psfch: psfch::Receiver,
}

impl Decoder {
    pub(super) fn new(plan: Arc<Plan>, antennas: usize) -> Self {
        let carrier = plan.config.carrier;
        Self {
            grid: ReceiveGrid::new(carrier, plan.timing, antennas),
            ssb: ssb::Receiver::new(antennas),
            pscch: pscch::Receiver::new(antennas),
            data: DataReceiver {
                pssch: pssch::Receiver::new(carrier, antennas),
                own_grid: ReceiveGrid::new(carrier, plan.timing, antennas),
            },
            psfch: psfch::Receiver::new(antennas),
            plan,
        }
    }
}

impl SlotDecoder for Decoder {
    fn decode(&mut self, samples: SlotSamples, report: &mut SlotReport) {
        let everything = Effort {
            measures_rssi: false,
            wants_payload: &|_| true,
        };
        self.decode_with(samples, everything, report);
    }

    fn decode_with(&mut self, samples: SlotSamples, effort: Effort, report: &mut SlotReport) {
        let plan = &*self.plan;
        let mut view = self.grid.open(samples);
        // In every slot, not only the S-SSB slots: it costs little, and corrects a wrong DFN.
        if let Some(format) = &plan.ssb {
            // A relay hears its reference and its follower in one slot, each with its own S-PSS.
            for (rank, primary) in self
                .ssb
                .find_primaries(format, &mut view)
                .into_iter()
                .enumerate()
            {
                let Some(reading) = self.ssb.decode(format, &mut view, primary) else {
                    report.unreadable_syncs += u32::from(rank == 0 && primary.peak.is_plain());
                    break;
                };
                report.heard.push(Heard {
                    announced_slot: Some(reading.slot),
                    ..Heard::new(
                        Record::Ssb(reading.ssb),
                        reading.arrival.measurements(samples, plan.timing),
                    )
                });
            }
        }

        let mut psfch_pools = 0u32;
        for (index, pool) in plan.config.pools.iter().enumerate() {
            let Some(mut kind) = slot_kind(plan, index, samples) else {
                continue;
            };
            let format = &plan.pools[index].pscch;
            for subchannel in 0..pool.subchannels {
                let peak = self
                    .pscch
                    .screen(format, &mut view, samples.number.slot, subchannel);
                if !peak.is_worth_decoding() {
                    continue;
                }
                let Some((control, arrival)) = self.pscch.decode(format, &view, subchannel, peak)
                else {
                    report.unreadable_controls += u32::from(peak.is_plain());
                    continue;
                };
                let found = Found {
                    plan,
                    pool: index,
                    control,
                    arrival,
                    wants_payload: effort.wants_payload,
                };
                let heard = self.data.receive(&found, &mut kind, &mut view, report);
                // Over hours noise does pass one CRC, but not two, nor one with a plain DM-RS.
                if peak.is_plain()
                    || matches!(heard.record, Record::Pssch(Pssch { sci2: Some(_), .. }))
                {
                    report_once(plan, heard, report);
                }
            }
            if effort.measures_rssi {
                measure_rssi(plan, index, kind, &mut view, report);
            }
            psfch_pools |= u32::from(kind != SlotKind::Ordinary) << index;
        }
        mark_collisions(plan, &mut report.heard);
        for index in (0..plan.pools.len()).filter(|index| psfch_pools >> index & 1 == 1) {
            self.psfch
                .detect(plan, index, &mut view, |heard, is_faint| match is_faint {
                    true => report.faint_feedback.push(heard),
                    false => report_once(plan, heard, report),
                });
        }
    }
}

/// Marks the transmissions that share a PRB with another.
fn mark_collisions(plan: &Plan, heard: &mut [Heard]) {
    let prbs = |heard: &Heard| match heard.record {
        Record::Pssch(p) => {
            let pool = &plan.config.pools[usize::from(p.pool)];
            let first = subchannel_prb(&plan.config, pool, p.subchannel.into());
            first..first + usize::from(p.subchannels.max(1)) * pool.subchannel_size
        }
        _ => 0..0,
    };
    let mut highest = 0;
    for later in 0..heard.len() {
        let own = prbs(&heard[later]);
        for earlier in (0..later).take_while(|_| own.start < highest) {
            let other = prbs(&heard[earlier]);
            if own.start < other.end && other.start < own.end {
                heard[earlier].measurements.collision = true;
                heard[later].measurements.collision = true;
            }
        }
        highest = highest.max(own.end);
    }
}

/// `None` if the slot is known not to be the pool's.
fn slot_kind(plan: &Plan, pool: usize, samples: SlotSamples) -> Option<SlotKind> {
    let period = plan.config.pools[pool]
        .psfch
        .as_ref()
        .map(|psfch| psfch.period);
    let has_psfch = match (samples.number.certain(), period) {
        (Some(slot), _) => plan.has_psfch(pool, slot)?,
        (None, None) => false,
        (None, Some(1)) => true,
        (None, Some(_)) => return Some(SlotKind::Unknown),
    };
    Some(if has_psfch {
        SlotKind::Psfch
    } else {
        SlotKind::Ordinary
    })
}

/// TS 38.215 5.1.25, on the better antenna.
fn measure_rssi(
    plan: &Plan,
    index: usize,
    kind: SlotKind,
    view: &mut SlotView,
    report: &mut SlotReport,
) {
    let (bwp, pool) = (plan.config.bwp, &plan.config.pools[index]);
    let feedback = PSFCH_SYMBOLS * usize::from(kind != SlotKind::Ordinary);
    let symbols = bwp.start_symbol + 1..bwp.start_symbol + bwp.length_symbols - 1 - feedback;
    view.load(symbols.clone());
    for subchannel in 0..pool.subchannels {
        let [first, end] = [0, 1]
            .map(|n| subchannel_prb(&plan.config, pool, subchannel + n) * SUBCARRIERS_PER_PRB);
        let energy = |antenna| -> f32 {
            let rows = symbols
                .clone()
                .map(|symbol| view.row(antenna, symbol, first..end));
            rows.map(planar::energy).sum()
        };
        let most = (0..view.antennas()).map(energy).fold(0.0, f32::max);
        report.rssi.push(Rssi {
            pool: index as u8,
            subchannel: subchannel as u8,
            dbfs: decibels(most / symbols.len() as f32),
        });
    }
}

/// Pools may overlap, and then one transmission can pass as that of either. It is reported once,
/// for the pool in which it decodes furthest, or else the first.
fn report_once(plan: &Plan, heard: Heard, report: &mut SlotReport) {
    // Where and how it was sent, and how much of it was decoded.
    let describe = |record: &Record| {
        let first_prb = |pool: u8, subchannel: u8| {
            subchannel_prb(
                &plan.config,
                &plan.config.pools[usize::from(pool)],
                subchannel.into(),
            )
        };
        match *record {
            Record::Pssch(p) => Some((
                (first_prb(p.pool, p.subchannel), p.pscch_occ, None),
                (p.crc_ok, p.sci2.is_some()),
            )),
            Record::Psfch(p) => Some((
                (first_prb(p.pool, 0) + usize::from(p.prb), p.m0, Some(p.ack)),
                (true, true),
            )),
            _ => None,
        }
    };
    let new = describe(&heard.record);
    let place = new.map(|(place, _)| place);
    let earlier = (plan.pools.len() > 1).then(|| {
        report
            .heard
            .iter_mut()
            .find(|old| describe(&old.record).map(|(place, _)| place) == place)
    });
    match earlier.flatten() {
        Some(old) if describe(&old.record) < new => *old = heard,
        Some(_) => {}
        None => report.heard.push(heard),
    }
}

/// A decoded PSCCH.
struct Found<'a> {
    plan: &'a Plan,
    pool: usize,
    control: Control,
    arrival: Arrival,
    wants_payload: &'a dyn Fn(&Sci2) -> bool,
}

impl Found<'_> {
    fn layout(&self, kind: SlotKind) -> Option<Layout> {
        let (
            config,
            Control {
                subchannel,
                message,
                ..
            },
        ) = (&self.plan.config, self.control);
        Layout::new(
            config,
            &config.pools[self.pool],
            subchannel,
            message,
            kind == SlotKind::Psfch,
        )
        .ok()
    }

    /// All that the first stage tells.
    fn record(&self) -> Pssch {
        let pool = &self.plan.config.pools[self.pool];
        let sci1 = sci::parse_sci1(pool, self.control.message);
        Pssch {
            pool: self.pool as u8,
            subchannel: self.control.subchannel as u8,
            subchannels: sci::friv_subchannels(pool, sci1.frequency_assignment).unwrap_or(0) as u8,
            sci1,
            pscch_occ: self.control.cover,
            tbs: Grant::new(&self.plan.config, pool, &sci1)
                .ok()
                .map(|grant| grant.tbs as u32),
            ..Pssch::default()
        }
    }

    /// The kinds to try, the likelier first: a PSFCH slot has a guard where others have data.
    fn kinds(&self, kind: SlotKind, view: &mut SlotView) -> [Option<SlotKind>; 2] {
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
        match self.layout(SlotKind::Ordinary) {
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

struct DataReceiver {
    pssch: pssch::Receiver,
    /// For a second look at one sender, at its own time and frequency.
    own_grid: ReceiveGrid,
}

impl DataReceiver {
    /// Decodes the PSSCH as far as it goes. A good block settles the slot's `kind`.
    fn receive(
        &mut self,
        found: &Found,
        kind: &mut SlotKind,
        view: &mut SlotView,
        report: &mut SlotReport,
    ) -> Heard {
        let (config, timing) = (&found.plan.config, found.plan.timing);
        let mut record = found.record();
        let mut heard = Heard::new(
            Record::Pssch(record),
            found.arrival.measurements(view.samples(), timing),
        );
        let kinds = found.kinds(*kind, view).into_iter().flatten();
        for (tried, layout) in kinds.filter_map(|kind| Some((kind, found.layout(kind)?))) {
            let mut outcome =
                self.pssch
                    .decode(config, view, &layout, found.arrival, found.wants_payload);
            let mut measurements = outcome.arrival.measurements(view.samples(), timing);
            if outcome.sci2.is_some_and(|sci| !(found.wants_payload)(&sci)) {
                (record.sci2, heard.measurements, heard.shed) = (outcome.sci2, measurements, true);
                break;
            }
            if outcome.payload.is_none() && is_off_centre(&outcome.arrival, timing) {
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
                measurements = outcome.arrival.measurements(samples, timing);
                measurements.delay_samples += moved;
            }
            if let Some(payload) = outcome
                .payload
                .and_then(|payload| report.payloads.append(payload))
            {
                measurements.evm_db =
                    (outcome.error_power).map(|power| decibels(power.max(1.0 / MAX_SNR)));
                (record.sci2, record.crc_ok, *kind) = (outcome.sci2, true, tried);
                (heard.payload, heard.soft_bits, heard.measurements) =
                    (payload, 0..0, measurements);
                break;
            }
            if record.sci2.is_none() && outcome.sci2.is_some() {
                record.sci2 = outcome.sci2;
                heard.soft_bits = report
                    .soft_bits
                    .append(outcome.soft_bits)
                    .unwrap_or_default();
                heard.measurements = measurements;
            }
        }
        heard.record = Record::Pssch(record);
        heard
    }
}
