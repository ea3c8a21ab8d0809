//! What a link simulation can be asked for. The fields are the flags of `pc5 sim link`.

use std::ops::RangeInclusive;

use clap::{Args, ValueEnum, value_parser};
use serde::Serialize;

use crate::dsp::channel::TdlProfile;
use crate::event::Pssch;

/// What is sent, and which failure is counted first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Subject {
    /// Transport blocks, with both control stages
    #[default]
    Pssch,
    /// The second-stage SCI, with the first
    Sci2,
    /// The first-stage SCI
    Pscch,
    /// S-SSBs on a known timing
    Psbch,
    /// S-SSBs at an unknown time and frequency, found and read
    Ssb,
    /// Feedback, missed and false
    Psfch,
    /// Nothing: each trial searches and decodes two slots of noise
    Noise,
}

impl Subject {
    pub(crate) fn carries_data(self) -> bool {
        matches!(self, Self::Pssch | Self::Sci2 | Self::Pscch)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Profile {
    TdlA30,
    TdlB100,
    TdlC300,
}

impl Profile {
    pub(in crate::sim) fn taps(self) -> (TdlProfile, &'static str) {
        match self {
            Self::TdlA30 => (TdlProfile::A30, "TDL-A30"),
            Self::TdlB100 => (TdlProfile::B100, "TDL-B100"),
            Self::TdlC300 => (TdlProfile::C300, "TDL-C300"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Slots {
    #[default]
    All,
    /// Those without PSFCH
    Ordinary,
    /// Those that PSFCH shortens
    Psfch,
}

/// Where a second transmitter sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Place {
    /// On the same sub-channels
    Same,
    /// On those just above
    Next,
}

/// Conditions that only a conformance case has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Special {
    /// Every PSFCH is a NACK, and only a NACK counts as a false answer.
    NackOnly,
    /// The second transmitter starts on this sub-channel.
    InterfererAt(u8),
    /// A trial has this many senders, each with a block in a HARQ process of its own.
    Processes(u8),
}

/// A parser for a number within `range`.
pub(crate) fn within(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

#[derive(Args, Clone, Debug, Default, Serialize)]
#[command(next_help_heading = "Transmission")]
pub(crate) struct Traffic {
    /// The pool to send in
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) pool: u8,
    /// The first sub-channel
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(..27))]
    pub(crate) subchannel: u8,
    /// The width in sub-channels
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u8).range(1..=27))]
    pub(crate) subchannels: u8,
    /// 0 is the 64QAM table; 1 and 2 are the pool's additional_mcs_tables
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) mcs_table_index: u8,
    /// LTE's transmission format: 1 is Release 15, with rate matching and 64QAM
    #[arg(long, value_name = "0|1", default_value_t = 0, value_parser = value_parser!(u8).range(..=1))]
    pub(crate) format: u8,
    /// DM-RS symbols in a slot [default: the most that the pool has]
    #[arg(long, value_name = "N")]
    pub(crate) dmrs: Option<usize>,
    /// DM-RS symbols in a slot with PSFCH [default: as many as fit, up to --dmrs]
    #[arg(long, value_name = "N")]
    pub(crate) dmrs_psfch_slots: Option<usize>,
    /// Which of the pool's four offsets codes the second-stage SCI
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub(crate) beta_offset_index: u8,
    /// Which of the pool's slots to send in
    #[arg(long, value_enum, default_value_t)]
    pub(crate) slots: Slots,
    /// Transmissions of a block at most, with redundancy versions 0, 2, 3, 1. LTE has up to 2
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=32))]
    pub(crate) transmissions: u8,
    /// Add a second transmitter, with its own payload, cover, fading and offsets
    #[arg(long, value_enum, value_name = "WHERE")]
    pub(crate) interferer: Option<Place>,
    /// How much stronger that is; the SNR is the first one's
    #[arg(long, value_name = "DB", default_value_t = 0.0, requires = "interferer", value_parser = within(-60.0..=60.0))]
    pub(crate) interferer_db: f64,
    #[arg(skip)]
    #[serde(skip)]
    pub(crate) special: Option<Special>,
}

