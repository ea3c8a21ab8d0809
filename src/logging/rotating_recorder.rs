//! A recording that is synced as it grows, rotates by size, and ends before the disk is full.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::disk::{Limits, SYNC_INTERVAL, Syncer, check_room, folder_of};
use crate::dsp::Complex32;
use crate::formats::iq::SampleFormat;
use crate::radio::file::{IqSink, Recorder, first_free, tagged_recording};
use crate::radio::{RadioError, Stream};

pub(crate) struct RotatingRecorder {
    /// The name that was free, without a part's number.
    path: PathBuf,
    stream: Stream,
    usual_format: SampleFormat,
    limits: Limits,
    is_live: bool,
    /// `None` once a live radio's recording has stopped.
    recorder: Option<Recorder>,
    part: u32,
    syncer: Syncer,
    /// When the free space was last looked at, and the bytes written since.
    checked: (Instant, u64),
}

/// `drive.sigmf-meta` becomes `drive-0002.sigmf-meta`.
fn part_of(path: &Path, part: u32) -> PathBuf {
    tagged_recording(path, &format!("-{part:04}"))
}

/// Whether any part of a recording of this name is there, in any format. Its first may be gone.
fn has_parts(path: &Path) -> bool {
    let marked = tagged_recording(path, "\0");
    let name = marked.file_name().unwrap_or_default().to_string_lossy();
    let stem = format!("{}-", name.split('\0').next().unwrap_or_default());
    let is_part = |name: &str| {
        let number = name.strip_prefix(&stem).and_then(|it| it.split('.').next());
        number.is_some_and(|it| it.len() >= 4 && it.bytes().all(|byte| byte.is_ascii_digit()))
    };
    let mut entries = fs::read_dir(folder_of(path))
        .into_iter()
        .flatten()
        .flatten();
    entries.any(|entry| is_part(&entry.file_name().to_string_lossy()))
}

impl RotatingRecorder {
    /// Takes the first free name that `path` leads to. A name among `protected` is an error.
    pub(crate) fn create(
        path: &Path,
        (stream, usual_format): (Stream, SampleFormat),
        protected: &[PathBuf],
        limits: Limits,
        is_live: bool,
    ) -> Result<Self, RadioError> {
        if is_live {
            check_room(folder_of(path), limits.keep_free.0).map_err(|cause| {
                RadioError(format!("cannot record {}: {cause}", path.display()))
            })?;
        }
        let create = |name: &Path| Recorder::create(name, stream, usual_format, protected);
        let (path, recorder) = first_free(path, tagged_recording, |name| match limits.rotate_at {
            None => create(name),
            Some(_) if has_parts(name) => Ok(None),
            Some(_) => create(&part_of(name, 1)),
        })?;
        Ok(Self {
            path,
            stream,
            usual_format,
            limits,
            is_live,
            recorder: Some(recorder),
            part: 1,
            syncer: Syncer::start(),
            checked: (Instant::now(), 0),
        })
    }

    /// A number that something else has taken meanwhile is passed over.
    fn start_next_part(&mut self) -> Result<(), RadioError> {
        self.recorder.take().map_or(Ok(()), Recorder::finish)?;
        while self.recorder.is_none() {
            self.part += 1;
            let path = part_of(&self.path, self.part);
            self.recorder = Recorder::create(&path, self.stream, self.usual_format, &[])?;
        }
        Ok(())
    }

