"""Combines the inputs of RUs that have different sources into one input."""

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
from megastation.workloads.cell import CellHostRu


class Member(NamedTuple):
    """One of the inputs, and the RUs that it serves."""

    input: Input
    rus: Sequence[int]  # the run's number for each of the input's RUs
    source: Hashable  # equal for members that read the same frames
    follows: bool = False  # it has no end of its own, and stops when the others have ended

    def free(self, free_slots: FreeSlots) -> FreeSlots:
        return lambda ru: free_slots(self.rus[ru])


class Several(Input):
    """Passes each call to the RU's own input, which keeps its own time and frame numbers."""

    numbers_are_shared = False

    def __init__(self, members: Sequence[Member]) -> None:
        super().__init__()
        self._members = members
        self._places = {
            ru: (member, own) for member in members for own, ru in enumerate(member.rus)
        }
        self._followers = [member.input for member in members if member.follows]
        self.is_live = any(member.input.is_live for member in members)

    def of(self, ru: int) -> Input:
        return self._places[ru][0].input

    def _at(self, ru: int) -> tuple[Input, int]:
        member, own = self._places[ru]
        return member.input, own

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        self._host_rus = host_rus
        for member in self._members:
            member.input.prepare([host_rus[ru] for ru in member.rus], spec)
            self.traffic = self.traffic or member.input.traffic
            self.wants_feedback |= member.input.wants_feedback

    def count(self) -> int | None:
        counts = [member.input.count() for member in self._members]
        return None if None in counts else sum(filter(None, counts))

    def cycle(self, ru: int) -> int:
        input, own = self._at(ru)
        return input.cycle(own)

    def example(self, ru: int) -> Frame | None:
        input, own = self._at(ru)
        return input.example(own)

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        """In real time, an RU that is not held to its deadline gets whole frames at air time."""
        for member in self._members:
            waits = realtime and not self._host_rus[member.rus[0]].unit.realtime
            member.input.start(pool, realtime, burst or waits)
            self.origin = min(self.origin, member.input.origin)

    @property
    def has_ended(self) -> bool:
        return all(member.input.has_ended for member in self._members)

    def next_time(self, free_slots: FreeSlots) -> float:
        if self._followers and all(
            member.follows or member.input.has_ended for member in self._members
        ):
            while self._followers:
                self._followers.pop().stop()
        return min(member.input.next_time(member.free(free_slots)) for member in self._members)

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for member in self._members:
            if member.input.next_time(free := member.free(free_slots)) <= now:
                for arrival in member.input._arrivals(now, free):
                    arrival.ru = member.rus[arrival.ru]
                    arrivals.append(arrival)
                self.origin = min(self.origin, member.input.origin)
        return arrivals

    def scales(self, ru: int, number: int) -> Scales | None:
        input, own = self._at(ru)
        return input.scales(own, number)

    def frame(self, ru: int, number: int) -> Frame | None:
        input, own = self._at(ru)
        return input.frame(own, number)

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        member, own = self._places[ru]
        receipt = member.input.completed(own, number, output)
        if receipt.identity is None:
            return receipt
        return receipt._replace(identity=(member.source, receipt.identity))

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
        for member in self._members:
            member.input.stop()

    def counters(self) -> dict[str, Any] | None:
        return _sum(member.input.counters() for member in self._members)

    def harq(self) -> dict[str, int] | None:
        return _sum(member.input.harq() for member in self._members)

    def notes(self) -> list[str]:
        """The members' notes, each given once with the RUs that have it."""
        owners: dict[str, list[int]] = {}
        for member in self._members:
            for note in member.input.notes():
                owners.setdefault(note, []).extend(member.rus)
        return [f"RU {', '.join(map(str, sorted(rus)))}: {note}" for note, rus in owners.items()]

    def close(self) -> None:
        with ExitStack() as stack:
            for member in self._members:
                stack.callback(member.input.close)


def _sum(tables: Iterable[Mapping[str, int] | None]) -> dict[str, int] | None:
    totals = Counter[str]()
    for table in filter(None, tables):
        totals.update(table)
    return dict(totals) or None
