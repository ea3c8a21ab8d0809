//! The frame number from UTC (TS 38.331 5.8.12).

const CYCLE_NS: i64 = 10_240_000_000;
/// The 2,208,988,800 s from 1900 to 1970 are a whole number of cycles and a half.
const UNIX_EPOCH_NS: i64 = CYCLE_NS / 2;

/// How long ago DFN 0 began. UTC, like Unix time, has no leap seconds, so the DFN jumps at one.
pub(crate) fn since_dfn_zero_ns(unix_ns: i64, offset_dfn_us: u32) -> i64 {
    (unix_ns % CYCLE_NS + UNIX_EPOCH_NS - 1000 * i64::from(offset_dfn_us)).rem_euclid(CYCLE_NS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_dates_worked_from_the_clause() {
        for (unix_us, offset_us, expected_us) in [
            (0, 0, 5_120_000),
            (1_704_067_200_000_000, 0, 0),
            (1_704_067_200_000_000, 1, 10_239_999),
            (1_749_990_896_789_600, 0, 149_600),
            (1_749_990_896_789_600, 250, 149_350),
            // 2026-03-01T12:34:56.7895Z is DFN 526, and slot 19 at 30 kHz.
            (1_772_368_496_789_500, 0, 5_269_500),
            // GPS time taken for UTC is 18 s, and so 776 frames, ahead.
            (1_704_067_218_000_000, 0, 7_760_000),
        ] {
            assert_eq!(
                since_dfn_zero_ns(1000 * unix_us, offset_us),
                1000 * expected_us
            );
        }
    }
}
