//! Using a resource: making a block, and writing the SCI of each of its transmissions
//! (TS 38.321 5.22.1.3.1; TS 38.213 16.4).

use super::route::Route;
use super::{Booking, Flow, Moment, Purpose, Resource, Sender, periodic, slot_time};
use crate::event::{CastType, Pssch, Record, Sci1, Sci2, Sci2Format};
use crate::nr::{self, Announced, Fit};
use crate::stack::decision::{Decision, Reason};
use crate::stack::journal::Counter;
use crate::stack::layer2::{Demand, Layer2};
use crate::stack::mode2::adaptation::CSI_REQUEST;
use crate::stack::mode2::formats::decodes_alone;
use crate::stack::mode2::harq::{Block, Progress, Receipt};
use crate::stack::mode2::peers::Audience;
use crate::stack::mode2::turns::{self, Passage};
use crate::stack::power::{self, Amplifier};
use crate::stack::ue::Transmission;
use crate::stack::{Cast, Destination};

/// How many destinations' NDIs are remembered.
pub(super) const MAX_DESTINATIONS: usize = 256;

impl Moment<'_> {
    /// A new block in a logical slot.
    pub(in crate::stack::mode2) fn passage(
        &self,
        pool: usize,
        index: i64,
        feedback: bool,
    ) -> Passage {
        // A pattern with four DM-RS symbols does not fit beside a PSFCH.
        let kinds = [true, self.pool(pool).pssch.dmrs_patterns != [4]];
        Passage {
            pool,
            index,
            full_turn: self
                .usable_of_four(pool, kinds, feedback)
                .min(turns::SLOTS_PER_TURN - 1),
        }
    }
}

impl Sender {
    pub(super) fn free_process(&self, now: &Moment) -> Option<usize> {
        // Starting by the clock keeps a restarted radio's first block from passing as its last.
        let start = self
            .last_process
            .map_or(now.slot.0.rem_euclid(16) as usize, |last| last + 1);
        let count = now.rules().harq.processes;
        let mut processes = (start..start + count).map(|process| process % count);
        processes.find(|&process| self.processes[process].block.is_none())
    }

    fn toggle_ndi(&mut self, now: &Moment, destination: Destination, process: usize) -> u8 {
        let known = self
            .toggles
            .iter()
            .rposition(|&(other, _)| other == destination);
        let first = (now.slot.0 >> 4 & 1) as u16 * u16::MAX;
        let bits = known.map_or(first, |position| self.toggles.remove(position).1) ^ 1 << process;
        if self.toggles.len() == MAX_DESTINATIONS {
            self.toggles.remove(0);
        }
        self.toggles.push((destination, bits));
        (bits >> process & 1) as u8
    }

    pub(super) fn transmit(
        &mut self,
        now: &Moment,
        booking: Booking,
        layer2: &mut Layer2,
        send: impl FnMut(Transmission),
    ) {
        let resource = booking.resource;
        // This pool's PSSCH would cover the PSFCH symbols of another.
        let covers_feedback = now.answers || self.awaited_in(now.slot).is_some();
        if covers_feedback && !now.has_psfch(resource.pool, resource.index) {
            return;
        }
        let process = match booking.purpose {
            Purpose::New { flow, .. } => self.begin_block(now, booking, flow, layer2),
            Purpose::Repeat(process) => self.may_repeat(now, process).then_some(process),
        };
        if let Some(process) = process {
            self.send_block(now, booking, process, send);
            self.settle(process);
        }
    }

    fn may_repeat(&mut self, now: &Moment, process: usize) -> bool {
        let is_ready = |block: &Block| block.progress.awaited.is_none();
        let Some(block) = self.processes[process].block.filter(is_ready) else {
            return false;
        };
        // Retransmissions go first: one must leave room for a new block of its size.
        let subchannels = 2 * u32::from(block.format.width);
        let is_allowed = self.fixed.is_some()
            || self.has_allowance(now, block.pool, block.priority, subchannels);
        if !is_allowed {
            self.journal.count(Counter::CongestionDrops);
            self.abandon(process, Reason::Congestion);
        }
        is_allowed
    }

