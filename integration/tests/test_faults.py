"""Every kind of fault once, with a seed. `make faults` inflicts hundreds."""

import pytest

from netlab.faults import FAULTS, World, inflict

GROUPS = 5


@pytest.mark.parametrize("seed", range(1, GROUPS + 1))
def test_faults_leave_nothing_behind(network, speaker, seed):
    inflict(World(network, speaker, seed), FAULTS[seed - 1 :: GROUPS])
