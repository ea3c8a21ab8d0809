//! The PSCCH, which carries the first-stage SCI (TS 38.212 8.3; TS 38.211 8.3.2, 8.4.1.3).

use std::ops::Range;

use super::coarse::{self, Arrival, CoarseChannel};
use super::detect::{Detector, Peak};
use super::ofdm::{SlotView, TransmitGrid};
use super::scrambling::{self, Sequence};
use super::{sci, subchannel_prb};
use crate::config::nr::{NrConfig, Pool};
use crate::dsp::planar::{self, Planar, Ramp, Split, SplitMut};
use crate::dsp::{Complex32, phasor};
use crate::fec::polar::{PolarCode, PolarDecoder};
use crate::time::{FrameTiming, SUBCARRIERS_PER_PRB, Slot};

pub(super) const COVERS: u8 = 3;
/// DM-RS lies on subcarriers 1, 5 and 9.
const FIRST_PILOT: usize = 1;
const PILOT_SPACING: usize = 4;
const PILOTS_PER_PRB: usize = 3;
const DATA: [usize; 9] = coarse::between_pilots(FIRST_PILOT);
const BITS_PER_PRB: usize = 2 * DATA.len();
const MAX_SYMBOLS: usize = 3;
const MAX_SUBCARRIERS: usize = coarse::MAX_PRBS * SUBCARRIERS_PER_PRB;
const MAX_BITS: usize = MAX_SYMBOLS * coarse::MAX_PRBS * BITS_PER_PRB;
/// The next cover looks just like this much less delay, as a share of the FFT length.
pub(super) const DELAY_PER_COVER: f32 = 1.0 / 12.0;

/// What all PSCCHs of a pool share.
pub(super) struct Format {
    code: PolarCode,
    scrambling: Sequence,
    payload_bits: usize,
    coded_bits: usize,
    pub(super) symbols: Range<usize>,
    prbs: usize,
    dmrs_identity: u16,
    first_prbs: Vec<usize>,
    timing: FrameTiming,
}

impl Format {
    pub(super) fn new(config: &NrConfig, pool: &Pool, timing: FrameTiming) -> Self {
        let payload_bits = sci::sci1_bits(pool);
        let coded_bits = BITS_PER_PRB * pool.pscch.prbs * pool.pscch.symbols;
        let first_symbol = config.bwp.start_symbol + 1;
        Self {
            code: PolarCode::new(payload_bits + sci::CRC_BITS, coded_bits, false),
            scrambling: Sequence::new(scrambling::PSCCH_SEED, coded_bits),
            payload_bits,
            coded_bits,
            symbols: first_symbol..first_symbol + pool.pscch.symbols,
            prbs: pool.pscch.prbs,
            dmrs_identity: pool.pscch.dmrs_scramble_id,
            first_prbs: (0..pool.subchannels)
                .map(|j| subchannel_prb(config, pool, j))
                .collect(),
            timing,
        }
    }

    fn subcarriers(&self, subchannel: usize) -> Range<usize> {
        let first = self.first_prbs[subchannel] * SUBCARRIERS_PER_PRB;
        first..first + self.prbs * SUBCARRIERS_PER_PRB
    }

    /// The DM-RS of a symbol without its cover. The sequence counts from point A.
    fn pilots(&self, slot: Slot, symbol: usize, subchannel: usize, out: SplitMut) {
        let seed = scrambling::dmrs_seed(self.timing, slot, symbol, self.dmrs_identity);
        scrambling::pilots(seed, PILOTS_PER_PRB * self.first_prbs[subchannel], out);
    }
}

/// One PSCCH.
#[derive(Clone, Copy, Debug)]
pub(super) struct Control {
    pub(super) subchannel: usize,
    pub(super) cover: u8,
    /// The SCI with its CRC.
    pub(super) message: u128,
}

/// Builds a PSCCH's resource elements, to send them or to use them as pilots.
pub(super) struct Encoder {
    bits: [u8; MAX_BITS],
    pilots: Planar,
    rows: Planar,
}

