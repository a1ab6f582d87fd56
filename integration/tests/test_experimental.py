"""ROVER, DISCO and consent, on real name servers, validators and routers."""

import json
import time

import pytest

from netlab import consent, disco, rover, tools
from netlab.dns import ANCHOR, NSEC3, OPT_OUT, RESOLVER, ROOT, Dns, Zone
from netlab.waiting import eventually


def test_rover_on_the_papers_figure_and_under_its_attacks(network, speaker):
    rover.run(network, speaker)


def test_disco_from_a_key_to_a_stopped_hijack(network, speaker):
    if tools.bird_version().startswith(("3.0.", "3.1.")):
        pytest.skip("the MRT dumps of this BIRD do not name the neighbour of a route")
    disco.run(network, speaker)


def test_consent_before_rpki_client_and_a_router(network, speaker):
    consent.run(network, speaker)


def sro(name, origin, limit=0, activation=0):
    return f"{name}.{ROOT} TYPE65401 \\# 10 {origin:08x}00{limit:02x}{activation:08x}"


def lock(name):
    return f"{name}.{ROOT} TYPE65400 \\# 0"


def test_rover_reads_every_shape_of_zone(network):
    node, later = network.add_node("host"), int(time.time()) + 3600
    children = [
        Zone(f"1.8.{ROOT}", [lock("1.8"), sro("m.1.8", 1)], signing=None),
        Zone(f"2.8.{ROOT}", [lock("2.8"), sro("*.m.2.8", 2, limit=18)], NSEC3),
        Zone(
            f"3.8.{ROOT}", [sro("m.3.8", 3), sro("m.3.8", 4), sro("0.m.3.8", 3, activation=later)]
        ),
        Zone(f"4.8.{ROOT}", [lock("4.8"), sro("m.4.8", 4)], OPT_OUT),
        Zone(f"5.8.{ROOT}", [sro("m.5.8", asn) for asn in range(1, 200)]),
        Zone(f"6.8.{ROOT}", [lock("6.8"), sro("m.6.8", 6)], ("-i", "20200101", "-e", "20200201")),
    ]
    odd = [f"m.7.8.{ROOT} TYPE65401 \\# 4 00000007", f"m.8.8.{ROOT} CNAME m.8.{ROOT}"]
    parent = Zone(f"8.{ROOT}", [lock("8"), sro("m.8", 8), sro("m.9.8", 0), *odd], children=children)
    dns = Dns(node, Zone(ROOT, signing=NSEC3, children=[parent]))
    network.callback(dns.stop)
    expected = {
        "8.1.0.0/16 666": "unknown",  # an unsigned child, which its parent's lock does not bind
        "8.1.1.0/24 666": "unknown",
        "8.2.64.0/18 2": "valid",  # a wildcard
        "8.2.64.0/18 666": "invalid",
        "8.2.64.0/19 2": "invalid",  # past its limit
        "8.3.0.0/16 4": "valid",  # one of two origins, and no lock
        "8.3.0.0/16 666": "invalid",
        "8.3.0.0/16 3 {3}": "invalid",
        "8.3.0.0/17 666": "unknown",  # not yet active
        "8.4.0.0/16 666": "invalid",
        "8.4.1.0/24 666": "unknown",  # opt-out proves no absence
        "8.5.0.0/16 199": "valid",  # too large for UDP
        "8.6.0.0/16 666": "unknown",  # expired signatures
        "8.7.0.0/16 666": "unknown",  # a malformed SRO
        "8.8.0.0/16 666": "unknown",  # an alias
        "8.9.0.0/16 0": "invalid",
        "8.200.1.0/24 8": "invalid",
        "9.0.0.0/8 666": "unknown",
        "2001:db8::/32 666": "unknown",  # under no anchor
    }
    eventually(lambda: rover.verdicts(node, list(expected)), expected, 10)

    node.write("vrps.csv", "ASN,IP Prefix,Max Length\nAS666,8.3.0.0/16,16\n")
    options = ["--rover", RESOLVER, "--rover-anchor", node.directory / ANCHOR, "--format=json"]
    command = [tools.routewarden(), "check", "--vrps", node.directory / "vrps.csv", *options, "-"]
    rows = map(
        json.loads, node.run(command, "8.3.0.0/16 666\n8.3.0.0/16 3\n8.0.0.0/8 666").splitlines()
    )
    assert [(row["rover"], row["action"]) for row in rows] == [
        ("invalid", "accept"),
        ("valid", "reject"),
        ("invalid", "reject"),
    ]

    anchor = (node.directory / ANCHOR).read_text().strip()
    node.write(ANCHOR, anchor[:-1] + ("1" if anchor.endswith("0") else "0"))
    assert set(rover.verdicts(node, list(expected)).values()) == {"unknown"}