    fn try_write(
        &mut self,
        first: u64,
        unix_ns: Option<i64>,
        antennas: &[&[Complex32]],
    ) -> Result<(), RadioError> {
        let keep_free = self.limits.keep_free.0;
        // A radio in virtual time can write far more in a moment than the space that is kept free.
        let is_due = self.checked.0.elapsed() >= SYNC_INTERVAL || self.checked.1 > keep_free / 8;
        if self.is_live && is_due {
            check_room(folder_of(&self.path), keep_free).map_err(RadioError)?;
            self.checked = (Instant::now(), 0);
        }
        let bytes = self.recorder.as_ref().map_or(0, Recorder::data_bytes);
        if (self.limits.rotate_at).is_some_and(|most| bytes >= most.0.max(1)) {
            self.start_next_part()?;
        }
        let Some(recorder) = &mut self.recorder else {
            return Ok(());
        };
        let before = recorder.data_bytes();
        recorder.write(first, unix_ns, antennas)?;
        self.checked.1 += recorder.data_bytes() - before;
        if before == 0 && self.is_live {
            let folder = File::open(folder_of(&self.path));
            self.syncer.add(recorder.handles().chain(folder));
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), RadioError> {
        self.recorder.map_or(Ok(()), Recorder::finish)
    }
}

impl IqSink for RotatingRecorder {
    fn write(
        &mut self,
        first: u64,
        unix_ns: Option<i64>,
        antennas: &[&[Complex32]],
    ) -> Result<(), RadioError> {
        match self
            .recorder
            .is_some()
            .then(|| self.try_write(first, unix_ns, antennas))
        {
            Some(Err(error)) if self.is_live => {
                tracing::warn!("the recording has stopped, and the radio runs on: {error}");
                // What has been written opens even if this fails.
                let begun = self.recorder.take().filter(|it| it.data_bytes() > 0);
                let _ = begun.map(Recorder::finish);
                Ok(())
            }
            written => written.unwrap_or(Ok(())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logging::Bytes;

    /// Each write fills a part.
    fn rotating_recorder(path: &Path) -> RotatingRecorder {
        let stream = Stream {
            sample_rate_hz: 1e6,
            antennas: 1,
            frequency_hz: None,
        };
        let limits = Limits {
            rotate_at: Some(Bytes(40)),
            keep_free: Bytes(0),
        };
        RotatingRecorder::create(path, (stream, SampleFormat::CS16), &[], limits, true).unwrap()
    }

    fn write(rotating_recorder: &mut RotatingRecorder, parts: u64) {
        for part in 0..parts {
            let samples = [Complex32::ONE * 0.5; 10];
            rotating_recorder
                .write(10 * part, None, &[&samples])
                .unwrap();
        }
    }

    fn stems_in(folder: &Path) -> Vec<String> {
        let names = fs::read_dir(folder).unwrap();
        let names = names.map(|it| it.unwrap().file_name().into_string().unwrap());
        let mut stems =
            Vec::from_iter(names.filter_map(|it| Some(it.strip_suffix(".sigmf-data")?.to_owned())));
        stems.sort();
        stems
    }

    #[test]
    fn the_parts_of_two_runs_never_mix() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a");
        let (mut first, mut second) = (rotating_recorder(&path), rotating_recorder(&path));
        write(&mut first, 2);
        write(&mut second, 1);
        for extension in ["sigmf-meta", "sigmf-data"] {
            fs::remove_file(part_of(&path, 1).with_extension(extension)).unwrap();
        }
        write(&mut rotating_recorder(&path), 2);
        let expected = ["a-0002", "a-2-0001", "a-3-0001", "a-3-0002"];
        assert_eq!(stems_in(folder.path()), expected);
    }

    #[test]
    fn a_recording_ends_whole_when_the_free_space_runs_out() {
        let folder = tempfile::tempdir().unwrap();
        let mut rotating_recorder = rotating_recorder(&folder.path().join("a"));
        write(&mut rotating_recorder, 2);
        rotating_recorder.limits.keep_free = Bytes(u64::MAX);
        rotating_recorder.checked.0 -= SYNC_INTERVAL;
        write(&mut rotating_recorder, 2);
        rotating_recorder.finish().unwrap();
        assert_eq!(stems_in(folder.path()), ["a-0001", "a-0002"]);
        let last = fs::metadata(folder.path().join("a-0002.sigmf-data"));
        assert_eq!(last.unwrap().len(), 40);
    }
}
