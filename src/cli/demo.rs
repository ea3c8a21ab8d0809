//! `pc5 demo`: two whole radios on the in-process air.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use super::arguments::usual_max_cfo_hz;
use super::diagnosis::duration_text;
use super::listener::progress_bar;
use super::{Failure, unusable};
use crate::config::Config;
use crate::dsp::channel::TdlProfile;
use crate::event::{Event, Record, Sci1};
use crate::nr::{self, NrPhy, Plan};
use crate::phy::FULL_CARRIER_AMPLITUDE;
use crate::radio::Source;
use crate::radio::air::{Air, AirSettings, AirSink, AirSource, LinkSettings, NodeSettings};
use crate::runtime::{self, Notice, Observer, Pipeline, Rates, Summary, Timing, Transmitter};
use crate::stack::{Addresses, Beacon, FixedGrant, Layer2Id, Ue, UnicastLink, test_packet};
use crate::time::Slot;

const CONFIG: &str = "n47-10mhz";
const MCS: u8 = 14;
/// 90 m of flight.
const DELAY_S: f64 = 0.3e-6;
const LOSS_DB: f32 = 20.0;
/// The last packets get this long to finish their retransmissions.
const WIND_DOWN_S: f64 = 0.08;

struct Role {
    name: &'static str,
    l2_id: Layer2Id,
    node: NodeSettings,
    timing: Timing,
    slss_id: u16,
}

/// A keeps its own time. B is switched on just after A's first S-SSB, knowing nothing, and relays
/// A's timing under the identity of the out-of-network set (TS 38.331 5.8.5.3).
const ROLES: [Role; 2] = [
    Role {
        name: "A",
        l2_id: Layer2Id(0x00a1a1),
        node: NodeSettings {
            clock_ppm: 1.5,
            start_s: 0.0,
        },
        timing: Timing::Own(Slot(0)),
        slss_id: 420,
    },
    Role {
        name: "B",
        l2_id: Layer2Id(0x00b2b2),
        node: NodeSettings {
            clock_ppm: -2.0,
            start_s: 0.0437,
        },
        timing: Timing::Search,
        slss_id: 420,
    },
];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// How long the radios are on the air
    #[arg(long, default_value_t = 3.0, value_parser = within(0.5, 3600.0))]
    seconds: f64,
    /// The mean SNR of a resource element
    #[arg(long, default_value_t = 16.0, allow_negative_numbers = true, value_parser = within(-30.0, 60.0))]
    snr_db: f64,
    /// The fading profile, from TS 38.101-4
    #[arg(long, value_enum, ignore_case = true, default_value_t = Channel::TdlA30)]
    channel: Channel,
    /// The largest Doppler shift; 550 Hz is 100 km/h
    #[arg(long, default_value_t = 300.0, value_parser = within(0.0, 5000.0))]
    doppler_hz: f64,
    /// Seeds the fading and the noise
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Channel {
    TdlA30,
    TdlB100,
    TdlC300,
}

impl Channel {
    fn profile(self) -> (TdlProfile, &'static str) {
        match self {
            Self::TdlA30 => (TdlProfile::A30, "TDL-A30"),
            Self::TdlB100 => (TdlProfile::B100, "TDL-B100"),
            Self::TdlC300 => (TdlProfile::C300, "TDL-C300"),
        }
    }
}

fn within(least: f64, most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        (text
            .parse()
            .ok()
            .filter(|value| (least..=most).contains(value)))
        .ok_or(format!("give a number from {least} to {most}"))
    }
}

/// What one radio's events show. Nothing is taken from what its stack believes.
#[derive(Default)]
struct Log {
    /// The first S-SSB heard.
    found: Option<Event>,
    sent: u32,
    retransmitted: u32,
    nacks_sent: u32,
    delivered: u32,
    combined: u32,
    corrupt: u32,
    bytes: u64,
    /// The latest packets delivered, to tell a repeat from a new one.
    recent: BTreeSet<u32>,
    expected: Vec<u8>,
    progress: Option<indicatif::ProgressBar>,
}

impl Log {
    const RECENT: usize = 1024;

