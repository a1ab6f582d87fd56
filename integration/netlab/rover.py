"""Figure 1 of "RPKI vs ROVER" on real name servers and a real router, and then its attacks."""

import json

from . import probe, tools
from .dns import ANCHOR, NSEC3, RESOLVER, ROOT, Dns, Zone
from .network import Network
from .node import Node
from .router import Relationship, Router
from .star import Star
from .waiting import eventually

LEVEL3, GOOGLE, METRO, ATTACKER = 3356, 15169, 64501, 666
WHOLE, HALF, GOOGLES, METROS = "8.0.0.0/8", "8.0.0.0/9", "8.8.8.0/24", "8.34.114.0/24"
VERDICTS = {
    f"{WHOLE} {LEVEL3}": "valid",
    f"{WHOLE} {ATTACKER}": "invalid",
    f"{HALF} {LEVEL3}": "invalid",
    f"{GOOGLES} {GOOGLE}": "valid",
    f"{GOOGLES} {ATTACKER}": "invalid",
    f"{METROS} {METRO}": "unknown",
    f"{METROS} {ATTACKER}": "unknown",
}


def records(node: Node, apex: str, routes: str) -> list[str]:
    options = ["--zone", apex, "--lock", "-"]
    return node.run([tools.routewarden(), "rover", "zone", *options], routes).splitlines()


def verdicts(node: Node, routes: list[str]) -> dict[str, str]:
    options = ["--rover", RESOLVER, "--rover-anchor", str(node.directory / ANCHOR)]
    printed = node.run(
        [tools.routewarden(), "check", "--format=json", *options, "-"], "\n".join(routes)
    )
    return dict(
        zip(routes, (json.loads(line)["rover"] for line in printed.splitlines()), strict=True)
    )


def run(network: Network, speaker: type[Router]) -> None:
    star = Star(network, speaker, 64500)
    honest = star.add_peer("honest", 64496, Relationship.PROVIDER, 4)
    fooled = star.add_peer("fooled", 64497, Relationship.PROVIDER, 4)
    customer = star.add_peer("customer", 64499, Relationship.CUSTOMER, 4)
    node, sidecar = star.router.node, star.sidecar

    google = Zone(f"8.8.8.{ROOT}", signing=NSEC3)
    google.lines = records(node, google.apex, f"{GOOGLES} {GOOGLE}")
    metro = Zone(f"114.34.8.{ROOT}")
    level3 = Zone(
        f"8.{ROOT}", records(node, f"8.{ROOT}", f"{WHOLE} {LEVEL3}"), children=[google, metro]
    )
    dns = Dns(node, Zone(ROOT, children=[level3]))
    network.callback(dns.stop)
    eventually(lambda: verdicts(node, list(VERDICTS)), VERDICTS)
    for route, verdict in VERDICTS.items():
        print(f"  {route.replace(' ', ' from AS'):<28} {verdict}")

    def expect(alarms: set[str], passed_on: set[str], way: Node | probe.Lost) -> None:
        eventually(sidecar.alarms, alarms)
        eventually(lambda: set(customer.table), passed_on)
        eventually(lambda: probe.follow([node], "8.1.1.1", [honest.node, fooled.node])[node], way)

    sidecar.policy = {"tables": {"vrps": []}, "rover": {"resolver": RESOLVER, "anchor": ANCHOR}}
    star.start_router()
    sidecar.start()
    sidecar.wait_until_ready()
    good = {WHOLE: LEVEL3, GOOGLES: GOOGLE, METROS: METRO}
    for prefix, origin in good.items():
        honest.announce(prefix, origin)
    fooled.announce(HALF, ATTACKER)
    eventually(lambda: [each["prefix"] for each in sidecar.rejected()], [HALF])
    expect(set(), set(good), honest.node)
    print(f"{speaker.kind} drops {HALF} from AS{ATTACKER}, and the packets follow {WHOLE}.")

    eventually(lambda: f"lets AS{GOOGLE}" in sidecar.command("explain", GOOGLES), True)
    dns.tamper(google, f"{GOOGLE:08x}", f"{ATTACKER:08x}")
    expect({"rover-unknown"}, set(good), honest.node)
    eventually(
        lambda: verdicts(node, [f"{GOOGLES} {ATTACKER}"]), {f"{GOOGLES} {ATTACKER}": "unknown"}
    )
    print(f"A corrupted answer makes {GOOGLES} unknown: {sidecar.status()['alarms'][0]['message']}")
    dns.publish(google)
    expect(set(), set(good), honest.node)

    # The sidecar must know of the delegation without any cache, its own included.
    assert sidecar.stop() == 0
    level3.children.remove(google)
    level3.lines += records(node, level3.apex, f"{GOOGLES} {ATTACKER}")[1:]
    dns.publish(level3)
    eventually(lambda: verdicts(node, [f"{GOOGLES} {GOOGLE}"]), {f"{GOOGLES} {GOOGLE}": "invalid"})
    sidecar.start()
    sidecar.wait_until_ready()
    expect({"rover-unknown", "rover-delegation"}, set(good), honest.node)
    (alarm,) = (each for each in sidecar.status()["alarms"] if each["kind"] == "rover-delegation")
    print(f"A takedown raises an alarm, and the route stays: {alarm['subject']} {alarm['message']}")
    sidecar.command("release", GOOGLES)
    expect(set(), set(good) - {GOOGLES}, honest.node)

    dns.stop_resolver()
    honest.announce("9.0.0.0/8", LEVEL3)
    expect({"rover-unknown", "rover-down"}, {*good, HALF, "9.0.0.0/8"}, fooled.node)
    print("With the DNS down, every route passes, as if there were no ROVER.")

    sidecar.policy["rover"]["keep_signed"] = True
    sidecar.write_policy()
    dns.start_resolver()
    expect(set(), {WHOLE, METROS, "9.0.0.0/8"}, honest.node)
    dns.stop_resolver()
    expect({"rover-unknown", "rover-down"}, {WHOLE, METROS, "9.0.0.0/8"}, honest.node)
    print("With keep_signed, the hijack stays dropped while the DNS is down.")
    assert all(peer.sessions == 1 and peer.is_up for peer in star.peers)
