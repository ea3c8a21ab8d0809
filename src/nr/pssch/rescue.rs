//! The costly way to a block that the DM-RS alone did not yield: the PSCCH, PT-RS and second stage
//! serve as pilots too, and then, round by round, so do the decoder's best guesses at the data.

use super::equalise::saturating_snr;
use super::interference::{self, Interference};
use super::layout::{Layout, Run, csi_rs_of};
use super::picture::Picture;
use super::receive::{Outcome, Receiver};
use super::soft::{self, Axis, LANES, MAX_DEPTH};
use super::track::Tracker;
use super::transmit::Transmitter;
use super::{MAX_LAYERS, max_points};
use crate::dsp::Complex32;
use crate::dsp::modulation::{self, Modulation, WeightedPoints};
use crate::dsp::simd::vectorised;
use crate::event::Sci2;
use crate::fec::ldpc::{ExtrinsicDecoder, Reception};
use crate::nr::Plan;
use crate::nr::coarse::Arrival;
use crate::nr::ofdm::{SlotView, TransmitGrid};
use crate::nr::pscch::{self, Control};
use crate::time::Slot;

/// The rounds that use guesses at the data. More gain next to nothing.
const ROUNDS: usize = 3;
/// A block whose channel seems to carry less than this share of it is left to later transmissions.
const LEAST_CAPACITY: f32 = 0.8;

/// A transmission whose PSCCH has been decoded.
#[derive(Clone)]
pub(in crate::nr) struct Subject {
    pub(in crate::nr) pool: usize,
    pub(in crate::nr) control: Control,
    pub(in crate::nr) layout: Layout,
    /// How its PSCCH arrived.
    pub(in crate::nr) rough: Arrival,
}

impl Subject {
    /// The costly steps know of one layer only.
    pub(in crate::nr) fn can_be_rebuilt(&self) -> bool {
        self.layout.grant.layers == 1
    }
}

/// Rebuilds transmissions and follows their channels.
pub(super) struct Workshop {
    pub(super) picture: Picture,
    pub(super) tracker: Tracker,
    pub(super) grid: TransmitGrid,
    pub(super) transmitter: Transmitter,
    pscch: pscch::Encoder,
    extrinsic: ExtrinsicDecoder,
    odds: Vec<f32>,
    /// Every element of the picture as a weighted point.
    elements: [Vec<f32>; 3],
    stream: Stream,
}

/// Some of the picture's elements in the order sent: where each lies, and its weighted point.
struct Stream {
    places: Vec<u32>,
    points: [Vec<f32>; 3],
}

impl Stream {
    fn select(&mut self, layout: &Layout, stride: usize, runs: impl Iterator<Item = Run>) {
        self.places.clear();
        for run in runs {
            let first = (run.symbol - layout.symbols.start) * stride + run.span().start;
            run.offsets()
                .for_each(|k| self.places.push((first + k) as u32));
        }
    }

    fn gather(&mut self, elements: &[Vec<f32>; 3]) {
        for (values, elements) in self.points.iter_mut().zip(elements) {
            for (value, &place) in values.iter_mut().zip(&self.places) {
                *value = elements[place as usize];
            }
        }
    }

    fn points(&self) -> WeightedPoints<'_> {
        let [re, im, weight] = (self.points.each_ref()).map(|values| &values[..self.places.len()]);
        WeightedPoints { re, im, weight }
    }

    /// Scales the points so that their soft bits do not saturate. Returns what undoes that.
    fn hold_back(&mut self, layout: &Layout) -> f32 {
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
    fn capacity(&self, certainty: f32) -> f32 {
        const STEP: usize = 7;
        let sampled = self.points().weight.iter().step_by(STEP);
        let bits = sampled
            .clone()
            .map(|weight| (1.0 + weight * certainty).log2());
        bits.sum::<f32>() / sampled.len() as f32
    }
}

vectorised!(
    /// Writes the mean and the variance of each point to the picture. `odds` are those of the
    /// descrambled bits, in planes; `certainty` times a weight is that point's SNR.
    fn guess(
        stream: &Stream,
        certainty: f32,
        modulation: Modulation,
        odds: &[f32],
        scrambling: &[u8],
        picture: &mut Picture,
    ) {
        let (axis, count, depth) = (
            Axis::new(modulation),
            stream.places.len(),
            modulation.bits() / 2,
        );
        let mut sent = picture.sent.get_mut(0..picture.rows * picture.stride);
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
                picture.variances[place as usize] = re_variance[n] + im_variance[n] + 1e-12;
            }
        }
    }
);

impl Workshop {
    pub(super) fn new(plan: &Plan, antennas: usize) -> Self {
        let carrier = plan.config.carrier;
        let (elements, points) = (
            Picture::max_elements(carrier),
            max_points(carrier) / MAX_LAYERS,
        );
        Self {
            picture: Picture::new(carrier, antennas),
            tracker: Tracker::new(carrier, antennas),
            grid: TransmitGrid::new(carrier, plan.timing, 1),
            transmitter: Transmitter::new(carrier),
            pscch: pscch::Encoder::new(),
            extrinsic: ExtrinsicDecoder::new(),
            odds: vec![0.0; points * Modulation::Qam256.bits()],
            elements: std::array::from_fn(|_| vec![0.0; elements]),
            stream: Stream {
                places: Vec::with_capacity(points),
                points: std::array::from_fn(|_| vec![0.0; points]),
            },
        }
    }

