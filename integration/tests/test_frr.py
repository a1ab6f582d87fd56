"""What only FRR does."""

import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT, exact
from netlab.waiting import eventually


@pytest.fixture(autouse=True)
def only_frr(speaker):
    if speaker.kind != "frr":
        pytest.skip("concerns FRR only")


@pytest.fixture
def long_resets(bench, p):
    """A reset of the peer goes through the table in order, and comes to the cover last."""
    bench.router.forwards_only = p.supernet
    bench.customer.reads_routes = False
    bench.start()
    many = [f"{1 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.0/24" for n in range(80_000)]
    bench.peer.announce(many, TRANSIT)
    eventually(lambda: bench.sidecar.status()["routers"][0]["routes"], len(many), 120)


@pytest.mark.usefixtures("long_resets")
def test_a_discard_that_is_withdrawn_during_a_soft_reset_leaves_the_kernel(bench, p):
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.router.refilter(bench.peer.address)
    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)


@pytest.mark.usefixtures("long_resets")
def test_a_cover_that_is_selected_only_after_a_soft_reset_gets_its_detour(bench, p):
    def resets():
        return bench.sidecar.log().count(f"filter the routes of AS{bench.peer.asn}")

    bench.backup.announce(p.cover, TRANSIT, OWNER)
    bench.upstream.announce(p.hole, ATTACKER)
    bench.peer.announce(p.more_holes[0], ATTACKER)
    eventually(bench.rejected, {p.hole, p.more_holes[0]})
    before = resets()
    bench.set_vrps(bench.owner_vrp, exact(p.more_holes[0], ATTACKER))
    eventually(lambda: resets() > before, True)
    bench.upstream.announce(p.cover, OWNER)
    bench.expect_way(p.rest, bench.upstream)
    bench.expect_way(p.hole, bench.backup)
