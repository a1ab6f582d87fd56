"""A scenario built for real: a router in every AS, and a sidecar in every adopter."""

from itertools import cycle

from . import LabError, kernel, probe
from .network import Network, family_of
from .router import Neighbor, Relationship, Router, router_id
from .scenario import Scenario
from .sidecar import Sidecar
from .waiting import wait_until

MOST_ASES = 250
QUIET = 1.5
TIMEOUT = 180.0


class Topology:
    def __init__(self, network: Network, scenario: Scenario, *speakers: type[Router]) -> None:
        """The speakers are given out in turn, from the lowest AS up."""
        if len(scenario.ases) > MOST_ASES:
            raise LabError(f"{len(scenario.ases)} ASes are too many; the lab runs {MOST_ASES}")
        self._network = network
        self._scenario = scenario
        self.routers = {
            asn: speaker(network.add_node(f"as{asn}"), asn, router_id(rank))
            for rank, (asn, speaker) in enumerate(zip(scenario.ases, cycle(speakers)))
        }
        for provider, customer in scenario.provider_customer:
            self._link(provider, Relationship.PROVIDER, customer, Relationship.CUSTOMER)
        for first, second in scenario.peers:
            self._link(first, Relationship.PEER, second, Relationship.PEER)
        self.sidecars = {
            asn: self._adopt(router)
            for asn, router in self.routers.items()
            if asn in scenario.policies
        }

    def converge(self) -> None:
        """Fills the guards and opens the sessions, then announces and waits for silence."""
        for asn, router in self.routers.items():
            sidecar = self.sidecars.get(asn)
            router.start(sidecar.hook() if sidecar else None)
            if sidecar:
                sidecar.start()
        for sidecar in self.sidecars.values():
            sidecar.wait_until_ready(TIMEOUT)
        for router in self.routers.values():
            _wait_for_sessions(router)
        for sender, prefix, as_path in self._scenario.announcements:
            self.routers[sender].originate(prefix, as_path[1:])
        self._network.wait_for_quiet(QUIET, TIMEOUT)

        # A packet dropped because a daemon died must not pass for a defence.
        for sidecar in self.sidecars.values():
            sidecar.check_alive()
        # All are asked first, so that a dead daemon is named and not its neighbour.
        sessions = {asn: router.established() for asn, router in self.routers.items()}
        for asn, router in self.routers.items():
            if sessions[asn] != len(router.neighbors):
                raise LabError(f"AS{asn} lost a session")

    def outcomes(self, address: str) -> dict[int, str]:
        """Where a packet to `address` from each AS ends."""
        roles = {self._scenario.victim: "victim", self._scenario.attacker: "attacker"}
        sinks = {self.routers[asn].node: role for asn, role in roles.items() if asn in self.routers}
        senders = {router.node: asn for asn, router in self.routers.items()}
        return {
            senders[sender]: "dropped" if isinstance(end, probe.Lost) else sinks[end]
            for sender, end in probe.follow(list(senders), address, list(sinks)).items()
        }

    def next_as(self, asn: int, address: str) -> int:
        """The neighbour to which the kernel of an AS hands packets for `address`."""
        router = self.routers[asn]
        gateway = kernel.gateway(router.node, address)
        return next(each.asn for each in router.neighbors if each.address == gateway)

    def _link(self, a: int, a_is: Relationship, b: int, b_is: Relationship) -> None:
        first, second = self.routers[a], self.routers[b]
        prefixes = [announcement.prefix for announcement in self._scenario.announcements]
        for family in sorted({family_of(each) for each in [self._scenario.probe, *prefixes]}):
            a_end, b_end = self._network.connect(first.node, second.node, family)
            # Only one side dials, since a collision costs a retry: the one that starts later.
            first.neighbors.append(Neighbor(b, b_end.address(family), b_is, passive=a < b))
            second.neighbors.append(Neighbor(a, a_end.address(family), a_is, passive=b < a))

    def _adopt(self, router: Router) -> Sidecar:
        scenario = self._scenario
        policy = scenario.policies[router.asn]
        for neighbor in router.neighbors:
            if neighbor.relationship == Relationship.CUSTOMER:
                neighbor.settings = {"filtered": False}
            elif neighbor.relationship == Relationship.PROVIDER and policy == "rovpp-v3":
                neighbor.settings = {"trust_preventive": True}
        sidecar = Sidecar(router)
        sidecar.policy["rovpp"] = scenario.rovpp_settings(router.asn)
        if policy == "aspa":
            sidecar.policy["aspa"] = {"invalid": "reject"}
            sidecar.rpki["aspas"] = scenario.aspas
        sidecar.write_vrps(scenario.vrps)
        if policy == "path-end" and scenario.path_end:
            sidecar.write_path_end(scenario.path_end)
        sidecar.write_policy()
        return sidecar


def _wait_for_sessions(router: Router) -> None:
    wanted = len(router.neighbors)
    what = f"the sessions of AS{router.asn}"
    wait_until(lambda: router.established() == wanted, what, TIMEOUT, interval=1)