impl Encoder {
    pub(super) fn new() -> Self {
        Self {
            bits: [0; MAX_BITS],
            pilots: Planar::zeroed(PILOTS_PER_PRB * coarse::MAX_PRBS),
            rows: Planar::zeroed(MAX_SYMBOLS * MAX_SUBCARRIERS),
        }
    }

    fn encode(&mut self, format: &Format, slot: Slot, control: Control) {
        let bits = &mut self.bits[..format.coded_bits];
        format.code.encode(control.message, bits);
        format.scrambling.scramble(bits);
        let turn = phasor(f64::from(control.cover) / f64::from(COVERS));
        let cover = [Complex32::ONE, turn, turn.conj()];
        let pilots = 0..PILOTS_PER_PRB * format.prbs;
        let symbols = format
            .symbols
            .clone()
            .zip(bits.chunks(BITS_PER_PRB * format.prbs));
        for (index, (symbol, bits)) in symbols.enumerate() {
            format.pilots(
                slot,
                symbol,
                control.subchannel,
                self.pilots.get_mut(pilots.clone()),
            );
            let (row, pilots) = (
                self.rows.get_mut(row_of(format, index)),
                self.pilots.get(pilots.clone()),
            );
            let prbs = (row.re.as_chunks_mut::<SUBCARRIERS_PER_PRB>().0.iter_mut())
                .zip(row.im.as_chunks_mut::<SUBCARRIERS_PER_PRB>().0);
            for (prb, ((re, im), bits)) in prbs.zip(bits.as_chunks::<BITS_PER_PRB>().0).enumerate()
            {
                let mut set = |k: usize, value: Complex32| (re[k], im[k]) = (value.re, value.im);
                for (m, cover) in cover.iter().enumerate() {
                    set(
                        PILOT_SPACING * m + FIRST_PILOT,
                        pilots.at(PILOTS_PER_PRB * prb + m) * cover,
                    );
                }
                for (n, &k) in DATA.iter().enumerate() {
                    set(k, scrambling::qpsk(&bits[2 * n..]));
                }
            }
        }
    }

    pub(super) fn transmit(
        &mut self,
        format: &Format,
        slot: Slot,
        control: Control,
        gain: f32,
        grid: &mut TransmitGrid,
    ) {
        self.encode(format, slot, control);
        for (index, symbol) in format.symbols.clone().enumerate() {
            let elements = &mut grid.row(0, symbol)[format.subcarriers(control.subchannel)];
            for (element, value) in elements
                .iter_mut()
                .zip(self.rows.get(row_of(format, index)).iter())
            {
                *element += value * gain;
            }
        }
    }
}

fn row_of(format: &Format, index: usize) -> Range<usize> {
    index * MAX_SUBCARRIERS..index * MAX_SUBCARRIERS + format.prbs * SUBCARRIERS_PER_PRB
}

/// Every fourth element of each PRB, from the `FIRST`.
#[inline(always)]
fn comb<const FIRST: usize>(row: Split<'_>) -> impl Iterator<Item = [Complex32; PILOTS_PER_PRB]> {
    let [re, im] = [row.re, row.im].map(|part| part.as_chunks::<SUBCARRIERS_PER_PRB>().0);
    let at = |re: &[f32; 12], im: &[f32; 12], k: usize| Complex32::new(re[k], im[k]);
    let prbs = re.iter().zip(im);
    prbs.map(move |(re, im)| [0, 1, 2].map(|m| at(re, im, FIRST + PILOT_SPACING * m)))
}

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

pub(super) struct Receiver {
    detector: Detector,
    channel: CoarseChannel,
    encoder: Encoder,
    polar: PolarDecoder,
    reference: Planar,
    products: Planar,
    /// The received elements with the delay taken out: a row for each antenna and symbol.
    aligned: Planar,
    soft: [f32; MAX_BITS],
}

