"""Batches of datagrams from the radios' sockets, straight into their frames.

A socket's packets come in a steady order, so each is received at the place where the next is
expected. A wrong guess lands in a place that is still empty and unread, and is copied from there.
"""

import select
import socket
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul import sorting
from megastation.traffic.fronthaul.assembler import Assembler, Closed
from megastation.traffic.fronthaul.messages import (
    IOVEC,
    POLLFD,
    addresses,
    messages_of,
    poll,
    recvmmsg,
)
from megastation.traffic.fronthaul.native import address_of, copy, entry, load_u32, native
from megastation.traffic.fronthaul.packets import HEADER_BYTES
from megastation.traffic.fronthaul.sorting import (
    SortingTables,
    accept,
    find,
    has_room,
    locate,
    place_of,
    width_of,
)

LARGEST_BATCH = 64
MOST_READS = 4096  # in one call, so that a flood of foreign packets cannot keep it from returning
REPAIR_WITHIN_SECONDS = 0.05  # a receiver that is further behind has no time for repairs

_FLAGS = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)
_STAMP = sorting.record("length kind seconds nanoseconds")  # a cmsghdr and its timespec
_PROGRESS = sorting.record("socket count done reads_left idle direct", "time")
_SOCKET = sorting.record("number row antenna stamp")  # of its last packet
_SLOT = sorting.record("spare number row antenna", "time")  # what a message is expected to hold


class PacketBatch(NamedTuple):
    progress: NDArray[Any]
    polled: NDArray[Any]
    sockets: NDArray[Any]
    messages: NDArray[Any]
    parts: NDArray[Any]  # [message][header, payload, what a longer payload than expected has more]
    stamps: NDArray[Any]
    slots: NDArray[Any]
    follower: NDArray[np.int64]  # by antenna: the one that came next on its socket


@native
def _aim(t: SortingTables, b: PacketBatch, last: Any) -> None:
    state = t.state[0]
    number, row, antenna = last.number, last.row, last.antenna
    index, width = find(t, number), width_of(t, state.length) if state.length else 0
    for i in range(len(b.slots)):
        row += b.follower[antenna] <= antenna
        antenna = b.follower[antenna]
        if row == state.rows:
            number, row = (number + 1) & 0xFFFFFFFF, 0
            index = find(t, number)
        slot = b.slots[i]
        slot.number, slot.row, slot.antenna = number, row, antenna
        b.parts[i, 1].base, b.messages[i].control_bytes = slot.spare, b.stamps.itemsize
        b.parts[i, 1].length = width
        b.parts[i, 2].base, b.parts[i, 2].length = slot.spare + width, 4 * state.samples - width
        if index >= 0 and state.length == HEADER_BYTES + width:
            frame = t.frames[index]
            # A stray's buffer could pass to another frame in the middle of the batch.
            is_lasting = frame.status == sorting.OPEN and frame.packets >= state.enough
            if is_lasting and not t.seen[frame.buffer, row, antenna]:
                b.parts[i, 1].base = place_of(t, frame, row, antenna)


@native
def _read(t: SortingTables, b: PacketBatch, which: int, clock_offset: int) -> int:
    """Receive a batch, and move each wrong guess to its spare before any packet is taken."""
    state, last, progress = t.state[0], b.sockets[which], b.progress[0]
    _aim(t, b, last)
    count = max(recvmmsg(b.polled[which].fd, address_of(b.messages), len(b.slots), _FLAGS, 0), 0)
    for i in range(count):
        slot, header, length = b.slots[i], b.parts[i, 0].base, b.messages[i].length
        last.stamp = b.stamps[i].seconds * 10**9 + b.stamps[i].nanoseconds
        slot.time = 1e-9 * (last.stamp + clock_offset)
        progress.time = max(progress.time, slot.time)
        number, (row, antenna) = load_u32(header), locate(t, header)
        if row >= 0 and length >= HEADER_BYTES:
            b.follower[last.antenna] = antenna
            last.number, last.row, last.antenna = number, row, antenna
        if b.parts[i, 1].base == slot.spare:
            continue
        if (
            (number, row, antenna) == (slot.number, slot.row, slot.antenna)
            and length == state.length
            and slot.time - state.followed_at < sorting.QUIET_SECONDS
        ):
            progress.direct += 1
        else:
            copy(slot.spare, b.parts[i, 1].base, b.parts[i, 1].length)
            b.parts[i, 1].base = slot.spare
    return count


