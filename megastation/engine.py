"""Runs frames as a caller hands them over: any workload's, or by name a pipeline's."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

from megastation.devices.base import PoolSpec
from megastation.devices.pools import SimSpec, parse_devices
from megastation.faults import Roster, parse_fault
from megastation.feeds import Arrival, FreeSlots
from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes, Fields
from megastation.pipeline import Pipeline, PipelineWorkload, StepKernels
from megastation.policy_loader import load_policy
from megastation.runtime import Runtime
from megastation.scheduler.messages import Complete, Drop, FrameOffered, SymbolsArrived
from megastation.scheduler.policy import Policy
from megastation.settings import DEADLINE_FRAME_TIMES, MOST_SLOTS, MOST_THREADS
from megastation.workload import Inputs, Station, Workload

Output = TypeVar("Output")
NamedInputs = Mapping[str, Mapping[str, Any]]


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


class Engine:
    """Runs a pipeline, or several by name, on one pool.

    A frame's input and output map names to their fields. Several pipelines are warmed together
    before the first frame, on zeros.
    """

    def __init__(
        self,
        pipelines: Pipeline | Mapping[str, Pipeline],
        *,
        devices: str = "auto",
        threads: int | None = None,
        policy: str | Policy | type[Policy] = "auto",
        slots: int = 4,
    ) -> None:
        """`slots` frames may be in flight."""
        check_count("slots", slots, 1, MOST_SLOTS)
        if threads is not None:
            check_count("threads", threads, 1, MOST_THREADS)
        spec = parse_devices(devices, threads)
        if isinstance(spec, SimSpec):
            raise ValueError(f"devices is {devices!r}; the model has no costs for this program")
        named = {"": pipelines} if isinstance(pipelines, Pipeline) else pipelines
        self._rus = {name: ru for ru, name in enumerate(named)}
        self._workloads = [
            PipelineWorkload(each, spec.step_kernels(StepKernels(each.steps)))
            for each in named.values()
        ]
        self._roster, self._slots = Roster(spec.count, may_grow=False), slots
        self._session = Session(
            spec,
            self._workloads,
            [workload.unpack for workload in self._workloads],
            load_policy(policy),
            slots=slots,
            runs_python=True,
        )

    @property
    def latency(self) -> float:
        """Seconds from the start to the end of the frame that was returned last."""
        return self._session.latency

    @property
    def pool_name(self) -> str:
        return str(self._session.pool.describe()["name"])

    def stage_seconds(self) -> dict[str, float]:
        """By opcode, the mean time in a frame."""
        return self._session.runtime.scheduler.scoreboard.opcodes.stage_seconds()

    def submit(self, inputs: NamedInputs, name: str = "") -> None:
        """Start a frame on a copy of its input. The first also warms and profiles the pool."""
        if len(self._workloads) > 1 and not self._session.is_warm:
            self._session.warm_up([workload.zeros() for workload in self._workloads])
        ru = self._rus[name]
        self._session.submit(self._workloads[ru].pack(inputs), ru)

    def collect(self) -> dict[str, Fields]:
        """The output of the oldest frame that has not been collected."""
        return self._session.collect()

    def process(self, inputs: NamedInputs, name: str = "") -> dict[str, Fields]:
        self._refuse_pending()
        self.submit(inputs, name)
        return self.collect()

    def _refuse_pending(self) -> None:
        if self._session.pending:
            raise ValueError("earlier frames must be collected first")

    def stream(self, frames: Iterable[NamedInputs], name: str = "") -> Iterator[dict[str, Fields]]:
        """Each frame's output in turn, with as many in flight as there are slots."""
        self._refuse_pending()
        for inputs in frames:
            self.submit(inputs, name)
            if self._session.pending >= self._slots:
                yield self.collect()
        while self._session.pending:
            yield self.collect()

    def fault(self, event: str) -> None:
        """Change the pool before the next frame, as in `remove:1`, `add:1` or `slow:1x4`."""
        fault = parse_fault(event, timed=False)
        self._roster.record(fault)
        self._session.runtime.hot_plug.to_come.append(fault)

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