impl Receiver {
    pub(super) fn new(antennas: usize) -> Self {
        Self {
            detector: Detector::new(128),
            channel: CoarseChannel::new(antennas),
            encoder: Encoder::new(),
            polar: PolarDecoder::new(),
            reference: Planar::zeroed(MAX_SUBCARRIERS),
            products: Planar::zeroed(MAX_SUBCARRIERS),
            aligned: Planar::zeroed(antennas * MAX_SYMBOLS * MAX_SUBCARRIERS),
            soft: [0.0; MAX_BITS],
        }
    }

    /// Looks for the DM-RS of `slot` on a sub-channel, under all covers and delays at once.
    pub(super) fn screen(
        &mut self,
        format: &Format,
        view: &mut SlotView,
        slot: Slot,
        subchannel: usize,
    ) -> Peak {
        view.load(format.symbols.clone());
        let pilots = 0..PILOTS_PER_PRB * format.prbs;
        for symbol in format.symbols.clone() {
            format.pilots(
                slot,
                symbol,
                subchannel,
                self.reference.get_mut(pilots.clone()),
            );
            for antenna in 0..view.antennas() {
                planar::multiply_conjugate::<PILOT_SPACING, FIRST_PILOT>(
                    view.row(antenna, symbol, format.subcarriers(subchannel)),
                    self.reference.get(pilots.clone()),
                    self.products.get_mut(pilots.clone()),
                );
                self.detector.add_row(self.products.get(pilots.clone()));
            }
        }
        self.detector.take_peak()
    }

    /// Decodes the PSCCH whose DM-RS [`Self::screen`] has found.
    pub(super) fn decode(
        &mut self,
        format: &Format,
        view: &SlotView,
        subchannel: usize,
        peak: Peak,
    ) -> Option<(Control, Arrival)> {
        readings(peak).into_iter().find_map(|(cover, delay)| {
            self.demodulate(format, view, subchannel, cover, delay);
            let soft = &self.soft[..format.coded_bits];
            let accept = |message| sci::crc_holds(message, format.payload_bits);
            let control = Control {
                subchannel,
                cover,
                message: self.polar.decode(&format.code, soft, accept)?,
            };
            Some((control, self.measure(format, view, control, delay)))
        })
    }

    /// Whether another PSCCH seems to lie under the one that has just been decoded. Its DM-RS would
    /// be left over, turning steadily from one element to the next whatever its cover and delay.
    /// So does a channel that changes within a PRB, but on the other elements too.
    pub(super) fn seems_shared(&self, format: &Format, antennas: usize, arrival: &Arrival) -> bool {
        let pilots = (antennas * format.symbols.len() * format.prbs * PILOTS_PER_PRB) as f32;
        arrival.snr() < coarse::UNDISTURBED_SNR && {
            let likeness = self.leftover::<FIRST_PILOT>(format, antennas);
            likeness * pilots > 9.5
                && likeness > 3.0 * self.leftover::<{ FIRST_PILOT + 1 }>(format, antennas)
        }
    }

    /// The squared correlation between neighbours on a comb, once the PSCCH is taken out.
    fn leftover<const FIRST: usize>(&self, format: &Format, antennas: usize) -> f32 {
        let (mut correlation, mut energy) = (Complex32::ZERO, 0.0);
        for antenna in 0..antennas {
            for index in 0..format.symbols.len() {
                let received = self
                    .aligned
                    .get(row_of(format, antenna * MAX_SYMBOLS + index));
                let sent = self.encoder.rows.get(row_of(format, index));
                let (sums, mut previous) = (self.channel.row(antenna, index), Complex32::ZERO);
                for ((received, sent), sum) in
                    comb::<FIRST>(received).zip(comb::<FIRST>(sent)).zip(sums)
                {
                    let mean = sum * (1.0 / SUBCARRIERS_PER_PRB as f32);
                    for m in 0..PILOTS_PER_PRB {
                        let rest = received[m] * sent[m].conj() - mean;
                        correlation += rest * std::mem::replace(&mut previous, rest).conj();
                        energy += rest.norm_sqr();
                    }
                }
            }
        }
        (correlation / energy).norm_sqr()
    }

