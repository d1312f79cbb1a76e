"""The relay proper: a bounded queue of decoded bytes, cut into new blocks for the access link."""

from collections import Counter, deque
from dataclasses import replace
from typing import NamedTuple

from megastation.apps.relay.formats import BACKHAUL
from megastation.apps.relay.link import LinkCounts, RelayHop, bit_errors


class Fragment(NamedTuple):
    """A part of a backhaul block. Only `data` is sent; the rest is for counting errors."""

    data: bytes
    truth: bytes
    block: int
    block_bytes: int

    def cut(self, part: slice) -> "Fragment":
        return self._replace(data=self.data[part], truth=self.truth[part])


class Forwarder:
    def __init__(self, access: RelayHop[list[Fragment]], blocks: int, forward_failed: bool) -> None:
        """The queue holds `blocks` of the backhaul's blocks."""
        self.access, self._forward_failed = access, forward_failed
        self.capacity = blocks * BACKHAUL.channel.payload_bytes
        self._queue: deque[Fragment] = deque()
        self.queued = self.most_queued = self.accepted = 0  # bytes
        fates = "forwarded", "forwarded_failed", "dropped_failed", "dropped_overflow"
        self.fates = dict.fromkeys(fates, 0)
        self._tally = LinkCounts()
        # correct bytes so far, for each block that is on its way
        self._arrived: Counter[int] = Counter()
        self._whole = 0

    @property
    def is_idle(self) -> bool:
        return not (self._queue or self.access.in_flight)

    @property
    def end_to_end(self) -> LinkCounts:
        """The counts by the base station's blocks. One is right if all of it reached the user."""
        errors, slots = self._tally.blocks - self._whole, self.access.tally.slots
        return replace(self._tally, block_errors=errors, slots=slots)

    def offer(self, payload: bytes | None, good: bool, truth: bytes) -> None:
        """Queue one of the backhaul's blocks. `payload` is None if its DCI was missed."""
        self._tally.blocks += 1
        if payload is None or not (good or self._forward_failed):
            self.fates["dropped_failed"] += 1
        elif self.queued + len(payload) > self.capacity:
            self.fates["dropped_overflow"] += 1
        else:
            self.fates["forwarded" if good else "forwarded_failed"] += 1
            self._queue.append(Fragment(payload, truth, self._tally.blocks, len(payload)))
            self.queued += len(payload)
            self.accepted += len(payload)
            self.most_queued = max(self.most_queued, self.queued)

    def run_millisecond(self, flush: bool) -> bytes:
        """Run the access link for 1 ms, and return what the user decodes.

        A block that is not full is sent only with `flush`.
        """
        access, delivered = self.access, b""
        size = access.format.channel.payload_bytes
        for _ in range(1 << access.format.carrier.numerology):
            block = None
            if access.has_room and self.queued >= (1 if flush else size):
                pieces = self._take(size)
                block = b"".join(piece.data for piece in pieces).ljust(size, b"\0"), pieces
            for pieces, heard in access.step(block):
                if heard:
                    self._count(pieces, heard.payload, heard.good)
                    delivered += heard.payload * heard.good
        return delivered

    def _take(self, size: int) -> list[Fragment]:
        pieces = []
        while size and self._queue:
            piece = self._queue.popleft()
            if len(piece.data) > size:
                self._queue.appendleft(piece.cut(slice(size, None)))
            pieces.append(piece := piece.cut(slice(size)))
            size, self.queued = size - len(piece.data), self.queued - len(piece.data)
        return pieces

    def _count(self, pieces: list[Fragment], payload: bytes, good: bool) -> None:
        truth = b"".join(piece.truth for piece in pieces)
        errors = bit_errors(truth, payload[: len(truth)])
        self._tally.bits += 8 * len(truth)
        self._tally.bit_errors += errors
        self._tally.good_bits += 8 * len(truth) * (good and not errors)
        for earlier in [block for block in self._arrived if block < pieces[0].block]:
            del self._arrived[earlier]
        for piece in pieces:
            right, payload = payload.startswith(piece.truth), payload[len(piece.truth) :]
            self._arrived[piece.block] += len(piece.truth) * (good and right)
            self._whole += self._arrived[piece.block] == piece.block_bytes
