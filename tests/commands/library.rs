//! The public API, held against the commands.

use std::io;

use pc5::event::{Direction, Record};
use pc5::{
    Application, Cast, Complex32, Config, Destination, Event, EventKind, FixedGrant, Layer2Id,
    Node, Packet, Position, Radio, Read, Refusal, Sink, Source,
};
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

fn unicast(id: u32, bytes: &[u8]) -> Packet {
    let (id, cast) = (Layer2Id(id), Cast::Unicast);
    Packet::new(Destination { id, cast }, bytes)
}

#[test]
fn a_node_sends_unicast_on_its_grant_and_is_changed_and_stopped_through_its_handle() {
    let config = Config::load("n47-10mhz").unwrap();
    let [first, second] = Radio::simulated(&config, f64::INFINITY);
    let node = |radio, id| {
        Node::builder(&config, radio)
            .layer2_id(Layer2Id(id))
            .build()
    };
    let nodes = [node(first, 0xa1), node(second, 0xb2)].map(Result::unwrap);
    let [ours, theirs] = nodes.each_ref().map(Node::handle);
    let [sender, receiver] = nodes;
    ours.set_grant(Some(FixedGrant::new(10, 1, 7))).unwrap();
    ours.send(unicast(0xb2, b"hello")).unwrap();
    let here = Position {
        latitude_deg: 48.0,
        longitude_deg: 11.0,
        speed_m_per_s: None,
    };
    ours.set_position(Some(here)).unwrap();

    let mut events = Vec::new();
    let (packet, applied) = std::thread::scope(|scope| {
        scope.spawn(|| sender.run(|it| events.push(it.event.clone())).unwrap());
        scope.spawn(|| receiver.run(|_| {}).unwrap());
        let mut packet = None;
        while packet.is_none() && theirs.status().counters["samples"] < 50_000_000 {
            std::thread::sleep(std::time::Duration::from_millis(5));
            packet = theirs.receive();
        }
        let applied = ours.set_pools(&ours.config(), None);
        let other_carrier = ours.set_pools(&Config::load(CONFIG).unwrap(), None);
        // The air goes on for the node that is left.
        ours.stop();
        let samples = || theirs.status().counters["samples"];
        let later = samples() + 1_000_000;
        while samples() < later {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        theirs.stop();
        assert!(
            other_carrier
                .unwrap_err()
                .to_string()
                .contains("only the pools")
        );
        (packet.unwrap(), applied.unwrap())
    });
    assert_eq!(packet.source, Some(Layer2Id(0xa1)));
    assert_eq!(
        (packet.destination.cast, &packet.bytes[..]),
        (Cast::Unicast, &b"hello"[..])
    );
    let sent = events.iter().filter_map(Event::transmission);
    let mcs = sent.filter_map(|it| match (it.direction, it.record) {
        (Direction::Tx, Record::Pssch(pssch)) => Some(pssch.sci1.mcs),
        _ => None,
    });
    assert_eq!(mcs.collect::<std::collections::BTreeSet<_>>(), [7].into());
    let is_change = |it: &Event| matches!(it, Event::Config(time) if time.dfn == applied.dfn);
    assert!(events.iter().any(is_change));
    assert_eq!(ours.status().gnss.position, Some(here));
}

#[test]
fn a_handle_refuses_what_the_node_cannot_do() {
    let config = Config::load("lte-10mhz").unwrap();
    let [first, second, third] = Radio::simulated(&config, 0.01);
    let builder = Node::builder(&config, first);
    let too_long = builder.layer2_id(Layer2Id(1 << 24)).build().err().unwrap();
    assert!(too_long.to_string().contains("24 bits"));
    let nameless = Node::builder(&config, second).build().unwrap().handle();
    let builder = Node::builder(&config, third).layer2_id(Layer2Id(1));
    let handle = builder.build().unwrap().handle();
    let mut with_pqi = unicast(2, b"x");
    with_pqi.pqi = Some(55);
    for (result, phrase) in [
        (nameless.send(unicast(2, b"x")), "a layer-2 ID"),
        (handle.send(unicast(2, b"")), "0 bytes"),
        (handle.send(unicast(1 << 24, b"x")), "24 bits"),
        (handle.send(with_pqi), "no PQI"),
        (handle.set_grant(Some(FixedGrant::new(10, 1, 7))), "for NR"),
        (handle.set_pools(&config, None).map(drop), "not running"),
    ] {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(phrase), "{message}");
    }
    let refusal = (0..1000).find_map(|_| handle.send(unicast(2, b"x")).err());
    assert!(matches!(refusal, Some(Refusal::Unavailable(_))));
}

