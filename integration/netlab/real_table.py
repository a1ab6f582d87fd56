"""The real routing table and VRPs, which are outside data."""

import bz2
import lzma
import re
from datetime import UTC, datetime

from . import LabError, tools
from .sidecar import timestamp

ROUTES = "data/routes/prefix-origin-20260619.tsv.xz"
VRPS = "data/vrp/rpki-client-20250720T100145Z.json.bz2"
EARLIER_VRPS = "data/vrp/rpki-client-20250720T093135Z.json.bz2"
VRP_COUNT = 723_524


def is_present() -> bool:
    return all((tools.shared() / name).exists() for name in (ROUTES, VRPS, EARLIER_VRPS))


def routes() -> list[tuple[str, int]]:
    """Each prefix with each of its origins."""
    with lzma.open(tools.shared() / ROUTES, "rt") as file:
        return [(prefix, int(origin)) for prefix, origin in map(str.split, file)]


def sample(rows: list[tuple[str, int]], limit: int | None) -> list[tuple[str, int]]:
    if not limit or limit >= len(rows):
        return rows
    # Runs of neighbouring rows keep holes with their covers; several runs reach both families.
    size = min(limit, 500)
    step = len(rows) // (limit // size)
    return [row for start in range(0, len(rows), step) for row in rows[start : start + size]][
        :limit
    ]


def fresh_vrps() -> str:
    """The VRP file as if it had just been built."""
    text = bz2.decompress((tools.shared() / VRPS).read_bytes()).decode()
    built = re.search(r'"buildtime": "([^"]+)"', text)
    if not built:
        raise LabError(f"{VRPS} has no build time")
    now = datetime.now(UTC)
    # A further day keeps the shortest-lived VRPs from expiring during the run.
    shift = int((now - datetime.fromisoformat(built[1])).total_seconds()) + 86_400
    text = text.replace(built[0], f'"buildtime": "{timestamp(now)}"', 1)
    return re.sub(r'"expires": (\d+)', lambda found: f'"expires": {int(found[1]) + shift}', text)
