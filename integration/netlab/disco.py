"""DISCO from end to end: a key crosses three kinds of router, is certified, and stops a hijack.

    owner 1 -> 2 (GoBGP) -> 3 (BIRD) -> 4 (FRR) == 5 (routewarden) <- attacker 6

An arrow points to a provider, and == joins peers. AS2 to AS5 are the vantage points. Each feeds two
collectors: a GoBGP that sends BMP, and a BIRD that writes MRT dumps.
"""

import json
import socket
import struct
import time
from pathlib import Path
from typing import Any

from . import LabError, tools
from .bird import Bird
from .gobgp import GoBgp
from .network import Network
from .node import Node
from .router import Neighbor, Relationship, Router
from .scenario import Scenario
from .speakers import SPEAKERS
from .topology import Topology
from .waiting import eventually, wait_until

OWNER, DEFENDER, ATTACKER, BY_BMP, BY_MRT = 1, 5, 6, 7, 8
VANTAGE_POINTS = (2, 3, 4, DEFENDER)
OWNED, UNDER, CONTESTED = "198.18.0.0/16", "198.18.3.0/24", "198.19.0.0/17"
SPARE, IDLE, UNALLOCATED = "198.19.128.0/18", "198.19.192.0/18", "203.0.113.0/24"
PROBE = "198.18.200.1"
REPOSITORY, BMP = "http://127.0.0.1:8325/", "127.0.0.1:11020"
PEER_INDEX = 1
RULES = ["--period=3s", "--min-vantage-points=4"]
SCENARIO = Scenario(
    name="disco",
    provider_customer=[(2, OWNER), (3, 2), (4, 3), (DEFENDER, ATTACKER)]
    + [(each, collector) for each in VANTAGE_POINTS for collector in (BY_BMP, BY_MRT)],
    peers=[(4, DEFENDER)],
    policies={DEFENDER: "rov"},
    rovpp={},
    vrps=[],
    path_end=[],
    aspas=[],
    announcements=[],
    victim=OWNER,
    attacker=ATTACKER,
    probe=PROBE,
    expected=None,
)


class Agent:
    """`disco announce`, as an internal neighbour of a router."""

    def __init__(self, network: Network, router: Router, key: str) -> None:
        self._node = network.add_node(f"agent{router.asn}")
        near, far = network.connect(router.node, self._node, 4)
        router.neighbors.append(Neighbor(router.asn, far.address(4), Relationship.INTERNAL))
        self._options = [
            f"--owner={key}",
            "--attribute=255",
            f"--asn={router.asn}",
            "--local-pref=400",
        ]
        self._options += [
            f"--session={near.address(4)}:179",
            f"--session-source={far.address(4)}",
            f"--next-hop={far.address(4)}",
        ]

    def start(self, *prefixes: str) -> None:
        command = [str(tools.routewarden()), "disco", "announce", *self._options, *prefixes]
        self.process = self._node.spawn(command, "log")


