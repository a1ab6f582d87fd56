"""`kind = "bmp"`: routers with no hook, beside a sidecar with no privilege."""

import copy
import re
import socket
import struct
from contextlib import suppress

import pytest

from netlab import tools
from netlab.field.harmless import wait_for_routes
from netlab.field.site import Site
from netlab.field.traffic import ATTACKER, OWNER, PLANS
from netlab.waiting import eventually
from plain import V4, Plain, findings, hijack
from relay import relay

PORT = 11019
ENTRY = {"name": "watched", "kind": "bmp", "listen": f"127.0.0.1:{PORT}", "from": ["127.0.0.1"]}
KEYS = ("prefix", "origin", "victim", "grade")


def exporting(kind, views):
    if kind == "gobgp":
        policy = {"pre": "pre-policy", "post": "post-policy", "loc": "local-rib"}.get(views, "all")
        keys = f'address = "127.0.0.1"\nport = {PORT}\nroute-monitoring-policy = "{policy}"'
        return f"\n[[bmp-servers]]\n[bmp-servers.config]\n{keys}\n"
    wanted = ["pre", "post"] if views == "all" else [views]
    lines = [f"bmp monitor ipv{n} unicast {view}-policy" for n in PLANS for view in wanted]
    lines += ["bmp mirror"] * ("pre" in wanted)
    lines.append(f"bmp connect 127.0.0.1 port {PORT} min-retry 100 max-retry 1000")
    return "\n".join(["router bgp 64500", "bmp targets look", *lines, "exit", "exit", ""])


def watch(plain, views="all", before=lambda _: None):
    """A twin of the plain router, with no hook. `before` acts on it while no sidecar runs."""
    plain.only_on("frr", "gobgp")
    plain.add("up", "backup", "customer", families=[4, 6])
    case = copy.deepcopy(plain.build().case)
    case.config += exporting(plain.kind, views)
    site = Site(plain.network, plain.speaker, case, "watched")
    sidecar = site.sidecar
    sidecar.further, sidecar.entries = [ENTRY | sidecar.entries[site.router]], {}
    sidecar.environment = ["setpriv", "--bounding-set=-all"]
    if plain.kind == "frr" and views != "post" and re.match(r"10\.[3-6]\b", tools.frr_version()):
        pytest.skip("`bmp mirror` can crash this FRR")
    site.start(hook=False)
    before(site)
    wait_for_routes(site)
    sidecar.start()
    # gobgpd dials again after up to 30 s.
    sidecar.wait_until_ready(90)
    return site


def incidents(site):
    found = site.sidecar.incidents()
    return sorted((*(each.get(key) for key in KEYS), bool(each["ended"])) for each in found)


def test_a_feed_gives_the_incidents_that_the_routers_own_plugin_does(plain):
    watched = watch(plain)
    plain.site.sidecar.policy["mode"] = "monitor"
    hooked = plain.start()
    far = V4.far.format(1)
    steps = [
        (lambda site: [hijack(site["up"], plan) for plan in PLANS.values()], 2, 0),
        (lambda site: hijack(site["backup"]), 2, 0),
        (lambda site: site["up"].announce(f"{far} 64496 {ATTACKER}"), 3, 0),
        (lambda site: site["up"].withdraw(PLANS[6].hole), 3, 1),
        (lambda site: [site[name].disconnect() for name in ("up", "backup")], 3, 3),
    ]
    for step, count, ended in steps:
        for site in (hooked, watched):
            step(site)
        eventually(
            lambda: [len(it := incidents(hooked)), sum(each[-1] for each in it)], [count, ended]
        )
        eventually(lambda: incidents(watched), incidents(hooked))
    assert (V4.hole, ATTACKER, OWNER, "hijack", True) in incidents(watched)


def test_an_enforcing_sidecar_changes_nothing_on_a_watched_router(plain):
    site = watch(plain)
    hijack(site["up"])
    found = [("detour", False)]
    eventually(lambda: [(it["action"], it["enforced"]) for it in site.sidecar.incidents()], found)
    site.settle(0.5)
    assert site.follow(V4.in_hole) == "up"
    assert site["customer"].table[V4.hole].path.endswith(str(ATTACKER))
    assert "no pre-policy" not in findings(site, "warning")
    assert "no post-policy" not in findings(site, "warning")


