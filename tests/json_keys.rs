//! The keys of the JSON output are a promise. Commands that need more setting up are held to theirs
//! where they are tested, and those of a running sidecar print the API's messages.

mod common;

use common::*;

fn json(line: &str) -> Outcome {
    run(&Vec::from_iter(line.split(' ').chain(["--format=json"])), "")
}

#[test]
fn check_and_diff_keep_their_keys() {
    let [vrps, records, routes] = ["vrps.json", "path-end.toml", "routes.txt"].map(fixture);
    json(&format!("check --vrps {vrps} --path-end {records} {routes}")).keeps_keys("check");
    json(&format!("check --vrps {vrps} --summary {routes}")).keeps_keys("check-summary");
    let scratch = Scratch::new();
    let old = scratch.file("20250101.csv", "ASN,IP Prefix,Max Length\nAS1,10.0.0.0/16,24\n");
    let new =
        scratch.file("20250102.csv", "ASN,IP Prefix,Max Length\nAS2,10.0.0.0/8,8\nAS1,10.0.1.0/24,24\n");
    json(&format!("diff {}", scratch.path(""))).keeps_keys("diff-folder");
    let routes = scratch.file("routes", "10.0.0.0/16 1\n");
    json(&format!("diff {old} {new} --routes {routes} --ranges")).keeps_keys("diff");
}

#[test]
fn simulate_and_study_keep_their_keys() {
    let figures = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/scenarios/figures.jsonl");
    json(&format!("simulate {figures}")).keeps_keys("simulate");
    json(&format!("simulate {figures} --summary")).keeps_keys("simulate-summary");
    json("study --trials=3 --adoption=5% --policy=bgp,rov").keeps_keys("study");
    json("study --trials=3 --vantage-points=largest:40").keeps_keys("study-vantage-points");
}
