"""The sidecar and the router start, stop and crash."""

import signal
import stat

import pytest

from bench import ATTACKER, DISCARDED, LOCAL_AS, OWNER, TRANSIT, both_families, exact
from netlab.waiting import eventually


@pytest.fixture
def attacked(bench, p):
    """Starts with a discard, an announcement and a mask or copy standing. Gives the empty guard."""
    bench.set_vrps(exact(p.cover, OWNER), exact(p.sibling, OWNER))
    bench.sidecar.write_path_end([{"origin": 9, "neighbors": [TRANSIT], "transit": False}])
    bench.sidecar.policy["rovpp"] = {"version": "v2"}
    bench.start_router()
    unfilled = bench.router.guard()
    bench.start_sidecar()
    bench.hijack()
    bench.upstream.announce(p.sibling, OWNER)
    bench.peer.announce(p.sibling, ATTACKER)
    bench.settle()
    bench.expect_way(p.hole, DISCARDED)
    bench.expect_way(p.sibling, bench.upstream)
    assert bench.holders(p.hole) == {bench.customer}
    assert bench.router.guard() != unfilled
    return unfilled


@both_families
@pytest.mark.parametrize("how", ["sigterm", "cleanup"])
def test_stopping_removes_everything(bench, p, attacked, how):
    if how == "sigterm":
        assert bench.sidecar.stop() == 0
    else:
        bench.sidecar.stop(signal.SIGKILL)
        bench.sidecar.command("cleanup")
    bench.expect_nothing_installed()
    assert bench.router.guard() == attacked
    bench.expect_way(p.hole, bench.upstream)
    bench.upstream.announce(p.rest, ATTACKER, 9)
    eventually(lambda: bench.holders(p.rest), {bench.customer})
    assert [(peer.is_up, peer.sessions) for peer in bench.peers] == [(True, 1)] * len(bench.peers)


@pytest.mark.usefixtures("attacked")
def test_routing_and_the_guard_outlive_a_killed_sidecar(bench, p):
    bench.sidecar.stop(signal.SIGKILL)
    bench.upstream.announce(p.rest, ATTACKER)
    bench.upstream.announce(p.supernet, ATTACKER, 9)
    bench.upstream.announce(p.outside, TRANSIT)
    bench.settle()
    assert bench.holders(p.outside) == {bench.customer}
    assert bench.hearers(p.rest) == bench.hearers(p.supernet) == set()
    assert {(peer.is_up, peer.sessions) for peer in bench.peers} == {(True, 1)}


@both_families
def test_overrides_die_with_a_killed_sidecar(speaker, request, bench, p):
    if not speaker.injects_by_session:
        pytest.skip("routes added by gobgpd's API outlive the sidecar")
    request.getfixturevalue("attacked")
    assert p.hole in bench.installed()
    bench.sidecar.stop(signal.SIGKILL)
    bench.expect_nothing_installed()
    bench.expect_way(p.hole, bench.upstream)
    eventually(lambda: bench.holders(p.hole), set())
    assert bench.holders(p.cover) == {bench.customer}
    assert {(peer.is_up, peer.sessions) for peer in bench.peers} == {(True, 1)}


@both_families
@pytest.mark.usefixtures("attacked")
def test_a_restart_after_a_crash_removes_what_is_no_longer_needed(bench, p):
    bench.sidecar.stop(signal.SIGKILL)
    bench.upstream.withdraw(p.hole)
    bench.peer.withdraw(p.sibling)
    bench.start_sidecar()
    eventually(bench.installed, set())
    bench.expect_way(p.hole, bench.upstream)
    eventually(lambda: bench.holders(p.hole), set())


@pytest.mark.usefixtures("attacked")
def test_a_restart_after_a_crash_takes_charge_of_what_is_still_needed(bench, p):
    bench.sidecar.stop(signal.SIGKILL)
    bench.start_sidecar()
    bench.settle()
    assert bench.way(p.hole) is DISCARDED
    assert bench.way(p.sibling) is bench.upstream
    assert bench.holders(p.hole) == {bench.customer}
    assert bench.sidecar.stop() == 0
    bench.expect_nothing_installed()


