//! What a fleet simulation can be asked for. The fields are the flags of `pc5 sim fleet`.

use clap::{Args, Command, FromArgMatches, ValueEnum, value_parser};
use serde::Serialize;

use crate::sim::link::settings::{Profile, within};

pub(super) const MAX_VEHICLES: usize = 20_000;

/// TR 37.885 6.1.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Scenario {
    /// Three lanes each way, with cars at 140 km/h
    HighwayA,
    /// Cars and trucks, and lanes at 20 to 140 km/h
    HighwayB,
    /// Platoons of six trucks at 140 km/h
    HighwayC,
    /// 100 cars a kilometre at random places, at about 70 km/h
    HighwayUniform,
    /// A grid of streets, with cars at 60 km/h that turn at crossings
    UrbanA,
    /// Cars and trucks on its east-west streets, and lanes at 15 to 60 km/h
    UrbanB,
}

impl Scenario {
    pub(super) fn is_urban(self) -> bool {
        matches!(self, Self::UrbanA | Self::UrbanB)
    }
}

/// TR 37.885 6.1.5.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
pub(crate) enum Traffic {
    /// 300 bytes and then four times 190, every 100 ms
    #[value(name = "periodic-1")]
    #[serde(rename = "periodic-1")]
    Periodic1,
    /// 800 or 1,200 bytes every 10 ms
    #[value(name = "periodic-2")]
    #[serde(rename = "periodic-2")]
    Periodic2,
    /// 30 to 60 kB every 30 ms
    #[value(name = "periodic-3")]
    #[serde(rename = "periodic-3")]
    Periodic3,
    /// 200 to 2,000 bytes every 100 ms on average
    #[value(name = "aperiodic-1")]
    #[serde(rename = "aperiodic-1")]
    Aperiodic1,
    /// 10 to 30 kB every 20 ms on average
    #[value(name = "aperiodic-2")]
    #[serde(rename = "aperiodic-2")]
    Aperiodic2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Audience {
    Broadcast,
    /// To a group of all, who answer with NACK only
    Groupcast,
    /// To the vehicle that starts nearest, of those that go the same way
    Unicast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PathLoss {
    /// With blocking by vehicles and by buildings
    Tr37885,
    /// WINNER+ B1 in line of sight at 5.9 GHz, with an effective height of 0.5 m
    WinnerB1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Emission {
    /// The limit, less 3, 6, 3 and 3 dB
    Tr36885,
    /// The limit of TS 38.101-1 itself
    Limit,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LinkModel {
    /// Error curves that `sim link` measures for each format
    Curves,
    /// The real transmitter and receiver, for a few vehicles
    Waveforms,
    /// A block is received above --step-db, and an SCI or a PSFCH above --control-step-db
    Step,
}

#[derive(Args, Clone, Debug, Serialize)]
pub(crate) struct Settings {
    #[arg(long, value_enum, default_value = "highway-a", help_heading = "Road")]
    pub(crate) scenario: Scenario,
    /// From west to east; its ends are joined. A town has whole blocks of 433 m [default: what --vehicles need, or else 2000, and
    /// 1299 in town]
    #[arg(long, value_name = "M", value_parser = within(20.0..=1e6), help_heading = "Road")]
    pub(crate) length_m: Option<f64>,
    /// [default: as many as the scenario puts on the road]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=MAX_VEHICLES as i64), help_heading = "Road")]
    pub(crate) vehicles: Option<u32>,
    /// In place of the scenario's speeds; the gaps follow it
    #[arg(long, value_name = "KMPH", value_parser = within(0.0..=500.0), help_heading = "Road")]
    pub(crate) speed_kmph: Option<f64>,

    #[arg(
        long,
        value_enum,
        default_value = "periodic-1",
        help_heading = "Traffic"
    )]
    pub(crate) traffic: Traffic,
    /// In place of the model's sizes
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(12..=60_000), help_heading = "Traffic")]
    pub(crate) packet_bytes: Option<u32>,
    #[arg(
        long,
        value_enum,
        default_value = "broadcast",
        help_heading = "Traffic"
    )]
    pub(crate) cast: Audience,
    /// Groupcast receivers beyond this send no NACK
    #[arg(long, value_name = "M", value_parser = value_parser!(u16).range(1..=1000), help_heading = "Traffic")]
    pub(crate) nack_range_m: Option<u16>,
    /// Select anew for each packet, even if the traffic is periodic
    #[arg(long, help_heading = "Traffic")]
    pub(crate) one_off: bool,

    /// Of a transmission of any width, unless the pool's power.max_dbm is lower
    #[arg(long, value_name = "DBM", default_value_t = 23.0, value_parser = within(-30.0..=33.0), help_heading = "Radio")]
    pub(crate) power_dbm: f64,
    /// At each end
    #[arg(long, value_name = "DBI", default_value_t = 3.0, value_parser = within(-30.0..=30.0), help_heading = "Radio")]
    pub(crate) antenna_gain_dbi: f64,
    #[arg(long, value_name = "DB", default_value_t = 9.0, value_parser = within(0.0..=40.0), help_heading = "Radio")]
    pub(crate) noise_figure_db: f64,
    /// Receive antennas
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=2), help_heading = "Radio")]
    pub(crate) antennas: u8,
    /// What a transmitter leaks into the PRBs that it does not use
    #[arg(long, value_enum, default_value = "tr36885", help_heading = "Radio")]
    pub(crate) emission: Emission,
    /// Do not subtract a decoded transmission to get at weaker ones
    #[arg(long, help_heading = "Radio")]
    pub(crate) no_cancellation: bool,

    #[arg(long, value_enum, default_value = "tr37885", help_heading = "Channel")]
    pub(crate) path_loss: PathLoss,
    /// Vehicles further apart than this neither hear nor disturb each other
    #[arg(long, value_name = "M", default_value_t = 2000.0, value_parser = within(20.0..=20e3), help_heading = "Channel")]
    pub(crate) horizon_m: f64,
    /// Fast fading, drawn anew for each transmission [default: none]
    #[arg(long, value_enum, value_name = "PROFILE", help_heading = "Channel")]
    pub(crate) fading: Option<Profile>,
    /// Its largest Doppler shift
    #[arg(long, value_name = "HZ", default_value_t = 0.0, requires = "fading", value_parser = within(0.0..=20e3), help_heading = "Channel")]
    pub(crate) doppler_hz: f64,
    /// What decides whether a transmission is received
    #[arg(long, value_enum, default_value = "curves", help_heading = "Channel")]
    pub(crate) link: LinkModel,
    /// The SINR that a block needs with --link step
    #[arg(long, value_name = "DB", required_if_eq("link", "step"), value_parser = within(-30.0..=60.0), help_heading = "Channel")]
    pub(crate) step_db: Option<f64>,
    #[arg(long, value_name = "DB", default_value_t = 0.0, requires = "step_db", value_parser = within(-30.0..=60.0), help_heading = "Channel")]
    pub(crate) control_step_db: f64,

    /// How long each drop is measured
    #[arg(long, value_name = "S", default_value_t = 10.0, value_parser = within(0.1..=3600.0), help_heading = "Measurement")]
    pub(crate) seconds: f64,
    /// How long it runs before that
    #[arg(long, value_name = "S", default_value_t = 2.0, value_parser = within(0.0..=600.0), help_heading = "Measurement")]
    pub(crate) warm_up_s: f64,
    /// The greatest distance that is counted, rounded up to whole bins
    #[arg(long, value_name = "M", default_value_t = 500, value_parser = value_parser!(u16).range(1..=20_000), help_heading = "Measurement")]
    pub(crate) range_m: u16,
    /// The width of a bin of distance
    #[arg(long, value_name = "M", default_value_t = 20, value_parser = value_parser!(u16).range(1..=20_000), help_heading = "Measurement")]
    pub(crate) bin_m: u16,
}

