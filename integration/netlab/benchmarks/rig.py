"""A router between two full feeds and a customer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .. import LabError
from ..network import Network
from ..router import Relationship, Router
from ..sidecar import Vrp
from ..star import Star
from . import cache
from .table import Table

DOWNSTREAM_ASN, ROUTER_ASN, FIRST_FEEDER_ASN = 65099, 65100, 65101
OWNER, ATTACKER = 65001, 65002
#: The hijacks' cover. Only what lies in it goes to the kernel.
COVER = "198.18.0.0/16"
QUIET = 4.0
TIMEOUT = 1800.0


class Rig(Star):
    def __init__(self, network: Network, speaker: type[Router], table: Table) -> None:
        super().__init__(network, speaker, ROUTER_ASN)
        self.table = table
        self.feeders = [
            [
                self.add_peer(
                    f"feeder{n}-ipv{family}", FIRST_FEEDER_ASN + n, Relationship.PROVIDER, family
                )
                for family in (4, 6)
            ]
            for n in (0, 1)
        ]
        self.downstream = [
            self.add_peer(f"downstream-ipv{family}", DOWNSTREAM_ASN, Relationship.CUSTOMER, family)
            for family in (4, 6)
        ]
        for peer in self.peers:
            peer.keeps_history = peer.reads_routes = False
        self.router.forwards_only = COVER
        if speaker.kind == "bird":
            self.sidecar.entries[self.router] = {"log_refused": True}
        self.sidecar.policy["rovpp"] = {"max_holes": 20_000}

    def start_cache(self) -> cache.Cache:
        started = cache.Cache(self.router.node, [*self.table.vrps, Vrp(COVER, 24, OWNER)])
        self.network.callback(started.close)
        return started

    def start_with_sidecar(self) -> None:
        self.start_router()
        self.sidecar.start()
        self.sidecar.wait_until_ready(TIMEOUT)
        self.wait_for_quiet()

    def wait_for_quiet(self) -> None:
        self.network.wait_for_quiet(QUIET, TIMEOUT)
        self.sidecar.check_alive()
        if lost := [peer for peer in self.peers if peer.sessions != 1 or not peer.is_up]:
            raise LabError(f"sessions were lost: {lost}")

    def send_feed(self, number: int, every: int = 1) -> float:
        """Returns the seconds until the customer had its last UPDATE."""
        encoded = [(each, self.table.updates(number, each, every)) for each in self.feeders[number]]
        started = time.monotonic()
        for feeder, updates in encoded:
            feeder.send(updates)
        self.wait_for_quiet()
        return max(peer.last_update for peer in self.downstream) - started


@contextmanager
def rig(table: Table, directory: Path, speaker: type[Router]) -> Iterator[Rig]:
    with Network(directory) as network:
        yield Rig(network, speaker, table)
