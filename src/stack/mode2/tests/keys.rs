//! The keys of the configuration.

use super::{plan, unlimited};
use crate::config::Config;

/// The manual gives every key with its default.
#[test]
fn the_documented_defaults_are_the_defaults() {
    let manual = include_str!("../../../../docs/configuration.md");
    let (_, rest) = manual.split_once("the [[pool]] above them.\n").unwrap();
    let (defaults, _) = rest.split_once("```").unwrap();
    assert!(defaults.lines().count() > 50);
    assert_eq!(plan(defaults).config, plan("").config);
}

#[test]
fn a_wrong_key_is_named_with_its_fix() {
    for (more, problem, help) in [
        (
            "[harq]\nmax_transmision = 2",
            "unknown key",
            "`max_transmissions`",
        ),
        (
            "[harq]\nmax_transmissions = 33",
            "harq.max_transmissions",
            "1 to 32",
        ),
        (
            "[proposals]\nblind_transmissions = 8",
            "more transmissions",
            "9 or more",
        ),
        (
            "[harq]\nredundancy_versions = [2, 0]",
            "does not start",
            "start with 0",
        ),
        (
            "[link]\nmin_mcs = 9\nmax_mcs = 8",
            "link.min_mcs = 9",
            "at most 8",
        ),
        (
            "[[congestion.limit]]\ncr_limit = 3",
            "limit[0].cr_limit",
            "0 to 1",
        ),
        (
            "[pool.mode2]\nselection_window_ms = [1, 5]",
            "2 entries",
            "a list of 8",
        ),
        (
            "[pool.mode2]\nmin_candidates_percent = 30",
            "pool[0].mode2",
            "35",
        ),
        (
            "[pool.congestion]\ncr_window = \"1 s\"",
            "cr_window",
            "1000 slots",
        ),
        (
            "[pool.zone]\nranges_m = [50]\nlengths_m = [5, 5]",
            "lengths_m",
            "a list of 1",
        ),
    ] {
        let error = Config::parse(&format!("{}\n{more}", unlimited()), "test")
            .unwrap_err()
            .to_string();
        assert!(error.contains(problem) && error.contains(help), "{error}");
    }
}
