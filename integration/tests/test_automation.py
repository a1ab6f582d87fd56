"""Routers whose configurations are written by programs, and reloaded again and again."""

import itertools
import re
import time

import pytest

from netlab import LabError, probe, tools
from netlab.field import hijack as hijacks
from netlab.field import suite
from netlab.field.harmless import wait_for_routes
from netlab.field.lifetime import configuration, file_option
from netlab.field.site import Site
from netlab.field.traffic import ATTACKER, OWNER
from netlab.sidecar import Vrp
from netlab.waiting import eventually
from plain import BACKUP, CUSTOMER, UP, V4, expect_way, findings, hijack


def watched(site):
    return probe.stream(site.node, V4.in_hole, [each.node for each in site.neighbors])


def keeps_freed_table():
    return bool(re.match(r"[89]\.|10\.[0-3]\b", tools.frr_version()))


def test_setup_prints_the_same_bytes_each_time(plain):
    plain.add("up", "customer")
    site = plain.build()
    site.sidecar.write_policy()
    first = site.sidecar.hook()
    assert site.sidecar.hook() == first
    site.start()
    assert site.sidecar.hook() == first
    (site.node.directory / "policy.hook-password").unlink(missing_ok=True)
    assert site.sidecar.hook() == first


def test_a_hundred_reloads_of_bird_let_no_packet_through(plain):
    plain.only_on("bird")
    plain.add("up", "customer")
    site = plain.start(("log stderr all;", "log stderr all; timeformat base iso long;"))
    hijack(site["up"])
    expect_way(site, "blackhole")
    file = site.node.directory / "bird.conf"
    text, call = file.read_text(), f"rw_import({UP});"
    with watched(site) as ends:
        for count in range(100):
            file.write_text(text.replace(call, f"{call} bgp_med = {count};"))
            site.command("configure")
            time.sleep(0.05)
        site.settle()
    assert set(ends) == {probe.Lost.DISCARDED}
    assert re.findall(r"alarm (\S+):", site.sidecar.log()) == ["discard"]


@pytest.mark.parametrize("hook", ["plain", "with-guard", "released"])
def test_twenty_runs_of_frr_reload_let_no_packet_through(plain, hook):
    plain.only_on("frr")
    plain.add("up", "customer")
    # bgpd never shows this line, and resets every session whenever it is given it.
    site = plain.build((" no bgp reject-as-sets\n", ""))
    text = site.released_hook() if hook == "released" else True
    site.start(text)
    site.start_sidecar()
    hijack(site["up"])
    expect_way(site, "blackhole")
    can_crash = hook == "released" and keeps_freed_table()
    assert ("no `rpki` section" in findings(site, "warning")) == can_crash
    if hook != "released":
        text = site.sidecar.command("setup", *["--with-guard"] * (hook == "with-guard"))
    wanted = site.case.text(True) + text
    # Until bgpd has run its route-maps again for the first guard.
    site.settle(6)
    lost = len([route for _, route in site["customer"].history if not route])
    with watched(site) as ends:
        for _ in range(20):
            try:
                site.router.run_reload_script(wanted)
            except LabError as error:
                # FRR 10's script fails if we have removed a line of the guard before it could.
                failed = re.findall(r"Failure to communicate.*", str(error))
                is_ours = failed and all(" rw-guard-" in line for line in failed)
                is_older = tools.frr_version().startswith(("8.", "9."))
                if hook == "with-guard" or is_older or not is_ours:
                    raise
        site.sidecar.wait_until_ready()
        site.settle()
    assert set(ends) == {probe.Lost.DISCARDED}
    assert len([route for _, route in site["customer"].history if not route]) == lost
    assert not site.drops()
    if hook == "with-guard":
        # FRR 10's script prints its arguments, and the lab's folder is among them.
        changes = site.router.run_reload_script(wanted, "--test")
        changes = changes.replace(str(site.node.directory), "")
        assert not re.search(r"rw-|127\.0\.0|bmp", changes)
    site["up"].withdraw(V4.hole)
    eventually(lambda: site.ways(V4.hole), set())
    eventually(lambda: findings(site), "")


def test_no_lookup_of_ours_can_meet_a_freed_table_of_frr(plain):
    plain.only_on("frr")
    plain.add("up", "customer")
    site = plain.start()
    # Until bgpd has run its route-maps again for the first guard.
    site.settle(8)
    site.command("configure terminal", "log commands", "end")

    def lookups():
        """For each, its connection and whether `rpki start` came just before it."""
        entered = re.findall(
            r"vty\[(\d+)\]@\S* (.*)", (site.node.directory / "bgpd.log").read_text()
        )
        return {
            (vty, before == (vty, "rpki start"))
            for before, (vty, command) in itertools.pairwise(entered)
            if command.startswith("show bgp ip")
        }

    hijack(site["up"])
    # A second connection checks that bgpd has acted on the discard.
    eventually(lambda: len({vty for vty, _ in lookups()}) > 1, True)
    assert {is_safe for _, is_safe in lookups()} == {keeps_freed_table()}


