"""What live and captured packets share: the way from closed symbols to the runtime."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Input, check_memory
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival
from megastation.scheduler.messages import FrameOffered, SymbolsArrived
from megastation.settings.run import PathName, Settings
from megastation.traffic.cells import CellConfig
from megastation.traffic.frames import Frame
from megastation.traffic.fronthaul.assembler import FEWEST_BUFFERS, Assembler, Assembly, Closed
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.generator import Generator
from megastation.traffic.truth import Truth
from megastation.workloads.cell import CellStation

LONGEST_SILENCE = 5.0  # seconds; it ends a live run, and a capture's longer gaps are cut to it


class PacketFeed:
    """Closed symbols wait in `queue`, frame after frame. A subclass says when each is due."""

    def __init__(self, assembler: Assembler, station: CellStation, limit: int | None) -> None:
        self.assembler, self.origin = assembler, math.inf
        self.queue: deque[Closed] = deque()
        self.unreleased: dict[int, Assembly] = {}  # offered frames, by number
        self._frames_left = math.inf if limit is None else limit
        self._arriving: Assembly | None = None  # offered, with symbols still to come
        self._next_number = 0
        self._needed = frozenset(station.workload.program.symbols)
        self._outgoing = assembler.fronthaul.cell.symbols("D")

    @property
    def wants_frames(self) -> bool:
        return self._frames_left > 0

    @property
    def is_between_frames(self) -> bool:
        return self._arriving is None

    def first_to_come(self, ru: int) -> float:
        return self._next_number

    def stop(self) -> None:
        self._frames_left = 0

    def release(self, number: int) -> None:
        """A dropped frame's buffer is still written to until its last symbol closes."""
        if (frame := self.unreleased.pop(number)) is not self._arriving:
            self.assembler.release(frame)

    def announce(self, time: float, overdue: bool = False) -> list[Arrival]:
        """The queue's first entry, as having arrived at `time`."""
        frame, symbols, _, is_last = self.queue.popleft()
        arrivals: list[Arrival] = []
        if self._arriving is None:
            self._arriving = self.unreleased[frame.number] = frame
            self._frames_left, self._next_number = self._frames_left - 1, frame.number + 1
            self.origin = min(self.origin, time)
            arrivals.append(FrameOffered(0, frame.number, time))
            symbols += self._outgoing  # their payload is already here
        if needed := [symbol for symbol in symbols if symbol in self._needed]:
            arrivals.append(SymbolsArrived(0, frame.number, needed, time, overdue))
        if is_last:
            self._arriving = None
            if frame.number not in self.unreleased:
                self.assembler.release(frame)
        return arrivals


class PacketInput(Input):
    """One RU's frames, assembled from Agora's packets."""

    feed: PacketFeed

    def __init__(self, settings: Settings, config: CellConfig, truth: PathName | None) -> None:
        self.frames, self.fronthaul = settings.frames, Fronthaul.of(config)
        self._truth = Truth(config.cell, truth, settings.seed)

    def make_assembler(
        self, stations: Sequence[CellStation], spec: PoolSpec, spare: int = 0, streams: int = 1
    ) -> Assembler:
        [self.station], cell = stations, self.fronthaul.cell
        buffers = self.station.unit.slots + FEWEST_BUFFERS + spare
        check_memory([cell] * (buffers // 2), [0] * (buffers // 2))
        self._example = spec.share(Generator(cell).frame(0))
        self.assembler = Assembler(self.fronthaul, buffers, spec.host_bytes, streams)
        return self.assembler

    def example(self, ru: int) -> Frame:
        return self._example

    def frame(self, ru: int, number: int) -> Frame:
        frame = self.feed.unreleased[number]
        return Frame(frame.iq, *self._truth.of(frame.sent_number))

    def completed(self, ru: int, number: int, output: Bytes) -> str | None:
        return self.feed.unreleased[number].damage

    def release(self, ru: int, number: int) -> None:
        self.feed.release(number)

    def counters(self) -> dict[str, Any]:
        return dict(self.assembler.counters())

    def notes(self) -> list[str]:
        if restarts := self.assembler.restarts:
            return [f"the sender's numbering began anew {restarts} time(s); ours kept rising"]
        return []
