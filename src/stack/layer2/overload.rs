//! Keeps a backlog of packets with delay budgets from wasting the channel.
//!
//! Under a lasting backlog, the oldest packet is always about to expire. Each would be begun and
//! then given up, and the air would carry only fragments.

use std::time::Duration;

/// Holds from when a begun packet expires until nothing is left to send.
#[derive(Default)]
pub(super) struct Overload(bool);

impl Overload {
    pub(super) fn update(&mut self, has_cut_a_packet: bool, is_idle: bool) {
        self.0 = (self.0 || has_cut_a_packet) && !is_idle;
    }

    /// Whether to drop a packet that has not been begun, in favour of a newer one behind it.
    pub(super) fn passes_over(&self, arrival: Duration, expiry: Duration, now: Duration) -> bool {
        self.0 && now.saturating_sub(arrival) > (expiry - arrival) / 3
    }
}
