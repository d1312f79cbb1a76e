"""Runs pipelines on one pool, as a caller hands their frames over."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from megastation.devices.pools import SimSpec, parse_devices
from megastation.kernels.checks import check_count
from megastation.kernels.interface import Fields
from megastation.runtime.session import Session
from megastation.scheduler.policy import Policy
from megastation.settings.faults import FaultChecker, parse_fault
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import MOST_SLOTS, MOST_THREADS
from megastation.workloads.pipeline import Pipeline, PipelineWorkload, StepKernels

NamedInputs = Mapping[str, Mapping[str, Any]]


class Engine:
    """A pool that runs pipelines. A frame's input and output map names to their fields.

    A frame that names no pipeline goes to the first. The pool opens with the first pipeline.
    """

    def __init__(
        self,
        pipeline: Pipeline | None = None,
        *,
        devices: str = "auto",
        threads: int | None = None,
        policy: str | Policy | type[Policy] = "auto",
        slots: int = 4,
    ) -> None:
        """`slots` frames may be in flight. `pipeline` is warmed on its own first frame."""
        check_count("slots", slots, 1, MOST_SLOTS)
        if threads is not None:
            check_count("threads", threads, 1, MOST_THREADS)
        self.pool: dict[str, Any] = {"devices": devices, "threads": threads, "policy": policy}
        self.pool_name = ""  # once it has been opened
        self._slots, self._planned = slots, [] if pipeline is None else [pipeline]
        self._workloads: dict[Pipeline, PipelineWorkload] = {}  # of the open pool, by RU
        self._open(self._planned)

    def plan(self, pipelines: Iterable[Pipeline]) -> None:
        """Compile and warm these pipelines, in place of all earlier ones.

        Submitting any other pipeline opens a new pool, which is slow.
        """
        self._planned = list(dict.fromkeys(pipelines))
        self._reopen(self._planned)

    def _reopen(self, pipelines: Sequence[Pipeline]) -> None:
        self._refuse_pending()
        self.close()
        self._open(pipelines)
        if pipelines:
            self._session.warm_up([workload.zeros() for workload in self._workloads.values()])

    def _open(self, pipelines: Sequence[Pipeline]) -> None:
        if not pipelines:
            return
        devices = self.pool["devices"]
        spec = parse_devices(devices, self.pool["threads"])
        if isinstance(spec, SimSpec):
            raise ValueError(f"devices is {devices!r}; the model has no costs for this program")
        workloads = [
            PipelineWorkload(each, spec.step_kernels(StepKernels(each.steps))) for each in pipelines
        ]
        self._session = Session(
            spec,
            workloads,
            [workload.unpack for workload in workloads],
            load_policy(self.pool["policy"]),
            slots=self._slots,
            runs_python=True,
        )
        self._workloads = dict(zip(pipelines, workloads, strict=True))
        self._roster = FaultChecker(spec.count, may_grow=False)
        self.pool_name = str(self._session.pool.describe()["name"])

    @property
    def latency(self) -> float:
        """Seconds from the start to the end of the frame that was returned last."""
        return self._session.latency

    def stage_seconds(self) -> dict[str, float]:
        """Each opcode's mean time in a frame."""
        return self._session.stage_seconds()

    def submit(self, inputs: NamedInputs, pipeline: Pipeline | None = None) -> None:
        """Start a frame on a copy of its input."""
        pipeline = pipeline or self._planned[0]
        if pipeline not in self._workloads:
            self._reopen(list(dict.fromkeys([*self._planned, pipeline])))
        ru = list(self._workloads).index(pipeline)
        self._session.submit(self._workloads[pipeline].pack(inputs), ru)

    def collect(self) -> dict[str, Fields]:
        """The output of the oldest frame that has not been collected."""
        return self._session.collect()

    def process(self, inputs: NamedInputs, pipeline: Pipeline | None = None) -> dict[str, Fields]:
        self._refuse_pending()
        self.submit(inputs, pipeline)
        return self.collect()

    def _refuse_pending(self) -> None:
        if self._workloads and self._session.pending:
            raise ValueError("earlier frames must be collected first")

    def stream(self, frames: Iterable[NamedInputs]) -> Iterator[dict[str, Fields]]:
        """Each frame's output in turn, with as many in flight as there are slots."""
        self._refuse_pending()
        for inputs in frames:
            self.submit(inputs)
            if self._session.pending >= self._slots:
                yield self.collect()
        while self._session.pending:
            yield self.collect()

    def fault(self, event: str) -> None:
        """Change the pool before the next frame, as in `remove:1`, `add:1` or `slow:1x4`."""
        fault = parse_fault(event, timed=False)
        self._roster.record(fault)
        self._session.add_faults([fault])

    def close(self) -> None:
        if self._workloads:
            self._workloads = {}
            self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
