"""Writes a design as FRR's configuration."""

from random import Random

from ..site import ROUTER_ID
from ..traffic import PLANS
from .design import MEMBERS, PREFERENCE, Design, Session


def write(design: Design, dice: Random) -> str:
    maps = [
        "bgp community-list standard CONE seq 5 permit 64500:300",
        "bgp as-path access-list OURS seq 5 permit ^$",
    ]
    bgp = [
        f"bgp router-id {ROUTER_ID}",
        "bgp log-neighbor-changes",
        "no bgp ebgp-requires-policy",
        "no bgp default ipv4-unicast",
        "no bgp network import-check",
        "no bgp reject-as-sets",
        "bgp bestpath compare-routerid",
        "bgp deterministic-med",
    ]
    if design.case.member_asn:
        bgp.append(f"bgp confederation identifier {design.case.asn}")
        bgp.append(f"bgp confederation peers {MEMBERS[1]} {MEMBERS[2]}")
    if design.ecmp:
        bgp.append("bgp bestpath as-path multipath-relax")
    families = {family: [f"network {plan.own}"] for family, plan in PLANS.items()}
    for session in design.sessions:
        name = _declare(dice, bgp, design, session)
        options = _policy(dice, maps, design, session)
        for family in session.side.families:
            families[family] += [each.replace("@", f"neighbor {name}") for each in options]
    lines = [*maps, f"router bgp {design.own_asn}", *(f" {line}" for line in bgp)]
    for family, inner in families.items():
        lines += [f" address-family ipv{family} unicast", *(f"  {line}" for line in inner)]
        lines.append(" exit-address-family")
    return "\n".join([*lines, "exit"]) + "\n"


def _declare(dice: Random, bgp: list[str], design: Design, session: Session) -> str:
    """Returns the name of the neighbour or of its peer-group."""
    side = session.side
    own = f"eth{session.number}" if side.is_link_local else session.address
    interface = " interface" if side.is_link_local else ""
    by_kind = "internal" if side.relationship == "internal" else "external"
    # In a confederation, bgpd 8.4 takes neither a member nor an iBGP neighbour by its kind.
    by_number = side.is_internal and design.case.member_asn
    remote = side.asn if by_number or dice.random() < 0.6 else by_kind
    name = side.name.upper() if session.dynamic or dice.random() < 0.4 else own
    if name == own:
        bgp.append(f"neighbor {own}{interface} remote-as {remote}")
    else:
        bgp += [f"neighbor {name} peer-group", f"neighbor {name} remote-as {remote}"]
        joins = f"bgp listen range {session.subnet}" if session.dynamic else f"neighbor {own}"
        bgp.append(f"{joins}{interface} peer-group {name}")
    manner = dice.choice(["", " no-prepend", " no-prepend replace-as"])
    options = {
        f"local-as {side.local_as}{manner}": side.local_as,
        "capability extended-nexthop": 4 in side.families and side.link != "ipv4",
        "passive": session.passive and not side.is_link_local,
    }
    bgp += [f"neighbor {name} {option}" for option, wanted in options.items() if wanted]
    if side.relationship == "route-server":
        bgp.append(f"no neighbor {name} enforce-first-as")
    return name


def _policy(dice: Random, maps: list[str], design: Design, session: Session) -> list[str]:
    """Returns the lines for each address family, with `@` for the neighbour."""
    side = session.side
    sets = {
        f"set as-path exclude {' '.join(map(str, session.deleted))}": session.deleted,
        f"set as-path prepend {' '.join(map(str, session.prepended))}": session.prepended,
        f"set local-preference {PREFERENCE.get(side.relationship)}": not side.is_internal,
        "set community 64500:300 additive": side.relationship == "customer",
        "set ipv6 next-hop prefer-global": side.link == "ipv6",
    }
    imports = [[clause for clause, wanted in sets.items() if wanted]]
    exports = [dice.choice([[], [], ["set metric 10"], ["set community 64500:9 additive"]])]
    # After `prefer-global`, bgpd passes a next hop on unchanged to a neighbour that has no outbound
    # route-map. Any map would end that, with or without the hook.
    if any(each.side.link == "ipv6" for each in design.sessions) and exports == [[]]:
        exports = [["set metric 20"]]
    if session.is_uphill:
        exports = [["match community CONE", *exports[0]], ["match as-path OURS"]]
    called = f"rw-out-{design.case.asn if side.relationship == 'internal' else side.asn}"
    if session.is_uphill and dice.random() < 0.5:
        called = "rw-out"
    options = {
        "@ activate": True,
        dice.choice(["@ soft-reconfiguration inbound", "{+@ soft-reconfiguration inbound+}"]): True,
        "@ allowas-in 1": session.allows_own_as,
        "@ route-reflector-client": session.reflects,
        "@ next-hop-self force": side.is_internal,
        _route_map(dice, maps, side.name, "in", "rw-in", imports): True,
        _route_map(dice, maps, side.name, "out", called, exports): True,
    }
    return [option for option, wanted in options.items() if wanted]


def _route_map(
    dice: Random, maps: list[str], owner: str, way: str, called: str, entries: list[list[str]]
) -> str:
    """Adds a map of permitting entries, and returns the line that applies it."""
    name = f"{owner}-{way}".upper()
    applied = f"@ route-map {name} {way}"
    hook = _entry(name, 1, [f"call {called}", "on-match next"])
    if entries == [[]]:
        maps.append(f"{{+{hook}\n{_entry(name, 10, [])}+}}")
        return f"{{+{applied}+}}"
    shape = dice.choice(["plain", "called", "chained"])
    if shape == "called":
        maps += [_entry(f"{name}-RULES", 10 * n, each) for n, each in enumerate(entries, 1)]
        entries = [[f"call {name}-RULES"]]
    elif shape == "chained" and len(entries) == 1:
        entries = [[clause, "on-match next"] for clause in entries[0]] + [[]]
    maps += [f"{{+{hook}+}}", *(_entry(name, 10 * n, each) for n, each in enumerate(entries, 1))]
    return applied


def _entry(name: str, sequence: int, clauses: list[str]) -> str:
    return "\n".join([f"route-map {name} permit {sequence}", *(f" {c}" for c in clauses), "exit"])
