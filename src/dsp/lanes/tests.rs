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
