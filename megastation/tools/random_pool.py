"""A pool that behaves at random in every way that a real one may, to test policies.

Work ends in any order that its streams and waits allow, commits come late and shuffled, and
devices come and go. Its times mean nothing.
"""

import math
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from megastation.devices.base import Clock, Pool, PoolOptions
from megastation.devices.host import HostSpec
from megastation.devices.stepped import Copy, Launch, SteppedExecutor
from megastation.scheduler.messages import (
    Answered,
    DeviceAdded,
    DeviceDraining,
    DeviceInfo,
    DeviceLost,
    Event,
    ForeignLoad,
    Profile,
    Resources,
)
from megastation.scheduler.occupancy import Grid
from megastation.scheduler.program import Opcode
from megastation.scheduler.tables import Tables
from megastation.workloads.base import HostRu

KINDS = {"large": (108, "8.0"), "small": (16, "7.0"), "cpu": (2, None)}  # SMs and capability
MEAN_SECONDS = 8e-6  # of an instruction
SPARE_IDS = 6  # for devices that join; a lost one's id is used again


class RandomDevice:
    def __init__(self, id: int, kind: str, host_rus: Sequence[HostRu], tables: Tables) -> None:
        sms, capability = KINDS[kind]
        self.info = DeviceInfo(id, kind, sms, 1e10, capability, streams=3)
        self._host_rus = host_rus
        self.executor, self.is_woken = SteppedExecutor(tables, id), False
        self.pending: dict[int, Launch | Copy] = {}
        self.uncommitted: list[tuple[int, list[float]]] = []  # ended, each with its times

    def resources(self, ru: int) -> Resources:
        opcodes = self._host_rus[ru].workload.program.opcodes
        ctas = {opcode.value: 4**rank % 997 for rank, opcode in enumerate(Opcode)}
        on_link = (Opcode.LOAD, Opcode.STORE)
        grids = [None if name in on_link else Grid(ctas[name], 128, 32, 0) for name in opcodes]
        return Resources(grids, [100 * ctas[name] for name in opcodes], runs_batches=True)

    def send(self, slot: int, round: int) -> None:
        self.executor.post(slot, round)
        self.wake()

    def wake(self) -> None:
        self.is_woken = True

    @contextmanager
    def paused(self) -> Iterator[bool]:
        yield True
        self.wake()

    def remove(self) -> None:
        """Do nothing. The pool draws its own faults, and takes none from outside."""

    add = hang = remove

    def slow(self, factor: float) -> None:
        """Do nothing, as its times are random anyway."""

    def runnable(self) -> list[Launch | Copy]:
        runnable: list[Launch | Copy] = []
        busy = set()
        for work in self.pending.values():
            if isinstance(work, Copy):
                runnable.append(work)
                continue
            stream = (work.priority, work.stream) if self.info.compute_capability else work.id
            if stream not in busy and not any(id in self.pending for id in work.waits):
                runnable.append(work)
            busy.add(stream)
        return runnable


