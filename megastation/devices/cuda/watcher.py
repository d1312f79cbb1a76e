"""A thread that asks NVML about the GPUs, since NVML is too slow for the runtime's thread."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from megastation.devices.cuda import discovery
from megastation.devices.cuda.discovery import HEALTHY, CudaUnavailable, Gpu, nvml_started, survey

PERIOD = 1.0  # seconds
MOST_FAILURES = 5  # in a row; nvml.h lets any query fail in passing
PERIODS_TO_RETRY = 30  # after which NVML is started anew, to find a lost GPU that has been reset


class GpuReading(NamedTuple):
    gpu: Gpu
    foreign_time: float  # the shares of time in which other processes ran kernels, added up


class Watcher:
    """Follows the health and load of these GPUs and, with `grows`, of any that appear.

    It knows them by UUID, since their numbers shift when one leaves.
    """

    def __init__(
        self,
        gpus: Sequence[Gpu],
        grows: bool,
        our_pids: Callable[[], Collection[int]],
        wake: Callable[[], None],
    ) -> None:
        self._usable = {gpu.uuid: GpuReading(gpu, 0.0) for gpu in gpus}
        self._uuids, self._failures = None if grows else [*self._usable], Counter[str]()
        # At most the newest, for the runtime to take.
        self.changes: list[dict[str, GpuReading]] = []
        self._our_pids, self._wake, self._stopped = our_pids, wake, threading.Event()
        self._lock = threading.Lock()  # so that nothing is woken after `close`
        self._thread = threading.Thread(target=self._watch, name="gpu watcher", daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        while not self._stopped.wait(PERIOD):
            attached = discovery.attached()
            with suppress(CudaUnavailable), nvml_started() as nvml:
                self._follow(nvml, attached)

    def _follow(self, nvml: Any, attached: Sequence[str]) -> None:
        """Poll NVML until it must be restarted, as it may list GPUs only when it starts."""
        uuids: dict[int, str] = {}
        periods_lost = 0
        while periods_lost < PERIODS_TO_RETRY:
            with suppress(nvml.NVMLError):  # NVML's own trouble says nothing of any one GPU
                self._judge({gpu.uuid: gpu for gpu in survey(nvml, self._uuids, uuids) if gpu})
            periods_lost += any(uuid not in self._usable for uuid in self._failures)
            if self._stopped.wait(PERIOD) or discovery.attached() != attached:
                return

    def _judge(self, found: dict[str, Gpu]) -> None:
        before, ours = self._summary(), self._our_pids()
        for uuid in {*found, *self._usable}:
            gpu = found.get(uuid)
            if gpu and gpu.health == HEALTHY:
                self._usable[uuid] = GpuReading(gpu, round(foreign_time(gpu, ours), 1))
                del self._failures[uuid]
            elif uuid in self._usable:
                self._failures[uuid] += 1
                if (gpu and gpu.is_lost) or self._failures[uuid] >= MOST_FAILURES:
                    del self._usable[uuid]
        with self._lock:
            if self._summary() != before and not self._stopped.is_set():
                self.changes[:] = [dict(self._usable)]
                self._wake()

    def _summary(self) -> dict[str, float]:
        return {uuid: reading.foreign_time for uuid, reading in self._usable.items()}

    def close(self) -> None:
        with self._lock:
            self._stopped.set()
        self._thread.join(PERIOD)


def foreign_time(gpu: Gpu, our_pids: Collection[int]) -> float:
    """The shares of time in which other processes ran kernels, added up.

    In a container NVML may give the host's process ids. Ours then cannot be told from others, and
    none is counted.
    """
    loads = gpu.load_by_process
    if not any(pid in loads for pid in our_pids):
        return 0.0
    return sum(load for pid, load in loads.items() if pid not in our_pids)
