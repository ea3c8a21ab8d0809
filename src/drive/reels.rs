//! A recording that is synced as it grows, rotates by size, and ends before the disk is full.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::disk::{Limits, SYNC_INTERVAL, Syncer, check_room, folder_of};
use crate::dsp::Complex32;
use crate::formats::iq::SampleFormat;
use crate::formats::sigmf::{DATA_EXTENSION, META_EXTENSION, has_extension};
use crate::radio::file::{Recorder, Tape};
use crate::radio::{RadioError, Stream};

pub(crate) struct Reels {
    path: PathBuf,
    stream: Stream,
    protected: Vec<PathBuf>,
    limits: Limits,
    is_live: bool,
    /// `None` once a live radio's recording has stopped.
    recorder: Option<Recorder>,
    part: u32,
    syncer: Syncer,
    /// When the free space was last looked at, and how large this part was then.
    checked: Option<(Instant, u64)>,
}

/// `drive.sigmf-meta` becomes `drive-0002.sigmf-meta`.
fn part_of(path: &Path, part: u32) -> PathBuf {
    let is_known = SampleFormat::from_extension(path).is_some()
        || [META_EXTENSION, DATA_EXTENSION]
            .iter()
            .any(|it| has_extension(path, it));
    let extension = path.extension().filter(|_| is_known);
    let mut name = extension
        .map_or(path.to_owned(), |_| path.with_extension(""))
        .into_os_string();
    name.push(format!("-{part:04}"));
    name.extend(extension.into_iter().flat_map(|it| [".".as_ref(), it]));
    name.into()
}

impl Reels {
    /// No file among `protected` is overwritten.
    pub(crate) fn create(
        path: &Path,
        stream: Stream,
        protected: &[PathBuf],
        limits: Limits,
        is_live: bool,
    ) -> Result<Self, RadioError> {
        let mut reels = Self {
            path: path.to_owned(),
            stream,
            protected: protected.to_vec(),
            limits,
            is_live,
            recorder: None,
            part: 0,
            syncer: Syncer::start(),
            checked: None,
        };
        reels.start_part()?;
        Ok(reels)
    }

    fn start_part(&mut self) -> Result<(), RadioError> {
        self.recorder.take().map_or(Ok(()), Recorder::finish)?;
        (self.part, self.checked) = (self.part + 1, None);
        let path = self
            .limits
            .rotate_at
            .map_or(self.path.clone(), |_| part_of(&self.path, self.part));
        self.recorder = Some(Recorder::create(&path, self.stream, None, &self.protected)?);
        Ok(())
    }

    fn try_write(
        &mut self,
        first: u64,
        unix_ns: Option<i64>,
        antennas: &[&[Complex32]],
    ) -> Result<(), RadioError> {
        let bytes = |reels: &Self| reels.recorder.as_ref().map_or(0, Recorder::data_bytes);
        if self
            .limits
            .rotate_at
            .is_some_and(|most| bytes(self) >= most.0.max(1))
        {
            self.start_part()?;
        }
        let (before, folder) = (bytes(self), folder_of(&self.path));
        // A radio in virtual time can write far more in a moment than the space that is kept free.
        let is_due = |(at, bytes): (Instant, u64)| {
            at.elapsed() >= SYNC_INTERVAL || before - bytes > self.limits.keep_free.0 / 8
        };
        if self.is_live && self.checked.is_none_or(is_due) {
            check_room(folder, self.limits.keep_free.0).map_err(RadioError)?;
            self.checked = Some((Instant::now(), before));
        }
        let Some(recorder) = &mut self.recorder else {
            return Ok(());
        };
        recorder.write(first, unix_ns, antennas)?;
        if before == 0 && self.is_live {
            self.syncer
                .add(recorder.handles().chain(File::open(folder)));
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), RadioError> {
        self.recorder.map_or(Ok(()), Recorder::finish)
    }
}

impl Tape for Reels {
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
                let _ = self.recorder.take().map(Recorder::finish);
                Ok(())
            }
            written => written.unwrap_or(Ok(())),
        }
    }
}

#[test]
fn a_part_keeps_the_extension_that_says_its_format() {
    for (path, part) in [
        ("a/drive.sigmf-meta", "a/drive-0012.sigmf-meta"),
        ("drive.cf32", "drive-0012.cf32"),
        ("drive-5.9GHz", "drive-5.9GHz-0012"),
    ] {
        assert_eq!(part_of(Path::new(path), 12), Path::new(part));
    }
}
