//! `pc5 run`: the transceiver on a radio, with its control plane.

mod cockpit;
mod cues;
mod field;
mod metrics;
mod opening;
mod player;
mod show;
mod spool;
mod view;
mod watcher;

pub(super) use opening::{open_live, open_recording};
pub(super) use show::show;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use self::cockpit::Cockpit;
use self::cues::Cues;
use self::field::Alarm;
use self::opening::Opened;
use self::player::Player;
use self::watcher::Watcher;
use super::arguments::{ConfigFile, Reception};
use super::listener::{Listener, Style};
use super::notebook::{self, Notebook, Occasion};
use super::{Failure, unusable};
use crate::config::profile::Profile;
use crate::config::{Config, Override, Setup};
use crate::control::{self, ControlPlane, Wiring};
use crate::formats::iq::SampleFormat;
use crate::logging::RotatingRecorder;
use crate::radio::Sink;
use crate::radio::file::IqSink;
use crate::runtime::{
    Count, Pipeline, PipelineParams, PipelineShared, Ports, Privileges, Stack, SyncSetup,
    TestSignal, Timing, queue,
};
use crate::stack::sync::Policy;
use crate::stack::ue::physical_layer;
use crate::stack::ue::{Identity, Ue};
use crate::stack::{Addresses, Group, Layer2Id};
use crate::time::Slot;

/// Packets that wait for the stack. Beyond these they wait in their socket.
const TO_AIR_PACKETS: usize = 128;
const FROM_AIR_PACKETS: usize = 4096;

const SIGNALS: &str = "Test signals";
const SCHEDULING: &str = "Scheduling on a board";

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// The hardware profile: a TOML file, or a built-in one such as b210 or air
    #[arg(long, value_name = "PROFILE")]
    radio: PathBuf,
    /// Override a key of the profile or the configuration, as in serial=30AD2C5; may repeat
    #[arg(long = "set", value_name = "KEY=VALUE")]
    overrides: Vec<Override>,
    /// Allow a real board to transmit. Do so only into a cable or a shielded box, or under a licence
    #[arg(long)]
    transmit: bool,
    /// This radio's 24-bit layer-2 ID [default: none, or a random one if it carries packets]
    #[arg(long, value_name = "HEX")]
    l2_id: Option<Layer2Id>,
    /// A group that it belongs to, with its member ID (default 0) and the group's size for
    /// groupcast with ACK and NACK; may repeat
    #[arg(long, value_name = "HEX[:MEMBER[/SIZE]]")]
    group: Vec<Group>,
    /// Where a live radio may take its timing from [default: own with --script, else auto]
    #[arg(long, value_enum)]
    sync: Option<SyncPolicy>,
    /// Seeds its random choices, together with --l2-id
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[command(flatten)]
    reception: Reception,
    /// Write what is heard as SigMF, under the first free name: cs16 from a board and cf32 from other
    /// radios, unless the name ends in .cf32, .cs16, .cs8 or .cu8
    #[arg(long, value_name = "RECORDING")]
    record: Option<PathBuf>,
    /// Send these events, each in the slot that it names
    #[arg(long, value_name = "EVENTS.jsonl", group = "signal", help_heading = SIGNALS)]
    script: Option<PathBuf>,
    /// Send these samples, and nothing else
    #[arg(long, value_name = "RECORDING", group = "signal", help_heading = SIGNALS)]
    play: Option<PathBuf>,
    /// Send them over and over
    #[arg(long, requires = "signal", help_heading = SIGNALS)]
    repeat: bool,
    #[command(flatten)]
    control: control::Options,
    #[command(flatten)]
    notes: notebook::Options,
    #[command(flatten)]
    field: field::Options,
    /// Pin the real-time threads to these cores, the receive stage to the first
    #[arg(long, value_name = "CORE,...", value_delimiter = ',', help_heading = SCHEDULING)]
    pin: Vec<usize>,
    /// Do not ask for real-time priority and locked memory
    #[arg(long, help_heading = SCHEDULING)]
    no_real_time: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SyncPolicy {
    /// The best reference there is, and its own clock when there is none
    Auto,
    /// Never another radio
    Own,
    /// Never its own clock
    Follow,
}

impl Arguments {
    fn carries_packets(&self) -> bool {
        self.control.carries_packets() || self.field.test_traffic
    }

    fn identity(&self, is_live: bool) -> Identity {
        let chance = || if is_live { fastrand::u64(..) } else { 0 };
        let seed = match (self.seed, self.l2_id) {
            (None, None) => chance(),
            (seed, id) => seed.unwrap_or(0).rotate_left(24) ^ u64::from(id.map_or(0, |id| id.0)),
        };
        let own = self.l2_id.or_else(|| {
            // A radio assigns its source ID to itself (TS 23.287 5.6.1.1).
            let id = Layer2Id(fastrand::Rng::with_seed(seed).u32(1..Layer2Id::BROADCAST.0));
            self.carries_packets().then_some(id).inspect(|id| {
                tracing::info!("this radio's layer-2 ID is {id}; --l2-id chooses another");
            })
        });
        let groups = self.group.clone();
        Identity {
            addresses: Addresses { own, groups },
            seed,
        }
    }

