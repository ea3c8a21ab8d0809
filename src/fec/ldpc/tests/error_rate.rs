//! The decoder against floating-point belief propagation, on white noise.
//!
//! Each trial fixes a payload and a noise pattern, then bisects for the least SNR at which each
//! decoder gets it right. The 90th percentile of those is the SNR of 10 % block errors.

use fastrand::Rng;

use super::reference::{positions, propagate_beliefs};
use super::{decode, encode, matching, random_payload};
use crate::dsp::modulation::Modulation::{self, Qam16, Qam64, Qam256, Qpsk};
use crate::dsp::modulation::{SOFT_UNITS_PER_NAT, quantise};
use crate::fec::gaussian;
use crate::fec::ldpc::{BlockDecoder, BlockFormat};

/// The payload's bits, the code rate times 1024, the modulation and the redundancy version.
type Case = (usize, usize, Modulation, u8);

const CASES: [Case; 16] = [
    (208, 30, Qpsk, 0),
    (1032, 30, Qpsk, 0),
    (24, 120, Qpsk, 0),
    (1032, 120, Qpsk, 0),
    (3752, 193, Qpsk, 0),
    (504, 308, Qpsk, 0),
    (8064, 340, Qpsk, 0),
    (3104, 378, Qam16, 0),
    (8064, 526, Qpsk, 0),
    (2472, 658, Qam16, 0),
    (8064, 719, Qam64, 0),
    (7424, 910, Qam64, 0),
    (8064, 948, Qam256, 0),
    (1032, 193, Qpsk, 1),
    (1032, 251, Qpsk, 2),
    (4096, 526, Qpsk, 3),
];

struct Trial {
    case: Case,
    format: BlockFormat,
    payload: Vec<u8>,
    symbols: Vec<u8>,
    noise: Vec<[f32; 2]>,
}

impl Trial {
    fn new(case: Case, rng: &mut Rng) -> Self {
        let (tbs, rate, modulation, rv) = case;
        let format = BlockFormat::new(tbs, 2 * rate);
        let payload = random_payload(format, rng);
        let count = format.code_blocks * format.block_bits * 1024 / rate / modulation.bits();
        let symbols = encode(format, matching(rv, modulation), &payload, count);
        let noise = (0..count).map(|_| [gaussian(rng), gaussian(rng)]).collect();
        Self {
            case,
            format,
            payload,
            symbols,
            noise,
        }
    }

    /// The planes that the demapper gives at `snr_db`, in nats and before rounding.
    fn planes(&self, snr_db: f32) -> Vec<f32> {
        let (modulation, snr) = (self.case.2, 10f32.powf(snr_db / 10.0));
        let (step, deviation) = (modulation.half_distance(), (0.5 / snr).sqrt());
        let mut planes = Vec::new();
        for bit in 0..modulation.bits() {
            planes.extend(
                self.symbols
                    .iter()
                    .zip(&self.noise)
                    .map(|(&symbol, noise)| {
                        let point = modulation.constellation()[usize::from(symbol)];
                        let received = [point.re, point.im][bit % 2] + deviation * noise[bit % 2];
                        let boundaries = (1..=bit / 2)
                            .map(|fold| step * (1 << (modulation.bits() / 2 - fold)) as f32);
                        4.0 * step
                            * snr
                            * boundaries.fold(received, |value, boundary| boundary - value.abs())
                    }),
            );
        }
        planes
    }

    fn decodes(&self, decoder: &mut BlockDecoder, snr_db: f32) -> bool {
        let planes = self.planes(snr_db).into_iter();
        let planes: Vec<i8> = planes
            .map(|nats| quantise(nats * SOFT_UNITS_PER_NAT))
            .collect();
        let decoded = decode(
            decoder,
            self.format,
            matching(self.case.3, self.case.2),
            &planes,
        );
        decoded.as_ref() == Some(&self.payload)
    }

