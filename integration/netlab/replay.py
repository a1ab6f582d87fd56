"""Sends a full routing table through a router and its sidecar, and checks what comes out."""

import bz2
import json
import lzma
import re
import shutil
import subprocess
import sys
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from . import LabError, tools
from .network import Network, family_of
from .node import Process
from .peer import Peer
from .router import Relationship, Router
from .sidecar import VRPS, timestamp
from .star import Star
from .waiting import wait_until

ROUTES_FILE = "data/routes/prefix-origin-20260619.tsv.xz"
VRPS_FILE = "data/vrp/rpki-client-20250720T100145Z.json.bz2"
VRP_COUNT = 723_524
# The two files are 11 months apart, which makes far more holes than a router meets.
MAX_HOLES = 20_000

# Private AS numbers that originate nothing in the table.
DOWNSTREAM_ASN, ROUTER_ASN, FIRST_FEEDER_ASN = 65099, 65100, 65101
FIRST_TRANSIT_ASN = 4_210_000_000

# A few anycast prefixes have dozens of origins, and every session slows the router down for every
# route. So a prefix's third and later origins all come from one feeder, by ADD-PATH.
LAST_FEEDER = 2

QUIET = 5.0
TIMEOUT = 1800.0


class Batch(NamedTuple):
    """The prefixes of one origin that are sent together."""

    #: How many other origins of each prefix come before this one.
    rank: int
    family: int
    origin: int

    @property
    def feeder(self) -> int:
        return min(self.rank, LAST_FEEDER)

    @property
    def path(self) -> tuple[int, ...]:
        """The table has origins only: make up none to three transit ASes, and some prepends."""
        transits = [FIRST_TRANSIT_ASN + 1000 * hop + self.origin % 997 for hop in range(3)]
        origins = [self.origin] * (3 if self.origin % 11 == 0 else 1)
        return (FIRST_FEEDER_ASN + self.feeder, *transits[: self.origin % 4], *origins)


Feed = dict[Batch, list[str]]


def check_data() -> None:
    for name in (ROUTES_FILE, VRPS_FILE):
        if not (tools.shared() / name).exists():
            raise LabError(f"{tools.shared() / name} is missing; docs/lab.md says what it is")


def run(speaker: type[Router], directory: Path, limit: int | None) -> int:
    try:
        with Network(directory) as network:
            agreed = _replay(Star(network, speaker, ROUTER_ASN), _read_feed(limit))
    except (LabError, OSError) as error:
        _say(f"lab: {error}")
        agreed = False
    if not agreed:
        _say(f"lab: configurations and logs are in {directory}")
        return 1
    shutil.rmtree(directory)
    return 0


def _replay(star: Star, feed: Feed) -> bool:
    sidecar = star.sidecar
    sent = sum(map(len, feed.values()))
    sidecar.write(VRPS, _fresh_vrps())
    accepted = _accepted_by_check(feed, sidecar.node.directory)
    feeders, downstream = _start(star, feed)

    _say(f"Sending {sent:,} routes over {len(feeders)} sessions...")
    started = time.monotonic()
    for batch, prefixes in feed.items():
        feeder = feeders[batch.feeder, batch.family]
        feeder.announce(prefixes, *batch.path, prepend=False, path_id=batch.rank)
    _wait_until_done(star, sent)
    seconds = max(peer.last_update for peer in downstream) - started
    if lost := [peer for peer in star.peers if not peer.is_up]:
        raise LabError(f"sessions were lost: {lost}")

    received = {prefix for peer in downstream for prefix in list(peer.table)}
    status = sidecar.status()
    (router,) = status["routers"]
    report = {
        "router": f"{star.router.kind} {star.router.version()}",
        "VRPs loaded": f"{status['vrps']:,}",
        "routes sent": f"{sent:,}",
        "routes rejected": f"{router['rejected']:,}",
        "prefixes check accepts": f"{len(accepted):,}",
        "prefixes downstream": f"{len(received):,}",
        "time to last UPDATE": f"{seconds:.1f} s",
        "sidecar peak memory": _peak_memory(sidecar.process),
        "router peak memory": _peak_memory(star.router.process),
        **{kind: f"{count:,}" for kind, count in router["overrides"].items()},
        "alarms": ", ".join(sorted(sidecar.alarms())) or "none",
    }
    for label, value in report.items():
        print(f"{label:<26}{value}")
    for label, wrong in (("missing", accepted - received), ("unwanted", received - accepted)):
        if wrong:
            _say(f"lab: {len(wrong):,} {label} downstream, such as {' '.join(sorted(wrong)[:10])}")
    return received == accepted


