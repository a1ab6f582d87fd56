"""Runs in BGPy's own environment: one sub-prefix hijack, three times.

Takes the graph, the victim and the attacker. Prints the least CPU time and the outcomes as JSON.
"""

import json
import sys
import time
from collections import Counter
from datetime import datetime
from pathlib import Path

from bgpy.as_graphs import CAIDAASGraphCollector, CAIDAASGraphConstructor
from bgpy.shared.enums import Outcomes, Plane
from bgpy.simulation_engine import ROVPPV1Lite, SimulationEngine
from bgpy.simulation_framework import ASGraphAnalyzer, ScenarioConfig, SubprefixHijack

NAMES = {
    Outcomes.VICTIM_SUCCESS.value: "victim",
    Outcomes.ATTACKER_SUCCESS.value: "attacker",
    Outcomes.DISCONNECTED.value: "dropped",
}


def main(file: Path, victim: int, attacker: int) -> None:
    # BGPy downloads the graph unless its cache holds one.
    cache = {"dl_time": datetime(2025, 9, 1), "cache_dir": file.parent}
    CAIDAASGraphCollector(**cache).cache_path.symlink_to(file)
    graph = CAIDAASGraphConstructor(as_graph_collector_kwargs=cache).run()
    engine = SimulationEngine(graph)
    config = ScenarioConfig(
        ScenarioCls=SubprefixHijack,
        AdoptPolicyCls=ROVPPV1Lite,
        override_victim_asns=frozenset({victim}),
        override_attacker_asns=frozenset({attacker}),
        override_adopting_asns=frozenset(asn for asn in graph.as_dict if asn % 10 == 0) | {victim},
    )
    times = []
    for _ in range(3):
        started = time.process_time()
        scenario = SubprefixHijack(scenario_config=config, engine=engine)
        scenario.setup_engine(engine)
        engine.run(propagation_round=0, scenario=scenario)
        outcomes = ASGraphAnalyzer(engine=engine, scenario=scenario).analyze()[Plane.DATA.value]
        times.append(time.process_time() - started)
    # BGPy also makes an AS of each exchange that a comment names, even if it has no link.
    linked = [outcome for asn, outcome in outcomes.items() if graph.as_dict[asn].neighbors]
    counts = Counter(NAMES.get(outcome, "other") for outcome in linked)
    print(json.dumps({"seconds": min(times), "counts": counts}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
