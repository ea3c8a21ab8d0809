//! A hardware profile: which radio to use, and how to reach it.

use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use super::board::SoapyProfile;
use super::parse::radio_frequency_hz;
use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
const FILE_KEYS: Schema = &[("", &[
    "driver", "rx", "tx", "format", "sample_rate_hz", "frequency_hz", "antennas",
])];
#[rustfmt::skip]
const AIR_KEYS: Schema = &[("", &[
    "driver", "address", "name", "sample_rate_hz", "clock_ppm", "gnss",
])];
#[rustfmt::skip]
const ZMQ_KEYS: Schema = &[("", &[
    "driver", "rx_endpoint", "rx_socket", "rx_bind", "tx_endpoint", "tx_socket", "tx_bind",
    "format", "sample_rate_hz", "frequency_hz",
])];

#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "a process holds one")]
pub(crate) enum Profile {
    /// Hears the recording `rx`, and writes what it sends to `tx`.
    File {
        rx: PathBuf,
        tx: Option<PathBuf>,
        raw: RawSettings,
    },
    Air(AirProfile),
    Zmq(ZmqProfile),
    Soapy(SoapyProfile),
}

/// What raw samples cannot say about themselves. Each overrides a recording's metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RawSettings {
    /// `cf32`, `cs16`, `cs8` or `cu8`.
    pub(crate) format: Option<&'static str>,
    pub(crate) sample_rate_hz: Option<f64>,
    pub(crate) frequency_hz: Option<f64>,
    /// 1 or 2.
    pub(crate) antennas: Option<usize>,
}

/// A radio on the medium that `pc5 air` simulates.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AirProfile {
    /// `host:port`.
    pub(crate) address: String,
    /// What the air's link settings call it.
    pub(crate) name: Option<String>,
    pub(crate) sample_rate_hz: Option<f64>,
    /// How fast its crystal runs.
    pub(crate) clock_ppm: Option<f64>,
    /// Whether its clock is disciplined, as a GNSS receiver would.
    pub(crate) gnss: bool,
}

/// A radio whose samples cross ZeroMQ sockets.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ZmqProfile {
    pub(crate) rx: ZmqEndpoint,
    pub(crate) tx: Option<ZmqEndpoint>,
    /// `cf32` or `cs16`.
    pub(crate) format: &'static str,
    pub(crate) sample_rate_hz: Option<f64>,
    pub(crate) frequency_hz: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ZmqEndpoint {
    /// `host:port`.
    pub(crate) address: String,
    pub(crate) pattern: ZmqPattern,
    /// Whether to listen at the address, or else connect to it.
    pub(crate) bind: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ZmqPattern {
    RequestReply,
    PublishSubscribe,
    PushPull,
}

impl ZmqPattern {
    const ALL: [Self; 3] = [Self::RequestReply, Self::PublishSubscribe, Self::PushPull];

    /// The type of the socket that takes samples in.
    pub(crate) fn receiver(self) -> &'static str {
        ["req", "sub", "pull"][self as usize]
    }

    /// The type of the socket that gives samples out.
    pub(crate) fn sender(self) -> &'static str {
        ["rep", "pub", "push"][self as usize]
    }
}

impl Profile {
    pub(super) fn read(root: Table, folder: &Path) -> Result<Self> {
        type Reader = fn(Table, &Path) -> Result<Profile>;
        let drivers: [(_, Reader); 4] = [
            ("file", file),
            ("air", |root, _| air(root).map(Self::Air)),
            ("zmq", |root, _| zmq(root).map(Self::Zmq)),
            ("soapy", |root, _| SoapyProfile::read(root).map(Self::Soapy)),
        ];
        let driver = root.field("driver");
        match driver.word(&drivers) {
            Ok(read) => read(root, folder),
            Err(error) if driver.is_given() => Err(error),
            // A misspelt `driver` is better reported as that than as a missing one.
            Err(missing) => match root.checked(&[("", &["driver"])]) {
                Err(misspelt) if misspelt.help.starts_with("did you mean") => Err(misspelt),
                _ => Err(missing),
            },
        }
    }
}

fn file(root: Table, folder: &Path) -> Result<Profile> {
    let root = root.checked(FILE_KEYS)?;
    let formats = ["cf32", "cs16", "cs8", "cu8"].map(|name| (name, name));
    Ok(Profile::File {
        rx: path(root.field("rx"), folder)?,
        tx: root.optional("tx", |tx| path(tx, folder))?,
        raw: RawSettings {
            format: root.optional("format", |field| field.word(&formats))?,
            sample_rate_hz: root.optional("sample_rate_hz", sample_rate_hz)?,
            frequency_hz: root.optional("frequency_hz", radio_frequency_hz)?,
            antennas: root.optional("antennas", |field| field.one_of(&[1, 2]))?,
        },
    })
}

