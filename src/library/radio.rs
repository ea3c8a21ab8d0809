//! The two halves of a radio that the library's user brings.

use std::io;

use super::{Error, error, one_antenna};
use crate::Complex32;
use crate::radio::{self, Delivery, RadioError, Stream};

/// What one [`Source::read`] gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Read {
    /// This many samples are at the start of the buffer. After 0 the source is simply asked again.
    Samples(usize),
    /// Exactly this many samples will never come, as after an overflow. Slot timing holds across them.
    Lost(u64),
    /// There are no more, and the run ends.
    End,
}

/// The receiving half of a radio. Samples count from 0, lost ones too.
pub trait Source: Send {
    /// Any rate that holds the carrier. It is asked once.
    fn sample_rate_hz(&self) -> f64;

    /// Where the radio is tuned, if that is not the carrier's centre. It is asked once.
    fn frequency_hz(&self) -> Option<f64> {
        None
    }

    /// Whether samples come whether or not they are read, as a board's do.
    /// [`transceive`](crate::transceive) then reads on a thread of its own, and sheds work rather
    /// than fall behind.
    fn is_real_time(&self) -> bool {
        false
    }

    /// Waits for the next samples. An error ends the run.
    fn read(&mut self, samples: &mut [Complex32]) -> io::Result<Read>;

    /// Whether the radio has two antennas, and so is read with [`Self::read_two`]. It is asked once.
    fn has_two_antennas(&self) -> bool {
        false
    }

    /// As [`Self::read`], with the same instants of each antenna in two buffers of one length.
    fn read_two(&mut self, antennas: [&mut [Complex32]; 2]) -> io::Result<Read> {
        let _ = antennas;
        Err(io::Error::other("it has two antennas, and no `read_two`"))
    }
}

/// The transmitting half of a radio, with the rate, the tuning and the sample count of its
/// [`Source`].
pub trait Sink: Send {
    /// How far past the newest sample read a burst must begin, for the way there and back.
    fn lead_s(&self) -> f64 {
        0.0
    }

    /// Sends a burst from that sample on. Bursts come in time order, and amplitude 1 is full
    /// scale. One whose time has passed should be dropped. An error ends the run.
    fn send(&mut self, first_sample: u64, samples: &[Complex32]) -> io::Result<()>;
}

/// A user's source, as the pipeline takes it.
pub(super) struct UserSource<'a> {
    source: &'a mut dyn Source,
    stream: Stream,
    pub(super) is_real_time: bool,
}

impl<'a> UserSource<'a> {
    pub(super) fn new(source: &'a mut dyn Source) -> Result<Self, Error> {
        let stream = Stream {
            antennas: 1 + usize::from(source.has_two_antennas()),
            ..one_antenna(source.sample_rate_hz(), source.frequency_hz())?
        };
        Ok(Self {
            stream,
            is_real_time: source.is_real_time(),
            source,
        })
    }
}

impl radio::Source for UserSource<'_> {
    fn stream(&self) -> Stream {
        self.stream
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<radio::Read, RadioError> {
        let room = antennas[0].len();
        let read = match antennas {
            [first, second] => self.source.read_two([first, second]),
            _ => self.source.read(&mut antennas[0]),
        };
        match read {
            Ok(Read::Samples(0) | Read::Lost(0)) => Ok(radio::Read::Pending),
            Ok(Read::Samples(count)) if count > room => Err(RadioError(format!(
                "the source says that it put {count} samples into a buffer of {room}"
            ))),
            Ok(Read::Samples(count)) => Ok(radio::Read::Samples(count)),
            Ok(Read::Lost(count)) => Ok(radio::Read::Lost(count)),
            Ok(Read::End) => Ok(radio::Read::End),
            Err(error) => Err(RadioError(format!("the source failed: {error}"))),
        }
    }

    fn is_real_time(&self) -> bool {
        self.is_real_time
    }
}

/// A user's sink, as the pipeline takes it.
pub(super) struct UserSink<'a>(&'a mut dyn Sink);

impl<'a> UserSink<'a> {
    pub(super) fn new(sink: &'a mut dyn Sink) -> Result<Self, Error> {
        match (0.0..=0.02).contains(&sink.lead_s()) {
            true => Ok(Self(sink)),
            false => Err(error("a sink's lead must be from 0 to 0.02 s")),
        }
    }
}

impl radio::Sink for UserSink<'_> {
    fn send(
        &mut self,
        first_sample: u64,
        antennas: &[&[Complex32]],
    ) -> Result<Delivery, RadioError> {
        match self.0.send(first_sample, antennas[0]) {
            Ok(()) => Ok(Delivery::Queued),
            Err(error) => Err(RadioError(format!("the sink failed: {error}"))),
        }
    }

    fn lead_s(&self) -> f64 {
        self.0.lead_s()
    }

    fn finish(&mut self, _samples: u64) -> Result<(), RadioError> {
        Ok(())
    }
}
