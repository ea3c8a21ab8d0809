//! The control plane's flags.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use crate::formats::address::resolve;
use crate::stack::{Cast, Content, Layer2Id};

const API: &str = "API";
const PACKETS: &str = "Packets";
const GNSS: &str = "Time and position";

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "api")]
pub(crate) struct ApiOptions {
    /// Serve the live page and the API here. Every ADDRESS is HOST:PORT, or a bare port on 127.0.0.1
    #[arg(long, value_name = "ADDRESS", value_parser = resolve, help_heading = API)]
    pub(super) listen: Option<SocketAddr>,
    /// Ask clients for the bearer token in this file, not that in PC5_TOKEN. Without either, the
    /// API listens only on loopback
    #[arg(long, value_name = "FILE", requires = "listen", help_heading = API)]
    pub(crate) token_file: Option<PathBuf>,
    /// Answer clients that call this machine by this name; may repeat
    #[arg(long, value_name = "NAME", requires = "listen", help_heading = API)]
    pub(super) allow_host: Vec<String>,
}

impl ApiOptions {
    pub(crate) fn serves(&self) -> bool {
        self.listen.is_some()
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "control")]
pub(crate) struct Options {
    #[command(flatten)]
    pub(crate) api: ApiOptions,

    /// Send each datagram that arrives here on the air
    #[arg(long, value_name = "ADDRESS", value_parser = resolve, help_heading = PACKETS)]
    pub(super) udp_in: Option<SocketAddr>,
    /// Send each non-IP packet from the air here, as one datagram
    #[arg(long, value_name = "ADDRESS", value_parser = peer_address, help_heading = PACKETS)]
    pub(super) udp_out: Option<SocketAddr>,
    /// The V2X message family of datagrams: ieee-1609, iso, etsi-its, or a number
    #[arg(long, value_name = "FAMILY", value_parser = family, help_heading = PACKETS)]
    #[arg(default_value = "etsi-its")]
    pub(super) udp_family: u8,
    /// The layer-2 ID that packets go to; it needs --cast
    #[arg(long, value_name = "HEX", help_heading = PACKETS)]
    pub(super) to: Option<Layer2Id>,
    /// How they go there: unicast, groupcast or broadcast [default without --to: broadcast]
    #[arg(long, value_parser = cast, help_heading = PACKETS)]
    pub(super) cast: Option<Cast>,
    /// The PQI of the packets sent, which sets their priority and delay budget
    #[arg(long, value_name = "N", help_heading = PACKETS)]
    pub(super) pqi: Option<u8>,
    /// Carry IP packets through a TUN device of this name
    #[arg(long, value_name = "NAME", value_parser = device_name, help_heading = PACKETS)]
    pub(super) tun: Option<String>,
    /// An address for the TUN device, as in 10.5.0.1/24; may repeat
    #[arg(long, value_name = "CIDR", requires = "tun", help_heading = PACKETS)]
    pub(super) tun_address: Vec<Cidr>,
    /// Carry GeoNetworking and WSMP frames through a TAP device of this name
    #[arg(long, value_name = "NAME", value_parser = device_name, help_heading = PACKETS)]
    pub(super) tap: Option<String>,

    /// Take position and UTC from the gpsd here, usually 2947
    #[arg(long, value_name = "ADDRESS", value_parser = peer_address, help_heading = GNSS)]
    pub(super) gpsd: Option<SocketAddr>,
    /// Take them from NMEA 0183 in a serial device, a FIFO or a file
    #[arg(long, value_name = "PATH", help_heading = GNSS)]
    pub(crate) nmea: Option<PathBuf>,
}

impl Options {
    /// Whether packets have a way in or out.
    pub(crate) fn carries_packets(&self) -> bool {
        self.sends_packets() || self.udp_out.is_some()
    }

    /// Refuses what only NR can do.
    pub(crate) fn check_for_lte(&self) -> Result<(), String> {
        if self.pqi.is_some() {
            return Err("LTE-V2X has no PQI\n  help: give the packets' priority, as in --set bearer.priority=2".into());
        }
        if self.cast.is_some_and(|cast| cast != Cast::Broadcast) {
            tracing::warn!(
                "LTE-V2X has no links and no feedback, so every cast is sent alike; --to sets the destination ID"
            );
        }
        if !Content::LTE_FAMILIES.contains(&self.udp_family) {
            return Err(format!(
                "LTE-V2X has no message family {}\n  help: give --udp-family a number from 1 to 4",
                self.udp_family
            ));
        }
        Ok(())
    }

    pub(crate) fn sends_packets(&self) -> bool {
        self.udp_in.is_some() || self.tun.is_some() || self.tap.is_some()
    }
}

fn peer_address(text: &str) -> Result<SocketAddr, String> {
    let address = Some(resolve(text)?).filter(|address| address.port() != 0);
    address.ok_or_else(|| "nothing listens on port 0; give the other program's port".into())
}

/// The numbers are those of TS 24.587 9.2.
fn family(text: &str) -> Result<u8, &'static str> {
    match text {
        "ieee-1609" => Ok(1),
        "iso" => Ok(2),
        "etsi-its" => Ok(3),
        _ => (text.parse()).map_err(|_| "use ieee-1609, iso, etsi-its, or a number up to 255"),
    }
}

fn cast(text: &str) -> Result<Cast, &'static str> {
    match text {
        "unicast" => Ok(Cast::Unicast),
        "groupcast" => Ok(Cast::Groupcast),
        "broadcast" => Ok(Cast::Broadcast),
        _ => Err("use unicast, groupcast or broadcast"),
    }
}

fn device_name(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    ((1..=15).contains(&text.len()) && text.chars().all(is_plain))
        .then(|| text.to_owned())
        .ok_or("a device's name is 1 to 15 letters, digits, hyphens, underscores or dots")
}

/// An address, and the length of its network's prefix.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cidr {
    pub(super) address: IpAddr,
    pub(super) prefix: u8,
}

impl FromStr for Cidr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(address, prefix): (&str, &str)| {
            Some(Self {
                address: address.parse().ok()?,
                prefix: prefix.parse().ok()?,
            })
        };
        (text.split_once('/').and_then(parse))
            .filter(|cidr| cidr.prefix <= if cidr.address.is_ipv4() { 32 } else { 128 })
            .ok_or("write an address and its prefix length, as in 10.5.0.1/24 or fd05::1/64")
    }
}

/// Why `flag` cannot have its `address`.
pub(super) fn bind_error(flag: &str, address: SocketAddr, error: &std::io::Error) -> String {
    let help = match error.kind() {
        std::io::ErrorKind::AddrInUse => "another program has that port; port 0 takes a free one",
        std::io::ErrorKind::PermissionDenied => "use a port above 1023",
        _ => "give an address of this machine, such as 127.0.0.1",
    };
    format!("cannot open {flag} {address}: {error}\n  help: {help}")
}
