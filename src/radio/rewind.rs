//! Lets a pipe's latest samples be read twice, by way of a temporary file.

use std::fs::File;
use std::io::{self, Read as _, Seek, Write};

use super::{RadioError, Read, Source, Stream};
use crate::dsp::Complex32;

/// A source that can be read twice. The inner one must lose no samples, and give as many as are
/// asked for until it ends.
pub(crate) struct Rewindable<S> {
    source: S,
    /// The samples of all antennas in turn.
    spool: File,
    /// The samples before the spool's first, and those in it that have not been read again.
    forgotten: u64,
    spooled: u64,
    is_rewound: bool,
    interleaved: Vec<Complex32>,
}

fn failure(error: io::Error) -> RadioError {
    RadioError(format!(
        "cannot keep the pipe's samples in {}: {error}\n  \
         help: set TMPDIR to a folder with room, or give --config",
        std::env::temp_dir().display()
    ))
}

impl<S: Source> Rewindable<S> {
    pub(crate) fn new(source: S) -> Result<Self, RadioError> {
        Ok(Self {
            source,
            spool: tempfile::tempfile().map_err(failure)?,
            forgotten: 0,
            spooled: 0,
            is_rewound: false,
            interleaved: Vec::new(),
        })
    }

    /// What has been read so far will count as lost.
    pub(crate) fn forget(&mut self) -> Result<(), RadioError> {
        self.forgotten += std::mem::take(&mut self.spooled);
        self.spool.rewind().map_err(failure)
    }

    /// Starts again. It can be done once.
    pub(crate) fn rewind(&mut self) -> Result<(), RadioError> {
        self.is_rewound = true;
        self.spool.rewind().map_err(failure)
    }
}

impl<S: Source> Source for Rewindable<S> {
    fn stream(&self) -> Stream {
        self.source.stream()
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<Read, RadioError> {
        let count = self.stream().antennas;
        if !self.is_rewound {
            let read = self.source.read(antennas)?;
            if let Read::Samples(len) = read {
                self.interleaved.clear();
                self.interleaved
                    .extend((0..len * count).map(|n| antennas[n % count][n / count]));
                self.spool
                    .write_all(bytemuck::cast_slice(&self.interleaved))
                    .map_err(failure)?;
                self.spooled += len as u64;
            }
            return Ok(read);
        }
        if self.forgotten > 0 {
            return Ok(Read::Lost(std::mem::take(&mut self.forgotten)));
        }
        let len = self
            .spooled
            .min(antennas[0].len().min(self.interleaved.capacity() / count) as u64)
            as usize;
        if len == 0 {
            return self.source.read(antennas);
        }
        self.interleaved.resize(len * count, Complex32::ZERO);
        self.spool
            .read_exact(bytemuck::cast_slice_mut(&mut self.interleaved))
            .map_err(failure)?;
        for (n, &sample) in self.interleaved.iter().enumerate() {
            antennas[n % count][n / count] = sample;
        }
        self.spooled -= len as u64;
        Ok(Read::Samples(len))
    }

    fn file(&self) -> Option<&super::file::FileSource> {
        self.source.file()
    }

    fn warnings(&self) -> Vec<String> {
        self.source.warnings()
    }
}
