//! The public API, held against the commands.

use std::io;

use pc5::{Application, Complex32, Config, Event, EventKind, Read, Sink, Source};
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn generate_and_decode_give_what_the_commands_give() {
    let (harness, config) = (Harness::new(), Config::load(CONFIG).unwrap());
    let script = std::fs::read_to_string(EXAMPLE_SCRIPT).unwrap();
    let samples = pc5::generate(&config, RATE_HZ, &script).unwrap();
    assert!(samples == harness.example());

    let events = pc5::decode(&config, RATE_HZ, &samples).unwrap();
    let as_json = |event: &Event| serde_json::from_str::<Value>(&event.to_json()).unwrap();
    assert_eq!(
        Vec::from_iter(events.iter().map(as_json)),
        harness.decode(&samples, "").events()
    );
    let hello = &events[1];
    assert_eq!(
        (hello.kind(), hello.dfn(), hello.slot()),
        (EventKind::Pssch, Some(16), Some(3))
    );
    assert!(hello.payload().unwrap().starts_with(b"Hello") && hello.snr_db() > Some(50.0));
    assert_eq!(
        (events[0].payload(), hello.sample()),
        (None, SLOT_LEN as i64)
    );
}

#[test]
fn bad_arguments_are_errors_that_name_the_cause() {
    let config = Config::load(CONFIG).unwrap();
    let generate = |script: &str| pc5::generate(&config, RATE_HZ, script).map(drop);
    let far_apart = [0, 400, 800, 1000].map(|dfn| pssch(dfn, 5, json!({})).to_string());
    for (result, phrase) in [
        (
            Config::from_toml("rat = 'gsm'").map(drop),
            "the configuration:1",
        ),
        (
            pc5::decode(&config, 1e6, &[]).map(drop),
            "cannot hold the carrier",
        ),
        (pc5::decode(&config, f64::NAN, &[]).map(drop), "finite"),
        (generate(""), "no event"),
        (
            generate(&pssch(16, 5, json!({"paylod": "00"})).to_string()),
            "paylod",
        ),
        (generate(&far_apart.join("\n")), "build it in parts"),
    ] {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(phrase), "{message}");
    }
}

/// Hears `samples` and then silence, up to `len`, and loses sample 100 to 199.
struct Ear<'a> {
    samples: &'a [Complex32],
    position: usize,
    len: usize,
    is_real_time: bool,
}

impl Source for Ear<'_> {
    fn sample_rate_hz(&self) -> f64 {
        7.68e6
    }

    fn is_real_time(&self) -> bool {
        self.is_real_time
    }

    fn read(&mut self, samples: &mut [Complex32]) -> io::Result<Read> {
        let first = self.position;
        let count = if first < 200 {
            100
        } else {
            samples.len().min(self.len - first)
        };
        for (n, sample) in samples[..count].iter_mut().enumerate() {
            *sample = self.samples.get(first + n).copied().unwrap_or_default();
        }
        self.position += count;
        Ok(match (first, count) {
            (100, _) => Read::Lost(100),
            (_, 0) => Read::End,
            _ => Read::Samples(count),
        })
    }
}

fn ear(samples: &[Complex32]) -> Ear<'_> {
    Ear {
        samples,
        position: 0,
        len: 7_680_000,
        is_real_time: false,
    }
}

#[derive(Default)]
struct Mouth(Vec<Complex32>);

impl Sink for Mouth {
    fn send(&mut self, first_sample: u64, samples: &[Complex32]) -> io::Result<()> {
        assert!(first_sample as usize >= self.0.len());
        self.0.resize(first_sample as usize, Complex32::ZERO);
        self.0.extend(samples);
        Ok(())
    }
}

#[derive(Default)]
struct Chat {
    to_send: Vec<Vec<u8>>,
    received: Vec<(u32, Vec<u8>)>,
}

impl Application for Chat {
    fn next_broadcast(&mut self, sample: u64) -> Option<Vec<u8>> {
        self.to_send.pop_if(|_| sample > 5_000_000)
    }

    fn packet(&mut self, source: u32, bytes: Vec<u8>) {
        self.received.push((source, bytes));
    }
}

#[test]
fn packets_cross_between_two_plugged_radios() {
    let config = Config::from_toml(crate::lab::SMALL_CONFIG).unwrap();
    let (mut mouth, mut chat) = (Mouth::default(), Chat::default());
    chat.to_send = vec![vec![7; 3000], b"hello".into()];
    pc5::transceive(&config, 0xa1, &mut ear(&[]), &mut mouth, &mut chat).unwrap();
    pc5::transceive(
        &config,
        0xb2,
        &mut ear(&mouth.0),
        &mut Mouth::default(),
        &mut chat,
    )
    .unwrap();
    assert!(chat.received == [(0xa1, b"hello".into()), (0xa1, vec![7; 3000])]);

    let mut events = Vec::new();
    pc5::listen(&config, &mut ear(&mouth.0), |event| events.push(event)).unwrap();
    let holds_hello = |it: &[u8]| it.windows(5).any(|it| it == b"hello");
    assert!(events.iter().filter_map(Event::payload).any(holds_hello));

    chat.to_send = vec![vec![0; 8001]];
    let refusal = pc5::transceive(
        &config,
        0xa1,
        &mut ear(&[]),
        &mut Mouth::default(),
        &mut chat,
    );
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("the limit is 8000")
    );
}

#[test]
fn a_stage_that_panics_on_its_own_thread_ends_the_run_with_an_error() {
    struct Broken<'a>(Ear<'a>);
    impl Source for Broken<'_> {
        fn sample_rate_hz(&self) -> f64 {
            self.0.sample_rate_hz()
        }

        fn is_real_time(&self) -> bool {
            self.0.is_real_time()
        }

        fn read(&mut self, samples: &mut [Complex32]) -> io::Result<Read> {
            assert!(self.0.position < 100_000, "a bug in a driver");
            self.0.read(samples)
        }
    }
    let config = Config::from_toml(crate::lab::SMALL_CONFIG).unwrap();
    let source = &mut Broken(Ear {
        is_real_time: true,
        ..ear(&[])
    });
    let result = pc5::transceive(
        &config,
        1,
        source,
        &mut Mouth::default(),
        &mut Chat::default(),
    );
    assert!(result.unwrap_err().to_string().contains("panicked"));
}