    /// The route of the block that `booking` is for, narrowed to its resource.
    fn route_for(&mut self, now: &Moment, booking: Booking, demand: &Demand) -> Option<Route> {
        if let Some(grant) = self.fixed {
            return Some(grant.route(now, demand));
        }
        let Resource { pool, width, .. } = booking.resource;
        let mut route = self.route_in(now, demand, pool)?;
        let widths = &route.bounds.widths;
        // A periodic grant keeps its width, which its SCIs reserve.
        let least = if booking.grant.is_some() {
            width
        } else {
            width.min(*widths.start())
        };
        route.bounds.widths = least..=width.min(*widths.end());
        if let (Some(grant), true) = (booking.grant, route.bounds.widths.is_empty()) {
            self.end_grant(grant, Reason::Congestion);
        }
        self.note_mcs(now, demand, &route.bounds);
        Some(route)
    }

    fn begin_block(
        &mut self,
        now: &Moment,
        booking: Booking,
        flow: Flow,
        layer2: &mut Layer2,
    ) -> Option<usize> {
        let (demand, process, own) = (
            self.demand(flow)?,
            self.free_process(now)?,
            now.addresses.own?,
        );
        let (Resource { pool, index, .. }, harq) = (booking.resource, &now.rules().harq);
        let mut route = self.route_for(now, booking, &demand)?;
        let format =
            self.formats(now, &route, demand.bytes)[usize::from(now.has_psfch(pool, index))]?;
        if self.fixed.is_none()
            && !self.has_allowance(now, pool, demand.priority, format.width.into())
        {
            self.journal.count(Counter::CongestionDrops);
            return None;
        }
        let payload = &mut self.processes[process].payload[..format.bytes];
        let filled = layer2.fill(now.conditions.now, &demand, payload)?;
        self.journal.count(Counter::BlocksSent);
        self.journal.add(Counter::BlockBytes, format.bytes);
        self.journal
            .add(Counter::PaddingBytes, format.bytes - filled.data_bytes);

        let (destination, is_lone) = (demand.destination, demand.bytes <= format.bytes);
        route.feedback &= filled.feedback;
        let receipt = now.receipt(&demand, &route, format.width);
        let cast_type = match (destination.cast, receipt) {
            (Cast::Broadcast, _) => CastType::Broadcast,
            (Cast::Unicast, _) => CastType::Unicast,
            (Cast::Groupcast, Receipt::Acks(_)) => CastType::GroupcastAckNack,
            (Cast::Groupcast, _) => CastType::GroupcastNackOnly,
        };
        let blind =
            (now.plan.config.proposals.blind_transmissions).min(route.max_transmissions - 1);
        let least = match (receipt, self.fixed) {
            (Receipt::Blind, Some(grant)) => grant.transmissions,
            (Receipt::Blind, None) => harq.unacknowledged_transmissions,
            (Receipt::NackOnly, None) => harq.unacknowledged_transmissions.max(blind + 1),
            _ => blind + 1,
        };
        let mut block = Block {
            destination,
            pool,
            format,
            sci2: Sci2 {
                harq_id: process as u8,
                ndi: self.toggle_ndi(now, destination, process),
                rv: 0,
                source_id: own.as_source(),
                destination_id: destination.id.as_destination(),
                feedback: false,
                format: route.zone.unwrap_or(Sci2Format::A {
                    cast_type,
                    csi_request: false,
                }),
            },
            priority: filled.priority,
            deadline: now.deadline(&demand, pool, is_lone),
            is_lone,
            receipt,
            max_transmissions: route.max_transmissions,
            blind,
            least,
            most_doubts: 0,
            progress: Progress::default(),
        };
        if self.fixed.is_some() {
            // A lab wants the transmissions that it asked for, however far apart they lie.
            block.deadline = std::time::Duration::MAX;
        }
        self.insure(now, booking, &mut block);
        if let Audience::One(peer) = self.peers.audience(destination, now.conditions.now) {
            peer.pairing
                .began(now.plan, now.passage(pool, index, block.is_dialogue()));
        }
        self.processes[process].block = Some(block);
        (self.last_process, self.may_have_blocks) = (Some(process), true);
        Some(process)
    }