class RandomPool:
    """`faults` is the chance, at each step, that the pool changes. It keeps `least` devices."""

    clock: Clock = "modelled"

    def __init__(
        self,
        kinds: Sequence[str],
        host_rus: Sequence[HostRu],
        seed: int,
        faults: float = 0.0,
        least: int = 1,
    ) -> None:
        self._kinds, self._host_rus, self._faults, self._least = kinds, host_rus, faults, least
        self._random = random.Random(seed)
        self.tables = Tables([host_ru.unit for host_ru in host_rus], len(kinds) + SPARE_IDS)
        self.devices = {i: RandomDevice(i, k, host_rus, self.tables) for i, k in enumerate(kinds)}
        self._taking_work = list(self.devices)
        self._now, self._started = 0.0, False

    def describe(self) -> dict[str, Any]:
        return {"name": "a random pool"}

    def utilisation(self) -> tuple[()]:
        return ()

    def lower_bound(self, ru: int, burst: bool) -> None:
        return None

    def reserve(self, splits_symbols: bool) -> None:
        """It copies nothing."""

    def start(self) -> None:
        self._now, self._started = 0.0, True

    def now(self) -> float:
        return self._now

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        """It reads no samples."""

    def charge(self, admitted: int, ended: int, policy_calls: int, refused: int) -> None:
        """The host is taken as instant."""

    def thread_seconds(self) -> float:
        return time.thread_time()

    def close(self) -> None:
        """It holds nothing."""

    def wait(self, until: float) -> list[Event]:
        chance, devices = self._random, self.devices.values()
        while not self._step_executors():
            if self._now >= until:
                return []
            runnable = [(device, work) for device in devices for work in device.runnable()]
            late = [device for device in devices if device.uncommitted]
            if late and not (runnable and chance.random() < 0.5):
                device = chance.choice(late)
                id, seconds = device.uncommitted.pop(chance.randrange(len(device.uncommitted)))
                device.executor.commit(id, self._now, seconds)
                device.wake()
            elif runnable:
                self._finish(*chance.choice(runnable), until)
                if self._started and chance.random() < self._faults:
                    return self._change_pool()
            else:
                self._now = min([until, *(device.executor.wake_at for device in devices)])
                if math.isinf(self._now):
                    raise RuntimeError("the scheduler waits for a pool that has nothing to do")
                if not self._taking_work and self._now == until:
                    return self._add()
        return [Answered()]

    def _step_executors(self) -> bool:
        """Return whether any has news for the scheduler."""
        has_any = False
        while due := [
            d for d in self.devices.values() if d.is_woken or d.executor.wake_at <= self._now
        ]:
            device = self._random.choice(due)
            device.is_woken = False
            device.pending.update((work.id, work) for work in device.executor.step(self._now))
            has_news, has_published = device.executor.take_news()
            has_any |= has_news
            for other in self.devices.values() if has_published else ():
                other.wake()
        return has_any

    def execute(self, device: int, work: Launch | Copy) -> None:
        """Called when work takes effect. Nothing is computed, but a subclass may check things."""

    def _finish(self, device: RandomDevice, work: Launch | Copy, until: float) -> None:
        del device.pending[work.id]
        self.execute(device.info.id, work)
        count = sum(map(len, work.steps)) if isinstance(work, Launch) else 1
        seconds = [self._random.expovariate(1 / MEAN_SECONDS) for _ in range(count)]
        self._now = min(self._now + sum(seconds), until)
        if not (isinstance(work, Launch) and work.is_fetch):
            device.uncommitted.append((work.id, seconds))

    def _change_pool(self) -> list[Event]:
        chance = self._random
        change = chance.choice(["add", "lose", "lose", "drain", "load"])
        if change == "add" or not self._taking_work:
            return self._add() if len(self._taking_work) <= len(self._kinds) else []
        id = chance.choice(list(self.devices))
        if change == "load":
            return [ForeignLoad(id, chance.randint(0, self.devices[id].info.sms))]
        if id in self._taking_work:
            if len(self._taking_work) <= self._least:
                return self._add()
            self._taking_work.remove(id)
        if change == "drain":
            return [DeviceDraining(id)]
        del self.devices[id]
        return [DeviceLost(id)]

    def _add(self) -> list[Event]:
        """Add a device. If no id is free, one that was drained comes back."""
        ids = range(self.tables.shape.devices)
        id = min(set(ids) - set(self._taking_work), key=lambda id: (id in self.devices, id))
        kind = self._random.choice(self._kinds)
        device = self.devices.get(id) or RandomDevice(id, kind, self._host_rus, self.tables)
        self.devices[id] = device
        self._taking_work.append(id)
        resources = [device.resources(ru) for ru in range(len(self._host_rus))]
        profiles = [Profile([MEAN_SECONDS] * len(each.grids)) for each in resources]
        return [DeviceAdded(device.info, resources, profiles)]


@dataclass(frozen=True)
class RandomSpec(HostSpec):
    kinds: Sequence[str]
    seed: int
    faults: float = 0.0
    clock: Clock = "modelled"

    @property
    def count(self) -> int:
        return len(self.kinds)

    def with_options(self, options: PoolOptions) -> "RandomSpec":
        return self

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> Pool:
        return RandomPool(self.kinds, host_rus, self.seed, self.faults)
