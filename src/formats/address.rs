//! Network addresses as users write them: `HOST:PORT`, or a bare port on this machine.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

pub(crate) fn resolve(text: &str) -> Result<SocketAddr, String> {
    // `localhost` may resolve to ::1 first, where the other program is seldom found.
    if let Ok(port) = text.strip_prefix("localhost:").unwrap_or(text).parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let help = "write HOST:PORT or a port up to 65535, as in 127.0.0.1:8080, [::1]:8080 or 8080";
    let found = (text.to_socket_addrs()).map_err(|error| format!("{error}\n  help: {help}"))?;
    (found.min_by_key(SocketAddr::is_ipv6)).ok_or_else(|| help.to_owned())
}
