//! Many radios on one channel.

use super::Air;
use super::{N47_20MHZ, plan, plan_of, saturate, to};
use crate::event::{CastType, Record, Sci2Format};
use crate::stack::ue::Decision;
use crate::stack::{Cast, Position};

/// Twenty radios each broadcast 200 bytes every 16 ms, twice, on two sub-channels. Returns the
/// share of the pool that they take, and the share of their transmissions that collide.
fn collisions(sensing: bool, bearer: &str) -> (f64, f64) {
    let text = N47_20MHZ.replace("[0, 100]", "[0, 16]");
    let more = format!(
        "[pool.mode2]\nsensing = {sensing}\n[link]\nmin_subchannels = 2\nmax_subchannels = 2\n[[bearer]]\ndelay_budget_ms = 32\n{bearer}"
    );
    let mut air = Air::new(plan_of(&(text + &more)), 20, false, 9);
    // On a road, 20 m apart.
    air.snr_db = Box::new(|a, b| 70.0 - 22.0 * (1.0 + 20.0 * a.abs_diff(b) as f32).log10());
    let (start, mut number) = (air.slot, 0);
    air.run(1500, |air| {
        let phase = (air.slot.0 - start.0) as usize % 32;
        for radio in (0..20).filter(|radio| radio * 13 % 32 == phase) {
            number += 1;
            air.submit(radio, to(0, Cast::Broadcast), 200, number);
        }
        false
    });
    let settled = start.after(600);
    let sent: Vec<_> = air
        .psschs()
        .filter(|(sent, _)| sent.slot >= settled)
        .collect();
    let collided = sent.chunk_by(|a, b| a.0.slot == b.0.slot).map(|slot| {
        let overlaps = |x: u8| {
            slot.iter()
                .filter(|(_, it)| it.subchannel.abs_diff(x) < 2)
                .count()
                > 1
        };
        slot.iter()
            .filter(|(_, it)| overlaps(it.subchannel))
            .count()
    });
    let cells = 5.0 * (air.slot.0 - settled.0) as f64;
    (
        2.0 * sent.len() as f64 / cells,
        collided.sum::<usize>() as f64 / sent.len() as f64,
    )
}

#[test]
fn sensing_has_under_half_the_collisions_of_random_selection() {
    for (bearer, share) in [("reservation_period_ms = 16", 0.5), ("", 0.9)] {
        let [(load, sensed), (random_load, random)] =
            [true, false].map(|on| collisions(on, bearer));
        println!(
            "{bearer:?}: {sensed:.3} at a load of {load:.3}; at random {random:.3} at {random_load:.3}"
        );
        assert!(
            [load, random_load]
                .iter()
                .all(|load| (0.46..0.54).contains(load))
        );
        assert!(sensed < share * random);
    }
}

fn north(metres: f64) -> Option<Position> {
    Some(Position {
        latitude_deg: 48.137 + metres / 111_200.0,
        longitude_deg: 11.575,
        speed_m_per_s: None,
    })
}

#[test]
fn a_nack_only_receiver_beyond_the_range_stays_silent() {
    for (metres, is_within) in [(150.0, true), (260.0, false)] {
        let more = "[link]\nmin_mcs = 11\nmin_subchannels = 5\n[[bearer]]\ncasts = [\"groupcast\"]\nrange_m = 200";
        let mut air = Air::new(plan(more), 2, true, 10);
        (air.radios[0].position, air.radios[1].position) = (north(0.0), north(metres));
        // Enough for the SCI, but not for one transmission of the block.
        air.snr_db = Box::new(|_, _| 1.5);
        let bytes = air.submit(0, to(1, Cast::Groupcast), 600, 0);
        air.wait(100);
        let zone = Sci2Format::B {
            zone_id: 3818,
            range_index: 7,
        };
        assert!(air.psschs().all(|(_, it)| it.sci2.unwrap().format == zone));
        let nacks = air
            .log
            .iter()
            .filter(|sent| matches!(sent.record, Record::Psfch(_)))
            .count();
        assert_eq!(air.psschs().count(), 1 + nacks);
        assert_eq!([nacks > 0, air.has_received(1, &bytes)], [is_within; 2]);
        assert_eq!(
            air.radios[1].count("nacks_beyond_range"),
            u64::from(!is_within)
        );
    }
}

#[test]
fn psfch_4_option_2_needs_room_and_waits_for_every_member() {
    // A sub-channel has four PSFCH resources.
    for (members, cast_type) in [
        (4, CastType::GroupcastAckNack),
        (5, CastType::GroupcastNackOnly),
    ] {
        let mut air = Air::new(plan(""), members, true, 11);
        air.snr_db = Box::new(|a, b| if a == 3 || b == 3 { 0.5 } else { 30.0 });
        let bytes = air.submit(1, to(0, Cast::Groupcast), 600, 0);
        air.wait(100);
        assert!(
            air.psschs()
                .all(|(_, it)| it.sci2.unwrap().cast_type() == cast_type)
        );
        assert!(
            [0, 2, 3]
                .iter()
                .all(|&radio| air.has_received(radio, &bytes))
        );
        let sender = &air.radios[1];
        assert!(sender.count("nacks_heard") > 0);
        if members == 4 {
            assert_eq!(
                [
                    sender.count("acks_heard"),
                    sender.count("blocks_acknowledged")
                ],
                [3, 1]
            );
            assert_eq!(sender.count("retransmissions"), sender.count("nacks_heard"));
        }
    }
}

#[test]
fn congestion_limits_hold() {
    let limits = "[[congestion.limit]]\nup_to_cbr = 0.001\n\
                  [[congestion.limit]]\ncr_limit = 0.03\nmin_mcs = 5\nmax_subchannels = 3\n\
                  max_transmissions = 1\nmax_power_dbm = 10";
    let mut air = Air::new(plan(limits), 2, false, 12);
    air.measures_rssi = true;
    air.snr_db = Box::new(|_, _| 45.0);
    saturate(&mut air, 2, Cast::Broadcast, 600, |_| {});
    let decisions = &air.radios[0].decisions;
    assert!(
        decisions
            .iter()
            .any(|it| matches!(it, Decision::CongestionLevel { limit: Some(1), .. }))
    );
    assert!(
        decisions
            .iter()
            .any(|it| matches!(it, Decision::CongestionLimit { cr_limit: 0.03, .. }))
    );

    let limited = "[pool.congestion]\ndefault_cbr = 0.5\n".to_owned() + limits;
    let mut air = Air::new(plan(&limited), 2, false, 12);
    saturate(&mut air, 1, Cast::Broadcast, 2500, |_| {});
    let sent: Vec<_> = air.psschs().collect();
    let used_by = |end: i64| -> u32 {
        let within = sent
            .iter()
            .filter(|(sent, _)| (0..2000).contains(&(end - sent.slot.0)));
        within.map(|(_, it)| u32::from(it.subchannels)).sum()
    };
    let most = sent
        .iter()
        .map(|(sent, _)| used_by(sent.slot.0))
        .max()
        .unwrap();
    // 3% of about 9940 cells.
    assert!((290..=298).contains(&most), "{most}");
    assert!(
        sent.iter()
            .all(|(sent, it)| it.subchannels <= 3 && it.sci1.mcs >= 5 && sent.gain < 0.6)
    );
    assert_eq!(air.radios[0].count("retransmissions"), 0);
}