    fn sync_setup(
        &self,
        config: &Config,
        seed: u64,
        transmits: bool,
        start: Option<Slot>,
        cues: Option<&Cues>,
    ) -> SyncSetup {
        let policy = match self.sync {
            _ if !transmits || self.play.is_some() => Policy::Follow,
            Some(SyncPolicy::Follow) => Policy::Follow,
            Some(SyncPolicy::Own) => Policy::Own,
            None if cues.is_some() => Policy::Own,
            Some(SyncPolicy::Auto) | None => Policy::Auto,
        };
        SyncSetup {
            start,
            own_start: cues.map(Cues::run_up),
            sends_beacons: transmits
                && self.play.is_none()
                && !cues.is_some_and(|cues| cues.has_sync),
            ..SyncSetup::new(config, policy, seed)
        }
    }

    /// Refuses flags that this run could not honour.
    fn check(&self, config: &Config, opened: &Opened) -> Result<(), Failure> {
        let sender = [
            ("--script", self.script.is_some()),
            ("--play", self.play.is_some()),
            ("--udp-in", self.control.sends_packets()),
            ("--test-traffic", self.field.test_traffic),
        ];
        let sender = sender
            .into_iter()
            .find_map(|(flag, is_given)| is_given.then_some(flag));
        if let Config::Lte(_) = config {
            self.control.check_for_lte().map_err(unusable)?;
        }
        if self.play.is_some() && (self.control.sends_packets() || self.field.test_traffic) {
            return Err(unusable(
                "--play takes the whole transmitter, so no packet could be sent",
            ));
        }
        let mut pools = config.nr().into_iter().flat_map(|config| &config.pools);
        if let Some(flag @ ("--udp-in" | "--test-traffic")) = sender
            && let Some(index) =
                pools.position(|it| it.rules.mode2.transmit && it.lacks_zero_period())
        {
            return Err(unusable(format!(
                "{flag} cannot be sent in pool[{index}], whose reservation_periods_ms lacks 0\n  \
                 help: add 0 to the list on all radios, or set mode2.transmit = false in that pool"
            )));
        }
        let has_address = self.l2_id.is_some() || !self.group.is_empty();
        match (sender, opened.why_silent) {
            (Some(flag @ ("--script" | "--play")), Some(why)) => {
                return Err(unusable(format!("{flag} cannot be sent: {why}")));
            }
            (Some(_), Some(why)) => tracing::warn!("no packet will be sent: {why}"),
            (None, Some(why)) if opened.is_live || has_address => {
                tracing::warn!("this radio only listens: {why}")
            }
            (None, None) if !opened.is_live && !has_address => tracing::warn!(
                "with no --l2-id and no --group, nothing is addressed to this radio and it stays \
                 silent"
            ),
            _ => {}
        }
        Ok(())
    }

    fn reload(&self) -> impl Fn() -> Result<String, String> + Send + Sync + use<> {
        let (config, radio) = (self.config.config.clone(), self.radio.clone());
        let overrides = self.overrides.clone();
        move || match Setup::load(&config, &radio, &overrides) {
            Ok(setup) => Ok(setup.config_text),
            Err(error) => Err(error.to_string()),
        }
    }
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let setup = Setup::load(
        &arguments.config.config,
        &arguments.radio,
        &arguments.overrides,
    );
    let Setup {
        config,
        config_text,
        profile,
        ..
    } = setup.map_err(unusable)?;
    let (carrier, is_live) = (config.carrier(), !matches!(profile, Profile::File { .. }));
    let start = arguments.reception.start(carrier)?;
    let identity = arguments.identity(is_live);
    let bound = ControlPlane::bind(&arguments.control, identity.addresses.own).map_err(unusable)?;
    let stopping = Arc::new(AtomicBool::new(false));
    let _signals = super::stop_on_signal_or_panic(&stopping)?;

