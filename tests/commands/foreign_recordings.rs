//! Recordings as other tools leave them, and the mistakes that their users make.

use std::io::Write;
use std::process::Stdio;

use num_complex::Complex32;
use serde_json::{Value, json};

use crate::harness::*;

const ALL_DECODED: &str = "1 S-SSB, 4 PSSCH: 4 decoded";

/// The example's waveform amid a little noise, as a radio would hear it.
fn heard(harness: &Harness) -> Vec<Complex32> {
    let mut samples = [vec![Complex32::ZERO; 5000], harness.example()].concat();
    add_noise(&mut samples, 35.0, 1);
    samples
}

fn encoded<const N: usize>(samples: &[Complex32], encode: impl Fn(f32) -> [u8; N]) -> Vec<u8> {
    let values = samples.iter().flat_map(|it| [it.re, it.im]);
    values.flat_map(encode).collect()
}

fn cs16(samples: &[Complex32]) -> Vec<u8> {
    encoded(samples, |it| ((it * 32768.0) as i16).to_le_bytes())
}

/// `data_len` is what the header says.
fn wav((tag, channels, bits): (u16, u16, u16), data_len: u32, data: &[u8]) -> Vec<u8> {
    let (rate, frame) = (RATE_HZ as u32, channels * bits / 8);
    let chunks: [&[u8]; 10] = [
        b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0",
        &tag.to_le_bytes(),
        &channels.to_le_bytes(),
        &rate.to_le_bytes(),
        &(rate * u32::from(frame)).to_le_bytes(),
        &frame.to_le_bytes(),
        &bits.to_le_bytes(),
        b"auxi\x03\0\0\0abc\0data",
        &data_len.to_le_bytes(),
        data,
    ];
    chunks.concat()
}

#[test]
fn wav_files_decode_as_their_samples_do() {
    let harness = Harness::new();
    let samples = heard(&harness);
    let expected = harness.decode(&samples, "").events();
    let (short, float) = (cs16(&samples), encoded(&samples, f32::to_le_bytes));
    let bytes = encoded(&samples, |it| [(it * 128.0 + 128.5) as u8]);
    let packed = encoded(&samples, |it| {
        let [low, middle, high, _] = ((it * 8_388_608.0) as i32).to_le_bytes();
        [low, middle, high]
    });
    let plain = wav((1, 2, 16), u32::MAX, &short);
    let long_len = (short.len() as u64).to_le_bytes();
    let rf64: [&[u8]; 5] = [
        b"RF64\xff\xff\xff\xffWAVEds64\x10\0\0\0",
        &[0; 8],
        &long_len,
        &plain[12..],
        b"LIST\0\0\0\0x",
    ];
    for file in [
        [
            wav((1, 2, 16), short.len() as u32, &short),
            b"LIST\0\0\0\0x".into(),
        ]
        .concat(),
        wav((1, 2, 8), bytes.len() as u32, &bytes),
        wav((1, 2, 24), packed.len() as u32, &packed),
        wav((3, 2, 32), 0, &float),
        rf64.concat(),
    ] {
        harness.write("x.WAV", file);
        let ran = harness.pc5("decode x.WAV --config n47-20mhz --json");
        assert!(!ran.log.contains("WARN"), "{}", ran.log);
        for key in ["payload", "sample"] {
            assert_eq!(column(&ran.events(), key), column(&expected, key));
        }
    }
    for (file, status, phrase) in [
        (
            wav((1, 2, 16), short.len() as u32 + 400, &short),
            0,
            "the last 400 bytes",
        ),
        (
            wav((1, 1, 16), 0, &short),
            2,
            "has 1 channels, and I and Q take 2",
        ),
        (wav((3, 2, 24), 0, &short), 2, "samples of 24 bits"),
        (plain[..40].to_vec(), 2, "no `data` chunk"),
    ] {
        harness.write("x.wav", file);
        harness
            .pc5("decode x.wav --config n47-20mhz")
            .says(status, &[phrase]);
    }
}

