"""A pool of GPUs. It watches their workers, and follows GPUs as they come and go."""

import math
from collections.abc import Sequence
from typing import Any

from megastation.devices.base import Joined, News
from megastation.devices.cuda.device import CudaDevice, State
from megastation.devices.cuda.discovery import Gpu
from megastation.devices.cuda.energy import joules_so_far
from megastation.devices.cuda.held_sms import held_at, next_change
from megastation.devices.cuda.host import Host
from megastation.devices.cuda.watcher import GpuReading, Watcher
from megastation.devices.wall import WallPool
from megastation.scheduler.messages import ForeignLoad

BUSY_POLL, ALIVE_CHECK = (
    1e-3,
    0.25,
)  # Seconds between polls of a worker that needs attention, and between checks that all are alive.


class CudaPool(WallPool):
    """With `grows`, any GPU that appears is given a device, whose id follows all the others."""

    def __init__(self, host: Host, grows: bool) -> None:
        super().__init__({}, host.tables)
        self._host, self._grows, self._calls_before = host, grows, 0
        self._splits_symbols = False
        self._joules_at_start: dict[str, float] = {}
        host.inbox = self.inbox
        self.cleanup.push(host.cleanup)
        self.stagers.append(host.stage)
        self.gpus: dict[int, CudaDevice] = {}
        self._watcher: Watcher | None = None
        self._missing: set[int] = set()  # devices whose GPU NVML no longer finds healthy
        self._foreign_time: dict[int, float] = {}  # by device, as NVML gives it
        self._loaded: set[int] = set()  # devices whose foreign load the scheduler has been told of
        self._next_check, self._next_load = -math.inf, math.inf

    def connect(self, gpus: Sequence[Gpu]) -> None:
        """Start a worker for each, and return once all are ready."""
        for id, gpu in enumerate(gpus):
            self.gpus[id] = CudaDevice(id, gpu, self._host)
        while any(device.state is not State.RUNNING for device in self.gpus.values()):
            self.wait(math.inf)
        self.devices.update(self.gpus)

    def reserve(self, splits_symbols: bool) -> None:
        self._splits_symbols = splits_symbols
        if len(self.gpus) > 1:
            self._host.reserve_relays(splits_symbols)

    def describe(self) -> dict[str, Any]:
        gpus = [device.gpu for device in self.gpus.values()]
        devices = "cuda:" + ",".join(str(gpu.index) for gpu in gpus)
        frames = sum(frame.serial for frame in self.tables.frames)
        return {
            "name": f"{devices} ({', '.join(dict.fromkeys(gpu.name for gpu in gpus))})",
            "devices": devices,
            "gpus": [
                {"name": gpu.name, "uuid": gpu.uuid, "compute_capability": gpu.compute_capability}
                for gpu in gpus
            ],
            "driver_version": gpus[0].driver_version,
            "driver_calls_per_frame": (self._calls() - self._calls_before) / frames
            if frames
            else None,
            "notes": list(self._host.notes),
        }

    def _calls(self) -> int:
        return sum(device.control.calls for device in self.gpus.values())

    def _joules(self) -> dict[int, float]:
        """Each device's energy since the start, left out where a reset has cleared the counter."""
        before, now = self._joules_at_start, joules_so_far()
        uuids = {id: device.gpu.uuid for id, device in self.gpus.items()}
        return {
            id: now[uuid] - before[uuid]
            for id, uuid in uuids.items()
            if now.get(uuid, -1.0) >= before.get(uuid, math.inf)
        }

    def start(self) -> None:
        self._joules_at_start = joules_so_far()
        super().start()
        self._host.started, self._calls_before, self._next_check = True, self._calls(), -math.inf
        for device in self.gpus.values():
            device.begin()
        self._next_load = -math.inf
        if self._watcher is None:
            gpus = [device.gpu for device in self.gpus.values()]
            self._watcher = Watcher(gpus, self._grows, self._pids, self.inbox.wake)

    def _pids(self) -> set[int]:
        return {device.worker.pid for device in list(self.gpus.values())}

    def wait(self, until: float) -> list[News]:
        """As `Pool.wait`, but it may return nothing before `until`."""
        now = self.now()
        if self._watcher and self._watcher.changes:
            self._follow(self._watcher.changes.pop())
        if now >= self._next_check:
            self._next_check = now + ALIVE_CHECK
            for device in self.gpus.values():
                device.check_alive()
        if now >= self._next_load:
            self._tell_loads(now)
        limit = min(self._next_check, self._next_load)
        for device in self.gpus.values():
            if device.poll():
                limit = now + BUSY_POLL
        news = super().wait(min(until, limit))
        for event in news:
            if isinstance(event, Joined) and event.device in self.gpus:
                self.devices[event.device] = self.gpus[event.device]
                self._next_load = -math.inf  # a device that comes back is told of its load anew
        return news

    def _tell_loads(self, now: float) -> None:
        """Tell the scheduler of the SMs and the time that other programs take on each device."""
        self._next_load = next_change(self._host.background, now)
        for id, device in self.gpus.items():
            if device.state is State.RUNNING and id in self.devices:
                sms = min(held_at(device.background, now), device.info.sms)
                time = self._foreign_time.get(id, 0.0)
                if sms or time or id in self._loaded:
                    (self._loaded.add if sms or time else self._loaded.discard)(id)
                    self.inbox.post(ForeignLoad(id, sms, time))

    def _follow(self, usable: dict[str, GpuReading]) -> None:
        """Remove and add devices to match the GPUs that NVML now finds usable."""
        self._next_load = -math.inf
        for id, device in self.gpus.items():
            if device.gpu.uuid not in usable:
                if id not in self._missing:
                    self._missing.add(id)
                    self._host.note(f"GPU {device.gpu.index} ({device.gpu.name}) is lost to NVML")
                    device.remove()
            elif id in self._missing:
                self._missing.remove(id)
                device.add()
        for id, device in self.gpus.items():
            if reading := usable.get(device.gpu.uuid):
                self._foreign_time[id] = reading.foreign_time
        known = {device.gpu.uuid for device in self.gpus.values()}
        for gpu in (each.gpu for uuid, each in usable.items() if uuid not in known):
            id = max([*self.devices, *self.gpus]) + 1
            if id < self.tables.shape.devices:
                self._host.reserve_relays(self._splits_symbols)
                self.gpus[id] = CudaDevice(id, gpu, self._host)
            else:
                self._host.note(f"GPU {gpu.index} ({gpu.name}) is not used: the pool is full")

    def close(self) -> None:
        if self._watcher:
            self._watcher.close()
        for device in self.gpus.values():  # all at once, as each takes a while to leave
            device.disconnect()
            self.cleanup.callback(device.close)
        super().close()
