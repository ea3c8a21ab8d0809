//! From received elements and their channel to a stream of weighted points, in the order sent.

use std::ops::Range;

use super::estimate::Estimator;
use super::layout::{Layout, ODD_SUBCARRIERS, Run, WHOLE_PRB};
use super::{MAX_LAYERS, max_points};
use crate::config::Carrier;
use crate::dsp::Complex32;
use crate::dsp::modulation::{SOFT_LIMIT, SOFT_UNITS_PER_NAT, WeightedPoints};
use crate::dsp::planar::{Planar, Split};
use crate::dsp::simd::{Aligned, vectorised};
use crate::nr::coarse::Arrival;
use crate::nr::ofdm::SlotView;

/// What the layers of an element carry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layers {
    /// One point, on all of them: the second-stage SCI.
    Same,
    /// A point each.
    Separate,
}

#[derive(Clone, Copy)]
struct Scale {
    noise_power: f32,
    /// Multiplies every point and weight: the inverse of the noise, unless that is very low.
    gain: f32,
}

/// Past this SNR even the weakest bit of an average point would saturate, and a faded point could
/// no longer be told from a good one.
pub(super) fn saturating_snr(layout: &Layout) -> f32 {
    let distance = 2.0 * layout.grant.modulation.half_distance();
    f32::from(SOFT_LIMIT) / SOFT_UNITS_PER_NAT / distance.powi(2)
}

impl Scale {
    fn new(layout: &Layout, arrival: &Arrival, doubt: f32) -> Self {
        let noise_power =
            (arrival.noise_power + doubt * arrival.signal_power).max(f32::MIN_POSITIVE);
        Self {
            noise_power,
            gain: noise_power
                .max(arrival.signal_power / saturating_snr(layout))
                .recip(),
        }
    }
}

/// The three arrays of [`WeightedPoints`].
struct Points([Aligned<f32>; 3]);

impl Points {
    fn zeroed(len: usize) -> Self {
        Self(std::array::from_fn(|_| Aligned::zeroed(len)))
    }

    #[inline]
    fn part(&mut self, range: Range<usize>) -> [&mut [f32]; 3] {
        let [re, im, weight] = &mut self.0;
        [
            &mut re[range.clone()],
            &mut im[range.clone()],
            &mut weight[range],
        ]
    }
}

pub(super) struct Equaliser {
    /// For each antenna and layer.
    channels: [[Planar; MAX_LAYERS]; 2],
    /// For each layer, all subcarriers of a run.
    rows: [Points; MAX_LAYERS],
    stream: Points,
}

impl Equaliser {
    pub(super) fn new(carrier: Carrier) -> Self {
        let width = carrier.subcarriers();
        Self {
            channels: std::array::from_fn(|_| std::array::from_fn(|_| Planar::zeroed(width))),
            rows: std::array::from_fn(|_| Points::zeroed(width)),
            stream: Points::zeroed(max_points(carrier)),
        }
    }

    pub(super) fn equalise(
        &mut self,
        view: &SlotView,
        estimator: &Estimator,
        layout: &Layout,
        runs: impl Iterator<Item = Run>,
        layers: Layers,
        arrival: &Arrival,
    ) -> WeightedPoints<'_> {
        let streams = if layers == Layers::Separate {
            layout.grant.layers
        } else {
            1
        };
        let mut filled = 0;
        for run in runs {
            let (span, len) = (run.span(), run.len() * streams);
            let (all, scale) = (
                0..span.len(),
                Scale::new(layout, arrival, estimator.doubt(run.symbol)),
            );
            for (antenna, channels) in self.channels[..view.antennas()].iter_mut().enumerate() {
                for (layer, channel) in channels[..layout.grant.layers].iter_mut().enumerate() {
                    estimator.channel(
                        antenna,
                        layer,
                        run.symbol,
                        span.clone(),
                        channel.get_mut(all.clone()),
                    );
                }
                if streams < layout.grant.layers {
                    let [sum, second] = channels;
                    let (sum, second) = (sum.get_mut(all.clone()), second.get(all.clone()));
                    for (sums, values) in [(sum.re, second.re), (sum.im, second.im)] {
                        sums.iter_mut()
                            .zip(values)
                            .for_each(|(sum, value)| *sum += value);
                    }
                }
            }
            let antenna = |index: usize| {
                let [first, second] = &self.channels[index];
                Antenna {
                    received: view
                        .row(index, run.symbol, layout.subcarriers())
                        .part(span.clone()),
                    channels: [first.get(all.clone()), second.get(all.clone())],
                }
            };
            let antennas = &[antenna(0), antenna(view.antennas() - 1)][..view.antennas()];
            let stream = self.stream.part(filled..filled + len);
            filled += len;
            if streams == 1 && run.uniform() == Some(WHOLE_PRB) {
                one_stream(antennas, scale, stream);
                continue;
            }
            let [first, second] = &mut self.rows;
            match streams {
                1 => one_stream(antennas, scale, first.part(all.clone())),
                _ => two_streams(
                    antennas,
                    scale,
                    first.part(all.clone()),
                    second.part(all.clone()),
                ),
            }
            for ((first, second), out) in first.0.iter().zip(&second.0).zip(stream) {
                gather(
                    &run,
                    &[&first[all.clone()], &second[all.clone()]][..streams],
                    out,
                );
            }
        }
        if streams > 1 {
            // Parting the layers can cost far more SNR than `Scale` has left, so give back what
            // it held off.
            let mean_weight = self.stream.0[2][..filled].iter().sum::<f32>() / filled as f32;
            let boost = (saturating_snr(layout) / mean_weight)
                .min(arrival.snr() / saturating_snr(layout))
                .max(1.0);
            for values in self.stream.part(0..filled) {
                values.iter_mut().for_each(|value| *value *= boost);
            }
        }
        let [re, im, weight] = self.stream.0.each_ref().map(|values| &values[..filled]);
        WeightedPoints { re, im, weight }
    }
}

