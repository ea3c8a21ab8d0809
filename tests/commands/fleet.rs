//! `sim fleet`.

use std::fs;

use serde_json::Value;

use crate::harness::Harness;

const STEP: &str = "--link step --step-db 6";

fn run(flags: &str) -> Value {
    let ran = Harness::new().pc5(&format!("sim fleet {flags} --json"));
    let results: Value = serde_json::from_str(&ran.says(0, &[]).out).unwrap();
    results["runs"][0].clone()
}

/// One figure of each bin.
fn column(run: &Value, key: &str) -> Vec<f64> {
    let rows = run["figures"].as_array().unwrap().iter();
    rows.map(|row| row[key].as_f64().unwrap_or(f64::NAN))
        .collect()
}

#[test]
fn threads_and_shards_leave_a_fleet_as_it_is() {
    let harness = Harness::new();
    let fleet = format!(
        "sim fleet --scenario urban-a --vehicles 30 --seconds 0.5 --warm-up-s 0.2 --drops 3 {STEP} --label =1<2"
    );
    let run = |flags: &str| harness.pc5(&format!("{fleet} {flags}"));
    let read = |name: &str| fs::read_to_string(harness.path(name)).unwrap();
    run("--threads 1 -o all.json -o all.csv -o all.svg").says(0, &["30 vehicles", "prr_std_error"]);
    assert!(read("all.csv").contains("\n\"'=1<2\",") && read("all.svg").contains(">=1&lt;2<"));

    run("--threads 3 --shard 1/2 -o a.json").says(0, &["2 of 3 drops"]);
    run("--threads 2 --shard 2/2 -o b.json").says(0, &[]);
    harness
        .pc5("sim merge a.json")
        .says(1, &["1 drops are not finished"]);
    harness
        .pc5("sim merge b.json a.json -o m.json -o m.csv -o m.svg")
        .says(0, &[]);
    run("--resume -o a.json").says(0, &["3 of 3 drops"]);
    for (name, same) in [
        ("m.json", "all.json"),
        ("m.csv", "all.csv"),
        ("m.svg", "all.svg"),
        ("a.json", "all.json"),
    ] {
        assert_eq!(read(name), read(same), "{name}");
    }
    run("--seed 2 --resume -o a.json").says(2, &["holds another"]);
}

/// With no interference, shadowing alone decides: 3 dB about a path loss of 40 log d + 20.06.
#[test]
fn two_vehicles_alone_have_the_range_of_the_link_budget() {
    // 23 dBm and 6 dBi, against 9 dB over the noise of 3.6 MHz, reach 22.2 dB at 144 m.
    let run = run(
        "--vehicles 2 --length-m 600 --scenario highway-b --path-loss winner-b1 --packet-bytes 50 \
         --link step --step-db 22.2 --seconds 3 --warm-up-s 0 --drops 150 --range-m 240 --bin-m 32 \
         --set unacknowledged_transmissions=1 --set scs_khz=30",
    );
    let ratios = column(&run, "prr");
    // The bins' middles are 80, 144 and 240 m: 10 dB above that, at it, and 9 dB below.
    assert!(
        ratios[2] > 0.97 && (ratios[4] - 0.5).abs() < 0.15 && ratios[7] < 0.03,
        "{ratios:?}"
    );
    assert!((column(&run, "pir_ms")[1] - 100.0).abs() < 5.0);
}