#[derive(Args, Clone, Debug, Default, Serialize)]
#[command(next_help_heading = "Channel")]
pub(crate) struct Channel {
    /// A fading profile of TS 38.101-4 [default: white noise alone]
    #[arg(long, value_enum, value_name = "PROFILE")]
    pub(crate) fading: Option<Profile>,
    /// Its largest Doppler shift
    #[arg(long, value_name = "HZ", default_value_t = 0.0, requires = "fading", value_parser = within(0.0..=20e3))]
    pub(crate) doppler_hz: f64,
    /// Receive antennas; they fade independently
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=2))]
    pub(crate) antennas: u8,
    /// The transmitter's carrier offset
    #[arg(long, value_name = "HZ", default_value_t = 0.0, value_parser = within(-400e3..=400e3))]
    pub(crate) cfo_hz: f64,
    /// Add a random offset of up to this, either way, for each transmitter
    #[arg(long, value_name = "HZ", default_value_t = 0.0, value_parser = within(0.0..=50e3))]
    pub(crate) random_cfo_hz: f64,
    /// How late the transmitter is; it is rounded to samples
    #[arg(long, value_name = "NS", default_value_t = 0.0, value_parser = within(-20e3..=20e3))]
    pub(crate) delay_ns: f64,
    /// Add a random delay of up to this, either way, for each transmitter
    #[arg(long, value_name = "NS", default_value_t = 0.0, value_parser = within(0.0..=20e3))]
    pub(crate) random_delay_ns: f64,
    /// How fast the transmitter's sample clock runs
    #[arg(long, value_name = "PPM", default_value_t = 0.0, value_parser = within(-200.0..=200.0))]
    pub(crate) drift_ppm: f64,
    /// A DC offset that reaches the decoder, relative to the whole wanted signal
    #[arg(long, value_name = "DB", value_parser = within(-100.0..=20.0))]
    pub(crate) dc_dbc: Option<f64>,
    /// The image that the receiver's IQ imbalance makes
    #[arg(long, value_name = "DB", value_parser = within(-100.0..=0.0))]
    pub(crate) iq_image_dbc: Option<f64>,
    /// Phase noise 100 kHz from the carrier, falling 20 dB a decade
    #[arg(long, value_name = "DB", value_parser = within(-160.0..=-60.0))]
    pub(crate) phase_noise_dbc_hz: Option<f64>,
    /// Clip I and Q this far above the r.m.s. magnitude [default: 15 with --sample-bits]
    #[arg(long, value_name = "DB", value_parser = within(-20.0..=80.0))]
    pub(crate) clip_db: Option<f64>,
    /// Round I and Q to this many bits, such as 8 or 12
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(2..=16))]
    pub(crate) sample_bits: Option<u8>,
}

/// All that one curve depends on, but for the configuration and the seed.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Settings {
    pub(crate) subject: Subject,
    pub(crate) mcs: u8,
    /// Whether the receiver is told the channel.
    pub(crate) ideal: bool,
    /// A completed record to send in place of what `traffic` describes, and whether its slots have
    /// PSFCH.
    #[serde(skip)]
    pub(crate) exactly: Option<(Pssch, bool)>,
    #[serde(flatten)]
    pub(crate) traffic: Traffic,
    #[serde(flatten)]
    pub(crate) channel: Channel,
}

impl Channel {
    pub(crate) fn propagation(&self) -> String {
        self.fading.map_or("AWGN".into(), |profile| {
            format!("{} at {} Hz", profile.taps().1, self.doppler_hz)
        })
    }
}

impl Settings {
    pub(super) fn label(&self) -> String {
        let (traffic, channel) = (&self.traffic, &self.channel);
        let mut parts = vec![match self.subject {
            Subject::Pssch => format!("PSSCH, MCS {}", self.mcs),
            Subject::Sci2 => format!("SCI 2, MCS {}", self.mcs),
            Subject::Pscch => "PSCCH".into(),
            Subject::Psbch => "PSBCH".into(),
            Subject::Ssb => "S-SSB search".into(),
            Subject::Psfch => "PSFCH".into(),
            Subject::Noise => "Noise".into(),
        }];
        parts.extend((traffic.format == 1).then(|| "format 1".into()));
        parts.push(channel.propagation());
        parts.extend((channel.antennas == 2).then(|| "2 antennas".into()));
        let transmissions = traffic.transmissions;
        parts.extend((transmissions > 1).then(|| format!("{transmissions} transmissions")));
        parts.extend(traffic.interferer.map(|place| match place {
            Place::Same => format!("collision at {:+} dB", traffic.interferer_db),
            Place::Next => format!("neighbour at {:+} dB", traffic.interferer_db),
        }));
        let given = |value: f64| (value != 0.0).then_some(value);
        for (name, value, unit) in [
            ("offset ", given(channel.cfo_hz), "Hz"),
            ("±", given(channel.random_cfo_hz), "Hz"),
            ("delay ", given(channel.delay_ns), "ns"),
            ("±", given(channel.random_delay_ns), "ns"),
            ("drift ", given(channel.drift_ppm), "ppm"),
            ("DC ", channel.dc_dbc, "dBc"),
            ("image ", channel.iq_image_dbc, "dBc"),
            ("phase noise ", channel.phase_noise_dbc_hz, "dBc/Hz"),
            ("clipped at ", channel.clip_db, "dB"),
            ("", channel.sample_bits.map(f64::from), "bits"),
        ] {
            parts.extend(value.map(|value| format!("{name}{value} {unit}")));
        }
        parts.extend(self.ideal.then(|| "ideal".into()));
        parts.join(", ")
    }
}
