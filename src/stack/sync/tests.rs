use super::*;
use crate::config::nr::SsbAllocation;
use crate::config::timing::SyncPriority;
use crate::nr::testing::example_config;

const GNSS: ExternalReferences = ExternalReferences {
    gnss: true,
    cell: false,
    clock: true,
};
const NOTHING: ExternalReferences = ExternalReferences {
    gnss: false,
    cell: false,
    clock: false,
};
/// One slot of each allocation.
const SLOTS: [i64; 3] = [2, 100, 200];

fn slots(allocations: usize) -> SsbSlots {
    let mut config = example_config();
    let [first, second, third] = SLOTS.map(|offset| SsbAllocation {
        ssbs_per_period: 1,
        offset_slots: offset as usize,
        interval_slots: 0,
    });
    let sync = config.sync.as_mut().unwrap();
    (sync.first, sync.second, sync.third) = (
        first,
        (allocations > 1).then_some(second),
        (allocations > 2).then_some(third),
    );
    SsbSlots::new(&config)
}

fn selector(allocations: usize, seed: u64) -> SyncSelector {
    SyncSelector::new(
        TimingRules::default(),
        Policy::Auto,
        slots(allocations),
        seed,
    )
}

fn ssb(slss_id: u16, in_coverage: bool) -> Ssb {
    Ssb {
        slss_id,
        in_coverage,
        tdd_config: 0xfff,
    }
}

