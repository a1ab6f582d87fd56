//! The routes in what routers and archives' tools print. The lab tests the listings of real routers.
#![allow(clippy::unwrap_used)]

mod common;

use common::*;

fn routes(file: &str) -> Vec<String> {
    let found = check(&["--asn=64500"], file).objects();
    found
        .iter()
        .map(|it| format!("{} {}", it["prefix"].as_str().unwrap(), it["as_path"].as_str().unwrap()))
        .collect()
}

#[test]
fn each_sample_gives_the_same_routes_and_no_withdrawal() {
    let samples = files_under(fixture("routes").as_ref());
    assert!(samples.len() >= 10);
    for sample in samples {
        let mut found = routes(&std::fs::read_to_string(&sample).unwrap());
        found.sort();
        let expected = ["10.0.0.0/16 2 1", "10.0.0.0/16 3 3 1", "10.0.5.0/24 2 666", "2001:db8::/32 2 {7,8}"];
        assert_eq!(found, expected, "{}", sample.display());
    }
}

#[test]
fn every_command_reads_them() {
    let scratch = Scratch::new();
    let none = scratch.file("none.json", r#"{"roas": []}"#);
    let vrps = scratch.file("vrps.csv", "asn,prefix\n1,10.0.0.0/16\n");
    let policy = scratch.file("policy.toml", "asn = 64500\n[tables]\nvrps = ['vrps.csv']");
    for sample in files_under(fixture("routes").as_ref()) {
        let sample = sample.to_str().unwrap();
        let output = |words: &[&str]| {
            let outcome = run(&[words, &[sample, "--format=json"]].concat(), "");
            assert_eq!(outcome.code, Some(0), "{sample}: {outcome:?}");
            outcome.stdout
        };
        assert!(output(&["diff", &none, &vrps, "--routes"]).contains("10.0.5.0/24"), "{sample}");
        assert!(output(&["dry-run", "--config", &policy, "--overrides"]).contains("10.0.5.0/24"), "{sample}");
        assert!(!output(&["replay", "--config", &policy]).contains("10.0.9.0/24"), "{sample}");
    }
}

#[test]
fn a_withdrawal_hides_no_hijack_and_ends_its_own_peer_s() {
    let scratch = Scratch::new();
    scratch.file("vrps.csv", "asn,prefix\n1,10.0.0.0/16\n");
    let policy = scratch.file("policy.toml", "asn = 64500\n[tables]\nvrps = ['vrps.csv']");
    let hijacks = |withdrawing: &str| {
        let lines =
            "A|1700000000|192.0.2.2|2|10.0.0.0/16|2 1|IGP\nA|1700000000|192.0.2.2|2|10.0.5.0/24|2 666|IGP\n";
        let file = scratch.file("routes", format!("{lines}W|1700000001|{withdrawing}|10.0.5.0/24||\n"));
        run(&["dry-run", "--config", &policy, "--hijacks", "--format=json", &file], "")
            .objects_despite("announcements")
            .len()
    };
    assert_eq!([hijacks("192.0.2.3|3"), hijacks("192.0.2.2|2")], [1, 0]);
    assert_eq!(routes("type,prefix,as_path\nW,10.0.0.0/8,\nA,11.0.0.0/8,1\n"), ["11.0.0.0/8 1"]);
}

#[test]
fn a_file_that_is_not_known_gets_a_list_of_those_that_are() {
    for file in
        ["inet.0: 5 destinations, 5 routes\n", "{\"warning\": \"no BGP\"}", "[{\"asn\": 1}]", "\u{1}\0\u{2}"]
    {
        check(&[], file).assert_refused(&["MRT", "BIRD, FRR and GoBGP", "bgpdump -m", "RIS Live"]);
    }
}

#[test]
fn a_listing_that_is_damaged_is_refused() {
    let cisco = read_fixture("routes/cisco.txt");
    let squeezed = cisco.replace("    0 2 666", "0 2 666").replace("   ", " ").replace("  ", " ");
    for (file, cause) in [
        (cisco[..cisco.find("66 i").unwrap()].to_string(), "cut short"),
        (squeezed, "line"),
        (cisco.replace(" *>  10.0.5.0", " --More-- 10.0.5.0"), "not a row"),
        (cisco.replace(" *>  10.0.5.0", "Route Distinguisher: 1:1\n *>  10.0.5.0"), "VPN"),
        (read_fixture("routes/ris-live.json")[..200].into(), "cut short"),
    ] {
        check(&[], file).assert_refused(&[cause]);
    }
}

#[test]
fn a_listing_from_a_web_page_or_a_terminal_s_log_loses_no_route() {
    for name in ["bird", "cisco", "cisco-detail", "gobgp"] {
        let plain = read_fixture(&format!("routes/{name}.txt"));
        let coloured = String::from_iter(plain.lines().map(|line| format!("\x1b[1;32m{line}\x1b[0m\n")));
        let pasted = plain.replace(' ', "\u{a0}");
        assert_eq!([routes(&coloured), routes(&pasted)], [routes(&plain), routes(&plain)], "{name}");
    }
    let beheaded = read_fixture("routes/gobgp.txt").replacen("Network", "", 1);
    assert_eq!(check(&[], beheaded).objects_despite("passed over").len(), 1);
    check(&[], read_fixture("routes/bgpkit.txt").replacen("1700000000", "NaN", 1))
        .assert_refused(&["line 1"]);
}

#[test]
fn prompts_round_json_and_reply_codes_in_bird_s_listing_are_passed_over() {
    let json = read_fixture("routes/frr.json");
    for prompt in ["r1#", "[me@r1 ~]$", "me@r1:~$", "$"] {
        assert_eq!(routes(&format!("{prompt} vtysh -c \"show bgp json\"\n{json}{prompt} ")), routes(&json));
    }
    check(&[], format!("{json}% Unknown command\n")).assert_refused(&["line"]);
    let bird = read_fixture("routes/bird.txt");
    assert_eq!(routes(&String::from_iter(bird.lines().map(|it| format!("1007-{it}\n")))), routes(&bird));
}

#[test]
fn nothing_is_lost_behind_a_pager_or_in_an_appended_listing_of_another_kind() {
    let sample = |name: &str| read_fixture(&format!("routes/{name}"));
    for (first, second) in [
        ("bird.txt", "gobgp.txt"),
        ("bird.txt", "frr.json"),
        ("bird.txt", "cisco-detail.txt"),
        ("cisco-detail.txt", "bird.txt"),
        ("cisco-detail.txt", "cisco.txt"),
    ] {
        let outcome = check(&["--summary"], sample(first) + &sample(second));
        outcome.assert_refused(&["another kind"]);
    }
    check(&["--summary"], sample("bird.txt").replace("10.0.5.0/24", "--More--10.0.5.0/24"))
        .assert_refused(&["pager"]);
}

#[test]
fn quirks_of_listings_are_read_right() {
    let header = "   Network          Next Hop            Metric LocPrf Weight Path\n";
    let rows = "*> 10.0.0.0         0.0.0.0                  0         32768 i\n\
                *>i172.16.0.0       192.0.2.2           123456    100      0 100.1 ?\n\
                *>e192.0.2.0/24     192.0.2.2                              0 (65001) 2 e\n\
                *2e                 192.0.2.3                              0 3 i Or-ID: 192.0.2.9\n";
    assert_eq!(
        routes(&[header, rows].concat()),
        ["10.0.0.0/8 ", "172.16.0.0/16 6553601", "192.0.2.0/24 (65001) 2", "192.0.2.0/24 3"]
    );
    let (long, rest) = ("2001:db8:1234:5678::/64", "fd00:5::2                     100      0 2 7 i");
    assert_eq!(routes(&format!("  {header} *u  {long}\n{:20}{rest}\n", "")), [format!("{long} 2 7")]);
    let nexus = "BGP routing table entry for 10.0.0.0/8, version 7\n  AS-Path: 2 1 , path sourced external to AS\n\
                 192.0.2.2 (metric 0) from 192.0.2.2 (192.0.2.2)\n";
    assert_eq!(routes(nexus), ["10.0.0.0/8 2 1"]);
    let short = "10.0.0.0/8  unicast [up 2026-01-01] * (100) [AS7i]\n\tvia 192.0.2.2 on eth0\n";
    assert_eq!(check(&[], short).objects_despite("show route all")[0]["as_path"], "7");
    let cut = format!("{short}\tBGP.as_path: 2 3 4...\n");
    assert_eq!(check(&[], cut).objects_despite("left out their last links")[0]["as_path"], "2 3 7");
}

/// A table of peers and, for each origin, a route for 10.0.N.0/24 or a00:N00::/24.
fn dump(view: &str, subtype: u8, origins: &[u8]) -> Vec<u8> {
    let record = |subtype: u8, body: Vec<u8>| {
        [vec![0, 0, 0, 1, 0, 13, 0, subtype, 0, 0, 0, body.len() as u8], body].concat()
    };
    // GoBGP 4 gives its own routes a peer with no address.
    let peers =
        [&[0, 2][..], &[2, 0, 0, 0, 0, 0, 0, 0, 0], &[2, 1, 1, 1, 1, 192, 0, 2, 2, 0, 0, 0, 2]].concat();
    let index = [&[9, 9, 9, 9, 0, view.len() as u8], view.as_bytes(), &peers].concat();
    let entry = |&origin: &u8| {
        let path = [0x40, 2, 10, 2, 2, 0, 0, 0, 2, 0, 0, 0, origin];
        record(subtype, [&[0, 0, 0, 0, 24, 10, 0, origin, 0, 1, 0, 1, 0, 0, 0, 0, 0, 13][..], &path].concat())
    };
    [record(1, index)].into_iter().chain(origins.iter().map(entry)).flatten().collect()
}

#[test]
fn of_several_dumps_of_one_table_dry_run_takes_the_last() {
    let scratch = Scratch::new();
    scratch.file("vrps.csv", "asn,prefix\n1,10.0.0.0/16\n1,a00::/16\n");
    let policy = scratch.file("policy.toml", "asn = 64500\n[tables]\nvrps = ['vrps.csv']");
    let rejected = |dumps: &[Vec<u8>]| {
        let file = scratch.file("dump", dumps.concat());
        run(&["dry-run", "--config", &policy, "--rejected", "--format=json", &file], "")
    };
    assert_eq!(rejected(&[dump("", 2, &[5]), dump("", 4, &[6]), dump("other", 2, &[7])]).objects().len(), 3);
    let last = rejected(&[dump("", 2, &[5]), dump("", 4, &[6]), dump("", 2, &[7])])
        .objects_despite("the last is taken");
    assert_eq!(Vec::from_iter(last.iter().map(|it| it["as_path"].as_str().unwrap())), ["2 7", "2 6"]);
    assert_eq!(
        check(&[], [dump("", 2, &[5]), dump("", 2, &[7])].concat()).objects_despite("several dumps").len(),
        2
    );
}

#[test]
#[ignore = "needs ../shared"]
fn each_file_that_was_found_in_use_gives_its_result() {
    let case = |name: &str| shared(&format!("cases/files/{name}")).to_str().unwrap().to_string();
    let (vrps, scratch) = (case("vrps.json"), Scratch::new());
    let verdicts = |name: &str| {
        let found = check(&["--vrps", &vrps], std::fs::read(case(name)).unwrap()).objects();
        let mut found =
            Vec::from_iter(found.iter().map(|it| format!("{} {}", it["prefix"], it["rov"]).replace('"', "")));
        found.sort();
        found
    };
    for name in ["bgpdump-lines.txt", "router-listings.json", "withdrawal-rows.psv"] {
        assert_eq!(verdicts(name), ["198.51.100.0/24 valid", "198.51.100.128/25 invalid-origin"], "{name}");
    }
    assert_eq!(verdicts("gobgp-local-route-dump.mrt"), ["198.51.100.0/24 valid", "203.0.113.0/24 not-found"]);
    let policy = scratch.file("policy.toml", format!("asn = 64500\n[tables]\nvrps = ['{vrps}']"));
    let hijacks =
        |name| run(&["dry-run", "--config", &policy, "--hijacks", "--format=json", &case(name)], "");
    assert!(hijacks("appended-dumps.mrt").objects_despite("the last is taken").is_empty());
    assert_eq!(hijacks("withdrawal-rows.psv").objects_despite("announcements").len(), 1);
    for name in ["aspa-only-json.json", "fort-aspa.json"] {
        let options = ["--vrps", &vrps, "--vrps", &case(name), "--relationship=customer"];
        assert_eq!(check(&options, "198.51.100.0/24 64497 64501").column("aspa"), ["invalid"]);
    }
    assert_eq!(
        check(&["--vrps", &case("bare-array.json")], "198.51.100.0/24 64501").column("rov"),
        ["valid"]
    );
}
