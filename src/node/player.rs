//! Reads a recording that is to be sent, and brings it to the radio's rate and frequency.

use std::path::{Path, PathBuf};

use super::{Error, error};
use crate::config::Carrier;
use crate::dsp::resample::Resampler;
use crate::dsp::{Complex32, mixer};
use crate::radio::file::{FileSource, ReadOptions};
use crate::radio::{RadioError, Read, Source, Stream};

const READ_LEN: usize = 8192;

pub(crate) struct Player {
    path: PathBuf,
    options: ReadOptions,
    source: FileSource,
    repeat: bool,
    resampler: Option<Resampler>,
    /// The radio's samples for each of the recording's.
    ratio: f64,
    /// The turns per radio sample that put the recording at the frequency that it was made at.
    turns: f64,
    read: Vec<Vec<Complex32>>,
    /// What is left of a gap in the recording.
    silence: u64,
    /// The recording's samples from `first` on; repeats go on counting.
    backlog: Vec<Complex32>,
    first: i64,
    has_ended: bool,
    /// How many of the radio's samples have been given.
    position: i64,
}

impl Player {
    pub(crate) fn open(
        path: &Path,
        radio: Stream,
        carrier: Carrier,
        repeat: bool,
    ) -> Result<Self, Error> {
        let (name, mut options) = (path.display(), ReadOptions::default());
        // Raw samples do not say their rate, and are taken to have the radio's.
        let source = FileSource::open(path, &options).or_else(|first_error| {
            options.sample_rate_hz = Some(radio.sample_rate_hz);
            FileSource::open(path, &options).map_err(|_| error(first_error))
        })?;
        let stream = source.stream();
        match source.total_samples() {
            Some(0) => return Err(error(format!("{name} holds no samples to play"))),
            None if repeat => {
                return Err(error(format!(
                    "{name} is a pipe, which --repeat cannot read again"
                )));
            }
            _ => {}
        }
        if stream.antennas > 1 {
            tracing::warn!("{name} has two channels, and only the first is sent");
        }
        let centre_hz = carrier.center_frequency_hz as f64;
        let (made_hz, tuned_hz) = (
            stream.frequency_hz.unwrap_or(centre_hz),
            radio.frequency_hz.unwrap_or(centre_hz),
        );
        let is_near = 2.0 * (made_hz - centre_hz).abs() < stream.sample_rate_hz;
        if !is_near {
            tracing::warn!(
                "{name} was made at {} MHz and is sent at {} MHz; NR turns each symbol by the \
                 carrier frequency, so it may not decode there",
                made_hz / 1e6,
                centre_hz / 1e6
            );
        }
        let ratio = radio.sample_rate_hz / stream.sample_rate_hz;
        if !(0.01..=100.0).contains(&ratio) {
            let (theirs, ours) = (stream.sample_rate_hz / 1e6, radio.sample_rate_hz / 1e6);
            return Err(error(format!(
                "{name} has {theirs} MS/s, too far from the radio's {ours} to resample"
            )));
        }
        let resampler = || {
            Resampler::new(
                stream.sample_rate_hz,
                radio.sample_rate_hz,
                carrier.bandwidth_hz(),
            )
        };
        Ok(Self {
            path: path.to_owned(),
            options,
            source,
            repeat,
            resampler: (ratio != 1.0).then(resampler),
            ratio,
            turns: (if is_near { made_hz } else { centre_hz } - tuned_hz) / radio.sample_rate_hz,
            read: vec![vec![Complex32::ZERO; READ_LEN]; stream.antennas],
            silence: 0,
            backlog: Vec::new(),
            first: 0,
            has_ended: false,
            position: 0,
        })
    }

    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        self.source.paths()
    }

    fn end(&self) -> i64 {
        self.first + self.backlog.len() as i64
    }

    fn read_more(&mut self) -> Result<(), RadioError> {
        if self.silence > 0 {
            let len = self.silence.min(READ_LEN as u64);
            self.silence -= len;
            self.backlog
                .resize(self.backlog.len() + len as usize, Complex32::ZERO);
            return Ok(());
        }
        match self.source.read(&mut self.read)? {
            Read::Samples(len) => {
                // Nothing that is not a number may reach a converter.
                let finite = |sample: &Complex32| {
                    if sample.is_finite() {
                        *sample
                    } else {
                        Complex32::ZERO
                    }
                };
                self.backlog.extend(self.read[0][..len].iter().map(finite));
            }
            Read::Lost(len) | Read::Restarted(len) => self.silence = len,
            Read::Pending => {}
            Read::End if self.repeat => {
                self.source = FileSource::open(&self.path, &self.options)?;
                self.has_ended = self.source.total_samples() == Some(0);
            }
            Read::End => self.has_ended = true,
        }
        Ok(())
    }

    /// Gives fewer samples than fit only at the end.
    pub(super) fn fill(&mut self, buffer: &mut [Complex32]) -> Result<usize, RadioError> {
        let inputs_for = |player: &Self, len: usize| {
            let outputs = player.position..player.position + len as i64;
            (player.resampler.as_ref())
                .map_or(outputs.clone(), |resampler| resampler.inputs_for(outputs))
        };
        while !self.has_ended && self.end() < inputs_for(self, buffer.len()).end {
            self.read_more()?;
        }
        let left = (self.end() as f64 * self.ratio).round() as i64 - self.position;
        let len = if self.has_ended {
            left.clamp(0, buffer.len() as i64) as usize
        } else {
            buffer.len()
        };
        let buffer = &mut buffer[..len];
        match &self.resampler {
            Some(resampler) => resampler.process(&self.backlog, self.first, buffer, self.position),
            None => buffer.copy_from_slice(&self.backlog[..len]),
        }
        mixer::shift(buffer, self.position, self.turns);
        self.position += len as i64;
        let spent = (inputs_for(self, 1).start - self.first).clamp(0, self.backlog.len() as i64);
        self.backlog.drain(..spent as usize);
        self.first += spent;
        Ok(len)
    }
}
