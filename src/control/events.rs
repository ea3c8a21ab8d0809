//! Hands events to any number of clients, none of which can hold the sender up.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::{self, error::RecvError};

use super::counters::Counter;
use crate::event::{Envelope, Event};
use crate::logging::EventSink;

/// How many events a client may fall behind. All clients share them.
pub(super) const BACKLOG: usize = 2048;
/// Keeps proxies from closing a quiet stream, and finds clients that are gone.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// Events that are ready share one write, up to about this size.
const BATCH_BYTES: usize = 32 << 10;

/// A line of JSON, or `None` for the end.
type Message = Option<Arc<str>>;

#[derive(Clone)]
pub(crate) struct Events(broadcast::Sender<Message>);

impl Events {
    pub(super) fn new() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }

    pub(super) fn has_listeners(&self) -> bool {
        self.listeners() > 0
    }

    pub(super) fn listeners(&self) -> usize {
        self.0.receiver_count()
    }

    /// Never waits: a client that lags loses the oldest events.
    pub(super) fn publish(&self, json_line: &str) {
        let _ = self.0.send(Some(json_line.trim_end().into()));
    }

    /// Ends each stream once it has sent what came before.
    pub(super) fn close(&self) {
        let _ = self.0.send(None);
    }

    pub(super) fn subscribe(&self) -> Subscription {
        Subscription(Some(self.0.subscribe()))
    }
}

impl EventSink for Events {
    fn event(&mut self, Envelope { event, stamp }: &Envelope) -> io::Result<()> {
        if self.has_listeners() {
            let mut line = Vec::new();
            event.append_json(stamp, &mut line);
            self.publish(&String::from_utf8_lossy(&line));
        }
        Ok(())
    }
}

/// One client's place among the events; `None` once they have ended.
pub(super) struct Subscription(Option<broadcast::Receiver<Message>>);

impl Subscription {
    /// The next piece of a `text/event-stream`.
    pub(super) async fn next(&mut self, lost: &Counter) -> Option<String> {
        let receiver = self.0.as_mut()?;
        let mut text = String::new();
        while text.is_empty() || (text.len() < BATCH_BYTES && !receiver.is_empty()) {
            match tokio::time::timeout(KEEP_ALIVE, receiver.recv()).await {
                Ok(Ok(Some(line))) => text.extend(["data: ", &line, "\n\n"]),
                Ok(Err(RecvError::Lagged(count))) => {
                    lost.add(count);
                    text.extend(["data: ", &Event::EventsLost { count }.to_json(), "\n\n"]);
                }
                Ok(Ok(None) | Err(RecvError::Closed)) => {
                    self.0 = None;
                    return Some(text + ": end\n\n");
                }
                Err(_) => text += ": keep-alive\n\n",
            }
        }
        Some(text)
    }
}
