//! Where this radio is.

use serde::{Deserialize, Serialize};

/// On the WGS84 ellipsoid. North and east are positive.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Position {
    pub(crate) latitude_deg: f64,
    pub(crate) longitude_deg: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) speed_m_per_s: Option<f32>,
}