def guard_of(site):
    """The name of the guard that FRR calls, and the entry of it that refuses invalid routes."""
    config = site.router.running_config()
    name = re.search(r"route-map rw-in permit 15\n(?: .*\n)*? call (\S+)", config)
    if not name or f"access-list {name[1]}-0 " not in config:
        return None
    entry = re.search(rf"(route-map {name[1]} deny \d+)\n match rpki invalid", config)
    return entry and (name[1], entry[1])


def test_a_reload_of_frr_that_stalls_cannot_damage_the_next_guard(plain):
    plain.only_on("frr")
    plain.add("up", "customer")
    site = plain.start()
    hijack(site["up"])
    expect_way(site, "blackhole")
    before = site.kernel()
    name, entry = guard_of(site)
    site.command("configure terminal", f"no bgp as-path access-list {name}-0", "end")
    eventually(lambda: bool(guard_of(site)), True)
    rebuilt = guard_of(site)
    # The script goes on from the listing that it began with.
    site.command("configure terminal", entry, "no match rpki invalid", "end")
    site.command("clear bgp * soft in")
    site.settle()
    assert (guard_of(site), site.kernel()) == (rebuilt, before)


def test_a_guard_of_frr_that_loses_a_line_is_replaced_before_it_refuses_all(plain):
    plain.only_on("frr")
    plain.add("up", "customer")
    site = plain.start()
    hijack(site["up"])
    expect_way(site, "blackhole")
    # Until bgpd has run its route-maps again for the first guard.
    site.settle(6)
    before, heard = site.kernel(), len(site["customer"].history)
    name, entry = guard_of(site)
    site.command("configure terminal", entry, "no match rpki invalid", "end")
    eventually(lambda: bool(guard_of(site)), True)
    site.settle(6)
    assert name not in site.router.running_config()
    assert site.kernel() == before
    assert all(route for _, route in site["customer"].history[heard:])


def test_a_router_is_hooked_from_what_pathvector_has_a_place_for(network, speaker):
    """No import table, no kernel filter, and the hook after the kernel protocols."""
    if speaker.kind != "bird":
        pytest.skip("concerns bird only")
    case, include = suite.load("bird", "pathvector"), '{+include "routewarden/hook.conf";+}'
    for absent in ("{+import table on;+}", "{+rw_kernel();+}", include):
        case.config = case.config.replace(absent, "")
    case.config = case.config.replace(
        "protocol bgp UP_AS64496_v4", include + "\nprotocol bgp UP_AS64496_v4"
    )
    site = Site(network, speaker, case)
    site.start()
    wait_for_routes(site)
    site.settle(0.5)
    before = site.kernel()
    site.start_sidecar()
    hijacks.carry_out(site, before)
    assert "no mask is made" in findings(site, "warning")

    # A mask for this route would reach the kernel as a discard.
    site.sidecar.command("pause")
    prefix = "198.51.100.0/24"
    site["customer"].announce(f"{prefix} {CUSTOMER}")
    eventually(lambda: site.ways(prefix), {"customer"})
    with probe.stream(site.node, "198.51.100.1", [site["customer"].node]) as ends:
        site.sidecar.write_vrps([*site.vrps, Vrp(prefix, 24, OWNER)])
        eventually(lambda: site.ways(prefix), set())
    assert probe.Lost.DISCARDED not in ends
    site.sidecar.write_vrps([*site.vrps, Vrp(prefix, 24, CUSTOMER)])
    eventually(lambda: site.ways(prefix), {"customer"})
    assert not site.drops()


@pytest.mark.parametrize("has_table", [True, False])
def test_a_refused_route_comes_back_with_a_new_vrp_or_a_stop(plain, has_table):
    plain.only_on("bird")
    plain.add("up", "customer")
    site = plain.start(*[("import table on; ", "")] * (not has_table))
    hijack(site["up"])
    expect_way(site, "blackhole")
    site.sidecar.write_vrps([*site.vrps, Vrp(V4.hole, 24, ATTACKER)])
    expect_way(site, "up")
    site.sidecar.write_vrps(site.vrps)
    eventually(lambda: V4.hole in site.command("show route filtered"), True)
    site.stop_sidecar()
    expect_way(site, "up")


def test_one_filter_serves_the_customers_of_many_ases(plain):
    plain.only_on("bird", "frr")
    plain.add("up", "peer", "customer")
    plain.add("backup", relationship="customer")
    plain.case.policy = {"rovpp": {"version": "v2"}}
    if plain.kind == "bird":
        edits = [(f"rw_import({asn})", "rw_import(rw_any)") for asn in (UP, BACKUP, CUSTOMER)]
        edits += [(f"rw_export({asn})", "rw_export(rw_customers)") for asn in (BACKUP, CUSTOMER)]
        edits += [(f"rw_export({UP})", "rw_export(rw_any)")]
    else:
        edits = [(f"rw-out-{asn}", "rw-out-customers") for asn in (BACKUP, CUSTOMER)]
    site = plain.start(*edits)
    hijack(site["up"])
    expect_way(site, "blackhole")

    def holders():
        return {each.name for each in site.neighbors if V4.hole in each.table}

    eventually(holders, {"backup", "customer"})
    assert findings(site) == ""
    if plain.kind == "bird":
        # The guard still tells a customer's blackhole request from anyone else's.
        for name in ("up", "customer"):
            site[name].announce(f"{V4.in_rest}/32 {site[name].asn} community=65535:666")
        site.settle()
        refused = site.command(f"show route {V4.in_rest}/32 filtered")
        assert re.findall(r"(\w+)_bgp", refused) == ["up"]

    # A peer that comes to share it must not get an announcement.
    site.sidecar.entries[site.router]["neighbor"][3]["relationship"] = "peer"
    site.sidecar.write_policy()
    eventually(holders, set())
    assert "customers" in findings(site)
    expect_way(site, "blackhole")


