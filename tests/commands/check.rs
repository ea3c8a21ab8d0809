//! `check` with a configuration and a profile together.

use crate::harness::Harness;

#[test]
fn a_board_fits_only_if_it_can_tune_and_answer_in_time() {
    let harness = Harness::new();
    for line in [
        "bench-5900mhz b210",
        "b210 bench-5900mhz",
        "--radio b210 -c bench-5900mhz",
    ] {
        let phrases = [
            "bench-5900mhz fits b210",
            "2.86 ms",
            "second     in slots 8:2 24:2",
        ];
        harness.pc5(&format!("check {line}")).says(0, &phrases);
    }
    harness
        .pc5("check bench-2400mhz limesdr-mini")
        .says(0, &["2477 MHz"]);
    harness
        .pc5("check bench-5900mhz limesdr-usb")
        .says(2, &["does not fit", "transverter"]);
    harness
        .pc5("check n47-20mhz b210")
        .says(2, &["does not fit", "0.93 ms", "bench-5900mhz"]);
    harness
        .pc5("check n47-20mhz b210 --set pool.psfch= --set serial=0031")
        .says(0, &["serial=0031"]);
    harness
        .pc5("check n47-20mhz n47-10mhz b210")
        .says(0, &["valid hardware profile"]);
}

#[test]
fn other_radios_fit_if_their_samples_hold_the_carrier() {
    let harness = Harness::new();
    harness
        .pc5("check n47-20mhz air")
        .says(0, &["127.0.0.1:7500", "runs at 30.72 MS/s"]);
    harness
        .pc5("check n47-20mhz zmq --set sample_rate_hz=20M")
        .says(0, &["a REP socket that binds", "resampled"]);
    harness
        .pc5("check n47-40mhz zmq --set sample_rate_hz=23.04M")
        .says(2, &["cannot hold the carrier"]);
    harness
        .pc5("check n47-20mhz file")
        .says(0, &["depends on `rx`"]);
    harness.write("x.cs8", [0; 8]);
    harness
        .pc5("check n47-20mhz file --set rx=x.cs8 --set sample_rate_hz=2M")
        .says(2, &["cannot hold the carrier"]);
    harness
        .pc5("check --config air")
        .says(2, &["give it to --radio"]);
    harness
        .pc5("check air --set adress=a:1")
        .says(2, &["--set adress=a:1", "did you mean `address`?"]);
}

#[test]
fn retired_keys_still_open_with_one_warning() {
    let harness = Harness::new();
    let stored = include_str!("../../firmware-config/n47-10mhz.toml").to_owned()
        + "[pool.mode2]\nkeep_listening = true\nreevaluation = false\n[timing]\nmerge_timings = true\n\
           [harq]\nlate_budget_ms = 0\npeer_answer_slots = 3\nreserved_retransmissions = 2\n\
           [link]\nmin_silence_ms = 0\n";
    harness.write("stored.toml", stored);
    for line in [
        "check stored.toml",
        "sim fleet -c stored.toml --set take_turns=false --vehicles 2 --seconds 0.1 --link step --step-db 6",
    ] {
        let ran = harness.pc5(line);
        ran.says(
            0,
            &[
                "stored.toml",
                "harq.late_budget_ms",
                "pool.mode2.reevaluation",
            ],
        );
        assert_eq!(ran.log.matches("retired").count(), 1, "{}", ran.log);
        assert_eq!(ran.log.contains("link.take_turns"), line.contains("--set"));
    }
    let ran = harness.pc5("check n47-10mhz --set link.take_turn=false");
    assert!(!ran.says(2, &["unknown key"]).log.contains("take_turns"));
}

#[test]
fn a_pool_without_period_0_is_read_but_not_sent_in() {
    let (harness, periods) = (
        Harness::new(),
        "n47-10mhz --set reservation_periods_ms=[50,100]",
    );
    harness
        .pc5(&format!("check {periods}"))
        .says(0, &["add 0 to reservation_periods_ms"]);
    harness.write("x.cf32", [0; 80]);
    let radio = "--radio file --set rx=x.cf32 --set tx=y --set sample_rate_hz=15.36e6 --l2-id 1";
    harness
        .pc5(&format!("run -c {periods} {radio} --test-traffic"))
        .says(2, &["lacks 0"]);
}
