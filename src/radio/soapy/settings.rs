//! Finds a board and sets it. Every setting is read back: drivers round and clip in silence, and
//! a call that a driver lacks succeeds.

use std::time::Duration;

use soapysdr::Direction::{self, Rx, Tx};
use soapysdr::{Device, Range};

use super::library::{self, to_args};
use super::{Result, failed};
use crate::config::board::{Chain, DriverArgs, Family, SoapyProfile};
use crate::radio::board::{Tuning, mega};
use crate::radio::{RadioError, Request};

/// A LimeSDR's synthesiser has steps of some tens of hertz.
const TUNING_TOLERANCE_HZ: f64 = 1e3;
/// A rate that reads back this close is the one asked for, as far as any crystal can tell.
const RATE_TOLERANCE: f64 = 1e-6;

/// All that is needed to open the board, now or again.
#[derive(Clone)]
pub(super) struct BoardSetup {
    pub(super) profile: SoapyProfile,
    pub(super) tuning: Tuning,
    pub(super) request: Request,
}

/// Opens the board that `args` name, and adds its serial number to them so that opening them
/// again finds no other.
pub(super) fn make(args: &mut DriverArgs) -> Result<Device> {
    let found = library::find(args)?;
    let Some(board) = found.first() else {
        return Err(RadioError(format!(
            "no board answers to \"{args}\"\n  \
             help: `pc5 probe` lists the boards on USB. Check the cable or the address, that no \
             other program has it open, and the udev rules and images in docs/boards.md"
        )));
    };
    if let Some(serial) = board.get("serial").filter(|serial| !serial.is_empty()) {
        if found.len() > 1 {
            let count = found.len();
            tracing::warn!("{count} boards match; using {serial}. Choose with --set serial=...");
        }
        args.set("serial", serial);
    }
    Device::new(to_args(args)).map_err(failed("open it"))
}

fn listed(names: &[String]) -> String {
    match names {
        [] => "none".to_owned(),
        _ => names.join(", "),
    }
}

/// What the board of `profile` says that it has, a line each.
pub(crate) fn describe(profile: &SoapyProfile) -> Result<Vec<String>> {
    let mut args = profile.device_args.clone();
    let device = make(&mut args)?;
    let list = |names: std::result::Result<Vec<_>, _>| listed(&names.unwrap_or_default());
    let name = device.hardware_key().unwrap_or_default();
    let mut lines = vec![format!(
        "{name}, serial {}",
        args.get("serial").unwrap_or("unknown")
    )];
    for (direction, name) in [(Rx, "receive"), (Tx, "transmit")] {
        let channels = device.num_channels(direction).unwrap_or(0);
        if let Some(Ok(gain)) = (channels > 0).then(|| device.gain_range(direction, 0)) {
            lines.push(format!(
                "{name} channels: {channels}; gain: {} to {} dB; antennas: {}",
                gain.minimum,
                gain.maximum,
                list(device.antennas(direction, 0))
            ));
        }
    }
    lines.push(format!(
        "clock sources: {}",
        list(device.list_clock_sources())
    ));
    lines.push(format!(
        "time sources: {}",
        list(device.list_time_sources())
    ));
    Ok(lines)
}

/// Sets the profile's `key` to `name`, one of `names`. `set` does so, and reads it back.
pub(super) fn choose(
    key: &str,
    name: &str,
    names: &[String],
    set: impl FnOnce() -> std::result::Result<String, soapysdr::Error>,
) -> Result<()> {
    let problem = match names.iter().any(|known| known == name).then(set) {
        Some(Ok(now)) if now == name => return Ok(()),
        // A LimeSDR Mini answers with the path that it chose.
        Some(Ok(_)) if name == "Auto" => return Ok(()),
        Some(Ok(now)) => format!("the board stayed on {now:?}"),
        Some(Err(error)) => format!("the board refused it: {}", error.message.trim()),
        None => "the board has no such thing".to_owned(),
    };
    let help = match names {
        [] => format!("this board offers no choice; leave {key} out of the profile"),
        _ => format!("it has {}", listed(names)),
    };
    Err(RadioError(format!(
        "the profile asks for {key} = {name:?}, but {problem}\n  help: {help}"
    )))
}

/// One channel of one direction.
#[derive(Clone, Copy)]
pub(super) struct BoardChannel<'a> {
    pub(super) device: &'a Device,
    pub(super) direction: Direction,
    pub(super) index: usize,
}

