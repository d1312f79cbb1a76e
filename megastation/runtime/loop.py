"""The runtime: it carries events to the scheduler, and its commands to the devices and the sink."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import nullcontext
from typing import NamedTuple, Protocol

from megastation.devices.base import Device, Joined, News, Pool
from megastation.runtime import garbage
from megastation.runtime.feed import Feed
from megastation.runtime.hot_plug import HotPlug
from megastation.runtime.profiling import Profiler
from megastation.runtime.watchdog import Watchdog
from megastation.scheduler.core import Scheduler
from megastation.scheduler.messages import (
    Complete,
    DeviceAdded,
    DeviceExpected,
    Drop,
    Event,
    Open,
    Profile,
    Release,
    Send,
    StageInput,
    Wake,
)
from megastation.scheduler.policy import Policy
from megastation.workloads.base import HostRu, Inputs, Workload

Source = Callable[[int, int], Inputs | None]
"""The input of an RU's frame, by its number; None where samples are not used."""

TICK_SECONDS = 0.1
JOINING_SECONDS = 60.0  # a GPU's worker that has not started by then is left to join later
MOST_CHANGES = 10_000  # that are remembered


class Sink(Protocol):
    """What is told of each frame's end."""

    def complete(self, done: Complete) -> None:
        """Take a completed frame. Its input and output stay in its slot until this returns."""
        ...

    def drop(self, dropped: Drop) -> None: ...


class PoolChange(NamedTuple):
    time: float
    devices: tuple[int, ...]  # those that take work from then on


