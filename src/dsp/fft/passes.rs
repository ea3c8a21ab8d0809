//! An FFT of 8 M points as eight FFTs of M points, one in each lane.
//!
//! The first pass takes DFTs of 8 points that lie M apart, and transposes, so that lane r holds what
//! becomes bins r, r + 8, and so on. It is the only pass that moves values between lanes. The others
//! decimate in time, in place. Since the first pass multiplies every value and stores every line by
//! a table, a shift in frequency or time and a gain come almost free.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::butterfly::butterfly;
use crate::dsp::lanes::{ComplexLanes, Lanes, UNZIPPED, WIDTH, over_lanes};
use crate::dsp::{Complex32, phasor};

/// Eight real parts and eight imaginary ones: a cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([[f32; WIDTH]; 2]);

/// The radix of the last pass.
const LAST: usize = 4;

#[inline(always)]
fn load<V: Lanes>(Line([re, im]): &Line) -> ComplexLanes<V> {
    ComplexLanes::load(re, im)
}

#[inline(always)]
fn store<V: Lanes>(values: ComplexLanes<V>, Line([re, im]): &mut Line) {
    values.store(re, im);
}

fn line(values: [Complex32; WIDTH]) -> Line {
    Line([values.map(|value| value.re), values.map(|value| value.im)])
}

/// One pass of the FFTs in the lanes.
struct Pass {
    radix: usize,
    /// `radix` for each bin of the shorter FFTs that the pass joins.
    twiddles: Vec<Complex32>,
}

/// The radices of FFTs of `len` points, if it is 2^n or 3 × 2^n and long enough.
fn radices(len: usize) -> Option<Vec<usize>> {
    let mut radices = vec![3; usize::from(len.is_multiple_of(3))];
    let rest = len / radices.iter().product::<usize>();
    if len < 2 * WIDTH || !len.is_multiple_of(WIDTH) || !rest.is_power_of_two() {
        return None;
    }
    let bits = rest.ilog2() as usize - 2;
    let fours = [0, 2, 1][bits % 3];
    radices.extend(vec![8; bits.checked_sub(2 * fours)? / 3]);
    radices.extend(vec![LAST; fours + 1]);
    Some(radices)
}

pub(super) struct Passes {
    /// For every eight values of the input's first eighth: the twiddles of each of the 8 bins.
    twiddles: Vec<Line>,
    /// The same twiddles with the frequency shift in them.
    shifted: Vec<Line>,
    /// What the shift does to each eighth of the input.
    eighths: [Complex32; WIDTH],
    /// The line that each value of the first eighth leads to, in the order of the lanes.
    places: Vec<[u16; WIDTH]>,
    passes: Vec<Pass>,
    lines: Vec<Line>,
    origin: usize,
}

impl Passes {
    /// The input's value `origin` counts as time 0. `None` if it has no radices for `len`.
    pub(super) fn new(len: usize, origin: usize) -> Option<Self> {
        let count = len / WIDTH;
        let is_possible = len.is_multiple_of(WIDTH) && count <= u16::MAX.into();
        let radices = radices(count).filter(|_| is_possible)?;
        let times =
            |block: usize| UNZIPPED.map(|lane| (block * WIDTH + lane) as i64 - origin as i64);
        let place = |time: i64| {
            let (mut rest, mut place) = (time.rem_euclid(count as i64) as usize, 0);
            for radix in radices.iter().rev() {
                (rest, place) = (rest / radix, place * radix + rest % radix);
            }
            place as u16
        };
        let turn = |numerator: i64, len: usize| phasor(-numerator as f64 / len as f64);
        let twiddles = |index: usize| {
            let bin = (index % WIDTH) as i64;
            line(times(index / WIDTH).map(|time| turn(time * bin, len)))
        };
        let twiddles: Vec<_> = (0..count).map(twiddles).collect();
        let mut joined = 1;
        let pass = |&radix: &usize| {
            joined *= radix;
            let twiddle = |index| turn((index / radix * (index % radix)) as i64, joined);
            Pass {
                radix,
                twiddles: (0..joined).map(twiddle).collect(),
            }
        };
        Some(Self {
            shifted: twiddles.clone(),
            twiddles,
            eighths: [Complex32::ONE; WIDTH],
            places: (0..count / WIDTH)
                .map(|block| times(block).map(place))
                .collect(),
            passes: radices.iter().map(pass).collect(),
            lines: vec![Line::default(); count],
            origin,
        })
    }

