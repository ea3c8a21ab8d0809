//! The doors by which packets enter and leave the radio: UDP, TUN and TAP.
//!
//! Each door has a task that reads it. One thread waits for the radio's packets and writes them.

mod device;
pub(super) mod ethernet;
mod kernel;
mod neighbours;
mod udp;

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tracing::{info, warn};
use tun_rs::AsyncDevice;

use self::neighbours::{Neighbours, Route};
use super::counters::{Counters, Door};
use super::{Options, Shared, Transceiver, lock, spawn_thread};
use crate::runtime::{QueueReceiver, QueueSender, ROOM_POLL};
use crate::stack::{Cast, Content, Destination, Layer2Id, Packet};

const EVERYONE: Destination = Destination {
    id: Layer2Id::BROADCAST,
    cast: Cast::Broadcast,
};
/// Holds any datagram or frame, so that one too large is seen whole and not cut short.
const BUFFER_BYTES: usize = 1 << 17;
/// How often the kernel is asked what it has dropped.
const DROPS_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Doors {
    pub(super) udp_in: Option<UdpSocket>,
    udp_out: Option<udp::Output>,
    tun: Option<AsyncDevice>,
    tap: Option<AsyncDevice>,
    /// The names of those two, where they are open.
    device_names: [Option<String>; 2],
    /// Where every packet goes, if the user has said.
    destination: Option<Destination>,
    udp_family: u8,
    pqi: Option<u8>,
    neighbours: Mutex<Neighbours>,
}

fn destination(options: &Options, own: Option<Layer2Id>) -> Result<Option<Destination>, String> {
    let (id, cast) = match (options.to, options.cast) {
        (None, None) => return Ok(None),
        (None, Some(Cast::Broadcast)) => return Ok(Some(EVERYONE)),
        (None, Some(_)) => {
            let help = "add --to HEX, the layer-2 ID of the other radio or of the group";
            return Err(format!("this --cast needs a destination\n  help: {help}"));
        }
        (Some(id), Some(Cast::Unicast)) if Some(id) == own => {
            let help = "give the other radio's --l2-id";
            return Err(format!("--to {id} is this radio itself\n  help: {help}"));
        }
        (Some(id), Some(cast)) => (id, cast),
        (Some(Layer2Id::BROADCAST), None) => return Ok(Some(EVERYONE)),
        (Some(id), None) => {
            return Err(format!(
                "--to {id} needs --cast\n  help: add --cast unicast if {id} is one radio, --cast \
                 groupcast if it is a group, or --cast broadcast to reach all under that ID"
            ));
        }
    };
    Ok(Some(Destination { id, cast }))
}

impl Doors {
    pub(super) fn open(options: &Options, own: Option<Layer2Id>) -> Result<Self, String> {
        if options.sends_packets() && own.is_none() {
            return Err(
                "a radio needs a layer-2 ID to send packets\n  help: add --l2-id HEX".into(),
            );
        }
        let destination = destination(options, own)?;
        let udp_in = options.udp_in.map(udp::open_input).transpose()?;
        let udp_out = (options.udp_out).map(|to| udp::Output::open(to, udp_in.as_ref()));
        let tun = |name| device::open_tun(name, &options.tun_address);
        let tap = |(name, own)| device::open_tap(name, ethernet::mac_address(own));
        Ok(Self {
            udp_in,
            udp_out: udp_out.transpose()?,
            tun: options.tun.as_deref().map(tun).transpose()?,
            tap: options.tap.as_deref().zip(own).map(tap).transpose()?,
            device_names: [options.tun.clone(), options.tap.clone()],
            destination,
            udp_family: options.udp_family,
            pqi: options.pqi,
            neighbours: Mutex::default(),
        })
    }