    // Each of these can refuse the run, so all come before a board is made to transmit.
    let mut inputs = vec![arguments.config.config.clone(), arguments.radio.clone()];
    let control = &arguments.control;
    inputs.extend(
        [&arguments.script, &control.nmea, &control.api.token_file]
            .into_iter()
            .flatten()
            .cloned(),
    );
    let cues = arguments
        .script
        .as_deref()
        .map(|path| Cues::read(path, &config, start.filter(|_| !is_live)));
    let cues = cues.transpose()?;
    let mut opened = match opening::open(&profile, &config, arguments, &mut inputs, &stopping) {
        Err(_) if stopping.load(Ordering::SeqCst) => return Ok(()),
        opened => opened?,
    };
    let stream = opened.source.stream();
    let player = arguments
        .play
        .as_deref()
        .map(|path| Player::open(path, stream, carrier, arguments.repeat));
    let mut player = player.transpose()?;
    inputs.extend(player.iter().flat_map(Player::paths));
    let mut params: PipelineParams = arguments.reception.params(carrier, stream, is_live)?;
    opened.create_sent_recording(carrier, &inputs)?;
    inputs.extend(opened.sent_recording());
    arguments.check(&config, &opened)?;
    arguments.notes.make_folder();
    // Sixteen bits hold all that a board's converter gives. Other radios' samples are floats, which
    // can pass full scale or lie below the last bit.
    let samples = match profile {
        Profile::Soapy(_) => (stream, SampleFormat::CS16),
        _ => (stream, SampleFormat::CF32),
    };
    let recorder = arguments.record.as_deref().map(|path| {
        RotatingRecorder::create(path, samples, &inputs, arguments.notes.limits(), is_live)
    });
    let snapshots = arguments.field.snapshots(&arguments.notes, samples)?;
    let trigger = snapshots.as_ref().map(|it| it.trigger.clone());
    let mut tapes = (recorder.transpose().map_err(unusable)?, snapshots);
    let usual_style = if is_live && arguments.carries_packets() {
        Style::Quiet
    } else {
        Style::Table
    };
    let style = arguments
        .notes
        .style(arguments.reception.json, usual_style)?;
    let own = identity.addresses.own;
    let occasion = Occasion {
        name: own.map_or("a radio that listens".into(), |id| format!("radio {id}")),
        config: &config,
        config_text: &config_text,
        stream,
        own,
        is_radio: true,
        is_live,
        is_watched: arguments.control.api.serves() || arguments.field.test_traffic,
        start_unix_ns: opened.start_unix_ns,
        inputs: &inputs,
    };
    let notebook = Notebook::open(&arguments.notes, occasion)?;

    let transmits = opened.sink.is_some();
    params.lead_s = opened.sink.as_ref().map_or(0.0, |sink| sink.lead_s());
    let (phy, plan) = physical_layer(&config, params.rates.timing.fft_size);
    let shared = PipelineShared::new(params, opened.health.clone(), stopping);
    let mut cockpit = Cockpit::new(shared, config.clone(), own, transmits, cues.is_some());
    (cockpit.name, cockpit.trigger) = (notebook.name.clone(), trigger.clone());
    let cockpit = Arc::new(cockpit);
    trigger
        .clone()
        .filter(|_| is_live)
        .into_iter()
        .for_each(field::listen_to_keys);
    let (to_air, for_stack) = queue(TO_AIR_PACKETS);
    let (from_stack, from_air) = queue(FROM_AIR_PACKETS);
    let wiring = Wiring {
        transceiver: cockpit.clone(),
        config_text,
        reload: Box::new(arguments.reload()),
        to_air,
        from_air,
    };
    let control_plane = bound.start(wiring).map_err(Failure::Failed)?;

    let timing = match is_live {
        true => Timing::Live(Box::new(arguments.sync_setup(
            &config,
            identity.seed,
            transmits,
            start,
            cues.as_ref(),
        ))),
        false => Timing::Recorded(start),
    };
    let work = |out: &mut dyn Write| {
        let mut listener =
            Listener::new(&config, params, style, opened.total_samples, notebook, out);
        listener.is_live = is_live;
        if transmits {
            listener.addresses = identity.addresses.clone();
        }
        let mut watcher = Watcher::new(listener, &cockpit, &control_plane);
        watcher.traffic =
            arguments
                .field
                .traffic(control_plane.sender(), own.filter(|_| transmits), stream);
        watcher.alarm = trigger.map(|trigger| Alarm::new(trigger, stream));
        let has_ports = is_live || arguments.carries_packets();
        let ports = has_ports.then_some(Ports {
            to_air: for_stack,
            from_air: from_stack,
        });
        let mut samples = player
            .as_mut()
            .map(|player| |buffer: &mut _| player.fill(buffer));
        let is_real_time = opened.source.is_real_time();
        let pipeline = Pipeline {
            sink: opened
                .sink
                .as_mut()
                .map(|sink| &mut **sink as &mut dyn Sink),
            addresses: identity.addresses.clone(),
            stack: Some(Stack {
                ue: Ue::new(plan, identity),
                ports,
            }),
            test_signal: match (cues, &mut samples) {
                (Some(cues), _) => Some(TestSignal::Script(cues.start(arguments.repeat)?)),
                (None, Some(samples)) => Some(TestSignal::Samples(samples)),
                (None, None) => None,
            },
            recorder: (tapes.0.is_some() || tapes.1.is_some())
                .then_some(&mut tapes as &mut dyn IqSink),
            privileges: Privileges::new(
                is_real_time && !arguments.no_real_time,
                arguments.pin.clone(),
            ),
            is_timed: true,
            ..Pipeline::new(&config, &*phy, &cockpit.shared, &mut *opened.source, timing)
        };
        let mut result = pipeline.run(&mut watcher);
        tapes.1.into_iter().for_each(|snapshots| snapshots.finish());
        if let Some(Err(error)) = tapes.0.map(RotatingRecorder::finish) {
            result = result.and(Err(error.into()));
        }
        let left = control_plane.finish();
        cockpit.shared.meters.add(Count::LeftAtExit, left);
        watcher.conclude(result, opened.source.warnings())
    };
    match is_live {
        true => spool::run(&cockpit.shared, out, work),
        // The recording that is being sent matters more than whoever reads the events.
        false if transmits => work(&mut spool::IgnoreClosed(out)),
        false => work(out),
    }
}
