//! Events as JSON Lines.

use std::io::{self, Write};

use serde::Serialize;

use crate::dsp::simd::vectorised;
use crate::event::{Event, Pssch, Record, Sci1, Sci2, Sci2Format};

/// The `version` in the header of a log.
pub(crate) const LOG_VERSION: u32 = 1;

#[derive(Serialize)]
struct Line<'a> {
    #[serde(rename = "type")]
    type_name: &'static str,
    dfn: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u8>,
    sample: i64,
    direction: &'static str,
    #[serde(flatten)]
    record: &'a Record,
    #[serde(skip_serializing_if = "Option::is_none")]
    pscch_boost: Option<bool>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    likely_repeat: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    shed: bool,
    #[serde(flatten)]
    measurements: Option<Rounded>,
}

#[derive(Clone, Copy, Serialize)]
struct Rounded {
    snr_db: f32,
    rsrp_dbfs: f32,
    #[serde(skip_serializing_if = "Option::is_none")]
    rsrp_dbm: Option<f32>,
    cfo_hz: f32,
    delay_samples: f32,
    #[serde(skip_serializing_if = "Option::is_none")]
    evm_db: Option<f32>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    collision: bool,
}

fn tenths(value: f32) -> f32 {
    // Adding zero turns -0.0 into 0.0.
    (value * 10.0).round() / 10.0 + 0.0
}

impl<'a> Line<'a> {
    fn new(event: &'a Event) -> Self {
        Self {
            type_name: event.record.type_name(),
            dfn: event.dfn,
            slot: event.slot,
            sample: event.sample,
            direction: if event.measurements.is_some() {
                "rx"
            } else {
                "tx"
            },
            record: &event.record,
            pscch_boost: match (event.record, event.measurements) {
                (Record::LtePssch(sent), None) => Some(sent.pscch_boost),
                _ => None,
            },
            likely_repeat: event.is_likely_repeat(),
            shed: event.shed,
            measurements: event.measurements.map(|exact| Rounded {
                snr_db: tenths(exact.snr_db),
                rsrp_dbfs: tenths(exact.rsrp_dbfs),
                rsrp_dbm: event
                    .full_scale_dbm
                    .map(|dbm| tenths(exact.rsrp_dbfs + dbm)),
                cfo_hz: tenths(exact.cfo_hz),
                delay_samples: tenths(exact.delay_samples),
                evm_db: exact.evm_db.map(tenths),
                collision: exact.collision,
            }),
        }
    }
}

/// A value that appends itself just as `serde_json` would write it. A full channel has 20,000 NR
/// PSSCH events a second, so they take this way, on which no key is searched for escapes.
trait Json: Copy {
    fn append(self, line: &mut Vec<u8>);
}

/// Appends `"name":value,` for each variable, or with `if_some` for each that holds a value.
macro_rules! members {
    ($line:ident: $($name:ident),+) => {{$(
        $line.extend_from_slice(concat!('"', stringify!($name), "\":").as_bytes());
        $name.append($line);
        $line.push(b',');
    )+}};
    ($line:ident if_some: $name:ident) => {
        if let Some($name) = $name {
            members!($line: $name);
        }
    };
}

/// Ends an object in place of its last member's comma.
fn close(line: &mut Vec<u8>) {
    line.pop();
    line.push(b'}');
}

macro_rules! integers_as_json {
    ($($type:ty),+) => {$(
        impl Json for $type {
            #[inline]
            fn append(self, line: &mut Vec<u8>) {
                match self {
                    0..10 => line.push(b'0' + self as u8),
                    _ => line.extend(itoa::Buffer::new().format(self).bytes()),
                }
            }
        }
    )+};
}
integers_as_json!(u8, u16, u32, i64);

impl Json for bool {
    #[inline]
    fn append(self, line: &mut Vec<u8>) {
        match self {
            true => line.extend_from_slice(b"true"),
            false => line.extend_from_slice(b"false"),
        }
    }
}

/// Only for words that need no escaping.
impl Json for &'static str {
    fn append(self, line: &mut Vec<u8>) {
        line.push(b'"');
        line.extend_from_slice(self.as_bytes());
        line.push(b'"');
    }
}

/// Only for the results of [`tenths`].
impl Json for f32 {
    fn append(self, line: &mut Vec<u8>) {
        // Any six digits survive in an f32, and so are its shortest form.
        if self.abs() < 1e5 {
            let count = (self.abs() * 10.0 + 0.5) as u32;
            if self < 0.0 {
                line.push(b'-');
            }
            (count / 10).append(line);
            line.extend_from_slice(&[b'.', b'0' + (count % 10) as u8]);
        } else {
            // Neither a float nor a vector can make it fail.
            let _ = serde_json::to_writer(line, &self);
        }
    }
}

