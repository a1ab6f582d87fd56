"""Writes a design as gobgpd's configuration."""

from random import Random

from ...toml_writer import Table, dumps
from ..site import ROUTER_ID
from .design import MEMBERS, PREFERENCE, Design, Session

ACCEPT = {"route-disposition": "accept-route"}
UPHILL = "64500:100"
POLICIES = """
[global.apply-policy.config]
import-policy-list = [{+"rw-in", +}"ours-in"]
export-policy-list = [{+"rw-out", +}"ours-out"]
default-import-policy = "accept-route"
"""


def write(design: Design, dice: Random) -> str:
    head: Table = {
        "config": {"as": design.own_asn, "router-id": ROUTER_ID},
        "route-selection-options": {"config": {"external-compare-router-id": True}},
        "use-multiple-paths": {"config": {"enabled": design.ecmp}},
    }
    if design.case.member_asn:
        members = {"identifier": design.case.asn, "member-as-list": list(MEMBERS[1:])}
        head["confederation"] = {"config": {"enabled": True} | members}
    rest: Table = {}
    for session in design.sessions:
        _declare(dice, rest, session)
    if dice.random() < 0.15:
        return dumps({"global": head}) + dumps(rest)
    policies = POLICIES + f'default-export-policy = "{dice.choice(["accept", "reject"])}-route"\n'
    return dumps({"global": head}) + policies + dumps(rest | _policy(dice, design))


def _declare(dice: Random, tables: Table, session: Session) -> None:
    side = session.side
    restarts = {"config": {"enabled": side.restarts}}
    entry: Table = {
        "config": {"peer-as": side.asn} | ({"local-as": side.local_as} if side.local_as else {}),
        "transport": {"config": {"passive-mode": session.passive}},
        "as-path-options": {"config": {"allow-own-as": int(session.allows_own_as)}},
        "graceful-restart": restarts,
        "afi-safis": [
            {"config": {"afi-safi-name": f"ipv{family}-unicast"}, "mp-graceful-restart": restarts}
            for family in side.families
        ],
    }
    if session.reflects:
        cluster = {"route-reflector-client": True, "route-reflector-cluster-id": ROUTER_ID}
        entry["route-reflector"] = {"config": cluster}
    address = f"fe80::1%eth{session.number}" if side.is_link_local else session.address
    # gobgpd's peer-groups do not pass on `allow-own-as`.
    if session.dynamic or (not session.allows_own_as and dice.random() < 0.3):
        entry["config"]["peer-group-name"] = side.name
        tables.setdefault("peer-groups", []).append(entry)
        entry = {"config": {"peer-group": side.name}}
    entry["config"] |= (
        {"prefix": session.subnet} if session.dynamic else {"neighbor-address": address}
    )
    tables.setdefault("dynamic-neighbors" if session.dynamic else "neighbors", []).append(entry)


def _policy(dice: Random, design: Design) -> Table:
    sets: list[Table] = []
    imports: list[Table] = []
    exports: list[Table] = []
    # A neighbour set cannot tell one fe80::1 from another.
    for session in (each for each in design.sessions if not each.side.is_link_local):
        side = session.side
        sets.append({"neighbor-set-name": side.name, "neighbor-info-list": [session.address]})
        is_it = {"match-neighbor-set": {"neighbor-set": side.name}}
        if side.is_internal:
            continue
        actions: Table = {"set-local-pref": PREFERENCE[side.relationship]}
        if session.prepended:
            added = {"as": str(session.prepended[0]), "repeat-n": len(session.prepended)}
            actions["set-as-path-prepend"] = added
        if session.is_uphill:
            method = {"communities-list": [UPHILL]}
            actions["set-community"] = {"options": "add", "set-community-method": method}
            marked = {"bgp-conditions": {"match-community-set": {"community-set": "uphill"}}}
            refuse = {"route-disposition": "reject-route"}
            exports.append({"conditions": is_it | marked, "actions": refuse})
        imports.append({"conditions": is_it, "actions": ACCEPT | {"bgp-actions": actions}})
    last = ACCEPT | dice.choice([{}, {"bgp-actions": {"set-med": "10"}}])
    uphill = {"community-set-name": "uphill", "community-list": [UPHILL]}
    defined: Table = {"bgp-defined-sets": {"community-sets": [uphill]}}
    if sets:
        defined["neighbor-sets"] = sets
    return {
        "defined-sets": defined,
        "policy-definitions": [
            {"name": "ours-in", "statements": [*imports, {"actions": ACCEPT}]},
            {"name": "ours-out", "statements": [*exports, {"actions": last}]},
        ],
    }
