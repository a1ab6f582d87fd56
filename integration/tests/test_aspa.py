"""ASPA verification on a real router."""

from bench import DISCARDED, OWNER, TRANSIT, both_families
from netlab.router import ROUTEWARDEN_ASN
from netlab.waiting import eventually

ASPA_INVALID = f"{ROUTEWARDEN_ASN}:1:4"
LEAKER = 8


def set_providers(bench, *providers):
    bench.sidecar.rpki["aspas"] = [{"customer": OWNER, "providers": providers}]
    bench.set_vrps(bench.owner_vrp)


def test_a_leak_is_left_as_it_is_by_default(bench, p):
    set_providers(bench, TRANSIT)
    bench.start()
    bench.peer.announce(p.cover, LEAKER, OWNER)
    eventually(lambda: bench.holders(p.cover), {bench.customer})
    bench.settle()
    assert "ASPA invalid" in bench.sidecar.command("explain", p.cover)
    assert bench.installed() == bench.customer.communities(p.cover) & {ASPA_INVALID} == set()


def test_a_leak_is_marked_on_request_and_still_used(bench, p):
    bench.sidecar.policy["aspa"] = {"invalid": "tag"}
    set_providers(bench, TRANSIT)
    bench.start()
    bench.peer.announce(p.cover, LEAKER, OWNER)
    bench.peer.announce(p.rest, TRANSIT, OWNER)
    eventually(lambda: ASPA_INVALID in bench.customer.communities(p.cover), True)
    bench.settle()
    assert ASPA_INVALID not in bench.customer.communities(p.rest)
    assert bench.holders(p.cover) == {bench.customer}
    bench.expect_way(p.hole, bench.peer)


def test_the_longest_aspas_do_not_cost_the_router_its_guard(bench, p):
    bench.sidecar.rpki["aspas"] = [
        {"customer": count, "providers": list(range(100_000, 100_000 + count))}
        for count in (16_380, 16_382)
    ]
    bench.set_vrps(bench.owner_vrp)
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    assert bench.sidecar.alarms() == set()


@both_families
def test_a_rejected_leak_gives_way_is_no_hole_and_returns_when_the_aspa_allows(bench, p):
    bench.sidecar.policy["aspa"] = {"invalid": "reject"}
    set_providers(bench, TRANSIT)
    bench.start()
    bench.upstream.announce(p.cover, TRANSIT, OWNER)
    bench.peer.announce([p.cover, p.hole], LEAKER, OWNER)
    eventually(bench.rejected, {p.cover, p.hole})
    bench.expect_way(p.hole, bench.upstream)
    bench.expect_way(p.rest, bench.upstream)
    eventually(lambda: set(bench.customer.table), {p.cover})
    safe = (bench.router.asn, bench.upstream.asn, TRANSIT, OWNER)
    eventually(lambda: bench.customer.path(p.cover), safe)
    assert bench.overrides(p.hole) == {"mask"}

    set_providers(bench, TRANSIT, LEAKER)
    eventually(lambda: set(bench.customer.table), {p.cover, p.hole})
    bench.expect_way(p.rest, bench.peer)
    eventually(bench.installed, set())
