//! `routewarden diff`. The case studies are those of Heilman et al., "From the Consent of the Routed".
#![allow(clippy::unwrap_used)]

mod common;

use common::{case_studies::*, *};
use serde_json::{Value, json};

fn diff(old: &str, new: &str, routes: &str, options: &[&str]) -> Outcome {
    let scratch = Scratch::new();
    let (old, new) = (scratch.file("old.csv", csv(old)), scratch.file("new.csv", csv(new)));
    let with_routes: &[&str] = if routes.is_empty() { &[] } else { &["--routes", "-"] };
    run(&[&["diff", &old, &new], with_routes, options].concat(), routes)
}

fn object(old: &str, new: &str, routes: &str, options: &[&str]) -> Value {
    diff(old, new, routes, &[&["--format", "json"], options].concat()).objects().remove(0)
}

fn counts(to_invalid: u128, to_not_found: u128, addresses: u128) -> Value {
    json!({
        "valid_to_invalid": to_invalid.to_string(),
        "valid_to_not_found": to_not_found.to_string(),
        "newly_covered_addresses": addresses.to_string(),
    })
}

/// The rows of a table for people, with one space between the words.
fn rows(outcome: Outcome) -> Vec<String> {
    outcome.text().lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn case_study_1_a_new_roa_makes_the_routes_of_others_invalid() {
    let routes =
        "173.251.0.0/17 1 6128\n173.251.91.0/24 1 53725\n173.251.54.0/24 1 13599\n173.251.200.0/24 1 7\n";
    let hit = |prefix, origin| json!({"prefix": prefix, "origin": origin, "from": "not-found", "to": "invalid-origin"});
    let expected = json!({
        "added": 1, "removed": 0, "ipv4": counts(0, 0, 1 << 15), "ipv6": counts(0, 0, 0),
        "routes": [hit("173.251.91.0/24", 53725), hit("173.251.54.0/24", 13599)],
    });
    assert_eq!(object("", MISCONFIGURED, routes, &[]), expected);
}

#[test]
fn case_study_2_a_deleted_roa_under_a_covering_one() {
    let (old, route) = (format!("{DELETED}{COVERING}"), "79.139.96.0/24 1 51813\n");
    let found = object(&old, COVERING, route, &[]);
    assert_eq!(found["ipv4"], counts(1, 0, 0));
    assert_eq!(
        found["routes"],
        json!([{"prefix": "79.139.96.0/24", "origin": 51813, "from": "valid", "to": "invalid-origin"}])
    );
    let table = rows(diff(&old, COVERING, route, &[]));
    let row = "valid-to-invalid 79.139.96.0/24 24 AS51813 removed 79.139.96.0/24-24 AS51813 79.139.96.0/19-20 AS43782 1";
    assert!(table.contains(&row.to_string()), "{table:#?}");
}

#[test]
fn case_study_3_an_overwritten_certificate() {
    let found = object(OVERWRITTEN, OVERWRITING, "196.6.174.0/23 1 37688\n", &[]);
    assert_eq!((&found["ipv4"], &found["ipv6"]), (&counts(0, 1, 0), &counts(0, 0, 1 << 96)));
    assert_eq!(found["routes"][0]["to"], "not-found");
}

#[test]
fn case_study_4_a_whole_trust_anchor_goes() {
    let found = object(&(lacnic() + COVERING), COVERING, "", &[]);
    assert_eq!((&found["removed"], &found["ipv4"]), (&json!(4217), &counts(0, 4217, 0)));
}

#[test]
fn a_17_with_max_length_22_counts_63_prefixes() {
    assert_eq!(object("AS1,10.0.0.0/17,22,a\n", "", "", &[])["ipv4"], counts(0, 63, 0));
}

#[test]
fn a_shorter_max_length_downgrades_only_the_lengths_that_it_gives_up() {
    let found = object("AS1,2001:db8::/32,48,a\n", "AS1,2001:db8::/32,46,a\n", "", &["--ranges"]);
    assert_eq!(found["ipv6"], counts((1 << 15) + (1 << 16), 0, 0));
    let [range] = &found["ranges"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!((&range["min_length"], &range["max_length"]), (&json!(47), &json!(48)));
}

#[test]
fn the_worst_comes_first_and_real_routes_before_all() {
    let (old, new) = (format!("{OVERWRITTEN}{DELETED}{COVERING}"), format!("{COVERING}{MISCONFIGURED}"));
    let order = |routes| {
        let firsts = rows(diff(&old, &new, routes, &[])).into_iter();
        firsts
            .filter_map(|row| Some(row.split(' ').next().filter(|word| word.contains("-to-"))?.to_string()))
            .collect::<Vec<_>>()
    };
    assert_eq!(order(""), ["valid-to-invalid", "not-found-to-invalid", "valid-to-not-found"]);
    assert_eq!(order("196.6.174.0/23 37688\n")[0], "valid-to-not-found");
}

#[test]
fn only_limits_the_counts_and_the_routes() {
    let old = "AS1,10.0.0.0/16,24,a\nAS2,10.1.0.0/16,16,a\n";
    let routes = "10.0.1.0/24 1\n10.0.200.0/24 1\n10.1.0.0/16 2\n";
    for (only, pairs, prefix) in [("10.0.0.0/22", 7, "10.0.1.0/24"), ("AS2", 1, "10.1.0.0/16")] {
        let found = object(old, "", routes, &["--only", only]);
        assert_eq!(found["ipv4"], counts(0, pairs, 0));
        assert_eq!((&found["routes"][0]["prefix"], &found["routes"][1]), (&json!(prefix), &Value::Null));
    }
}

#[test]
fn a_planned_roa_can_be_tested_by_exit_status() {
    let code = |old, routes| diff(old, MISCONFIGURED, routes, &["--fail-on-downgrade"]).code;
    assert_eq!(code("", ""), Some(1));
    assert_eq!(code("", "173.251.91.0/24 53725\n"), Some(1));
    assert_eq!(code("", "173.251.91.0/24 6128\n"), Some(0));
    assert_eq!(code(MISCONFIGURED, ""), Some(0));
}

#[test]
fn a_folder_is_compared_in_the_order_of_its_dates() {
    let (folder, elsewhere) = (Scratch::new(), Scratch::new());
    folder.file("c-2013-12-19.csv", csv(&(lacnic() + COVERING)));
    folder.file("b-2013-12-20.csv.gz", gzip(csv(COVERING).as_bytes()));
    folder.file("a-2013-12-21.csv", csv(&(lacnic() + COVERING)));
    let plot = elsewhere.path("plot.svg");
    let steps = run(&["diff", &folder.path(""), "--format", "json", "--svg", &plot], "").objects();
    let ipv4: Vec<_> = steps.iter().map(|step| step["ipv4"].clone()).collect();
    assert_eq!(ipv4, [counts(0, 4217, 0), counts(0, 0, 4217 * 256)]);
    assert!(std::fs::read_to_string(plot).unwrap().contains("4217 IPv4 pairs from valid to not-found"));
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    diff("AS1,10.0.0.0/33,33,a\n", "", "", &[]).assert_refused(&["old.csv", "line 2"]);
    diff("", "", "", &["--svg", "/nonexistent/a.svg"]).assert_refused(&["cannot write"]);
    let scratch = Scratch::new();
    let file = scratch.file("one.csv", csv(""));
    run(&["diff", &scratch.path("")], "").assert_refused(&["fewer than two"]);
    assert_eq!(run(&["diff", &file], "").code, Some(2));
}

#[test]
fn the_picture_in_the_docs_is_what_the_command_draws() {
    let (scratch, docs) = (Scratch::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/docs/case-study-1.svg"));
    let routes = "173.251.0.0/17 6128\n173.251.91.0/24 53725\n173.251.54.0/24 13599\n";
    diff("", MISCONFIGURED, routes, &["--svg", &scratch.path("drawn.svg")]).text();
    let [drawn, shown] =
        [&scratch.path("drawn.svg"), docs].map(|path| std::fs::read_to_string(path).unwrap());
    assert_eq!(drawn, shown);
}

#[test]
#[ignore = "needs ../shared"]
fn the_snapshots_of_july_2025_differ_by_9_added_and_6_removed() {
    let folder = shared("data/vrp");
    let [old, new] = ["093135", "100145"]
        .map(|time| format!("{}/rpki-client-20250720T{time}Z.json.bz2", folder.display()));
    let found = run(&["diff", &old, &new, "--format", "json"], "").objects().remove(0);
    assert_eq!((&found["added"], &found["removed"]), (&json!(9), &json!(6)));
}
