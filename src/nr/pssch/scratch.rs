//! The working memory of data-aided reception, in which a transmission is rebuilt from what is
//! known or guessed of it.

use super::equalise::saturating_snr;
use super::interference::{self, Interference};
use super::layout::{Layout, Run};
use super::re_grid::ReGrid;
use super::soft::{Axis, LANES, MAX_DEPTH};
use super::track::Tracker;
use super::transmit::Transmitter;
use super::{MAX_LAYERS, max_points};
use crate::dsp::Complex32;
use crate::dsp::modulation::{Modulation, WeightedPoints};
use crate::dsp::simd::vectorised;
use crate::event::Sci2;
use crate::fec::ldpc::ExtrinsicDecoder;
use crate::nr::Plan;
use crate::nr::coarse::Arrival;
use crate::nr::ofdm::TransmitGrid;
use crate::nr::pscch::{self, Control};
use crate::time::Slot;

/// A transmission whose PSCCH has been decoded.
#[derive(Clone)]
pub(in crate::nr) struct PsschCandidate {
    pub(in crate::nr) pool: usize,
    pub(in crate::nr) control: Control,
    pub(in crate::nr) layout: Layout,
    /// How its PSCCH arrived.
    pub(in crate::nr) rough: Arrival,
}

impl PsschCandidate {
    /// Data-aided reception and cancellation handle one layer only.
    pub(in crate::nr) fn can_be_rebuilt(&self) -> bool {
        self.layout.grant.layers == 1
    }
}

/// Rebuilds transmissions and follows their channels.
pub(super) struct Scratch {
    pub(super) re_grid: ReGrid,
    pub(super) tracker: Tracker,
    pub(super) grid: TransmitGrid,
    pub(super) transmitter: Transmitter,
    pscch: pscch::Encoder,
    pub(super) extrinsic: ExtrinsicDecoder,
    pub(super) odds: Vec<f32>,
    /// Every element of the grid as a weighted point.
    pub(super) elements: [Vec<f32>; 3],
    pub(super) stream: PointStream,
}

/// Some of the grid's elements in the order sent: where each lies, and its weighted point.
pub(super) struct PointStream {
    pub(super) places: Vec<u32>,
    points: [Vec<f32>; 3],
}

impl PointStream {
    pub(super) fn select(
        &mut self,
        layout: &Layout,
        stride: usize,
        runs: impl Iterator<Item = Run>,
    ) {
        self.places.clear();
        for run in runs {
            let first = (run.symbol - layout.symbols.start) * stride + run.span().start;
            run.offsets()
                .for_each(|k| self.places.push((first + k) as u32));
        }
    }

    pub(super) fn gather(&mut self, elements: &[Vec<f32>; 3]) {
        for (values, elements) in self.points.iter_mut().zip(elements) {
            for (value, &place) in values.iter_mut().zip(&self.places) {
                *value = elements[place as usize];
            }
        }
    }

    pub(super) fn points(&self) -> WeightedPoints<'_> {
        let [re, im, weight] = (self.points.each_ref()).map(|values| &values[..self.places.len()]);
        WeightedPoints { re, im, weight }
    }

    /// Scales the points so that their soft bits do not saturate. Returns what undoes that.
    pub(super) fn prevent_saturation(&mut self, layout: &Layout) -> f32 {
        let count = self.places.len();
        let mean_weight = self.points().weight.iter().sum::<f32>() / count as f32;
        let excess = (mean_weight / saturating_snr(layout)).max(1.0);
        for values in &mut self.points {
            values[..count]
                .iter_mut()
                .for_each(|value| *value /= excess);
        }
        excess
    }

    /// The bits that one point could carry, on average, by Shannon's bound.
    pub(super) fn capacity(&self, certainty: f32) -> f32 {
        const STEP: usize = 7;
        let sampled = self.points().weight.iter().step_by(STEP);
        let bits = sampled
            .clone()
            .map(|weight| (1.0 + weight * certainty).log2());
        bits.sum::<f32>() / sampled.len() as f32
    }
}