#[test]
fn every_scenario_traffic_and_cast_delivers_to_near_vehicles() {
    for flags in [
        "--scenario highway-b --config lte-10mhz",
        "--scenario highway-c --traffic aperiodic-1 --config lte-20mhz",
        "--scenario urban-b --cast unicast",
        "--scenario highway-uniform --cast groupcast --nack-range-m 200 --traffic aperiodic-1",
        "--traffic periodic-2 --vehicles 3 --one-off",
        "--traffic aperiodic-2 --vehicles 2 -c n47-40mhz --set default_mcs=27 --set unacknowledged_transmissions=1",
        "--traffic periodic-3 --vehicles 2 -c n47-40mhz --cast groupcast --set default_mcs=27",
    ] {
        let count = if flags.contains("--vehicles") {
            ""
        } else {
            "--vehicles 12"
        };
        let run = run(&format!(
            "{flags} {count} --length-m 300 --seconds 1 --warm-up-s 0.5 --range-m 160 --bin-m 160 {STEP}"
        ));
        let summary = &run["summary"];
        assert!(column(&run, "prr")[0] > 0.4, "{flags}: {summary}");
        assert!(
            summary["cbr"].as_f64() > Some(0.0)
                && summary["latency_p99_ms"].as_f64() <= Some(100.0)
        );
    }
}

#[test]
fn waveforms_and_curves_agree() {
    // The same seed gives both the same places, shadows and packets.
    let flags = "-c n47-10mhz --vehicles 10 --length-m 800 --path-loss winner-b1 --power-dbm 10 \
                 --packet-bytes 100 --seconds 2 --warm-up-s 0.2 --range-m 400 --bin-m 100";
    let [curves, waveforms] =
        ["curves", "waveforms"].map(|link| column(&run(&format!("{flags} --link {link}")), "prr"));
    assert!(curves[0] > 0.95 && curves[3] < 0.6, "{curves:?}");
    assert!(
        curves
            .iter()
            .zip(&waveforms)
            .all(|(a, b)| (a - b).abs() <= 0.03),
        "{curves:?} {waveforms:?}"
    );
}

#[test]
fn curves_can_come_from_a_file() {
    let harness = Harness::new();
    let fleet = "sim fleet -c lte-10mhz --vehicles 6 --seconds 0.5 --warm-up-s 0 --packet-bytes 50 \
                 --set link.min_mcs=7 --curves c.json";
    let link = "sim link -c lte-10mhz --subchannels 1 --snr-db -9,9 --trials 20 -o c.json --mcs";
    harness.pc5(&format!("{link} 3")).says(0, &[]);
    harness.pc5(fleet).says(2, &["--mcs 7 --subchannels 1"]);
    harness.pc5(&format!("{link} 7")).says(0, &[]);
    harness
        .pc5(&format!("{fleet} -o f.json"))
        .says(0, &["6 vehicles"]);
    harness
        .pc5(&format!("{fleet} -o c.json"))
        .says(2, &["which is an input"]);
    harness
        .pc5("sim merge f.json c.json")
        .says(2, &["c.json", "sim fleet --output"]);
}

#[test]
fn flags_that_contradict_are_named() {
    for (flags, words) in [
        ("-c lte-10mhz --cast unicast", "only broadcast"),
        ("--link waveforms --vehicles 500", "at most 200"),
        ("--link step", "--step-db"),
        ("--step-db 3", "--link step"),
        ("--length-m 1e6", "2 to 20000"),
        ("--range-m 3000", "--horizon-m"),
        ("--set simultaneous_psfch=0", "1 to 16"),
    ] {
        Harness::new()
            .pc5(&format!("sim fleet {flags}"))
            .says(2, &[words]);
    }
}

#[test]
fn a_short_road_of_aperiodic_traffic_receives_nearly_all() {
    let run = run(
        "-c n47-10mhz --vehicles 10 --length-m 300 --range-m 200 --bin-m 100 --seconds 10 \
         --traffic aperiodic-1",
    );
    assert!(
        run["summary"]["prr"].as_f64() >= Some(0.98),
        "{}",
        run["summary"]
    );
    for row in run["figures"].as_array().unwrap() {
        let columns = row.as_object().unwrap().iter();
        let shares = columns.filter(|it| it.0 == "prr" || it.0.starts_with("lost_packets_"));
        let sum: f64 = shares.map(|it| it.1.as_f64().unwrap()).sum();
        assert!((sum - 1.0).abs() < 1e-3, "{row}");
    }
}
