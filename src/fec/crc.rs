//! The CRCs of TS 38.212 5.1 and TS 36.212 5.1.1: zero start, nothing reflected or inverted.
//!
//! Every register sits at the top of 32 bits, so one routine serves both widths. Leading zeros do
//! not change a CRC that starts at zero, so odd lengths are padded at the front.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crc {
    Crc24A,
    Crc24B,
    Crc24C,
    Crc16,
}

impl Crc {
    pub(crate) const fn bits(self) -> usize {
        match self {
            Self::Crc16 => 16,
            _ => 24,
        }
    }

    const fn polynomial(self) -> u32 {
        match self {
            Self::Crc24A => 0x86_4cfb,
            Self::Crc24B => 0x80_0063,
            Self::Crc24C => 0xb2_b117,
            Self::Crc16 => 0x1021,
        }
    }

    /// The parity of whole bytes, top bit first.
    pub(crate) fn of_bytes(self, bytes: &[u8]) -> u32 {
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        if let Some(folded) = carryless::fold(self.divisor(), bytes) {
            return self.of_bits(folded, 128);
        }
        let (head, words) = bytes.as_rchunks::<8>();
        let divisor = self.divisor();
        let start = divisor.advance(0, big_endian(head) as u64);
        let register = words.iter().fold(start, |register, word| {
            divisor.advance(register, u64::from_be_bytes(*word))
        });
        register >> (32 - self.bits())
    }

    /// The parity of the low `len` bits of `word`, the highest of them first.
    pub(crate) fn of_bits(self, word: u128, len: usize) -> u32 {
        let word = word & u128::MAX.unbounded_shr(128 - len as u32);
        let divisor = self.divisor();
        let register = match (word >> 64) as u64 {
            0 => 0,
            high => divisor.advance(0, high),
        };
        divisor.advance(register, word as u64) >> (32 - self.bits())
    }

    fn divisor(self) -> &'static Divisor {
        static DIVISORS: [Divisor; 4] = [
            Divisor::new(Crc::Crc24A),
            Divisor::new(Crc::Crc24B),
            Divisor::new(Crc::Crc24C),
            Divisor::new(Crc::Crc16),
        ];
        &DIVISORS[self as usize]
    }
}

fn big_endian(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |word, &b| word << 8 | u128::from(b))
}

/// Remainders modulo one generator polynomial.
struct Divisor {
    /// The register after a byte and then 0 to 7 zero bytes.
    after_byte: [[u32; 256]; 8],
    /// The remainders of x^n and x^(n + 64), which move 128 bits ahead by n: 128, 512 and 2048.
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    strides: [[u64; 2]; 3],
}

impl Divisor {
    const fn new(crc: Crc) -> Self {
        let mut after_byte = [[0; 256]; 8];
        let mut byte = 0;
        while byte < 256 {
            let (mut register, mut zeros) = ((byte as u32) << 24, 0);
            while zeros < 8 {
                register = Self::times_power(crc, register, 8);
                after_byte[zeros][byte] = register;
                zeros += 1;
            }
            byte += 1;
        }
        Self {
            after_byte,
            #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
            strides: [
                Self::stride(crc, 128),
                Self::stride(crc, 512),
                Self::stride(crc, 2048),
            ],
        }
    }

    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    const fn stride(crc: Crc, bits: usize) -> [u64; 2] {
        [
            Self::times_power(crc, 1, bits) as u64,
            Self::times_power(crc, 1, bits + 64) as u64,
        ]
    }

    const fn times_power(crc: Crc, mut register: u32, mut exponent: usize) -> u32 {
        while exponent > 0 {
            register =
                (register << 1) ^ ((register >> 31) * (crc.polynomial() << (32 - crc.bits())));
            exponent -= 1;
        }
        register
    }

