//! One car of the platoon: its radio, its traffic, and what its events show.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::config::Config;
use crate::dsp::Complex32;
use crate::event::{LtePssch, Pssch, Record, SlotTime, TimedRecord};
use crate::node::{Error, NodeBuilder, NodeHandle, NodeOptions, error};
use crate::radio::air::{AirSink, AirSource, NodeSettings};
use crate::radio::{RadioClock, RadioError, Read, Source, Stream};
use crate::runtime::{Notice, Observer, Rates};
use crate::stack::sync::{SsbSlots, SyncChoice};
use crate::stack::ue::{Decision, Identity};
use crate::stack::{Addresses, Cast, Destination, Group, Layer2Id, Packet};
use crate::time::Slot;

const COUNT: usize = 4;
pub(crate) const PACKET_BYTES: usize = 200;
/// No packet is made until the cars have found each other.
const WARM_UP_S: f64 = 0.35;
const PLATOON: Layer2Id = Layer2Id(0x0c0ca5);
/// 2024-01-01, at which DFN 0 began.
const EPOCH_UNIX_NS: i64 = 1_704_067_200_000_000_000;

pub(crate) struct Car {
    pub(crate) node: NodeSettings,
    /// When the car sees the satellites, if it has a receiver.
    pub(crate) sky_s: Option<Range<f64>>,
}

const fn car(start_s: f64, clock_ppm: f64, sky_s: Option<Range<f64>>) -> Car {
    Car {
        node: NodeSettings { clock_ppm, start_s },
        sky_s,
    }
}

/// The first car loses GNSS, as in a tunnel, and later the last one finds it.
static RELAYING: [Car; COUNT] = [
    car(0.0, 0.0, Some(0.0..0.8)),
    car(0.0137, 1.5, None),
    car(0.0291, -2.0, None),
    car(0.0443, 0.0, Some(3.1..f64::INFINITY)),
];

/// On a carrier without synchronisation blocks, every car needs GNSS.
static UNDER_OPEN_SKY: [Car; COUNT] = [
    car(0.0, 0.0, Some(0.0..f64::INFINITY)),
    car(0.0137, 0.0, Some(0.0137..f64::INFINITY)),
    car(0.0291, 0.0, Some(0.0291..f64::INFINITY)),
    car(0.0443, 0.0, Some(0.0443..f64::INFINITY)),
];

pub(crate) fn cars(config: &Config) -> &'static [Car; COUNT] {
    match SsbSlots::of(config).is_empty() {
        true => &UNDER_OPEN_SKY,
        false => &RELAYING,
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Traffic {
    pub(crate) interval_s: f64,
    /// The last packets get this long to arrive.
    wind_down_s: f64,
}

impl Traffic {
    /// Platoon messages for NR, and for LTE the ten awareness messages a second that it is made for.
    pub(crate) fn of(config: &Config) -> Self {
        let (interval_s, wind_down_s) = match config {
            Config::Nr(_) => (0.02, 0.08),
            Config::Lte(_) => (0.1, 0.14),
        };
        Self {
            interval_s,
            wind_down_s,
        }
    }
}

/// A radio whose clock is disciplined while its car sees the satellites.
struct WithGnss {
    source: AirSource,
    car: &'static Car,
    samples: u64,
}

impl Source for WithGnss {
    fn stream(&self) -> Stream {
        self.source.stream()
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<Read, RadioError> {
        let read = self.source.read(antennas)?;
        if let Read::Samples(len) = read {
            self.samples += len as u64;
        }
        Ok(read)
    }

    fn clock(&self) -> Option<RadioClock> {
        let start_s = self.car.node.start_s;
        let time_s = start_s + self.samples as f64 / self.stream().sample_rate_hz;
        self.car.sky_s.as_ref().map(|sky_s| RadioClock {
            sample: 0,
            unix_ns: EPOCH_UNIX_NS + (start_s * 1e9).round() as i64,
            disciplined: sky_s.contains(&time_s),
        })
    }
}

/// A numbered packet, which a receiver can check without knowing what was sent.
fn numbered_packet(number: u32) -> Vec<u8> {
    let mut bytes = vec![0; PACKET_BYTES];
    fastrand::Rng::with_seed(number.into()).fill(&mut bytes);
    bytes[..4].copy_from_slice(&number.to_be_bytes());
    bytes
}

#[derive(Default)]
pub(crate) struct CarLog {
    /// Each choice of a reference, with its time and carrier offset.
    pub(crate) choices: Vec<(f64, SyncChoice, f32)>,
    pub(crate) packets: u32,
    /// How many packets have come from each car.
    pub(crate) received: [u32; COUNT],
    pub(crate) corrupt: u32,
    /// The slot, counted from the start, and the sub-channels of each PSSCH sent.
    pub(crate) sent: Vec<(i64, Range<u8>)>,
    pub(crate) nacks: u32,
    pub(crate) selections: u32,
    pub(crate) candidates: u64,
    pub(crate) excluded: u64,
}

impl CarLog {
    /// How many of this car's transmissions share a slot and a sub-channel with one of `other`'s.
    pub(crate) fn collisions_with(&self, other: &Self) -> usize {
        let collides = |(slot, ours): &&(i64, Range<u8>)| {
            let found = other.sent.binary_search_by_key(slot, |(slot, _)| *slot);
            let theirs = found.map(|index| &other.sent[index].1);
            theirs.is_ok_and(|theirs| theirs.start < ours.end && ours.start < theirs.end)
        };
        self.sent.iter().filter(collides).count()
    }
}

/// Makes a car's packets, checks those of the others, and notes what its radio does.
struct CarObserver<'a> {
    log: CarLog,
    start_s: f64,
    rates: Rates,
    interval_s: f64,
    last_packet_s: f64,
    node: Arc<NodeHandle>,
    progress: Option<&'a (dyn Fn(f64) + Sync)>,
}

impl CarObserver<'_> {
    fn time_s(&self, sample: i64) -> f64 {
        self.start_s + sample as f64 / self.rates.radio_hz
    }
}

