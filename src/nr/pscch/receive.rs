//! From the grid to a first-stage SCI, and to how it arrived.

use super::combs::{self, Comb, Elements, Reading};
use super::{
    COVERS, Control, DELAY_PER_COVER, Format, MAX_BITS, MAX_SYMBOLS, PILOT, QUAD, QUADS_PER_PRB,
    QuadBits,
};
use crate::dsp::Complex32;
use crate::dsp::planar::{self, SplitMut};
use crate::fec::polar::{DIRECT_SNR, PolarDecoder};
use crate::nr::coarse::{self, Arrival, CoarseChannel};
use crate::nr::detect::{Detector, Peak};
use crate::nr::ofdm::SlotView;
use crate::nr::sci;
use crate::time::{SUBCARRIERS_PER_PRB, Slot};
use crate::work::Work;

/// The covers and delays that fit a DM-RS peak, the likeliest first.
fn readings(peak: Peak) -> [(u8, f32); 2] {
    // A sender is more often late than early, hence the uneven split between neighbouring covers.
    let position = peak.turns_per_pilot * f32::from(COVERS);
    let nearest = (position + 0.15).round();
    let second = nearest + (position + 0.15 - nearest).signum();
    [nearest, second].map(|cover| {
        (
            cover.rem_euclid(f32::from(COVERS)) as u8,
            (cover - position) * DELAY_PER_COVER,
        )
    })
}

pub(in crate::nr) struct Receiver {
    detector: Detector,
    channel: CoarseChannel,
    polar: PolarDecoder,
    /// For each antenna, the received elements with the delay taken out, and all that is known of
    /// what was sent.
    aligned: Vec<Elements>,
    /// The data of all antennas together.
    points: Box<Elements>,
    scratch: Comb,
    soft: [f32; MAX_BITS],
    sent: QuadBits,
}

impl Receiver {
    pub(in crate::nr) fn new(antennas: usize) -> Self {
        Self {
            detector: Detector::new(128),
            channel: CoarseChannel::new(antennas),
            polar: PolarDecoder::new(),
            aligned: vec![Elements::new(); antennas],
            points: Box::new(Elements::new()),
            scratch: combs::EMPTY,
            soft: [0.0; _],
            sent: [0; _],
        }
    }

    /// Looks for the DM-RS of `slot` on a sub-channel, under all covers and delays at once.
    pub(in crate::nr) fn screen(
        &mut self,
        format: &Format,
        view: &mut SlotView,
        slot: Slot,
        subchannel: usize,
    ) -> Peak {
        let _mark = Work::Screen.mark();
        view.load(format.symbols.clone());
        for (symbol, dmrs) in format.symbols.clone().zip(format.dmrs(slot)) {
            for antenna in 0..view.antennas() {
                let [re, im] = self
                    .scratch
                    .each_mut()
                    .map(|part| &mut part[..format.quads()]);
                dmrs.despread::<QUAD, PILOT>(
                    format.first_quad(subchannel),
                    view.row(antenna, symbol, format.subcarriers(subchannel)),
                    SplitMut { re, im },
                );
                self.detector
                    .add_row(combs::split(&self.scratch, format.quads()));
            }
        }
        self.detector.take_peak()
    }

    /// Decodes the PSCCH whose DM-RS [`Self::screen`] has found.
    pub(in crate::nr) fn decode(
        &mut self,
        format: &Format,
        view: &SlotView,
        subchannel: usize,
        peak: Peak,
    ) -> Option<(Control, Arrival)> {
        let _mark = Work::Pscch.mark();
        readings(peak).into_iter().find_map(|(cover, delay)| {
            let snr = self.demodulate(format, view, subchannel, cover, delay);
            let message = self.read(format, snr)?;
            let control = Control {
                subchannel,
                cover,
                message,
            };
            Some((control, self.measure(format, message, delay)))
        })
    }

    /// Whether another PSCCH seems to lie under the one that has just been decoded. Its DM-RS would
    /// be left over, turning steadily from one element to the next whatever its cover and delay.
    /// So does a channel that changes within a PRB, but on the other elements too.
    pub(in crate::nr) fn seems_shared(
        &self,
        format: &Format,
        antennas: usize,
        arrival: &Arrival,
    ) -> bool {
        let _mark = Work::Pscch.mark();
        let pilots = (antennas * format.symbols.len() * format.quads()) as f32;
        arrival.snr() < coarse::UNDISTURBED_SNR && {
            let dmrs_correlation = self.leftover(format, PILOT);
            dmrs_correlation * pilots > 9.5
                && dmrs_correlation > 3.0 * self.leftover(format, PILOT + 1)
        }
    }

