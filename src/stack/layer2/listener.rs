//! Receives one logical channel of a groupcast or broadcast sender (TS 38.331 9.1.1.5).

use std::time::Duration;

use super::context::Context;
use super::counters::Count;
use super::pdcp;
use super::rlc::{UmReceiver, header};
use super::sdap::Unwrapper;
use crate::config::layer2::Bearer;

const RLC_SN_BITS: u32 = 6;
/// How many of the latest packets it can tell a duplicate of.
const REMEMBERED: usize = 64;

pub(super) struct Listener {
    rlc: UmReceiver,
    pdcp: pdcp::Format,
    /// Recent PDCP SNs, and until when each is taken for a duplicate. That time is short, because
    /// nothing tells us that a sender has restarted.
    recent: [(u64, Duration); REMEMBERED],
    pub(super) last_used: Duration,
}

impl Listener {
    pub(super) fn new(reassembly: Duration) -> Self {
        Self {
            rlc: UmReceiver::new(RLC_SN_BITS, reassembly),
            pdcp: pdcp::Format::Short,
            recent: [(0, Duration::ZERO); REMEMBERED],
            last_used: Duration::ZERO,
        }
    }

    /// For a third party to a link, which asks for nothing again and waits for nothing.
    pub(super) fn of_unicast(bearer: &Bearer) -> Self {
        let (is_am, sn_bits) = (bearer.acknowledged.is_some(), bearer.rlc_sn_bits);
        Self {
            rlc: UmReceiver::of_format(header::Format { is_am, sn_bits }, bearer.reassembly),
            pdcp: pdcp::Format::Unicast {
                sn_bits: bearer.pdcp_sn_bits,
            },
            ..Self::new(bearer.reassembly)
        }
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.rlc.held_bytes()
    }

    pub(super) fn tick(&mut self, cx: &mut Context) {
        self.rlc.tick(cx);
    }

    /// Delivers each packet as soon as it is whole.
    pub(super) fn receive(&mut self, pdu: &[u8], up: Unwrapper, cx: &mut Context) {
        self.last_used = cx.now;
        let Some(pdu) = self.rlc.receive(pdu, cx) else {
            return;
        };
        let Some((sn, sdu)) = self.pdcp.parse(pdu) else {
            return cx.counters.note(Count::Malformed);
        };
        // With tiny packets the SN wraps quickly, but its place is overwritten long before that.
        let seen = &mut self.recent[sn as usize % REMEMBERED];
        if seen.0 == sn && cx.now < seen.1 {
            return cx.counters.note(Count::Duplicates);
        }
        *seen = (sn, cx.now + Bearer::RECEIVE_TIMER);
        up.deliver(sdu, cx);
    }
}