    /// Makes the first bin that of `bins` turns in the input's length.
    pub(super) fn start_at(&mut self, bins: f64) {
        over_lanes!(
            fn shift<V>(twiddles: &[Line], lanes: &Line, tone: [Complex64; 2], out: &mut [Line]) {
                let ([mut turn, step], lanes) = (tone, load::<V>(lanes));
                for (twiddles, out) in twiddles.chunks(WIDTH).zip(out.chunks_mut(WIDTH)) {
                    let tone = lanes * ComplexLanes::splat(narrow(turn));
                    for (twiddle, out) in twiddles.iter().zip(out) {
                        store(load(twiddle) * tone, out);
                    }
                    turn *= step;
                }
            }
        );
        let count = self.lines.len() as f64;
        let turn = |samples: f64| Complex64::cis(-TAU * bins * samples / (count * WIDTH as f64));
        let (lanes, tone) = (
            powers(turn(1.0)),
            [-(self.origin as f64), WIDTH as f64].map(turn),
        );
        let lanes = line(UNZIPPED.map(|lane| lanes[lane]));
        shift(&self.twiddles, &lanes, tone, &mut self.shifted);
        self.eighths = powers(turn(count));
    }

    /// All but the last pass, of `input` times `gain`. An inverse FFT is a forward one with the
    /// real and imaginary parts swapped before and after.
    fn begin<const INVERSE: bool>(&mut self, input: &[Complex32], gain: Option<Complex32>) {
        let (input, lines) = (input.as_chunks().0, &mut self.lines[..]);
        let (twiddles, places) = (self.shifted.as_chunks().0, &self.places[..]);
        let gains = self.eighths.map(|turn| turn * gain.unwrap_or_default());
        match gain {
            Some(_) => first_pass::<INVERSE, true>(input, &gains, twiddles, places, lines),
            None => first_pass::<INVERSE, false>(input, &gains, twiddles, places, lines),
        }
        for (index, Pass { radix, twiddles }) in
            self.passes[..self.passes.len() - 1].iter().enumerate()
        {
            match (index, radix) {
                (0, 3) => shortest_pass::<3>(lines),
                (0, 4) => shortest_pass::<4>(lines),
                (0, _) => shortest_pass::<8>(lines),
                (_, 4) => middle_pass::<4>(twiddles.as_chunks().0, lines),
                (_, _) => middle_pass::<8>(twiddles.as_chunks().0, lines),
            }
        }
    }

    fn last_twiddles(&self) -> &[[Complex32; LAST]] {
        self.passes[self.passes.len() - 1].twiddles.as_chunks().0
    }

    /// Every bin of a plan that has not been shifted.
    pub(super) fn run<const INVERSE: bool>(&mut self, input: &[Complex32], out: &mut [Complex32]) {
        over_lanes!(
            fn kernel<V, const INVERSE: bool>(
                twiddles: &[[Complex32; LAST]],
                lines: &[Line],
                out: &mut [[Complex32; WIDTH]],
            ) {
                let (lines, mut out) = (
                    parts::<_, LAST>(lines, twiddles.len()),
                    parts_mut::<_, LAST>(out, twiddles.len()),
                );
                for (bin, twiddles) in twiddles.iter().enumerate() {
                    let values = join::<V, LAST>(
                        twiddles,
                        #[inline(always)]
                        |part| load(&lines[part][bin]),
                    );
                    for (out, ComplexLanes { re, im }) in out.iter_mut().zip(values) {
                        V::zip(if INVERSE { [im, re] } else { [re, im] }, &mut out[bin]);
                    }
                }
            }
        );
        self.begin::<INVERSE>(input, None);
        kernel::<INVERSE>(self.last_twiddles(), &self.lines, out.as_chunks_mut().0);
    }

    /// The first bins times `gain`, as many as `re` and `im` have room for.
    pub(super) fn run_split(
        &mut self,
        input: &[Complex32],
        gain: Complex32,
        [re, im]: [&mut [[f32; WIDTH]]; 2],
    ) {
        over_lanes!(
            fn kernel<V>(
                twiddles: &[[Complex32; LAST]],
                lines: &[Line],
                re: &mut [[f32; WIDTH]],
                im: &mut [[f32; WIDTH]],
            ) {
                let (lines, im) = (parts::<_, LAST>(lines, twiddles.len()), &mut im[..re.len()]);
                for (bin, these) in twiddles.iter().enumerate().take(re.len()) {
                    let values = join::<V, LAST>(
                        these,
                        #[inline(always)]
                        |part| load(&lines[part][bin]),
                    );
                    for (part, values) in values.into_iter().enumerate() {
                        let place = part * twiddles.len() + bin;
                        if place < re.len() {
                            values.store(&mut re[place], &mut im[place]);
                        }
                    }
                }
            }
        );
        self.begin::<false>(input, Some(gain));
        kernel(self.last_twiddles(), &self.lines, re, im);
    }
}