#[test]
fn a_wrong_format_is_named_and_its_advice_works() {
    let harness = Harness::new();
    let samples = heard(&harness);
    for (bytes, right, wrongs) in [
        (
            cs16(&samples),
            "ci16_le",
            &["cf32", "cs8", "cu8", "ci16_be", "ci32"][..],
        ),
        (
            encoded(&samples, f32::to_le_bytes),
            "cf32_le",
            &["cs16", "cu8", "cf32_be"],
        ),
        (
            encoded(&samples, |it| [(it * 128.0).round() as i8 as u8]),
            "ci8",
            &["cu8", "cs16"],
        ),
        (
            encoded(&samples, |it| [(it * 128.0 + 128.5) as u8]),
            "cu8",
            &["cs8", "cf32"],
        ),
    ] {
        harness.write("usrp_samples.dat", bytes);
        let decode = "decode usrp_samples.dat --sample-rate 30.72e6";
        let advice = format!("give --format {right}");
        harness.pc5(decode).says(2, &[&advice]);
        harness
            .pc5(&format!("{decode} --format {}", wrongs[0]))
            .says(0, &[&advice]);
        for wrong in wrongs {
            let ran = harness.pc5(&format!("{decode} --config n47-20mhz --format {wrong}"));
            assert!(
                !ran.says(0, &[&advice]).log.contains("suspect"),
                "{}",
                ran.log
            );
        }
        harness
            .pc5(&format!("{decode} --config n47-20mhz --format {right}"))
            .says(0, &[ALL_DECODED]);
    }
}

#[test]
fn cf32_samples_labelled_cf64_are_named() {
    let harness = Harness::new();
    harness.write("x.sigmf-data", encoded(&heard(&harness), f32::to_le_bytes));
    let global = json!({"core:datatype": "cf64_le", "core:sample_rate": "30.72 MHz"});
    harness.write("x.sigmf-meta", json!({"global": global}).to_string());
    harness
        .pc5("decode x --config n47-20mhz")
        .says(0, &["the samples are cf32_le, not cf64_le"]);
    harness
        .pc5("decode x --config n47-20mhz --format cf32_le")
        .says(0, &[ALL_DECODED]);
}

fn lte_recording(harness: &Harness, flags: &str) {
    let event = |slot| json!({"type": "pssch", "dfn": 5, "slot": slot, "subchannels": 2, "sci1": {"mcs": 12}});
    harness.write(
        "lte.jsonl",
        [2, 3, 4, 7]
            .map(|slot| format!("{}\n", event(slot)))
            .concat(),
    );
    harness
        .pc5(&format!(
            "generate --config lte-10mhz --script lte.jsonl --output lte {flags}"
        ))
        .says(0, &[]);
}

#[test]
fn a_wrong_sample_rate_is_named() {
    let harness = Harness::new();
    for (right, wrong, status) in [
        ("30.72", "23.04", 0),
        ("25", "30.72", 0),
        ("30.72", "30.7", 0),
        ("30.72", "61.44", 0),
        ("23.04", "15.36", 2),
    ] {
        let generate =
            format!("generate --config n47-20mhz --script {EXAMPLE_SCRIPT} --output x.cs16");
        harness
            .pc5(&format!("{generate} --sample-rate {right}e6"))
            .says(0, &[]);
        harness
            .pc5(&format!(
                "decode x.cs16 --config n47-20mhz --sample-rate {wrong}e6"
            ))
            .says(
                status,
                &[&format!("the sample rate is {right} MS/s, not {wrong}")],
            );
    }
    lte_recording(&harness, "--sample-rate 20e6");
    for config in ["--config lte-10mhz", ""] {
        harness
            .pc5(&format!("decode lte {config} --sample-rate 15.36e6"))
            .says(0, &["give --sample-rate 20e6"]);
    }
}

#[test]
fn swapped_i_and_q_are_named_in_a_file_and_in_a_pipe() {
    let harness = Harness::new();
    let swapped: Vec<_> = heard(&harness)
        .iter()
        .map(|it| Complex32::new(it.im, it.re))
        .collect();
    harness.write("x.cs16", cs16(&swapped));
    let (decode, advice) = (
        "decode x.cs16 --sample-rate 30.72e6",
        "I and Q are swapped, which mirrors the spectrum; give --swap-iq",
    );
    for config in ["--config n47-20mhz", ""] {
        harness
            .pc5(&format!("{decode} {config}"))
            .says(0, &[advice]);
        harness
            .pc5(&format!("{decode} {config} --swap-iq"))
            .says(0, &[ALL_DECODED]);
    }
    let mut command =
        harness.command("decode - --format cs16 --sample-rate 30.72e6 --config n47-20mhz");
    let mut child = command
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(&cs16(&swapped))
        .unwrap();
    Ran::from(child.wait_with_output().unwrap()).says(0, &[advice]);
}

