use fastrand::Rng;

use super::*;
use crate::dsp::modulation::SOFT_LIMIT;
use crate::dsp::simd::at_each_level;

pub(super) fn matching(rv: u8, modulation: Modulation) -> RateMatching {
    RateMatching {
        rv,
        modulation,
        layers: 1,
    }
}

pub(super) fn random_payload(format: BlockFormat, rng: &mut Rng) -> Vec<u8> {
    (0..format.payload_bytes).map(|_| rng.u8(..)).collect()
}

pub(super) fn encode(
    format: BlockFormat,
    matching: RateMatching,
    payload: &[u8],
    symbols: usize,
) -> Vec<u8> {
    let mut encoded = vec![0xff; symbols];
    BlockEncoder::new().encode(format, matching, payload, &mut encoded);
    encoded
}

/// Soft bits at full scale.
fn saturated(symbols: &[u8], modulation: Modulation) -> Vec<i8> {
    let plane = |bit| {
        symbols.iter().map(move |s| {
            if s >> bit & 1 == 0 {
                SOFT_LIMIT
            } else {
                -SOFT_LIMIT
            }
        })
    };
    (0..modulation.bits()).flat_map(plane).collect()
}

fn decode(
    decoder: &mut BlockDecoder,
    format: BlockFormat,
    matching: RateMatching,
    planes: &[i8],
) -> Option<Vec<u8>> {
    let mut payload = vec![0x55; format.payload_bytes];
    decoder
        .decode(format, &[Reception { matching, planes }], &mut payload)
        .then_some(payload)
}

#[test]
fn encodes_the_worked_example_at_every_redundancy_version() {
    let format = BlockFormat::new(3104, 2 * 378);
    let payload: Vec<u8> = (0..388).map(|i| i as u8).collect();
    let expected = [
        ("294917403a5d1469", "27402b82256869b4"),
        ("7268d7669a4ff548", "bf68231af963ebdf"),
        ("7cb18c558f941976", "bc918c405cfb8207"),
        ("4fc72e53dbda6f2d", "068643e79d97f501"),
    ];
    at_each_level(|_| {
        for (rv, (start, end)) in (0..).zip(expected) {
            let symbols = encode(format, matching(rv, Modulation::Qam16), &payload, 8784 / 4);
            let hex: String = symbols
                .iter()
                .map(|s| format!("{:x}", s.reverse_bits() >> 4))
                .collect();
            assert_eq!(
                (&hex[..16], &hex[hex.len() - 16..]),
                (start, end),
                "rv {rv}"
            );
        }
    });
}

#[test]
fn corrects_a_few_confident_errors() {
    let mut decoder = BlockDecoder::new();
    at_each_level(|_| {
        let mut rng = Rng::with_seed(1);
        for (tbs, rate, modulation, errors) in [
            (24, 240, Modulation::Qpsk, 8),
            (504, 1204, Modulation::Qpsk, 6),
            (2472, 1316, Modulation::Qam16, 30),
            (67584, 1820, Modulation::Qam64, 60),
        ] {
            let (format, matching) = (BlockFormat::new(tbs, rate), matching(0, modulation));
            for errors in [0, 1, errors].repeat(5) {
                let payload = random_payload(format, &mut rng);
                let symbols = (tbs + 24) * 2048 / rate / modulation.bits();
                let mut planes =
                    saturated(&encode(format, matching, &payload, symbols), modulation);
                for _ in 0..errors {
                    planes[rng.usize(..symbols * modulation.bits())] *= -1;
                }
                assert!(
                    decode(&mut decoder, format, matching, &planes) == Some(payload),
                    "{tbs} {errors}"
                );
            }
        }
    });
}
