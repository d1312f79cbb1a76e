"""From Ethernet frames and UDP datagrams to whole eCPRI messages."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

ETHER_TYPE = 0xAEFE
USER_PLANE, CONTROL_PLANE = 0, 2  # eCPRI's message types
ECPRI = struct.Struct(">BBHHBB")  # revision, type, size, eAxC, sequence, last and fragment
REVISION, LAST_FRAGMENT = 0x10, 0x80
DOWNLINK, VERSION = 0x80, 0x10  # in the first byte after that header
_TIMING = struct.Struct(">BBH")

# By pcap's link type: where the EtherType is, if there is one, and where the header ends.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),
    113: (14, 16),
    276: (0, 20),
    **dict.fromkeys((0, 108), (None, 4)),
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),
}
_VLAN_TAGS, _IP = (0x8100, 0x88A8, 0x9100), (0x0800, 0x86DD)
_UDP, _IPV6_FRAGMENT = 17, 44
_MOST_PIECED = 256


class Message(NamedTuple):
    """A U-plane or C-plane message, with the header that both begin with."""

    time: float
    radio: bytes  # the radio unit's address, where the packet shows it
    is_control: bool
    eaxc: int
    is_downlink: bool
    filter: int  # 0 for data; the others are PRACH's
    frame: int  # the SFN modulo 256
    subframe: int
    slot: int  # within the subframe
    symbol: int
    body: memoryview


class Transport:
    """Extracts eCPRI messages. It adds the `foreign` and `truncated` packets to `counts`."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._datagrams: dict[bytes, dict[int, tuple[memoryview, bool]]] = {}  # IP's fragments
        self._held: dict[tuple[bytes, int, int], tuple[Message, int]] = {}  # and eCPRI's

    def of_capture(self, packets: Iterable[tuple[int, float, memoryview]]) -> Iterator[Message]:
        for link, time, data in packets:
            kind_at, at = _LINKS.get(link, (None, len(data)))
            kind = _IP[0] if kind_at is None else int.from_bytes(data[kind_at : kind_at + 2])
            while kind in _VLAN_TAGS:
                kind, at = int.from_bytes(data[at + 2 : at + 4]), at + 4
            if kind == ETHER_TYPE:
                ends = (bytes(data[6:12]), bytes(data[:6])) if link == 1 else (b"", b"")
                yield from self.of_payload(data[at:], time, *ends)
            elif kind in _IP and len(data) >= at + 28:
                yield from self._of_ip(data[at:], time)
            else:
                self._counts["foreign"] += 1
        self._counts["truncated"] += len(self._datagrams)
        yield from (message for message, _ in self._held.values())

    def _of_ip(self, packet: memoryview, time: float) -> Iterator[Message]:
        if packet[0] >> 4 == 4:
            size, name, flags, protocol = struct.unpack_from(">2xH2sHxB", packet)
            source, target = bytes(packet[12:16]), bytes(packet[16:20])
            body = packet[4 * (packet[0] & 15) : size or None]
            offset, more = 8 * (flags & 0x1FFF), bool(flags & 0x2000)
        else:
            size, protocol = struct.unpack_from(">4xHB", packet)
            source, target = bytes(packet[8:24]), bytes(packet[24:40])
            body, name, offset, more = packet[40 : 40 + size], b"", 0, False
            if protocol == _IPV6_FRAGMENT and len(body) > 8:
                protocol, flags, name = struct.unpack_from(">BxH4s", body)
                body, offset, more = body[8:], flags & ~7, bool(flags & 1)
        if protocol != _UDP:
            self._counts["foreign"] += 1
        elif whole := self._pieced(source + target + name, offset, more, body):
            yield from self.of_payload(whole[8:], time, source, target)

    def _pieced(self, key: bytes, offset: int, more: bool, piece: memoryview) -> memoryview | None:
        if not (offset or more):
            return piece
        pieces = self._datagrams.setdefault(key, {})
        pieces[offset], found, end = (piece, more), [], 0
        while end in pieces and len(pieces[end][0]):
            piece, more = pieces[end]
            found.append(piece)
            if not more:
                del self._datagrams[key]
                return memoryview(b"".join(found))
            end += len(piece)
        if len(self._datagrams) > _MOST_PIECED:
            del self._datagrams[next(iter(self._datagrams))]
            self._counts["truncated"] += 1
        return None

    def of_payload(
        self, data: memoryview, time: float, source: bytes = b"", target: bytes = b""
    ) -> Iterator[Message]:
        """A payload's messages. Short frames are padded, so eCPRI's size says where each ends."""
        follows = True
        while follows:
            if len(data) <= ECPRI.size or data[0] & 0xF0 != REVISION:
                self._counts["foreign"] += 1
                return
            first, kind, size, eaxc, _, fragment = ECPRI.unpack_from(data)
            if kind not in (USER_PLANE, CONTROL_PLANE):
                self._counts["foreign"] += 1
            elif 4 + size > len(data):
                self._counts["truncated"] += 1
                return
            else:
                body, key = data[ECPRI.size : 4 + size], (source, kind, eaxc)
                yield from self._joined(key, target, fragment, body, time)
            data, follows = data[(4 + size + 3) // 4 * 4 :], bool(first & 1)

    def _joined(
        self,
        key: tuple[bytes, int, int],
        target: bytes,
        fragment: int,
        body: memoryview,
        time: float,
    ) -> Iterator[Message]:
        (source, kind, eaxc), number = key, fragment & ~LAST_FRAGMENT
        held, expected = self._held.pop(key, (None, 0))
        if number:
            if held is None or number != expected:
                self._counts["truncated"] += 1
                return
            message = held._replace(body=memoryview(b"".join([held.body, body])))
        else:
            if held:  # some senders never mark the last fragment
                yield held
            if len(body) < _TIMING.size + 4 or body[0] & 0x70 != VERSION:
                self._counts["foreign"] += 1
                return
            flags, frame, rest = _TIMING.unpack_from(body)
            is_control, is_downlink = kind == CONTROL_PLANE, flags >= DOWNLINK
            radio = target if is_control or is_downlink else source
            place = frame, rest >> 12, rest >> 6 & 63, rest & 63
            message = Message(
                time, radio, is_control, eaxc, is_downlink, flags & 15, *place, body[4:]
            )
        if fragment & LAST_FRAGMENT:
            yield message
        elif len(self._held) < _MOST_PIECED:
            self._held[key] = message, number + 1
