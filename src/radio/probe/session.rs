//! An open board, read and written from one thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::config::board::{SoapyProfile, TxOffset};
use crate::dsp::{Complex32, decibels, phasor};
use crate::radio::{Delivery, Incident, Radio, RadioError, Read, Request, Sink, soapy};

/// The tone and the loopback burst have the level of a full carrier.
pub(crate) const TONE_DBFS: f64 = -15.0;
/// The tone is sent no further ahead than a board's queue holds: a write that waits would leave
/// the receiver unread.
const TONE_LEAD_S: f64 = 0.005;
/// A known level must be this far above a board's noise for that to add next to nothing.
const MIN_CALIBRATION_DBFS: f64 = -45.0;
const BLOCK: usize = 8192;

pub(super) fn is_clipped(samples: &[Complex32]) -> bool {
    (samples.iter()).fold(false, |any, x| any | (x.re.abs().max(x.im.abs()) >= 0.98))
}

pub(super) fn energy(samples: &[Complex32]) -> f64 {
    f64::from(samples.iter().map(Complex32::norm_sqr).sum::<f32>())
}

#[derive(Default)]
pub(crate) struct InputLevel {
    pub(crate) samples: u64,
    pub(crate) seconds: f64,
    pub(crate) lost: u64,
    pub(crate) gaps: u64,
    /// The mean power on the first channel.
    pub(crate) level_dbfs: f64,
    pub(crate) is_clipped: bool,
}

impl InputLevel {
    /// The receiver's full scale, if what was received is known to have `known_dbm`.
    pub(crate) fn full_scale_dbm(&self, known_dbm: f64) -> Result<f64, RadioError> {
        check_calibration_level(self.level_dbfs >= MIN_CALIBRATION_DBFS, self.is_clipped)?;
        Ok(known_dbm - self.level_dbfs)
    }
}

pub(super) fn check_calibration_level(is_clear: bool, is_clipped: bool) -> Result<(), RadioError> {
    let (problem, help) = match (is_clipped, is_clear) {
        (true, _) => ("clips the receiver", "lower"),
        (false, false) => ("is too near the noise", "check the cable, or raise"),
        (false, true) => return Ok(()),
    };
    Err(RadioError(format!(
        "the signal {problem}, so it cannot calibrate anything\n  \
         help: {help} its level or rx_gain_db, until it is about -20 dBFS"
    )))
}

pub(crate) struct Session<'a> {
    radio: Radio,
    stop: &'a AtomicBool,
    buffers: Vec<Vec<Complex32>>,
    pub(crate) rate_hz: f64,
    /// The next sample to be read.
    pub(crate) position: u64,
}

impl<'a> Session<'a> {
    /// Opens the board with none of the profile's corrections, since those are to be measured.
    pub(crate) fn open(
        profile: &SoapyProfile,
        request: Request,
        stop: &'a AtomicBool,
    ) -> Result<Self, RadioError> {
        let bare = SoapyProfile {
            rx_gain_control: false,
            tx_backoff_db: 0.0,
            tx_lead_us: 0.0,
            tx_offset: TxOffset::Always(0.0),
            ..profile.clone()
        };
        let radio = soapy::open(&bare, request, stop)?;
        let stream = radio.source.stream();
        Ok(Self {
            radio,
            stop,
            buffers: vec![vec![Complex32::ZERO; BLOCK]; stream.antennas],
            rate_hz: stream.sample_rate_hz,
            position: 0,
        })
    }

    pub(crate) fn rx_gain_db(&self) -> f64 {
        self.radio.health.rx_gain_db.get().map_or(0.0, f64::from)
    }

    pub(crate) fn rx_full_scale_dbm(&self) -> Option<f64> {
        self.radio.health.rx_full_scale_dbm.get().map(f64::from)
    }

    pub(crate) fn samples_in(&self, seconds: f64) -> u64 {
        (seconds * self.rate_hz) as u64
    }

    /// The next samples of the first channel, which end at `position`; `None` for a gap.
    fn read(&mut self) -> Result<Option<&[Complex32]>, RadioError> {
        loop {
            if self.stop.load(Ordering::Relaxed) {
                return Err(RadioError("stopped; nothing was saved".to_owned()));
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
                    return Err(RadioError(
                        "the board stopped answering\n  help: check its cable and its power"
                            .to_owned(),
                    ));
                }
            }
        }
    }

    /// Reads for this long by the host's clock.
    pub(crate) fn listen(&mut self, seconds: f64) -> Result<InputLevel, RadioError> {
        self.read()?;
        let (mut level, mut total) = (InputLevel::default(), 0.0);
        let (first, start) = (self.position, Instant::now());
        while level.seconds < seconds || level.samples == 0 {
            match self.read()? {
                Some(samples) => {
                    level.samples += samples.len() as u64;
                    level.is_clipped |= is_clipped(samples);
                    total += energy(samples);
                }
                None => level.gaps += 1,
            }
            level.seconds = start.elapsed().as_secs_f64();
        }
        level.lost = self.position - first - level.samples;
        level.level_dbfs = decibels((total / level.samples as f64) as f32).into();
        Ok(level)
    }

    /// Reads on until `window`, which starts at sample `first`, is past. Gives whether all of it
    /// that was still to come has come.
    pub(crate) fn capture(
        &mut self,
        first: u64,
        window: &mut [Complex32],
    ) -> Result<bool, RadioError> {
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

    pub(crate) fn skip(&mut self, samples: u64) -> Result<(), RadioError> {
        self.capture(self.position + samples, &mut []).map(drop)
    }

    pub(crate) fn sink(&mut self) -> Result<&mut dyn Sink, RadioError> {
        match &mut self.radio.sink {
            Some(sink) => Ok(sink.as_mut()),
            None => Err(RadioError("this board can only listen".to_owned())),
        }
    }

    /// Sends a tone this far above the carrier's centre, clear of the oscillator's leakage.
    /// Returns whether it had gaps.
    pub(crate) fn send_tone(&mut self, hertz: f64, seconds: f64) -> Result<bool, RadioError> {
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
        let sent: Result<(), RadioError> = send();
        self.sink()?.finish(next)?;
        sent?;
        Ok(late + self.radio.health.count(Incident::Underflow) > 0)
    }
}