fn ms(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

#[test]
fn groups_are_those_of_the_clause() {
    let radio = |id, in_coverage, allocation| {
        SyncSource::Radio(SyncRefUe {
            timing: 1,
            ssb: ssb(id, in_coverage),
            allocation: Some(allocation),
        })
    };
    let rules = [
        (SyncPriority::Gnss, true),
        (SyncPriority::Gnss, false),
        (SyncPriority::Cell, false),
    ]
    .map(|(priority, cell_as_reference)| TimingRules {
        priority,
        cell_as_reference,
        ..TimingRules::default()
    });
    // Without sl-NbAsSync the clause numbers the last group 3; only the order matters.
    for (source, groups) in [
        (SyncSource::Gnss, [Some(0), Some(0), Some(3)]),
        (radio(0, true, 0), [Some(1), Some(1), Some(4)]),
        (radio(0, false, 2), [Some(1), Some(1), Some(4)]),
        (radio(0, false, 1), [Some(2), Some(2), Some(5)]),
        (radio(337, false, 1), [Some(2), Some(2), Some(5)]),
        (SyncSource::Cell, [Some(3), None, Some(0)]),
        (radio(335, true, 0), [Some(4), Some(6), Some(1)]),
        (radio(1, false, 1), [Some(5), Some(6), Some(2)]),
        (radio(336, false, 0), [Some(6); 3]),
        (radio(671, false, 0), [Some(6); 3]),
    ] {
        assert_eq!(
            rules.map(|rules| source.group(&rules)),
            groups,
            "{source:?}"
        );
    }
}

#[test]
fn a_chain_announces_what_the_clause_gives() {
    for (allocations, head, expected) in [
        (
            2,
            SyncSource::Gnss,
            [
                (0, true, 0),
                (0, false, 1),
                (336, false, 0),
                (336, false, 1),
            ],
        ),
        (
            3,
            SyncSource::Gnss,
            [
                (0, false, 2),
                (337, false, 1),
                (337, false, 0),
                (337, false, 1),
            ],
        ),
        (
            2,
            SyncSource::Cell,
            [
                (17, true, 0),
                (17, false, 1),
                (353, false, 0),
                (353, false, 1),
            ],
        ),
    ] {
        let rules = TimingRules {
            cell_slss_id: 17,
            ..TimingRules::default()
        };
        let first = SsbAssignment::of(head, &slots(allocations), &rules, 400);
        let chain = std::iter::successors(first, |heard| {
            Some(SsbAssignment::relaying(
                heard.ssb,
                Some(heard.allocation),
                &rules,
            ))
        });
        let chain: Vec<_> = chain
            .take(4)
            .map(|it| (it.ssb.slss_id, it.ssb.in_coverage, it.allocation))
            .collect();
        assert_eq!(chain, expected);
    }
}

#[test]
fn a_peer_must_be_stronger_by_the_hysteresis_after_filtering() {
    let mut selector = selector(2, 1);
    let mut period = |n: u64, second_dbm: f32| {
        selector.handle_ssb(ms(160 * n), 1, Slot(2), ssb(400, false), -90.0);
        if n > 0 {
            selector.handle_ssb(ms(160 * n), 1, Slot(2), ssb(500, false), second_dbm);
        }
        selector
            .update(ms(160 * n), NOTHING, Some(1))
            .map(|choice| (choice.reason, choice.rsrp_dbm))
    };
    assert_eq!(period(0, 0.0), Some((Reason::Found, Some(-90.0))));
    assert_eq!(period(1, -88.0), None);
    // With k = 4 a measurement has half the weight: -85, and then -83.5.
    assert_eq!(period(2, -82.0), None);
    assert_eq!(period(3, -82.0), Some((Reason::Stronger, Some(-83.5))));
}

#[test]
fn a_lost_reference_is_held_over_and_taken_back_when_it_returns() {
    let mut selector = selector(2, 1);
    let mut at = |time, available| {
        selector
            .update(ms(time), available, Some(1))
            .map(|it| (it.source, it.reason, it.holdover))
    };
    assert_eq!(at(0, GNSS), Some((SyncSource::Gnss, Reason::Found, false)));
    assert_eq!(
        at(100, NOTHING),
        Some((SyncSource::Gnss, Reason::Holdover, true))
    );
    assert_eq!(
        at(200, GNSS),
        Some((SyncSource::Gnss, Reason::Returned, false))
    );
    assert_eq!(at(300, NOTHING).map(|it| it.1), Some(Reason::Holdover));
    assert_eq!(at(1000, NOTHING), None);
    assert_eq!(
        at(1001, NOTHING),
        Some((SyncSource::Own, Reason::Lost, false))
    );
    assert_eq!(
        at(9000, GNSS),
        Some((SyncSource::Gnss, Reason::BetterGroup, false))
    );
}

#[test]
fn a_weak_radio_is_no_candidate_and_a_strong_one_is_not_relayed() {
    let rules = TimingRules {
        min_rsrp_dbm: -110.0,
        min_hysteresis_db: 3.0,
        relay_below_dbm: -80.0,
        ..TimingRules::default()
    };
    for (rsrp_dbm, expected) in [(-108.0, None), (-106.0, Some(Some(0))), (-79.0, Some(None))] {
        let mut selector = SyncSelector::new(rules, Policy::Follow, slots(2), 1);
        selector.handle_ssb(ms(900), 1, Slot(2), ssb(0, true), rsrp_dbm);
        assert_eq!(
            selector
                .update(ms(900), NOTHING, None)
                .map(|it| it.sends_slss_id),
            expected
        );
    }
}

#[test]
fn any_radio_beats_our_own_clock_at_once_and_the_slss_id_ranks_nothing() {
    for (first, second) in [(338, 671), (671, 338)] {
        let mut selector = selector(2, 1);
        selector.take_own_clock(ms(0));
        for period in 0..20 {
            let now = ms(5000 + 160 * period);
            selector.handle_ssb(now, 1, Slot(2), ssb(first, false), -90.0);
            // A second cluster, which grows from the weaker to the stronger.
            let dbm = if period < 19 { -91.0 } else { -70.0 };
            selector.handle_ssb(now, 2, Slot(2), ssb(second, false), dbm);
            let choice = selector.update(now, NOTHING, Some(period.min(1) as u32));
            let expected = match period {
                0 => Some((Reason::BetterGroup, Some(first))),
                19 => Some((Reason::Stronger, Some(second))),
                _ => None,
            };
            assert_eq!(choice.map(|it| (it.reason, it.sends_slss_id)), expected);
        }
        let choice = selector.update(ms(8600), NOTHING, Some(2)).unwrap();
        assert_eq!(
            (choice.holdover, choice.sends_slss_id),
            (true, Some(second))
        );
    }
}

/// A radio among others, in steps of one slot. Its timing is an offset in slots, and also its name.
struct Node {
    selector: SyncSelector,
    starts: i64,
    offset: Option<i64>,
}

/// Runs `nodes` for `slots`. `hears` gives a link's level, and `gnss` who has it when.
fn simulate(
    nodes: &mut [Node],
    slots: std::ops::Range<i64>,
    hears: impl Fn(usize, usize) -> Option<f32>,
    gnss: impl Fn(usize, i64) -> bool,
) {
    for slot in slots {
        let now = |node: &Node| Duration::from_micros(500 * (slot - node.starts) as u64);
        let assignment = |node: &mut Node| {
            node.offset
                .and_then(|offset| Some((offset, node.selector.ssb_to_send(Slot(slot + offset))?)))
        };
        let sent: Vec<_> = nodes.iter_mut().map(assignment).collect();
        for (index, node) in nodes
            .iter_mut()
            .enumerate()
            .filter(|(_, node)| slot >= node.starts)
        {
            let arrivals = sent
                .iter()
                .enumerate()
                .filter_map(|(from, sent)| Some(((*sent)?, hears(from, index)?)));
            // The receiver decodes the strongest block of each S-PSS, through 4 dB of the other.
            let arrivals: Vec<_> = arrivals.filter(|_| sent[index].is_none()).collect();
            let least_dbm = arrivals
                .iter()
                .map(|(_, dbm)| dbm - 4.0)
                .fold(f32::MIN, f32::max);
            for set in 0..2 {
                let of_set = arrivals
                    .iter()
                    .filter(|((_, ssb), dbm)| ssb.slss_id / 336 == set && *dbm > least_dbm);
                if let Some(&((offset, ssb), dbm)) = of_set.max_by(|a, b| a.1.total_cmp(&b.1)) {
                    node.selector.handle_ssb(
                        now(node),
                        offset as u32,
                        Slot(slot + offset),
                        ssb,
                        dbm,
                    );
                }
            }
            let available = if gnss(index, slot) { GNSS } else { NOTHING };
            let choice =
                node.selector
                    .update(now(node), available, node.offset.map(|it| it as u32));
            node.offset = match choice.map(|choice| choice.source) {
                Some(SyncSource::Gnss) => Some(0),
                Some(SyncSource::Radio(sync_ref_ue)) => Some(sync_ref_ue.timing.into()),
                Some(SyncSource::Own) => node
                    .offset
                    .or(Some((SLOTS[0] - slot - 5).rem_euclid(20480))),
                _ => node.offset,
            };
        }
    }
}

fn nodes(count: usize, allocations: usize, spread: i64, random: &mut fastrand::Rng) -> Vec<Node> {
    let node = |_| Node {
        selector: selector(allocations, random.u64(..)),
        starts: random.i64(0..=spread),
        offset: None,
    };
    (0..count).map(node).collect()
}

#[test]
fn ten_radios_that_start_at_random_end_on_one_timing() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let spread = [0, 100, 4000][seed as usize % 3];
        let mut nodes = nodes(10, 1, spread, &mut random);
        let places: Vec<f32> = (0..10).map(|_| random.f32()).collect();
        let hears = |a: usize, b: usize| Some(-60.0 - 30.0 * (places[a] - places[b]).abs());
        simulate(&mut nodes, 0..spread + 6000, hears, |_, _| false);
        let offsets: Vec<_> = nodes.iter().map(|node| node.offset).collect();
        assert!(
            offsets
                .iter()
                .all(|offset| offset.is_some() && *offset == offsets[0]),
            "seed {seed}: {offsets:?}"
        );
    }
}