/// Sets the sample rate of `channels`, and gives the one that timestamps count in.
///
/// If the board makes another rate that will do, `setup` is changed to that.
pub(super) fn set_rate(channels: &[BoardChannel], setup: &mut BoardSetup) -> Result<f64> {
    let set = |rate_hz: f64| -> Result<_> {
        let rates = (channels.iter())
            .try_for_each(|c| c.device.set_sample_rate(c.direction, c.index, rate_hz))
            .and_then(|()| {
                let rates = channels.iter();
                rates
                    .map(|c| c.device.sample_rate(c.direction, c.index))
                    .collect()
            });
        let rates: Vec<f64> = rates.map_err(failed("set its sample rate"))?;
        let other = rates
            .iter()
            .find(|&hz| (hz / rate_hz - 1.0).abs() > RATE_TOLERANCE);
        Ok((rates[0], other.copied()))
    };
    let asked_hz = setup.tuning.sample_rate_hz;
    let (mut actual_hz, other) = set(asked_hz)?;
    if let Some(other_hz) = other {
        let problem = format!(
            "the board makes {} MS/s when asked for {}",
            mega(other_hz),
            mega(asked_hz)
        );
        let help = "correct sample_rates_hz and master_clocks_hz in the profile";
        let holds_carrier = other_hz >= 1.1 * setup.request.carrier.bandwidth_hz();
        if !holds_carrier || set(other_hz)?.1.is_some() {
            return Err(RadioError(format!("{problem}\n  help: {help}")));
        }
        tracing::warn!("{problem}, which costs resampling on the host; {help}");
        (setup.tuning.sample_rate_hz, actual_hz) = (other_hz, other_hz);
    }
    // The Lime driver converts ticks with the rate that it was given, UHD with the one it made.
    Ok(match setup.profile.family {
        Family::Lime => setup.tuning.sample_rate_hz,
        _ => actual_hz,
    })
}

/// The least value of `ranges` that reaches `wanted`, or else their greatest.
fn reaching(ranges: &[Range], wanted: f64) -> Option<f64> {
    let enough = ranges.iter().filter(|range| range.maximum >= wanted);
    let least = enough
        .map(|range| range.minimum.max(wanted))
        .reduce(f64::min);
    least.or(ranges.iter().map(|range| range.maximum).reduce(f64::max))
}

