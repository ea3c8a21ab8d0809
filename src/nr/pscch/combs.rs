//! A PSCCH's elements with one array for each place in a quad, so that a vector holds only pilots
//! or only data.

use std::f32::consts::FRAC_1_SQRT_2;

use super::{BITS_PER_QUAD, COVERS, DATA, MAX_QUADS, MAX_SYMBOLS, PILOT, QUAD, QUADS_PER_PRB};
use crate::dsp::lanes::{ComplexLanes, Lanes, WIDTH, block, over_lanes, overlapping};
use crate::dsp::planar::Split;
use crate::dsp::{Complex32, phasor};
use crate::nr::scrambling::Sequence;

/// Room for a vector of zeros after the last quad.
const LEN: usize = (MAX_QUADS + WIDTH).next_multiple_of(WIDTH);

/// The real and the imaginary part of one element of each quad.
pub(super) type Comb = [[f32; LEN]; 2];
pub(super) const EMPTY: Comb = [[0.0; LEN]; 2];

pub(super) fn split([re, im]: &Comb, quads: usize) -> Split<'_> {
    Split { re, im }.part(0..quads)
}

#[inline(always)]
fn load<V: Lanes>([re, im]: &Comb, quad: usize) -> ComplexLanes<V> {
    ComplexLanes::at(re, im, quad)
}

#[inline(always)]
fn store<V: Lanes>(values: ComplexLanes<V>, [re, im]: &mut Comb, quad: usize) {
    values.put(re, im, quad);
}

/// The combs of each symbol.
#[derive(Clone)]
#[repr(align(32))]
pub(super) struct Elements(pub(super) [[Comb; QUAD]; MAX_SYMBOLS]);

/// Where a coded bit lies in [`Elements`], above a lowest bit that says if it is scrambled.
#[derive(Clone, Copy)]
pub(super) struct Place(u16);

impl Place {
    /// The place of bit `n`, with `quads` in each symbol.
    pub(super) fn new(n: usize, quads: usize, flip: u8) -> Self {
        let (quad, bit) = (n / BITS_PER_QUAD, n % BITS_PER_QUAD);
        let comb = quad / quads * QUAD + DATA[bit / 2];
        let index = (2 * comb + bit % 2) * LEN + quad % quads;
        Self((index as u16) << 1 | u16::from(flip))
    }
}

impl Elements {
    pub(super) fn new() -> Self {
        Self([[EMPTY; QUAD]; MAX_SYMBOLS])
    }

    /// A descrambled soft bit, once [`weigh`] has made these elements.
    #[inline(always)]
    pub(super) fn soft_bit(&self, Place(place): Place) -> f32 {
        let value = self.0.as_flattened().as_flattened().as_flattened()[usize::from(place >> 1)];
        f32::from_bits(value.to_bits() ^ u32::from(place) << 31)
    }
}

/// The DM-RS and the delay that a PSCCH is taken to have.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    /// The DM-RS sequence of each symbol.
    pub(super) dmrs: &'a [Sequence],
    pub(super) first_quad: usize,
    pub(super) cover: u8,
    pub(super) delay: f32,
}

over_lanes!(
    /// Takes the delay out of one antenna's `rows`, and out of their pilots the DM-RS too.
    pub(super) fn align<V>(rows: &[Split], reading: Reading, out: &mut Elements) {
        let (quads, delay) = (rows[0].len() / QUAD, reading.delay);
        let step = phasor(delay.into());
        let per_quad = QUAD as f32 * delay;
        let with_cover = per_quad - f32::from(reading.cover) / f32::from(COVERS);
        for comb in out.0[..rows.len()].as_flattened_mut() {
            store(ComplexLanes::<V>::splat(Complex32::ZERO), comb, quads);
        }
        for quad in overlapping::<WIDTH>(quads) {
            let count = V::counting_from(quad as f32);
            let first = ComplexLanes::phasors(count * V::splat(per_quad));
            let turns = [
                first,
                ComplexLanes::phasors(V::splat(delay).add_product(count, V::splat(with_cover))),
                first * ComplexLanes::splat(step * step),
                first * ComplexLanes::splat(step * step * step),
            ];
            for ((row, dmrs), combs) in rows.iter().zip(reading.dmrs).zip(&mut out.0) {
                let re = V::four_combs(block(row.re, QUAD * quad));
                let im = V::four_combs(block(row.im, QUAD * quad));
                for (k, comb) in combs.iter_mut().enumerate() {
                    let mut values = ComplexLanes {
                        re: re[k],
                        im: im[k],
                    } * turns[k];
                    if k == PILOT {
                        let pilots = dmrs.pilot_lanes(reading.first_quad + quad);
                        values = values.times_conjugate(pilots);
                    }
                    store(values, comb, quad);
                }
            }
        }
    }
);

