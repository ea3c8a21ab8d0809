//! A box around each transmission in a recording's SigMF metadata.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::analysis::Channel;
use crate::event::Event;
use crate::formats::sigmf_edit::Editable;
use crate::radio::file::{Annotatable, Output};

/// The `core:generator` by which ours are known, and replaced the next time.
const GENERATOR: &str = "pc5";

pub(crate) struct Annotations {
    recording: Annotatable,
    metadata: Editable,
    output: Output,
    /// A line for each, in the order of their first samples.
    spool: BufWriter<File>,
    /// Those of the latest slots, which may yet be overtaken.
    latest: Vec<(u64, Value)>,
}

impl Annotations {
    pub(crate) fn create(recording: Annotatable) -> Result<Self, String> {
        let path = &recording.meta_path;
        let failure =
            |error: &dyn std::fmt::Display| format!("cannot annotate {}: {error}", path.display());
        let metadata = match &recording.new_text {
            Some(text) => Editable::read(text.as_bytes(), GENERATOR),
            None => Editable::read(File::open(path).map_err(|it| failure(&it))?, GENERATOR),
        };
        let spool = tempfile::tempfile_in(super::disk::folder_of(path));
        Ok(Self {
            metadata: metadata.map_err(|it| failure(&it))?,
            output: Output::create(path, &[]).map_err(|it| it.to_string())?,
            spool: BufWriter::new(spool.map_err(|it| failure(&it))?),
            latest: Vec::new(),
            recording,
        })
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.recording.meta_path.clone()
    }

    pub(crate) fn add(
        &mut self,
        channel: &Channel,
        event: &Event,
        label: &str,
        comment: &str,
    ) -> io::Result<()> {
        let Some((band_hz, part)) = channel.extent(&event.record) else {
            return Ok(());
        };
        let [start, end] = [part.start, part.end].map(|share| {
            let sample = event.sample + (share * channel.slot_len()) as i64;
            self.recording.stored_index(sample.max(0) as u64) + self.metadata.offset
        });
        // Without a frequency in the metadata, viewers count from the middle of the samples.
        let centre_hz = channel.carrier.center_frequency_hz as f64
            - self.recording.unstated_tuning_hz(channel.carrier);
        let centre_hz = centre_hz + f64::from(event.measurements.map_or(0.0, |it| it.cfo_hz));
        let annotation = json!({
            "core:sample_start": start,
            "core:sample_count": end - start,
            "core:freq_lower_edge": (centre_hz + band_hz.start).round(),
            "core:freq_upper_edge": (centre_hz + band_hz.end).round(),
            "core:label": label,
            "core:comment": comment,
            "core:generator": GENERATOR,
        });
        self.latest.insert(
            self.latest.partition_point(|it| it.0 <= start),
            (start, annotation),
        );
        self.spool_before(start.saturating_sub(2 * channel.slot_len() as u64))
    }

    fn spool_before(&mut self, sample: u64) -> io::Result<()> {
        let mut settled = self
            .latest
            .drain(..self.latest.partition_point(|it| it.0 < sample));
        settled.try_for_each(|(start, annotation)| writeln!(self.spool, "{start} {annotation}"))
    }

    /// Replaces the metadata, which is untouched until then.
    pub(crate) fn finish(mut self) -> Result<(), String> {
        let spooled = self.spool_before(u64::MAX);
        let written = self.output.write_with(|out| {
            spooled?;
            let mut spool = self.spool.into_inner()?;
            spool.rewind()?;
            let ours = BufReader::new(spool).lines().map(|line| {
                let line = line?;
                let (start, text) = line.split_once(' ').unwrap_or_default();
                Ok((start.parse().unwrap_or(0), text.to_owned()))
            });
            self.metadata.write(BufWriter::new(out), ours)
        });
        written
            .and_then(|()| self.output.finish(None))
            .map_err(|it| it.to_string())
    }
}