#[test]
fn two_radios_that_start_together_agree_within_half_a_second() {
    for seed in 0..1000 {
        let mut nodes = nodes(
            2,
            1 + seed as usize % 2,
            0,
            &mut fastrand::Rng::with_seed(seed),
        );
        simulate(&mut nodes, 0..1000, |_, _| Some(-70.0), |_, _| false);
        // One pair in 320 ends its listening in the same slot, and so has one timing already.
        assert!(
            nodes[0].offset.is_some() && nodes[0].offset == nodes[1].offset,
            "seed {seed}"
        );
    }
}

#[test]
fn a_chain_keeps_gnss_timing_over_two_hops_and_forms_no_loop_without_it() {
    for seed in 0..40 {
        let mut nodes = nodes(
            3,
            2 + seed as usize % 2,
            2000,
            &mut fastrand::Rng::with_seed(seed),
        );
        let hears = |a: usize, b: usize| (a.abs_diff(b) == 1).then_some(-80.0);
        let states = |nodes: &[Node]| -> Vec<_> {
            nodes
                .iter()
                .map(|node| (node.offset, node.selector.choice(Reason::Found).group))
                .collect()
        };
        let on_gnss = [0, 1, 2].map(|group| (Some(0), Some(group)));
        simulate(&mut nodes, 0..7000, hears, |index, _| index == 0);
        assert_eq!(states(&nodes), on_gnss, "seed {seed}");

        simulate(&mut nodes, 7000..20_000, hears, |_, _| false);
        assert!(
            nodes
                .iter()
                .any(|node| node.selector.source == SyncSource::Own),
            "seed {seed}"
        );
        assert!(
            states(&nodes)
                .iter()
                .all(|&(offset, group)| offset == Some(0) && group.is_none_or(|it| it == 6))
        );

        simulate(&mut nodes, 20_000..25_000, hears, |index, _| index == 0);
        assert_eq!(states(&nodes), on_gnss, "seed {seed}");
    }
}

