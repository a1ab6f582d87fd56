"""One trial on the real AS graph, beside BGPy."""

import bz2
import json
import sys
from collections.abc import Iterator
from pathlib import Path

from .. import LabError, tools
from .figures import Figure, measured, timed
from .table import Table

GRAPH = "data/asrel/20250901.as-rel2.txt.bz2"
VICTIM, ATTACKER = 111, 5691
REPEATS = 100


def measure(_table: Table, directory: Path) -> Iterator[Figure]:
    if not (source := tools.shared() / GRAPH).exists():
        print(f"lab: the trial beside BGPy is skipped: {source} is absent", file=sys.stderr)
        return
    directory.mkdir()
    graph, once, often = (directory / name for name in ("graph", "once", "often"))
    graph.write_bytes(bz2.decompress(source.read_bytes()))
    links = (line.split("|")[:2] for line in graph.read_text().splitlines() if line[0] != "#")
    adopters = {asn for link in links for asn in link if asn.endswith("0")} | {str(VICTIM)}
    scenario = {
        "name": "trial",
        "as_relationships": graph.name,
        "policies": dict.fromkeys(sorted(adopters), "rovpp-v1-lite"),
        "roas": [{"prefix": "1.2.0.0/16", "asn": VICTIM}],
        "announcements": [
            {"from": VICTIM, "prefix": "1.2.0.0/16", "as_path": [VICTIM]},
            {"from": ATTACKER, "prefix": "1.2.3.0/24", "as_path": [ATTACKER]},
        ],
        "victim": VICTIM,
        "attacker": ATTACKER,
        "probe": "1.2.3.1",
    }
    once.write_text(json.dumps(scenario) + "\n")
    often.write_text(once.read_text() * (1 + REPEATS))
    simulate = [str(tools.routewarden()), "simulate", "--summary", "--format=json"]
    first, all_of_them = timed([*simulate, once])[0], timed([*simulate, often])[0]
    _, memory, summary = measured([*simulate, once])

    script = Path(__file__).with_name("bgpy_trial.py")
    python = ["env", f"HOME={directory}", str(tools.TOOLS / "bgpy/bin/python"), "-P"]
    _, peer_memory, output = measured([*python, script, graph, str(VICTIM), str(ATTACKER)])
    peer = json.loads(output.splitlines()[-1])
    if json.loads(summary) != {"name": "trial", **peer["counts"]}:
        raise LabError(f"BGPy counts {peer['counts']}, and we {summary}")
    ours = 1000 * (all_of_them - first) / REPEATS
    yield Figure("A trial on the AS graph, CPU; BGPy", "ms", ours, 1000 * peer["seconds"], 1 / 50)
    yield Figure("The same, peak memory; BGPy", "MB", memory, peer_memory, 1 / 5)
