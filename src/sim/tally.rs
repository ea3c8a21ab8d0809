//! What trials add up to. All sums are integers, so they are exact in any order and in any file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Something that can go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Metric {
    /// A transmission whose first-stage SCI was not reported.
    Pscch,
    /// One whose second stage was not, for whatever reason.
    Sci2,
    /// A block that its first transmission did not deliver.
    FirstTry,
    /// A block that none of its transmissions delivered.
    Pssch,
    /// A block of the second transmitter that was not delivered.
    Interferer,
    /// A trial in which the block of either transmitter was lost.
    Either,
    /// An S-SSB on a known timing that was not read.
    Psbch,
    /// An NR S-SSB on a known timing whose SLSS ID was not detected.
    Identity,
    /// An S-SSB that the blind search did not find and read.
    Ssb,
    /// A PSFCH that a radio awaiting it did not get.
    Psfch,
    /// A silent PSFCH resource on which such a radio would have got one.
    PsfchFalse,
    /// A PSFCH that was not reported as an event.
    PsfchEvent,
    /// A silent PSFCH resource that was.
    PsfchFalseEvent,
    /// A stretch of noise in which a timing, an S-SSB or a payload was found.
    Phantom,
}

/// Something that the receiver measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Quantity {
    SnrDb,
    RsrpDbfs,
    CfoHz,
    EvmDb,
}

/// The name of a [`Metric`] or a [`Quantity`] in files and tables.
pub(crate) fn name_of(key: impl Serialize) -> String {
    let value = serde_json::to_value(key).unwrap_or_default();
    value.as_str().unwrap_or_default().into()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Count {
    pub(crate) errors: u64,
    pub(crate) chances: u64,
}

impl Count {
    pub(crate) fn rate(self) -> f64 {
        self.errors as f64 / self.chances.max(1) as f64
    }

    /// Wilson's 95 % interval, which holds up when there are few errors or none.
    pub(crate) fn interval(self) -> [f64; 2] {
        const Z: f64 = 1.959_964;
        let (n, p) = (self.chances.max(1) as f64, self.rate());
        let spread = Z * (p * (1.0 - p) / n + Z * Z / (4.0 * n * n)).sqrt();
        let bound = |sign: f64| (p + Z * Z / (2.0 * n) + sign * spread) / (1.0 + Z * Z / n);
        let low = if self.errors == 0 { 0.0 } else { bound(-1.0) };
        [low, bound(1.0).min(1.0)]
    }
}

/// Sums over the transmissions that were heard, in thousandths of the quantity's unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Readings {
    count: u64,
    applied_milli: i64,
    reported_milli: i64,
    squared_error_milli: i64,
}

impl Readings {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.applied_milli += other.applied_milli;
        self.reported_milli += other.reported_milli;
        self.squared_error_milli =
            (self.squared_error_milli).saturating_add(other.squared_error_milli);
    }

    /// The mean that was applied, the mean that was reported, and the r.m.s. of their difference.
    pub(crate) fn summary(self) -> [f64; 3] {
        let mean = |sum: i64| sum as f64 / 1e3 / self.count.max(1) as f64;
        [
            mean(self.applied_milli),
            mean(self.reported_milli),
            mean(self.squared_error_milli).sqrt(),
        ]
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) trials: u64,
    pub(crate) counts: BTreeMap<Metric, Count>,
    pub(crate) readings: BTreeMap<Quantity, Readings>,
    pub(crate) delivered_bits: u64,
    /// The length of the slots that carried data.
    pub(crate) airtime_us: u64,
}

impl Tally {
    pub(crate) fn of(&self, metric: Metric) -> Count {
        self.counts.get(&metric).copied().unwrap_or_default()
    }

    pub(crate) fn count(&mut self, metric: Metric, is_error: bool) {
        self.count_many(metric, is_error.into(), 1);
    }

    pub(crate) fn count_many(&mut self, metric: Metric, errors: u64, chances: u64) {
        let count = self.counts.entry(metric).or_default();
        count.errors += errors;
        count.chances += chances;
    }

    pub(crate) fn read(&mut self, quantity: Quantity, applied: f32, reported: f32) {
        let milli = |value: f32| (f64::from(value) * 1e3).round() as i64;
        self.readings.entry(quantity).or_default().add(Readings {
            count: 1,
            applied_milli: milli(applied),
            reported_milli: milli(reported),
            squared_error_milli: milli((reported - applied).powi(2)),
        });
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.trials += other.trials;
        self.delivered_bits += other.delivered_bits;
        self.airtime_us += other.airtime_us;
        for (&metric, count) in &other.counts {
            self.count_many(metric, count.errors, count.chances);
        }
        for (&quantity, &readings) in &other.readings {
            self.readings.entry(quantity).or_default().add(readings);
        }
    }

    pub(crate) fn throughput_mbps(&self) -> Option<f64> {
        (self.airtime_us > 0).then(|| self.delivered_bits as f64 / self.airtime_us as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_have_the_textbook_values() {
        for (errors, chances, expected) in [
            (81, 263, [0.2553, 0.3662]),
            (15, 148, [0.0624, 0.1605]),
            (0, 20, [0.0, 0.1611]),
            (1, 29, [0.0061, 0.1718]),
        ] {
            let interval = Count { errors, chances }.interval();
            assert_eq!(interval.map(|end| (end * 1e4).round() / 1e4), expected);
        }
    }
}
