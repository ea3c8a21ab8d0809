//! What whole radios send, and what arrives.

use super::air::{Air, Sent};
use super::{EUROPE, TEN_MHZ, US, WITH_SLSS, plan};
use crate::stack::decision::{Decision, Reason};

/// Every radio sends `bytes` each 100 ms, at a time of its own.
fn send_periodically(air: &mut Air, senders: usize, bytes: usize, ms: u64) {
    air.run(ms, |air| {
        for radio in 0..senders {
            if (air.ms + 37 * radio as u64).is_multiple_of(100) {
                air.submit(radio, bytes);
            }
        }
    });
}

fn first_transmissions(air: &Air) -> Vec<&Sent> {
    let is_first = |it: &&Sent| it.pssch.sci1.retransmission == 0;
    air.log.iter().filter(is_first).collect()
}

#[test]
fn a_grant_keeps_its_resources_for_5_to_15_periods_and_announces_its_end() {
    let mut air = Air::new(plan(TEN_MHZ, ""), 2, 1);
    send_periodically(&mut air, 1, 300, 200_000);
    let firsts = first_transmissions(&air);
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
    let received = &air.radios[1].received;
    assert!(received.len() >= 1999);
    for (at, packet) in received {
        assert!(at - u64::from_le_bytes(*packet.bytes.first_chunk().unwrap()) <= 100);
    }
}

