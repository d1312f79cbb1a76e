"""From a captured link-layer frame to its UDP datagram, which may come in IP fragments."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.native import address_of, copy, load_u8, load_u32, native
from megastation.traffic.fronthaul.packets import HEADER_BYTES
from megastation.traffic.fronthaul.sorting import FOREIGN, TRUNCATED, SortingTables, accept, record

ETHERNET, COOKED, COOKED_2 = 1, 113, 276
LOOPBACK_LINKS = (0, 108)
RAW_LINKS = (12, 14, 101, 228, 229)
LINK_TYPES = (ETHERNET, COOKED, COOKED_2, *LOOPBACK_LINKS, *RAW_LINKS)

_IP, _VLAN_TAGS = (0x0800, 0x86DD), (0x8100, 0x88A8, 0x9100)
_UDP, _FRAGMENT, _OPTION_HEADERS = 17, 44, (0, 43, 60)
_UDP_BYTES, _LARGEST = 8, 2**16
_UNIT = 8  # bytes; fragments start at multiples of it
_PIECED_AT_ONCE = 256
_PIECED = record(
    "touched "  # when, counted in fragments; 0 if the entry is vacant
    "hosts id units "
    "length "  # known from the last fragment
    "head"  # bytes kept of the first fragment
)


class Fragments(NamedTuple):
    clock: NDArray[np.int64]
    datagrams: NDArray[Any]
    data: NDArray[np.uint8]
    present: NDArray[np.bool_]  # [datagram][unit]

    @classmethod
    def empty(cls) -> Self:
        return cls(
            np.zeros(1, np.int64),
            np.zeros(_PIECED_AT_ONCE, _PIECED),
            np.zeros((_PIECED_AT_ONCE, _LARGEST), np.uint8),
            np.zeros((_PIECED_AT_ONCE, _LARGEST // _UNIT), bool),
        )


@native
def _short(at: int) -> int:
    return load_u8(at) << 8 | load_u8(at + 1)


@native
def _take_udp(t: SortingTables, at: int, kept: int, time: float) -> None:
    if kept < _UDP_BYTES:
        t.counts[TRUNCATED] += 1
        return
    length, header = max(_short(at + 4) - _UDP_BYTES, 0), at + _UDP_BYTES
    kept = min(kept - _UDP_BYTES, length)
    accept(t, 0, header, header + HEADER_BYTES, length, kept, time)


@native
def _give_up(t: SortingTables, f: Fragments, index: int) -> None:
    """Drop an incomplete datagram. It is counted only if its first fragment, the header, came."""
    datagram = f.datagrams[index]
    if datagram.touched and datagram.head:
        kept = min(datagram.head, _UDP_BYTES + HEADER_BYTES)
        _take_udp(t, address_of(f.data) + index * _LARGEST, kept, -np.inf)
    datagram.touched = 0


@native
def give_up_all(t: SortingTables, f: Fragments) -> None:
    for index in range(_PIECED_AT_ONCE):
        _give_up(t, f, index)


@native
def _entry(t: SortingTables, f: Fragments, hosts: int, id: int) -> int:
    stalest = 0
    for index in range(_PIECED_AT_ONCE):
        datagram = f.datagrams[index]
        if datagram.touched and datagram.hosts == hosts and datagram.id == id:
            return index
        if datagram.touched < f.datagrams[stalest].touched:
            stalest = index
    _give_up(t, f, stalest)
    datagram = f.datagrams[stalest]
    datagram.hosts, datagram.id = hosts, id
    datagram.units = datagram.length = datagram.head = 0
    for unit in range(f.present.shape[1]):
        f.present[stalest, unit] = False
    return stalest


@native
def _ip_start(link: int, at: int, end: int) -> int:
    """The address of a link-layer frame's IP header, or 0 if it holds something else."""
    if link in RAW_LINKS:
        return at
    if link in LOOPBACK_LINKS:
        return at + 4
    if link == ETHERNET:
        kind_at, at = at + 12, at + 14
    elif link == COOKED:
        kind_at, at = at + 14, at + 16
    elif link == COOKED_2:
        kind_at, at = at, at + 20
    else:
        return 0
    while at <= end and _short(kind_at) in _VLAN_TAGS:
        kind_at, at = at + 2, at + 4
    return at if at > end or _short(kind_at) in _IP else 0


@native
def take_frame(
    t: SortingTables, f: Fragments, link: int, at: int, kept: int, is_cut: bool, time: float
) -> None:
    """Pass on the datagram in `kept` bytes of a link-layer frame, or count why there is none."""
    end = at + kept
    ip = _ip_start(link, at, end)
    if not ip:
        t.counts[FOREIGN] += 1
        return
    version = load_u8(ip) >> 4 if ip < end else 4
    if ip + (40 if version == 6 else 20) > end:
        t.counts[TRUNCATED if is_cut else FOREIGN] += 1
        return
    protocol = offset = more = id = hosts = body = stop = 0
    if version == 4:
        body, protocol = ip + 4 * (load_u8(ip) & 15), load_u8(ip + 9)
        stop = ip + _short(ip + 2) if _short(ip + 2) else end  # offload may leave it 0
        id, offset, more = _short(ip + 4), (_short(ip + 6) & 0x1FFF) * _UNIT, load_u8(ip + 6) & 32
        hosts = load_u32(ip + 12) << 32 | load_u32(ip + 16)
    elif version == 6:
        body, protocol, stop = ip + 40, load_u8(ip + 6), ip + 40 + _short(ip + 4)
        while protocol in _OPTION_HEADERS and body + 8 <= end:
            protocol, body = load_u8(body), body + 8 + 8 * load_u8(body + 1)
        if protocol == _FRAGMENT and body + 8 <= end:
            id, offset, more = load_u32(body + 4), _short(body + 2) & ~7, load_u8(body + 3) & 1
            protocol, body = load_u8(body), body + 8
            for word in range(8):
                hosts = hosts * 1_000_003 + load_u32(ip + 8 + 4 * word)
    size, kept = stop - body, max(min(stop, end) - body, 0)
    if protocol != _UDP or size <= 0 or offset + size > _LARGEST:
        t.counts[FOREIGN] += 1
        return
    if not (offset or more):
        _take_udp(t, body, kept, time)
        return

    index = _entry(t, f, hosts, id)
    datagram, data = f.datagrams[index], address_of(f.data) + index * _LARGEST
    f.clock[0] += 1
    datagram.touched = f.clock[0]
    copy(data + offset, body, kept)
    if not offset:
        datagram.head = kept
    if not more:
        datagram.length = offset + size
    if kept == size:
        for unit in range(offset // _UNIT, (offset + size + (0 if more else _UNIT - 1)) // _UNIT):
            datagram.units += not f.present[index, unit]
            f.present[index, unit] = True
    if datagram.length and datagram.units == (datagram.length + _UNIT - 1) // _UNIT:
        datagram.touched = 0
        _take_udp(t, data, datagram.length, time)
