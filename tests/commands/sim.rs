//! `sim link`, `sim merge` and `conformance`.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::Harness;

/// Each curve's points, as their figures.
fn figures(flags: &str) -> Vec<Vec<Value>> {
    let ran = Harness::new().pc5(&format!("sim link {flags} --json"));
    let results: Value = serde_json::from_str(&ran.says(0, &[]).out).unwrap();
    let points = |curve: &Value| {
        let points = curve["points"].as_array().unwrap().iter();
        points.map(|point| point["figures"].clone()).collect()
    };
    results["curves"]
        .as_array()
        .unwrap()
        .iter()
        .map(points)
        .collect()
}

#[track_caller]
fn assert_within(figures: &Value, key: &str, low: f64, high: f64) {
    let value = figures[key].as_f64().unwrap_or(f64::NAN);
    assert!((low..=high).contains(&value), "{key} is {value}");
}

#[test]
fn threads_shards_and_a_kill_leave_the_results_as_they_are() {
    let harness = Harness::new();
    let sweep = "sim link -c n47-10mhz --subchannels 1 --fading tdl-a30 --doppler-hz 500 \
                 --transmissions 2 --snr-db -4,-1,9 --precision 0.3 --max-trials 220";
    let run = |flags: &str| harness.pc5(&format!("{sweep} {flags}"));
    let read = |name: &str| fs::read_to_string(harness.path(name)).unwrap();
    run("--threads 1 -o all.json -o all.csv -o all.svg").says(0, &["first_try"]);
    assert!(read("all.csv").contains(",-4,100,true,") && read("all.csv").contains(",9,220,true,"));
    assert!(read("all.svg").contains("TDL-A30 at 500 Hz"));

    run("--threads 5 --shard 1/2 -o a.json").says(0, &[]);
    run("--threads 2 --shard 2/2 -o b.json").says(0, &[]);
    harness
        .pc5("sim merge a.json")
        .says(1, &["1 points are not finished"]);
    harness
        .pc5("sim merge b.json a.json b.json -o m.json -o m.csv -o m.svg")
        .says(0, &[]);
    for kind in ["json", "csv", "svg"] {
        assert_eq!(read(&format!("m.{kind}")), read(&format!("all.{kind}")));
    }

    let resume = format!("{sweep} --threads 1 --resume -o a.json");
    let mut stopped = harness.command(&resume).spawn().unwrap();
    let (before, began) = (
        fs::metadata(harness.path("a.json"))
            .unwrap()
            .modified()
            .unwrap(),
        Instant::now(),
    );
    while fs::metadata(harness.path("a.json"))
        .unwrap()
        .modified()
        .unwrap()
        == before
        && stopped.try_wait().unwrap().is_none()
        && began.elapsed() < Duration::from_secs(60)
    {
        std::thread::sleep(Duration::from_millis(5));
    }
    stopped.kill().unwrap();
    stopped.wait().unwrap();
    harness.pc5(&resume).says(0, &[]);
    assert_eq!(read("a.json"), read("all.json"));
    run("--seed 2 --resume -o a.json").says(2, &["holds another sweep"]);
}

#[test]
fn a_point_goes_on_from_its_last_batch() {
    let harness = Harness::new();
    let sweep = "sim link psfch -c n47-10mhz --snr-db -5";
    harness
        .pc5(&format!("{sweep} --trials 150 -o whole.json"))
        .says(0, &[]);
    harness
        .pc5(&format!("{sweep} --trials 50 -o part.json"))
        .says(0, &[]);
    let read = |name: &str| fs::read_to_string(harness.path(name)).unwrap();
    harness.write(
        "part.json",
        read("part.json").replace("_trials\": 50", "_trials\": 150"),
    );
    harness
        .pc5(&format!("{sweep} --trials 150 --resume -o part.json"))
        .says(0, &[]);
    assert_eq!(read("part.json"), read("whole.json"));
}

/// MCS 4 carries 0.6 bits in an element, which Shannon allows from -2.9 dB.
#[test]
fn no_receiver_beats_capacity_and_both_come_near_it() {
    let flags = "--snr-db -3.5,0 --trials 30 --ideal --cfo-hz -600 --delay-ns 700 --drift-ppm 50";
    for curve in figures(flags) {
        assert_within(&curve[0], "pssch_rate", 1.0, 1.0);
        assert_within(&curve[1], "pssch_rate", 0.0, 0.0);
    }
}

#[test]
fn the_ideal_receiver_is_told_the_true_channel() {
    let curves = figures(
        "--mcs 22 --snr-db 30 --trials 20 --ideal --fading tdl-b100 --doppler-hz 900 --antennas 2 \
         --random-cfo-hz 3000 --random-delay-ns 5000 --phase-noise-dbc-hz -100 --transmissions 2",
    );
    assert_within(&curves[1][0], "first_try_rate", 0.0, 0.0);
}

#[test]
fn what_is_reported_is_what_was_applied() {
    let point = &figures("--mcs 11 --snr-db 15 --trials 30 --antennas 2 --cfo-hz 500")[0][0];
    assert_within(point, "reported_snr_db", 14.5, 15.5);
    assert_within(point, "reported_evm_db", -18.7, -17.0);
    assert_within(point, "reported_cfo_hz", 450.0, 550.0);
    // A full carrier has -15 dBFS in its 612 elements.
    assert_within(point, "reported_rsrp_dbfs", -43.2, -42.6);
}

