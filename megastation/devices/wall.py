"""A pool on the wall clock, and the inbox through which its devices answer."""

import math
import os
import select
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any, Protocol

from megastation.devices.base import Clock, Device, News
from megastation.devices.clock import MONOTONIC
from megastation.devices.utilisation import Utilisation, counted
from megastation.native import table
from megastation.scheduler.tables import Tables


class Inbox:
    """The queue of devices' events that the runtime waits on. Any thread may post to it."""

    def __init__(self) -> None:
        self.epoch = time.perf_counter()  # the clock's zero
        self._news: deque[News | BaseException] = deque()
        self._pipe, self.waker = os.pipe()  # a byte written to `waker` wakes the runtime
        os.set_blocking(self._pipe, False)
        self._is_woken = False
        self._watched: dict[int, Callable[[], Iterable[News]]] = {self._pipe: self._answer}

    def post(self, news: News | BaseException) -> None:
        """Queue an event, or an exception that is to be raised in the runtime's thread."""
        self._news.append(news)
        self.wake()

    def wake(self) -> None:
        if not self._is_woken:
            self._is_woken = True
            os.write(self.waker, b"\0")

    def watch(self, descriptor: int, read: Callable[[], Iterable[News]]) -> None:
        """Call `read` in the runtime's thread whenever the descriptor is readable."""
        self._watched[descriptor] = read

    def unwatch(self, descriptor: int) -> None:
        self._watched.pop(descriptor, None)

    def wait(self, seconds: float) -> list[News]:
        timeout = None if math.isinf(seconds) else max(seconds, 0.0)
        # Unlike poll, select can time out in less than a millisecond.
        for descriptor in select.select(list(self._watched), (), (), timeout)[0]:
            if read := self._watched.get(descriptor):
                self._news.extend(read())
        events = []
        while self._news:
            news = self._news.popleft()
            if isinstance(news, BaseException):
                raise news
            events.append(news)
        return events

    def _answer(self) -> tuple[()]:
        with suppress(BlockingIOError):
            os.read(self._pipe, 4096)
        self._is_woken = False
        return ()

    def close(self) -> None:
        self._is_woken = True  # so that nothing writes to the closed pipe
        os.close(self._pipe)
        os.close(self.waker)


class WallDevice(Device, Protocol):
    def close(self) -> None:
        """Return once it has stopped for good."""
        ...


class WallPool:
    """A pool of real devices.

    Its opener fills in `devices`, and adds other closing to `cleanup`.
    """

    clock: Clock = "wall"

    def __init__(self, description: dict[str, Any], tables: Tables) -> None:
        self.description, self.tables = description, tables
        # What `stage` calls, one for each kind of device.
        self.stagers: list[Callable[[int, int, Sequence[int]], None]] = []
        self.epoch = table(float, 1)  # for executors, by `clock.now`
        self.devices: dict[int, WallDevice] = {}
        self.inbox = Inbox()
        self.cleanup = ExitStack()
        self.cleanup.callback(self.inbox.close)
        WallPool.start(self)

    def describe(self) -> dict[str, Any]:
        return self.description

    def lower_bound(self, ru: int, burst: bool) -> None:
        return None

    def utilisation(self) -> list[Utilisation]:
        seconds, joules = self.now(), self._joules()
        return [counted(self.tables, id, seconds, joules.get(id)) for id in sorted(self.devices)]

    def _joules(self) -> dict[int, float]:
        """The energy since the start, for the devices where it is known."""
        return {}

    def reserve(self, splits_symbols: bool) -> None:
        """Devices on the host copy directly."""

    def start(self) -> None:
        self.inbox.epoch, self.epoch[0] = time.perf_counter(), time.clock_gettime(MONOTONIC)

    def now(self) -> float:
        return time.perf_counter() - self.inbox.epoch

    def wait(self, until: float) -> list[News]:
        return self.inbox.wait(until - self.now())

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        for stager in self.stagers:
            stager(ru, slot, symbols)

    def charge(self, admitted: int, ended: int, policy_calls: int, refused: int) -> None:
        """Nothing is charged, as the scheduler's time has really passed."""

    def thread_seconds(self) -> float:
        return time.thread_time()

    def close(self) -> None:
        with self.cleanup:
            for device in self.devices.values():
                device.close()
