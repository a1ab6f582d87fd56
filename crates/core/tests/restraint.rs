//! What the engine leaves alone: paths that it has not seen as sent, neighbours for which the
//! breaker has tripped, and overrides that the router cannot take safely.
#![allow(clippy::unwrap_used)]

mod support;

use std::{net::IpAddr, sync::Arc, time::Duration};

use routewarden_core::*;
use support::*;

const COVER: &str = "10.0.0.0/16";
const HOLE: &str = "10.0.5.0/24";

fn imported(router: &mut Router, neighbor: u32, text: &str, path: &str) {
    router.set(View::PostPolicy, neighbor, text, Some(attributes(neighbor, path, Marks::NONE)));
}

fn sent(router: &mut Router, neighbor: u32, text: &str, path: &str) {
    let paths = vec![(path.parse().unwrap(), Marks::NONE)];
    router.0.apply(Event::PrePolicyPaths { prefix: prefix(text), neighbor: Asn(neighbor), paths });
}

fn numbered(number: usize) -> String {
    format!("20.0.{number}.0/24")
}

fn hijacked(adjust: impl FnOnce(&mut Settings)) -> Router {
    let mut router = Router::new(adjust);
    router.learn(30, COVER, "30 1");
    router.learn(30, HOLE, "30 666");
    router
}

#[test]
fn a_first_as_is_wrong_only_once_a_lookup_shows_that_it_was_sent_so() {
    for (as_sent, outcome) in [("30 65000 1", "none"), ("1", "mask")] {
        let mut router = Router::new(|_| {});
        imported(&mut router, 30, COVER, "1");
        assert_eq!(router.outcome(COVER), "none");
        assert!(router.0.take_unordered().contains(&prefix(COVER)));
        sent(&mut router, 30, COVER, as_sent);
        assert_eq!(router.outcome(COVER), outcome, "{as_sent}");
    }
}

#[test]
fn a_neighbor_whose_paths_the_policy_rewrites_is_looked_up_once() {
    let mut router = Router::new(|_| {});
    imported(&mut router, 30, COVER, "1");
    sent(&mut router, 30, COVER, "30 1");
    imported(&mut router, 30, &numbered(1), "2");
    imported(&mut router, 31, &numbered(2), "2");
    router.0.settle();
    assert_eq!(router.0.take_unordered(), [prefix(&numbered(2))].into());
}

#[test]
fn a_last_link_that_the_policy_made_is_not_forged() {
    let mut router = Router::new(|_| {});
    router.0.set_tables(tables(&[], &[(1, &[65000])]));
    imported(&mut router, 30, COVER, "30 1");
    router.0.settle();
    assert!(router.0.take_unordered().contains(&prefix(COVER)));
    sent(&mut router, 30, COVER, "30 65000 1");
    assert_eq!(router.outcome(COVER), "none");
}

#[test]
fn what_a_restarting_neighbor_leaves_is_judged_as_it_was_sent_until_it_goes() {
    let mut router = Router::new(|_| {});
    router.0.set_tables(tables(&[], &[(30, &[LOCAL.0])]));
    router.refuse(30, COVER, "30");
    imported(&mut router, 30, COVER, "9 30");
    router.0.apply(Event::Cleared(SessionId(30), View::PrePolicy));
    imported(&mut router, 30, COVER, "9 30");
    assert_eq!(router.outcome(COVER), "none");
    router.set(View::PostPolicy, 30, COVER, None);
    assert_eq!(router.0.route_count(), 0);
}

#[test]
fn a_route_that_comes_before_its_session_is_judged_when_that_is_known() {
    let mut router = Router::new(|_| {});
    router.learn(30, COVER, "30 1");
    router.learn(33, HOLE, "33 666");
    assert_eq!(router.outcome(HOLE), "none");
    router.0.apply(Event::Session(SessionId(33), Session::new(address(33), Asn(33), LOCAL)));
    assert_eq!(router.outcome(HOLE), "mask");
}

#[test]
fn a_members_own_route_has_the_confederation_for_its_origin() {
    let mut router = Router::new(|_| {});
    router.0.set_tables(tables(&[(COVER, 16, LOCAL.0)], &[]));
    let member = Session { member: true, ..Session::new(address(30), Asn(30), Asn(65001)) };
    router.0.apply(Event::Session(SessionId(30), member));
    router.learn(30, COVER, "(30)");
    assert_eq!(router.outcome(COVER), "none");
    let route = &router.0.routes_at(prefix(COVER))[0].route;
    assert_eq!((route.source.learned, route.verdict.rov), (Learned::Internal, Rov::Valid));
}

/// AS30 sends `good` routes, and `bad` ones with another first AS.
fn mixed(good: usize, bad: usize) -> Router {
    let mut router = Router::new(|_| {});
    for number in 0..good + bad {
        router.learn(30, &numbered(number), if number < bad { "9 2" } else { "30 2" });
    }
    router.0.settle();
    router
}

#[test]
fn the_breaker_trips_at_twenty_bad_paths_that_are_over_a_quarter() {
    for (good, bad, masks) in [(0, 19, 19), (0, 20, 0), (59, 20, 0), (60, 20, 20)] {
        let router = mixed(good, bad);
        assert_eq!(router.0.overrides().count(), masks, "{good} {bad}");
        assert_eq!(router.0.left_alone().count(), usize::from(masks == 0));
    }
}

