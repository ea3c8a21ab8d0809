//! The receiver's side of HARQ: which transmissions to answer, and how (TS 38.321 5.22.2.2.2).

use std::collections::VecDeque;

use super::Addresses;
use crate::event::{CastType, HarqProcess, Psfch, Pssch, Sci2};
use crate::nr::{Occasion, Plan};
use crate::time::Slot;

/// The largest capability for simultaneous PSFCH (TS 38.213 16.2.4.2).
pub(super) const MAX_PER_SLOT: usize = 16;
const MAX_PENDING: usize = 256;
const MAX_PROCESSES: usize = 64;

struct Answer {
    slot: Slot,
    priority: u8,
    psfch: Psfch,
}

struct Decoded {
    process: HarqProcess,
    ndi: u8,
    tbs: Option<u32>,
    slot: Slot,
}

pub(super) struct Responder {
    addresses: Addresses,
    /// The most urgent first; among equals, in the order received.
    pending: Vec<Answer>,
    /// The block that each process decoded last, oldest first.
    decoded: VecDeque<Decoded>,
}

impl Responder {
    pub(super) fn new(addresses: Addresses) -> Self {
        Self {
            addresses,
            pending: Vec::with_capacity(MAX_PENDING),
            decoded: VecDeque::with_capacity(MAX_PROCESSES),
        }
    }

    pub(super) fn handle_pssch(&mut self, plan: &Plan, slot: Slot, pssch: &Pssch) {
        let Some(sci) = pssch.sci2 else { return };
        // A blind transmission counts too, should a later one of the same block ask for feedback.
        let Some(member_id) = self.addresses.member_id_to_answer(&Sci2 {
            feedback: true,
            ..sci
        }) else {
            return;
        };
        let ack = self.has_block(plan, slot, pssch, &sci);
        let silent = !sci.feedback || (ack && sci.cast_type() == CastType::GroupcastNackOnly);
        if let Some(occasion) = Occasion::of(plan, slot, pssch, member_id).filter(|_| !silent) {
            let priority = pssch.sci1.priority;
            let place = self
                .pending
                .partition_point(|other| other.priority <= priority);
            if place < MAX_PENDING {
                self.pending.truncate(MAX_PENDING - 1);
                let psfch = occasion.answer(ack);
                self.pending.insert(
                    place,
                    Answer {
                        slot: occasion.slot,
                        priority,
                        psfch,
                    },
                );
            }
        }
    }

    /// Whether this block has been decoded, now or earlier: a lost ACK must not turn into a NACK.
    fn has_block(&mut self, plan: &Plan, slot: Slot, pssch: &Pssch, sci: &Sci2) -> bool {
        let lifetime = HarqProcess::LIFETIME_MS * plan.timing.numerology.slots_per_ms() as i64;
        let index = self
            .decoded
            .iter()
            .position(|block| block.process == sci.process());
        let earlier = index
            .and_then(|index| self.decoded.remove(index))
            .filter(|block| {
                (block.ndi, block.tbs) == (sci.ndi, pssch.tbs)
                    && (0..lifetime).contains(&(slot.0 - block.slot.0))
            });
        let now = pssch.crc_ok.then(|| Decoded {
            process: sci.process(),
            ndi: sci.ndi,
            tbs: pssch.tbs,
            slot,
        });
        let Some(block) = now.or(earlier) else {
            return false;
        };
        if self.decoded.len() == MAX_PROCESSES {
            self.decoded.pop_front();
        }
        self.decoded.push_back(block);
        true
    }

    pub(super) fn poll_transmit(&mut self, slot: Slot, mut send: impl FnMut(Psfch)) {
        let due = self.pending.iter().filter(|answer| answer.slot == slot);
        due.take(MAX_PER_SLOT).for_each(|answer| send(answer.psfch));
        self.pending.retain(|answer| answer.slot > slot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Sci2Format;
    use crate::nr::testing::{example_plan, example_pssch};

    fn responder() -> Responder {
        Responder::new(Addresses {
            own: Some("0xAB1234".parse().unwrap()),
            groups: vec!["77beef:1".parse().unwrap()],
        })
    }

    /// The PRB and the bit of each answer to the worked example, sent in `slot`, after `change`.
    fn answers(
        responder: &mut Responder,
        slot: i64,
        crc_ok: bool,
        change: impl Fn(&mut Sci2),
    ) -> Vec<(u16, bool)> {
        let mut pssch = Pssch {
            crc_ok,
            ..example_pssch()
        };
        change(pssch.sci2.as_mut().unwrap());
        responder.handle_pssch(&example_plan(), Slot(slot), &pssch);
        let mut sent = Vec::new();
        responder.poll_transmit(Slot(slot + 3), |psfch| sent.push((psfch.prb, psfch.ack)));
        sent
    }

    #[test]
    fn each_cast_type_gets_its_answer() {
        let cast = |cast_type| Sci2Format::A {
            cast_type,
            csi_request: false,
        };
        let zone = Sci2Format::B {
            zone_id: 7,
            range_index: 1,
        };
        for (format, destination_id, on_success, on_failure) in [
            (
                cast(CastType::Unicast),
                0x1234,
                &[(12, true)][..],
                &[(12, false)][..],
            ),
            (cast(CastType::Unicast), 0xbeef, &[], &[]),
            (
                cast(CastType::GroupcastAckNack),
                0xbeef,
                &[(13, true)],
                &[(13, false)],
            ),
            (cast(CastType::GroupcastAckNack), 0x1234, &[], &[]),
            (
                cast(CastType::GroupcastNackOnly),
                0xbeef,
                &[],
                &[(12, false)],
            ),
            (zone, 0xbeef, &[], &[(12, false)]),
            (cast(CastType::Broadcast), 0x1234, &[], &[]),
        ] {
            let change =
                |sci: &mut Sci2| (sci.format, sci.destination_id) = (format, destination_id);
            assert_eq!(answers(&mut responder(), 325, true, change), on_success);
            assert_eq!(answers(&mut responder(), 325, false, change), on_failure);
        }
        assert_eq!(
            answers(&mut responder(), 325, true, |sci| sci.feedback = false),
            []
        );
    }

    #[test]
    fn a_block_decoded_earlier_is_acknowledged_until_the_ndi_toggles() {
        let mut responder = responder();
        assert_eq!(answers(&mut responder, 325, true, |_| {}), [(12, true)]);
        assert_eq!(
            answers(&mut responder, 329, false, |sci| sci.rv = 2),
            [(12, true)]
        );
        assert_eq!(
            answers(&mut responder, 333, false, |sci| sci.ndi = 0),
            [(12, false)]
        );
    }
}
