"""A `cpu` device: its memory, its worker threads, and the faults that can be put on them."""

import os
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

from megastation.devices.base import Joined
from megastation.devices.cpu.words import State
from megastation.devices.host_memory import HostMemory, Layout, Worker
from megastation.devices.wall import WallPool
from megastation.scheduler.messages import Copy, DeviceInfo, DeviceLost, Launch, Resources
from megastation.workloads.base import Station

MEMORY_BYTES_PER_SECOND = 10e9  # a first guess; the scoreboard times real copies
LEAVING_SECONDS = 10.0  # a thread that is stuck for longer is left behind


def _give_way_to_the_runtime() -> None:
    """Under `chrt` a thread runs until it blocks, which would keep the scheduler off its core."""
    with suppress(AttributeError, OSError):
        if (priority := os.sched_getparam(0).sched_priority) > 1:
            os.sched_setparam(0, os.sched_param(priority - 1))


class CpuDevice:
    def __init__(
        self,
        id: int,
        threads: int,
        stations: Sequence[Station],
        layouts: Sequence[Layout],
        pool: WallPool,
        standby: bool = False,
        cores: Sequence[int] = (),
    ) -> None:
        """With `cores`, each worker stays on its own."""
        self._cores = cores
        self.info = DeviceInfo(id, "cpu", threads, MEMORY_BYTES_PER_SECOND, standby=standby)
        self.memory = HostMemory(stations, layouts)
        self._layouts, self._inbox = layouts, pool.inbox
        self._peers: Mapping[int, object] = pool.devices
        self._workers = [Worker(layouts, number) for number in range(threads)]
        self._lock = threading.Lock()
        self._start()
        self._inbox.poll(lambda: self._jobs.collect())

    def _start(self) -> None:
        from megastation.devices.cpu.jobs import JobQueue  # here, because it loads LLVM

        self._jobs = JobQueue(self.memory, self._layouts, len(self._workers), self._inbox)
        self._stopped, self._slowness = threading.Event(), 1.0
        self._running = len(self._workers)
        self._threads = [
            threading.Thread(
                target=self._work, args=(w,), name=f"cpu{self.info.id}.{n}", daemon=True
            )
            for n, w in enumerate(self._workers)
        ]
        for thread in self._threads:
            thread.start()

    def resources(self, ru: int) -> Resources:
        places = self._layouts[ru].places
        return Resources([None] * len(places), [place.size for place in places])

    def launch(self, command: Launch) -> None:
        self._jobs.launch(command)

    def copy(self, command: Copy) -> None:
        self._jobs.copy(command)

    def remove(self) -> None:
        """A running chain cannot be broken off, so the last worker to leave reports the loss."""
        self._jobs.set_state(State.STOPPED)
        self._stopped.set()

    def add(self) -> None:
        if self._jobs.state != State.RUNNING:
            self.close()
            self._start()
        self.slow(1.0)
        self._inbox.post(Joined(self.info.id))

    def hang(self) -> None:
        self._jobs.set_state(State.HUNG)

    def waits_for(self) -> tuple[()]:
        return ()

    def slow(self, factor: float) -> None:
        self._slowness = factor
        self._jobs.run_all_in_python(factor > 1)

    def close(self) -> None:
        self.remove()
        for thread in self._threads:
            thread.join(LEAVING_SECONDS)

    def _work(self, worker: Worker) -> None:
        try:
            if self._cores:
                os.sched_setaffinity(0, {self._cores[worker.number]})  # 0 is this thread alone
            _give_way_to_the_runtime()
            self._jobs.serve(worker, partial(self._run, worker))
        except BaseException as error:
            self._inbox.post(error)
        with self._lock:
            self._running -= 1
            if not self._running:
                self._inbox.post(DeviceLost(self.info.id))

    def _run(self, worker: Worker, command: Launch | Copy) -> list[float]:
        if isinstance(command, Launch):
            seconds = self.memory.run(command.ru, command.slot, command.start, command.stop, worker)
        else:
            start, source = time.perf_counter(), self._peers[command.source]
            assert isinstance(source, CpuDevice)
            self.memory.copy(source.memory, command.ru, command.slot, command.operand)
            seconds = [time.perf_counter() - start]
        if (slowness := self._slowness) > 1:
            self._stopped.wait(sum(seconds) * (slowness - 1))
            return [duration * slowness for duration in seconds]
        return seconds
