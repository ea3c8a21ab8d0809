//! From the points of a second-stage SCI to its fields.

use super::layout::{Layout, MAX_SCI2_ELEMENTS};
use super::sci2_coding;
use crate::dsp::modulation::WeightedPoints;
use crate::event::Sci2;
use crate::fec::polar::{DIRECT_SNR, PolarDecoder, RecentCodes};
use crate::nr::sci;

pub(super) struct Sci2Reader {
    codes: RecentCodes,
    polar: PolarDecoder,
    soft: Vec<f32>,
}

impl Sci2Reader {
    pub(super) fn new() -> Self {
        Self {
            codes: RecentCodes::new(),
            polar: PolarDecoder::new(),
            soft: vec![0.0; 2 * MAX_SCI2_ELEMENTS],
        }
    }

    /// `snr` only says whether to try without decoding first.
    pub(super) fn read(
        &mut self,
        layout: &Layout,
        points: WeightedPoints,
        snr: f32,
    ) -> Option<Sci2> {
        let (code, scrambling) = sci2_coding(&mut self.codes, layout);
        let (bits, axes) = (sci::sci2_bits(layout.sci2_format), [points.re, points.im]);
        let accept = |message| sci::crc_holds(message, bits);
        let soft_bit = |n: usize| scrambling.flip(n, axes[n % 2][n / 2]);
        let direct = (snr > DIRECT_SNR).then(|| code.read_directly(soft_bit));
        let message = direct
            .flatten()
            .filter(|&message| accept(message))
            .or_else(|| {
                let soft = &mut self.soft[..2 * layout.sci2_elements];
                let pairs = soft.as_chunks_mut().0.iter_mut();
                for (pair, (&re, &im)) in pairs.zip(points.re.iter().zip(points.im)) {
                    *pair = [re, im];
                }
                scrambling.descramble(soft);
                self.polar.decode(code, soft, accept)
            })?;
        Some(sci::parse_sci2(layout.sci2_format, message))
    }
}
