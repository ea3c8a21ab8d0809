//! Seeded fleets, held against the clauses of Mode 2 and against their own sums.

use super::Fleet;
use super::group::VehicleGroup;
use super::settings::{Audience, LinkModel, Settings, Traffic};
use super::statistics::{PacketLoss, Statistics};
use super::vehicle::LEAD_SLOTS;
use crate::config::Config;
use crate::stack::testing::checker::Checker;
use crate::stack::ue::Plan;

const STEP: Settings = Settings {
    link: LinkModel::Step,
    step_db: Some(6.0),
    ..Settings::DEFAULT
};

fn with(traffic: Traffic, cast: Audience) -> Settings {
    Settings {
        traffic,
        cast,
        ..STEP
    }
}

fn drive(
    config: &str,
    changes: &[&str],
    settings: &Settings,
) -> (Fleet, Statistics, Vec<VehicleGroup>) {
    let config = Config::built_in_with(config, changes).unwrap();
    let mut fleet = Fleet::new(config, settings.clone(), Vec::new()).unwrap();
    let (statistics, groups) = fleet.drive(3, 0, || true).unwrap().unwrap();
    (fleet, statistics, groups)
}

#[test]
fn every_transmission_of_a_fleet_keeps_the_clauses() {
    for (config, changes, vehicles, settings) in [
        (
            "n47-10mhz",
            &[][..],
            12,
            with(Traffic::Aperiodic1, Audience::Broadcast),
        ),
        ("n47-10mhz", &["keep_probability=0.4"], 40, STEP),
        (
            "n47-20mhz",
            &[],
            12,
            with(Traffic::Aperiodic1, Audience::Groupcast),
        ),
        (
            "n47-20mhz",
            &["max_reservations=3"],
            20,
            with(Traffic::Periodic1, Audience::Unicast),
        ),
        (
            "n47-20mhz",
            &["reservation_periods_ms=[0,10,100]"],
            6,
            with(Traffic::Periodic2, Audience::Broadcast),
        ),
    ] {
        let settings = Settings {
            vehicles: Some(vehicles),
            length_m: Some(1000.0),
            seconds: 1.2,
            warm_up_s: 0.0,
            ..settings
        };
        let (fleet, _, groups) = drive(config, changes, &settings);
        let Plan::Nr(plan) = &fleet.plan else {
            panic!()
        };
        let checked = groups
            .iter()
            .flat_map(|group| &group.vehicles)
            .map(|vehicle| {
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
        assert!(sent > 250 && repeats > 5, "{settings:?}: {sent} {repeats}");
    }
}

#[test]
fn every_lost_packet_has_a_cause() {
    let limited = ["congestion.limit=[{cr_limit=0.001}]"];
    for (config, changes, settings, cause) in [
        (
            "n47-10mhz",
            &["selection_window_ms=100"][..],
            Settings {
                one_off: true,
                ..STEP
            },
            PacketLoss::Interference,
        ),
        ("n47-10mhz", &limited, STEP, PacketLoss::HeldBack),
        (
            "n47-10mhz",
            &[],
            Settings {
                power_dbm: 0.0,
                ..STEP
            },
            PacketLoss::Weak,
        ),
        (
            "n47-20mhz",
            &[],
            with(Traffic::Aperiodic2, Audience::Unicast),
            PacketLoss::HeldBack,
        ),
        (
            "lte-10mhz",
            &[],
            with(Traffic::Aperiodic1, Audience::Broadcast),
            PacketLoss::Sending,
        ),
        (
            "lte-10mhz",
            &limited,
            with(Traffic::Aperiodic1, Audience::Broadcast),
            PacketLoss::HeldBack,
        ),
    ] {
        let settings = Settings {
            vehicles: Some(40),
            seconds: 1.0,
            warm_up_s: 0.3,
            bin_m: 100,
            ..settings
        };
        let bins = drive(config, changes, &settings).1.bins;
        for bin in &bins {
            assert_eq!(
                bin.received + bin.packet_losses.iter().sum::<u64>(),
                bin.intended,
                "{settings:?}"
            );
        }
        let lost = |cause: PacketLoss| {
            bins.iter()
                .map(|it| it.packet_losses[cause as usize])
                .sum::<u64>()
        };
        assert!(lost(cause) > 0, "{settings:?}: {bins:?}");
        // NR sends nothing after its delay budget, and holds no broadcast packet back for another.
        assert!(
            config == "lte-10mhz"
                || settings.cast == Audience::Unicast
                || lost(PacketLoss::Late) == 0,
            "{settings:?}: {bins:?}"
        );
    }
}

#[test]
fn time_spent_out_of_a_bin_is_not_between_two_receptions() {
    // On this road, oncoming vehicles leave the last bin and come back to it.
    let bins = drive(
        "n47-40mhz",
        &[],
        &Settings {
            vehicles: Some(20),
            length_m: Some(1090.0),
            seconds: 4.0,
            bin_m: 100,
            power_dbm: 33.0,
            ..STEP
        },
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