/// Takes a run's free elements out of one row for each layer; the layers alternate in `out`.
fn gather(run: &Run, rows: &[&[f32]], out: &mut [f32]) {
    vectorised!(
        fn odd_ones(row: &[f32], out: &mut [f32]) {
            for (out, pair) in out.iter_mut().zip(row.as_chunks::<2>().0) {
                *out = pair[1];
            }
        }
    );
    match (run.uniform(), rows) {
        (Some(ODD_SUBCARRIERS), [row]) => odd_ones(row, out),
        (Some(WHOLE_PRB), [first, second]) => {
            for (out, (a, b)) in out
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(first.iter().zip(*second))
            {
                *out = [*a, *b];
            }
        }
        _ => {
            for (out, k) in out.chunks_exact_mut(rows.len()).zip(run.offsets()) {
                out.iter_mut()
                    .zip(rows)
                    .for_each(|(out, row)| *out = row[k]);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Antenna<'a> {
    received: Split<'a>,
    channels: [Split<'a>; MAX_LAYERS],
}

impl Antenna<'_> {
    /// Tells the optimiser that all rows have this length.
    #[inline(always)]
    fn cut(self, len: usize) -> Self {
        Self {
            received: self.received.part(0..len),
            channels: [self.channels[0].part(0..len), self.channels[1].part(0..len)],
        }
    }
}

/// Maximum-ratio combining.
fn one_stream(antennas: &[Antenna], scale: Scale, [re, im, weight]: [&mut [f32]; 3]) {
    vectorised!(
        fn kernel<const N: usize>(
            antennas: &[Antenna],
            gain: f32,
            re: &mut [f32],
            im: &mut [f32],
            weight: &mut [f32],
        ) {
            let len = re.len();
            let (im, weight) = (&mut im[..len], &mut weight[..len]);
            let antennas: [Antenna; N] = std::array::from_fn(|a| antennas[a].cut(len));
            for k in 0..len {
                let (mut point, mut power) = (Complex32::ZERO, 0.0);
                for antenna in &antennas {
                    let channel = antenna.channels[0].at(k);
                    point += antenna.received.at(k) * channel.conj();
                    power += channel.norm_sqr();
                }
                (re[k], im[k], weight[k]) = (point.re * gain, point.im * gain, power * gain);
            }
        }
    );
    let kernel = if antennas.len() == 1 {
        kernel::<1>
    } else {
        kernel::<2>
    };
    kernel(antennas, scale.gain, re, im, weight);
}

/// Unbiased MMSE: each layer in turn, with the other counted as noise of known direction.
fn two_streams(
    antennas: &[Antenna],
    scale: Scale,
    first: [&mut [f32]; 3],
    second: [&mut [f32]; 3],
) {
    vectorised!(
        fn kernel<const N: usize>(
            antennas: &[Antenna],
            layer: usize,
            scale: Scale,
            re: &mut [f32],
            im: &mut [f32],
            weight: &mut [f32],
        ) {
            let len = re.len();
            let (im, weight) = (&mut im[..len], &mut weight[..len]);
            let antennas: [Antenna; N] = std::array::from_fn(|a| {
                let Antenna { received, channels } = antennas[a];
                let channels = [channels[layer], channels[1 - layer]];
                Antenna { received, channels }.cut(len)
            });
            let gain = scale.gain;
            for k in 0..len {
                let [mut own, mut other, mut coupling] = [Complex32::ZERO; 3];
                let (mut own_power, mut other_power) = (0.0, scale.noise_power);
                for Antenna { received, channels } in &antennas {
                    let (value, wanted, unwanted) =
                        (received.at(k), channels[0].at(k), channels[1].at(k));
                    own += value * wanted.conj();
                    other += value * unwanted.conj();
                    coupling += unwanted * wanted.conj();
                    own_power += wanted.norm_sqr();
                    other_power += unwanted.norm_sqr();
                }
                let share = coupling * (1.0 / other_power);
                let point = (own - share * other) * gain;
                (re[k], im[k]) = (point.re, point.im);
                weight[k] = (own_power - (share * coupling.conj()).re) * gain;
            }
        }
    );
    let kernel = if antennas.len() == 1 {
        kernel::<1>
    } else {
        kernel::<2>
    };
    for (layer, [re, im, weight]) in [first, second].into_iter().enumerate() {
        kernel(antennas, layer, scale, re, im, weight);
    }
}
