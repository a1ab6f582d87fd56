"""Cuts the connections of a process that the lab started."""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .. import libc
from ..node import Process


def cut(process: Process | None, doomed: Callable[[object, object], bool]) -> None:
    """Shuts down each connection for whose two addresses `doomed` holds."""
    assert process
    handle = os.pidfd_open(process.pid)
    try:
        for entry in Path(f"/proc/{process.pid}/fd").iterdir():
            # It may close meanwhile, or not be connected.
            with suppress(OSError):
                if os.readlink(entry).startswith("socket:"):
                    with socket.socket(fileno=libc.copy_descriptor(handle, int(entry.name))) as end:
                        if doomed(end.getsockname(), end.getpeername()):
                            end.shutdown(socket.SHUT_RDWR)
    finally:
        os.close(handle)


def uses_port(*ports: int) -> Callable[[object, object], bool]:
    return lambda *ends: any(isinstance(end, tuple) and end[1] in ports for end in ends)
