//! From received elements and their channel to a stream of weighted points, in the order sent.

use std::ops::Range;

use super::estimate::{Blend, Estimator};
use super::layout::{Layout, MAX_DMRS_SYMBOLS, ODD_SUBCARRIERS, Run, WHOLE_PRB};
use super::{MAX_LAYERS, max_points};
use crate::config::Carrier;
use crate::dsp::Complex32;
use crate::dsp::lanes::{ComplexLanes, WIDTH, block, over_lanes, overlapping};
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
    /// Makes `len` points, with room for whole vectors.
    fn zeroed(len: usize) -> Self {
        Self(std::array::from_fn(|_| Aligned::zeroed(len + 2 * WIDTH)))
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
    /// The channel of each antenna and layer.
    channels: [[Planar; MAX_LAYERS]; 2],
    /// For each layer, all subcarriers of a run.
    rows: [Points; MAX_LAYERS],
    stream: Points,
    /// How many points the stream was last given.
    filled: usize,
}

impl Equaliser {
    pub(super) fn new(carrier: Carrier) -> Self {
        let width = carrier.subcarriers();
        Self {
            channels: std::array::from_fn(|_| std::array::from_fn(|_| Planar::zeroed(width))),
            rows: std::array::from_fn(|_| Points::zeroed(width)),
            stream: Points::zeroed(max_points(carrier)),
            filled: 0,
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
        self.filled = match layout.grant.layers {
            1 => self.one_layer(view, estimator, layout, runs, arrival),
            _ => self.any_layers(view, estimator, layout, runs, layers, arrival),
        };
        self.latest()
    }

    pub(super) fn latest(&self) -> WeightedPoints<'_> {
        let [re, im, weight] = self
            .stream
            .0
            .each_ref()
            .map(|values| &values[..self.filled]);
        WeightedPoints { re, im, weight }
    }

    /// What [`Self::any_layers`] gives for one layer, without ever storing the channel.
    fn one_layer(
        &mut self,
        view: &SlotView,
        estimator: &Estimator,
        layout: &Layout,
        runs: impl Iterator<Item = Run>,
        arrival: &Arrival,
    ) -> usize {
        let last = view.antennas() - 1;
        let sources = [estimator.sources(0, 0), estimator.sources(last, 0)];
        let mut stream = self.stream.0.each_mut().map(|values| &mut values[..]);
        let mut row = self.rows[0].0.each_mut().map(|values| &mut values[..]);
        let mut filled = 0;
        for run in runs {
            let gain = Scale::new(layout, arrival, estimator.doubt(run.symbol)).gain;
            let received = [0, last].map(|index| view.row(index, run.symbol, layout.subcarriers()));
            let (span, len) = (run.span(), run.len());
            let (out, mut start) = match run.uniform() {
                Some(WHOLE_PRB) => (&mut stream, filled),
                _ => (&mut row, 0),
            };
            for blend in estimator.blends(run.symbol, span.clone()) {
                let kernel = match (last, blend.sources.len()) {
                    (0, 1) => combine::<1, 1>,
                    (0, 2) => combine::<1, 2>,
                    (0, 3) => combine::<1, 3>,
                    (0, _) => combine::<1, 4>,
                    (_, 1) => combine::<2, 1>,
                    (_, 2) => combine::<2, 2>,
                    (_, 3) => combine::<2, 3>,
                    (_, _) => combine::<2, 4>,
                };
                kernel(&received, &sources, &blend, gain, out, start);
                start += blend.subcarriers.len();
            }
            match run.uniform() {
                Some(WHOLE_PRB) => {}
                Some(ODD_SUBCARRIERS) => take_odd_ones(&row, len, &mut stream, filled),
                _ => (row.iter().zip(&mut stream))
                    .for_each(|(row, out)| gather(&run, &[row], &mut out[filled..filled + len])),
            }
            filled += len;
        }
        filled
    }

    /// Fills the stream, and returns its length.
    fn any_layers(
        &mut self,
        view: &SlotView,
        estimator: &Estimator,
        layout: &Layout,
        runs: impl Iterator<Item = Run>,
        layers: Layers,
        arrival: &Arrival,
    ) -> usize {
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
        filled
    }
}

over_lanes!(
    /// Maximum-ratio combining under a channel that is blended on the way. Writes from `start` on.
    fn combine<V, const ANTENNAS: usize, const SOURCES: usize>(
        received: &[Split; 2],
        sources: &[[Split; MAX_DMRS_SYMBOLS]; 2],
        blend: &Blend,
        gain: f32,
        out: &mut [&mut [f32]; 3],
        start: usize,
    ) {
        let (first, len) = (blend.subcarriers.start, blend.subcarriers.len());
        let (part, mut rows) = (first..first + len, [received[0]; ANTENNAS]);
        let mut channels = [[received[0]; SOURCES]; ANTENNAS];
        let mut weights = [ComplexLanes::<V>::splat(Complex32::ZERO); SOURCES];
        for source in 0..SOURCES {
            weights[source] = ComplexLanes::splat(blend.weights[source] * gain);
            for antenna in 0..ANTENNAS {
                rows[antenna] = received[antenna].part(part.clone());
                channels[antenna][source] =
                    sources[antenna][blend.sources.start + source].part(part.clone());
            }
        }
        let [re, im, powers] = out;
        let (re, im) = (&mut re[start..][..len], &mut im[start..][..len]);
        // The channel carries the gain, so its power does twice.
        let (powers, back) = (&mut powers[start..][..len], V::splat(gain.recip()));
        for k in overlapping::<WIDTH>(len) {
            let (mut point, mut power) = (weights[0], back);
            for antenna in 0..ANTENNAS {
                let mut channel = channels[antenna][0].lanes(k) * weights[0];
                for source in 1..SOURCES {
                    channel =
                        channel.add_product(channels[antenna][source].lanes(k), weights[source]);
                }
                let own = rows[antenna].lanes(k).times_conjugate(channel);
                (point, power) = match antenna {
                    0 => (own, channel.power()),
                    _ => (point + own, power + channel.power()),
                };
            }
            point.put(re, im, k);
            (power * back).put(powers, k);
        }
    }
);

over_lanes!(
    /// Writes `len` points from `start` on, and some nonsense after them.
    fn take_odd_ones<V>(
        row: &[&mut [f32]; 3],
        len: usize,
        out: &mut [&mut [f32]; 3],
        start: usize,
    ) {
        for (row, out) in row.iter().zip(out) {
            let out = out[start..].as_chunks_mut().0;
            for (index, out) in out[..len.div_ceil(WIDTH)].iter_mut().enumerate() {
                V::two_combs(block(row, 2 * WIDTH * index))[1].store(out);
            }
        }
    }
);

/// Takes a run's free elements out of one row for each layer; the layers alternate in `out`.
fn gather(run: &Run, rows: &[&[f32]], out: &mut [f32]) {
    match (run.uniform(), rows) {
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
