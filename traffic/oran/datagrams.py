"""Batches of datagrams from one socket, with one system call and one wait for the GIL."""

import ctypes
import select
import socket
import struct
import time
from functools import lru_cache
from typing import Any

import numpy as np

from megastation.traffic.fronthaul.messages import IOVEC, addresses, messages_of

_BATCH, _LARGEST, _ADDRESS_BYTES = 128, 2**16, 28


class Datagrams:
    """Reads a socket of a `Ports`. Times are the kernel's, on `perf_counter`'s clock."""

    def __init__(self, channel: socket.socket) -> None:
        self._descriptor, self._poller = channel.fileno(), select.poll()
        self._poller.register(channel, select.POLLIN)
        self._data = np.empty((_BATCH, _LARGEST), np.uint8)
        self._senders = np.zeros((_BATCH, _ADDRESS_BYTES), np.uint8)
        self._stamps = np.zeros((_BATCH, 4), np.int64)  # a cmsghdr, seconds and nanoseconds
        self._parts = np.zeros((_BATCH, 1), IOVEC)
        self._parts["base"][:, 0], self._parts["length"] = addresses(self._data), _LARGEST
        self._messages = messages_of(self._parts)
        self._messages["address"] = addresses(self._senders)
        self._messages["control"] = addresses(self._stamps)
        self._messages["address_bytes"] = _ADDRESS_BYTES
        self._messages["control_bytes"] = self._stamps[0].nbytes
        self._address = ctypes.c_void_p(self._messages.ctypes.data)
        self._recvmmsg = ctypes.CDLL(None).recvmmsg

    def receive(self, wait_ms: int) -> list[tuple[bytes, float]]:
        """The next datagrams with their times; empty if none comes within `wait_ms`."""
        if not self._poller.poll(wait_ms):
            return []
        flags, offset = int(socket.MSG_DONTWAIT), time.perf_counter() - time.time()
        count = max(self._recvmmsg(self._descriptor, self._address, _BATCH, flags, None), 0)
        data, lengths = self._data.reshape(-1).data, self._messages["length"][:count].tolist()
        return [
            (bytes(data[n * _LARGEST : n * _LARGEST + length]), stamp[2] + 1e-9 * stamp[3] + offset)
            for n, (length, stamp) in enumerate(
                zip(lengths, self._stamps[:count].tolist(), strict=True)
            )
        ]

    def sender(self, index: int) -> Any:
        """The source address of a datagram in the last batch, as `sendto` takes it."""
        return _parsed(self._senders[index].tobytes())


@lru_cache(maxsize=16)
def _parsed(address: bytes) -> Any:
    (family,), (port,) = struct.unpack_from("=H", address), struct.unpack_from("!H", address, 2)
    if family == socket.AF_INET:
        return socket.inet_ntop(family, address[4:8]), port
    return socket.inet_ntop(family, address[8:24]), port, 0, *struct.unpack_from("=I", address, 24)
