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
