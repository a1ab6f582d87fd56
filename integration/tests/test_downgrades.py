"""A change of VRPs makes a working route invalid."""

import signal

import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT, both_families, exact, length
from netlab.sidecar import Vrp
from netlab.waiting import eventually

TENANT = 2


def delete_the_tenants_roa(bench, p, **downgrades):
    """The tenant's prefix lies in the owner's, and worked by a VRP of its own."""
    bench.sidecar.policy["downgrades"] = downgrades
    bench.set_vrps(bench.owner_vrp, exact(p.hole, TENANT))
    bench.start()
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce(p.hole, TRANSIT, TENANT)
    bench.settle()
    assert bench.holders(p.hole) == {bench.customer}
    bench.set_vrps(bench.owner_vrp)
    bench.expect_alarm("downgrade")


def messages(bench):
    return "\n".join(alarm["message"] for alarm in bench.sidecar.status()["alarms"])


@both_families
def test_a_deleted_roa_discards_nothing_while_a_new_hijack_is_stopped(bench, p):
    delete_the_tenants_roa(bench, p)
    assert f"the VRP {p.hole}-{length(p.hole)} AS{TENANT} was removed" in messages(bench)
    eventually(lambda: bench.holders(p.hole), set())
    bench.upstream.announce(p.more_holes[0], ATTACKER)
    bench.expect_way(p.more_holes[0], DISCARDED)
    assert bench.way(p.hole) is bench.upstream
    assert bench.overrides(p.hole) <= {"mask"}
    verdicts = {each["prefix"]: (each["held"], each["hijack"]) for each in bench.sidecar.rejected()}
    assert verdicts == {p.hole: (True, False), p.more_holes[0]: (False, True)}


def test_a_hold_outlasts_a_crash_and_ends_with_its_release(bench, p):
    delete_the_tenants_roa(bench, p)
    bench.settle()
    bench.sidecar.stop(signal.SIGKILL)
    bench.start_sidecar()
    bench.settle()
    assert bench.way(p.hole) is bench.upstream
    assert "downgrade" in bench.sidecar.alarms()
    bench.sidecar.command("release", f"AS{TENANT}")
    bench.expect_way(p.hole, DISCARDED)
    bench.expect_alarm("downgrade", raised=False)


@pytest.mark.parametrize("held", ["accept", "depref"])
def test_a_held_route_can_stay_in_use_and_the_guard_lets_it_in_again(bench, p, held):
    delete_the_tenants_roa(bench, p, held=held)
    bench.upstream.withdraw(p.hole)
    eventually(lambda: bench.holders(p.hole), set())
    bench.peer.announce(p.hole, TENANT)
    bench.backup.announce(p.hole, ATTACKER)
    bench.expect_way(p.hole, bench.peer)
    eventually(lambda: bench.customer.path(p.hole), (bench.router.asn, bench.peer.asn, TENANT))

    bench.sidecar.policy["downgrades"]["hold"] = "1s"
    bench.sidecar.write_policy()
    eventually(lambda: bench.holders(p.hole), set())
    bench.expect_way(p.hole, bench.upstream)


def test_the_papers_case_studies_raise_alarms_and_cut_no_traffic(bench):
    covering, deleted = Vrp("79.139.96.0/19", 20, 43782), exact("79.139.96.0/24", 51813)
    overwritten = exact("196.6.174.0/23", 37688)
    lacnic = [exact(f"200.{n >> 8}.{n & 255}.0/24", 27000) for n in range(4217)]
    routes = {
        "173.251.0.0/17": 6128,
        "173.251.91.0/24": 53725,
        "173.251.54.0/24": 13599,
        **{vrp.prefix: vrp.asn for vrp in (covering, deleted, overwritten, lacnic[0])},
    }
    bench.sidecar.policy["downgrades"] = {"stable_after": "0s"}
    bench.set_vrps(covering, deleted, overwritten, *lacnic)
    bench.start()
    for prefix, origin in routes.items():
        bench.upstream.announce(prefix, origin)
    bench.settle()
    # The three not-found routes have been seen once they are in this file.
    ages = bench.sidecar.node.directory / "state/route-ages"
    eventually(lambda: ages.exists() and ages.stat().st_size > 80, True)

    careless = Vrp("173.251.0.0/17", 24, 6128)
    bench.set_vrps(covering, careless, *lacnic)
    invalid = {"173.251.91.0/24", "173.251.54.0/24", deleted.prefix}
    eventually(lambda: set(bench.customer.table), set(routes) - invalid)
    bench.expect_alarm("downgrade")
    for prefix in (*invalid, overwritten.prefix):
        assert f"{prefix} AS{routes[prefix]}" in messages(bench)
        bench.expect_way(prefix, bench.upstream)
    assert not any(each["hijack"] for each in bench.sidecar.rejected())

    bench.set_vrps(covering, careless)
    bench.expect_alarm("brake")
    bench.peer.announce(lacnic[0].prefix, ATTACKER)
    eventually(bench.rejected, invalid | {lacnic[0].prefix})
    bench.expect_way(lacnic[0].prefix, bench.upstream)
