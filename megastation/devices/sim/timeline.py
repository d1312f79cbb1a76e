"""Modelled time: what the hardware does next, and what the scheduler has yet to hear."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeVar

from megastation.devices.base import News

T = TypeVar("T")


class Timeline:
    """The model's event queue. Events at one time happen in the order in which they were booked."""

    def __init__(self) -> None:
        self.now = 0.0  # the host's time; the hardware catches up with it in `wait`
        self._order = count()
        self._actions: list[tuple[float, int, Callable[[float, Any], None], Any]] = []
        self._news: list[tuple[float, int, News]] = []
        self._horizon = 0.0

    def at(self, time: float, action: Callable[[float, T], None], subject: T) -> None:
        """Have the hardware do `action(time, subject)` at that time."""
        heappush(self._actions, (time, next(self._order), action, subject))

    def tell(self, time: float, event: News) -> None:
        """Have the runtime hear of an event at that time."""
        heappush(self._news, (time, next(self._order), event))
        if time < self._horizon:
            self._horizon = max(time, self.now)

    def wait(self, until: float) -> list[News]:
        actions, news = self._actions, self._news
        if news and news[0][0] < until:
            until = news[0][0]
        self._horizon = until if until > self.now else self.now
        while actions and actions[0][0] <= self._horizon:
            time, _, action, subject = heappop(actions)
            action(time, subject)
        if self._horizon == math.inf:
            raise RuntimeError("the modelled pool is idle, so this wait would never end")
        now = self.now = self._horizon
        events = []
        while news and news[0][0] <= now:
            events.append(heappop(news)[2])
        return events

    def reset(self) -> None:
        self.now = 0.0
        self._actions.clear()
        self._news.clear()