def _start(star: Star, feed: Feed) -> tuple[dict[tuple[int, int], Peer], list[Peer]]:
    feeders = {
        (number, family): star.add_peer(
            f"feeder{number}-ipv{family}", FIRST_FEEDER_ASN + number, Relationship.PROVIDER, family
        )
        for number, family in sorted({(batch.feeder, batch.family) for batch in feed})
    }
    for (number, _), feeder in feeders.items():
        feeder.entry.add_path = number == LAST_FEEDER
    downstream = [
        star.add_peer(f"downstream-ipv{family}", DOWNSTREAM_ASN, Relationship.CUSTOMER, family)
        for family in (4, 6)
    ]
    for peer in star.peers:
        peer.keeps_history = False
    star.router.forwards = False
    star.sidecar.policy["rovpp"] = {"max_holes": MAX_HOLES}
    star.start_router()
    _say("Loading the VRPs and filling the guard...")
    started = time.monotonic()
    star.sidecar.start()
    star.sidecar.wait_until_ready(TIMEOUT)
    _say(f"Ready after {time.monotonic() - started:.1f} s.")
    if (loaded := star.sidecar.status()["vrps"]) != VRP_COUNT:
        raise LabError(f"the sidecar loaded {loaded:,} VRPs, expected {VRP_COUNT:,}")
    return feeders, downstream


def _wait_until_done(star: Star, sent: int) -> None:
    # Where the count falls short by design, only the silence tells that the work is done.
    least = sent if star.router.shows_every_path else sent // 2

    def has_seen_enough() -> bool:
        star.sidecar.check_alive()
        return bool(star.sidecar.status()["routers"][0]["routes"] >= least)

    wait_until(has_seen_enough, f"the sidecar to see {least:,} routes", TIMEOUT, interval=2)
    star.network.wait_for_quiet(QUIET, TIMEOUT)


def _read_feed(limit: int | None) -> Feed:
    with lzma.open(tools.shared() / ROUTES_FILE, "rt") as file:
        rows = file.readlines()
    if limit and limit < len(rows):
        # Runs of neighbouring rows keep holes with their covers; several runs reach both families.
        size = min(limit, 500)
        step = len(rows) // (limit // size)
        rows = [row for start in range(0, len(rows), step) for row in rows[start : start + size]]
        del rows[limit:]
    feed: Feed = defaultdict(list)
    origins: Counter[str] = Counter()
    for row in rows:
        prefix, origin = row.split()
        feed[Batch(origins[prefix], family_of(prefix), int(origin))].append(prefix)
        origins[prefix] += 1
    return feed


def _fresh_vrps() -> str:
    """The VRP file as if it had just been built."""
    text = bz2.decompress((tools.shared() / VRPS_FILE).read_bytes()).decode()
    built = re.search(r'"buildtime": "([^"]+)"', text)
    if not built:
        raise LabError(f"{VRPS_FILE} has no build time")
    now = datetime.now(UTC)
    # A further day keeps the shortest-lived VRPs from expiring during the run.
    shift = int((now - datetime.fromisoformat(built[1])).total_seconds()) + 86_400
    text = text.replace(built[0], f'"buildtime": "{timestamp(now)}"', 1)
    return re.sub(r'"expires": (\d+)', lambda found: f'"expires": {int(found[1]) + shift}', text)


def _accepted_by_check(feed: Feed, directory: Path) -> set[str]:
    routes = directory / "routes.txt"
    with routes.open("w") as file:
        for batch, prefixes in feed.items():
            path = " ".join(map(str, batch.path))
            file.writelines(f"{prefix} {path}\n" for prefix in prefixes)
    command = [str(tools.routewarden()), "check", "--format=json", "--vrps", VRPS, routes.name]
    with subprocess.Popen(command, cwd=directory, stdout=subprocess.PIPE) as check:
        verdicts = map(json.loads, check.stdout or [])
        accepted = {verdict["prefix"] for verdict in verdicts if verdict["action"] != "reject"}
    if check.returncode != 0 or not accepted:
        raise LabError(f"`routewarden check` accepted {len(accepted)}, exit {check.returncode}")
    return accepted


def _peak_memory(process: Process | None) -> str:
    assert process
    status = Path(f"/proc/{process.pid}/status").read_text()
    kibibytes = int(status.partition("VmHWM:")[2].split()[0])
    return f"{kibibytes // 1024:,} MiB"


def _say(text: str) -> None:
    print(text, file=sys.stderr)
