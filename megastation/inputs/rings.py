"""Inputs that follow a timetable: modelled frames, generated ones, and Agora's data files."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.host import usable_cores
from megastation.inputs.base import Input, frame_bytes
from megastation.inputs.feeds import Timetable, feed_for
from megastation.runtime.feed import Feed
from megastation.settings.run import PathName
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame
from megastation.traffic.standards import generator_of
from megastation.workloads.cell import CellStation

DEFAULT_FRAMES = 100
DEFAULT_SNR_DB = 25.0
RING_FRAMES = 17
RING_BYTES = 256 * 2**20  # for one RU; a ring of huge frames is shorter
ALL_RINGS_BYTES = 2**30


def ring_length(entry_bytes: int, slots: int, rus: int, frames: int) -> int:
    """Coprime with the slot count, so that a slot's stale output is never the right one."""
    room = min(RING_BYTES, ALL_RINGS_BYTES // rus) // entry_bytes
    wanted = max(min(RING_FRAMES, room), 2)
    lengths = [*range(wanted, 1, -1), *range(wanted + 1, slots + 2)]
    return min(frames, next(n for n in lengths if math.gcd(n, slots) == 1))


class Timetabled(Input):
    """Frames without samples, for a model. Its subclasses fill each RU's ring."""

    frames: int

    def __init__(self, rus: Sequence[RadioUnitSpec], frames: int | None) -> None:
        self._rus, self.frames = rus, frames or DEFAULT_FRAMES
        self.rings: list[Sequence[Frame]] = []
        self.timetables: list[Timetable] = []

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        self.timetables = [
            Timetable(station.workload.program, range(self.frames), ru.offset, ru.load)
            for station, ru in zip(stations, self._rus, strict=True)
        ]

    def start(self, pool: Pool, realtime: bool, burst: bool) -> Feed:
        return feed_for(self.timetables, realtime, burst)

    def frame(self, ru: int, number: int) -> Frame | None:
        return self.rings[ru][number % len(self.rings[ru])] if self.rings else None


class Generated(Timetabled):
    """Each RU's distinct frames are made before the clock starts."""

    def __init__(
        self,
        rus: Sequence[RadioUnitSpec],
        frames: int | None,
        snr_db: float | None,
        channel: PathName | None,
        seed: int,
    ) -> None:
        super().__init__(rus, frames)
        self.snr_db = DEFAULT_SNR_DB if snr_db is None else float(snr_db)
        self.channel = channel  # None for each cell's default
        self.seed = seed

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        super().prepare(stations, spec)
        with ThreadPoolExecutor(usable_cores()) as threads:
            for ru, station in enumerate(stations):
                cell = station.workload.cell
                generator = generator_of(cell, self.snr_db, self.channel, self.seed, ru)
                first = generator.frame(0)
                size = frame_bytes(cell) + (0 if first.channel is None else first.channel.nbytes)
                length = ring_length(size, station.unit.slots, len(stations), self.frames)
                rest = threads.map(generator.frame, range(1, length))
                self.rings.append([spec.share(first), *map(spec.share, rest)])


class Fresh(Generated):
    """Every frame is drawn anew, while the clock runs. It serves error rates, not timing."""

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        Timetabled.prepare(self, stations, spec)
        self.rings = [()] * len(stations)
        self._generators = [
            generator_of(station.workload.cell, self.snr_db, self.channel, self.seed, ru)
            for ru, station in enumerate(stations)
        ]

    def frame(self, ru: int, number: int) -> Frame:
        return self._generators[ru].frame(number)


class Recorded(Timetabled):
    """A short recording is read before the clock starts, and a long one frame by frame."""

    def __init__(
        self, rus: Sequence[RadioUnitSpec], frames: int | None, recording: Sequence[Frame]
    ) -> None:
        super().__init__(rus, frames or len(recording))
        self._recording = recording

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        super().prepare(stations, spec)
        ring, used = self._recording, min(len(self._recording), self.frames)
        if used * frame_bytes(stations[0].workload.cell) <= RING_BYTES:
            ring = [spec.share(ring[index]) for index in range(used)]
        self.rings = [ring] * len(stations)
