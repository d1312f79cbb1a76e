"""Opens a pool of GPUs, from what follows `cuda:` in its name."""

import os
import pickle
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from megastation.devices.base import Clock, KernelFactory, PoolOptions
from megastation.devices.cpu import CpuDevice
from megastation.devices.cpu.shared_work import SharedWork
from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.discovery import (
    HEALTHY,
    INSTALL,
    CudaUnavailable,
    Gpu,
    discover,
    is_installed,
    unusable,
)
from megastation.devices.cuda.host import Host
from megastation.devices.cuda.kernel_sets import GpuKernels, GpuSlotKernels, GpuSteps, gpu_kernels
from megastation.devices.cuda.pool import CudaPool
from megastation.devices.cuda.run_once import run_once
from megastation.devices.host_memory import layouts_of
from megastation.devices.sim.conditions import Background
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes
from megastation.kernels.reference.packing import pack, unpack
from megastation.kernels.stages import StageError, StageSource
from megastation.traffic.frames import Frame, PackedFrame
from megastation.traffic.nr.slots import Slot
from megastation.workloads.base import HostRu
from megastation.workloads.nr import SlotKernelFactory
from megastation.workloads.pipeline import StepKernels

MOST_DEVICES = 64
MOST_JOINING = 16  # GPUs that were not there at the start


class CudaSpec:
    clock: Clock = "wall"
    computes_on_host = False

    def __init__(self, gpus: Sequence[Gpu], threads: int, grows: bool = False) -> None:
        self.gpus, self._threads, self._grows = gpus, threads, grows
        self.background: Sequence[Background] = ()  # to be set before `open`
        self._arena = Arena()
        self._stages: Mapping[str, StageSource] = {}
        self._formats: set[int] = set()  # the bits of the samples of cells whose kernels unpack

    @property
    def count(self) -> int:
        return len(self.gpus)

    def with_options(self, options: PoolOptions) -> Self:
        options.refuse("pin", "links")
        self.background = [Background.from_json(load) for load in options.background]
        return self

    def sm_count(self, device: int) -> int:
        """A GPU's SMs. NVML does not give them, so a worker is started to ask CUDA."""
        self._check_device("the device", device)
        return int(run_once(self.gpus[device], "sm_count"))

    def _check_device(self, name: str, device: int) -> None:
        if not 0 <= device < self.count:
            raise ValueError(f"{name} is {device}; this pool has the devices 0 to {self.count - 1}")

    def kernels(self, name: str, stages: Mapping[str, StageSource]) -> KernelFactory:
        check_kernels(name, stages)
        self._stages = stages = dict(stages)

        def build(cell: Cell, parts: int, keep_symbols: bool) -> GpuKernels:
            kernels = GpuKernels(name, stages, cell, parts, keep_symbols)
            if kernels.unpacker:
                self._formats.add(cell.iq_bits)
            return kernels

        return build

    def slot_kernels(
        self, name: str, stages: Mapping[str, StageSource] | None = None
    ) -> SlotKernelFactory:
        name = name if stages is None else "reference"
        check_kernels(name, {})
        return partial(GpuSlotKernels, name, stages=stages)

    def step_kernels(self, steps: StepKernels) -> GpuSteps:
        check_kernels("reference", {})
        return GpuSteps(steps)

    def host_bytes(self, size: int) -> Bytes:
        return self._arena.allocate(size)

    def share(self, frame: Frame) -> Frame:
        """Copy a frame's input into the arena.

        Samples are packed as a fronthaul would bring them, unless that would lose any bits.
        """
        arrays: dict[str, Any] = {field.name: getattr(frame, field.name) for field in fields(Frame)}
        if frame.downlink_payload is not None:
            arrays["downlink_payload"] = self._arena.copy_of(frame.downlink_payload)
        for bits in sorted(self._formats - {16}) if type(frame) is Frame else ():
            if np.array_equal(unpack(packed := pack(frame.iq, bits), bits), frame.iq):
                return PackedFrame(**arrays, packed=self._arena.copy_of(packed), bits=bits)
        for name in ("control", "payload_input") if isinstance(frame, Slot) else ():
            if (array := getattr(frame, name)) is not None:
                arrays[name] = self._arena.copy_of(array)
        arrays["iq"] = self._arena.copy_of(frame.iq)
        return replace(frame, **arrays)

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> CudaPool:
        if spares:
            raise ValueError(
                f"this cuda pool has the devices 0 to {self.count - 1} and no spare ones; "
                "remove a device before adding it"
            )
        for load in self.background:
            self._check_device("the background's device", load.device)
        workloads, background = self._pickled(host_rus), tuple(self.background)
        ids = self.count + fallback + MOST_JOINING * self._grows
        pool = CudaPool(Host(self._arena, host_rus, workloads, background, ids), self._grows)
        try:
            pool.connect(self.gpus)
            if fallback:
                layouts = layouts_of(host_rus, lambda w: gpu_kernels(w).on_host())
                shared_work = SharedWork(pool, host_rus, layouts)
                pool.devices[self.count] = CpuDevice(
                    self.count, self._threads, shared_work, standby=True
                )
        except BaseException:
            pool.close()
            raise
        return pool

    def _pickled(self, host_rus: Sequence[HostRu]) -> bytes:
        workloads = [host_ru.workload for host_ru in host_rus]
        if all(isinstance(stage, str) for stage in self._stages.values()):
            return pickle.dumps(workloads)
        dumps = pickle.dumps
        if is_installed("cloudpickle"):  # it also carries what a script or notebook defines
            import cloudpickle  # type: ignore[import-untyped, import-not-found, unused-ignore]

            dumps = cloudpickle.dumps
        elif any(getattr(stage, "__module__", "") == "__main__" for stage in self._stages.values()):
            raise StageError(f"a stage that a script defines needs cloudpickle; {INSTALL}")
        try:
            return dumps(workloads)
        except Exception as error:
            raise StageError(
                f"a stage cannot be sent to a GPU's worker ({error}); give it as file.py:name, "
                "or as a class that builds its state itself"
            ) from error


def check_kernels(name: str, stages: Mapping[str, StageSource]) -> None:
    if name not in ("tuned", "reference"):
        raise ValueError(f"kernels is {name!r}; on a GPU it must be tuned or reference")
    if (name == "reference" or stages) and not is_installed("cupy"):
        raise CudaUnavailable(f"on a GPU, reference kernels and stages need CuPy; {INSTALL}")


def cuda_spec(detail: str, threads: int) -> CudaSpec:
    """`detail` lists GPUs, perhaps one of them twice; if it is empty, all healthy ones are used."""
    entries = [entry.strip() for entry in detail.split(",")] if detail.strip() else []
    if len(entries) > MOST_DEVICES or not all(re.fullmatch("[0-9]{1,9}", e) for e in entries):
        raise ValueError(
            f"devices is {'cuda:' + detail!r}; cuda: takes up to {MOST_DEVICES} GPU numbers, "
            "as in cuda:0,1"
        )
    found = discover()
    if not entries:
        grows = "CUDA_VISIBLE_DEVICES" not in os.environ
        return CudaSpec([gpu for gpu in found if gpu.health == HEALTHY], threads, grows)
    for index in map(int, entries):
        if index >= len(found):
            names = ", ".join(f"{gpu.index} ({gpu.name})" for gpu in found)
            raise CudaUnavailable(f"there is no GPU {index}; choose from {names}")
        if found[index].health != HEALTHY:
            raise unusable(found[index])
    return CudaSpec([found[int(entry)] for entry in entries], threads)
