"""Inputs that follow a timetable: modelled frames, generated ones, and recordings.

A *ring* is a list of frames that is made before the run, and offered round and round.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.host import usable_cores
from megastation.inputs.base import Input, Receipt, Traffic, frame_bytes
from megastation.inputs.feeds import Timetable, feed_for
from megastation.inputs.pinning import Pinning
from megastation.inputs.read_ahead import FRAMES_AHEAD, ReadAhead
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import CellHostRu

DEFAULT_FRAMES = 100
DEFAULT_SNR_DB = 25.0
RING_FRAMES = 17
RING_BYTES = 256 * 2**20  # for one RU; a ring of huge frames is shorter
ALL_RINGS_BYTES = 2**30


def ring_length(entry_bytes: int, slots: int, rus: int, frames: int) -> int:
    """How many frames a ring has, given their size.

    The length is coprime with the slot count. So consecutive frames in one slot differ, and a stale
    output cannot pass for the right one.
    """
    room = min(RING_BYTES, ALL_RINGS_BYTES // rus) // entry_bytes
    wanted = max(min(RING_FRAMES, room), 2)
    lengths = [*range(wanted, 1, -1), *range(wanted + 1, slots + 2)]
    return min(frames, next(n for n in lengths if math.gcd(n, slots) == 1))


class Timetabled(Input):
    """Frames without samples, for a model. A subclass fills `_rings`, or calls `_read_ahead`."""

    frames: int

    def __init__(self, rus: Sequence[RadioUnitSpec], frames: int | None) -> None:
        super().__init__()
        self._rus, self.frames, self.origin = rus, frames or DEFAULT_FRAMES, 0.0
        self._numbers: Sequence[int] = range(self.frames)
        self._rings: list[Sequence[Frame]] = []
        self._ahead: ReadAhead | None = None

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        self._timetables = [
            Timetable(host_ru.workload.program, self._numbers, ru.offset, ru.load, index)
            for index, (host_ru, ru) in enumerate(zip(host_rus, self._rus, strict=True))
        ]

    def _read_ahead(
        self,
        host_rus: Sequence[CellHostRu],
        spec: PoolSpec,
        order: Callable[[int, int], Callable[[], Frame]],
    ) -> None:
        pins = [Pinning(spec, host_ru) for host_ru in host_rus]
        self._ahead = ReadAhead(
            self._timetables, lambda ru, n: partial(pins[ru].pinned, order(ru, n))
        )

    def count(self) -> int | None:
        counts = [timetable.count() for timetable in self._timetables]
        return None if None in counts else sum(filter(None, counts))

    def example(self, ru: int) -> Frame | None:
        return self._rings[ru][0] if self._rings else None

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        self.pace = feed_for(self._timetables, realtime, burst)

    @property
    def has_ended(self) -> bool:
        return self.pace.has_ended

    def next_time(self, free_slots: FreeSlots) -> float:
        return self.pace.next_time(free_slots)

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        return self.pace.take(now, free_slots)

    def frame(self, ru: int, number: int) -> Frame | None:
        if self._ahead:
            return self._ahead.take(ru, number)
        return self._rings[ru][self._entry(ru, number)] if self._rings else None

    def _entry(self, ru: int, number: int) -> int:
        return number % len(self._rings[ru])

    def first_to_come(self, ru: int) -> float:
        return self.pace.first_to_come(ru)

    def stop(self) -> None:
        self.pace.stop()

    def close(self) -> None:
        if self._ahead:
            self._ahead.close()


class Generated(Timetabled):
    """Repeats a ring of generated frames for each RU, made before the clock starts."""

    traffic: Traffic

    def __init__(self, rus: Sequence[RadioUnitSpec], frames: int | None, traffic: Traffic) -> None:
        super().__init__(rus, frames)
        self.traffic = traffic

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        super().prepare(host_rus, spec)
        with ThreadPoolExecutor(usable_cores()) as threads:
            for ru, host_ru in enumerate(host_rus):
                cell = host_ru.workload.cell
                generator = self.traffic.generator(cell, ru)
                first = generator.frame(0)
                size = frame_bytes(cell) + (0 if first.channel is None else first.channel.nbytes)
                length = ring_length(size, host_ru.unit.slots, len(host_rus), self.frames)
                rest = threads.map(generator.frame, range(1, length))
                self._rings.append([spec.share(first), *map(spec.share, rest)])

    def cycle(self, ru: int) -> int:
        return len(self._rings[ru])

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        return Receipt((ru, number % len(self._rings[ru])))


class Fresh(Timetabled):
    """Draws every frame anew while the clock runs, which suits error rates but not timing."""

    traffic: Traffic
    continuous = False  # a moving channel's frames are unrelated, so that each is new evidence

    def __init__(self, rus: Sequence[RadioUnitSpec], frames: int | None, traffic: Traffic) -> None:
        super().__init__(rus, frames)
        self.traffic = traffic

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        super().prepare(host_rus, spec)
        self._generators = [
            self.traffic.generator(host_ru.workload.cell, ru, self.continuous)
            for ru, host_ru in enumerate(host_rus)
        ]
        self._read_ahead(host_rus, spec, self._order)

    def _order(self, ru: int, number: int) -> Callable[[], Frame]:
        return partial(self._generators[ru].frame, number)

    def example(self, ru: int) -> Frame:
        return self._generators[ru].frame(0)


def _check_pilots(cell: AnyCell, recording: Sequence[Frame]) -> None:
    """Refuse a recording whose pilots do not match the cell, if beams are formed from them.

    No figure would show wrong beams, as a recording has no simulated users to hear them.
    """
    if isinstance(cell, NrCell) and cell.sends and isinstance(first := recording[0], Slot):
        mismatch = pilot_mismatch(cell, first.iq, first.number)
        if mismatch:
            raise ValueError(f"no beams can be formed from the input's first slot, as {mismatch}")


class Recorded(Timetabled):
    """A short recording is read before the clock starts, and a long one frame by frame."""

    def __init__(
        self, rus: Sequence[RadioUnitSpec], frames: int | None, recording: Sequence[Frame]
    ) -> None:
        super().__init__(rus, frames or len(recording))
        self._recording = recording
        self._repeats = len(rus) > 1 or self.frames > len(recording)

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        super().prepare(host_rus, spec)
        recording, used = self._recording, min(len(self._recording), self.frames)
        _check_pilots(host_rus[0].workload.cell, recording)
        if used * frame_bytes(host_rus[0].workload.cell) <= RING_BYTES:
            self._rings = [[spec.share(recording[index]) for index in range(used)]] * len(host_rus)
            return
        read = lru_cache(FRAMES_AHEAD)(lambda entry: recording[entry])  # RUs ask for it in turn
        self._rings = [[read(0)]] * len(host_rus)  # as the example
        self._read_ahead(host_rus, spec, lambda ru, n: partial(read, self._entry(ru, n)))

    def _entry(self, ru: int, number: int) -> int:
        return number % len(self._recording)

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        return Receipt(self._entry(ru, number) if self._repeats else None)
