//! Keys that earlier releases had. A stored configuration or a `--set` may still name them.

use std::collections::BTreeSet;
use std::sync::Mutex;

use super::error::dotted;

/// The table and the name of each key that no longer has a meaning. Its value is ignored.
/// CHANGELOG.md says what took the place of each.
const RETIRED: &[(&str, &str)] = &[
    ("harq", "late_budget_ms"),
    ("harq", "peer_answer_slots"),
    ("harq", "reserved_retransmissions"),
    ("link", "min_silence_ms"),
    ("link", "take_turns"),
    ("pool.mode2", "keep_listening"),
    ("pool.mode2", "reevaluation"),
    ("timing", "merge_timings"),
];

/// The retired keys of a table, as the schema calls it.
pub(super) fn retired_in(table: &str) -> impl Iterator<Item = &'static str> {
    let of_table = RETIRED.iter().filter(move |row| row.0 == table);
    of_table.map(|row| row.1)
}

/// Gives one warning for all the retired keys whose dotted names `is_given` holds for. A
/// configuration is read again whenever a pool changes, and then nothing is repeated.
pub(super) fn warn_of_retired_keys(origin: &str, is_given: impl Fn(&str) -> bool) {
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let keys = RETIRED.iter().map(|(table, key)| dotted(table, key));
    let keys: Vec<_> = keys.filter(|key| is_given(key)).collect();
    let Ok(mut told) = TOLD.lock() else { return };
    if !keys.iter().all(|key| told.contains(key)) {
        tracing::warn!(
            "{origin}: these keys are retired, and have no effect: {}. Remove them; \
             CHANGELOG.md says what the radio does in their place",
            keys.join(", ")
        );
        told.extend(keys);
    }
}
