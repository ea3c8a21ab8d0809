//! Two `pc5 run` processes on the virtual device, through the real SoapySDR library.

use serde_json::json;

use crate::harness::Harness;
use crate::lab::*;

/// A board does not wait, so its clock is slowed until a busy machine keeps up.
const AIR: &str = "--speed 0.2";

fn board(
    harness: &Harness,
    air: &Air,
    manner: &str,
    name: &str,
    device_args: &str,
    flags: &str,
) -> Radio {
    let flags = format!(
        "--config small.toml --radio virtual-{manner} --transmit --no-real-time --set serial={name} \
         --set device_args=driver=pc5virt,manner={manner},air={},faults={name}.fault,{device_args} {flags}",
        air.address
    );
    Radio::start_on_board(harness, name, &flags)
}

/// Both hear the other's data, and the other's ACK for their own.
fn exchange_with_feedback(a: &Radio, b: &Radio) {
    for (from, to) in [(a, b), (b, a)] {
        let before = from.counter("blocks_acknowledged");
        from.process.until("heard an ACK", || {
            from.reaches(to);
            (from.counter("blocks_acknowledged") > before).then_some(())
        });
    }
}

fn carry_traffic_and_survive_every_fault(manner: &str) {
    let harness = Harness::new();
    harness.write("small.toml", SMALL_CONFIG);
    let air = Air::start(&harness, AIR);
    let [a, b] = unicast_pair(|name, cast| {
        let device_args = if name == "a1" {
            "ppm=2"
        } else {
            "ppm=-2,chunk=random,late_reports=no"
        };
        board(
            &harness,
            &air,
            manner,
            name,
            device_args,
            &format!("{cast} --record {name}"),
        )
    });
    a.finds(&b);
    let drift_ppm = [&a, &b].map(|radio| radio.status()["sync"]["drift_ppm"].as_f64().unwrap());
    assert!(
        ((drift_ppm[0] + drift_ppm[1]).abs() - 4.0).abs() < 0.5,
        "{drift_ppm:?}"
    );
    a.carries_to(&b, 8000);
    b.carries_to(&a, 1);
    exchange_with_feedback(&a, &b);

    for (fault, incidents) in [
        ("overflow", &["overflow"][..]),
        ("time_jump 3.3217", &["time_jump"]),
        ("time_jump -0.0123", &["time_jump"]),
        ("unplug 0.3", &["disconnected", "reconnected"]),
    ] {
        for (radio, name) in [(&a, "a1"), (&b, "b2")] {
            let before: Vec<_> = incidents
                .iter()
                .map(|incident| radio.counter(incident))
                .collect();
            harness.write("next.fault", fault);
            std::fs::rename(
                harness.path("next.fault"),
                harness.path(&format!("{name}.fault")),
            )
            .unwrap();
            for (incident, before) in incidents.iter().zip(before) {
                radio.process.until(incident, || {
                    (radio.counter(incident) > before).then_some(())
                });
            }
            exchange_with_feedback(&a, &b);
        }
    }
    a.finds(&b);
    for (mut radio, name) in [(a, "a1"), (b, "b2")] {
        radio.process.ends_cleanly_on(rustix::process::Signal::TERM);
        let events = radio.process.events();
        for incident in ["overflow", "time_jump", "disconnected", "reconnected"] {
            assert!(
                events.iter().any(|event| event["incident"] == incident),
                "no {incident} event"
            );
        }
        // Its own bursts leak into its receiver, and must have been blanked.
        let is_own = json!(u8::from_str_radix(name, 16).unwrap());
        assert!(
            !events
                .iter()
                .any(|event| event["direction"] == "rx" && event["sci2"]["source_id"] == is_own)
        );
        let meta = std::fs::read_to_string(harness.path(&format!("{name}.sigmf-meta"))).unwrap();
        assert!(meta.matches("core:global_index").count() > 2, "{meta}");
    }
}

#[test]
fn two_usrps_carry_traffic_and_survive_every_fault() {
    carry_traffic_and_survive_every_fault("uhd");
}

#[test]
fn two_limes_carry_traffic_and_survive_every_fault() {
    carry_traffic_and_survive_every_fault("lime");
}

#[test]
fn without_transmit_a_board_only_listens() {
    let harness = Harness::new();
    harness.write("small.toml", SMALL_CONFIG);
    let air = Air::start(&harness, AIR);
    let sender = Radio::start(
        &harness,
        "a1",
        &format!("--config small.toml {}", air.radio()),
    );
    let flags = format!(
        "--config small.toml --radio virtual-uhd --no-real-time --set rx_channels=2 \
         --set device_args=driver=pc5virt,manner=uhd,air={},ppm=3",
        air.address
    );
    let listener = Radio::start_on_board(&harness, "b2", &flags);
    listener.process.logs("only with --transmit");
    listener.takes_time_from("ue");
    listener.send(b"never");
    sender.reaches(&listener);
    assert_eq!(
        (
            listener.counter("bursts_sent"),
            sender.counter("pssch_received")
        ),
        (0, 0)
    );
    assert_eq!(listener.status()["levels"]["calibrated"], false);
}
