//! What whole radios send, and what arrives.

use std::sync::Arc;

use super::{EUROPE, TEN_MHZ, US, WITH_SLSS, plan};
use crate::event::{LtePssch, Record};
use crate::lte::Plan;
use crate::stack::decision::{Decision, Reason};
use crate::stack::testing::medium::Medium;
use crate::stack::{Cast, Destination, Layer2Id};
use crate::time::Slot;

type Air = Medium<Plan>;

/// It begins shortly before the DFN wraps.
fn medium(plan: Arc<Plan>, radios: usize) -> Air {
    let mut air = Air::new(plan, radios, false, 1);
    (air.slot, air.measures_rssi) = (Slot(9900), true);
    air
}

/// The packet's bytes follow from the present time.
fn broadcast(air: &mut Air, radio: usize, len: usize) -> Vec<u8> {
    let (id, cast) = (Layer2Id::BROADCAST, Cast::Broadcast);
    air.submit(radio, Destination { id, cast }, len, ms(air))
}

fn ms(air: &Air) -> u64 {
    air.now.as_millis() as u64
}

/// Whether each packet that radio 1 has came less than `budget` ms after it was made.
fn all_came_within(air: &Air, budget: u64) -> bool {
    air.radios[1].received.iter().all(|(at, packet)| {
        let at = at.as_millis() as u64;
        (at.saturating_sub(budget - 1)..=at).any(|made| {
            let mut start = [0; 8];
            fastrand::Rng::with_seed(made).fill(&mut start);
            packet.bytes.starts_with(&start)
        })
    })
}

struct Sent {
    slot: Slot,
    pssch: LtePssch,
    gain: f32,
}

fn log(air: &Air) -> Vec<Sent> {
    let sent = air.log.iter().map(|sent| match sent.record {
        Record::LtePssch(pssch) => Sent {
            slot: sent.slot,
            pssch,
            gain: sent.gain,
        },
        _ => panic!("not a PSSCH"),
    });
    sent.collect()
}

/// Every radio sends `bytes` each 100 ms, at a time of its own.
fn send_periodically(air: &mut Air, senders: usize, bytes: usize, duration_ms: u64) {
    air.run(duration_ms, |air| {
        for radio in 0..senders {
            if (ms(air) + 37 * radio as u64).is_multiple_of(100) {
                broadcast(air, radio, bytes);
            }
        }
        false
    });
}

#[test]
fn a_grant_keeps_its_resources_for_5_to_15_periods_and_announces_its_end() {
    let mut air = medium(plan(TEN_MHZ, ""), 2);
    send_periodically(&mut air, 1, 300, 200_000);
    let mut firsts = log(&air);
    firsts.retain(|it| it.pssch.sci1.retransmission == 0);
    let grants: Vec<_> = firsts
        .split_inclusive(|it| it.pssch.sci1.reservation == 0)
        .collect();
    let lengths = grants[..grants.len() - 1].iter().map(|grant| grant.len());
    assert_eq!((lengths.clone().min(), lengths.max()), (Some(5), Some(15)));
    for pair in grants.iter().flat_map(|grant| grant.windows(2)) {
        assert_eq!(pair[0].pssch.sci1.reservation, 1);
        assert_eq!(pair[0].slot.after(100), pair[1].slot);
        assert_eq!(pair[0].pssch.subchannel, pair[1].pssch.subchannel);
    }
    // 315 bytes take 18 PRBs at MCS 8, which hold 2536 bits.
    assert!(
        firsts
            .iter()
            .all(|it| (it.pssch.subchannels, it.pssch.sci1.mcs) == (2, 8))
    );
    assert!(air.radios[1].received.len() >= 1999 && all_came_within(&air, 101));
}

#[test]
fn the_two_transmissions_of_a_block_name_each_other_in_logical_subframes() {
    let mut air = medium(plan(WITH_SLSS, "time_bitmap = '1111011110111101'"), 1);
    send_periodically(&mut air, 1, 2500, 12_000);
    air.wait(300);
    let (subframes, mut pairs) = (air.plan.subframes(0), 0);
    let log = log(&air);
    for sent in &log {
        let Some((offset, subchannel)) = air.plan.other_transmission(&sent.pssch) else {
            continue;
        };
        let slot = subframes.slot(subframes.index_in_pool(sent.slot).unwrap() + offset);
        let other = log.iter().find(|it| it.slot == slot).unwrap();
        assert_eq!(other.pssch.subchannel, subchannel);
        assert_eq!(
            air.plan.other_transmission(&other.pssch),
            Some((-offset, sent.pssch.subchannel))
        );
        assert_eq!(other.pssch.sci1.reservation, sent.pssch.sci1.reservation);
        pairs += 1;
    }
    assert!(pairs > 600 && air.log.windows(2).all(|it| it[0].slot < it[1].slot));
}

