//! `pc5 scan`, and `decode` without a configuration.

use std::fs::{self, File};

use serde_json::{Value, json};

use crate::harness::{Harness, Ran, add_noise, column, of_type, pssch, shift};
use crate::lab::{Air, Process, SMALL_CONFIG};

const RAW: &str = "--sample-rate 30.72e6 --frequency 5914.995e6 --json";

fn blocks(ran: &Ran) -> Value {
    column(
        &Vec::from_iter(of_type(&ran.events(), "pssch").into_iter().cloned()),
        "payload",
    )
}

#[test]
fn a_recording_or_a_pipe_decodes_as_it_does_with_its_configuration() {
    let harness = Harness::new();
    let mut samples = harness.example();
    shift(&mut samples, -11e3);
    add_noise(&mut samples, 32.0, 1);
    let expected = blocks(&harness.decode(&samples, ""));
    assert_eq!(expected.as_array().unwrap().len(), 4);

    let scanned = harness.pc5(&format!("scan air.cf32 {RAW} --write-config found.toml"));
    assert_eq!(blocks(&scanned), expected);
    let text = fs::read_to_string(harness.path("found.toml")).unwrap();
    let marked = |start: &str, mark: &str| {
        text.lines()
            .any(|it| it.starts_with(start) && it.contains(mark))
    };
    for key in [
        "scs_khz = 30",
        "prbs = 51",
        "subchannel_size = 10",
        "subchannels = 5",
        "start_prb = 0",
    ] {
        assert!(marked(key, "# confirmed"), "{key} in\n{text}");
    }
    assert!(
        marked("time_bitmap", "# not observable") && text.contains("# one of several that fit")
    );
    harness.pc5("check found.toml").says(0, &[]);
    for line in ["decode air.cf32 -c found.toml", "decode air.cf32"] {
        assert_eq!(blocks(&harness.pc5(&format!("{line} {RAW}"))), expected);
    }
    let mut cat = std::process::Command::new("cat");
    let mut cat = cat
        .stdin(File::open(harness.path("air.cf32")).unwrap())
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut piped = harness.command(&format!("decode - --format cf32 {RAW}"));
    assert_eq!(
        blocks(
            &piped
                .stdin(cat.stdout.take().unwrap())
                .output()
                .unwrap()
                .into()
        ),
        expected
    );
    cat.wait().unwrap();
}

#[test]
fn a_recording_that_states_no_frequency_decodes_as_one_at_the_usual_frequency() {
    let harness = Harness::new();
    let mut samples = harness.example();
    shift(&mut samples, -11e3);
    add_noise(&mut samples, 32.0, 1);
    let expected = blocks(&harness.decode(&samples, ""));
    let scan = |flags| {
        harness.pc5(&format!(
            "scan air.cf32 --sample-rate 30.72e6 --json {flags}"
        ))
    };
    let (unstated, stated) = (scan(""), scan("--frequency 5.9e9"));
    assert_eq!(blocks(&unstated), expected);
    assert_eq!(unstated.events(), stated.events());
}

#[test]
fn lte_is_told_from_nr_off_the_centre_and_at_an_odd_rate() {
    let harness = Harness::new();
    let event = |n: u32| {
        let event = json!({"type": "pssch", "dfn": 3, "slot": n, "subchannel": n % 4, "subchannels": 1 + n % 2, "sci1": {"mcs": 7}});
        format!("{event}\n")
    };
    harness.write("script", String::from_iter((0..10).map(event)));
    harness
        .pc5("generate -c lte-10mhz --script script --sample-rate 20e6 -o air.cf32")
        .says(0, &[]);
    let decode = |flags| {
        harness.pc5(&format!(
            "decode air.cf32 --sample-rate 20e6 --json {flags}"
        ))
    };
    let (expected, mut samples) = (blocks(&decode("-c lte-10mhz")), harness.samples("air.cf32"));
    // `shift` counts at 30.72 MS/s.
    shift(&mut samples, 2e6 * 30.72 / 20.0);
    add_noise(&mut samples, 30.0, 1);
    harness.write("air.cf32", bytemuck::cast_slice(&samples));
    assert_eq!(
        blocks(decode("--frequency 5918e6").says(0, &["LTE-V2X"])),
        expected
    );
}

