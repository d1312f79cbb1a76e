"""Runs pipelines by name, as a caller hands their frames over."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from megastation.devices.pools import SimSpec, parse_devices
from megastation.kernels.checks import check_count
from megastation.kernels.interface import Fields
from megastation.runtime.session import Session
from megastation.scheduler.policy import Policy
from megastation.settings.faults import Roster, parse_fault
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import MOST_SLOTS, MOST_THREADS
from megastation.workloads.pipeline import Pipeline, PipelineWorkload, StepKernels

NamedInputs = Mapping[str, Mapping[str, Any]]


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