/// As the flag takes it.
fn name_of(choice: impl ValueEnum) -> String {
    let value = choice.to_possible_value();
    value.map_or(String::new(), |value| value.get_name().into())
}

impl Settings {
    pub(crate) fn from_flags(flags: &str) -> Result<Self, String> {
        let command = Self::augment_args(Command::new("fleet").no_binary_name(true));
        (command.try_get_matches_from(flags.split_whitespace()))
            .and_then(|matches| Self::from_arg_matches(&matches))
            .map_err(|error| error.to_string())
    }

    pub(super) fn bins(&self) -> usize {
        self.range_m.div_ceil(self.bin_m).into()
    }

    pub(super) fn bin_of(&self, distance_m: f32) -> Option<usize> {
        Some((distance_m / f32::from(self.bin_m)) as usize).filter(|&bin| bin < self.bins())
    }

    /// No packet from further away can count, however its vehicles have moved since it was made.
    pub(super) fn reach_m(&self) -> f32 {
        self.bins() as f32 * f32::from(self.bin_m) + 50.0
    }

    pub(super) fn label(&self) -> String {
        let (scenario, traffic) = (name_of(self.scenario), name_of(self.traffic));
        format!(
            "{scenario}, {traffic} {}, {}",
            name_of(self.cast),
            name_of(self.link)
        )
    }
}
