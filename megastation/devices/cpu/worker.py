"""Compiled: a `cpu` worker's loop. It steps the executor, runs the most urgent job, and commits it.

A device's workers share its executor under one lock. None of this takes the GIL.
"""

from math import inf

from megastation.devices.clock import CALENDAR, Stopwatch, add, clock_gettime, now
from megastation.native import Record, Table, address, c_function, call, fence, record, relax
from megastation.scheduler.executor import commit, step
from megastation.scheduler.jobs import first_lacking, take_launch
from megastation.scheduler.plans import post
from megastation.scheduler.records import (
    CHAIN,
    COPY,
    KERNEL,
    NONE,
    NORMAL,
    PRIORITIES,
    Executor,
    Job,
)

RUNNING, HUNG, STOPPED = range(3)
NOTHING, IN_PYTHON = 0, -1  # in place of an entry point
# What `kernels.cpu.chain.Interpreter` takes. Its spaces follow in the order of `Space`.
PROGRAM, SECONDS, ZERO, WORKSPACE, SLOT, SCRATCH, OUTPUT = range(7)
# Waking the scheduler is slow, so a busy worker may put that off by this many seconds.
LONGEST_NEWS_DELAY = 200e-6
POLLING = 20e-6  # waking a worker is slow too, so an idle one polls this long before it sleeps
RELAXATIONS = 200  # pause instructions between calls of `sched_yield`; a few microseconds

mutex_lock, mutex_unlock = c_function("pthread_mutex_lock"), c_function("pthread_mutex_unlock")
cond_wait, cond_timedwait = c_function("pthread_cond_wait"), c_function("pthread_cond_timedwait")
cond_signal = c_function("pthread_cond_signal")
cond_broadcast = c_function("pthread_cond_broadcast")
memcpy, sched_yield, write = c_function("memcpy"), c_function("sched_yield"), c_function("write")


@record
class BoundInstruction(Record):
    """How to run an instruction of a program: alone, or with all of the strand that it opens."""

    entry: int
    program: int
    strand_entry: int
    strand_program: int
    offset: int  # of its result in a slot's memory
    size: int  # 0 if that lies on the host


@record
class Team(Record):
    """What the workers of one device share."""

    executor: Executor
    mutex: int  # this and the next are addresses of pthread objects
    condition: int
    state: int
    is_slowed: bool
    asleep: int  # how many workers sleep on `condition`
    is_polling: bool  # whether one is watching `wakes`
    wakes: int  # counts the requests to wake, so that a worker can tell if it has missed one
    timer_at: float  # the earliest time at which an idle worker will wake by itself
    news_since: float  # since when waking the scheduler has been put off
    memory: Table[int]  # by slot, the address of its memory on this device


@record
class Worker(Record):
    """One worker thread's own state."""

    number: int
    job: int  # the job that Python has run for it, which `serve` commits next
    runtime_waker: int  # the file descriptor that wakes the runtime
    space_count: int
    team: Team
    teams: Table[Team]  # by device
    watch: Stopwatch
    bindings: Table[BoundInstruction]  # indexed by `Instruction.cost`
    spaces: Table[int]  # by slot, `space_count` addresses: the output, and then each input
    arguments: Table[int]
    times: Table[float]


def serve(worker: Worker) -> int:
    """Work until there is a job that needs Python, and return it; or NONE, once stopped."""
    team = worker.team
    executor, ended = team.executor, worker.job
    mutex_lock(team.mutex)
    while team.state != STOPPED:
        if team.state == HUNG:
            cond_wait(team.condition, team.mutex)
            continue
        wakes, time = team.wakes, now(worker.watch)
        if ended != NONE:
            commit(executor, ended, time)
        step(executor, time)
        ended = take(team)
        if wake_others(worker, ended, time) and ended == NONE:
            continue  # it let go of the lock, so another worker may have changed things
        if ended == NONE:
            wait(worker, wakes, time)
            continue
        mutex_unlock(team.mutex)
        if not run(worker, executor.jobs[ended]):
            return ended
        mutex_lock(team.mutex)
    mutex_unlock(team.mutex)
    return NONE


def take(team: Team) -> int:
    """Take the most urgent launched job whose inputs are here, the earliest first; or NONE.

    It wakes an idle worker if there is a second such job, or if no worker would wake by itself in
    time for the executor's next step.
    """
    executor, taken = team.executor, NONE
    for priority in range(PRIORITIES):
        for position in range(executor.progress.launched if executor.unstarted[priority] else 0):
            entry = executor.launched[position]
            if entry.priority != priority or not can_run(executor, executor.jobs[entry.id]):
                continue
            if taken == NONE:
                taken = take_launch(executor, entry)
                if not (team.asleep or team.is_polling):
                    return taken
            else:
                wake_idle_worker(team)
                return taken
    if taken != NONE and executor.progress.wake_at < team.timer_at:
        wake_idle_worker(team)
    return taken


def can_run(executor: Executor, job: Job) -> bool:
    return job.kind != CHAIN or first_lacking(executor, job.start, job.stop, False) == job.stop


