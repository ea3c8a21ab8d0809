//! `[layer2]` and `[[bearer]]`.

use super::*;
use crate::config::layer2::Acknowledged;

#[test]
fn empty_tables_change_nothing() {
    assert_eq!(parse("[layer2]\n[[bearer]]"), Ok(Layer2Config::default()));
}

#[test]
fn every_key_reaches_its_field() {
    let config = parse(
        r#"[layer2]
        broadcast_ids = ["ffffff", "0x20"]
        push_back_bytes = 1000
        reassembly_bytes = 6_000_000
        max_peers = 3
        max_senders = 5
        block_reordering_ms = 7
        [[bearer]]
        casts = ["unicast"]
        pqis = [21, 200]
        default = true
        lcid = 9
        priority = 7
        prioritised_kbytes_per_s = 64
        bucket_ms = 300
        rlc_mode = "am"
        rlc_sn_bits = 12
        reassembly_ms = 35
        poll_retransmit_ms = 45
        poll_pdus = "infinite"
        poll_kbytes = 25
        max_retransmissions = 8
        status_prohibit_ms = 10
        pdcp_sn_bits = 18
        discard_ms = 1500
        reordering_ms = 220
        out_of_order_delivery = true
        sdap_header = true
        harq_feedback = false
        delay_budget_ms = 60
        reservation_period_ms = 20
        queue_bytes = 50_000"#,
    );
    let bearer = Bearer {
        pqis: vec![21, 200],
        is_default: true,
        lcid: 9,
        priority: 7,
        prioritised_bytes_per_s: Some(64_000),
        bucket: ms(300),
        acknowledged: Some(Acknowledged {
            poll_retransmit: ms(45),
            poll_pdus: usize::MAX,
            poll_bytes: 25_000,
            max_retransmissions: 8,
            status_prohibit: ms(10),
        }),
        rlc_sn_bits: 12,
        reassembly: ms(35),
        pdcp_sn_bits: 18,
        discard: Some(ms(1500)),
        reordering: ms(220),
        out_of_order_delivery: true,
        sdap_header: true,
        harq_feedback: false,
        requires_feedback: false,
        range_m: None,
        delay_budget: ms(60),
        is_budget_firm: true,
        reservation_period_ms: Some(20),
        queue_bytes: 50_000,
    };
    let expected = Layer2Config {
        unicast: vec![bearer],
        broadcast_ids: Some(vec![0xffffff, 0x20]),
        push_back_bytes: 1000,
        reassembly_bytes: 6_000_000,
        max_peers: 3,
        max_senders: 5,
        block_reordering: ms(7),
        ..Layer2Config::default()
    };
    assert_eq!(config, Ok(expected));
}

#[test]
fn errors_name_the_key_and_the_fix() {
    for (tables, problem, help) in [
        (
            "rlc_mode = 'am'",
            "bearer[0].rlc_mode = 'am' is only for unicast",
            "casts = [\"unicast\"]",
        ),
        (
            "harq_feedback = true",
            "is not possible for broadcast",
            "remove it",
        ),
        (
            "range_m = 100",
            "is only for groupcast",
            "casts = [\"groupcast\"]",
        ),
        (
            "casts = ['unicast']\nrlc_mode = 'um'\npoll_pdus = 4",
            "is only for RLC AM",
            "\"am\"",
        ),
        (
            "casts = ['unicast']\nrlc_sn_bits = 6",
            "rlc_sn_bits = 6 is not allowed",
            "12 or 18",
        ),
        ("discard_ms = 'never'", "discard_ms", "or \"infinite\""),
        ("lcid = 3", "lcid = 3 is not allowed", "from 4 to 19"),
        ("priorty = 3", "unknown key", "did you mean `priority`"),
        (
            "[[bearer]]",
            "bearer[1].default clashes",
            "keep one default",
        ),
        (
            "[[bearer]]\npqis = [1]\nlcid = 4",
            "lcid = 4 clashes",
            "its own LCID",
        ),
        (
            "pqis = [1]\n[[bearer]]\npqis = [2, 1]",
            "pqis = [2, 1] clashes",
            "one bearer",
        ),
        (
            "[layer2]\nbroadcast_ids = ['1234567']",
            "is not a layer-2 ID",
            "six hex digits",
        ),
    ] {
        let error = parse(&format!("[[bearer]]\n{tables}")).unwrap_err();
        let (said, advised) = error.split_once("\n  help: ").unwrap();
        assert!(said.contains(problem) && advised.contains(help), "{error}");
    }
}
