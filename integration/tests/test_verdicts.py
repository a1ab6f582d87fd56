"""Origin and path-end validation on a live router, and what its guard stops on arrival."""

import pytest

from bench import (
    ATTACKER,
    DISCARDED,
    INVALID,
    LOCAL_AS,
    NO_ROUTE,
    OWNER,
    TRANSIT,
    both_families,
    exact,
    length,
)
from netlab.router import Relationship
from netlab.sidecar import Vrp
from netlab.waiting import eventually


@both_families
def test_a_too_long_prefix_causes_no_update_downstream(bench, p):
    bench.set_vrps(exact(p.cover, OWNER))
    bench.start(version="off")
    bench.upstream.announce([p.cover, p.middle, p.hole], OWNER)
    bench.settle()
    assert bench.rejected() == {p.middle, p.hole}
    # FRR 10 sends a route again when an export map has been edited.
    updates = {(prefix, route is not None) for prefix, route in bench.updates()[bench.customer]}
    assert updates == {(p.cover, True)}


@both_families
@pytest.mark.parametrize("attack", ["too-long", "forged-path", "wrong-origin"])
def test_under_v1_a_hijack_causes_no_update_downstream(bench, p, attack):
    if attack == "wrong-origin" and bench.router.kind == "gobgp":
        pytest.skip("gobgpd's default guard does not know origins")
    if attack == "too-long":
        bench.set_vrps(exact(p.cover, OWNER))
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT]}])
    bench.start(version="v1")
    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.settle()
    before = bench.updates()
    assert [prefix for prefix, _ in before[bench.customer]] == [p.cover]

    bench.upstream.announce(p.hole, ATTACKER, *([OWNER] if attack == "forged-path" else []))
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    assert bench.updates() == before

    # gobgpd passes on the withdrawal of a route that it refused, so only announcements count here.
    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)
    bench.settle()
    assert bench.hearers(p.hole) == set()


@both_families
def test_a_nested_vrp_that_allows_more_opens_only_its_own_range(bench, p):
    bench.set_vrps(exact(p.cover, OWNER), Vrp(p.middle, length(p.hole), 2))
    bench.start(version="off")
    bench.upstream.announce([p.middle, p.hole, p.long, p.rest], 2)
    bench.settle()
    assert set(bench.customer.table) == {p.middle, p.hole}
    assert bench.hearers(p.long) == bench.hearers(p.rest) == set()


@both_families
def test_a_nested_vrp_that_allows_less_takes_nothing_from_the_outer_one(bench, p):
    bench.set_vrps(bench.owner_vrp, exact(p.middle, 2))
    bench.start(version="off")
    bench.upstream.announce([p.hole, p.rest, p.long], OWNER)
    bench.settle()
    assert set(bench.customer.table) == {p.hole, p.rest}
    assert bench.hearers(p.long) == set()


@both_families
@pytest.mark.parametrize(
    "path",
    [
        (ATTACKER, OWNER),
        (ATTACKER, OWNER, OWNER, OWNER),
        (OWNER,),
        (TRANSIT * 11, OWNER),
        (frozenset({TRANSIT}), OWNER),
    ],
    ids=["next-as", "prepended", "sender-unlisted", "similar-digits", "as-set"],
)
def test_a_path_end_forgery_causes_no_update_downstream(bench, p, path):
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT]}])
    bench.start()
    bench.backup.announce(p.cover, 8, 9, TRANSIT, TRANSIT, OWNER, OWNER)
    bench.peer.announce(p.cover, *path)
    bench.settle()
    assert {route.path[1] for route in bench.customer.heard(p.cover)} == {bench.backup.asn}
    assert bench.way(p.cover) is bench.backup
    (rejected,) = bench.sidecar.rejected()
    assert (rejected["rov"], rejected["path_end"]) == ("valid", "invalid")


def test_path_end_passes_routes_that_it_does_not_refute(bench, p):
    owner = bench.add("owner", OWNER, Relationship.PEER)
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT], "transit": False}])
    bench.start()
    owner.announce(p.cover, OWNER, OWNER)
    bench.upstream.announce(p.hole, TRANSIT, OWNER, OWNER)
    bench.upstream.announce(p.outside, ATTACKER, 11)
    bench.upstream.announce(p.sibling, 21, 4_200_000_001)
    bench.settle()
    assert set(bench.customer.table) == {p.cover, p.hole, p.outside, p.sibling}
    assert bench.rejected() == set()


def test_a_route_through_an_as_that_gives_no_transit_causes_no_update(bench, p):
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT], "transit": False}])
    bench.start()
    bench.upstream.announce(p.outside, TRANSIT, OWNER, 9)
    bench.settle()
    assert bench.rejected() == {p.outside}
    assert bench.hearers(p.outside) == set()


