//! Where samples come from and go to. Both halves of a radio count samples from the same instant.

pub(crate) mod air;
pub(crate) mod file;

use crate::dsp::Complex32;

/// A radio failed while running. The text names the cause and the fix.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct RadioError(pub(crate) String);

/// The shape of a radio's sample stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stream {
    pub(crate) sample_rate_hz: f64,
    /// 1 or 2.
    pub(crate) antennas: usize,
    /// The frequency at the middle of the samples, if known.
    pub(crate) frequency_hz: Option<f64>,
}

/// The receiving half of a radio. `read` does not allocate once running.
pub(crate) trait Source: Send {
    fn stream(&self) -> Stream;

    /// Waits for the next samples and writes them to the start of each antenna's buffer.
    /// Returns how many, or 0 at the end. The counts depend on the stream and the buffers' length
    /// alone, never on how threads or pipes happened to run, so that results repeat.
    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<usize, RadioError>;

    /// What the user should know about the samples read so far, such as a last one cut in half.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }
}

/// What became of a burst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    Queued,
    /// Its time had passed, and nothing of it was sent.
    Late,
}

/// The transmitting half of a radio. `send` and `commit` do not allocate once running.
pub(crate) trait Sink: Send {
    /// Sends one burst, with a slice for each antenna. Bursts come in time order.
    fn send(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError>;

    /// Promises that no further burst is meant to start before `sample`. A simulated medium
    /// needs this to move on; other radios ignore it.
    fn commit(&mut self, _sample: u64) {}

    /// Whether time stands still without [`Self::commit`]. Such a radio is given commitments even
    /// while there is no slot timing, and so cannot answer what a search finds in the past.
    fn needs_commits(&self) -> bool {
        false
    }

    /// Ends the stream, which has lasted `samples`.
    fn finish(&mut self, samples: u64) -> Result<(), RadioError>;
}
