"""FRR, 8.x to 10.x: zebra, staticd and bgpd, configured by vtysh and asked by bgpd's vty socket."""

import json
import os
import shlex
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from . import LabError, frr_config, frr_diff, kernel, tools
from .node import Node, Process
from .router import SESSION_ADDRESS, Router
from .toml_writer import Table
from .waiting import PATIENCE, wait_until

CONFIG = "frr.conf"
RUN = "run/frr"
STATICD_PROTOCOL = 196

# FRR has paths, a group and a PAM service compiled in, so each program gets its own view of them.
# What it needs of the rest is mounted under /run, since the lab may lie under one of those paths.
CONFINE = """
mount -n --rbind "$1" run/programs
mount -n --bind run/group /etc/group
mount -n --bind run/pam.d /etc/pam.d
mount -n --rbind run /run
mount -n --bind "$2" /usr/share
mount -n --bind /run/var /var/lib
mount -n --bind /run/var /var/tmp
[ ! -d /etc/frr ] || mount -n --bind /run/var/frr /etc/frr
shift 2
exec "$@"
"""
# Stands for vtysh on a host with FRR. Within, the node's directory is the root.
SHELL = """#!/bin/sh
for word; do shift; set -- "$@" "${{word#{directory}}}"; done
exec {command} "$@"
"""
PROGRAMS = Path("/run/programs")
GROUPS = "root:x:0:\nfrr:x:0:root\nfrrvty:x:0:root\n"


