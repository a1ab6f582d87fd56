"""Attaches ExaBGP 5 to routewarden. ExaBGP runs it as a process: see exabgp.conf.

It suits a host that has a default route, and hears its providers' tables through ExaBGP. It sends
those routes to routewarden, and puts discards and detours in the kernel. It announces nothing.

usage: attach.py SOCKET ROUTER ASN
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import grpc
from routewarden.v1 import attach_pb2, routewarden_pb2_grpc

Request = attach_pb2.AttachRequest
#: Marks our kernel routes. routewarden takes no route of `bgp` for a part of the underlay.
OURS = ["protocol", "bgp", "metric", "2"]
#: A frozen sidecar must not leave its discards standing.
OPTIONS = [
    ("grpc.default_authority", "localhost"),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
]


class Table:
    """What ExaBGP has heard, since it keeps no table that a new stream could be given."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._sessions: dict[str, Any] = {}
        self._routes: dict[tuple[str, str], Any] = {}
        self._stream: queue.SimpleQueue[Any] | None = None

    def read(self, line: str) -> None:
        event = json.loads(line)
        if event["type"] not in ("state", "update"):
            return
        neighbor = event["neighbor"]
        address = neighbor["address"]["peer"]
        with self._lock:
            if neighbor.get("state") == "up":
                session = Request.Session(address=address, asn=neighbor["asn"]["peer"])
                self._sessions[address] = self._send(Request(session=session))
            elif neighbor.get("state") == "down":
                self._routes = {
                    key: each for key, each in self._routes.items() if key[0] != address
                }
                self._send(Request(session_down=Request.SessionDown(address=address)))
            for prefix, attributes in changes(neighbor.get("message", {}).get("update", {})):
                update = Request.Update(session=address, prefixes=[prefix], attributes=attributes)
                self._routes[address, prefix] = self._send(Request(update=update))
                if attributes is None:
                    del self._routes[address, prefix]

    def requests(self, hello: Any) -> Iterator[Any]:
        """Ends the last stream, and gives all that a new one must send."""
        with self._lock:
            self._send(None)
            self._stream = queue.SimpleQueue()
            end = Request(end_of_rib=Request.EndOfRib())
            for request in (hello, *self._sessions.values(), *self._routes.values(), end):
                self._send(request)
            return iter(self._stream.get, None)

    def _send(self, request: Any) -> Any:
        if self._stream:
            self._stream.put(request)
        return request


def changes(update: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for withdrawn in update.get("withdraw", {}).values():
        yield from ((each["nlri"], None) for each in withdrawn)
    given = update.get("attribute", {})
    segments = [
        ("{%s}" if each["element"] == "as-set" else "%s") % " ".join(map(str, each["value"]))
        for each in given.get("as-path", {}).values()
    ]
    for by_next_hop in update.get("announce", {}).values():
        for next_hop, announced in by_next_hop.items():
            attributes = attach_pb2.Attributes(
                as_path=" ".join(segments),
                next_hop=next_hop,
                communities=[high << 16 | low for high, low in given.get("community", [])],
            )
            yield from ((each["nlri"], attributes) for each in announced)


def install(override: Any) -> None:
    injection = override.injection
    if injection.forwarding == "discard":
        ip("route", "replace", "blackhole", override.prefix, *OURS)
    elif injection.forwarding == "via":
        ip("route", "replace", override.prefix, "via", injection.next_hop, *OURS)
    else:
        ip("route", "flush", "exact", override.prefix, *OURS)


def ip(*words: str) -> None:
    # Our standard output is ExaBGP's command channel.
    subprocess.run(["ip", *words], stdout=sys.stderr, check=False)


def follow_exabgp(table: Table) -> None:
    try:
        for line in sys.stdin:
            table.read(line)
    finally:
        os.kill(os.getpid(), signal.SIGTERM)


def main(socket: str, router: str, asn: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    table = Table()
    threading.Thread(target=follow_exabgp, args=[table], daemon=True).start()
    hello = Request(hello=Request.Hello(router=router, version="ExaBGP", asn=int(asn)))
    while True:
        try:
            with grpc.insecure_channel(f"unix:{socket}", OPTIONS) as channel:
                stub = routewarden_pb2_grpc.RoutewardenStub(channel)
                for override in stub.Attach(table.requests(hello)):
                    install(override)
        except grpc.RpcError as error:
            print(f"attach.py: {error.details()}", file=sys.stderr)
        finally:
            for family in ("-4", "-6"):
                ip(family, "route", "flush", *OURS)
        time.sleep(1)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(*sys.argv[1:])