class Office:
    """The repository and the registrars, which share a host."""

    def __init__(self, node: Node) -> None:
        self.node = node
        names = ["owner", "attacker", "by-bmp", "by-mrt", "rogue"]
        self.keys = {name: self.run("keygen", f"--output={name}").strip() for name in names}
        self.registrars = [self.keys[name] for name in names[2:]]
        self.trust = [f"--registrar={key}" for key in self.registrars]
        self.dumps: list[str] = []
        self.spawn("repository.log", "serve", "--state-dir=repository", *self.trust)
        wait_until(
            lambda: "serving" in (node.directory / "repository.log").read_text(), "the repository"
        )

    def run(self, *arguments: str) -> str:
        return self.node.run(
            ["env", "-C", self.node.directory, tools.routewarden(), "disco", *arguments]
        )

    def spawn(self, log: str, *arguments: str) -> None:
        self.node.spawn([tools.routewarden(), "disco", *arguments], log)

    def write_registry(self, name: str, blocks: dict[str, str | None]) -> None:
        """Each block has an organisation of its own, which may list somebody's key."""
        objects = []
        for number, (block, holder) in enumerate(blocks.items()):
            remark = f"address: disco-key={self.keys[holder]}\n" if holder else ""
            objects.append(f"inetnum: {block}\norg: ORG-{number}\nsource: RIPE\n")
            objects.append(f"organisation: ORG-{number}\n{remark}source: RIPE\n")
        self.node.write(name, "\n".join(objects))

    def dump(self, collector: Bird, days_ago: int = 0) -> None:
        file = self.node.directory / f"rib{len(self.dumps)}"
        collector.client(f'mrt dump table master4 to "{file}"')
        _backdate(file, days_ago * 86_400)
        self.dumps.append(file.name)

    def review(self, name: str, registry: str, *options: str) -> dict[tuple[str, str], Any]:
        given = [f"--key={name}.key", f"--registry={registry}", "--format=json", *RULES, *options]
        return self._by_claim(self.run("registrar", *given, *self.dumps))

    def approvals(self) -> dict[tuple[str, str], int]:
        rows = self._by_claim(self.run("list", "--format=json", *self.trust, REPOSITORY))
        assert all(row["certified"] == (row["approvals"] >= 2) for row in rows.values())
        return {claim: row["approvals"] for claim, row in rows.items()}

    def _by_claim(self, printed: str) -> dict[tuple[str, str], Any]:
        names = {key: name for name, key in self.keys.items()}
        return {
            (row["prefix"], names[row["owner"]]): row
            for row in map(json.loads, printed.splitlines())
        }


def _backdate(file: Path, seconds: int) -> None:
    data, at = bytearray(file.read_bytes()), 0
    while at < len(data):
        stamp, length = struct.unpack_from("!I4xI", data, at)
        struct.pack_into("!I", data, at, stamp - seconds)
        at += 12 + length
    file.write_bytes(data)


def run(network: Network, speaker: type[Router]) -> None:
    transit = [SPEAKERS[name] for name in ("gobgp", "bird", "frr")]
    topology = Topology(network, SCENARIO, speaker, *transit, speaker, GoBgp, GoBgp, Bird)
    by_bmp, by_mrt = topology.routers[BY_BMP], topology.routers[BY_MRT]
    assert isinstance(by_bmp, GoBgp)
    assert isinstance(by_mrt, Bird)
    office = Office(by_bmp.node)
    owner = Agent(network, topology.routers[OWNER], office.keys["owner"])
    attacker = Agent(network, topology.routers[ATTACKER], office.keys["attacker"])
    owner.start(OWNED, CONTESTED, SPARE)
    attacker.start(CONTESTED, UNDER, IDLE, UNALLOCATED)
    topology.converge()

    honest = {OWNED: None, CONTESTED: None, SPARE: "owner", IDLE: None}
    office.write_registry("registry", honest)
    office.dump(by_mrt, days_ago=100)
    _keep_only(office.node.directory / office.dumps[0], [OWNED, CONTESTED])
    live = ["--key=by-bmp.key", "--registry=registry", f"--to={REPOSITORY}", "--every=1s", *RULES]
    office.spawn(
        "registrar.log", "registrar", *live, f"--bmp={BMP}", "--bmp-from=127.0.0.1", *office.dumps
    )
    by_bmp.client("bmp", "add", BMP)
    office.dump(by_mrt)
    eventually(office.approvals, {(OWNED, "owner"): 1, (SPARE, "owner"): 1})
    # The period must have passed since the dump too.
    time.sleep(1)
    office.dump(by_mrt)
    findings = office.review("by-mrt", "registry", f"--to={REPOSITORY}")
    expected = {
        (OWNED, "owner"): (4, "routes"),
        (UNDER, "attacker"): (4, f"it lies under {OWNED}"),
        (CONTESTED, "owner"): (3, "no more than 95%"),
        (CONTESTED, "attacker"): (1, "no more than 95%"),
        (SPARE, "owner"): (4, "registry"),
        (IDLE, "attacker"): (4, "it was not announced before"),
        (UNALLOCATED, "attacker"): (4, "it is not allocated"),
    }
    assert set(findings) == set(expected), findings
    for (prefix, who), (agreeing, why) in expected.items():
        row = findings[prefix, who]
        assert (row["agreeing"], row["carrying"]) == (agreeing, 4), row
        reason = row["basis"] or row["reason"]
        assert reason.startswith(why), row
        print(f"  {prefix:<16} {who:<9} {agreeing} of 4  {row['outcome']}: {reason}")
    certified = {(OWNED, "owner"): 2, (SPARE, "owner"): 2}
    eventually(office.approvals, certified)
    print("The key has crossed GoBGP, BIRD and FRR, and two of three registrars certify it.")

    office.write_registry("forged", dict.fromkeys([UNDER, IDLE], "attacker"))
    office.review("rogue", "forged", f"--to={REPOSITORY}")
    rogues = {(UNDER, "attacker"): 1, (IDLE, "attacker"): 1}
    eventually(office.approvals, certified | rogues)
    _refused(
        office,
        "no certificate",
        "roa",
        "--key=attacker.key",
        "--origin=6",
        f"--to={REPOSITORY}",
        UNDER,
    )
    _refused(
        office,
        "2 entries",
        "watch",
        f"--owner={office.keys['owner']}",
        "--prefix=198.18.0.0/15",
        REPOSITORY,
    )
    print("A rogue registrar's approvals make no certificate, and the owner's watch shows them.")

    _defend(topology, office)

    office.write_registry("registry", honest | {SPARE: None})
    eventually(office.approvals, certified | rogues | {(SPARE, "owner"): 1})
    print(f"Taking the key out of the registry voids the certificate for {SPARE}.")


