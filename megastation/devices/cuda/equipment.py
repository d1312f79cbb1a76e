"""All that a worker sets up on its GPU before the run, so that nothing is made for a frame."""

import pickle
from collections.abc import Sequence

import numpy as np

from megastation.devices.cuda.driver import OUT_OF_MEMORY, CudaError, Driver
from megastation.devices.cuda.fft import Transforms
from megastation.devices.cuda.instructions import Instructions, Lane
from megastation.devices.cuda.layout import ALIGNMENT
from megastation.devices.cuda.pinned import Flags, PinnedArena
from megastation.devices.cuda.protocol import Setup
from megastation.devices.cuda.slots import GpuSlot
from megastation.devices.cuda.tenants import Tenants
from megastation.kernels.interface import round_up
from megastation.kernels.stages import StageError
from megastation.workloads.base import Workload

FLAGS_PER_INSTRUCTION = 3  # for a graph, a chain and a copy
SPARE_FLAGS = 1024  # for profiling, which runs one instruction many times at once


def _load_workloads(pickled: bytes) -> list[Workload]:
    try:
        return list(pickle.loads(pickled))
    except (ImportError, AttributeError) as error:
        raise StageError(
            f"a GPU's worker cannot load a stage ({error}); give it as file.py:name"
        ) from error


class Equipment:
    def __init__(self, driver: Driver, setup: Setup, arena: int) -> None:
        self.driver, self.notes = driver, list[str]()
        self.arena = PinnedArena(driver, arena)
        for segment in setup.segments:
            self.arena.pin(segment)
        workloads, self._transforms = _load_workloads(setup.workloads), Transforms(driver)
        loaded = {w: Instructions(driver, self._transforms, w) for w in dict.fromkeys(workloads)}
        self.instructions = [loaded[workload] for workload in workloads]  # by RU

        count = sum(len(w.program) * slots for w, slots in zip(workloads, setup.slots, strict=True))
        self.flags = Flags(driver, FLAGS_PER_INSTRUCTION * count + SPARE_FLAGS)
        priorities = driver.priorities()
        self.lanes = [
            [Lane(driver.stream(priority), area) for area in self._work_areas(setup.streams)]
            for priority in priorities
        ]
        self.exports, self.imports = (driver.stream(priorities[0]) for _ in range(2))
        self.slots = [
            self._slots(instructions, slots)
            for instructions, slots in zip(self.instructions, setup.slots, strict=True)
        ]
        for instructions in loaded.values():
            self._warm(instructions, self.slots[self.instructions.index(instructions)][0])
        self._capture(setup.outputs)
        self.tenants = Tenants(driver, setup.background)
        driver.cuCtxSynchronize()

    def _work_areas(self, count: int) -> list[int]:
        size = round_up(self._transforms.work_bytes, ALIGNMENT)
        start = self.driver.allocate(size * count, "cuFFT's work areas")
        return [start + size * n for n in range(count)]

    def _slots(self, instructions: Instructions, count: int) -> list[GpuSlot]:
        driver, size = self.driver, instructions.layout.slot_bytes
        start = driver.allocate(size * count, f"{count} frame slots")
        driver.cuMemsetD8Async(start, 0, size, self.lanes[0][0].stream)  # for warming up
        return [GpuSlot(driver, self.flags, instructions, start + size * n) for n in range(count)]

    def _warm(self, instructions: Instructions, slot: GpuSlot) -> None:
        """Kernels and models load on first use, which must not fall in a capture or a frame."""
        indices = list(dict.fromkeys(instructions.first_alike))
        if instructions.array_steps:
            indices = instructions.computed
        if instructions.array_steps and slot.layout.workload.warms_on_noise:
            random = np.random.default_rng(0)
            self.driver.cuCtxSynchronize()
            for index in slot.layout.loads:
                self.driver.put(slot.addresses[index], random.bytes(slot.layout.sizes[index]))
        for index in indices:
            for action in slot.actions[index]:
                action(self.lanes[0][0])
        self.driver.cuCtxSynchronize()

    def _capture(self, outputs: Sequence[Sequence[int]]) -> None:
        stream = self.driver.stream()
        try:
            for slots, offsets in zip(self.slots, outputs, strict=True):
                for slot, offset in zip(slots, offsets, strict=True):
                    strands = slot.graphable()
                    for strand, area in zip(strands, self._work_areas(len(strands)), strict=True):
                        slot.capture(strand, Lane(stream, area), self.arena.address(offset))
        except CudaError as error:
            self.driver.check_health()
            if error.status == OUT_OF_MEMORY:
                raise
            self.notes.append(f"graphs could not be built ({error}), so kernels launch one by one")
