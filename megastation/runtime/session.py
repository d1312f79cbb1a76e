"""A pool with its runtime. Frames come from an input, or as a caller hands them over."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from megastation.devices.base import PoolSpec
from megastation.devices.utilisation import Utilisation
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival, FrameSource, FreeSlots
from megastation.runtime.loop import PoolChange, Runtime, Sink
from megastation.scheduler.messages import Complete, Drop, FrameOffered, Pace, Release
from megastation.scheduler.policy import Policy
from megastation.scheduler.scales import Scales
from megastation.settings.faults import Fault
from megastation.settings.run import DEADLINE_FRAME_TIMES
from megastation.workloads.base import HostRu, Inputs, Workload

Output = TypeVar("Output")


class ReleasingSink(Sink, Protocol):
    def release(self, release: Release) -> None:
        """Called once for every offered frame, after it has ended."""
        ...


class Statistics(NamedTuple):
    host_seconds: float  # all the CPU time of the scheduling thread
    committed_instructions: int
    replayed_instructions: int
    applied_faults: int
    faults_to_come: Sequence[Fault]
    pool_changes: Sequence[PoolChange]
    utilisation: Sequence[Utilisation]  # up to the end of the last `play`


@dataclass(slots=True)
class Ended(Generic[Output]):
    output: Output
    time: float  # of its last store, on the pool's clock
    latency: float


class Session(Generic[Output]):
    """An open pool and its runtime.

    Either `play` a source, or `submit` frames and `collect` their outputs in the same order. Use it
    from one thread at a time. The scheduler runs only inside its methods.
    """

    origin, has_ended, is_warm = 0.0, False, False

    def __init__(
        self,
        spec: PoolSpec,
        workloads: Workload | Sequence[Workload | HostRu],
        read: Callable[[Bytes], Output] | Sequence[Callable[[Bytes], Output]],
        policy: Policy,
        *,
        slots: int = 1,
        spares: int = 0,
        fallback: bool = False,
        runs_python: bool = False,
    ) -> None:
        """Several workloads share the pool as RUs do.

        A `HostRu` may stand for a workload, and brings its own slots and deadline. Each workload
        has its own `read`, which is called with a submitted frame's output before the slot is
        reused. `spares` further devices wait for a fault that adds them.
        """

        def host_ru_of(work: Workload) -> HostRu:
            deadline = DEADLINE_FRAME_TIMES * work.program.frame_seconds
            return HostRu(work, slots, deadline, False, spec.host_bytes)

        self.host_rus = [
            host_ru_of(each) if isinstance(each, Workload) else each
            for each in ([workloads] if isinstance(workloads, Workload) else workloads)
        ]
        self._read = [read] if callable(read) else read
        self._spares = range(spec.count, spec.count + spares)
        self.pool = spec.open(self.host_rus, spares, fallback)
        try:
            self.runtime = Runtime(self.host_rus, self.pool, policy, runs_python)
        except BaseException:
            self.pool.close()
            raise
        self._inputs: dict[int, Inputs] = {}  # submitted, and not yet ended
        self._unoffered: deque[FrameOffered] = deque()  # each with its earliest time
        self._ended: dict[int, Ended[Output] | Drop] = {}
        self._submitted = self._collected = 0
        self._utilisation: Sequence[Utilisation] = ()
        self.latency = math.nan  # in seconds, of the frame that was collected last

    @property
    def pending(self) -> int:
        """Frames that have been submitted and not collected."""
        return self._submitted - self._collected

    @property
    def live_devices(self) -> int:
        """How many devices take work."""
        return len(self.runtime.scheduler.scoreboard.live)

    @property
    def live_device_ids(self) -> list[int]:
        return [device.id for device in self.runtime.scheduler.scoreboard.live]

    def stage_seconds(self) -> dict[str, float]:
        """By opcode, the mean time in a frame."""
        return self.runtime.scheduler.scoreboard.stage_seconds()

    def statistics(self) -> Statistics:
        runtime, scheduler = self.runtime, self.runtime.scheduler
        return Statistics(
            runtime.host_seconds,
            scheduler.scoreboard.committed_instructions(),
            scheduler.replayed_instructions,
            runtime.hot_plug.applied,
            tuple(runtime.hot_plug.to_come),
            tuple(runtime.pool_changes),
            self._utilisation,
        )

    def add_faults(self, faults: Iterable[Fault]) -> None:
        """Queue faults, in order of time. `play` applies each at its time, and `submit` at once."""
        self.runtime.hot_plug.to_come += faults

    def warm_up(self, examples: Sequence[Inputs | None]) -> None:
        """Warm and profile the devices on an example frame of each workload.

        With only one workload, `submit` does this by itself on the first frame.
        """
        self.runtime.warm_up(lambda ru, number: examples[ru], self._spares)
        self.is_warm = True

    def play(self, source: FrameSource, sink: ReleasingSink) -> None:
        """Return once the source has ended and every slot is free."""
        self.runtime.on_release = sink.release
        self.runtime.play(source, source.frame, sink)
        self._utilisation = self.pool.utilisation()

    def submit(self, inputs: Inputs, ru: int = 0, scales: Scales | None = None) -> None:
        """Return once the frame has started, which waits for a free slot."""
        if not self.is_warm:
            self.warm_up([inputs])
        if self.runtime.hot_plug.to_come or self.runtime.hot_plug.is_changing:
            while self._inputs:
                self._turn()
            self.runtime.settle()
        self._add(inputs, ru, 0.0, scales)
        while self._unoffered:
            self._turn()

    def collect(self) -> Output:
        ended = self._collect()
        self.latency = ended.latency
        return ended.output

    def run_all(self, frames: Sequence[Inputs], times: Sequence[float]) -> list[Ended[Output]]:
        """Run these frames, each no sooner than its time. The session must be warm and empty."""
        for inputs, time in zip(frames, times, strict=True):
            self._add(inputs, 0, time)
        return [self._collect() for _ in frames]

    def _add(self, inputs: Inputs, ru: int, time: float, scales: Scales | None = None) -> None:
        self._inputs[self._submitted] = inputs
        self._unoffered.append(FrameOffered(ru, self._submitted, time, Pace.WHOLE, scales))
        self._submitted += 1

    def _collect(self) -> Ended[Output]:
        if not self.pending:
            raise ValueError("there is no frame to collect")
        while self._collected not in self._ended:
            self._turn()
        end = self._ended.pop(self._collected)
        self._collected += 1
        if isinstance(end, Drop):
            raise ValueError(f"the frame was dropped: {end.reason}")
        return end

    def close(self) -> None:
        self.pool.close()

    def _turn(self) -> None:
        self.runtime.turn(self, lambda ru, number: self._inputs[number], self)

    # What follows makes it the runtime's feed and sink.

    def next_time(self, free_slots: FreeSlots) -> float:
        waiting = self._unoffered
        return waiting[0].time if waiting and free_slots(waiting[0].ru) else math.inf

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        waiting, arrivals = self._unoffered, list[Arrival]()
        ru = waiting[0].ru
        for _ in range(free_slots(ru)):
            if waiting and waiting[0].ru == ru and waiting[0].time <= now:
                waiting[0].time = now
                arrivals.append(waiting.popleft())
        return arrivals

    def first_to_come(self, ru: int) -> float:
        return self._submitted - len(self._unoffered)

    def stop(self) -> None:
        """The caller decides when frames end."""

    def complete(self, done: Complete) -> None:
        del self._inputs[done.frame]
        output = self.host_rus[done.ru].outputs[done.slot]
        self._ended[done.frame] = Ended(self._read[done.ru](output), done.time, done.latency)

    def drop(self, dropped: Drop) -> None:
        del self._inputs[dropped.frame]
        self._ended[dropped.frame] = dropped
