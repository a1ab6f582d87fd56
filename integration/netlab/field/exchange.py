"""An exchange whose route server is configured by ARouteServer itself, offline."""

import json
import subprocess
from pathlib import Path

from .. import LabError, tools
from ..network import LinkEnd
from . import traffic
from .case import Case, Side
from .site import ROUTER_ID

FIRST_AS = 66000
# What docs/route-servers.md has the operator write.
HEADER = """{+include "routewarden/hook.conf";+}
function hook_pre_receive_from_client(int client_asn; ip client_ip; string client_id) {
  {+rw_import(client_asn);+}
  return true;
}
function hook_pre_announce_to_client(int client_asn; ip client_ip; string client_id) {
  {+rw_export(client_asn);+}
  return true;
}
"""
# All else is as by default, but for what needs the Internet or refuses the lab's numbers.
GENERAL = {
    "rs_as": 64500,
    "router_id": ROUTER_ID,
    "filtering": {
        "ipv6_pref_len": {"min": 12, "max": 64},
        "reject_invalid_as_in_as_path": False,
        "never_via_route_servers": {"peering_db": False},
        "max_prefix": {"peering_db": {"enabled": False}},
        "irrdb": dict.fromkeys(
            ["enforce_origin_in_as_set", "enforce_prefix_in_as_set", "tag_as_set"], False
        ),
    },
    "blackhole_filtering": {"client_community": {"peering_db": False}},
}


def generate(folder: Path, members: int, routes: int = 1, senders: int = 255) -> Case:
    """The first two members of each family send a table. Other senders send so many routes."""
    sides = []
    for number in range(1, members + 1):
        side = Side(f"m{number}", FIRST_AS + number, "peer", sends="nothing")
        if number in (3, 4) or number % 10 == 5:
            side.link, side.families = "ipv6", [6]
        if number <= 4:
            side.sends, side.part = "table", "fooled" if number % 2 else "clean"
        elif number <= senders:
            pattern = "2001:db8:4{:03x}:{:x}::/64" if side.link == "ipv6" else "44.{}.{}.0/24"
            side.routes = [f"{pattern.format(number, each)} {side.asn}" for each in range(routes)]
        sides.append(side)
    files = {"header.local": HEADER, "logging.local": "log stderr all;\n"}
    case = Case(_build(folder, sides), sides, expect="withheld", files=files)
    case.router = {"neighbor": [], "route_server": True}
    return traffic.add(case)


def _build(folder: Path, sides: list[Side]) -> str:
    package = next(tools.VENV.glob("lib/*/site-packages/pierky/arouteserver"))
    clients = [
        {"asn": side.asn, "ip": LinkEnd(number, 2).address(side.families[0])}
        for number, side in enumerate(sides, 1)
    ]
    own = {
        "cfg_dir": str(folder),
        "templates_dir": str(package / "templates"),
        "cache_dir": str(folder),
        "logging_config_file": str(package / "config.d/log.ini"),
        "check_new_release": False,
    }
    folder.mkdir(parents=True)
    for name, content in {
        "arouteserver": own,
        "general": {"cfg": GENERAL},
        "clients": {"clients": clients},
        "bogons": {
            "bogons": [{"prefix": "10.0.0.0", "length": 8}, {"prefix": "fc00::", "length": 7}]
        },
    }.items():
        (folder / f"{name}.yml").write_text(json.dumps(content))
    command = [f"{tools.VENV}/bin/arouteserver", "bird", "--cfg", f"{folder}/arouteserver.yml"]
    version = "2.0.11" if tools.bird_version().startswith("2.") else "3.0"
    options = ["--target-version", version, "--local-files-dir", "@DIR@"]
    options += ["--use-local-files", "header", "logging"]
    options += ["--use-hooks", "pre_receive_from_client", "pre_announce_to_client"]
    done = subprocess.run([*command, *options], capture_output=True, text=True)
    if done.returncode != 0:
        raise LabError(f"ARouteServer failed: {done.stderr.strip()}")
    return done.stdout
