"""gobgpd with a real zebra in place of the lab's own program that copies routes to the kernel."""

import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT, both_families
from netlab import gobgp_config, kernel, tools
from netlab.frr import GROUPS, RUN, Frr
from netlab.toml_writer import dumps
from netlab.waiting import eventually


@pytest.fixture
def zebra(bench, speaker, monkeypatch):
    if speaker.kind != "gobgp" or bench.router.version().startswith("3.10."):
        pytest.skip("needs a gobgpd that can talk to zebra 8: set LAB_SUITE to trixie or sid")
    node = bench.router.node
    with monkeypatch.context() as patch:
        # gobgpd speaks the zebra protocol of FRR 8, whatever FRR its own suite has.
        patch.delenv("LAB_SUITE", raising=False)
        if not tools.has("zebra") or tools.has("mgmtd"):
            pytest.skip("needs FRR 8 from this machine's release: run `integration/tools frr`")
        frr = Frr(node, bench.router.asn, bench.router.identifier)
        for folder in (RUN, "run/programs", "run/pam.d", "run/var/frr"):
            (node.directory / folder).mkdir(parents=True)
        node.write("run/group", GROUPS)
        frr.start_daemon("zebra")
    url = f"unix:{node.directory / RUN}/zserv.api"
    keys = {"enabled": True, "url": url, "version": 6, "software-name": "frr8.2"}
    usual, section = gobgp_config.render, dumps({"zebra": {"config": keys}})
    monkeypatch.setattr(gobgp_config, "render", lambda *given: usual(*given) + section)
    bench.router.forwards = False


@both_families
@pytest.mark.usefixtures("zebra")
def test_a_mask_a_discard_a_detour_and_a_copy_reach_the_kernel(bench, p):
    def by_zebra():
        return kernel.routes(bench.router.node, kernel.BGP_PROTOCOL)

    bench.set_vrps()
    bench.start(version="off")
    bench.upstream.announce(p.cover, OWNER)
    bench.peer.announce(p.hole, ATTACKER)
    eventually(by_zebra, {p.cover, p.hole})
    bench.expect_way(p.hole, bench.peer)

    bench.set_vrps(bench.owner_vrp)
    eventually(lambda: bench.overrides(p.hole), {"mask"})
    eventually(by_zebra, {p.cover})
    bench.expect_way(p.hole, bench.upstream)

    bench.sidecar.policy["rovpp"] = {"version": "v1"}
    bench.sidecar.write_policy()
    bench.upstream.announce(p.hole, ATTACKER)
    bench.expect_way(p.hole, DISCARDED)

    bench.backup.announce(p.cover, TRANSIT, OWNER)
    eventually(lambda: bench.overrides(p.hole), {"detour"})
    bench.expect_way(p.hole, bench.backup)
    bench.expect_way(p.rest, bench.upstream)

    bench.peer.announce(p.cover, ATTACKER)
    eventually(lambda: bench.overrides(p.cover), {"copy"})
    bench.expect_way(p.rest, bench.upstream)

    assert bench.sidecar.stop() == 0
    bench.expect_way(p.hole, bench.peer)
    bench.expect_way(p.rest, bench.peer)
