//! Reads a recording as a radio's stream of samples.

use std::io::{self, ErrorKind, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use super::gaps::{self, Gap};
use super::locate::{Located, locate, unreadable};
use super::{CHUNK_SAMPLES, RecordingError};
use crate::dsp::Complex32;
use crate::formats::iq::SampleFormat;
use crate::formats::sigmf::{Capture, Metadata, SigmfError};
use crate::radio::{self, RadioError, Source, Stream};

/// The lower limit catches a number of MS/s given as samples a second.
const SAMPLE_RATES_HZ: RangeInclusive<f64> = 1e5..=1e10;

/// What the user says about a recording. Each given value overrides the metadata.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReadOptions {
    pub(crate) format: Option<SampleFormat>,
    pub(crate) sample_rate_hz: Option<f64>,
    pub(crate) frequency_hz: Option<f64>,
    pub(crate) antennas: Option<usize>,
}

pub(crate) struct FileSource {
    stream: Stream,
    format: SampleFormat,
    data_path: PathBuf,
    paths: Vec<PathBuf>,
    data: io::Take<Box<dyn Read + Send>>,
    /// The captures still ahead that open with bytes to skip, the next one last.
    headers: Vec<Capture>,
    /// Those still ahead, the next one last.
    gaps: Vec<Gap>,
    total_samples: Option<u64>,
    samples_read: u64,
    ended: bool,
    /// The bytes of a last sample that was cut off.
    stray_bytes: usize,
    warnings: Vec<String>,
    bytes: Vec<u8>,
    /// Two antennas' samples before they are parted.
    interleaved: Vec<Complex32>,
}

/// Settles each property of a recording from the options, then the metadata.
struct Description<'a> {
    located: &'a Located,
    metadata: &'a Metadata,
    options: &'a ReadOptions,
}

impl Description<'_> {
    fn error(&self, problem: impl std::fmt::Display, help: &str) -> RecordingError {
        RecordingError::new(&self.located.described_by, problem, help)
    }

    fn unknown(&self, what: &str, key: &str, help: &str) -> RecordingError {
        match self.located.metadata {
            Some(_) => self.error(format!("the {what} is unknown: there is no {key}"), help),
            None => self.error(
                format!("the {what} is unknown: there is no SigMF metadata"),
                help,
            ),
        }
    }

    fn format(&self) -> Result<SampleFormat, RecordingError> {
        if let Some(format) = self.options.format {
            return Ok(format);
        }
        let help = match (&self.located.metadata, self.options.sample_rate_hz) {
            (None, None) => "give --format cf32, cs16, cs8 or cu8, and --sample-rate HZ",
            _ => "give --format cf32, cs16, cs8 or cu8",
        };
        match self.metadata.datatype().map_err(|e| self.error(e, help))? {
            Some(name) => name
                .parse()
                .map_err(|error| self.error(format!("core:datatype {error}"), help)),
            None => SampleFormat::from_extension(&self.located.data_path)
                .ok_or_else(|| self.unknown("sample format", "core:datatype", help)),
        }
    }

    fn sample_rate_hz(&self) -> Result<f64, RecordingError> {
        let help = "give --sample-rate in samples a second, such as 30.72e6 or 30.72M";
        let rate_hz = match self.options.sample_rate_hz {
            Some(rate_hz) => rate_hz,
            None => (self.metadata.sample_rate_hz())
                .map_err(|error| self.error(error, help))?
                .ok_or_else(|| self.unknown("sample rate", "core:sample_rate", help))?,
        };
        if !SAMPLE_RATES_HZ.contains(&rate_hz) {
            let problem = format!("a sample rate of {rate_hz} Hz is outside 100 kHz to 10 GHz");
            return Err(self.error(problem, help));
        }
        Ok(rate_hz)
    }

    fn antennas(&self) -> Result<usize, RecordingError> {
        let help = "record one or two channels; --antennas 1 or 2 overrides a wrong count";
        let channels = match self.options.antennas {
            Some(antennas) => Some(antennas as u64),
            None => self.metadata.channels().map_err(|e| self.error(e, help))?,
        };
        match channels.unwrap_or(1) {
            channels @ (1 | 2) => Ok(channels as usize),
            channels => Err(self.error(format!("pc5 cannot read {channels} channels"), help)),
        }
    }

    fn captures(&self) -> Result<Vec<Capture>, RecordingError> {
        let captures = self.metadata.captures(self.options.frequency_hz.is_none());
        captures.map_err(|error| match error {
            SigmfError::Value {
                key: "core:frequency",
                ..
            } => self.error(error, "give --frequency HZ, such as 5.9e9"),
            _ => self.error(error, "correct this key"),
        })
    }

    /// The frequency, and a warning if the recording does not stay there.
    fn frequency_hz(&self, captures: &[Capture]) -> (Option<f64>, Option<String>) {
        // Recorders that do not know the frequency write 0.
        let mut tunings = captures.iter().filter_map(|capture| {
            let frequency_hz = capture.frequency_hz.filter(|&hz| hz != 0.0)?;
            Some((capture.first_sample, frequency_hz))
        });
        let Some((_, first_hz)) = tunings.next() else {
            return (self.options.frequency_hz, None);
        };
        let retuned = tunings.find(|&(_, hz)| hz != first_hz).map(|(sample, hz)| {
            format!(
                "{} is retuned to {hz} Hz at sample {sample}, but all of it is read as \
                 {first_hz} Hz; --frequency chooses another",
                self.located.described_by.display()
            )
        });
        (Some(first_hz), retuned)
    }

    /// The bytes from the first header or sample to the last sample, if the file has a length.
    fn body_bytes(&self) -> Result<Option<u64>, RecordingError> {
        let trailing = self.metadata.trailing_bytes();
        let trailing = trailing.map_err(|error| self.error(error, "correct this key"))?;
        match self.located.data_bytes {
            None if trailing == 0 => Ok(None),
            bytes => match bytes.and_then(|bytes| bytes.checked_sub(trailing)) {
                Some(body) => Ok(Some(body)),
                None => Err(self.error(
                    format!("core:trailing_bytes is {trailing}, and the samples' file lacks them"),
                    "correct this key, or copy the samples again",
                )),
            },
        }
    }
}

