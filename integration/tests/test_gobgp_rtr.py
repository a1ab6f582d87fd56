"""gobgpd with `rtr_guard = true`."""

import signal

import pytest

from bench import ATTACKER, BLACKHOLE, DISCARDED, OWNER, both_families, exact, length
from netlab.sidecar import Vrp
from netlab.waiting import eventually


@pytest.fixture(autouse=True)
def settings(speaker, monkeypatch):
    """Further keys for the router's entry."""
    if speaker.kind != "gobgp":
        pytest.skip("concerns gobgpd only")
    keys, usual = {"rtr_guard": True}, speaker.sidecar_settings
    monkeypatch.setattr(speaker, "sidecar_settings", lambda router: usual(router) | keys)
    return keys


def servers(bench):
    return [row.split()[0] for row in bench.router.client("rpki", "server").splitlines()[1:]]


@both_families
def test_a_wrong_origin_causes_no_update_downstream(bench, p):
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    assert bench.holders(p.cover) == {bench.customer}
    assert bench.hearers(p.hole) == set()


@both_families
def test_a_change_of_vrps_takes_effect_both_ways(bench, p):
    bench.sidecar.policy["downgrades"] = {"hold": "0s"}
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.set_vrps(bench.owner_vrp, exact(p.hole, ATTACKER))
    eventually(lambda: bench.holders(p.hole), {bench.customer})
    bench.expect_way(p.hole, bench.upstream)
    bench.set_vrps(bench.owner_vrp)
    eventually(lambda: bench.holders(p.hole), set())
    bench.expect_way(p.hole, DISCARDED)


def test_the_sidecar_is_ready_only_once_gobgpd_has_the_vrps(bench, p):
    many = [Vrp(f"11.{n >> 8}.{n & 255}.0/24", 24, 2) for n in range(50_000)]
    bench.set_vrps(bench.owner_vrp, *many)
    bench.start()
    bench.upstream.announce(p.hole, ATTACKER)
    assert "50002/0" in bench.router.client("rpki", "server")
    bench.settle()
    assert bench.hearers(p.hole) == set()


def test_the_guard_outlives_a_crash_and_the_next_run_replaces_its_vrps(bench, p):
    bench.start()
    bench.sidecar.stop(signal.SIGKILL)
    bench.upstream.announce(p.hole, ATTACKER)
    bench.settle()
    assert bench.hearers(p.hole) == set()
    bench.set_vrps(Vrp(p.cover, length(p.hole), ATTACKER))
    bench.start_sidecar()
    bench.upstream.announce(p.rest, OWNER)
    eventually(lambda: bench.holders(p.hole), {bench.customer})
    bench.settle()
    assert bench.hearers(p.rest) == set()


def test_own_routes_and_a_customers_blackhole_pass(bench, p):
    internal = bench.add_internal()
    bench.start()
    bench.router.originate(p.rest)
    internal.announce(p.middle)
    bench.customer.announce(p.cover, OWNER)
    bench.customer.announce(p.host, OWNER, communities=[BLACKHOLE])
    eventually(lambda: {p.rest, p.middle} <= set(bench.customer.table), True)
    bench.expect_way(p.host.partition("/")[0], bench.customer)
    eventually(lambda: bench.holders(p.host), {internal})


@pytest.mark.parametrize("how", ["sigterm", "cleanup", "depref", "key", "crash and key"])
def test_the_server_is_removed_and_the_statement_switched_off(bench, p, settings, how):
    bench.start()
    assert servers(bench) == ["127.0.0.1:3323"]
    if how in ("sigterm", "cleanup", "crash and key"):
        bench.sidecar.stop(signal.SIGTERM if how == "sigterm" else signal.SIGKILL)
    if how == "cleanup":
        bench.sidecar.command("cleanup")
    elif how == "depref":
        bench.sidecar.policy["rov"] = {"invalid": "depref"}
    else:
        settings.clear()
    bench.sidecar.write_policy()
    if how == "crash and key":
        bench.start_sidecar()
    eventually(lambda: servers(bench), [])
    assert "0.0.0.0/0" not in bench.router.client("policy", "neighbor", "rw-validated")


def test_gobgpd_follows_the_server_to_another_port(bench, p):
    bench.start()
    bench.sidecar.policy["rtr"] = {"listen": "127.0.0.1:3324"}
    bench.sidecar.write_policy()
    eventually(lambda: servers(bench), ["127.0.0.1:3324"])
    bench.settle()
    bench.upstream.announce(p.hole, ATTACKER)
    bench.settle()
    assert bench.hearers(p.hole) == set()


def test_without_the_key_the_operators_own_rtr_server_refuses_nothing(bench, p, settings):
    settings.clear()
    bench.sidecar.policy["rtr"] = {"listen": "127.0.0.1:323"}
    bench.start()
    bench.router.client("rpki", "server", "127.0.0.1", "add")
    eventually(lambda: "2/0" in bench.router.client("rpki", "server"), True)
    bench.upstream.announce(p.hole, ATTACKER)
    eventually(lambda: bench.overrides(p.hole), {"mask"})
    bench.sidecar.stop()
    assert servers(bench) == ["127.0.0.1:323"]
