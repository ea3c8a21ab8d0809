//! Inputs beyond the limits of docs/install.md, under a cap on memory.

use std::fs::File;
use std::process::Command;

use crate::harness::{Harness, Ran};

const CAP_KB: u64 = 300_000;

fn capped(harness: &Harness, line: &str) -> Ran {
    let mut shell = Command::new("sh");
    let script = format!("ulimit -d {CAP_KB} && exec \"$0\" {line}");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_pc5")]);
    shell.current_dir(harness.path("")).output().unwrap().into()
}

/// Each takes a text file that has the name beside it.
const READERS: [(&str, &str); 8] = [
    ("x.toml", "check x.toml"),
    ("x.toml", "air --listen 127.0.0.1:0 --links x.toml"),
    (
        "x.jsonl",
        "generate --config n47-20mhz --script x.jsonl --output out",
    ),
    ("x.jsonl", "report x.jsonl --json"),
    ("x.sigmf-meta", "decode x.sigmf-meta --config n47-20mhz"),
    ("x.sigmf", "decode x.sigmf --config n47-20mhz"),
    ("x.hex", "rrc import x.hex"),
    ("x.json", "sim merge x.json"),
];

#[test]
fn a_terabyte_in_place_of_a_text_file_is_refused_by_name() {
    let harness = Harness::new();
    for (name, line) in READERS {
        File::create(harness.path(name))
            .unwrap()
            .set_len(1 << 40)
            .unwrap();
        capped(&harness, line).says(2, &[name]);
    }
}

#[test]
fn deep_nesting_is_refused_by_name() {
    let harness = Harness::new();
    for (name, line) in READERS {
        let start = if name.ends_with("toml") {
            "a = "
        } else {
            r#"{"global":{"a":"#
        };
        harness.write(name, format!("{start}{}\n", "[".repeat(100_000)).repeat(2));
        capped(&harness, line).says(2, &[name]);
    }
}

#[test]
fn sigmf_metadata_has_a_limit_and_its_annotations_have_none() {
    let harness = Harness::new();
    harness.write("x.sigmf-data", [0; 64]);
    let (global, long) = (
        r#""core:datatype":"ci8","core:sample_rate":30720000"#,
        "a".repeat(33 << 20),
    );
    for (text, status, phrase) in [
        (
            format!(r#"{{"global":{{{global},"core:description":"{long}"}}}}"#),
            2,
            "over 32 MiB",
        ),
        (
            format!(
                r#"{{"global":{{{global}}},"captures":[{}{{}}]}}"#,
                r#"{"a":0},"#.repeat(3 << 20)
            ),
            2,
            "more values",
        ),
        (
            format!(r#"{{"global":{{"x":[{}0]}}}}"#, "0,".repeat(15 << 20)),
            2,
            "more values",
        ),
        (
            format!(r#"{{"annotations":[{{"core:label":"{long}"}}],"global":{{{global}}}}}"#),
            0,
            "heard",
        ),
    ] {
        harness.write("x.sigmf-meta", text);
        capped(&harness, "decode x --config n47-20mhz --threads 1").says(status, &[phrase]);
    }
}
