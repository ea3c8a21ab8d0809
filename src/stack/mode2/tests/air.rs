//! Radios on a channel that carries records in place of waveforms. It has half duplex, path loss,
//! collisions by SINR, soft combining and PSFCH, and calls each radio as the runtime does.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::checker::Trace;
use crate::event::{Measurements, Pssch, Record};
use crate::nr::{self, NrPhy, Plan};
use crate::phy::{Detection, Phy, Rssi, SlotReport};
use crate::stack::mode2::NrUe;
use crate::stack::mode2::adaptation::needed_snr_db;
use crate::stack::mode2::sender::slot_time;
use crate::stack::ue::{Conditions, Decision, Identity, Transmission};
use crate::stack::{Addresses, Content, Destination, Group, Layer2Id, Packet, Position};
use crate::time::Slot;

/// In one resource element; dBm and dBFS are the same here.
pub(super) const NOISE_DBM: f32 = -120.0;
const CONTROL_SINR_DB: f32 = 0.0;

#[derive(Clone)]
pub(super) struct Sent {
    pub(super) radio: usize,
    pub(super) slot: Slot,
    pub(super) record: Record,
    pub(super) gain: f32,
    payload: Vec<u8>,
    code_rate: f32,
}

pub(super) struct Radio {
    pub(super) ue: NrUe,
    pub(super) position: Option<Position>,
    pub(super) received: Vec<(Duration, Packet)>,
    pub(super) decisions: Vec<Decision>,
    pub(super) trace: Trace,
    /// For each source and process: the block, and the SINR that it has gathered.
    soft: HashMap<(usize, u8), (Vec<u8>, f32)>,
}

impl Radio {
    pub(super) fn count(&self, name: &str) -> u64 {
        let mut counters = self.ue.counters();
        counters.find(|counter| counter.0 == name).unwrap().2
    }
}

pub(super) struct Air {
    pub(super) plan: Arc<Plan>,
    pub(super) radios: Vec<Radio>,
    /// At a gain of 1, from the first radio to the second.
    pub(super) snr_db: Box<dyn Fn(usize, usize) -> f32>,
    pub(super) lead: i64,
    pub(super) measures_rssi: bool,
    pub(super) slot: Slot,
    pub(super) now: Duration,
    /// All that has been on the air.
    pub(super) log: Vec<Sent>,
    pub(super) queued: BTreeMap<Slot, Vec<Sent>>,
    report: SlotReport,
    seed: u64,
}

pub(super) const GROUP: Layer2Id = Layer2Id(0x77_beef);

pub(super) fn id(radio: usize) -> Layer2Id {
    Layer2Id(0x10_2031 + radio as u32)
}

fn linear(db: f32) -> f32 {
    10f32.powf(db / 10.0)
}

impl Air {
    /// All are members of [`GROUP`], and are told its size if it is `sized`.
    pub(super) fn new(plan: impl Into<Arc<Plan>>, radios: usize, sized: bool, seed: u64) -> Self {
        let mut air = Self {
            plan: plan.into(),
            radios: Vec::new(),
            snr_db: Box::new(|_, _| 38.0),
            lead: 2,
            measures_rssi: false,
            slot: Slot(fastrand::Rng::with_seed(seed).i64(0..20_000)),
            now: Duration::ZERO,
            log: Vec::new(),
            queued: BTreeMap::new(),
            report: SlotReport::with_capacity(256, 1 << 18, 0),
            seed,
        };
        let size = sized.then_some(radios as u16);
        air.radios = (0..radios).map(|index| air.radio(index, size)).collect();
        air
    }

    pub(super) fn radio(&self, index: usize, size: Option<u16>) -> Radio {
        let group = Group {
            id: GROUP,
            member_id: index as u16,
            size,
        };
        let addresses = Addresses {
            own: Some(id(index)),
            groups: vec![group],
        };
        let seed = self.seed;
        Radio {
            ue: NrUe::new(self.plan.clone(), Identity { addresses, seed }),
            position: None,
            received: Vec::new(),
            decisions: Vec::new(),
            trace: Trace::default(),
            soft: HashMap::new(),
        }
    }

