"""Reading pcap and pcapng files: packet by packet, or into an assembler."""

import os
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.file_array import shrank
from megastation.traffic.fronthaul.assembler import Assembler, Closed
from megastation.traffic.fronthaul.datagrams import LINK_TYPES, Fragments, give_up_all, take_frame
from megastation.traffic.fronthaul.native import address_of, entry, load_u8, load_u32, native
from megastation.traffic.fronthaul.packets import Fronthaul, Samples
from megastation.traffic.fronthaul.pcap import (
    GZIP_ERRORS,
    MICROSECONDS,
    NANOSECONDS,
    PCAP_HEADER_BYTES,
    PCAPNG,
    check_capture,
    open_capture,
)
from megastation.traffic.fronthaul.sorting import TRUNCATED, SortingTables, has_room, record

MOST_INTERFACES = 1024
LARGEST_PACKET = 2**20  # a record that claims more is damaged
BUFFER_BYTES = 2 * LARGEST_PACKET

_READING, _HUNGRY, _FINISHED, _CUT, _DAMAGED = range(5)
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_VERSION = 2  # of pcap
_RESOLUTION, _OFFSET = 9, 14  # an interface's options
_CURSOR = record("at status is_pcapng big_endian interfaces", "time")
_LINK = record("type", "tick offset")
_FOUND = record("link start size", "time")
_LISTED_AT_ONCE = 1024
_HEADER_CUT = -2  # in place of an interface


@native
def _number(cursor: Any, at: int, size: int) -> int:
    value = 0
    for index in range(size):
        value = value << 8 | load_u8(at + (index if cursor.big_endian else size - 1 - index))
    return value


@native
def _starts_pcap(cursor: Any, links: NDArray[Any], at: int, left: int) -> bool:
    """Step over a pcap file's header, which stands in the middle too where files were joined."""
    if left < PCAP_HEADER_BYTES:
        return False
    was_big_endian, cursor.big_endian = cursor.big_endian, load_u8(at) == MICROSECONDS >> 24
    magic, version = _number(cursor, at, 4), _number(cursor, at + 4, 2)
    # In the middle, a record's seconds could equal the magic number.
    if magic not in (MICROSECONDS, NANOSECONDS) or (cursor.interfaces and version != _VERSION):
        cursor.big_endian = was_big_endian
        return False
    links[0].type, links[0].offset = _number(cursor, at + 20, 4) & 0xFFFF, 0.0
    links[0].tick = 1e-6 if magic == MICROSECONDS else 1e-9
    cursor.at, cursor.is_pcapng, cursor.interfaces = cursor.at + PCAP_HEADER_BYTES, 0, 1
    return True


@native
def _pcap_record(cursor: Any, links: NDArray[Any], at: int, left: int) -> tuple[int, int, int, int]:
    """Step over a record. Return its interface (-1 for no packet), start, and both lengths."""
    if left < 16:
        cursor.status = _CUT
        return -1, 0, 0, 0
    kept, length = _number(cursor, at + 8, 4), _number(cursor, at + 12, 4)
    if kept > LARGEST_PACKET:
        cursor.status = _DAMAGED
        return -1, 0, 0, 0
    cursor.time = _number(cursor, at, 4) + _number(cursor, at + 4, 4) * links[0].tick
    cursor.at += 16 + kept
    return 0, at + 16, kept, length


@native
def _describe_link(cursor: Any, link: Any, at: int, end: int) -> None:
    link.type, link.tick, link.offset = _number(cursor, at + 8, 2), 1e-6, 0.0
    at += 16
    while at + 4 <= end:
        code, size = _number(cursor, at, 2), _number(cursor, at + 2, 2)
        if at + 4 + size > end:
            break
        if code == _RESOLUTION and size == 1:
            power = load_u8(at + 4)
            link.tick = (2.0 if power & 128 else 10.0) ** -float(power & 127)
        elif code == _OFFSET and size == 8:
            link.offset = _number(cursor, at + 4, size)
        at += 4 + (size + 3) // 4 * 4


