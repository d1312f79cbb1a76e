"""A pcap or pcapng file as the input."""

import math
from collections.abc import Sequence
from pathlib import Path

from megastation.devices.base import Pool, PoolSpec
from megastation.inputs.packets import PacketInput
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.settings.run import Settings
from megastation.traffic.cells import CellConfig
from megastation.traffic.fronthaul.assembler import Assembly
from megastation.traffic.fronthaul.capture import Capture
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.workloads.cell import CellHostRu

LONGEST_GAP = 5.0  # seconds, to which longer ones are cut


class Captured(PacketInput):
    """Replays a capture of Agora's packets.

    If `paced`, symbols come at the capture's times. If `whole`, a frame waits for a free slot and
    is offered with all its symbols.
    """

    paced = whole = False

    def __init__(self, settings: Settings, config: CellConfig, path: Path, offset: float) -> None:
        beside = truth_folder(path)
        super().__init__(settings, config, settings.truth or (beside if beside.is_dir() else None))
        self._path = path
        self._stamp: float | None = None  # the latest in the capture
        self._time = offset  # the same moment on the run's clock
        self._latest: Assembly | None = None

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        self._capture = Capture(self._path, self.make_assembler(host_rus, spec))
        if not self.fill():
            raise self._capture.no_frame()

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        self.paced, self.whole = realtime, burst or not realtime

    def fill(self) -> bool:
        """Read on until there is something to announce, and return whether there is."""
        if self.is_between_frames and not self.wants_frames:
            return False
        while not self.queue or (self.whole and not any(each.is_last for each in self.queue)):
            if not (closed := self._capture.read()):
                return False
            for each in closed:
                gap = 0.0 if self._stamp is None else each.time - self._stamp
                if gap < 0 and each.frame is not self._latest:  # as where captures were joined
                    gap = self.fronthaul.cell.frame_seconds / len(self.fronthaul.cell.schedule)
                if gap >= 0:
                    self._stamp, self._time = each.time, self._time + min(gap, LONGEST_GAP)
                self._latest = each.frame
                self.queue.append(each._replace(time=self._time))
        return True

    @property
    def has_ended(self) -> bool:
        if self.is_between_frames and not self.wants_frames:
            return True
        return self._capture.has_ended and not self.queue

    def next_time(self, free_slots: FreeSlots) -> float:
        if not self.fill() or (self.whole and not free_slots(0)):
            return math.inf
        return self.queue[0].time if self.paced else 0.0

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        if self.whole:
            while not arrivals or not self.is_between_frames:
                arrivals += self.announce(now)
            return arrivals
        while self.next_time(free_slots) <= now:
            arrivals += self.announce(self.queue[0].time)
        return arrivals

    def notes(self) -> list[str]:
        notes = self._capture.notes() + super().notes()
        if self.frames and self.wants_frames:
            notes.append(f"{self._path} holds fewer than the {self.frames:,} frames asked for")
        return notes