#[test]
fn heavy_clipping_is_named_and_mere_noise_is_not() {
    let harness = Harness::new();
    let decode = |samples: &[Complex32]| {
        harness.write("x.cs16", cs16(samples));
        harness.pc5("decode x.cs16 --sample-rate 30.72e6 --config n47-20mhz")
    };
    let mut samples = heard(&harness);
    for gain in [20.0, 60.0, 400.0] {
        let loud = Vec::from_iter(samples.iter().map(|it| it * gain));
        harness.write("x.cs8", encoded(&loud, |it| [(it * 128.0) as i8 as u8]));
        for ran in [
            decode(&loud),
            harness.pc5("decode x.cs8 --sample-rate 30.72e6 --config n47-20mhz"),
        ] {
            ran.says(0, &["the signal is clipped", "less gain"]);
        }
    }
    add_noise(&mut samples, 5.0, 2);
    for scale in [1.0, 2e-4] {
        let ran = decode(&Vec::from_iter(samples.iter().map(|it| it * scale)));
        assert!(ran.log.contains("CRC FAILED") || ran.out.contains("CRC FAILED"));
        assert!(
            !ran.log.contains("clipped") && !ran.log.contains("--format"),
            "{}",
            ran.log
        );
    }
}

#[test]
fn an_lte_recording_at_20_ms_per_s_may_start_in_mid_subframe() {
    let harness = Harness::new();
    lte_recording(&harness, "--sample-rate 20e6 --format ci16_le");
    let whole = harness.pc5("decode lte --config lte-10mhz --json").events();
    let bytes = std::fs::read(harness.path("lte.sigmf-data")).unwrap();
    harness.write("lte.sigmf-data", &bytes[4 * 11_111..]);
    let events = harness.pc5("decode lte --config lte-10mhz --json").events();
    assert_eq!(column(&events, "sample"), json!([8889, 28_889, 88_889]));
    assert_eq!(column(&events, "crc_ok"), json!([true, true, true]));
    assert_eq!(column(&events, "payload"), column(&whole[1..], "payload"));
}

#[test]
fn lte_with_a_wrong_start_decodes_and_names_the_timing() {
    let harness = Harness::new();
    lte_recording(&harness, "--format ci16_le");
    let bytes = std::fs::read(harness.path("lte.sigmf-data")).unwrap();
    let right = harness.pc5("decode lte --config lte-10mhz --start 5:2");
    assert!(
        !right.says(0, &["4 decoded"]).log.contains("WARN"),
        "{}",
        right.log
    );
    // Sample 0 begins a subframe, but not that one.
    harness
        .pc5("decode lte --config lte-10mhz --start 5:7")
        .says(
            0,
            &[
                "4 decoded",
                "4 blocks carry another subframe number than the timing",
            ],
        );
    harness.write("lte.sigmf-data", [&[0; 4 * 3000][..], &bytes].concat());
    harness
        .pc5("decode lte --config lte-10mhz --start 5:2")
        .says(
            0,
            &["4 decoded", "--start does not fit the signal's timing"],
        );
}

