"""A pool that does all that a real one may, at random, to try a scheduler or a policy.

Work ends in any order that its streams and waits allow, commits come late and shuffled, and
devices come and go. Its times mean nothing.
"""

import math
import random
from collections.abc import Sequence
from typing import Any

from megastation.devices.base import Clock
from megastation.scheduler.messages import (
    Committed,
    Copy,
    DeviceAdded,
    DeviceDraining,
    DeviceInfo,
    DeviceLost,
    Event,
    ForeignLoad,
    Launch,
    Profile,
    Resources,
)
from megastation.scheduler.occupancy import Executor
from megastation.scheduler.program import Opcode
from megastation.workloads.base import Station

KINDS = {"large": (108, "8.0"), "small": (16, "7.0"), "cpu": (2, None)}  # SMs and capability
MEAN_SECONDS = 8e-6  # of an instruction


class RandomDevice:
    def __init__(self, id: int, kind: str, stations: Sequence[Station]) -> None:
        sms, capability = KINDS[kind]
        self.info = DeviceInfo(id, kind, sms, 1e10, capability, streams=3)
        self._stations = stations
        self.pending: dict[int, Launch | Copy] = {}

    def resources(self, ru: int) -> Resources:
        opcodes = self._stations[ru].workload.program.opcodes
        ctas = {opcode.value: 4**rank % 997 for rank, opcode in enumerate(Opcode)}
        on_link = (Opcode.LOAD, Opcode.STORE)
        executors = [
            None if name in on_link else Executor(ctas[name], 128, 32, 0) for name in opcodes
        ]
        return Resources(executors, [100 * ctas[name] for name in opcodes])

    def launch(self, command: Launch) -> None:
        self.pending[command.id] = command

    def copy(self, command: Copy) -> None:
        self.pending[command.id] = command

    def remove(self) -> None:
        """Its pool makes up faults of its own, and takes no others."""

    add = hang = remove

    def waits_for(self) -> tuple[()]:
        return ()

    def slow(self, factor: float) -> None:
        """Its times mean nothing."""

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
        stations: Sequence[Station],
        seed: int,
        faults: float = 0.0,
        least: int = 1,
    ) -> None:
        self._kinds, self._stations, self._faults, self._least = kinds, stations, faults, least
        self._random = random.Random(seed)
        self.devices = {i: RandomDevice(i, kind, stations) for i, kind in enumerate(kinds)}
        self._taking_work = list(self.devices)
        self._next_id = len(kinds)
        self._now, self._started = 0.0, False
        self._unreported: list[Event] = []

    def describe(self) -> dict[str, Any]:
        return {"name": "an erratic pool"}

    def lower_bound(self, ru: int, burst: bool) -> None:
        return None

    def start(self) -> None:
        self._now, self._started = 0.0, True

    def now(self) -> float:
        return self._now

    def charge(self, cpu_seconds: float) -> None:
        """The host is taken as instant."""

    def close(self) -> None:
        """It holds nothing."""

    def wait(self, until: float) -> list[Event]:
        chance = self._random
        while self._now < until:
            runnable = [work for device in self.devices.values() for work in device.runnable()]
            if runnable:
                self._finish(chance.choice(runnable), until)
                if self._started and chance.random() < self._faults:
                    return self._change_pool()
            elif not self._unreported:
                if math.isinf(until):
                    raise RuntimeError("the scheduler waits for a pool that has nothing to do")
                self._now = until
                if not self._taking_work:
                    return [self._add()]
            if self._unreported and chance.random() < 0.5:
                chance.shuffle(self._unreported)
                count = chance.randint(1, len(self._unreported))
                batch, self._unreported = self._unreported[:count], self._unreported[count:]
                return batch
        return []

    def execute(self, work: Launch | Copy) -> None:
        """The moment at which work takes effect. Nothing is computed."""

    def _finish(self, work: Launch | Copy, until: float) -> None:
        del self.devices[work.device].pending[work.id]
        self.execute(work)
        count = work.stop - work.start if isinstance(work, Launch) else 1
        seconds = [self._random.expovariate(1 / MEAN_SECONDS) for _ in range(count)]
        self._now = min(self._now + sum(seconds), until)
        self._unreported.append(Committed(work.id, self._now, seconds))

    def _change_pool(self) -> list[Event]:
        chance = self._random
        change = chance.choice(["add", "lose", "lose", "drain", "load"])
        if change == "add" or not self._taking_work:
            return [self._add()] if len(self._taking_work) <= len(self._kinds) else []
        id = chance.choice(list(self.devices))
        if change == "load":
            return [ForeignLoad(id, chance.randint(0, self.devices[id].info.sms))]
        if id in self._taking_work:
            if len(self._taking_work) <= self._least:
                return [self._add()]
            self._taking_work.remove(id)
        if change == "drain":
            return [DeviceDraining(id)]
        del self.devices[id]
        return [DeviceLost(id)]

    def _add(self) -> DeviceAdded:
        id, self._next_id = self._next_id, self._next_id + 1
        device = RandomDevice(id, self._random.choice(self._kinds), self._stations)
        self.devices[id] = device
        self._taking_work.append(id)
        resources = [device.resources(ru) for ru in range(len(self._stations))]
        profiles = [Profile([MEAN_SECONDS] * len(each.executors)) for each in resources]
        return DeviceAdded(device.info, resources, profiles)