impl BoardChannel<'_> {
    fn prefix(self) -> &'static str {
        match self.direction {
            Rx => "rx",
            Tx => "tx",
        }
    }

    /// Sets all but the rate, and gives the gain that the board took.
    pub(super) fn set_up(self, setup: &BoardSetup) -> Result<f64> {
        let Self {
            device,
            direction,
            index,
        } = self;
        let chain = match direction {
            Rx => &setup.profile.rx,
            Tx => &setup.profile.tx,
        };
        self.tune(setup)?;
        self.set_filter(setup);
        if let Some(name) = &chain.antenna {
            let set = || {
                device.set_antenna(direction, index, &**name)?;
                device.antenna(direction, index)
            };
            let names = device.antennas(direction, index).unwrap_or_default();
            choose(&format!("{}_antenna", self.prefix()), name, &names, set)?;
        }
        // Some boards claim a gain control of their own, and then refuse even to turn it off.
        if direction == Rx && device.has_gain_mode(Rx, index).unwrap_or(false) {
            let _ = device.set_gain_mode(Rx, index, false);
            if device.gain_mode(Rx, index).unwrap_or(false) {
                tracing::warn!("the board's own gain control stays on, and may spoil slots");
            }
        }
        self.set_first_gain(chain)
    }

    fn set_first_gain(self, chain: &Chain) -> Result<f64> {
        // A second transmit channel sends only zeros.
        if self.direction == Tx && self.index > 0 {
            let range = self.device.gain_range(Tx, self.index);
            return self.set_gain(range.map_or(0.0, |range| range.minimum));
        }
        let gain_db = self.set_gain(chain.gain_db)?;
        if (gain_db - chain.gain_db).abs() > 1.5 {
            let (prefix, asked_db) = (self.prefix(), chain.gain_db);
            tracing::warn!("{prefix}_gain_db is {asked_db}, but the board took {gain_db}");
        }
        Ok(gain_db)
    }

    pub(super) fn set_gain(self, gain_db: f64) -> Result<f64> {
        (self.device.set_gain(self.direction, self.index, gain_db))
            .and_then(|()| self.device.gain(self.direction, self.index))
            .map_err(failed("set its gain"))
    }

    /// Whether the board can shift the carrier by `offset_hz` after its oscillator.
    fn can_shift(self, family: Family, offset_hz: f64) -> bool {
        let ranges = || (self.device).component_frequency_range(self.direction, self.index, "BB");
        let reaches = |range: &Range| range.maximum >= offset_hz.abs();
        family == Family::Uhd || ranges().is_ok_and(|ranges| ranges.iter().any(reaches))
    }

    fn tune(self, setup: &BoardSetup) -> Result<()> {
        let Self {
            device,
            direction,
            index,
        } = self;
        let (family, wanted_hz) = (setup.profile.family, setup.tuning.frequency_hz);
        let mut offset_hz = setup.tuning.lo_offset_hz;
        if offset_hz != 0.0 && !self.can_shift(family, offset_hz) {
            tracing::warn!("the board cannot offset its oscillator; set lo_offset_hz = 0");
            offset_hz = 0.0;
        }
        let tune = || {
            if offset_hz == 0.0 {
                device.set_frequency(direction, index, wanted_hz, ())?;
            } else if family == Family::Lime {
                // It ignores OFFSET. Only the plain call lets both directions share one
                // oscillator and a Mini choose its paths, and that call's getter ignores "BB".
                device.set_frequency(direction, index, wanted_hz + offset_hz, ())?;
                let oscillator_hz = device.frequency(direction, index)?;
                let shift_hz = wanted_hz - oscillator_hz;
                device.set_component_frequency(direction, index, "BB", shift_hz, ())?;
                return Ok(oscillator_hz + device.component_frequency(direction, index, "BB")?);
            } else {
                let offset = format!("OFFSET={offset_hz}");
                device.set_frequency(direction, index, wanted_hz, offset.as_str())?;
            }
            device.frequency(direction, index)
        };
        let tuned_hz = tune().map_err(failed(&format!("tune to {} MHz", mega(wanted_hz))))?;
        if (tuned_hz - wanted_hz).abs() > TUNING_TOLERANCE_HZ {
            return Err(RadioError(format!(
                "the board tuned to {} MHz when asked for {}\n  \
                 help: check that it, or its daughterboard, covers that frequency; correct \
                 tuning_range_hz in the profile, or try lo_offset_hz = 0",
                mega(tuned_hz),
                mega(wanted_hz)
            )));
        }
        // The Lime driver has checked already, and reads a shared oscillator as unlocked.
        if family != Family::Lime && !self.locks() {
            tracing::warn!("the board's {} oscillator is not locked", self.prefix());
        }
        Ok(())
    }

    fn locks(self) -> bool {
        (0..50).any(|_| {
            let locked = (self.device).read_channel_sensor(self.direction, self.index, "lo_locked");
            let is_unlocked = locked.is_ok_and(|value| value == "false");
            if is_unlocked {
                std::thread::sleep(Duration::from_millis(20));
            }
            !is_unlocked
        })
    }

    /// A filter of the wrong width still passes something, so this only warns.
    fn set_filter(self, setup: &BoardSetup) {
        let ranges = self.device.bandwidth_range(self.direction, self.index);
        let Some(width_hz) = reaching(&ranges.unwrap_or_default(), setup.tuning.filter_hz) else {
            return;
        };
        let taken = (self
            .device
            .set_bandwidth(self.direction, self.index, width_hz))
        .and_then(|()| self.device.bandwidth(self.direction, self.index));
        let needed_hz =
            2.0 * setup.tuning.lo_offset_hz.abs() + setup.request.carrier.bandwidth_hz();
        match taken {
            Ok(taken_hz) if taken_hz >= needed_hz => {}
            Ok(taken_hz) => tracing::warn!(
                "the board's {} filter is {} MHz wide, and the carrier needs {}; correct \
                 max_bandwidth_hz in the profile",
                self.prefix(),
                mega(taken_hz),
                mega(needed_hz)
            ),
            Err(error) => tracing::warn!("{}", failed("set its filter")(error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_is_widened_to_one_that_the_board_has() {
        let lime_tx = [(5.0, 40.0), (50.0, 130.0)].map(|(minimum, maximum)| Range {
            minimum,
            maximum,
            step: 0.0,
        });
        let widths = [2.0, 24.0, 45.0, 200.0].map(|wanted| reaching(&lime_tx, wanted));
        assert_eq!(widths, [5.0, 24.0, 50.0, 130.0].map(Some));
        assert_eq!(reaching(&[], 24.0), None);
    }
}
