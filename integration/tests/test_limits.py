"""Each test tries to turn the sidecar against its own network."""

import ipaddress
from itertools import pairwise
from socket import AF_INET, AF_INET6, SOCK_DGRAM

import pytest

from bench import (
    ATTACKER,
    BLACKHOLE,
    DISCARDED,
    NO_EXPORT,
    OWNER,
    TRANSIT,
    address_in,
    both_families,
    exact,
)
from netlab import kernel
from netlab.router import Neighbor, Relationship
from netlab.waiting import eventually


@both_families
@pytest.mark.parametrize("extra_bits", [0, 1], ids=["whole", "half"])
def test_announcing_a_peering_lan_with_an_as0_roa_does_not_cut_it_off(bench, p, extra_bits):
    lan = bench.subnets[bench.peer]
    announced = str(next(ipaddress.ip_network(lan).subnets(extra_bits)))
    bench.set_vrps(exact(lan, 0))
    bench.start(version="v2")
    bench.upstream.announce(announced, ATTACKER)
    bench.expect_alarm("protected-route")
    bench.settle()
    assert bench.way(bench.peer.address) is bench.peer
    assert bench.sidecar.kernel_routes() == set()
    assert announced not in kernel.discards(bench.router.node)
    assert bench.holders(announced) == set()
    assert bench.peer.is_up


@both_families
@pytest.mark.parametrize(("protocol", "scope"), [("static", "hole"), ("ospf", "middle")])
def test_a_hijack_does_not_discard_the_way_to_a_static_or_igp_route(bench, p, protocol, scope):
    via = f"via {bench.peer.address} proto {protocol} metric 50"
    bench.router.node.ip(f"route add {getattr(p, scope)} {via}")
    bench.start(version="v2")
    bench.hijack()
    bench.expect_alarm("protected-route")
    bench.settle()
    assert bench.way(p.hole) is bench.peer
    assert bench.holders(p.hole) == set()


def test_a_hijack_does_not_detour_the_way_to_a_static_route(bench, p):
    bench.router.node.ip(f"route add {p.middle} via {bench.peer.address} proto static")
    bench.start()
    bench.hijack(safe_route=True)
    bench.settle()
    assert bench.rejected() == {p.hole}
    assert bench.way(p.hole) is bench.peer


def test_a_standing_discard_gives_way_to_a_new_static_route(bench, p):
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.router.node.ip(f"route add {p.middle} via {bench.peer.address} proto static")
    bench.expect_way(p.hole, bench.peer)
    bench.router.node.ip(f"route del {p.middle} proto static")
    bench.expect_way(p.hole, DISCARDED)


@both_families
def test_a_static_default_or_a_discard_aggregate_protects_nothing(bench, p):
    bench.router.node.ip(
        f"route add {p.default} via {bench.peer.address} proto static",
        f"route add blackhole {p.supernet} proto static",
    )
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    eventually(lambda: "discard" in bench.overrides(p.hole), True)
    assert "protected-route" not in bench.sidecar.alarms()


def test_a_hijack_does_not_discard_the_way_to_a_distant_bgp_neighbor(bench, p):
    bench.router.neighbors.append(Neighbor(64510, address_in(p.hole), Relationship.PEER))
    bench.start(version="v2")
    bench.hijack()
    bench.expect_alarm("protected-route")
    bench.settle()
    assert bench.way(p.hole) is bench.upstream
    assert bench.holders(p.hole) == set()


@both_families
def test_a_path_mtu_that_the_kernel_has_learned_is_no_route_to_a_distant_neighbor(bench, p):
    distant, router = address_in(p.hole), bench.router.node
    bench.router.neighbors.append(Neighbor(64510, distant, Relationship.PEER))
    bench.start_router()
    bench.upstream.announce(p.cover, OWNER)
    bench.expect_way(p.rest, bench.upstream)
    bench.upstream.node.ip(f"route add {distant} via {bench.upstream.router_address} mtu lock 1300")
    with router.open_socket(AF_INET if bench.family == 4 else AF_INET6, SOCK_DGRAM) as sender:

        def has_learned():
            sender.sendto(bytes(1400), (distant, 9))
            return distant in router.run(["ip", f"-{bench.family}", "route", "show", "cache"])

        eventually(has_learned, True)
    bench.upstream.node.ip(f"route del {distant}")
    bench.start_sidecar()
    bench.upstream.announce(p.hole, ATTACKER)
    bench.expect_alarm("protected-route")
    bench.settle()
    assert bench.way(distant) is bench.upstream


