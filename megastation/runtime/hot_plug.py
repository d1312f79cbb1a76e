"""Carries out faults on a pool, in step with what the scheduler has heard of its devices."""

import math
from collections import deque
from collections.abc import Iterable

from megastation.devices.base import Joined, News, Pool
from megastation.scheduler.messages import DeviceDraining, DeviceLost
from megastation.settings.faults import Fault

STOPPING_SECONDS = 10.0


class HotPlug:
    """Applies the user's faults at their times, and removes devices that have hung."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.to_come: deque[Fault] = deque()  # in order of time
        self.applied = 0
        # Devices that have been removed, with the time, until the scheduler hears of their loss. A
        # hung one has an infinite time.
        self._stopping: dict[int, float] = {}
        # Faults that wait for that. A device that came back sooner would run launches that the
        # scheduler then treats as lost.
        self._held: dict[int, list[Fault]] = {}
        self._joining: set[int] = set()
        self._lost: set[int] = set()  # and not added since

    def next_time(self, origin: float) -> float:
        return origin + self.to_come[0].time if self.to_come else math.inf

    @property
    def is_changing(self) -> bool:
        return bool(self._joining or self._held) or any(map(math.isfinite, self._stopping.values()))

    @property
    def expects_a_device(self) -> bool:
        is_planned = self.to_come and any(fault.action == "add" for fault in self.to_come)
        return bool(self._joining or self._held or is_planned)

    def apply_due(self, elapsed: float) -> list[DeviceDraining]:
        """Apply the faults that are due, and return the events that the scheduler must be given."""
        due = []
        while self.to_come and self.to_come[0].time <= elapsed:
            due.append(self.to_come.popleft())
        return self._apply(due)

    def heard(self, news: Iterable[News]) -> list[DeviceDraining]:
        """Note lost and joined devices, and apply the faults that waited for them.

        Call it once the scheduler has stepped through the same events.
        """
        freed: list[Fault] = []
        for event in news:
            if isinstance(event, Joined | DeviceLost):
                self._joining.discard(event.device)
            if isinstance(event, Joined):
                self._lost.discard(event.device)  # a GPU may come back by itself
            if isinstance(event, DeviceLost):
                self._lost.add(event.device)
                self._stopping.pop(event.device, None)
                freed += self._held.pop(event.device, ())
        return self._apply(freed)

    def remove(self, id: int) -> None:
        now = self._pool.now()
        if now - self._stopping.get(id, now) > STOPPING_SECONDS:
            raise TimeoutError(f"device {id} has hung and cannot be stopped; is a stage stuck?")
        if id not in self._lost:
            self._stopping[id] = min(self._stopping.get(id, now), now)
        self._pool.devices[id].remove()

    def _apply(self, faults: Iterable[Fault]) -> list[DeviceDraining]:
        draining = []
        for fault in faults:
            id, device = fault.device, self._pool.devices[fault.device]
            if id in self._held or (fault.action == "add" and id in self._stopping):
                self._held.setdefault(id, []).append(fault)
                self.remove(id)
                continue
            self.applied += 1
            match fault.action:
                case "drain":
                    draining.append(DeviceDraining(id))
                case "slow":
                    device.slow(fault.factor)
                case "remove":
                    self.remove(id)
                case "hang":
                    if id not in self._lost:
                        self._stopping.setdefault(id, math.inf)
                    device.hang()
                case "add":
                    self._joining.add(id)
                    self._lost.discard(id)
                    device.add()
        return draining
