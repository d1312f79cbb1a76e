"""The datagrams of the three planes. docs/split.md describes the exchange."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

VERSION = 1
DEFAULT_PORT = 10_000
FRAGMENT = 8192  # bytes of a message in one datagram, which a jumbo frame holds
FRAMING = 14 + 20 + 8  # Ethernet, IPv4 and UDP, which a capture counts too
_MAGIC = b"MX"
_HEADER = struct.Struct("<2sBBIIH")
_CHECK = struct.Struct("<I")
LONGEST = _HEADER.size + FRAGMENT + _CHECK.size


class Plane(IntEnum):
    """Each has its own port: the radio's first plus this number."""

    CONTROL = 0
    DATA = 1
    SIDE = 2


class MessageKind(IntEnum):
    CONFIGURE = 1  # server to radio: JSON
    ACCEPTED = 2  # its reply: the session, and whether the programs are ready
    REFUSED = 3  # the reply to what cannot be done: the reason
    TRIGGER = 4  # opens a transfer, or asks about it: the route and the carrier
    STATUS = 5  # its reply: the fragments that the radio lacks
    REPEAT = 6  # the fragments of the result that the server lacks
    CLOSE = 7
    DATA = 8
    SIDE = 9

    @property
    def plane(self) -> Plane:
        return {MessageKind.DATA: Plane.DATA, MessageKind.SIDE: Plane.SIDE}.get(self, Plane.CONTROL)


class Datagram(NamedTuple):
    kind: MessageKind
    session: int
    transfer: int = 0
    number: int = 0  # of a fragment; of the attempt in TRIGGER and STATUS; the plane in REPEAT
    body: bytes = b""

    def pack(self) -> bytes:
        content = _HEADER.pack(_MAGIC, VERSION, *self[:4]) + self.body
        return content + _CHECK.pack(zlib.crc32(content))


def unpack(data: bytes, plane: Plane) -> Datagram | None:
    """None for anything that is not a whole datagram of this version, and of this plane."""
    if not _HEADER.size + _CHECK.size <= len(data) <= LONGEST:
        return None
    content, (check,) = data[: -_CHECK.size], _CHECK.unpack(data[-_CHECK.size :])
    magic, version, kind, session, transfer, number = _HEADER.unpack_from(content)
    if (magic, version, check) != (_MAGIC, VERSION, zlib.crc32(content)):
        return None
    if kind not in tuple(MessageKind) or MessageKind(kind).plane != plane:
        return None
    return Datagram(MessageKind(kind), session, transfer, number, content[_HEADER.size :])


def fragments(
    kind: MessageKind,
    session: int,
    transfer: int,
    message: bytes,
    wanted: Iterable[int] | None = None,
) -> Iterator[Datagram]:
    """A message's fragments: all, or those of `wanted` that exist, each once."""
    every = range(-(-len(message) // FRAGMENT))
    for number in every if wanted is None else sorted(set(wanted).intersection(every)):
        body = message[number * FRAGMENT : (number + 1) * FRAGMENT]
        yield Datagram(kind, session, transfer, number, body)


class Assembly:
    """A message of a known size, as its fragments come."""

    def __init__(self, size: int) -> None:
        self.content = bytearray(size)
        self.missing = set(range(-(-size // FRAGMENT)))

    def add(self, fragment: Datagram) -> bool:
        """Store a fragment. Returns whether it was new and had the right length."""
        start = fragment.number * FRAGMENT
        length = min(FRAGMENT, len(self.content) - start)
        if fragment.number not in self.missing or len(fragment.body) != length:
            return False
        self.content[start : start + length] = fragment.body
        self.missing.remove(fragment.number)
        return True