    /// The register after 64 more bits.
    #[inline]
    fn advance(&self, register: u32, word: u64) -> u32 {
        let bytes = (word ^ u64::from(register) << 32).to_le_bytes();
        let terms = self.after_byte.iter().zip(bytes);
        terms.fold(0, |sum, (table, byte)| sum ^ table[usize::from(byte)])
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod carryless {
    use std::arch::x86_64::*;

    use super::{Divisor, big_endian};
    use crate::dsp::simd::{Level, level};

    /// The shuffle that puts the first byte of a block highest.
    const REVERSED: [u8; 16] = [15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0];

    /// 128 bits with the same remainder as `bytes`, if this CPU and length make that worthwhile.
    pub(super) fn fold(divisor: &Divisor, bytes: &[u8]) -> Option<u128> {
        if bytes.len() < 48 || level() < Level::Avx2 {
            return None;
        }
        let (head, mut blocks) = bytes.as_rchunks::<16>();
        // Several independent sums hide the multiplier's latency.
        let mut sums = [0, 0, 0, big_endian(head)];
        if blocks.len() >= 16 && level() >= Level::Avx512 && is_x86_feature_detected!("vpclmulqdq")
        {
            // SAFETY: the line above found these instructions.
            blocks = unsafe { fold_wide(divisor, &mut sums, blocks) };
        }
        // SAFETY: `level` names only instructions that this CPU has, and AVX2 includes PCLMULQDQ.
        Some(unsafe { fold_narrow(divisor, sums, blocks) })
    }

    #[target_feature(enable = "avx2,pclmulqdq")]
    fn fold_narrow(divisor: &Divisor, sums: [u128; 4], blocks: &[[u8; 16]]) -> u128 {
        let [one_block, four_blocks, _]: [__m128i; 3] = bytemuck::cast(divisor.strides);
        let load =
            |block: &[u8; 16]| _mm_shuffle_epi8(bytemuck::cast(*block), bytemuck::cast(REVERSED));
        let carry = |sum, stride, next| {
            let low = _mm_clmulepi64_si128::<0x00>(sum, stride);
            let high = _mm_clmulepi64_si128::<0x11>(sum, stride);
            _mm_xor_si128(_mm_xor_si128(low, next), high)
        };
        let (groups, rest) = blocks.as_chunks::<4>();
        let mut sums: [__m128i; 4] = bytemuck::cast(sums);
        for group in groups {
            for (sum, block) in sums.iter_mut().zip(group) {
                *sum = carry(*sum, four_blocks, load(block));
            }
        }
        let mut total = sums[0];
        for &sum in &sums[1..] {
            total = carry(total, one_block, sum);
        }
        for block in rest {
            total = carry(total, one_block, load(block));
        }
        bytemuck::cast(total)
    }

    /// The same with four blocks in a vector. It returns the last few blocks, which it leaves.
    #[target_feature(enable = "avx512f,avx512bw,vpclmulqdq")]
    fn fold_wide<'a>(
        divisor: &Divisor,
        start: &mut [u128; 4],
        blocks: &'a [[u8; 16]],
    ) -> &'a [[u8; 16]] {
        let one_vector = _mm512_broadcast_i32x4(bytemuck::cast(divisor.strides[1]));
        let four_vectors = _mm512_broadcast_i32x4(bytemuck::cast(divisor.strides[2]));
        let load = |blocks: &[[u8; 16]; 4]| {
            // SAFETY: four blocks are 64 bytes, and this load needs no alignment.
            let bytes = unsafe { _mm512_loadu_si512(blocks.as_ptr().cast()) };
            _mm512_shuffle_epi8(bytes, _mm512_broadcast_i32x4(bytemuck::cast(REVERSED)))
        };
        let carry = |sum, stride, next| {
            let low = _mm512_clmulepi64_epi128::<0x00>(sum, stride);
            let high = _mm512_clmulepi64_epi128::<0x11>(sum, stride);
            _mm512_xor_si512(_mm512_xor_si512(low, next), high)
        };
        let (vectors, left_over) = blocks.as_chunks::<4>();
        let (groups, rest) = vectors.as_chunks::<4>();
        let mut sums = [_mm512_setzero_si512(); 4];
        // SAFETY: `start` is 64 bytes, and this load needs no alignment.
        sums[3] = unsafe { _mm512_loadu_si512(start.as_ptr().cast()) };
        for group in groups {
            for (sum, vector) in sums.iter_mut().zip(group) {
                *sum = carry(*sum, four_vectors, load(vector));
            }
        }
        let mut total = sums[0];
        for &sum in &sums[1..] {
            total = carry(total, one_vector, sum);
        }
        for vector in rest {
            total = carry(total, one_vector, load(vector));
        }
        // SAFETY: as for the load.
        unsafe { _mm512_storeu_si512(start.as_mut_ptr().cast(), total) };
        left_over
    }
}

