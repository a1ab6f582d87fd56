"""Habits of BIRD's operators, none of which may lead to harm or to a false "ready"."""

import os
import re
import time

import pytest

from netlab import bird, tools
from netlab.field.traffic import ATTACKER, OWNER, TRANSIT
from netlab.waiting import eventually
from plain import BACKUP, CUSTOMER, PEER, PLANS, UP, V4, expect_way, findings, hijack

OTHER = "198.19.50.0/24"
HOOK = '{+include "routewarden/hook.conf";+}'
RECORD = {"origin": 64505, "neighbors": [TRANSIT]}


@pytest.fixture(autouse=True)
def only_bird(plain):
    plain.only_on("bird")


def states(site):
    rows = [line.split() for line in site.command("show protocols").splitlines()]
    return {row[0]: row[3] == "down" for row in rows if row and row[0].endswith("_bgp")}


def forge(site):
    """Adds a path-end record, and waits until a route that it refutes is stopped."""
    site.sidecar.write_path_end([RECORD])
    site.sidecar.command("reload")
    site["up"].announce(f"{OTHER} {UP} 64505")
    eventually(lambda: OTHER in {each["prefix"] for each in site.sidecar.rejected()}, True)
    site.settle()
    assert site.ways(OTHER) == set()


@pytest.mark.parametrize("change", ["disable", "enable", "limit"])
def test_the_state_of_a_protocol_outlasts_a_start_a_new_guard_and_a_stop(plain, change):
    plain.add("up", "backup", "customer")
    edits = {
        "enable": [("protocol device {}", "protocol device {}\nprotocol static spare_bgp {}")],
        "limit": [("import filter backup_in;", "import filter backup_in; LIMIT;")],
    }.get(change, [])
    site = plain.build(*edits)
    plain.case.config = plain.case.config.replace("LIMIT", "import limit 7 action disable")
    plain.case.config = plain.case.config.replace("spare_bgp {", "spare_bgp { ipv4; disabled;")
    site.start()
    if change == "limit":
        site["backup"].announce(*(f"198.20.{n}.0/24 {BACKUP} 64506" for n in range(2)))
        eventually(lambda: states(site)["backup_bgp"], True)
    else:
        site.command("disable backup_bgp" if change == "disable" else "enable spare_bgp")
        site.settle(0.3)
    before = states(site)
    site.start_sidecar()
    hijack(site["up"])
    expect_way(site, "backup" if change == "enable" else "blackhole")
    forge(site)
    assert "`configure` would" in findings(site, "warning")
    site.stop_sidecar()
    assert states(site) == before


def test_a_pending_configure_timeout_is_not_confirmed(plain):
    plain.add("up", "customer")
    site = plain.start()
    site.command("configure timeout 600")
    forge(site)
    assert "unconfirmed" in site.command("configure status")
    site.command("configure confirm")
    eventually(lambda: "`configure` would" in findings(site, "warning"), False)
    eventually(lambda: OTHER in site.command("show route filtered"), True)
    site.command("configure timeout 600")
    site.stop_sidecar()
    assert "unconfirmed" in site.command("configure status")


def test_an_edit_that_was_tried_and_undone_is_not_loaded_again(plain):
    plain.add("up", "customer")
    site = plain.start()
    time.sleep(1)
    file = site.node.directory / bird.CONFIG
    file.write_text(f"{file.read_text()}define TRIAL = 7;\n")
    site.command("configure timeout 600")
    time.sleep(2)
    site.command("configure undo")
    forge(site)
    assert "TRIAL" not in site.command("show symbols")
    assert "load your edit" in findings(site, "warning")


def test_a_stop_lets_refused_routes_back_in_with_no_configure(plain):
    plain.add("up", "customer")
    site = plain.start()
    hijack(site["up"])
    forge(site)
    stamp = site.command("show status").partition("Last reconfiguration")[2]
    site.stop_sidecar()
    eventually(lambda: (site.ways(V4.hole), site.ways(OTHER)), ({"up"}, {"up"}))
    assert site.command("show status").partition("Last reconfiguration")[2] == stamp


def test_the_operators_roa_channel_keeps_its_table(plain):
    plain.add("up", "customer")
    plain.case.cache = True
    theirs = 'roa4 table theirs; protocol rpki { roa4; remote "127.0.0.1" port 8282; retry 1; }'
    site = plain.start((HOOK, f"{HOOK}\n{theirs}"))
    hijack(site["up"])
    expect_way(site, "blackhole")
    site.command("configure")
    assert site.command(f"eval roa_check(theirs, {V4.cover}, {OWNER})").endswith("1")
    assert "names no table" in findings(site, "warning")


