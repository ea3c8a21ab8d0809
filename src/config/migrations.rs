//! Keys that earlier releases had. A stored configuration or a `--set` may still name them.

use std::collections::BTreeSet;
use std::sync::Mutex;

use super::reader::dotted;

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

/// The retired keys that one configuration names.
#[derive(Default)]
pub(super) struct Retired(BTreeSet<String>);

impl Retired {
    /// Whether `key` of `table` is retired, in which case it is noted.
    pub(super) fn note(&mut self, table: &str, key: &str) -> bool {
        let is_retired = retired_in(table).any(|retired| retired == key);
        self.0.extend(is_retired.then(|| dotted(table, key)));
        is_retired
    }

    /// Gives one warning for all of them. A configuration is read again whenever a pool changes,
    /// and then nothing is repeated.
    pub(super) fn warn(self, origin: &str) {
        static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let Ok(mut told) = TOLD.lock() else { return };
        if !self.0.is_subset(&told) {
            let keys = Vec::from_iter(self.0);
            tracing::warn!(
                "{origin}: these keys are retired, and have no effect: {}. Remove them; \
                 CHANGELOG.md says what the radio does in their place",
                keys.join(", ")
            );
            told.extend(keys);
        }
    }
}
