"""Packets out: a symbol at a time, and whole frames at the pace of Agora's sender."""

import socket
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.messages import (
    IOVEC,
    addresses,
    messages_of,
    recvmmsg,
    sendmmsg,
)
from megastation.traffic.fronthaul.native import address_of, entry
from megastation.traffic.fronthaul.packets import FRAME_NUMBERS, HEADER_BYTES, Fronthaul
from megastation.traffic.fronthaul.ports import Endpoint, Ports

CATCH_UP = 2  # times the pace, after a stall; one burst would overrun the receiver's deadlines
LINGER_SECONDS = 0.25  # for the last frame's downlink

_DONTWAIT = int(socket.MSG_DONTWAIT)


@entry
def _send(
    descriptors: NDArray[np.int64],
    messages: NDArray[Any],
    headers: NDArray[np.uint32],
    parts: NDArray[Any],
    number: int,
    symbol: int,
    payloads: int,
    flags: int,
) -> int:
    for antenna in range(len(messages)):
        headers[antenna, 0], headers[antenna, 1] = number, symbol
        parts[antenna, 1].base = payloads + antenna * parts[antenna, 1].length
    each, sent = len(messages) // len(descriptors), 0
    for radio in range(len(descriptors)):
        first = address_of(messages) + radio * each * messages.itemsize
        sent += max(sendmmsg(descriptors[radio], first, each, flags), 0)
    return sent


@entry
def _drain(descriptors: NDArray[np.int64], messages: NDArray[Any]) -> int:
    total = 0
    for descriptor in descriptors:
        count = len(messages)
        while count == len(messages):
            count = recvmmsg(descriptor, address_of(messages), len(messages), _DONTWAIT, 0)
            total += max(count, 0)
    return total


def _socket_address(to: Endpoint, radio: int) -> bytes:
    host, _, scope = to.host.partition("%")
    head = struct.pack("=H", to.family) + struct.pack("!H", to.port + radio)
    if to.family == socket.AF_INET:
        return head + socket.inet_pton(to.family, host) + bytes(8)
    index = socket.if_nametoindex(scope) if scope else 0
    return head + bytes(4) + socket.inet_pton(to.family, host) + struct.pack("=I", index)


class PacketSockets:
    """Sends radio i's packets from the i-th socket to the i-th port. Only the uplink may block."""

    def __init__(self, fronthaul: Fronthaul, ports: Ports, to: Endpoint, uplink: bool) -> None:
        cell = fronthaul.cell
        self.sent = self.unsent = 0
        self._flags = 0 if uplink else _DONTWAIT
        self._descriptors = np.array([each.fileno() for each in ports.sockets])
        self._headers = fronthaul.headers([0], uplink)[0]
        self._targets = np.array([list(_socket_address(to, r)) for r in fronthaul.radio_of], "u1")
        self._size = fronthaul.packet_bytes - HEADER_BYTES if uplink else 4 * cell.samples
        self._parts = np.zeros((cell.antennas, 2), IOVEC)
        self._parts["base"][:, 0] = addresses(self._headers)
        self._parts["length"] = HEADER_BYTES, self._size
        self._messages = messages_of(self._parts)
        self._messages["address"] = addresses(self._targets)
        self._messages["address_bytes"] = self._targets.shape[1]
        self._nowhere = messages_of(np.zeros((64, 0), IOVEC))
        # Load the code now, not when a symbol is due.
        _drain(self._descriptors[:0], self._nowhere)
        _send(self._descriptors[:0], self._messages[:0], self._headers, self._parts, 0, 0, 0, 0)

    def send(self, number: int, symbol: int, payloads: NDArray[Any]) -> None:
        """Send one symbol. `payloads` holds each antenna's bytes, end to end."""
        payloads, antennas = np.ascontiguousarray(payloads), len(self._messages)
        if payloads.nbytes != antennas * self._size:
            raise ValueError(f"a symbol has {antennas * self._size} bytes, not {payloads.nbytes}")
        sent = _send(
            *(self._descriptors, self._messages, self._headers, self._parts),
            *(number % FRAME_NUMBERS, symbol, payloads.ctypes.data, self._flags),
        )
        self.sent += sent
        self.unsent += antennas - sent

    def drain(self) -> int:
        """Count and discard the packets that have come to these sockets."""
        return _drain(self._descriptors, self._nowhere)


def frame_seconds(number: int, usual: float, slow_start: bool) -> float:
    """Agora's slow start gives a cold baseband 40 very slow frames, then 120 slow ones."""
    if slow_start and number < 160:
        return max(40 * usual, 0.2) if number < 40 else 15 * usual
    return usual


@dataclass
class Sender:
    """Symbol s of a frame leaves s / symbols of a frame time after the frame begins."""

    fronthaul: Fronthaul
    transmitter: PacketSockets
    frame_seconds: float
    slow_start: bool = False
    frames: int = 0  # sent so far
    seconds: float = 0.0
    most_behind: float = 0.0
    downlink_packets: int = 0

    def play(
        self, ring: Sequence[NDArray[np.uint8]], frames: int, goes_on: Callable[[], bool]
    ) -> None:
        """Frame n is `ring`'s n-th entry, cyclically. `goes_on` is asked after each."""
        cell, transmitter = self.fronthaul.cell, self.transmitter
        begins = started = earliest = last_due = time.perf_counter()
        for number in range(frames):
            length = frame_seconds(number, self.frame_seconds, self.slow_start)
            for symbol, payloads in zip(
                cell.received_symbols, ring[number % len(ring)], strict=True
            ):
                due = begins + length * symbol / len(cell.schedule)
                earliest = max(due, earliest + (due - last_due) / CATCH_UP)
                if (wait := earliest - time.perf_counter()) > 0:
                    time.sleep(wait)
                now = time.perf_counter()
                transmitter.send(number, symbol, payloads)
                # So a frame's worth of lateness is made up at once, and the rest gradually.
                earliest, last_due = max(earliest, now - length / CATCH_UP), due
                self.most_behind = max(self.most_behind, now - due)
            begins += length
            self.frames += 1
            if cell.downlink:
                self.downlink_packets += transmitter.drain()
            if not transmitter.sent or not goes_on():
                break
        self.seconds = max(time.perf_counter(), begins) - started
        if cell.downlink:
            time.sleep(LINGER_SECONDS)
            self.downlink_packets += transmitter.drain()