@native
def _pcapng_block(
    cursor: Any, links: NDArray[Any], at: int, left: int
) -> tuple[int, int, int, int]:
    """As `_pcap_record`."""
    if left < 12:
        cursor.status = _CUT
        return -1, 0, 0, 0
    kind = _number(cursor, at, 4)
    if kind == PCAPNG:
        cursor.big_endian, cursor.interfaces = load_u8(at + 8) == 0x1A, 0
    size = _number(cursor, at + 4, 4)
    is_packet = kind in (_PACKET, _OLD_PACKET)
    head = 28 if is_packet else 16 if kind == _INTERFACE else 12 if kind == _SIMPLE_PACKET else 8
    if size < head + 4 or size % 4 or (size <= left and _number(cursor, at + size - 4, 4) != size):
        cursor.status = _DAMAGED
        return -1, 0, 0, 0
    if left < head:
        cursor.status = _CUT
        return -1, 0, 0, 0
    interface, kept, length = -1, 0, 0
    if kind == _INTERFACE and cursor.interfaces < len(links):
        _describe_link(cursor, links[cursor.interfaces], at, at + min(size - 4, left))
        cursor.interfaces += 1
    elif kind == _SIMPLE_PACKET:  # it has no time of its own
        interface, length = 0, _number(cursor, at + 8, 4)
        kept = length if length <= size - 16 else size - 19  # the rest may be padding
    elif is_packet:
        interface = _number(cursor, at + 8, 4 if kind == _PACKET else 2)
        kept, length = _number(cursor, at + 20, 4), _number(cursor, at + 24, 4)
    if interface >= cursor.interfaces or kept > min(size - head - 4, LARGEST_PACKET):
        cursor.status = _DAMAGED
        return -1, 0, 0, 0
    if is_packet:
        ticks = _number(cursor, at + 12, 4) * 2.0**32 + _number(cursor, at + 16, 4)
        cursor.time = ticks * links[interface].tick + links[interface].offset
    cursor.at += size
    return interface, at + head, max(kept, 0), length


@native
def _step(
    cursor: Any, links: NDArray[Any], data: NDArray[np.uint8], is_last: bool
) -> tuple[int, int, int, int]:
    """Step over a record or block, as `_pcap_record` does.

    `data` is a stretch of the file; with `is_last`, nothing follows it.
    """
    start = address_of(data)
    first, interfaces, left = cursor.at, cursor.interfaces, len(data) - cursor.at
    if left < PCAP_HEADER_BYTES and not is_last:
        cursor.status = _HUNGRY
        return -1, 0, 0, 0
    if left <= 0:
        cursor.status = _CUT if left else _FINISHED
        return -1, 0, 0, 0
    if _starts_pcap(cursor, links, start + first, left):
        return -1, 0, 0, 0
    cursor.is_pcapng |= left >= 4 and load_u32(start + first) == PCAPNG
    if cursor.is_pcapng:
        interface, at, kept, length = _pcapng_block(cursor, links, start + first, left)
    else:
        interface, at, kept, length = _pcap_record(cursor, links, start + first, left)
    # A block that is too long for the buffer has all that is needed at its start.
    if (cursor.at > len(data) or cursor.status == _CUT) and first and not is_last:
        cursor.at, cursor.interfaces, cursor.status = first, interfaces, _HUNGRY
        return -1, 0, 0, 0
    if cursor.at > len(data) and is_last:
        cursor.status, kept = _CUT, min(kept, start + len(data) - at)
    elif cursor.status == _CUT:
        interface = _HEADER_CUT
    return interface, at, kept, length


@entry
def _read(
    t: SortingTables,
    f: Fragments,
    cursors: NDArray[Any],
    links: NDArray[Any],
    data: NDArray[np.uint8],
    is_last: bool,
) -> None:
    cursor = cursors[0]
    while cursor.status == _READING and has_room(t):
        interface, at, kept, length = _step(cursor, links, data, is_last)
        if interface == _HEADER_CUT:
            t.counts[TRUNCATED] += 1
        if interface >= 0:
            take_frame(t, f, links[interface].type, at, kept, kept < length, cursor.time)
    if cursor.status != _READING and cursor.status != _HUNGRY:
        give_up_all(t, f)


@entry
def _list(
    found: NDArray[Any],
    cursors: NDArray[Any],
    links: NDArray[Any],
    data: NDArray[np.uint8],
    is_last: bool,
) -> int:
    cursor, count = cursors[0], 0
    while cursor.status == _READING and count < len(found):
        interface, at, kept, _ = _step(cursor, links, data, is_last)
        if interface >= 0:
            packet = found[count]
            packet.link, packet.time = links[interface].type, cursor.time
            packet.start, packet.size = at - address_of(data), kept
            count += 1
    return count