#[test]
fn a_recording_made_across_5000_dropped_samples_decodes_to_the_live_events() {
    let harness = Harness::new();
    let ssb = json!({"type": "ssb", "dfn": 16, "slot": 2, "slss_id": 0});
    let script: Vec<_> = [ssb]
        .into_iter()
        .chain((3..20).map(|slot| pssch(16, slot, json!({}))))
        .collect();
    let (mut samples, gap) = (harness.generate(&script, ""), 6 * SLOT_LEN + 777);
    add_noise(&mut samples, 25.0, 1);
    samples.drain(gap..gap + 5000);
    harness.write("board.sigmf-data", cs16(&samples));
    let meta = json!({
        "global": {"core:datatype": "ci16_le", "core:sample_rate": RATE_HZ},
        "captures": [
            {"core:sample_start": 0, "core:global_index": 0},
            {"core:sample_start": gap, "core:global_index": gap + 5000},
        ],
    });
    harness.write("board.sigmf-meta", meta.to_string());
    harness.write("radio.toml", "driver = 'file'\nrx = 'board.sigmf-meta'");
    let outline = |ran: Ran| -> Vec<Value> {
        let events = ran.events();
        let keys = ["dfn", "slot", "sample", "payload"];
        of_type(&events, "pssch")
            .iter()
            .map(|it| keys.map(|key| it[key].clone()).into())
            .collect()
    };
    let live =
        outline(harness.pc5("run --config n47-20mhz --radio radio.toml --record kept --json"));
    let last = live.last().unwrap().as_array().unwrap();
    assert_eq!(last[..3], [json!(16), json!(19), json!(17 * SLOT_LEN)]);
    assert_eq!(live.iter().filter(|it| it[3].is_string()).count(), 16);
    assert_eq!(
        outline(harness.pc5("decode kept --config n47-20mhz --json")),
        live
    );
}

#[test]
fn ten_seconds_with_4_ppm_on_carrier_and_clock_end_as_well_as_they_begin() {
    const RATE: f64 = 7.68e6;
    let harness = Harness::new();
    harness.write("small.toml", crate::lab::SMALL_CONFIG);
    let changes = json!({"subchannel": 0, "sci1": {"mcs": 20}});
    let script = (0..1000).map(|dfn| format!("{}\n", pssch(dfn, 5, changes.clone())));
    harness.write("long.jsonl", script.collect::<String>());
    // The sender's crystal is 4 ppm fast: its carrier is 9.8 kHz high, and its slots are short.
    // Calling the recording's centre higher than it was moves the carrier up.
    let (made_hz, tuned_hz) = (RATE / (1.0 + 4e-6), 2_450_010_000.0 + 9800.0);
    let generate = format!(
        "generate --config small.toml --script long.jsonl --output long.cs8 --sample-rate {made_hz}"
    );
    harness.pc5(&generate).says(0, &[]);
    let decode = format!(
        "decode long.cs8 --config small.toml --json --sample-rate {RATE} --frequency {tuned_hz}"
    );
    let ran = harness.pc5(&decode);
    let events = ran
        .says(0, &["1000 decoded", "ppm in sample clock"])
        .events();
    let mean = |events: &[Value], key: &str| {
        events
            .iter()
            .map(|it| it[key].as_f64().unwrap())
            .sum::<f64>()
            / 100.0
    };
    let (first, last) = (&events[..100], &events[900..]);
    assert!(
        (mean(last, "cfo_hz") - 9800.0).abs() < 10.0,
        "{}",
        events[999]
    );
    assert!(
        (mean(first, "snr_db") - mean(last, "snr_db")).abs() < 0.5,
        "{} {}",
        events[50],
        events[950]
    );
    let arrived =
        events[999]["sample"].as_f64().unwrap() + events[999]["delay_samples"].as_f64().unwrap();
    assert!((arrived - 9.99 * made_hz).abs() < 1.0, "{}", events[999]);
}

#[test]
fn a_script_in_other_spellings_gives_the_same_waveform() {
    let harness = Harness::new();
    let clean = harness.generate(&[pssch(16, 5, json!({"payload": "c0ffee"}))], "");
    let line = r#"{"Type":"PSSCH","DFN":16.0,"Slot":5,"subchannel":1,"subchannels":2,"SCI1":{"MCS":11,"beta_offset_index":3},
        "sci2":{"Source_ID":"0x12","destination_id":"0X1234","feedback":true,"cast_type":2},"payload":"0xC0FFEE"}"#;
    let generate = "generate --config n47-20mhz --script odd.jsonl --output odd.cf32";
    for end in ["\r\n", "\r"] {
        let lines = ["\u{feff}", "# One block", &line.replace('\n', ""), "", ""];
        harness.write("odd.jsonl", lines.join(end));
        let ran = harness.pc5(generate);
        assert!(!ran.says(0, &["1 event in 1 slot "]).log.contains("WARN"));
        assert!(harness.samples("odd.cf32") == clean);
    }
    harness.write("odd.jsonl", r#"{"type":"ssb","dfn":16,"DFN":32}"#);
    harness.pc5(generate).says(2, &["\"dfn\" is given twice"]);
}

