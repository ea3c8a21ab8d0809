//! `[proposals]` and `study`.

use serde_json::{Value, json};

use crate::harness::Harness;

const NR: &str = include_str!("../../firmware-config/n47-20mhz.toml");
const LTE: &str = include_str!("../../firmware-config/lte-10mhz.toml");
const MANUAL: &str = include_str!("../../docs/configuration.md");

fn with(base: &str, keys: &str) -> Harness {
    let harness = Harness::new();
    harness.write("p.toml", format!("{base}\n[proposals]\n{keys}\n"));
    harness
}

/// The manual gives each key with its default, and marks those that show on the air.
#[test]
fn check_warns_of_each_key_as_the_manual_says() {
    let tables = MANUAL.split("[proposals]\n").skip(1);
    let lines = Vec::from_iter(tables.flat_map(|it| it.split_once("```").unwrap().0.lines()));
    assert_eq!(lines.len(), 25);
    for line in lines {
        let (key, default) = line.split_once('#').unwrap().0.split_once(" = ").unwrap();
        let (own, other) = if key.starts_with("lte_") {
            (LTE, NR)
        } else {
            (NR, LTE)
        };
        let changed = match (key, default.trim()) {
            ("psfch_channel_selection", _) => "true\npsfch_mapping = \"modulo\"",
            ("psfch_mapping", _) => "\"modulo\"",
            ("psbch_dmrs_init", _) => "\"id-and-index\"",
            ("lte_mcs_table", _) => "\"proposed\"",
            ("lte_tbs_scaling", _) => "\"per-mcs\"",
            ("ssb_window_frames", _) => "8",
            (_, "false") => "true",
            _ => "2",
        };
        assert_eq!(with(own, line).pc5("check p.toml").says(0, &[]).log, "");
        let ran = with(own, &format!("{key} = {changed}")).pc5("check p.toml");
        ran.says(0, &[&format!("proposals.{key}")]);
        assert_eq!(
            ran.log.contains("interoperate"),
            line.contains('†'),
            "{key}"
        );
        with(other, line)
            .pc5("check p.toml")
            .says(2, &[key, "is a proposal for rat"]);
    }
    with(NR, "fixed_zones = true")
        .pc5("rrc export p.toml")
        .says(2, &["proposals.fixed_zones"]);
}

#[test]
fn a_recording_made_with_a_proposal_decodes_with_it_and_not_without() {
    let nr = json!({"type": "pssch", "dfn": 16, "slot": 5, "subchannel": 3, "subchannels": 2,
        "sci1": {"mcs": 20, "beta_offset_index": 2}, "sci2": {}, "payload": "c0ffee"});
    let lte = json!({"type": "pssch", "dfn": 1, "slot": 5, "subchannels": 5,
        "sci1": {"mcs": 20, "format": 1}, "payload": "c0ffee"});
    let leftover = NR.replace("subchannels = 5", "subchannels = 5\nprbs = 51");
    for (base, keys, event) in [
        (NR, "sci2_from_first_symbol = true", &nr),
        (NR, "sci2_size_by_data_qm = true", &nr),
        (NR, "tbs_dmrs_excludes_pscch = true", &nr),
        (&leftover, "pssch_on_leftover_prbs = true", &nr),
        (LTE, "lte_mcs_table = \"proposed\"", &lte),
        (
            LTE,
            "lte_mcs_table = \"proposed\"\nlte_tbs_scaling = \"single\"",
            &lte,
        ),
    ] {
        let harness = with(base, keys);
        harness.write("standard.toml", base);
        harness.write("script.jsonl", event.to_string());
        harness
            .pc5("generate -c p.toml --script script.jsonl -o air")
            .says(0, &[]);
        let decodes = |config| {
            let out = harness.pc5(&format!("decode air -c {config} --json")).out;
            out.contains("\"payload\":\"c0ffee")
        };
        assert_eq!(
            ["p.toml", "standard.toml"].map(decodes),
            [true, false],
            "{keys}"
        );
    }
}

#[test]
fn feedback_and_the_tdd_indication_come_back_as_proposed() {
    let tdd = "[tdd]\nreference_scs_khz = 30\npattern1 = { period_ms = 5, uplink_slots = 8 }";
    let harness = with(
        &format!("{NR}\n{tdd}"),
        "psfch_mapping = \"modulo\"\ntdd_reference_scs = true",
    );
    let script = |group: &str| {
        let psfch = format!(r#"{{"type":"psfch","dfn":0,"slot":4,"prb":5,"ack":true{group}}}"#);
        harness.write(
            "script.jsonl",
            format!(
                "{}\n{psfch}",
                json!({"type": "ssb", "dfn": 0, "slot": 2, "slss_id": 9})
            ),
        );
        harness.pc5("generate -c p.toml --script script.jsonl -o air")
    };
    script("").says(2, &["sequence_group"]);
    script(r#","sequence_group":17"#).says(0, &[]);
    harness.pc5("decode air -c p.toml").says(
        0,
        &["TDD 0x3a0, 8 uplink slots in 5 ms", "ACK, m0 0, group 17"],
    );
}

fn study(flags: &str) -> Vec<Value> {
    Harness::new()
        .pc5(&format!("study {flags} --json"))
        .events()
}

fn ours(figures: &[Value], case: &str) -> f64 {
    let figure = figures.iter().find(|it| it["case"] == case);
    figure.unwrap_or_else(|| panic!("no {case}"))["ours"]
        .as_f64()
        .unwrap()
}

#[test]
fn the_published_tables_are_remade_digit_for_digit() {
    for (name, count) in [
        ("dmrs-overhead", 10),
        ("tdd-states", 49),
        ("lte64-tables", 93),
    ] {
        let figures = study(name);
        let published: Vec<_> = figures
            .iter()
            .filter(|it| !it["published"].is_null())
            .collect();
        assert_eq!(published.len(), count, "{name}");
        published
            .iter()
            .for_each(|it| assert_eq!(it["published"], it["ours"], "{it}"));
    }
    let sizes = study("dmrs-overhead");
    let tbs = |case| {
        ["standard", "proposed"].map(|way| ours(&sizes, &format!("Code rates, {way}: {case}, TBS")))
    };
    assert_eq!(
        [tbs("MCS 11"), tbs("MCS 20")],
        [[2976.0, 2976.0], [6656.0, 6784.0]]
    );
    assert_eq!(
        ours(
            &study("lte64-tables"),
            "From 3 to 100 PRBs: per-mcs, highest rate"
        ),
        0.922
    );
    assert_eq!(
        ours(
            &study("leftover-prbs"),
            "Leftover PRBs: 30 MHz at 60 kHz, 38 PRBs, size 10"
        ),
        8.0
    );
}

#[test]
fn the_highway_has_the_published_curve() {
    // A quarter of the drops, so this allows a little more than the whole study needs.
    for figure in study("highway-prr --effort 0.25") {
        if let (Some(published), Some(ours)) =
            (figure["published"].as_f64(), figure["ours"].as_f64())
        {
            assert!((published - ours).abs() < 0.04, "{figure}");
        }
    }
}

#[test]
fn studies_with_curves_print_the_claim_and_write_a_plot() {
    let harness = Harness::new();
    for name in ["sci2-start", "ssb-combining"] {
        let ran = harness.pc5(&format!("study {name} --effort 0.01 -o plot.svg"));
        ran.says(0, &["Claim: ", "no figure published"]);
        assert!(
            std::fs::read_to_string(harness.path("plot.svg"))
                .unwrap()
                .contains("<circle")
        );
    }
    harness
        .pc5("study tdd-states -o plot.svg")
        .says(2, &["no curve"]);
}
