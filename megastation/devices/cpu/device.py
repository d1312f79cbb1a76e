"""A `cpu` device: its memory, its worker threads, and the faults that can be put on them."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from math import inf

from megastation.devices.base import Joined
from megastation.devices.clock import wake_punctually
from megastation.devices.cpu import worker
from megastation.devices.cpu.shared_work import SharedWork
from megastation.devices.cpu.worker import HUNG, RUNNING, STOPPED
from megastation.devices.host_memory import HostMemory, WorkerMemory
from megastation.kernels.interface import address_of
from megastation.native import address, c_function, native, table
from megastation.scheduler.messages import DeviceInfo, DeviceLost, Resources
from megastation.scheduler.records import NONE, Job

MEMORY_BYTES_PER_SECOND = 10e9  # a first guess; executors time real copies
LEAVING_SECONDS = 10.0  # a thread that is stuck for longer is left behind
PTHREAD_WORDS = 16  # enough for a mutex or a condition on any system
# The mutex type that ignores a second lock or a stray unlock, so that Ctrl-C may interrupt `paused`
# anywhere.
ERROR_CHECKING = 1 if sys.platform == "darwin" else 2

mutex_init, cond_init = c_function("pthread_mutex_init"), c_function("pthread_cond_init")


def _give_way_to_the_runtime() -> None:
    """Lower this thread's real-time priority by one, if it has any.

    Under `chrt` a thread runs until it blocks, which would keep the scheduler off its core.
    """
    with suppress(AttributeError, OSError):
        if (priority := os.sched_getparam(0).sched_priority) > 1:
            os.sched_setparam(0, os.sched_param(priority - 1))


class CpuDevice:
    def __init__(
        self,
        id: int,
        threads: int,
        shared_work: SharedWork,
        standby: bool = False,
        cores: Sequence[int] = (),
    ) -> None:
        """With `cores`, worker n is pinned to the nth of them."""
        self.info = DeviceInfo(id, "cpu", threads, MEMORY_BYTES_PER_SECOND, standby=standby)
        self._shared_work, self._cores, self._inbox = shared_work, cores, shared_work.pool.inbox
        self._tables, self._memory = (
            shared_work.pool.tables,
            HostMemory(shared_work.host_rus, shared_work.layouts),
        )
        self._worker_memory = [WorkerMemory(shared_work.layouts) for _ in range(threads)]
        self._lock = threading.Lock()

        team = self._team = shared_work.teams[id]
        team.executor, team.memory = self._tables.executors[id], table(int, len(self._tables.slots))
        for index, (ru, slot) in enumerate(self._tables.slots):
            team.memory[index] = address_of(self._memory.slots[ru][slot])
        self._pthread = table(int, PTHREAD_WORDS), table(int, PTHREAD_WORDS)
        attributes = table(int, PTHREAD_WORDS)
        c_function("pthread_mutexattr_init")(address(attributes))
        c_function("pthread_mutexattr_settype")(address(attributes), ERROR_CHECKING)
        mutex_init(address(self._pthread[0]), address(attributes))
        cond_init(address(self._pthread[1]), 0)
        team.mutex, team.condition = map(address, self._pthread)
        self._serve = native(worker.serve, blocks=True)
        self.send, self.wake = (partial(native(f), team) for f in (worker.send, worker.wake))
        self._start()

    def _start(self) -> None:
        team = self._team
        team.state, team.timer_at, team.news_since = RUNNING, inf, inf
        self._stopped, self._slowness = threading.Event(), 1.0
        self._running = self.info.sms
        self._threads = [
            threading.Thread(
                target=self._work, args=(n,), name=f"cpu{self.info.id}.{n}", daemon=True
            )
            for n in range(self.info.sms)
        ]
        for thread in self._threads:
            thread.start()

    def resources(self, ru: int) -> Resources:
        places = self._shared_work.layouts[ru].places
        return Resources([None] * len(places), [place.size for place in places])

    @contextmanager
    def paused(self) -> Iterator[bool]:
        try:
            worker.mutex_lock(self._team.mutex)
            yield self._team.state == RUNNING
        finally:
            worker.mutex_unlock(self._team.mutex)
            self.wake()

    def remove(self) -> None:
        """A running chain cannot be broken off, so the last worker to leave reports the loss."""
        self._set_state(STOPPED)
        self._stopped.set()

    def add(self) -> None:
        if self._team.state != RUNNING:
            self.close()
            self._start()
        self.slow(1.0)
        self._inbox.post(Joined(self.info.id))

    def hang(self) -> None:
        self._set_state(HUNG)

    def slow(self, factor: float) -> None:
        self._slowness, self._team.is_slowed = factor, factor > 1

    def close(self) -> None:
        self.remove()
        for thread in self._threads:
            thread.join(LEAVING_SECONDS)

    def _set_state(self, state: int) -> None:
        with self.paused():
            self._team.state = max(self._team.state, state)
        worker.cond_broadcast(self._team.condition)

    def _work(self, number: int) -> None:
        try:
            if self._cores:
                os.sched_setaffinity(0, {self._cores[number]})  # 0 is this thread alone
            _give_way_to_the_runtime()
            wake_punctually()
            memory = self._worker_memory[number]
            own = self._shared_work.new_worker(self.info.id, number, memory)
            while (id := self._serve(own)) != NONE:
                self._run(self._team.executor.jobs[id], memory)
                own.job = id
        except BaseException as error:
            self._inbox.post(error)
        with self._lock:
            self._running -= 1
            if not self._running:
                self._inbox.post(DeviceLost(self.info.id))

    def _run(self, job: Job, memory: WorkerMemory) -> None:
        """Run in Python what the compiled loop cannot: array code, or any chain if slowed."""
        first, slowness = self._tables.frames[job.slot].first, max(self._slowness, 1.0)
        ru, slot = self._tables.slots[job.slot]
        seconds = self._memory.run(ru, slot, job.start - first, job.stop - first, memory)
        if slowness > 1:
            self._stopped.wait(sum(seconds) * (slowness - 1))
        for row, duration in enumerate(seconds, job.start):
            self._tables.shared.status[row].seconds = duration * slowness
