"""Signed reverse zones, each on an NSD of its own, behind an Unbound that does not validate."""

import signal
from dataclasses import dataclass, field

from . import tools
from .node import Node, Process
from .waiting import wait_until

ROOT = "in-addr.arpa."
RESOLVER = "127.0.0.53:53"
ANCHOR = "anchor.ds"
#: Options of ldns-signzone.
NSEC3, OPT_OUT = ("-n", "-t", "0"), ("-n", "-t", "0", "-p")


@dataclass
class Zone:
    apex: str
    lines: list[str] = field(default_factory=list)
    #: Options of ldns-signzone, or None to leave it unsigned.
    signing: tuple[str, ...] | None = ()
    children: list["Zone"] = field(default_factory=list)


class Dns:
    def __init__(self, node: Node, root: Zone) -> None:
        self.node = node
        self._addresses: dict[str, str] = {}
        self._keys: dict[str, str] = {}
        self._servers: dict[str, Process] = {}
        self._serial = 0
        self._unbound: Process | None = None
        self._serve(root)
        node.write(ANCHOR, self._read(f"{self._keys[ROOT]}.ds"))
        self.start_resolver()

    def publish(self, zone: Zone) -> None:
        """Writes the zone, with its children's delegations, and signs it."""
        self._serial += 1
        soa = f"{zone.apex} SOA ns.{zone.apex} lab.invalid. {self._serial} 60 60 600 2"
        lines = ["$TTL 2", soa, *self._name_server(zone), *zone.lines]
        for child in zone.children:
            lines += self._name_server(child)
            if child.signing is not None:
                lines.append(self._read(f"{self._keys[child.apex]}.ds"))
        text = "\n".join(lines) + "\n"
        if zone.signing is not None:
            self.node.write("draft.zone", text)
            options = [*zone.signing, "-o", zone.apex, "-f", "-", "draft.zone"]
            text = self._run("ldns-signzone", *options, self._keys[zone.apex])
        self._load(zone, text)

    def tamper(self, zone: Zone, old: str, new: str) -> None:
        """Changes what is served, and leaves the signatures."""
        text = self._read(f"{zone.apex}zone")
        assert old in text
        self._load(zone, text.replace(old, new))

    def start_resolver(self) -> None:
        settings = [
            *(f"interface: {RESOLVER.replace(':', '@')}", "do-ip6: no", "num-threads: 1"),
            *('chroot: ""', 'username: ""', 'pidfile: ""', 'directory: "."', "use-syslog: no"),
            *('module-config: "iterator"', "do-not-query-localhost: no"),
        ]
        # With a stub for the root, it never looks for the Internet's.
        stubs = [
            f'stub-zone: name: "{name}" stub-addr: {self._addresses[ROOT]}' for name in (".", ROOT)
        ]
        self.node.write("unbound.conf", "\n".join(["server:", *settings, *stubs, ""]))
        command = [*tools.command("unbound"), "-d", "-c", "unbound.conf"]
        self._unbound = self.node.spawn(command, "unbound.log")
        self._wait_for(self._unbound, RESOLVER.partition(":")[0], "unbound.log")

    def stop_resolver(self) -> None:
        assert self._unbound
        self._unbound.kill()
        self._unbound.wait()

    def _serve(self, zone: Zone) -> None:
        address = self._addresses[zone.apex] = f"127.0.1.{len(self._addresses) + 1}"
        for child in zone.children:
            self._serve(child)
        self._keys[zone.apex] = self._run(
            "ldns-keygen", "-k", "-a", "ECDSAP256SHA256", zone.apex
        ).strip()
        self.publish(zone)
        files = ["chroot", "username", "pidfile", "database", "xfrdfile", "zonelistfile"]
        settings = [f"ip-address: {address}", 'zonesdir: "."', 'xfrdir: "."', "server-count: 1"]
        lines = ["server:", *settings, "rrl-ratelimit: 0", *(f'{each}: ""' for each in files)]
        lines += ["remote-control:", "control-enable: no"]
        lines += ["zone:", f"name: {zone.apex}", f"zonefile: {zone.apex}zone", ""]
        self.node.write(f"{zone.apex}conf", "\n".join(lines))
        command = [*tools.command("nsd"), "-d", "-c", f"{zone.apex}conf"]
        self._servers[zone.apex] = self.node.spawn(command, "nsd.log")
        self._wait_for(self._servers[zone.apex], address, "nsd.log")

    def stop(self) -> None:
        """NSD forks, and takes its children along only if it is asked to stop."""
        for server in self._servers.values():
            server.terminate()
        for server in self._servers.values():
            server.wait()

    def _load(self, zone: Zone, text: str) -> None:
        self.node.write(f"{zone.apex}zone", text)
        if server := self._servers.get(zone.apex):
            server.send_signal(signal.SIGHUP)

    def _name_server(self, zone: Zone) -> list[str]:
        return [f"{zone.apex} NS ns.{zone.apex}", f"ns.{zone.apex} A {self._addresses[zone.apex]}"]

    def _wait_for(self, process: Process, address: str, log: str) -> None:
        bound = "".join(f"{int(octet):02X}" for octet in reversed(address.split("."))) + ":0035"

        def listens() -> bool:
            self.node.check_running(process, "a name server", log)
            return bound in self.node.read_proc("udp")

        wait_until(listens, f"a name server at {address}")

    def _run(self, program: str, *arguments: str) -> str:
        return self.node.run(
            ["env", "-C", self.node.directory, *tools.command(program), *arguments]
        )

    def _read(self, name: str) -> str:
        return (self.node.directory / name).read_text()
