//! What a vehicle makes of a slot, by the real transmitter and receiver.

use fastrand::Rng;

use super::burst::Burst;
use super::curves::MAX_CFO_HZ;
use super::statistics::Fate;
use super::world::{Arrival, World};
use crate::dsp::Complex32;
use crate::dsp::channel::{Fading, Noise, Rotation};
use crate::dsp::fft::Fft;
use crate::phy::{Combiner, DecodeOptions, Modulator, SlotDecoder, SlotReport, SlotSamples};
use crate::time::{SUBCARRIERS_PER_PRB, Slot, SlotNumber};

const LIGHT_M_PER_S: f64 = 299_792_458.0;

/// A thread's transmitter, channel and receiver.
pub(super) struct Modem {
    modulator: Box<dyn Modulator>,
    decoder: Box<dyn SlotDecoder>,
    /// Shapes noise into in-band emission, a slot at a time.
    shaper: Fft,
    sent: [Vec<Complex32>; 1],
    faded: Vec<Complex32>,
    /// The slot, after one FFT length and before two.
    received: Vec<Vec<Complex32>>,
}

impl Modem {
    pub(super) fn new(world: &World) -> Self {
        let (timing, antennas) = (world.phy.timing(), world.settings.antennas.into());
        let len = timing.longest_slot_len();
        Self {
            modulator: world.phy.modulator(1),
            decoder: world.phy.decoder(antennas),
            shaper: Fft::inverse(len.next_power_of_two()),
            sent: [vec![Complex32::ZERO; len]],
            faded: Vec::new(),
            received: vec![vec![Complex32::ZERO; len + 3 * timing.fft_size]; antennas],
        }
    }

    pub(super) fn modulate(&mut self, world: &World, burst: &mut Burst, random: &mut Rng) {
        for part in &burst.parts {
            (self.modulator).add(burst.slot, &part.record, &burst.payload, part.gain);
        }
        let used = self.modulator.finish(burst.slot, &mut self.sent);
        let bins = self.shaper.input();
        let (len, per_subcarrier) = (
            bins.len(),
            bins.len() as f32 / world.phy.timing().fft_size as f32,
        );
        bins.fill(Complex32::ZERO);
        Noise::new(random.u64(..)).add(bins, world.element_power / per_subcarrier);
        for (index, bin) in bins.iter_mut().enumerate() {
            let from_centre = ((index + len / 2) % len) as f32 - (len / 2) as f32;
            let subcarrier =
                from_centre / per_subcarrier + (world.carrier.subcarriers() / 2) as f32 + 0.5;
            let leak = burst.leak.get(subcarrier as usize / SUBCARRIERS_PER_PRB);
            *bin *= leak
                .filter(|_| subcarrier >= 0.0)
                .map_or(0.0, |power| power.sqrt());
        }
        let with_emission = self.sent[0][used.clone()].iter().zip(self.shaper.run());
        burst.samples = (
            used.start,
            with_emission.map(|(meant, leak)| meant + leak).collect(),
        );
    }

    fn add(&mut self, world: &World, burst: &Burst, arrival: &Arrival, random: &mut Rng) {
        let (timing, settings, (start, sent)) =
            (world.phy.timing(), world.settings, &burst.samples);
        let (rate_hz, cfo_hz) = (
            timing.sample_rate_hz(),
            MAX_CFO_HZ * (2.0 * random.f64() - 1.0),
        );
        let delay = (f64::from(arrival.distance_m) / LIGHT_M_PER_S * rate_hz).round() as usize;
        for received in &mut self.received {
            let first = (timing.fft_size + start + delay).min(received.len());
            let len = sent.len().min(received.len() - first);
            self.faded.clear();
            self.faded.extend_from_slice(&sent[..len]);
            if let Some(profile) = settings.fading {
                let mut fading = Fading::new(profile, settings.doppler_hz, rate_hz, random.u64(..));
                fading.process(sent, 0, &mut self.faded, 0);
            }
            let rotation = Rotation::new(cfo_hz / rate_hz, random.f64());
            rotation.mix(
                &self.faded,
                0,
                arrival.snr.sqrt(),
                &mut received[first..first + len],
            );
        }
    }

    /// Fills `report`, and sets the arrivals' fates.
    pub(super) fn hear(
        &mut self,
        world: &World,
        (slot, bursts): (Slot, &[Burst]),
        [data, feedback]: [&mut [Arrival]; 2],
        (combiner, random): (&mut dyn Combiner, &mut Rng),
        report: &mut SlotReport,
    ) {
        let timing = world.phy.timing();
        for received in &mut self.received {
            received.fill(Complex32::ZERO);
            Noise::new(random.u64(..)).add(received, world.element_power * timing.fft_size as f32);
        }
        for arrival in data.iter().chain(&*feedback) {
            self.add(world, &bursts[arrival.burst], arrival, random);
        }
        let samples = SlotSamples {
            antennas: &self.received,
            start: timing.fft_size,
            number: SlotNumber::exactly(slot),
            cfo_hz: 0.0,
        };
        let effort = DecodeOptions {
            measures_rssi: true,
            awaits_feedback: !feedback.is_empty(),
            wants_payload: &|_| true,
            has_time: &|| world.cancels,
        };
        self.decoder.decode_with(samples, effort, report);
        combiner.combine(timing.slot_start(slot), report);
        for arrival in data {
            let mut blocks = report
                .heard
                .iter()
                .map(|it| &report.payloads[it.payload.clone()]);
            let is_decoded = blocks.any(|block| block == bursts[arrival.burst].payload);
            arrival.fate = if is_decoded {
                Fate::Decoded
            } else {
                Fate::Other
            };
        }
    }
}
