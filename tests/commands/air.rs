//! `pc5 air` as a process, with nodes that speak the protocol of src/radio/air/wire.rs.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::Harness;
use crate::lab::Air;

const TIME_OUT: Duration = Duration::from_secs(60);

impl Air {
    /// Connects and says `hello`, and returns the answer too.
    fn greet(&self, hello: &[u8]) -> (TcpStream, [u8; 256]) {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(TIME_OUT)).unwrap();
        socket.write_all(hello).unwrap();
        let mut welcome = [0; 256];
        socket.read_exact(&mut welcome).unwrap();
        (socket, welcome)
    }
}

fn hello(name: &str, sample_rate_hz: f64) -> Vec<u8> {
    let numbers = [sample_rate_hz, 5.9e9, 1.08e6, 1e-3, f64::NAN].map(f64::to_le_bytes);
    let mut hello = [
        b"pc5air\x01\0",
        numbers.as_flattened(),
        &[0; 8],
        name.as_bytes(),
    ]
    .concat();
    hello.resize(120, 0);
    hello
}

fn stretch(first: u64, values: &[f32]) -> Vec<u8> {
    let count = (values.len() as u32 / 2).to_le_bytes();
    [
        b"span",
        &count[..],
        &first.to_le_bytes(),
        bytemuck::cast_slice(values),
    ]
    .concat()
}

fn word(message: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(message[offset..][..8].try_into().unwrap())
}

#[test]
fn a_sample_crosses_with_the_loss_and_delay_of_the_flags_and_the_file() {
    let harness = Harness::new();
    harness.write("links.toml", "[[link]]\nfrom = 'a'\nto = 'b'\nloss_db = 83");
    let flags = "--virtual --epoch 2024-01-01T00:00:00Z --delay-us 25 --links links.toml";
    let air = Air::start(&harness, flags);
    let [(mut a, a_welcome), (mut b, b_welcome)] =
        ["a", "b"].map(|name| air.greet(&hello(name, 1.92e6)));
    air.process.logs("(b) joined");
    let starts_ms =
        [a_welcome, b_welcome].map(|welcome| word(&welcome, 8) / 1_000_000 - 1_704_067_200_000);
    assert!(starts_ms[0] < starts_ms[1] && starts_ms[1] < 10);
    assert_eq!(word(&a_welcome, 16), 1728);

    a.write_all(&[stretch(50_000, &[1.0, 0.0]), stretch(99_000, &[])].concat())
        .unwrap();
    b.write_all(&stretch(99_000, &[])).unwrap();
    let arrival = loop {
        let mut header = [0; 16];
        b.read_exact(&mut header).unwrap();
        let mut samples = vec![num_complex::Complex32::ZERO; (word(&header, 0) >> 32) as usize];
        b.read_exact(bytemuck::cast_slice_mut(&mut samples))
            .unwrap();
        if let Some(index) = samples.iter().position(|sample| sample.norm() > 0.0) {
            break (word(&header, 8) + index as u64, samples[index].norm());
        }
    };
    assert_eq!(
        arrival.0,
        50_000 + 48 - 1920 * (starts_ms[1] - starts_ms[0])
    );
    // 38 dBm less 83 dB is 20 dB under the receiver's full scale of -25 dBm.
    assert!((arrival.1 - 0.1).abs() < 1e-5, "{}", arrival.1);
    drop(a);
    air.process.logs("(a) left");
}

#[test]
fn a_peer_that_breaks_the_protocol_is_dropped_with_the_reason() {
    let harness = Harness::new();
    let air = Air::start(&harness, "");
    for (greeting, reason) in [
        (
            b"GET / HTTP/1.1\r\n\r\n".to_vec(),
            "does not speak the protocol",
        ),
        (b"pc5air\x07\0".to_vec(), "version 7"),
        (b"pc5".to_vec(), "did not say what it is"),
        (hello("a", f64::NAN), "sample rate in Hz is NaN"),
        (hello("a\n", 1.92e6), "plain text"),
    ] {
        assert!(String::from_utf8_lossy(&air.greet(&greeting).1[64..]).contains(reason));
        air.process.logs(reason);
    }
    for (message, reason) in [
        (vec![0xab; 16], "abab in place of a header"),
        (stretch(5, &[]), "sample 5, where one from 1728"),
        (stretch(u64::MAX, &[0.0; 2]), "to 2^62 was due"),
        (stretch(2000, &[f32::NAN; 2]), "not numbers"),
        (Vec::new(), "silent for 2 s"),
    ] {
        let mut socket = air.greet(&hello("a", 1.92e6)).0;
        socket.write_all(&message).unwrap();
        air.process.logs(reason);
        let log = air.process.log();
        assert!(
            log.lines()
                .any(|line| line.contains(reason) && line.contains("dropped node"))
        );
    }
}

#[test]
fn a_signal_ends_it_cleanly_with_nodes_on_the_air() {
    for signal in [Signal::INT, Signal::TERM] {
        let harness = Harness::new();
        let mut air = Air::start(&harness, "");
        let mut node = air.greet(&hello("a", 1.92e6)).0;
        node.write_all(&stretch(1 << 40, &[])).unwrap();
        air.process.ends_cleanly_on(signal);
        air.process.logs("(a) left");
    }
}

#[test]
fn bad_flags_and_links_are_refused_by_name() {
    let harness = Harness::new();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let air = |flags: &str| {
        harness.pc5(&format!(
            "air --listen {} {flags}",
            taken.local_addr().unwrap()
        ))
    };
    air("").says(2, &["cannot listen on", "free port"]);
    air("--speed 0").says(2, &["0.001 to 1000"]);
    air("--speed 2 --virtual").says(2, &["cannot be used with"]);
    air("--epoch yesterday").says(2, &["as in 2026"]);
    air("--delay-us -1").says(2, &["--delay-us cannot be -1"]);
    air("--links none.toml").says(2, &["cannot read none.toml"]);
    for (text, phrase) in [
        ("[[link]]\nloss = 3", "links.toml:2: unknown field `loss`"),
        ("[[link]]\nfading = 'eva'", "tdl-a30"),
        ("[[link]]\nloss_db = nan", "link[0].loss_db cannot be NaN"),
        (
            "[[link]]\nbetween = ['a', 'b']\nto = 'c'",
            "cannot stand beside",
        ),
        ("[[node]]\nname = 'a'\nclock_ppm = 1e4", "node[0].clock_ppm"),
    ] {
        harness.write("links.toml", text);
        air("--links links.toml").says(2, &[phrase]);
    }
}

/// It needs what the feature needs, and a C++ compiler.
#[cfg(feature = "soapy")]
#[test]
fn the_virtual_device_has_the_manners_of_both_drivers() {
    let harness = Harness::new();
    let air = Air::start(&harness, "");
    let script = r#""$0/build.sh" modules &&
        c++ -std=c++17 -Wall -Wextra -Werror -pthread "$0/check.cpp" -o check \
            $(pkg-config --cflags --libs SoapySDR) &&
        SOAPY_SDR_PLUGIN_PATH=modules ./check "$1" faults"#;
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/virtual-soapy");
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", script, folder, &air.address]);
    crate::harness::Ran::from(shell.current_dir(harness.path("")).output().unwrap()).says(0, &[]);
}
