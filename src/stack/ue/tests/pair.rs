//! Two radios with no keys set.

use std::time::Duration;

use super::air::Air;
use super::{plan, to};
use crate::stack::Cast;

fn has_received(air: &Air, radio: usize, bytes: &[u8]) -> bool {
    (air.radios[radio].received.iter()).any(|(_, packet)| packet.bytes == bytes)
}

/// Keeps the queues of the first `senders` full. Returns the Mbit/s that each of them delivered.
fn saturate(
    air: &mut Air,
    senders: usize,
    cast: Cast,
    ms: u64,
    mut also: impl FnMut(&mut Air),
) -> Vec<f64> {
    let (start, mut number) = (air.now, 0);
    air.run(ms, |air| {
        for radio in 0..senders {
            while air.radios[radio].ue.has_room() {
                number += 1;
                air.submit(radio, to(1 - radio, cast), 1400, number);
            }
        }
        also(air);
        false
    });
    let rate = |radio: usize| {
        let received = air.radios[1 - radio].received.iter();
        received.filter(|(at, _)| *at >= start).count() as f64 * 1400.0 * 8e-3 / ms as f64
    };
    (0..senders).map(rate).collect()
}

#[test]
fn saturated_unicast_is_fast_and_lets_acknowledgements_through() {
    let mut air = Air::new(plan(""), 2, false, 1);
    // As TCP does: 60 bytes for every second packet.
    let mut acks = 0;
    let rate = saturate(&mut air, 1, Cast::Unicast, 1000, |air| {
        while acks < air.radios[1].received.len() / 2 {
            acks += 1;
            air.submit(1, to(0, Cast::Unicast), 60, acks as u64);
        }
    })[0];
    let carried = 1400.0 * air.radios[1].received.len() as f64
        / air.radios[0].count("block_bytes_sent") as f64;
    println!(
        "{rate:.1} Mbit/s, {carried:.3} of the blocks; {acks} {}",
        air.radios[0].received.len()
    );
    assert!(rate > 35.0 && carried > 0.9);
    assert!(air.radios[0].received.len() + 100 > acks);
    assert!(
        air.radios
            .iter()
            .all(|radio| radio.count("link_failures") == 0)
    );
}

#[test]
fn two_saturated_radios_share_the_channel() {
    for (cast, least) in [
        (Cast::Unicast, 20.0),
        (Cast::Groupcast, 2.0),
        (Cast::Broadcast, 2.0),
    ] {
        let mut air = Air::new(plan(""), 2, false, 2);
        let rates = saturate(&mut air, 2, cast, 600, |_| {});
        println!("{cast:?}: {rates:.1?} Mbit/s");
        assert!(rates.iter().all(|&rate| rate > least));
        for (sender, receiver) in [(0, 1), (1, 0)] {
            // All but the blocks that are still on their way.
            let sent = air.radios[sender].count("blocks_sent");
            assert!(air.radios[receiver].count("blocks_received") + 4 >= sent);
            assert_eq!(air.radios[sender].count("link_failures"), 0);
        }
    }
}

#[test]
fn a_ping_is_quick_small_and_robust() {
    let mut air = Air::new(plan(""), 2, false, 3);
    let mut times = Vec::new();
    for number in 0..40 {
        let (from, peer) = (number % 2, 1 - number % 2);
        let bytes = air.submit(from, to(peer, Cast::Unicast), 84, number as u64);
        times.push(air.run(200, |air| has_received(air, peer, &bytes)));
        air.wait(if from == 0 { 0 } else { 100 });
    }
    let mean = times[1..].iter().sum::<Duration>() / 39;
    println!("first {:?}, then {mean:?}", times[0]);
    assert!(times[0] < Duration::from_millis(40) && mean < Duration::from_millis(10));
    assert!(
        air.psschs()
            .all(|(_, pssch)| pssch.subchannels == 1 && pssch.sci1.mcs < 16)
    );
}
