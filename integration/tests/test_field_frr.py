"""Habits of FRR's operators, none of which may lead to harm or to a false "ready"."""

import re
import socket
import subprocess
import threading
import time

import pytest

from netlab import frr, tools
from netlab.field.traffic import WIDE_TRANSIT
from netlab.waiting import eventually
from plain import BACKUP, UP, V4, expect_way, findings, hijack
from relay import relay

OTHER = "198.19.50.0/24"
NETWORK = f"  network {V4.own}"


@pytest.fixture(autouse=True)
def only_frr(plain):
    plain.only_on("frr")


@pytest.mark.parametrize("notation", ["dot", "dot+"])
def test_the_guard_reads_paths_in_the_routers_notation(plain, notation):
    plain.add("up", "customer")
    site = plain.build(("router bgp 64500", f"router bgp 64500 as-notation {notation}"))
    site.router.start_daemons()
    if site.router.version().startswith("8."):
        pytest.skip("FRR 8 has no `as-notation`")
    site.router.kill()
    plain.start()
    site["up"].announce(f"{OTHER} {UP} {WIDE_TRANSIT + 1} 64502")
    eventually(lambda: {each["prefix"] for each in site.sidecar.rejected()}, {OTHER})
    site["up"].flap()
    site.settle()
    assert site["up"].announced.keys() - site.kernel().keys() == {OTHER}
    assert site["customer"].heard(OTHER) == []


def test_the_hooks_static_routes_reach_no_bgp_neighbor(plain):
    plain.add("up", "internal", "customer")
    site = plain.start((NETWORK, f"{NETWORK}\n  redistribute static"))
    site.settle()
    assert [each.name for each in site.neighbors if each.heard("192.0.0.8/32")] == []
    assert findings(site) == ""


def test_doctor_fails_until_the_hooks_static_route_is_kept_from_ospf(plain):
    plain.add("up", "customer")
    site = plain.start()
    site.router.start_daemon("ospfd")
    ospf = "router ospf\n ospf router-id 192.0.2.254\n network 192.0.2.254/32 area 0\n"
    site.router.load(frr.CONFIG, f"{ospf} redistribute static\nexit\n")
    eventually(lambda: "192.0.0.8 is redistributed to ospfd" in findings(site), True)
    maps = "route-map S deny 1\n match tag 4200021079\nexit\nroute-map S permit 2\nexit\n"
    site.router.load(frr.CONFIG, f"{maps}{ospf} redistribute static route-map S\nexit\n")
    eventually(lambda: findings(site), "")


def test_one_neighbor_with_no_hook_costs_the_others_nothing(plain):
    plain.add("up", "backup", "customer")
    site = plain.start(("  neighbor 100.64.3.2 route-map customer_out out\n", ""), ready=False)
    eventually(site.sidecar.alarms, {"hook-missing"})
    hijack(site["up"])
    expect_way(site, "backup")
    site.settle()
    assert V4.hole not in site["customer"].table
    assert not any(str(BACKUP) in route.path for route in site["customer"].heard(V4.hole))
    assert "100.64.3.2" in findings(site)


def test_setup_has_a_map_for_each_member_and_warns_of_redistribution(plain):
    plain.add("up", "member")
    site = plain.build((NETWORK, f"{NETWORK}\n  redistribute static"))
    site.start(hook=False)
    command = [tools.routewarden(), "setup", "--config", site.sidecar.policy_file]
    with site.node.entered():
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "route-map rw-out-65002 deny 10" in done.stdout
    assert "before you load the hook" in done.stderr


def test_a_soft_reset_that_bgpd_refuses_is_asked_for_again(plain):
    plain.add("up", "customer")
    site = plain.build()
    real, stand_in = site.router.sidecar_settings()["api"], site.node.directory / "vty"
    refusing = threading.Event()

    def dial():
        vty = socket.socket(socket.AF_UNIX)
        vty.connect(real)
        return vty

    def refuse(command, client):
        if refusing.is_set() and command.endswith(b"soft in\0"):
            client.sendall(b"% Soft reconfiguration is in progress\n\0\0\0\0")
            return b""
        return command

    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(stand_in))
    site.sidecar.entries[site.router]["api"] = str(stand_in)
    with relay(listener, dial, refuse):
        plain.start()
        site["up"].announce(f"{OTHER} {UP} 64502")
        eventually(lambda: [each["imported"] for each in site.sidecar.rejected()], [False])
        refusing.set()
        site.sidecar.write_path_end([{"origin": 64502, "neighbors": [UP, WIDE_TRANSIT]}])
        eventually(site.sidecar.alarms, {"refresh-withheld"})
        refusing.clear()
        eventually(site.sidecar.alarms, set())
        assert site.sidecar.log().count(f"filter the routes of AS{UP}") > 1
        eventually(lambda: site.ways(OTHER), {"up"})
        site.stop_sidecar()


def test_a_pause_in_the_first_dump_is_not_its_end(plain):
    plain.add("up", "customer")
    site = plain.build()
    site.start()
    site["up"].announce(*(f"198.20.{number}.0/24 {UP} 64505" for number in range(100)))
    site.settle()
    site.sidecar.entries[site.router]["bmp"] = "127.0.0.1:11020"
    passed = 0

    def dial():
        station = site.node.open_socket(socket.AF_INET, socket.SOCK_STREAM)
        station.settimeout(None)
        station.connect(("127.0.0.1", 11020))
        return station

    def pause_once(data, _):
        nonlocal passed
        passed += len(data)
        if passed - len(data) < 4000 <= passed:
            time.sleep(4)
        return data

    listener = site.node.open_socket(socket.AF_INET, socket.SOCK_STREAM)
    listener.settimeout(None)
    listener.bind(("127.0.0.1", 11019))
    with relay(listener, dial, pause_once):
        site.start_sidecar()
        first = int(re.search(r"the router has (\d+) routes", site.sidecar.log())[1])
        assert passed > 4000
        assert first >= sum(len(each.announced) for each in site.neighbors)
