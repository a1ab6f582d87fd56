"""Churns routes, hijacks and VRPs that never repeat, and watches the sidecar's memory."""

import random
import statistics
import time
from collections import deque

from . import LabError
from .benchmarks.figures import megabytes
from .network import Network
from .router import Relationship, Router
from .sidecar import Vrp
from .star import Star

ROUTES = 20_000
UPDATES_PER_SECOND = 400
OWNER, ATTACKER = 1, 666
#: By how much the last sixth of the run may exceed the fourth.
FLAT = 1.03


def run(network: Network, speaker: type[Router], minutes: int) -> None:
    star = Star(network, speaker, 64500)
    feeder = star.add_peer("feeder", 64496, Relationship.PROVIDER, 4)
    star.add_peer("customer", 64499, Relationship.CUSTOMER, 4).reads_routes = False
    star.router.forwards = False
    # Holds and penalties are state that is meant to last. Here they must run out within the run.
    star.sidecar.policy |= {
        "rovpp": {"version": "v2"},
        "downgrades": {"hold": "60s", "stable_after": "60s"},
        "damping": {"half_life": "10s"},
    }
    cover = Vrp("10.0.0.0/8", 24, OWNER)
    star.sidecar.write_vrps([cover])
    star.start_router()
    star.sidecar.start()
    star.sidecar.wait_until_ready()
    feeder.announce(cover.prefix, OWNER)

    chance, standing, samples = random.Random(1), deque[str](), []
    known: set[str] = set()
    started = time.monotonic()
    for second in range(60 * minutes):
        for _ in range(UPDATES_PER_SECOND // 2):
            hijack = chance.random() < 0.02
            first = 10 if hijack else chance.randrange(11, 100)
            prefix = f"{first}.{chance.randrange(256)}.{chance.randrange(256)}.0/24"
            if prefix not in known:
                known.add(prefix)
                standing.append(prefix)
                transit = chance.randrange(100_000, 4_000_000)
                feeder.announce(prefix, transit, ATTACKER, communities=[f"64496:{second % 60_000}"])
            if len(standing) > ROUTES:
                known.remove(standing[0])
                feeder.withdraw(standing.popleft())
        if second % 20 == 0:
            star.sidecar.write_vrps(
                [cover, *(Vrp(each, 24, OWNER) for each in chance.sample(standing, 20))]
            )
            star.sidecar.check_alive()
            star.sidecar.rejected()
        samples.append(megabytes(star.sidecar.process, "VmRSS"))
        time.sleep(max(0, started + second + 1 - time.monotonic()))

    size = len(samples) // 6
    sixths = [statistics.mean(samples[n * size : (n + 1) * size]) for n in range(6)]
    shown = ", ".join(f"{each:.1f}" for each in sixths)
    print(f"{speaker.name} {star.router.version()}, MB in each sixth of {minutes} minutes: {shown}")
    if sixths[5] > FLAT * sixths[3] or not all(peer.is_up for peer in star.peers):
        raise LabError("the memory grows, or a session was lost")
