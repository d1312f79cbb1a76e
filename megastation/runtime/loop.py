"""The runtime: it carries events to the scheduler, and its commands to the devices and the sink."""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from typing import NamedTuple, Protocol

from megastation.devices.base import Device, Joined, News, Pool
from megastation.runtime import collector
from megastation.runtime.feed import Feed
from megastation.runtime.hot_plug import HotPlug
from megastation.runtime.profiling import Profiler
from megastation.runtime.watchdog import Watchdog
from megastation.scheduler.board import Scoreboard
from megastation.scheduler.core import Scheduler
from megastation.scheduler.messages import (
    Command,
    Complete,
    Copy,
    DeviceAdded,
    Drop,
    Event,
    Launch,
    Open,
    Profile,
    Release,
)
from megastation.scheduler.policy import Policy
from megastation.workloads.base import Inputs, Station, Workload

Source = Callable[[int, int], Inputs | None]
"""The input of an RU's frame, by its number; None where samples are not used."""

TICK_SECONDS = 0.1
JOINING_SECONDS = 60.0  # a GPU's worker that has not started by then is left to join later
MOST_CHANGES = 10_000  # that are remembered


class Sink(Protocol):
    def complete(self, done: Complete) -> None:
        """The frame's input and output are in its slot until this returns."""
        ...

    def drop(self, dropped: Drop) -> None: ...


class PoolChange(NamedTuple):
    time: float
    devices: tuple[int, ...]  # those that take work from then on


class Runtime:
    def __init__(
        self, stations: Sequence[Station], pool: Pool, policy: Policy, runs_python: bool = False
    ) -> None:
        self.stations, self.pool = stations, pool
        self.scheduler = Scheduler([station.unit for station in stations], policy)
        self.scheduler_seconds = 0.0
        self.hot_plug = HotPlug(pool, self.scheduler.scoreboard)
        self._runs_python = runs_python
        self.pool_changes: deque[PoolChange] = deque(maxlen=MOST_CHANGES)
        self.on_release: Callable[[Release], None] = lambda release: None
        self.on_step: Callable[[Scoreboard], None] | None = None
        self._watchdog = Watchdog(self.scheduler.scoreboard, pool.clock, runs_python)
        self._profiles: dict[tuple[str, Workload], Profile] = {}
        self._requests: list[Event] = []

    def warm_up(self, source: Source, absent: Collection[int] = ()) -> None:
        """Warm and profile the devices on frame 0, and start the clock.

        The scheduler is given all but those `absent`, which wait to be added.
        """
        devices = dict(self.pool.devices)
        first_rus = {s.workload: ru for ru, s in reversed(list(enumerate(self.stations)))}
        for workload, ru in first_rus.items():
            self.stations[ru].inputs[0] = source(ru, 0)
            for device in devices.values():
                profiler = Profiler(self.pool, device, ru, workload.program)
                if (device.info.kind, workload) not in self._profiles:
                    self._profiles[device.info.kind, workload] = profiler.profile()
                elif self.pool.clock == "wall":
                    profiler.alone()
            self.stations[ru].release(0)
        self.scheduler.step(0.0, [self._added(d) for id, d in devices.items() if id not in absent])
        self.pool.start()

    def _added(self, device: Device) -> DeviceAdded:
        """A kind that first appears during a run starts from another's profile."""
        kind, profiles = device.info.kind, self._profiles
        by_ru = [
            profiles.get((kind, station.workload))
            or next(profile for key, profile in profiles.items() if key[1] is station.workload)
            for station in self.stations
        ]
        return DeviceAdded(device.info, [device.resources(ru) for ru in range(len(by_ru))], by_ru)

    def settle(self) -> None:
        """Between feeds: apply every fault now, and wait for devices to leave or to join."""
        pool, hot_plug = self.pool, self.hot_plug
        until = pool.now() + JOINING_SECONDS
        while (hot_plug.to_come or hot_plug.is_changing or self._requests) and pool.now() < until:
            self._requests += hot_plug.apply_due(math.inf)
            news = pool.wait(until if hot_plug.is_changing and not self._requests else 0.0)
            self.scheduler.step(pool.now(), self._events(news))
            self._requests += hot_plug.heard(news)

    def play(self, feed: Feed, source: Source, sink: Sink) -> None:
        """Return once the feed has ended and every slot is free."""
        with nullcontext() if self._runs_python else collector.paused():
            while not (self.scheduler.is_empty and feed.has_ended):
                self.turn(feed, source, sink)

    def turn(self, feed: Feed, source: Source, sink: Sink) -> None:
        """Wait for the next thing to happen, and act on it."""
        scheduler, pool, hot_plug = self.scheduler, self.pool, self.hot_plug
        fault = hot_plug.next_time(feed.origin)
        check = math.inf if scheduler.is_empty else self._watchdog.next_check
        # On the wall clock there is always a tick, at which a stopped feed is noticed.
        tick = pool.now() + TICK_SECONDS if pool.clock == "wall" else math.inf
        until = min(self._next_arrival(feed), fault, check, tick, scheduler.wake_at)
        news, now = pool.wait(0.0 if self._requests else until), pool.now()
        if fault <= now:
            self._requests += hot_plug.apply_due(max(now - feed.origin, hot_plug.to_come[0].time))
        events = self._events(news)
        if self._next_arrival(feed) <= now:
            events += feed.take(now, scheduler.free_slots)
        if events or scheduler.wake_at <= now:
            self._step(now, events, source, sink)
        if news and hot_plug.is_waiting:
            self._requests += hot_plug.heard(news)
        if check <= now:
            collector.collect_if_piling_up()
            for silent in self._watchdog.check(now):
                for id in pool.devices[silent].waits_for() or [silent]:
                    hot_plug.remove(id)

    def _next_arrival(self, feed: Feed) -> float:
        """Without real time the source can wait, so it does for a device that is coming."""
        if self.scheduler.scoreboard.live or self.stations[0].unit.realtime:
            return feed.next_time(self.scheduler.free_slots)
        return (
            math.inf
            if self.hot_plug.expects_a_device
            else feed.next_time(self.scheduler.free_slots)
        )

    def _events(self, news: Sequence[News]) -> list[Event]:
        devices = self.pool.devices
        events = [self._added(devices[n.device]) if isinstance(n, Joined) else n for n in news]
        if self._requests:
            events, self._requests = events + self._requests, []
        return events

    def _step(self, now: float, events: list[Event], source: Source, sink: Sink) -> None:
        scoreboard = self.scheduler.scoreboard
        live, started = scoreboard.live, time.thread_time()
        commands = self.scheduler.step(now, events)
        spent = time.thread_time() - started
        self.scheduler_seconds += spent
        if scoreboard.live is not live and scoreboard.live != live:
            self.pool_changes.append(PoolChange(now, tuple(d.id for d in scoreboard.live)))
        if self.on_step:
            self.on_step(scoreboard)
        self.pool.charge(spent)
        self._execute(commands, source, sink)

    def _execute(self, commands: list[Command], source: Source, sink: Sink) -> None:
        devices = self.pool.devices
        for command in commands:
            if isinstance(command, Launch):
                devices[command.device].launch(command)
            elif isinstance(command, Copy):
                devices[command.device].copy(command)
            elif isinstance(command, Open):
                self.stations[command.ru].inputs[command.slot] = source(command.ru, command.frame)
            elif isinstance(command, Complete):
                sink.complete(command)
            elif isinstance(command, Drop):
                sink.drop(command)
            elif isinstance(command, Release):
                if command.slot is not None:
                    self.stations[command.ru].release(command.slot)
                self.on_release(command)
