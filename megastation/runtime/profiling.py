"""Times a device's instructions before it is given any frame, as the scoreboard needs."""

import math
from collections.abc import Sequence
from statistics import median

from megastation.devices.base import Device, Pool
from megastation.scheduler.messages import Committed, Launch, Priority, Profile
from megastation.scheduler.program import Program

ROUNDS = {"wall": 2, "modelled": 5}  # the first real round is cold; modelled ones jitter
LAUNCHES_PER_STREAM = 2
TRIPS = 21


class Profiler:
    """It works in slot 0 of one RU, whose input must be in place."""

    def __init__(self, pool: Pool, device: Device, ru: int, program: Program) -> None:
        self._pool, self._device, self._ru, self._program = pool, device, ru, program
        self._launches = 0

    def profile(self) -> Profile:
        alone = self.alone()
        # A CPU's chain claims one worker for all its time, so its share needs no measuring.
        return Profile(alone, self._crowded() if self._device.info.compute_capability else None)

    def alone(self) -> list[float]:
        """Each instruction's shortest time with the device to itself."""
        rounds = [
            [
                seconds
                for strand in self._program.strands
                for seconds in self._run(strand.start, strand.stop, 1)[0].seconds
            ]
            for _ in range(ROUNDS[self._pool.clock])
        ]
        return [min(times) for times in zip(*rounds, strict=True)]

    def round_trip(self, index: int) -> float:
        """What a launch of one instruction takes beyond that instruction's own time."""
        trips = []
        for _ in range(TRIPS):
            start = self._pool.now()
            [commit] = self._run(index, index + 1, 1)
            trips.append(self._pool.now() - start - sum(commit.seconds))
        return max(median(trips), 0.0)

    def _crowded(self) -> list[float]:
        """What one more of each instruction adds, on a device that is full of its like."""
        resources = self._device.resources(self._ru)
        kinds = resources.kinds(self._program)
        count = LAUNCHES_PER_STREAM * len(Priority) * self._device.info.streams
        added = {}
        for kind in dict.fromkeys(kinds):
            index = kinds.index(kind)
            # Like launches race for one result, so the last must be alone to leave it right.
            many, one = self._span_of(index, count), self._span_of(index, 1)
            added[kind] = max(many - one, 0.0) / (count - 1)
        return [added[kind] for kind in kinds]

    def _span_of(self, index: int, count: int) -> float:
        start = self._pool.now()
        return max(commit.time for commit in self._run(index, index + 1, count)) - start

    def _run(self, start: int, stop: int, count: int) -> Sequence[Committed]:
        """Launch these instructions `count` times, across all streams, and wait for them."""
        info = self._device.info
        for n in range(count):
            self._launches += 1
            number, (stream, priority) = -self._launches, divmod(n, len(Priority))
            place = stream % info.streams, priority
            self._device.launch(
                Launch(number, info.id, self._ru, number, 0, start, stop, *place, ())
            )
        commits: list[Committed] = []
        while len(commits) < count:
            commits += [e for e in self._pool.wait(math.inf) if isinstance(e, Committed)]
        return commits
