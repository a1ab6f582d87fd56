"""The set-up that the behaviour tests share: a router under test and four neighbours."""

import ipaddress
import json
from dataclasses import dataclass

import pytest

from netlab import probe
from netlab.router import ROUTEWARDEN_ASN, Relationship
from netlab.sidecar import Vrp
from netlab.star import Star
from netlab.waiting import PATIENCE, eventually

LOCAL_AS = 64500
OWNER = 1
ATTACKER = 666
TRANSIT = 7

TAINTED = f"{ROUTEWARDEN_ASN}:1:1"
PREVENTIVE = f"{ROUTEWARDEN_ASN}:1:2"
INVALID = f"{ROUTEWARDEN_ASN}:1:3"
BLACKHOLE = "65535:666"
NO_EXPORT = "65535:65281"

DISCARDED = probe.Lost.DISCARDED
NO_ROUTE = probe.Lost.NO_ROUTE

both_families = pytest.mark.parametrize("family", [4, 6], ids=["ipv4", "ipv6"])


@dataclass(frozen=True)
class Prefixes:
    """An address plan. By default a VRP gives OWNER `cover`, down to the length of `hole`."""

    default: str
    supernet: str
    cover: str
    #: Between the cover and the holes.
    middle: str
    hole: str
    more_holes: tuple[str, str]
    #: In the cover, and in nothing longer.
    rest: str
    #: In the hole, and too long to announce.
    long: str
    longer: str
    host: str
    #: In the supernet, outside the cover.
    sibling: str
    #: Under no VRP.
    outside: str
    sentinel_in: str
    sentinel_out: str


PLANS = {
    4: Prefixes(
        default="0.0.0.0/0",
        supernet="10.0.0.0/12",
        cover="10.0.0.0/16",
        middle="10.0.0.0/20",
        hole="10.0.5.0/24",
        more_holes=("10.0.3.0/24", "10.0.4.0/24"),
        rest="10.0.200.0/24",
        long="10.0.5.0/25",
        longer="10.0.5.0/26",
        host="10.0.0.9/32",
        sibling="10.1.0.0/24",
        outside="172.16.0.0/24",
        sentinel_in="203.0.113.0/24",
        sentinel_out="198.51.100.0/24",
    ),
    6: Prefixes(
        default="::/0",
        supernet="2001:db8::/33",
        cover="2001:db8::/36",
        middle="2001:db8::/44",
        hole="2001:db8:5::/48",
        more_holes=("2001:db8:3::/48", "2001:db8:4::/48"),
        rest="2001:db8:200::/48",
        long="2001:db8:5::/49",
        longer="2001:db8:5::/50",
        host="2001:db8::9/128",
        sibling="2001:db8:1000::/48",
        outside="2001:db8:8000::/48",
        sentinel_in="2001:db8:fff1::/48",
        sentinel_out="2001:db8:fff2::/48",
    ),
}


def length(prefix):
    return ipaddress.ip_network(prefix).prefixlen


def exact(prefix, asn):
    """A VRP that allows nothing longer."""
    return Vrp(prefix, length(prefix), asn)


def address_in(prefix):
    return str(ipaddress.ip_network(prefix)[9])


