"""Writes a design as BIRD's configuration."""

from random import Random

from ..site import ROUTER_ID
from ..traffic import PLANS
from .design import PREFERENCE, Design, Session

FROM_CUSTOMER = "(64500, 1, 1)"


def write(design: Design, dice: Random) -> str:
    lines = ["log stderr all;", f"router id {ROUTER_ID};", '{+include "routewarden/hook.conf";+}']
    if dice.random() < 0.3:
        lines += [f"timeformat {each} iso long;" for each in ("base", "protocol", "route")]
    lines += ["attribute int learned_from;", "protocol device {}"]
    marking = dice.choice(
        [
            (
                f"bgp_large_community.add({FROM_CUSTOMER});",
                f"{FROM_CUSTOMER} ~ bgp_large_community",
            ),
            ("learned_from = 1;", "defined(learned_from)"),
        ]
    )
    installed = dice.choice(["true", "source = RTS_BGP", 'proto != "own4" && proto != "own6"'])
    for family, plan in PLANS.items():
        export = _filter(dice, lines, f"kernel{family}", "rw_kernel();", "", installed)
        merge = "merge paths on; " if design.ecmp else ""
        lines.append(f"protocol kernel {{ {merge}ipv{family} {{ export {export}; }}; }}")
        lines.append(f"protocol static own{family} {{ ipv{family}; route {plan.own} blackhole; }}")
    for session in design.sessions:
        _session(dice, lines, design, session, marking)
    return "\n".join(lines) + "\n"


def _filter(dice: Random, lines: list[str], name: str, call: str, actions: str, test: str) -> str:
    """Returns what follows `import` or `export`, and adds to `lines` what that refers to."""
    hook = f"{{+{call}+}}"
    shape = dice.choice(["inline", "named", "where", "helper", "branches"])
    if not actions and test == "true":
        return f"[-all-]{{+filter {{ {call} accept; }}+}}"
    if shape == "where":
        lines.append(f"function f_{name}() {{ {hook} {actions} return {test}; }}")
        return f"where f_{name}()"
    if shape == "helper":
        lines.append(f"function f_{name}() {{ {actions} if {test} then accept; }}")
        return f"filter {{ {hook} f_{name}(); reject; }}"
    if shape == "branches":
        return f"filter {{ {hook} if {test} then {{ {actions} accept; }} else reject; }}"
    body = f"{{ {hook} if !({test}) then reject; {actions} accept; }}"
    if shape == "inline":
        return f"filter {body}"
    lines.append(f"filter f_{name} {body}")
    return f"filter f_{name}"


def _session(
    dice: Random, lines: list[str], design: Design, session: Session, marking: tuple[str, str]
) -> None:
    side, (mark, is_marked) = session.side, marking
    actions = [f"bgp_path.delete({asn});" for asn in session.deleted]
    actions += [f"bgp_path.prepend({asn});" for asn in session.prepended]
    if not side.is_internal:
        actions.append(f"bgp_local_pref = {PREFERENCE[side.relationship]};")
    if side.relationship == "customer":
        actions.append(mark)
    taken = dice.choice(["true", "net.len <= 48", "bgp_path.len < 400"])
    sent = f"source = RTS_STATIC || {is_marked}" if session.is_uphill else "true"
    padding = dice.choice(["", "", "bgp_med = 10;", "bgp_community.add((64500, 9));"])
    imports = _filter(
        dice, lines, f"{side.name}_in", f"rw_import({side.asn});", " ".join(actions), taken
    )
    exports = _filter(dice, lines, f"{side.name}_out", f"rw_export({side.asn});", padding, sent)

    options = {
        f"local as {side.local_as or design.own_asn};": True,
        f"confederation {design.case.asn};": design.case.member_asn,
        "confederation member yes;": side.relationship == "member",
        "direct; allow as sets on;": True,
        "enforce first as off;": side.relationship == "route-server",
        "allow local as 1;": session.allows_own_as,
        "rr client;": session.reflects,
        "passive;": session.passive,
        "graceful restart on;": side.restarts,
        "enable extended messages on;": side.extended,
    }
    body = [option for option, wanted in options.items() if wanted]
    for family in side.families:
        channel = "{+import table on; import keep filtered on;+}"
        channel += " extended next hop on;" if family == 4 and side.link != "ipv4" else ""
        channel += " next hop self;" if side.is_internal else ""
        body.append(f"ipv{family} {{ {channel} import {imports}; export {exports}; }};")
    if session.dynamic:
        where = f'neighbor range {session.subnet} as {side.asn}; dynamic name "{side.name}_";'
    else:
        address = f"fe80::1%eth{session.number}" if side.is_link_local else session.address
        where = f"neighbor {address} as {side.asn};"
    block = "".join(f"  {line}\n" for line in body)
    if dice.random() < 0.4:
        lines.append(f"template bgp t_{side.name} {{\n{block}}}")
        lines.append(f"protocol bgp {side.name} from t_{side.name} {{ {where} }}")
    else:
        lines.append(f"protocol bgp {side.name} {{\n  {where}\n{block}}}")
