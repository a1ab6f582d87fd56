//! Signed path-end records: the commands, the repository, and a sidecar that syncs.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::{Value, json};

use crate::{common::*, sidecar::*};

/// AS1 and AS2 have keys in the RPKI. A third key claims to be AS1's.
struct World {
    scratch: Scratch,
    rpki: String,
}

fn path_end(args: &[&str]) -> Outcome {
    run(&[&["path-end"], args].concat(), "")
}

impl World {
    fn new() -> World {
        let scratch = Scratch::new();
        let mut keys = Vec::new();
        for (name, asn) in [("as1", "1"), ("as2", "2"), ("stranger", "1")] {
            let pin = path_end(&["keygen", "--asn", asn, "--output", &scratch.path(name)]).stdout;
            keys.push(json!({"asn": asn, "pubkey": pin.split('"').nth(1).unwrap()}));
            scratch.file(&format!("{name}.pin"), pin);
        }
        let rpki = scratch.file("rpki.json", json!({"roas": [], "bgpsec_keys": keys[..2]}).to_string());
        World { scratch, rpki }
    }

    /// A record for AS1 that lists one neighbour.
    fn sign(&self, key: &str, neighbor: u32, options: &[&str]) -> String {
        let record =
            self.scratch.file("record.toml", format!("[[path_end]]\norigin = 1\nneighbors = [{neighbor}]\n"));
        path_end(&[&["sign", "--key", &self.scratch.path(&format!("{key}.key")), &record], options].concat())
            .text()
    }

    fn withdrawal(&self, options: &[&str]) -> Outcome {
        path_end(&[&["withdraw", "--asn", "1", "--key", &self.scratch.path("as1.key")], options].concat())
    }

