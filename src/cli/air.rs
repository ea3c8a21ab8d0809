//! `pc5 air`: a simulated medium that several radios share.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;

use super::flags::{flags, within};
use super::{Failure, tell, unusable};
use crate::formats::address;
use crate::radio::air::{self, FadingOrNone, Propagation, Scene, ServerSettings};
use crate::radio::file::open_capture;

/// The start of the year 2200, which leaves nanoseconds in 64 bits room to run.
const LAST_EPOCH_S: i64 = 7_258_118_400;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Where radios connect: HOST:PORT, or a bare port on 127.0.0.1; with port 0 the system picks one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7500", value_parser = address::resolve)]
    listen: SocketAddr,
    /// Run as fast as the radios can, not at the pace of the wall clock
    #[arg(long = "virtual", conflicts_with = "speed")]
    runs_free: bool,
    /// Seconds of air in a second of wall time, at most
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = within(0.001..=1000.0))]
    speed: f64,
    /// The air's time when it starts, such as 2026-03-01T12:00:00Z [default: now]
    #[arg(long, value_name = "UTC", value_parser = epoch)]
    epoch: Option<Timestamp>,
    #[command(flatten)]
    all_links: LinkFlags,
    /// Radios that name no crystal error get a random one, up to this
    #[arg(
        long,
        value_name = "PPM",
        default_value_t = 0.0,
        allow_negative_numbers = true
    )]
    drift_ppm: f64,
    /// A TOML file with settings for single links and nodes, by name
    #[arg(long, value_name = "FILE")]
    links: Option<PathBuf>,
    /// Write a line of JSON for each burst, with how it reached every other node
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Seeds the noise, the fading and the crystals
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

flags! {
    struct LinkFlags for Propagation {
        /// Path loss; radios send 23 dBm, and 20 MHz of noise is -92 dBm. Between nodes that have a route
        /// it comes on top of that of their distance [default: 75, or for those 0]
        #[arg(long, value_name = "DB", allow_negative_numbers = true)]
        loss_db: Option<f64>,
        /// Between nodes that have a route, the loss grows with this power of the distance [default: 2]
        #[arg(long, value_name = "N")]
        path_loss_exponent: Option<f64>,
        /// Multipath, as in TS 38.101-4 [default: none]
        #[arg(long, value_name = "PROFILE", value_parser = PossibleValuesParser::new(FadingOrNone::names()).try_map(FadingOrNone::try_from))]
        fading: Option<FadingOrNone>,
        /// The largest Doppler shift of the fading [default: 0, which keeps one draw]
        #[arg(long, value_name = "HZ", allow_negative_numbers = true)]
        doppler_hz: Option<f64>,
        /// Propagation delay. Between nodes that have a route it comes on top of their time of flight
        /// [default: 0]
        #[arg(long, value_name = "US", allow_negative_numbers = true)]
        delay_us: Option<f64>,
        /// Carrier offset, on top of what the crystals cause [default: 0]
        #[arg(long, value_name = "HZ", allow_negative_numbers = true)]
        cfo_hz: Option<f64>,
        ..Propagation::default()
    }
}

fn epoch(text: &str) -> Result<Timestamp, &'static str> {
    (text.parse().ok())
        .filter(|time: &Timestamp| (0..LAST_EPOCH_S).contains(&time.as_second()))
        .ok_or("write a time from 1970 to 2199, as in 2026-03-01T12:00:00Z")
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let all_links = arguments.all_links.settings();
    let mut scene = Scene::new(all_links, arguments.drift_ppm, arguments.seed).map_err(unusable)?;
    if let Some(path) = &arguments.links {
        scene.read_links(path).map_err(unusable)?;
    }
    let listener = TcpListener::bind(arguments.listen).map_err(|error| {
        unusable(format!(
            "cannot listen on {}: {error}\n  \
             help: give a free port on this machine, as in --listen 127.0.0.1:7500",
            arguments.listen
        ))
    })?;
    let record = arguments
        .record
        .as_deref()
        .map(|path| open_capture(path, arguments.links.as_slice()));
    let record = record.transpose().map_err(unusable)?;
    let failed = |error| Failure::Failed(format!("cannot serve the air: {error}"));
    let address = listener.local_addr().map_err(failed)?;

    let stop = Arc::new(AtomicBool::new(false));
    let _signals = super::stop_on_signal_or_panic(&stop)?;
    tell(format_args!("listening on {address}"));
    if !address.ip().is_loopback() {
        tracing::warn!("the air has no password: whoever reaches {address} can listen and jam");
    }
    let settings = ServerSettings {
        scene,
        record,
        speed: (!arguments.runs_free).then_some(arguments.speed),
        epoch_unix_ns: match arguments.epoch {
            Some(epoch) => epoch.as_nanosecond() as i64,
            None => Timestamp::now().as_millisecond() * 1_000_000,
        },
    };
    air::serve(&listener, settings, &stop).map_err(failed)
}
