//! A simulated medium that several radios in one process share, in virtual time.
//!
//! A node's sink only stores its bursts. Each source works out what its own antenna hears, once
//! every node has committed to what it sends in that time. So the samples follow from the seed
//! and the bursts, and never from how the threads ran.

mod link;
mod medium;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::link::Link;
use self::medium::Medium;
use super::{Delivery, RadioError, Read, Sink, Source, Stream};
use crate::dsp::Complex32;
use crate::dsp::channel::{Noise, TdlProfile};

/// The most that one `read` gives.
const BLOCK_S: f64 = 0.125e-3;
/// How far past the last sample that it has read a node must commit. Were it less than a block
/// and the filters' reach, the nodes would wait for each other for ever.
const LEAD_S: f64 = 0.5e-3;
/// Below this the filters reach further ahead than the lead allows.
const MIN_SAMPLE_RATE_HZ: f64 = 1e6;

#[derive(Clone, Copy, Debug)]
pub(crate) struct AirSettings {
    /// At least 1 MHz.
    pub(crate) sample_rate_hz: f64,
    pub(crate) center_frequency_hz: f64,
    /// The width of the signals, which crosses the air undistorted.
    pub(crate) bandwidth_hz: f64,
    /// The mean |x|² of each received sample's noise.
    pub(crate) noise_power: f32,
    /// When every node's stream ends. It may be infinite.
    pub(crate) duration_s: f64,
    pub(crate) seed: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NodeSettings {
    /// How fast its crystal runs, which moves both its carrier and its sample clock.
    pub(crate) clock_ppm: f64,
    /// When its sample 0 is.
    pub(crate) start_s: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LinkSettings {
    pub(crate) loss_db: f32,
    /// Not negative.
    pub(crate) delay_s: f64,
    /// A profile and its largest Doppler shift in hertz.
    pub(crate) fading: Option<(TdlProfile, f64)>,
}

/// A node's crystal, against the air's own time.
#[derive(Clone, Copy)]
struct Clock {
    start_s: f64,
    sample_rate_hz: f64,
    carrier_hz: f64,
}

impl Clock {
    fn new(air: &AirSettings, node: &NodeSettings) -> Self {
        let speed = 1.0 + node.clock_ppm * 1e-6;
        Self {
            start_s: node.start_s,
            sample_rate_hz: air.sample_rate_hz * speed,
            carrier_hz: air.center_frequency_hz * speed,
        }
    }

    fn time_s(self, sample: i64) -> f64 {
        self.start_s + sample as f64 / self.sample_rate_hz
    }

    fn sample_at(self, time_s: f64) -> f64 {
        (time_s - self.start_s) * self.sample_rate_hz
    }
}

pub(crate) struct Air;

impl Air {
    /// One radio with one antenna for each node. `link(from, to)` describes each direction.
    ///
    /// Each radio needs a thread of its own. After processing what it has read, it must commit at
    /// least 0.5 ms further; it starts out committed to its first 0.5 ms. A half that is not
    /// wanted must be dropped, or the other nodes wait for it.
    #[expect(clippy::new_ret_no_self, reason = "the air lives in its radios")]
    pub(crate) fn new(
        settings: AirSettings,
        nodes: &[NodeSettings],
        link: impl Fn(usize, usize) -> LinkSettings,
    ) -> Vec<(AirSource, AirSink)> {
        let rate_hz = settings.sample_rate_hz;
        assert!(
            rate_hz >= MIN_SAMPLE_RATE_HZ,
            "the air cannot run at {rate_hz} Hz"
        );
        let clocks: Vec<_> = nodes
            .iter()
            .map(|node| Clock::new(&settings, node))
            .collect();
        let block_len = (BLOCK_S * rate_hz).round() as usize;
        let medium = Arc::new(Medium::new(&clocks, (LEAD_S * rate_hz) as i64));
        let mut seeds = fastrand::Rng::with_seed(settings.seed);

        let radio = |node: usize| {
            let noise = Noise::new(seeds.u64(..));
            let others = (0..nodes.len()).filter(|&from| from != node);
            let links = others.map(|from| {
                let (ends, seed) = ([clocks[from], clocks[node]], seeds.u64(..));
                (
                    from,
                    Link::new(&settings, link(from, node), ends, block_len, seed),
                )
            });
            let source = AirSource {
                medium: Arc::clone(&medium),
                node,
                settings,
                links: links.collect(),
                noise,
                block_len,
                next_sample: 0,
                end_sample: clocks[node].sample_at(settings.duration_s).round() as i64,
            };
            source.announce_position();
            let medium = Arc::clone(&medium);
            (source, AirSink { medium, node })
        };
        (0..nodes.len()).map(radio).collect()
    }
}

pub(crate) struct AirSource {
    medium: Arc<Medium>,
    node: usize,
    settings: AirSettings,
    /// From each other node.
    links: Vec<(usize, Link)>,
    noise: Noise,
    block_len: usize,
    next_sample: i64,
    end_sample: i64,
}

impl AirSource {
    /// Tells the medium which samples this source is done with.
    fn announce_position(&self) {
        let next = self.next_sample;
        if next >= self.end_sample {
            return self.medium.stop_listening(self.node);
        }
        let links = self.links.iter();
        let wanted = links.map(|(from, link)| (*from, link.sent_range(next..next + 1).start));
        self.medium.advance(self.node, next, wanted);
    }
}

impl Source for AirSource {
    fn stream(&self) -> Stream {
        Stream {
            sample_rate_hz: self.settings.sample_rate_hz,
            antennas: 1,
            frequency_hz: Some(self.settings.center_frequency_hz),
        }
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<Read, RadioError> {
        let most = self.block_len.min(antennas[0].len()) as i64;
        let block = self.next_sample..self.end_sample.min(self.next_sample + most);
        if block.is_empty() {
            return Ok(Read::End);
        }
        let heard = &mut antennas[0][..(block.end - block.start) as usize];
        heard.fill(Complex32::ZERO);
        self.medium.wait_for_stragglers(self.node);
        for (from, link) in &mut self.links {
            link.add_to(heard, block.start, |first, sent| {
                self.medium.copy_sent(*from, first, sent)
            });
        }
        self.medium
            .mute_while_sending(self.node, block.start, heard);
        self.noise.add(heard, self.settings.noise_power);
        self.next_sample = block.end;
        self.announce_position();
        Ok(Read::Samples(heard.len()))
    }
}

impl Drop for AirSource {
    fn drop(&mut self) {
        self.medium.stop_listening(self.node);
    }
}

pub(crate) struct AirSink {
    medium: Arc<Medium>,
    node: usize,
}

/// A sample index as the medium counts it, which is signed for the time before a node's start.
fn signed(sample: u64) -> i64 {
    i64::try_from(sample).unwrap_or(i64::MAX)
}

impl Sink for AirSink {
    /// A burst is late if it starts before the last commit, or before the last burst's end.
    fn send(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError> {
        let [burst] = antennas else {
            let count = antennas.len();
            return Err(RadioError(format!(
                "a simulated radio has one antenna, not {count}"
            )));
        };
        Ok(self.medium.send(self.node, signed(first_sample), burst))
    }

    fn commit(&mut self, sample: u64) {
        self.medium.commit(self.node, signed(sample));
    }

    fn needs_commits(&self) -> bool {
        true
    }

    /// Bursts already sent are still heard.
    fn finish(&mut self, _samples: u64) -> Result<(), RadioError> {
        self.commit(u64::MAX);
        Ok(())
    }
}

impl Drop for AirSink {
    fn drop(&mut self) {
        self.commit(u64::MAX);
    }
}
