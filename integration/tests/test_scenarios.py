"""Whole topologies of real routers give the outcomes of the papers' simulators."""

import pytest

from netlab import real_table, replay, scenario, tools
from netlab.speakers import SPEAKERS
from netlab.topology import Topology

pytestmark = pytest.mark.scenario

FIGURES, RANDOM, EXTRA = (
    scenario.load(tools.SCENARIOS / f"{name}.jsonl") for name in ("figures", "random", "extra")
)


def smallest_with(policy):
    cases = [each for each in RANDOM if policy in each.policies.values()]
    return min(cases, key=lambda each: len(each.ases))


CASES = [*FIGURES, *EXTRA, *map(smallest_with, scenario.ROVPP)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_packets_end_where_expected(network, speaker, case):
    topology = Topology(network, case, speaker)
    topology.converge()
    assert topology.outcomes(case.probe) == case.expected


@pytest.mark.parametrize("case", FIGURES[:3], ids=lambda case: case.name)
def test_a_mix_of_daemons_gives_the_same_outcomes(network, speaker, case):
    if not (tools.has("bird") and tools.has("bgpd")):
        pytest.skip("needs BIRD and FRR from this suite, which `make matrix` fetches")
    # The daemon under test comes first, so each run gives the ASes out differently.
    others = [SPEAKERS[kind] for kind in ("gobgp", "bird", "frr") if kind != speaker.kind]
    topology = Topology(network, case, speaker, *others)
    topology.converge()
    assert topology.outcomes(case.probe) == case.expected


def test_under_the_default_policy_only_the_hijacked_prefix_changes_its_way(network, speaker):
    (case,) = [each for each in EXTRA if each.name == "rovpp-fig2-default-policy"]
    elsewhere = "198.18.9.1"
    topology = Topology(network, case, speaker)
    topology.converge()
    assert topology.next_as(78, case.probe) == 88
    assert topology.next_as(78, elsewhere) == topology.next_as(77, elsewhere) == 44
    assert topology.outcomes(elsewhere) == dict.fromkeys(case.ases, "victim") | {666: "attacker"}


@pytest.mark.skipif(
    not (tools.shared() / real_table.ROUTES).exists(),
    reason="needs the outside data; see docs/lab.md",
)
def test_part_of_the_real_table_comes_out_as_check_says(directory, speaker):
    assert replay.run(speaker, directory / "replay", limit=20_000) == 0
