//! `pc5 scan`, and `decode` without a configuration.

use std::fs::{self, File};

use serde_json::{Value, json};

use crate::bench::{Bench, Ran, add_noise, column, of_type, shift};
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
    let bench = Bench::new();
    let mut samples = bench.example();
    shift(&mut samples, -11e3);
    add_noise(&mut samples, 32.0, 1);
    let expected = blocks(&bench.decode(&samples, ""));
    assert_eq!(expected.as_array().unwrap().len(), 4);

    let scanned = bench.pc5(&format!("scan air.cf32 {RAW} --write-config found.toml"));
    assert_eq!(blocks(&scanned), expected);
    let text = fs::read_to_string(bench.path("found.toml")).unwrap();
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
    bench.pc5("check found.toml").says(0, &[]);
    for line in ["decode air.cf32 -c found.toml", "decode air.cf32"] {
        assert_eq!(blocks(&bench.pc5(&format!("{line} {RAW}"))), expected);
    }
    let mut cat = std::process::Command::new("cat");
    let mut cat = cat
        .stdin(File::open(bench.path("air.cf32")).unwrap())
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut piped = bench.command(&format!("decode - --format cf32 {RAW}"));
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
fn lte_is_told_from_nr_off_the_centre_and_at_an_odd_rate() {
    let bench = Bench::new();
    let event = |n: u32| {
        let event = json!({"type": "pssch", "dfn": 3, "slot": n, "subchannel": n % 4, "subchannels": 1 + n % 2, "sci1": {"mcs": 7}});
        format!("{event}\n")
    };
    bench.write("script", String::from_iter((0..10).map(event)));
    bench
        .pc5("generate -c lte-10mhz --script script --sample-rate 20e6 -o air.cf32")
        .says(0, &[]);
    let decode = |flags| {
        bench.pc5(&format!(
            "decode air.cf32 --sample-rate 20e6 --json {flags}"
        ))
    };
    let (expected, mut samples) = (blocks(&decode("-c lte-10mhz")), bench.samples("air.cf32"));
    // `shift` counts at 30.72 MS/s.
    shift(&mut samples, 2e6 * 30.72 / 20.0);
    add_noise(&mut samples, 30.0, 1);
    bench.write("air.cf32", bytemuck::cast_slice(&samples));
    assert_eq!(
        blocks(decode("--frequency 5918e6").says(0, &["LTE-V2X"])),
        expected
    );
}

#[test]
fn noise_and_silence_give_no_configuration_and_an_input_is_never_overwritten() {
    let bench = Bench::new();
    let mut samples = vec![Default::default(); 200_000];
    for phrase in ["no energy at all", "found no sidelink"] {
        bench.write("air.cf32", bytemuck::cast_slice(&samples));
        let ran = bench.pc5(&format!("scan air.cf32 {RAW} --write-config found.toml"));
        assert!(ran.says(0, &[phrase]).out.is_empty() && !bench.path("found.toml").exists());
        add_noise(&mut samples, 10.0, 1);
    }
    bench
        .pc5(&format!("scan air.cf32 {RAW} --write-config air.cf32"))
        .says(2, &["air.cf32"]);
    assert_eq!(bench.samples("air.cf32").len(), 200_000);
}

#[test]
fn a_live_radio_is_scanned_with_only_its_rate_and_frequency() {
    let bench = Bench::new();
    bench.write(
        "small.toml",
        SMALL_CONFIG.replace("dmrs_scramble_id = 0", "dmrs_scramble_id = 4711"),
    );
    let air = Air::start(&bench, "");
    let line = format!(
        "run -c small.toml {} --set gnss=true --test-traffic --test-rate 100",
        air.radio()
    );
    let sender = Process::start(&bench, "sender", &line);
    sender.logs("synchronised to");
    let ran = bench.pc5(&format!(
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
    let bench = Bench::new();
    let mut samples = bench.example();
    shift(&mut samples, 5.4e6);
    add_noise(&mut samples, 32.0, 1);
    bench.write("air.cf32", bytemuck::cast_slice(&samples));
    let ran = bench.pc5("scan air.cf32 --sample-rate 30.72e6 --frequency 5909.595e6");
    ran.says(0, &["may go on beyond the edge"]);
    let line = |key| ran.log.lines().find(|it| it.starts_with(key)).unwrap();
    assert!(
        line("subchannels").contains("one of several") && line("scs_khz").contains("confirmed")
    );
}
