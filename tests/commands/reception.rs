//! `generate` and `decode` on good signals and hard ones.

use std::process::Stdio;

use num_complex::Complex32;
use serde_json::json;

use crate::harness::*;

#[test]
fn the_readme_loopback_prints_a_table_and_a_summary() {
    let harness = Harness::new();
    harness.write("example.jsonl", std::fs::read(EXAMPLE_SCRIPT).unwrap());
    harness
        .pc5("generate --config n47-20mhz --script example.jsonl --output hello")
        .says(0, &["6 events in 8 slots from 16:2"]);
    harness.pc5("decode hello --config n47-20mhz").says(
        0,
        &[
            "SLSS ID 337",
            "12 > 1234 unicast",
            "388 B: 000102030405..",
            "ACK, m0 3",
            "1 S-SSB, 4 PSSCH: 4 decoded",
            "times real time",
        ],
    );
}

#[test]
fn decoded_events_are_a_script_for_the_same_waveform() {
    let harness = Harness::new();
    let first = harness.generate(
        &[
            json!({"type": "ssb", "dfn": 16, "slot": 2, "slss_id": 5}),
            pssch(16, 5, json!({"pscch_occ": 2})),
        ],
        "",
    );
    let events = harness.decode(&first, "").events();
    assert!(harness.generate(&events, "") == first);
}

#[test]
fn samples_cross_a_pipe_off_centre_at_an_odd_rate() {
    let harness = Harness::new();
    harness.write("example.jsonl", std::fs::read(EXAMPLE_SCRIPT).unwrap());
    let common = "--config n47-20mhz --format cs16 --sample-rate 25e6";
    let mut generate = harness
        .command(&format!(
            "generate --script example.jsonl --output - {common}"
        ))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let decode = harness
        .command(&format!("decode - --json {common}"))
        .stdin(generate.stdout.take().unwrap())
        .output();
    assert!(generate.wait().unwrap().success());
    let events = Ran::from(decode.unwrap()).events();
    assert_eq!(
        column(&events, "sample"),
        json!([0, 12500, 37500, 50000, 75000, 87500])
    );

    let mut samples = harness.example();
    shift(&mut samples, 2e6);
    assert_eq!(
        column(
            &harness.decode(&samples, "--frequency 5912.995e6").events(),
            "payload"
        ),
        column(&events, "payload")
    );
}

#[test]
fn each_sender_in_a_slot_has_its_own_delay_offset_and_power() {
    let harness = Harness::new();
    let senders = [
        (0, 0.0, 0, -300.0),
        (2, -8.0, 58, 2500.0),
        (4, 3.0, 20, 500.0),
    ];
    let mut air = harness.generate(
        &[json!({"type": "ssb", "dfn": 16, "slot": 2, "slss_id": 0})],
        "--slots 4",
    );
    for (subchannel, gain_db, delay, cfo_hz) in senders {
        let changes = json!({"subchannel": subchannel, "subchannels": 1, "gain_db": gain_db, "sci1": {"mcs": 22}});
        let mut own = harness.generate(&[pssch(16, 5, changes)], "--start 16:2");
        shift(&mut own, cfo_hz);
        air[delay..]
            .iter_mut()
            .zip(own)
            .for_each(|(sum, sample)| *sum += sample);
    }
    add_noise(&mut air, 32.0, 2);
    let events = harness.decode(&air, "").events();
    assert_eq!(events.len(), 4);
    for (event, (_, gain_db, delay, cfo_hz)) in events[1..].iter().zip(senders) {
        let off = |key: &str, value: f64| (event[key].as_f64().unwrap() - value).abs();
        assert_eq!(event["crc_ok"], true);
        assert!(
            off("delay_samples", delay as f64) < 1.0
                && off("cfo_hz", cfo_hz) < 30.0
                && off("rsrp_dbfs", gain_db - 42.9) < 0.5,
            "{event}"
        );
    }
}

#[test]
fn weak_transmissions_are_combined_until_the_ndi_toggles() {
    let harness = Harness::new();
    let block = |slot, rv, ndi| {
        pssch(
            16,
            slot,
            json!({"sci1": {"mcs": 22}, "sci2": {"rv": rv, "ndi": ndi}}),
        )
    };
    let mut samples = harness.generate(
        &[
            block(3, 0, 0),
            block(5, 2, 0),
            block(6, 0, 1),
            block(7, 2, 0),
        ],
        "",
    );
    add_noise(&mut samples, 11.0, 3);
    let events = harness.decode(&samples, "--start 16:3").events();
    assert_eq!(
        column(&events, "crc_ok"),
        json!([false, true, false, false])
    );
    assert_eq!(events[1]["combined"], 2);
}

