"""The `cuda` device as the runtime sees it. It starts, watches and ends a worker process."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto

from megastation.devices.base import Joined, News
from megastation.devices.cuda import calls, engine, mailbox
from megastation.devices.cuda.discovery import Gpu
from megastation.devices.cuda.host import Host
from megastation.devices.cuda.process import WorkerProcess, error_of
from megastation.devices.cuda.protocol import ArenaSegment, Begin, Failure, Ready, Setup
from megastation.native import native
from megastation.scheduler.messages import DeviceInfo, DeviceLost, Resources

STREAMS = 10  # of each priority; with two for copies, they fill a GPU's 32 hardware queues
USUAL_LINK_BYTES_PER_SECOND = 15.75e9  # PCIe 3.0 x16, where NVML does not say
PAUSING_SECONDS = 0.05


class State(Enum):
    STARTING = auto()
    RUNNING = auto()
    HUNG = auto()
    DYING = auto()
    DEAD = auto()


class CudaDevice:
    """One GPU's worker. All its methods run in the runtime's thread."""

    info: DeviceInfo  # once its first worker is ready

    def __init__(self, id: int, gpu: Gpu, host: Host) -> None:
        self.id, self.gpu, self._host = id, gpu, host
        self._name = f"GPU {gpu.index} ({gpu.name})"
        self.background = [load for load in host.background if load.device == id]
        self._executor, self.control = host.tables.executors[id], host.mailbox.controls[id]
        self._send, self._wake = native(mailbox.send), native(mailbox.wake)
        self._pause = native(mailbox.pause)
        for function in (engine.serve, calls.enqueue):  # once here, rather than in every worker
            native(function, blocks=True)
        self._waker = host.pipe()
        self._start(announce=host.started)

    def _start(self, announce: bool) -> None:
        host, control = self._host, self.control
        self.state, self._announce, self._comes_back = State.STARTING, announce, False
        self._has_served = self._removed = self._is_to_begin = False
        self._segments = len(host.arena.segments)
        self._failure: Failure | None = None
        # The worker stays halted until `_on_ready`, by when the scheduler has cleared this device's
        # tables.
        control.is_halted, control.slowness, control.messages = True, 1.0, 0
        control.is_stepping = control.is_paused = control.is_asleep = False
        control.epoch = host.inbox.epoch
        descriptors = host.arena.descriptor, host.descriptor, host.inbox.waker, self._waker[0]
        self.worker = WorkerProcess(self.gpu.uuid, descriptors)
        slots, segments = [ru.slots for ru in host.frames], host.arena.segments
        shared = host.tables.shape, host.mailbox_place, segments
        self.worker.channel.send(
            Setup(self.id, host.workloads, slots, *shared, STREAMS, self.background, *descriptors)
        )
        host.inbox.watch(self.worker.channel.fileno(), self._read)

    def begin(self) -> None:
        """Tell the worker that the pool's clock has been set to zero."""
        self.control.epoch = self._host.inbox.epoch
        self._is_to_begin = bool(self.background)

    def resources(self, ru: int) -> Resources:
        return self._resources[ru]

    def send(self, slot: int, round: int) -> None:
        if self._host.tables.frames[slot].member_count > 1:
            self._host.provide_relays(slot)
        self._tell_of_segments()
        self._send(self._executor, self.control, self._waker[1], slot, round)

    def wake(self) -> None:
        self._wake(self.control, self._waker[1])

    @contextmanager
    def paused(self) -> Iterator[bool]:
        limit, is_out = time.perf_counter() + PAUSING_SECONDS, False
        while self.state is State.RUNNING and time.perf_counter() < limit:
            if is_out := self._pause(self.control, True):
                break
            os.sched_yield()
        try:
            yield is_out
        finally:
            self._pause(self.control, False)
            self.wake()

    def _tell_of_segments(self) -> None:
        """Send the worker the arena's new segments, which it must pin before it uses them."""
        segments = self._host.arena.segments
        while self._segments < len(segments) and self.state is State.RUNNING:
            self._tell(segments[self._segments])
            self._segments += 1

    def _tell(self, message: ArenaSegment | Begin) -> None:
        self.worker.channel.send(message)
        self.control.messages += 1

    def remove(self) -> None:
        self._comes_back, self._removed = False, True
        self._kill()

    def add(self) -> None:
        if self.state is State.RUNNING and not self.worker.ending():
            self.slow(1.0)
            self._host.inbox.post(Joined(self.id))
        elif self.state is State.DEAD:
            self._start(announce=True)
        elif self.state is not State.STARTING:
            self._removed |= self.state is State.HUNG
            self._kill()
            self._comes_back = True

    def hang(self) -> None:
        if self.state is State.RUNNING:
            self.state, self.control.is_halted = State.HUNG, True

    def slow(self, factor: float) -> None:
        self.control.slowness = factor

    def disconnect(self) -> None:
        """Close the socket, which tells the worker to exit. Kill it unless it is running well."""
        if self.state is not State.RUNNING:
            self._kill()
        self._unwatch()

    def close(self) -> None:
        self.disconnect()
        self.worker.close()
        self.state = State.DEAD

    def poll(self) -> bool:
        """Send what is waiting, or deal with the worker's exit. Return whether to poll soon."""
        channel = self.worker.channel
        if self.state is State.DYING and (ending := self.worker.ending()):
            self._on_exit(ending)
            return True
        if self.state in (State.DYING, State.DEAD):
            return self.state is State.DYING
        if self._is_to_begin and self.state is State.RUNNING:
            self._is_to_begin = False
            self._tell(Begin(self._host.inbox.epoch))
        if channel.unsent:
            channel.flush()
        return bool(channel.unsent)

    def check_alive(self) -> None:
        """Look at the process itself, as its socket outlives it if a user's stage has forked."""
        if self.state not in (State.DYING, State.DEAD) and self.worker.ending():
            for news in self._read():
                self._host.inbox.post(news)
            self._kill()

    def _read(self) -> list[News]:
        news: list[News] = []
        try:
            messages = self.worker.channel.receive()
        except EOFError:
            self._kill()
            return news
        for message in messages:
            if isinstance(message, Failure):
                self._failure = message
                self._kill()
            elif isinstance(message, Ready):
                news += self._on_ready(message)
        return news

    def _on_ready(self, ready: Ready) -> list[News]:
        link = self.gpu.pcie_bytes_per_second or USUAL_LINK_BYTES_PER_SECOND
        kind = f"{self.gpu.name}, {ready.sms} SMs"
        capability = ready.compute_capability
        self.info = DeviceInfo(self.id, kind, ready.sms, link, capability, STREAMS, has_relays=True)
        self._resources: Sequence[Resources] = ready.resources
        self.state, self._has_served, self.control.is_halted = State.RUNNING, True, False
        if self._host.started:
            self.begin()
        for note in ready.notes:
            self._host.note(f"{self._name}: {note}")
        return [Joined(self.id)] if self._announce else []

    def _kill(self) -> None:
        if self.state not in (State.DYING, State.DEAD):
            self.state = State.DYING
            self.worker.kill()
            self._unwatch()

    def _unwatch(self) -> None:
        self._host.inbox.unwatch(self.worker.channel.fileno())
        self.worker.channel.close()

    def _on_exit(self, ending: str) -> None:
        """Report a dead worker: as an error that ends the run, or else as a lost device."""
        host, failure = self._host, self._failure or Failure("lost", ending)
        self.state = State.DEAD
        if not self._removed:
            if not host.started or (self._has_served and failure.kind != "lost"):
                host.inbox.post(error_of(failure, self._name))
                return
            fate = "was lost" if self._has_served else "did not start"
            host.note(f"{self._name} {fate}: {failure.text}")
        host.inbox.post(DeviceLost(self.id))
        if self._comes_back:
            self._start(announce=True)
