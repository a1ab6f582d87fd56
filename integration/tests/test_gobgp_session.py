"""gobgpd with `inject = "session"`."""

import json
import signal

import pytest

from bench import ATTACKER, DISCARDED, LOCAL_AS, OWNER, TRANSIT, both_families, exact
from netlab import bgp
from netlab.gobgp import GoBgp, GoBgpSession
from netlab.router import SESSION_ADDRESS
from netlab.waiting import eventually

HOLD_TIME = 30


@pytest.fixture(autouse=True)
def only_gobgp_session(speaker):
    if speaker is not GoBgpSession:
        pytest.skip("concerns gobgpd with a session only")


def has_sidecar_neighbor(bench):
    return SESSION_ADDRESS in bench.router.client("neighbor")


def start_with_announcement(bench, p):
    bench.start(version="v2")
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.settle()
    assert bench.holders(p.hole) == {bench.customer}


@both_families
def test_routes_and_kernel_discards_go_with_a_killed_sidecar(bench, p):
    start_with_announcement(bench, p)
    assert bench.router.injected() == bench.sidecar.kernel_routes() == {p.hole}
    bench.sidecar.stop(signal.SIGKILL)
    eventually(bench.installed, set(), timeout=HOLD_TIME / 3)
    bench.expect_way(p.hole, bench.upstream)


def test_they_go_with_a_frozen_sidecar_and_return_when_it_thaws(bench, p):
    start_with_announcement(bench, p)
    bench.sidecar.send(signal.SIGSTOP)
    eventually(bench.installed, set(), timeout=2 * HOLD_TIME)
    bench.sidecar.send(signal.SIGCONT)
    eventually(bench.router.injected, {p.hole})
    bench.expect_way(p.hole, DISCARDED)


@pytest.mark.parametrize("how", ["sigterm", "cleanup", "monitor"])
def test_the_neighbor_is_removed(bench, how):
    bench.start()
    assert has_sidecar_neighbor(bench)
    if how == "sigterm":
        bench.sidecar.stop()
    elif how == "cleanup":
        bench.sidecar.stop(signal.SIGKILL)
        bench.sidecar.command("cleanup")
    else:
        bench.sidecar.policy["mode"] = "monitor"
        bench.sidecar.write_policy()
    eventually(lambda: has_sidecar_neighbor(bench), False)


def test_monitor_mode_adds_no_neighbor(bench):
    bench.sidecar.policy["mode"] = "monitor"
    bench.start()
    assert not has_sidecar_neighbor(bench)


def test_the_sidecar_is_sent_no_route_and_needs_a_key(bench, p):
    start_with_announcement(bench, p)
    assert p.cover not in bench.router.client("neighbor", SESSION_ADDRESS, "adj-out")
    assert "md5keys" in bench.router.node.run(["ss", "-tiH", "src", SESSION_ADDRESS])


def test_a_neighbor_deleted_by_hand_is_put_back(bench, p):
    start_with_announcement(bench, p)
    bench.router.client("neighbor", "del", SESSION_ADDRESS)
    eventually(lambda: has_sidecar_neighbor(bench), True)
    eventually(bench.router.injected, {p.hole})
    bench.expect_way(p.hole, DISCARDED)


def test_the_operators_neighbor_at_our_address_is_left_alone(bench):
    bench.start_router()
    bench.router.client("neighbor", "add", SESSION_ADDRESS, "as", "64511")
    bench.sidecar.start()
    eventually(lambda: "set `session_source`" in bench.sidecar.log(), True)
    bench.sidecar.stop()
    assert "64511" in bench.router.client("neighbor")


def test_a_hook_made_for_the_api_is_a_missing_hook(bench, p, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(GoBgpSession, "sidecar_settings", GoBgp.sidecar_settings)
        bench.start()
        bench.hijack()
        eventually(bench.router.injected, {p.hole})
        bench.sidecar.stop(signal.SIGKILL)
    bench.sidecar.write_policy()
    bench.sidecar.start()
    bench.sidecar.wait_until_answering()
    bench.expect_alarm("hook-missing")
    eventually(bench.installed, set())
    assert not has_sidecar_neighbor(bench)


def announce_with_unread_attributes(peer, prefix):
    route_target, unknown = bytes([0xC0, 16, 8, 0, 2, 0, 1, 0, 0, 0, 2]), bytes([0xC0, 200, 1, 7])
    route = bgp.Route((peer.asn, OWNER), peer.address)
    body = bgp.announcement([prefix], route, peer.family, None)[bgp.HEADER_SIZE :]
    attributes = route_target + unknown
    length = (int.from_bytes(body[2:4]) + len(attributes)).to_bytes(2)
    peer.send(bgp.message(bgp.UPDATE, body[:2] + length + attributes + body[4:]))


@pytest.mark.parametrize("family", [6])
def test_a_copy_of_an_ipv4_mapped_prefix_does_not_crash_gobgpd(bench):
    mapped = "::ffff:10.0.0.0/112"
    bench.set_vrps(exact(mapped, OWNER))
    bench.start()
    announce_with_unread_attributes(bench.upstream, mapped)
    bench.peer.announce(mapped, ATTACKER)
    eventually(lambda: bench.overrides(mapped), {"copy"})
    bench.settle()
    assert bench.customer.path(mapped) == (LOCAL_AS, bench.upstream.asn, OWNER)


def test_a_copy_keeps_the_attributes_that_the_sidecar_does_not_read(bench, p):
    bench.start()
    announce_with_unread_attributes(bench.upstream, p.cover)
    bench.peer.announce(p.cover, ATTACKER)
    eventually(lambda: bench.overrides(p.cover), {"copy"})
    bench.settle()
    sent = bench.router.client("--json", "neighbor", bench.customer.address, "adj-out")
    (copy,) = json.loads(sent)[p.cover]
    assert {16, 200} <= {attribute["type"] for attribute in copy["attrs"]}
    assert bench.customer.path(p.cover) == (LOCAL_AS, bench.upstream.asn, OWNER)


def test_a_copy_that_an_internal_route_beats_is_withdrawn_from_the_mesh(bench, p):
    internal = bench.add_internal()
    bench.start()
    bench.upstream.announce(p.cover, OWNER)
    bench.peer.announce(p.cover, ATTACKER)
    eventually(lambda: bench.overrides(p.cover), {"copy"})
    eventually(lambda: internal.path(p.cover), (bench.upstream.asn, OWNER))
    internal.announce(p.cover, TRANSIT, OWNER, local_pref=300)
    eventually(bench.router.injected, set())
    eventually(lambda: internal.path(p.cover), None)
    eventually(lambda: bench.customer.path(p.cover), (LOCAL_AS, TRANSIT, OWNER))
