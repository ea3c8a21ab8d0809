//! The way from one node's transmitter to another's receiver.

use std::ops::Range;

use super::{AirSettings, Clock, LinkSettings};
use crate::dsp::Complex32;
use crate::dsp::channel::{Fading, Rotation};
use crate::dsp::resample::Resampler;

pub(super) struct Link {
    /// From the sender's samples to the receiver's: both clocks, both starts and the delay.
    resampler: Resampler,
    fading: Option<Fading>,
    /// The difference of the two carriers.
    rotation: Rotation,
    gain: f32,
    sent: Vec<Complex32>,
    arrived: Vec<Complex32>,
    faded: Vec<Complex32>,
}

fn len(range: &Range<i64>) -> usize {
    (range.end - range.start) as usize
}

impl Link {
    pub(super) fn new(
        air: &AirSettings,
        settings: LinkSettings,
        [from, to]: [Clock; 2],
        block_len: usize,
        seed: u64,
    ) -> Self {
        assert!(
            settings.delay_s >= 0.0,
            "a signal cannot arrive before it is sent"
        );
        let mut rng = fastrand::Rng::with_seed(seed);
        let resampler = Resampler::new(from.sample_rate_hz, to.sample_rate_hz, air.bandwidth_hz);
        let offset_hz = from.carrier_hz - to.carrier_hz;
        let mut link = Self {
            resampler: resampler.starting_at(from.sample_at(to.start_s - settings.delay_s)),
            fading: settings.fading.map(|(profile, doppler_hz)| {
                Fading::new(profile, doppler_hz, to.sample_rate_hz, rng.u64(..))
            }),
            rotation: Rotation::new(offset_hz / to.sample_rate_hz, rng.f64()),
            gain: 10_f32.powf(-settings.loss_db / 20.0),
            sent: Vec::new(),
            arrived: Vec::new(),
            faded: vec![Complex32::ZERO; block_len],
        };
        // As the clocks slide, a block now and then reads one sample more than this one.
        let block = 0..block_len as i64;
        link.sent = vec![Complex32::ZERO; len(&link.sent_range(block.clone())) + 1];
        link.arrived = vec![Complex32::ZERO; len(&link.arrived_range(block))];
        link
    }

    fn arrived_range(&self, heard: Range<i64>) -> Range<i64> {
        match &self.fading {
            Some(fading) => fading.inputs_for(heard),
            None => heard,
        }
    }

    /// The sender's samples that the receiver's `heard` depend on.
    pub(super) fn sent_range(&self, heard: Range<i64>) -> Range<i64> {
        self.resampler.inputs_for(self.arrived_range(heard))
    }

    /// Adds what arrives to `heard`, which starts at the receiver's sample `first`. `copy_sent`
    /// fills a buffer with the sender's samples from an index on, unless they are all silence.
    pub(super) fn add_to(
        &mut self,
        heard: &mut [Complex32],
        first: i64,
        copy_sent: impl FnOnce(i64, &mut [Complex32]) -> bool,
    ) {
        let arrived_range = self.arrived_range(first..first + heard.len() as i64);
        let sent_range = self.resampler.inputs_for(arrived_range.clone());
        let sent = &mut self.sent[..len(&sent_range)];
        if !copy_sent(sent_range.start, sent) {
            return;
        }
        let mut signal = &mut self.arrived[..len(&arrived_range)];
        self.resampler
            .process(sent, sent_range.start, signal, arrived_range.start);
        if let Some(fading) = &mut self.fading {
            let faded = &mut self.faded[..heard.len()];
            fading.process(signal, arrived_range.start, faded, first);
            signal = faded;
        }
        self.rotation.mix(signal, first, self.gain, heard);
    }
}
