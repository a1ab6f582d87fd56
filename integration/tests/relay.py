"""Stands between a router and the sidecar, to make the router seem to refuse or to pause."""

import socket
import threading
from contextlib import suppress


def relay(listener, dial, toward=lambda data, _: data):
    """`toward` gets what each client sends, and that client. It returns what is to be passed on."""

    def copy(source, sink, change):
        with suppress(OSError):
            while data := source.recv(2048):
                sink.sendall(change(data, source))
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        while True:
            try:
                client = listener.accept()[0]
            except OSError:
                return
            try:
                server = dial()
            except OSError:
                client.close()
                continue
            for ends in [(client, server, toward), (server, client, lambda data, _: data)]:
                threading.Thread(target=copy, args=ends, daemon=True).start()

    listener.listen()
    threading.Thread(target=serve, daemon=True).start()
    return listener
