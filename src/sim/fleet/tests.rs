//! Seeded fleets, held against the clauses of Mode 2 and against their own sums.

use super::Fleet;
use super::crew::Crew;
use super::settings::Settings;
use super::statistics::{PacketLoss, Statistics};
use super::vehicle::LEAD_SLOTS;
use crate::config::Config;
use crate::stack::checker::Checker;
use crate::stack::ue::Plan;

fn drive(config: &str, changes: &[&str], flags: &str) -> (Fleet, Statistics, Vec<Crew>) {
    let settings = Settings::from_flags(&format!("{flags} --link step --step-db 6")).unwrap();
    let config = Config::built_in_with(config, changes).unwrap();
    let mut fleet = Fleet::new(config, settings, Vec::new()).unwrap();
    let (statistics, crews) = fleet.drive(3, 0, || true).unwrap().unwrap();
    (fleet, statistics, crews)
}

#[test]
fn every_transmission_of_a_fleet_keeps_the_clauses() {
    for (config, changes, flags) in [
        ("n47-10mhz", &[][..], "--vehicles 12 --traffic aperiodic-1"),
        ("n47-10mhz", &["keep_probability=0.4"], "--vehicles 40"),
        (
            "n47-20mhz",
            &[],
            "--vehicles 12 --cast groupcast --traffic aperiodic-1",
        ),
        (
            "n47-20mhz",
            &["max_reservations=3"],
            "--vehicles 20 --cast unicast",
        ),
        (
            "n47-20mhz",
            &["reservation_periods_ms=[0,10,100]"],
            "--vehicles 6 --traffic periodic-2",
        ),
    ] {
        let flags = format!("{flags} --length-m 1000 --seconds 1.2 --warm-up-s 0");
        let (fleet, _, crews) = drive(config, changes, &flags);
        let Plan::Nr(plan) = &fleet.plan else {
            panic!()
        };
        let checked = crews.iter().flat_map(|crew| &crew.vehicles).map(|vehicle| {
            let (trace, lead, has_budget) = (&vehicle.trace, LEAD_SLOTS, true);
            Checker {
                plan,
                trace,
                lead,
                has_budget,
            }
            .check()
        });
        let (sent, repeats) = checked.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        assert!(sent > 250 && repeats > 5, "{flags}: {sent} {repeats}");
    }
}

#[test]
fn every_lost_packet_has_a_cause() {
    let limited = ["congestion.limit=[{cr_limit=0.001}]"];
    for (config, changes, flags, cause) in [
        (
            "n47-10mhz",
            &["selection_window_ms=100"][..],
            "--one-off",
            PacketLoss::Interference,
        ),
        ("n47-10mhz", &limited, "", PacketLoss::HeldBack),
        ("n47-10mhz", &[], "--power-dbm 0", PacketLoss::Weak),
        (
            "n47-20mhz",
            &[],
            "--cast unicast --traffic aperiodic-2",
            PacketLoss::HeldBack,
        ),
        (
            "lte-10mhz",
            &[],
            "--traffic aperiodic-1",
            PacketLoss::Sending,
        ),
        (
            "lte-10mhz",
            &limited,
            "--traffic aperiodic-1",
            PacketLoss::HeldBack,
        ),
    ] {
        let flags = format!("{flags} --vehicles 40 --seconds 1 --warm-up-s 0.3 --bin-m 100");
        let bins = drive(config, changes, &flags).1.bins;
        for bin in &bins {
            assert_eq!(
                bin.received + bin.packet_losses.iter().sum::<u64>(),
                bin.intended,
                "{flags}"
            );
        }
        let lost = |cause: PacketLoss| {
            bins.iter()
                .map(|it| it.packet_losses[cause as usize])
                .sum::<u64>()
        };
        assert!(lost(cause) > 0, "{flags}: {bins:?}");
        // NR sends nothing after its delay budget, and holds no broadcast packet back for another.
        assert!(
            config == "lte-10mhz" || flags.contains("unicast") || lost(PacketLoss::Late) == 0,
            "{flags}: {bins:?}"
        );
    }
}

#[test]
fn time_spent_out_of_a_bin_is_not_between_two_receptions() {
    // On this road, oncoming vehicles leave the last bin and come back to it.
    let bins = drive(
        "n47-40mhz",
        &[],
        "--vehicles 20 --length-m 1090 --seconds 4 --bin-m 100 --power-dbm 33",
    )
    .1
    .bins;
    for bin in bins {
        let (pir_ms, prr) = (
            bin.gaps_us as f64 / bin.gaps as f64 / 1e3,
            bin.reception_ratio().unwrap(),
        );
        assert!((pir_ms * prr - 100.0).abs() < 2.0, "{pir_ms} ms at {prr}");
    }
}