class Bench(Star):
    """Adjust the router, the neighbours and `sidecar.policy`, then call `start`."""

    def __init__(self, network, speaker, family):
        super().__init__(network, speaker, LOCAL_AS)
        self.family = family
        self.plan = PLANS[family]
        self.upstream = self.add("upstream", 64496, Relationship.PROVIDER)
        self.backup = self.add("backup", 64497, Relationship.PROVIDER)
        self.peer = self.add("peer", 64498, Relationship.PEER)
        self.customer = self.add("customer", 64499, Relationship.CUSTOMER)
        self.owner_vrp = Vrp(self.plan.cover, length(self.plan.hole), OWNER)
        self.set_vrps(self.owner_vrp)

    def add(self, name, asn, relationship):
        return self.add_peer(name, asn, relationship, self.family)

    def add_internal(self):
        return self.add("internal", LOCAL_AS, Relationship.INTERNAL)

    def set_vrps(self, *vrps):
        self._vrps = [*vrps, exact(self.plan.sentinel_in, OWNER)]
        self.sidecar.write_vrps(self._vrps)

    def wait_for_vrps(self):
        """Waits for the last `set_vrps` to load. It must have changed the number of VRPs."""
        eventually(lambda: self.sidecar.status()["vrps"], len(self._vrps))

    def start(self, **rovpp):
        if rovpp:
            self.sidecar.policy["rovpp"] = rovpp
        self.start_router()
        self.start_sidecar()

    def start_sidecar(self):
        self.sidecar.start()
        self.sidecar.wait_until_ready()

    def hijack(self, safe_route=False):
        """The upstream sends the cover and a hijack in it; the backup may send a longer way."""
        if safe_route:
            self.backup.announce(self.plan.cover, TRANSIT, OWNER)
        self.upstream.announce(self.plan.cover, OWNER)
        self.upstream.announce(self.plan.hole, ATTACKER)

    def way(self, prefix):
        """The neighbour that gets a packet sent into the prefix, or how the packet is lost."""
        address = address_in(prefix) if "/" in prefix else prefix
        router = self.router.node
        end = probe.follow([router], address, [peer.node for peer in self.peers])[router]
        return next((peer for peer in self.peers if peer.node is end), end)

    def expect_way(self, prefix, end):
        __tracebackhide__ = True
        eventually(lambda: self.way(prefix), end)

    def overrides(self, prefix):
        """The kinds of override that the sidecar lists for the prefix."""
        return {each["kind"] for each in self.sidecar.overrides() if each["prefix"] == prefix}

    def rejected(self):
        return {each["prefix"] for each in self.sidecar.rejected()}

    def expect_alarm(self, kind, raised=True):
        __tracebackhide__ = True
        eventually(lambda: self.sidecar.alarms() & {kind}, {kind} if raised else set())

    def installed(self):
        """The prefixes for which the sidecar has a route in the router or in the kernel."""
        return self.router.injected() | self.sidecar.kernel_routes()

    def expect_nothing_installed(self):
        """For after the sidecar's end. A router needs a moment to notice that a session closed."""
        __tracebackhide__ = True
        eventually(self.installed, set(), PATIENCE if self.router.injects_by_session else 0)

    def holders(self, prefix):
        return {peer for peer in self.peers if prefix in peer.table}

    def hearers(self, prefix):
        """The neighbours to which the prefix was ever announced."""
        return {peer for peer in self.peers if peer.heard(prefix)}

    def updates(self):
        """Everything that each neighbour has received, but for the sentinels."""
        sentinels = (self.plan.sentinel_in, self.plan.sentinel_out)
        return {
            peer: [update for update in list(peer.history) if update[0] not in sentinels]
            for peer in self.peers
        }

    def settle(self, through_sidecar=True):
        """Returns once all that was sent so far has had its effect, so that absence can be tested.

        An invalid sentinel follows it through the sidecar, and then another goes out to each
        neighbour behind whatever the router had queued. A running sidecar must get ready for that,
        unless the test says that it cannot.
        """
        peers = [peer for peer in self.peers if peer.is_up]
        if self.sidecar.process and through_sidecar:
            self.sidecar.wait_until_ready()
            self._pass_through_sidecar([peer for peer in peers if peer.asn != LOCAL_AS])
        self.network.wait_for_quiet(0.4, PATIENCE)
        sentinel = self.plan.sentinel_out
        self.router.originate(sentinel)
        eventually(lambda: self.holders(sentinel), set(peers))
        self.router.retract(sentinel)
        eventually(lambda: self.holders(sentinel), set())

    def _pass_through_sidecar(self, peers):
        sentinel = self.plan.sentinel_in

        def senders():
            told = json.loads(self.sidecar.command("explain", "--format", "json", sentinel))
            routes = [route for router in told["routers"] for route in router["routes"]]
            return {each["neighbor_address"] for each in routes if each["prefix"] == sentinel}

        for peer in peers:
            peer.announce(sentinel, ATTACKER)
        eventually(senders, {peer.address for peer in peers})
        for peer in peers:
            peer.withdraw(sentinel)
        eventually(senders, set())
        eventually(lambda: self.overrides(sentinel), set())
