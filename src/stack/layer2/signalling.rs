//! SL-SRB0 (TS 38.331 9.1.1.4), and pc5's own messages on it.
//!
//! A PC5-S message starts with its type too, but those count up from 1. PC5-RRC has SL-SRB3.
//!
//! After its type, a request has the sender's nonce and a flag, and an accept or a confirmation has
//! both ends' nonces, each in 24 bits. An RSRP report has tenths of a dBm in 16 signed bits.

use std::time::Duration;

use super::connectionless::SHORT_UM;
use super::context::Context;
use super::counters::Count;
use super::link_setup::{LinkSetup, LinkSetupMessage, LinkState};
use super::mac_pdu::{self, MacPduWriter};
use super::pdcp::PdcpFormat;
use super::rlc::{Backlog, Due, UmReceiver, UmSender};
use crate::config::layer2::Bearer;

pub(super) const LCID: u8 = 0;

const REQUEST: u8 = 0xfc;
const ACCEPT: u8 = 0xfd;
const CONFIRM: u8 = 0xfe;
const RSRP: u8 = 0xff;
const SETUP_BYTES: usize = 7;
const RSRP_BYTES: usize = 3;
const RSRP_STEPS_PER_DB: f32 = 10.0;

const SETUP_BUDGET: Duration = Duration::from_millis(20);
const RSRP_BUDGET: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Message {
    LinkSetup(LinkSetupMessage),
    RsrpDbm(f32),
}

impl Message {
    fn emit(self, pdu: &mut Vec<u8>) {
        match self {
            Self::LinkSetup(LinkSetupMessage { state, nonce, echo }) => {
                pdu.push(match state {
                    LinkState::Down => REQUEST,
                    LinkState::Accepted => ACCEPT,
                    LinkState::Up => CONFIRM,
                });
                pdu.extend(&nonce.to_be_bytes()[1..]);
                pdu.extend(&echo.to_be_bytes()[1..]);
            }
            Self::RsrpDbm(dbm) => {
                pdu.push(RSRP);
                pdu.extend(((dbm * RSRP_STEPS_PER_DB).round() as i16).to_be_bytes());
            }
        }
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [RSRP, high, low] => {
                let steps = i16::from_be_bytes([high, low]);
                Some(Self::RsrpDbm(f32::from(steps) / RSRP_STEPS_PER_DB))
            }
            [kind, a, b, c, d, e, f] => Some(Self::LinkSetup(LinkSetupMessage {
                state: match kind {
                    REQUEST => LinkState::Down,
                    ACCEPT => LinkState::Accepted,
                    CONFIRM => LinkState::Up,
                    _ => return None,
                },
                nonce: u32::from_be_bytes([0, a, b, c]),
                echo: u32::from_be_bytes([0, d, e, f]),
            })),
            _ => None,
        }
    }
}

/// The messages can be repeated and lost, so their PDCP SNs are sent but not looked at.
pub(super) struct Signalling {
    pub(super) link_setup: LinkSetup,
    /// The level to report, and when that is due.
    rsrp: Option<(f32, Duration)>,
    next_count: u64,
    sender: UmSender,
    receiver: UmReceiver,
}

impl Signalling {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            link_setup: LinkSetup::new(seed),
            rsrp: None,
            next_count: 0,
            sender: UmSender::new(LCID, SHORT_UM.sn_bits, Duration::ZERO),
            receiver: UmReceiver::releasable(SHORT_UM, Bearer::RECEIVE_TIMER),
        }
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.receiver.held_bytes()
    }

    /// A newer level replaces one that has not gone yet.
    pub(super) fn queue_rsrp(&mut self, now: Duration, dbm: f32) {
        self.rsrp = Some((dbm, self.rsrp.map_or(now + RSRP_BUDGET, |(_, due)| due)));
    }

    pub(super) fn tick(&mut self, is_wanted: bool, cx: &mut Context) {
        self.link_setup.tick(cx.now, is_wanted);
        self.receiver.tick(cx);
    }

    pub(super) fn backlog(&self, now: Duration) -> Option<Backlog> {
        let backlog = |bytes: usize, due| Backlog {
            bytes: mac_pdu::with_subheader(1 + PdcpFormat::Short.bytes() + bytes),
            due: Due::target(due),
        };
        let setup_message = self.link_setup.ready_since(now);
        Backlog::sum([
            self.sender.backlog(),
            setup_message.map(|since| backlog(SETUP_BYTES, since + SETUP_BUDGET)),
            self.rsrp.map(|(_, due)| backlog(RSRP_BYTES, due)),
        ])
    }

    pub(super) fn serve(&mut self, out: &mut MacPduWriter, cx: &Context) {
        self.sender.send(cx.now, out);
        while self
            .sender
            .can_begin(cx.now, PdcpFormat::Short.bytes() + SETUP_BYTES, out.room())
        {
            let setup_message = self.link_setup.take_message(cx).map(Message::LinkSetup);
            let rsrp = || self.rsrp.take().map(|(dbm, _)| Message::RsrpDbm(dbm));
            let Some(message) = setup_message.or_else(rsrp) else {
                return;
            };
            let mut pdu = PdcpFormat::Short.start(self.next_count, 0, SETUP_BYTES);
            message.emit(&mut pdu);
            self.next_count += 1;
            self.sender.begin(pdu, Due::target(cx.now + SETUP_BUDGET));
            self.sender.send(cx.now, out);
        }
    }

    pub(super) fn receive(&mut self, pdu: &[u8], cx: &mut Context) -> Option<Message> {
        let sdu = PdcpFormat::Short.parse(self.receiver.receive(pdu, cx)?);
        let message = sdu.and_then(|(_, sdu)| Message::parse(&sdu.pdu[sdu.start..]));
        if message.is_none() {
            cx.counters.note(Count::Malformed);
        }
        message
    }
}
