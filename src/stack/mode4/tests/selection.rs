//! Cases worked from TS 36.213 14.1.1.6. The request is in subframe 2000, for 2001 to 2100.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::{TEN_MHZ, plan};
use crate::event::{LtePssch, LteSci, Measurements, Record};
use crate::lte::Plan;
use crate::phy::{Detection, Rssi, SlotReport};
use crate::stack::mode4::selection::{ResourceSelector, SelectedResources};
use crate::stack::sensing::Query;
use crate::time::Slot;

fn query(width: u8) -> Query {
    Query {
        now: 2000,
        window: 2001..=2100,
        horizon_ms: 100.0,
        priority: 5,
        width,
        periodic: Some((100, 50)),
    }
}

/// An SCI for two sub-channels from `subchannel` on, whose other transmission starts at 3.
fn hear(
    selector: &mut ResourceSelector,
    plan: &Plan,
    (slot, subchannel): (i64, u8),
    sci: LteSci,
    dbm: f32,
) {
    let record = Record::LtePssch(LtePssch {
        subchannel,
        subchannels: 2,
        sci1: LteSci {
            frequency_assignment: 8,
            ..sci
        },
        ..LtePssch::default()
    });
    let mut report = SlotReport::with_capacity(1, 0, 0);
    report
        .heard
        .push(Detection::new(record, Measurements::default()));
    selector.sense(plan, Slot(slot), &report, dbm);
}

fn sci(reservation: u8, time_gap: u8, retransmission: u8) -> LteSci {
    LteSci {
        reservation,
        time_gap,
        retransmission,
        ..LteSci::default()
    }
}

fn choose(selector: &mut ResourceSelector, query: &Query, seed: u64) -> SelectedResources {
    let choice = selector.choose(query, |_| true, |_| true, false, &mut Rng::with_seed(seed));
    choice.unwrap()
}

/// The candidates that 8,000 draws never give.
fn never_drawn(selector: &mut ResourceSelector, query: &Query) -> Vec<(i64, u8)> {
    let places = |index| (0..=5 - query.width).map(move |subchannel| (index, subchannel));
    let mut left: BTreeSet<_> = query.window.clone().flat_map(places).collect();
    for seed in 0..8000 {
        let first = choose(selector, query, seed).first;
        left.remove(&(first.index, first.subchannel));
    }
    left.into_iter().collect()
}

#[test]
fn an_sci_reserves_both_its_transmissions_in_the_next_period() {
    let plan = plan(TEN_MHZ, "mode4 = { rsrp_threshold_dbm = -100 }");
    let mut selector = ResourceSelector::new(&plan, 0);
    // At 300 ms it comes back in 2150, which our second period would meet from 2050.
    hear(&mut selector, &plan, (1850, 0), sci(3, 0, 0), -90.0);
    hear(&mut selector, &plan, (1890, 0), sci(1, 0, 0), -90.0);
    hear(&mut selector, &plan, (1920, 0), sci(1, 4, 1), -90.0);
    hear(&mut selector, &plan, (1930, 0), sci(1, 0, 0), -101.0);
    // A period of 50 ms comes round twice, and a block without one still has its retransmission.
    hear(&mut selector, &plan, (1990, 3), sci(11, 0, 0), -90.0);
    hear(&mut selector, &plan, (1999, 0), sci(0, 9, 0), -90.0);
    let taken = [
        (2008, 3),
        (2016, 3),
        (2020, 0),
        (2040, 3),
        (2050, 0),
        (2090, 3),
    ];
    let expected: Vec<_> = taken
        .into_iter()
        .flat_map(|(y, x)| [(y, x), (y, x + 1)])
        .collect();
    assert_eq!(never_drawn(&mut selector, &query(1)), expected);
}

#[test]
fn a_subframe_in_which_we_sent_rules_out_each_allowed_period_after_it() {
    let plan = plan(TEN_MHZ, "reservation_periods_ms = [20, 100]");
    let mut selector = ResourceSelector::new(&plan, 0);
    selector.mark_half_duplex(1933);
    selector.mark_half_duplex(1985);
    let expected = [2005, 2025, 2033, 2045, 2065, 2085].map(|index| (index, 0));
    assert_eq!(never_drawn(&mut selector, &query(5)), expected);
}

#[test]
fn thresholds_rise_by_3_db_until_a_fifth_is_left() {
    let plan = plan(TEN_MHZ, "mode4 = { rsrp_threshold_dbm = -100 }");
    let mut selector = ResourceSelector::new(&plan, 0);
    for slot in 1901..2000 {
        let dbm = if slot < 1916 {
            -98.0
        } else if slot < 1931 {
            -92.0
        } else {
            -60.0
        };
        hear(&mut selector, &plan, (slot, 0), sci(1, 0, 0), dbm);
    }
    let choice = choose(&mut selector, &query(5), 1);
    assert_eq!(
        (
            choice.candidates,
            choice.available,
            choice.threshold_raised_db
        ),
        (100, 31, 9)
    );
}

#[test]
fn only_the_fifth_with_the_least_rssi_is_drawn_from() {
    let plan = plan(TEN_MHZ, "");
    let mut selector = ResourceSelector::new(&plan, 0);
    for slot in 0..2000 {
        let mut report = SlotReport::with_capacity(5, 0, 0);
        for subchannel in 0..5 {
            // One burst in ten outweighs 19 dB in a linear mean, unless it is over a second old.
            let dbfs = match slot {
                1503 | 904 => -60.0,
                _ => -100.0 + (slot % 100) as f32 / 4.0,
            };
            report.rssi.push(Rssi {
                pool: 0,
                subchannel,
                dbfs,
            });
        }
        selector.sense(&plan, Slot(slot), &report, 0.0);
    }
    let expected = [2003].into_iter().chain(2021..2100).map(|index| (index, 0));
    assert_eq!(
        never_drawn(&mut selector, &query(5)),
        Vec::from_iter(expected)
    );
}

#[test]
fn the_subframes_of_our_other_grants_count_in_both_fifths() {
    let plan = plan(TEN_MHZ, "");
    let mut selector = ResourceSelector::new(&plan, 0);
    for slot in 1901..=2000 {
        let mut report = SlotReport::with_capacity(1, 0, 0);
        report.rssi.push(Rssi {
            pool: 0,
            subchannel: 0,
            dbfs: -100.0 + (slot - 1900) as f32 / 4.0,
        });
        selector.sense(&plan, Slot(slot), &report, 0.0);
    }
    // S_B is 2001 to 2020, of which our grants leave the last two.
    let draw = |seed| {
        let mut random = Rng::with_seed(seed);
        let choice = selector.choose(&query(5), |_| true, |it| it > 2018, false, &mut random);
        choice.map(|it| (it.candidates, it.first.index)).unwrap()
    };
    let drawn: BTreeSet<_> = (0..100).map(draw).collect();
    assert_eq!(drawn, [(100, 2019), (100, 2020)].into());
}
