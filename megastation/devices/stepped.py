"""An executor that Python steps, for pools whose hardware is modelled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from megastation.native import native
from megastation.scheduler import executor, plans
from megastation.scheduler.records import COPY, NONE, TRIAL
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


@dataclass(slots=True)
class Copy:
    """Bring a committed operand here. If `source` is lost meanwhile, it must still commit."""

    id: int
    ru: int
    frame: int
    slot: int
    operand: int
    source: int


class SteppedExecutor:
    def __init__(self, tables: Tables, id: int) -> None:
        self._tables, self._executor = tables, tables.executors[id]
        self._jobs, self._operands = self._executor.jobs, self._executor.operands
        self._status, self.progress = tables.shared.status, self._executor.progress
        self._post, self._step = native(plans.post), native(executor.step)
        self._next_job, self._commit = native(executor.next_job), native(executor.commit)

    @property
    def wake_at(self) -> float:
        """When it must step, if nothing happens first."""
        return self.progress.wake_at if self.progress.parts else math.inf

    def post(self, slot: int, round: int) -> None:
        self._post(self._executor, slot, round)

    def step(self, now: float) -> Iterator[Launch | Copy]:
        self._step(self._executor, now)
        while (id := self._next_job(self._executor)) != NONE:
            job = self._jobs[id]
            frame, (ru, slot) = self._tables.frames[job.slot], self._tables.slots[job.slot]
            first, kind = frame.first, job.kind
            start, stop = job.start - first, job.stop - first
            if kind == COPY:
                yield Copy(id, ru, frame.number, slot, start, self._status[job.start].home)
            elif kind == TRIAL:
                yield Launch(
                    id, ru, -1 - job.sequence, slot, start, stop, job.stream, job.priority, []
                )
            else:
                waits = [
                    operand.writer
                    for source in self._tables.units[ru].program.span(start, stop).inputs
                    if not (operand := self._operands[first + source]).is_present
                ]
                yield Launch(
                    id, ru, frame.number, slot, start, stop, job.stream, job.priority, waits
                )

    def commit(self, id: int, now: float, seconds: Sequence[float]) -> None:
        job = self._jobs[id]
        if job.kind == COPY:
            [job.seconds] = seconds
        else:
            for row, duration in enumerate(seconds, job.start):
                self._status[row].seconds = duration
        self._commit(self._executor, id, now)

    def take_news(self) -> tuple[bool, bool]:
        """Whether to wake the scheduler, and whether the other devices."""
        progress = self.progress
        news = progress.has_news, progress.has_published
        progress.has_news = progress.has_published = False
        return news
