//! The Gold sequences of the NR sidelink: their seeds, and their use on control bits.

use crate::dsp::Complex32;
use crate::dsp::gold;
use crate::dsp::modulation::Modulation;
use crate::dsp::planar::SplitMut;
use crate::dsp::simd::vectorised;
use crate::time::{FrameTiming, Slot};

/// Enough words for a reference signal across the widest carrier, or for any control channel.
const WORDS: usize = 64;

/// The start of a Gold sequence.
pub(super) struct Sequence([u64; WORDS]);

impl Sequence {
    pub(super) fn new(c_init: u32, bits: usize) -> Self {
        let mut words = [0; WORDS];
        gold::fill(c_init, &mut words[..bits.div_ceil(64)]);
        Self(words)
    }

    pub(super) fn scramble(&self, bits: &mut [u8]) {
        vectorised!(
            fn kernel(words: &[u64], bits: &mut [u8]) {
                for_each_bit(words, bits, |bit, flip| *bit ^= flip as u8 & 1);
            }
        );
        kernel(&self.0, bits);
    }

    pub(super) fn descramble(&self, soft: &mut [f32]) {
        vectorised!(
            fn kernel(words: &[u64], soft: &mut [f32]) {
                for_each_bit(words, soft, |value, flip| {
                    *value = f32::from_bits(value.to_bits() ^ flip << 31)
                });
            }
        );
        kernel(&self.0, soft);
    }

    /// r(m) of the reference signals.
    pub(super) fn pilot(&self, m: usize) -> Complex32 {
        qpsk(&[gold::bit(&self.0, 2 * m), gold::bit(&self.0, 2 * m + 1)])
    }
}

/// Gives `apply` each value with a word whose lowest bit is that value's bit of the sequence.
#[inline(always)]
fn for_each_bit<T>(words: &[u64], values: &mut [T], apply: impl Fn(&mut T, u32)) {
    let block = |index: usize, values: &mut [T]| {
        let bits = (words[index / 2] >> (32 * (index % 2))) as u32;
        (0u32..)
            .zip(values)
            .for_each(|(n, value)| apply(value, bits >> n));
    };
    let (blocks, rest) = values.as_chunks_mut::<32>();
    blocks
        .iter_mut()
        .enumerate()
        .for_each(|(index, values)| block(index, values));
    if !rest.is_empty() {
        block(blocks.len(), rest);
    }
}

/// r(m) from m = `first` on.
pub(super) fn pilots(c_init: u32, first: usize, out: SplitMut) {
    let sequence = Sequence::new(c_init, 2 * (first + out.re.len()));
    gold::reference_signal(&sequence.0, first, out.re, out.im);
}

#[inline]
pub(super) fn qpsk(bits: &[u8]) -> Complex32 {
    Modulation::Qpsk.constellation()[usize::from(bits[0] | bits[1] << 1)]
}

/// A symbol's number within its frame, plus 1, times 2n + 1: the factor that several seeds share.
fn symbol_factor(timing: FrameTiming, slot: Slot, symbol: usize, identity: u16) -> u32 {
    let in_frame =
        timing.symbols_per_slot() * usize::from(slot.in_frame(timing.numerology)) + symbol;
    (in_frame as u32 + 1) * (2 * u32::from(identity) + 1)
}

/// c_init of the PSCCH and PSSCH DM-RS (TS 38.211 8.4.1.1.1, 8.4.1.3.1).
pub(super) fn dmrs_seed(timing: FrameTiming, slot: Slot, symbol: usize, identity: u16) -> u32 {
    (symbol_factor(timing, slot, symbol, identity) << 17).wrapping_add(2 * u32::from(identity))
        & 0x7fff_ffff
}

/// c_init of the CSI-RS (TS 38.211 8.4.1.5.2).
pub(super) fn csi_rs_seed(timing: FrameTiming, slot: Slot, symbol: usize, identity: u16) -> u32 {
    let identity = identity % 1024;
    (symbol_factor(timing, slot, symbol, identity) << 10).wrapping_add(identity.into())
        & 0x7fff_ffff
}

/// c_init of the PSCCH's scrambling (TS 38.211 8.3.2.1).
pub(super) const PSCCH_SEED: u32 = 1010;

/// c_init of the second-stage SCI and, afresh, of the data (TS 38.211 8.3.1.1).
pub(super) fn pssch_seed(identity: u16) -> u32 {
    (u32::from(identity) << 15) + 1010
}

#[test]
fn seeds_have_the_worked_values() {
    let timing = super::testing::example_plan().timing;
    assert_eq!(dmrs_seed(timing, Slot(325), 1, 0), 9_437_184);
    assert_eq!(dmrs_seed(timing, Slot(325), 3, 9912), 1_163_152_752);
    assert_eq!(dmrs_seed(timing, Slot(325), 10, 9912), 25_316_720);
    assert_eq!(pssch_seed(9912), 324_797_426);
}