    fn decodes_ideally(&self, snr_db: f32) -> bool {
        let matrix = self.format.matrix;
        let mut word = vec![0.0; matrix.graph().columns() * matrix.lifting()];
        for (position, nats) in positions(self.format, self.case.3).zip(self.planes(snr_db)) {
            word[position] += f64::from(nats);
        }
        word[self.format.block_bits..matrix.graph().information_columns() * matrix.lifting()]
            .fill(100.0);
        let sent = |bit: usize| self.payload[bit / 8] << (bit % 8) >= 128;
        propagate_beliefs(matrix, &word).take(50).any(|odds| {
            (0..8 * self.payload.len()).all(|bit| {
                if sent(bit) {
                    odds[bit] < 1.0
                } else {
                    odds[bit] > 1.0
                }
            })
        })
    }
}

/// The SNR of each trial's threshold, in rising order and in steps of 0.03 dB.
fn thresholds(case: Case, trials: usize, mut decodes: impl FnMut(&Trial, f32) -> bool) -> Vec<f32> {
    let bits_a_symbol = (case.1 * case.2.bits()) as f32 / 1024.0;
    let capacity_db = 10.0 * (bits_a_symbol.exp2() - 1.0).log10();
    let mut rng = Rng::with_seed(1);
    let bisect = |_| {
        let trial = Trial::new(case, &mut rng);
        [2.0, 1.0, 0.5, 0.25, 0.125, 0.063, 0.031, 0.016]
            .iter()
            .fold(capacity_db + 3.0, |snr_db, step| {
                if decodes(&trial, snr_db) {
                    snr_db - step
                } else {
                    snr_db + step
                }
            })
    };
    let mut thresholds: Vec<f32> = (0..trials).map(bisect).collect();
    thresholds.sort_by(f32::total_cmp);
    thresholds
}

/// The SNRs of 10 % block errors: the decoder's, then the ideal one.
fn working_points(case: Case, trials: usize) -> (f32, f32) {
    let mut decoder = BlockDecoder::new();
    let real = thresholds(case, trials, |trial, snr_db| {
        trial.decodes(&mut decoder, snr_db)
    });
    let ideal = thresholds(case, trials, Trial::decodes_ideally);
    (real[trials * 9 / 10], ideal[trials * 9 / 10])
}

#[test]
fn short_blocks_decode_nearly_as_well_as_ideally() {
    for case in [(504, 308, Qpsk, 0), (1032, 873, Qam64, 0)] {
        let (real, ideal) = working_points(case, 40);
        assert!(real - ideal < 0.3, "{case:?}: {real} dB against {ideal} dB");
    }
}

#[test]
#[ignore = "takes minutes; prints the LDPC figures of docs/measurements.md"]
fn all_rates_decode_nearly_as_well_as_ideally() {
    let mut worst = 0f32;
    for case in CASES {
        let (real, ideal) = working_points(case, 300);
        let (tbs, rate, modulation, rv) = case;
        println!(
            "| {tbs} | {} | {rate} | {rv} | {real:.2} | {ideal:.2} | {:.2} |",
            modulation.name(),
            real - ideal
        );
        worst = worst.max(real - ideal);
    }
    assert!(worst < 0.35);
}

#[test]
#[ignore = "prints our side of the comparison in docs/measurements.md"]
fn working_points_at_six_iterations() {
    let mut decoder = BlockDecoder::new();
    decoder.fixed_iterations = Some(6);
    for (tbs, rate) in [
        (8424, 938),
        (8424, 342),
        (1392, 938),
        (3824, 682),
        (3824, 205),
        (704, 682),
        (704, 205),
    ] {
        let all = thresholds((tbs, rate, Qpsk, 0), 1000, |trial, snr_db| {
            trial.decodes(&mut decoder, snr_db)
        });
        println!("{tbs} bits at {rate}/1024: {:.2} dB", all[900]);
        assert!(all[900] < all[999], "the bisection has reached its bound");
    }
}