def wake_others(worker: Worker, next: int, time: float) -> bool:
    """Wake the scheduler and the other devices, if that is due. Return whether any was woken."""
    team = worker.team
    executor, progress = team.executor, team.executor.progress
    wakes_scheduler, has_published = progress.has_news, progress.has_published
    if wakes_scheduler and next != NONE and not progress.asks:
        wakes_scheduler = not may_delay_news(team, executor.jobs[next], time)
    if not (wakes_scheduler or has_published):
        return False
    progress.has_published = False
    if wakes_scheduler:
        progress.has_news, team.news_since = False, inf
    mutex_unlock(team.mutex)
    if wakes_scheduler:
        write(worker.runtime_waker, address(worker), 1)
    for id in range(executor.shared.device_count if has_published else 0):
        if id != executor.id and worker.teams[id].mutex:
            wake(worker.teams[id])
    mutex_lock(team.mutex)
    return True


def may_delay_news(team: Team, next: Job, time: float) -> bool:
    """Whether waking the scheduler may wait until the `next` job has run."""
    executor, frame = team.executor, team.executor.shared.frames[next.slot]
    if not frame.realtime and next.stop - next.start == frame.stop - frame.first:
        # With no deadline, whole frames are reported a few at a time, so that the scheduler handles
        # them together while its code is in the cache.
        return executor.unstarted[NORMAL] >= executor.device.sms
    team.news_since = min(team.news_since, time)
    for row in range(next.start, next.stop):
        time += executor.costs[executor.shared.instructions[row].cost].seconds
    return time <= team.news_since + LONGEST_NEWS_DELAY


def wait(worker: Worker, wakes: int, time: float) -> None:
    """Idle until `team.wakes` differs from `wakes`, or until the executor's next step is due."""
    team = worker.team
    wake_at = team.executor.progress.wake_at
    # Only one worker sets a timer, so that a symbol's arrival does not wake them all.
    keeps_time = wake_at < team.timer_at
    team.timer_at = min(wake_at, team.timer_at)
    if not team.is_polling:
        team.is_polling, until = True, min(wake_at, time + POLLING)
        mutex_unlock(team.mutex)
        while team.wakes == wakes and time < until:
            sched_yield()
            for _ in range(RELAXATIONS):
                if team.wakes == wakes:
                    relax()
            time = now(worker.watch)
        mutex_lock(team.mutex)
        team.is_polling = False
    team.asleep += 1
    fence()
    if team.wakes == wakes and time < wake_at and team.state == RUNNING:
        if keeps_time:
            clock_gettime(CALENDAR, address(worker.watch))
            add(worker.watch, min(wake_at - time, 1.0))
            cond_timedwait(team.condition, team.mutex, address(worker.watch))
        else:
            cond_wait(team.condition, team.mutex)
    team.asleep -= 1
    if keeps_time and team.timer_at == wake_at:
        team.timer_at = inf


def wake_idle_worker(team: Team) -> None:
    """The caller must hold the lock."""
    team.wakes += 1
    if team.asleep and not team.is_polling:
        cond_signal(team.condition)


def run(worker: Worker, job: Job) -> bool:
    """Run a job. If it needs Python, do nothing and return False."""
    team, shared = worker.team, worker.team.executor.shared
    if job.kind == COPY:
        binding = worker.bindings[shared.instructions[job.start].cost]
        source, start = worker.teams[shared.status[job.start].home], now(worker.watch)
        offset = binding.offset
        memcpy(team.memory[job.slot] + offset, source.memory[job.slot] + offset, binding.size)
        job.seconds = now(worker.watch) - start
        return True

    is_native = not team.is_slowed
    for row in range(job.start, job.stop):
        shared.status[row].worker = worker.number
        is_native &= worker.bindings[shared.instructions[row].cost].entry != IN_PYTHON
    if not is_native:
        return False
    worker.arguments[SLOT] = team.memory[job.slot]
    for space in range(worker.space_count):
        worker.arguments[OUTPUT + space] = worker.spaces[job.slot * worker.space_count + space]
    row = job.start
    while row < job.stop:
        instruction = shared.instructions[row]
        binding = worker.bindings[instruction.cost]
        # In a whole strand, the operands that do not leave it stay in the worker's cache.
        if instruction.opens_strand and instruction.strand_stop <= job.stop:
            row = run_piece(
                worker, binding.strand_entry, binding.strand_program, row, instruction.strand_stop
            )
        else:
            row = run_piece(worker, binding.entry, binding.program, row, row + 1)
    return True


def run_piece(worker: Worker, entry: int, program: int, start: int, stop: int) -> int:
    """Run the rows `start` to `stop - 1` by one call, record their times, and return `stop`."""
    shared, timed = worker.team.executor.shared, 0
    if entry != NOTHING:
        worker.arguments[PROGRAM] = program
        call(entry, address(worker.arguments))
    for row in range(start, stop):
        is_kernel = shared.instructions[row].kind == KERNEL
        shared.status[row].seconds = worker.times[timed] if is_kernel else 0.0
        timed += is_kernel
    return stop


# The runtime's thread calls what follows.


def send(team: Team, slot: int, round: int) -> None:
    post(team.executor, slot, round)
    wake(team)


def wake(team: Team) -> None:
    """Wake a worker. The lock is taken only if one sleeps, so this seldom waits for a busy one."""
    team.wakes += 1
    fence()
    if team.asleep and not team.is_polling:
        mutex_lock(team.mutex)
        mutex_unlock(team.mutex)
        cond_signal(team.condition)
