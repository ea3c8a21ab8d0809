//! Timers and windows, in cases worked from TS 38.322 5.2.2.2 and 5.3, and TS 38.323 5.2.2.

use super::*;
use crate::stack::layer2::rlc::status::{Nack, StatusPdu};
use crate::stack::layer2::rlc::{AmSender, UmReceiver};

/// Gives a 6-bit receiver one byte at `offset` of a three-byte SDU, at each time. Returns the SNs
/// of the SDUs that it delivers.
fn reassembled(segments: &[(u64, u8, u8)]) -> Vec<u8> {
    let (mut receiver, mut cx) = (UmReceiver::new(6, ms(100)), Context::default());
    let receive = |&(at, sn, offset): &(u64, u8, u8)| {
        cx.advance(ms(at));
        let pdu = match offset {
            0 => vec![0x40 | sn, sn],
            1 => vec![0xc0 | sn, 0, 1, sn],
            _ => vec![0x80 | sn, 0, 2, sn],
        };
        Some(receiver.receive(&pdu, &mut cx)?[0])
    };
    segments.iter().filter_map(receive).collect()
}

#[test]
fn um_gives_up_a_gap_exactly_at_t_reassembly() {
    for (at, expected) in [(99, &[0][..]), (100, &[])] {
        // A hole within the SDU, and an SDU that a later one has overtaken.
        assert_eq!(reassembled(&[(0, 0, 0), (0, 0, 2), (at, 0, 1)]), expected);
        let overtaken = [(0, 0, 0), (0, 0, 1), (0, 1, 0), (at, 0, 2)];
        assert_eq!(reassembled(&overtaken), expected);
    }
    // With no gap the timer does not run.
    assert_eq!(reassembled(&[(0, 0, 0), (5000, 0, 1), (9000, 0, 2)]), [0]);
}

#[test]
fn um_discards_an_sn_below_rx_next_reassembly_and_what_leaves_the_window() {
    let whole = |sn| [(0, sn, 0), (0, sn, 1), (0, sn, 2)];
    assert_eq!(reassembled(&[whole(0), whole(0)].concat()), [0]);
    for (later, expected) in [(31, &[0][..]), (32, &[])] {
        let segments = [(0, 0, 0), (0, 0, 1), (0, later, 0), (0, 0, 2)];
        assert_eq!(reassembled(&segments), expected);
    }
}

#[test]
fn the_end_of_one_packet_is_not_joined_to_the_start_of_another_with_the_same_sn() {
    let mut pair = Pair::new("", 0);
    // The first loses its first block. Its sender restarts, and the second loses the other two.
    for (number, losses) in [(0, [1.0, 0.0, 0.0]), (1, [0.0, 1.0, 1.0])] {
        pair.submit(0, Cast::Broadcast, number, 2500);
        for loss in losses {
            pair.loss = [loss; 2];
            pair.step();
        }
        pair.restart(0);
        pair.run(ms(110));
    }
    assert!(pair.received[1].is_empty());
}

#[test]
fn pdcp_discards_a_repeated_broadcast_while_its_sender_is_heard() {
    let mut pair = Pair::new("", 0);
    let mut first = None;
    for number in 0..100 {
        pair.submit(0, Cast::Broadcast, number, 100);
        pair.step();
        let copy = first.get_or_insert(pair.on_air[0].clone()).clone();
        pair.run(ms(200));
        pair.on_air.push(copy);
        pair.step();
    }
    assert!(numbers(&pair.received[1]).into_iter().eq(0..100));
    assert_eq!(counter(&pair.radios[1], "duplicate_pdus"), 100);
    assert_eq!(counter(&pair.radios[1], "skipped_sdus"), 0);
}

struct Am(AmSender, Context);

impl Am {
    /// It has sent an SDU of 300 bytes, in blocks of 200.
    fn new() -> Self {
        let config = parse("[[bearer]]\ncasts = ['unicast']\nmax_retransmissions = 4").unwrap();
        let bearer = &config.unicast[0];
        let sender = AmSender::new(bearer, bearer.acknowledged.unwrap());
        let mut am = Self(sender, Context::default());
        am.0.begin(vec![0; 300], ms(50));
        assert_eq!(am.sends_at(0), 300);
        am
    }

    fn sends_at(&mut self, at: u64) -> usize {
        self.1.advance(ms(at));
        self.0.tick(false, ms(at));
        let send = || {
            let mut block = [0; 200];
            let mut out = MacPduWriter::new(&mut block, IDS[0], IDS[1])?;
            self.0.send(false, &mut out, &mut self.1)
        };
        std::iter::from_fn(send).sum()
    }
}

#[test]
fn am_repeats_a_whole_sdu_at_each_t_poll_retransmit_up_to_the_limit() {
    let mut am = Am::new();
    for round in 1..=4 {
        assert_eq!(
            [am.sends_at(120 * round - 1), am.sends_at(120 * round)],
            [0, 300]
        );
        assert!(!am.0.has_failed());
    }
    am.sends_at(600);
    assert!(am.0.has_failed());
}

#[test]
fn am_follows_and_counts_every_nack() {
    let mut am = Am::new();
    for round in 0..5 {
        assert!(!am.0.has_failed());
        let offsets = Some((10 * round, 99));
        let nacks = vec![Nack {
            sn: 0,
            offsets,
            count: 1,
        }];
        am.0.handle_status(&StatusPdu { ack_sn: 1, nacks }.emit(18), &mut am.1);
        assert_eq!(am.sends_at(round.into()), usize::from(100 - 10 * round));
    }
    assert!(am.0.has_failed());
}

#[test]
fn the_retransmission_limit_ends_a_dead_link_that_is_still_sent_to() {
    let mut pair = Pair::new("", 0);
    for number in 0..10 {
        pair.submit(0, Cast::Unicast, number, 100);
        pair.run(ms(1000));
        pair.loss = [1.0; 2];
    }
    assert_eq!(pair.failures[0], [LinkFailure::RetransmissionLimit]);
}
