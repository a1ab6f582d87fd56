//! ASPA verification in `check`.

use serde_json::{Value, json};

use crate::common::*;

fn verdicts(file: Value, options: &[&str], routes: &str) -> Vec<String> {
    let scratch = Scratch::new();
    check(&[&["--vrps", &scratch.file("vrps.json", file.to_string())], options].concat(), routes)
        .column("aspa")
}

#[test]
#[ignore = "needs ../shared"]
fn every_published_case_gives_its_verdict() {
    let folder = shared("data/aspa");
    let mut count = 0;
    for file in files_under(&folder) {
        let file: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        for set in file["sets"].as_array().unwrap() {
            let aspas = set["aspas"].as_object().unwrap().iter();
            let aspas: Vec<_> =
                aspas.map(|(customer, all)| json!({"customer": customer, "providers": all})).collect();
            for case in set["cases"].as_array().unwrap() {
                let path: Vec<_> = case["path"].as_array().unwrap().iter().map(Value::to_string).collect();
                let senders =
                    if case["direction"] == "upstream" { &["customer", "peer"][..] } else { &["provider"] };
                for sender in senders {
                    let route = format!("10.0.0.0/8 {}", path.join(" "));
                    let found =
                        verdicts(json!({"roas": [], "aspas": aspas}), &["--relationship", sender], &route);
                    assert_eq!(found, [case["expected"].as_str().unwrap()], "{case}");
                }
                count += 1;
            }
        }
    }
    assert_eq!(count, 47);
}

#[test]
fn every_spelling_gives_the_same_table() {
    for file in [
        json!({"aspas": [{"customer": 1, "providers": [0, 5]}]}),
        json!({"aspas": [{"customer": "as1", "providers": ["AS5"]}]}),
        json!({"aspas": [{"customer_asid": "1", "providers": [{"asid": 5}]}]}),
        json!({"provider_authorizations": {
            "ipv4": [{"customer_asid": 1, "providers": [0]}], "ipv6": [{"customer_asid": 1, "providers": [5]}]}}),
    ] {
        let mut file = file;
        file["roas"] = json!([]);
        let routes = "10.0.0.0/8 5 1\n10.0.0.0/8 6 1\n10.0.0.0/8 9 0 1\n10.0.0.0/8 6 2\n";
        assert_eq!(
            verdicts(file, &["--relationship", "peer"], routes),
            ["valid", "invalid", "invalid", "unknown"]
        );
    }
}

#[test]
fn an_aspa_tags_by_default_and_never_stands_in_for_a_path_end_record() {
    let scratch = Scratch::new();
    let file = json!({"roas": [], "aspas": [{"customer": 1, "providers": [5], "expires": 1000}]});
    let options = ["--vrps", &scratch.file("vrps.json", file.to_string()), "--relationship", "customer"];
    let route = check(&options, "10.0.0.0/8 6 1").objects().remove(0);
    assert_eq!([&route["aspa"], &route["path_end"], &route["action"]], ["invalid", "not-found", "tag"]);
    assert_eq!(
        check(&[&options[..], &["--at", "1001"]].concat(), "10.0.0.0/8 6 1").column("aspa"),
        ["unknown"]
    );
}

#[test]
fn a_bad_aspa_refuses_the_file_with_its_line() {
    let scratch = Scratch::new();
    let file =
        scratch.file("vrps.json", "{\"roas\": [],\n\"aspas\": [{\"customer\": 1, \"providers\": [\"x\"]}]}");
    check(&["--vrps", &file], "").assert_refused(&["line 2", "provider"]);
}
