//! The error vector magnitude, as TS 38.101-1 annex F defines it.
//!
//! The samples are a converter's, so they have no offset in time or frequency and no carrier
//! leakage, which the annex would first take out.

use std::ops::Range;

use crate::dsp::Complex32;
use crate::dsp::fft::Fft;
use crate::phy::SlotSamples;
use crate::time::FrameTiming;

/// Where the FFT begins ahead of a symbol's body, in quarters of the ordinary prefix: at either
/// end of a window of half a prefix.
const LEADS: [usize; 2] = [1, 3];

/// The symbols of a channel on each of its subcarriers, which count from the carrier's lowest.
pub(super) type Elements = Vec<(usize, Range<usize>)>;

/// The mean square errors of one channel's slots, for each place of the FFT.
#[derive(Default)]
pub(super) struct Meter {
    sums: [f32; LEADS.len()],
    slots: usize,
}

/// The resource elements, ordered by symbol and then by subcarrier.
fn grid(
    samples: SlotSamples,
    timing: FrameTiming,
    subcarriers: usize,
    lead: usize,
) -> Vec<Vec<Complex32>> {
    let (size, mut fft) = (timing.fft_size, Fft::forward(timing.fft_size));
    let symbol = |symbol| {
        let first = samples.start + timing.body_start(samples.number.slot, symbol) - lead;
        (fft.input()).copy_from_slice(&samples.antennas[0][first..first + size]);
        let bins = fft.run();
        Vec::from_iter((0..subcarriers).map(|k| bins[(k + size - subcarriers / 2) % size]))
    };
    (0..timing.symbols_per_slot()).map(symbol).collect()
}

impl Meter {
    /// `ideal` is the same slot made anew from what was decoded.
    pub(super) fn add(
        &mut self,
        [measured, ideal]: [SlotSamples; 2],
        (timing, subcarriers): (FrameTiming, usize),
        elements: &Elements,
    ) {
        let ideal = grid(ideal, timing, subcarriers, 0);
        for (sum, quarters) in self.sums.iter_mut().zip(LEADS) {
            let lead = quarters * timing.short_prefix_len() / 4;
            let measured = grid(measured, timing, subcarriers, lead);
            let (mut error, mut power) = (0.0, 0.0);
            for (k, symbols) in elements {
                let pairs = symbols.clone().map(|l| (measured[l][*k], ideal[l][*k]));
                // One coefficient a subcarrier, from its DM-RS and its data, with no smoothing.
                let energy: f32 = pairs.clone().map(|(_, sent)| sent.norm_sqr()).sum();
                let common: Complex32 = pairs.clone().map(|(got, sent)| got * sent.conj()).sum();
                let channel = common / energy;
                error += pairs
                    .map(|(got, sent)| (got / channel - sent).norm_sqr())
                    .sum::<f32>();
                power += energy;
            }
            *sum += error / power;
        }
        self.slots += 1;
    }

    /// The r.m.s. over the slots, at the worse place of the FFT.
    pub(super) fn percent(&self) -> f32 {
        100.0 * (self.sums[0].max(self.sums[1]) / self.slots as f32).sqrt()
    }
}
