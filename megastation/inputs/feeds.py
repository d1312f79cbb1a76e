"""When frames are offered: at air time, or as fast as slots come free."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat

from megastation.runtime.feed import Arrival, Feed, FreeSlots
from megastation.scheduler.messages import FrameOffered, Pace
from megastation.scheduler.program import Program
from megastation.settings.load import LoadPattern

MOST_LEAD = 8  # frames by which one RU may run ahead of the slowest


@dataclass(frozen=True)
class Timetable:
    """Which of one RU's frames carry traffic, and when each is on the air."""

    program: Program
    numbers: Sequence[int]
    offset: float = 0.0
    load: LoadPattern = field(default_factory=LoadPattern)
    ru: int = 0  # each draws its own random load

    def count(self) -> int | None:
        """How many frames are in use, or None where counting would take long."""
        if not self.load.steps:
            return len(self.numbers)
        return sum(1 for _ in self) if len(self.numbers) < 10**5 else None

    def __iter__(self) -> Iterator[tuple[int, float]]:
        """The number and air time of each frame in use."""
        offset, seconds = self.offset, self.program.frame_seconds
        in_use = self.load.in_use(self.ru, offset, seconds) if self.load.steps else repeat(True)
        for count, number in compress(enumerate(self.numbers), in_use):
            yield number, offset + count * seconds


class AirFeed:
    """Each frame comes at its air time, whether or not there is room for it."""

    origin = 0.0

    def __init__(self, timetables: Sequence[Timetable]) -> None:
        self._frames = [iter(table) for table in timetables]
        self._to_come = [math.inf] * len(timetables)
        self._upcoming: list[tuple[float, int, int]] = []  # a heap of each RU's next frame
        self._stopped = False
        for ru in range(len(timetables)):
            self._advance(ru)

    def _advance(self, ru: int) -> None:
        number, time = next(self._frames[ru], (None, math.inf))
        self._to_come[ru] = math.inf if number is None else number
        if number is not None:
            heapq.heappush(self._upcoming, (time, ru, number))

    @property
    def has_ended(self) -> bool:
        return self._stopped or not self._upcoming

    def next_time(self, free_slots: FreeSlots) -> float:
        return math.inf if self.has_ended else self._upcoming[0][0]

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        while self._upcoming and self._upcoming[0][0] <= now:
            time, ru, number = heapq.heappop(self._upcoming)
            arrivals.append(FrameOffered(ru, number, time, Pace.ON_AIR))
            self._advance(ru)
        return arrivals

    def first_to_come(self, ru: int) -> float:
        return self._to_come[ru]

    def stop(self) -> None:
        self._stopped = True


class SlotFeed:
    """A whole frame comes as soon as its RU has a free slot; if `paced`, not before air time."""

    origin = 0.0

    def __init__(self, timetables: Sequence[Timetable], paced: bool) -> None:
        self._paced, self._stopped = paced, False
        self._frames = [iter(table) for table in timetables]
        self._next: dict[int, tuple[int, float]] = {}  # by RU, while it has frames left
        for ru in range(len(timetables)):
            self._advance(ru)

    def _advance(self, ru: int) -> None:
        if upcoming := next(self._frames[ru], None):
            self._next[ru] = upcoming if self._paced else (upcoming[0], 0.0)
        else:
            self._next.pop(ru, None)

    @property
    def has_ended(self) -> bool:
        return self._stopped or not self._next

    def next_time(self, free_slots: FreeSlots) -> float:
        if self._stopped:
            return math.inf
        return min([time for _, _, time in self._candidates(free_slots)], default=math.inf)

    def _candidates(self, free_slots: FreeSlots) -> list[tuple[int, int, float]]:
        """The RU, number and time of each next frame that has a free slot.

        Result rows are written in order, so an RU that ran far ahead would pile its results up.
        """
        found = [(ru, *upcoming) for ru, upcoming in self._next.items() if free_slots(ru)]
        if len(self._next) > 1 and found and not self._paced:
            limit = min(self._next.values())[0] + MOST_LEAD
            return [each for each in found if each[1] <= limit]
        return found

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        """Offer at most one frame from each RU, so that they take turns."""
        arrivals: list[Arrival] = []
        for ru, number, time in self._candidates(free_slots):
            if time <= now:
                arrivals.append(FrameOffered(ru, number, now, Pace.WHOLE))
                self._advance(ru)
        return arrivals

    def first_to_come(self, ru: int) -> float:
        return self._next[ru][0] if ru in self._next else math.inf

    def stop(self) -> None:
        self._stopped = True


def feed_for(timetables: Sequence[Timetable], realtime: bool, burst: bool = False) -> Feed:
    return AirFeed(timetables) if realtime and not burst else SlotFeed(timetables, paced=realtime)
