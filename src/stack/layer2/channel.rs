//! One bearer towards one destination: its queue, its bucket, and its PDCP and RLC entities.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use super::context::{BOOKKEEPING_BYTES, Context};
use super::counters::Count;
use super::mac_pdu::Writer;
use super::overload::Overload;
use super::pdcp::{self, Reorderer};
use super::rlc::status::Status;
use super::rlc::{AmReceiver, AmSender, Backlog, Due, UmReceiver, UmSender};
use super::sdap::{self, Unwrapper};
use crate::config::layer2::Bearer;
use crate::stack::{Cast, Destination, Layer2Id, Packet};

/// With no discard timer, packets are dropped from a queue that has stood still for this long.
const STANDSTILL: Duration = Duration::from_secs(10);

enum Rlc {
    Um(UmSender, UmReceiver),
    Am(AmSender, AmReceiver),
}

impl Rlc {
    fn new(bearer: &Bearer, block_reordering: Duration) -> Self {
        match bearer.acknowledged {
            Some(am) => Self::Am(AmSender::new(bearer, am), AmReceiver::new(bearer, am)),
            None => Self::Um(
                UmSender::new(bearer.lcid, bearer.rlc_sn_bits, block_reordering),
                UmReceiver::new(bearer.rlc_sn_bits, bearer.reassembly),
            ),
        }
    }
}

/// The two ends of a channel.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) own: Layer2Id,
    pub(super) destination: Destination,
}

impl Route {
    fn unwrapper(self, bearer: &Bearer) -> Unwrapper<'_> {
        Unwrapper {
            source: self.destination.id,
            destination: Destination {
                id: self.own,
                cast: Cast::Unicast,
            },
            flows: bearer.sdap_header.then_some(&bearer.pqis),
        }
    }
}

pub(super) struct Channel {
    pub(super) bearer: Bearer,
    route: Route,
    /// Packets with their times of arrival. One gets its SN only when it is begun, so that neither
    /// a discard nor a reset leaves a gap.
    queue: VecDeque<(Duration, Packet)>,
    packet_bytes: usize,
    /// B of TS 38.321 5.22.1.4.1.1, and when it last grew.
    bucket: (f64, Duration),
    /// When it last had a share of a block, and how early in it. The least goes first next time.
    pub(super) last_served: (Duration, Reverse<usize>),
    /// The room that it was last offered.
    last_room: usize,
    overload: Overload,
    pdcp: pdcp::Format,
    /// TX_NEXT.
    next_count: u64,
    rlc: Rlc,
    reorderer: Reorderer,
}

impl Channel {
    pub(super) fn new(bearer: &Bearer, route: Route, cx: &Context) -> Self {
        Self {
            bearer: bearer.clone(),
            route,
            queue: VecDeque::new(),
            packet_bytes: 0,
            bucket: (0.0, cx.now),
            last_served: (cx.now, Reverse(0)),
            last_room: 0,
            overload: Overload::default(),
            pdcp: match route.destination.cast {
                Cast::Unicast => pdcp::Format::Unicast {
                    sn_bits: bearer.pdcp_sn_bits,
                },
                Cast::Groupcast | Cast::Broadcast => pdcp::Format::Short,
            },
            next_count: 0,
            rlc: Rlc::new(bearer, cx.block_reordering),
            reorderer: Reorderer::new(bearer),
        }
    }

    /// Puts what AM has not had acknowledged back at the head of the queue. Call it before a reset.
    pub(super) fn take_back(&mut self, cx: &mut Context) {
        let (Rlc::Am(sender, _), Some(am)) = (&mut self.rlc, self.bearer.acknowledged) else {
            return;
        };
        let old = std::mem::replace(sender, AmSender::new(&self.bearer, am));
        let unwrapper = Unwrapper {
            source: self.route.own,
            destination: self.route.destination,
            ..self.route.unwrapper(&self.bearer)
        };
        let sdus = old
            .into_unacknowledged()
            .rev()
            .filter_map(|pdu| self.pdcp.parse(pdu));
        for (_, sdu) in sdus {
            if let Some(packet) = unwrapper.packet(sdu, cx) {
                self.packet_bytes += packet.bytes.len();
                self.queue.push_front((cx.now, packet));
            }
        }
    }

    /// Starts the entities afresh. The queue stays.
    pub(super) fn reset(&mut self, cx: &mut Context) {
        cx.counters.add(Count::Abandoned, self.begun_packets());
        (self.reorderer).release(u64::MAX, self.route.unwrapper(&self.bearer), cx);
        self.next_count = 0;
        self.rlc = Rlc::new(&self.bearer, cx.block_reordering);
        self.reorderer = Reorderer::new(&self.bearer);
    }