    fn bad_records(&self) -> [(String, &'static str); 5] {
        [
            (self.sign("stranger", 666, &[]), "is unknown"),
            (self.sign("as2", 666, &[]), "belongs to another AS, AS2"),
            (self.sign("as1", 4_000_000_007, &[]).replace("4000000007", "666"), "altered"),
            (self.sign("as1", 666, &["--at", &(now() + 3600).to_string()]), "in the future"),
            (self.sign("as1", 666, &["--at", "2020-01-01T00:00:00Z"]), "expired at 2020-03-31"),
        ]
    }

    /// A repository and its URL.
    fn serve(&self, name: &str, options: &[&str]) -> (Daemon, String) {
        let state = self.scratch.path(name);
        let args =
            ["path-end", "serve", "--listen", "127.0.0.1:0", "--vrps", &self.rpki, "--state-dir", &state];
        let daemon = Daemon::start(&[&args, options].concat(), format!("{state}.log"));
        let url = || Some(daemon.log().split_once("serving on ")?.1.split_once('\n')?.0.to_string());
        eventually(|| url().is_some(), true);
        let url = url().unwrap();
        (daemon, url)
    }

    fn publish(&self, signed: &str, url: &str) -> Outcome {
        path_end(&["publish", "--to", url, &self.scratch.file("signed.json", signed)])
    }

    /// The verdicts on routes from AS1 by way of AS7 and AS8.
    fn judge(&self, source: &str) -> Vec<String> {
        check(&["--vrps", &self.rpki, "--path-end", source], "10.0.0.0/8 7 1\n10.0.0.0/8 8 1\n")
            .column("path_end")
    }
}

#[test]
fn a_key_is_private_and_is_never_overwritten() {
    let world = World::new();
    let key = world.scratch.path("as1.key");
    let before = fs::read(&key).unwrap();
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    path_end(&["keygen", "--asn", "1", "--output", &world.scratch.path("as1")])
        .assert_refused(&["exists already"]);
    assert_eq!(fs::read(&key).unwrap(), before);
}

#[test]
fn verify_and_check_take_a_good_record_and_name_the_fault_of_each_bad_one() {
    let world = World::new();
    let verify = |signed: &str, keys: &[&str]| {
        path_end(
            &[&["verify", "--format", "json", &world.scratch.file("signed.json", signed)], keys].concat(),
        )
    };
    let rpki = ["--vrps", &world.rpki];
    let saved_on_windows = format!("\u{feff}{}", world.sign("as1", 7, &[]).replace('\n', "\r\n"));
    assert_eq!(verify(&saved_on_windows, &rpki).keeps_keys("path-end-verify").objects()[0]["valid"], true);
    assert_eq!(world.judge(&world.scratch.path("signed.json")), ["valid", "invalid"]);
    for (signed, reason) in world.bad_records() {
        let outcome = verify(&signed, &rpki);
        assert!(outcome.code == Some(1) && outcome.stdout.contains(reason), "{outcome:?}");
        let options = ["--path-end", &world.scratch.path("signed.json"), "--at", &now().to_string()];
        check(&[&rpki[..], &options].concat(), "").assert_refused(&["AS1", reason]);
    }
    let pin = format!("AS1={}", world.scratch.path("stranger.pub"));
    assert_eq!(verify(&world.sign("stranger", 7, &[]), &["--pin", &pin]).code, Some(0));

    let no_keys = json!({"slurmVersion": 1, "validationOutputFilters": {"bgpsecFilters": [{"asn": 1}]}});
    let slurm = ["--slurm", &world.scratch.file("slurm.json", no_keys.to_string())];
    assert!(verify(&saved_on_windows, &[rpki, slurm].concat()).stdout.contains("is unknown"));
}

#[test]
fn a_repository_takes_only_what_verifies_and_is_newer_even_after_a_restart() {
    let world = World::new();
    let (old, new) = (world.sign("as1", 7, &[]), world.sign("as1", 8, &[]));
    let (daemon, url) = world.serve("repository", &[]);
    for (signed, reason) in world.bad_records() {
        world.publish(&signed, &url).assert_refused(&["AS1", reason]);
    }
    assert_eq!(world.judge(&url), ["not-found", "not-found"]);
    [&old, &new, &new].into_iter().for_each(|signed| _ = world.publish(signed, &url).text());
    drop(daemon);

    let (_daemon, url) = world.serve("repository", &[]);
    world.publish(&old, &url).assert_refused(&["replay"]);
    assert_eq!(world.judge(&url), ["invalid", "valid"]);
    world.withdrawal(&["--at", &(now() - 60).to_string(), "--to", &url]).assert_refused(&["replay"]);
    world.withdrawal(&["--to", &url]).text();
    world.publish(&new, &url).assert_refused(&["replay"]);
    assert_eq!(world.judge(&url), ["not-found", "not-found"]);
    world.publish(&new, &format!("{url}elsewhere")).assert_refused(&["404"]);
}

#[test]
fn a_sidecar_takes_the_newest_of_several_repositories_one_of_them_on_tls() {
    let world = World::new();
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_string()]).unwrap();
    let ca = world.scratch.file("tls.pem", identity.cert.pem());
    let tls = [
        "--tls-certificate",
        &ca,
        "--tls-key",
        &world.scratch.file("tls.key", identity.signing_key.serialize_pem()),
    ];
    let ((_first, plain), (_second, secure)) = (world.serve("first", &[]), world.serve("second", &tls));
    world.publish(&world.sign("as1", 7, &[]), &plain).text();
    let mut sidecar = Sidecar::new();
    sidecar.start(&format!(
        "vrps = [{:?}]\npath_end = [{plain:?}, {{ source = {secure:?}, ca = {ca:?} }}]",
        world.rpki
    ));
    sidecar.expect("path_end_records", 1);

    world.withdrawal(&["--to", &secure, "--tls-ca", &ca]).text();
    sidecar.daemon().hurry();
    sidecar.expect("path_end_records", 0);
    world.publish(&world.sign("as1", 8, &[]), &plain).text();
    sidecar.daemon().hurry();
    sidecar.expect("path_end_records", 1);
}

