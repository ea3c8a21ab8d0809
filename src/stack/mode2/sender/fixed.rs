//! A grant that is set from outside, for lab tests and in place of Mode 1.

use serde::{Deserialize, Serialize};

use super::route::Route;
use super::{Booking, Moment, Purpose, Resource, Sender, flow_of};
use crate::config::mac::Harq;
use crate::event::Sci1;
use crate::nr::{self, Announced, Plan};
use crate::stack::Cast;
use crate::stack::decision::{Decision, Reason};
use crate::stack::layer2::Demand;
use crate::stack::mode2::formats::{Bounds, Format};
use crate::stack::mode2::harq::Block;
use crate::time::Slot;

fn one() -> u8 {
    1
}

/// The same sub-channels in every `period_slots`-th slot, with no sensing and no adaptation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FixedGrant {
    #[serde(default)]
    pub(crate) pool: u8,
    /// Slots are physical, and count from DFN 0. Those that are not the pool's are passed over.
    pub(crate) period_slots: u32,
    #[serde(default)]
    pub(crate) offset_slots: u32,
    #[serde(default)]
    pub(crate) subchannel: u8,
    pub(crate) subchannels: u8,
    pub(crate) mcs: u8,
    #[serde(default)]
    pub(crate) mcs_table_index: u8,
    /// Of a block without feedback, and the most of one with it.
    #[serde(default = "one")]
    pub(crate) transmissions: u8,
}

impl FixedGrant {
    fn has(&self, plan: &Plan, slot: Slot) -> bool {
        slot.in_cycle(plan.timing.numerology) as u32 % self.period_slots == self.offset_slots
    }

    /// Whether anything can be sent on it. The error names the field and the fix.
    pub(crate) fn check(&self, plan: &Plan) -> Result<(), String> {
        let within = |key: &str, value: u32, least: usize, most: usize| {
            if (least..=most).contains(&(value as usize)) {
                return Ok(());
            }
            Err(format!(
                "{key} = {value} is out of range\n  help: use {least} to {most}"
            ))
        };
        let (config, index) = (&plan.config, usize::from(self.pool));
        within("pool", self.pool.into(), 0, config.pools.len() - 1)?;
        let (pool, cycle) = (
            &config.pools[index],
            plan.timing.numerology.slots_per_cycle(),
        );
        within("period_slots", self.period_slots, 1, cycle)?;
        within(
            "offset_slots",
            self.offset_slots,
            0,
            self.period_slots as usize - 1,
        )?;
        within(
            "subchannel",
            self.subchannel.into(),
            0,
            pool.subchannels - 1,
        )?;
        let room = pool.subchannels - usize::from(self.subchannel);
        within("subchannels", self.subchannels.into(), 1, room)?;
        let tables = pool.additional_mcs_tables.len();
        within("mcs_table_index", self.mcs_table_index.into(), 0, tables)?;
        let rows =
            nr::mcs_table(pool, self.mcs_table_index).map_or(1, |table| nr::mcs_rows(table).len());
        within("mcs", self.mcs.into(), 0, rows - 1)?;
        within(
            "transmissions",
            self.transmissions.into(),
            1,
            Harq::MAX_TRANSMISSIONS.into(),
        )?;

        let slots = (self.offset_slots..cycle as u32).step_by(self.period_slots as usize);
        let mut kinds = [false; 2];
        for psfch in slots.filter_map(|slot| plan.has_psfch(index, Slot(slot.into()))) {
            kinds[usize::from(psfch)] = true;
        }
        if kinds == [false; 2] {
            return Err(format!(
                "offset_slots = {} meets no slot of pool {index}\n  \
                 help: choose another offset_slots or period_slots",
                self.offset_slots
            ));
        }
        let sci1 = Sci1 {
            mcs: self.mcs,
            mcs_table_index: self.mcs_table_index,
            ..Sci1::default()
        };
        let fits = |psfch: bool| {
            kinds[usize::from(psfch)]
                && Format::new(config, pool, sci1, self.subchannels, psfch).is_some()
        };
        if !(fits(false) || fits(true)) {
            return Err(format!(
                "mcs = {} with subchannels = {} gives no PSSCH that is legal and decodes alone\n  \
                 help: use more sub-channels, or an MCS nearer the middle of the table",
                self.mcs, self.subchannels
            ));
        }
        Ok(())
    }

