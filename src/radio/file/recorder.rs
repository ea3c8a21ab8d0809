//! Records what a live radio receives as SigMF that opens whenever, and however, the run ends.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::RecordingError;
use super::output::{Output, is_special, unwritable};
use super::sink::{Encoder, Layout, is_standard_output, layout};
use crate::dsp::Complex32;
use crate::formats::iq::SampleFormat;
use crate::formats::sigmf::{self, DATA_EXTENSION, META_EXTENSION};
use crate::radio::{RadioError, Stream};

/// What ends the metadata while captures are being added, and then while annotations are.
const AFTER_CAPTURES: &str = "\n],\n\"annotations\": [\n]\n}\n";
const AFTER_ANNOTATIONS: &str = "\n]\n}\n";

pub(crate) struct Recorder {
    stream: Stream,
    global: Value,
    encoder: Encoder,
    meta_path: PathBuf,
    data_path: PathBuf,
    /// The metadata and the data until the first samples come. Dropped, they change nothing.
    staged: Option<(Output, Output)>,
    files: Option<(GrowingJson, File)>,
    /// A line for each gap. Only one list of the metadata can grow in place, so these wait.
    annotations: File,
    data_bytes: u64,
    /// The radio's count for the sample that would follow with no gap.
    next_sample: u64,
}

/// A JSON file whose open list grows by one write at a time, and is valid after each.
struct GrowingJson {
    file: File,
    /// Where `ending` begins.
    end: u64,
    ending: &'static str,
}

impl GrowingJson {
    fn write_at_end(&mut self, text: &str) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(self.end))?;
        self.file.write_all(text.as_bytes())
    }

    fn append(&mut self, text: &str) -> io::Result<()> {
        if let Err(error) = self.write_at_end(&format!("{text}{}", self.ending)) {
            // Putting the old ending back takes no new space.
            self.write_at_end(self.ending)?;
            self.file.set_len(self.end + self.ending.len() as u64)?;
            return Err(error);
        }
        self.end += text.len() as u64;
        Ok(())
    }

    /// Moves on from the captures to the annotations.
    fn annotate(&mut self, mut lines: &File) -> io::Result<()> {
        self.end += (AFTER_CAPTURES.len() - AFTER_ANNOTATIONS.len()) as u64;
        self.ending = AFTER_ANNOTATIONS;
        lines.rewind()?;
        for (index, line) in BufReader::new(lines).lines().enumerate() {
            let (comma, line) = (if index == 0 { "" } else { "," }, line?);
            // A full disk may have cut the last one short.
            if line.ends_with('}') {
                self.append(&format!("{comma}\n{line}"))?;
            }
        }
        Ok(())
    }
}

/// The paths of the metadata and of the samples, and whether the one must name the other.
fn paths(path: &Path, format: SampleFormat) -> Result<(PathBuf, PathBuf, bool), RecordingError> {
    let refusal = |problem| {
        let help = "name a SigMF pair, such as drive.sigmf-meta";
        Err(RecordingError::new(path, problem, help))
    };
    if is_standard_output(path) || is_special(path) {
        return refusal("a pipe or a device cannot mark where samples were lost");
    }
    match layout(path, format)? {
        Layout::Pair { meta, data } => Ok((meta, data, false)),
        Layout::Archive => refusal("an archive cannot be opened until it is complete"),
        Layout::Raw if path.with_extension(DATA_EXTENSION).exists() => {
            refusal("its metadata would replace that of the .sigmf-data of the same name")
        }
        Layout::Raw => Ok((path.with_extension(META_EXTENSION), path.to_owned(), true)),
    }
}

impl Recorder {
    /// No file among `protected` is overwritten, and none at all before the first `write`.
    ///
    /// Without a `format` or an extension that names one, samples are cs16: that holds every bit
    /// of a board's converter at half the size and disk speed of cf32.
    pub(crate) fn create(
        path: &Path,
        stream: Stream,
        format: Option<SampleFormat>,
        protected: &[PathBuf],
    ) -> Result<Self, RecordingError> {
        let format = format.or(SampleFormat::from_extension(path));
        let format = format.unwrap_or(SampleFormat::CS16);
        let (meta_path, data_path, is_dataset) = paths(path, format)?;
        let mut global = sigmf::global(format, stream.sample_rate_hz, stream.antennas);
        if is_dataset {
            global["core:dataset"] = json!(path.file_name().unwrap_or_default().to_string_lossy());
        }
        let staged = (
            Output::create(&meta_path, protected)?,
            Output::create(&data_path, protected)?,
        );
        // The system's temporary folder may be held in memory.
        let folder = Path::new(".").join(meta_path.parent().unwrap_or(Path::new("")));
        Ok(Self {
            stream,
            global,
            encoder: Encoder::new(format, stream.antennas),
            staged: Some(staged),
            files: None,
            annotations: tempfile::tempfile_in(folder).map_err(|error| unwritable(path, &error))?,
            meta_path,
            data_path,
            data_bytes: 0,
            next_sample: 0,
        })
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        self.data_bytes
    }

