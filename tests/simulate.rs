//! `simulate` on scenarios with known outcomes, and on bad ones.

mod common;

use std::path::Path;

use common::*;
use serde_json::{Value, json};

/// Compares every scenario with its `expected`, which the program does not get.
fn assert_expected(folder: &Path) {
    let mut compared = 0;
    for file in files_under(folder)
        .into_iter()
        .filter(|file| file.extension().is_some_and(|extension| extension == "jsonl"))
    {
        let text = std::fs::read_to_string(&file).expect("a scenario file");
        let scenarios = text.lines();
        let mut scenarios: Vec<Value> =
            scenarios.map(|line| serde_json::from_str(line).expect("a scenario")).collect();
        let expected: Vec<Value> = scenarios
            .iter_mut()
            .map(|scenario| json!({"name": scenario["name"], "outcomes": scenario["expected"].take()}))
            .collect();
        let input: String = scenarios.iter().map(|scenario| format!("{scenario}\n")).collect();
        let found = run(&["simulate", "--format", "json", "-"], input).objects();
        assert_eq!(found.len(), expected.len());
        found.iter().zip(&expected).for_each(|(found, expected)| assert_eq!(found, expected));
        compared += found.len();
    }
    assert!(compared > 100);
}

#[test]
fn our_scenarios_give_their_expected_outcomes() {
    assert_expected(&Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/scenarios"));
}

#[test]
fn the_shared_scenarios_give_their_expected_outcomes() {
    if let Some(folder) = shared("scenarios") {
        assert_expected(&folder);
    }
}

const SMALL: &str = r#"{"name":"small","provider_customer":[[1,2],[1,3],[1,4]],"policies":{"4":"rovpp-v1"},"roas":[{"prefix":"10.0.0.0/16","max_length":16,"asn":2}],"announcements":[{"from":2,"prefix":"10.0.0.0/16","as_path":[2]},{"from":3,"prefix":"10.0.3.0/24","as_path":[3]}],"victim":2,"attacker":3,"probe":"10.0.3.1"}"#;

#[test]
fn a_summary_counts_the_outcomes() {
    let summary = run(&["simulate", "--summary", "--format", "json", "-"], SMALL).text();
    assert_eq!(summary, "{\"name\":\"small\",\"victim\":1,\"attacker\":2,\"dropped\":1}\n");
}

#[test]
fn a_bad_scenario_is_refused_with_its_line_and_cause() {
    for (good, bad, parts) in [
        ("rovpp-v1", "rovpp-v9", ["\"rovpp-v9\"", "\"rovpp-v2a\""]),
        ("\"from\":3", "\"from\":9", ["\"AS9\"", "no link"]),
        ("[1,4]", "[2,1]", ["\"AS2\"", "two ways"]),
        ("\"max_length\":16", "\"max_length\":8", ["\"8\"", "from 16 to 32"]),
        ("policies", "polices", ["polices", "policies"]),
    ] {
        let scratch = Scratch::new();
        let file = scratch.file("bad.jsonl", format!("{SMALL}\n{}\n", SMALL.replace(good, bad)));
        run(&["simulate", &file], "").assert_refused(&["bad.jsonl", "line 2", parts[0], parts[1]]);
    }
}