def test_static_routes_of_every_form_are_protected(bench, p):
    via = f"via {bench.peer.address}"
    forms = [
        "nhid 9000",
        f"nexthop {via} nexthop via {bench.backup.address}",
        "via inet6 fe80::1 dev link1",
        f"{via} congctl reno mtu lock 1400",
        "dev link1",
    ]
    holes = [f"10.0.{100 + number}.0/24" for number in range(len(forms))]
    bench.start()
    bench.router.node.ip(
        "nexthop add id 9000 dev link1",
        *(f"route add {hole} proto static {form}" for hole, form in zip(holes, forms, strict=True)),
    )
    bench.hijack()
    bench.upstream.announce(holes, ATTACKER)
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    overrides = bench.sidecar.overrides
    eventually(lambda: [each["prefix"] for each in overrides() if each["kind"] != "mask"], [p.hole])


def test_a_hijack_does_not_discard_the_way_to_a_next_hop(bench, p):
    internal = bench.add_internal()
    bench.start(version="v2")
    internal.announce(p.outside, TRANSIT, next_hop=address_in(p.hole))
    bench.hijack()
    bench.expect_alarm("protected-route")
    bench.settle()
    assert bench.way(p.hole) is bench.upstream
    assert bench.holders(p.hole) == set()


@pytest.mark.parametrize("by", ["prefix", "origin"])
def test_an_exempt_hijack_is_rejected_but_is_no_hole(bench, p, by):
    other = p.more_holes[0]
    bench.start(exempt=[p.hole if by == "prefix" else f"AS{ATTACKER}"])
    bench.hijack()
    bench.upstream.announce(other, ATTACKER + 1)
    bench.expect_way(other, DISCARDED)
    bench.settle()
    assert bench.way(p.hole) is bench.upstream
    assert bench.holders(p.hole) == set()


def test_a_flood_of_hijacks_cannot_push_out_standing_holes(bench, p):
    first, second = p.more_holes
    bench.start(max_holes=2)
    bench.hijack()
    bench.upstream.announce(second, ATTACKER)
    bench.expect_way(p.hole, DISCARDED)
    bench.expect_way(second, DISCARDED)
    flood = [first, *(f"10.0.{third}.0/24" for third in range(100, 150))]
    bench.upstream.announce(flood, ATTACKER)
    bench.expect_alarm("max-holes")
    bench.settle()
    assert [bench.way(each) for each in (p.hole, second)] == [DISCARDED, DISCARDED]
    assert bench.way(first) is bench.upstream
    assert bench.sidecar.status()["routers"][0]["overrides"]["discard"] == 2
    assert set(bench.customer.table) == {p.cover}

    for prefix in [second, *flood[1:]]:
        bench.upstream.withdraw(prefix)
    bench.expect_way(first, DISCARDED)
    bench.expect_alarm("max-holes", raised=False)


def test_a_flood_of_hijacks_cannot_trip_a_customers_prefix_limit(bench, p):
    bench.set_vrps(exact(p.cover, OWNER))
    bench.start(version="v2", max_announcements=3)
    flood = [f"10.0.{third}.0/24" for third in range(100, 120)]
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(flood, ATTACKER)
    bench.expect_alarm("max-announcements")
    bench.settle()
    assert len([prefix for prefix in flood if bench.customer.heard(prefix)]) == 3
    assert {bench.way(prefix) for prefix in flood} == {DISCARDED}


@pytest.mark.parametrize("safe_route", [False, True], ids=["blackhole", "preventive"])
def test_a_customer_that_takes_only_a_default_gets_no_announcement(bench, p, safe_route):
    bench.set_vrps(exact(p.cover, OWNER))
    bench.add("stub", 64510, Relationship.CUSTOMER).entry.settings = {"default_only": True}
    bench.start(version="v3", reroute="cover")
    bench.hijack(safe_route)
    bench.settle()
    assert bench.hearers(p.hole) == {bench.customer}


@both_families
def test_a_prefix_too_long_to_route_is_discarded_but_not_announced(bench, p):
    bench.start(version="v2")
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(p.long, ATTACKER)
    bench.expect_way(p.long, DISCARDED)
    bench.settle()
    assert bench.hearers(p.long) == set()


