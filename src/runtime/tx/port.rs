//! The last step to a radio: counts each burst, and tells the front end where it lies.

use std::ops::Range;

use crate::dsp::Complex32;
use crate::radio::{Delivery, RadioError, Sink};
use crate::runtime::exec::ring::RingSender;
use crate::runtime::meters::Count;
use crate::runtime::shared::PipelineShared;

pub(crate) struct TxPort<'a> {
    pub(crate) sink: &'a mut dyn Sink,
    pub(crate) shared: &'a PipelineShared,
    /// A live radio hears itself, so what it hears meanwhile is blanked.
    pub(crate) blanks: Option<RingSender<Range<i64>>>,
    /// How many transmissions the next burst holds.
    pub(crate) transmissions: u64,
    /// How much later the latest burst could have been handed over.
    pub(crate) margin_s: f64,
}

impl TxPort<'_> {
    fn pass(
        &mut self,
        first: u64,
        len: usize,
        send: impl FnOnce(&mut dyn Sink) -> Result<Delivery, RadioError>,
    ) -> Result<Delivery, RadioError> {
        let (params, first) = (self.shared.params, first as i64);
        let ahead = first - self.shared.samples() as i64;
        self.margin_s = ahead as f64 / params.rates.radio_hz - params.lead_s;
        let transmissions = std::mem::take(&mut self.transmissions).max(1);
        let delivery = send(self.sink)?;
        if delivery == Delivery::Late {
            self.shared.meters.add(Count::Late, transmissions);
            return Ok(delivery);
        }
        self.shared.meters.add(Count::Bursts, 1);
        if let Some(blanks) = self.blanks.as_mut().filter(|blanks| blanks.room() > 0) {
            // A third of the guard symbol on either side allows for the board's filters.
            let margin = params
                .rates
                .to_radio(params.rates.timing.fft_size as i64 / 3);
            blanks.send(first - margin..first + len as i64 + margin);
        }
        Ok(delivery)
    }
}

impl Sink for TxPort<'_> {
    fn send(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError> {
        self.pass(first_sample, antennas[0].len(), |sink| {
            sink.send(first_sample, antennas)
        })
    }

    fn send_part(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError> {
        self.pass(first_sample, antennas[0].len(), |sink| {
            sink.send_part(first_sample, antennas)
        })
    }

    fn commit(&mut self, sample: u64) {
        self.sink.commit(sample);
    }

    fn finish(&mut self, samples: u64) -> Result<(), RadioError> {
        self.sink.finish(samples)
    }
}
