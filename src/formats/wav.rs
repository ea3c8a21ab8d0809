//! WAV and RF64 files whose channels are I and Q.

use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;

use super::iq::SampleFormat;

const PCM: u16 = 1;
const FLOAT: u16 = 3;
/// The real tag then begins the sub-format, at [`SUB_FORMAT_AT`].
const EXTENSIBLE: u16 = 0xfffe;
const SUB_FORMAT_AT: usize = 24;
/// Recorders put a handful before the samples.
const MAX_CHUNKS: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum WavError {
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    #[error("this WAV file has no `{0}` chunk: it is damaged, or was cut short")]
    Missing(&'static str),
    #[error("this WAV file has {0} channels, and I and Q take 2, or 4 for two antennas")]
    Channels(u16),
    #[error("pc5 cannot read WAV samples of {bits} bits in encoding {tag}")]
    Encoding { tag: u16, bits: u16 },
}

pub(crate) struct Header {
    pub(crate) format: SampleFormat,
    /// Whether the values have 24 bits, so that only [`Widened`] gives them in `format`.
    pub(crate) is_packed: bool,
    pub(crate) sample_rate_hz: f64,
    pub(crate) antennas: usize,
    /// Where the samples lie. That is past the end of a file that was cut short.
    pub(crate) bytes: Range<u64>,
}

/// `None` at the end of the file.
fn next<const N: usize>(file: &mut impl Read) -> io::Result<Option<[u8; N]>> {
    let mut bytes = [0; N];
    match file.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
        read => read.map(|()| Some(bytes)),
    }
}

fn describe(chunk: &[u8; 32], bytes: Range<u64>) -> Result<Header, WavError> {
    let word = |at: usize| u16::from_le_bytes([chunk[at], chunk[at + 1]]);
    let (channels, bits) = (word(2), word(14));
    let tag = match word(0) {
        EXTENSIBLE => word(SUB_FORMAT_AT),
        tag => tag,
    };
    let name = match (tag, bits) {
        (PCM, 8) => "cu8".into(),
        (PCM, 24) => "ci32".into(),
        (PCM, _) => format!("ci{bits}"),
        (FLOAT, _) => format!("cf{bits}"),
        _ => String::new(),
    };
    if !matches!(channels, 2 | 4) {
        return Err(WavError::Channels(channels));
    }
    Ok(Header {
        format: name.parse().or(Err(WavError::Encoding { tag, bits }))?,
        is_packed: bits == 24,
        sample_rate_hz: u32::from_le_bytes(chunk.as_chunks().0[1]).into(),
        antennas: usize::from(channels / 2),
        bytes,
    })
}

/// `None` if it is no WAV file.
pub(crate) fn read_header(file: &mut (impl Read + Seek)) -> Result<Option<Header>, WavError> {
    let is_wav = |start: [u8; 12]| {
        matches!(&start[..4], b"RIFF" | b"RF64" | b"BW64") && start.ends_with(b"WAVE")
    };
    if !next(file)?.is_some_and(is_wav) {
        return Ok(None);
    }
    let (file_len, mut position) = (file.seek(SeekFrom::End(0))?, 12);
    let (mut format, mut long_len) = (None, None);
    for _ in 0..MAX_CHUNKS {
        file.seek(SeekFrom::Start(position))?;
        let Some([name @ .., a, b, c, d]) = next::<8>(file)? else {
            break;
        };
        let (start, len) = (position + 8, u32::from_le_bytes([a, b, c, d]));
        let mut chunk = [0; 32];
        io::copy(&mut file.take(len.min(32).into()), &mut &mut chunk[..])?;
        match &name {
            b"fmt " => format = Some(chunk),
            b"ds64" => long_len = Some(u64::from_le_bytes(chunk.as_chunks().0[1])),
            b"data" => {
                // A recorder that was killed left no length, and beyond 4 GiB a short one has wrapped.
                let is_sound = !matches!(len, 0 | u32::MAX) && file_len <= u32::MAX.into();
                let len = long_len
                    .filter(|&len| len > 0)
                    .or(is_sound.then_some(len.into()));
                let end = len.map_or(file_len, |len| start.saturating_add(len));
                return describe(&format.ok_or(WavError::Missing("fmt"))?, start..end).map(Some);
            }
            _ => {}
        }
        position = start + u64::from(len).next_multiple_of(2);
    }
    Err(WavError::Missing("data"))
}

/// Reads values of 24 bits, for which SigMF has no datatype, as values of 32.
pub(crate) struct Widened<R> {
    packed: BufReader<R>,
    value: [u8; 4],
    /// How many bytes of `value` have been read.
    given: usize,
}

impl<R: Read> Widened<R> {
    pub(crate) fn new(packed: R) -> Self {
        Self {
            packed: BufReader::new(packed),
            value: [0; 4],
            given: 4,
        }
    }
}

impl<R: Read> Read for Widened<R> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        for (count, byte) in bytes.iter_mut().enumerate() {
            if self.given == self.value.len() {
                let Some([low, middle, high]) = next(&mut self.packed)? else {
                    return Ok(count);
                };
                (self.value, self.given) = ([0, low, middle, high], 0);
            }
            *byte = self.value[self.given];
            self.given += 1;
        }
        Ok(bytes.len())
    }
}