def test_a_per_prefix_list_replaces_the_general_one(bench, p):
    special = {"prefix": p.hole, "neighbors": [8]}
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT], "prefixes": [special]}])
    bench.start(version="off")
    bench.upstream.announce([p.cover, p.hole], TRANSIT, OWNER)
    bench.backup.announce([p.hole, p.rest], 9, 8, OWNER)
    bench.settle()
    senders = {prefix: route.path[1] for prefix, route in bench.customer.table.items()}
    assert senders == {p.cover: bench.upstream.asn, p.hole: bench.backup.asn}


@pytest.mark.parametrize("depth", [1, 2])
def test_depth_decides_whether_a_forgery_further_up_is_caught(bench, p, depth):
    records = [{"origin": OWNER, "neighbors": [TRANSIT]}, {"origin": TRANSIT, "neighbors": [1, 8]}]
    bench.sidecar.write_path_end(records)
    bench.sidecar.policy["path_end"] = {"depth": depth}
    bench.start()
    bench.upstream.announce(p.cover, ATTACKER, TRANSIT, OWNER)
    bench.settle()
    assert bench.holders(p.cover) == ({bench.customer} if depth == 1 else set())


def test_a_forged_path_to_a_sub_prefix_is_a_hole(bench, p):
    bench.sidecar.write_path_end([{"origin": OWNER, "neighbors": [TRANSIT]}])
    bench.start()
    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.upstream.announce(p.hole, ATTACKER, OWNER)
    bench.expect_way(p.hole, DISCARDED)


def test_a_path_that_does_not_start_with_its_sender_is_rejected_but_is_no_hole(bench, p):
    bench.start(holes="all")
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(p.hole, 2, OWNER, prepend=False)
    bench.settle()
    assert bench.holders(p.hole) == set()
    assert bench.way(p.hole) is bench.upstream


def test_a_route_server_need_not_put_its_as_on_the_path(bench, p):
    server = bench.add("route-server", 9, Relationship.ROUTE_SERVER)
    bench.start()
    server.announce(p.cover, 2, OWNER, prepend=False)
    bench.settle()
    assert bench.customer.path(p.cover) == (LOCAL_AS, 2, OWNER)
    assert bench.rejected() == set()


@both_families
def test_a_path_that_ends_in_a_set_is_invalid_only_under_a_vrp(bench, p):
    bench.start()
    bench.upstream.announce([p.cover, p.outside], 2, frozenset({OWNER}))
    bench.settle()
    assert set(bench.customer.table) == {p.outside}
    assert bench.customer.path(p.outside)[-1] == frozenset({OWNER})
    assert bench.rejected() == {p.cover}


def test_a_default_route_among_others_in_one_update_is_read_exactly(bench):
    prefixes = ["0.0.0.0/0", "10.1.2.0/24", "10.1.3.0/24"]
    bench.set_vrps(exact("0.0.0.0/0", 0))
    bench.start(version="off")
    bench.upstream.announce(prefixes, ATTACKER)
    bench.settle()
    assert bench.rejected() == set(prefixes)


@both_families
def test_each_path_that_a_neighbor_sends_for_a_prefix_is_judged(bench, p):
    bench.upstream.entry.add_path = True
    bench.start()
    bench.upstream.announce(p.cover, TRANSIT, OWNER, path_id=1)
    bench.upstream.announce(p.cover, ATTACKER, path_id=2)
    bench.settle()
    if bench.router.shows_every_path:
        assert bench.rejected() == {p.cover}
    assert bench.customer.path(p.cover) == (LOCAL_AS, bench.upstream.asn, TRANSIT, OWNER)
    bench.upstream.withdraw(p.cover, path_id=1)
    eventually(lambda: bench.holders(p.cover), set())


def test_a_route_learned_over_ibgp_is_judged(bench, p):
    internal = bench.add_internal()
    bench.start()
    internal.announce(p.cover, TRANSIT, OWNER)
    internal.announce(p.hole, TRANSIT, ATTACKER)
    eventually(bench.rejected, {p.hole})
    bench.settle()
    assert set(bench.customer.table) == {p.cover}


@both_families
def test_status_explains_a_route_that_the_router_dropped(bench, p):
    bench.start()
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(p.long, ATTACKER)
    eventually(bench.rejected, {p.long})
    # The cover may be seen later: BIRD tells of accepted and refused routes in different ways.
    eventually(lambda: bench.sidecar.status()["routers"][0]["hijacks"], 1)
    (route,) = bench.sidecar.rejected()
    assert route["as_path"] == f"{bench.upstream.asn} {ATTACKER}"
    assert route["neighbor"] == bench.upstream.asn
    assert route["neighbor_address"] == bench.upstream.address
    assert (route["rov"], route["hijack"]) == ("invalid-origin", True)
    origin = {"sources": [str(bench.router.node.directory / "vrps.json")], "trust_anchors": []}
    assert route["vrps"] == [bench.owner_vrp._asdict() | origin]
    assert route["reason"]