@pytest.mark.parametrize(
    ("views", "missing"),
    [
        ("pre", "no post-policy routes"),
        ("post", "no pre-policy routes"),
        ("loc", "only the Loc-RIB"),
    ],
)
def test_one_view_finds_a_hijack_and_doctor_names_what_is_missing(plain, views, missing):
    if views == "loc":
        plain.only_on("gobgp")
    site = watch(plain, views)
    hijack(site["up"])
    eventually(lambda: [each["prefix"] for each in site.sidecar.incidents("--open")], [V4.hole])
    eventually(lambda: missing in findings(site, "warning"), True)
    site["up"].withdraw(V4.hole)
    eventually(lambda: site.sidecar.incidents("--open"), [])


def test_a_stranger_and_a_bad_message_cost_no_other_connection(plain):
    site = watch(plain)
    site.sidecar.further.append(ENTRY | {"name": "faulty", "from": ["127.0.0.7"]})
    site.sidecar.write_policy()
    site.sidecar.command("reload")
    hijack(site["up"])
    eventually(lambda: len(site.sidecar.incidents("--open")), 1)
    for source, cause in [
        ("127.0.0.8", "127.0.0.8, which is in no router's `from`"),
        ("127.0.0.7", "from 127.0.0.7 has ended: the BMP feed cannot be read: a message gives"),
    ]:
        with site.node.open_socket(socket.AF_INET, socket.SOCK_STREAM) as sender:
            sender.settimeout(30)
            sender.bind((source, 0))
            sender.connect(("127.0.0.1", PORT))
            sender.sendall(struct.pack("!BIB", 3, 2**32 - 1, 0))
            eventually(lambda cause=cause: cause in site.sidecar.log(), True)
            with suppress(ConnectionResetError):
                assert sender.recv(1) == b""
    assert "from 127.0.0.1 has ended" not in site.sidecar.log()
    site["up"].withdraw(V4.hole)
    eventually(lambda: site.sidecar.incidents("--open"), [])


def test_a_watched_borders_hole_gets_a_detour_from_an_enforcing_one(plain):
    plain.only_on("frr", "gobgp")
    far = Plain(plain.network, plain.speaker)
    far.add("up")
    far.case.config = far.build(name="far").case.config + exporting(plain.kind, "all")
    plain.add("backup", "internal")
    site = plain.build()
    site.node.run([tools.routewarden(), "network", "keygen", site.node.directory / "key"])
    site.sidecar.write_path_end([])
    site.sidecar.policy["network"] = {"key": "key"}
    listed = far.site.sidecar.entries[far.site.router]
    site.sidecar.further = [ENTRY | listed | {"listen": f"127.0.0.1:{PORT + 9}"}]

    def dial():
        with site.node.entered():
            return socket.create_connection(("127.0.0.1", PORT + 9))

    listener = plain.network.enter_context(
        far.site.node.open_socket(socket.AF_INET, socket.SOCK_STREAM)
    )
    listener.bind(("127.0.0.1", PORT))
    plain.start(ready=False)
    relay(listener, dial)
    far.site.start(hook=False)
    site.sidecar.wait_until_ready()

    heard = site["internal"].table
    hijack(far.site["up"])
    eventually(lambda: V4.hole in heard and heard[V4.hole].path, f"64497 {OWNER}")
    far.site["up"].withdraw(V4.hole)
    eventually(lambda: V4.hole in heard, False)


def test_a_hijack_that_is_older_than_the_feed_is_found_and_ends(plain):
    site = watch(plain, before=lambda site: hijack(site["up"]))
    eventually(lambda: [each["prefix"] for each in site.sidecar.rejected()], [V4.hole])
    site["up"].withdraw(V4.hole)
    eventually(site.sidecar.rejected, [])