/// The whole samples among `bytes`, which hold the `headers` too.
fn count_samples(mut bytes: u64, headers: &[Capture], frame_bytes: u64) -> u64 {
    for header in headers {
        if header.first_sample > bytes / frame_bytes {
            break;
        }
        let before = header.first_sample * frame_bytes;
        bytes = bytes.saturating_sub(header.header_bytes).max(before);
    }
    bytes / frame_bytes
}

impl FileSource {
    /// `path` is a `.sigmf-meta`, a `.sigmf-data`, their stem, a `.sigmf` archive, a file of raw
    /// samples, or `-` for standard input.
    pub(crate) fn open(path: &Path, options: &ReadOptions) -> Result<Self, RecordingError> {
        let mut located = locate(path)?;
        let no_metadata = Metadata::default();
        let description = Description {
            located: &located,
            metadata: located.metadata.as_ref().unwrap_or(&no_metadata),
            options,
        };
        let format = description.format()?;
        let mut captures = description.captures()?;
        let (frequency_hz, retuned) = description.frequency_hz(&captures);
        let stream = Stream {
            sample_rate_hz: description.sample_rate_hz()?,
            antennas: description.antennas()?,
            frequency_hz,
        };
        let body_bytes = description.body_bytes()?;
        located.warnings.extend(retuned);

        let frame_bytes = stream.antennas * format.sample_bytes();
        let (mut gaps, ignored) =
            gaps::find(&captures, stream.sample_rate_hz, &located.described_by);
        located.warnings.extend(ignored);
        captures.retain(|capture| capture.header_bytes > 0);
        let total_samples =
            body_bytes.map(|bytes| count_samples(bytes, &captures, frame_bytes as u64));
        captures.reverse();
        gaps.retain(|gap| total_samples.is_none_or(|total| gap.before_sample < total));
        gaps.reverse();
        let lost: u64 = gaps.iter().map(|gap| gap.samples).sum();
        Ok(Self {
            stream,
            format,
            data_path: located.data_path,
            paths: located.paths,
            data: located.data.take(body_bytes.unwrap_or(u64::MAX)),
            headers: captures,
            gaps,
            total_samples: total_samples.map(|stored| stored + lost),
            samples_read: 0,
            ended: false,
            stray_bytes: 0,
            warnings: located.warnings,
            bytes: vec![0; CHUNK_SAMPLES * frame_bytes],
            interleaved: vec![Complex32::ZERO; 2 * CHUNK_SAMPLES * (stream.antennas - 1)],
        })
    }

