//! Frames, slots and symbols, and where they lie in a stream of samples (TS 38.211 4.3, 5.3.1).
//!
//! An LTE subframe has the timing of a 15 kHz slot, so one set of types serves both.

use serde::{Deserialize, Serialize};

pub(crate) const FRAMES_PER_CYCLE: usize = 1024;
pub(crate) const SUBCARRIERS_PER_PRB: usize = 12;
pub(crate) const MAX_SYMBOLS_PER_SLOT: usize = 14;

/// Subcarrier spacing; the discriminant is μ of TS 38.211 4.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Numerology {
    Khz15,
    Khz30,
    Khz60,
    Khz120,
}

impl Numerology {
    pub(crate) const fn spacing_hz(self) -> u32 {
        15_000 << self as u32
    }

    pub(crate) const fn slots_per_ms(self) -> usize {
        1 << self as u32
    }

    pub(crate) const fn slots_per_frame(self) -> usize {
        10 * self.slots_per_ms()
    }

    /// In samples, at any rate.
    pub(crate) fn mean_slot_len(self, sample_rate_hz: f64) -> f64 {
        sample_rate_hz / (1000 * self.slots_per_ms()) as f64
    }

    /// Slots from one DFN 0 to the next.
    pub(crate) const fn slots_per_cycle(self) -> usize {
        FRAMES_PER_CYCLE * self.slots_per_frame()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum CyclicPrefix {
    Normal,
    Extended,
}

impl CyclicPrefix {
    pub(crate) const fn symbols_per_slot(self) -> usize {
        match self {
            Self::Normal => 14,
            Self::Extended => 12,
        }
    }
}

/// A physical slot, counted from some start of DFN 0. It never wraps, so `<` means "earlier".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub(crate) i64);

impl Slot {
    pub(crate) const fn at(dfn: u16, slot_in_frame: u8, numerology: Numerology) -> Self {
        Self(dfn as i64 * numerology.slots_per_frame() as i64 + slot_in_frame as i64)
    }

    #[must_use]
    pub(crate) const fn after(self, slots: i64) -> Self {
        Self(self.0 + slots)
    }

    /// Slots since DFN 0 last began.
    pub(crate) const fn in_cycle(self, numerology: Numerology) -> usize {
        self.0.rem_euclid(numerology.slots_per_cycle() as i64) as usize
    }

    /// The direct frame number as sent on air.
    pub(crate) const fn dfn(self, numerology: Numerology) -> u16 {
        (self.in_cycle(numerology) / numerology.slots_per_frame()) as u16
    }

    /// The slot's number within its 10 ms frame: n_s,f of the standard.
    pub(crate) const fn in_frame(self, numerology: Numerology) -> u8 {
        (self.in_cycle(numerology) % numerology.slots_per_frame()) as u8
    }
}

/// How much of a slot's number the air has told us.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Known {
    /// Only where slots begin: LTE without a synchronisation signal.
    #[default]
    Edges,
    /// The number within the frame, but not the frame: NR without an S-SSB.
    SlotInFrame,
    /// The DFN too.
    Frame,
}

/// A slot, with how far its number can be trusted. The rest of the number is arbitrary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SlotNumber {
    pub(crate) slot: Slot,
    pub(crate) known: Known,
}

impl SlotNumber {
    pub(crate) const fn exactly(slot: Slot) -> Self {
        Self {
            slot,
            known: Known::Frame,
        }
    }

    /// The slot, if its DFN is known.
    pub(crate) fn certain(self) -> Option<Slot> {
        (self.known == Known::Frame).then_some(self.slot)
    }
}

/// The lengths of slots and symbols at a sample rate of `fft_size` subcarrier spacings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameTiming {
    pub(crate) numerology: Numerology,
    pub(crate) prefix: CyclicPrefix,
    /// A multiple of [`Self::FFT_STEP`].
    pub(crate) fft_size: usize,
}

impl FrameTiming {
    /// Every prefix is a whole number of samples when the FFT size is a multiple of this.
    pub(crate) const FFT_STEP: usize = 128;

    pub(crate) const fn sample_rate_hz(self) -> f64 {
        self.fft_size as f64 * self.numerology.spacing_hz() as f64
    }

