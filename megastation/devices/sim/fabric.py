"""PCIe: links that carry one transfer after another, and the copy engines that feed them."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from megastation.devices.sim.timeline import Timeline

T = TypeVar("T")


class OneWayLink:
    """One direction of one link."""

    __slots__ = ("bytes_per_second", "carried", "free_at")

    def __init__(self, bytes_per_second: float) -> None:
        self.bytes_per_second, self.free_at, self.carried = bytes_per_second, 0.0, 0

    def carry(self, now: float, size: int) -> float:
        """Queue a transfer behind those already booked, and return when it ends."""
        start = now if now > self.free_at else self.free_at
        self.free_at = start + size / self.bytes_per_second
        self.carried += size
        return self.free_at


class CopyEngine(Generic[T]):
    """Moves one transfer at a time, first come first served, whatever the streams' priorities.

    A transfer crosses the GPU's own link and a far one, and ends once both have carried it.
    Engines that share a link therefore take turns on it, transfer by transfer.
    """

    def __init__(
        self, timeline: Timeline, link: OneWayLink, done: Callable[[float, T], None]
    ) -> None:
        self._at, self._link, self._done = timeline.at, link, done
        self._queue: deque[tuple[int, OneWayLink, float, T]] = deque()  # the first is moving

    def move(self, now: float, size: int, far: OneWayLink, least_seconds: float, owner: T) -> None:
        self._queue.append((size, far, least_seconds, owner))
        if len(self._queue) == 1:
            self._begin(now)

    def _begin(self, now: float) -> None:
        size, far, least_seconds, owner = self._queue[0]
        end = max(self._link.carry(now, size), far.carry(now, size), now + least_seconds)
        self._at(end, self._end, owner)

    def _end(self, now: float, owner: T) -> None:
        self._queue.popleft()
        if self._queue:
            self._begin(now)
        self._done(now, owner)
