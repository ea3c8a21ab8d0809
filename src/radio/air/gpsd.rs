//! A gpsd for each moving node, which reports its place by the air's time.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use jiff::Timestamp;
use serde_json::json;

use super::motion::Trajectory;

/// The time between reports, in the air's time.
const INTERVAL_S: f64 = 0.1;
const MAX_CLIENTS: usize = 16;
const VERSION: &[u8] =
    b"{\"class\":\"VERSION\",\"release\":\"pc5 air\",\"proto_major\":3,\"proto_minor\":14}\n";

/// A gpsd that reports to every client, whether or not that has asked.
pub(super) struct Gpsd {
    pub(super) server_socket: TcpListener,
    itinerary: Trajectory,
    clients: Vec<TcpStream>,
    next_s: f64,
}

impl Gpsd {
    pub(super) fn bind(address: SocketAddr, itinerary: Trajectory) -> io::Result<Self> {
        let server_socket = TcpListener::bind(address)?;
        server_socket.set_nonblocking(true)?;
        Ok(Self {
            server_socket,
            itinerary,
            clients: Vec::new(),
            next_s: 0.0,
        })
    }

    /// Never waits. A client that does not read is dropped.
    pub(super) fn serve(&mut self, now_s: f64, epoch_unix_ns: i64) {
        while let Ok((mut client, _)) = self.server_socket.accept() {
            let greeted = client
                .set_nonblocking(true)
                .and_then(|()| client.write_all(VERSION));
            if greeted.is_ok() && self.clients.len() < MAX_CLIENTS {
                self.clients.push(client);
            }
        }
        let time_s = (now_s * 1e3).floor() / 1e3;
        if time_s < self.next_s || self.clients.is_empty() {
            return;
        }
        self.next_s = time_s + INTERVAL_S;
        let at = self.itinerary.at(time_s);
        let time =
            Timestamp::from_millisecond(epoch_unix_ns / 1_000_000 + (time_s * 1e3).round() as i64);
        let report = json!({
            "class": "TPV", "mode": 2, "time": time.ok().map(|time| format!("{time:.3}")),
            "lat": at.latitude_deg, "lon": at.longitude_deg, "speed": at.speed_m_per_s,
        });
        let line = format!("{report}\n");
        self.clients
            .retain_mut(|client| client.write_all(line.as_bytes()).is_ok());
    }
}
