//! Random configurations, inferred from ten transmissions.

use std::time::Instant;

use super::*;

const TRANSMISSIONS: usize = 10;
const SLOTS: i64 = 40;

fn keep_ten(random: &mut Rng, traffic: &mut Traffic) {
    let is_first = |it: &Record| matches!(it, Record::Pssch(it) if it.sci2.unwrap().rv == 0);
    let mut kept: Vec<_> = (0..traffic.len())
        .filter(|&n| is_first(&traffic[n].1))
        .collect();
    random.shuffle(&mut kept);
    kept.truncate(TRANSMISSIONS);
    let mut index = 0..;
    traffic.retain(|it| kept.contains(&index.next().unwrap()) || !matches!(it.1, Record::Pssch(_)));
}

fn payloads(events: &[Value]) -> Vec<&str> {
    let mut all: Vec<_> = events
        .iter()
        .filter_map(|it| it["payload"].as_str())
        .collect();
    all.sort_unstable();
    all
}

/// What `decode` gives with the configuration that `scan` writes.
fn decode_after_scan(case: &Case) -> Vec<Value> {
    let (recording, inferred) = (case.name("air.cf32"), case.name("inferred.toml"));
    let run = |command: &str| {
        let line = format!(
            "pc5 {command} {recording} --json --sample-rate {} --antennas {} --frequency {}",
            case.rate_hz, case.antennas, case.plan.config.carrier.center_frequency_hz
        );
        let mut out = Vec::new();
        crate::cli::run(line.split(' '), &mut out);
        parse(&out)
    };
    run(&format!("scan --write-config {inferred}"));
    run(&format!("decode --config {inferred}"))
}

#[test]
fn nine_in_ten_random_configurations_are_inferred_from_ten_transmissions() {
    let (mut cases, mut failed, mut longest_s) = (0, Vec::new(), 0.0_f32);
    for seed in seeds() {
        let mut random = Rng::with_seed(seed + (2 << 32));
        let case = Case::generate_with(&mut random, SLOTS, keep_ten);
        let sent = payloads(&case.script);
        if sent.len() < TRANSMISSIONS {
            continue;
        }
        if seed % 4 > 0 {
            case.impair(&mut random);
        }
        let started = Instant::now();
        let received = decode_after_scan(&case);
        (cases, longest_s) = (cases + 1, longest_s.max(started.elapsed().as_secs_f32()));
        if payloads(&received) != sent {
            let mut case = case;
            case.folder
                .disable_cleanup(std::env::var_os("PC5_TEST_SEEDS").is_some());
            let (
                folder,
                Case {
                    rate_hz, antennas, ..
                },
            ) = (case.name(""), &case);
            let count = payloads(&received).len();
            failed.push(format!(
                "seed {seed}: {count} blocks, {folder} {rate_hz} {antennas}"
            ));
        }
    }
    println!(
        "{} of {cases} cases fail; the longest took {longest_s:.1} s\n{failed:#?}",
        failed.len()
    );
    assert!(cases >= seeds().count() / 2 && 10 * failed.len() <= cases);
}

#[test]
fn a_carrier_off_the_centre_is_decoded_though_the_recording_names_no_frequency() {
    let config = crate::Config::load("n47-20mhz").unwrap();
    let script = r#"{"type":"pssch","dfn":16,"slot":5,"sci2":{},"payload":"c0ffee"}"#;
    let mut samples = crate::generate(&config, 30.72e6, script).unwrap();
    mixer::shift(&mut samples, 0, 5e6 / 30.72e6);
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("air.cf32");
    fs::write(&path, bytemuck::cast_slice(&samples)).unwrap();

    let (path, mut out) = (path.to_str().unwrap(), Vec::new());
    crate::cli::run(
        ["pc5", "scan", path, "--json", "--sample-rate", "30.72e6"],
        &mut out,
    );
    assert_eq!(payloads(&parse(&out)), [format!("{:0<32}", "c0ffee")]);
}
