//! A hardware profile: which radio to use, and how to reach it.

use std::path::{Path, PathBuf};

use super::reader::{Field, Result, Schema, Table};

const FILE_KEYS: Schema = &[(
    "",
    &[
        "driver",
        "rx",
        "tx",
        "format",
        "sample_rate_hz",
        "frequency_hz",
        "antennas",
    ],
)];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Profile {
    /// Hears the recording `rx`, and writes what it sends to `tx`.
    File {
        rx: PathBuf,
        tx: Option<PathBuf>,
        raw: RawSettings,
    },
}

/// What raw samples cannot say about themselves. Each overrides a recording's metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RawSettings {
    /// `cf32`, `cs16`, `cs8` or `cu8`.
    pub(crate) format: Option<&'static str>,
    pub(crate) sample_rate_hz: Option<f64>,
    pub(crate) frequency_hz: Option<f64>,
    /// 1 or 2.
    pub(crate) antennas: Option<usize>,
}

impl Profile {
    pub(super) fn read(root: Table, folder: &Path) -> Result<Self> {
        let driver = root.field("driver");
        let name = driver.string("\"file\"").map(str::to_lowercase);
        if let Ok("soapy" | "zmq" | "air") = name.as_deref() {
            return Err(driver.error(
                "is not in this version of pc5, which has only the \"file\" driver",
                "record with the board's own tools, and set driver = \"file\" and rx = \
                 \"RECORDING\"",
            ));
        }
        let root = root.checked(FILE_KEYS)?;
        root.field("driver").word(&[("file", ())])?;
        Ok(Self::File {
            rx: path(root.field("rx"), folder)?,
            tx: root.optional("tx", |tx| path(tx, folder))?,
            raw: raw_settings(&root)?,
        })
    }
}

fn path(field: Field, folder: &Path) -> Result<PathBuf> {
    match field.string("a recording's path in quotes")? {
        "" => Err(field.error("is empty", "give a recording's path")),
        pipe @ "-" => Ok(pipe.into()),
        path => Ok(folder.join(path)),
    }
}

fn raw_settings(root: &Table) -> Result<RawSettings> {
    let formats = ["cf32", "cs16", "cs8", "cu8"].map(|name| (name, name));
    Ok(RawSettings {
        format: root.optional("format", |field| field.word(&formats))?,
        sample_rate_hz: root.optional("sample_rate_hz", |field| {
            let allowed = "100 kHz to 10 GHz, written like 30.72e6 or \"30.72 MHz\"";
            field.hertz(1e5..=1e10, allowed)
        })?,
        frequency_hz: root.optional("frequency_hz", super::parse::radio_frequency_hz)?,
        antennas: root.optional("antennas", |field| field.one_of(&[1, 2]))?,
    })
}