#[test]
fn each_impairment_does_its_harm() {
    for impairment in [
        // The receiver survives DC itself, but not the range that it takes from the converter.
        "--sample-bits 7 --dc-dbc 20",
        "--iq-image-dbc -5",
        "--phase-noise-dbc-hz -65",
        "--clip-db -10",
        "--sample-bits 2",
        "--delay-ns 9000",
        "--interferer same",
    ] {
        let flags = format!("--mcs 27 --subchannels 5 --snr-db 30 --trials 2 {impairment}");
        assert_within(&figures(&flags)[0][0], "pssch_rate", 1.0, 1.0);
    }
    let mild = "--mcs 27 --subchannels 5 --snr-db 30 --trials 2 --sample-bits 7 --dc-dbc -50";
    assert_within(&figures(mild)[0][0], "pssch_rate", 0.0, 0.0);
}

#[test]
fn weak_synchronisation_is_found_and_noise_is_not() {
    let found = figures("ssb -c n47-10mhz --snr-db -6 --cfo-hz 29575 --trials 400");
    assert_within(&found[0][0], "ssb_rate", 0.0, 0.1);
    let noise = figures("noise -c n47-10mhz --snr-db 0 --trials 200");
    assert_within(&noise[0][0], "phantom_rate", 0.0, 0.0);
}

#[test]
fn awaited_feedback_has_one_percent_of_false_alarms_and_events_next_to_none() {
    for (antennas, snr_db) in [(1, -1.5), (2, -3.5)] {
        let flags = format!("psfch --antennas {antennas} --snr-db {snr_db} --trials 300");
        let point = &figures(&flags)[0][0];
        assert_within(point, "psfch_rate", 0.0, 0.05);
        assert_within(point, "psfch_event_rate", 0.3, 1.0);
        assert_within(point, "psfch_false_rate", 0.004, 0.011);
        assert_within(point, "psfch_false_event_rate", 0.0, 0.0);
    }
}

#[test]
fn conformance_has_margin() {
    let line =
        "conformance 11.1.2-1 11.1.5 11.1.7 11.1.8 11.1.9 transmitter --precision 0.5 --json";
    let lines = Harness::new().pc5(line).events();
    assert_eq!(lines.len(), 15);
    assert_within(&lines[0], "margin_db", 1.0, 6.0);
    // An awaited answer is false on 1 % of the silent resources, and half of those say NACK.
    assert_within(&lines[1], "false_rate", 0.003, 0.007);
    assert_within(&lines[2], "margin_db", 2.0, 6.0);
    assert_within(&lines[3], "measured", 0.0, 0.0);
    assert_within(&lines[4], "measured", 0.0, 0.0);
    // The side lobes of 50 PRBs with no window sum to some -36 dB in the next channel.
    assert_within(&lines[10], "measured", -40.0, -33.0);
}

#[test]
fn points_that_lose_all_or_nothing_give_a_bracket_and_no_figure() {
    let ran = Harness::new().pc5("sim link -c n47-10mhz --snr-db -10,5 --trials 60");
    ran.says(
        0,
        &["10 % between -10 and 5 dB", " 1 % between -10 and 5 dB"],
    );
    assert!(!ran.out.contains("% at"), "{}", ran.out);
}

#[test]
fn bad_requests_are_told_their_fix() {
    let harness = Harness::new();
    harness.write("other.json", "{}");
    for (line, phrase) in [
        ("link --snr-db 5:1", "rising range"),
        ("link --snr-db nan", "from -100 to 100"),
        ("link --snr-db 0:9:0.001", "longer step"),
        ("link --shard 0/4", "from 1 to N"),
        ("link --mcs 29", "at most 28"),
        ("link --pool 1", "counted from 0"),
        ("link --dmrs 5", "choose from [2, 3, 4]"),
        ("link --subchannels 3 --interferer next", "runs past"),
        ("link --interferer same --ideal", "no bound"),
        ("link psbch --ideal", "need a PSSCH"),
        ("link psfch -c lte-10mhz", "for LTE"),
        ("link -o curve.png", ".svg"),
        ("link --resume", "--output FILE.json"),
        ("merge other.json", "\"format\""),
        ("merge absent.json", "cannot read"),
    ] {
        harness.pc5(&format!("sim {line}")).says(2, &[phrase]);
    }
    harness
        .pc5("sim link -o absent/curve.csv")
        .says(1, &["cannot write"]);
}

/// QPSK at MCS 5 carries 0.8 bits in an element, for which capacity asks -1.3 dB.
#[test]
fn an_lte_link_has_its_waterfall_and_gains_from_its_retransmission() {
    let link = |flags: &str| figures(&format!("{flags} -c lte-10mhz --trials 40")).remove(0);
    let once = link("--mcs 5 --snr-db -2,1");
    assert_within(&once[0], "pssch_rate", 1.0, 1.0);
    assert_within(&once[1], "pssch_rate", 0.0, 0.0);
    let twice = link("--mcs 5 --snr-db -2 --transmissions 2");
    assert_within(&twice[0], "first_try_rate", 1.0, 1.0);
    assert_within(&twice[0], "pssch_rate", 0.0, 0.0);
    for (flags, metric) in [
        ("--format 1 --mcs 25 --snr-db 17", "pssch"),
        ("--interferer next --snr-db 5", "either"),
        ("pscch --snr-db 0", "pscch"),
        ("psbch --snr-db -2", "psbch"),
        ("ssb --snr-db 0", "ssb"),
        ("noise --snr-db 0", "phantom"),
    ] {
        assert_within(&link(flags)[0], &format!("{metric}_rate"), 0.0, 0.0);
    }
}
