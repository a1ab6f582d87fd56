"""Reads scenario files. docs/lab.md describes the format."""

import bz2
import ipaddress
import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from . import LabError
from .sidecar import Vrp
from .toml_writer import Table

Link = tuple[int, int]

# The `[rovpp]` settings of each policy that a sidecar can enforce.
ROVPP: dict[str, Table] = {
    "rov": {"version": "off"},
    "path-end": {"version": "off"},
    "aspa": {"version": "off"},
    "rovpp-v1": {"version": "v1"},
    "rovpp-v1-lite": {"version": "v1", "reroute": "none"},
    "rovpp-v2": {"version": "v2"},
    "rovpp-v2-lite": {"version": "v2", "reroute": "none"},
    "rovpp-v2a": {"version": "v2a"},
    "rovpp-v3": {"version": "v3"},
}
PAPER_RULES = {"holes": "all", "reroute": "cover"}


class Announcement(NamedTuple):
    sender: int
    prefix: str
    as_path: list[int]


@dataclass(frozen=True)
class Scenario:
    name: str
    provider_customer: list[Link]
    peers: list[Link]
    policies: dict[int, str]
    rovpp: Table
    vrps: list[Vrp]
    path_end: list[Table]
    aspas: list[Table]
    announcements: list[Announcement]
    victim: int
    attacker: int
    probe: str
    expected: dict[int, str] | None

    @property
    def ases(self) -> list[int]:
        return sorted({asn for link in self.provider_customer + self.peers for asn in link})

    def rovpp_settings(self, asn: int) -> Table:
        return PAPER_RULES | self.rovpp | ROVPP[self.policies[asn]]


def load(file: Path) -> list[Scenario]:
    try:
        lines = file.read_text().splitlines()
    except (OSError, UnicodeDecodeError) as error:
        raise LabError(f"cannot read {file}: {error}") from error
    scenarios = []
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                scenarios.append(_parse(json.loads(line), file.parent))
        except KeyError as error:
            raise LabError(f"{file}:{number}: the key {error} is missing") from error
        except (ValueError, TypeError, AttributeError, OSError) as error:
            raise LabError(f"{file}:{number}: {error}") from error
    return scenarios


def _parse(raw: Table, folder: Path) -> Scenario:
    if "as_relationships" in raw:
        raw = raw | _read_relationships(folder / raw["as_relationships"])
    expected = raw.get("expected")
    scenario = Scenario(
        name=str(raw["name"]),
        provider_customer=[(int(a), int(b)) for a, b in raw.get("provider_customer", [])],
        peers=[(int(a), int(b)) for a, b in raw.get("peers", [])],
        policies={int(asn): policy for asn, policy in raw.get("policies", {}).items()},
        rovpp=dict(raw.get("rovpp", {})),
        vrps=[Vrp(roa["prefix"], roa["max_length"], roa["asn"]) for roa in raw["roas"]],
        path_end=raw.get("path_end", []),
        aspas=raw.get("aspa", []),
        announcements=[
            Announcement(each["from"], str(ipaddress.ip_network(each["prefix"])), each["as_path"])
            for each in raw["announcements"]
        ],
        victim=int(raw["victim"]),
        attacker=int(raw["attacker"]),
        probe=str(ipaddress.ip_address(raw["probe"])),
        expected=None if expected is None else {int(asn): end for asn, end in expected.items()},
    )
    _check(scenario)
    return scenario


def _check(scenario: Scenario) -> None:
    for policy in scenario.policies.values():
        if policy not in ROVPP:
            raise ValueError(f'unknown policy "{policy}"; allowed: {", ".join(ROVPP)}')
    for sender, prefix, as_path in scenario.announcements:
        if sender not in scenario.ases:
            raise ValueError(f"AS{sender} announces {prefix}, but has no link")
        if as_path[:1] != [sender]:
            raise ValueError(f"the path {as_path} does not start with its sender, AS{sender}")


def _read_relationships(file: Path) -> Table:
    data = file.read_bytes()
    text = (bz2.decompress(data) if file.suffix == ".bz2" else data).decode()
    rows = [line.split("|")[:3] for line in text.splitlines() if line and line[0] != "#"]
    return {
        "provider_customer": [(a, b) for a, b, kind in rows if kind == "-1"],
        "peers": [(a, b) for a, b, kind in rows if kind == "0"],
    }
