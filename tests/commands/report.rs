//! `pc5 report` on made-up logs, whose right counts are known.

use std::ops::Range;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::harness::Harness;

/// 2026-03-01T12:00:00Z.
const START_MS: i64 = 1_772_366_400_000;
const ROLLOVER_MS: i64 = 1024 * 7 * 86_400_000;

/// One run of a radio. Its times are true milliseconds from the start.
struct Run {
    id: u32,
    on: Range<i64>,
    /// How far its clock is ahead, from each time on.
    errors: Vec<(i64, i64)>,
    events: Vec<(i64, Value)>,
}

impl Run {
    fn new(id: u32, on: Range<i64>) -> Self {
        let ends = [on.start, on.end].map(|ms| (ms, json!({"type": "position"})));
        Self {
            id,
            on,
            errors: Vec::new(),
            events: ends.into(),
        }
    }

    fn utc(&self, ms: i64) -> String {
        let error = self
            .errors
            .iter()
            .rfind(|it| it.0 <= ms)
            .map_or(0, |it| it.1);
        Timestamp::from_millisecond(START_MS + ms + error)
            .unwrap()
            .to_string()
    }

    /// Makes a packet every 100 ms. `latency` gives each one's in milliseconds, unless it is lost.
    fn sends_to(&mut self, receivers: &mut [Self], mut latency: impl FnMut(usize) -> Option<i64>) {
        for (sequence, ms) in (self.on.start + 10..self.on.end).step_by(100).enumerate() {
            let mut packet = json!({"type": "test_packet", "direction": "tx", "source": format!("{:06x}", self.id), "sequence": sequence});
            self.events.push((ms, packet.clone()));
            let Some(latency) = latency(sequence) else {
                continue;
            };
            packet["direction"] = "rx".into();
            (packet["sent_utc"], packet["latency_ms"]) = (self.utc(ms).into(), latency.into());
            for receiver in receivers
                .iter_mut()
                .filter(|it| it.on.contains(&(ms + latency)))
            {
                receiver.events.push((ms + latency, packet.clone()));
            }
        }
    }

    /// In files of a hundred events, in a folder named after its ID.
    fn write(&mut self, harness: &Harness) {
        let (id, run) = (self.id, format!("run{}", self.on.start));
        std::fs::create_dir_all(harness.path(&id.to_string())).unwrap();
        self.events.sort_by_key(|it| it.0);
        for (events, part) in self.events.chunks(100).zip(1..) {
            let header = json!({"type": "header", "version": 1, "run": run, "part": part, "l2_id": format!("{id:06x}"), "sample_rate_hz": 1e6});
            let mut text = format!("{header}\n");
            for (ms, mut event) in events.iter().cloned() {
                (event["utc"], event["sample"]) =
                    (self.utc(ms).into(), (1000 * (ms - self.on.start)).into());
                (event["latitude_deg"], event["longitude_deg"]) = (48.into(), 11.into());
                text += &format!("{event}\n");
            }
            harness.write(&format!("{id}/{run}-{part}.jsonl"), text);
        }
    }
}

fn bench_with<'a>(runs: impl IntoIterator<Item = &'a mut Run>) -> Harness {
    let harness = Harness::new();
    runs.into_iter().for_each(|run| run.write(&harness));
    harness
}

fn report(harness: &Harness, logs: &str, phrases: &[&str]) -> Value {
    let ran = harness.pc5(&format!("report {logs} --json -o r.csv -o r.html"));
    ran.says(0, phrases).events().remove(0)
}

/// Received and sent.
fn counts(report: &Value) -> [u64; 2] {
    ["received", "sent"].map(|key| report["all"][key].as_u64().unwrap())
}

#[track_caller]
fn assert_longest_gap(report: &Value, expected_ms: f64) {
    let ms = report["inter_reception_ms"]["longest"].as_f64().unwrap();
    assert!(
        (ms / expected_ms - 1.0).abs() < 0.01,
        "{ms} for {expected_ms}"
    );
}

#[test]
fn packets_that_overtake_each_other_or_come_twice_are_counted_once() {
    let (mut sender, mut receiver) = (Run::new(1, 0..30_000), [Run::new(2, 0..31_000)]);
    let mut random = fastrand::Rng::with_seed(1);
    sender.sends_to(&mut receiver, |sequence| match sequence {
        0 => Some(900),
        7 | 150 | 151 => None,
        _ => Some(random.i64(1..600)),
    });
    let (ms, twin) = receiver[0].events[50].clone();
    receiver[0].events.push((ms + 300, twin));
    let harness = bench_with(receiver.iter_mut().chain([&mut sender]));
    for (logs, basis) in [("2", "sequence_numbers"), ("1 2", "sender_logs")] {
        let report = report(&harness, logs, &[]);
        assert_eq!(
            (counts(&report), &report["basis"]),
            ([297, 300], &json!(basis))
        );
        let csv = std::fs::read_to_string(harness.path("r.csv")).unwrap();
        let sequences = csv
            .lines()
            .skip(1)
            .map(|row| row.split(',').nth(4).unwrap().parse::<u32>());
        assert!(sequences.map(Result::unwrap).eq(0..300));
    }
}

