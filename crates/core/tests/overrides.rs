//! The edges of the rules: what an override carries, and when there must be none.
#![allow(clippy::unwrap_used)]

mod support;

use std::sync::Arc;

use routewarden_core::*;
use support::*;

const COVER: &str = "10.0.0.0/16";
const HOLE: &str = "10.0.5.0/24";

fn injection(router: &mut Router, text: &str) -> Injection {
    router.at(text).unwrap().injection
}

fn learn_with(
    router: &mut Router,
    neighbor: u32,
    text: &str,
    path: &str,
    change: impl FnOnce(&mut Attributes),
) {
    let mut route = Arc::unwrap_or_clone(attributes(neighbor, path, Marks::NONE));
    change(&mut route);
    router.set(View::PostPolicy, neighbor, text, Some(Arc::new(route)));
}

#[test]
fn an_announcement_loses_the_marks_that_would_widen_the_discard_and_keeps_other_communities() {
    let mut router = Router::with_version(Version::V2);
    router.learn(31, COVER, "31 1");
    learn_with(&mut router, 31, HOLE, "31 666", |route| {
        (route.communities, route.large_communities) = ([7].into(), [[7, 8, 9]].into());
        *route = route.marked(Marks::BLACKHOLE | Marks::PREVENTIVE);
    });
    let sent = injection(&mut router, HOLE).attributes.unwrap();
    assert_eq!((&*sent.communities, &*sent.large_communities), (&[7][..], &[[7, 8, 9]][..]));
    assert_eq!(sent.path.to_string(), "31 666");
}

#[test]
fn a_hole_is_announced_only_if_it_would_have_travelled_on_from_a_peer_or_provider() {
    for (version, neighbor, marks, expected) in [
        (Version::V2, PEER, Marks::NONE, "blackhole-announcement"),
        (Version::V2, PEER, Marks::NO_EXPORT, "discard"),
        (Version::V2, PEER, Marks::NO_ADVERTISE, "discard"),
        (Version::V2, 10, Marks::NONE, "discard"),
        (Version::V2a, 10, Marks::NONE, "discard"),
        (Version::V2, 10, Marks::BLACKHOLE, "mask"),
    ] {
        let mut router = Router::with_version(version);
        router.learn(neighbor, COVER, &format!("{neighbor} 1"));
        router.learn_marked(neighbor, HOLE, &format!("{neighbor} 666"), marks);
        assert_eq!(router.outcome(HOLE), expected, "{version} {neighbor} {marks:?}");
    }
}

#[test]
fn the_announcement_has_the_path_of_the_exposed_neighbours_hijack() {
    let mut router = Router::with_version(Version::V2);
    router.learn(31, COVER, "31 1");
    router.learn(30, HOLE, "30 666");
    router.learn(31, HOLE, "31 7 666");
    router.refuse(32, HOLE, "32 666");
    let made = router.at(HOLE).unwrap();
    assert_eq!((made.neighbor, made.injection.outrank), (Some(Asn(31)), Some(100)));
    assert_eq!(made.injection.attributes.unwrap().path.to_string(), "31 7 666");
}

#[test]
fn a_preventive_announcement_needs_a_clean_cover_and_a_plain_hijack_from_above() {
    for (cover_from, cover_marks, hijack_from, hijack_marks, announced) in [
        (31, Marks::NONE, 30, Marks::NONE, true),
        (31, Marks::TAINTED, 30, Marks::NONE, false),
        (31, Marks::NO_EXPORT, 30, Marks::NONE, false),
        (31, Marks::NO_ADVERTISE, 30, Marks::NONE, false),
        (31, Marks::BLACKHOLE, 30, Marks::NONE, false),
        (10, Marks::NONE, 30, Marks::NONE, false),
        (31, Marks::NONE, 11, Marks::NONE, false),
        (31, Marks::NONE, 32, Marks::PREVENTIVE, false),
        (31, Marks::NONE, 30, Marks::NO_EXPORT, false),
    ] {
        let mut router = Router::with_version(Version::V3);
        router.learn_marked(cover_from, COVER, &format!("{cover_from} 1"), cover_marks);
        router.learn_marked(hijack_from, HOLE, &format!("{hijack_from} 666"), hijack_marks);
        let marks = injection(&mut router, HOLE).attributes.map(|sent| sent.marks());
        assert_eq!(
            marks,
            announced.then_some(Marks::PREVENTIVE | Marks::TAINTED),
            "{cover_marks:?} {hijack_from}"
        );
    }
}

#[test]
fn a_cover_with_any_hole_left_is_tainted_once_and_backs_no_preventive_announcement() {
    let mut router = Router::with_version(Version::V3);
    router.learn(31, COVER, "31 1");
    router.learn(30, HOLE, "30 666");
    router.learn(31, "10.0.6.0/24", "31 666");
    assert_eq!([COVER, HOLE].map(|text| router.outcome(text)), ["copy via 31", "mask"]);
    router.learn_marked(31, COVER, "31 1", Marks::TAINTED);
    assert_eq!(router.outcome(COVER), "none");
}

