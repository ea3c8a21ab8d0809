//! One link, from the real transmitter through a channel to the real receiver.

pub(super) mod data;
mod medium;
pub(crate) mod settings;
mod signals;

use std::sync::Arc;

use fastrand::Rng;

use self::medium::Medium;
use self::settings::{Settings, Subject};
use super::results::{Curve, Point};
use super::sweep::{Experiment, Stopping, Trial};
use super::tally::{Metric, Tally};
use crate::config::Config;
use crate::config::nr::{NrConfig, Procedures};
use crate::fec::crc::Crc;
use crate::nr::{self, NrPhy, Plan};
use crate::time::Slot;

/// What a trial draws its transmission from.
enum Repertoire {
    Data(Vec<data::Format>),
    Slots(Vec<Slot>),
}

/// Settings that have been checked against a configuration.
pub(crate) struct Link {
    phy: NrPhy,
    settings: Settings,
    repertoire: Repertoire,
}

fn pick<T: Copy>(choices: &[T], random: &mut Rng) -> T {
    choices[random.u32(..choices.len() as u32) as usize]
}

/// Those of a whole cycle of frame numbers that `suit`.
fn slots(phy: &NrPhy, suit: impl Fn(Slot) -> bool) -> Vec<Slot> {
    let cycle = phy.0.timing.numerology.slots_per_cycle() as i64;
    (0..cycle).map(Slot).filter(|&slot| suit(slot)).collect()
}

fn check(config: &NrConfig, settings: &Settings) -> Result<(), String> {
    let traffic = &settings.traffic;
    let is_for_data = settings.ideal || traffic.interferer.is_some() || traffic.transmissions > 1;
    if usize::from(traffic.pool) >= config.pools.len() {
        Err(format!(
            "--pool {} does not exist\n  help: the configuration has {}, counted from 0",
            traffic.pool,
            config.pools.len()
        ))
    } else if is_for_data && !settings.subject.carries_data() {
        Err("--ideal, --interferer and --transmissions need a PSSCH\n  \
             help: simulate pssch, sci2 or pscch, or leave them out"
            .into())
    } else if settings.ideal && traffic.interferer.is_some() {
        Err(
            "the ideal receiver knows of one transmitter, so with two it is no bound\n  \
             help: leave out --ideal or --interferer"
                .into(),
        )
    } else {
        Ok(())
    }
}

impl Link {
    /// The error names the flag to change.
    pub(crate) fn new(config: &Config, settings: Settings) -> Result<Self, String> {
        let Config::Nr(config) = config else {
            return Err(
                "this configuration is for LTE, and links are simulated for NR\n  \
                        help: give one such as n47-20mhz"
                    .into(),
            );
        };
        check(config, &settings)?;
        let plan = Plan::new(config.clone(), config.carrier.usual_fft_size());
        let phy = NrPhy(Arc::new(plan));
        let some_slots = |suit: &dyn Fn(Slot) -> bool, table: &str| match slots(&phy, suit) {
            slots if slots.is_empty() => Err(format!(
                "the configuration has no slot for that\n  help: add a [{table}] table"
            )),
            slots => Ok(Repertoire::Slots(slots)),
        };
        let pool = usize::from(settings.traffic.pool);
        let repertoire = match settings.subject {
            Subject::Pssch | Subject::Sci2 | Subject::Pscch => {
                Repertoire::Data(data::formats(&phy, &settings)?)
            }
            Subject::Psbch | Subject::Ssb => some_slots(
                &|slot| {
                    nr::ssb_allocation(config, slot).is_some() && nr::ssb_fits_tdd(config, slot)
                },
                "sync",
            )?,
            Subject::Psfch => some_slots(
                &|slot| phy.0.has_psfch(pool, slot) == Some(true),
                "pool.psfch",
            )?,
            Subject::Noise => Repertoire::Slots(slots(&phy, |_| true)),
        };
        Ok(Self {
            phy,
            settings,
            repertoire,
        })
    }

    fn antennas(&self) -> usize {
        self.settings.channel.antennas.into()
    }

    fn medium(&self) -> Medium<'_> {
        Medium::new(&self.phy, self.phy.0.config.carrier, &self.settings.channel)
    }

    /// The link's curve, with no trials yet.
    pub(crate) fn curve(&self, snrs_db: &[f64], seed: u64, stopping: Stopping) -> Curve {
        let has_interferer = self.settings.traffic.interferer.is_some();
        // Shards of different configurations or releases must not merge.
        let config = NrConfig {
            procedures: Procedures::default(),
            ..self.phy.0.config.clone()
        };
        let fingerprint = (format!("{config:?}").bytes()).fold(0, |sum, byte| {
            Crc::Crc24C.of_bits(u128::from(sum) << 8 | u128::from(byte), 32)
        });
        let mut settings = serde_json::json!(self.settings);
        settings["configuration"] = format!("{fingerprint:06x}").into();
        settings["version"] = env!("CARGO_PKG_VERSION").into();
        let point = |&snr_db| Point {
            snr_db,
            tally: Tally::default(),
        };
        Curve {
            label: self.settings.label(),
            metric: match self.settings.subject {
                Subject::Pssch if has_interferer => Metric::Either,
                Subject::Pssch => Metric::Pssch,
                Subject::Sci2 => Metric::Sci2,
                Subject::Pscch => Metric::Pscch,
                Subject::Psbch => Metric::Psbch,
                Subject::Ssb => Metric::Ssb,
                Subject::Psfch => Metric::Psfch,
                Subject::Noise => Metric::Phantom,
            },
            seed,
            stopping,
            settings,
            points: snrs_db.iter().map(point).collect(),
        }
    }
}

impl Experiment for Link {
    fn trial(&self) -> Trial<'_> {
        match (&self.repertoire, self.settings.subject) {
            (Repertoire::Data(formats), _) => data::trial(self, formats),
            (Repertoire::Slots(slots), Subject::Psbch) => signals::psbch(self, slots),
            (Repertoire::Slots(slots), Subject::Ssb) => signals::search(self, slots),
            (Repertoire::Slots(slots), Subject::Psfch) => signals::feedback(self, slots),
            (Repertoire::Slots(slots), _) => signals::noise(self, slots),
        }
    }
}
