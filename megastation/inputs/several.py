"""RUs that have inputs of their own, as one input."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from megastation.devices.base import Pool, PoolSpec
from megastation.inputs.base import Input, Receipt
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.scales import Scales
from megastation.traffic.frames import Frame
from megastation.workloads.cell import CellStation


class Part(NamedTuple):
    input: Input
    rus: Sequence[int]  # the run's numbers for those that the input counts from 0
    source: Hashable  # the same for parts that read the same frames
    follows: bool = False  # it has no end of its own, and stops when the others have ended

    def free(self, free_slots: FreeSlots) -> FreeSlots:
        return lambda ru: free_slots(self.rus[ru])


class Several(Input):
    """Each part keeps its own time and its own frame numbers."""

    numbers_are_shared = False

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__()
        self._parts = parts
        self._places = {ru: (part, own) for part in parts for own, ru in enumerate(part.rus)}
        self._followers = [part.input for part in parts if part.follows]
        self.is_live = any(part.input.is_live for part in parts)

    def of(self, ru: int) -> Input:
        return self._places[ru][0].input

    def _at(self, ru: int) -> tuple[Input, int]:
        part, own = self._places[ru]
        return part.input, own

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        self._stations = stations
        for part in self._parts:
            part.input.prepare([stations[ru] for ru in part.rus], spec)
            self.traffic = self.traffic or part.input.traffic
            self.wants_feedback |= part.input.wants_feedback

    def count(self) -> int | None:
        counts = [part.input.count() for part in self._parts]
        return None if None in counts else sum(filter(None, counts))

    def cycle(self, ru: int) -> int:
        input, own = self._at(ru)
        return input.cycle(own)

    def example(self, ru: int) -> Frame | None:
        input, own = self._at(ru)
        return input.example(own)

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        """In real time, an RU that is not held to its deadline gets whole frames at air time."""
        for part in self._parts:
            waits = realtime and not self._stations[part.rus[0]].unit.realtime
            part.input.start(pool, realtime, burst or waits)
            self.origin = min(self.origin, part.input.origin)

    @property
    def has_ended(self) -> bool:
        return all(part.input.has_ended for part in self._parts)

    def next_time(self, free_slots: FreeSlots) -> float:
        if self._followers and all(part.follows or part.input.has_ended for part in self._parts):
            while self._followers:
                self._followers.pop().stop()
        return min(part.input.next_time(part.free(free_slots)) for part in self._parts)

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for part in self._parts:
            if part.input.next_time(free := part.free(free_slots)) <= now:
                for arrival in part.input._arrivals(now, free):
                    arrival.ru = part.rus[arrival.ru]
                    arrivals.append(arrival)
                self.origin = min(self.origin, part.input.origin)
        return arrivals

    def scales(self, ru: int, number: int) -> Scales | None:
        input, own = self._at(ru)
        return input.scales(own, number)

    def frame(self, ru: int, number: int) -> Frame | None:
        input, own = self._at(ru)
        return input.frame(own, number)

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        part, own = self._places[ru]
        receipt = part.input.completed(own, number, output)
        if receipt.identity is None:
            return receipt
        return receipt._replace(identity=(part.source, receipt.identity))

    def dropped(self, ru: int, number: int) -> None:
        input, own = self._at(ru)
        input.dropped(own, number)

    def feedback(
        self, ru: int, number: int, direction: str, results: Mapping[int, tuple[bool, float | None]]
    ) -> None:
        input, own = self._at(ru)
        input.feedback(own, number, direction, results)

    def first_to_come(self, ru: int) -> float:
        input, own = self._at(ru)
        return input.first_to_come(own)

    def release(self, ru: int, number: int) -> None:
        input, own = self._at(ru)
        input.release(own, number)

    def stop(self) -> None:
        for part in self._parts:
            part.input.stop()

    def counters(self) -> dict[str, Any] | None:
        return _sum(part.input.counters() for part in self._parts)

    def harq(self) -> dict[str, int] | None:
        return _sum(part.input.harq() for part in self._parts)

    def notes(self) -> list[str]:
        """A note that several RUs have is given once."""
        owners: dict[str, list[int]] = {}
        for part in self._parts:
            for note in part.input.notes():
                owners.setdefault(note, []).extend(part.rus)
        return [f"RU {', '.join(map(str, sorted(rus)))}: {note}" for note, rus in owners.items()]

    def close(self) -> None:
        with ExitStack() as stack:
            for part in self._parts:
                stack.callback(part.input.close)


def _sum(tables: Iterable[Mapping[str, int] | None]) -> dict[str, int] | None:
    totals = Counter[str]()
    for table in filter(None, tables):
        totals.update(table)
    return dict(totals) or None
