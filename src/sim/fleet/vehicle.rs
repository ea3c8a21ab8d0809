//! One vehicle: the product's stack, the packets that it is given, and a count of those it delivers.

use std::collections::HashMap;
use std::time::Duration;

use fastrand::Rng;

use super::burst::Burst;
use super::reception::Gathered;
use super::settings::{Audience, LinkModel};
use super::statistics::Statistics;
use super::traffic::{Label, Source};
use super::world::World;
use crate::event::Record;
use crate::nr::Occasion;
use crate::phy::{Combiner, SlotReport};
use crate::stack::ue::{Conditions, Identity, Plan, Transmission, Ue};
use crate::stack::{Addresses, Cast, Content, Destination, Group, Layer2Id, Packet, Position};
use crate::time::Slot;

/// From the slot that is heard to the one whose feedback is decided. Data is decided a slot sooner.
pub(super) const LEAD_SLOTS: i64 = 2;
const GROUP: Layer2Id = Layer2Id(0xff_fffe);
/// As many as there are HARQ processes.
const BLOCKS_IN_FLIGHT: usize = 16;

/// What has come from one other vehicle.
#[derive(Default)]
struct Peer {
    /// When its last few packets were made, and how many parts of each have come.
    parts: [(Duration, u8); 4],
    /// When the last whole one came, and its bin.
    last: Option<(Duration, usize)>,
}

pub(super) struct Vehicle {
    pub(super) index: usize,
    pub(super) ue: Ue,
    pub(super) random: Rng,
    pub(super) gathered: Gathered,
    pub(super) combiner: Option<Box<dyn Combiner>>,
    /// The slots in which its blocks are answered.
    pub(super) awaited: Vec<Slot>,
    pub(super) position: Position,
    source: Source,
    /// `None` if there is nobody to send to.
    destination: Option<Destination>,
    /// The one receiver of unicast.
    partner: Option<usize>,
    /// The latest that it has sent, the newest first.
    blocks: [u64; BLOCKS_IN_FLIGHT],
    peers: HashMap<u16, Peer>,
}

impl Vehicle {
    /// `ids` are those of all vehicles.
    pub(super) fn new(world: &World, index: usize, ids: &[Layer2Id], mut random: Rng) -> Self {
        let (settings, fleet) = (world.settings, &world.history.0[0]);
        let alongside = world.paths[index]
            .iter()
            .filter(|it| fleet[index].goes_with(&fleet[it.to as usize]));
        let nearest = alongside.min_by(|a, b| a.distance_m.total_cmp(&b.distance_m));
        let partner = nearest
            .map(|it| it.to as usize)
            .filter(|_| settings.cast == Audience::Unicast);
        let (cast, id) = match settings.cast {
            Audience::Broadcast => (Cast::Broadcast, Some(Layer2Id::BROADCAST)),
            Audience::Groupcast => (Cast::Groupcast, Some(GROUP)),
            Audience::Unicast => (Cast::Unicast, partner.map(|it| ids[it])),
        };
        let group = Group {
            id: GROUP,
            member_id: 0,
            size: None,
        };
        let identity = Identity {
            addresses: Addresses {
                own: Some(ids[index]),
                groups: (cast == Cast::Groupcast)
                    .then_some(group)
                    .into_iter()
                    .collect(),
            },
            seed: random.u64(..),
        };
        Self {
            index,
            ue: Ue::new(world.plan.clone(), identity),
            source: Source::new(settings.traffic, random.fork()),
            random,
            gathered: Gathered::default(),
            combiner: (settings.link == LinkModel::Waveforms).then(|| world.phy.combiner()),
            awaited: Vec::new(),
            position: fleet[index].position(),
            destination: id.map(|id| Destination { id, cast }),
            partner,
            blocks: [0; BLOCKS_IN_FLIGHT],
            peers: HashMap::new(),
        }
    }