    fn resource(&self, now: &Moment, index: i64) -> Resource {
        Resource {
            pool: self.pool.into(),
            index,
            slot: now.slots(self.pool.into()).slot_at(index),
            subchannel: self.subchannel,
            width: self.subchannels,
        }
    }

    pub(super) fn route(&self, now: &Moment, demand: &Demand) -> Route {
        let pool = now.pool(self.pool.into());
        let feedback =
            demand.feedback && pool.psfch.is_some() && demand.destination.cast != Cast::Broadcast;
        let zone = now.zone(demand, pool);
        Route {
            pool: self.pool.into(),
            bounds: Bounds {
                table: self.mcs_table_index,
                sci2_format: zone.is_some().into(),
                mcs: self.mcs..=self.mcs,
                ceiling: self.mcs,
                widths: self.subchannels..=self.subchannels,
            },
            feedback,
            zone,
            max_transmissions: self.transmissions,
        }
    }
}

impl Sender {
    /// Gives this slot, if it is the grant's, to the oldest block that is due again, or to new data.
    pub(super) fn book_fixed(&mut self, now: &Moment, grant: FixedGrant) {
        let Some(psfch) = now.plan.has_psfch(grant.pool.into(), now.slot) else {
            return;
        };
        if !grant.has(now.plan, now.slot)
            || self.bookings.iter().any(|it| it.resource.slot == now.slot)
        {
            return;
        }
        let resource = grant.resource(now, now.slots(grant.pool.into()).index_from(now.slot));
        let due = (0..self.processes.len()).filter_map(|process| {
            let block = self.processes[process].block?;
            let is_due = block.progress.awaited.is_none()
                && block.progress.not_before <= now.slot
                && block.format.patterns[usize::from(psfch)].is_some()
                && self
                    .bookings
                    .iter()
                    .all(|it| it.purpose != Purpose::Repeat(process));
            is_due.then_some((block.progress.not_before, process, block.priority))
        });
        if let Some((_, process, priority)) = due.min() {
            self.book_repeat(process, priority, (resource, false));
        } else if let Some(&demand) = self.demands.first() {
            self.book(Booking {
                resource,
                purpose: Purpose::New {
                    flow: flow_of(&demand),
                    bytes: 0,
                },
                priority: demand.priority,
                is_announced: false,
                keeps_turns: false,
                grant: None,
                period_index: None,
            });
        }
    }

    /// Books the grant's next slot for a repeat that is sure to come, so that it can be announced.
    pub(super) fn book_fixed_repeat(
        &mut self,
        now: &Moment,
        grant: FixedGrant,
        process: usize,
        block: &Block,
        current: Resource,
    ) {
        let earliest = now.after_gap(block, current, block.progress.sent - 1);
        let mut later =
            (1..=Announced::REACH).map(|offset| grant.resource(now, current.index + offset));
        let next = later.find(|it| {
            it.slot >= earliest
                && grant.has(now.plan, it.slot)
                && block.format.patterns[usize::from(now.has_psfch(it.pool, it.index))].is_some()
                && self
                    .bookings
                    .iter()
                    .all(|booking| booking.resource.slot != it.slot)
        });
        if let Some(next) = next.filter(|_| block.progress.sent < block.owed()) {
            self.book_repeat(process, block.priority, (next, false));
        }
    }

    /// Ends a fixed grant that a new configuration has no room for.
    pub(in crate::stack::mode2) fn check_fixed(&mut self, plan: &Plan) {
        if self
            .fixed
            .take_if(|grant| grant.check(plan).is_err())
            .is_some()
        {
            self.journal.note(Decision::FixedGrantEnded {
                reason: Reason::Reconfigured,
            });
        }
    }
}
