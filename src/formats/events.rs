//! Events as JSON Lines.

use std::io::{self, Write};

use serde::Serialize;

use crate::dsp::simd::vectorised;
use crate::event::{Event, Record};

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
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    shed: bool,
    #[serde(flatten)]
    measurements: Option<Rounded>,
}

#[derive(Serialize)]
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

vectorised!(
    fn write_hex(bytes: &[u8], digits: &mut [u8]) {
        let digit = |value: u8| value + if value < 10 { b'0' } else { b'a' - 10 };
        for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(bytes) {
            *pair = [digit(byte >> 4), digit(byte & 15)];
        }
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
        let fields = Line {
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
        };
        let line = &mut self.line;
        line.clear();
        serde_json::to_writer(&mut *line, &fields)?;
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
