//! SLURM files, in `check` and in a running sidecar.

use serde_json::{Value, json};

use crate::{common::*, sidecar::*};

fn slurm(version: u32, filters: Value, assertions: Value) -> String {
    let file = json!({"slurmVersion": version, "validationOutputFilters": filters, "locallyAddedAssertions": assertions});
    format!("{file:#}")
}

#[test]
fn filters_remove_what_matches_all_their_parts_and_never_an_assertion() {
    let scratch = Scratch::new();
    let vrps = "asn,prefix\n1,10.0.0.0/8\n1,10.1.0.0/24\n2,11.0.0.0/8\n3,12.0.0.0/16\n4,12.1.0.0/16\n";
    let filters = json!([{"prefix": "10.1.0.0/16"}, {"asn": 2}, {"prefix": "12.0.0.0/8", "asn": 3}]);
    let added = json!([{"asn": 2, "prefix": "13.0.0.0/8", "maxPrefixLength": 9, "comment": "ours"}]);
    let file = slurm(1, json!({"prefixFilters": filters}), json!({"prefixAssertions": added}));
    let options = ["--vrps", &scratch.file("vrps.csv", vrps), "--slurm", &scratch.file("slurm.json", file)];
    let routes = "10.0.0.0/8 1\n10.1.0.0/24 1\n11.0.0.0/8 2\n12.0.0.0/16 3\n12.1.0.0/16 4\n13.0.0.0/9 2\n";
    assert_eq!(
        check(&options, routes).column("rov"),
        ["valid", "invalid-length", "not-found", "not-found", "valid", "valid"]
    );
}

#[test]
fn version_2_filters_and_asserts_aspas() {
    let scratch = Scratch::new();
    let aspas = json!([1, 2, 3].map(|customer| json!({"customer": customer, "providers": [5]})));
    let vrps = scratch.file("vrps.json", json!({"roas": [], "aspas": aspas}).to_string());
    let filters = json!({"aspaFilters": [{"customerAsn": 1}, {"customerAsid": 2}]});
    let added = json!({"aspaAssertions": ([2, 3].map(|customer| json!({"customerAsn": customer, "providerAsns": [6]})))});
    let judge = |version| {
        let file = scratch.file("slurm.json", slurm(version, filters.clone(), added.clone()));
        let routes = ["6 1", "5 2", "6 2", "5 3", "6 3"].map(|path| format!("10.0.0.0/8 {path}\n")).concat();
        check(&["--vrps", &vrps, "--slurm", &file, "--relationship", "peer"], routes)
    };
    assert_eq!(judge(2).column("aspa"), ["unknown", "invalid", "valid", "valid", "valid"]);
    judge(1).assert_refused(&["slurm.json", "\"slurmVersion\": 2"]);
}

#[test]
fn a_file_that_departs_from_the_rfc_is_refused_with_the_cause() {
    let scratch = Scratch::new();
    let filter = |filter: Value| slurm(1, json!({"prefixFilters": [filter]}), json!({}));
    let too_short = json!({"prefixAssertions": [{"asn": 1, "prefix": "10.0.0.0/8", "maxPrefixLength": 7}]});
    for (file, parts) in [
        (filter(json!({"comment": "all"})), &["line ", "\"prefix\", \"asn\" or both"][..]),
        (filter(json!({"prefx": "10.0.0.0/8", "asn": 1})), &["line ", "did you mean \"prefix\""]),
        (slurm(1, json!({}), too_short), &["line ", "\"7\""]),
        (slurm(3, json!({}), json!({})), &["is 3"]),
        ("{}".into(), &["slurmVersion"]),
    ] {
        check(&["--slurm", &scratch.file("slurm.json", file)], "").assert_refused(parts);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_published_files_load_unless_their_keys_are_not_base64() {
    let folder = shared("data/slurm");
    let judge = |name: &str, route| check(&["--slurm", folder.join(name).to_str().unwrap()], route);
    assert_eq!(judge("stayrtr.json", "2001:db8::/48 64496").column("rov"), ["valid"]);
    assert_eq!(judge("stayrtr-small.json", "10.2.0.0/26 65002").column("rov"), ["valid"]);
    assert_eq!(judge("rpki-rs-full-v2-aspa.json", "10.0.0.0/8 9 64497 64496").column("aspa"), ["valid"]);
    judge("routinator-full.json", "").assert_refused(&["line ", "<some base64 SKI>", "not base64"]);
}

#[test]
fn a_sidecar_follows_its_files_and_keeps_the_last_set_that_does_not_overlap() {
    let mut sidecar = Sidecar::new();
    let filter = |prefix: &str| slurm(1, json!({"prefixFilters": [{"prefix": prefix}]}), json!({}));
    sidecar.scratch.file("vrps.json", vrps(8).to_string());
    sidecar.scratch.file("a.json", filter("10.0.0.0/24"));
    sidecar.scratch.file("b.json", filter("10.0.1.0/24"));
    sidecar.start("vrps = [\"vrps.json\"]\nslurm = [\"a.json\", \"b.json\"]");
    sidecar.expect("vrps", 6);
    sidecar.scratch.file("b.json", filter("10.0.0.0/22"));
    sidecar.expect_alarm("bad-table", "must not overlap");
    sidecar.expect("vrps", 6);
    // The validator's news must not wait for the operator.
    sidecar.scratch.file("vrps.json", vrps(9).to_string());
    sidecar.expect("vrps", 7);
    sidecar.scratch.file("b.json", filter("10.0.4.0/22"));
    sidecar.expect("vrps", 4);
    sidecar.expect_no_alarm();
}
