"""Runs frames as a caller hands them over."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from megastation.devices.base import PoolSpec
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.runtime.loop import Runtime
from megastation.scheduler.messages import Complete, Drop, FrameOffered, SymbolsArrived
from megastation.scheduler.policy import Policy
from megastation.settings.run import DEADLINE_FRAME_TIMES
from megastation.workloads.base import Inputs, Station, Workload

Output = TypeVar("Output")


class Session(Generic[Output]):
    """Frames end in the order of their `submit`. Use it from one thread at a time.

    The scheduler runs only inside its methods. `read` sees a frame's output while it is valid.
    """

    origin, has_ended, is_warm = 0.0, False, False

    def __init__(
        self,
        spec: PoolSpec,
        workloads: Workload | Sequence[Workload],
        read: Callable[[Bytes], Output] | Sequence[Callable[[Bytes], Output]],
        policy: Policy,
        *,
        slots: int = 1,
        fallback: bool = False,
        runs_python: bool = False,
    ) -> None:
        """Several workloads share the pool as RUs do, each with its own `read` and slots."""
        self._stations = [
            Station(
                w, slots, DEADLINE_FRAME_TIMES * w.program.frame_seconds, False, spec.host_bytes
            )
            for w in ([workloads] if isinstance(workloads, Workload) else workloads)
        ]
        self._read = [read] if callable(read) else read
        self.pool = spec.open(self._stations, 0, fallback)
        self.runtime = Runtime(self._stations, self.pool, policy, runs_python)
        self._inputs: dict[int, Inputs] = {}  # submitted, and not yet ended
        self._unoffered: deque[tuple[int, int]] = deque()  # RU and number
        self._ended: dict[int, tuple[Output, float] | Drop] = {}
        self._submitted = self._collected = 0
        self.latency = math.nan  # in seconds, of the frame that was collected last

    @property
    def pending(self) -> int:
        """Frames that have been submitted and not collected."""
        return self._submitted - self._collected

    def warm_up(self, examples: Sequence[Inputs]) -> None:
        """On a frame of each workload. A lone workload's first frame serves as well."""
        self.runtime.warm_up(lambda ru, number: examples[ru])
        self.is_warm = True

    def submit(self, inputs: Inputs, ru: int = 0) -> None:
        """Return once the frame has started, which waits for a free slot."""
        if not self.is_warm:
            self.warm_up([inputs])
        if self.runtime.hot_plug.to_come or self.runtime.hot_plug.is_changing:
            while self._inputs:
                self._turn()
            self.runtime.settle()
        self._inputs[self._submitted] = inputs
        self._unoffered.append((ru, self._submitted))
        self._submitted += 1
        while self._unoffered:
            self._turn()

    def collect(self) -> Output:
        if not self.pending:
            raise ValueError("there is no frame to collect")
        while self._collected not in self._ended:
            self._turn()
        end = self._ended.pop(self._collected)
        self._collected += 1
        if isinstance(end, Drop):
            raise ValueError(f"the frame was dropped: {end.reason}")
        output, self.latency = end
        return output

    def close(self) -> None:
        self.pool.close()

    def _turn(self) -> None:
        self.runtime.turn(self, lambda ru, number: self._inputs[number], self)

    # What follows makes it the runtime's feed and sink.

    def next_time(self, free_slots: FreeSlots) -> float:
        return 0.0 if self._unoffered and free_slots(self._unoffered[0][0]) else math.inf

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        ru, number = self._unoffered.popleft()
        symbols = self._stations[ru].workload.program.symbols
        return [FrameOffered(ru, number, now), SymbolsArrived(ru, number, symbols, now)]

    def first_to_come(self, ru: int) -> float:
        return self._submitted - len(self._unoffered)

    def stop(self) -> None:
        """The caller decides when frames end."""

    def complete(self, done: Complete) -> None:
        del self._inputs[done.frame]
        output = self._stations[done.ru].outputs[done.slot]
        self._ended[done.frame] = self._read[done.ru](output), done.latency

    def drop(self, dropped: Drop) -> None:
        del self._inputs[dropped.frame]
        self._ended[dropped.frame] = dropped
