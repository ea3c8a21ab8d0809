//! A scratch folder in which to run `pc5` as a user would.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use num_complex::Complex32;
use serde_json::{Value, json};

pub const CONFIG: &str = "n47-20mhz";
pub const RATE_HZ: f64 = 30.72e6;
pub const SLOT_LEN: usize = 15360;
pub const EXAMPLE_SCRIPT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/firmware-config/example.jsonl");

pub struct Harness(tempfile::TempDir);

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub log: String,
}

impl Ran {
    pub fn events(&self) -> Vec<Value> {
        assert_eq!(self.status, 0, "{}", self.log);
        self.out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    #[track_caller]
    pub fn says(&self, status: i32, phrases: &[&str]) -> &Self {
        assert_eq!(self.status, status, "{}", self.log);
        for phrase in phrases {
            assert!(
                self.log.contains(phrase) || self.out.contains(phrase),
                "no {phrase:?} in:\n{}{}",
                self.out,
                self.log
            );
        }
        self
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            status: output.status.code().unwrap(),
            out: String::from_utf8(output.stdout).unwrap(),
            log: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Harness {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_pc5"));
        command
            .args(line.split_whitespace())
            .current_dir(self.0.path());
        command
    }

    pub fn pc5(&self, line: &str) -> Ran {
        self.command(line).output().unwrap().into()
    }

    pub fn samples(&self, name: &str) -> Vec<Complex32> {
        bytemuck::pod_collect_to_vec(&fs::read(self.path(name)).unwrap())
    }

    /// The waveform of `events` on [`CONFIG`].
    pub fn generate(&self, events: &[Value], flags: &str) -> Vec<Complex32> {
        self.write(
            "script.jsonl",
            events
                .iter()
                .map(|event| format!("{event}\n"))
                .collect::<String>(),
        );
        self.pc5(&format!(
            "generate --config {CONFIG} --script script.jsonl --output made.cf32 {flags}"
        ))
        .says(0, &[]);
        self.samples("made.cf32")
    }

    /// The waveform of the example script: 8 slots from 16:2.
    pub fn example(&self) -> Vec<Complex32> {
        let text = fs::read_to_string(EXAMPLE_SCRIPT).unwrap();
        self.generate(
            &text
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect::<Vec<_>>(),
            "",
        )
    }

    /// Decodes `samples` to JSON, on [`CONFIG`] unless `flags` name another.
    pub fn decode(&self, samples: &[Complex32], flags: &str) -> Ran {
        self.write("air.cf32", bytemuck::cast_slice(samples));
        let config = if flags.contains("--config") {
            String::new()
        } else {
            format!("--config {CONFIG}")
        };
        self.pc5(&format!(
            "decode air.cf32 --sample-rate {RATE_HZ} --json {config} {flags}"
        ))
    }
}

/// Unicast from 18 to 4660 on sub-channels 1 and 2, with `changes` laid over it.
pub fn pssch(dfn: u16, slot: u8, changes: Value) -> Value {
    let mut event = json!({
        "type": "pssch", "dfn": dfn, "slot": slot, "subchannel": 1, "subchannels": 2,
        "sci1": {"mcs": 11, "beta_offset_index": 3},
        "sci2": {"source_id": 18, "destination_id": 4660, "feedback": true, "cast_type": 2},
    });
    for (key, value) in changes.as_object().unwrap() {
        match value.as_object() {
            Some(fields) => event[key].as_object_mut().unwrap().extend(fields.clone()),
            None => event[key] = value.clone(),
        }
    }
    event
}

/// Adds white noise that gives an element sent at `gain_db` 0 this SNR.
pub fn add_noise(samples: &mut [Complex32], snr_db: f32, seed: u64) {
    let power = 0.178f32.powi(2) * 1024.0 / 612.0 * 10f32.powf(-snr_db / 10.0);
    let mut random = fastrand::Rng::with_seed(seed);
    for sample in samples {
        *sample += Complex32::from_polar(
            (-power * (1.0 - random.f32()).ln()).sqrt(),
            std::f32::consts::TAU * random.f32(),
        );
    }
}

pub fn shift(samples: &mut [Complex32], hertz: f64) {
    for (n, sample) in samples.iter_mut().enumerate() {
        *sample *=
            Complex32::cis(((hertz * n as f64 / RATE_HZ).fract() * std::f64::consts::TAU) as f32);
    }
}

/// One field of each event.
pub fn column(events: &[Value], key: &str) -> Value {
    events.iter().map(|event| event[key].clone()).collect()
}

pub fn of_type<'a>(events: &'a [Value], name: &str) -> Vec<&'a Value> {
    events
        .iter()
        .filter(|event| event["type"] == name)
        .collect()
}