    fn receive(&mut self, number: u32, payload: &[u8], combined: bool) {
        self.expected.resize(payload.len(), 0);
        test_packet(number, &mut self.expected);
        if payload != self.expected {
            self.corrupt += 1;
        } else if self.recent.insert(number) {
            self.delivered += 1;
            self.combined += u32::from(combined);
            self.bytes += payload.len() as u64;
        }
        if self.recent.len() > Self::RECENT {
            self.recent.pop_first();
        }
    }
}

impl Observer for Log {
    fn event(&mut self, event: &Event, payload: &[u8]) -> io::Result<()> {
        let number = payload
            .first_chunk()
            .map(|bytes| u32::from_be_bytes(*bytes));
        match (event.record, event.measurements, number) {
            (Record::Ssb(_), Some(_), _) => self.found = self.found.or(Some(*event)),
            (Record::Pssch(pssch), Some(_), Some(number)) => {
                self.receive(number, payload, pssch.combined.is_some())
            }
            (Record::Pssch(_), None, Some(number)) if number < self.sent => self.retransmitted += 1,
            (Record::Pssch(_), None, _) => self.sent += 1,
            (Record::Psfch(psfch), None, _) => self.nacks_sent += u32::from(!psfch.ack),
            _ => {}
        }
        Ok(())
    }

    fn notice(&mut self, _: Notice) {}

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        self.progress
            .iter()
            .for_each(|progress| progress.set_position(samples));
        Ok(())
    }
}

fn run_radio(
    plan: &Arc<Plan>,
    index: usize,
    radio: (AirSource, AirSink),
    seconds: f64,
) -> Result<(Log, Summary), Failure> {
    let (role, peer, (mut source, mut sink)) = (&ROLES[index], &ROLES[1 - index], radio);
    let (carrier, pool) = (plan.config.carrier, &plan.config.pools[0]);
    let grant = FixedGrant {
        sci1: Sci1 {
            frequency_assignment: nr::first_friv(pool, pool.subchannels),
            dmrs_pattern_index: 1,
            beta_offset_index: 3,
            mcs: MCS,
            psfch_overhead: 1,
            ..Sci1::default()
        },
        turn: index,
        until: Slot(
            ((seconds - WIND_DOWN_S) * 1e3) as i64 * carrier.numerology.slots_per_ms() as i64,
        ),
    };
    let addresses = Addresses {
        own: Some(role.l2_id),
        groups: Vec::new(),
    };
    let ue = Ue::new(plan.clone(), addresses)
        .with_beacon(Beacon {
            index,
            slss_id: role.slss_id,
        })
        .with_link(UnicastLink::new(plan, role.l2_id, peer.l2_id, grant).map_err(unusable)?);
    let total_samples = (seconds * plan.timing.sample_rate_hz()) as u64;
    let mut log = Log {
        progress: (index == 0)
            .then(|| progress_bar(Some(total_samples)).with_message("on the air")),
        ..Log::default()
    };
    let pipeline = Pipeline {
        phy: &NrPhy(plan.clone()),
        rates: Rates::new(carrier, source.stream()).map_err(unusable)?,
        source: &mut source,
        transmitter: Some(Transmitter {
            sink: &mut sink,
            ue: Some(ue),
        }),
        timing: role.timing,
        max_cfo_hz: usual_max_cfo_hz(carrier),
        threads: 1,
    };
    let summary = pipeline.run(&mut log)?;
    log.progress
        .iter()
        .for_each(indicatif::ProgressBar::finish_and_clear);
    Ok((log, summary))
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let Config::Nr(config) = Config::built_in(CONFIG).map_err(unusable)? else {
        unreachable!("the demonstration's configuration is for NR");
    };
    let carrier = config.carrier;
    let plan = &Arc::new(Plan::new(config, carrier.usual_fft_size()));
    let Arguments {
        seconds,
        snr_db,
        channel,
        doppler_hz,
        seed,
    } = *arguments;
    let (profile, profile_name) = channel.profile();
    writeln!(
        out,
        "Two NR sidelink radios on {CONFIG}, through {profile_name} fading at {doppler_hz} \
         Hz of Doppler and {snr_db} dB of SNR."
    )?;
    for Role {
        name, node, timing, ..
    } in &ROLES
    {
        let role = if *timing == Timing::Search {
            "searches for a timing"
        } else {
            "keeps its own time"
        };
        writeln!(
            out,
            "  {name} starts at {:>4.1} ms with a clock {:+.1} ppm off, and {role}.",
            node.start_s * 1e3,
            node.clock_ppm
        )?;
    }
    out.flush()?;

    let signal_power = FULL_CARRIER_AMPLITUDE.powi(2) * 10f32.powf(-LOSS_DB / 10.0);
    let oversampling = carrier.usual_sample_rate_hz() / carrier.bandwidth_hz();
    let settings = AirSettings {
        sample_rate_hz: carrier.usual_sample_rate_hz(),
        center_frequency_hz: carrier.center_frequency_hz as f64,
        bandwidth_hz: carrier.bandwidth_hz(),
        noise_power: signal_power * (oversampling * 10f64.powf(-snr_db / 10.0)) as f32,
        duration_s: seconds,
        seed,
    };
    let link = LinkSettings {
        loss_db: LOSS_DB,
        delay_s: DELAY_S,
        fading: Some((profile, doppler_hz)),
    };
    let started = Instant::now();
    let radios = Air::new(settings, &ROLES.map(|role| role.node), |_, _| link);
    let results: Vec<_> = thread::scope(|scope| {
        let spawn = |(index, radio)| scope.spawn(move || run_radio(plan, index, radio, seconds));
        let threads: Vec<_> = radios.into_iter().enumerate().map(spawn).collect();
        let results = threads.into_iter().map(|thread| {
            thread
                .join()
                .unwrap_or(Err(runtime::Error::Panicked.into()))
        });
        results.collect::<Result<_, _>>()
    })?;
    let elapsed_s = started.elapsed().as_secs_f64();

    report(&results, settings.sample_rate_hz, seconds, out)?;
    let factor = seconds / elapsed_s;
    writeln!(
        out,
        "\n{} on the air took {}: {factor:.1} times real time, for both radios and the channel.",
        duration_text(seconds),
        duration_text(elapsed_s)
    )?;
    match results.iter().map(|(log, _)| log.corrupt).sum() {
        0 => Ok(()),
        corrupt => Err(Failure::Failed(format!(
            "{corrupt} packets passed their CRC with the wrong bytes"
        ))),
    }
}

