"""Draws a router's neighbours and habits, in terms that no one daemon's syntax decides."""

from dataclasses import dataclass
from random import Random
from typing import Literal

from ...network import LinkEnd
from .. import traffic
from ..case import Case, Side

PRIVATE_TRANSIT = 65534
OLD_AS = 64509
MEMBERS = (65001, 65002, 65003)
PREFERENCE = {"customer": 300, "peer": 200, "route-server": 200, "provider": 100}


@dataclass
class Session:
    side: Side
    number: int
    #: The ASes that the import policy deletes from each path, and those that it prepends.
    deleted: list[int]
    prepended: list[int]
    allows_own_as: bool
    reflects: bool
    #: Whether the router knows only the range that the neighbour dials from.
    dynamic: bool
    passive: bool

    @property
    def address(self) -> str:
        return LinkEnd(self.number, 2).address(4 if self.side.link == "ipv4" else 6)

    @property
    def subnet(self) -> str:
        return LinkEnd(self.number, 2).subnet(4 if self.side.link == "ipv4" else 6)

    @property
    def is_uphill(self) -> bool:
        return self.side.relationship in ("peer", "route-server", "provider")


@dataclass
class Design:
    case: Case
    sessions: list[Session]
    ecmp: bool

    @property
    def own_asn(self) -> int:
        return self.case.member_asn or self.case.asn


def draw(dice: Random, kind: str) -> Design:
    case = Case("", [], asn=dice.choice([64500, 64500, 65551]))
    relationships = ["provider"] * dice.choice([1, 2, 2])
    relationships += [*dice.choice([[], ["peer"], ["route-server"]]), "customer"]
    relationships += ["internal"] * dice.choice([0, 0, 1, 2])
    if dice.random() < 0.2:
        case.member_asn = MEMBERS[0]
        relationships.append("member")
    design = Design(case, [], ecmp=dice.random() < 0.3)
    for number, relationship in enumerate(relationships, 1):
        session = _session(dice, kind, design, number, relationship)
        _add_odd_routes(dice, session, case)
        design.sessions.append(session)
        case.neighbors.append(session.side)
    traffic.add(case)
    return design


def _session(dice: Random, kind: str, design: Design, number: int, relationship: str) -> Session:
    case = design.case
    asn = {"internal": design.own_asn, "member": MEMBERS[1]}.get(
        relationship, dice.choice([64495, 196608]) + number
    )
    side = Side(f"{relationship.replace('-', '')}{number}", asn, relationship)
    on_link: Literal["unnumbered", "link-local"] = "unnumbered" if kind == "frr" else "link-local"
    side.link = dice.choice(["ipv4", "ipv4", "ipv6", "ipv4" if side.is_internal else on_link])
    # The customer has both families, so that everyone has something to hear.
    dual = relationship == "customer" or dice.random() < 0.6
    side.families = [4, 6] if dual else [4 if side.link == "ipv4" else 6]
    # gobgpd's client shows only the first of two next hops.
    side.hop = dice.choice(["doubled", "single", "doubled" if kind == "gobgp" else "zero"])
    side.extended = kind != "gobgp" and dice.random() < 0.4
    if kind == "frr" and case.neighbors:
        # bgpd 8.4 aborts on a route that is too large for a neighbour that it must send it to.
        side.extended = case.neighbors[0].extended
    side.distance = 0 if design.ecmp else None
    dynamic = not side.is_link_local and dice.random() < 0.15
    may_loop = relationship == "provider" and not case.member_asn and not dynamic
    side.restarts = not dynamic and dice.random() < 0.15
    session = Session(
        side,
        number,
        deleted=[],
        prepended=[],
        allows_own_as=may_loop and dice.random() < 0.2,
        reflects=relationship == "internal" and dice.random() < 0.6,
        dynamic=dynamic,
        passive=dice.random() < 0.3,
    )
    if side.is_internal:
        return session
    if not case.member_asn and not dynamic and dice.random() < 0.15:
        side.local_as = OLD_AS
    rewrite = dice.choice(["none", "none", "delete", "prepend theirs", "prepend another"])
    if rewrite == "delete" and relationship == "provider" and kind != "gobgp":
        side.asn = 64511 + number
        side.lead = f"{side.asn} {PRIVATE_TRANSIT} {asn}"
        session.deleted = [side.asn, PRIVATE_TRANSIT]
    elif rewrite.startswith("prepend"):
        session.prepended = [asn if rewrite == "prepend theirs" else 64508] * dice.randint(1, 3)
    return session


def _add_odd_routes(dice: Random, session: Session, case: Case) -> None:
    side = session.side
    start = side.path_start or "64507"
    most_communities = 2500 if side.extended else 900
    odd = {
        f"{dice.choice([64505, 4100000000])}*{dice.randint(30, 300)} 64506": 0.3,
        f"64506 communities={dice.randint(100, most_communities)}": 0.3,
        f"64506 med={dice.choice([0, 1, 2**32 - 2])}": 0.3,
        "64506 community=65535:65281": 0.15,
        "64505 {64506,64503}": 0.05,
        f"{case.asn}{dice.choice(['', ' 64505'])}": float(session.allows_own_as),
    }
    for index, (rest, chance) in enumerate(odd.items(), 2):
        if dice.random() < chance:
            prefix = traffic.PLANS[dice.choice(side.families)].near.format(session.number, index)
            side.routes.append(f"{prefix} {start} {rest}")