    /// Tells the stack of a slot, as a live radio does, and adds what it then sends to `outbox`.
    pub(super) fn drive(
        &mut self,
        world: &World,
        slot: Slot,
        report: &SlotReport,
        statistics: &mut Statistics,
        outbox: &mut Vec<Burst>,
    ) {
        let now = world.start_of(slot);
        let conditions = Conditions {
            now,
            position: Some(self.position),
            ..world.conditions
        };
        let index = self.index;
        let add = |burst: &mut Option<Burst>, slot, sent: Transmission| {
            let burst = burst
                .get_or_insert_with(|| Burst::new(index, slot, world.carrier.prbs, sent.payload));
            burst.add(world.plan, world.settings.emission, sent.record, sent.gain);
        };
        let (feedback_slot, data_slot) = (slot.after(LEAD_SLOTS), slot.after(LEAD_SLOTS + 1));
        let (mut feedback, mut data) = (None, None);
        self.ue.handle_slot(slot, report, conditions);
        self.ue.poll_feedback(feedback_slot, |sent| {
            add(&mut feedback, feedback_slot, sent)
        });
        self.ue.deliver(report);
        self.submit(world, now, statistics);
        self.ue
            .poll_data(data_slot, |sent| add(&mut data, data_slot, sent));
        while let Some(packet) = self.ue.poll_packet() {
            if let Some(label) = Label::read(&packet.bytes) {
                self.count(world, label, world.start_of(slot.after(1)), statistics);
            }
        }
        while self.ue.poll_decision().is_some() {}

        if let Some(burst) = feedback {
            outbox.push(burst);
        }
        if let Some(mut burst) = data {
            burst.is_repeat = self.blocks.contains(&burst.block);
            if !burst.is_repeat {
                self.blocks.rotate_right(1);
                self.blocks[0] = burst.block;
            }
            if let (Plan::Nr(plan), Record::Pssch(pssch)) = (world.plan, &burst.parts[0].record)
                && pssch.sci2.is_some_and(|sci| sci.feedback)
            {
                self.awaited.retain(|&it| it > slot);
                self.awaited
                    .extend(Occasion::of(plan, data_slot, pssch, 0).map(|it| it.slot));
            }
            outbox.push(burst);
        }
    }

    fn submit(&mut self, world: &World, now: Duration, statistics: &mut Statistics) {
        let Some(destination) = self.destination else {
            return;
        };
        while let Some((made_at, parts)) = self.source.poll(world.settings, self.index as u16, now)
        {
            if world.measured.contains(&made_at) {
                statistics.packets += 1;
                let reach_m = world.settings.reach_m();
                let near = world.paths[self.index]
                    .iter()
                    .filter(|it| it.distance_m < reach_m);
                let intended = near
                    .map(|it| it.to as usize)
                    .filter(|&to| self.partner.is_none_or(|it| it == to));
                for bin in intended.filter_map(|to| world.bin_at(made_at, [self.index, to])) {
                    statistics.bins[bin].intended += 1;
                }
            }
            for bytes in parts {
                // As an application does with a full socket, it drops what the radio cannot take.
                if self.ue.has_room() {
                    self.ue.submit(Packet {
                        source: None,
                        destination,
                        content: Content::ETSI_ITS,
                        pqi: None,
                        bytes,
                    });
                }
            }
        }
    }

    /// TR 37.885 6.1.6.
    fn count(&mut self, world: &World, label: Label, now: Duration, statistics: &mut Statistics) {
        let latency = now.saturating_sub(label.made_at);
        let bin = world.bin_at(label.made_at, [label.sender.into(), self.index]);
        let Some(bin) = bin.filter(|_| latency <= world.settings.traffic.latency_limit()) else {
            return;
        };
        let peer = self.peers.entry(label.sender).or_default();
        let place = peer
            .parts
            .iter()
            .position(|it| it.0 == label.made_at)
            .unwrap_or_else(|| {
                peer.parts.rotate_right(1);
                peer.parts[0] = (label.made_at, 0);
                0
            });
        let come = &mut peer.parts[place].1;
        *come = come.saturating_add(1);
        if *come != label.parts {
            return;
        }
        let before = peer.last.replace((now, bin)).filter(|it| it.1 == bin);
        if world.measured.contains(&label.made_at) {
            statistics.count_reception(bin, latency, before.map(|it| now - it.0));
        }
    }
}