    /// The squared correlation between neighbours on a comb, once the PSCCH is taken out.
    fn leftover(&self, format: &Format, comb: usize) -> f32 {
        let (mut correlation, mut energy, mut rest) = (Complex32::ZERO, 0.0, combs::EMPTY);
        for (antenna, aligned) in self.aligned.iter().enumerate() {
            for (index, symbol) in aligned.0[..format.symbols.len()].iter().enumerate() {
                for (prb, sum) in self.channel.row(antenna, index).iter().enumerate() {
                    let mean = sum * (1.0 / SUBCARRIERS_PER_PRB as f32);
                    for quad in QUADS_PER_PRB * prb..QUADS_PER_PRB * (prb + 1) {
                        rest[0][quad] = symbol[comb][0][quad] - mean.re;
                        rest[1][quad] = symbol[comb][1][quad] - mean.im;
                    }
                }
                let rest = combs::split(&rest, format.quads());
                correlation += planar::correlate(rest.part(1..rest.len()), rest);
                energy += planar::energy(rest);
            }
        }
        (correlation / energy).norm_sqr()
    }

    /// Makes the points, and returns the SNR that the DM-RS shows.
    fn demodulate(
        &mut self,
        format: &Format,
        view: &SlotView,
        subchannel: usize,
        cover: u8,
        delay: f32,
    ) -> f32 {
        let symbols = format.symbols.len();
        let reading = Reading {
            dmrs: format.dmrs(view.samples().number.slot),
            first_quad: format.first_quad(subchannel),
            cover,
            delay,
        };
        self.channel.begin(symbols, format.prbs);
        for (antenna, aligned) in self.aligned.iter_mut().enumerate() {
            let rows: [_; MAX_SYMBOLS] = std::array::from_fn(|index| {
                let symbol = format.symbols.start + index.min(symbols - 1);
                view.row(antenna, symbol, format.subcarriers(subchannel))
            });
            combs::align(&rows[..symbols], reading, aligned);
            for (index, symbol) in aligned.0[..symbols].iter().enumerate() {
                let pilots = combs::split(&symbol[PILOT], format.quads());
                self.channel
                    .set_row::<QUADS_PER_PRB>(antenna, index, pilots);
            }
        }
        let arrival = self.arrival(delay, format.quads());
        let step = self
            .channel
            .remove_rotation(arrival.radians_per_symbol)
            .conj();
        for (antenna, aligned) in self.aligned.iter().enumerate() {
            let channel = &self.channel.at(antenna, 0, MAX_SYMBOLS)[..format.prbs];
            combs::weigh(
                &aligned.0[..symbols],
                channel,
                step,
                antenna,
                &mut self.points,
            );
        }
        arrival.snr() * self.aligned.len() as f32
    }

    fn read(&mut self, format: &Format, snr: f32) -> Option<u128> {
        let accept = |message| sci::crc_holds(message, format.payload_bits);
        let soft_bit = |n: usize| self.points.soft_bit(format.places[n]);
        let direct = (snr > DIRECT_SNR).then(|| format.code.read_directly(soft_bit));
        direct
            .flatten()
            .filter(|&message| accept(message))
            .or_else(|| {
                for (soft, &place) in self.soft.iter_mut().zip(&format.places) {
                    *soft = self.points.soft_bit(place);
                }
                self.polar
                    .decode(&format.code, &self.soft[..format.coded_bits], accept)
            })
    }

    /// Once decoded, every element is a pilot: four times as many as the DM-RS has.
    fn measure(&mut self, format: &Format, message: u128, delay: f32) -> Arrival {
        format.encode(message, &mut self.sent);
        let (symbols, quads) = (format.symbols.len(), format.quads());
        self.channel.begin(symbols, format.prbs);
        for (antenna, aligned) in self.aligned.iter_mut().enumerate() {
            for (index, symbol) in aligned.0[..symbols].iter_mut().enumerate() {
                let sent = &self.sent[index * quads..];
                let energy = combs::despread(symbol, quads, sent, &mut self.scratch);
                let sums = combs::split(&self.scratch, quads);
                self.channel
                    .set_sums::<QUADS_PER_PRB>(antenna, index, sums, QUAD, energy);
            }
        }
        self.arrival(delay + self.channel.residual_delay(), QUAD * quads)
    }

    fn arrival(&self, delay: f32, pilots_per_symbol: usize) -> Arrival {
        let (signal_power, noise_power) = self.channel.powers();
        let mut arrival = Arrival {
            delay,
            radians_per_symbol: 0.0,
            signal_power,
            noise_power,
        };
        let variance = 1.0 / (pilots_per_symbol as f32 * arrival.snr());
        arrival.radians_per_symbol = coarse::credible_rotation(self.channel.rotation(1), variance);
        arrival
    }
}