#[test]
fn the_breaker_spares_one_neighbor_and_no_invalid_origin() {
    let mut router = mixed(0, 20);
    router.learn(31, "21.0.0.0/24", "9 2");
    router.learn(30, HOLE, "30 666");
    assert_eq!([router.outcome("21.0.0.0/24"), router.outcome(HOLE)], ["mask", "mask"]);
    let mut invalid = Router::new(|_| {});
    (0..50).for_each(|number| invalid.learn(30, &format!("10.0.{number}.0/24"), "9 666"));
    invalid.0.settle();
    assert_eq!((invalid.0.overrides().count(), invalid.0.left_alone().count()), (50, 0));
}

#[test]
fn the_breaker_closes_at_half_of_what_trips_it() {
    let mut router = mixed(0, 20);
    for (gone, masks) in [(0..10, 0), (10..11, 9)] {
        gone.for_each(|number| router.withdraw(30, &numbered(number)));
        router.0.pass_time(Duration::from_secs(1));
        router.0.settle();
        assert_eq!(router.0.overrides().count(), masks);
    }
}

#[test]
fn a_milder_override_takes_the_place_of_one_that_is_barred() {
    let mut router = hijacked(|settings| settings.policy.rovpp.version = Version::V2);
    for (barred, outcome) in
        [(OverrideKind::BlackholeAnnouncement, "discard"), (OverrideKind::Discard, "mask")]
    {
        router.0.settle();
        router.0.bar(prefix(HOLE), barred);
        assert_eq!(router.outcome(HOLE), outcome);
        assert!(router.0.wants(prefix(HOLE), barred));
    }
    router.0.unbar(prefix(HOLE), OverrideKind::Discard);
    assert_eq!(router.outcome(HOLE), "discard");
}

#[test]
fn no_override_goes_beyond_the_scope_that_the_router_allows() {
    for (scope, at_hole, at_cover) in [
        (Scope::Announcements, "blackhole-announcement", "copy via 30"),
        (Scope::Copies, "discard", "copy via 30"),
        (Scope::Silent, "discard", "none"),
        (Scope::Nothing, "none", "none"),
    ] {
        let mut router = hijacked(|settings| {
            (settings.policy.rovpp.version, settings.allowed.scope) = (Version::V2, scope)
        });
        router.learn(PEER, COVER, "20 666");
        assert_eq!([router.outcome(HOLE), router.outcome(COVER)], [at_hole, at_cover], "{scope:?}");
    }
}

#[test]
fn a_leak_is_copied_for_its_mark_only_on_request_and_where_the_copy_is_as_good() {
    for (asked, marking, multipath, outcome) in [
        (true, true, false, "copy via 30"),
        (false, true, false, "none"),
        (true, false, false, "none"),
        (true, true, true, "none"),
    ] {
        let mut router = Router::new(|settings| {
            (settings.policy.marks_leaks, settings.allowed.marking) = (asked, marking);
            settings.multipath = multipath;
        });
        router
            .0
            .set_tables(Tables { aspas: aspas(&[(1, &[7]), (8, &[7]), (30, &[7])]), ..Tables::default() });
        router.learn(30, COVER, "30 8 1");
        router.learn(31, COVER, "31 7 1");
        assert_eq!(router.outcome(COVER), outcome, "{asked} {marking} {multipath}");
    }
}

#[test]
fn a_lowered_route_goes_to_ibgp_with_the_lowest_preference_and_stays_lowered_there() {
    let mut border = Router::new(|settings| settings.policy.on_invalid = OnInvalid::Depref);
    border.learn(30, COVER, "30 666");
    let copy = border.at(COVER).unwrap().injection.attributes.unwrap();
    assert_eq!((copy.local_pref, copy.marks()), (Some(1), Marks::INVALID));

    // This router's tables do not know the prefix, and it must not prefer the route to its own lowered one.
    let mut inner = Router::new(|settings| settings.policy.on_aspa_invalid = OnInvalid::Depref);
    inner.0.set_tables(Tables { aspas: aspas(&[(1, &[7])]), ..Tables::default() });
    inner.learn(PEER, COVER, "20 8 1");
    inner.set(View::PostPolicy, IBGP, COVER, Some(copy));
    assert_eq!(inner.outcome(COVER), "copy via 20");
}

#[test]
fn neighbors_with_one_link_local_address_are_told_apart_by_interface() {
    let shared: IpAddr = "fe80::1".parse().unwrap();
    let on = |asn: u32, name: &str| Session {
        interface: Some(name.parse().unwrap()),
        ..Session::new(shared, Asn(asn), LOCAL)
    };
    let any = Neighbor { address: Some(shared), ..Neighbor::unnamed(Relationship::Provider) };
    let one = Neighbor { interface: on(30, "eth2").interface, ..Neighbor::unnamed(Relationship::Customer) };
    let found = |name| Neighbor::of(&[any, one], &on(30, name)).copied();
    assert_eq!([found("eth1"), found("eth2")], [Some(any), Some(one)]);

    for (link_local, way) in
        [(true, Forwarding::OnLink(on(31, "eth2").link().unwrap())), (false, Forwarding::Discard)]
    {
        let mut router = hijacked(|settings| settings.allowed.link_local = link_local);
        router.0.apply(Event::Session(SessionId(31), on(31, "eth2")));
        let route = Attributes { next_hop: Some(shared), ..Attributes::with_path("31 7 1".parse().unwrap()) };
        router.set(View::PostPolicy, 31, COVER, Some(Arc::new(route)));
        assert_eq!(router.at(HOLE).unwrap().injection.forwarding, way);
    }
}