#[test]
fn no_step_rollover_or_offset_of_a_clock_changes_the_counts_or_the_gaps() {
    for (errors, phrase) in [
        (vec![], ""),
        (vec![(800, 2200)], "steps by +2.2 s"),
        (vec![(9000, -2500)], "steps by -2.5 s"),
        (vec![(0, -86_400_000), (15_000, 0)], "steps by +86400.0 s"),
        (vec![(5000, -60_000), (12_000, 0)], "steps 2 times"),
        (vec![(0, 18_000)], "+18.0 s off"),
        (vec![(0, -ROLLOVER_MS)], "week rollover"),
        (vec![(7000, -ROLLOVER_MS)], "week rollover"),
    ] {
        let (mut a, mut b) = ([Run::new(1, -5..20_000)], [Run::new(2, 0..20_000)]);
        b[0].errors = errors;
        a[0].sends_to(&mut b, |sequence| (sequence != 120).then_some(20));
        b[0].sends_to(&mut a, |_| Some(30));
        let harness = bench_with(a.iter_mut().chain(&mut b));
        for (logs, expected) in [("1", [200, 200]), ("2", [199, 200]), ("1 2", [399, 400])] {
            let report = report(&harness, logs, &[if logs == "1 2" { phrase } else { "" }]);
            assert_eq!(counts(&report), expected, "{logs}: {phrase}");
            assert_longest_gap(&report, if logs == "1" { 100.0 } else { 200.0 });
        }
        let csv = std::fs::read_to_string(harness.path("r.csv")).unwrap();
        assert!(
            csv.lines()
                .skip(1)
                .all(|row| row.starts_with("2026-03-01T12:00:"))
        );
    }
}

#[test]
fn time_in_which_either_radio_was_off_is_no_gap_and_no_loss() {
    for back_ms in [6000, 60_000] {
        let twice = |id| [Run::new(id, 0..5000), Run::new(id, back_ms..back_ms + 5000)];
        let always = |id| [Run::new(id, 0..back_ms + 5000)];
        let (mut senders, mut receiver) = (twice(1), always(2));
        (senders.iter_mut()).for_each(|it| it.sends_to(&mut receiver, |_| Some(20)));
        let ([mut sender], mut receivers) = (always(3), twice(4));
        sender.sends_to(&mut receivers, |_| Some(20));
        let ([mut other], mut unplugged) = (always(5), always(6));
        let is_off = |sequence: usize| (5000..back_ms).contains(&(100 * sequence as i64));
        other.sends_to(&mut unplugged, |sequence| (!is_off(sequence)).then_some(20));
        for (ms, incident) in [(5000, "disconnected"), (back_ms, "reconnected")] {
            let event = json!({"type": "radio", "incident": incident});
            unplugged[0].events.push((ms, event));
        }
        let runs = (senders
            .iter_mut()
            .chain(&mut receiver)
            .chain(&mut receivers))
        .chain([&mut sender, &mut other, &mut unplugged[0]]);
        let harness = bench_with(runs);
        for logs in ["2", "1 2", "4", "3 4", "6", "5 6"] {
            let report = report(&harness, logs, &[]);
            assert_eq!(counts(&report), [100, 100], "{logs}");
            assert_longest_gap(&report, 100.0);
        }
    }
}

#[test]
fn a_link_that_delivers_nothing_or_stops_has_a_gap_as_long_as_its_losses() {
    for (arriving, received, gap_ms) in [
        (0..0, 0, 9400.0),
        (0..20, 20, 7480.0),
        (60..100, 40, 6020.0),
    ] {
        let (mut sender, mut receiver) = (Run::new(1, 0..10_000), [Run::new(2, 0..10_000)]);
        sender.sends_to(&mut receiver, |sequence| {
            arriving.contains(&sequence).then_some(20)
        });
        let report = report(&bench_with([&mut sender, &mut receiver[0]]), "1 2", &[]);
        // Of the last half second, only what is known to have had its chance counts.
        let sent = if arriving.end == 100 { 100 } else { 95 };
        assert_eq!(
            (counts(&report), &report["open_gaps"]),
            ([received, sent], &json!(1))
        );
        assert_longest_gap(&report, gap_ms);
    }
}

#[test]
fn a_ratio_of_blocks_is_called_an_upper_bound_and_retired_names_are_passed_over() {
    let harness = Harness::new();
    let block = |sample: u32, crc_ok: bool| json!({"type": "pssch", "sample": sample, "pool": 0, "subchannel": 0, "subchannels": 1, "crc_ok": crc_ok});
    let mut repeat = block(2000, false);
    repeat["likely_repeat"] = true.into();
    let events = [
        json!({"type": "header", "version": 1, "sample_rate_hz": 1e6, "config": "[link]\ntake_turns = true\n"}),
        block(1000, true),
        repeat,
        json!({"type": "turns", "sample": 3000, "kind": "lottery", "cause": "crowd"}),
        json!({"type": "shed", "sample": 4000, "counter": "no_longer_counted", "count": 1}),
    ];
    harness.write("a.jsonl", events.map(|it| format!("{it}\n")).concat());
    let report = report(&harness, "a.jsonl", &["is an upper bound"]);
    assert_eq!((counts(&report), &report["events"]), ([1, 1], &json!(4)));
    assert_eq!(report["basis"], "blocks_heard");
    let page = std::fs::read_to_string(harness.path("r.html")).unwrap();
    assert!(page.contains("of those heard or reserved: an upper bound"));
}