vectorised!(
    /// Writes the mean and the variance of each point to the grid. `odds` are those of the
    /// descrambled bits, in planes; `certainty` times a weight is that point's SNR.
    pub(super) fn guess(
        stream: &PointStream,
        certainty: f32,
        modulation: Modulation,
        odds: &[f32],
        scrambling: &[u8],
        re_grid: &mut ReGrid,
    ) {
        let (axis, count, depth) = (
            Axis::new(modulation),
            stream.places.len(),
            modulation.bits() / 2,
        );
        let mut sent = re_grid.sent.get_mut(0..re_grid.rows * re_grid.stride);
        for (group, places) in stream.places.chunks(LANES).enumerate() {
            let part = group * LANES..group * LANES + places.len();
            let mut points = [[0.0; LANES]; 3];
            for (lanes, values) in points.iter_mut().zip(&stream.points) {
                for (lane, value) in lanes.iter_mut().zip(&values[part.clone()]) {
                    *lane = value * certainty;
                }
            }
            let mut moments = [[[0.0; LANES]; 2]; 2];
            for (side, moments) in moments.iter_mut().enumerate() {
                let mut priors = [[0.0; LANES]; MAX_DEPTH];
                for (fold, prior) in priors[..depth].iter_mut().enumerate() {
                    let bit = 2 * fold + side;
                    let bits = odds[bit * count..][part.clone()]
                        .iter()
                        .zip(&scrambling[part.clone()]);
                    for (prior, (&odds, flips)) in prior.iter_mut().zip(bits) {
                        *prior = if flips >> bit & 1 == 0 { odds } else { -odds };
                    }
                }
                *moments = axis.expect(&points[side], &points[2], &priors[..depth]);
            }
            let [[re, re_variance], [im, im_variance]] = moments;
            for (n, &place) in places.iter().enumerate() {
                sent.set(place as usize, Complex32::new(re[n], im[n]));
                // Never 0, which would make it certain.
                re_grid.variances[place as usize] = re_variance[n] + im_variance[n] + 1e-12;
            }
        }
    }
);

impl Scratch {
    pub(super) fn new(plan: &Plan, antennas: usize) -> Self {
        let carrier = plan.config.carrier;
        let (elements, points) = (
            ReGrid::max_elements(carrier),
            max_points(carrier) / MAX_LAYERS,
        );
        Self {
            re_grid: ReGrid::new(carrier, antennas),
            tracker: Tracker::new(carrier, antennas),
            grid: TransmitGrid::new(carrier, plan.timing, 1),
            transmitter: Transmitter::new(carrier),
            pscch: pscch::Encoder::new(),
            extrinsic: ExtrinsicDecoder::new(),
            odds: vec![0.0; points * Modulation::Qam256.bits()],
            elements: std::array::from_fn(|_| vec![0.0; elements]),
            stream: PointStream {
                places: Vec::with_capacity(points),
                points: std::array::from_fn(|_| vec![0.0; points]),
            },
        }
    }

    /// Adds to the grid what follows from the first stage: the PSCCH, DM-RS and PT-RS.
    pub(super) fn learn_pilots(
        &mut self,
        plan: &Plan,
        slot: Slot,
        candidate: &PsschCandidate,
        trust: f32,
    ) {
        let format = &plan.pools[candidate.pool].pscch;
        (self.pscch).transmit(format, slot, candidate.control, 1.0, &mut self.grid);
        Transmitter::map_pilots(plan, slot, &candidate.layout, &mut self.grid);
        self.re_grid.learn(&candidate.layout, &mut self.grid, trust);
    }

    pub(super) fn learn_sci2(&mut self, plan: &Plan, slot: Slot, layout: &Layout, sci2: &Sci2) {
        (self.transmitter).map_sci2(plan, slot, layout, sci2, &mut self.grid);
        self.re_grid.learn(layout, &mut self.grid, 1.0);
    }

    pub(super) fn combine(&mut self, noise: &Interference) {
        let [re, im, weights] = &mut self.elements;
        interference::combine(&self.re_grid, noise, re, im, weights);
    }
}
