//! The PSFCH: one bit of HARQ feedback as the cyclic shift of a sequence (TS 38.211 8.3.4).

mod detect;
mod resource;

pub(super) use detect::Receiver;
pub(crate) use resource::{Occasion, first_shifts};

use super::ofdm::TransmitGrid;
use super::tables::LOW_PAPR_PHASES;
use super::{Plan, subchannel_prb};
use crate::config::nr::{self, NrConfig};
use crate::dsp::{Complex32, gold, phasor};
use crate::event::Psfch;
use crate::time::{FrameTiming, MAX_SYMBOLS_PER_SLOT, Numerology, SUBCARRIERS_PER_PRB, Slot};

const LEN: usize = SUBCARRIERS_PER_PRB;
/// m_cs of an ACK; that of a NACK is 0 (TS 38.213 table 16.3-2).
const ACK_SHIFT: usize = 6;

/// The second of the PSFCH's two symbols; the first is its copy.
fn symbol(config: &NrConfig) -> usize {
    config.bwp.start_symbol + config.bwp.length_symbols - 2
}

/// n_cs of TS 38.211 6.3.2.2.2: a byte of the frame's Gold sequence for each symbol.
pub(super) fn hop(timing: FrameTiming, hop_id: u16, slot: Slot, symbol: usize) -> usize {
    const WORDS: usize = Numerology::Khz120.slots_per_frame() * MAX_SYMBOLS_PER_SLOT / 8;
    let slot_in_frame = usize::from(slot.in_frame(timing.numerology));
    let byte = timing.symbols_per_slot() * slot_in_frame + symbol;
    let mut words = [0; WORDS];
    gold::fill(hop_id.into(), &mut words[..=byte / 8]);
    words[byte / 8].to_le_bytes()[byte % 8].into()
}

/// The sequence for m0 + m_cs = `shift`.
fn sequence(plan: &Plan, config: &nr::Psfch, slot: Slot, shift: usize) -> [Complex32; LEN] {
    let phases = LOW_PAPR_PHASES[usize::from(config.hop_id) % LOW_PAPR_PHASES.len()];
    let shift = shift + hop(plan.timing, config.hop_id, slot, symbol(&plan.config));
    std::array::from_fn(|n| phasor(f64::from(phases[n]) / 8.0 + (shift * n) as f64 / LEN as f64))
}

pub(super) fn transmit(plan: &Plan, slot: Slot, psfch: Psfch, gain: f32, grid: &mut TransmitGrid) {
    let pool = &plan.config.pools[usize::from(psfch.pool)];
    let Some(config) = &pool.psfch else { return };
    let shift = usize::from(psfch.m0) + ACK_SHIFT * usize::from(psfch.ack);
    let first = (subchannel_prb(&plan.config, pool, 0) + usize::from(psfch.prb)) * LEN;
    let (second, values) = (symbol(&plan.config), sequence(plan, config, slot, shift));
    // Only this PRB is copied: another pool's PSSCH may be using the same symbols.
    for symbol in [second - 1, second] {
        for (element, value) in grid.row(0, symbol)[first..].iter_mut().zip(values) {
            *element += value * gain;
        }
    }
}

#[test]
fn the_hop_has_the_worked_values() {
    let plan = super::testing::example_plan();
    let mut config = plan.config.pools[0].psfch.clone().unwrap();
    assert_eq!(hop(plan.timing, config.hop_id, Slot(328), 12), 128);
    config.hop_id = 37;
    assert_eq!(hop(plan.timing, config.hop_id, Slot(328), 12), 78);
}