#[inline(always)]
fn narrow(value: Complex64) -> Complex32 {
    Complex32::new(value.re as f32, value.im as f32)
}

fn powers(base: Complex64) -> [Complex32; WIDTH] {
    let mut power = Complex64::ONE;
    std::array::from_fn(|_| {
        let next = power * base;
        narrow(std::mem::replace(&mut power, next))
    })
}

/// The first `N` stretches of `len`. With their lengths in sight, loops over them check no bounds.
#[inline(always)]
fn parts<T, const N: usize>(values: &[T], len: usize) -> [&[T]; N] {
    let mut parts = [&values[..0]; N];
    for (index, part) in parts.iter_mut().enumerate() {
        *part = &values[index * len..][..len];
    }
    parts
}

#[inline(always)]
fn parts_mut<T, const N: usize>(mut values: &mut [T], len: usize) -> [&mut [T]; N] {
    let mut parts: [&mut [T]; N] = std::array::from_fn(|_| Default::default());
    for part in &mut parts {
        (*part, values) = values.split_at_mut(len);
    }
    parts
}

/// One bin of `RADIX` short FFTs becomes `RADIX` bins of a longer one.
#[inline(always)]
fn join<V: Lanes, const RADIX: usize>(
    twiddles: &[Complex32; RADIX],
    part: impl Fn(usize) -> ComplexLanes<V>,
) -> [ComplexLanes<V>; RADIX] {
    let mut values = [part(0); RADIX];
    for index in 1..RADIX {
        values[index] = part(index) * ComplexLanes::splat(twiddles[index]);
    }
    butterfly(&mut values);
    values
}

over_lanes!(
    fn first_pass<V, const INVERSE: bool, const HAS_GAINS: bool>(
        input: &[[Complex32; WIDTH]],
        gains: &[Complex32; WIDTH],
        twiddles: &[[Line; WIDTH]],
        places: &[[u16; WIDTH]],
        lines: &mut [Line],
    ) {
        let (eighths, twiddles) = (
            parts::<_, WIDTH>(input, places.len()),
            &twiddles[..places.len()],
        );
        for (block, places) in places.iter().enumerate() {
            let mut values = [ComplexLanes::<V>::splat(Complex32::ZERO); WIDTH];
            for index in 0..WIDTH {
                let [re, im] = V::unzip(&eighths[index][block]);
                let (re, im) = if INVERSE { (im, re) } else { (re, im) };
                values[index] = ComplexLanes { re, im };
                if HAS_GAINS {
                    values[index] = values[index] * ComplexLanes::splat(gains[index]);
                }
            }
            butterfly(&mut values);
            let [mut re, mut im] = [[V::splat(0.0); WIDTH]; 2];
            for bin in 0..WIDTH {
                if HAS_GAINS || bin > 0 {
                    values[bin] = values[bin] * load(&twiddles[block][bin]);
                }
                (re[bin], im[bin]) = (values[bin].re, values[bin].im);
            }
            let (re, im) = (V::transpose(re), V::transpose(im));
            for lane in 0..WIDTH {
                let Line([out_re, out_im]) = &mut lines[usize::from(places[lane])];
                re[lane].store(out_re);
                im[lane].store(out_im);
            }
        }
    }
);

over_lanes!(
    /// The shortest pass needs no multiplications, since its twiddles are all 1.
    fn shortest_pass<V, const RADIX: usize>(lines: &mut [Line]) {
        for lines in lines.as_chunks_mut::<RADIX>().0 {
            let mut values = [load::<V>(&lines[0]); RADIX];
            for index in 1..RADIX {
                values[index] = load(&lines[index]);
            }
            butterfly(&mut values);
            for index in 0..RADIX {
                store(values[index], &mut lines[index]);
            }
        }
    }
);

over_lanes!(
    fn middle_pass<V, const RADIX: usize>(twiddles: &[[Complex32; RADIX]], lines: &mut [Line]) {
        for lines in lines.chunks_exact_mut(RADIX * twiddles.len()) {
            let mut lines = parts_mut::<_, RADIX>(lines, twiddles.len());
            for (bin, twiddles) in twiddles.iter().enumerate() {
                let values = join::<V, RADIX>(
                    twiddles,
                    #[inline(always)]
                    |part| load(&lines[part][bin]),
                );
                for (lines, values) in lines.iter_mut().zip(values) {
                    store(values, &mut lines[bin]);
                }
            }
        }
    }
);