#[test]
fn noise_and_silence_give_no_configuration_and_an_input_is_never_overwritten() {
    let harness = Harness::new();
    let mut samples = vec![Default::default(); 200_000];
    for phrase in ["no energy at all", "found no sidelink"] {
        harness.write("air.cf32", bytemuck::cast_slice(&samples));
        let ran = harness.pc5(&format!("scan air.cf32 {RAW} --write-config found.toml"));
        assert!(ran.says(0, &[phrase]).out.is_empty() && !harness.path("found.toml").exists());
        add_noise(&mut samples, 10.0, 1);
    }
    harness
        .pc5(&format!("scan air.cf32 {RAW} --write-config air.cf32"))
        .says(2, &["air.cf32"]);
    assert_eq!(harness.samples("air.cf32").len(), 200_000);
}

#[test]
fn a_live_radio_is_scanned_with_only_its_rate_and_frequency() {
    let harness = Harness::new();
    harness.write(
        "small.toml",
        SMALL_CONFIG.replace("dmrs_scramble_id = 0", "dmrs_scramble_id = 4711"),
    );
    let air = Air::start(&harness, "");
    let line = format!(
        "run -c small.toml {} --set gnss=true --test-traffic --test-rate 100",
        air.radio()
    );
    let sender = Process::start(&harness, "sender", &line);
    sender.logs("synchronised to");
    let ran = harness.pc5(&format!(
        "scan {} --frequency 2450.01e6 --sample-rate 7.68e6 --seconds 0.3",
        air.radio()
    ));
    ran.says(
        0,
        &[
            "scs_khz = 15",
            "dmrs_scramble_id = 4711",
            "subchannel_size = 12",
        ],
    );
}

#[test]
fn a_pool_at_the_edge_of_the_band_is_not_confirmed() {
    let harness = Harness::new();
    let mut samples = harness.example();
    shift(&mut samples, 5.4e6);
    add_noise(&mut samples, 32.0, 1);
    harness.write("air.cf32", bytemuck::cast_slice(&samples));
    let ran = harness.pc5("scan air.cf32 --sample-rate 30.72e6 --frequency 5909.595e6");
    ran.says(0, &["may go on beyond the edge"]);
    let line = |key| ran.log.lines().find(|it| it.starts_with(key)).unwrap();
    assert!(
        line("subchannels").contains("one of several") && line("scs_khz").contains("confirmed")
    );
}

fn line_of<'a>(ran: &'a Ran, key: &str) -> &'a str {
    let line = ran.log.lines().find(|it| it.starts_with(key));
    line.unwrap_or_else(|| panic!("no {key} in\n{}", ran.log))
}

/// Makes the recording `air` of these events, and keeps `config` as `true.toml`.
fn record(harness: &Harness, config: &str, events: &[Value], flags: &str) {
    harness.write("true.toml", config);
    harness.write(
        "script",
        String::from_iter(events.iter().map(|it| format!("{it}\n"))),
    );
    let line = format!("generate -c true.toml --script script -o air {flags}");
    harness.pc5(&line).says(0, &[]);
}

fn lte_config(prbs: usize) -> String {
    format!(
        "rat = 'lte'\n[carrier]\ncenter_frequency_hz = 5.9e9\nprbs = {prbs}\n\
         [[pool]]\nstart_prb = 0\nsubchannel_size = 5\nsubchannels = {}\n",
        prbs / 5
    )
}

#[test]
fn lte_blocks_of_zeros_confirm_no_pool_and_no_mcs() {
    let harness = Harness::new();
    // MCS 28 cannot pass here, but with a bit less for the RIV the SCI reads as MCS 14.
    let event = |slot| json!({"type": "pssch", "dfn": 3, "slot": slot, "subchannels": 5, "sci1": {"mcs": 28}, "payload": "00"});
    record(&harness, &lte_config(50), &[1, 2, 3].map(event), "");
    let ran = harness.pc5("decode air --json");
    let events = ran.says(0, &["0 blocks passed", "0 decoded"]).events();
    assert_eq!(events.len(), 3);
    for event in events {
        assert!(
            event["sci1"]["mcs"] == 28 && event["crc_ok"] == false,
            "{event}"
        );
    }
}

