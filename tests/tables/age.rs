//! Expiry, staleness, and the copies on disk.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use serde_json::json;

use crate::{common::*, sidecar::*};

const FILE: &str = "vrps = [\"vrps.json\"]";

#[test]
fn records_expire_while_the_sidecar_runs() {
    let mut sidecar = Sidecar::new();
    sidecar.scratch.file("vrps.json", vrps(0).to_string());
    sidecar.start(FILE);
    let (mut file, soon) = (vrps(4), now() + 4);
    file["roas"][0]["expires"] = json!(now() - 10);
    file["roas"][1]["expires"] = json!(soon);
    file["roas"][2]["expires"] = json!(soon);
    // A repeat that lasts longer keeps its VRP.
    file["roas"][3] = json!({"asn": 1, "prefix": "10.0.2.0/24", "expires": soon + 1000});
    file["aspas"] = json!([{"customer": 1, "providers": [2], "expires": soon}]);
    sidecar.scratch.file("vrps.json", file.to_string());
    let counts = || Some(sidecar.status()).map(|status| json!([status["vrps"], status["aspas"]])).unwrap();
    eventually(counts, json!([2, 1]));
    eventually(counts, json!([1, 0]));
    assert!(now() > soon);
}

#[test]
fn a_file_that_is_25_hours_old_raises_an_alarm_and_follows_the_policy() {
    let mut sidecar = Sidecar::new();
    let mut file = vrps(3);
    file["metadata"] = json!({"generated": now() - 25 * 3600});
    sidecar.scratch.file("vrps.json", file.to_string());
    sidecar.start(FILE);
    sidecar
        .expect_alarm("stale-table", "vrps.json: its data is more than 1day old; its records still reject");
    sidecar.expect("vrps", 3);
    assert_eq!(sidecar.status()["sources"][0]["state"], "stale");

    sidecar.configure(&format!("{FILE}\nstale = \"drop\""));
    sidecar.expect("vrps", 0);
    sidecar.expect_alarm("stale-table", "dropped");
    sidecar.configure("vrps = [{ source = \"vrps.json\", max_age = \"26h\" }]\nstale = \"drop\"");
    sidecar.expect("vrps", 3);
    sidecar.expect_no_alarm();
}

#[test]
fn a_file_without_a_build_time_is_as_old_as_its_last_change() {
    let mut sidecar = Sidecar::new();
    let file = sidecar.scratch.file("vrps.json", vrps(1).to_string());
    let day_before = SystemTime::now() - Duration::from_secs(25 * 3600);
    fs::File::open(file).unwrap().set_modified(day_before).unwrap();
    sidecar.start(FILE);
    sidecar.expect_alarm("stale-table", "vrps.json");
    sidecar.scratch.file("vrps.json", vrps(1).to_string());
    sidecar.expect_no_alarm();
}

#[test]
fn a_restart_with_every_file_gone_or_broken_has_the_same_tables() {
    let mut sidecar = Sidecar::new();
    let mut file = vrps(3);
    file["roas"][2] = json!({"asn": 7, "prefix": "2001:db8::/32", "maxLength": 48});
    file["aspas"] = json!([{"customer": 1, "providers": [2]}]);
    sidecar.scratch.file("vrps.json", file.to_string());
    sidecar.scratch.file("records.toml", read_fixture("path-end.toml"));
    let slurm =
        json!({"slurmVersion": 1, "validationOutputFilters": {"prefixFilters": [{"prefix": "10.0.0.0/24"}]}});
    sidecar.scratch.file("slurm.json", slurm.to_string());
    let port = listener().1;
    let keys = format!(
        "{FILE}\npath_end = [\"records.toml\"]\nslurm = [\"slurm.json\"]\n[rtr]\nlisten = \"127.0.0.1:{port}\""
    );
    sidecar.start(&keys);
    sidecar.expect("vrps", 2);
    let records = sidecar.status()["path_end_records"].as_u64().unwrap();
    sidecar.wait_until_saved();
    sidecar.kill();

    fs::remove_file(sidecar.scratch.path("vrps.json")).unwrap();
    sidecar.scratch.file("records.toml", "[[path_end");
    sidecar.scratch.file("slurm.json", "");
    sidecar.start(&keys);
    sidecar.expect("path_end_records", records);
    assert_eq!(sidecar.alarms("bad-table").matches("last good contents stay").count(), 3);
    let served = ["--vrps", &format!("rtr://127.0.0.1:{port}")];
    let routes = "10.0.0.0/24 1\n10.0.1.0/24 2 1\n2001:db8:1::/48 7\n";
    assert_eq!(check(&served, routes).column("rov"), ["not-found", "valid", "valid"]);
    sidecar.expect("aspas", 1);
}

#[test]
fn a_damaged_copy_is_not_used_and_a_removed_source_leaves_none() {
    let mut sidecar = Sidecar::new();
    let file = sidecar.scratch.file("vrps.json", vrps(3).to_string());
    sidecar.start(FILE);
    sidecar.wait_until_saved();
    sidecar.kill();
    let folder = sidecar.scratch.path("state/tables");
    let copy = files_under(folder.as_ref()).remove(0);
    let bytes = fs::read(&copy).unwrap();
    assert!(bytes.starts_with(b"routewarden table 1 "));
    fs::write(&copy, &bytes[..bytes.len() - 16]).unwrap();
    fs::remove_file(file).unwrap();

    sidecar.start(FILE);
    assert_eq!(sidecar.status()["ready"], false);
    assert!(sidecar.daemon().log().contains("checksum"));
    sidecar.configure("vrps = []");
    eventually(|| copy.exists(), false);
}

#[test]
fn a_copy_that_cannot_be_written_raises_an_alarm_and_stops_nothing() {
    let mut sidecar = Sidecar::new();
    fs::create_dir(sidecar.scratch.path("state")).unwrap();
    sidecar.scratch.file("state/tables", "in the way");
    sidecar.scratch.file("vrps.json", vrps(3).to_string());
    sidecar.start(FILE);
    sidecar.expect_alarm("cannot-save", "vrps.json");
    sidecar.expect("vrps", 3);
}
