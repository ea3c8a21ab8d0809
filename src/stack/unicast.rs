//! The sender's side of unicast HARQ, on a fixed grant (TS 38.321 5.22.1.3).

use super::Layer2Id;
use crate::event::{CastType, Pssch, Record, Sci1, Sci2, Sci2Format};
use crate::nr::{Grant, Illegal, Occasion, Plan};
use crate::phy::Heard;
use crate::time::Slot;

const PROCESSES: usize = 16;
const REDUNDANCY_VERSIONS: [u8; 4] = [0, 2, 3, 1];
const MAX_TRANSMISSIONS: usize = 8;

/// The resources of one of two radios that take turns in pool 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FixedGrant {
    /// It must be legal in every slot of the pool, from sub-channel 0.
    pub(crate) sci1: Sci1,
    /// 0 or 1. A radio cannot send and hear feedback at once, so each has every other PSFCH slot,
    /// and the slots that are answered there.
    pub(crate) turn: usize,
    /// No new packet is begun from this slot on.
    pub(crate) until: Slot,
}

/// Fills a numbered test packet, which a receiver can check without knowing what was sent.
pub(crate) fn test_packet(number: u32, packet: &mut [u8]) {
    fastrand::Rng::with_seed(number.into()).fill(packet);
    packet
        .iter_mut()
        .zip(number.to_be_bytes())
        .for_each(|(byte, value)| *byte = value);
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    #[default]
    Free,
    Awaiting(Occasion),
    Failed,
}

#[derive(Clone, Copy, Default)]
struct Process {
    state: State,
    ndi: u8,
    packet: u32,
    transmissions: usize,
}

/// Sends test packets to one peer as fast as the grant allows, from when the peer is first heard.
pub(crate) struct UnicastLink {
    source: Layer2Id,
    destination: Layer2Id,
    grant: FixedGrant,
    subchannels: u8,
    processes: [Process; PROCESSES],
    next_packet: u32,
    peer_found: bool,
    payload: Vec<u8>,
}

impl UnicastLink {
    pub(crate) fn new(
        plan: &Plan,
        source: Layer2Id,
        destination: Layer2Id,
        grant: FixedGrant,
    ) -> Result<Self, Illegal> {
        let sizes = Grant::new(&plan.config, &plan.config.pools[0], &grant.sci1)?;
        Ok(Self {
            source,
            destination,
            grant,
            subchannels: sizes.subchannels as u8,
            processes: Default::default(),
            next_packet: 0,
            peer_found: false,
            payload: vec![0; sizes.tbs / 8],
        })
    }

    pub(super) fn handle_slot(&mut self, slot: Slot, heard: &[Heard]) {
        self.peer_found |= !heard.is_empty();
        for process in &mut self.processes {
            if let State::Awaiting(occasion) = process.state
                && occasion.slot <= slot
            {
                // Silence counts as a NACK.
                let ack = Record::Psfch(occasion.answer(true));
                let acknowledged =
                    occasion.slot == slot && heard.iter().any(|heard| heard.record == ack);
                let finished = acknowledged || process.transmissions == MAX_TRANSMISSIONS;
                process.state = if finished { State::Free } else { State::Failed };
            }
        }
    }

    pub(super) fn poll_transmit(&mut self, plan: &Plan, slot: Slot) -> Option<(Pssch, &[u8])> {
        let processes = &self.processes;
        let in_state = |state| (0..PROCESSES).filter(move |&id| processes[id].state == state);
        let oldest_failed = in_state(State::Failed).min_by_key(|&id| self.processes[id].packet);
        let may_begin = self.peer_found && slot < self.grant.until;
        let harq_id = oldest_failed.or(in_state(State::Free).next().filter(|_| may_begin))?;
        let mut process = self.processes[harq_id];
        if process.state == State::Free {
            (process.ndi, process.packet, process.transmissions) =
                (process.ndi ^ 1, self.next_packet, 0);
        }
        let pssch = Pssch {
            subchannels: self.subchannels,
            sci1: self.grant.sci1,
            sci2: Some(Sci2 {
                harq_id: harq_id as u8,
                ndi: process.ndi,
                rv: REDUNDANCY_VERSIONS[process.transmissions % REDUNDANCY_VERSIONS.len()],
                source_id: self.source.as_source(),
                destination_id: self.destination.as_destination(),
                feedback: true,
                format: Sci2Format::A {
                    cast_type: CastType::Unicast,
                    csi_request: false,
                },
            }),
            pscch_occ: fastrand::Rng::with_seed(slot.0 as u64 ^ u64::from(self.source.0)).u8(..3),
            tbs: Some(8 * self.payload.len() as u32),
            crc_ok: true,
            ..Pssch::default()
        };
        let occasion = Occasion::of(plan, slot, &pssch, 0)?;
        let period = plan.config.pools[0].psfch.as_ref()?.period;
        if plan.pool_slots(0).logical(occasion.slot)?.0 / period % 2 != self.grant.turn {
            return None;
        }
        self.next_packet = self.next_packet.max(process.packet + 1);
        (process.state, process.transmissions) =
            (State::Awaiting(occasion), process.transmissions + 1);
        self.processes[harq_id] = process;
        test_packet(process.packet, &mut self.payload);
        Some((pssch, &self.payload))
    }
}

#[test]
fn repeats_after_a_nack_or_silence_and_moves_on_after_an_ack() {
    use crate::nr::testing::{example_plan, example_pssch};
    let plan = example_plan();
    let grant = FixedGrant {
        sci1: example_pssch().sci1,
        turn: 1,
        until: Slot(1000),
    };
    let mut link = UnicastLink::new(&plan, Layer2Id(18), Layer2Id(4660), grant).unwrap();
    let heard = |record| [Heard::new(record, Default::default())];
    assert!(link.poll_transmit(&plan, Slot(325)).is_none());
    link.handle_slot(Slot(322), &heard(Record::Pssch(example_pssch())));
    assert!(link.poll_transmit(&plan, Slot(321)).is_none());

    let mut sent = Vec::new();
    for (slot, answer) in [
        (325, Some(false)),
        (333, None),
        (341, Some(true)),
        (350, None),
    ] {
        let (pssch, payload) = link.poll_transmit(&plan, Slot(slot)).unwrap();
        sent.push((payload[3], pssch.sci2.unwrap().ndi, pssch.sci2.unwrap().rv));
        let occasion = Occasion::of(&plan, Slot(slot), &pssch, 0).unwrap();
        let answer = answer.map(|ack| heard(Record::Psfch(occasion.answer(ack))));
        link.handle_slot(occasion.slot, answer.as_ref().map_or(&[], |heard| heard));
    }
    assert_eq!(sent, [(0, 1, 0), (0, 1, 2), (0, 1, 3), (1, 0, 0)]);
}
