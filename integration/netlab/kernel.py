"""A node's kernel routes."""

import ipaddress
import json
import os
import socket
import struct

from .node import Node

ROUTEWARDEN_PROTOCOL = 157
BGP_PROTOCOL = 186
BGP_METRIC = 20

RTM_NEWROUTE, RTM_DELROUTE = 24, 25
REQUEST_WITH_ACK, CREATE_OR_REPLACE = 0x5, 0x500
RTA_DST, RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_VIA = 1, 4, 5, 6, 18
MAIN_TABLE, UNICAST = 254, 1


def routes(node: Node, protocol: int | str) -> set[str]:
    """The prefixes that one routing protocol has in the main table."""
    return _prefixes(node, "protocol", str(protocol))


def discards(node: Node) -> set[str]:
    return _prefixes(node, "type", "blackhole")


def flush(node: Node, protocol: int) -> None:
    for family in ("-4", "-6"):
        node.run(["ip", family, "route", "flush", "protocol", str(protocol)])


def _prefixes(node: Node, *selector: str) -> set[str]:
    prefixes = set()
    for family, default in (("-4", "0.0.0.0/0"), ("-6", "::/0")):
        for route in json.loads(node.run(["ip", "-json", family, "route", "show", *selector])):
            prefixes.add(str(ipaddress.ip_network(route["dst"].replace("default", default))))
    return prefixes


def gateway(node: Node, address: str) -> str:
    return str(json.loads(node.run(["ip", "-json", "route", "get", address]))[0]["gateway"])


class BgpRoutes:
    """Writes routes as zebra does: protocol `bgp`, metric 20."""

    def __init__(self, node: Node) -> None:
        self._socket = node.open_socket(socket.AF_NETLINK, socket.SOCK_RAW)
        self._installed: set[str] = set()

    def replace(self, prefix: str, next_hop: str, interface: int | None = None) -> None:
        """A link-local next hop needs the index of its interface."""
        packed = ipaddress.ip_address(next_hop).packed
        if ":" in next_hop and ":" not in prefix:
            via = _attribute(RTA_VIA, struct.pack("=H", socket.AF_INET6) + packed) + bytes(2)
        else:
            via = _attribute(RTA_GATEWAY, packed)
        if interface:
            via += _attribute(RTA_OIF, struct.pack("=I", interface))
        self._request(RTM_NEWROUTE, CREATE_OR_REPLACE, prefix, via)
        self._installed.add(prefix)

    def remove(self, prefix: str) -> None:
        if prefix in self._installed:
            self._installed.remove(prefix)
            self._request(RTM_DELROUTE, 0, prefix, b"")

    def close(self) -> None:
        for prefix in list(self._installed):
            self.remove(prefix)
        self._socket.close()

    def _request(self, kind: int, flags: int, prefix: str, attributes: bytes) -> None:
        network = ipaddress.ip_network(prefix)
        family = socket.AF_INET6 if network.version == 6 else socket.AF_INET
        body = (
            struct.pack("=BB2xBBxB4x", family, network.prefixlen, MAIN_TABLE, BGP_PROTOCOL, UNICAST)
            + _attribute(RTA_DST, network.network_address.packed)
            + _attribute(RTA_PRIORITY, struct.pack("=I", BGP_METRIC))
            + attributes
        )
        header = struct.pack("=IHH8x", 16 + len(body), kind, REQUEST_WITH_ACK | flags)
        self._socket.send(header + body)
        (error,) = struct.unpack_from("=i", self._socket.recv(4096), 16)
        if error and kind == RTM_NEWROUTE:
            raise OSError(-error, os.strerror(-error))


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(value), kind) + value