#[test]
fn a_sidecar_never_goes_back_to_an_older_record_even_after_a_restart() {
    let (world, mut sidecar) = (World::new(), Sidecar::new());
    let keys =
        format!("path_end = [\"as1.json\"]\n{}", fs::read_to_string(world.scratch.path("as1.pin")).unwrap());
    let old = world.sign("as1", 7, &[]);
    sidecar.scratch.file("as1.json", &old);
    sidecar.start(&keys);
    sidecar.expect("path_end_records", 1);
    sidecar.scratch.file("as1.json", world.withdrawal(&[]).text());
    sidecar.expect("path_end_records", 0);
    sidecar.wait_until_saved();
    sidecar.kill();
    sidecar.scratch.file("as1.json", &old);
    sidecar.start(&keys);
    sidecar.expect_alarm("record-refused", "replay");
    sidecar.expect("path_end_records", 0);

    sidecar.kill();
    sidecar.scratch.file("state/signed-records", "routewarden signed-records 9 \n{}");
    let outcome = run(&["run", "--config", &sidecar.scratch.path("policy.toml")], "");
    outcome.assert_refused(&["signed-records", "format \"9\""]);
}

#[test]
fn a_record_goes_with_its_key_with_its_source_and_when_it_expires() {
    let (world, mut sidecar) = (World::new(), Sidecar::new());
    let rpki = fs::read_to_string(&world.rpki).unwrap();
    let keys = |files| format!("vrps = [\"rpki.json\"]\npath_end = [{files}]");
    sidecar.scratch.file("rpki.json", &rpki);
    sidecar.scratch.file("as1.json", world.sign("as1", 7, &[]));
    sidecar.start(&keys("\"as1.json\""));
    sidecar.expect("path_end_records", 1);
    sidecar.scratch.file("rpki.json", vrps(0).to_string());
    sidecar.expect("path_end_records", 0);
    sidecar.scratch.file("rpki.json", &rpki);
    sidecar.expect("path_end_records", 1);
    sidecar.configure(&keys(""));
    sidecar.expect("path_end_records", 0);
    sidecar.configure(&keys("\"as1.json\""));
    sidecar.expect("path_end_records", 1);
    sidecar.scratch.file("as1.json", world.sign("as1", 7, &["--valid-for", "2s"]));
    sidecar.expect("path_end_records", 0);
    sidecar.expect_alarm("record-refused", "expired");
}

#[test]
fn a_draft_lists_each_neighbour_seen_and_a_record_is_tried_on_the_routes() {
    let scratch = Scratch::new();
    let routes =
        scratch.file("routes.txt", "10.0.0.0/8 9 7 1 1\n10.0.0.0/8 8 1\n11.0.0.0/8 6 1 5\n12.0.0.0/8 4 3\n");
    let draft = scratch.file("draft.toml", path_end(&["draft", "--asn", "1", &routes]).text());
    let proposed = path_end(&["draft", "--asn", "1", "--format", "json", &routes])
        .keeps_keys("path-end-draft")
        .objects()
        .remove(0);
    assert_eq!(proposed["path_end"][0]["neighbors"], json!([6, 7, 8]));
    assert!(path_end(&["draft", "--record", &draft, &routes]).text().contains("rejects nothing"));

    let forgetful =
        scratch.file("record.toml", "[[path_end]]\norigin = 1\nneighbors = [6, 7]\ntransit = false\n");
    let outcome = path_end(&["draft", "--record", &forgetful, "--format", "json", &routes])
        .keeps_keys("path-end-draft-record");
    let path = |line| serde_json::from_str::<Value>(line).unwrap()["as_path"].clone();
    assert_eq!(outcome.stdout.lines().map(path).collect::<Vec<_>>(), ["8 1", "6 1 5"]);
    outcome.assert_refused(&["would reject 2"]);
    path_end(&["draft", "--asn", "99", &routes]).assert_refused(&["no neighbour of AS99"]);
}