#[test]
fn a_kept_grant_lasts_and_an_unused_or_narrow_one_ends() {
    let ends = |air: &Air, why| {
        let decisions = air.radios[0].decisions.iter();
        decisions
            .filter(|it| matches!(it, Decision::GrantEnded { reason, .. } if *reason == why))
            .count()
    };
    let mut air = medium(plan(US, ""), 1);
    send_periodically(&mut air, 1, 200, 300_000);
    let kept = air.radios[0]
        .decisions
        .iter()
        .filter(|it| matches!(it, Decision::GrantKept { .. }));
    let (kept, ended) = (kept.count() as f32, ends(&air, Reason::Counter) as f32);
    assert!((kept / (kept + ended) - 0.8).abs() < 0.07, "{kept} {ended}");

    for (keys, periods) in [("", 10), ("mode4 = { reselect_after = 2 }", 2)] {
        let mut air = medium(plan(TEN_MHZ, keys), 1);
        for bytes in [20, 600] {
            air.wait(150);
            broadcast(&mut air, 0, bytes);
        }
        air.wait(100 * periods - 1);
        assert_eq!(
            [Reason::TooSmall, Reason::Unused].map(|why| ends(&air, why)),
            [1, 0]
        );
        air.wait(102);
        assert_eq!(ends(&air, Reason::Unused), 1);
    }
}

#[test]
fn any_datagram_crosses_an_idle_channel() {
    let narrowest = TEN_MHZ
        .replace("prbs = 50", "prbs = 6")
        .replace("= 10 ", "= 6 ")
        .replace("= 5\n", "= 1\n");
    let apart = TEN_MHZ
        .replace("adjacent = true", "adjacent = false\npscch_start_prb = 40")
        .replace("= 10 ", "= 8 ");
    for (text, more) in [
        (TEN_MHZ, ""),
        (TEN_MHZ, "time_bitmap = '1000010000'"),
        (
            TEN_MHZ,
            "[link]\nformat = 1\nmax_mcs = 28\ntransmissions = 1",
        ),
        (TEN_MHZ, "[bearer]\nreservation_period_ms = 0"),
        (
            TEN_MHZ,
            "reservation_periods_ms = [20]\nmode4 = { sensing = false }",
        ),
        (WITH_SLSS, ""),
        (US, ""),
        (EUROPE, ""),
        (&narrowest, ""),
        (&apart, ""),
    ] {
        let mut air = medium(plan(text, more), 2);
        for (turn, len) in [8000, 1, 1, 8000, 1500, 64, 8000].into_iter().enumerate() {
            let sent = broadcast(&mut air, turn % 2, len);
            air.wait(2000);
            let received = std::mem::take(&mut air.radios[1 - turn % 2].received);
            assert!(
                received.len() == 1 && received[0].1.bytes == sent,
                "{len} bytes with {more:?}"
            );
        }
    }
}

#[test]
fn sensing_spares_most_collisions() {
    let [with, without] = ["", "mode4 = { sensing = false }"].map(|keys| {
        let mut air = medium(plan(TEN_MHZ, keys), 40);
        send_periodically(&mut air, 40, 300, 10_000);
        let log = log(&air);
        let span = |it: &Sent| it.pssch.subchannel..it.pssch.subchannel + it.pssch.subchannels;
        let collided = log.chunk_by(|a, b| a.slot == b.slot).map(|sent| {
            let meet = |a: &Sent, b: &Sent| span(a).any(|it| span(b).contains(&it));
            sent.iter()
                .filter(|a| sent.iter().filter(|b| meet(a, b)).count() > 1)
                .count()
        });
        collided.sum::<usize>() as f32 / log.len() as f32
    });
    assert!(with < without / 2.0);
}

#[test]
fn a_backlog_leaves_some_subframes_for_listening() {
    let mut air = medium(plan(TEN_MHZ, ""), 2);
    air.run(5000, |air| {
        while air.radios[0].ue.has_room() {
            broadcast(air, 0, 1400);
        }
        false
    });
    let mbit_per_s = air.radios[1].received.len() as f32 * 1400.0 * 8e-6 / 5.0;
    assert!(
        (1000..2500).contains(&air.log.len()) && mbit_per_s > 1.5,
        "{} {mbit_per_s}",
        air.log.len()
    );
}