#[test]
fn our_own_cover_is_announced_preventively_and_keeps_its_own_way() {
    let mut router = Router::with_version(Version::V3);
    router.originate(COVER);
    router.learn(30, HOLE, "30 666");
    let made = router.at(HOLE).unwrap();
    assert_eq!(
        (made.kind, made.injection.forwarding),
        (OverrideKind::PreventiveAnnouncement, Forwarding::Underlying)
    );
}

#[test]
fn a_cover_moves_only_to_fewer_holes_and_counts_each() {
    let mut router = Router::new(|settings| settings.policy.rovpp.reroute = Reroute::Cover);
    router.learn(30, COVER, "30 1");
    router.learn(31, COVER, "31 7 1");
    router.learn(31, "10.0.9.0/24", "31 666");
    let outcomes = ["10.0.1.0/24", "10.0.2.0/24", "10.0.3.0/24"].map(|hole| {
        router.learn(30, hole, "30 666");
        router.outcome(COVER)
    });
    assert_eq!(outcomes, ["none", "copy via 31", "copy via 31"]);
    assert!(injection(&mut router, COVER).displaces);
    let outcomes = ["10.0.1.0/24", "10.0.2.0/24"].map(|hole| {
        router.withdraw(30, hole);
        router.outcome(COVER)
    });
    assert_eq!(outcomes, ["copy via 31", "none"]);
}

#[test]
fn a_copy_outranks_every_held_route_and_one_with_no_local_pref_has_100() {
    let mut router = Router::new(|_| {});
    learn_with(&mut router, 30, COVER, "30 666", |route| route.local_pref = None);
    learn_with(&mut router, 31, COVER, "31 1", |route| route.local_pref = Some(50));
    assert_eq!(injection(&mut router, COVER).outrank, Some(100));
    // With no next hop there is nothing to copy, and the hijack must still not carry traffic.
    learn_with(&mut router, 31, COVER, "31 1", |route| (route.local_pref, route.next_hop) = (Some(50), None));
    assert_eq!(router.outcome(COVER), "mask");
}

#[test]
fn under_multipath_a_worse_route_is_not_installed() {
    let mut router = Router::new(|settings| settings.multipath = true);
    router.learn(30, COVER, "30 1");
    router.learn(31, COVER, "31 7 1");
    router.learn(31, HOLE, "31 666");
    assert_eq!(router.outcome(HOLE), "mask");
}

#[test]
fn a_route_that_one_table_only_tags_is_no_hijack_when_another_rejects_it() {
    let mut router = Router::new(|settings| {
        (settings.policy.on_invalid, settings.policy.on_aspa_invalid) = (OnInvalid::Tag, OnInvalid::Reject);
    });
    router.0.set_tables(Tables { aspas: aspas(&[(666, &[7])]), ..tables(&[(COVER, 24, 1)], &[]) });
    router.learn(PEER, COVER, "20 1");
    router.learn(PEER, HOLE, "20 666");
    assert_eq!(router.outcome(HOLE), "mask");
}

#[test]
fn aspa_verification_begins_at_the_neighbour() {
    let mut router = Router::new(|_| {});
    router.0.set_tables(Tables { aspas: aspas(&[(1, &[20]), (20, &[9])]), ..Tables::default() });
    router.learn(PEER, COVER, "64500 20 1");
    router.learn(PEER, HOLE, "20 7 1");
    assert_eq!(
        [COVER, HOLE].map(|text| router.0.routes_at(prefix(text))[0].route.verdict.aspa),
        [Aspa::Valid, Aspa::Invalid]
    );
}

#[test]
fn only_a_route_of_our_own_as_escapes_judgement_by_ibgp() {
    let mut router = Router::new(|_| {});
    router.learn(IBGP, COVER, "");
    router.learn(IBGP, HOLE, "30 666");
    assert_eq!([COVER, HOLE].map(|text| router.outcome(text)), ["none", "mask"]);
}

#[test]
fn the_routers_own_list_of_local_routes_protects_them_too() {
    let mut router = Router::new(|_| {});
    router.learn(30, COVER, "30 1");
    router.refuse(30, HOLE, "30 666");
    let outcomes = [vec![prefix(HOLE)], vec![]].map(|routes| {
        router.0.settle();
        router.0.apply(Event::RouterUnderlay(routes.into_iter().collect()));
        router.outcome(HOLE)
    });
    assert_eq!(outcomes, ["none", "discard"]);
}

