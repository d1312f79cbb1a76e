"""All that a worker sets up on its GPU before the run, so that nothing is made for a frame."""

import mmap
import pickle
from collections.abc import Sequence

import numpy as np

from megastation.devices.clock import Stopwatch
from megastation.devices.cuda.calls import Action, Api, Binding, Engine, Graph, Lane
from megastation.devices.cuda.driver import EVENT_TIMED, OUT_OF_MEMORY, CudaError, Driver
from megastation.devices.cuda.fft import Transforms
from megastation.devices.cuda.instructions import Instructions
from megastation.devices.cuda.layout import ALIGNMENT
from megastation.devices.cuda.pinned import Flags, PinnedArena
from megastation.devices.cuda.protocol import Segment, Setup
from megastation.devices.cuda.slots import GpuSlot
from megastation.devices.cuda.tenants import Tenants
from megastation.kernels.interface import round_up
from megastation.kernels.stages import StageError
from megastation.native import address, table, table_at
from megastation.native.records import Single
from megastation.scheduler.records import NONE
from megastation.scheduler.tables import Mapped
from megastation.workloads.base import Workload


def _load_workloads(pickled: bytes) -> list[Workload]:
    try:
        return list(pickle.loads(pickled))
    except (ImportError, AttributeError) as error:
        raise StageError(
            f"a GPU's worker cannot load a stage ({error}); give it as file.py:name"
        ) from error


class Equipment:
    def __init__(self, driver: Driver, setup: Setup) -> None:
        self.driver, self.notes = driver, list[str]()
        self.arena, shape = PinnedArena(driver, setup.arena), setup.shape
        self.tables = Mapped(shape, mmap.mmap(setup.tables, shape.bytes))
        engine = self.engine = Engine(timed_chain=NONE, timed_copy=NONE, cupy_row=NONE)
        for segment in setup.segments:
            self.pin(segment)
        engine.executor = self.tables.executors[setup.id]
        engine.mailbox = setup.mailbox.open(shape, self.arena.address)
        engine.control, engine.watch = engine.mailbox.controls[setup.id], Stopwatch()
        engine.watch.epoch = table_at(float, address(engine.control))

        workloads, self._transforms = _load_workloads(setup.workloads), Transforms(driver)
        loaded = {w: Instructions(driver, self._transforms, w) for w in dict.fromkeys(workloads)}
        self.instructions = [loaded[workload] for workload in workloads]  # by RU
        self._flags = Flags(driver, 2 * shape.jobs)  # the engine reads each as a 64-bit word
        engine.flags, engine.gpu_flags = table_at(int, self._flags.address), self._flags.gpu_address
        self._make_lanes(setup.streams)
        by_ru = [*map(self._slots, self.instructions, setup.slots)]
        self.slots = [slot for slots in by_ru for slot in slots]
        for instructions in loaded.values():
            self._warm(by_ru[self.instructions.index(instructions)][0])
        self._bind()
        self._capture()
        self.tenants = Tenants(driver, setup.background)
        driver.cuCtxSynchronize()

    def pin(self, segment: Segment) -> None:
        self.arena.pin(segment)
        words = [word for pair in self.arena.segments for word in pair]
        segments = self.engine.segments = table(int, len(words))
        self.engine.segment_count = len(self.arena.segments)
        for index, word in enumerate(words):
            segments[index] = word

    def name_of(self, function: int) -> str:
        return next(name for name, *_ in Api._fields_ if getattr(self.engine.api, name) == function)

    def _make_lanes(self, streams: int) -> None:
        driver, priorities = self.driver, self.driver.priorities()
        made = [
            Lane(int(driver.stream(priority)), area)
            for priority in priorities
            for area in self._work_areas(streams)
        ]
        made += [Lane(int(driver.stream(priorities[0]))) for _ in ("imports", "exports")]
        lanes = self.engine.lanes = table(Lane, len(made))
        self.engine.streams = streams
        for index, lane in enumerate(made):
            lanes[index] = lane

    def _work_areas(self, count: int) -> list[int]:
        size = round_up(self._transforms.work_bytes, ALIGNMENT)
        start = self.driver.allocate(size * count, "cuFFT's work areas")
        return [start + size * n for n in range(count)]

    def _slots(self, instructions: Instructions, count: int) -> list[GpuSlot]:
        driver, size = self.driver, instructions.layout.slot_bytes
        start = driver.allocate(size * count, f"{count} frame slots")
        driver.cuMemsetD8Async(start, 0, size, self.engine.lanes[0].stream)  # for warming up
        return [GpuSlot(driver, instructions, start + size * n) for n in range(count)]

    def _warm(self, slot: GpuSlot) -> None:
        """Kernels and models load on first use, which must not fall in a capture or a frame."""
        instructions = slot.instructions
        indices = list(dict.fromkeys(instructions.first_alike))
        if instructions.array_steps:
            indices = instructions.computed
        if instructions.array_steps and slot.layout.workload.warms_on_noise:
            random = np.random.default_rng(0)
            self.driver.cuCtxSynchronize()
            for index in slot.layout.loads:
                self.driver.put(slot.addresses[index], random.bytes(slot.layout.sizes[index]))
        for index in indices:
            slot.run(index, self.engine.lanes[0])
        self.driver.cuCtxSynchronize()

    def _bind(self) -> None:
        """Write every instruction down for the engine."""
        engine, driver, shared = self.engine, self.driver, self.tables.shared
        bindings = engine.bindings = table(Binding, self.tables.shape.rows)
        count = sum(len(steps) for slot in self.slots for steps in slot.steps)
        actions, count = table(Action, count), 0
        for number, slot in enumerate(self.slots):
            first = shared.frames[number].first
            for index, steps in enumerate(slot.steps):
                binding = bindings[first + index]
                slot.describe(index, binding, engine.lanes[0].stream)
                binding.like = shared.instructions[
                    first + slot.instructions.first_alike[index]
                ].cost
                binding.first_action, binding.action_stop = count, count + len(steps)
                for step in steps:
                    actions[count], count = step.action, count + 1
        engine.actions, engine.latest = actions, table(float, self.tables.shape.costs)

        strands = [strand for each in self.instructions for strand in each.layout.program.strands]
        count = 2 * (1 + max(strand.stop - strand.start for strand in strands))
        marks = engine.marks = table(int, count)
        for index in range(count):
            marks[index] = int(driver.cuEventCreate(EVENT_TIMED))
        engine.milliseconds, engine.probe = table(Single, 1), int(driver.probe)
        names: Sequence[str] = [name for name, *_ in Api._fields_]
        find = (self._transforms if name.startswith("cufft") else driver for name in names)
        engine.api = Api(*(owner.address_of(name) for owner, name in zip(find, names, strict=True)))

    def _capture(self) -> None:
        stream, engine = int(self.driver.stream()), self.engine
        graphs = engine.graphs = table(Graph, 2 * self.tables.shape.rows)
        try:
            for number, slot in enumerate(self.slots):
                spans, output = slot.graphable(), engine.mailbox.outputs[number]
                first, target = self.tables.shared.frames[number].first, self.arena.address(output)
                for span, area in zip(spans, self._work_areas(len(spans)), strict=True):
                    row = first + span.start
                    made = slot.capture(span, Lane(stream, area), target, self._flags, 2 * row)
                    is_part = span not in slot.layout.program.strands
                    graphs[2 * row + is_part] = Graph(first + span.stop, *made, output)
        except CudaError as error:
            self.driver.check_health()
            if error.status == OUT_OF_MEMORY:
                raise
            self.notes.append(f"graphs could not be built ({error}), so kernels launch one by one")
