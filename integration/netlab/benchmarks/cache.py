"""An RTR cache (RFC 8210) whose changes go out at a known instant."""

import socket
import struct
import threading
from collections.abc import Iterable
from contextlib import suppress

from .. import bgp
from ..network import family_of
from ..node import Node
from ..sidecar import Vrp

PORT = 8282
SESSION = 7
NOTIFY, SERIAL_QUERY, RESET_QUERY, RESPONSE, END_OF_DATA, ERROR = 0, 1, 2, 3, 7, 10
UNSUPPORTED_VERSION = 4


def _pdu(kind: int, body: bytes = b"", field: int = SESSION, version: int = 1) -> bytes:
    return struct.pack("!BBHI", version, kind, field, 8 + len(body)) + body


def announcements(vrps: Iterable[Vrp], version: int) -> bytes:
    def one(vrp: Vrp) -> bytes:
        family, (address, _, length) = family_of(vrp.prefix), vrp.prefix.partition("/")
        packed = socket.inet_pton(bgp.SOCKET_FAMILY[family], address)
        body = bytes([1, int(length), vrp.max_length, 0]) + packed + vrp.asn.to_bytes(4)
        return _pdu(family, body, 0, version)

    return b"".join(map(one, vrps))


class Cache:
    """Serves one router at a time, on the node's loopback, in version 0 or 1."""

    def __init__(self, node: Node, vrps: Iterable[Vrp]) -> None:
        #: What each serial added.
        self._added = [list(dict.fromkeys(vrps))]
        self._listener = node.open_socket(socket.AF_INET, socket.SOCK_STREAM)
        self._listener.bind(("127.0.0.1", PORT))
        self._listener.listen()
        self._client: socket.socket | None = None
        self._version = 1
        self.has_served = threading.Event()
        threading.Thread(target=self._serve, daemon=True).start()

    def add(self, vrp: Vrp) -> None:
        assert self._client
        self._added.append([vrp])
        self._client.sendall(_pdu(NOTIFY, self._serial(), version=self._version))

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _serial(self) -> bytes:
        return len(self._added).to_bytes(4)

    def _serve(self) -> None:
        with suppress(OSError):
            while True:
                self._client = self._listener.accept()[0]
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with self._client as client, suppress(OSError):
                    self._converse(client)

    def _converse(self, client: socket.socket) -> None:
        while len(header := client.recv(8, socket.MSG_WAITALL)) == 8:
            version, kind = header[:2]
            if version > 1 or kind not in (SERIAL_QUERY, RESET_QUERY):
                client.sendall(_pdu(ERROR, bytes(8), UNSUPPORTED_VERSION))
                return
            self._version = version
            known = (
                int.from_bytes(client.recv(4, socket.MSG_WAITALL)) if kind == SERIAL_QUERY else 0
            )
            body = b"".join(announcements(vrps, version) for vrps in self._added[known:])
            end = self._serial() + struct.pack("!III", 3600, 600, 7200) * version
            head = _pdu(RESPONSE, version=version)
            client.sendall(head + body + _pdu(END_OF_DATA, end, version=version))
            self.has_served.set()
