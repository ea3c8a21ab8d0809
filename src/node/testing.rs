//! A node's handle for the tests of the layers above.

use std::sync::Arc;

use super::{NodeBuilder, NodeHandle, NodeOptions};
use crate::config::Config;
use crate::radio::Stream;
use crate::radio::memory::MemorySource;
use crate::runtime::Ports;
use crate::stack::ue::Identity;

impl NodeHandle {
    /// The handle of a node that never runs, with the stack's ends of its packet queues.
    pub(crate) fn idle(config: Config, packet_queue: usize) -> (Self, Ports) {
        let stream = Stream {
            sample_rate_hz: config.carrier().usual_sample_rate_hz(),
            antennas: 1,
            frequency_hz: None,
        };
        let source = &mut MemorySource {
            stream,
            samples: &[],
        };
        let options = NodeOptions::transceiver(Identity::default(), packet_queue);
        let builder = NodeBuilder::new(&config, source).options(options);
        let node = builder.build().unwrap();
        (Arc::into_inner(node.handle).unwrap(), node.ports.unwrap())
    }
}