#[test]
fn a_backlog_holds_8_processes() {
    let mut air = medium(plan(TEN_MHZ, "[link]\ntransmissions = 1"), 1);
    let mut most = 0;
    air.run(500, |air| {
        broadcast(air, 0, 1400);
        let [selected, sent] =
            ["resource_selections", "blocks_sent"].map(|name| air.radios[0].count(name));
        most = most.max(selected.saturating_sub(sent));
        false
    });
    assert_eq!(most, 8);
}

#[test]
fn no_packet_arrives_after_a_budget_of_its_own_and_each_is_counted() {
    for (budget, period) in [(10, 50), (20, 50), (100, 100), (100, 1)] {
        let keys = format!("[bearer]\ndelay_budget_ms = {budget}");
        let mut air = medium(plan(TEN_MHZ, &keys), 2);
        air.run(2000, |air| {
            if ms(air).is_multiple_of(period) && air.radios[0].ue.has_room() {
                broadcast(air, 0, 1000);
            }
            false
        });
        air.wait(200);
        let received = &air.radios[1].received;
        assert!(all_came_within(&air, budget));
        let expired = air.radios[0].count("layer2_dropped_expired");
        assert_eq!(expired > 0, period == 1, "{budget} {period}");
        assert_eq!(
            received.len() as u64 + expired,
            air.radios[0].count("layer2_packets_submitted")
        );
    }
}

#[test]
fn the_window_keeps_to_t1_and_t2_or_no_resource_is_selected() {
    // The budget, how much of it has passed, the lead, and the subframes from T1 to T2.
    for (budget, waited, lead, expected) in [
        (100, 0, 3, Some(97)),
        (100, 79, 3, Some(18)),
        (100, 80, 3, None),
        (10, 0, 4, Some(6)),
        (1000, 0, 4, Some(97)),
        (1000, 0, 9, Some(97)),
        (100, 79, 9, None),
    ] {
        let keys = format!("[bearer]\ndelay_budget_ms = {budget}");
        let closed = plan(TEN_MHZ, &format!("mode4 = {{ transmit = false }}\n{keys}"));
        let mut air = medium(closed, 1);
        air.lead = lead - 1;
        broadcast(&mut air, 0, 100);
        air.wait(waited);
        air.radios[0].ue.reconfigure(plan(TEN_MHZ, &keys).into());
        air.wait(200);
        let window = air.radios[0].decisions.iter().find_map(|it| match it {
            Decision::ResourceSelected { window_slots, .. } => Some(*window_slots),
            _ => None,
        });
        assert_eq!(window, expected, "{budget} {waited} {lead}");
    }
}

/// TS 103 574 allows priority 5 a CR of 0.03 above a CBR of 0.3, and 0.006 above 0.65.
#[test]
fn the_european_limits_bound_the_occupancy_in_every_second() {
    for (jammed, most) in [(2u8, 150), (4, 30)] {
        let mut air = medium(plan(EUROPE, ""), 1);
        air.jammed = 0..10 * usize::from(jammed);
        air.wait(200);
        assert_eq!(
            air.radios[0].ue.channel_busy_ratio(0),
            Some(f32::from(jammed) / 5.0)
        );
        send_periodically(&mut air, 1, 2000, 5000);
        let log = log(&air);
        let in_second_up_to = |last: &Sent| -> u32 {
            let is_within = |it: &&Sent| (0..1000).contains(&(last.slot.0 - it.slot.0));
            log.iter()
                .filter(is_within)
                .map(|it| u32::from(it.pssch.subchannels))
                .sum()
        };
        assert_eq!(log.iter().map(in_second_up_to).max(), Some(most));
        let decisions = &air.radios[0].decisions;
        assert!(
            decisions
                .iter()
                .any(|it| matches!(it, Decision::CongestionLimit { .. }))
        );
    }
}