#[test]
fn lte_goes_through_the_same_commands() {
    let harness = Harness::new();
    harness.write(
        "lte.jsonl",
        r#"{"type":"ssb","dfn":272,"slot":0,"slss_id":169}
           {"type":"pssch","dfn":272,"slot":3,"subchannel":1,"subchannels":4,"sci1":{"mcs":15},"payload":"c0ffee"}"#,
    );
    harness
        .pc5("generate --config lte-10mhz --script lte.jsonl --output lte --sample-rate 20e6")
        .says(0, &[]);
    let events = harness.pc5("decode lte --config lte-10mhz --json").events();
    assert_eq!(column(&events, "sample"), json!([0, 60000]));
    assert_eq!(
        (&events[0]["bandwidth_prbs"], &events[1]["dfn"]),
        (&json!(50), &json!(272))
    );
    assert!(
        events[1]["payload"]
            .as_str()
            .unwrap()
            .starts_with("c0ffee00")
    );
}

#[test]
fn an_earlier_block_is_never_passed_off_as_a_new_one() {
    let harness = Harness::new();
    let block = |slot, ndi, rv, gain_db, payload| {
        pssch(
            16,
            slot,
            json!({"sci1": {"mcs": 26}, "sci2": {"ndi": ndi, "rv": rv}, "gain_db": gain_db, "payload": payload}),
        )
    };
    let script = [
        block(3, 0, 0, 0, "00c0ffee"),
        // A blind repeat, which cannot be decoded alone.
        block(5, 0, 2, 0, "00c0ffee"),
        block(6, 1, 0, 0, "01c0ffee"),
        block(7, 0, 2, 0, "00c0ffee"),
        block(9, 1, 0, 0, "03c0ffee"),
        // The block that toggled the NDI in between was missed.
        block(10, 1, 0, -10, "05c0ffee"),
    ];
    let mut samples = harness.generate(&script, "");
    add_noise(&mut samples, 25.0, 5);
    let ran = harness.decode(&samples, "--start 16:3");
    let events = ran.events();
    assert_eq!(
        column(&events, "crc_ok"),
        json!([true, false, true, false, true, false])
    );
    assert_eq!(events[1]["likely_repeat"], true);
    assert!(events[1]["payload"].is_null() && events[3]["likely_repeat"].is_null());
    ran.says(0, &["6 PSSCH: 3 decoded", "2 failed, 1 likely repeat"]);
}

#[test]
fn a_weak_block_that_differs_in_one_byte_never_gets_the_payload_of_the_last() {
    let harness = Harness::new();
    let (old, new) = (hex::encode("speed=30"), hex::encode("speed=31"));
    let mut script = Vec::new();
    // Each HARQ process has another run of weak transmissions after its block that passes.
    let runs: [&[(u8, &str)]; 4] = [
        &[(3, &new)],
        &[(0, &new), (3, &new)],
        &[(1, &new)],
        &[(2, &old), (3, &old), (1, &new)],
    ];
    for (harq_id, run) in runs.into_iter().enumerate() {
        let block = |slot: usize, rv, gain_db, payload| {
            let sci2 = json!({"harq_id": harq_id, "rv": rv});
            let changes = json!({"sci2": sci2, "gain_db": gain_db, "payload": payload});
            pssch(2 + harq_id as u16, slot as u8, changes)
        };
        script.push(block(3, 0, 20, &old[..]));
        script.extend((run.iter().enumerate()).map(|(n, it)| block(5 + n, it.0, 0, it.1)));
    }
    let mut samples = harness.generate(&script, "");
    add_noise(&mut samples, 1.0, 6);
    let events = harness.decode(&samples, "--start 2:3").events();
    assert_eq!(events.len(), script.len());
    for (event, sent) in events.iter().zip(&script) {
        let payload = event["payload"].as_str();
        assert_eq!(event["crc_ok"], payload.is_some());
        assert!(payload.is_some() || sent["gain_db"] == 0, "{event}");
        assert!(
            payload.is_none_or(|it| sent["payload"] == it[..16]),
            "{event}"
        );
    }
    assert_eq!(events[1]["likely_repeat"], true);
}

