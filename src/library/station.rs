//! The whole stack, on a radio that the library's user brings.

use std::io;
use std::sync::Arc;

use super::radio::{Plugged, PluggedSink};
use super::{Config, Error, Event, Sink, Source, error};
use crate::cli::arguments::plain_params;
use crate::radio::Source as _;
use crate::runtime::{
    Notice, Observer, Pipeline, PipelineShared, QueueReceiver, QueueSender, Stack, SyncSetup,
    Timing,
};
use crate::stack::sync::Policy;
use crate::stack::ue::physical_layer;
use crate::stack::ue::{Identity, Ue};
use crate::stack::{Addresses, Cast, Content, Destination, Layer2Id, Packet};

const TO_AIR_PACKETS: usize = 16;
const FROM_AIR_PACKETS: usize = 4096;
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

struct Above<'a> {
    application: &'a mut dyn Application,
    has_timing: bool,
    to_air: QueueSender<Packet>,
    from_air: QueueReceiver<Packet>,
    refusal: Option<Error>,
}

impl Above<'_> {
    fn deliver(&mut self) {
        while let Some(Packet { source, bytes, .. }) = self.from_air.try_receive() {
            self.application.packet(source.map_or(0, |id| id.0), bytes);
        }
    }
}

impl Observer for Above<'_> {
    fn event(&mut self, event: &crate::event::Event, payload: &[u8]) -> io::Result<()> {
        self.application.event(Event::new(event, payload));
        Ok(())
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        if let Notice::Synchronised { choice, .. } = notice {
            self.has_timing = !matches!(choice.source, crate::stack::sync::Source::None);
        }
        Ok(())
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        self.deliver();
        while self.has_timing
            && self.to_air.has_room()
            && let Some(bytes) = self.application.next_broadcast(samples)
        {
            if bytes.len() > MAX_PACKET_BYTES {
                let cause = format!(
                    "a packet has {} bytes, and the limit is {MAX_PACKET_BYTES}",
                    bytes.len()
                );
                self.refusal = Some(Error(cause));
                return Err(io::ErrorKind::InvalidInput.into());
            }
            self.to_air.send(Packet {
                source: None,
                destination: Destination {
                    id: Layer2Id::BROADCAST,
                    cast: Cast::Broadcast,
                },
                content: Content::ETSI_ITS,
                pqi: None,
                bytes,
            });
        }
        Ok(())
    }
}

/// Runs a whole radio with the 24-bit `layer2_id`, until its source ends.
///
/// It takes its timing from other radios or else keeps its own, senses the channel, broadcasts the
/// application's packets, and takes and answers what is addressed to it.
pub fn transceive(
    config: &Config,
    layer2_id: u32,
    source: &mut impl Source,
    sink: &mut impl Sink,
    application: &mut impl Application,
) -> Result<(), Error> {
    if layer2_id > Layer2Id::BROADCAST.0 {
        return Err(error(format!(
            "a layer-2 ID has 24 bits, and {layer2_id:#x} has more"
        )));
    }
    let (config, source, seed) = (&config.0, &mut Plugged::new(source)?, layer2_id.into());
    let mut params = plain_params(config.carrier(), source.stream()).map_err(error)?;
    params.lead_s = sink.lead_s();
    if !(0.0..=0.02).contains(&params.lead_s) {
        return Err(error("a sink's lead must be from 0 to 0.02 s"));
    }
    let (phy, plan) = physical_layer(config, params.rates.timing.fft_size);
    let shared = PipelineShared::new(params, Arc::default(), Arc::default());
    let addresses = Addresses {
        own: Some(Layer2Id(layer2_id)),
        groups: Vec::new(),
    };
    let ue = Ue::new(
        plan,
        Identity {
            addresses: addresses.clone(),
            seed,
        },
    );
    let (stack, to_air, from_air) = Stack::with_ports(ue, [TO_AIR_PACKETS, FROM_AIR_PACKETS]);
    let (timing, sink) = (
        Timing::Live(Box::new(SyncSetup::new(config, Policy::Auto, seed))),
        &mut PluggedSink(sink),
    );
    let pipeline = Pipeline {
        sink: Some(sink),
        addresses,
        stack: Some(stack),
        ..Pipeline::new(config, &*phy, &shared, source, timing)
    };
    let mut above = Above {
        application,
        has_timing: false,
        to_air,
        from_air,
        refusal: None,
    };
    let result = pipeline.run(&mut above);
    above.deliver();
    result
        .map(drop)
        .map_err(|cause| above.refusal.unwrap_or_else(|| error(cause)))
}
