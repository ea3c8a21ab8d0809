//! The events of a run as JSON Lines, in files of limited size that each begin with a header.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::{Value, json};

use super::background_writer::BackgroundWriter;
use super::disk::{Limits, SYNC_INTERVAL, check_room};
use super::time_for_names;
use crate::formats::events::LOG_VERSION;

const USUAL_PART_BYTES: u64 = 256_000_000;

struct Parts {
    folder: PathBuf,
    /// It is unique in the folder, and begins each part's name.
    run: String,
    /// What the header has after its type and version.
    about: Value,
    limits: Limits,
    file: File,
    part: u32,
    /// In this part, without its header.
    bytes: u64,
    synced_at: Instant,
}

impl Parts {
    fn create(folder: &Path, run: &str, part: u32, about: &Value) -> io::Result<File> {
        let mut file = File::create_new(folder.join(format!("{run}-{part:04}.jsonl")))?;
        let about = about.to_string();
        let header = format!(
            "{{\"type\":\"header\",\"version\":{LOG_VERSION},\"run\":\"{run}\",\"part\":{part},{}\n",
            &about[1..]
        );
        file.write_all(header.as_bytes())?;
        File::open(folder)?.sync_all()?;
        Ok(file)
    }

    fn write(&mut self, mut lines: &[u8], is_last: bool) -> io::Result<()> {
        let most = self.limits.rotate_at.map_or(USUAL_PART_BYTES, |it| it.0);
        while !lines.is_empty() {
            if self.bytes >= most {
                self.file.sync_data()?;
                (self.part, self.bytes) = (self.part + 1, 0);
                self.file = Self::create(&self.folder, &self.run, self.part, &self.about)?;
            }
            let room = lines
                .len()
                .min((most.saturating_sub(self.bytes)).max(1) as usize);
            let line_end = lines[room - 1..].iter().position(|&byte| byte == b'\n');
            let (now, later) = lines.split_at(line_end.map_or(lines.len(), |more| room + more));
            self.file.write_all(now)?;
            (self.bytes, lines) = (self.bytes + now.len() as u64, later);
        }
        if is_last || self.synced_at.elapsed() >= SYNC_INTERVAL {
            self.synced_at = Instant::now();
            self.file.sync_data()?;
        }
        Ok(())
    }
}

pub(crate) struct EventLog(BackgroundWriter);

impl EventLog {
    /// `about` is an object with at least one field. No file is ever overwritten.
    pub(crate) fn create(
        folder: &Path,
        about: Value,
        limits: Limits,
        is_live: bool,
    ) -> Result<Self, String> {
        // Events are worth more than samples, and so go on after those have stopped.
        let keep_free = limits.keep_free.0 / 2;
        let refusal = |error: io::Error| {
            format!(
                "cannot keep a log in {}: {}\n  help: give --log a folder that you may write to",
                folder.display(),
                error.kind()
            )
        };
        fs::create_dir_all(folder).map_err(refusal)?;
        check_room(folder, keep_free)?;
        let run = format!("events-{}-{:04x}", time_for_names(), fastrand::u16(..));
        let mut parts = Parts {
            file: Parts::create(folder, &run, 1, &about).map_err(refusal)?,
            folder: folder.to_owned(),
            run,
            about,
            limits,
            part: 1,
            bytes: 0,
            synced_at: Instant::now(),
        };
        Ok(Self(BackgroundWriter::start(
            "the event log",
            is_live,
            move |lines, is_last| {
                let room = check_room(&parts.folder, keep_free + lines.len() as u64);
                let farewell = format!(
                    "{}\n",
                    json!({"type": "log_stopped", "reason": "disk_full"})
                );
                let lines = if room.is_ok() {
                    lines
                } else {
                    farewell.as_bytes()
                };
                parts
                    .write(lines, is_last || room.is_err())
                    .map_err(|error| error.to_string())
                    .and(room)
            },
        )))
    }

    /// `line` ends with its newline.
    pub(crate) fn add(&mut self, line: &[u8]) {
        self.0.add(line);
    }

    pub(crate) fn finish(self) -> Result<(), String> {
        self.0.finish()
    }
}
