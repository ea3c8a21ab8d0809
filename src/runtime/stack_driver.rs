//! The stack's place in the pipeline: told each slot, and asked what to send a few slots later.
//!
//! Feedback comes first, and is on its way before layer 2 gets its turn.

use std::time::Duration;

use super::job::{Job, Outlook};
use super::meters::Count;
use super::outbox::{Burst, Outbox};
use super::queue::{QueueReceiver, QueueSender, queue};
use super::script::Script;
use super::shared::{PipelineShared, lock};
use super::transmit::Order;
use crate::stack::ue::{Conditions, Ue};
use crate::stack::{Packet, Position};
use crate::time::Slot;

/// How often the stack's counters are shown.
const READINGS_INTERVAL: Duration = Duration::from_millis(5);
/// More would delay the slot's PSSCH.
const MAX_PACKETS_PER_SLOT: usize = 64;

/// A stack, and the queues between it and its users.
pub(crate) struct Stack {
    pub(crate) ue: Ue,
    /// Without them it only answers.
    pub(crate) ports: Option<Ports>,
}

impl Stack {
    /// With queues of so many packets to the air and from it, and their user's ends.
    pub(crate) fn with_ports(
        ue: Ue,
        [to_air, from_air]: [usize; 2],
    ) -> (Self, QueueSender<Packet>, QueueReceiver<Packet>) {
        let ((sender, to_air), (from_air, receiver)) = (queue(to_air), queue(from_air));
        let ports = Some(Ports { to_air, from_air });
        (Self { ue, ports }, sender, receiver)
    }
}

pub(crate) struct Ports {
    pub(crate) to_air: QueueReceiver<Packet>,
    pub(crate) from_air: QueueSender<Packet>,
}

pub(super) struct StackDriver<'a> {
    shared: &'a PipelineShared,
    pub(super) stack: Option<Stack>,
    /// `None` if the radio only listens, or plays samples.
    pub(super) outbox: Option<Outbox<'a>>,
    script: Option<Script>,
    /// The latest slot that the stack was told of, and its timing.
    latest: Option<(u32, Slot)>,
    position: Option<Position>,
    next_readings: Duration,
}

impl<'a> StackDriver<'a> {
    pub(super) fn new(
        shared: &'a PipelineShared,
        stack: Option<Stack>,
        outbox: Option<Outbox<'a>>,
        script: Option<Script>,
    ) -> Self {
        // The room for them is made here, off the real-time threads.
        lock(&shared.stack).counters = stack.iter().flat_map(|stack| stack.ue.counters()).collect();
        Self {
            shared,
            stack,
            outbox,
            script,
            latest: None,
            position: None,
            next_readings: Duration::ZERO,
        }
    }

    pub(super) fn is_ready(&self) -> bool {
        self.outbox.as_ref().is_none_or(Outbox::is_ready)
    }

    pub(super) fn reconfigure(&mut self) {
        let changes = &self.shared.changes;
        if let Some(stack) = &mut self.stack {
            changes.plan.trade_with(|plan| stack.ue.reconfigure(plan));
        }
        match &mut self.outbox {
            Some(outbox) => outbox.order(Order::Reconfigure),
            None => changes.confirm(),
        }
    }

    pub(super) fn answer(&mut self, job: &Job) {
        let (Some(cut), Some(outlook)) = (job.cut, job.outlook) else {
            return;
        };
        let slot = cut.number.slot;
        let before = self.latest.replace((cut.timing, slot));
        if before.is_some_and(|(timing, earlier)| timing != cut.timing || earlier >= slot) {
            self.stack.iter_mut().for_each(|stack| stack.ue.retime());
            self.script.iter_mut().for_each(Script::retime);
        }
        let Some(Stack { ue, .. }) = &mut self.stack else {
            return;
        };
        self.position = self.shared.position.take().unwrap_or(self.position);
        let conditions = Conditions {
            now: self.shared.params.rates.duration(cut.start),
            rx_full_scale_dbm: outlook.rx_full_scale_dbm,
            tx_full_scale_dbm: self.shared.health.tx_full_scale_dbm.get(),
            position: self.position,
        };
        ue.handle_slot(slot, &job.report, conditions);
        if let Some(outbox) = self
            .outbox
            .as_mut()
            .filter(|_| outlook.may_plan(outlook.feedback_slot))
        {
            let burst = Burst {
                answers: Some(outlook.arrived),
                ..Burst::data(&outlook.reference, outlook.feedback_slot)
            };
            ue.poll_feedback(burst.slot, |transmission| outbox.add(burst, transmission));
            outbox.close();
        }
    }