@pytest.mark.parametrize("asked", [False, True], ids=["default", "tag"])
@pytest.mark.parametrize("test", ["attribute", "proto"])
def test_a_leak_stays_where_a_copy_would_fail_the_operators_filter(plain, test, asked):
    plain.add("peer", "customer")
    edits = {
        "attribute": [
            (HOOK, f"{HOOK}\nattribute int outside;"),
            (f"rw_import({PEER});+}}", f"rw_import({PEER});+}} outside = 1;"),
            (
                f"({CUSTOMER});+}} accept; }}\np",
                f"({CUSTOMER});+}} if !defined(outside) then reject; accept; }}\np",
            ),
        ],
        "proto": [("rw_kernel();+}", 'rw_kernel();+} if proto !~ "*_bgp" then reject;')],
    }
    site = plain.build(*edits[test])
    site.sidecar.policy["aspa"] = {"invalid": "tag"} if asked else {}
    site.sidecar.rpki["aspas"] = [{"customer": 64505, "providers": [TRANSIT]}]
    site.sidecar.write_vrps(site.vrps)
    plain.start()
    site["peer"].announce(f"{OTHER} {PEER} 64505")
    eventually(lambda: "ASPA invalid" in site.sidecar.command("explain", OTHER), True)
    site.settle()
    assert site.ways(OTHER) == {"peer"}
    assert [bool(route) for each, route in site["customer"].history if each == OTHER] == [True]


WAYS_ROUND = {
    "early-return": "function f() { if source = RTS_BGP then return true; CALL; return true; }",
    "or": "function g() { CALL; return true; } function f() { return source = RTS_BGP || g(); }",
    "one-branch": "function f() { if net.len < 9 then CALL; return true; }",
}


@pytest.mark.parametrize("way", [*WAYS_ROUND, "multicast", "mpls"])
def test_nothing_of_ours_takes_a_way_round_the_hook(plain, way):
    plain.add("up", "peer", "customer")
    if way in WAYS_ROUND:
        function = WAYS_ROUND[way].replace("CALL", f"rw_export({PEER})")
        edits = [(HOOK, f"{HOOK}\n{function}"), ("export filter peer_out;", "export where f();")]
    else:
        channel = f"ipv4 {way} {{ table master4; import none; export all; }};"
        edits = [("export filter peer_out; };", f"export filter peer_out; }}; {channel}")]
    site = plain.build(*edits)
    site.sidecar.policy["rovpp"] = {"version": "v2"}
    plain.start()
    hijack(site["up"])
    expect_way(site, "blackhole")
    site.settle()
    assert site["peer"].heard(V4.hole) == []
    assert re.search("peer_bgp .* no copy or announcement", findings(site))


def test_an_include_that_we_cannot_read_counts_as_a_way_round(plain):
    plain.add("up", "customer")
    site = plain.build((HOOK, f'{HOOK}\ninclude "peers/*.conf";'))
    site.sidecar.policy["rovpp"] = {"version": "v2"}
    (peers := site.node.directory / "peers").mkdir()
    site.start()
    (peers / "hidden.conf").symlink_to("nowhere")
    site.start_sidecar()
    hijack(site["up"])
    expect_way(site, "blackhole")
    assert re.search("hidden.conf cannot be read, so no copy or announcement", findings(site))
    assert "blackhole-announcement" not in site.sidecar.log()


def test_an_announcement_that_birds_own_filters_would_leak_is_taken_back(plain):
    """BIRD runs a filter with no call, while the file that we read has one."""
    plain.add("up", "peer", "customer")
    unhooked = f"filter peer_out {{ /* rw_export({PEER}); */ accept; }} filter unused {{"
    site = plain.build(("filter peer_out {", unhooked))
    site.sidecar.policy["rovpp"] = {"version": "v2"}
    site.start()
    file = site.node.directory / bird.CONFIG
    site.start_sidecar(ready=False)
    eventually(site.sidecar.alarms, {"hook-missing"})
    eventually(lambda: "rw_rtr" in site.command("show protocols"), True)
    site.sidecar.stop(9)
    before = file.stat()
    file.write_text(file.read_text().replace("/*", "").replace("*/", ""))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    site.start_sidecar()
    hijack(site["up"])
    eventually(site.sidecar.alarms, {"override-undone"})
    eventually(lambda: V4.hole in site["peer"].table, False)
    expect_way(site, "blackhole")


