//! The dates of a GNSS receiver that has missed a GPS week rollover.
//!
//! The navigation message counts weeks modulo 1024 (IS-GPS-200 20.3.3.3.1.1), so a receiver that
//! has outlived its firmware gives the right time of day on a date 19.6 years ago.

const DAY_MS: i64 = 86_400_000;
pub(crate) const WEEK_MS: i64 = 7 * DAY_MS;
const ERA_MS: i64 = 1024 * WEEK_MS;
/// 1 January 2026. No drive with this program is older.
const EARLIEST_MS: i64 = 1_767_225_600_000;
/// A computer without a battery may start with the date on which it was last used.
const HOST_LAG_MS: i64 = 366 * DAY_MS;

/// What must be added to a receiver's `unix_ms`: a multiple of 1024 weeks, or 0 for a date that is
/// recent or that no rollover explains. `host_ms` is this computer's time.
pub(crate) fn correction_ms(unix_ms: i64, host_ms: i64) -> i64 {
    let eras = (EARLIEST_MS - unix_ms + ERA_MS - 1).div_euclid(ERA_MS);
    // A host whose own date is impossible cannot rule a date out.
    let is_plausible = unix_ms + eras * ERA_MS <= host_ms + HOST_LAG_MS || host_ms < EARLIEST_MS;
    match eras {
        1 | 2 if is_plausible => eras * ERA_MS,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_date_that_a_rollover_explains_is_moved() {
        let ms = |date: &str| {
            let time: jiff::Timestamp = format!("{date}T08:15:00Z").parse().unwrap();
            time.as_millisecond()
        };
        for (given, host, meant) in [
            ("2007-05-19", "2027-01-02", "2027-01-02"),
            ("2007-05-19", "2026-11-20", "2027-01-02"),
            ("2007-05-19", "1970-01-01", "2027-01-02"),
            ("1987-10-03", "2027-01-02", "2027-01-02"),
            ("2015-06-01", "2027-01-02", "2015-06-01"),
            ("2026-03-01", "2027-01-02", "2026-03-01"),
            ("2027-01-02", "1970-01-01", "2027-01-02"),
        ] {
            let moved = ms(given) + correction_ms(ms(given), ms(host));
            assert_eq!(moved, ms(meant), "{given} on {host}");
        }
    }
}
