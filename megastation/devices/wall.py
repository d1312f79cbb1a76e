"""A pool on the wall clock, and the inbox through which its devices answer."""

import math
import os
import select
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Any, Protocol

from megastation.devices.base import Clock, Device, News


class Inbox:
    """Any thread may post. Waking the runtime's thread is dear, so not every post need do it."""

    def __init__(self) -> None:
        self.epoch = time.perf_counter()  # the clock's zero
        self._news: deque[News | BaseException] = deque()
        self._bell, self.rope = os.pipe()  # a byte written to the rope wakes the runtime
        os.set_blocking(self._bell, False)
        self._rung = False
        self._polled: list[Callable[[], Iterable[News]]] = []
        self._watched: dict[int, Callable[[], Iterable[News]]] = {self._bell: self._answer}

    def post(self, news: News | BaseException, wake: bool = True) -> None:
        """An exception is raised in the runtime's thread."""
        self._news.append(news)
        if wake:
            self.wake()

    def wake(self) -> None:
        if not self._rung:
            self._rung = True
            os.write(self.rope, b"\0")

    def watch(self, descriptor: int, read: Callable[[], Iterable[News]]) -> None:
        """Call `read` in the runtime's thread whenever the descriptor is readable."""
        self._watched[descriptor] = read

    def poll(self, read: Callable[[], Iterable[News]]) -> None:
        """Call `read` in the runtime's thread at the end of every wait."""
        self._polled.append(read)

    def unwatch(self, descriptor: int) -> None:
        self._watched.pop(descriptor, None)

    def wait(self, seconds: float) -> list[News]:
        timeout = None if math.isinf(seconds) else max(seconds, 0.0)
        # Unlike poll, select can time out in less than a millisecond.
        for descriptor in select.select(list(self._watched), (), (), timeout)[0]:
            if read := self._watched.get(descriptor):
                self._news.extend(read())
        # A loss must be heard before the commit of any copy that it spoilt, so what is polled is
        # read first and handed over last.
        polled, events = [news for read in self._polled for news in read()], []
        while self._news:
            news = self._news.popleft()
            if isinstance(news, BaseException):
                raise news
            events.append(news)
        return events + polled

    def _answer(self) -> tuple[()]:
        with suppress(BlockingIOError):
            os.read(self._bell, 4096)
        self._rung = False
        return ()

    def close(self) -> None:
        self._rung = True  # so that nothing writes to the closed pipe
        self._polled.clear()
        os.close(self._bell)
        os.close(self.rope)


class WallDevice(Device, Protocol):
    def close(self) -> None:
        """Return once it has stopped for good."""
        ...


class WallPool:
    """Whoever opens it fills in `devices`, and puts on `cleanup` all else that needs closing."""

    clock: Clock = "wall"

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description
        self.devices: dict[int, WallDevice] = {}
        self.inbox = Inbox()
        self.cleanup = ExitStack()
        self.cleanup.callback(self.inbox.close)

    def describe(self) -> dict[str, Any]:
        return self.description

    def lower_bound(self, ru: int, burst: bool) -> None:
        return None

    def start(self) -> None:
        self.inbox.epoch = time.perf_counter()

    def now(self) -> float:
        return time.perf_counter() - self.inbox.epoch

    def wait(self, until: float) -> list[News]:
        return self.inbox.wait(until - self.now())

    def charge(self, cpu_seconds: float) -> None:
        """The wall clock has already run."""

    def close(self) -> None:
        with self.cleanup:
            for device in self.devices.values():
                device.close()
