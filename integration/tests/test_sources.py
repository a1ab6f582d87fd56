"""A router whose sidecar is fed by StayRTR, or by data that has gone stale."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from bench import ATTACKER, DISCARDED, OWNER, exact
from netlab import tools
from netlab.sidecar import VRPS, timestamp
from netlab.waiting import eventually

PORT = 8282


class StayRtr:
    """Serves the VRP file of the bench, from the router's namespace."""

    def __init__(self, bench, *options):
        self.node = bench.router.node
        self.options = options or ("-bind", f"127.0.0.1:{PORT}")
        bench.sidecar.policy["tables"]["vrps"] = [f"rtr://127.0.0.1:{PORT}"]

    def start(self):
        # Its default source is a public URL.
        local = ["-cache", VRPS, "-checktime=false", "-metrics.addr", "", "-refresh", "1"]
        command = [*tools.command("stayrtr"), *local, "-rtr.retry", "1", *self.options]
        self.process = self.node.spawn(command, "stayrtr.log")

    def kill(self):
        self.process.kill()
        self.process.wait()


def test_a_sidecar_follows_stayrtr_through_changes_an_outage_and_restarts(bench, p):
    cache = StayRtr(bench)
    cache.start()
    bench.start()
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    bench.set_vrps(bench.owner_vrp, exact(p.hole, ATTACKER))
    bench.expect_way(p.hole, bench.upstream)
    bench.set_vrps(bench.owner_vrp)
    eventually(lambda: bench.holders(p.hole), set())

    cache.kill()
    bench.expect_alarm("source-down")
    bench.upstream.announce(p.rest, ATTACKER)
    bench.expect_way(p.rest, DISCARDED)
    bench.sidecar.stop()
    bench.start_sidecar()
    bench.expect_way(p.rest, DISCARDED)
    bench.expect_alarm("source-down")

    bench.set_vrps(bench.owner_vrp, exact(p.rest, ATTACKER))
    cache.start()
    bench.expect_way(p.rest, bench.upstream)
    bench.expect_alarm("source-down", raised=False)

    cache.kill()
    bench.set_vrps(bench.owner_vrp)
    cache.start()
    bench.wait_for_vrps()
    assert bench.sidecar.stop() == 0


@pytest.mark.parametrize("version", [0, 1, 2])
def test_stayrtr_is_followed_over_tls_in_each_version(bench, speaker, version):
    if speaker.name != "gobgp":
        pytest.skip("concerns no router, so one run will do")
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cache"
    names = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    files = ["-keyout", bench.router.node.directory / "tls.key", "-out"]
    files.append(bench.router.node.directory / "tls.pem")
    bench.router.node.run([*request.split(), *names.split(), *files])
    aspas = [{"customer_asid": OWNER, "providers": [7]}]
    key = "MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE" + "A" * 86 + "=="
    bench.sidecar.rpki = {
        "aspas": aspas,
        "provider_authorizations": {"ipv4": aspas, "ipv6": aspas},
        "bgpsec_keys": [{"asn": OWNER, "ski": "ab" * 20, "pubkey": key}],
    }
    bench.set_vrps(bench.owner_vrp)
    tls = ["-tls.bind", f"127.0.0.1:{PORT}", "-tls.cert", "tls.pem", "-tls.key", "tls.key"]
    StayRtr(bench, "-bind", "", *tls, "-protocol", str(version)).start()
    source = {"source": f"rtrs://127.0.0.1:{PORT}", "ca": "tls.pem"}
    bench.sidecar.policy["tables"]["vrps"] = [source]
    bench.start()
    bench.wait_for_vrps()
    assert f"by RTR version {version}" in bench.sidecar.log()
    assert bench.sidecar.status()["aspas"] == (version == 2)


def test_a_hijack_of_a_table_source_is_left_to_plain_rov(bench, p):
    StayRtr(bench).start()
    bench.sidecar.policy["tables"]["vrps"].append(f"rtr://10.0.5.77:{PORT}")
    bench.start()
    bench.hijack()
    bench.upstream.announce(p.rest, ATTACKER)
    bench.expect_way(p.rest, DISCARDED)
    bench.expect_alarm("protected-route")
    bench.expect_way(p.hole, bench.upstream)
    assert bench.holders(p.hole) == set()


def test_stale_vrps_still_reject_but_cause_no_discard_and_no_announcement(bench, p):
    table = json.loads((bench.router.node.directory / VRPS).read_text())
    table["metadata"]["buildtime"] = timestamp(datetime.now(UTC) - timedelta(hours=25))
    bench.sidecar.write(VRPS, json.dumps(table))
    bench.start(version="v2")
    bench.expect_alarm("stale-table")
    bench.hijack()
    eventually(bench.rejected, {p.hole})
    bench.settle()
    assert bench.way(p.hole) is bench.upstream
    assert bench.holders(p.hole) == set()

    bench.set_vrps(bench.owner_vrp)
    bench.expect_way(p.hole, DISCARDED)
    eventually(lambda: bench.holders(p.hole), {bench.customer})
    bench.expect_alarm("stale-table", raised=False)
