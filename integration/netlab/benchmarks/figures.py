"""A measured figure, and the means to take one from a process."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import ClassVar

from .. import LabError, tools
from ..node import Command, Process


@dataclass(frozen=True)
class Figure:
    HEADER: ClassVar[str] = "| Work | Ours | Peer | Ratio | At most | |\n|---|---|---|---|---|---|"

    work: str
    unit: str
    ours: float
    peer: float | None = None
    #: The highest ratio to the peer that will do or, with no peer, the highest value.
    most: float | None = None

    def __str__(self) -> str:
        judged = self.ours if self.peer is None else self.ours / self.peer
        cells = [self.work, self._shown(self.ours)]
        if self.peer is None:
            cells += ["", "", self._shown(self.most) if self.most else ""]
        else:
            cells += [
                self._shown(self.peer),
                f"{judged:.2g}",
                f"{self.most:.3g}" if self.most else "",
            ]
        cells.append("" if self.most is None else "met" if judged <= self.most else "missed")
        return f"| {' | '.join(cells)} |"

    def _shown(self, value: float) -> str:
        return f"{value:,.0f} {self.unit}" if value >= 100 else f"{value:.3g} {self.unit}"


def cpu_seconds(process: Process | None) -> float:
    assert process
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def megabytes(process: Process | None, field: str = "VmHWM") -> float:
    """By default, the most that the process has had in memory."""
    assert process
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def measured(command: Command) -> tuple[float, float, str]:
    """The CPU time, the peak memory in MB, and the output."""
    with NamedTemporaryFile("r") as peak:
        # A child's own count would begin with all the memory of this process.
        counted = [tools.daemon("time"), "--format=%M", f"--output={peak.name}", *command]
        with subprocess.Popen(counted, stdout=subprocess.PIPE, text=True) as process:
            output = process.stdout.read() if process.stdout else ""
            _, status, usage = os.wait4(process.pid, 0)
        if status != 0:
            raise LabError(f"`{' '.join(map(str, command))}` failed")
        return usage.ru_utime + usage.ru_stime, int(peak.read()) * 1024 / 1e6, output


def timed(command: Command, runs: int = 3) -> tuple[float, str]:
    """The least CPU time of several runs, and the output."""
    seconds, _, output = min(measured(command) for _ in range(runs))
    return seconds, output
