"""Routes as a neighbour sends them, written as lines of text, and as it hears them."""

import re
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from .. import LabError, bgp
from ..network import family_of

MED, EXTENDED_COMMUNITIES = 4, 16
CONFED_SEQUENCE = 3
BRACKETS = {bgp.AS_SET: "{}", bgp.AS_SEQUENCE: "", CONFED_SEQUENCE: "()", 4: "[]"}
NAMES = {
    bgp.ORIGIN: "ORIGIN",
    bgp.AS_PATH: "AS_PATH",
    bgp.NEXT_HOP: "NEXT_HOP",
    MED: "MED",
    bgp.LOCAL_PREF: "LOCAL_PREF",
    bgp.COMMUNITIES: "COMMUNITIES",
    bgp.MP_REACH: "MP_REACH's next hop",
    EXTENDED_COMMUNITIES: "EXTENDED_COMMUNITIES",
    bgp.LARGE_COMMUNITIES: "LARGE_COMMUNITIES",
}
OPTIONAL_TRANSITIVE = bgp.OPTIONAL | bgp.TRANSITIVE

Segment = tuple[int, list[int]]


@dataclass
class Sent:
    """A line such as `198.18.0.0/16 (65002) 64496 64501*3 {1,2} med=5 community=1:2`.

    The path is written whole: `(N)` is a confederation's member, `N*K` is N, K times, and `{N,M}`
    is an AS_SET. Then come any of `med=N`, `local_pref=N`, `next_hop=ADDRESS`, `community=A:B` or
    `A:B:C` (repeatable), `communities=N` (so many of them), `unsigned` (no VRP is made for it) and
    `refused` (the operator's policy keeps it from the kernel).
    """

    prefix: str
    segments: list[Segment]
    communities: list[tuple[int, ...]]
    options: dict[str, str]

    @classmethod
    def parse(cls, line: str) -> Self:
        prefix, *words = line.split()
        route = cls(prefix, [], [], {})
        for word in words:
            key, _, value = word.partition("=")
            if found := re.fullmatch(r"(\(?)(\d+)\)?(?:\*(\d+))?", word):
                for _ in range(int(found[3] or 1)):
                    route._append(CONFED_SEQUENCE if found[1] else bgp.AS_SEQUENCE, int(found[2]))
            elif word.startswith("{"):
                route.segments.append((bgp.AS_SET, [int(n) for n in word[1:-1].split(",")]))
            elif key == "community":
                route.communities.append(tuple(map(int, value.split(":"))))
            elif key == "communities":
                route.communities += [(1, number) for number in range(int(value))]
            elif key in ("med", "local_pref", "next_hop", "unsigned", "refused"):
                route.options[key] = value
            else:
                raise LabError(f'"{word}" means nothing in the route "{line}"')
        return route

    @property
    def family(self) -> int:
        return family_of(self.prefix)

    @property
    def has_set(self) -> bool:
        return any(kind == bgp.AS_SET for kind, _ in self.segments)

    @property
    def ases(self) -> list[int]:
        """The members of the path's sequences, nearest first, without prepends."""
        flat = [asn for kind, run in self.segments if kind == bgp.AS_SEQUENCE for asn in run]
        return [asn for at, asn in enumerate(flat) if at == 0 or flat[at - 1] != asn]

    def update(self, next_hop: bytes, internal: bool) -> bytes:
        """`next_hop` is used unless the line gives one."""
        if given := self.options.get("next_hop"):
            next_hop = socket.inet_pton(bgp.SOCKET_FAMILY[family_of(given)], given)
        nlri = bgp.encode_prefixes([self.prefix], self.family, None)
        path = b"".join(struct.pack(f"!BB{len(s)}I", kind, len(s), *s) for kind, s in self.segments)
        attributes = [(bgp.TRANSITIVE, bgp.ORIGIN, b"\0"), (bgp.TRANSITIVE, bgp.AS_PATH, path)]
        if len(next_hop) == 4:
            attributes.append((bgp.TRANSITIVE, bgp.NEXT_HOP, next_hop))
        else:
            head = struct.pack("!HBB", bgp.AFI[self.family], 1, len(next_hop))
            attributes.insert(0, (bgp.OPTIONAL, bgp.MP_REACH, head + next_hop + b"\0" + nlri))
            nlri = b""
        if "med" in self.options:
            attributes.append((bgp.OPTIONAL, MED, int(self.options["med"]).to_bytes(4)))
        if internal:
            preference = int(self.options.get("local_pref", 100))
            attributes.append((bgp.TRANSITIVE, bgp.LOCAL_PREF, preference.to_bytes(4)))
        for kind, parts, layout in (
            (bgp.COMMUNITIES, 2, "!HH"),
            (bgp.LARGE_COMMUNITIES, 3, "!III"),
        ):
            if values := [struct.pack(layout, *c) for c in self.communities if len(c) == parts]:
                attributes.append((OPTIONAL_TRANSITIVE, kind, b"".join(values)))
        return bgp.update(b"", b"".join(bgp.attribute(*each) for each in attributes), nlri)

    def _append(self, kind: int, asn: int) -> None:
        if not self.segments or self.segments[-1][0] != kind or len(self.segments[-1][1]) == 255:
            self.segments.append((kind, []))
        self.segments[-1][1].append(asn)