@both_families
@pytest.mark.parametrize("too_long", [True, False], ids=["too-long", "wrong-origin"])
def test_tag_marks_an_invalid_route_and_lets_it_win(bench, p, too_long):
    prefix = p.long if too_long else p.hole
    bench.sidecar.policy["rov"] = {"invalid": "tag"}
    bench.start()
    bench.upstream.announce([p.cover, p.hole], OWNER)
    bench.peer.announce(prefix, ATTACKER)
    eventually(lambda: INVALID in bench.customer.communities(prefix), True)
    bench.expect_way(prefix, bench.peer)
    bench.settle()
    assert bench.holders(prefix) == {bench.customer}
    assert INVALID not in bench.customer.communities(p.cover)


@both_families
def test_depref_uses_an_invalid_route_only_when_there_is_no_other(bench, p):
    bench.sidecar.policy["rov"] = {"invalid": "depref"}
    bench.start()
    bench.peer.announce(p.cover, ATTACKER)
    eventually(lambda: INVALID in bench.customer.communities(p.cover), True)
    bench.expect_way(p.cover, bench.peer)

    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.expect_way(p.cover, bench.upstream)
    eventually(lambda: bench.customer.path(p.cover), (LOCAL_AS, bench.upstream.asn, TRANSIT, OWNER))
    assert INVALID not in bench.customer.communities(p.cover)

    bench.upstream.withdraw(p.cover)
    bench.expect_way(p.cover, bench.peer)
    bench.peer.withdraw(p.cover)
    bench.expect_way(p.cover, NO_ROUTE)


def test_the_guard_holds_thousands_of_path_end_records(bench, p):
    # FRR shares them out by their last digits: two for those that end in 7, and one for the rest.
    # Those that end in 3 share one list, and have more words than bgpd takes on a line.
    origins = [7, 17, 2917, 20, 3803]
    numbers = {*range(1, 100), *range(7, 5000, 10), *range(3, 3900, 10)}
    records = [{"origin": number, "neighbors": [5000 + number]} for number in numbers]
    bench.sidecar.write_path_end(records)
    bench.start()
    for origin in origins:
        bench.upstream.announce(f"11.1.{origin % 256}.0/24", 5000 + origin, origin)
        bench.upstream.announce(f"11.2.{origin % 256}.0/24", 5001 + origin, origin)
    bench.upstream.announce(p.outside, ATTACKER, 5017)
    good = {p.outside, *(f"11.1.{origin % 256}.0/24" for origin in origins)}
    eventually(lambda: set(bench.customer.table), good)
    bench.settle()
    assert {prefix for prefix, _ in bench.updates()[bench.customer]} == good


def test_the_guard_takes_a_record_with_thousands_of_neighbors_and_prefixes(bench, p):
    lists = [{"prefix": f"11.{n >> 8}.{n & 255}.0/24", "neighbors": [7]} for n in range(6000)]
    lists.append({"prefix": "11.0.0.0/12", "neighbors": [8]})
    record = {"origin": OWNER, "neighbors": list(range(100_000, 106_000)), "prefixes": lists}
    bench.sidecar.write_path_end([record])
    bench.start()
    good = {p.outside: 105_999, "11.1.1.0/24": 7, "11.1.2.128/25": 7, "11.2.0.0/16": 8}
    for prefix, before in {**good, "11.1.3.0/24": 8, "11.3.0.0/16": 7, p.cover: 9}.items():
        bench.upstream.announce(prefix, before, OWNER)
    bench.upstream.announce("11.1.4.0/24", frozenset({7}), OWNER)
    bench.settle()
    eventually(lambda: set(bench.customer.table), set(good))
    assert bench.hearers("11.1.4.0/24") == set()
    assert bench.sidecar.alarms() == set()


@pytest.mark.parametrize("family", [6])
def test_a_hijack_of_an_ipv4_mapped_prefix_upsets_no_router(bench, p):
    cover, hole = "::ffff:10.0.0.0/112", "::ffff:10.0.5.0/120"
    bench.set_vrps(bench.owner_vrp, exact(cover, OWNER))
    bench.start()
    bench.backup.announce(cover, TRANSIT, OWNER)
    bench.upstream.announce(cover, OWNER)
    bench.upstream.announce(hole, ATTACKER)
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    assert bench.holders(hole) == set()
    assert "router-down" not in bench.sidecar.log()