#[test]
fn man_pages_and_completions_know_the_flags() {
    let harness = Harness::new();
    harness.pc5("man pages").says(0, &[]);
    let page = std::fs::read_to_string(harness.path("pages/pc5-decode.1")).unwrap();
    assert!(page.contains(r"\-\-swap\-iq"));
    for shell in ["bash", "zsh", "fish"] {
        harness
            .pc5(&format!("completions {shell}"))
            .says(0, &["swap-iq"]);
    }
}

#[test]
fn decode_takes_a_key_from_the_command_line() {
    let harness = Harness::new();
    harness.write("x.cs16", cs16(&heard(&harness)));
    let decode = "decode x.cs16 --sample-rate 30.72e6 --config n47-20mhz";
    harness
        .pc5(&format!("{decode} --set pool.pscch.dmrs_scramble_id=9"))
        .says(0, &["0 PSSCH"]);
}

#[test]
fn a_log_in_other_spellings_gives_the_same_report() {
    let harness = Harness::new();
    let clean = r#"{"type":"header","version":1,"l2_id":"000001","sample_rate_hz":15360000}
        {"type":"test_packet","direction":"rx","source":"00abcd","sequence":1,"sample":100}
        {"type":"test_packet","direction":"rx","source":"00abcd","sequence":4,"sample":9000000}"#;
    let report = |text: String| {
        harness.write("x.jsonl", text);
        harness.pc5("report x.jsonl --json").events()
    };
    let expected = report(clean.into());
    assert_eq!(expected[0]["all"]["sent"], 4);
    for odd in [
        clean.to_uppercase(),
        clean.replace("test_packet", "Test_Packet"),
        clean
            .replace(":1,", ":1.0,")
            .replace("15360000", "\"15.36 MHz\""),
        clean.replace("00abcd", "0x00ABCD"),
        clean.replace("00abcd", "0xabcd"),
    ] {
        assert_eq!(report(odd), expected);
    }
}

#[test]
fn no_output_replaces_standard_input_a_side_input_or_another_output() {
    let harness = Harness::new();
    harness
        .pc5(&format!(
            "generate -c n47-20mhz --script {EXAMPLE_SCRIPT} -o h"
        ))
        .says(0, &[]);
    let run = "run -c n47-20mhz --radio file --set rx=h.sigmf-meta";
    for line in [
        "decode - --format cs16 --sample-rate 30.72e6 -c n47-20mhz --pcap in.dat",
        "scan - --format cs16 --sample-rate 30.72e6 --write-config in.dat",
        "generate -c n47-20mhz --script - -o in.dat",
        "decode h -c n47-20mhz --listen 127.0.0.1:0 --token-file side --pcap side",
        &format!("{run} --nmea side --pcap side"),
        &format!("{run} --set tx=z --record z"),
    ] {
        let names = ["in.dat", "side"];
        names
            .iter()
            .for_each(|name| harness.write(name, "0123456789abcdef0123"));
        let input = std::fs::File::open(harness.path("in.dat")).unwrap();
        Ran::from(harness.command(line).stdin(input).output().unwrap())
            .says(2, &["would overwrite"]);
        assert!(
            names
                .iter()
                .all(|name| harness.path(name).metadata().unwrap().len() == 20)
        );
    }
}

#[test]
fn a_packet_capture_replaces_an_earlier_one_only_when_it_is_whole() {
    let harness = Harness::new();
    harness.write("x.cs16", cs16(&heard(&harness)));
    harness.write("x.pcapng", "earlier");
    let line = "decode x.cs16 --sample-rate 30.72e6 -c n47-20mhz --pcap x.pcapng";
    let mut shell = std::process::Command::new("sh");
    let script = format!("ulimit -f 1; exec \"$0\" {line}");
    shell
        .args(["-c", &script, env!("CARGO_BIN_EXE_pc5")])
        .current_dir(harness.path(""));
    Ran::from(shell.output().unwrap()).says(1, &["packet capture"]);
    let capture = || std::fs::read(harness.path("x.pcapng")).unwrap();
    assert_eq!(capture(), b"earlier");
    harness.pc5(line).says(0, &[]);
    assert!(capture().starts_with(b"\n\r\r\n") && capture().len() > 5000);
}
