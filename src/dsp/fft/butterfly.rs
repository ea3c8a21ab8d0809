//! Forward DFTs of 3, 4 and 8 points, one in each lane.

use std::f32::consts::FRAC_1_SQRT_2;

use crate::dsp::lanes::{ComplexLanes, Lanes};

/// `a - i b` and `a + i b`.
#[inline(always)]
fn quarter_turns<V: Lanes>(a: ComplexLanes<V>, b: ComplexLanes<V>) -> [ComplexLanes<V>; 2] {
    let parts = |re, im| ComplexLanes { re, im };
    [
        parts(a.re + b.im, a.im - b.re),
        parts(a.re - b.im, a.im + b.re),
    ]
}

/// `a + scale b` and `a - scale b`.
#[inline(always)]
fn either_side<V: Lanes>(a: ComplexLanes<V>, scale: f32, b: [V; 2]) -> [ComplexLanes<V>; 2] {
    let (parts, scale) = (|re, im| ComplexLanes { re, im }, V::splat(scale));
    [
        parts(a.re.add_product(scale, b[0]), a.im.add_product(scale, b[1])),
        parts(a.re.sub_product(scale, b[0]), a.im.sub_product(scale, b[1])),
    ]
}

#[inline(always)]
fn three<V: Lanes>([a, b, c]: [ComplexLanes<V>; 3]) -> [ComplexLanes<V>; 3] {
    let (sum, sine) = (b + c, 0.75f32.sqrt());
    let [_, middle] = either_side(a, 0.5, [sum.re, sum.im]);
    let [first, second] = either_side(middle, sine, [b.im - c.im, c.re - b.re]);
    [a + sum, first, second]
}

#[inline(always)]
fn four<V: Lanes>([a, b, c, d]: [ComplexLanes<V>; 4]) -> [ComplexLanes<V>; 4] {
    let (even, odd) = (a + c, b + d);
    let [first, third] = quarter_turns(a - c, b - d);
    [even + odd, first, even - odd, third]
}

#[inline(always)]
fn eight<V: Lanes>(x: [ComplexLanes<V>; 8]) -> [ComplexLanes<V>; 8] {
    let even = four([x[0], x[2], x[4], x[6]]);
    let odd = four([x[1], x[3], x[5], x[7]]);
    let (b, d) = (odd[1], odd[3]);
    let [y1, y5] = either_side(even[1], FRAC_1_SQRT_2, [b.re + b.im, b.im - b.re]);
    let [y2, y6] = quarter_turns(even[2], odd[2]);
    let [y7, y3] = either_side(even[3], FRAC_1_SQRT_2, [d.re - d.im, d.re + d.im]);
    [even[0] + odd[0], y1, y2, y3, even[0] - odd[0], y5, y6, y7]
}

#[inline(always)]
pub(super) fn butterfly<V: Lanes, const RADIX: usize>(x: &mut [ComplexLanes<V>; RADIX]) {
    match &mut x[..] {
        x @ &mut [a, b, c] => x.copy_from_slice(&three([a, b, c])),
        x @ &mut [a, b, c, d] => x.copy_from_slice(&four([a, b, c, d])),
        x @ &mut [a, b, c, d, e, f, g, h] => x.copy_from_slice(&eight([a, b, c, d, e, f, g, h])),
        _ => unreachable!("no butterfly has this radix"),
    }
}
