"""The routes that neighbours usually send, and the tables that a set of routes satisfies."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from ..sidecar import Vrp
from ..toml_writer import Table
from .case import Case, Side
from .routes import Sent

OWNER, ATTACKER, TRANSIT, WIDE_TRANSIT = 64501, 64511, 64510, 200000


class Plan(NamedTuple):
    default: str
    cover: str
    hole: str
    in_hole: str
    #: In the cover, and outside the hole.
    in_rest: str
    #: The operator's own.
    own: str
    #: Patterns for the further prefixes of a table, and for those of the Nth neighbour.
    far: str
    near: str


PLANS = {
    4: Plan(
        "0.0.0.0/0",
        "198.18.0.0/16",
        "198.18.5.0/24",
        "198.18.5.9",
        "198.18.200.9",
        "203.0.113.0/24",
        "198.19.{}.0/24",
        "198.19.1{}{}.0/24",
    ),
    6: Plan(
        "::/0",
        "2001:db8:1000::/36",
        "2001:db8:1005::/48",
        "2001:db8:1005::9",
        "2001:db8:1200::9",
        "2001:db8:f000::/36",
        "2001:db8:200{}::/48",
        "2001:db8:30{}{}::/48",
    ),
}


def add(case: Case) -> Case:
    """Gives each neighbour the routes that its `sends` asks for."""
    tables = dict.fromkeys(PLANS, 0)
    for number, side in enumerate(case.neighbors, 1):
        sends = side.sends or ("table" if side.relationship == "provider" else "own")
        for family in side.families:
            if sends == "table":
                distance = tables[family] if side.distance is None else side.distance
                tables[family] = distance + 1
                side.routes += _table(side, PLANS[family], distance)
            if sends in ("table", "own"):
                side.routes += _own(side, PLANS[family], number)
            if sends == "default":
                side.routes.append(f"{PLANS[family].default} {side.path_start} unsigned")
    return case


def _table(side: Side, plan: Plan, distance: int) -> list[str]:
    way = f"{side.path_start} {TRANSIT}*{distance}"
    return [
        f"{plan.cover} {way} {OWNER}",
        f"{plan.far.format(1)} {way} {WIDE_TRANSIT} 64502 med=20 community=64510:1:2",
        f"{plan.far.format(2)} {way} 64503*4 community=64510:120 unsigned",
        f"{plan.far.format(3)} {way} 64504 {WIDE_TRANSIT + 1} communities=40",
    ]


def _own(side: Side, plan: Plan, number: int) -> list[str]:
    behind = 65536 + number
    start = side.path_start or ("" if side.is_internal else str(behind + 100))
    return [
        f"{plan.near.format(number, 0)} {start} med=5",
        f"{plan.near.format(number, 1)} {start} {behind}*2 community=64509:7",
    ]


def satisfied(case: Case) -> tuple[list[Vrp], list[Table], list[Table]]:
    """VRPs, path-end records and ASPAs, under which no route of the case is bad.

    There is no ASPA if a path has an AS_SET, since any ASPA makes such a path invalid.
    """
    vrps = {_exact(plan.own, case.asn) for plan in PLANS.values()}
    vrps |= {_exact(plan.cover, OWNER) for plan in PLANS.values()}
    before: dict[int, set[int]] = defaultdict(set)
    providers: dict[int, set[int]] = defaultdict(set)
    routes = [(side, Sent.parse(line)) for side in case.neighbors for line in side.routes]
    for side, route in routes:
        if route.has_set:
            continue
        ours, ases = {case.asn, side.local_as or case.asn}, route.ases
        if "unsigned" not in route.options:
            vrps.add(_exact(route.prefix, ases[-1] if ases else case.asn))
        if ases:
            before[ases[-1]] |= {ases[-2]} if len(ases) > 1 else ours
        for provider, customer in pairwise(ases):
            providers[customer].add(provider)
        if side.relationship == "customer":
            providers[side.asn] |= ours
    records = [{"origin": asn, "neighbors": sorted(each)} for asn, each in before.items()]
    aspas = [{"customer": asn, "providers": sorted(each)} for asn, each in providers.items()]
    return sorted(vrps), records, [] if any(route.has_set for _, route in routes) else aspas


def _exact(prefix: str, asn: int) -> Vrp:
    return Vrp(prefix, int(prefix.partition("/")[2]), asn)
