"""How soon a hijack is stopped and its discard lifted, beside the router's time for any route."""

import random
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from .. import LabError
from ..bgp import Route
from ..kernel import RTA_DST, RTM_NEWROUTE
from ..waiting import wait_until
from .figures import Figure
from .rig import ATTACKER, COVER, FLOODED, OWNER, Rig
from .table import update

HOLES = [f"198.18.{number}.0/24" for number in range(256)]
UPDATES_PER_SECOND = 1000
#: One update in so many is ours.
SPACING = 37
IPV4_ROUTE_GROUP, BLACKHOLE = 0x40, 6
#: What we may add to the router's own time, in ms.
MOST_ADDED = 10
FLOOD = 100_000
LONE = 9

#: When each prefix came and went, by whether it came.
Times = dict[tuple[str, bool], float]


def percentile(seconds: list[float], percent: int) -> float:
    return 1000 * sorted(seconds)[len(seconds) * percent // 100]


def churn(rig: Rig, count: int) -> list[bytes]:
    """Each changes the communities of one route of the first feed."""
    feeder, chance = rig.feeders[0][0], random.Random()
    others = chance.choices(list(rig.table.groups(0, 4)), k=count)
    return [update(feeder, path, some[:1], chance.randrange(40)) for path, some in others]


def send_paced(
    rig: Rig, updates: list[bytes], per_second: int, each: Callable[[int], None] | None = None
) -> None:
    started = time.monotonic()
    for number, message in enumerate(updates):
        time.sleep(max(0, started + number / per_second - time.monotonic()))
        rig.feeders[0][0].send(message)
        if each:
            each(number)


def measure(rig: Rig, name: str) -> Iterator[Figure]:
    """The first neighbour keeps changing its table. The second sends the hijacks."""
    # The threads that take the times must not wait long for their turn.
    sys.setswitchinterval(0.0002)
    rig.feeders[1][0].announce(COVER, OWNER)
    usual = percentile(_alone(rig, OWNER, _watcher(rig)), 50)
    lone = percentile(_alone(rig, ATTACKER, _in_kernel), 50)
    yield Figure(f"{name}: a lone hijack until its discard, median; any route", "ms", lone, usual)
    own = _rounds(rig, OWNER, _watcher(rig))
    ours = _rounds(rig, ATTACKER, _in_kernel)
    for work, taken, peer in zip(
        ("a hijack until its discard", "lifting it"), ours, own, strict=True
    ):
        medians = percentile(taken, 50), percentile(peer, 50)
        yield Figure(f"{name}: {work}, median; any route", "ms", *medians)
        worst, theirs = percentile(taken, 99), percentile(peer, 99)
        most = (theirs + MOST_ADDED) / theirs
        yield Figure(f"{name}: the same, 99th percentile", "ms", worst, theirs, most)


def _alone(
    rig: Rig, origin: int, watch: Callable[[Rig, bool], AbstractContextManager[Times]]
) -> list[float]:
    """The seconds that a few holes took to come, one after another on a router at rest."""
    sender, sent = rig.feeders[1][0], Times()
    with watch(rig, origin == ATTACKER) as seen:
        for hole in HOLES[:LONE]:
            time.sleep(1)
            sent[hole, True] = time.monotonic()
            sender.announce(hole, origin)
            wait_until(lambda: seen.keys() >= sent.keys(), "a lone hole", 150, interval=0.2)
        for hole in HOLES[:LONE]:
            sender.withdraw(hole)
        wait_until(lambda: len(seen) == 2 * LONE, "their end", 150, interval=0.2)
    return [seen[each] - when for each, when in sent.items()]


def _rounds(
    rig: Rig, origin: int, watch: Callable[[Rig, bool], AbstractContextManager[Times]]
) -> list[list[float]]:
    """The seconds that each hole took to come, and to go."""
    sender, sent = rig.feeders[1][0], Times()
    with watch(rig, origin == ATTACKER) as seen:
        for comes in (True, False):

            def send(number: int, comes: bool = comes) -> None:
                if number % SPACING == 0:
                    hole = HOLES[number // SPACING]
                    sent[hole, comes] = time.monotonic()
                    sender.announce(hole, origin) if comes else sender.withdraw(hole)

            send_paced(rig, churn(rig, SPACING * len(HOLES)), UPDATES_PER_SECOND, send)
            wait_until(lambda: seen.keys() >= sent.keys(), "the last hole", 150, interval=0.2)
    return [[seen[hole, comes] - sent[hole, comes] for hole in HOLES] for comes in (True, False)]


def flood(rig: Rig, name: str) -> Iterator[Figure]:
    """During one neighbour's flood, another sends ten hijacks and ten good routes a second."""
    sys.setswitchinterval(0.0002)
    flooder, sender = rig.feeders[0][0], rig.feeders[1][0]
    sender.announce(COVER, OWNER)
    flooder.announce(FLOODED, OWNER)
    rig.wait_for_quiet()
    prefixes = [f"10.{at >> 9}.{at >> 1 & 255}.{at % 2 * 128}/25" for at in range(FLOOD)]
    messages = (update(flooder, (ATTACKER,), prefixes[at : at + 8], 0) for at in range(0, FLOOD, 8))
    sending = threading.Thread(target=flooder.send, args=[b"".join(messages)])
    bad, good = Times(), Times()
    with _in_kernel(rig, True) as discarded, _watcher(rig)(rig, False) as taken:
        sending.start()
        for number, hole in enumerate(HOLES[:200]):
            time.sleep(0.05)
            (bad if number % 2 else good)[hole, True] = time.monotonic()
            sender.announce(hole, ATTACKER if number % 2 else OWNER)
        wait_until(
            lambda: discarded.keys() >= bad.keys() and taken.keys() >= good.keys(),
            "the last route",
            300,
            interval=0.2,
        )
    sending.join()
    rig.wait_for_quiet()
    if (count := rig.sidecar.status()["routers"][0]["hijacks"]) < FLOOD:
        raise LabError(f"only {count:,} hijacks of the flood were seen")
    ours = [discarded[each] - when for each, when in bad.items()]
    own = [taken[each] - when for each, when in good.items()]
    work = f"{name}: another neighbour's hijack in a flood of {FLOOD:,}"
    yield Figure(f"{work}, median; any route", "ms", percentile(ours, 50), percentile(own, 50))
    yield Figure(f"{work}, worst of 100", "ms", 1000 * max(ours), 1000 * max(own), 0.1 / max(own))


def _watcher(rig: Rig) -> Callable[[Rig, bool], AbstractContextManager[Times]]:
    """Where an ordinary route shows. gobgpd has no forwarding table."""
    return _at_customer if rig.router.kind == "gobgp" else _in_kernel


@contextmanager
def _at_customer(rig: Rig, _: bool) -> Iterator[Times]:
    seen = Times()

    def note(prefix: str, route: Route | None) -> None:
        seen.setdefault((prefix, route is not None), time.monotonic())

    with rig.downstream[0].watched(note):
        yield seen


@contextmanager
def _in_kernel(rig: Rig, discards: bool) -> Iterator[Times]:
    seen, is_over = Times(), threading.Event()
    destination = bytes([8, 0, RTA_DST, 0, 198, 18])

    def listen() -> None:
        while not is_over.is_set():
            with suppress(TimeoutError):
                message, now = kernel.recv(4096), time.monotonic()
                is_meant = message[17] == 24 and (message[23] == BLACKHOLE) == discards
                if is_meant and destination in message:
                    hole = HOLES[message.partition(destination)[2][0]]
                    seen.setdefault((hole, message[4] == RTM_NEWROUTE), now)

    with rig.router.node.open_socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.bind((0, IPV4_ROUTE_GROUP))
        kernel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        kernel.settimeout(0.2)
        listener = threading.Thread(target=listen)
        listener.start()
        try:
            yield seen
        finally:
            is_over.set()
            listener.join()