@pytest.mark.usefixtures("attacked")
def test_a_restart_after_a_crash_drops_guard_entries_of_the_old_table(bench, p):
    bench.sidecar.stop(signal.SIGKILL)
    bench.set_vrps()
    bench.start_sidecar()
    bench.upstream.announce(p.rest, ATTACKER)
    eventually(lambda: bench.holders(p.rest), {bench.customer})
    bench.expect_way(p.hole, bench.upstream)
    eventually(bench.installed, set())
    eventually(lambda: bench.customer.path(p.hole), (LOCAL_AS, bench.upstream.asn, ATTACKER))


@both_families
def test_a_sidecar_that_starts_late_judges_what_the_router_holds(bench, p):
    bench.start_router()
    bench.hijack(safe_route=True)
    bench.upstream.announce(p.long, OWNER)
    eventually(lambda: set(bench.customer.table), {p.cover, p.hole, p.long})
    bench.start_sidecar()
    eventually(lambda: set(bench.customer.table), {p.cover})
    bench.expect_way(p.hole, bench.backup)


@pytest.mark.usefixtures("attacked")
def test_the_sidecar_resyncs_with_a_restarted_router(bench, p):
    guard = bench.router.guard()
    bench.upstream.announce(p.rest, ATTACKER)
    bench.expect_way(p.rest, DISCARDED)
    bench.router.kill()
    bench.expect_alarm("router-down")
    assert not bench.sidecar.status()["ready"]
    bench.upstream.disconnect()
    bench.upstream.withdraw(p.rest)

    bench.router.start(bench.sidecar.hook())
    bench.sidecar.wait_until_ready()
    for peer in bench.peers:
        peer.connect()
    eventually(bench.router.guard, guard)
    bench.expect_way(p.rest, bench.upstream)
    bench.expect_way(p.hole, DISCARDED)
    bench.expect_way(p.sibling, bench.upstream)
    eventually(lambda: bench.holders(p.hole), {bench.customer})
    bench.expect_alarm("router-down", raised=False)


def test_a_sidecar_waits_for_a_router_that_is_not_there_yet(bench, p):
    bench.sidecar.write_policy()
    bench.sidecar.start()
    bench.sidecar.wait_until_answering()
    bench.expect_alarm("router-down")
    bench.start_router()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)


def test_nothing_is_injected_until_the_hook_is_in_place(bench, p):
    bench.sidecar.policy["rovpp"] = {"version": "v2"}
    bench.start_router(hooked=False)
    bench.sidecar.start()
    bench.sidecar.wait_until_answering()
    bench.hijack()
    bench.expect_alarm("hook-missing")
    bench.settle(through_sidecar=False)
    assert not bench.sidecar.status()["ready"]
    assert bench.installed() == set()
    assert bench.hearers(p.hole) == {bench.customer}

    bench.router.reload(bench.sidecar.hook())
    bench.expect_alarm("hook-missing", raised=False)
    bench.expect_way(p.hole, DISCARDED)


@pytest.mark.usefixtures("attacked")
def test_injected_routes_go_when_the_hook_does(bench, p):
    bench.router.reload(None)
    bench.expect_alarm("hook-missing")
    eventually(bench.router.injected, set())
    eventually(lambda: bench.holders(p.hole) - {bench.customer}, set())


@both_families
def test_a_discard_deleted_by_hand_is_put_back(bench, p):
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.router.node.ip(f"route del {p.hole}")
    bench.expect_way(p.hole, DISCARDED)


def test_only_the_owner_and_group_can_open_the_api_socket(bench):
    bench.start()
    mode = bench.sidecar.socket.stat().st_mode
    assert stat.S_ISSOCK(mode)
    assert stat.S_IMODE(mode) == 0o660


def test_status_counts_what_the_router_holds(bench, p):
    bench.start()
    bench.hijack(safe_route=True)
    bench.settle()
    (router,) = bench.sidecar.status()["routers"]
    assert (router["kind"], router["connected"]) == (bench.router.kind, True)
    assert (router["routes"], router["rejected"]) == (3, 1)
    assert {kind: count for kind, count in router["overrides"].items() if count} == {"detour": 1}