impl Observer for CarObserver<'_> {
    fn event(&mut self, event: &TimedRecord, _: &[u8]) -> io::Result<()> {
        match (event.record, event.measurements, event.dfn.zip(event.slot)) {
            (Record::Psfch(psfch), None, _) => self.log.nacks += u32::from(!psfch.ack),
            (
                Record::Pssch(Pssch {
                    subchannel,
                    subchannels,
                    ..
                })
                | Record::LtePssch(LtePssch {
                    subchannel,
                    subchannels,
                    ..
                }),
                None,
                Some((dfn, slot)),
            ) => {
                let numerology = self.rates.timing.numerology;
                let (slot, cycle) = (
                    Slot::at(dfn, slot, numerology).0,
                    numerology.slots_per_cycle(),
                );
                let elapsed = self.time_s(event.sample) * 1e3 * numerology.slots_per_ms() as f64;
                let cycles = ((elapsed - slot as f64) / cycle as f64).round() as i64;
                let subchannels = subchannel..subchannel + subchannels;
                self.log
                    .sent
                    .push((slot + cycles * cycle as i64, subchannels));
            }
            _ => {}
        }
        Ok(())
    }

    fn notice(&mut self, notice: Notice) -> io::Result<()> {
        if let Notice::Synchronised {
            sample,
            choice,
            cfo_hz,
            ..
        } = notice
        {
            self.log.choices.push((self.time_s(sample), choice, cfo_hz));
        }
        Ok(())
    }

    fn decision(&mut self, _: SlotTime, decision: &Decision) -> io::Result<()> {
        if let Decision::ResourceSelected {
            candidates,
            available,
            ..
        } = *decision
        {
            self.log.selections += 1;
            self.log.candidates += u64::from(candidates);
            self.log.excluded += u64::from(candidates.saturating_sub(available));
        }
        Ok(())
    }

    fn caught_up(&mut self, samples: u64) -> io::Result<()> {
        let due_s = WARM_UP_S + self.start_s + f64::from(self.log.packets) * self.interval_s;
        if due_s <= self.time_s(samples as i64).min(self.last_packet_s) {
            let destination = Destination {
                id: PLATOON,
                cast: Cast::Groupcast,
            };
            // A packet that finds the queue full is lost, and counted as such.
            (self.node).send_or_drop(Packet::new(destination, numbered_packet(self.log.packets)));
            self.log.packets += 1;
            self.progress
                .iter()
                .for_each(|progress| progress(self.time_s(samples as i64)));
        }
        while let Some(Packet { source, bytes, .. }) = self.node.receive() {
            let number = bytes
                .first_chunk()
                .map_or(0, |bytes| u32::from_be_bytes(*bytes));
            let count =
                source.and_then(|id| self.log.received.get_mut((id.0 as usize).checked_sub(1)?));
            match count.filter(|_| bytes == numbered_packet(number)) {
                Some(count) => *count += 1,
                None => self.log.corrupt += 1,
            }
        }
        Ok(())
    }
}

pub(super) fn drive(
    config: &Config,
    index: usize,
    (source, mut sink): (AirSource, AirSink),
    seconds: f64,
    seed: u64,
    progress: Option<&(dyn Fn(f64) + Sync)>,
) -> Result<CarLog, Error> {
    let (car, traffic) = (&cars(config)[index], Traffic::of(config));
    let seed = seed.wrapping_mul(16).wrapping_add(index as u64);
    let addresses = Addresses {
        own: Some(Layer2Id(index as u32 + 1)),
        groups: vec![Group {
            id: PLATOON,
            member_id: index as u16,
            size: Some(COUNT as u16),
        }],
    };
    let mut source = WithGnss {
        source,
        car,
        samples: 0,
    };
    let options = NodeOptions::transceiver(Identity { addresses, seed }, 64);
    let builder = NodeBuilder::live(config, &mut source, &mut sink);
    let node = builder.options(options).build()?;
    let rates = node.handle().shared.params.rates;
    let mut observer = CarObserver {
        log: CarLog::default(),
        start_s: car.node.start_s,
        rates,
        interval_s: traffic.interval_s,
        last_packet_s: seconds - traffic.wind_down_s,
        node: node.handle(),
        progress,
    };
    node.run_with(&mut observer).map_err(error)?;
    Ok(observer.log)
}
