//! Which resource elements of a subframe a channel takes (TS 36.211 9.3, 9.8).

use std::ops::Range;

use crate::dsp::modulation::Modulation;

/// The symbols of a PSCCH and a PSSCH.
pub(super) const PILOT_SYMBOLS: [usize; 4] = [2, 5, 8, 11];
pub(super) const DATA_SYMBOLS: [usize; 9] = [0, 1, 3, 4, 6, 7, 9, 10, 12];

/// Where a channel lies in the subframe, and how its bits get there.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) first_subcarrier: usize,
    pub(super) width: usize,
    pub(super) pilot_symbols: &'static [usize],
    pub(super) data_symbols: &'static [usize],
    /// Whether the coded bits include a last data symbol that falls in the guard.
    pub(super) punctured: bool,
    pub(super) modulation: Modulation,
    /// c_init.
    pub(super) scrambling_seed: u32,
}

impl Layout {
    pub(super) fn subcarriers(&self) -> Range<usize> {
        self.first_subcarrier..self.first_subcarrier + self.width
    }

    /// The interleaver's columns, one for each symbol.
    pub(super) fn columns(&self) -> usize {
        self.data_symbols.len() + usize::from(self.punctured)
    }

    pub(super) fn coded_bits(&self) -> usize {
        self.columns() * self.width * self.modulation.bits()
    }
}
