//! A radio made of samples in memory, with one antenna.

use super::{Delivery, RadioError, Read, Sink, Source, Stream};
use crate::dsp::Complex32;

pub(crate) struct MemorySource<'a> {
    pub(crate) stream: Stream,
    pub(crate) samples: &'a [Complex32],
}

impl Source for MemorySource<'_> {
    fn stream(&self) -> Stream {
        self.stream
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<Read, RadioError> {
        let count = self.samples.len().min(antennas[0].len());
        antennas[0][..count].copy_from_slice(&self.samples[..count]);
        self.samples = &self.samples[count..];
        Ok(match count {
            0 => Read::End,
            _ => Read::Samples(count),
        })
    }
}

/// The bursts, with silence between them.
#[derive(Default)]
pub(crate) struct MemorySink(pub(crate) Vec<Complex32>);

impl Sink for MemorySink {
    fn send(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError> {
        self.0.resize(first_sample as usize, Complex32::ZERO);
        self.0.extend(antennas[0]);
        Ok(Delivery::Queued)
    }

    fn finish(&mut self, samples: u64) -> Result<(), RadioError> {
        self.0.resize(samples as usize, Complex32::ZERO);
        Ok(())
    }
}
