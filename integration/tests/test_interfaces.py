"""The API from Python, ExaBGP attached by it, the metrics and the log."""

import http.client
import importlib
import json
import re
import socket
import sys

import grpc
import pytest

from bench import ATTACKER, DISCARDED, OWNER, TRANSIT
from netlab import kernel, probe, tools
from netlab.peer import Peer
from netlab.router import Neighbor, Relationship, router_id
from netlab.waiting import eventually, wait_until

PACKAGING = tools.ROOT / "packaging"
RTPROT_BGP = 186


@pytest.fixture
def stubs(network):
    """Generates the Python client, and gives its folder."""
    node = network.add_node("client")
    protos = sorted((tools.ROOT / "proto/routewarden").rglob("*.proto"))
    outputs = [f"--{kind}_out={node.directory}" for kind in ("python", "grpc_python")]
    node.run(
        [sys.executable, "-m", "grpc_tools.protoc", f"-I{tools.ROOT}/proto", *outputs, *protos]
    )
    return node.directory


def get(node, path):
    connection = http.client.HTTPConnection("localhost")
    connection.sock = node.open_socket(socket.AF_INET, socket.SOCK_STREAM)
    connection.sock.connect(("127.0.0.1", 9323))
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_a_generated_python_client_drives_the_api(bench, p, stubs, monkeypatch):
    monkeypatch.syspath_prepend(stubs)
    pb = importlib.import_module("routewarden.v1.routewarden_pb2")
    service = importlib.import_module("routewarden.v1.routewarden_pb2_grpc")
    bench.start()
    options = [("grpc.default_authority", "localhost")]
    with grpc.insecure_channel(f"unix:{bench.sidecar.socket}", options) as channel:
        api = service.RoutewardenStub(channel)
        events = api.Watch(pb.WatchRequest(filter=pb.Filter(prefix=p.hole)), timeout=120)
        events.initial_metadata()
        bench.hijack()
        bench.upstream.announce(list(p.more_holes), ATTACKER)
        bench.expect_way(p.hole, DISCARDED)
        assert next(each for each in events if each.kind == "hijack").neighbor == 64496
        assert next(each for each in events if each.detail == "discard").prefix == p.hole
        eventually(lambda: api.GetStatus(pb.GetStatusRequest()).routers[0].hijacks, 3)

        first = api.ListOverrides(pb.ListOverridesRequest(page_size=2, kind="discard"))
        rest = api.ListOverrides(pb.ListOverridesRequest(page_token=first.next_page_token))
        assert [each.prefix for each in first.overrides] == list(p.more_holes)
        assert ([each.prefix for each in rest.overrides], rest.next_page_token) == ([p.hole], "")
        assert api.Explain(pb.ExplainRequest(target=p.hole)).routers[0].way.action == "discard"
        assert api.GetImpact(pb.GetImpactRequest()).impacts[0].discarded == 3

        api.Pause(pb.PauseRequest())
        bench.expect_way(p.hole, bench.upstream)
        assert api.Resume(pb.ResumeRequest()).was_paused
        bench.expect_way(p.hole, DISCARDED)
        api.AddExemption(pb.AddExemptionRequest(resource=f"AS{ATTACKER}"))
        bench.expect_way(p.hole, bench.upstream)
        assert any(each.kind == "hijack-ended" for each in events)
        with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
            api.Explain(pb.ExplainRequest(target="nowhere"))


