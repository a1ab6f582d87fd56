"""A first audit of a generated repository, and one in which little has changed."""

import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .. import LabError, tools
from .figures import Figure, measured, timed
from .table import Table

AUTHORITIES, TODAY = 2500, 50_000


def measure(_table: Table, directory: Path) -> Iterator[Figure]:
    subprocess.run([tools.benchmark("repository"), directory, str(AUTHORITIES)], check=True)
    state, tree = directory / "state", directory / "first"
    audit: list[str | Path] = [tools.routewarden(), "consent", "audit", "--format=json"]
    audit += ["--state-dir", state, "--tal", directory / "ta.tal", "--repository", tree]
    first, findings = timed(audit, 1)
    shutil.copytree(directory / "changed", tree, dirs_exist_ok=True)
    later, more = timed(audit, 1)
    vrps = timed([tools.routewarden(), "consent", "vrps", "--format=json", "--state-dir", state], 1)
    if findings or more or len(vrps[1].splitlines()) != 14 * AUTHORITIES:
        raise LabError(f"the audit has lost VRPs, or found fault: {findings}{more}")
    work = f"An audit of {AUTHORITIES:,} authorities after 3% have new manifests, CPU; the first"
    yield Figure(work, "s", later, first, 0.1)
    yield Figure(f"The first, scaled to {TODAY:,}", "s", first * TODAY / AUTHORITIES)
    yield Figure("The later one, scaled", "s", later * TODAY / AUTHORITIES)
    yield Figure("Its peak memory, not scaled", "MB", measured(audit)[1])
    yield Figure("Its store, not scaled", "MB", (state / "audit").stat().st_size / 1e6)
