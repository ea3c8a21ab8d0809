//! Bounds connections in number and in time.
//!
//! A connection is *busy* while a request that passed the guards is being answered. Those that can
//! stay busy for long, event streams and waiting changes, have limits that add up to less than
//! [`MAX_CONNECTIONS`]. So there is always an idle one to drop for a newcomer.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use axum::extract::connect_info::Connected;
use axum::serve::{IncomingStream, Listener};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};

use crate::control::configuration::MAX_WAITING_CHANGES;
use crate::control::counters::Counters;
use crate::control::lock;

pub(super) const MAX_CONNECTIONS: usize = 128;
pub(super) const MAX_EVENT_STREAMS: usize = 32;
const _: () = assert!(MAX_EVENT_STREAMS + MAX_WAITING_CHANGES < MAX_CONNECTIONS);
/// How long a client may take to send a whole request, or to take a byte of an answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

struct State {
    /// How many [`Busy`] there are.
    busy: usize,
    idle_since: Instant,
    /// Since when the client has taken nothing that we wrote.
    stuck_since: Option<Instant>,
    is_dropped: bool,
    waker: Waker,
}

impl State {
    fn is_overdue(&self, now: Instant) -> bool {
        let idle_since = (self.busy == 0).then_some(self.idle_since);
        (self.stuck_since.or(idle_since)).is_some_and(|since| now - since > CLIENT_TIMEOUT)
    }
}

/// The connection that a request came on.
#[derive(Clone)]
pub(super) struct Client(Arc<Mutex<State>>);

impl Client {
    pub(super) fn busy(&self) -> Busy {
        lock(&self.0).busy += 1;
        Busy(self.clone())
    }
}

impl Connected<IncomingStream<'_, Clients>> for Client {
    fn connect_info(stream: IncomingStream<'_, Clients>) -> Self {
        stream.io().client.clone()
    }
}

/// While this lives, its connection is dropped only if it is stuck.
pub(super) struct Busy(Client);

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = lock(&self.0.0);
        state.busy -= 1;
        state.idle_since = Instant::now();
    }
}

pub(super) struct Clients {
    listener: TcpListener,
    open: Vec<Weak<Mutex<State>>>,
    counters: Arc<Counters>,
}

impl Clients {
    pub(super) fn new(listener: TcpListener, counters: Arc<Counters>) -> Self {
        Self {
            listener,
            open: Vec::new(),
            counters,
        }
    }

    /// Drops the overdue connections, and the longest idle ones if new ones need their places.
    fn sweep(&mut self, now: Instant, new_connections: usize) {
        let mut open: Vec<_> = self.open.iter().filter_map(Weak::upgrade).collect();
        open.sort_by_key(|state| {
            let state = lock(state);
            (state.busy > 0, state.idle_since)
        });
        let excess = (open.len() + new_connections).saturating_sub(MAX_CONNECTIONS);
        self.open.clear();
        for (rank, shared) in open.iter().enumerate() {
            let mut state = lock(shared);
            if rank < excess || state.is_overdue(now) {
                state.is_dropped = true;
                state.waker.wake_by_ref();
                self.counters.connections_dropped.count();
            } else {
                self.open.push(Arc::downgrade(shared));
            }
        }
    }
}

impl Listener for Clients {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        // The last newcomer gets to speak, and those dropped to close, before the next is let in.
        tokio::task::yield_now().await;
        let (stream, address) = loop {
            match tokio::time::timeout(SWEEP_INTERVAL, self.listener.accept()).await {
                Ok(Ok(accepted)) => break accepted,
                // Out of file descriptors, perhaps.
                Ok(Err(_)) => tokio::time::sleep(SWEEP_INTERVAL / 20).await,
                Err(_) => {}
            }
            self.sweep(Instant::now(), 0);
        };
        self.sweep(Instant::now(), 1);
        let _ = stream.set_nodelay(true);
        let client = Client(Arc::new(Mutex::new(State {
            busy: 0,
            idle_since: Instant::now(),
            stuck_since: None,
            is_dropped: false,
            waker: Waker::noop().clone(),
        })));
        self.open.push(Arc::downgrade(&client.0));
        (Connection { stream, client }, address)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}

/// A stream that fails once its client is dropped.
pub(super) struct Connection {
    stream: TcpStream,
    client: Client,
}

impl Connection {
    fn check(&self, context: &Context) -> io::Result<()> {
        let mut state = lock(&self.client.0);
        state.waker.clone_from(context.waker());
        match state.is_dropped {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.check(context)?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check(context)?;
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        let mut state = lock(&self.client.0);
        let since = state.stuck_since;
        state.stuck_since = (written.is_pending()).then(|| since.unwrap_or_else(Instant::now));
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn time_ends_idle_and_stuck_connections_but_not_busy_ones() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut clients = Clients::new(listener, Arc::default());
        let mut connect = async || {
            let peer = TcpStream::connect(clients.local_addr().unwrap()).await;
            (clients.accept().await.0, peer.unwrap())
        };
        let (mut idle, _idle_peer) = connect().await;
        let (mut busy, _busy_peer) = connect().await;
        let (mut stuck, _stuck_peer) = connect().await;
        let _answering = (busy.client.busy(), stuck.client.busy());
        let chunk = vec![0; 1 << 20];
        let moment = Duration::from_millis(50);
        while tokio::time::timeout(moment, stuck.write(&chunk))
            .await
            .is_ok()
        {}

        clients.sweep(Instant::now(), 0);
        assert_eq!(clients.open.len(), 3);
        clients.sweep(Instant::now() + CLIENT_TIMEOUT + SWEEP_INTERVAL, 0);
        assert!(idle.read(&mut [0]).await.is_err());
        assert!(stuck.write(&chunk).await.is_err());
        assert!(busy.write(b"still here").await.is_ok());
    }
}