    /// Returns whether it has finished. If not, call again once the transmit stage has made room.
    pub(super) fn send_script(&mut self, job: &Job) -> bool {
        let is_done = match (&mut self.script, &mut self.outbox, job.outlook) {
            (Some(script), Some(outbox), Some(outlook)) => {
                script.send(outlook.feedback_slot.after(1), &outlook.reference, outbox)
            }
            _ => true,
        };
        is_done && self.is_ready()
    }

    pub(super) fn carry_data(&mut self, job: &Job) {
        if let (Some(stack), Some(cut)) = (&mut self.stack, job.cut) {
            stack.exchange_packets(job, self.shared);
            let now = self.shared.params.rates.duration(cut.start);
            if now >= self.next_readings {
                self.next_readings = now + READINGS_INTERVAL;
                stack.show_readings(self.shared);
            }
        }
        let Some(outbox) = &mut self.outbox else {
            return;
        };
        if let Some(outlook) = job.outlook {
            let burst = Burst::data(&outlook.reference, outlook.feedback_slot.after(1));
            let is_scripted = self
                .script
                .as_ref()
                .is_some_and(|script| script.latest == Some(burst.slot));
            match (outlook.beacon, &mut self.stack) {
                _ if is_scripted || outbox.has_passed(burst) => {}
                (Some(ssb), Some(stack)) => outbox.add(burst, stack.ue.beacon(ssb)),
                (None, Some(Stack { ue, ports: Some(_) })) if outlook.may_plan(burst.slot) => {
                    ue.poll_data(burst.slot, |transmission| outbox.add(burst, transmission));
                }
                _ => {}
            }
            outbox.close();
        }
        job.commit
            .into_iter()
            .for_each(|sample| outbox.commit(sample));
    }
}

impl Drop for StackDriver<'_> {
    fn drop(&mut self) {
        let left = self.stack.as_ref().map_or(0, |it| it.ue.queued_packets());
        self.shared.meters.add(Count::LeftAtExit, left as u64);
    }
}

impl Outlook {
    fn may_plan(&self, slot: Slot) -> bool {
        self.quiet_from.is_none_or(|quiet| slot < quiet)
    }
}

impl Stack {
    fn exchange_packets(&mut self, job: &Job, shared: &PipelineShared) {
        let Some(Ports { to_air, from_air }) = &mut self.ports else {
            return;
        };
        if let Some(grant) = shared.grant.take() {
            self.ue.set_grant(grant);
        }
        self.ue.deliver(&job.report);
        while let Some(packet) = self.ue.poll_packet() {
            let is_full = from_air.try_send(packet).is_err();
            shared.meters.add(Count::PacketsShed, is_full.into());
        }
        // Without a timing of our own, packets wait in their queue.
        if job.outlook.is_none() {
            return;
        }
        for _ in 0..MAX_PACKETS_PER_SLOT {
            match self.ue.has_room().then(|| to_air.try_receive()) {
                Some(Some(packet)) => self.ue.submit(packet),
                _ => break,
            }
        }
    }

    pub(super) fn show_readings(&self, shared: &PipelineShared) {
        let Ok(mut readings) = shared.stack.try_lock() else {
            return;
        };
        for (shown, counter) in readings.counters.iter_mut().zip(self.ue.counters()) {
            *shown = counter;
        }
        readings.busy_ratios = std::array::from_fn(|pool| self.ue.channel_busy_ratio(pool));
    }
}