#[test]
fn nr_blocks_of_zeros_confirm_no_size() {
    let harness = Harness::new();
    let config = include_str!("../../firmware-config/n47-20mhz.toml");
    let config = config.replace("[[pool]]", "[[pool]]\nx_overhead = 9");
    let event = |slot| pssch(3, slot, json!({"payload": "00"}));
    record(&harness, &config, &[5, 6, 7].map(event), "");
    let told = harness.pc5("decode air -c true.toml --json").events();
    assert_eq!(column(&told, "crc_ok"), json!([true, true, true]));
    let ran = harness.pc5("scan air --json");
    ran.says(0, &["0 blocks passed", "no block confirms a pool"]);
    assert!(line_of(&ran, "x_overhead").contains("not observable"));
    assert_eq!(
        column(&ran.events(), "crc_ok"),
        json!([false, false, false])
    );
}

#[test]
fn an_lte_carrier_is_as_wide_as_its_mib_says() {
    let harness = Harness::new();
    let ssb = json!({"type": "ssb", "dfn": 0, "slot": 0, "slss_id": 168});
    let block = json!({"type": "pssch", "dfn": 0, "slot": 4, "subchannels": 3, "sci1": {"mcs": 4}});
    for (prbs, rate) in [
        (15, "3.84e6"),
        (25, "7.68e6"),
        (25, "15.36e6"),
        (50, "30.72e6"),
        (75, "30.72e6"),
    ] {
        let events = [ssb.clone(), block.clone()];
        record(
            &harness,
            &lte_config(prbs),
            &events,
            &format!("--sample-rate {rate}"),
        );
        let ran = harness.pc5("scan air");
        let line = line_of(ran.says(0, &["1 decoded"]), "prbs");
        assert!(line.starts_with(&format!("prbs = {prbs} ")) && line.ends_with("# confirmed"));
    }
    let mut wider = ssb;
    wider["bandwidth_prbs"] = 100.into();
    record(&harness, &lte_config(50), &[wider], "");
    assert!(line_of(&harness.pc5("scan air"), "prbs").contains("# the MIB announces 100"));
}

#[test]
fn a_scan_replaces_only_its_own_unedited_file() {
    let harness = Harness::new();
    harness.example();
    let scan = || harness.pc5(&format!("scan made.cf32 {RAW} --write-config found.toml"));
    let read = || fs::read_to_string(harness.path("found.toml")).unwrap();
    scan().says(0, &[]);
    scan().says(0, &[]);
    for mine in [read().replace("transmit = false", ""), "rat = 'nr'".into()] {
        harness.write("found.toml", &mine);
        scan().says(2, &["found.toml", "not replaced"]);
        assert_eq!(read(), mine);
    }
}

#[test]
fn a_radio_sends_no_script_with_the_slots_that_a_scan_made_up() {
    let lte = json!({"type": "pssch", "dfn": 3, "slot": 5, "sci1": {"mcs": 4}});
    for (config, event) in [
        (
            include_str!("../../firmware-config/n47-20mhz.toml"),
            pssch(3, 5, json!({})),
        ),
        (&lte_config(50), lte),
    ] {
        let harness = Harness::new();
        record(&harness, config, &[event], "");
        harness
            .pc5("scan air --write-config found.toml")
            .says(0, &["transmit = false"]);
        harness.write(
            "radio.toml",
            "driver = 'file'\nrx = 'air.sigmf-meta'\ntx = 'sent.cf32'",
        );
        let run = |config| {
            harness.pc5(&format!(
                "run -c {config} --radio radio.toml --script script --start 3:5"
            ))
        };
        harness.write("script", harness.pc5("decode air -c found.toml --json").out);
        run("found.toml").says(2, &["true time_bitmap"]);
        let found = fs::read_to_string(harness.path("found.toml")).unwrap();
        let lines = found.lines().filter(|it| !it.contains("remove this"));
        harness.write("mended.toml", Vec::from_iter(lines).join("\n"));
        run("mended.toml").says(0, &["sent   1 PSSCH"]);
        // A waveform in a file disturbs nobody.
        let ran = harness.pc5("generate -c found.toml --script script -o again");
        ran.says(0, &["1 event"]);
    }
}