    /// The packets that RLC has begun and not finished, or not had acknowledged.
    fn begun_packets(&self) -> usize {
        match &self.rlc {
            Rlc::Um(sender, _) => usize::from(sender.backlog().is_some()),
            Rlc::Am(sender, _) => sender.unacknowledged(),
        }
    }

    pub(super) fn queued_packets(&self) -> usize {
        self.queue.len() + self.begun_packets()
    }

    pub(super) fn queued_bytes(&self) -> usize {
        self.packet_bytes + self.queue.len() * BOOKKEEPING_BYTES
    }

    /// What it keeps of received data.
    pub(super) fn held_bytes(&self) -> usize {
        self.reorderer.held_bytes()
            + match &self.rlc {
                Rlc::Um(_, receiver) => receiver.held_bytes(),
                Rlc::Am(_, receiver) => receiver.held_bytes(),
            }
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(&self.rlc, Rlc::Am(sender, _) if sender.has_failed())
    }

    pub(super) fn is_ignored(&self) -> bool {
        matches!(&self.rlc, Rlc::Am(sender, _) if sender.is_ignored())
    }

    /// B > 0.
    pub(super) fn has_credit(&self) -> bool {
        self.bearer.prioritised_bytes_per_s.is_none() || self.bucket.0 > 0.0
    }

    /// False if the queue is full.
    pub(super) fn enqueue(&mut self, now: Duration, packet: Packet) -> bool {
        let has_room = self.queued_bytes() + packet.bytes.len() <= self.bearer.queue_bytes;
        if has_room {
            self.packet_bytes += packet.bytes.len();
            self.queue.push_back((now, packet));
        }
        has_room
    }

    fn dequeue(&mut self) -> Option<(Duration, Packet)> {
        let (arrival, packet) = self.queue.pop_front()?;
        self.packet_bytes -= packet.bytes.len();
        Some((arrival, packet))
    }

    /// When the packet at the head of the queue is due.
    fn next_due(&self) -> Option<Due> {
        let (arrival, packet) = self.queue.front()?;
        let own = self.bearer.budget_of(packet.pqi);
        Some(Due {
            at: *arrival + own.unwrap_or(self.bearer.delay_budget),
            is_firm: own.is_some(),
        })
    }

    /// Whether the packet at the head of the queue is to be dropped.
    fn has_expired(&self, cx: &Context) -> bool {
        let (Some(&(arrival, _)), Some(due)) = (self.queue.front(), self.next_due()) else {
            return false;
        };
        let has_rival = due.is_firm && self.queue.len() > 1;
        due.expiry() < cx.sent_by
            || has_rival && self.overload.passes_over(arrival, due.at, cx.sent_by)
            || match (self.bearer.discard, cx.first_block) {
                (Some(timer), _) => cx.now - arrival >= timer,
                (None, Some(first_block)) => {
                    cx.now - arrival.max(first_block).max(self.last_served.0) >= STANDSTILL
                }
                // The radio has no timing yet.
                (None, None) => false,
            }
    }

    /// Drops what has outlasted its delay budget or the discard timer. AM must complete what it has
    /// begun (TS 38.322 5.4).
    fn expire(&mut self, cx: &mut Context) {
        if let Rlc::Um(sender, _) = &mut self.rlc {
            let is_cut = sender.expire(cx);
            cx.counters.add(Count::Expired, is_cut.into());
            (self.overload).update(is_cut, self.queue.is_empty() && sender.backlog().is_none());
        }
        while self.has_expired(cx) {
            self.dequeue();
            cx.counters.note(Count::Expired);
        }
    }

    pub(super) fn tick(&mut self, cx: &mut Context) {
        if let Some(rate) = self.bearer.prioritised_bytes_per_s {
            let grown = self.bucket.0 + rate as f64 * (cx.now - self.bucket.1).as_secs_f64();
            let size = rate as f64 * self.bearer.bucket.as_secs_f64();
            self.bucket = (grown.min(size), cx.now);
        }
        self.expire(cx);
        match &mut self.rlc {
            Rlc::Um(_, receiver) => receiver.tick(cx),
            Rlc::Am(sender, receiver) => {
                sender.tick(!self.queue.is_empty(), cx.now);
                receiver.tick(cx.now);
            }
        }
        self.reorderer.tick(self.route.unwrapper(&self.bearer), cx);
    }

