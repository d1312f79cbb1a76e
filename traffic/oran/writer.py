"""Slots as eCPRI messages, and those as a capture."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.grant import Carrier
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.fronthaul.pcap import NANOSECONDS, PCAP_HEADER_BYTES
from megastation.traffic.oran.options import USUAL, Options
from megastation.traffic.oran.sections import DATA
from megastation.traffic.oran.transport import (
    CONTROL_PLANE,
    DOWNLINK,
    ECPRI,
    ETHER_TYPE,
    LAST_FRAGMENT,
    REVISION,
    USER_PLANE,
    VERSION,
)

CONTROL_LEAD = 125e-6  # seconds before the slot
_HEADERS = 48 + ECPRI.size + 10  # IPv6 and UDP at most, eCPRI, and ours
_ALL_ELEMENTS, _MOST_COUNTED = 0xFFF, 255
_BASEBAND, _RADIO = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
_TAG = struct.pack(">HHH", 0x8100, 7 << 13 | 1, ETHER_TYPE)
_SHORTEST_FRAME = 60


class Burst(NamedTuple):
    """Messages that leave together."""

    time: float  # from the slot's start
    is_control: bool
    messages: list[bytes]


class Packetiser:
    """Makes a slot's messages: a C-plane message of type 1 for each stream, then the symbols."""

    def __init__(
        self, carrier: Carrier, antennas: int, options: Options, is_downlink: bool = False
    ) -> None:
        self.carrier, self.compression = carrier, options.compression or USUAL
        self._streams = options.eaxc or tuple(range(antennas))
        self._flags = VERSION | DOWNLINK * is_downlink
        byte = (self.compression.width & 15) << 4 | self.compression.has_exponent
        self._header = bytes([byte, 0]) if options.has_header else b""
        most = (options.mtu - _HEADERS) // self.compression.prb_bytes
        most = carrier.prbs if most >= carrier.prbs else min(most, _MOST_COUNTED)
        self._pieces = [
            range(carrier.prbs)[first:][:most] for first in range(0, carrier.prbs, most)
        ]
        self._sequences = {plane: [0] * antennas for plane in (USER_PLANE, CONTROL_PLANE)}

    def _message(self, plane: int, antenna: int, number: int, symbol: int, *parts: bytes) -> bytes:
        subframes, slot = divmod(number, 1 << self.carrier.numerology)
        frame, subframe = divmod(subframes, 10)
        timing = struct.pack(">BBH", self._flags, frame % 256, subframe << 12 | slot << 6 | symbol)
        sequence, size = self._sequences[plane][antenna], 8 + sum(map(len, parts))
        self._sequences[plane][antenna] = (sequence + 1) % 256
        head = ECPRI.pack(REVISION, plane, size, self._streams[antenna], sequence, LAST_FRAGMENT)
        return b"".join([head, timing, *parts])

    def bursts(
        self, number: int, symbols: Sequence[int], packed: NDArray[np.uint8]
    ) -> Iterator[Burst]:
        """`number` counts slots from frame 0, and `packed` is [symbol][antenna][PRB][byte]."""
        antennas, controls = range(len(self._streams)), []
        for _, run in groupby(enumerate(symbols), lambda each: each[1] - each[0]):
            own = [symbol for _, symbol in run]
            head = bytes([1, DATA]) + (self._header or bytes(2))
            section = (
                _section(range(self.carrier.prbs)),
                struct.pack(">HH", _ALL_ELEMENTS << 4 | len(own), 0),
            )
            controls += [
                self._message(CONTROL_PLANE, a, number, own[0], head, *section) for a in antennas
            ]
        yield Burst(-CONTROL_LEAD, True, controls)
        heads = [(_section(prbs) + self._header, prbs) for prbs in self._pieces]
        for symbol, rows in zip(symbols, packed, strict=True):
            messages = [
                self._message(
                    USER_PLANE, a, number, symbol, head, rows[a, p.start : p.stop].tobytes()
                )
                for a in antennas
                for head, p in heads
            ]
            yield Burst(self.carrier.slot_seconds * symbol / SYMBOLS, False, messages)

    def pcap_bytes(self, slots: int, symbols: int) -> int:
        """An upper bound on the size of a capture."""
        data = self.carrier.prbs * self.compression.prb_bytes + 100 * (len(self._pieces) + 1)
        return PCAP_HEADER_BYTES + slots * symbols * len(self._streams) * data


def _section(prbs: range) -> bytes:
    return struct.pack(">I", prbs.start << 8 | (len(prbs) if len(prbs) <= _MOST_COUNTED else 0))


def write_pcap(file: BinaryIO, slots: Iterable[tuple[float, Iterable[Burst]]]) -> None:
    """Write a pcap file of VLAN-tagged Ethernet frames. Each slot comes with its start time."""
    file.write(struct.pack("<IHH8xII", NANOSECONDS, 2, 4, 2**18, 1))
    latest = 0
    for start, bursts in slots:
        for time, is_control, messages in bursts:
            latest = max(latest, round(1e9 * (start + time + CONTROL_LEAD)))
            for message in messages:
                to_radio = is_control or message[ECPRI.size] & DOWNLINK
                ends = _RADIO + _BASEBAND if to_radio else _BASEBAND + _RADIO
                frame = (ends + _TAG + message).ljust(_SHORTEST_FRAME, b"\0")
                file.write(
                    struct.pack("<4I", *divmod(latest, 10**9), len(frame), len(frame)) + frame
                )