def test_the_exabgp_example_stops_a_hijack(network, stubs, p):
    host = network.add_node("router")
    example = tools.ROOT / "examples/exabgp"
    config = (example / "exabgp.conf").read_text()
    policy = 'asn = 64500\nstate_dir = "."\n[tables]\nvrps = ["vrps.csv"]\n'
    policy += '[[router]]\nname = "exabgp"\nkind = "attached"\n'
    peers = []
    for asn, net in ((64496, "192.0.2"), (64497, "198.51.100")):
        node = network.add_node(f"as{asn}")
        near, far = network.connect(host, node, 4)
        entry = Neighbor(asn, far.address(4), Relationship.PROVIDER)
        peers.append(Peer(node, entry, router_id(len(peers)), near.address(4)))
        network.callback(peers[-1].disconnect)
        config = config.replace(f"{net}.1 ", f"{entry.address} ")
        config = config.replace(f"{net}.2;", f"{near.address(4)}; passive; listen 179;")
        policy += f'[[router.neighbor]]\nasn = {asn}\nrelationship = "provider"\n'
    upstream, backup = peers
    config = config.replace("/usr/bin/python3 /opt/routewarden", f"{sys.executable} {example}")
    host.write("exabgp.conf", config.replace("/run/routewarden", str(host.directory)))
    host.write("policy.toml", policy)
    host.write("vrps.csv", f"ASN,IP Prefix,Max Length\nAS{OWNER},{p.cover},24\n")
    host.ip(f"route add default via {upstream.address}")

    def start_sidecar():
        return host.spawn(
            [tools.routewarden(), "run", "--config", "policy.toml"], "routewarden.log"
        )

    def way():
        return probe.follow([host], "10.0.5.9", [peer.node for peer in peers])[host]

    sidecar = start_sidecar()
    settings = ["exabgp_daemon_user=root", "exabgp_api_cli=false", f"PYTHONPATH={stubs}"]
    exabgp = [tools.VENV / "bin/exabgp", "server", host.directory / "exabgp.conf"]
    host.spawn(["env", *settings, *exabgp], "exabgp.log")
    for peer in peers:
        peer.connect()
    upstream.announce(p.cover, OWNER)
    upstream.announce(p.hole, ATTACKER)
    eventually(way, DISCARDED)
    backup.announce(p.cover, TRANSIT, OWNER)
    eventually(way, backup.node)
    sidecar.kill()
    eventually(way, upstream.node)
    start_sidecar()
    eventually(way, backup.node)
    upstream.withdraw(p.hole)
    eventually(lambda: kernel.routes(host, RTPROT_BGP), set())


def test_promtool_accepts_the_metrics_and_the_rules(bench, p):
    node, odd = bench.router.node, 'a "name"\\.json'
    bench.sidecar.policy["http"] = {"listen": "127.0.0.1:9323"}
    bench.sidecar.policy["tables"]["vrps"].append(odd)
    bench.start_router()
    bench.sidecar.start()
    bench.sidecar.wait_until_answering()
    assert get(node, "/ready")[0] == 503
    bench.sidecar.write_vrps([], odd)
    eventually(lambda: get(node, "/ready")[0], 200)
    bench.hijack()
    bench.expect_way(p.hole, DISCARDED)
    metrics = get(node, "/metrics")[1]
    assert "\nroutewarden_vrps 2\n" in metrics
    assert '\nroutewarden_overrides{router="router",kind="discard"} 1\n' in metrics
    assert p.hole not in metrics
    promtool = tools.daemon("promtool")
    node.run([promtool, "check", "metrics"], metrics)
    assert "10 rules found" in node.run([promtool, "check", "rules", PACKAGING / "alerts.yml"])

    dashboard = json.loads((PACKAGING / "dashboard.json").read_text())
    queries = [
        each["targets"][0]["expr"].replace("$__rate_interval", "5m") for each in dashboard["panels"]
    ]
    rules = [{"record": f"panel{number}", "expr": each} for number, each in enumerate(queries)]
    node.write("panels.yml", json.dumps({"groups": [{"name": "panels", "rules": rules}]}))
    node.run([promtool, "check", "rules", node.directory / "panels.yml"])
    used = re.findall(
        r"routewarden_\w+", " ".join(queries) + (PACKAGING / "alerts.yml").read_text()
    )
    assert set(used) <= set(re.findall(r"^routewarden_\w+", metrics, re.MULTILINE))


def test_a_storm_of_hijacks_is_summarised_in_the_json_log(bench, p):
    bench.sidecar.policy["log"] = {"format": "json"}
    bench.start()
    bench.upstream.announce(p.cover, OWNER)
    bench.upstream.announce([f"10.0.{number}.0/24" for number in range(250)], ATTACKER)

    def logged(event):
        lines = map(json.loads, bench.sidecar.log().rpartition("\n")[0].splitlines())
        return [line for line in lines if line.get("event") == event]

    def summarised():
        return sum(each["count"] for each in logged("summary") if each["detail"] == "hijack")

    wait_until(lambda: len(logged("hijack")) + summarised() == 250, "every hijack to be counted")
    assert summarised() >= 100
    assert (logged("hijack")[0]["neighbor"], logged("hijack")[0]["router"]) == (64496, "router")
    common = {"timestamp", "level", "message", "event"}
    assert logged("hijack")[0].keys() >= common | {"router", "prefix", "neighbor"}
    assert logged("summary")[0].keys() >= common | {"detail", "count"}
