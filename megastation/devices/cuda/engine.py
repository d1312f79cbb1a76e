"""Compiled: a GPU worker's loop. It steps the executor, enqueues its jobs, and polls their flags.

It returns to Python only for CuPy, a profiler's ranges, a background load, a message or a failure.
"""

from math import inf

from megastation.devices.clock import add, now
from megastation.devices.cuda.calls import check, enqueue, report_times
from megastation.devices.cuda.driver import NOT_READY
from megastation.devices.cuda.records import Engine
from megastation.native import address, c_function, call, fence
from megastation.scheduler.executor import commit, next_job, step
from megastation.scheduler.records import COPY, EXPORT, NONE, STARTED

SPIN = 2e-3  # seconds after its last work for which it polls without sleeping; waking is slow
SHORT_SLEEP = 200e-6  # between polls after that, while it has frames
# A failed GPU only stops raising flags, so after this many seconds the driver is asked.
SILENCE = 0.1
TIME_IS_UP, MESSAGE, FAILED = -1, -2, -3  # why `serve` returns, if not for a job
REVENTS = 48  # the shift of that field in a `struct pollfd`

ppoll, read, write = c_function("ppoll"), c_function("read"), c_function("write")
sched_yield = c_function("sched_yield")


def serve(engine: Engine, patience: float) -> int:
    """Work for up to `patience` seconds.

    It returns the id of a job that Python must enqueue, or else TIME_IS_UP, MESSAGE or FAILED.
    """
    control, until = engine.control, now(engine.watch) + patience
    while not engine.status:
        wakes, time = control.wakes, now(engine.watch)
        id = take_turn(engine, time)
        if id >= 0:
            engine.flags[id], engine.active_at = 0, time
            if needs_python(engine, id):
                return id
            enqueue(engine, id)
        elif id == MESSAGE:
            return MESSAGE
        elif time > until:
            return TIME_IS_UP
        elif time - engine.active_at < SPIN:
            sched_yield()
        elif time - max(engine.active_at, engine.asked_at) > SILENCE:
            status, engine.asked_at = call(engine.api.cuStreamQuery, engine.probe), time
            check(engine, engine.api.cuStreamQuery, 0 if status == NOT_READY else status)
        elif sleep(engine, wakes, time, until):
            return MESSAGE
    return FAILED


def take_turn(engine: Engine, time: float) -> int:
    """Commit the jobs that have ended and step the executor, unless it is paused or halted.

    It returns the next job to enqueue, MESSAGE if the socket must be read first, or NONE.
    """
    control, executor, id = engine.control, engine.executor, NONE
    control.is_stepping = True
    fence()
    if not (control.is_paused or control.is_halted):
        commit_ended(engine, time)
        step(executor, time)
        fence()  # an order may need memory that a message tells of
        if control.messages == engine.messages:
            id = next_job(executor)
        if executor.progress.has_news:
            executor.progress.has_news = False
            write(engine.runtime_waker, address(engine), 1)
    fence()
    control.is_stepping = False
    return MESSAGE if id == NONE and control.messages != engine.messages else id


def commit_ended(engine: Engine, time: float) -> None:
    """Commit the jobs whose flags have risen.

    A real GPU cannot be slowed, so the `slow` fault holds each commit back by the time that it
    would have added.
    """
    executor, position, slowness = engine.executor, 0, max(engine.control.slowness, 1.0)
    while position < executor.progress.launched:
        id, is_started = (
            executor.launched[position].id,
            executor.launched[position].priority == STARTED,
        )
        job = executor.jobs[id]
        if is_started and job.ended_at == inf and engine.flags[id]:
            added = report_times(engine, id, slowness) * (1 - 1 / slowness)
            job.ended_at = time
            if added:
                job.ended_at = engine.slowed_until = max(time, engine.slowed_until) + added
        if job.ended_at <= time and not engine.status:
            commit(executor, id, time)
            engine.active_at = time
        else:
            position += 1


def needs_python(engine: Engine, id: int) -> bool:
    job, needs = engine.executor.jobs[id], engine.annotates
    for row in range(job.start, job.stop):
        needs |= engine.bindings[row].needs_cupy
    return needs and job.kind != COPY and job.kind != EXPORT


def sleep(engine: Engine, wakes: int, time: float, until: float) -> bool:
    """Sleep, unless woken since `wakes` was read. Return whether the socket is readable."""
    control, progress, watch = engine.control, engine.executor.progress, engine.watch
    seconds = min(SILENCE, until - time)
    if progress.open_frames and not control.is_halted:
        seconds = min(seconds, SHORT_SLEEP, max(progress.wake_at - time, 0.0))
    control.is_asleep = True
    fence()
    is_readable = False
    if control.wakes == wakes:
        watch.seconds = watch.nanoseconds = 0
        add(watch, seconds)
        if ppoll(address(engine.watched), 2, address(watch), 0) > 0:
            if engine.watched[0] >> REVENTS:
                read(engine.watched[0] & 0xFFFFFFFF, address(watch), 16)
            is_readable = engine.watched[1] >> REVENTS != 0
    control.is_asleep = False
    return is_readable