#[test]
fn no_call_of_a_handle_waits_for_a_node_that_cannot_answer() {
    let config = Config::load("n47-10mhz").unwrap();
    let [radio] = Radio::simulated(&config, f64::INFINITY);
    let node = Node::builder(&config, radio).layer2_id(Layer2Id(1));
    let node = node.build().unwrap();
    let (handle, (started, has_started)) = (node.handle(), std::sync::mpsc::channel());
    let in_callback = |_: &pc5::Envelope| {
        started.send(handle.set_pools(&config, None)).unwrap();
        // The other thread's change cannot end before this callback does.
        while handle.set_grant(None).is_ok() {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        panic!("a bug in the application");
    };
    std::thread::scope(|scope| {
        let running = scope.spawn(|| node.run(in_callback));
        let own_change = has_started.recv().unwrap();
        assert!(matches!(own_change, Err(Refusal::Conflict(_))));
        let change = handle.set_pools(&config, None);
        assert!(matches!(change, Err(Refusal::Unavailable(_))));
        assert!(!matches!(running.join(), Ok(Ok(()))));
    });
}

#[test]
fn a_node_that_explains_tells_of_a_loss() {
    let config = Config::from_toml(crate::lab::SMALL_CONFIG).unwrap();
    let slot =
        |dfn| format!(r#"{{"type":"pssch","dfn":{dfn},"slot":5,"sci2":{{}},"payload":"c0"}}"#);
    let script = [16, 17, 18, 19, 20].map(slot).join("\n");
    let mut samples = pc5::generate(&config, 7.68e6, &script).unwrap();
    // Noise takes the place of the last block's data, and leaves its control information.
    let (mut random, len) = (fastrand::Rng::with_seed(1), samples.len());
    for sample in &mut samples[len - 4000..] {
        *sample = Complex32::new(random.f32() - 0.5, random.f32() - 0.5);
    }
    let (mut source, mut sink) = (ear(&samples), Mouth::default());
    let node = Node::builder(&config, Radio::new(&mut source, &mut sink).unwrap());
    let mut losses = 0;
    let each = |it: &pc5::Envelope| losses += u32::from(matches!(it.event, Event::Loss(_)));
    node.explain().build().unwrap().run(each).unwrap();
    assert_eq!(losses, 1);
}

#[test]
fn a_source_with_two_antennas_is_heard_on_its_second() {
    struct SecondOnly<'a>(&'a [Complex32]);
    impl Source for SecondOnly<'_> {
        fn sample_rate_hz(&self) -> f64 {
            RATE_HZ
        }

        fn has_two_antennas(&self) -> bool {
            true
        }

        fn read(&mut self, samples: &mut [Complex32]) -> io::Result<Read> {
            let count = samples.len().min(self.0.len());
            samples[..count].copy_from_slice(self.0.split_off(..count).unwrap());
            Ok(match count {
                0 => Read::End,
                count => Read::Samples(count),
            })
        }

        fn read_two(&mut self, [first, second]: [&mut [Complex32]; 2]) -> io::Result<Read> {
            first.fill(Complex32::ZERO);
            self.read(second)
        }
    }
    let config = Config::load(CONFIG).unwrap();
    let script = pssch(16, 5, json!({"payload": "c0ffee"})).to_string();
    let samples = pc5::generate(&config, RATE_HZ, &script).unwrap();
    let mut events = Vec::new();
    pc5::listen(&config, &mut SecondOnly(&samples), |it| events.push(it)).unwrap();
    assert_eq!(events[0].payload().unwrap()[..3], [0xc0, 0xff, 0xee]);
}

#[test]
fn a_node_decodes_a_recording_and_the_recording_of_a_file_profile() {
    let (harness, config) = (Harness::new(), Config::load(CONFIG).unwrap());
    harness.pc5(&format!(
        "generate --config {CONFIG} --script {EXAMPLE_SCRIPT} --output heard"
    ));
    let path = &harness.path("heard.sigmf-meta");
    let overrides = [
        format!("rx={}", path.display()),
        format!("tx={}", harness.path("sent").display()),
    ];
    let profile = Radio::open(&config, "file", &[&overrides[0], &overrides[1]], false);
    for radio in [Radio::recording(path).unwrap(), profile.unwrap()] {
        let (node, mut hellos) = (Node::builder(&config, radio).threads(2), 0);
        let is_hello = |event: &Event| event.payload().is_some_and(|it| it.starts_with(b"Hello"));
        let count = |it: &pc5::Envelope| hellos += u32::from(is_hello(&it.event));
        node.build().unwrap().run(count).unwrap();
        assert!(hellos > 0);
    }
}
