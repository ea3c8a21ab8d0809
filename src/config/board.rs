//! The profile of a board that SoapySDR drives: what it can do, and how to set it.

use std::ops::RangeInclusive;

use super::reader::{Field, Result, Schema, Table};

#[rustfmt::skip]
pub(super) const KEYS: Schema = &[("", &[
    "driver", "device_args", "serial", "family", "rx_stream_args", "tx_stream_args",
    "tuning_range_hz", "transverter_offset_hz", "lo_offset_hz", "max_bandwidth_hz",
    "sample_rates_hz", "sample_rate_hz", "master_clocks_hz",
    "rx_channels", "max_rx_channels", "max_two_channel_rate_hz",
    "rx_antenna", "rx_gain_db", "rx_gain_range_db", "rx_gain_control", "rx_full_scale_dbm",
    "tx_antenna", "tx_gain_db", "tx_gain_range_db", "tx_backoff_db", "tx_full_scale_dbm",
    "calibration_frequency_hz", "clock_source", "time_source", "tx_lead_us", "tx_offset_samples",
])];

const RATES: &str = "100 kHz to 2 GHz, written like 30.72e6 or \"30.72 MHz\"";

/// Whose manners the driver has. They differ in tuning, in keeping time and in what they report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Uhd,
    Lime,
    Other,
}

/// SoapySDR's `key=value,key=value`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DriverArgs(pub(crate) Vec<(String, String)>);

impl DriverArgs {
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        let found = self.0.iter().find(|(known, _)| known == key);
        found.map(|(_, value)| value.as_str())
    }

    pub(crate) fn set(&mut self, key: &str, value: impl ToString) {
        self.0.retain(|(known, _)| known != key);
        self.0.push((key.to_owned(), value.to_string()));
    }
}

impl std::str::FromStr for DriverArgs {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let mut args = Self::default();
        for item in text.split(',').map(str::trim).filter(|s| !s.is_empty()) {
            match item.split_once('=') {
                Some((key, value)) if !key.is_empty() && !item.contains(char::is_control) => {
                    args.set(key.trim(), value.trim());
                }
                _ => return Err(format!("holds {item:?}, which is not key=value")),
            }
        }
        Ok(args)
    }
}

impl std::fmt::Display for DriverArgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let items: Vec<_> = self.0.iter().map(|(k, v)| format!("{k}={v}")).collect();
        f.write_str(&items.join(","))
    }
}

/// The settings of the receiver, or of the transmitter.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Chain {
    pub(crate) stream_args: DriverArgs,
    /// `None` leaves the driver's choice.
    pub(crate) antenna: Option<String>,
    /// Within `gain_range_db`.
    pub(crate) gain_db: f64,
    pub(crate) gain_range_db: RangeInclusive<f64>,
    /// Pairs of a gain and the level in dBm of a full-scale tone at it, by rising gain.
    /// Empty if uncalibrated.
    pub(crate) full_scale_dbm: Vec<(f64, f64)>,
    /// How that level follows the gain: it falls in a receiver and rises in a transmitter.
    pub(crate) dbm_per_db: f64,
}

