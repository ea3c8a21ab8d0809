//! Opens TUN and TAP devices.

pub(super) use platform::{open_tap, open_tun};

#[cfg(target_os = "linux")]
mod platform {
    use std::io::{self, ErrorKind};
    use std::net::IpAddr;

    use tracing::{info, warn};
    use tun_rs::{AsyncDevice, DeviceBuilder, Layer};

    use crate::control::options::Cidr;

    /// The kernel drops what does not fit. Full-sized packets wait here for 77 ms at 20 Mbit/s; in
    /// the usual queue of 500 to 1,000 they would wait for seconds on a slow link.
    const QUEUE_PACKETS: u32 = 128;

    pub(in super::super) fn open_tun(
        name: &str,
        addresses: &[Cidr],
    ) -> Result<AsyncDevice, String> {
        let add = |device: &AsyncDevice, &Cidr { address, prefix }| {
            if device.addresses()?.contains(&address) {
                return Ok(());
            }
            match address {
                IpAddr::V4(address) => device.add_address_v4(address, prefix),
                IpAddr::V6(address) => device.add_address_v6(address, prefix),
            }
        };
        open("tun", name, Layer::L3, |device| {
            addresses.iter().try_for_each(|cidr| add(device, cidr))
        })
    }

    pub(in super::super) fn open_tap(name: &str, mac: [u8; 6]) -> Result<AsyncDevice, String> {
        open("tap", name, Layer::L2, |device| {
            match device.mac_address()? == mac {
                true => Ok(()),
                false => device.set_mac_address(mac),
            }
        })
    }

    /// Sets only what is not so already, since a device made for this user needs no privilege.
    fn open(
        kind: &str,
        name: &str,
        layer: Layer,
        set_address: impl FnOnce(&AsyncDevice) -> io::Result<()>,
    ) -> Result<AsyncDevice, String> {
        let open = || {
            let builder = DeviceBuilder::new().name(name).layer(layer);
            let device = builder.inherit_enable_state().build_async()?;
            set_address(&device)?;
            if device.tx_queue_len()? != QUEUE_PACKETS
                && let Err(error) = device.set_tx_queue_len(QUEUE_PACKETS)
            {
                warn!("cannot set the txqueuelen of {name} to {QUEUE_PACKETS}: {error}");
            }
            match device.enabled(true) {
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {}
                enabled => enabled?,
            }
            info!("carrying packets through the {kind} device {name}");
            Ok(device)
        };
        open().map_err(|error: io::Error| {
            let help = match error.kind() {
                ErrorKind::PermissionDenied => {
                    "this needs CAP_NET_ADMIN and access to /dev/net/tun: run as root, or after \
                     `sudo setcap cap_net_admin+ep $(which pc5)`. UDP needs neither"
                }
                ErrorKind::NotFound => {
                    "/dev/net/tun is missing: `modprobe tun`, or give the container that device"
                }
                _ => "is the name that of another device, or of one in use? `ip link` lists them",
            };
            format!("cannot open --{kind} {name}: {error}\n  help: {help}")
        })
    }
}

#[cfg(not(target_os = "linux"))]
mod platform {
    use tun_rs::AsyncDevice;

    use crate::control::options::Cidr;

    const HELP: &str = "use --udp-in and --udp-out";

    pub(in super::super) fn open_tun(name: &str, _: &[Cidr]) -> Result<AsyncDevice, String> {
        Err(format!("--tun {name} needs Linux\n  help: {HELP}"))
    }

    pub(in super::super) fn open_tap(name: &str, _: [u8; 6]) -> Result<AsyncDevice, String> {
        Err(format!("--tap {name} needs Linux\n  help: {HELP}"))
    }
}