fn report(
    results: &[(Log, Summary)],
    sample_rate_hz: f64,
    seconds: f64,
    out: &mut dyn Write,
) -> io::Result<()> {
    writeln!(out)?;
    for index in [1, 0] {
        let (role, peer, (log, summary)) = (&ROLES[index], &ROLES[1 - index], &results[index]);
        let Some(Event {
            dfn: Some(dfn),
            slot: Some(slot),
            sample,
            measurements: Some(measured),
            ..
        }) = log.found
        else {
            writeln!(
                out,
                "{} never heard an S-SSB from {}.",
                role.name, peer.name
            )?;
            continue;
        };
        let time_ms = (role.node.start_s + sample as f64 / sample_rate_hz) * 1e3;
        write!(
            out,
            "{} found {} by its S-SSB at {time_ms:.1} ms: DFN {dfn}, slot {slot}, {:+.0} Hz off",
            role.name, peer.name, measured.cfo_hz
        )?;
        match summary
            .sync
            .offsets
            .filter(|_| role.timing == Timing::Search)
        {
            Some((_, drift_ppm)) => {
                writeln!(out, ". It then tracked a drift of {drift_ppm:+.1} ppm.")?
            }
            None => writeln!(out, ", since {} corrects what it sends.", peer.name)?,
        }
    }
    writeln!(
        out,
        "\nunicast   sent  delivered  retransmitted  NACKs  soft-combined  Mbit/s"
    )?;
    for index in [0, 1] {
        let (sender, receiver) = (&results[index].0, &results[1 - index].0);
        writeln!(
            out,
            "{} > {}  {:>7}  {:>9}  {:>13}  {:>5}  {:>13}  {:>6.2}",
            ROLES[index].name,
            ROLES[1 - index].name,
            sender.sent,
            receiver.delivered,
            sender.retransmitted,
            receiver.nacks_sent,
            receiver.combined,
            8.0 * receiver.bytes as f64 / seconds / 1e6
        )?;
    }
    Ok(())
}
