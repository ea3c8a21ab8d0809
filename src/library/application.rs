//! [`transceive`]: the short form of a node that broadcasts, on a radio of the user's own.

use std::io;
use std::sync::Arc;

use super::radio::{UserSink, UserSource};
use super::{Config, Error, Event, Sink, Source, error};
use crate::node::{NodeBuilder, NodeHandle, NodeOptions};
use crate::runtime::{Notice, Observer, lock};
use crate::stack::ue::Identity;
use crate::stack::{Cast, Destination, Layer2Id, Packet};

const TO_AIR_PACKETS: usize = 16;
/// LTE's PDCP takes no more, and NR's little more.
const MAX_PACKET_BYTES: usize = 8000;

/// What runs above the stack. Its methods are called on the thread that called [`transceive`], and
/// should return quickly.
pub trait Application {
    /// Asked whenever the stack has room, once it has a timing. `sample` is the radio's newest.
    /// A packet has up to 8,000 bytes, and goes out as a datagram of `pc5 run --udp-in` does.
    fn next_broadcast(&mut self, sample: u64) -> Option<Vec<u8>> {
        let _ = sample;
        None
    }

    /// A packet has come from the radio with that layer-2 ID.
    fn packet(&mut self, source: u32, bytes: Vec<u8>) {
        let _ = (source, bytes);
    }

    /// A transmission was heard or sent.
    fn event(&mut self, event: Event) {
        let _ = event;
    }
}

struct ApplicationDriver<'a> {
    application: &'a mut dyn Application,
    has_timing: bool,
    node: Arc<NodeHandle>,
    refusal: Option<Error>,
}

impl ApplicationDriver<'_> {
    fn has_room(&self) -> bool {
        lock(&self.node.to_air).has_room()
    }

    fn deliver(&mut self) {
        while let Some(Packet { source, bytes, .. }) = self.node.receive() {
            self.application.packet(source.map_or(0, |id| id.0), bytes);
        }
    }
}

impl Observer for ApplicationDriver<'_> {
    fn event(&mut self, event: &crate::event::TimedRecord, payload: &[u8]) -> io::Result<()> {
        self.application.event(Event::of_record(event, payload));
        Ok(())
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        if let Notice::Synchronised { choice, .. } = notice {
            self.has_timing = !matches!(choice.source, crate::stack::sync::SyncSource::None);
        }
        Ok(())
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        self.deliver();
        while self.has_timing
            && self.has_room()
            && let Some(bytes) = self.application.next_broadcast(samples)
        {
            if bytes.len() > MAX_PACKET_BYTES {
                let cause = format!(
                    "a packet has {} bytes, and the limit is {MAX_PACKET_BYTES}",
                    bytes.len()
                );
                self.refusal = Some(error(cause));
                return Err(io::ErrorKind::InvalidInput.into());
            }
            let destination = Destination {
                id: Layer2Id::BROADCAST,
                cast: Cast::Broadcast,
            };
            self.node.send_or_drop(Packet::new(destination, bytes));
        }
        Ok(())
    }
}

/// Runs a whole radio with the 24-bit `layer2_id`, until its source ends.
///
/// The radio takes its timing from other radios or else keeps its own, senses the channel, broadcasts the
/// application's packets, and takes and answers what is addressed to it. For unicast, groupcast and
/// all other events, build a [`Node`](crate::Node).
pub fn transceive(
    config: &Config,
    layer2_id: u32,
    source: &mut impl Source,
    sink: &mut impl Sink,
    application: &mut impl Application,
) -> Result<(), Error> {
    let (source, sink) = (&mut UserSource::new(source)?, &mut UserSink::new(sink)?);
    let identity = Identity::new(Layer2Id(layer2_id), layer2_id.into());
    let options = NodeOptions::transceiver(identity, TO_AIR_PACKETS);
    let node = NodeBuilder::live(&config.0, source, sink)
        .options(options)
        .build()?;
    let mut driver = ApplicationDriver {
        application,
        has_timing: false,
        node: node.handle(),
        refusal: None,
    };
    let result = node.run_with(&mut driver);
    driver.deliver();
    result
        .map(drop)
        .map_err(|cause| driver.refusal.unwrap_or_else(|| error(cause)))
}