    /// Samples of each antenna, with those lost in gaps; `None` for a pipe.
    pub(crate) fn total_samples(&self) -> Option<u64> {
        self.total_samples
    }

    /// The files that it reads.
    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        self.paths.clone()
    }

    /// Reads up to `wanted` samples into `self.bytes`, stopping at the next header.
    fn fetch(&mut self, wanted: usize) -> io::Result<usize> {
        let position = self.samples_read;
        while let Some(header) = self.headers.pop_if(|next| next.first_sample <= position) {
            let mut skipped = (&mut self.data).take(header.header_bytes);
            io::copy(&mut skipped, &mut io::sink())?;
        }
        let to_header = self.headers.last().map(|next| next.first_sample - position);
        let wanted = to_header.unwrap_or(u64::MAX).min(wanted as u64) as usize;
        let frame_bytes = self.stream.antennas * self.format.sample_bytes();
        let bytes = &mut self.bytes[..wanted * frame_bytes];
        let mut filled = 0;
        while filled < bytes.len() && !self.ended {
            match self.data.read(&mut bytes[filled..]) {
                Ok(0) => self.ended = true,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.stray_bytes = filled % frame_bytes;
        self.samples_read += (filled / frame_bytes) as u64;
        Ok(filled / frame_bytes)
    }
}

impl Source for FileSource {
    fn stream(&self) -> Stream {
        self.stream
    }

    fn read(&mut self, antennas: &mut [Vec<Complex32>]) -> Result<radio::Read, RadioError> {
        let antennas = &mut antennas[..self.stream.antennas];
        let wanted = antennas.iter().map(Vec::len).min().unwrap_or(0);
        if let Some(gap) = self
            .gaps
            .pop_if(|next| next.before_sample == self.samples_read)
        {
            return Ok(radio::Read::Lost(gap.samples));
        }
        let to_gap = self
            .gaps
            .last()
            .map(|next| next.before_sample - self.samples_read);
        let wanted = to_gap.unwrap_or(u64::MAX).min(wanted as u64) as usize;
        let mut done = 0;
        while done < wanted && !self.ended {
            let count = self.fetch((wanted - done).min(CHUNK_SAMPLES));
            let count = count.map_err(|error| unreadable(&self.data_path, &error))?;
            let bytes = &self.bytes[..count * antennas.len() * self.format.sample_bytes()];
            if let [first, second] = antennas {
                let both = &mut self.interleaved[..2 * count];
                self.format.decode(bytes, both);
                let outputs = first[done..].iter_mut().zip(&mut second[done..]);
                for ((first, second), pair) in outputs.zip(both.as_chunks::<2>().0) {
                    [*first, *second] = *pair;
                }
            } else {
                self.format
                    .decode(bytes, &mut antennas[0][done..done + count]);
            }
            done += count;
        }
        Ok(match done {
            0 => radio::Read::End,
            _ => radio::Read::Samples(done),
        })
    }

    fn warnings(&self) -> Vec<String> {
        let name = self.data_path.display();
        let mut warnings = self.warnings.clone();
        if self.stray_bytes > 0 {
            warnings.push(format!(
                "{name} ends with {} of a sample's {} bytes: it was cut short, or is not {}",
                self.stray_bytes,
                self.stream.antennas * self.format.sample_bytes(),
                self.format
            ));
        } else if self.ended && self.samples_read == 0 {
            warnings.push(format!("{name} holds no samples"));
        }
        warnings
    }
}