class Frr(Router):
    name = kind = "frr"
    shows_every_path = False

    def __init__(self, node: Node, asn: int, identifier: str) -> None:
        super().__init__(node, asn, identifier)
        self._daemons: list[Process] = []
        self._loaded = ""

    def client(self, *commands: str) -> str:
        """Gives bgpd the commands in one session, and returns its answer to the last."""
        try:
            with _connect(self._vty("bgpd"), 4 * PATIENCE) as vty:
                return [_exchange(vty, command) for command in ("enable", *commands)][-1]
        except OSError as error:
            raise LabError(f"bgpd in {self.node.name}: {error}") from error

    def sidecar_settings(self) -> Table:
        return {"api": str(self._vty("bgpd"))}

    def start(self, hook: str | None) -> None:
        self.start_daemons()
        self._loaded = frr_config.render(self, hook, {})
        self.load(CONFIG, self._loaded)
        # vtysh exits with 0 even if it could not log in.
        if f"router bgp {self.asn}" not in self.client("show running-config"):
            raise LabError(f"vtysh in {self.node.name} loaded nothing")

    def start_daemons(self, vrfs: Mapping[str, Node] = {}) -> None:
        """Starts them with no configuration, and with these namespaces as VRFs."""
        self._claim_identifier()
        for folder in (RUN, "run/programs", "run/pam.d", "run/var/frr"):
            (self.node.directory / folder).mkdir(parents=True, exist_ok=True)
        self.node.write("run/group", GROUPS)
        self.node.write("run/pam.d/frr", tools.packaged("etc/pam.d/frr").read_text())
        self.node.write(f"{RUN}/vtysh.conf", "")
        vtysh = shlex.join(map(str, [*self._confined("vtysh"), "--config_dir", f"/{RUN}"]))
        self.node.write_program("vtysh", SHELL.format(directory=self.node.directory, command=vtysh))
        # A daemon that finds no zebra or mgmtd waits seconds before it tries again.
        backend = ["--vrfwnetns"] * bool(vrfs)
        if tools.has("mgmtd"):
            self.start_daemon("mgmtd", *backend)
        for name, vrf in vrfs.items():
            vrf.publish(name, self.node.directory / "run/netns")
        self.start_daemon("zebra", *backend)
        self.start_daemon("staticd")
        modules = tools.frr_modules(PROGRAMS)
        options = ["--moduledir", str(modules), "-M", "rpki", "-M", "bmp"]
        self.process = self.start_daemon("bgpd", *options)
        if not self.forwards:
            self.client("configure terminal", "bgp no-rib")

    def load(self, name: str, text: str) -> None:
        """Gives the text to `vtysh -f`, in a file of that name."""
        self.node.write(f"run/{name}", text)
        self.node.run([*self._confined("vtysh"), "--config_dir", f"/{RUN}", "-f", f"/run/{name}"])

    def running_config(self) -> str:
        """Of every daemon."""
        return self.node.run([self.node.programs / "vtysh", "-c", "show running-config"])

    def run_reload_script(self, wanted: str, mode: str = "--reload") -> str:
        """FRR's own frr-reload.py."""
        self.node.write(f"{RUN}/frr.conf", wanted)
        script, run = tools.packaged("usr/lib/frr/frr-reload.py"), self.node.directory / RUN
        options = [f"--bindir={self.node.programs}", f"--confdir={run}", f"--rundir={run}"]
        return self.node.run(["python3", script, "--stdout", *options, mode, run / "frr.conf"])

    def reload(self, hook: str | None) -> None:
        text = frr_config.render(self, hook, {})
        self.load("changes.conf", frr_diff.changes(self._loaded, text))
        self._loaded = text

    def kill(self) -> None:
        for daemon in self._daemons:
            daemon.kill()
        while self._daemons:
            self._daemons.pop().wait()
        # Routes that use zebra's next-hop objects go with them, and `ip route flush` fails on them.
        self.node.ip("nexthop flush")
        for protocol in (kernel.BGP_PROTOCOL, STATICD_PROTOCOL):
            kernel.flush(self.node, protocol)

    def refilter(self, address: str) -> None:
        self.client(f"clear bgp ipv4 unicast {address} soft in")

    def remove_injected(self) -> None:
        self.client(f"clear bgp {SESSION_ADDRESS}")

    def version(self) -> str:
        return self.client("show version").split()[1]

    def established(self) -> int:
        up = {
            address
            for family in self._query("show bgp summary").values()
            for address, session in family.get("peers", {}).items()
            if session["state"] == "Established"
        }
        return len(up & {neighbor.address for neighbor in self.neighbors})

    def originate(self, prefix: str, path: Sequence[int] = ()) -> None:
        self.client("configure terminal", *frr_config.origination(self.asn, prefix, path), "end")

    def retract(self, prefix: str) -> None:
        self.client("configure terminal", *frr_config.retraction(self.asn, prefix), "end")

    def originated(self) -> set[str]:
        return self._prefixes_from("(unspec)")

    def injected(self) -> set[str]:
        return self._prefixes_from(SESSION_ADDRESS)

    def guard(self) -> set[str]:
        entries = set()
        for line, clauses in frr_diff.parse(self.client("show running-config")).items():
            if " rw-" in line:
                entries |= {line, *(f"{line} {clause}" for clause in clauses)}
            elif line == "rpki":
                entries |= {clause for clause in clauses if clause.startswith("rpki cache")}
        return entries

    def _vty(self, daemon: str) -> Path:
        return self.node.directory / RUN / f"{daemon}.vty"

    def _confined(self, program: str) -> list[str | Path]:
        data = tools.packaged("usr/share", PROGRAMS)
        enter: list[str | Path] = ["unshare", "--mount", "env", "-C", self.node.directory]
        script: list[str | Path] = ["sh", "-ec", CONFINE, program, tools.TOOLS, data]
        return [*enter, *script, *tools.command(program, PROGRAMS)]

    def start_daemon(self, name: str, *options: str) -> Process:
        log = f"{name}.log"
        common = ["-u", "root", "-g", "root", "-P", "0", "--log", "stdout", "--limit-fds", "1024"]
        daemon = self.node.spawn([*self._confined(name), *common, *options], log)
        self._daemons.append(daemon)

        def answers() -> bool:
            self.node.check_running(daemon, name, log)
            with suppress(OSError), _connect(self._vty(name), PATIENCE) as vty:
                _exchange(vty, "enable")
                return True
            return False

        wait_until(answers, f"{name} in {self.node.name}", timeout=60)
        return daemon

    def _query(self, command: str) -> Any:
        return json.loads(self.client(f"{command} json"))

    def _prefixes_from(self, sender: str) -> set[str]:
        return {
            prefix
            for family in ("ipv4", "ipv6")
            for prefix, paths in self._query(f"show bgp {family} unicast").get("routes", {}).items()
            if any(path["peerId"] == sender for path in paths)
        }


@contextmanager
def _connect(path: Path, timeout: float) -> Iterator[socket.socket]:
    """Goes by the folder's descriptor, since a socket's name may have only 107 bytes."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with socket.socket(socket.AF_UNIX) as vty:
            vty.settimeout(timeout)
            vty.connect(f"/proc/self/fd/{folder}/{path.name}")
            yield vty
    finally:
        os.close(folder)


def _exchange(vty: socket.socket, command: str) -> str:
    """A reply ends in three zero bytes and a status."""
    vty.sendall(command.encode() + b"\0")
    reply = bytearray()
    while reply[-4:-1] != b"\0\0\0":
        if not (received := vty.recv(1 << 16)):
            raise ConnectionError(f"`{command}` got no answer")
        reply += received
    text = reply[:-4].decode()
    if reply[-1]:
        raise LabError(f"FRR refused `{command.strip()}`: {text.strip()}")
    return text