/// How many samples after its timestamp a burst shows in the board's own receiver.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TxOffset {
    Always(f64),
    /// Pairs of a sample rate and the offset at it, by rising rate.
    ByRate(Vec<(f64, f64)>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SoapyProfile {
    /// With `driver`, and with `serial` if that was given.
    pub(crate) device_args: DriverArgs,
    pub(crate) family: Family,
    pub(crate) tuning_range_hz: RangeInclusive<f64>,
    /// The frequency on the air less the frequency at the board.
    pub(crate) transverter_offset_hz: f64,
    /// `None` puts the oscillator just outside the carrier, where there is room.
    pub(crate) lo_offset_hz: Option<f64>,
    /// Of the analogue filters.
    pub(crate) max_bandwidth_hz: f64,
    /// The rates to choose from, rising. Never empty.
    pub(crate) sample_rates_hz: Vec<f64>,
    /// The best first. Empty if the driver derives its clock from the rate.
    pub(crate) master_clocks_hz: Vec<f64>,
    /// 1 or 2.
    pub(crate) rx_channels: usize,
    /// The limit of rate and master clock with that many channels.
    pub(crate) max_rate_hz: f64,
    pub(crate) rx: Chain,
    /// Whether strong signals may turn the receive gain down from `rx.gain_db`.
    pub(crate) rx_gain_control: bool,
    pub(crate) tx: Chain,
    pub(crate) tx_backoff_db: f64,
    pub(crate) calibration_frequency_hz: Option<f64>,
    /// `None` is the board's own oscillator.
    pub(crate) clock_source: Option<String>,
    /// Where a pulse per second comes from. `None` if there is none.
    pub(crate) time_source: Option<String>,
    pub(crate) tx_lead_us: f64,
    pub(crate) tx_offset: TxOffset,
}

impl SoapyProfile {
    pub(super) fn read(root: Table) -> Result<Self> {
        let root = root.checked(KEYS)?;
        let device_args = device_args(&root)?;
        let families = [
            ("uhd", Family::Uhd),
            ("lime", Family::Lime),
            ("other", Family::Other),
        ];
        let of_driver = (families.iter()).find(|(name, _)| device_args.get("driver") == Some(name));
        let family = (root.optional("family", |field| field.word(&families))?)
            .unwrap_or(of_driver.map_or(Family::Other, |&(_, family)| family));
        let rx_channels = rx_channels(&root)?;
        let clock_source = root.optional("clock_source", name)?;
        // A GPSDO brings its own pulse.
        let time_source = (root.optional("time_source", name)?)
            .or(clock_source.clone().filter(|source| source == "gpsdo"));
        let control = [("auto", true), ("fixed", false)];
        Ok(Self {
            device_args,
            family,
            tuning_range_hz: (root.optional("tuning_range_hz", |field| range(field, frequency))?)
                .unwrap_or(0.0..=f64::INFINITY),
            transverter_offset_hz: (root.optional("transverter_offset_hz", |field| {
                signed_hertz(field, 1e11, "up to 100 GHz either way, such as \"3.5 GHz\"")
            })?)
            .unwrap_or(0.0),
            lo_offset_hz: root.optional("lo_offset_hz", lo_offset)?.flatten(),
            max_bandwidth_hz: (root.optional("max_bandwidth_hz", rate)?).unwrap_or(f64::INFINITY),
            sample_rates_hz: sample_rates(&root)?,
            master_clocks_hz: (root.optional("master_clocks_hz", |field| rates(field, 0))?)
                .unwrap_or_default(),
            rx_channels,
            max_rate_hz: (root.optional("max_two_channel_rate_hz", rate)?)
                .filter(|_| rx_channels == 2)
                .unwrap_or(f64::INFINITY),
            rx: chain(&root, RX_KEYS, -1.0)?,
            rx_gain_control: (root.optional("rx_gain_control", |field| field.word(&control))?)
                .unwrap_or(true),
            tx: chain(&root, TX_KEYS, 1.0)?,
            tx_backoff_db: (root.optional("tx_backoff_db", |f| number(f, 0.0..=60.0, "dB"))?)
                .unwrap_or(0.0),
            calibration_frequency_hz: root.optional("calibration_frequency_hz", frequency)?,
            clock_source: clock_source.filter(|source| source != "internal"),
            time_source: time_source.filter(|source| source != "internal" && source != "none"),
            tx_lead_us: (root.optional("tx_lead_us", |f| number(f, 20.0..=20_000.0, "µs"))?)
                .unwrap_or(1000.0),
            tx_offset: (root.optional("tx_offset_samples", tx_offset)?)
                .unwrap_or(TxOffset::Always(0.0)),
        })
    }
}

fn number(field: Field, range: RangeInclusive<f64>, unit: &str) -> Result<f64> {
    let allowed = format!("{} to {} {unit}", range.start(), range.end());
    field.number_where(&allowed, |n| range.contains(&n).then_some(n))
}

fn gain(field: Field) -> Result<f64> {
    number(field, -100.0..=150.0, "dB")
}

fn frequency(field: Field) -> Result<f64> {
    field.hertz(1e4..=1e11, "10 kHz to 100 GHz, written like \"70 MHz\"")
}

fn rate(field: Field) -> Result<f64> {
    field.hertz(1e5..=2e9, RATES)
}

fn rates(field: Field, least: usize) -> Result<Vec<f64>> {
    field.list(least..=64, "a list such as [15.36e6, 30.72e6]", rate)
}

fn signed_hertz(field: Field, most: f64, allowed: &str) -> Result<f64> {
    let text = field.string(allowed).ok();
    match text.and_then(|text| super::parse_hertz(text.trim().strip_prefix('-')?).ok()) {
        Some(below) if below <= most => Ok(-below),
        _ => field.hertz(-most..=most, allowed),
    }
}

fn lo_offset(field: Field) -> Result<Option<f64>> {
    field
        .word(&[("auto", None)])
        .or_else(|_| signed_hertz(field, 5e8, "\"auto\", 0, or up to 500 MHz either way").map(Some))
}

fn name(field: Field) -> Result<String> {
    match field.string("a name in quotes")?.trim() {
        name if name.is_empty() || name.contains(|c: char| c == ',' || c.is_control()) => {
            Err(field.error("is not a name", "give one that `pc5 probe` lists"))
        }
        name => Ok(name.to_owned()),
    }
}

fn args(field: Field) -> Result<DriverArgs> {
    let allowed = "text such as \"driver=uhd,type=b200\"";
    let parsed = field.string(allowed)?.parse();
    parsed.map_err(|problem: String| field.error(problem, format!("use {allowed}")))
}

fn device_args(root: &Table) -> Result<DriverArgs> {
    let field = root.field("device_args");
    let mut args = args(field)?;
    // Without it every installed module would search, some of them on the network.
    if args.get("driver").is_none_or(str::is_empty) {
        return Err(field.error("names no driver", "add driver=uhd or driver=lime"));
    }
    if args.get("master_clock_rate").is_some() {
        let help = "move it to master_clocks_hz = [RATE], so that the sample rate can follow it";
        return Err(field.error("sets master_clock_rate", help));
    }
    if let Some(serial) = root.optional("serial", name)? {
        args.set("serial", serial);
    }
    Ok(args)
}

fn sample_rates(root: &Table) -> Result<Vec<f64>> {
    let mut listed = match root.optional("sample_rate_hz", rate)? {
        Some(only) => {
            root.optional("sample_rates_hz", |field| rates(field, 1))?;
            vec![only]
        }
        None => rates(root.field("sample_rates_hz"), 1)?,
    };
    listed.sort_by(f64::total_cmp);
    Ok(listed)
}

fn rx_channels(root: &Table) -> Result<usize> {
    let count = |key| root.optional(key, |field| field.one_of(&[1, 2]));
    match (count("rx_channels")?, count("max_rx_channels")?) {
        (Some(2), Some(1)) => Err(root
            .field("rx_channels")
            .error("is more than this board has", "use 1")),
        (channels, _) => Ok(channels.unwrap_or(1)),
    }
}

fn range(field: Field, read: fn(Field) -> Result<f64>) -> Result<RangeInclusive<f64>> {
    let ends = field.list(2..=2, "[lowest, highest]", read)?;
    if ends[0] > ends[1] {
        return Err(field.error("is back to front", "use [lowest, highest]"));
    }
    Ok(ends[0]..=ends[1])
}

/// A list of pairs, sorted by their first halves, which all differ.
fn pairs(
    field: Field,
    allowed: &str,
    first: fn(Field) -> Result<f64>,
    second: fn(Field) -> Result<f64>,
) -> Result<Vec<(f64, f64)>> {
    let mut pairs = field.list(0..=256, allowed, |pair| {
        let halves = pair.list(2..=2, allowed, Ok)?;
        Ok((first(halves[0])?, second(halves[1])?))
    })?;
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    match pairs.windows(2).find(|two| two[0].0 == two[1].0) {
        Some(two) => Err(field.error(format!("gives {} twice", two[0].0), "keep one of them")),
        None => Ok(pairs),
    }
}

fn tx_offset(field: Field) -> Result<TxOffset> {
    let samples = |field: Field| number(field, -10_000.0..=10_000.0, "samples");
    if field.number_where("", Some).is_ok() {
        return samples(field).map(TxOffset::Always);
    }
    let allowed = "a number, or pairs of a rate and a number, such as [[15.36e6, 103]]";
    pairs(field, allowed, rate, samples).map(TxOffset::ByRate)
}

#[rustfmt::skip]
const RX_KEYS: [&str; 5] =
    ["rx_stream_args", "rx_antenna", "rx_gain_db", "rx_gain_range_db", "rx_full_scale_dbm"];
#[rustfmt::skip]
const TX_KEYS: [&str; 5] =
    ["tx_stream_args", "tx_antenna", "tx_gain_db", "tx_gain_range_db", "tx_full_scale_dbm"];

fn chain(root: &Table, keys: [&'static str; 5], dbm_per_db: f64) -> Result<Chain> {
    let [stream_args, antenna, gain_db, gain_range_db, full_scale_dbm] = keys;
    let gain_range_db =
        (root.optional(gain_range_db, |field| range(field, gain))?).unwrap_or(-100.0..=150.0);
    let calibration = |field| {
        let allowed = "pairs of a gain in dB and a level in dBm, such as [[40, -22.5]]";
        pairs(field, allowed, gain, |f| number(f, -150.0..=150.0, "dBm"))
    };
    Ok(Chain {
        stream_args: root.optional(stream_args, args)?.unwrap_or_default(),
        antenna: root.optional(antenna, name)?,
        gain_db: (root.optional(gain_db, |f| number(f, gain_range_db.clone(), "dB"))?)
            .unwrap_or(0_f64.clamp(*gain_range_db.start(), *gain_range_db.end())),
        gain_range_db,
        full_scale_dbm: (root.optional(full_scale_dbm, calibration)?).unwrap_or_default(),
        dbm_per_db,
    })
}

#[cfg(test)]
impl SoapyProfile {
    /// The shipped profile `name`, with the `changes`, a line each, in place of its own keys.
    pub(crate) fn shipped(name: &str, changes: &str) -> Result<Self> {
        let path = format!("{}/hw-profiles/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let mut document: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
        document.extend(changes.parse::<toml::Table>().unwrap());
        let body = &document.to_string();
        let text = super::reader::Text {
            origin: name,
            body,
            notes: &Default::default(),
        };
        Self::read(Table::root(text, &text.parse()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn b210(changes: &str) -> SoapyProfile {
        SoapyProfile::shipped("b210", changes).unwrap()
    }

    #[test]
    fn a_serial_number_joins_the_device_arguments() {
        let args = b210("serial = '3123456'").device_args;
        assert_eq!(args.get("serial"), Some("3123456"));
        assert_eq!(args.get("driver"), Some("uhd"));
    }

    #[test]
    fn a_gpsdo_brings_its_pulse_and_an_external_reference_does_not() {
        let source = |changes| b210(changes).time_source;
        assert_eq!(source("clock_source = 'gpsdo'").as_deref(), Some("gpsdo"));
        assert_eq!(source("clock_source = 'external'"), None);
        assert_eq!(source("clock_source = 'gpsdo'\ntime_source = 'none'"), None);
    }

    #[test]
    fn offsets_may_be_negative() {
        let profile = b210("lo_offset_hz = '-6 MHz'\ntransverter_offset_hz = -1e9");
        assert_eq!(profile.lo_offset_hz, Some(-6e6));
        assert_eq!(profile.transverter_offset_hz, -1e9);
    }

    #[test]
    fn what_no_board_could_take_is_refused_by_its_key() {
        for (change, expected) in [
            ("device_args = 'type=b200'", "names no driver"),
            ("device_args = 'driver=uhd,b200'", "not key=value"),
            ("device_args = \"driver=uhd\\u0000\"", "not key=value"),
            ("device_args = 'driver=a,master_clock_rate=1'", "clocks_hz"),
            ("serial = 'a,b'", "is not a name"),
            ("rx_gain_db = 77", "0 to 76 dB"),
            ("rx_channels = 2", "more than this board has"),
            ("tuning_range_hz = [6e9, 7e7]", "back to front"),
            ("sample_rates_hz = []", "0 entries"),
            ("rx_full_scale_dbm = [[40, -20], [40, -21]]", "40 twice"),
            ("tx_offset_samples = [103]", "pairs of a rate"),
            ("tx_lead_us = 1", "20 to 20000"),
            ("tx_gain = 3", "tx_gain_db"),
        ] {
            let error = SoapyProfile::shipped("b200", change).unwrap_err();
            assert!(error.to_string().contains(expected), "{change}: {error}");
        }
    }
}