class Runtime:
    def __init__(
        self, host_rus: Sequence[HostRu], pool: Pool, policy: Policy, runs_python: bool = False
    ) -> None:
        self.host_rus, self.pool = host_rus, pool
        self.scheduler = Scheduler(pool.tables, policy)
        pool.reserve(policy.splits_symbols)
        self.host_seconds = 0.0  # all the CPU time of this thread in `play`
        self.hot_plug = HotPlug(pool)
        self._runs_python = runs_python
        self.pool_changes: deque[PoolChange] = deque(maxlen=MOST_CHANGES)
        self.on_release: Callable[[Release], None] = lambda release: None
        self._watchdog = Watchdog(self.scheduler.scoreboard, pool, runs_python)
        self._profiles: dict[tuple[str, Workload], Profile] = {}
        self._requests: list[Event] = []
        self._expects_device = self._is_in_step = False
        self._is_modelled = pool.clock == "modelled"

    def warm_up(self, source: Source, absent: Collection[int] = ()) -> None:
        """Warm and profile the devices on frame 0, and start the clock.

        The scheduler is given all but those `absent`, which wait to be added.
        """
        devices = dict(self.pool.devices)
        first_rus = {s.workload: ru for ru, s in reversed(list(enumerate(self.host_rus)))}
        for workload, ru in first_rus.items():
            self.host_rus[ru].inputs[0] = source(ru, 0)
            self.pool.stage(ru, 0, workload.program.symbols)
            for device in devices.values():
                profiler = Profiler(self.pool, device, ru)
                if (device.info.kind, workload) not in self._profiles:
                    self._profiles[device.info.kind, workload] = profiler.profile()
                elif self.pool.clock == "wall":
                    profiler.alone()
            self.host_rus[ru].release(0)
        added = [self._added(device) for id, device in devices.items() if id not in absent]
        self._step(0.0, added, source, _NO_SINK)
        self.pool_changes.clear()
        self.pool.start()

    def _added(self, device: Device) -> DeviceAdded:
        """The event that adds a device. A kind that is new in mid-run borrows another's profile."""
        kind, profiles = device.info.kind, self._profiles
        by_ru = [
            profiles.get((kind, host_ru.workload))
            or next(profile for key, profile in profiles.items() if key[1] is host_ru.workload)
            for host_ru in self.host_rus
        ]
        return DeviceAdded(device.info, [device.resources(ru) for ru in range(len(by_ru))], by_ru)

    def settle(self) -> None:
        """Between feeds: apply every fault now, and wait for devices to leave or to join."""
        pool, hot_plug = self.pool, self.hot_plug
        until = pool.now() + JOINING_SECONDS
        while (hot_plug.to_come or hot_plug.is_changing or self._requests) and pool.now() < until:
            self._requests += hot_plug.apply_due(math.inf)
            news = pool.wait(until if hot_plug.is_changing and not self._requests else 0.0)
            self._step(pool.now(), self._events(news), lambda ru, number: None, _NO_SINK)
            self._requests += hot_plug.heard(news)

    def play(self, feed: Feed, source: Source, sink: Sink) -> None:
        """Return once the feed has ended and every slot is free."""
        began = self.pool.thread_seconds()
        with nullcontext() if self._runs_python else garbage.paused():
            while not (self.scheduler.is_empty and feed.has_ended):
                self.turn(feed, source, sink)
        self.host_seconds += self.pool.thread_seconds() - began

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
        # The pool's news goes first: it frees slots, and says whether there is a device.
        self._step(now, self._events(news), source, sink)
        if news:
            self._requests += hot_plug.heard(news)
        if self._next_arrival(feed) <= now:
            self._step(now, feed.take(now, scheduler.free_slots), source, sink)
        if scheduler.dispatches:
            self._dispatch()
        if check <= now or tick <= now:  # other threads leave cycles too, even with no frame
            garbage.collect_if_piling_up()
        if check <= now:
            for silent in self._watchdog.check(now):
                hot_plug.remove(silent)

    def _next_arrival(self, feed: Feed) -> float:
        """When the feed next has a frame.

        Without real time, it waits for a device that is coming.
        """
        can_wait = self._expects_device and not any(s.unit.realtime for s in self.host_rus)
        if can_wait and not self.scheduler.scoreboard.live:
            return math.inf
        return feed.next_time(self.scheduler.free_slots)

    def _events(self, news: Sequence[News]) -> list[Event]:
        devices = self.pool.devices
        events = [self._added(devices[n.device]) if isinstance(n, Joined) else n for n in news]
        if self._requests:
            events, self._requests = events + self._requests, []
        if self._expects_device != self.hot_plug.expects_a_device:
            self._expects_device = not self._expects_device
            events.append(DeviceExpected(self._expects_device))
        return events

    def _step(self, now: float, events: Iterable[Event], source: Source, sink: Sink) -> None:
        pool, scoreboard = self.pool, self.scheduler.scoreboard
        if self._is_in_step:  # some command of that step may never have been carried out
            raise ValueError("an error or an interrupt broke this pool off; open a new one")
        live, self._is_in_step = scoreboard.live, True
        for command in self.scheduler.step(now, events):
            if type(command) is Open:
                self.host_rus[command.ru].inputs[command.slot] = source(command.ru, command.frame)
                pool.stage(command.ru, command.slot, command.symbols)
            elif type(command) is Send:
                self._charge()
                pool.devices[command.device].send(command.slot, command.round)
            elif type(command) is Complete:
                sink.complete(command)
            elif type(command) is Release:
                if command.slot is not None:
                    self.host_rus[command.ru].release(command.slot)
                self.on_release(command)
            elif type(command) is Drop:
                sink.drop(command)
            elif type(command) is StageInput:
                pool.stage(command.ru, command.slot, command.symbols)
            elif type(command) is Wake:
                pool.devices[command.device].wake()
        self._is_in_step = False
        self._charge()
        if scoreboard.live is not live and scoreboard.live != live:
            self.pool_changes.append(PoolChange(now, tuple(d.id for d in scoreboard.live)))

    def _dispatch(self) -> None:
        """Call a policy's own `dispatch` for each device that asks, with its executor paused."""
        for id in self.scheduler.asking():
            with self.pool.devices[id].paused() as is_paused:
                if is_paused:
                    self.scheduler.dispatch(self.pool.now(), id)
                    self._charge()

    def _charge(self) -> None:
        if self._is_modelled:
            scheduler = self.scheduler
            self.pool.charge(
                scheduler.admitted, scheduler.ended, scheduler.policy_calls, scheduler.refused
            )


class _NoSink:
    """The sink for steps in which no frame is open, and so none can end."""

    def complete(self, done: Complete | Drop) -> None:
        raise RuntimeError(f"{done} came while no feed was playing")

    drop = complete


_NO_SINK = _NoSink()
