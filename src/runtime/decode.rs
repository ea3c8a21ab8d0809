//! The stage that decodes slots, and sheds work when it falls behind a board.

use std::cell::Cell;

use super::Error;
use super::job::Job;
use super::meters::Count;
use super::ring::{Receiver, Sender};
use super::schedule::{Stage, Step};
use super::shared::PipelineShared;
use crate::event::Record;
use crate::phy::{DecodeOptions, Detection, SlotDecoder};
use crate::stack::Addresses;

pub(super) struct Decode<'a> {
    pub(super) decoder: Box<dyn SlotDecoder>,
    pub(super) index: usize,
    pub(super) generation: u32,
    pub(super) shared: &'a PipelineShared,
    /// Their blocks are never shed.
    pub(super) addresses: &'a Addresses,
    /// The samples by which it may be behind a board before it sheds others' blocks. At twice that
    /// it stops measuring the channel's load too. At half of it, it spends no more on blocks that
    /// failed or collided.
    pub(super) patience: Option<i64>,
    pub(super) measures_rssi: bool,
    pub(super) awaits_feedback: bool,
    pub(super) input: Receiver<Job>,
    pub(super) output: Sender<Job>,
}

impl Stage for Decode<'_> {
    fn step(&mut self) -> Result<Step, Error> {
        let Some(mut job) = self.input.receive() else {
            return Ok(Step::idle_or_done(self.input.is_finished()));
        };
        let PipelineShared {
            changes,
            meters,
            params,
            ..
        } = self.shared;
        if std::mem::replace(&mut self.generation, job.generation) != job.generation {
            changes.decoders[self.index].trade(&mut self.decoder);
            changes.confirm();
        }
        job.report.clear();
        if let Some(cut) = job.cut {
            let end = cut.start + params.rates.timing.longest_slot_len() as i64;
            let behind = self
                .patience
                .map_or(0, |patience| self.shared.lag(end) / patience);
            let wants_rssi = self.measures_rssi && job.outlook.is_some();
            let was_rushed = Cell::new(false);
            let has_time = || {
                let is_behind = |patience| 2 * self.shared.lag(end) >= patience;
                was_rushed.set(was_rushed.get() || self.patience.is_some_and(is_behind));
                !was_rushed.get()
            };
            let options = DecodeOptions {
                has_time: &has_time,
                measures_rssi: wants_rssi && behind < 2,
                awaits_feedback: self.awaits_feedback,
                wants_payload: &|sci| behind < 1 || self.addresses.may_want(sci),
            };
            let samples = cut.samples(&job.antennas, job.lead);
            self.decoder.decode_with(samples, options, &mut job.report);
            let is_data =
                |heard: &&Detection| matches!(heard.record, Record::Pssch(_) | Record::LtePssch(_));
            if let Some(heard) = job.report.heard.iter().rfind(is_data) {
                self.shared.scope.slot.offer(|snapshot| {
                    let slot = &job.antennas[0][job.lead..];
                    snapshot
                        .samples
                        .extend(slot.iter().take(snapshot.samples.capacity()));
                    snapshot.heard = Some((heard.record, heard.measurements));
                    self.decoder.show_points(&mut snapshot.points);
                });
            }
            let shed = job.report.heard.iter().filter(|heard| heard.shed);
            meters.add(Count::PayloadsShed, shed.count() as u64);
            meters.add(
                Count::RssiShed,
                (wants_rssi && !options.measures_rssi).into(),
            );
            meters.add(Count::SalvageShed, was_rushed.get().into());
            meters.add(Count::Slots, 1);
        }
        self.output.send(job);
        Ok(Step::Worked)
    }
}
