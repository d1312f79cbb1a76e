"""What live and captured packets share: how assembled symbols are offered to the runtime."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from megastation.devices.base import PoolSpec
from megastation.devices.cuda.kernel_sets import unpacks_samples
from megastation.inputs.base import Input, Receipt, check_memory
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival
from megastation.scheduler.messages import FrameOffered, Pace, SymbolsArrived
from megastation.settings.run import PathName, Settings
from megastation.traffic.cells import CellConfig
from megastation.traffic.frames import Frame, PackedFrame
from megastation.traffic.fronthaul.assembler import FEWEST_BUFFERS, Assembler, Assembly, Closed
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.generator import Generator
from megastation.traffic.truth import Truth
from megastation.workloads.cell import CellHostRu

LONGEST_GRACE = 1e6  # seconds; for a frame that may be late, or whose sender's pace is not known
NO_SAMPLES = np.zeros(0, np.int16)


class PacketInput(Input):
    """One RU's frames, assembled from Agora's packets.

    A symbol is *closed* once the assembler waits for no more of its packets. Closed symbols wait in
    `queue`, frame after frame, and a subclass says when each is due.
    """

    most_remembered = 2**16  # distinct frames; any further ones are taken never to repeat

    def __init__(self, settings: Settings, config: CellConfig, truth: PathName | None) -> None:
        super().__init__()
        self.frames, self.fronthaul = settings.frames, Fronthaul.of(config)
        self._truth = Truth(config.cell, truth, settings.seed)
        self._has_fallback = settings.fallback is not None  # a CPU reads only 16-bit samples
        self.queue: deque[Closed] = deque()
        self.unreleased: dict[int, Assembly] = {}  # offered frames, by number
        self._frames_left = math.inf if self.frames is None else self.frames
        self._arriving: Assembly | None = None  # offered, with symbols still to come
        self._next_number = 0
        # `_lag` is how much longer than its air time the last frame took to arrive.
        self._began, self._lag = 0.0, LONGEST_GRACE
        self._outgoing = config.cell.symbols("D")
        self._fingerprints: set[int] = set()

    def make_assembler(
        self, host_rus: Sequence[CellHostRu], spec: PoolSpec, spare: int = 0, streams: int = 1
    ) -> Assembler:
        [self.host_ru], cell = host_rus, self.fronthaul.cell
        self._needed = frozenset(self.host_ru.workload.program.symbols)
        buffers = self.host_ru.unit.slots + FEWEST_BUFFERS + spare
        check_memory([cell] * (buffers // 2), [0] * (buffers // 2))
        self._example = spec.share(Generator(cell).frame(0))
        unpacks = unpacks_samples(self.host_ru.workload) and not self._has_fallback
        self.assembler = Assembler(self.fronthaul, buffers, spec.host_bytes, streams, unpacks)
        return self.assembler

    def example(self, ru: int) -> Frame:
        return self._example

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

    def release(self, ru: int, number: int) -> None:
        """Free a frame's buffer, unless it was dropped and its packets are still arriving."""
        if (frame := self.unreleased.pop(number)) is not self._arriving:
            self.assembler.release(frame)

    def announce(self, time: float, may_be_late: bool = False) -> list[Arrival]:
        """Pop the queue's first entry, and return its events as if it had arrived at `time`."""
        frame, symbols, _, is_last = self.queue.popleft()
        arrivals: list[Arrival] = []
        if self._arriving is None:
            self._arriving = self.unreleased[frame.number] = frame
            self._frames_left, self._next_number = self._frames_left - 1, frame.number + 1
            self.origin, self._began = min(self.origin, time), time
            grace = LONGEST_GRACE if may_be_late else self._lag
            arrivals.append(FrameOffered(0, frame.number, time, Pace.ANNOUNCED, grace=grace))
            symbols += self._outgoing  # their payload is already here
        if needed := [symbol for symbol in symbols if symbol in self._needed]:
            arrivals.append(SymbolsArrived(0, frame.number, needed, time, may_be_late))
        if is_last:
            self._arriving = None
            self._lag = max(time - self._began - self.fronthaul.cell.frame_seconds, 0.0)
            if frame.number not in self.unreleased:
                self.assembler.release(frame)
        return arrivals

    def frame(self, ru: int, number: int) -> Frame:
        frame = self.unreleased[number]
        is_wide = frame.bits == 16
        known = self._truth.frame(frame.iq if is_wide else NO_SAMPLES, frame.sent_number)
        return (
            known if is_wide else PackedFrame(**vars(known), packed=frame.packed, bits=frame.bits)
        )

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        """Identify a frame by four bytes of each packet, as senders repeat a few frames."""
        frame, known = self.unreleased[number], self._fingerprints
        fingerprint = hash(frame.packed[:, :, frame.packed.shape[2] // 3 :][..., :4].tobytes())
        if len(known) < self.most_remembered:
            known.add(fingerprint)
        return Receipt(fingerprint if fingerprint in known else None, frame.damage)

    def counters(self) -> dict[str, Any]:
        return dict(self.assembler.counters())

    def notes(self) -> list[str]:
        notes = []
        if self.fronthaul.cell.reference:
            notes.append("Agora's packets carry no C or L symbols, so the downlink is uncalibrated")
        if lost := self.assembler.lost_frames:
            notes.append(f"{lost:,} of the sender's frames never arrived, and were not offered")
        if restarts := self.assembler.restarts:
            notes.append(f"the sender's numbering began anew {restarts} time(s); ours kept rising")
        return notes
