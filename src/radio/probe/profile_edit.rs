//! Writes measurements into a profile, and leaves the rest of it as it was.

use std::path::Path;

use toml_edit::{Array, DocumentMut, Item, Value};

use crate::config::board::{SoapyProfile, TxOffset};
use crate::config::profile::Profile;
use crate::radio::RadioError;
use crate::radio::board::CALIBRATION_SPAN_HZ;
use crate::radio::file::Output;

fn problem(cause: impl ToString) -> RadioError {
    RadioError(cause.to_string())
}

#[derive(Default)]
pub(crate) struct Measurements {
    pub(crate) frequency_hz: f64,
    pub(crate) sample_rate_hz: f64,
    pub(crate) tx_offset: Option<i64>,
    pub(crate) tx_lead_us: Option<u32>,
    /// A gain in dB, and full scale at it in dBm.
    pub(crate) rx_level: Option<(f64, f64)>,
    pub(crate) tx_level: Option<(f64, f64)>,
}

impl Measurements {
    pub(crate) fn is_empty(&self) -> bool {
        self.tx_offset.is_none() && self.rx_level.or(self.tx_level).is_none()
    }
}

/// A profile that is ready to be written.
pub(crate) struct ProfileEditor {
    output: Output,
    document: DocumentMut,
    /// What the document says now.
    profile: SoapyProfile,
}

impl ProfileEditor {
    /// Opens the file at `path`, or else a new one with the `text` of the `probed` profile.
    pub(crate) fn open(path: &Path, text: &str, probed: &SoapyProfile) -> Result<Self, RadioError> {
        let (profile, text) = match path.is_file().then(|| Profile::load_with_text(path)) {
            None => (probed.clone(), text.to_owned()),
            Some(Ok((Profile::Soapy(profile), text))) => (profile, text),
            Some(Err(error)) => return Err(problem(error)),
            Some(Ok(_)) => {
                return Err(RadioError(format!(
                    "{} is not a board's profile\n  help: give --write another name",
                    path.display()
                )));
            }
        };
        Ok(Self {
            output: Output::create(path, &[]).map_err(problem)?,
            document: text.parse().map_err(problem)?,
            profile,
        })
    }

    /// Writes the file, and returns the frequency of a calibration that it has dropped, if any.
    pub(crate) fn save(mut self, measured: &Measurements) -> Result<Option<f64>, RadioError> {
        let dropped_hz = edit(&mut self.document, &self.profile, measured);
        let text = self.document.to_string();
        let written = self
            .output
            .write_with(|file| file.write_all(text.as_bytes()));
        written
            .and_then(|()| self.output.finish(None))
            .map_err(problem)?;
        Ok(dropped_hz)
    }
}

/// Returns the frequency of an earlier calibration that was too far off to be kept.
fn edit(
    document: &mut DocumentMut,
    profile: &SoapyProfile,
    measured: &Measurements,
) -> Option<f64> {
    if let Some(lead_us) = measured.tx_lead_us {
        set(document, "tx_lead_us", number(lead_us.into()));
    }
    if let Some(offset) = measured.tx_offset {
        let known = match &profile.tx_offset {
            TxOffset::ByRate(pairs) => pairs.clone(),
            // Another rate is better off borrowing a measured offset than keeping none.
            TxOffset::Always(_) => Vec::new(),
        };
        let offsets = merged(&known, (measured.sample_rate_hz, offset as f64));
        set(document, "tx_offset_samples", offsets);
    }
    if measured.rx_level.is_none() && measured.tx_level.is_none() {
        return None;
    }
    let is_far = |hz: &f64| (hz - measured.frequency_hz).abs() > CALIBRATION_SPAN_HZ;
    let stale_hz = profile.calibration_frequency_hz.filter(is_far);
    for (key, chain, level) in [
        ("rx_full_scale_dbm", &profile.rx, measured.rx_level),
        ("tx_full_scale_dbm", &profile.tx, measured.tx_level),
    ] {
        let known = stale_hz.map_or(&chain.full_scale_dbm[..], |_| &[]);
        match level {
            Some(level) => set(document, key, merged(known, level)),
            None if stale_hz.is_some() => drop(document.remove(key)),
            None => {}
        }
    }
    set(
        document,
        "calibration_frequency_hz",
        number(measured.frequency_hz),
    );
    stale_hz
}

/// Rounds to two decimals, and writes a whole number as an integer.
fn number(value: f64) -> Value {
    match (value * 100.0).round() / 100.0 {
        whole if whole.fract() == 0.0 => (whole as i64).into(),
        rounded => rounded.into(),
    }
}

/// The `known` pairs, with `new` in place of one that starts the same.
fn merged(known: &[(f64, f64)], new: (f64, f64)) -> Value {
    let others = known.iter().filter(|pair| (pair.0 - new.0).abs() > 0.02);
    let mut pairs: Vec<_> = others.chain([&new]).collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let pair = |&(key, value): &(f64, f64)| Array::from_iter([number(key), number(value)]);
    pairs.into_iter().map(pair).collect()
}

/// Keeps the comments above the key and after its value.
fn set(document: &mut DocumentMut, key: &str, mut value: Value) {
    match document.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => document[key] = Item::Value(value),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(text: &str, measured: Measurements) -> String {
        let mut document = text.parse().unwrap();
        let profile = SoapyProfile::shipped("b210", text).unwrap();
        edit(&mut document, &profile, &measured);
        document.to_string()
    }

    #[test]
    fn comments_and_the_other_rates_are_kept() {
        let before = "# above\ntx_lead_us = 1000   # after\n\n\
                      tx_offset_samples = [[7.68e6, 80], ['15.36 MHz', 103]] # mine\n";
        let measured = Measurements {
            sample_rate_hz: 15.36e6,
            tx_offset: Some(97),
            tx_lead_us: Some(750),
            ..Measurements::default()
        };
        let after = "# above\ntx_lead_us = 750   # after\n\n\
                     tx_offset_samples = [[7680000, 80], [15360000, 97]] # mine\n";
        assert_eq!(edited(before, measured), after);
    }

    #[test]
    fn calibration_gathers_gains_at_one_frequency_and_starts_again_at_another() {
        let before = "rx_full_scale_dbm = [[40, -20]]\ntx_full_scale_dbm = [[60, -9]]\n\
                      calibration_frequency_hz = 5.9e9\n";
        let at = |frequency_hz| Measurements {
            frequency_hz,
            rx_level: Some((30.0, -10.4321)),
            ..Measurements::default()
        };
        let near = "rx_full_scale_dbm = [[30, -10.43], [40, -20]]\ntx_full_scale_dbm = [[60, -9]]\n\
                    calibration_frequency_hz = 5910000000\n";
        assert_eq!(edited(before, at(5.91e9)), near);
        let far = "rx_full_scale_dbm = [[30, -10.43]]\ncalibration_frequency_hz = 2400000000\n";
        assert_eq!(edited(before, at(2.4e9)), far);
    }
}
