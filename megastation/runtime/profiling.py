"""Times a device's instructions before it is given any frame, as the scoreboard needs."""

import math
from statistics import median

from megastation.devices.base import Device, Pool
from megastation.scheduler.messages import Profile
from megastation.scheduler.records import PRIORITIES, TRIAL_ROUND

ROUNDS = {"wall": 2, "modelled": 5}  # the first real round is cold; modelled ones jitter
LAUNCHES_PER_STREAM = 2
TRIPS = 21


class Profiler:
    """Times one RU's instructions on a device that has no frames.

    It uses the RU's slot 0, whose input must have been staged.
    """

    def __init__(self, pool: Pool, device: Device, ru: int) -> None:
        tables = pool.tables
        self._pool, self._device, self._ru, self._program = (
            pool,
            device,
            ru,
            tables.units[ru].program,
        )
        self._slot, self._executor = tables.first_slot[ru], tables.executors[device.info.id]
        self._first = tables.frames[self._slot].first
        self._on_device = tables.shared.on_device[
            self._slot * tables.shape.devices + device.info.id
        ]
        tables.describe(device.info)

    def profile(self) -> Profile:
        alone = self.alone()
        # A CPU's chain claims one worker for all its time, so its share needs no measuring.
        return Profile(alone, self._crowded() if self._device.info.compute_capability else None)

    def alone(self) -> list[float]:
        """Each instruction's shortest time with the device to itself."""
        rounds = []
        for _ in range(ROUNDS[self._pool.clock]):
            for strand in self._program.strands:
                self._try(strand.start, strand.stop, 1)
            rounds.append([self._seconds(index) for index in range(len(self._program))])
        return [min(times) for times in zip(*rounds, strict=True)]

    def round_trip(self, index: int) -> float:
        """What a launch of one instruction takes beyond that instruction's own time."""
        trips = [self._try(index, index + 1, 1) - self._seconds(index) for _ in range(TRIPS)]
        return max(median(trips), 0.0)

    def _crowded(self) -> list[float]:
        """What one more of each instruction adds, on a device that is full of its like."""
        kinds = self._device.resources(self._ru).kinds(self._program)
        count = LAUNCHES_PER_STREAM * PRIORITIES * self._device.info.streams
        added = {}
        for kind in dict.fromkeys(kinds):
            index = kinds.index(kind)
            # Like launches race for one result, so the last must be alone to leave it right.
            many, one = self._try(index, index + 1, count), self._try(index, index + 1, 1)
            added[kind] = max(many - one, 0.0) / (count - 1)
        return [added[kind] for kind in kinds]

    def _seconds(self, index: int) -> float:
        return self._executor.shared.status[self._first + index].seconds

    def _try(self, start: int, stop: int, count: int) -> float:
        """Run these instructions `count` times at once. Return how long all of that took."""
        row, on_device, began = self._executor.device, self._on_device, self._pool.now()
        row.trial_start, row.trial_stop, row.trials = self._first + start, self._first + stop, count
        on_device.ordered, row.planned = on_device.ordered + 1, row.planned + 1
        self._device.send(self._slot, TRIAL_ROUND)
        while on_device.answered != on_device.ordered:
            self._pool.wait(math.inf)
        return self._executor.progress.heard_at - began
