//! How far from the nominal carrier a receiver searches for a sender.

use crate::config::Carrier;

/// The search covers at least this, and at least a crystal's error at the carrier.
const USUAL_MAX_CFO_HZ: f64 = 30e3;
const CRYSTAL_ERROR: f64 = 5e-6;
/// The widest search that a user may ask for.
pub(crate) const MAX_CFO_LIMIT_HZ: f64 = 500e3;

pub(crate) fn usual_max_cfo_hz(carrier: Carrier) -> f32 {
    usual_max_cfo_hz_at(carrier.center_frequency_hz as f64)
}

pub(crate) fn usual_max_cfo_hz_at(frequency_hz: f64) -> f32 {
    USUAL_MAX_CFO_HZ
        .max(CRYSTAL_ERROR * frequency_hz)
        .min(MAX_CFO_LIMIT_HZ) as f32
}
