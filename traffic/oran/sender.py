"""A radio unit's side of eCPRI over UDP: one message in each datagram."""

import socket
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.sender import CATCH_UP, LINGER_SECONDS, frame_seconds
from megastation.traffic.oran.survey import SUBFRAMES
from megastation.traffic.oran.writer import Packetiser


class Outlet:
    """Sends datagrams, and counts those that the system took and refused."""

    def __init__(self, channel: socket.socket, may_block: bool) -> None:
        self.socket, self._flags = channel, 0 if may_block else socket.MSG_DONTWAIT
        self.sent = self.unsent = self.bytes = 0

    def send(self, messages: Iterable[bytes], to: Any) -> None:
        for message in messages:
            try:
                self.bytes += self.socket.sendto(message, self._flags, to)
                self.sent += 1
            except OSError:
                self.unsent += 1


class Ring(NamedTuple):
    """Slots that are sent again and again."""

    slots: Sequence[tuple[int, NDArray[np.uint8] | None]]  # as `played.Numbered` has them
    period: int  # by which the numbers rise in each round


@dataclass
class SlotSender:
    """Sends a slot every `seconds_per_slot`. Slots that are left out take their time too."""

    packetiser: Packetiser
    symbols: Sequence[int]
    outlet: Outlet
    to: tuple[str, int]
    seconds_per_slot: float
    slow_start: bool
    has_downlink: bool
    frames: int = 0  # sent so far
    seconds: float = 0.0
    most_behind: float = 0.0
    downlink_packets: int = 0

    def play(self, ring: Ring, frames: int, goes_on: Callable[[], bool]) -> None:
        begins = started = earliest = time.perf_counter()
        carrier, length, last = self.packetiser.carrier, 0.0, ring.slots[0][0]
        for count in range(frames):
            rounds, index = divmod(count, len(ring.slots))
            number, packed = ring.slots[index]
            number += rounds * ring.period
            gap = length * ((number - last) % (SUBFRAMES << carrier.numerology) if index else 1)
            begins, last, earliest = begins + gap, number, earliest + gap / CATCH_UP
            length = frame_seconds(count, self.seconds_per_slot, self.slow_start)
            start = max(begins, earliest)
            bursts = () if packed is None else self.packetiser.bursts(number, self.symbols, packed)
            for burst in bursts:
                share = max(burst.time, 0) / carrier.slot_seconds
                due = max(begins + share * length, start + share * length / CATCH_UP)
                if (wait := due - time.perf_counter()) > 1e-4:  # shorter sleeps overshoot
                    time.sleep(wait)
                self.outlet.send(burst.messages, self.to)
            now = time.perf_counter()
            earliest, self.frames = max(start, now - length), self.frames + 1
            self.most_behind = max(self.most_behind, now - begins - length)
            self._drain()
            if (self.outlet.unsent and not self.outlet.sent) or not goes_on():
                break
        self.seconds = max(time.perf_counter(), begins + length) - started
        if self.has_downlink:
            time.sleep(LINGER_SECONDS)
            self._drain()

    def _drain(self) -> None:
        with suppress(BlockingIOError):
            while self.has_downlink:
                self.outlet.socket.recv(1, socket.MSG_DONTWAIT)
                self.downlink_packets += 1
