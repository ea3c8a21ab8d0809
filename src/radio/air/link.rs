//! The way from one node's transmitter to another's receiver.

use std::ops::Range;

use super::LinkSettings;
use super::motion::Motion;
use super::station::Station;
use crate::dsp::channel::{Fading, Rotation};
use crate::dsp::resample::Resampler;
use crate::dsp::simd::vectorised;
use crate::dsp::{Complex32, phasor};

/// This keeps every filter short: a link then reads less than [`REACH_S`] ahead.
const MIN_TRANSITION_HZ: f64 = 100e3;
/// How far a link's filters and echoes reach, before and after the instant that is heard.
pub(super) const REACH_S: f64 = 75e-6;
/// A delay this near to a whole number of samples is taken as whole.
const WHOLE_WITHIN: f64 = 0.01;

/// All that sets one direction between two nodes.
#[derive(Clone, Debug)]
pub(super) struct Route {
    pub(super) settings: LinkSettings,
    /// On top of the offset between the two carriers.
    pub(super) cfo_hz: f64,
    /// Its loss comes on top of that of the settings.
    pub(super) motion: Option<Motion>,
    pub(super) seed: u64,
}

enum Stage {
    Resample(Resampler),
    Rotate(Rotation),
    Fade(Fading),
}

impl Stage {
    fn resample(from_hz: f64, to_hz: f64, bandwidth_hz: f64, first_input: f64) -> Self {
        let bandwidth_hz = bandwidth_hz.min(from_hz.min(to_hz) - MIN_TRANSITION_HZ);
        Self::Resample(Resampler::new(from_hz, to_hz, bandwidth_hz).starting_at(first_input))
    }

    fn inputs_for(&self, outputs: Range<i64>) -> Range<i64> {
        match self {
            Self::Resample(resampler) => resampler.inputs_for(outputs),
            Self::Rotate(_) => outputs,
            Self::Fade(fading) => fading.inputs_for(outputs),
        }
    }

    /// The end of the outputs that read nothing at or after `input_end`.
    fn outputs_ready(&self, input_end: i64) -> i64 {
        match self {
            Self::Resample(resampler) => resampler.outputs_ready(input_end),
            Self::Rotate(_) => input_end,
            Self::Fade(fading) => input_end - fading.inputs_for(0..0).end,
        }
    }

    fn process(&mut self, input: &[Complex32], from: i64, output: &mut [Complex32], to: i64) {
        match self {
            Self::Resample(resampler) => resampler.process(input, from, output, to),
            Self::Rotate(rotation) => {
                output.fill(Complex32::ZERO);
                rotation.mix(input, from, 1.0, output);
            }
            Self::Fade(fading) => fading.process(input, from, output, to),
        }
    }
}

/// The last step, which adds the signal to what else is heard.
enum Mixer {
    Steady(Complex32),
    Turning(Rotation, f32),
    /// With the receiver, the offset in turns for each of its samples, and the gain beside distance.
    Moving(Motion, Station, f64, f32),
}

pub(super) struct Link {
    /// The sender's index of the first stage's input 0.
    shift: i64,
    /// From the sender's samples to the receiver's. Equal clocks on a clear path need none.
    stages: Vec<Stage>,
    mixer: Mixer,
    /// A stage's input and its output.
    buffers: [Vec<Complex32>; 2],
}

fn len(range: &Range<i64>) -> usize {
    (range.end - range.start) as usize
}

/// The inputs of the first of `stages` that the last one's `outputs` depend on.
fn inputs_for(stages: &[Stage], outputs: Range<i64>) -> Range<i64> {
    (stages.iter().rev()).fold(outputs, |range, stage| stage.inputs_for(range))
}

