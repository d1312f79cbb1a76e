"""Opens a pool of `cpu` devices, from a count of devices and threads."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import ClassVar, Self

from megastation.devices.base import Clock, Pool, PoolOptions
from megastation.devices.cpu.device import CpuDevice
from megastation.devices.cpu.shared_work import SharedWork
from megastation.devices.host import HostSpec, processor_name
from megastation.devices.host_memory import layouts_of
from megastation.devices.wall import WallPool
from megastation.scheduler.tables import Tables
from megastation.workloads.base import HostRu


@dataclass(frozen=True)
class CpuSpec(HostSpec):
    count: int
    threads: int
    pinned: bool = False
    clock: ClassVar[Clock] = "wall"

    def with_options(self, options: PoolOptions) -> Self:
        if not hasattr(os, "sched_setaffinity"):
            options.refuse("pin")
        options.refuse("links", "background")
        return replace(self, pinned=options.pin)

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> Pool:
        devices, cpu = "cpu" if self.count == 1 else f"cpu:{self.count}", processor_name()
        name = f"{devices} with {self.threads} thread(s) ({cpu})"
        regular = self.count + spares
        tables = Tables([host_ru.unit for host_ru in host_rus], regular + fallback)
        described = {"name": name, "devices": devices, "threads": self.threads, "cpu": cpu}
        pool = WallPool(described, tables)
        usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_setaffinity") else []
        # Unpinned, two workers often share a core, and one waits 4 ms with a chain half done.
        fills_the_cores = self.count * self.threads == len(usable)
        cores = cycle(usable if self.pinned or fills_the_cores else ())
        try:
            shared_work = SharedWork(pool, host_rus, layouts_of(host_rus))
            for id in range(regular + fallback):
                own = list(islice(cores, self.threads))
                pool.devices[id] = CpuDevice(id, self.threads, shared_work, id == regular, own)
        except BaseException:
            pool.close()
            raise
        return pool
