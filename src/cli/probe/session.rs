//! An open board, read and written from one thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::Failure;
use crate::dsp::{Complex32, decibels, phasor};
use crate::radio::{Delivery, Incident, Radio, Read, Sink};

/// The level of a full carrier.
pub(super) const TONE_DBFS: f64 = -15.0;
/// No more than a board's queue holds: a write that waits would leave the receiver unread.
const TONE_LEAD_S: f64 = 0.005;
const BLOCK: usize = 8192;

pub(super) fn is_clipped(samples: &[Complex32]) -> bool {
    (samples.iter()).fold(false, |any, x| any | (x.re.abs().max(x.im.abs()) >= 0.98))
}

pub(super) fn energy(samples: &[Complex32]) -> f64 {
    f64::from(samples.iter().map(Complex32::norm_sqr).sum::<f32>())
}

#[derive(Default)]
pub(super) struct Heard {
    pub(super) samples: u64,
    pub(super) seconds: f64,
    pub(super) lost: u64,
    pub(super) gaps: u64,
    /// Of the first channel.
    pub(super) level_dbfs: f64,
    pub(super) is_clipped: bool,
}

pub(super) struct Session<'a> {
    radio: Radio,
    stop: &'a AtomicBool,
    buffers: Vec<Vec<Complex32>>,
    pub(super) rate_hz: f64,
    /// The next sample to be read.
    pub(super) position: u64,
}

impl<'a> Session<'a> {
    pub(super) fn new(radio: Radio, stop: &'a AtomicBool) -> Self {
        let stream = radio.source.stream();
        Self {
            radio,
            stop,
            buffers: vec![vec![Complex32::ZERO; BLOCK]; stream.antennas],
            rate_hz: stream.sample_rate_hz,
            position: 0,
        }
    }

    pub(super) fn rx_gain_db(&self) -> f64 {
        self.radio.health.rx_gain_db.get().map_or(0.0, f64::from)
    }

    pub(super) fn rx_full_scale_dbm(&self) -> Option<f64> {
        self.radio.health.rx_full_scale_dbm.get().map(f64::from)
    }

    pub(super) fn samples_in(&self, seconds: f64) -> u64 {
        (seconds * self.rate_hz) as u64
    }

    /// The next samples of the first channel, which end at `position`; `None` for a gap.
    fn read(&mut self) -> Result<Option<&[Complex32]>, Failure> {
        loop {
            if self.stop.load(Ordering::Relaxed) {
                return Err(Failure::Failed("stopped; nothing was saved".to_owned()));
            }
            match self.radio.source.read(&mut self.buffers)? {
                Read::Samples(count) => {
                    self.position += count as u64;
                    return Ok(Some(&self.buffers[0][..count]));
                }
                Read::Lost(count) | Read::Restarted(count) => {
                    self.position += count;
                    return Ok(None);
                }
                Read::Pending if self.radio.health.count(Incident::Disconnected) == 0 => {}
                Read::Pending | Read::End => {
                    return Err(Failure::Failed(
                        "the board stopped answering\n  help: check its cable and its power"
                            .to_owned(),
                    ));
                }
            }
        }
    }

    /// Reads for this long by the host's clock.
    pub(super) fn listen(&mut self, seconds: f64) -> Result<Heard, Failure> {
        self.read()?;
        let (mut heard, mut total) = (Heard::default(), 0.0);
        let (first, start) = (self.position, Instant::now());
        while heard.seconds < seconds || heard.samples == 0 {
            match self.read()? {
                Some(samples) => {
                    heard.samples += samples.len() as u64;
                    heard.is_clipped |= is_clipped(samples);
                    total += energy(samples);
                }
                None => heard.gaps += 1,
            }
            heard.seconds = start.elapsed().as_secs_f64();
        }
        heard.lost = self.position - first - heard.samples;
        heard.level_dbfs = decibels((total / heard.samples as f64) as f32).into();
        Ok(heard)
    }

    /// Reads on until `window`, which starts at sample `first`, is past. Gives whether all of it
    /// that was still to come has come.
    pub(super) fn capture(
        &mut self,
        first: u64,
        window: &mut [Complex32],
    ) -> Result<bool, Failure> {
        let mut is_whole = true;
        while self.position < first + window.len() as u64 {
            let start = self.position;
            let Some(samples) = self.read()? else {
                is_whole = false;
                continue;
            };
            let from = samples.iter().skip(first.saturating_sub(start) as usize);
            let to = window.iter_mut().skip(start.saturating_sub(first) as usize);
            to.zip(from).for_each(|(to, from)| *to = *from);
        }
        Ok(is_whole)
    }

    pub(super) fn skip(&mut self, samples: u64) -> Result<(), Failure> {
        self.capture(self.position + samples, &mut []).map(drop)
    }

    pub(super) fn sink(&mut self) -> Result<&mut dyn Sink, Failure> {
        match &mut self.radio.sink {
            Some(sink) => Ok(sink.as_mut()),
            None => Err(Failure::Failed("this board can only listen".to_owned())),
        }
    }

    /// Sends a tone this far above the carrier's centre, clear of the oscillator's leakage.
    pub(super) fn send_tone(&mut self, hertz: f64, seconds: f64) -> Result<(), Failure> {
        let cycles = (hertz / self.rate_hz * BLOCK as f64).round();
        let amplitude = 10_f32.powf(TONE_DBFS as f32 / 20.0);
        let tone = (0..BLOCK).map(|n| amplitude * phasor(cycles * n as f64 / BLOCK as f64));
        let tone: Vec<_> = tone.collect();
        let lead = self.samples_in(TONE_LEAD_S);
        self.skip(lead)?;
        let (mut next, mut late) = (self.position + lead, 0);
        let end = next + self.samples_in(seconds);
        let mut send = || {
            while next < end {
                self.capture(next - lead, &mut [])?;
                late += u64::from(self.sink()?.send_part(next, &[&tone])? == Delivery::Late);
                next += BLOCK as u64;
            }
            Ok(())
        };
        // However it ends, the board must not be left holding a sample.
        let sent: Result<(), Failure> = send();
        self.sink()?.finish(next)?;
        sent?;
        if late + self.radio.health.count(Incident::Underflow) > 0 {
            super::tell("warning: the tone had gaps, so the meter may have read low");
        }
        Ok(())
    }
}