#[test]
fn the_us_profile_keeps_to_its_mcs_and_shares_23_dbm_with_a_boosted_pscch() {
    let mut air = medium(plan(US, ""), 1);
    for bytes in (10..2000).step_by(30) {
        air.wait(200);
        broadcast(&mut air, 0, bytes);
    }
    let mut used: Vec<_> = log(&air).iter().map(|it| it.pssch.sci1.mcs).collect();
    used.sort_unstable();
    used.dedup();
    assert_eq!(used, [5, 6, 7, 11]);
    for Sent { pssch, gain, .. } in &log(&air) {
        // Without calibration, the carrier's 100 PRBs at a gain of 1 count as 23 dBm.
        let prbs = air.plan.data_prbs(0, pssch.subchannels).unwrap() as f32 + 2.0 * 10f32.powf(0.3);
        assert!((gain * gain * prbs - 100.0).abs() < 0.1);
        assert!(pssch.pscch_boost && pssch.subchannels >= 2 && pssch.sci1.priority == 4);
    }
}

#[test]
fn any_width_has_the_whole_power_and_a_receive_only_pool_carries_nothing() {
    let second = "[[pool]]\nstart_prb = 0\nsubchannel_size = 10\nsubchannels = 5\nadjacent = true";
    let keys = format!(
        "time_bitmap = '1010101010'\nmode4 = {{ transmit = false }}\n{second}\ntime_bitmap = '0101010101'"
    );
    let mut air = medium(plan(TEN_MHZ, &keys), 1);
    for bytes in [20, 300, 1000] {
        broadcast(&mut air, 0, bytes);
        air.wait(200);
    }
    let mut widths: Vec<_> = log(&air).iter().map(|it| it.pssch.subchannels).collect();
    widths.dedup();
    assert_eq!(widths, [1, 2, 5]);
    for Sent { pssch, gain, .. } in &log(&air) {
        // The carrier's 50 PRBs at a gain of 1 are the whole power.
        let prbs = air.plan.data_prbs(1, pssch.subchannels).unwrap() as f32 + 2.0 * 10f32.powf(0.3);
        assert!((gain * gain * prbs - 50.0).abs() < 0.1, "{gain} on {prbs}");
        assert_eq!(pssch.pool, 1);
    }
}

#[test]
fn packets_outlast_a_change_of_timing_or_of_pools_and_no_pool_is_told() {
    let mut air = medium(plan(TEN_MHZ, "mode4 = { transmit = false }"), 2);
    let sent = broadcast(&mut air, 0, 100);
    air.wait(200);
    let is_told = |it: &Decision| {
        matches!(
            it,
            Decision::CannotSend {
                reason: Reason::NoPool,
                ..
            }
        )
    };
    assert_eq!(
        air.radios[0]
            .decisions
            .iter()
            .filter(|it| is_told(it))
            .count(),
        1
    );
    air.radios[0].ue.reconfigure(plan(TEN_MHZ, "").into());
    air.wait(1);
    air.radios[0].ue.retime();
    air.wait(30);
    assert!(
        air.radios[1]
            .received
            .iter()
            .map(|it| &it.1.bytes)
            .eq([&sent])
    );
}

#[test]
fn lte64_6_mcs_limits_cover_64qam() {
    // The top MCS holds 1,400 bytes on three sub-channels; a limit moves them to more.
    let link = "[link]\nformat = 1\nmax_mcs = 28\nmin_mcs = 21";
    let limit = "[[congestion.limit]]\nmax_mcs = 22";
    let proposed = "[proposals]\nlte_mcs_table = \"proposed\"\nlte_tbs_scaling = \"per-mcs\"";
    for (more, allowed) in [("", 23..=28), (limit, 21..=22), (proposed, 23..=28)] {
        let mut air = medium(plan(TEN_MHZ, &format!("{link}\n{more}")), 2);
        let sent = broadcast(&mut air, 0, 1400);
        air.wait(300);
        assert_eq!(air.radios[1].received[0].1.bytes, sent);
        assert!(
            log(&air)
                .iter()
                .all(|it| allowed.contains(&it.pssch.sci1.mcs)),
            "{more}"
        );
    }
}

#[test]
fn an_overload_of_packets_with_a_budget_does_not_fill_the_air_with_fragments() {
    let mut air = medium(plan(TEN_MHZ, "[bearer]\ndelay_budget_ms = 100"), 2);
    air.run(5000, |air| {
        if ms(air).is_multiple_of(10) {
            broadcast(air, 0, 5000);
        }
        false
    });
    let (received, sent) = (
        air.radios[1].received.len() as u64,
        air.radios[0].count("block_bytes_sent"),
    );
    // 500 are offered.
    assert!(
        received < 300 && 10 * 5000 * received > 7 * sent,
        "{received} {sent}"
    );
}