#[test]
fn a_leader_that_restarts_takes_its_timing_back_from_its_follower_and_leads_again() {
    let mut nodes = nodes(2, 2, 0, &mut fastrand::Rng::with_seed(1));
    simulate(&mut nodes, 0..2000, |_, _| Some(-70.0), |_, _| false);
    let leader = nodes
        .iter()
        .position(|node| node.selector.source == SyncSource::Own)
        .unwrap();
    let offset = nodes[leader].offset.take();
    nodes[leader].selector.restart(ms(1000));
    simulate(&mut nodes, 2000..8000, |_, _| Some(-70.0), |_, _| false);
    assert_eq!(
        (nodes[leader].selector.source, nodes[leader].offset),
        (SyncSource::Own, offset)
    );
    assert!(matches!(
        nodes[1 - leader].selector.source,
        SyncSource::Radio(_)
    ));
}

#[test]
fn after_a_jump_a_radio_that_had_gnss_waits_for_it_before_it_invents_a_timing() {
    let mut selector = selector(1, 1);
    selector.update(ms(0), GNSS, None);
    selector.restart(ms(1000));
    assert_eq!(selector.update(ms(6000), NOTHING, None), None);
    assert_eq!(
        selector.update(ms(8000), NOTHING, None).map(|it| it.source),
        Some(SyncSource::Own)
    );
}

#[test]
fn two_radios_that_gave_way_to_each_other_soon_agree() {
    for seed in 0..100 {
        let mut nodes = nodes(2, 1, 0, &mut fastrand::Rng::with_seed(seed));
        for (node, offset) in nodes.iter_mut().zip([0, 3]) {
            node.selector
                .handle_ssb(ms(0), offset, Slot(2), ssb(400, false), -70.0);
            node.selector.update(ms(0), NOTHING, None);
            node.offset = Some(offset.into());
        }
        simulate(&mut nodes, 0..4000, |_, _| Some(-70.0), |_, _| false);
        assert_eq!(nodes[0].offset, nodes[1].offset, "seed {seed}");
    }
}

fn lte_selector(offsets: &str) -> SyncSelector {
    let text =
        include_str!("../../../firmware-config/lte-slss-10mhz.toml").replace("[0, 80]", offsets);
    let config = crate::config::Config::parse(&text, "test").unwrap();
    SyncSelector::new(
        config.timing_rules(),
        Policy::Auto,
        SsbSlots::of(&config),
        1,
    )
}

#[test]
fn lte_relays_with_its_own_ids_and_ranks_each_hop() {
    for (offsets, head, expected) in [
        (
            "[5, 85]",
            SyncSource::Gnss,
            [(0, 5, 1), (0, 85, 2), (168, 5, 6), (168, 85, 6)],
        ),
        (
            "[5, 85, 9]",
            SyncSource::Gnss,
            [(0, 9, 1), (169, 85, 2), (169, 5, 2), (169, 85, 2)],
        ),
        (
            "[5, 85]",
            SyncSource::Cell,
            [(1, 5, 1), (1, 85, 2), (169, 5, 2), (169, 85, 2)],
        ),
    ] {
        let SyncSelector { rules, slots, .. } = lte_selector(offsets);
        let chain = std::iter::successors(SsbAssignment::of(head, &slots, &rules, 0), |heard| {
            Some(SsbAssignment::relaying(
                heard.ssb,
                Some(heard.allocation),
                &rules,
            ))
        });
        let describe = |SsbAssignment { ssb, allocation }| {
            let allocation = Some(allocation);
            let subframe = (160..320).find(|&n| slots.allocation_at(Slot(n)) == allocation);
            let sync_ref_ue = SyncRefUe {
                timing: 1,
                ssb,
                allocation,
            };
            let group = SyncSource::Radio(sync_ref_ue).group(&rules);
            (ssb.slss_id, subframe.unwrap() - 160, group.unwrap())
        };
        assert_eq!(Vec::from_iter(chain.take(4).map(describe)), expected);
    }
    assert!((170..=335).contains(&lte_selector("[0]").own_slss_id));
}