def test_routes_that_we_do_not_see_raise_an_alarm_and_fail_doctor(plain):
    plain.add("up", "customer")
    site = plain.build()
    blind = f"if net = {OTHER} then reject;\n  if source = RTS_BGP then {{"
    site.start(site.released_hook().replace("if source = RTS_BGP then {", blind, 1))
    site.start_sidecar()
    site["up"].announce(f"{OTHER} {UP} 64505")
    eventually(site.sidecar.alarms, {"blind-spot"})
    assert f"1 from AS{UP}" in findings(site)
    site["up"].withdraw(OTHER)
    eventually(site.sidecar.alarms, set())


def test_a_neighbor_with_a_table_of_its_own_is_protected_through_its_pipe(plain):
    plain.add("up", "customer")
    pipe = "ipv4 table apart; protocol pipe { table master4; peer table apart; export all; }"
    table = ("import filter up_in;", "table apart; import filter up_in;")
    site = plain.start((HOOK, f"{HOOK}\n{pipe}"), table)
    hijack(site["up"])
    expect_way(site, "blackhole")
    assert findings(site) == ""


def test_refused_routes_are_listed_from_more_tables_than_one_command_can_name(plain):
    names, options = ("up", "backup", "peer", "customer"), "import keep filtered on;+}"
    plain.add(*names, families=[4, 6])
    edits = []
    for name in names:
        for family in PLANS:
            table = f"{name}{family}".ljust(60, "x")
            pipe = f"protocol pipe {{ table master{family}; peer table {table}; export all; }}"
            channel = f"ipv{family} {{ {{+import table on; {options} import filter {name}_in;"
            edits += [(HOOK, f"{HOOK}\nipv{family} table {table}; {pipe}")]
            edits += [(channel, f"{channel} table {table};")]
    site = plain.build(*edits)
    site.sidecar.entries[site.router]["tap"] = False
    plain.start()
    for name in names:
        for plan in PLANS.values():
            hijack(site[name], plan)
    eventually(lambda: len(site.sidecar.rejected()), 2 * len(names))
    assert "closed its control socket" not in site.sidecar.log()


def test_a_filter_that_only_rejects_needs_no_call(plain):
    plain.add("up", deaf=True)
    site = plain.start(("export filter up_out;", "export filter { reject; };"))
    hijack(site["up"])
    expect_way(site, "blackhole")
    assert (site.sidecar.alarms(), findings(site)) == (set(), "")


def test_reloads_dotfiles_and_unloaded_edits_raise_no_alarm(plain):
    plain.add("up", "customer")
    site = plain.build((HOOK, f'timeformat base iso long;\n{HOOK}\ninclude "peers/*.conf";'))
    file, peers = site.node.directory / bird.CONFIG, site.node.directory / "peers"
    peers.mkdir()
    plain.start()
    hijack(site["up"])
    expect_way(site, "blackhole")
    for number in range(12):
        file.write_text(f"{file.read_text()}define N{number} = 1;\n")
        site.command("configure")
        time.sleep(0.3)
    (peers / ".draft.conf").write_text("protocol kernel { ipv4 { export all; }; }")
    time.sleep(4)
    file.write_text(file.read_text().replace("rw_kernel();", ""))
    forge(site)
    assert "load your edit" in findings(site, "warning")
    assert "hook-missing" not in site.sidecar.log()
    assert site.ways(V4.hole) == {"blackhole"}
    site["up"].announce(f"198.18.6.0/24 {UP} {ATTACKER}")
    eventually(lambda: site.ways("198.18.6.0/24"), {"blackhole"})


def test_an_igp_with_a_version_holds_back_no_guard_and_spoils_no_listing(plain):
    plain.add("up", "backup")
    igps = """protocol device {}
        protocol ospf v2 core { ipv4 { export none; }; area 0 { interface "eth2" { stub; }; }; }
        protocol ospf v3 { ipv6 { export none; }; area 0 {}; }
        protocol rip ng { ipv6 { export none; }; }"""
    site = plain.start(("protocol device {}", igps))
    forge(site)
    eventually(lambda: OTHER in site.command("show route filtered"), True)
    eventually(lambda: " I (150/" in site.command("show route"), True)
    site.node.write("listing", site.command("show route all"))
    read = site.node.run([tools.routewarden(), "check", site.node.directory / "listing"])
    assert V4.cover in read
    assert "100.64.2.0/24" not in read