    /// Adds to the picture what follows from the first stage: the PSCCH, DM-RS and PT-RS.
    pub(super) fn learn_pilots(&mut self, plan: &Plan, slot: Slot, subject: &Subject, trust: f32) {
        let format = &plan.pools[subject.pool].pscch;
        (self.pscch).transmit(format, slot, subject.control, 1.0, &mut self.grid);
        Transmitter::map_pilots(plan, slot, &subject.layout, &mut self.grid);
        self.picture.learn(&subject.layout, &mut self.grid, trust);
    }

    pub(super) fn learn_sci2(&mut self, plan: &Plan, slot: Slot, layout: &Layout, sci2: &Sci2) {
        (self.transmitter).map_sci2(plan, slot, layout, sci2, &mut self.grid);
        self.picture.learn(layout, &mut self.grid, 1.0);
    }

    fn combine(&mut self, noise: &Interference) {
        let [re, im, weights] = &mut self.elements;
        interference::combine(&self.picture, noise, re, im, weights);
    }
}

impl Receiver {
    /// Starts the workshop's picture from the DM-RS.
    pub(super) fn open_picture(&mut self, view: &mut SlotView, subject: &Subject) -> Arrival {
        let layout = &subject.layout;
        view.load(layout.symbols.clone());
        let arrival = self.estimator.estimate(view, layout, subject.rough);
        (self.workshop.picture).open(view, layout, &self.estimator, &arrival);
        self.workshop.tracker.reset();
        arrival
    }

    /// Improves the picture's channel, and returns the noise that is then left.
    pub(super) fn track(&mut self, layout: &Layout, noise: &Interference) -> Interference {
        let Workshop {
            picture, tracker, ..
        } = &mut *self.workshop;
        if layout.has_ptrs() {
            tracker.follow_phase(picture, noise);
        }
        tracker.update(picture, noise, self.estimator.basis());
        Interference::measure(picture, layout)
    }

    /// Tries again on a block that has failed, for as long as it `has_time`.
    pub(in crate::nr) fn rescue(
        &mut self,
        plan: &Plan,
        view: &mut SlotView,
        subject: &Subject,
        known_sci2: Option<Sci2>,
        has_time: &dyn Fn() -> bool,
    ) -> Outcome<'_> {
        let (layout, slot) = (&subject.layout, view.samples().number.slot);
        let (grant, mut arrival) = (&layout.grant, self.open_picture(view, subject));
        let shop = &mut *self.workshop;
        let centre =
            (plan.config.carrier.subcarriers() / 2).checked_sub(layout.subcarriers().start);
        shop.picture.distrust_tones(centre, &mut shop.elements[0]);
        shop.learn_pilots(plan, slot, subject, 1.0);
        let mut noise = Interference::measure(&shop.picture, layout);
        noise = self.track(layout, &noise);

        let sci2 = known_sci2.or_else(|| {
            let shop = &mut *self.workshop;
            shop.combine(&noise);
            (shop.stream).select(layout, shop.picture.stride, layout.sci2_runs());
            shop.stream.gather(&shop.elements);
            // A word that could be read directly has been.
            self.sci2.read(layout, shop.stream.points(), 0.0)
        });
        let (mut len, mut error_power, mut crc_ok) = (0, None, false);
        if let Some(sci2) = sci2 {
            let shop = &mut *self.workshop;
            shop.learn_sci2(plan, slot, layout, &sci2);
            let runs = layout.data_runs(csi_rs_of(&plan.config, &sci2));
            shop.stream.select(layout, shop.picture.stride, runs);
            let count = shop.stream.places.len();
            len = count * grant.modulation.bits();
            for round in 0..=ROUNDS {
                noise = self.track(layout, &noise);
                let shop = &mut *self.workshop;
                shop.combine(&noise);
                shop.stream.gather(&shop.elements);
                let certainty = shop.stream.hold_back(layout);
                let (points, planes) = (shop.stream.points(), &mut self.soft_bits[0][..len]);
                let scrambling = self.scrambling.generate(layout, count);
                modulation::demap(grant.modulation, points, scrambling, planes);
                let reception = Reception {
                    matching: grant.rate_matching(sci2.rv),
                    planes,
                };
                let payload = &mut self.payload[..grant.tbs / 8];
                crc_ok = self
                    .ldpc
                    .decode(grant.block_format(), &[reception], payload);
                if crc_ok {
                    error_power = soft::error_power(grant.modulation, points, certainty);
                    break;
                }
                let needed = grant.tbs as f32 / count as f32;
                let is_hopeless =
                    len < grant.tbs || shop.stream.capacity(certainty) < LEAST_CAPACITY * needed;
                if is_hopeless || round == ROUNDS || !has_time() {
                    break;
                }
                let odds = &mut shop.odds[..len];
                shop.extrinsic.decode(grant.block_format(), reception, odds);
                guess(
                    &shop.stream,
                    certainty,
                    grant.modulation,
                    odds,
                    scrambling,
                    &mut shop.picture,
                );
            }
        }
        if crc_ok {
            let picture = &self.workshop.picture;
            arrival.signal_power = picture.signal_power();
            arrival.noise_power = noise.mean_power() * picture.amplitude.powi(2);
        }
        Outcome {
            arrival,
            sci2,
            payload: crc_ok.then(|| &self.payload[..grant.tbs / 8]),
            soft_bits: &self.soft_bits[0][..len],
            error_power,
            is_garbled: false,
        }
    }
}
