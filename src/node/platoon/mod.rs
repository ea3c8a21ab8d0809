//! The scene of `pc5 demo`: a platoon of whole radios on the in-process air.

mod car;

pub(crate) use car::{CarLog, PACKET_BYTES, Traffic, cars};

use std::thread;

use super::{Error, error};
use crate::config::Config;
use crate::dsp::channel::TdlProfile;
use crate::phy::FULL_CARRIER_AMPLITUDE;
use crate::radio::air::{Air, AirSettings, LinkSettings};
use crate::runtime;

/// The cars' configuration, unless the user gives another.
pub(crate) const CONFIG: &str = include_str!("platoon.toml");
pub(crate) const SPACING_M: f64 = 30.0;
const LIGHT_M_PER_S: f64 = 299_792_458.0;
/// The loss between the first car and the last. Nearer cars lose less, as in free space.
const LOSS_DB: f32 = 30.0;

pub(crate) struct Platoon<'a> {
    pub(crate) config: &'a Config,
    pub(crate) seconds: f64,
    /// The mean SNR of a resource element, between the first car and the last.
    pub(crate) snr_db: f64,
    /// The profile of every link, and its largest Doppler shift in hertz.
    pub(crate) fading: (TdlProfile, f64),
    pub(crate) seed: u64,
}

impl Platoon<'_> {
    /// Runs each car on a thread of its own. `progress` is told the first car's time now and then.
    pub(crate) fn run(&self, progress: &(dyn Fn(f64) + Sync)) -> Result<Vec<CarLog>, Error> {
        let (cars, carrier) = (cars(self.config), self.config.carrier());
        let signal_power = FULL_CARRIER_AMPLITUDE.powi(2) * 10f32.powf(-LOSS_DB / 10.0);
        let oversampling = carrier.usual_sample_rate_hz() / carrier.bandwidth_hz();
        let settings = AirSettings {
            sample_rate_hz: carrier.usual_sample_rate_hz(),
            center_frequency_hz: carrier.center_frequency_hz as f64,
            bandwidth_hz: carrier.bandwidth_hz(),
            noise_power: signal_power * (oversampling * 10f64.powf(-self.snr_db / 10.0)) as f32,
            duration_s: self.seconds,
            seed: self.seed,
        };
        let link = |from: usize, to: usize| {
            let gaps = from.abs_diff(to) as f64;
            LinkSettings {
                loss_db: LOSS_DB + 20.0 * (gaps / (cars.len() - 1) as f64).log10() as f32,
                delay_s: gaps * SPACING_M / LIGHT_M_PER_S,
                fading: Some(self.fading),
            }
        };
        let radios = Air::new(settings, &cars.each_ref().map(|car| car.node), link);
        thread::scope(|scope| {
            let spawn = |(index, radio)| {
                let progress = (index == 0).then_some(progress);
                scope.spawn(move || {
                    car::drive(self.config, index, radio, self.seconds, self.seed, progress)
                })
            };
            let threads: Vec<_> = radios.into_iter().enumerate().map(spawn).collect();
            let panicked = |_| Err(error(runtime::Error::Panicked));
            let logs = threads
                .into_iter()
                .map(|it| it.join().unwrap_or_else(panicked));
            logs.collect()
        })
    }
}