#[test]
fn an_exemption_elsewhere_spares_nothing() {
    let exempt = ["10.0.6.0/24", "AS667", "1.5", "2001:db8::/32"].map(|text| text.parse().unwrap());
    let mut router = Router::new(|settings| settings.policy.rovpp.exempt = exempt.into());
    router.learn(30, COVER, "30 1");
    router.refuse(30, HOLE, "30 666");
    assert_eq!(router.outcome(HOLE), "discard");
    assert_eq!(exempt.map(|resource| resource.to_string())[..3], ["10.0.6.0/24", "AS667", "AS65541"]);
}

#[test]
fn an_as0_vrp_discards_nothing_unannounced_under_our_own_route_or_over_the_underlay() {
    let mut router = Router::new(|_| {});
    router.0.set_tables(tables(&[(HOLE, 24, 0)], &[]));
    router.learn(30, COVER, "30 1");
    assert_eq!(router.outcome(HOLE), "discard");
    router.underlay(&[HOLE]);
    assert_eq!((router.outcome(HOLE), router.0.concerns().withheld), ("none".into(), vec![]));
    router.underlay(&[]);
    router.withdraw(30, COVER);
    router.originate(COVER);
    assert_eq!(router.outcome(HOLE), "none");
}

#[test]
fn a_preventive_route_needs_its_cover_accepted_and_from_the_same_provider() {
    let long = "10.0.5.0/25";
    for (sender, path, held) in [(ROUTE_SERVER, "31 1", true), (30, "30 1", false), (30, "30 666", true)] {
        let mut router = Router::with_version(Version::V3);
        if held {
            router.learn(sender, COVER, path)
        } else {
            router.refuse(sender, COVER, path)
        }
        router.learn_marked(30, long, if sender == 30 { path } else { "30 1" }, Marks::PREVENTIVE);
        assert_eq!(router.outcome(long), "mask", "{sender} {path}");
    }
    let mut router = Router::new(|_| {});
    router.learn(11, COVER, "11 1");
    router.learn_marked(10, long, "10 1", Marks::BLACKHOLE);
    assert_eq!(router.outcome(long), "mask");
}

#[test]
fn leaving_v3_ends_the_trust_in_preventive_routes() {
    let mut router = Router::with_version(Version::V3);
    router.learn(30, COVER, "30 1");
    router.learn_marked(30, "10.0.5.0/25", "30 1", Marks::PREVENTIVE);
    assert_eq!(router.outcome("10.0.5.0/25"), "none");
    router.0.set_settings(settings());
    assert_eq!(router.outcome("10.0.5.0/25"), "mask");
}

#[test]
fn a_hole_that_may_take_no_detour_taints_its_cover() {
    let mut router = Router::with_version(Version::V3);
    router.learn(30, COVER, "30 1");
    router.learn(31, COVER, "31 7 1");
    router.refuse(30, HOLE, "30 666");
    assert_eq!(router.outcome(COVER), "none");
    router.underlay(&[HOLE, "192.0.2.0/24"]);
    assert_eq!(router.outcome(COVER), "copy via 30");
}

#[test]
fn a_hole_finds_a_new_cover_when_a_preventive_route_above_it_loses_its_exception() {
    let mut router = Router::with_version(Version::V3);
    router.0.set_tables(tables(&[(COVER, 16, 1)], &[]));
    router.learn(30, COVER, "30 7 1");
    router.learn_marked(30, "10.0.0.0/20", "30 7 1", Marks::PREVENTIVE);
    router.learn(31, COVER, "31 1");
    router.refuse(31, HOLE, "31 666");
    assert_eq!(router.at(HOLE).unwrap().cover, Some(prefix("10.0.0.0/20")));
    router.learn(30, COVER, "30 8 1");
    assert_eq!(router.at(HOLE).unwrap().cover, Some(prefix(COVER)));
}

#[test]
fn only_a_detour_above_it_can_expose_a_hole_that_the_selected_route_lacks() {
    for (reroute, outcome) in [(Reroute::Hole, "discard"), (Reroute::None, "none")] {
        let mut router = Router::new(|settings| settings.policy.rovpp.reroute = reroute);
        router.0.set_tables(tables(&[(COVER, 16, 1)], &[]));
        router.learn(30, COVER, "30 1");
        router.learn(31, COVER, "31 7 1");
        router.refuse(30, "10.0.0.0/20", "30 666");
        router.refuse(31, HOLE, "31 666");
        assert_eq!(router.outcome(HOLE), outcome, "{reroute:?}");
    }
}

#[test]
fn of_a_neighbours_hijacks_the_one_that_the_operators_policy_passed_is_announced() {
    let mut router = Router::with_version(Version::V2);
    router.learn(30, COVER, "30 1");
    router.refuse(30, HOLE, "30 666");
    let (key, attributes) =
        (RouteKey { path_id: 1, ..key(30) }, Some(attributes(30, "30 8 666", Marks::NONE)));
    router.0.apply(Event::Route { view: View::PostPolicy, prefix: prefix(HOLE), key, attributes });
    assert_eq!(injection(&mut router, HOLE).attributes.unwrap().path.to_string(), "30 8 666");
}
