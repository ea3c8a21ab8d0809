//! What the medium knows of a node: its crystal and its band, against the air's own time.

/// Below this the filters reach further ahead than the shortest promise allows.
pub(super) const MIN_SAMPLE_RATE_HZ: f64 = 1e6;

#[derive(Clone, Debug)]
pub(super) struct Station {
    /// Nodes are numbered as they join, and no number is used twice.
    pub(super) id: usize,
    /// The node's name, which is empty if it gave none.
    pub(super) name: String,
    /// When its sample 0 is.
    pub(super) start_s: f64,
    /// The true rate and carrier, with the crystal's error in them.
    pub(super) sample_rate_hz: f64,
    pub(super) carrier_hz: f64,
    /// The width of what it sends and listens to, which crosses the air undistorted.
    pub(super) bandwidth_hz: f64,
    /// Whether it hears the others while it sends.
    pub(super) full_duplex: bool,
}

impl Station {
    pub(super) fn time_s(&self, sample: i64) -> f64 {
        self.start_s + sample as f64 / self.sample_rate_hz
    }

    pub(super) fn sample_at(&self, time_s: f64) -> f64 {
        (time_s - self.start_s) * self.sample_rate_hz
    }

    pub(super) fn samples_in(&self, duration_s: f64) -> usize {
        (duration_s * self.sample_rate_hz).round() as usize
    }
}

/// How many times faster than nominal a crystal runs.
pub(super) fn crystal_speed(clock_ppm: f64) -> f64 {
    1.0 + clock_ppm * 1e-6
}
