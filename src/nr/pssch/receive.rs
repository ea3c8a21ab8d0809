//! From the grid to a second-stage SCI and a transport block.

use super::equalise::{Equaliser, Layers, Scale};
use super::estimate::Estimator;
use super::layout::{Layout, MAX_SCI2_ELEMENTS, csi_rs_of};
use super::{DataScrambling, max_points, sci2_coding};
use crate::config::Carrier;
use crate::config::nr::NrConfig;
use crate::dsp::modulation::{self, Modulation, SOFT_LIMIT, SOFT_UNITS_PER_NAT};
use crate::event::Sci2;
use crate::fec::ldpc::{BlockDecoder, Reception};
use crate::fec::polar::PolarDecoder;
use crate::nr::coarse::Arrival;
use crate::nr::ofdm::SlotView;
use crate::nr::sci;

/// How far one attempt got.
pub(in crate::nr) struct Outcome<'a> {
    pub(in crate::nr) arrival: Arrival,
    pub(in crate::nr) sci2: Option<Sci2>,
    /// The block, if its CRC passed.
    pub(in crate::nr) payload: Option<&'a [u8]>,
    pub(in crate::nr) soft_bits: &'a [i8],
}

pub(in crate::nr) struct Receiver {
    estimator: Estimator,
    equaliser: Equaliser,
    polar: PolarDecoder,
    ldpc: BlockDecoder,
    scrambling: DataScrambling,
    sci2_soft: Vec<f32>,
    soft_bits: Vec<i8>,
    payload: Vec<u8>,
}

impl Receiver {
    pub(in crate::nr) fn new(carrier: Carrier, antennas: usize) -> Self {
        Self {
            estimator: Estimator::new(carrier, antennas),
            equaliser: Equaliser::new(carrier),
            polar: PolarDecoder::new(),
            ldpc: BlockDecoder::new(),
            scrambling: DataScrambling::new(carrier),
            sci2_soft: vec![0.0; 2 * MAX_SCI2_ELEMENTS],
            soft_bits: vec![0; max_points(carrier) * Modulation::Qam256.bits()],
            payload: vec![0; max_points(carrier)],
        }
    }

    /// `rough` is how the PSCCH arrived.
    pub(in crate::nr) fn decode(
        &mut self,
        config: &NrConfig,
        view: &mut SlotView,
        layout: &Layout,
        rough: Arrival,
    ) -> Outcome<'_> {
        view.load(layout.symbols.clone());
        let arrival = self.estimator.estimate(view, layout, rough);
        let grant = &layout.grant;
        // Past this SNR even the weakest bit of an average point would saturate, and a faded
        // point could no longer be told from a good one.
        let saturating_snr = f32::from(SOFT_LIMIT)
            / SOFT_UNITS_PER_NAT
            / (2.0 * grant.modulation.half_distance()).powi(2);
        let scale = Scale {
            noise_power: arrival.noise_power.max(f32::MIN_POSITIVE),
            confidence: (saturating_snr * grant.layers as f32 / arrival.snr()).min(1.0),
        };
        let Some(sci2) = self.decode_sci2(view, layout, scale) else {
            return Outcome {
                arrival,
                sci2: None,
                payload: None,
                soft_bits: &[],
            };
        };

        let runs = layout.data_runs(csi_rs_of(config, &sci2));
        let points =
            self.equaliser
                .equalise(view, &self.estimator, layout, runs, Layers::Separate, scale);
        let count = points.weight.len();
        let planes = &mut self.soft_bits[..count * grant.modulation.bits()];
        modulation::demap(
            grant.modulation,
            points,
            self.scrambling.generate(layout, count),
            planes,
        );
        let reception = Reception {
            matching: grant.rate_matching(sci2.rv),
            planes,
        };
        let payload = &mut self.payload[..grant.tbs / 8];
        let crc_ok = self
            .ldpc
            .decode(grant.block_format(), &[reception], payload);
        Outcome {
            arrival,
            sci2: Some(sci2),
            payload: crc_ok.then_some(payload),
            soft_bits: planes,
        }
    }

    fn decode_sci2(&mut self, view: &SlotView, layout: &Layout, scale: Scale) -> Option<Sci2> {
        let points = self.equaliser.equalise(
            view,
            &self.estimator,
            layout,
            layout.sci2_runs(),
            Layers::Same,
            scale,
        );
        let soft = &mut self.sci2_soft[..2 * layout.sci2_elements];
        for (pair, (&re, &im)) in soft
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(points.re.iter().zip(points.im))
        {
            *pair = [re, im];
        }
        let (code, scrambling) = sci2_coding(layout);
        scrambling.descramble(soft);
        let bits = sci::sci2_bits(layout.sci2_format);
        let message = self
            .polar
            .decode(&code, soft, |message| sci::crc_holds(message, bits))?;
        Some(sci::parse_sci2(layout.sci2_format, message))
    }
}