@dataclass(frozen=True)
class Heard:
    #: The flags and the value of every attribute, by type. Of MP_REACH only the next hop is kept.
    attributes: dict[int, tuple[int, bytes]]

    def __repr__(self) -> str:
        return f"<{', '.join(self.show(kind) for kind in sorted(self.attributes))}>"

    def value(self, kind: int) -> bytes:
        return self.attributes.get(kind, (0, b""))[1]

    @property
    def path(self) -> str:
        """As in `(65002) 64496 {1 2}`."""
        data, words = self.value(bgp.AS_PATH), []
        while data:
            members = " ".join(map(str, struct.unpack_from(f"!{data[1]}I", data, 2)))
            words.append(BRACKETS[data[0]][:1] + members + BRACKETS[data[0]][1:])
            data = data[2 + 4 * data[1] :]
        return " ".join(words)

    @property
    def communities(self) -> set[str]:
        """Standard ("1:2") and large ("1:2:3") ones together."""
        return {*self._communities(bgp.COMMUNITIES), *self._communities(bgp.LARGE_COMMUNITIES)}

    @property
    def local_pref(self) -> int | None:
        value = self.value(bgp.LOCAL_PREF)
        return int.from_bytes(value) if value else None

    def show(self, kind: int) -> str:
        name = NAMES.get(kind, f"attribute {kind}")
        if kind not in self.attributes:
            return f"no {name}"
        if kind == bgp.AS_PATH:
            text = self.path
        elif kind in (bgp.COMMUNITIES, bgp.LARGE_COMMUNITIES):
            text = " ".join(self._communities(kind))
        else:
            text = self.value(kind).hex()
        return f"{name} {text if len(text) < 100 else f'{text[:48]}...{text[-48:]}'}"

    def _communities(self, kind: int) -> list[str]:
        layout = "!HH" if kind == bgp.COMMUNITIES else "!III"
        return [":".join(map(str, each)) for each in struct.iter_unpack(layout, self.value(kind))]


def parse_update(body: bytes) -> Iterator[tuple[str, Heard | None]]:
    """Yields each prefix with its route, or with None if it is withdrawn."""
    start = 4 + int.from_bytes(body[:2])
    end = start + int.from_bytes(body[start - 2 : start])
    found = {kind: (flags, value) for flags, kind, value in bgp.split_attributes(body[start:end])}
    for prefix in bgp.decode_prefixes(body[2 : start - 2], 4):
        yield prefix, None
    if gone := found.pop(bgp.MP_UNREACH, (0, b""))[1]:
        for prefix in bgp.decode_prefixes(gone[3:], _family(gone)):
            yield prefix, None
    flags, reach = found.pop(bgp.MP_REACH, (0, b""))
    for prefix in bgp.decode_prefixes(body[end:], 4):
        yield prefix, Heard(found)
    if reach:
        route = Heard(found | {bgp.MP_REACH: (flags, reach[4 : 4 + reach[3]])})
        for prefix in bgp.decode_prefixes(reach[5 + reach[3] :], _family(reach)):
            yield prefix, route


def _family(attribute: bytes) -> int:
    return 4 if int.from_bytes(attribute[:2]) == bgp.AFI[4] else 6
