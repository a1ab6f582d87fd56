"""`restart`, and a stop and a start: what the traffic and the neighbours notice of them."""

import shutil
import socket
import time
from itertools import groupby

import pytest

from bench import ATTACKER, DISCARDED, OWNER, address_in, both_families, exact
from netlab import LabError, probe, tools
from netlab.sidecar import Vrp
from netlab.waiting import PATIENCE, eventually


def watched(bench):
    sinks = [peer.node for peer in bench.peers]
    return probe.stream(bench.router.node, address_in(bench.plan.hole), sinks)


@both_families
@pytest.mark.parametrize("safe_route", [False, True], ids=["discard", "detour"])
def test_no_packet_and_no_neighbour_notices_a_restart(bench, p, safe_route):
    bench.start(version="v2" if not safe_route else "v3")
    bench.hijack(safe_route)
    bench.expect_way(p.hole, bench.backup if safe_route else DISCARDED)
    eventually(lambda: bench.holders(p.hole), {bench.customer})
    bench.settle()
    updates, guard, run = bench.updates(), bench.router.guard(), bench.sidecar.status()["run"]
    (incident,) = bench.sidecar.incidents("--prefix", p.hole)
    with watched(bench) as ends:
        for _ in range(2):
            assert "is ready" in bench.sidecar.command("restart")
        time.sleep(2)
    bench.settle()
    assert set(ends) == {bench.backup.node if safe_route else DISCARDED}
    assert (bench.router.guard(), bench.sidecar.alarms()) == (guard, set())
    assert bench.sidecar.status()["run"] != run
    # gobgpd passes a route on again whenever it is given it again.
    later = bench.updates()
    if bench.router.kind == "bird" and safe_route and tools.bird_version().startswith("3."):
        # BIRD 3 may repeat the UPDATE of a route whose next hop it resolves.
        later[bench.customer] = [update for update, _ in groupby(later[bench.customer])]
    assert later == updates or bench.router.kind == "gobgp"
    assert [each["id"] for each in bench.sidecar.incidents("--open")] == [incident["id"]]

    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)
    eventually(bench.installed, set())


def test_what_was_taken_over_goes_with_a_stop_or_a_crash(bench, p):
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.sidecar.command("restart")
    assert bench.sidecar.stop() == 0
    bench.expect_nothing_installed()
    if bench.router.injects_by_session:
        bench.start_sidecar()
        bench.expect_way(p.hole, DISCARDED)
        bench.sidecar.command("restart")
        bench.sidecar.process.kill()
        bench.sidecar.process = None
        bench.expect_nothing_installed()


def test_a_hijack_that_ends_or_begins_during_a_restart_is_seen(bench, p):
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    command = [tools.routewarden(), "restart", "--config", bench.sidecar.policy_file]
    restarting = bench.router.node.spawn(command, "restart.log")
    eventually(lambda: "restarting" in bench.sidecar.log(), True)
    bench.upstream.withdraw(p.hole)
    bench.upstream.announce(p.more_holes[0], ATTACKER)
    assert restarting.wait(60) == 0
    bench.expect_way(p.hole, bench.upstream)
    bench.expect_way(p.more_holes[0], DISCARDED)


def test_the_old_program_goes_on_if_the_new_one_or_its_policy_is_bad(bench, p):
    sidecar, node = bench.sidecar, bench.router.node
    node.programs.mkdir(exist_ok=True)
    sidecar.program = shutil.copy(tools.routewarden(), node.programs / "routewarden")
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    real = tools.routewarden()
    with watched(bench) as ends:
        for text, cause in [
            ("not a program", "cannot run"),
            ("#!/bin/sh\nexit 0\n", "says nothing"),
            ("#!/bin/sh\nkill -SEGV $$\n", "SIGSEGV"),
            # It passes its trial, and then cannot start.
            (
                f'#!/bin/sh\n[ "$ROUTEWARDEN_HANDOVER" = trial ] && exec {real} "$@"\n'
                f"exec {real} run --config /nowhere\n",
                "the program that ran before goes on",
            ),
        ]:
            node.write_program("routewarden", text)
            with pytest.raises(LabError, match=cause):
                sidecar.command("restart")
            assert sidecar.status()["ready"]
        assert sidecar.alarms() == {"restart-failed"}

        sidecar.program.unlink()
        shutil.copy(real, sidecar.program)
        sidecar.write(sidecar.policy_file.name, "asn = 'none'")
        with pytest.raises(LabError, match="line 1"):
            node.run([real, "restart", "--socket", sidecar.socket])
        with node.open_socket(socket.AF_INET, socket.SOCK_STREAM) as taken:
            taken.bind(("127.0.0.1", 8099))
            taken.listen()
            sidecar.policy["http"] = {"listen": "127.0.0.1:8099"}
            sidecar.write_policy()
            with pytest.raises(LabError, match="cannot listen"):
                sidecar.command("restart")
        sidecar.command("restart")
    assert (set(ends), sidecar.alarms()) == ({DISCARDED}, set())


def test_a_start_and_a_stop_neither_send_routes_again_nor_filter_by_half_a_table(bench, p):
    """Each route is valid by one of many VRPs for its prefix, so half a table may refuse it."""
    prefixes = [f"10.{number}.0.0/16" for number in range(40)]
    others = [Vrp(each, 16, asn) for each in prefixes for asn in range(1000, 1700)]
    bench.set_vrps(*others, *(exact(each, OWNER) for each in prefixes))
    bench.sidecar.policy["mode"] = "monitor"
    bench.start()
    bench.upstream.announce(prefixes, OWNER)
    eventually(lambda: set(prefixes) - set(bench.customer.table), set())
    bench.settle()
    updates = bench.updates()
    bench.sidecar.policy["mode"] = "enforce"
    bench.sidecar.write_policy()
    bench.sidecar.command("reload")
    for _ in range(2):
        bench.settle()
        time.sleep(1.5)
        assert bench.sidecar.stop() == 0
        bench.network.wait_for_quiet(1, PATIENCE)
        bench.start_sidecar()
    bench.settle()
    assert [now[len(updates[peer]) :] for peer, now in bench.updates().items()] == [[]] * 4
    assert "router-down" not in bench.sidecar.log()


def test_a_discard_stands_while_the_guard_comes_to_refuse_its_hijack(bench, p):
    bench.set_vrps(
        bench.owner_vrp, *(exact(f"20.{n // 256}.{n % 256}.0/24", 5) for n in range(60_000))
    )
    bench.start_router()
    bench.hijack()
    bench.sidecar.start()
    bench.expect_way(p.hole, DISCARDED)
    with watched(bench) as ends:
        bench.sidecar.wait_until_ready()
        time.sleep(2)
    assert set(ends) == {DISCARDED}
    assert "discard withdrawn" not in bench.sidecar.log()
