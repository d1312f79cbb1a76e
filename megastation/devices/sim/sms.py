"""One GPU's SMs, which kernels share by priority and then by age, and fill in waves."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any, Generic, TypeVar

from megastation.devices.sim.timeline import Timeline

T = TypeVar("T")
Done = Callable[[float, T], None]


class Kernel(Generic[T]):
    """A kernel that did not find room for all its CTAs.

    A *load* is as many CTAs as one SM holds.
    """

    __slots__ = ("done", "end", "loads", "owner", "priority", "sms", "start", "wave", "waves")

    def __init__(self, loads: int, wave: float, priority: int, done: Done[T], owner: T) -> None:
        self.loads = loads  # not finished at `start`
        self.wave, self.priority, self.done, self.owner = wave, priority, done, owner
        self.sms = self.waves = 0  # from `start` to `end` it runs this many waves on these SMs
        self.start = self.end = -1.0

    def waves_begun(self, now: float) -> int:
        return min(int((now - self.start) / self.wave) + 1, self.waves)


class SmArray:
    """Deals SMs to kernels.

    A kernel's consecutive waves are one event, which is cut short only if another needs its SMs.
    """

    def __init__(self, timeline: Timeline, sms: int) -> None:
        self._at = timeline.at
        self._free = sms  # while any are free, no kernel waits
        self._age = count()
        self._waiting: list[tuple[int, int, Kernel[Any]]] = []  # may have CTAs that have not begun
        self._running: dict[Kernel[Any], None] = {}

    def run(
        self, now: float, loads: int, wave: float, priority: int, done: Done[T], owner: T
    ) -> None:
        if loads <= self._free:
            self._free -= loads
            self._at(now + wave, self._end_single_wave, (loads, done, owner))
            return
        kernel = Kernel(loads, wave, priority, done, owner)
        heappush(self._waiting, (priority, next(self._age), kernel))
        for other in self._running:
            if other.priority > priority:
                self._stop_after_this_wave(now, other)
        self._deal(now)

    def hold(self, now: float, sms: int) -> None:
        """Give another program this many SMs as they come free, or take back if negative."""
        self._free -= sms
        if self._free < 0:
            for kernel in self._running:
                self._stop_after_this_wave(now, kernel)
        self._deal(now)

    def _end_single_wave(self, now: float, running: tuple[int, Done[T], T]) -> None:
        sms, done, owner = running
        self._free += sms
        if self._waiting:
            self._deal(now)
        done(now, owner)

    def _deal(self, now: float) -> None:
        waiting = self._waiting
        while waiting and self._free > 0:
            kernel = waiting[0][2]
            held, loads, start = kernel.sms, kernel.loads, now
            if held:
                ended = kernel.waves_begun(now) - 1
                loads -= ended * held
                start = kernel.start + ended * kernel.wave
            more = min(loads - held, self._free)
            if more:
                self._free -= more
                kernel.loads, kernel.sms = loads, held + more
                # Its SMs go on in step from their mean start, which keeps their total time exact.
                kernel.start = start + (now - start) * more / kernel.sms
                self._running[kernel] = None
                self._book(now, kernel, loads // kernel.sms)
            if held + more == loads:
                heappop(waiting)

    def _stop_after_this_wave(self, now: float, kernel: Kernel[T]) -> None:
        if (begun := kernel.waves_begun(now)) < kernel.waves:
            self._book(now, kernel, begun)

    def _book(self, now: float, kernel: Kernel[T], waves: int) -> None:
        kernel.waves, kernel.end = waves, max(kernel.start + waves * kernel.wave, now)
        self._at(kernel.end, self._end_waves, kernel)

    def _end_waves(self, now: float, kernel: Kernel[T]) -> None:
        if now != kernel.end:
            return  # it has been booked anew
        del self._running[kernel]
        self._free += kernel.sms
        kernel.loads -= kernel.sms * kernel.waves
        kernel.sms, kernel.end = 0, -1.0
        self._deal(now)
        if not kernel.loads:
            kernel.done(now, kernel.owner)