#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
mod carryless {
    use std::arch::aarch64::*;

    use super::{Divisor, big_endian};

    /// 128 bits with the same remainder as `bytes`, if this CPU and length make that worthwhile.
    pub(super) fn fold(divisor: &Divisor, bytes: &[u8]) -> Option<u128> {
        // Rust counts PMULL as a part of AES. A Raspberry Pi 4 has neither.
        if bytes.len() < 48 || !std::arch::is_aarch64_feature_detected!("aes") {
            return None;
        }
        // SAFETY: the line above found these instructions.
        Some(unsafe { fold_blocks(divisor, bytes) })
    }

    #[target_feature(enable = "neon,aes")]
    fn fold_blocks(divisor: &Divisor, bytes: &[u8]) -> u128 {
        let [one_block, four_blocks, _]: [uint64x2_t; 3] = bytemuck::cast(divisor.strides);
        let load = |block: &[u8; 16]| {
            let halves = vrev64q_u8(bytemuck::cast(*block));
            vreinterpretq_u64_u8(vextq_u8::<8>(halves, halves))
        };
        let carry = |sum, stride, next| {
            let low = vmull_p64(vgetq_lane_u64::<0>(sum), vgetq_lane_u64::<0>(stride));
            let high = vmull_high_p64(vreinterpretq_p64_u64(sum), vreinterpretq_p64_u64(stride));
            veorq_u64(
                veorq_u64(vreinterpretq_u64_p128(low), next),
                vreinterpretq_u64_p128(high),
            )
        };
        let (head, blocks) = bytes.as_rchunks::<16>();
        let (groups, rest) = blocks.as_chunks::<4>();
        // Several independent sums hide the multiplier's latency.
        let mut sums: [uint64x2_t; 4] = bytemuck::cast([0, 0, 0, big_endian(head)]);
        for group in groups {
            for (sum, block) in sums.iter_mut().zip(group) {
                *sum = carry(*sum, four_blocks, load(block));
            }
        }
        let mut total = sums[0];
        for &sum in &sums[1..] {
            total = carry(total, one_block, sum);
        }
        for block in rest {
            total = carry(total, one_block, load(block));
        }
        bytemuck::cast(total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::simd::at_each_level;

    const ALL: [Crc; 4] = [Crc::Crc24A, Crc::Crc24B, Crc::Crc24C, Crc::Crc16];

    fn bit_by_bit(crc: Crc, bits: impl Iterator<Item = bool>) -> u32 {
        let top = 1 << (crc.bits() - 1);
        bits.fold(0, |register, bit| {
            let feedback = (register & top != 0) != bit;
            (register & (top - 1)) << 1 ^ if feedback { crc.polynomial() } else { 0 }
        })
    }

    #[test]
    fn gives_the_catalogued_check_values() {
        let checks = ALL.map(|crc| crc.of_bytes(b"123456789"));
        assert_eq!(checks, [0xcd_e703, 0x23_ef52, 0xf4_8279, 0x31c3]);
    }

    #[test]
    fn bytes_of_any_length_match_the_shift_register() {
        at_each_level(|_| {
            let mut rng = fastrand::Rng::with_seed(1);
            for len in (0..600).chain([1053, 8448]) {
                let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
                for crc in ALL {
                    let bits = (0..8 * len).map(|i| bytes[i / 8] << (i % 8) >= 128);
                    assert_eq!(crc.of_bytes(&bytes), bit_by_bit(crc, bits), "{crc:?} {len}");
                }
            }
        });
    }

    #[test]
    fn words_of_any_length_match_the_shift_register() {
        let mut rng = fastrand::Rng::with_seed(2);
        for len in 0..=128 {
            let word = rng.u128(..);
            for crc in ALL {
                let bits = (0..len).rev().map(|i| word >> i & 1 == 1);
                assert_eq!(
                    crc.of_bits(word, len),
                    bit_by_bit(crc, bits),
                    "{crc:?} {len}"
                );
            }
        }
    }
}