impl Json for Sci1 {
    fn append(self, line: &mut Vec<u8>) {
        let Self {
            priority,
            frequency_assignment,
            time_assignment,
            reservation_period_index,
            dmrs_pattern_index,
            format,
            beta_offset_index,
            dmrs_ports,
            mcs,
            mcs_table_index,
            psfch_overhead,
        } = self;
        line.push(b'{');
        members!(line: priority, frequency_assignment, time_assignment, reservation_period_index);
        members!(line: dmrs_pattern_index, format, beta_offset_index, dmrs_ports, mcs);
        members!(line: mcs_table_index, psfch_overhead);
        close(line);
    }
}

impl Json for Sci2 {
    fn append(self, line: &mut Vec<u8>) {
        let Self {
            harq_id,
            ndi,
            rv,
            source_id,
            destination_id,
            feedback,
            format,
        } = self;
        line.push(b'{');
        members!(line: harq_id, ndi, rv, source_id, destination_id, feedback);
        match format {
            Sci2Format::A {
                cast_type,
                csi_request,
            } => {
                let cast_type = u8::from(cast_type);
                members!(line: cast_type, csi_request);
            }
            Sci2Format::B {
                zone_id,
                range_index,
            } => members!(line: zone_id, range_index),
        }
        close(line);
    }
}