    /// Second handles on its files, once it has written to them.
    pub(crate) fn handles(&self) -> impl Iterator<Item = File> {
        let files = self
            .files
            .iter()
            .flat_map(|(meta, data)| [&meta.file, data]);
        files.filter_map(|file| file.try_clone().ok())
    }

    fn samples_stored(&self) -> u64 {
        self.data_bytes / self.encoder.frame_bytes() as u64
    }

    /// Starts a capture, and with the first one puts both files in place.
    fn start_capture(
        &mut self,
        first_sample: u64,
        unix_ns: Option<i64>,
    ) -> Result<(), RecordingError> {
        let stored = self.samples_stored();
        let mut capture = sigmf::capture(stored, self.stream.frequency_hz);
        capture["core:global_index"] = json!(first_sample);
        if let Some(time) = unix_ns.and_then(|ns| jiff::Timestamp::from_nanosecond(ns.into()).ok())
        {
            capture["core:datetime"] = json!(format!("{time:.9}"));
        }
        if let Some((mut meta, data)) = self.staged.take() {
            let start = format!(
                "{{\n\"global\": {:#},\n\"captures\": [\n{capture}",
                self.global
            );
            meta.write_with(|file| write!(file, "{start}{AFTER_CAPTURES}"))?;
            let data = data.publish()?;
            let meta = GrowingJson {
                file: meta.publish()?,
                end: start.len() as u64,
                ending: AFTER_CAPTURES,
            };
            self.files = Some((meta, data));
        } else if let Some((meta, _)) = &mut self.files {
            let comment = match first_sample.checked_sub(self.next_sample) {
                Some(lost) => format!("{lost} samples were lost before this one"),
                None => "the radio's count of samples went back here".to_owned(),
            };
            let annotation = json!({
                "core:sample_start": stored,
                "core:sample_count": 0,
                "core:label": "gap",
                "core:comment": comment,
            });
            meta.append(&format!(",\n{capture}"))
                .and_then(|()| {
                    self.annotations
                        .write_all(format!("{annotation}\n").as_bytes())
                })
                .map_err(|error| unwritable(&self.meta_path, &error))?;
        }
        Ok(())
    }

    /// Adds samples whose first was received at `unix_ns`. A jump in `first_sample` is a gap.
    /// After an error, what has been written still opens.
    pub(crate) fn write(
        &mut self,
        first_sample: u64,
        unix_ns: Option<i64>,
        antennas: &[&[Complex32]],
    ) -> Result<(), RadioError> {
        if antennas.iter().all(|antenna| antenna.is_empty()) {
            return Ok(());
        }
        if self.staged.is_some() || first_sample != self.next_sample {
            self.start_capture(first_sample, unix_ns)?;
        }
        let Some((_, data)) = &mut self.files else {
            return Err(unwritable(&self.data_path, &io::ErrorKind::Other.into()).into());
        };
        match self.encoder.encode(antennas, |bytes| data.write_all(bytes)) {
            Ok(samples) => {
                self.next_sample = first_sample + samples;
                self.data_bytes += samples * self.encoder.frame_bytes() as u64;
                Ok(())
            }
            Err(error) => {
                // Some readers refuse a file that ends within a sample.
                let _ = data
                    .set_len(self.data_bytes)
                    .and_then(|()| data.seek(SeekFrom::End(0)));
                self.next_sample = first_sample;
                Err(unwritable(&self.data_path, &error).into())
            }
        }
    }

    pub(crate) fn finish(self) -> Result<(), RadioError> {
        let name = self.data_path.display();
        let Some((mut meta, _)) = self.files else {
            tracing::warn!("no samples came, so {name} was not written");
            return Ok(());
        };
        if let clipped @ 1.. = self.encoder.clipped_samples {
            tracing::warn!(
                "{clipped} samples of {name} were beyond full scale and are clipped; lower the \
                 gain, or record as cf32"
            );
        }
        let annotated = meta.annotate(&self.annotations);
        Ok(annotated.map_err(|error| unwritable(&self.meta_path, &error))?)
    }
}
