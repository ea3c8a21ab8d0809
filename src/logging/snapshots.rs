//! The last seconds of IQ, kept in memory and saved when something happens.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::disk::{Bytes, check_room, folder_of};
use super::time_for_names;
use crate::dsp::Complex32;
use crate::formats::iq::SampleFormat;
use crate::radio::file::{IqSink, Recorder, first_free, tagged_recording};
use crate::radio::{RadioError, Stream};
use crate::runtime::lock;

/// A snapshot goes on this long past its trigger, which may run ahead of the samples.
const POST_TRIGGER_S: f64 = 0.05;

#[derive(Default)]
struct Requests {
    count: u32,
    /// The snapshot that is being taken or saved.
    current: Option<PathBuf>,
    /// That snapshot with its reason, until it has become an event.
    unannounced: Option<(&'static str, PathBuf)>,
}

/// Asks for snapshots, from any thread.
pub(crate) struct Trigger {
    folder: PathBuf,
    /// Tells this run's snapshots from those of another that shares the folder.
    run: u16,
    requests: Mutex<Requests>,
}

impl Trigger {
    /// Asks for a snapshot, and returns the name that it will get; `None` while another is under way.
    pub(crate) fn request(&self, reason: &'static str) -> Option<PathBuf> {
        let mut requests = lock(&self.requests);
        if requests.current.is_some() {
            return None;
        }
        requests.count += 1;
        let name = format!(
            "iq-{}-{:04x}-{:04}-{reason}.sigmf-meta",
            time_for_names(),
            self.run,
            requests.count
        );
        let path = self.folder.join(name);
        (requests.current, requests.unannounced) =
            (Some(path.clone()), Some((reason, path.clone())));
        Some(path)
    }

    /// The reason and the name of a snapshot that has been asked for since the last call.
    pub(crate) fn take_unannounced(&self) -> Option<(&'static str, PathBuf)> {
        lock(&self.requests).unannounced.take()
    }
}

struct Chunk {
    first: u64,
    unix_ns: Option<i64>,
    /// Each antenna's samples in turn.
    bytes: Vec<u8>,
}

pub(crate) struct Snapshots {
    pub(crate) trigger: Arc<Trigger>,
    stream: Stream,
    format: SampleFormat,
    seconds: f64,
    keep_free: Bytes,
    chunks: VecDeque<Chunk>,
    /// Where the snapshot that has been asked for ends.
    end: Option<u64>,
    saver: Option<JoinHandle<()>>,
}

impl Snapshots {
    pub(crate) fn new(
        folder: &Path,
        (stream, format): (Stream, SampleFormat),
        seconds: f64,
        keep_free: Bytes,
    ) -> Self {
        let trigger = Trigger {
            folder: folder.to_owned(),
            run: fastrand::u16(..),
            requests: Mutex::default(),
        };
        Self {
            trigger: Arc::new(trigger),
            stream,
            format,
            seconds,
            keep_free,
            chunks: VecDeque::new(),
            end: None,
            saver: None,
        }
    }

    /// How many bytes it holds at the most, apart from a snapshot that is being saved.
    pub(crate) fn bytes((stream, format): (Stream, SampleFormat), seconds: f64) -> f64 {
        seconds * stream.sample_rate_hz * (stream.antennas * format.sample_bytes()) as f64
    }

    fn requested(&self) -> Option<PathBuf> {
        let is_saving = self
            .saver
            .as_ref()
            .is_some_and(|saver| !saver.is_finished());
        lock(&self.trigger.requests)
            .current
            .clone()
            .filter(|_| !is_saving)
    }

    fn start_saving(&mut self, path: PathBuf) {
        let (chunks, trigger) = (std::mem::take(&mut self.chunks), self.trigger.clone());
        let (samples, keep_free) = ((self.stream, self.format), self.keep_free);
        self.end = None;
        self.saver = Some(std::thread::spawn(move || {
            match save(&path, samples, chunks, keep_free) {
                Ok(path) => tracing::info!("saved the last seconds as {}", path.display()),
                Err(error) => tracing::warn!("cannot save the last seconds: {error}"),
            }
            lock(&trigger.requests).current = None;
        }));
    }

    pub(crate) fn finish(mut self) {
        if let Some(path) = self.requested() {
            self.start_saving(path);
        }
        let _ = self.saver.map(JoinHandle::join);
    }
}

/// Returns the name that it got.
fn save(
    path: &Path,
    (stream, format): (Stream, SampleFormat),
    chunks: VecDeque<Chunk>,
    keep_free: Bytes,
) -> Result<PathBuf, RadioError> {
    let bytes: usize = chunks.iter().map(|chunk| chunk.bytes.len()).sum();
    check_room(folder_of(path), keep_free.0 + bytes as u64).map_err(RadioError)?;
    let create = |name: &Path| Recorder::create(name, stream, format, &[]);
    let ((path, mut recorder), mut samples) =
        (first_free(path, tagged_recording, create)?, Vec::new());
    for chunk in chunks {
        samples.resize(chunk.bytes.len() / format.sample_bytes(), Complex32::ZERO);
        format.decode(&chunk.bytes, &mut samples);
        let antennas: Vec<_> = samples.chunks(samples.len() / stream.antennas).collect();
        recorder.write(chunk.first, chunk.unix_ns, &antennas)?;
    }
    recorder.handles().for_each(|file| drop(file.sync_data()));
    recorder.finish().map(|()| path)
}

impl IqSink for Snapshots {
    fn write(
        &mut self,
        first: u64,
        unix_ns: Option<i64>,
        antennas: &[&[Complex32]],
    ) -> Result<(), RadioError> {
        let samples_in = |seconds: f64| (seconds * self.stream.sample_rate_hz) as u64;
        let (len, mut bytes) = (antennas[0].len() * self.format.sample_bytes(), Vec::new());
        if len == 0 {
            return Ok(());
        }
        while self
            .chunks
            .get(1)
            .is_some_and(|next| next.first + samples_in(self.seconds) <= first)
        {
            bytes = self.chunks.pop_front().map_or(bytes, |oldest| oldest.bytes);
        }
        bytes.resize(len * antennas.len(), 0);
        for (samples, bytes) in antennas.iter().zip(bytes.chunks_mut(len)) {
            self.format.encode(samples, bytes);
        }
        let aftermath = samples_in(POST_TRIGGER_S.min(0.25 * self.seconds));
        self.chunks.push_back(Chunk {
            first,
            unix_ns,
            bytes,
        });
        if let Some(path) = self.requested()
            && first >= *self.end.get_or_insert(first + aftermath)
        {
            self.start_saving(path);
        }
        Ok(())
    }
}