    fn demodulate(
        &mut self,
        format: &Format,
        view: &SlotView,
        subchannel: usize,
        cover: u8,
        delay: f32,
    ) {
        let slot = view.samples().number.slot;
        let pilots = 0..PILOTS_PER_PRB * format.prbs;
        let (with_cover, without_delay) = (
            Ramp::new(f32::from(cover) / f32::from(COVERS)),
            Ramp::new(delay),
        );
        self.channel.begin(format.symbols.len(), format.prbs);
        for (index, symbol) in format.symbols.clone().enumerate() {
            format.pilots(
                slot,
                symbol,
                subchannel,
                self.reference.get_mut(pilots.clone()),
            );
            with_cover.apply(self.reference.get_mut(pilots.clone()));
            for antenna in 0..view.antennas() {
                let place = row_of(format, antenna * MAX_SYMBOLS + index);
                self.aligned.get_mut(place.clone()).copy_from(view.row(
                    antenna,
                    symbol,
                    format.subcarriers(subchannel),
                ));
                without_delay.apply(self.aligned.get_mut(place.clone()));
                planar::multiply_conjugate::<PILOT_SPACING, FIRST_PILOT>(
                    self.aligned.get(place),
                    self.reference.get(pilots.clone()),
                    self.products.get_mut(pilots.clone()),
                );
                self.channel.set_row::<PILOTS_PER_PRB>(
                    antenna,
                    index,
                    self.products.get(pilots.clone()),
                );
            }
        }
        let rotation = self.arrival(delay, pilots.len()).radians_per_symbol;
        self.channel.remove_rotation(rotation);

        let soft = &mut self.soft[..format.coded_bits];
        soft.fill(0.0);
        let step = Complex32::cis(rotation);
        for antenna in 0..view.antennas() {
            let mut channel = self.channel.at(antenna, 0, MAX_SYMBOLS);
            for (index, soft) in soft.chunks_mut(BITS_PER_PRB * format.prbs).enumerate() {
                let row = self
                    .aligned
                    .get(row_of(format, antenna * MAX_SYMBOLS + index));
                coarse::add_soft_bits::<FIRST_PILOT>(row, &channel, soft);
                channel.iter_mut().for_each(|value| *value *= step);
            }
        }
        format.scrambling.descramble(soft);
    }

    /// Once decoded, every element is a pilot: four times as many as the DM-RS has.
    fn measure(
        &mut self,
        format: &Format,
        view: &SlotView,
        control: Control,
        delay: f32,
    ) -> Arrival {
        self.encoder
            .encode(format, view.samples().number.slot, control);
        let all = 0..format.prbs * SUBCARRIERS_PER_PRB;
        self.channel.begin(format.symbols.len(), format.prbs);
        for antenna in 0..view.antennas() {
            for index in 0..format.symbols.len() {
                planar::multiply_conjugate::<1, 0>(
                    self.aligned
                        .get(row_of(format, antenna * MAX_SYMBOLS + index)),
                    self.encoder.rows.get(row_of(format, index)),
                    self.products.get_mut(all.clone()),
                );
                self.channel.set_row::<SUBCARRIERS_PER_PRB>(
                    antenna,
                    index,
                    self.products.get(all.clone()),
                );
            }
        }
        self.arrival(delay + self.channel.residual_delay(), all.len())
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

#[test]
fn the_worked_example_has_these_bits_and_pilots() {
    use super::testing::{example_plan, example_pssch, hex_of_bits};
    let plan = example_plan();
    let control = Control {
        subchannel: 1,
        cover: 0,
        message: sci::emit_sci1(&plan.config.pools[0], &example_pssch().sci1),
    };
    let mut encoder = Encoder::new();
    encoder.encode(&plan.pools[0].pscch, Slot(325), control);
    assert_eq!(hex_of_bits(&encoder.bits[..64]), "c3082ad537211764");
    let pilots = encoder.rows.get(0..32).iter().skip(1).step_by(4);
    let bits: Vec<u8> = pilots
        .flat_map(|pilot| [pilot.re < 0.0, pilot.im < 0.0].map(u8::from))
        .collect();
    assert_eq!(hex_of_bits(&bits), "7b2a");
}