fn air(root: Table) -> Result<AirProfile> {
    let root = root.checked(AIR_KEYS)?;
    let name = |field: Field| match field.string("a name in quotes")? {
        name if (1..=64).contains(&name.len()) => Ok(name.to_owned()),
        _ => Err(field.error("is empty or too long", "use 1 to 64 letters")),
    };
    let ppm = |field: Field| {
        field.number_where("-100 to 100 ppm", |ppm| (ppm.abs() <= 100.0).then_some(ppm))
    };
    Ok(AirProfile {
        address: host_and_port(root.field("address"), "\"127.0.0.1:7500\"")?,
        name: root.optional("name", name)?,
        sample_rate_hz: root.optional("sample_rate_hz", sample_rate_hz)?,
        clock_ppm: root.optional("clock_ppm", ppm)?,
        gnss: root.optional("gnss", Field::boolean)?.unwrap_or(false),
    })
}

fn zmq(root: Table) -> Result<ZmqProfile> {
    let root = root.checked(ZMQ_KEYS)?;
    let endpoint = |field: Field, [socket, bind]: [&'static str; 2], sends: bool| {
        let name = if sends {
            ZmqPattern::sender
        } else {
            ZmqPattern::receiver
        };
        let patterns = ZmqPattern::ALL.map(|pattern| (name(pattern), pattern));
        let pattern = root.optional(socket, |field| field.word(&patterns))?;
        let address = host_and_port(field, "\"tcp://127.0.0.1:2000\"")?;
        // As in srsRAN and GNU Radio, the sender binds unless told otherwise.
        let binds = root.optional(bind, Field::boolean)?.unwrap_or(sends);
        let address = match address.strip_prefix("*:") {
            Some(port) if binds => format!("0.0.0.0:{port}"),
            Some(_) => {
                let help = format!("name the peer's host, or set {bind} = true");
                return Err(field.error("names no host to connect to", help));
            }
            None => address,
        };
        Ok(ZmqEndpoint {
            address,
            pattern: pattern.unwrap_or(ZmqPattern::RequestReply),
            bind: binds,
        })
    };
    let rx = endpoint(root.field("rx_endpoint"), ["rx_socket", "rx_bind"], false)?;
    let tx = root.optional("tx_endpoint", |field| {
        let tx = endpoint(field, ["tx_socket", "tx_bind"], true)?;
        if tx.address == rx.address && tx.bind == rx.bind {
            return Err(field.error("is also rx_endpoint", "give each direction its own port"));
        }
        Ok(tx)
    })?;
    let formats = [("cf32", "cf32"), ("cs16", "cs16"), ("sc16", "cs16")];
    Ok(ZmqProfile {
        rx,
        tx,
        format: (root.optional("format", |field| field.word(&formats))?).unwrap_or("cf32"),
        sample_rate_hz: root.optional("sample_rate_hz", sample_rate_hz)?,
        frequency_hz: root.optional("frequency_hz", radio_frequency_hz)?,
    })
}

/// A TCP address, with or without `tcp://` before it, or a bare port on this machine. The result is
/// `HOST:PORT`.
fn host_and_port(field: Field, example: &str) -> Result<String> {
    if let Ok(port) = field.integer(1..=u16::MAX.into()) {
        return Ok(format!("127.0.0.1:{port}"));
    }
    let allowed = format!("a host and a TCP port, such as {example}");
    let text = field.string(&allowed)?.trim();
    let address = text.strip_prefix("tcp://").unwrap_or(text);
    let is_host = |host: &str| !host.is_empty() && !host.contains(['/', ' ']);
    match address.rsplit_once(':') {
        Some((host, port)) if is_host(host) && port.parse::<NonZeroU16>().is_ok() => {
            Ok(address.to_owned())
        }
        _ => Err(field.error("is not a TCP address", format!("use {allowed}"))),
    }
}

fn path(field: Field, folder: &Path) -> Result<PathBuf> {
    match field.string("a recording's path in quotes")? {
        "" => Err(field.error("is empty", "give a recording's path")),
        // On a command line, a path counts from where the user is.
        path if path == "-" || field.is_overridden() => Ok(path.into()),
        path => Ok(folder.join(path)),
    }
}

fn sample_rate_hz(field: Field) -> Result<f64> {
    let allowed = "100 kHz to 2 GHz, written like 30.72e6 or \"30.72 MHz\"";
    field.hertz(1e5..=2e9, allowed)
}

#[cfg(test)]
mod tests;