def test_a_neighbour_with_a_role_needs_no_entry(plain):
    plain.only_on("bird", "frr")
    plain.add("up", "customer")
    plain.case.policy = {"rovpp": {"version": "v2"}}
    site = plain.build()
    del site.sidecar.entries[site.router]["neighbor"][1]
    plain.start()
    hijack(site["up"])
    expect_way(site, "blackhole")
    assert V4.hole not in site["customer"].table
    if plain.kind == "bird":
        file, line = site.node.directory / "bird.conf", f"as {CUSTOMER};"
        file.write_text(file.read_text().replace(line, f"{line} local role provider;"))
        site.command("configure")
    else:
        role = f"neighbor {site['customer'].address} local-role provider"
        site.command("configure terminal", "router bgp 64500", role, "end")
    site.settle()
    site["customer"].disconnect()
    site["customer"].connect()
    eventually(lambda: V4.hole in site["customer"].table, True)
    assert "not listed" not in findings(site, "warning")


def test_nothing_is_changed_if_the_routers_check_fails_or_more_than_our_edit_would_load(plain):
    plain.only_on("bird")
    plain.add("up", "customer")
    site = plain.build(("log stderr all;", "log stderr all; define rw_hook = 1;"))
    site.start(hook=False)
    before = configuration(site)[0]
    with pytest.raises(LabError, match=r"nothing was changed: BIRD says.*already defined"):
        site.sidecar.command("setup", "--apply")
    assert configuration(site) == [before, False, None]
    site.command("disable customer_bgp")
    with pytest.raises(LabError, match="start the protocol customer_bgp"):
        site.sidecar.command("setup", "--apply")
    assert configuration(site) == [before, False, None]


def test_bird_3_has_its_sessions_reset_only_on_request(plain):
    plain.only_on("bird")
    if tools.bird_version().startswith("2."):
        pytest.skip("concerns BIRD 3 only")
    plain.add("up", "customer")
    site = plain.build()
    site.start(hook=False)
    wait_for_routes(site)
    with pytest.raises(LabError, match="BIRD 3 would reset the session: give up_bgp"):
        site.sidecar.command("setup", "--apply")
    site.settle()
    assert not site.drops()
    site.sidecar.command("setup", "--apply", "--reset-sessions")
    assert configuration(site)[0].count("import keep filtered on;") == 2
    assert "nothing to change" in site.sidecar.command("setup", "--apply")


def test_frr_keeps_shut_what_had_no_policy_and_gives_an_igp_no_route_of_ours(plain):
    plain.only_on("frr")
    plain.add("up", "customer")
    plain.add("peer", deaf=True, sends="nothing")
    maps = [(f"  neighbor 100.64.3.2 route-map peer_{way} {way}\n", "") for way in ("in", "out")]
    site = plain.build((" no bgp ebgp-requires-policy\n", ""), *maps)
    site.start(hook=False)
    site.sidecar.command("setup", "--apply", *file_option(site))
    site.start_sidecar()
    site.settle()
    assert (site["peer"].table, findings(site)) == ({}, "")
    site.sidecar.command("uninstall", *file_option(site))
    site.sidecar.process = None

    site.router.start_daemon("ripd")
    site.router.load("rip.conf", "router rip\n redistribute static\nexit\n")
    with pytest.raises(LabError, match="`router rip` would redistribute"):
        site.sidecar.command("setup", "--apply", *file_option(site))


def test_uninstall_takes_out_the_first_releases_hook_after_a_crash_and_with_no_policy(plain):
    plain.add("up", "customer")
    site = plain.build()
    site.start(site.released_hook())
    wait_for_routes(site)
    site.start_sidecar()
    hijack(site["up"])
    expect_way(site, "blackhole")
    site.sidecar.process.kill()
    site.sidecar.process.wait()
    site.sidecar.process = None
    site.sidecar.policy_file.unlink()
    if plain.kind == "frr":
        site.node.write("run/frr.conf", site.router.running_config())
    place = ["--kind", plain.kind, "--api", site.router.sidecar_settings()["api"]]
    site.sidecar.command("uninstall", *place, *file_option(site))
    assert not re.search(r"rw[-_]|routewarden|127\.0\.0\.2|bmp", str(configuration(site)))
    eventually(lambda: site.ways(V4.hole) - {"up"}, set())
    assert not site.drops()