    pub(crate) const fn symbols_per_slot(self) -> usize {
        self.prefix.symbols_per_slot()
    }

    /// The prefix of most symbols, in samples.
    pub(crate) const fn short_prefix_len(self) -> usize {
        match self.prefix {
            CyclicPrefix::Normal => 9 * self.fft_size / 128,
            CyclicPrefix::Extended => self.fft_size / 4,
        }
    }

    /// The length of most symbols with their prefix.
    pub(crate) const fn short_symbol_len(self) -> usize {
        self.fft_size + self.short_prefix_len()
    }

    /// Samples from the start of slot 0 to the start of a symbol's prefix.
    const fn since_origin(self, slot: Slot, symbol: usize) -> i64 {
        let symbols = slot.0 * self.symbols_per_slot() as i64 + symbol as i64;
        let short = symbols * self.short_symbol_len() as i64;
        match self.prefix {
            CyclicPrefix::Extended => short,
            CyclicPrefix::Normal => {
                // The first symbol of every half millisecond is longer.
                let slots_per_ms = self.numerology.slots_per_ms() as i64;
                let long_symbols = (symbols + 7 * slots_per_ms - 1).div_euclid(7 * slots_per_ms);
                short + long_symbols * slots_per_ms * (self.fft_size / 128) as i64
            }
        }
    }

    /// Samples from the start of slot 0 to the start of `slot`.
    pub(crate) const fn slot_start(self, slot: Slot) -> i64 {
        self.since_origin(slot, 0)
    }

    pub(crate) const fn slot_len(self, slot: Slot) -> usize {
        self.symbol_start(slot, self.symbols_per_slot())
    }

    pub(crate) const fn longest_slot_len(self) -> usize {
        self.slot_len(Slot(0))
    }

    pub(crate) fn mean_slot_len(self) -> f64 {
        self.numerology.mean_slot_len(self.sample_rate_hz())
    }

    /// Samples from the start of `slot` to the start of a symbol's prefix.
    pub(crate) const fn symbol_start(self, slot: Slot, symbol: usize) -> usize {
        (self.since_origin(slot, symbol) - self.slot_start(slot)) as usize
    }

    /// Samples from the start of `slot` to the end of a symbol's prefix.
    pub(crate) const fn body_start(self, slot: Slot, symbol: usize) -> usize {
        self.symbol_start(slot, symbol + 1) - self.fft_size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timing(numerology: Numerology, prefix: CyclicPrefix, fft_size: usize) -> FrameTiming {
        FrameTiming {
            numerology,
            prefix,
            fft_size,
        }
    }

    #[test]
    fn slot_lengths_are_those_of_the_standard() {
        use {CyclicPrefix::*, Numerology::*};
        for (timing, lengths) in [
            (timing(Khz15, Normal, 2048), [30720; 4]),
            (timing(Khz30, Normal, 1024), [15360; 4]),
            (timing(Khz60, Normal, 512), [7688, 7672, 7688, 7672]),
            (timing(Khz60, Extended, 512), [7680; 4]),
            (timing(Khz120, Normal, 1024), [15408, 15344, 15344, 15344]),
        ] {
            for first in [-8, 0, 40] {
                assert_eq!(
                    [0, 1, 2, 3].map(|n| timing.slot_len(Slot(first + n))),
                    lengths
                );
            }
        }
    }

    #[test]
    fn symbols_0_and_7_have_the_long_prefix_at_15_khz() {
        let timing = timing(Numerology::Khz15, CyclicPrefix::Normal, 2048);
        for symbol in 0..14 {
            let prefix = timing.body_start(Slot(3), symbol) - timing.symbol_start(Slot(3), symbol);
            assert_eq!(prefix, if symbol % 7 == 0 { 160 } else { 144 });
        }
    }

    #[test]
    fn order_survives_the_dfn_wrap() {
        let last = Slot::at(1023, 19, Numerology::Khz30);
        assert_eq!(last.after(1).dfn(Numerology::Khz30), 0);
        assert_eq!(Slot(-1).in_frame(Numerology::Khz30), 19);
        assert!(last < last.after(1));
    }
}