fn append_pssch(fields: &Line, pssch: Pssch, line: &mut Vec<u8>) {
    let &Line {
        type_name: _,
        dfn,
        slot,
        sample,
        direction,
        record: _,
        pscch_boost: _,
        likely_repeat,
        shed,
        measurements,
    } = fields;
    let Pssch {
        pool,
        subchannel,
        subchannels,
        sci1,
        sci2,
        pscch_occ,
        tbs,
        crc_ok,
        combined,
    } = pssch;
    line.extend_from_slice(br#"{"type":"pssch","#);
    match dfn {
        Some(dfn) => members!(line: dfn),
        None => line.extend_from_slice(br#""dfn":null,"#),
    }
    members!(line if_some: slot);
    members!(line: sample, direction, pool, subchannel, subchannels, sci1);
    members!(line if_some: sci2);
    members!(line: pscch_occ);
    members!(line if_some: tbs);
    members!(line: crc_ok);
    members!(line if_some: combined);
    if likely_repeat {
        members!(line: likely_repeat);
    }
    if shed {
        members!(line: shed);
    }
    if let Some(Rounded {
        snr_db,
        rsrp_dbfs,
        rsrp_dbm,
        cfo_hz,
        delay_samples,
        evm_db,
        collision,
    }) = measurements
    {
        members!(line: snr_db, rsrp_dbfs);
        members!(line if_some: rsrp_dbm);
        members!(line: cfo_hz, delay_samples);
        members!(line if_some: evm_db);
        if collision {
            members!(line: collision);
        }
    }
    close(line);
}

vectorised!(
    fn write_hex(bytes: &[u8], digits: &mut [u8]) {
        const BLOCK: usize = 32;
        #[inline(always)]
        fn write(bytes: &[u8], pairs: &mut [[u8; 2]]) {
            let digit = |value: u8| value + if value < 10 { b'0' } else { b'a' - 10 };
            for (pair, byte) in pairs.iter_mut().zip(bytes) {
                *pair = [digit(byte >> 4), digit(byte & 15)];
            }
        }
        let pairs = digits.as_chunks_mut().0;
        let Some(last) = bytes.len().checked_sub(BLOCK) else {
            return write(bytes, pairs);
        };
        // The last block overlaps the one before it.
        write(&bytes[..bytes.len() / BLOCK * BLOCK], pairs);
        write(&bytes[last..][..BLOCK], &mut pairs[last..][..BLOCK]);
    }
);

#[derive(Default)]
pub(crate) struct EventWriter {
    line: Vec<u8>,
}

impl EventWriter {
    pub(crate) fn write(
        &mut self,
        event: &Event,
        payload: &[u8],
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let (fields, line) = (Line::new(event), &mut self.line);
        line.clear();
        match event.record {
            Record::Pssch(pssch) => append_pssch(&fields, pssch, line),
            _ => serde_json::to_writer(&mut *line, &fields)?,
        }
        if !payload.is_empty() {
            // Nearly all of the output is this, and hex needs no escaping.
            line.pop();
            line.extend(br#","payload":""#);
            let start = line.len();
            line.resize(start + 2 * payload.len(), 0);
            write_hex(payload, &mut line[start..]);
            line.extend(br#""}"#);
        }
        line.push(b'\n');
        out.write_all(line)
    }
}

#[test]
fn an_event_is_one_line_with_the_payload_last() {
    use crate::event::{LtePssch, Measurements};
    let event = Event {
        dfn: None,
        slot: None,
        sample: 25,
        shed: false,
        full_scale_dbm: None,
        record: Record::LtePssch(LtePssch {
            tbs: Some(24),
            crc_ok: true,
            ..LtePssch::default()
        }),
        measurements: Some(Measurements {
            snr_db: 20.04,
            rsrp_dbfs: -40.26,
            cfo_hz: -0.01,
            delay_samples: 1.0,
            ..Measurements::default()
        }),
    };
    let mut out = Vec::new();
    EventWriter::default()
        .write(&event, &[0x00, 0x9a, 0xff], &mut out)
        .unwrap();
    let text = String::from_utf8(out).unwrap();
    assert!(
        text.starts_with(r#"{"type":"pssch","dfn":null,"sample":25,"direction":"rx","pool":0,"#)
    );
    let end = r#""crc_ok":true,"snr_db":20.0,"rsrp_dbfs":-40.3,"cfo_hz":0.0,"delay_samples":1.0,"payload":"009aff"}"#;
    assert!(text.ends_with(&format!("{end}\n")), "{text}");
}

#[test]
fn a_pssch_event_has_the_bytes_that_serde_gives() {
    use crate::event::{CastType, Measurements};
    use fastrand::Rng;
    fn integer(random: &mut Rng) -> i64 {
        random.i64(..) >> random.u32(..64)
    }
    fn float(random: &mut Rng) -> f32 {
        match random.u8(..50) {
            0 => [f32::NAN, f32::INFINITY, f32::MIN, -0.0, 99_999.95][random.usize(..5)],
            _ => (random.f32() - 0.5) * 10f32.powi(random.i32(-1..9)),
        }
    }
    fn event(r: &mut Rng) -> Event {
        let sci1 = Sci1 {
            priority: integer(r) as _,
            frequency_assignment: integer(r) as _,
            time_assignment: integer(r) as _,
            reservation_period_index: integer(r) as _,
            dmrs_pattern_index: integer(r) as _,
            format: integer(r) as _,
            beta_offset_index: integer(r) as _,
            dmrs_ports: integer(r) as _,
            mcs: integer(r) as _,
            mcs_table_index: integer(r) as _,
            psfch_overhead: integer(r) as _,
        };
        let sci2 = Sci2 {
            harq_id: integer(r) as _,
            ndi: integer(r) as _,
            rv: integer(r) as _,
            source_id: integer(r) as _,
            destination_id: integer(r) as _,
            feedback: r.bool(),
            format: match r.bool() {
                true => Sci2Format::A {
                    cast_type: CastType::ALL[r.usize(..4)],
                    csi_request: r.bool(),
                },
                false => Sci2Format::B {
                    zone_id: integer(r) as _,
                    range_index: integer(r) as _,
                },
            },
        };
        Event {
            dfn: r.bool().then(|| integer(r) as _),
            slot: r.bool().then(|| integer(r) as _),
            sample: integer(r),
            record: Record::Pssch(Pssch {
                pool: integer(r) as _,
                subchannel: integer(r) as _,
                subchannels: integer(r) as _,
                sci1,
                sci2: r.bool().then_some(sci2),
                pscch_occ: integer(r) as _,
                tbs: r.bool().then(|| integer(r) as _),
                crc_ok: r.bool(),
                combined: r.bool().then(|| integer(r) as _),
            }),
            measurements: r.bool().then(|| Measurements {
                snr_db: float(r),
                rsrp_dbfs: float(r),
                cfo_hz: float(r),
                delay_samples: float(r),
                evm_db: r.bool().then(|| float(r)),
                collision: r.bool(),
                likely_repeat: r.bool(),
                is_clipped: false,
            }),
            shed: r.bool(),
            full_scale_dbm: r.bool().then(|| float(r)),
        }
    }
    crate::dsp::simd::at_each_level(|_| {
        let (mut random, mut writer) = (Rng::with_seed(1), EventWriter::default());
        for _ in 0..20_000 {
            let event = event(&mut random);
            let payload: Vec<u8> = (0..random.usize(..100)).map(|_| random.u8(..)).collect();
            let mut expected = serde_json::to_string(&Line::new(&event)).unwrap();
            if !payload.is_empty() {
                let member = format!(r#","payload":"{}""#, hex::encode(&payload));
                expected.insert_str(expected.len() - 1, &member);
            }
            let mut out = Vec::new();
            writer.write(&event, &payload, &mut out).unwrap();
            assert_eq!(String::from_utf8(out).unwrap(), expected + "\n");
        }
    });
}