    fn send_block(
        &mut self,
        now: &Moment,
        booking: Booking,
        process: usize,
        mut send: impl FnMut(Transmission),
    ) {
        let Some(mut block) = self.processes[process].block else {
            return;
        };
        let (pool, format) = (now.pool(block.pool), block.format);
        let resource = Resource {
            width: format.width,
            ..booking.resource
        };
        let psfch = now.has_psfch(block.pool, resource.index);
        let (earlier, versions) = (block.progress.sent, &now.rules().harq.redundancy_versions);
        let mut sci2 = Sci2 {
            rv: versions[block.progress.version % versions.len()],
            feedback: block.asks(earlier),
            ..block.sci2
        };
        block.progress.sent += 1;
        block.progress.was_audible |= self.is_audible(now, booking, &block);
        self.weigh(now, &mut block);
        block.progress.not_before = now.after_gap(&block, resource, earlier);

        let mut period_index = booking.period_index;
        match (self.fixed, booking.grant) {
            (Some(grant), _) => self.book_fixed_repeat(now, grant, process, &block, resource),
            (None, Some(grant)) => period_index = self.use_grant(now, grant, process, &block),
            // Its SCI's period would reserve a new resource for every period too.
            (None, None) if period_index.is_some() => {}
            (None, None) => self.book_ahead(now, process, &block, resource),
        }
        let (frequency_assignment, time_assignment) = self.announce(now, process, resource);
        let sci1 = Sci1 {
            priority: block.priority - 1,
            frequency_assignment,
            time_assignment,
            reservation_period_index: period_index.unwrap_or(periodic::no_period(pool)),
            dmrs_pattern_index: format.patterns[usize::from(psfch)].unwrap_or(0),
            ..format.sci1
        };
        // PT-RS moves with the SCI's CRC, so a format at the edge of legality can fall off it.
        if Fit::of(
            &now.plan.config,
            pool,
            (resource.subchannel, &sci1),
            psfch,
            None,
        )
        .is_none()
        {
            self.processes[process].block = Some(block);
            return self.journal.note(Decision::ResourceDropped {
                reason: Reason::NoFormat,
                destination: block.destination,
                resource: resource.place(now),
            });
        }
        if self.requests_csi(now, &block, (resource.subchannel, &sci1), psfch) {
            sci2.format = CSI_REQUEST;
        }
        let record = Pssch {
            pool: block.pool as u8,
            subchannel: resource.subchannel,
            subchannels: resource.width,
            sci1,
            sci2: Some(sci2),
            pscch_occ: self.random.u8(..3),
            tbs: Some(8 * format.bytes as u32),
            crc_ok: true,
            combined: None,
        };
        block.await_feedback(now.plan, now.slot, record);
        self.processes[process].block = Some(block);
        self.sent[usize::from(now.slot.0 as u8)] = Some((now.slot, block.pool));
        self.pools[block.pool]
            .load
            .record(now.slot, block.priority, resource.width);
        for (index, state) in self.pools.iter_mut().enumerate() {
            if now.slots(index).logical(now.slot).is_some() {
                state.sensing.miss(now.slots(index).index_from(now.slot));
            }
        }
        self.journal
            .add(Counter::Retransmissions, (earlier > 0).into());
        send(Transmission {
            record: Record::Pssch(record),
            gain: self.gain(now, &block, resource.subchannel),
            payload: &self.processes[process].payload[..format.bytes],
        });
    }

