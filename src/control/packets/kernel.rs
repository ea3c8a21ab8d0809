//! What became of the packets in the kernel's queue of a socket or a device.
//!
//! Linux tells its drops in `/proc`. `SO_RXQ_OVFL` would tell them only with a later datagram, and
//! so would miss those at the end of a burst.

use std::fs;
use std::os::fd::{AsFd, BorrowedFd};

/// More than any queue holds. It ends the counting if a sender keeps a queue from running empty.
const MAX_WAITING: usize = 1 << 17;

/// The datagrams that found the socket's queue full. `None` if the system does not say.
pub(super) fn socket_drops(socket: impl AsFd) -> Option<u64> {
    let inode = rustix::fs::fstat(socket).ok()?.st_ino.to_string();
    let tables = ["/proc/self/net/udp", "/proc/self/net/udp6"].into_iter();
    (tables.filter_map(|path| fs::read_to_string(path).ok()))
        .find_map(|it| drops_of_socket(&it, &inode))
}

/// The same for a TUN or TAP device, as long as it is in our network namespace.
pub(super) fn device_drops(name: &str) -> Option<u64> {
    drops_of_device(&fs::read_to_string("/proc/self/net/dev").ok()?, name)
}

fn drops_of_socket(table: &str, inode: &str) -> Option<u64> {
    const INODE_COLUMN: usize = 9;
    let mut rows = table.lines().map(str::split_whitespace);
    let row = rows.find(|row| row.clone().nth(INODE_COLUMN) == Some(inode))?;
    row.last()?.parse().ok()
}

fn drops_of_device(table: &str, name: &str) -> Option<u64> {
    // What we read from the device is what the kernel transmits on it.
    const TRANSMIT_DROP_COLUMN: usize = 11;
    let mut rows = table.lines().filter_map(|row| row.split_once(':'));
    let (_, counts) = rows.find(|row| row.0.trim() == name)?;
    counts
        .split_whitespace()
        .nth(TRANSMIT_DROP_COLUMN)?
        .parse()
        .ok()
}

/// Empties the queue of a non-blocking socket or device, and counts its packets.
pub(super) fn drain(source: BorrowedFd, buffer: &mut [u8]) -> u64 {
    let reads = std::iter::from_fn(|| rustix::io::read(source, &mut *buffer).ok());
    reads.take(MAX_WAITING).count() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_devices_drops_are_those_of_its_transmit_side() {
        let table = "\
Inter-|   Receive                                                |  Transmit
 face |bytes    packets errs drop fifo frame compressed multicast|bytes    packets errs drop fifo colls carrier compressed
  sl10:       0       0    0    0    0     0          0         0        0       0    0    5    0     0       0          0
   sl1:12345678     900    0    3    0     0          0         0   192000     128    0  872    0     0       0          0
";
        assert_eq!(drops_of_device(table, "sl1"), Some(872));
        assert_eq!(drops_of_device(table, "sl"), None);
    }
}