def test_a_hijack_that_the_operator_filters_is_a_hole_but_is_not_announced(bench, p):
    bench.upstream.entry.refused = [p.hole]
    bench.upstream.entry.settings = {"filtered": True}
    bench.start(version="v2")
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    assert bench.hearers(p.hole) == set()


def test_a_filtered_customer_cannot_have_a_non_routed_prefix_discarded(bench, p):
    bench.set_vrps(exact(p.sibling, 0))
    bench.customer.entry.refused = [p.sibling]
    bench.start(version="v2a")
    bench.upstream.announce(p.default)
    bench.customer.announce(p.sibling, ATTACKER)
    bench.settle()
    assert bench.way(p.sibling) is bench.upstream
    assert bench.hearers(p.sibling) == set()


@both_families
def test_a_customers_blackhole_request_is_accepted_and_kept_inside(bench, p):
    owner = bench.add("owner", OWNER, Relationship.CUSTOMER)
    internal = bench.add_internal()
    bench.start()
    owner.announce(p.host, communities=[BLACKHOLE])
    eventually(lambda: NO_EXPORT in internal.communities(p.host), True)
    bench.settle()
    assert bench.holders(p.host) == {internal}
    assert bench.hearers(p.host) == {internal}
    assert bench.rejected() == set()


@both_families
def test_a_blackhole_request_for_anothers_address_is_rejected_and_is_no_hole(bench, p):
    stranger = bench.add("stranger", 2, Relationship.CUSTOMER)
    bench.add_internal()
    bench.start(holes="all")
    stranger.announce(p.cover, OWNER)
    stranger.announce(p.host, communities=[BLACKHOLE])
    bench.settle()
    assert bench.rejected() == {p.host}
    assert bench.holders(p.host) == set()
    assert bench.way(p.host.partition("/")[0]) is stranger


def test_only_customers_may_send_a_blackhole_request(bench, p):
    bench.add_internal()
    bench.start()
    bench.peer.announce(p.host, OWNER, communities=[BLACKHOLE])
    bench.settle()
    assert bench.rejected() == {p.host}
    assert bench.hearers(p.host) == set()


def test_a_blackhole_request_for_a_range_needs_the_same_customers_cover(bench, p):
    internal = bench.add_internal()
    bench.start()
    bench.upstream.announce(p.cover, OWNER)
    bench.customer.announce(p.long, OWNER, communities=[BLACKHOLE])
    bench.settle()
    assert bench.rejected() == {p.long}
    assert bench.holders(p.long) == set()
    assert bench.way(p.long) is bench.upstream

    bench.customer.announce(p.cover, OWNER)
    eventually(lambda: bench.holders(p.long), {internal})
    assert NO_EXPORT in internal.communities(p.long)


def test_a_blackhole_request_is_never_a_cover(bench, p):
    bench.start()
    bench.customer.announce(p.cover, OWNER)
    bench.customer.announce(p.long, OWNER, communities=[BLACKHOLE])
    bench.customer.announce(p.longer, ATTACKER)
    bench.settle()
    discards = [each for each in bench.sidecar.overrides() if each["kind"] == "discard"]
    assert [(each["prefix"], each["cover"]) for each in discards] == [(p.longer, p.cover)]


def test_a_flapping_hijack_is_still_discarded_but_no_longer_announced(bench, p):
    bench.set_vrps(exact(p.cover, OWNER))
    bench.start(version="v2")
    bench.upstream.announce(p.cover, OWNER)
    for _ in range(6):
        bench.upstream.announce(p.hole, ATTACKER)
        bench.expect_way(p.hole, DISCARDED)
        bench.upstream.withdraw(p.hole)
        bench.expect_way(p.hole, bench.upstream)
    bench.upstream.announce(p.hole, ATTACKER)
    bench.expect_way(p.hole, DISCARDED)
    bench.expect_alarm("damped")
    bench.settle()
    # FRR 10.3 may repeat an UPDATE, so it is the withdrawals that are counted.
    changes = [route is None for prefix, route in bench.customer.history if prefix == p.hole]
    assert 1 <= list(pairwise(changes)).count((False, True)) <= 3
    assert bench.holders(p.hole) == set()