    pub(super) fn start(
        self,
        to_air: QueueSender<Packet>,
        from_air: QueueReceiver<Packet>,
        shared: &Shared,
    ) -> Result<Delivery, String> {
        if let Some(Ok(address)) = self.udp_in.as_ref().map(UdpSocket::local_addr) {
            info!("taking datagrams on {address}");
        }
        let end = Arc::new(AtomicBool::new(false));
        let porter = Arc::new(Porter {
            // A device that was made beforehand has a count already.
            known_drops: Mutex::new(self.kernel_drops().map(|drops| drops.unwrap_or(0))),
            doors: self,
            to_air: Mutex::new(to_air),
            held: AtomicU64::new(0),
            counters: shared.counters.clone(),
            transceiver: shared.transceiver.clone(),
        });
        tokio::spawn(porter.clone().watch_kernel_drops());
        for door in [Door::Udp, Door::Tun, Door::Tap] {
            tokio::spawn(porter.clone().take_from(door));
        }
        let (runtime, has_ended, sender) = (Handle::current(), end.clone(), Sender(porter.clone()));
        let thread = spawn_thread("packets", move || {
            porter.deliver_all(from_air, &has_ended, &runtime)
        })?;
        Ok(Delivery {
            sender,
            thread: Some((end, thread)),
        })
    }

    /// By [`Door`].
    fn kernel_drops(&self) -> [Option<u64>; 3] {
        let [tun, tap] =
            (self.device_names.each_ref()).map(|name| kernel::device_drops(name.as_ref()?));
        [
            self.udp_in.as_ref().and_then(kernel::socket_drops),
            tun,
            tap,
        ]
    }

    /// `None` if there is no such door.
    async fn read(&self, door: Door, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        Some(match door {
            Door::Udp => self.udp_in.as_ref()?.recv(buffer).await,
            Door::Tun => self.tun.as_ref()?.recv(buffer).await,
            Door::Tap => self.tap.as_ref()?.recv(buffer).await,
        })
    }

    /// `None` for a protocol that the door does not carry.
    fn packet_in(&self, door: Door, bytes: &[u8], counters: &Counters) -> Option<Packet> {
        let (content, destination, bytes) = match door {
            Door::Udp => (Content::NonIp(self.udp_family), EVERYONE, bytes),
            Door::Tun => {
                let route = lock(&self.neighbours).route(bytes, Instant::now())?;
                if route == Route::UnknownHost && self.destination.is_none() {
                    counters.unknown_host.count();
                }
                (Content::Ip, route.destination(), bytes)
            }
            Door::Tap => ethernet::parse(bytes)?,
        };
        Some(Packet {
            source: None,
            destination: self.destination.unwrap_or(destination),
            content,
            pqi: self.pqi,
            bytes: bytes.to_vec(),
        })
    }

    /// `None` if there is no such door, or it is not for such packets.
    fn write(&self, door: Door, packet: &Packet, runtime: &Handle) -> Option<io::Result<usize>> {
        Some(match (door, packet.content) {
            (Door::Udp, Content::NonIp(_)) => self.udp_out.as_ref()?.send(&packet.bytes),
            (Door::Tun, Content::Ip) => {
                let tun = self.tun.as_ref()?;
                lock(&self.neighbours).learn(packet, Instant::now());
                runtime.block_on(tun.send(&packet.bytes))
            }
            (Door::Tap, _) => runtime.block_on(self.tap.as_ref()?.send(&ethernet::emit(packet)?)),
            _ => return None,
        })
    }
}

/// Carries packets between the doors and the radio.
struct Porter {
    doors: Doors,
    to_air: Mutex<QueueSender<Packet>>,
    /// Packets that have been read from a door, and wait for room in `to_air`.
    held: AtomicU64,
    /// The kernel's counts when it was last asked, by [`Door`].
    known_drops: Mutex<[u64; 3]>,
    counters: Arc<Counters>,
    transceiver: Arc<dyn Transceiver>,
}

impl Porter {
    fn count_kernel_drops(&self) {
        let mut known = lock(&self.known_drops);
        for (known, drops) in known.iter_mut().zip(self.doors.kernel_drops()) {
            let before = std::mem::replace(known, drops.unwrap_or(*known));
            self.transceiver.count_dropped(known.saturating_sub(before));
        }
    }

    async fn watch_kernel_drops(self: Arc<Self>) {
        loop {
            tokio::time::sleep(DROPS_INTERVAL).await;
            self.count_kernel_drops();
        }
    }

