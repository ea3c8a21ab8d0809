use super::plain::Plain;
use super::*;
use crate::dsp::simd::at_each_level;

type Rows = [[f32; WIDTH]; WIDTH];

/// Every operation, on the rows.
#[inline(always)]
fn results<V: Lanes>(rows: &Rows) -> Vec<[f32; WIDTH]> {
    let all = rows.each_ref().map(V::load);
    let [a, b, c, ..] = all;
    let mut lanes = vec![V::splat(rows[0][0]), a + b, a - b, a * b];
    lanes.extend([a.add_product(b, c), a.sub_product(b, c)]);
    lanes.extend(V::unzip(&bytemuck::cast([rows[0], rows[1]])));
    lanes.extend(V::transpose(all));
    lanes.push(V::from_integers(
        &rows[0].map(|value| (value * 150.0) as i16),
    ));
    let not_a_number = V::splat(f32::NAN);
    lanes.extend([a / V::splat(3.0), a.abs(), a.at_least(b), a.at_most(b)]);
    lanes.extend([not_a_number.at_least(a), not_a_number.at_most(a)]);
    lanes.push(V::splat(a.sum()));
    lanes.push(V::splat((a + V::splat(200.0)).has_negative().into()));
    let bytes: [u8; 4 * WIDTH] = std::array::from_fn(|n| rows.as_flattened()[n] as i32 as u8);
    lanes.push(a.negate_by_even_bits(u32::from_le_bytes(*block(&bytes, 0))));
    lanes.extend(V::two_combs(block(rows.as_flattened(), 1)));
    lanes.extend(V::four_combs(block(rows.as_flattened(), 3)));
    let mut rounded = Vec::new();
    for bit in 0..8 {
        lanes.push(a.negate_by_bytes(block(&bytes, 4), bit));
        let most = V::splat(127.0);
        let values = [a.at_most(most), b.at_most(most), c.at_most(most), most];
        rounded.extend(V::round_to_bytes(values, -100, &bytes, bit).map(f32::from));
    }
    lanes.extend(rounded.as_chunks().0.iter().map(V::load));
    let mut zipped = [Complex32::ZERO; WIDTH];
    V::zip([a, b], &mut zipped);
    let mut out = bytemuck::cast_slice(&zipped).to_vec();
    for lanes in lanes {
        let mut values = [0.0; WIDTH];
        lanes.store(&mut values);
        out.push(values);
    }
    out
}

over_lanes!(
    fn dispatched<V>(rows: &Rows) -> Vec<[f32; WIDTH]> {
        results::<V>(rows)
    }
);

#[test]
fn every_form_equals_the_plain_one() {
    at_each_level(|level| {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            // Quarters of whole numbers this small are exact, however they are rounded.
            let rows = [[0; WIDTH]; WIDTH];
            let rows = rows.map(|row| row.map(|_| f32::from(random.i16(-900..900)) / 4.0));
            assert_eq!(dispatched(&rows), results::<Plain>(&rows), "{level:?}");
        }
    });
}

#[test]
fn phasors_lie_on_the_unit_circle_at_their_angle() {
    over_lanes!(
        fn phasors<V>(turns: &[f32; WIDTH], re: &mut [f32; WIDTH], im: &mut [f32; WIDTH]) {
            ComplexLanes::phasors(V::load(turns)).store(re, im);
        }
    );
    at_each_level(|_| {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let turns = [0; WIDTH].map(|_| 20.0 * random.f32() - 10.0);
            let (mut re, mut im) = ([0.0; WIDTH], [0.0; WIDTH]);
            phasors(&turns, &mut re, &mut im);
            for lane in 0..WIDTH {
                let expected = crate::dsp::phasor(turns[lane].into());
                assert!((Complex32::new(re[lane], im[lane]) - expected).norm() < 1e-6);
            }
        }
    });
}
