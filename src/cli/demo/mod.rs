//! `pc5 demo`: a platoon of whole radios on the in-process air.

mod car;
mod report;

use std::io::Write;
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use self::car::Traffic;
use super::flags::within;
use super::{Failure, unusable};
use crate::config::Config;
use crate::dsp::channel::TdlProfile;
use crate::formats::units::duration_text;
use crate::phy::FULL_CARRIER_AMPLITUDE;
use crate::radio::air::{Air, AirSettings, LinkSettings};
use crate::runtime;

const CONFIG: &str = include_str!("platoon.toml");
const SPACING_M: f64 = 30.0;
const LIGHT_M_PER_S: f64 = 299_792_458.0;
/// Between the first car and the last. Nearer ones lose less, as in free space.
const LOSS_DB: f32 = 30.0;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The cars' configuration, NR or LTE: a TOML file, or a built-in one [default: 10 MHz of NR]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How long the radios are on the air
    #[arg(long, default_value_t = 3.7, value_parser = within(0.5..=3600.0))]
    seconds: f64,
    /// The mean SNR of a resource element, between the first car and the last
    #[arg(long, default_value_t = 14.0, allow_negative_numbers = true, value_parser = within(-30.0..=60.0))]
    snr_db: f64,
    /// The fading profile, from TS 38.101-4
    #[arg(long, value_enum, ignore_case = true, default_value_t = TdlProfile::A30)]
    channel: TdlProfile,
    /// The largest Doppler shift; 550 Hz is 100 km/h
    #[arg(long, default_value_t = 300.0, value_parser = within(0.0..=5000.0))]
    doppler_hz: f64,
    /// Seeds the fading and the noise
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub(super) fn run(arguments: &Arguments, out: &mut dyn Write) -> Result<(), Failure> {
    let config = match &arguments.config {
        Some(path) => Config::load(path),
        None => Config::parse(CONFIG, "the platoon's configuration"),
    };
    let config = &config.map_err(unusable)?;
    let (cars, traffic) = (car::platoon(config), Traffic::of(config));
    let carrier = config.carrier();
    let Arguments {
        seconds,
        snr_db,
        channel,
        doppler_hz,
        seed,
        ..
    } = *arguments;
    writeln!(
        out,
        "A platoon of {} cars, {SPACING_M} m apart, on {} PRBs of {} sidelink, through {channel} \
         fading at {doppler_hz} Hz.\nEach sends {} bytes to the others every {} ms, and chooses \
         its own resources.",
        cars.len(),
        carrier.prbs,
        if config.nr().is_some() { "NR" } else { "LTE" },
        car::PACKET_BYTES,
        traffic.interval_s * 1e3,
    )?;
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
    let link = |from: usize, to: usize| {
        let gaps = from.abs_diff(to) as f64;
        LinkSettings {
            loss_db: LOSS_DB + 20.0 * (gaps / (cars.len() - 1) as f64).log10() as f32,
            delay_s: gaps * SPACING_M / LIGHT_M_PER_S,
            fading: Some((channel, doppler_hz)),
        }
    };
    let started = Instant::now();
    let radios = Air::new(settings, &cars.each_ref().map(|car| car.node), link);
    let logs: Vec<_> = thread::scope(|scope| {
        let spawn =
            |(index, radio)| scope.spawn(move || car::drive(config, index, radio, seconds, seed));
        let threads: Vec<_> = radios.into_iter().enumerate().map(spawn).collect();
        let logs = threads.into_iter().map(|thread| {
            thread
                .join()
                .unwrap_or(Err(runtime::Error::Panicked.into()))
        });
        logs.collect::<Result<_, _>>()
    })?;
    let elapsed_s = started.elapsed().as_secs_f64();

    report::timing(config, &logs, seconds, out)?;
    report::traffic(&logs, out)?;
    writeln!(
        out,
        "\n{} on the air took {}, for all radios and the channels between them.",
        duration_text(seconds),
        duration_text(elapsed_s)
    )?;
    match logs.iter().map(|log| log.corrupt).sum() {
        0 => Ok(()),
        corrupt => Err(Failure::Failed(format!(
            "{corrupt} packets were delivered with the wrong bytes"
        ))),
    }
}
