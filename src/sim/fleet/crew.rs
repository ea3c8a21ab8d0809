//! Some neighbouring vehicles, which one thread takes through a slot at a time.

use super::burst::Burst;
use super::reception::Receiver;
use super::settings::LinkModel;
use super::statistics::{Fate, Statistics};
use super::vehicle::Vehicle;
use super::waveforms::Modem;
use super::world::{Arrival, World};
use crate::phy::SlotReport;
use crate::time::Slot;

/// What reaches one vehicle in a slot: data first, then feedback.
#[derive(Clone, Default)]
struct Inbox {
    arrivals: [Vec<Arrival>; 2],
    /// A radio hears nothing in the symbols in which it sends.
    sends: [bool; 2],
}

/// One slot, with its bursts.
pub(super) struct Stretch {
    pub(super) slot: Slot,
    pub(super) bursts: Vec<Burst>,
    /// What a vehicle measures if nothing reaches it.
    pub(super) silence: SlotReport,
}

pub(super) struct Crew {
    /// Their indices follow each other.
    pub(super) vehicles: Vec<Vehicle>,
    pub(super) statistics: Statistics,
    pub(super) outbox: Vec<Burst>,
    /// For each slot of a batch and each vehicle.
    inboxes: Vec<Vec<Inbox>>,
    receiver: Receiver,
    modem: Option<Modem>,
    report: SlotReport,
}

impl Crew {
    pub(super) fn new(world: &World, vehicles: Vec<Vehicle>) -> Self {
        Self {
            vehicles,
            statistics: Statistics::new(world.settings.bins()),
            outbox: Vec::new(),
            inboxes: Vec::new(),
            receiver: Receiver::default(),
            modem: (world.settings.link == LinkModel::Waveforms).then(|| Modem::new(world)),
            report: world.phy.report(),
        }
    }

    /// Nothing that is decided in one of these slots may be sent in another of them.
    pub(super) fn run(&mut self, world: &World, batch: &[Stretch]) {
        let mut inboxes = std::mem::take(&mut self.inboxes);
        inboxes.resize_with(batch.len(), || vec![Inbox::default(); self.vehicles.len()]);
        for (stretch, inboxes) in batch.iter().zip(&mut inboxes) {
            self.deal(world, stretch, inboxes);
        }
        // A vehicle takes the whole batch at once, while its stack is in the cache.
        for index in 0..self.vehicles.len() {
            for (stretch, inboxes) in batch.iter().zip(&mut inboxes) {
                self.step(world, stretch, index, &mut inboxes[index]);
            }
        }
        self.inboxes = inboxes;
    }

    fn deal(&self, world: &World, stretch: &Stretch, inboxes: &mut [Inbox]) {
        let first = self.vehicles[0].index;
        let ours = first..first + self.vehicles.len();
        for (index, burst) in stretch.bursts.iter().enumerate() {
            let (kind, paths) = (usize::from(burst.is_feedback()), &world.paths[burst.sender]);
            if ours.contains(&burst.sender) {
                inboxes[burst.sender - first].sends[kind] = true;
            }
            let from_ours = &paths[paths.partition_point(|it| (it.to as usize) < first)..];
            for path in from_ours
                .iter()
                .take_while(|it| (it.to as usize) < ours.end)
            {
                let place = path.to as usize - first;
                // Feedback matters only to a vehicle that awaits some.
                if kind == 0 || self.vehicles[place].awaited.contains(&stretch.slot) {
                    inboxes[place].arrivals[kind].push(Arrival {
                        burst: index,
                        distance_m: path.distance_m,
                        snr: path.snr,
                        fate: Fate::Sending,
                    });
                }
            }
        }
    }

    fn step(&mut self, world: &World, stretch: &Stretch, index: usize, inbox: &mut Inbox) {
        let (vehicle, report, bursts) = (
            &mut self.vehicles[index],
            &mut self.report,
            &stretch.bursts[..],
        );
        let ([data, feedback], sends) = (&mut inbox.arrivals, std::mem::take(&mut inbox.sends));
        let heard_data = if sends[0] { &mut [] } else { &mut data[..] };
        let heard_feedback = if sends[1] { &mut [] } else { &mut feedback[..] };
        let is_silent = heard_data.is_empty() && heard_feedback.is_empty();
        let random = &mut vehicle.random;
        report.clear();
        match (&mut self.modem, &mut vehicle.combiner) {
            _ if is_silent => {}
            (Some(modem), Some(combiner)) => {
                modem.hear(
                    world,
                    (stretch.slot, bursts),
                    [heard_data, heard_feedback],
                    (&mut **combiner, random),
                    report,
                );
            }
            _ => {
                if heard_data.is_empty() {
                    report.rssi.append(&stretch.silence.rssi);
                } else {
                    (self.receiver).hear_data(
                        world,
                        (bursts, heard_data),
                        (&mut vehicle.gathered, random),
                        report,
                    );
                }
                if !heard_feedback.is_empty() {
                    (self.receiver).hear_feedback(world, (bursts, heard_feedback), random, report);
                }
            }
        }
        if world.measured.contains(&world.start_of(stretch.slot)) {
            for arrival in &*data {
                if let Some(bin) = world.settings.bin_of(arrival.distance_m) {
                    self.statistics.bins[bin].fates[arrival.fate as usize] += 1;
                }
            }
        }
        data.clear();
        feedback.clear();

        let (report, sent) = (
            if is_silent {
                &stretch.silence
            } else {
                &*report
            },
            self.outbox.len(),
        );
        vehicle.drive(
            world,
            stretch.slot,
            report,
            &mut self.statistics,
            &mut self.outbox,
        );
        if let Some(modem) = &mut self.modem {
            for burst in &mut self.outbox[sent..] {
                modem.modulate(world, burst, &mut vehicle.random);
            }
        }
    }
}