#[test]
fn events_without_a_dfn_keep_their_distance() {
    let harness = Harness::new();
    let event = |slot, sample| json!({"type": "pssch", "dfn": null, "slot": slot, "sample": sample, "sci1": {"mcs": 5}, "sci2": {}});
    // The second would fall on an S-SSB if the first were in frame 0.
    harness.write("script", format!("{}\n{}\n", event(18, 0), event(3, 38400)));
    harness
        .pc5("generate -c n47-10mhz --script script -o made")
        .says(0, &["in 6 slots"]);
    let events = harness.pc5("decode made -c n47-10mhz --json").events();
    assert_eq!(column(&events, "sample"), json!([0, 38400]));

    // No frame has PSFCH in two slots that follow each other.
    let answer = |slot, sample| json!({"type": "psfch", "slot": slot, "sample": sample, "prb": 0, "ack": true});
    harness.write(
        "script",
        format!("{}\n{}\n", answer(8, 0), answer(9, 15360)),
    );
    let ran = harness.pc5("generate -c n47-20mhz --script script -o made");
    ran.says(2, &["no frame suits all events"]);
}

#[test]
fn generate_sends_an_lte_pscch_3_db_above_its_pssch() {
    let harness = Harness::new();
    let energy = |extra: &str| {
        let line = format!(r#"{{"type":"pssch","dfn":5,"slot":1,"sci1":{{"mcs":4}}{extra}}}"#);
        harness.write("script", line);
        harness
            .pc5("generate -c lte-10mhz --script script -o made.cf32")
            .says(0, &[]);
        harness
            .samples("made.cf32")
            .iter()
            .map(Complex32::norm_sqr)
            .sum::<f32>()
    };
    // Of the sub-channel's 10 PRBs, two are the PSCCH's.
    let ratio = energy("") / energy(r#","pscch_boost":false"#);
    assert!((ratio - 1.2).abs() < 0.01, "{ratio}");
}

#[test]
fn mirrored_floats_from_a_16_bit_converter_are_told_to_swap() {
    let harness = Harness::new();
    let mut samples = harness.example();
    add_noise(&mut samples, 30.0, 1);
    let rounded = |value: f32| (value * 32768.0).round() / 32768.0;
    (samples.iter_mut()).for_each(|it| *it = Complex32::new(rounded(it.im), rounded(it.re)));
    let ran = harness.decode(&samples, "");
    assert!(!ran.says(0, &["give --swap-iq"]).log.contains("--format"));
    assert_eq!(harness.decode(&samples, "--swap-iq").events().len(), 6);

    // With no signal in them, no CRC can confirm a format.
    samples.fill(Complex32::ZERO);
    add_noise(&mut samples, 10.0, 1);
    let ran = harness.decode(&samples, "--format cf32_be");
    assert!(
        !ran.says(0, &["look more like cf32_le"])
            .log
            .contains("the samples are")
    );
}

#[test]
fn overlapping_pools_report_a_transmission_once() {
    let harness = Harness::new();
    let config = include_str!("../../firmware-config/n47-20mhz.toml");
    harness.write(
        "twice.toml",
        format!(
            "{config}\n{}",
            &config[config.find("\n[[pool]]").unwrap()..]
        ),
    );
    let psfch = json!({"type": "psfch", "dfn": 16, "slot": 8, "prb": 12, "ack": true});
    let samples = harness.generate(
        &[
            pssch(16, 5, json!({"sci2": {"rv": 1}, "sci1": {"mcs": 27}})),
            psfch,
        ],
        "",
    );
    assert_eq!(
        column(
            &harness
                .decode(&samples, "--config twice.toml --start 16:5")
                .events(),
            "pool"
        ),
        json!([0, 0])
    );
}

#[test]
fn two_layers_are_parted_on_a_channel_that_hardly_tells_them_apart() {
    let harness = Harness::new();
    let script =
        [3, 5, 6].map(|slot| pssch(16, slot, json!({"sci1": {"dmrs_ports": 2, "mcs": 8}})));
    let mut samples = harness.generate(&script, "");
    for pair in samples.chunks_mut(2) {
        (pair[0], pair[1]) = (pair[0] + pair[1], pair[0] + pair[1] * 0.9);
    }
    add_noise(&mut samples, 36.0, 6);
    assert_eq!(
        column(&harness.decode(&samples, "--antennas 2").events(), "crc_ok"),
        json!([true, true, true])
    );
}
