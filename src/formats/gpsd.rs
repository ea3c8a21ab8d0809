//! gpsd's protocol: one JSON object a line, told apart by `class`.

use serde::Deserialize;
use serde_json::Value;

use super::nmea::Report;

/// Asks gpsd to stream its reports.
pub(crate) const WATCH: &str = "?WATCH={\"enable\":true,\"json\":true}\n";

/// Time, position and velocity. Any field may be missing.
#[derive(Deserialize)]
struct Tpv {
    /// 2 and 3 are fixes, in so many dimensions.
    #[serde(default)]
    mode: u8,
    time: Option<String>,
    lat: Option<f64>,
    lon: Option<f64>,
    speed: Option<f32>,
    leapseconds: Option<i32>,
}

/// `None` for another class, or a report without a fix.
pub(crate) fn parse(line: &str) -> Result<Option<Report>, String> {
    let object: Value = serde_json::from_str(line)
        .map_err(|_| "it is not JSON; is that gpsd's port? Plain NMEA goes to --nmea")?;
    if object["class"] != "TPV" {
        return Ok(None);
    }
    let tpv: Tpv = serde_path_to_error::deserialize(object).map_err(|error| error.to_string())?;
    let (2.., Some(latitude_deg), Some(longitude_deg)) = (tpv.mode, tpv.lat, tpv.lon) else {
        return Ok(None);
    };
    if latitude_deg.abs() > 90.0 || longitude_deg.abs() > 180.0 {
        return Err(format!("{latitude_deg}, {longitude_deg} is not on Earth"));
    }
    let time = tpv.time.map(|time| time.parse::<jiff::Timestamp>());
    let time = time.transpose().map_err(|error| format!("time: {error}"))?;
    Ok(Some(Report {
        latitude_deg,
        longitude_deg,
        speed_m_per_s: tpv.speed.filter(|speed| speed.is_finite() && *speed >= 0.0),
        unix_ms: time.map(|time| time.as_millisecond()),
        leap_seconds: tpv.leapseconds,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values of the example in gpsd_json(5).
    const TPV: &str = r#"{"class":"TPV","time":"2005-06-08T10:34:48.283Z","lat":46.498293369,
        "lon":7.567411672,"alt":1343.127,"track":10.3788,"speed":0.091,"mode":3}"#;

    #[test]
    fn reads_the_published_example() {
        let expected = Report {
            latitude_deg: 46.498_293_369,
            longitude_deg: 7.567_411_672,
            speed_m_per_s: Some(0.091),
            unix_ms: Some(1_118_226_888_283),
            leap_seconds: Some(13),
        };
        let line = TPV.replace("\"mode\"", "\"leapseconds\":13,\"mode\"");
        assert_eq!(parse(&line), Ok(Some(expected)));
    }

    #[test]
    fn ignores_what_is_no_fix_and_refuses_nonsense() {
        for (old, new) in [("TPV", "SKY"), (":3}", ":1}"), ("lat", "new")] {
            assert_eq!(parse(&TPV.replace(old, new)), Ok(None), "{new}");
        }
        for (old, new) in [
            ("46.4", "96.4"),
            ("06-08", "16-08"),
            ("0.091", "[]"),
            ("}", ""),
        ] {
            assert!(parse(&TPV.replace(old, new)).is_err(), "{new}");
        }
    }
}
