"""Drives an executor from Python, for pools whose hardware is modelled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

from megastation.native import native
from megastation.scheduler import executor, plans
from megastation.scheduler.batches import Stages, stages_of
from megastation.scheduler.program import Opcode
from megastation.scheduler.records import ALL_BYTES, COPY, FETCH, NONE, TRIAL
from megastation.scheduler.tables import Tables


@dataclass(slots=True)
class Launch:
    """Run instructions `start` to `stop - 1` of a frame in order, on a stream, after `waits`."""

    id: int
    ru: int
    frame: int  # negative for a trial
    slot: int
    start: int
    stop: int
    stream: int  # counted within its priority
    priority: int
    waits: list[int]  # uncommitted jobs that write its inputs
    stages: Stages = ()  # for a batch or a fetch: the only rows that run, each stage in one launch
    is_fetch: bool = False  # A fetch is a batch's Loads. Committing one only records its times.
    scales: Sequence[float] = ()  # of each of its `steps`, where the frame has any
    sizes: Sequence[int] = ()  # likewise, each one's `Status.size`

    @property
    def steps(self) -> Stages:
        return self.stages or tuple(zip(range(self.start, self.stop)))


@dataclass(slots=True)
class Copy:
    """Copy a committed operand to this device.

    It must commit even if `source` is lost meanwhile.
    """

    id: int
    ru: int
    frame: int
    slot: int
    operand: int
    source: int
    size: int = ALL_BYTES


class SteppedExecutor:
    def __init__(self, tables: Tables, id: int) -> None:
        self._tables, self._executor = tables, tables.executors[id]
        self._jobs, self._operands = self._executor.jobs, self._executor.operands
        self._status, self.progress = tables.shared.status, self._executor.progress
        self._post, self._step = native(plans.post), native(executor.step)
        self._next_job, self._commit = native(executor.next_job), native(executor.commit)
        self._rows: dict[int, list[int]] = {}  # by launch, those that it runs, in order

    @property
    def wake_at(self) -> float:
        """When it must step, if nothing happens first."""
        return self.progress.wake_at if self.progress.open_frames else math.inf

    def post(self, slot: int, round: int) -> None:
        self._post(self._executor, slot, round)

    def step(self, now: float) -> Iterator[Launch | Copy]:
        """Step the executor, and yield the work that it has launched."""
        self._step(self._executor, now)
        while (id := self._next_job(self._executor)) != NONE:
            job = self._jobs[id]
            frame, (ru, slot) = self._tables.frames[job.slot], self._tables.slots[job.slot]
            first, kind = frame.first, job.kind
            start, stop = job.start - first, job.stop - first
            if kind == COPY:
                status = self._status[job.start]
                yield Copy(id, ru, frame.number, slot, start, status.home, status.size)
                continue
            program = self._tables.units[ru].program
            work = Launch(id, ru, frame.number, slot, start, stop, job.stream, job.priority, [])
            work.is_fetch = kind == FETCH
            if work.is_fetch or job.is_batch:
                work.stages = tuple(
                    rows
                    for rows in stages_of(program, start, stop)
                    if (program.opcodes[rows[0]] == Opcode.LOAD) == work.is_fetch
                )
            if kind == TRIAL:
                work.frame = -1 - job.sequence
            elif not work.is_fetch and start < stop:
                inputs = (self._operands[first + i] for i in program.span(start, stop).inputs)
                work.waits = [operand.writer for operand in inputs if not operand.is_present]
            self._rows[id] = [first + index for rows in work.steps for index in rows]
            if frame.is_scaled and kind != TRIAL:
                work.scales = [
                    fmean(self._status[first + index].scale for index in rows)
                    for rows in work.steps
                ]
                work.sizes = [self._status[first + rows[0]].size for rows in work.steps]
            yield work

    def commit(self, id: int, now: float, seconds: Sequence[float]) -> None:
        """Report a job's end, with a copy's time or that of each instruction in `steps`."""
        job = self._jobs[id]
        if job.kind == COPY:
            [job.seconds] = seconds
        else:
            for row, duration in zip(self._rows[id], seconds, strict=True):
                self._status[row].seconds = duration
        if job.kind != FETCH:
            self._commit(self._executor, id, now)

    def take_news(self) -> tuple[bool, bool]:
        """Return and clear two flags: whether to wake the scheduler, and whether to wake peers."""
        progress = self.progress
        news = progress.has_news, progress.has_published
        progress.has_news = progress.has_published = False
        return news
