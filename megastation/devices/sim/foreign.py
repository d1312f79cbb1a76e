"""Other programs at work on a modelled GPU."""

from collections.abc import Sequence

from megastation.devices.sim.conditions import Background
from megastation.devices.sim.costs import LIBRARY, cost_of
from megastation.devices.sim.gpu import SimGpu
from megastation.devices.sim.timeline import Timeline
from megastation.devices.sim.work import matrix_product
from megastation.scheduler.messages import ForeignLoad, Priority


class Tenants:
    """All the background of one GPU."""

    def __init__(self, gpu: SimGpu, timeline: Timeline, loads: Sequence[Background]) -> None:
        self._gpu, self._timeline, self._loads = gpu, timeline, loads
        self._products = [
            cost_of(matrix_product(*load.product), LIBRARY, gpu.profile) for load in loads
        ]
        self._left = [load.kernels for load in loads]
        self._held = 0
        self.last_kernel_end = 0.0
        for load in loads:
            if (held := self._held_at(load.start)) >= gpu.info.sms:
                raise ValueError(
                    f"the background holds {held} SMs of device {gpu.info.id} at "
                    f"{load.from_ms:g} ms; it must leave at least one of its {gpu.info.sms}"
                )

    @property
    def always_held(self) -> int:
        return min(self._held_at(time) for time in [0.0, *self._changes()])

    def start(self) -> None:
        for time in self._changes():
            self._timeline.at(time, self._hold, self._held_at(time))
        for i, load in enumerate(self._loads):
            self._timeline.at(load.start, self._launch, i)

    def _changes(self) -> list[float]:
        holding = [load for load in self._loads if load.sms]
        ends = [load.end for load in holding if load.until_ms is not None]
        return sorted({*(load.start for load in holding), *ends})

    def _held_at(self, time: float) -> int:
        return sum(load.sms for load in self._loads if load.start <= time < load.end)

    def _hold(self, now: float, held: int) -> None:
        self._gpu.sms.hold(now, held - self._held)
        self._held = self._gpu.foreign_sms = held
        self._timeline.tell(now, ForeignLoad(self._gpu.info.id, held))

    def _launch(self, now: float, i: int) -> None:
        if self._left[i] and now < self._loads[i].end:
            self._left[i] -= 1
            self._timeline.at(now + self._products[i].delay, self._queue, i)

    def _queue(self, now: float, i: int) -> None:
        cost = self._products[i]
        self._gpu.sms.run(now, cost.sms, cost.wave, Priority.NORMAL, self._end, i)

    def _end(self, now: float, i: int) -> None:
        self.last_kernel_end = now
        self._launch(now, i)
