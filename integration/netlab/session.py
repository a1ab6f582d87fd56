"""The dialling end of a BGP session, on which scripted neighbours are built."""

import io
import socket
import threading
from abc import ABC, abstractmethod
from contextlib import suppress

from . import bgp
from .network import family_of
from .node import Node
from .waiting import wait_until

BGP_PORT = 179


class Session(ABC):
    def __init__(self, node: Node) -> None:
        self.node = node
        self.sessions = 0
        #: The cause of each end of a session that `disconnect` did not bring about.
        self.drops: list[str] = []
        self._leaving = False
        self._socket: socket.socket | None = None
        self._sending = threading.RLock()
        self._down = threading.Event()
        self._down.set()

    def __repr__(self) -> str:
        return self.node.name

    @property
    def is_up(self) -> bool:
        return not self._down.is_set()

    def connect(self) -> None:
        """Dials until the router takes the session, then repeats what stands announced."""
        self.disconnect()
        stream = wait_until(self._try_open, f"the session of {self}", interval=0.1)
        self.sessions += 1
        self._leaving = False
        self._down = threading.Event()
        threading.Thread(target=self._listen, args=[stream], daemon=True).start()
        threading.Thread(target=self._keep_alive, args=[self._down], daemon=True).start()
        self._begin()

    def disconnect(self) -> None:
        if self._socket:
            self._leaving = True
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._down.wait()
            self._socket.close()
            self._socket = None

    def send(self, data: bytes) -> None:
        with self._sending:
            if not self._socket or not self.is_up:
                raise ConnectionError(f"the session of {self} is down")
            self._socket.sendall(data)

    @abstractmethod
    def _target(self) -> tuple[str, int] | tuple[str, int, int, int]:
        """The router's socket address."""

    @abstractmethod
    def _hello(self) -> bytes:
        """Our OPEN."""

    @abstractmethod
    def _begin(self) -> None:
        """Sends what a new session starts with."""

    @abstractmethod
    def _handle(self, kind: int, body: bytes) -> None: ...

    @abstractmethod
    def _forget(self) -> None:
        """Drops what was heard on a session that has ended."""

    def _try_open(self) -> io.BufferedReader | None:
        target = self._target()
        family = bgp.SOCKET_FAMILY[family_of(target[0])]
        connection = self.node.open_socket(family, socket.SOCK_STREAM)
        stream = connection.makefile("rb")
        with suppress(OSError, EOFError):
            connection.settimeout(10)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.connect(target)
            connection.sendall(self._hello())
            if _receive(stream)[0] == bgp.OPEN:
                connection.sendall(bgp.message(bgp.KEEPALIVE))
                if _receive(stream)[0] == bgp.KEEPALIVE:
                    connection.settimeout(None)
                    self._socket = connection
                    return stream
        stream.close()
        connection.close()
        return None

    def _listen(self, stream: io.BufferedReader) -> None:
        cause = "the connection was closed"
        try:
            with stream, suppress(OSError, EOFError):
                while (received := _receive(stream))[0] != bgp.NOTIFICATION:
                    self._handle(*received)
                cause = f"NOTIFICATION {received[1][0]}/{received[1][1]}"
        finally:
            if not self._leaving:
                self.drops.append(cause)
            self._forget()
            self._down.set()

    def _keep_alive(self, down: threading.Event) -> None:
        with suppress(OSError):
            while not down.wait(bgp.HOLD_TIME / 3):
                self.send(bgp.message(bgp.KEEPALIVE))


def _receive(stream: io.BufferedReader) -> tuple[int, bytes]:
    header = stream.read(bgp.HEADER_SIZE)
    size = int.from_bytes(header[16:18]) - bgp.HEADER_SIZE
    if len(header) < bgp.HEADER_SIZE or len(body := stream.read(size)) < size:
        raise EOFError
    return header[18], body