    async fn take_from(self: Arc<Self>, door: Door) {
        let (name, counters) = (door.name(), &self.counters);
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            // A flood must leave the other tasks their turns.
            tokio::task::consume_budget().await;
            let length = match self.doors.read(door, &mut buffer).await {
                Some(Ok(length)) => length,
                Some(Err(error)) => return warn!("no more packets are taken from {name}: {error}"),
                None => return,
            };
            let Some(packet) = self.doors.packet_in(door, &buffer[..length], counters) else {
                counters.other_protocol.count();
                continue;
            };
            let (length, most) = (packet.bytes.len(), Packet::MAX_BYTES);
            if !(1..=most).contains(&length) {
                let counter = match length {
                    0 => &counters.empty,
                    _ => &counters.too_large,
                };
                if counter.count() {
                    warn!(
                        "dropped a packet of {length} bytes from {name}: the sidelink carries 1 to \
                         {most}. Further ones are only counted"
                    );
                }
            } else if self.submit(packet).await {
                counters.packets_in[door as usize].count();
            } else {
                return;
            }
        }
    }

    /// Waits for room, and so leaves later packets in the kernel. False when the radio has ended.
    async fn submit(&self, mut packet: Packet) -> bool {
        let mut is_held = false;
        self.held.fetch_add(1, SeqCst);
        loop {
            let Err(back) = lock(&self.to_air).try_send(packet) else {
                self.held.fetch_sub(1, SeqCst);
                return true;
            };
            if lock(&self.to_air).is_closed() {
                return false;
            }
            if !std::mem::replace(&mut is_held, true) {
                self.counters.packets_held.count();
            }
            packet = back;
            tokio::time::sleep(ROOM_POLL).await;
        }
    }

    fn deliver_all(
        &self,
        mut from_air: QueueReceiver<Packet>,
        has_ended: &AtomicBool,
        runtime: &Handle,
    ) {
        while let Some(packet) = from_air.receive_until(|| has_ended.load(SeqCst)) {
            self.deliver(&packet, runtime);
        }
    }

    fn deliver(&self, packet: &Packet, runtime: &Handle) {
        let mut has_door = false;
        for door in [Door::Udp, Door::Tun, Door::Tap] {
            let Some(written) = self.doors.write(door, packet, runtime) else {
                continue;
            };
            has_door = true;
            if let Err(error) = written {
                if self.counters.write_failed.count() {
                    let name = door.name();
                    warn!("cannot pass a packet to {name}: {error}. Further ones are only counted");
                }
            } else {
                self.counters.packets_out[door as usize].count();
            }
        }
        if !has_door {
            self.counters.no_door.count();
        }
    }
}

/// A door for the packets that pc5 makes itself.
#[derive(Clone)]
pub(crate) struct Sender(Arc<Porter>);

impl Sender {
    /// Drops and counts the packet if there is no room. Returns where it goes.
    pub(crate) fn try_send(&self, content: Content, bytes: Vec<u8>) -> Destination {
        let destination = self.0.doors.destination.unwrap_or(EVERYONE);
        let sent = lock(&self.0.to_air).try_send(Packet {
            source: None,
            destination,
            content,
            pqi: self.0.doors.pqi,
            bytes,
        });
        self.0.transceiver.count_dropped(sent.is_err().into());
        destination
    }

    /// Call once the doors' tasks have ended. It counts the kernel's last drops, and returns how many
    /// packets still wait: in the kernel, here, and in the radio's queue.
    pub(super) fn count_leftovers(&self) -> u64 {
        let (porter, doors, mut buffer) = (&self.0, &self.0.doors, vec![0; BUFFER_BYTES]);
        let sources = [
            doors.udp_in.as_ref().map(AsFd::as_fd),
            doors.tun.as_ref().map(|it| it.as_fd()),
            doors.tap.as_ref().map(|it| it.as_fd()),
        ];
        let sources = sources.into_iter().flatten();
        let in_kernel: u64 = sources.map(|it| kernel::drain(it, &mut buffer)).sum();
        porter.count_kernel_drops();
        in_kernel + porter.held.load(SeqCst) + lock(&porter.to_air).waiting() as u64
    }
}

/// Dropping it delivers the packets that the radio has left, and ends the thread.
pub(super) struct Delivery {
    pub(super) sender: Sender,
    thread: Option<(Arc<AtomicBool>, JoinHandle<()>)>,
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.thread.take() {
            end.store(true, SeqCst);
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