    /// Returns the packet's bytes, which `number` makes its own.
    pub(super) fn submit(
        &mut self,
        radio: usize,
        destination: Destination,
        len: usize,
        number: u64,
    ) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(number).fill(&mut bytes);
        self.radios[radio].ue.submit(Packet {
            source: None,
            destination,
            content: Content::ETSI_ITS,
            pqi: None,
            bytes: bytes.clone(),
        });
        bytes
    }

    /// Runs for `ms`, or until `is_over` says so after a slot. Returns the time taken.
    pub(super) fn run(&mut self, ms: u64, mut is_over: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now;
        while self.now < start + Duration::from_millis(ms) {
            self.step();
            if is_over(self) {
                break;
            }
        }
        self.now - start
    }

    pub(super) fn wait(&mut self, ms: u64) {
        self.run(ms, |_| false);
    }

    pub(super) fn has_received(&self, radio: usize, bytes: &[u8]) -> bool {
        (self.radios[radio].received.iter()).any(|(_, packet)| packet.bytes == bytes)
    }

    pub(super) fn psschs(&self) -> impl Iterator<Item = (&Sent, Pssch)> {
        self.log.iter().filter_map(|sent| match sent.record {
            Record::Pssch(pssch) => Some((sent, pssch)),
            _ => None,
        })
    }

    fn step(&mut self) {
        let on_air = self.queued.remove(&self.slot).unwrap_or_default();
        let phy = NrPhy(self.plan.clone());
        for index in 0..self.radios.len() {
            self.listen(index, &on_air);
            let (radio, queued) = (&mut self.radios[index], &mut self.queued);
            let mut send = |slot: Slot, sent: Transmission| {
                let mut record = sent.record;
                phy.complete(slot, &mut record).unwrap();
                assert_eq!(record, sent.record);
                let code_rate = phy.code_rate(slot, &record).unwrap_or(0.0);
                // A first transmission decodes alone, and so does a blind one.
                let may_need_combining = matches!(record, Record::Pssch(Pssch { sci2: Some(sci), .. })
                    if sci.feedback && radio.trace.has_sent(sent.payload));
                assert!(
                    code_rate <= 0.935 || may_need_combining,
                    "{record:?} has a code rate of {code_rate}"
                );
                radio.trace.send(slot, &sent);
                if let Record::Pssch(pssch) = record {
                    assert_eq!(pssch.tbs, Some(8 * sent.payload.len() as u32));
                }
                queued.entry(slot).or_default().push(Sent {
                    radio: index,
                    slot,
                    record,
                    gain: sent.gain,
                    payload: sent.payload.to_vec(),
                    code_rate,
                });
            };
            let conditions = Conditions {
                now: self.now,
                position: radio.position,
                ..Conditions::default()
            };
            let (feedback, data) = (self.slot.after(self.lead), self.slot.after(self.lead + 1));
            radio.ue.handle_slot(self.slot, &self.report, conditions);
            radio
                .ue
                .poll_feedback(feedback, |sent| send(feedback, sent));
            radio.ue.deliver(&self.report);
            radio.ue.poll_data(data, |sent| send(data, sent));
            while let Some(packet) = radio.ue.poll_packet() {
                radio.received.push((self.now, packet));
            }
            radio.trace.hear(self.slot, &self.report, 0.0);
            while let Some(decision) = radio.ue.poll_decision() {
                radio.decisions.push(decision);
                radio.trace.decide(data, decision);
            }
        }
        self.log.extend(on_air.into_iter().map(|sent| Sent {
            payload: Vec::new(),
            ..sent
        }));
        self.slot = self.slot.after(1);
        self.now += slot_time(&self.plan);
    }

    fn prbs(&self, pool: u8, subchannel: u8, width: u8) -> std::ops::Range<usize> {
        let (config, pool) = (
            &self.plan.config,
            &self.plan.config.pools[usize::from(pool)],
        );
        let first = nr::subchannel_prb(config, pool, subchannel.into());
        first..first + usize::from(width) * pool.subchannel_size
    }

    /// Over the noise, at radio `to`.
    fn power(&self, sent: &Sent, to: usize) -> f32 {
        linear((self.snr_db)(sent.radio, to)) * sent.gain * sent.gain
    }

    /// The mean power of noise and all PSSCH in `prbs`, but that of radio `except`.
    fn interference(
        &self,
        on_air: &[Sent],
        to: usize,
        except: usize,
        prbs: std::ops::Range<usize>,
    ) -> f32 {
        let share = |sent: &Sent| match sent.record {
            Record::Pssch(it) if sent.radio != except && sent.radio != to => {
                let other = self.prbs(it.pool, it.subchannel, it.subchannels);
                let shared = other
                    .end
                    .min(prbs.end)
                    .saturating_sub(other.start.max(prbs.start));
                self.power(sent, to) * shared as f32 / prbs.len() as f32
            }
            _ => 0.0,
        };
        1.0 + on_air.iter().map(share).sum::<f32>()
    }

    fn listen(&mut self, to: usize, on_air: &[Sent]) {
        self.report.clear();
        let is_data = |sent: &Sent| matches!(sent.record, Record::Pssch(_));
        let sends = |data| {
            on_air
                .iter()
                .any(|sent| sent.radio == to && is_data(sent) == data)
        };
        for sent in on_air.iter().filter(|sent| !sends(is_data(sent))) {
            let power = self.power(sent, to);
            let measured = |sinr: f32| Measurements {
                snr_db: 10.0 * sinr.log10(),
                rsrp_dbfs: NOISE_DBM + 10.0 * power.log10(),
                ..Measurements::default()
            };
            let Record::Pssch(mut pssch) = sent.record else {
                if power >= linear(CONTROL_SINR_DB)
                    && self.report.heard.iter().all(|it| it.record != sent.record)
                {
                    self.report
                        .heard
                        .push(Detection::new(sent.record, measured(power)));
                }
                continue;
            };
            let sinr_in = |width| {
                let prbs = self.prbs(pssch.pool, pssch.subchannel, width);
                power / self.interference(on_air, to, sent.radio, prbs)
            };
            let sinr = sinr_in(pssch.subchannels);
            if sinr_in(1) < linear(CONTROL_SINR_DB) {
                continue;
            }
            pssch.crc_ok = self.decodes(to, sent, &pssch, sinr);
            let mut heard = Detection::new(Record::Pssch(pssch), measured(sinr));
            if pssch.crc_ok {
                heard.payload = self.report.payloads.append(&sent.payload).unwrap();
            }
            self.report.heard.push(heard);
        }
        for (index, pool) in self.plan.config.pools.iter().enumerate() {
            let is_measured = self.measures_rssi && self.plan.has_psfch(index, self.slot).is_some();
            for subchannel in 0..pool.subchannels as u8 * u8::from(is_measured) {
                let power =
                    self.interference(on_air, to, to, self.prbs(index as u8, subchannel, 1));
                self.report.rssi.push(Rssi {
                    pool: index as u8,
                    subchannel,
                    dbfs: NOISE_DBM + 10.0 * (power * 12.0 * pool.subchannel_size as f32).log10(),
                });
            }
        }
    }

    /// The SINRs of a block's transmissions add up, but version 0 must be among them.
    fn decodes(&mut self, to: usize, sent: &Sent, pssch: &Pssch, sinr: f32) -> bool {
        let (pool, sci) = (
            &self.plan.config.pools[usize::from(pssch.pool)],
            pssch.sci2.unwrap(),
        );
        let grant = nr::Grant::new(&self.plan.config, pool, &pssch.sci1).unwrap();
        let rate = sent.code_rate.max(grant.rate_x2048 as f32 / 2048.0);
        let (block, gathered) = self.radios[to]
            .soft
            .entry((sent.radio, sci.harq_id))
            .or_default();
        let is_alone = *block != sent.payload;
        if is_alone {
            if sci.rv != 0 {
                return false;
            }
            (*block, *gathered) = (sent.payload.clone(), 0.0);
        }
        *gathered += sinr;
        !(is_alone && rate > 0.95)
            && *gathered >= linear(needed_snr_db(rate * grant.modulation.bits() as f32) + 1.0)
    }
}