impl Link {
    /// `None` if the two bands do not overlap. No block may be longer than `block_len`.
    pub(super) fn new(route: Route, [from, to]: [&Station; 2], block_len: usize) -> Option<Self> {
        let settings = route.settings;
        assert!(
            settings.delay_s >= 0.0,
            "a signal cannot arrive before it is sent"
        );
        let mut offset_hz = from.carrier_hz - to.carrier_hz + route.cfo_hz;
        let edges_hz = (from.bandwidth_hz + to.bandwidth_hz) / 2.0;
        if offset_hz.abs() >= edges_hz {
            return None;
        }
        let (from_hz, to_hz) = (from.sample_rate_hz, to.sample_rate_hz);
        let origin = from.sample_at(to.start_s - settings.delay_s);
        let shift = origin.round();
        let fraction = origin - shift;

        // At a lower rate than this, moving the signal would fold it into the receiver's band.
        let needed_hz = offset_hz.abs() + edges_hz;
        let mut stages = Vec::new();
        if to_hz < needed_hz || to_hz < 0.99 * from_hz {
            let mut rate_hz = from_hz;
            if rate_hz < needed_hz {
                rate_hz = 2.0 * from_hz.max(to_hz);
                stages.push(Stage::resample(from_hz, rate_hz, from.bandwidth_hz, 0.0));
            }
            stages.push(Stage::Rotate(Rotation::new(offset_hz / rate_hz, 0.0)));
            let first = fraction * rate_hz / from_hz;
            stages.push(Stage::resample(rate_hz, to_hz, to.bandwidth_hz, first));
            offset_hz = 0.0;
        } else if from_hz != to_hz || fraction.abs() > WHOLE_WITHIN {
            stages.push(Stage::resample(from_hz, to_hz, from.bandwidth_hz, fraction));
        }

        let mut rng = fastrand::Rng::with_seed(route.seed);
        if let Some((profile, doppler_hz)) = settings.fading {
            let fading = Fading::new(profile, doppler_hz, to_hz, rng.u64(..));
            stages.push(Stage::Fade(fading));
        }
        let (gain, turns) = (10_f32.powf(-settings.loss_db / 20.0), rng.f64());
        let mixer = match (route.motion, offset_hz) {
            (Some(motion), _) => Mixer::Moving(motion, to.clone(), offset_hz / to_hz, gain),
            (None, 0.0) => Mixer::Steady(phasor(turns) * gain),
            _ => Mixer::Turning(Rotation::new(offset_hz / to_hz, turns), gain),
        };

        // As the clocks slide, a stage now and then reads one sample more than for this block.
        let lengths = stages.iter().rev().scan(block_len, |outputs, stage| {
            *outputs = len(&stage.inputs_for(0..*outputs as i64)) + 1;
            Some(*outputs)
        });
        let longest = lengths.fold(block_len, usize::max);
        Some(Self {
            shift: shift as i64,
            stages,
            mixer,
            buffers: std::array::from_fn(|_| vec![Complex32::ZERO; longest]),
        })
    }

    /// How far into `wanted` the receiver can hear, when the sender has settled up to `committed`.
    pub(super) fn settled_end(&self, wanted: Range<i64>, committed: i64) -> i64 {
        let input_end = committed.saturating_sub(self.shift);
        if input_end >= inputs_for(&self.stages, wanted.clone()).end {
            return wanted.end;
        }
        (self.stages.iter()).fold(input_end, |end, stage| stage.outputs_ready(end))
    }

    /// Works out what arrives during the receiver's samples `heard`, for [`Self::add_to`].
    /// `copy_sent` fills a buffer with the sender's samples from an index on. If those are all
    /// silence it returns false, and so does this.
    pub(super) fn carry(
        &mut self,
        heard: Range<i64>,
        copy_sent: impl FnOnce(i64, &mut [Complex32]) -> bool,
    ) -> bool {
        let mut inputs = inputs_for(&self.stages, heard.clone());
        let sent = &mut self.buffers[0][..len(&inputs)];
        if !copy_sent(inputs.start + self.shift, sent) {
            return false;
        }
        for index in 0..self.stages.len() {
            let outputs = inputs_for(&self.stages[index + 1..], heard.clone());
            let [input, output] = &mut self.buffers;
            let (input, output) = (&input[..len(&inputs)], &mut output[..len(&outputs)]);
            self.stages[index].process(input, inputs.start, output, outputs.start);
            self.buffers.swap(0, 1);
            inputs = outputs;
        }
        true
    }

    /// Adds what was last carried to `heard`, which starts at the receiver's sample `first`.
    pub(super) fn add_to(&self, heard: &mut [Complex32], first: i64) {
        let arrived = &self.buffers[0][..heard.len()];
        match self.mixer {
            Mixer::Steady(gain) => add_scaled(arrived, gain, heard),
            Mixer::Turning(rotation, gain) => rotation.mix(arrived, first, gain, heard),
            Mixer::Moving(ref motion, ref station, offset, gain) => {
                let [start_s, end_s] = [0, heard.len() as i64].map(|n| station.time_s(first + n));
                let doppler = (motion.turns(end_s) - motion.turns(start_s)) / heard.len() as f64;
                let rotation = Rotation::new(
                    offset + doppler,
                    offset * first as f64 + motion.turns(start_s),
                );
                let by_distance = 10_f64.powf(-motion.loss_db(start_s) / 20.0) as f32;
                rotation.mix(arrived, 0, gain * by_distance, heard);
            }
        }
    }
}

vectorised! {
    pub(super) fn add_scaled(input: &[Complex32], gain: Complex32, sum: &mut [Complex32]) {
        for (sum, sample) in sum.iter_mut().zip(input) {
            *sum += sample * gain;
        }
    }
}