    /// The size of the PDCP PDU of the next packet.
    fn next_length(&self) -> Option<usize> {
        let (_, packet) = self.queue.front()?;
        Some(self.pdcp.bytes() + sdap::prefix(&self.bearer, packet).count() + packet.bytes.len())
    }

    /// What it could send now.
    pub(super) fn backlog(&self, now: Duration) -> Option<Backlog> {
        let (status, begun, can_begin, rlc_bytes) = match &self.rlc {
            Rlc::Um(sender, _) => {
                let fits = || self.next_length().is_some_and(|next| next < self.last_room);
                (None, sender.backlog(), sender.may_segment(now) || fits(), 1)
            }
            Rlc::Am(sender, receiver) => {
                let (status, header) = (receiver.backlog(now), self.bearer.rlc_sn_bits / 6);
                (
                    status,
                    sender.backlog(),
                    !sender.is_window_full(),
                    header as usize,
                )
            }
        };
        // The longer MAC subheader, and a family.
        let headers = 3 + rlc_bytes + self.pdcp.bytes() + usize::from(self.bearer.sdap_header) + 1;
        let queued = self.next_due().filter(|_| can_begin).map(|due| Backlog {
            bytes: self.packet_bytes + self.queue.len() * headers,
            due,
        });
        Backlog::sum([status, begun, queued])
    }

    /// Gives RLC the next packet, if it can send some of it in `room` bytes.
    fn begin(&mut self, room: usize, cx: &mut Context) -> Option<()> {
        let length = self.next_length().filter(|&length| match &self.rlc {
            Rlc::Um(sender, _) => {
                sender.can_begin(cx.now, length, room)
                    && !(length < self.last_room && sender.would_waste_sn(cx.now, length, room))
            }
            Rlc::Am(sender, _) => sender.can_begin(room),
        })?;
        let (due, (_, packet)) = (self.next_due()?, self.dequeue()?);
        let sdu_bytes = length - self.pdcp.bytes();
        let mut pdu = (self.pdcp).start(self.next_count, sdap::sdu_type(&packet), sdu_bytes);
        pdu.extend(sdap::prefix(&self.bearer, &packet));
        pdu.extend_from_slice(&packet.bytes);
        self.next_count += 1;
        cx.counters.note(Count::Sent);
        match &mut self.rlc {
            Rlc::Um(sender, _) => sender.begin(pdu, due),
            Rlc::Am(sender, _) => sender.begin(pdu, due.at),
        }
        Some(())
    }

    /// Adds PDUs to the block while they fit, and in the `prioritised` round while B > 0. It may
    /// overdraw, so as not to cut an SDU that fits whole. Returns the last moment at which any of
    /// what it added is of use, if it added anything.
    pub(super) fn serve(
        &mut self,
        prioritised: bool,
        out: &mut Writer,
        cx: &mut Context,
    ) -> Option<Duration> {
        let (before, mut expiry) = (out.used(), None);
        if prioritised {
            self.last_room = out.room();
        }
        if let Rlc::Am(_, receiver) = &mut self.rlc {
            receiver.send(out, cx);
        }
        while !prioritised || self.has_credit() {
            self.expire(cx);
            let sent = match &mut self.rlc {
                Rlc::Um(sender, _) => {
                    let last = sender.backlog().map(|it| it.due.expiry());
                    (sender.send(cx.now, out)).inspect(|_| expiry = expiry.max(last))
                }
                Rlc::Am(sender, _) => sender.send(!self.queue.is_empty(), out, cx),
            };
            match sent {
                Some(bytes) if prioritised => self.bucket.0 -= bytes as f64,
                None if self.begin(out.room(), cx).is_none() => break,
                _ => {}
            }
        }
        (out.used() > before).then_some(expiry.unwrap_or(Duration::MAX))
    }

    /// Takes an RLC PDU from the unicast peer.
    pub(super) fn receive(&mut self, pdu: &[u8], cx: &mut Context) {
        let sdu = match &mut self.rlc {
            Rlc::Am(sender, _) if Status::is_control(pdu) => return sender.handle_status(pdu, cx),
            Rlc::Am(_, receiver) => receiver.receive(pdu, cx),
            Rlc::Um(_, receiver) => receiver.receive(pdu, cx),
        };
        if let Some(sdu) = sdu {
            (self.reorderer).receive(sdu, self.route.unwrapper(&self.bearer), cx);
        }
    }
}
