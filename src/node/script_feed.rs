//! Reads a script's events ahead of the radio that sends them, on a thread of its own.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::script::Script;
use super::{Error, error};
use crate::config::Config;
use crate::event::Record;
use crate::phy::Phy;
use crate::radio::RadioError;
use crate::runtime::{QueueReceiver, QueueSender, ScriptedTx, queue};
use crate::stack::ue::physical_layer;
use crate::time::Slot;

const QUEUE: usize = 1024;
/// Each repeat is moved by whole S-SSB periods, so that it keeps its slots within the frame.
const STEP_MS: usize = 160;
/// Our own clock starts this long before the first event, so that one S-SSB goes ahead of it.
const HEAD_START_MS: usize = 200;

pub(crate) struct ScriptFeed {
    name: PathBuf,
    /// A pipe's events, which can then be read more than once.
    copy: Option<NamedTempFile>,
    config: Config,
    phy: Box<dyn Phy>,
    start: Option<Slot>,
    /// The events of the first DFN cycle, without their payloads.
    outline: Vec<(Slot, Record)>,
    last: Slot,
    repeats: bool,
    pub(super) has_ssb: bool,
}

impl ScriptFeed {
    /// Reads the whole script once, for its errors. A recording begins with slot `start`.
    pub(crate) fn read(
        path: &Path,
        config: &Config,
        start: Option<Slot>,
        repeats: bool,
    ) -> Result<Self, Error> {
        let copy = (!path.is_file()).then(|| copy_of(path)).transpose();
        let mut feed = Self {
            name: path.to_owned(),
            copy: copy.map_err(|cause| error(format!("{}: {cause}", path.display())))?,
            config: config.clone(),
            phy: physical_layer(config, config.carrier().usual_fft_size()).0,
            start,
            outline: Vec::new(),
            last: Slot::default(),
            repeats,
            has_ssb: false,
        };
        let (mut outline, mut last, mut has_ssb) =
            (Vec::<(Slot, Record)>::new(), Slot::default(), false);
        let script = feed.script();
        let remarks = script.read::<Error>(script.open(feed.path())?, 1, |slot, event, _| {
            if outline
                .first()
                .is_none_or(|(first, _)| slot.0 - first.0 < feed.slots_per_cycle())
            {
                outline.push((slot, event.record));
            }
            last = slot;
            has_ssb |= matches!(event.record, Record::Ssb(_) | Record::LteSsb(_));
            Ok(())
        })?;
        remarks.warn();
        if outline.is_empty() {
            return Err(error(format!("{} has no event to send", path.display())));
        }
        (feed.outline, feed.last, feed.has_ssb) = (outline, last, has_ssb);
        Ok(feed)
    }

    /// Where a radio that keeps its own time starts its clock.
    pub(super) fn clock_start(&self) -> Slot {
        self.outline[0].0.after(-self.slots_in(HEAD_START_MS))
    }

    pub(super) fn start(self) -> Result<QueueReceiver<ScriptedTx>, RadioError> {
        let (mut sender, receiver) = queue(QUEUE);
        let (first, numerology) = (self.outline[0].0, self.config.carrier().numerology);
        let (dfn, slot) = (first.dfn(numerology), first.in_frame(numerology));
        tracing::info!("the script begins when slot {dfn}:{slot} next comes round");
        let feed = move || match self.feed(&mut sender) {
            Err(cause) if !sender.is_closed() => tracing::error!("the script ends early: {cause}"),
            _ => {}
        };
        let thread = std::thread::Builder::new()
            .name("pc5-script".into())
            .spawn(feed);
        thread.map_err(|error| RadioError(format!("cannot start a thread: {error}")))?;
        Ok(receiver)
    }

    fn slots_in(&self, ms: usize) -> i64 {
        (ms * self.config.carrier().numerology.slots_per_ms()) as i64
    }

    fn slots_per_cycle(&self) -> i64 {
        self.config.carrier().numerology.slots_per_cycle() as i64
    }

    fn path(&self) -> &Path {
        self.copy.as_ref().map_or(&self.name, NamedTempFile::path)
    }

    fn script(&self) -> Script<'_> {
        Script {
            name: &self.name,
            config: &self.config,
            phy: &*self.phy,
            sample_rate_hz: self.config.carrier().usual_sample_rate_hz(),
            start: self.start,
        }
    }

    fn feed(&self, sender: &mut QueueSender<ScriptedTx>) -> Result<(), Error> {
        let mut shift = 0;
        loop {
            let script = self.script();
            script.read(script.open(self.path())?, 1, |slot, event, block| {
                // The file may have changed since its outline was taken.
                let (slot, mut record) = (slot.after(shift), event.record);
                self.phy.complete(slot, &mut record).map_err(error)?;
                let scripted = ScriptedTx {
                    slot,
                    record,
                    payload: block.to_vec(),
                    gain: event.gain(),
                };
                sender
                    .send(scripted)
                    .then_some(())
                    .ok_or_else(|| error("the radio has ended"))
            })?;
            if !self.repeats {
                return Ok(());
            }
            shift = self.next_shift(shift);
        }
    }

    /// The least shift, past the pass at `shift`, at which every event finds a slot of its own kind.
    /// A whole DFN cycle always does.
    fn next_shift(&self, shift: i64) -> i64 {
        let (step, span) = (
            self.slots_in(STEP_MS),
            self.last.0 + 1 - self.outline[0].0.0,
        );
        let fits = |shift: i64| {
            self.outline.iter().all(|&(slot, record)| {
                let mut moved = record;
                self.phy.complete(slot.after(shift), &mut moved).is_ok()
                    && moved == record
                    && self.phy.code_rate(slot.after(shift), &record)
                        == self.phy.code_rate(slot, &record)
            })
        };
        let mut next = shift + (span + step - 1) / step * step;
        while next % self.slots_per_cycle() != 0 && (span > self.slots_per_cycle() || !fits(next)) {
            next += step;
        }
        next
    }
}

fn copy_of(path: &Path) -> io::Result<NamedTempFile> {
    let mut copy = NamedTempFile::new()?;
    match path == Path::new("-") {
        true => io::copy(&mut io::stdin(), &mut copy)?,
        false => io::copy(&mut File::open(path)?, &mut copy)?,
    };
    Ok(copy)
}
