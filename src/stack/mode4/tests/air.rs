//! Radios that all hear each other equally well, with half duplex and collisions but no waveforms.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::event::{LtePssch, Measurements, Record};
use crate::lte::Plan;
use crate::phy::{Detection, Rssi, SlotReport};
use crate::stack::decision::Decision;
use crate::stack::mode4::LteUe;
use crate::stack::ue::{Conditions, Identity};
use crate::stack::{Addresses, Cast, Content, Destination, Layer2Id, Packet};
use crate::time::Slot;

const SIGNAL_DBM: f32 = -70.0;
const NOISE_DBM: f32 = -103.0;

#[derive(Clone)]
pub(super) struct Sent {
    pub(super) radio: usize,
    pub(super) slot: Slot,
    pub(super) pssch: LtePssch,
    pub(super) gain: f32,
    pub(super) collided: bool,
    block: Vec<u8>,
}

impl Sent {
    fn covers(&self, subchannel: u8) -> bool {
        (self.pssch.subchannel..self.pssch.subchannel + self.pssch.subchannels)
            .contains(&subchannel)
    }
}

pub(super) struct Radio {
    pub(super) ue: LteUe,
    /// Each with the ms at which it came.
    pub(super) received: Vec<(u64, Packet)>,
    pub(super) decisions: Vec<Decision>,
}

pub(super) struct Air {
    pub(super) plan: Arc<Plan>,
    pub(super) radios: Vec<Radio>,
    pub(super) log: Vec<Sent>,
    /// The first this many sub-channels are filled by something that cannot be decoded.
    pub(super) jammed: u8,
    /// From the subframe heard to the one that is filled.
    pub(super) lead: i64,
    pub(super) ms: u64,
    slot: Slot,
    coming: VecDeque<Sent>,
    report: SlotReport,
    random: fastrand::Rng,
}

impl Air {
    /// It begins shortly before the DFN wraps.
    pub(super) fn new(plan: Arc<Plan>, radios: usize, seed: u64) -> Self {
        let radio = |index: usize| {
            let addresses = Addresses {
                own: Some(Layer2Id(index as u32 + 1)),
                groups: Vec::new(),
            };
            Radio {
                ue: LteUe::new(plan.clone(), Identity { addresses, seed }),
                received: Vec::new(),
                decisions: Vec::new(),
            }
        };
        Self {
            radios: (0..radios).map(radio).collect(),
            plan,
            log: Vec::new(),
            jammed: 0,
            lead: 3,
            ms: 0,
            slot: Slot(9900),
            coming: VecDeque::new(),
            report: SlotReport::with_capacity(64, 1 << 16, 0),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Its bytes begin with the present ms, as far as they reach.
    pub(super) fn submit(&mut self, radio: usize, len: usize) -> Vec<u8> {
        let mut bytes = self.ms.to_le_bytes().to_vec();
        bytes.resize_with(len, || self.random.u8(..));
        self.radios[radio].ue.submit(Packet {
            source: None,
            destination: Destination {
                id: Layer2Id::BROADCAST,
                cast: Cast::Broadcast,
            },
            content: Content::ETSI_ITS,
            pqi: None,
            bytes: bytes.clone(),
        });
        bytes
    }

    pub(super) fn counter(&self, radio: usize, name: &str) -> u64 {
        let mut counters = self.radios[radio].ue.counters();
        counters.find(|it| it.0 == name).expect(name).2
    }

    /// Calls `each_ms` in every subframe, between hearing it and filling a later one.
    pub(super) fn run(&mut self, ms: u64, mut each_ms: impl FnMut(&mut Self)) {
        for _ in 0..ms {
            self.hear();
            each_ms(self);
            self.fill();
            (self.ms, self.slot) = (self.ms + 1, self.slot.after(1));
        }
    }

    fn hear(&mut self) {
        let due = self.coming.partition_point(|it| it.slot == self.slot);
        let mut on_air: Vec<Sent> = self.coming.drain(..due).collect();
        let subchannels = self.plan.config.pools[0].subchannels as u8;
        let users =
            |m| on_air.iter().filter(|it| it.covers(m)).count() + usize::from(m < self.jammed);
        let users: Vec<usize> = (0..subchannels).map(users).collect();
        self.report.clear();
        for sent in &mut on_air {
            sent.collided = (0..subchannels).any(|m| sent.covers(m) && users[usize::from(m)] > 1);
            if !sent.collided {
                let record = Record::LtePssch(LtePssch {
                    crc_ok: true,
                    ..sent.pssch
                });
                let measurements = Measurements {
                    rsrp_dbfs: SIGNAL_DBM - 21.0,
                    ..Measurements::default()
                };
                let payload = self.report.payloads.append(&sent.block).unwrap();
                self.report.heard.push(Detection {
                    payload,
                    ..Detection::new(record, measurements)
                });
            }
        }
        for (subchannel, users) in (0..).zip(users) {
            let level = if users > 0 { SIGNAL_DBM } else { NOISE_DBM };
            self.report.rssi.push(Rssi {
                pool: 0,
                subchannel,
                dbfs: level + self.random.f32(),
            });
        }
        let silence = SlotReport::with_capacity(0, 0, 0);
        let conditions = Conditions {
            now: Duration::from_millis(self.ms),
            ..Conditions::default()
        };
        for (index, radio) in self.radios.iter_mut().enumerate() {
            let is_deaf = on_air.iter().any(|it| it.radio == index);
            let report = if is_deaf { &silence } else { &self.report };
            radio.ue.handle_slot(self.slot, report, conditions);
            radio.ue.deliver(report);
        }
        self.log.extend(on_air);
    }

    fn fill(&mut self) {
        let slot = self.slot.after(self.lead);
        for (index, radio) in self.radios.iter_mut().enumerate() {
            radio.ue.poll_data(slot, |transmission| {
                let Record::LtePssch(pssch) = transmission.record else {
                    panic!("not a PSSCH");
                };
                assert_eq!(pssch.tbs, Some(8 * transmission.payload.len() as u32));
                self.coming.push_back(Sent {
                    radio: index,
                    slot,
                    pssch,
                    gain: transmission.gain,
                    collided: false,
                    block: transmission.payload.to_vec(),
                });
            });
            let packets = std::iter::from_fn(|| radio.ue.poll_packet());
            radio
                .received
                .extend(packets.map(|packet| (self.ms, packet)));
            radio
                .decisions
                .extend(std::iter::from_fn(|| radio.ue.poll_decision()));
        }
    }
}
