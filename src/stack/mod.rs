//! The procedures above the NR physical layer. They own no clock, thread or radio: `handle_slot`
//! tells them what a slot held, and `poll_transmit` asks what to send.

mod address;
mod feedback;
mod layer2;
mod packet;
mod position;
pub(crate) mod ue;
mod unicast;

pub(crate) use address::{Addresses, Cast, Destination, Group, Layer2Id};
pub(crate) use packet::{Content, Packet};
pub(crate) use position::Position;
pub(crate) use unicast::{FixedGrant, UnicastLink, test_packet};

use std::sync::Arc;

use self::feedback::Responder;
use crate::event::{Record, Ssb};
use crate::nr::{self, Plan};
use crate::phy::Heard;
use crate::time::Slot;

/// The S-SSB that a radio sends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Beacon {
    /// Which of a period's S-SSB slots; it listens in the others.
    pub(crate) index: usize,
    pub(crate) slss_id: u16,
}

/// One radio's sidelink, once it knows the DFN.
pub(crate) struct Ue {
    plan: Arc<Plan>,
    responder: Responder,
    beacon: Option<(usize, Ssb)>,
    link: Option<UnicastLink>,
}

impl Ue {
    /// The most that it sends in one slot.
    pub(crate) const MAX_TRANSMISSIONS: usize = feedback::MAX_PER_SLOT + 1;

    /// A radio that answers what is sent to `addresses`.
    pub(crate) fn new(plan: Arc<Plan>, addresses: Addresses) -> Self {
        Self {
            plan,
            responder: Responder::new(addresses),
            beacon: None,
            link: None,
        }
    }

    pub(crate) fn with_beacon(mut self, beacon: Beacon) -> Self {
        let ssb = Ssb {
            slss_id: beacon.slss_id,
            in_coverage: false,
            tdd_config: nr::tdd_indication(&self.plan.config),
        };
        self.beacon = Some((beacon.index, ssb));
        self
    }

    pub(crate) fn with_link(mut self, link: UnicastLink) -> Self {
        self.link = Some(link);
        self
    }

    /// Call for every slot, in order.
    pub(crate) fn handle_slot(&mut self, slot: Slot, heard: &[Heard]) {
        for heard in heard {
            if let Record::Pssch(pssch) = &heard.record {
                self.responder.handle_pssch(&self.plan, slot, pssch);
            }
        }
        if let Some(link) = &mut self.link {
            link.handle_slot(slot, heard);
        }
    }

    /// Gives `send` each transmission for `slot`, complete and legal, with its transport block.
    pub(crate) fn poll_transmit(&mut self, slot: Slot, mut send: impl FnMut(Record, &[u8])) {
        if let Some((index, ssb)) = self.beacon
            && nr::ssb_allocation(&self.plan.config, slot).is_some()
            && slot.0 as usize % 2 == index
        {
            send(Record::Ssb(ssb), &[]);
        }
        if let Some((pssch, payload)) = self
            .link
            .as_mut()
            .and_then(|link| link.poll_transmit(&self.plan, slot))
        {
            send(Record::Pssch(pssch), payload);
        }
        self.responder
            .poll_transmit(slot, |psfch| send(Record::Psfch(psfch), &[]));
    }
}