class CaptureFile:
    """Times are the capture's own. A damaged file is read up to the damage."""

    def __init__(self, path: Path) -> None:
        self.path = path
        check_capture(path)
        self._file, self._size = open_capture(path), path.stat().st_size
        weakref.finalize(self, self._file.close)
        self._buffer = np.empty(BUFFER_BYTES, np.uint8)
        self._data, self._passed = self._buffer[:0], 0  # the stretch in hand, and bytes before it
        self._is_last = self._is_gzip_broken = False
        self._cursors, self._links = np.zeros(1, _CURSOR), np.zeros(MOST_INTERFACES, _LINK)
        self._cursor = self._cursors[0]

    def packets(self) -> Iterator[tuple[int, float, memoryview]]:
        """Each packet's link type, time and bytes, for code that takes them apart in Python."""
        found = np.zeros(_LISTED_AT_ONCE, _FOUND)
        while self._cursor["status"] in (_READING, _HUNGRY):
            self._refill()
            kept = memoryview(self._data.tobytes())
            while self._cursor["status"] == _READING:
                count = _list(found, self._cursors, self._links, self._data, self._is_last)
                for link, start, size, time in found[:count].tolist():
                    yield link, time, kept[start : start + size]

    def _refill(self) -> None:
        used = min(int(self._cursor["at"]), len(self._data))
        size = len(self._data) - used
        self._buffer[:size] = self._data[used:]
        try:
            while size < BUFFER_BYTES and (count := self._file.readinto1(self._buffer[size:].data)):
                size += count
        except GZIP_ERRORS:
            self._is_gzip_broken = True
        self._data, self._is_last = self._buffer[:size], size < BUFFER_BYTES
        if self._is_last and os.fstat(self._file.fileno()).st_size < self._size:
            raise shrank(self.path)
        self._passed += used
        self._cursor["at"] -= used
        self._cursor["status"] = _READING

    def notes(self) -> list[str]:
        notes = []
        if self._cursor["status"] == _CUT:
            notes.append(f"{self.path} stops in mid-packet")
        if self._cursor["status"] == _DAMAGED:
            at = self._passed + self._cursor["at"]
            notes.append(f"{self.path} is damaged at byte {at}; the rest is unread")
        if self._is_gzip_broken:
            notes.append(f"{self.path} is not a whole gzip file, and was read as far as it goes")
        for link in sorted({*self._links["type"][: self._cursor["interfaces"]]} - {*LINK_TYPES}):
            notes.append(f"{self.path} has the link type {link}, which is not supported")
        return notes


class Capture(CaptureFile):
    """A capture of Agora's packets, read into an assembler."""

    def __init__(self, path: Path, assembler: Assembler) -> None:
        super().__init__(path)
        self.assembler, self.has_ended, self._fragments = assembler, False, Fragments.empty()

    def read(self) -> list[Closed]:
        """The next symbols to close; none at the end, or until a buffer is released."""
        assembler, cursor = self.assembler, self._cursor
        closed: list[Closed] = []
        while not closed and not self.has_ended and assembler.reclaim():
            if cursor["status"] == _HUNGRY:
                self._refill()
            if cursor["status"] == _READING:
                tables = assembler.tables, self._fragments, self._cursors, self._links
                _read(*tables, self._data, self._is_last)
            else:
                assembler.end_all(float(assembler.state["followed_at"]))
                self.has_ended = True
            closed = assembler.collect()
        return closed

    def no_frame(self) -> ValueError:
        causes = "; ".join([self.assembler.why_no_frame(), *self.notes()])
        return ValueError(f"{self.path} holds no frame of this cell: {causes}")


def captured_frames(path: Path, fronthaul: Fronthaul) -> Iterator[Samples]:
    """Each frame's `iq`."""
    capture, found = Capture(path, Assembler(fronthaul)), False
    while closed := capture.read():
        for frame in (each.frame for each in closed if each.is_last):
            found = True
            yield frame.iq.copy()
            capture.assembler.release(frame)
    if not found:
        raise capture.no_frame()