@native
def _rescue(t: SortingTables, b: PacketBatch) -> None:
    """Move the packets still to be taken out of frames that have ended, and will be written to."""
    for i in range(b.progress[0].done, b.progress[0].count):
        slot = b.slots[i]
        if b.parts[i, 1].base != slot.spare and find(t, slot.number) < 0:
            copy(slot.spare, b.parts[i, 1].base, b.parts[i, 1].length)
            b.parts[i, 1].base = slot.spare


@native
def _furthest_behind(b: PacketBatch) -> int:
    """The ready socket whose last packet is oldest, which keeps a backlog's frames together."""
    which = -1
    for i in range(len(b.polled)):
        if b.polled[i].revents and (which < 0 or b.sockets[i].stamp < b.sockets[which].stamp):
            which = i
    return which


@entry
def _receive(t: SortingTables, b: PacketBatch, clock_offset: int, wait_ms: int) -> None:
    progress = b.progress[0]
    progress.idle = 0
    for _ in range(MOST_READS):
        while progress.done < progress.count:
            if not has_room(t):
                _rescue(t, b)
                return
            i = progress.done
            header, payload = b.parts[i, 0].base, b.parts[i, 1].base
            length = b.messages[i].length
            accept(t, progress.socket, header, payload, length, length, b.slots[i].time)
            progress.done += 1
        if t.state[0].events:
            return
        which = _furthest_behind(b)
        if progress.reads_left <= 0 or which < 0:
            progress.reads_left = poll(address_of(b.polled), len(b.polled), wait_ms)
            if progress.reads_left <= 0:
                progress.idle = progress.reads_left == 0
                return
            # A slow trickle of packets must not keep the caller from its timers.
            wait_ms = max(wait_ms - 1, 0)
            continue
        progress.reads_left -= 1
        progress.socket, progress.done = which, 0
        progress.count = _read(t, b, which, clock_offset)
        if progress.count < len(b.slots):
            b.polled[which].revents = 0


def _clock_offset() -> int:
    """Nanoseconds from the time of day, in which the kernel stamps, to `perf_counter`."""
    # A pause between two readings can only make it too low.
    return max(time.perf_counter_ns() - time.time_ns() for _ in range(2))


class PacketReceiver:
    """Reads the sockets of a `Ports`. Times are the kernel's, on `perf_counter`'s clock."""

    def __init__(self, sockets: Sequence[socket.socket], assembler: Assembler) -> None:
        self.assembler, cell = assembler, assembler.fronthaul.cell
        # No more than a frame at a time, or one socket would run far ahead of the rest.
        size = min(len(cell.received_symbols) * cell.antennas // len(sockets), LARGEST_BATCH)
        self._headers = np.zeros((size, HEADER_BYTES), np.uint8)
        self._spares = np.zeros((size, 4 * cell.samples), np.uint8)
        parts = np.zeros((size, 3), IOVEC)
        parts["base"][:, 0] = addresses(self._headers)
        parts["length"][:, 0] = HEADER_BYTES
        batch = self._batch = PacketBatch(
            progress=np.zeros(1, _PROGRESS),
            polled=np.array([(each.fileno(), select.POLLIN, 0) for each in sockets], POLLFD),
            sockets=np.zeros(len(sockets), _SOCKET),
            messages=messages_of(parts),
            parts=parts,
            stamps=np.zeros(size, _STAMP),
            slots=np.zeros(size, _SLOT),
            follower=np.arange(cell.antennas),
        )
        batch.messages["control"] = addresses(batch.stamps)
        batch.slots["spare"] = addresses(self._spares)
        self._progress = batch.progress[0]
        self.read_until = 0.0  # every packet from before this time has been read
        _receive(assembler.tables, batch._replace(polled=batch.polled[:0]), 0, 0)  # load it

    @property
    def direct(self) -> int:
        """Packets that needed no copy."""
        return int(self._progress["direct"])

    def receive(self, wait_ms: int) -> list[Closed]:
        """Return when a symbol closes, the buffers run out, or no packet comes for that long."""
        assembler, started = self.assembler, time.perf_counter()
        assembler.reclaim()
        _receive(assembler.tables, self._batch, _clock_offset(), wait_ms)
        is_idle = bool(self._progress["idle"])
        self.read_until = started if is_idle else float(self._progress["time"])
        closed = assembler.collect(started - self.read_until < REPAIR_WITHIN_SECONDS)
        if is_idle and assembler.state["length"]:
            silent_at = float(assembler.state["followed_at"]) + sorting.SILENCE_SECONDS
            if started >= silent_at:
                assembler.end_all(silent_at)
                closed += assembler.collect()
        return closed

    def flush(self) -> list[Closed]:
        """Close the open frames, when no more will be received."""
        self.assembler.end_all(self.read_until)
        return self.assembler.collect()
