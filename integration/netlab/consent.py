"""The hierarchy of "From the Consent of the Routed", with rpki-client and a real router.

ARIN certifies Sprint, which certifies ETB and Continental Broadband, as in the paper's figure 1.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from . import LabError, tools
from .network import Network
from .node import Node
from .router import Relationship, Router
from .sidecar import VRPS, Vrp
from .star import Star
from .waiting import eventually

HOST = "rpki.example.net"
SPRINT, ETB, CONTINENTAL = 1239, 19429, 17054
COVER, ETBS, CONTINENTALS = "63.160.0.0/12", "63.161.0.0/16", "63.174.16.0/20"


class Hierarchy:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.tal, self.cache = node.directory / "arin.tal", node.directory / "cache"
        self._tree = node.directory / "published"
        node.write(self.tal.name, self._init("arin", "--anchor=63.0.0.0/8,AS1-AS65535"))

    def consent(self, *arguments: str | Path, stdin: str = "") -> str:
        return self.node.run([tools.routewarden(), "consent", *arguments], stdin)

    def act(self, name: str, command: str, *arguments: str, stdin: str = "") -> str:
        state = f"--state-dir={self.node.directory / name}"
        return self.consent("ca", command, state, *arguments, stdin=stdin)

    def add(self, parent: str, name: str, resources: str, asn: int, prefix: str) -> None:
        grant = self.act(parent, "issue", f"--resources={resources}", "-", stdin=self._init(name))
        self.act(name, "accept", "-", stdin=grant)
        self.act(name, "roa", f"--origin={asn}", prefix)

    def key_of(self, parent: str, name: str) -> str:
        return next(
            row.split()[0]
            for row in self.act(parent, "children").splitlines()
            if f"/{name}/" in row
        )

    def validate(self) -> str:
        """Runs rpki-client on a copy of what is published, and returns its output."""
        draft, output = self.node.directory / "cache.new", self.node.directory / "output"
        shutil.copytree(self._tree, draft)
        (draft / "ta/arin").mkdir(parents=True)
        shutil.copy(draft / HOST / "repo/arin/anchor.cer", draft / "ta/arin")
        output.mkdir(exist_ok=True)
        self.node.run(
            rpki_client(
                self.node.directory, "-n", "-j", "-t", self.tal.name, "-d", draft.name, output.name
            )
        )
        shutil.rmtree(self.cache, ignore_errors=True)
        draft.rename(self.cache)
        return (output / "json").read_text()

    def audit(self) -> list[dict[str, Any]]:
        options = ["--tal", str(self.tal), "--repository", str(self.cache), "--format=json"]
        return [
            json.loads(line) for line in self.consent("audit", self._store, *options).splitlines()
        ]

    def vrps(self) -> set[Vrp]:
        rows = map(json.loads, self.consent("vrps", self._store, "--format=json").splitlines())
        return {Vrp(row["prefix"], row["max_length"], row["asn"]) for row in rows}

    def prove(self, alarm: str) -> Any:
        bundle = self.consent("proof", self._store, alarm)
        return json.loads(
            self.consent("verify", "--tal", self.tal, "--format=json", "-", stdin=bundle)
        )

    @property
    def _store(self) -> str:
        return f"--state-dir={self.node.directory / 'auditor'}"

    def _init(self, name: str, *options: str) -> str:
        where = [
            f"--uri=rsync://{HOST}/repo/{name}/",
            f"--publish={self._tree / HOST / 'repo' / name}",
        ]
        return self.act(name, "init", *where, *options)


def rpki_client(directory: Path, *arguments: str) -> list[str | Path]:
    """As root it would change to a user that only its package makes, so it runs as another."""
    return [
        "env",
        "-C",
        directory,
        "unshare",
        "--map-user=1",
        "--map-group=1",
        *tools.command("rpki-client"),
        *arguments,
    ]


def run(network: Network, speaker: type[Router]) -> None:
    star = Star(network, speaker, 64500)
    provider = star.add_peer("provider", 64496, Relationship.PROVIDER, 4)
    customer = star.add_peer("customer", 64499, Relationship.CUSTOMER, 4)
    rpki, sidecar = Hierarchy(network.add_node("rpki")), star.sidecar
    rpki.add("arin", "sprint", f"{COVER},AS{SPRINT}", SPRINT, f"{COVER}-24")
    rpki.add("sprint", "etb", ETBS, ETB, ETBS)
    rpki.add("sprint", "continental", CONTINENTALS, CONTINENTAL, CONTINENTALS)

    def validate(count: int) -> list[dict[str, Any]]:
        output, findings = rpki.validate(), rpki.audit()
        theirs = {
            Vrp(roa["prefix"], roa["maxLength"], roa["asn"]) for roa in json.loads(output)["roas"]
        }
        if theirs != rpki.vrps() or len(theirs) != count:
            raise LabError(f"rpki-client has {theirs}, and we {rpki.vrps()}: {findings}")
        sidecar.write(VRPS, output)
        return findings

    assert (findings := validate(3)) == [], findings
    print("rpki-client takes the repository, and gets the same three VRPs as the auditor.")
    sidecar.policy["consent"] = {"tals": [str(rpki.tal)], "repositories": [str(rpki.cache)]}
    star.start_router()
    sidecar.start()
    sidecar.wait_until_ready()
    for prefix, origin in {COVER: SPRINT, ETBS: ETB, CONTINENTALS: CONTINENTAL}.items():
        provider.announce(prefix, origin)
    eventually(lambda: set(customer.table), {COVER, ETBS, CONTINENTALS})

    request = rpki.act("sprint", "roll")
    grant = rpki.act("arin", "issue", f"--resources={COVER},AS{SPRINT}", "-", stdin=request)
    # The new key has no manifest yet. For any that is missing, `rpki-client -n` 8.2 may crash.
    consent = rpki.act("sprint", "accept", "-", stdin=grant)
    validate(3)
    rpki.act("arin", "revoke", "--consent=-", stdin=consent)
    assert (findings := validate(3)) == [], findings
    print("Sprint rolls its key over, and no VRP goes at any step.")

    rpki.act("etb", "accept", "-", stdin=rpki.act("sprint", "grant", rpki.key_of("sprint", "etb")))
    rpki.act("sprint", "revoke", "--consent=-", stdin=rpki.act("etb", "dead"))
    assert (findings := validate(2)) == [], findings
    eventually(lambda: set(customer.table), {COVER, CONTINENTALS})
    eventually(sidecar.alarms, {"downgrade"})
    print(f"ETB consents to its revocation: the auditor raises nothing, and {ETBS} is dropped.")

    rpki.act("sprint", "revoke", "--force", rpki.key_of("sprint", "continental"))
    (alarm,) = validate(1)
    proven = rpki.prove(alarm["id"])
    assert (alarm["kind"], alarm["perpetrator"]) == (proven["kind"], proven["perpetrator"])
    assert "/sprint/" in alarm["perpetrator"]["manifest"]
    assert "/continental/" in alarm["victims"][0]["manifest"]
    print(f"Continental does not: {alarm['kind']} by {alarm['perpetrator']['manifest']}, proven.")

    def expect_kept() -> None:
        eventually(sidecar.alarms, {"downgrade", "unilateral-revocation"})
        eventually(lambda: [each["prefix"] for each in sidecar.rejected()], [ETBS])
        eventually(lambda: set(customer.table), {COVER, CONTINENTALS})

    expect_kept()
    assert sidecar.stop() == 0
    sidecar.start()
    sidecar.wait_until_ready()
    expect_kept()
    print(f"{speaker.kind} keeps {CONTINENTALS}, across a restart of the sidecar too.")
    sidecar.command("release", CONTINENTALS)
    eventually(lambda: set(customer.table), {COVER})
    assert CONTINENTALS not in sidecar.command("status", "--holds")