over_lanes!(
    /// Multiplies the data by the conjugate of the channel, which is given for each PRB and turns
    /// by `step` from one symbol to the next. Any antenna but the first adds to `out`.
    pub(super) fn weigh<V>(
        aligned: &[[Comb; QUAD]],
        channel: &[Complex32],
        step: Complex32,
        antenna: usize,
        out: &mut Elements,
    ) {
        let mut by_quad = EMPTY;
        for (prb, value) in channel.iter().enumerate() {
            for (parts, part) in by_quad.iter_mut().zip([value.re, value.im]) {
                parts[QUADS_PER_PRB * prb..][..QUADS_PER_PRB].fill(part);
            }
        }
        for index in 0..(QUADS_PER_PRB * channel.len()).div_ceil(WIDTH) {
            let quad = index * WIDTH;
            let mut channel = load::<V>(&by_quad, quad);
            for (combs, out) in aligned.iter().zip(&mut out.0) {
                for k in DATA {
                    let mut points = load::<V>(&combs[k], quad).times_conjugate(channel);
                    if antenna > 0 {
                        points = points + load(&out[k], quad);
                    }
                    store(points, &mut out[k], quad);
                }
                channel = channel * ComplexLanes::splat(step);
            }
        }
    }
);

over_lanes!(
    /// Takes the `bits` that were sent out of an aligned symbol, which leaves the channel on every
    /// element. Writes the sum of each quad, and returns the energy.
    pub(super) fn despread<V>(
        combs: &mut [Comb; QUAD],
        quads: usize,
        bits: &[u8],
        sums: &mut Comb,
    ) -> f32 {
        let (size, mut energy) = (V::splat(FRAC_1_SQRT_2), V::splat(0.0));
        for index in 0..quads.div_ceil(WIDTH) {
            let quad = index * WIDTH;
            let mut sum = load::<V>(&combs[PILOT], quad);
            let mut power = sum.power();
            for (n, k) in DATA.into_iter().enumerate() {
                let sent = ComplexLanes {
                    re: size.negate_by_bytes(block(bits, quad), 2 * n),
                    im: size.negate_by_bytes(block(bits, quad), 2 * n + 1),
                };
                let channel = load(&combs[k], quad).times_conjugate(sent);
                store(channel, &mut combs[k], quad);
                (sum, power) = (sum + channel, power + channel.power());
            }
            store(sum, sums, quad);
            energy = energy + power;
        }
        energy.sum()
    }
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_equal_plain_complex_arithmetic() {
        use crate::dsp::planar::Planar;
        use crate::nr::scrambling::qpsk;
        crate::dsp::simd::at_each_level(|_| {
            let mut random = fastrand::Rng::with_seed(1);
            let (mut aligned, mut points, mut sums) = (Elements::new(), Elements::new(), EMPTY);
            for (prbs, cover) in [(25, 0), (10, 1), (12, 2), (20, 1), (15, 2)] {
                let quads = QUADS_PER_PRB * prbs;
                let (width, mut grid) = (QUAD * quads, Planar::zeroed(3 * QUAD * quads));
                let mut value = || Complex32::new(random.f32() - 0.5, random.f32() - 0.5);
                (0..3 * width).for_each(|k| grid.get_mut(0..3 * width).set(k, value()));
                let channel: Vec<_> = (0..prbs).map(|_| value()).collect();
                let (step, delay) = (value(), 0.1 * value().re);
                let rows = [0, 1, 2].map(|l| grid.get(l * width..(l + 1) * width));
                let dmrs = [7, 8, 9].map(|seed| Sequence::new(seed, 400));
                let reading = Reading {
                    dmrs: &dmrs,
                    first_quad: 33,
                    cover,
                    delay,
                };
                align(&rows, reading, &mut aligned);
                (0..2).for_each(|antenna| weigh(&aligned.0, &channel, step, antenna, &mut points));
                for (l, row) in rows.into_iter().enumerate() {
                    let bits: Vec<u8> = (0..LEN).map(|_| random.u8(..)).collect();
                    let energy = despread(&mut aligned.0[l], quads, &bits, &mut sums);
                    assert!((energy - row.iter().map(|y| y.norm_sqr()).sum::<f32>()).abs() < 1e-2);
                    for m in 0..quads {
                        let at =
                            |k| row.at(4 * m + k) * phasor(f64::from(delay) * (4 * m + k) as f64);
                        let pilot =
                            dmrs[l].pilot(33 + m) * phasor(f64::from(cover) * m as f64 / 3.0);
                        let mut sum = at(PILOT) * pilot.conj();
                        for (n, k) in DATA.into_iter().enumerate() {
                            let point = 2.0 * at(k) * (channel[m / 3] * step.powu(l as u32)).conj();
                            let first = BITS_PER_QUAD * (l * quads + m) + 2 * n;
                            let [re, im] = [0, 1].map(|i| Place::new(first + i, quads, i as u8));
                            let soft = Complex32::new(points.soft_bit(re), -points.soft_bit(im));
                            assert!((soft - point).norm() < 1e-4);
                            sum += at(k) * qpsk(&[0, 1].map(|i| bits[m] >> (2 * n + i) & 1)).conj();
                        }
                        assert!((split(&sums, quads).at(m) - sum).norm() < 1e-4);
                    }
                }
            }
        });
    }
}
