//! The RMC and GGA sentences of NMEA 0183, from any talker.

use std::time::Duration;

use jiff::civil::Date;
use jiff::tz::Offset;

const DAY_MS: i64 = 86_400_000;
const KNOT_M_PER_S: f32 = 1852.0 / 3600.0;
/// A GGA has no date or speed. It takes those of an RMC that is at most this much older.
const RMC_LIFETIME_MS: i64 = 3000;

/// A GNSS receiver's fix. North and east are positive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    pub(crate) latitude_deg: f64,
    pub(crate) longitude_deg: f64,
    pub(crate) speed_m_per_s: Option<f32>,
    pub(crate) unix_ms: Option<i64>,
    /// GPS time less UTC.
    pub(crate) leap_seconds: Option<i32>,
}

/// Reads the sentences of one receiver, in order.
#[derive(Default)]
pub(crate) struct Decoder {
    /// The last time of day that a sentence named, with a fix or without.
    clock_ms: Option<i64>,
    elapsed: Duration,
    /// The last RMC with a fix, and its time of day.
    rmc: Option<(i64, Report)>,
}

impl Decoder {
    /// `None` for another sentence, or one without a fix.
    pub(crate) fn parse(&mut self, line: &str) -> Result<Option<Report>, String> {
        let fields: Vec<&str> = checked_body(line)?.split(',').collect();
        let field = |index: usize| fields.get(index).copied().unwrap_or("");
        // `P` begins a maker's own sentence, such as Garmin's PGRMC.
        let is_rmc = match field(0).split_at_checked(2) {
            Some((talker, kind @ ("RMC" | "GGA"))) if !talker.starts_with('P') => kind == "RMC",
            _ => return Ok(None),
        };
        let time_ms = optional("time", field(1), time_of_day_ms)?;
        if let Some(now) = time_ms
            && let Some(before) = self.clock_ms.replace(now)
        {
            self.elapsed += Duration::from_millis(step_ms(before, now).max(0) as u64);
        }
        let (has_fix, first) = match is_rmc {
            true => (field(2) == "A" && field(12) != "N", 3),
            false => (!matches!(field(6), "" | "0"), 2),
        };
        if !has_fix {
            return Ok(None);
        }
        let angle = |name: &str, index: usize, sides, most| {
            let (text, side) = (field(index), field(index + 1));
            degrees(text, side, sides, most).ok_or_else(|| format!("`{text},{side}` is no {name}"))
        };
        let mut report = Report {
            latitude_deg: angle("latitude", first, ["N", "S"], 90.0)?,
            longitude_deg: angle("longitude", first + 2, ["E", "W"], 180.0)?,
            speed_m_per_s: None,
            unix_ms: None,
            leap_seconds: None,
        };
        if is_rmc {
            let knots = optional("speed", field(7), |text| decimal(text).filter(|&v| v < 1e5))?;
            let midnight_ms = optional("date", field(9), midnight_unix_ms)?;
            report.speed_m_per_s = knots.map(|knots| knots as f32 * KNOT_M_PER_S);
            report.unix_ms = midnight_ms.zip(time_ms).map(|(day, time)| day + time);
            self.rmc = time_ms.map(|time_ms| (time_ms, report));
        } else if let Some(((then, rmc), now)) = self.rmc.zip(time_ms) {
            let age_ms = step_ms(then, now);
            if age_ms.abs() <= RMC_LIFETIME_MS {
                report.speed_m_per_s = rmc.speed_m_per_s;
                report.unix_ms = rmc.unix_ms.map(|ms| ms + age_ms);
            }
        }
        Ok(Some(report))
    }

    /// How far the sentences' times have moved on since the last call. A step back counts as none.
    pub(crate) fn take_elapsed(&mut self) -> Duration {
        std::mem::take(&mut self.elapsed)
    }
}

/// What lies between `$` and `*`. A receiver's binary messages may come before it.
fn checked_body(line: &str) -> Result<&str, String> {
    let (_, sentence) = (line.rsplit_once('$')).ok_or("it is not NMEA; is the baud rate right?")?;
    let (body, tail) = sentence.split_once('*').ok_or("it has no checksum")?;
    let sum = body.bytes().fold(0, |sum, byte| sum ^ byte);
    match tail.get(..2).map(|digits| u8::from_str_radix(digits, 16)) {
        Some(Ok(given)) if given == sum => Ok(body),
        _ => Err(format!("its checksum is not {sum:02X}")),
    }
}

/// A field that may be empty.
fn optional<T>(name: &str, text: &str, read: fn(&str) -> Option<T>) -> Result<Option<T>, String> {
    let value = || read(text).ok_or_else(|| format!("`{text}` is no {name}"));
    (!text.is_empty()).then(value).transpose()
}

/// Digits and a point: no sign, exponent or NaN.
fn decimal(text: &str) -> Option<f64> {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    text.parse().ok().filter(|_| is_plain)
}

/// Six digits, as three numbers.
fn pairs(text: &str) -> Option<[i8; 3]> {
    let number: u32 = text.parse().ok().filter(|_| text.len() == 6)?;
    Some([number / 10_000, number / 100 % 100, number % 100].map(|pair| pair as i8))
}

/// `hhmmss.ss`. A leap second is second 60.
fn time_of_day_ms(text: &str) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let [hours, minutes, seconds] = pairs(whole)?.map(i64::from);
    let ms = (decimal(&format!("0.{fraction}"))? * 1000.0).round() as i64;
    (hours < 24 && minutes < 60 && seconds <= 60)
        .then_some(((hours * 60 + minutes) * 60 + seconds) * 1000 + ms)
}

/// `ddmmyy`, from 1980, when GPS began, to 2079.
fn midnight_unix_ms(text: &str) -> Option<i64> {
    let [day, month, year] = pairs(text)?;
    let date = Date::new(1980 + (i16::from(year) + 20) % 100, month, day).ok()?;
    let midnight = Offset::UTC.to_timestamp(date.at(0, 0, 0, 0)).ok()?;
    Some(midnight.as_millisecond())
}

/// The shorter way from one time of day to another.
fn step_ms(from: i64, to: i64) -> i64 {
    (to - from + DAY_MS / 2).rem_euclid(DAY_MS) - DAY_MS / 2
}

/// `dddmm.mm`, on the positive or the negative of two `sides`.
fn degrees(text: &str, side: &str, sides: [&str; 2], most: f64) -> Option<f64> {
    let number = decimal(text)?;
    let (whole, minutes) = ((number / 100.0).floor(), number % 100.0);
    let degrees = whole + minutes / 60.0;
    let sign = [1.0, -1.0][sides.iter().position(|&known| known == side)?];
    (minutes <= 60.0 && degrees <= most).then_some(sign * degrees)
}