def _defend(topology: Topology, office: Office) -> None:
    sidecar, hijacker = topology.sidecars[DEFENDER], topology.routers[ATTACKER]

    def expect(end: str) -> None:
        eventually(lambda: topology.outcomes(PROBE)[DEFENDER], end)

    def publish(*arguments: str) -> None:
        office.run(*arguments, "--key=owner.key", f"--origin={OWNER}", f"--to={REPOSITORY}", OWNED)
        fetch = "import sys, urllib.request as web; print(web.urlopen(sys.argv[1]).read().decode())"
        sidecar.write(
            "disco.json", office.node.run(["env", "no_proxy=*", "python3", "-c", fetch, REPOSITORY])
        )

    hijacker.originate(OWNED)
    expect("attacker")
    publish("roa")
    sidecar.policy["disco"] = {"repositories": ["disco.json"], "registrars": office.registrars}
    sidecar.write_policy()
    expect("victim")
    print(f"The owner's ROA stops a hijack of {OWNED} at AS{DEFENDER}.")

    hijacker.retract(OWNED)
    hijacker.originate(OWNED, [OWNER])
    expect("attacker")
    publish("path-end", "--neighbors=2")
    expect("victim")
    print("Its path-end record stops a forged origin.")


def _refused(office: Office, cause: str, *arguments: str) -> None:
    try:
        office.run(*arguments)
    except LabError as error:
        if cause not in str(error):
            raise
    else:
        raise LabError(f"`disco {arguments[0]}` succeeded")


def _keep_only(dump: Path, prefixes: list[str]) -> None:
    """Makes a dump one from before the other prefixes were announced."""
    data, kept = dump.read_bytes(), b""
    while data:
        subtype, length = struct.unpack_from("!6xHI", data)
        record, data = data[: 12 + length], data[12 + length :]
        address = socket.inet_ntoa(record[17 : 17 + (record[16] + 7) // 8].ljust(4, b"\0")[:4])
        if subtype == PEER_INDEX or f"{address}/{record[16]}" in prefixes:
            kept += record
    dump.write_bytes(kept)
