use std::cell::Cell;

use super::portable::Portable;
use super::{Lanes, MAX_WIDTH, over_lanes};
use crate::dsp::simd::{Level, at_each_level};
use crate::fec::array_of;

thread_local! {
    /// Makes `over_lanes` pair the vectors of AVX2.
    pub(in crate::fec::ldpc) static EMULATES_64_LANES: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test` at every level, and with 64 lanes too, so that a CPU without AVX-512 tests all of
/// that code but its instructions.
pub(in crate::fec::ldpc) fn at_each_width(mut test: impl FnMut(&str)) {
    at_each_level(|level| {
        test(level.name());
        if level == Level::Avx2 {
            EMULATES_64_LANES.set(true);
            test("paired avx2");
            EMULATES_64_LANES.set(false);
        }
    });
}

type Bytes = [i8; MAX_WIDTH];
const OPERATIONS: usize = 15;
/// What each operation gives, then the negative lanes and the zero lanes.
type Results = ([Bytes; OPERATIONS], [u64; 2]);

#[inline(always)]
fn every_operation<V: Lanes>(operands: &[Bytes; 4], bits: u64) -> Results {
    let (mut vectors, mut masks) = ([[0; MAX_WIDTH]; OPERATIONS], [0; 2]);
    for lane in (0..MAX_WIDTH).step_by(V::WIDTH) {
        let (a, b) = (V::load(&operands[0], lane), V::load(&operands[1], lane));
        let results = [
            V::splat(bits as u8),
            a.saturating_add(b),
            a.saturating_sub(b),
            a.wrapping_add(b),
            a.wrapping_sub(b),
            a.xor(b),
            a.clamped(bits as i8 & i8::MAX),
            a.magnitude(),
            a.min(b),
            a.max(b),
            a.reduced_by(b),
            a.halved(),
            a.if_equal(b, V::load(&operands[2], lane), V::load(&operands[3], lane)),
            a.with_sign_of(b),
            V::from_bits(bits >> lane),
        ];
        for (result, vector) in results.into_iter().zip(&mut vectors) {
            result.store(vector, lane);
        }
        masks[0] |= a.negative_lanes() << lane;
        masks[1] |= a.zero_lanes() << lane;
    }
    (vectors, masks)
}

over_lanes!(
    fn natively<V>(operands: &[Bytes; 4], bits: u64) -> Results {
        every_operation::<V>(operands, bits)
    }
);

#[test]
fn every_operation_equals_its_plain_twin_on_every_pair_of_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut pairs: Vec<[u8; 2]> = (0..=u16::MAX).map(u16::to_le_bytes).collect();
    rng.shuffle(&mut pairs);
    for pairs in pairs.chunks(MAX_WIDTH) {
        let operand = |index: usize| {
            array_of(|lane| {
                pairs[lane]
                    .get(index)
                    .map_or(rng.i8(..), |&byte| byte as i8)
            })
        };
        let (operands, bits) = ([0, 1, 2, 3].map(operand), rng.u64(..));
        let expected = every_operation::<Portable>(&operands, bits);
        at_each_width(|width| assert_eq!(natively(&operands, bits), expected, "{width}"));
    }
}
