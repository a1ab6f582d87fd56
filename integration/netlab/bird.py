"""BIRD, 2.x or 3.x, driven by its configuration file and its control socket."""

import re
import socket
from collections.abc import Sequence
from contextlib import suppress

from . import LabError, bird_config, kernel, tools
from .node import Node
from .router import Router
from .toml_writer import Table
from .waiting import PATIENCE, wait_until

CONFIG = "bird.conf"
SOCKET = "bird.ctl"
LOG = "bird.log"
KERNEL_PROTOCOL, KERNEL_METRIC = 12, 32
STALE = ("192.0.2.255/32", "2001:db8:ffff::1/128")


class Bird(Router):
    name = kind = "bird"

    def __init__(self, node: Node, asn: int, identifier: str) -> None:
        super().__init__(node, asn, identifier)
        self._hooked = False
        self._own: dict[str, Sequence[int]] = {}

    def client(self, command: str) -> list[str]:
        """The lines of BIRD's answer, without their reply codes."""
        try:
            with socket.socket(socket.AF_UNIX) as control, control.makefile("r") as replies:
                control.settimeout(4 * PATIENCE)
                control.connect(str(self.node.directory / SOCKET))
                replies.readline()
                control.sendall(f"{command}\n".encode())
                lines = []
                for line in replies:
                    lines.append(line[1 if line[0] == " " else 5 :].rstrip())
                    if re.match(r"[0-7]\d{3} ", line):
                        return lines
                    if re.match(r"[89]\d{3} ", line):
                        break
        except OSError as error:
            raise LabError(f"bird in {self.node.name}: `{command}`: {error}") from error
        raise LabError(f"bird in {self.node.name}: `{command}`: {' '.join(lines) or 'no answer'}")

    def sidecar_settings(self) -> Table:
        return {"api": str(self.node.directory / SOCKET)}

    def start(self, hook: str | None) -> None:
        self._claim_identifier()
        self._own.clear()
        self._paste(hook)
        self._write()
        files = ["-c", str(self.node.directory / CONFIG), "-s", str(self.node.directory / SOCKET)]
        self.process = self.node.spawn([*tools.command("bird"), "-f", *files], LOG)
        wait_until(self._answers, f"bird in {self.node.name}", timeout=60)

    def reload(self, hook: str | None) -> None:
        if self.forwards and self.version().startswith("3."):
            self._wait_for_kernel_scan()
        self._paste(hook)
        self._configure()

    def kill(self) -> None:
        assert self.process
        self.process.kill()
        self.process.wait()
        kernel.flush(self.node, KERNEL_PROTOCOL)

    def refilter(self, address: str) -> None:
        pass

    def remove_injected(self) -> None:
        self.client("restart rw_session")

    def version(self) -> str:
        return self.client("show status")[0].split()[-1]

    def established(self) -> int:
        lines = self.client(f'show protocols "{bird_config.SESSION_PREFIX}*"')
        return sum("Established" in line for line in lines)

    def originate(self, prefix: str, path: Sequence[int] = ()) -> None:
        self._own[prefix] = path
        self._configure()

    def retract(self, prefix: str) -> None:
        del self._own[prefix]
        self._configure()

    def originated(self) -> set[str]:
        return self._prefixes(f'proto ~ "{bird_config.OWN_PREFIX}*"')

    def injected(self) -> set[str]:
        return self._prefixes('proto = "rw_session"')

    def guard(self) -> set[str]:
        return {
            f"{file.name} {line.strip()}"
            for file in self.node.directory.glob("routewarden-*.conf")
            for line in file.read_text().splitlines()
            if line.partition("#")[0].strip()
        }

    def _wait_for_kernel_scan(self) -> None:
        """BIRD 3 crashes if a kernel filter changes before its first scan of the kernel.

        A scan shows in that it removes routes that look like leftovers of an earlier BIRD.
        """
        looks = f"dev lo protocol {KERNEL_PROTOCOL} metric {KERNEL_METRIC}"
        self.node.ip(*(f"route add {prefix} {looks}" for prefix in STALE))
        wait_until(
            lambda: kernel.routes(self.node, KERNEL_PROTOCOL).isdisjoint(STALE),
            f"bird in {self.node.name} to scan the kernel",
        )

    def _paste(self, hook: str | None) -> None:
        self._hooked = hook is not None
        if hook is not None:
            self.node.write(bird_config.HOOK_FILE, hook)

    def _write(self) -> None:
        text = self.config_text or bird_config.render(self, self._hooked, self._own)
        self.node.write(CONFIG, text)

    def _configure(self) -> None:
        self._write()
        self.client("configure")

    def _prefixes(self, condition: str) -> set[str]:
        lines = self.client(f"show route table master4 table master6 where {condition}")
        return {found[0] for line in lines if (found := re.match(r"[\da-f.:]+/\d+", line))}

    def _answers(self) -> bool:
        assert self.process
        self.node.check_running(self.process, "bird", LOG)
        with suppress(LabError):
            return "Daemon is up and running" in self.client("show status")
        return False
