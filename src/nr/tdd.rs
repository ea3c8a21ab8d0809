//! The 12 bits of sl-TDD-Config in the PSBCH (TS 38.213 16.1), and proposals sync-5 and sync-6.

use super::slots::pattern_slots;
use crate::config::nr::{NrConfig, Tdd, TddPattern};

/// The indication of a carrier with no TDD pattern.
const NO_TDD: u16 = 0xfff;
const TWO_PATTERNS: usize = 1 << 11;
const COUNT_BITS: u32 = 7;

/// How the uplink slots of some periods are counted.
struct Scale {
    /// The count's unit, in eighths of a millisecond: slots of 120 kHz.
    unit: usize,
    /// The values that the first pattern's count can take.
    states: usize,
}

fn slot_unit(config: &NrConfig) -> usize {
    8 / config.carrier.numerology.slots_per_ms()
}

impl Scale {
    fn new(config: &NrConfig, (first_us, second_us): (u32, Option<u32>)) -> Self {
        let [first, second] = [first_us, second_us.unwrap_or(0)].map(|us| us as usize / 125);
        let slot = slot_unit(config);
        // Table 16.1-2's granularity w is 1 for up to 20 slots, and then doubles. The proposal's
        // spacing is that of 120 kHz with the same steps.
        let finest = if config.proposals.tdd_reference_scs {
            1
        } else {
            slot
        };
        let unit = match second_us {
            None => finest,
            Some(_) => finest * ((first + second) / finest).div_ceil(20).next_power_of_two(),
        };
        Self {
            unit,
            states: first / unit + 1,
        }
    }
}

pub(crate) fn tdd_indication(config: &NrConfig) -> u16 {
    let Some(tdd) = config.tdd else {
        return NO_TDD;
    };
    let periods = (tdd.pattern1.period_us, tdd.pattern2.map(|it| it.period_us));
    let scale = Scale::new(config, periods);
    let count = |pattern: TddPattern| match config.proposals.tdd_reference_scs {
        true => pattern.uplink_slots * (8 / tdd.reference.slots_per_ms()) / scale.unit,
        false => pattern_slots(config, tdd, pattern).1 * slot_unit(config) / scale.unit,
    };
    let first = count(tdd.pattern1);
    let fields = match tdd.pattern2 {
        None => (Tdd::PERIODS_US
            .iter()
            .position(|&period| period == periods.0))
        .map(|code| code << COUNT_BITS | first),
        Some(second) => (Tdd::PERIOD_PAIRS_US.iter())
            .position(|&pair| pair == (periods.0, second.period_us))
            .map(|code| TWO_PATTERNS | code << COUNT_BITS | (count(second) * scale.states + first)),
    };
    fields.map_or(NO_TDD, |bits| bits as u16)
}

/// The period in µs and the uplink slots, at the carrier's spacing, of each pattern that an
/// indication stands for. There are none for a value that no pattern gives.
pub(crate) fn read_tdd_indication(config: &NrConfig, bits: u16) -> Vec<(u32, usize)> {
    let bits = usize::from(bits);
    let (code, value) = (bits >> COUNT_BITS & 0xf, bits % (1 << COUNT_BITS));
    let periods = match bits & TWO_PATTERNS {
        0 => Tdd::PERIODS_US.get(code).map(|&period| (period, None)),
        _ => Tdd::PERIOD_PAIRS_US.get(code).map(|it| (it.0, Some(it.1))),
    };
    let Some(periods) = periods else {
        return Vec::new();
    };
    let Scale { unit, states } = Scale::new(config, periods);
    let counts = match periods {
        (only, None) => vec![(only, value)],
        (first, Some(second)) => vec![(first, value % states), (second, value / states)],
    };
    if counts
        .iter()
        .any(|&(us, count)| count * unit > us as usize / 125)
    {
        return Vec::new();
    }
    let slots = |(us, count)| (us, count * unit / slot_unit(config));
    counts.into_iter().map(slots).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nr::testing::example_config;
    use crate::time::Numerology;

    /// Each pattern is its period in µs, its uplink slots and its uplink symbols.
    fn config(patterns: &[(u32, usize, usize)]) -> NrConfig {
        let pattern = |&(period_us, uplink_slots, uplink_symbols)| TddPattern {
            period_us,
            uplink_slots,
            uplink_symbols,
        };
        let tdd = Some(Tdd {
            reference: Numerology::Khz30,
            pattern1: pattern(&patterns[0]),
            pattern2: patterns.get(1).map(pattern),
        });
        NrConfig {
            tdd,
            ..example_config()
        }
    }

    #[test]
    fn sync_4_tdd_period_codes() {
        let head = |patterns: &[_]| tdd_indication(&config(patterns)) >> 7;
        for (period_us, code) in [
            (500, 0),
            (1000, 2),
            (2000, 4),
            (2500, 5),
            (4000, 6),
            (10000, 8),
        ] {
            assert_eq!(head(&[(period_us, 1, 0)]), code);
        }
        for (first, second, code) in [
            (500, 500, 0),
            (500, 2000, 3),
            (3000, 1000, 8),
            (4000, 1000, 13),
            (5000, 5000, 14),
        ] {
            assert_eq!(head(&[(first, 1, 0), (second, 1, 0)]), 16 + code);
        }
    }

    #[test]
    fn sync_6_tdd_uplink_slots_in_7_bits() {
        assert_eq!(tdd_indication(&config(&[(5000, 4, 0)])), 0x384);
        assert_eq!(
            tdd_indication(&config(&[(2500, 2, 0), (2500, 1, 0)])),
            0xd88
        );
        let coarse = config(&[(10000, 16, 12), (10000, 19, 0)]);
        assert_eq!(tdd_indication(&coarse), 4075);
        assert_eq!(
            read_tdd_indication(&coarse, 4075),
            [(10000, 16), (10000, 18)]
        );
    }

    #[test]
    fn sync_7_tdd_indication_is_12_bits() {
        let config = example_config();
        assert_eq!(tdd_indication(&config), 4095);
        assert_eq!(read_tdd_indication(&config, 4095), []);
        let fields = crate::nr::ssb::mib_fields(Default::default(), 0, 0);
        assert_eq!(fields[0], ("tdd_config", 0, 12));
    }

    #[test]
    fn sync_5_the_proposal_counts_at_the_spacing_that_its_code_implies() {
        for (patterns, bits) in [
            (&[(5000, 4, 0)][..], 0x390),
            (&[(2500, 2, 0), (2500, 1, 13)], 0xd9a),
        ] {
            let mut config = config(patterns);
            config.proposals.tdd_reference_scs = true;
            assert_eq!(tdd_indication(&config), bits);
            let read = read_tdd_indication(&config, bits).into_iter();
            assert!(read.eq(patterns.iter().map(|it| (it.0, it.1))));
        }
    }
}
