"""Takes a router with no hook through all: hook, enforce, a hijack, an upgrade, and out again."""

import re
import shutil

from .. import probe, tools
from ..frr import Frr
from ..network import Network
from ..router import Router
from ..waiting import eventually
from . import hijack
from .case import Case
from .harmless import wait_for_routes, wait_for_sidecar
from .site import Site
from .traffic import PLANS

FILES = {"bird": "bird.conf", "frr": "run/frr.conf", "gobgp": "gobgpd.toml"}
OUR_OPTIONS = re.compile(r"(?=\{\+import (?:table|keep filtered) on;)")


def file_option(site: Site) -> list[str]:
    """Only FRR cannot tell where its file is."""
    path = site.node.directory / FILES["frr"]
    return ["--router-config", str(path)] if isinstance(site.router, Frr) else []


def configuration(site: Site) -> list[object]:
    file = site.node.directory / FILES[site.router.kind]
    running = site.router.running_config() if isinstance(site.router, Frr) else None
    return [file.read_text(), (site.node.directory / "routewarden").exists(), running]


def install(site: Site) -> None:
    """Puts a new file of the program where the sidecar is started from, as a package does."""
    site.node.programs.mkdir(exist_ok=True)
    site.sidecar.program = site.node.programs / "routewarden"
    site.sidecar.program.unlink(missing_ok=True)
    shutil.copy(tools.routewarden(), site.sidecar.program)


def check(network: Network, speaker: type[Router], case: Case) -> None:
    if speaker.kind == "bird" and not tools.bird_version().startswith("2."):
        # BIRD 3 keeps a session through our edits only if it has an import table.
        case.config = OUR_OPTIONS.sub("import table on; ", case.config)
        case.files = {
            name: OUR_OPTIONS.sub("import table on; ", it) for name, it in case.files.items()
        }
    site = Site(network, speaker, case)
    sidecar, option = site.sidecar, file_option(site)
    site.start(hook=False)
    wait_for_routes(site)
    site.settle(0.5)
    at_first, kernel = configuration(site), site.kernel()

    def heard() -> list[object]:
        return [dict(each.table) for each in site.neighbors]

    tables = heard()
    assert "rw" in sidecar.command("setup", "--diff", *option)
    assert configuration(site) == at_first, "--diff has changed the configuration"
    sidecar.command("setup", "--apply", *option)
    site.settle(0.5)
    assert "nothing to change" in sidecar.command("setup", "--apply", *option)
    eventually(heard, tables)

    install(site)
    site.start_sidecar(ready=False)
    wait_for_sidecar(site)
    hijack.carry_out(site, kernel)

    install(site)
    # bgpd runs its route-maps again five seconds after they have changed.
    site.settle(6 if isinstance(site.router, Frr) else 0.5)
    sinks, updates = (
        [each.node for each in site.neighbors],
        [len(each.history) for each in site.neighbors],
    )
    with probe.stream(site.node, PLANS[4].in_hole, sinks) as ends:
        sidecar.command("restart")
        site.settle(0.5)
    assert len(ends) == 1, f"the way changed during the restart: {ends}"
    news = [each.history[count:] for each, count in zip(site.neighbors, updates, strict=True)]
    assert not any(news), f"neighbours heard of the restart: {news}"

    sidecar.policy_file.write_text(sidecar.policy_file.read_text() + "\nnot = a policy\n")
    sidecar.command("uninstall", *option)
    assert sidecar.process
    assert sidecar.process.wait(1) == 0
    sidecar.process = None
    for each in site.neighbors:
        each.withdraw(*(plan.hole for plan in PLANS.values() if plan.hole in each.announced))
    assert configuration(site) == at_first
    eventually(site.kernel, kernel)
    eventually(heard, tables)
    assert not site.drops(), f"a session dropped: {site.drops()}"
