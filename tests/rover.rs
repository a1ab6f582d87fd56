//! ROVER's commands, as far as they need no name server. The lab has the rest.
#![cfg(feature = "rover")]

mod common;

use std::net::UdpSocket;

use common::*;

fn zone(options: &[&str], routes: &str) -> Outcome {
    run(&[&["rover", "zone"], options, &["-"]].concat(), routes)
}

#[test]
fn a_zone_gets_its_own_prefixes_and_its_lock() {
    let routes = "129.82.64.0/18 7 12145\n129.82.0.0/16\n129.0.0.0/9 1\n";
    assert_eq!(
        zone(&["--zone=82.129.in-addr.arpa", "--lock", "--origin=65536"], routes).text(),
        "82.129.in-addr.arpa. IN TYPE65400 \\# 0 ; RLOCK\n\
         m.82.129.in-addr.arpa. IN TYPE65401 \\# 10 00010000000000000000 ; 129.82.0.0/16 AS65536\n\
         1.0.m.82.129.in-addr.arpa. IN TYPE65401 \\# 10 00002f71000000000000 ; 129.82.64.0/18 AS12145\n"
    );
    zone(&[], routes).assert_refused(&["129.82.0.0/16", "--origin"]);
    zone(&["--zone=9.in-addr.arpa", "--lock", "--origin=1"], routes).assert_refused(&["no prefix"]);
}

#[test]
fn a_vrp_gets_a_name_for_each_prefix_that_it_allows() {
    let scratch = Scratch::new();
    let file = |row: &str| scratch.file("vrps.csv", format!("ASN,IP Prefix,Max Length\n{row}\n"));
    assert_eq!(zone(&["--vrps", &file("AS1,10.0.0.0/22,24")], "").text().lines().count(), 7);
    zone(&["--vrps", &file("AS1,2001:db8::/32,128")], "").assert_refused(&["too many names"]);
}

#[test]
fn a_resolver_that_answers_rubbish_leaves_routes_unknown_and_accepted() {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, from)) = socket.recv_from(&mut query) {
            _ = socket.send_to(&query[..14], from);
        }
    });
    let scratch = Scratch::new();
    let anchor = scratch.file("anchor", format!(". IN DS 1 13 2 {}\n", "00".repeat(32)));
    let mut outcome = check(&["--rover", &address, "--rover-anchor", &anchor], "8.0.0.0/8 1\n");
    assert!(std::mem::take(&mut outcome.stderr).contains("ROVER failed for 8.0.0.0/8"));
    let route = outcome.keeps_keys("check-rover").objects().remove(0);
    assert_eq!([&route["rover"], &route["action"]], ["unknown", "accept"]);
    check(&["--rover", &address, "--rover-anchor", &scratch.file("bad", "\n. IN DS x")], "")
        .assert_refused(&["bad", "line 2"]);
}