    /// Whether this transmission is as safe from half duplex as we can make it.
    fn is_audible(&mut self, now: &Moment, booking: Booking, block: &Block) -> bool {
        let turns = self.turns(now, block.destination, None);
        let is_sure = turns::holds(turns.sure, now.plan, block.pool, booking.resource.index);
        if is_sure
            && let Audience::One(peer) = self.peers.audience(block.destination, now.conditions.now)
        {
            peer.pairing
                .reached(now.time_of(now.slot.after(now.peer_lead() + 1)));
        }
        // A neighbour that has heard us takes turns, though we do not know of it yet.
        let (time, (count, last)) = (now.conditions.now, self.streak);
        self.streak = (
            if time < last + turns::MEMORY / 2 {
                count.saturating_add(1)
            } else {
                0
            },
            time,
        );
        is_sure
            || booking.grant.is_some()
            || (turns.sure == 0 && self.streak.0 >= turns::WELL_KNOWN)
    }

    /// FRIV and TRIV for the next resources of a process that are within reach.
    fn announce(&mut self, now: &Moment, process: usize, current: Resource) -> (u16, u16) {
        let pool = now.pool(current.pool);
        let (mut later, mut count) = ([Announced::default(); 2], 0);
        let near = self
            .repeats(process)
            .filter(|it| it.resource.index <= current.index + Announced::REACH);
        for booking in near.take(pool.max_reservations - 1) {
            booking.is_announced = true;
            later[count] = Announced {
                offset: (booking.resource.index - current.index) as u8,
                subchannel: booking.resource.subchannel,
            };
            count += 1;
        }
        Announced::emit(pool, current.width.into(), &later[..count])
    }

    fn requests_csi(
        &mut self,
        now: &Moment,
        block: &Block,
        (subchannel, sci1): (u8, &Sci1),
        psfch: bool,
    ) -> bool {
        let (config, rules, pool) = (&now.plan.config, &now.rules().link, now.pool(block.pool));
        let adapts =
            rules.adapt_mcs && self.fixed.is_none() && block.destination.cast == Cast::Unicast;
        if !adapts || config.csi_rs.is_none() || block.progress.sent > 1 {
            return false;
        }
        let time = now.conditions.now;
        let link = &mut self.peers.entry(block.destination.id, time).link.adaptation;
        let latency = slot_time(now.plan) * (rules.csi_latency_slots + now.lead() as u32 + 1);
        let requests = link.wants_csi(rules, time, latency)
            && Fit::of(config, pool, (subchannel, sci1), psfch, config.csi_rs)
                .is_some_and(decodes_alone);
        if requests && let Some(table) = nr::mcs_table(pool, sci1.mcs_table_index) {
            link.request_csi(time, table);
            self.journal.count(Counter::CsiRequests);
        }
        requests
    }

    fn gain(&mut self, now: &Moment, block: &Block, subchannel: u8) -> f32 {
        let (pool, conditions) = (now.pool(block.pool), now.conditions);
        let amplifier = Amplifier::new(now.plan.config.carrier, conditions.tx_full_scale_dbm);
        let prbs = nr::pssch_prbs(
            &now.plan.config,
            pool,
            subchannel.into(),
            block.format.width.into(),
        )
        .len();
        let cap_dbm = self.limit(now, block.pool, block.priority).max_power_dbm;
        if block.destination.cast != Cast::Unicast {
            return amplifier.pssch_gain(pool.rules.power, prbs, cap_dbm, None);
        }
        let link = &mut self.peers.entry(block.destination.id, conditions.now).link;
        let gain = amplifier.pssch_gain(pool.rules.power, prbs, cap_dbm, link.path_loss_db);
        link.sent_dbm = Some(power::filtered(
            pool.rules.power,
            link.sent_dbm,
            amplifier.element_dbm(gain),
        ));
        gain
    }
}
