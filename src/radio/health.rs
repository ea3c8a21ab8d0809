//! What a radio says about itself while it runs. Real-time threads touch only its atomics.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

/// Something that went wrong at the radio, or came right again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Incident {
    /// Received samples were lost on their way to us.
    Overflow,
    /// The board ran out of samples within a burst.
    Underflow,
    /// The board says that a burst reached it after its time.
    LateAtBoard,
    /// A burst was damaged or lost on its way to the board.
    BurstLost,
    /// The timestamps jumped by more than lost samples explain, or backwards.
    TimeJump,
    Disconnected,
    Reconnected,
    /// Received samples reached the converter's full scale.
    ReceiveClipped,
    /// A burst was scaled down so that its peak would fit the converter.
    PeakLimited,
    GainChanged,
}

impl Incident {
    pub(crate) const ALL: [Self; 10] = [
        Self::Overflow,
        Self::Underflow,
        Self::LateAtBoard,
        Self::BurstLost,
        Self::TimeJump,
        Self::Disconnected,
        Self::Reconnected,
        Self::ReceiveClipped,
        Self::PeakLimited,
        Self::GainChanged,
    ];

    /// What events, counters and metrics call it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Overflow => "overflow",
            Self::Underflow => "underflow",
            Self::LateAtBoard => "late_at_board",
            Self::BurstLost => "burst_lost",
            Self::TimeJump => "time_jump",
            Self::Disconnected => "disconnected",
            Self::Reconnected => "reconnected",
            Self::ReceiveClipped => "receive_clipped",
            Self::PeakLimited => "peak_limited",
            Self::GainChanged => "gain_changed",
        }
    }
}

/// A number of decibels that may be unknown.
pub(crate) struct Decibels(AtomicU32);

impl Default for Decibels {
    fn default() -> Self {
        Self(AtomicU32::new(f32::NAN.to_bits()))
    }
}

impl Decibels {
    pub(crate) fn set(&self, db: Option<f32>) {
        (self.0).store(db.unwrap_or(f32::NAN).to_bits(), Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> Option<f32> {
        Some(f32::from_bits(self.0.load(Ordering::Relaxed))).filter(|db| !db.is_nan())
    }
}

#[derive(Default)]
pub(crate) struct Health {
    incidents: [AtomicU64; Incident::ALL.len()],
    is_away: AtomicBool,
    pub(crate) rx_gain_db: Decibels,
    /// The level at the antenna, in dBm, of a received tone of amplitude 1, at the present gain.
    pub(crate) rx_full_scale_dbm: Decibels,
    /// The level at the antenna, in dBm, of a tone of amplitude 1 given to the sink.
    pub(crate) tx_full_scale_dbm: Decibels,
    /// The latest NMEA sentences of the board's GNSS receiver, for whoever takes them.
    pub(crate) nmea: Mutex<Vec<String>>,
}

impl Health {
    pub(crate) fn report(&self, incident: Incident) {
        self.incidents[incident as usize].fetch_add(1, Ordering::Relaxed);
        if let Incident::Disconnected | Incident::Reconnected = incident {
            self.is_away
                .store(incident == Incident::Disconnected, Ordering::Relaxed);
        }
    }

    pub(crate) fn is_away(&self) -> bool {
        self.is_away.load(Ordering::Relaxed)
    }

    pub(crate) fn count(&self, incident: Incident) -> u64 {
        self.incidents[incident as usize].load(Ordering::Relaxed)
    }
}
