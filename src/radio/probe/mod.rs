//! Measures a board: its sustained rate, its levels, and its timing over a loopback cable.

mod loopback;
mod profile_edit;
mod session;

pub(crate) use loopback::{Echo, Loopback, safe_lead_us};
pub(crate) use profile_edit::{Measurements, ProfileEditor};
pub(crate) use session::{Session, TONE_DBFS};
