"""What only FRR does."""

import pytest

from bench import DISCARDED, TRANSIT
from netlab.waiting import eventually


def test_a_discard_that_is_withdrawn_during_a_soft_reset_leaves_the_kernel(bench, p):
    if bench.router.kind != "frr":
        pytest.skip("concerns FRR only")
    bench.router.forwards_only = p.supernet
    bench.customer.reads_routes = False
    bench.start()
    # A reset goes through the table in order, and so comes to the hole after all of these.
    many = [f"{1 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.0/24" for n in range(80_000)]
    bench.peer.announce(many, TRANSIT)
    bench.hijack()
    eventually(lambda: bench.sidecar.status()["routers"][0]["routes"], len(many) + 2, 120)
    bench.expect_way(p.hole, DISCARDED)
    bench.router.refilter(bench.peer.address)
    bench.upstream.withdraw(p.hole)
    bench.expect_way(p.hole, bench.upstream)
