//! Several radios in range of each other, which all have data at the same moment.

use std::sync::Arc;
use std::time::Duration;

use super::air::Air;
use super::{N47_20MHZ, plan, plan_of, to};
use crate::nr::Plan;
use crate::stack::Cast;

const N47_10MHZ: &str = include_str!("../../../../firmware-config/n47-10mhz.toml");

/// How long the packets of some runs took to each receiver, if under a second.
#[derive(Default)]
struct Deliveries {
    due: usize,
    times: Vec<Duration>,
}

impl Deliveries {
    /// Each of the first `senders` submits packets of `lens`, `gap_ms` after the one before.
    fn burst(&mut self, air: &mut Air, senders: usize, cast: Cast, lens: &[usize], gap_ms: u64) {
        air.radios.iter_mut().for_each(|it| it.received.clear());
        let (start, due) = (air.now, senders * lens.len() * (air.radios.len() - 1));
        let mut sent = Vec::new();
        for radio in 0..senders {
            for &len in lens {
                sent.push(air.submit(radio, to(0, cast), len, sent.len() as u64));
            }
            air.wait(gap_ms);
        }
        let count = |air: &Air| air.radios.iter().map(|it| it.received.len()).sum::<usize>();
        air.run(1000 - senders as u64 * gap_ms, |air| count(air) == due);
        for radio in &air.radios {
            for (n, (at, packet)) in radio.received.iter().enumerate() {
                assert!(sent.contains(&packet.bytes));
                assert!(radio.received[..n].iter().all(|it| it.1 != *packet));
                self.times.push(*at - start);
            }
        }
        self.due += due;
    }

    /// Checks the share that arrived, and returns the median time.
    fn check(mut self, case: &str, least_percent: usize) -> Duration {
        self.times.sort();
        let (count, due) = (self.times.len(), self.due);
        let [median, slowest] = [count / 2, count - 1].map(|n| self.times[n]);
        println!("{case}: {count} of {due}, median {median:?}, slowest {slowest:?}");
        assert!(100 * count >= least_percent * due, "{case}");
        median
    }
}

/// The last `known` radios have each been heard.
fn air(plan: &Arc<Plan>, radios: usize, known: usize, seed: u64) -> Air {
    let mut air = Air::new(plan.clone(), radios, false, seed);
    air.lead = 2 + seed as i64 % 3;
    for radio in radios - known..radios {
        air.submit(radio, to(0, Cast::Broadcast), 10, 0);
        air.wait(50);
    }
    air.wait(50);
    air
}

/// With nobody, one radio and everybody known at the start, in turn.
fn all_at_once(radios: usize, cast: Cast, lens: &[usize], gap_ms: u64) -> [Duration; 2] {
    [("20 MHz", N47_20MHZ), ("10 MHz", N47_10MHZ)].map(|(name, text)| {
        let (plan, mut deliveries) = (Arc::new(plan_of(text)), Deliveries::default());
        for seed in 0..18 {
            let air = &mut air(&plan, radios, [0, 1, radios][seed / 6], seed as u64);
            deliveries.burst(air, radios, cast, lens, gap_ms);
        }
        let (count, len) = (lens.len(), lens[0]);
        let case =
            format!("{radios} radios, {count} x {len} by {cast:?}, {gap_ms} ms apart, {name}");
        deliveries.check(&case, 99)
    })
}

#[test]
fn large_broadcasts_from_all_radios_arrive() {
    for radios in [3, 5, 8] {
        let medians = all_at_once(radios, Cast::Broadcast, &[8000], 0);
        assert!(medians.iter().all(|it| it.as_millis() < 400));
    }
}

#[test]
fn groupcast_bursts_from_all_members_arrive() {
    for radios in [3, 5] {
        let medians = all_at_once(radios, Cast::Groupcast, &[1000; 20], 0);
        assert!(medians.iter().all(|it| it.as_millis() < 300));
    }
}

#[test]
fn single_blocks_from_all_radios_arrive() {
    for (radios, len) in [(3, 100), (5, 400), (8, 800)] {
        all_at_once(radios, Cast::Broadcast, &[len], 0);
    }
}

#[test]
fn radios_join_a_channel_that_is_already_full() {
    all_at_once(4, Cast::Broadcast, &[8000; 4], 40);
}

#[test]
fn an_idle_third_radio_costs_two_senders_nothing() {
    let (plan, mut deliveries) = (Arc::new(plan("")), Deliveries::default());
    for seed in 0..20 {
        let air = &mut air(&plan, 3, 1, seed);
        for _ in 0..3 {
            deliveries.burst(air, 2, Cast::Broadcast, &[8000], 0);
            air.wait(300);
        }
    }
    deliveries.check("two of three", 100);
}

#[test]
fn two_radios_lose_nothing_in_slots_of_a_millisecond() {
    let text = N47_20MHZ.replace("scs_khz = 30", "scs_khz = 15");
    let text = text.replace("ssbs_per_period = 2", "ssbs_per_period = 1");
    let plan = Arc::new(plan_of(&text[..text.find("[pool.psfch]").unwrap()]));
    let mut deliveries = Deliveries::default();
    for seed in 0..90 {
        let air = &mut air(&plan, 2, seed as usize / 30, seed);
        deliveries.burst(air, 2, Cast::Broadcast, &[1, 1400, 8000], 0);
    }
    deliveries.check("15 kHz", 100);
}

#[test]
fn a_lone_packet_in_a_crowd_is_quick() {
    for radios in [3, 5, 8] {
        let mut air = air(&Arc::new(plan("")), radios, radios, 0);
        let mut deliveries = Deliveries::default();
        for _ in 0..11 {
            deliveries.burst(&mut air, 1, Cast::Broadcast, &[84], 0);
            air.wait(40);
        }
        let median = deliveries.check(&format!("one packet among {radios}"), 100);
        assert!(median < Duration::from_millis(10));
    }
}
