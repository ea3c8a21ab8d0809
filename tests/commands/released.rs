//! What users stored with the last release still opens, and says what it said then.
//!
//! Commit 9e6f97f shipped the configuration, the profile and the script in `tests/released`, and
//! its binary wrote the logs and the results. They must never be edited or written anew.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Harness, column, of_type};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released");

/// A scratch folder with copies of these released files.
fn with_files(names: &[&str]) -> Harness {
    let harness = Harness::new();
    for name in names {
        harness.write(name, fs::read(Path::new(FOLDER).join(name)).unwrap());
    }
    harness
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Checks that `now` has all that `then` had. An object may have gained keys.
#[track_caller]
fn assert_holds(now: &Value, then: &Value, path: &str) {
    match (now, then) {
        (Value::Object(_), Value::Object(then)) => {
            for (key, then) in then {
                assert_holds(&now[key], then, &format!("{path}.{key}"));
            }
        }
        (Value::Array(now), Value::Array(then)) => {
            assert_eq!(now.len(), then.len(), "{path}");
            for (index, (now, then)) in now.iter().zip(then).enumerate() {
                assert_holds(now, then, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(now, then, "{path}"),
    }
}

#[test]
fn a_configuration_and_a_profile_mean_what_they_did() {
    let harness = with_files(&["n47-10mhz.toml", "b210.toml"]);
    harness.pc5("check n47-10mhz.toml").says(
        0,
        &[
            "5920.005 MHz, 24 PRBs at 30 kHz",
            "PRBs 6 to 16, tdd_config 4095, in slots 0:2 1:3",
            "2 sub-channels of 12",
            "12 PRBs by 2 symbols, SCI 1-A of 26 bits",
            "6 resources for each slot and sub-channel",
        ],
    );
    harness.pc5("check b210.toml").says(
        0,
        &[
            "driver=uhd,type=b200",
            "70 to 6000 MHz",
            "on RX2, gain 40 dB",
            "on TX/RX, gain 60 dB",
        ],
    );
}

#[test]
fn a_script_gives_the_transmissions_that_it_lists() {
    let harness = with_files(&["example.jsonl"]);
    let generate = "generate --config n47-20mhz --script example.jsonl --output made.cf32";
    harness.pc5(generate).says(0, &[]);
    let events = harness.decode(&harness.samples("made.cf32"), "").events();
    let script = fs::read_to_string(harness.path("example.jsonl")).unwrap();
    for line in script.lines() {
        let mut scripted: Value = serde_json::from_str(line).unwrap();
        let heard = of_type(&events, scripted["type"].as_str().unwrap());
        let heard = heard.iter().find(|it| it["slot"] == scripted["slot"]);
        let heard = heard.unwrap_or_else(|| panic!("not heard: {line}"));
        let fields = scripted.as_object_mut().unwrap();
        // A receiver cannot tell the gain, and gives the payload with its padding.
        fields.remove("gain_db");
        if let Some(Value::String(payload)) = fields.remove("payload") {
            assert!(heard["payload"].as_str().unwrap().starts_with(&payload));
        }
        assert_holds(heard, &scripted, line);
    }
}

#[test]
fn the_logs_of_two_radios_are_read_whole() {
    let harness = Harness::new();
    fs::create_dir(harness.path("log")).unwrap();
    for file in fs::read_dir(Path::new(FOLDER).join("log")).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), harness.path("log").join(file.file_name())).unwrap();
    }
    let ran = harness.pc5("report log --json");
    assert_eq!((ran.status, ran.log.as_str()), (0, ""));
    let expected = json!({
        "events": 68,
        "vehicles": ["00000a", "00000b"],
        "all": { "sent": 2, "received": 2 },
    });
    assert_holds(&serde_json::from_str(&ran.out).unwrap(), &expected, "");
}

/// Passes a released file of results through `pc5 sim merge`, which must lose nothing of it.
fn merged(name: &str) -> Value {
    let harness = with_files(&[name]);
    let merge = format!("sim merge {name} --output merged.json");
    harness.pc5(&merge).says(0, &[]);
    let merged = read_json(&harness.path("merged.json"));
    assert_holds(&merged, &read_json(&harness.path(name)), name);
    merged
}

#[test]
fn a_link_sweep_keeps_its_points() {
    let merged = merged("link.json");
    let points = merged["curves"][0]["points"].as_array().unwrap();
    assert_eq!(column(points, "snr_db"), json!([-6.0, 0.0]));
    assert_eq!(points[0]["figures"]["pscch_rate"], 0.35);
    assert_eq!(points[1]["figures"]["throughput_mbps"], 2.712);
}

#[test]
fn a_fleet_keeps_its_bins() {
    let merged = merged("fleet.json");
    let bins = merged["runs"][0]["figures"].as_array().unwrap();
    assert_eq!(column(bins, "intended"), json!([120.0, 180.0]));
    assert_eq!(column(bins, "prr"), json!([0.9167, 0.08889]));
}