#[test]
fn the_two_transmissions_of_a_block_name_each_other_in_logical_subframes() {
    let mut air = Air::new(plan(WITH_SLSS, "time_bitmap = '1111011110111101'"), 1, 1);
    send_periodically(&mut air, 1, 2500, 12_000);
    air.run(300, |_| {});
    let (subframes, mut pairs) = (air.plan.subframes(0), 0);
    for sent in &air.log {
        let Some((offset, subchannel)) = air.plan.other_transmission(&sent.pssch) else {
            continue;
        };
        let slot = subframes.slot(subframes.index_in_pool(sent.slot).unwrap() + offset);
        let other = air.log.iter().find(|it| it.slot == slot).unwrap();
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
    let mut air = Air::new(plan(US, ""), 1, 1);
    send_periodically(&mut air, 1, 200, 300_000);
    let kept = air.radios[0]
        .decisions
        .iter()
        .filter(|it| matches!(it, Decision::GrantKept { .. }));
    let (kept, ended) = (kept.count() as f32, ends(&air, Reason::Counter) as f32);
    assert!((kept / (kept + ended) - 0.8).abs() < 0.07, "{kept} {ended}");

    for (keys, periods) in [("", 10), ("mode4 = { reselect_after = 2 }", 2)] {
        let mut air = Air::new(plan(TEN_MHZ, keys), 1, 1);
        for bytes in [20, 600] {
            air.run(150, |_| {});
            air.submit(0, bytes);
        }
        air.run(100 * periods - 1, |_| {});
        assert_eq!(
            [Reason::TooSmall, Reason::Unused].map(|why| ends(&air, why)),
            [1, 0]
        );
        air.run(102, |_| {});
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
        let mut air = Air::new(plan(text, more), 2, 1);
        for (turn, len) in [8000, 1, 1, 8000, 1500, 64, 8000].into_iter().enumerate() {
            let sent = air.submit(turn % 2, len);
            air.run(2000, |_| {});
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
        let mut air = Air::new(plan(TEN_MHZ, keys), 40, 1);
        send_periodically(&mut air, 40, 300, 10_000);
        let collided =
            air.log.iter().filter(|it| it.collided).count() as f32 / air.log.len() as f32;
        let received: usize = air.radios.iter().map(|radio| radio.received.len()).sum();
        let (delivered, cbr) = (
            received as f32 / (40.0 * 39.0 * 99.5),
            air.radios[0].ue.channel_busy_ratio(0),
        );
        println!("{keys:?}: {collided:.3} collide, {delivered:.3} delivered, CBR {cbr:?}");
        collided
    });
    assert!(with < without / 2.0);
}

#[test]
fn a_backlog_leaves_some_subframes_for_listening() {
    let mut air = Air::new(plan(TEN_MHZ, ""), 2, 1);
    air.run(5000, |air| {
        while air.radios[0].ue.has_room() {
            air.submit(0, 1400);
        }
    });
    let mbit_per_s = air.radios[1].received.len() as f32 * 1400.0 * 8e-6 / 5.0;
    println!(
        "{} subframes of 5000, {mbit_per_s:.1} Mbit/s",
        air.log.len()
    );
    assert!((1000..2500).contains(&air.log.len()) && mbit_per_s > 1.5);
}

#[test]
fn a_backlog_holds_8_processes() {
    let mut air = Air::new(plan(TEN_MHZ, "[link]\ntransmissions = 1"), 1, 1);
    let mut most = 0;
    air.run(500, |air| {
        air.submit(0, 1400);
        let [selected, sent] =
            ["resource_selections", "blocks_sent"].map(|name| air.counter(0, name));
        most = most.max(selected.saturating_sub(sent));
    });
    assert_eq!(most, 8);
}

#[test]
fn no_packet_arrives_after_a_budget_of_its_own_and_each_is_counted() {
    for (budget, period) in [(10, 50), (20, 50), (100, 100), (100, 1)] {
        let keys = format!("[bearer]\ndelay_budget_ms = {budget}");
        let mut air = Air::new(plan(TEN_MHZ, &keys), 2, 1);
        air.run(2000, |air| {
            if air.ms % period == 0 && air.radios[0].ue.has_room() {
                air.submit(0, 1000);
            }
        });
        air.run(200, |_| {});
        let received = &air.radios[1].received;
        for (at, packet) in received {
            assert!(at - u64::from_le_bytes(*packet.bytes.first_chunk().unwrap()) < budget);
        }
        let expired = air.counter(0, "layer2_dropped_expired");
        assert_eq!(expired > 0, period == 1, "{budget} {period}");
        assert_eq!(
            received.len() as u64 + expired,
            air.counter(0, "layer2_packets_submitted")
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
        let mut air = Air::new(closed, 1, 1);
        air.lead = lead;
        air.submit(0, 100);
        air.run(waited, |_| {});
        air.radios[0].ue.reconfigure(plan(TEN_MHZ, &keys));
        air.run(200, |_| {});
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
    for (jammed, most) in [(2, 150), (4, 30)] {
        let mut air = Air::new(plan(EUROPE, ""), 1, 1);
        air.jammed = jammed;
        air.run(200, |_| {});
        assert_eq!(
            air.radios[0].ue.channel_busy_ratio(0),
            Some(f32::from(jammed) / 5.0)
        );
        send_periodically(&mut air, 1, 2000, 5000);
        let in_second_up_to = |last: &Sent| -> u32 {
            let is_within = |it: &&Sent| (0..1000).contains(&(last.slot.0 - it.slot.0));
            air.log
                .iter()
                .filter(is_within)
                .map(|it| u32::from(it.pssch.subchannels))
                .sum()
        };
        assert_eq!(air.log.iter().map(in_second_up_to).max(), Some(most));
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
    let mut air = Air::new(plan(US, ""), 1, 1);
    for bytes in (10..2000).step_by(30) {
        air.run(200, |_| {});
        air.submit(0, bytes);
    }
    let mut used: Vec<_> = air.log.iter().map(|it| it.pssch.sci1.mcs).collect();
    used.sort_unstable();
    used.dedup();
    assert_eq!(used, [5, 6, 7, 11]);
    for Sent { pssch, gain, .. } in &air.log {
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
    let mut air = Air::new(plan(TEN_MHZ, &keys), 1, 1);
    for bytes in [20, 300, 1000] {
        air.submit(0, bytes);
        air.run(200, |_| {});
    }
    let mut widths: Vec<_> = air.log.iter().map(|it| it.pssch.subchannels).collect();
    widths.dedup();
    assert_eq!(widths, [1, 2, 5]);
    for Sent { pssch, gain, .. } in &air.log {
        // The carrier's 50 PRBs at a gain of 1 are the whole power.
        let prbs = air.plan.data_prbs(1, pssch.subchannels).unwrap() as f32 + 2.0 * 10f32.powf(0.3);
        assert!((gain * gain * prbs - 50.0).abs() < 0.1, "{gain} on {prbs}");
        assert_eq!(pssch.pool, 1);
    }
}

#[test]
fn packets_outlast_a_change_of_timing_or_of_pools_and_no_pool_is_told() {
    let mut air = Air::new(plan(TEN_MHZ, "mode4 = { transmit = false }"), 2, 1);
    let sent = air.submit(0, 100);
    air.run(200, |_| {});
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
    air.radios[0].ue.reconfigure(plan(TEN_MHZ, ""));
    air.run(1, |_| {});
    air.radios[0].ue.retime();
    air.run(30, |_| {});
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
        let mut air = Air::new(plan(TEN_MHZ, &format!("{link}\n{more}")), 2, 1);
        let sent = air.submit(0, 1400);
        air.run(300, |_| {});
        assert_eq!(air.radios[1].received[0].1.bytes, sent);
        assert!(
            air.log
                .iter()
                .all(|it| allowed.contains(&it.pssch.sci1.mcs)),
            "{more}"
        );
    }
}
