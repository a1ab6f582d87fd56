"""Writes each figure's topology file, configurations and expected outcomes."""

import json
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path

import yaml

from .. import bird_config, frr_config, gobgp_config, scenario, tools
from ..bird import Bird
from ..frr import Frr
from ..gobgp import GoBgp
from ..network import family_of
from ..node import SYSCTLS
from ..router import OWN_PREFERENCE, Router
from ..scenario import Scenario
from ..sidecar import PATH_END, VRPS, Sidecar
from ..toml_writer import Table
from ..topology import Topology
from . import IMAGE, SUFFIX
from .blueprint import NODE_FOLDER, Blueprint, BlueprintNode

FIGURES = tools.SCENARIOS / "figures.jsonl"
CONFIGS = "configs"
HEADER = "# Generated from integration/scenarios/figures.jsonl by `make containerlab-files`.\n"
ADOPTERS: list[type[Router]] = [GoBgp, Bird, Frr]
#: The sockets at which Debian's birdc and vtysh look.
API = {"bird": "/run/bird/bird.ctl", "frr": "/run/frr/bgpd.vty"}


def render() -> dict[str, str]:
    """The text of each generated file, by its path in the folder."""
    figures = scenario.load(FIGURES)
    files = _Files()
    for figure in figures:
        _add_figure(files, figure, _speakers(figure, figures))
    return files.texts


def existing(folder: Path) -> dict[str, str]:
    """The generated files that the folder holds, in the form that `render` gives."""
    found = [*folder.glob(f"*{SUFFIX}"), *folder.glob(f"{CONFIGS}/*/*")]
    return {str(file.relative_to(folder)): file.read_text() for file in found}


def write(folder: Path) -> None:
    texts = render()
    for path in existing(folder).keys() - texts.keys():
        (folder / path).unlink()
    for path, text in texts.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)


class _Files:
    def __init__(self) -> None:
        self.texts: dict[str, str] = {}
        self._paths: dict[tuple[str, str], str] = {}

    def share(self, figure: Scenario, name: str, text: str) -> str:
        """Returns the file's path, which is an earlier figure's if that has the same file."""
        path = self._paths.setdefault((name, text), f"{CONFIGS}/{figure.name}/{name}")
        self.texts[path] = text
        return path


def _speakers(figure: Scenario, figures: Sequence[Scenario]) -> list[type[Router]]:
    """An AS runs the same daemon in all figures of one graph, so that they can share files.

    Those that adopt in any of them take the daemons in turn. The rest run BIRD, whose
    configuration is the shortest.
    """
    graph = (figure.provider_customer, figure.peers)
    alike = [each for each in figures if (each.provider_customer, each.peers) == graph]
    adopters = sorted({asn for each in alike for asn in each.policies})
    chosen = dict(zip(adopters, cycle(ADOPTERS)))
    return [chosen.get(asn, Bird) for asn in figure.ases]


def _add_figure(files: _Files, figure: Scenario, speakers: Sequence[type[Router]]) -> None:
    blueprint = Blueprint()
    topology = Topology(blueprint, figure, *speakers)
    roles = {figure.victim: "victim", figure.attacker: "attacker"}
    nodes = {}
    for asn, router in topology.routers.items():
        node = blueprint.nodes[router.node.name]
        own = {each.prefix: each.as_path[1:] for each in figure.announcements if each.sender == asn}
        _configure_router(router, asn in topology.sidecars, own)
        if sidecar := topology.sidecars.get(asn):
            _configure_sidecar(sidecar, node)
        environment = {
            "DAEMON": router.kind,
            "ROUTER_ID": router.identifier,
            "LINKS": " ".join(f"{device}={address}" for device, address in node.addresses.items()),
        }
        if asn in roles:
            environment["SINK"] = figure.probe
        nodes[node.name] = {"env": environment, "binds": _binds(files, figure, node)}
    links = [{"endpoints": ends} for ends in blueprint.links]
    whole = {
        "name": figure.name,
        "topology": {"defaults": _defaults(figure), "nodes": nodes, "links": links},
    }
    files.texts[figure.name + SUFFIX] = HEADER + yaml.safe_dump(whole, sort_keys=False, width=200)
    files.texts[f"{CONFIGS}/{figure.name}/expected"] = _expected(figure, roles)


def _defaults(figure: Scenario) -> Table:
    return {
        "kind": "linux",
        "image": IMAGE,
        "image-pull-policy": "Never",
        # A container that starts again has lost its links.
        "restart-policy": "no",
        # With a management network, a hijacked packet could leave by its default route.
        "network-mode": "none",
        "sysctls": {f"net.{name.replace('/', '.')}": value for name, value in SYSCTLS.items()},
        "env": {"PROBE": figure.probe},
    }


def _configure_router(router: Router, hooked: bool, own: Mapping[str, Sequence[int]]) -> None:
    """The hook itself is left to the start script, since it holds a fresh password."""
    write = router.node.write
    if isinstance(router, Bird):
        write("bird.conf", bird_config.render(router, hooked, own))
    elif isinstance(router, Frr):
        write("frr.conf", frr_config.render(router, "" if hooked else None, own))
    else:
        write("gobgpd.toml", gobgp_config.render(router, None).lstrip())
        if own:
            write("gobgp-routes", "".join(_gobgp_route(*route) for route in own.items()))


def _gobgp_route(prefix: str, path: Sequence[int]) -> str:
    """The arguments of `gobgp global rib add`: gobgpd's file cannot hold routes."""
    line = f"-a ipv{family_of(prefix)} {prefix} origin igp local-pref {OWN_PREFERENCE}"
    return f"{line} aspath {','.join(map(str, path))}\n" if path else f"{line}\n"


def _configure_sidecar(sidecar: Sidecar, node: BlueprintNode) -> None:
    if sidecar.router.kind in API:
        sidecar.entries[sidecar.router] = {"api": API[sidecar.router.kind]}
    # The table is part of the figure, and as true on any day.
    sidecar.policy["tables"]["max_age"] = "never"
    sidecar.write_policy()
    roas = json.loads(node.files[VRPS])["roas"]
    node.write(VRPS, json.dumps({"roas": roas}) + "\n")


def _binds(files: _Files, figure: Scenario, node: BlueprintNode) -> list[str]:
    binds = []
    for name, text in sorted(node.files.items()):
        stored = name if name in (VRPS, PATH_END) else f"{node.name}.{name}"
        binds.append(f"{files.share(figure, stored, text)}:{NODE_FOLDER / name}:ro")
    return binds


def _expected(figure: Scenario, roles: Mapping[int, str]) -> str:
    lines = [f"# Each node, where its packet to {figure.probe} must end, and its role if any."]
    for asn, outcome in sorted((figure.expected or {}).items()):
        lines.append(f"as{asn} {outcome} {roles.get(asn, '')}".rstrip())
    return "\n".join(lines) + "\n"
