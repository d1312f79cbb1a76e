"""All that a worker sets up on its GPU before the run, so that nothing is made for a frame."""

import mmap
import pickle
from collections.abc import Sequence
from itertools import accumulate, count, pairwise
from typing import Any

import numpy as np

from megastation.devices.clock import Stopwatch
from megastation.devices.cuda.background_load import BackgroundLoad
from megastation.devices.cuda.driver import EVENT_TIMED, OUT_OF_MEMORY, CudaError, Driver
from megastation.devices.cuda.fft import Transforms
from megastation.devices.cuda.instructions import Instructions
from megastation.devices.cuda.layout import ALIGNMENT
from megastation.devices.cuda.pinned import Flags, PinnedArena
from megastation.devices.cuda.protocol import ArenaSegment, Setup
from megastation.devices.cuda.records import (
    Action,
    Api,
    Batch,
    BatchStage,
    Binding,
    ChainGraphs,
    Engine,
    Lane,
    Rectangle,
)
from megastation.devices.cuda.slots import GpuSlot
from megastation.kernels.interface import round_up
from megastation.kernels.stages import StageError
from megastation.native import address, table, table_at
from megastation.native.records import Single
from megastation.scheduler.batches import batches_of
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


def _table_of(kind: Any, rows: Sequence[Any]) -> Any:
    made = table(kind, max(len(rows), 1))
    for index, row in enumerate(rows):
        made[index] = row
    return made


class WorkerResources:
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
        engine.graphs_raise_flags = self._flags.in_graphs
        self._make_lanes(setup.streams)
        by_ru = [*map(self._slots, self.instructions, setup.slots)]
        self.slots = [slot for slots in by_ru for slot in slots]
        for instructions in loaded.values():
            self._warm(by_ru[self.instructions.index(instructions)][0])
        self._bind()
        self._bind_batches()
        self._capture()
        self.tenants = BackgroundLoad(driver, setup.background)
        driver.cuCtxSynchronize()

    def pin(self, segment: ArenaSegment) -> None:
        self.arena.pin(segment)
        self.engine.segments = _table_of(int, [word for s in self.arena.segments for word in s])
        self.engine.segment_count = len(self.arena.segments)

    def name_of(self, function: int) -> str:
        return next(name for name, *_ in Api._fields_ if getattr(self.engine.api, name) == function)

    def _make_lanes(self, streams: int) -> None:
        driver, priorities = self.driver, self.driver.priorities()
        made = [
            Lane(int(driver.stream(priority)), area)
            for priority in priorities
            for area in self._work_areas([self._transforms.work_bytes] * streams)
        ]
        made += [Lane(int(driver.stream(priorities[0]))) for _ in ("imports", "exports")]
        self.engine.lanes, self.engine.streams = _table_of(Lane, made), streams

    def _work_areas(self, sizes: Sequence[int]) -> list[int]:
        *offsets, total = accumulate((round_up(size, ALIGNMENT) for size in sizes), initial=0)
        start = self.driver.allocate(total, "cuFFT's work areas")
        return [start + offset for offset in offsets]

    def _slots(self, instructions: Instructions, count: int) -> list[GpuSlot]:
        driver, size = self.driver, instructions.layout.slot_bytes
        start = driver.allocate(size * count, f"{count} frame slots")
        driver.cuMemsetD8Async(start, 0, size, self.engine.lanes[0].stream)  # for warming up
        return [GpuSlot(driver, instructions, start + size * n) for n in range(count)]

    def _warm(self, slot: GpuSlot) -> None:
        """Run each kind of instruction once.

        Kernels and users' models load on first use, which must not happen in a capture or a frame.
        """
        instructions = slot.instructions
        indices = list(dict.fromkeys(instructions.first_alike))
        if instructions.array_steps:
            indices = instructions.computed
        if instructions.array_steps and slot.layout.workload.warms_on_noise:
            random = np.random.default_rng(0)
            self.driver.cuCtxSynchronize()
            for index in slot.layout.loads:
                self.driver.put(slot.addresses[index], random.bytes(slot.layout.sizes[index]))
        by_plan = {(instructions.first_alike[s[0]], len(s)): s for s in instructions.stages}
        for rows in (*zip(indices), *by_plan.values()):
            slot.run(rows, self.engine.lanes[0])
        self.driver.cuCtxSynchronize()

    def _bind(self) -> None:
        """Fill in the engine's `Binding` and `Action` rows for every instruction of every slot."""
        engine, driver, shared = self.engine, self.driver, self.tables.shared
        bindings = engine.bindings = table(Binding, self.tables.shape.rows)
        actions = [step.action for slot in self.slots for s in slot.steps.values() for step in s]
        engine.actions = _table_of(Action, actions)
        counts = (len(steps) for slot in self.slots for steps in slot.steps.values())
        ranges = pairwise(accumulate(counts, initial=0))
        self._actions = {(slot, rows): next(ranges) for slot in self.slots for rows in slot.steps}
        for number, slot in enumerate(self.slots):
            first = shared.frames[number].first
            for index, like in enumerate(slot.instructions.first_alike):
                binding = bindings[first + index]
                slot.describe(index, binding, engine.lanes[0].stream)
                binding.like = shared.instructions[first + like].cost
                binding.first_action, binding.action_stop = self._actions.get(
                    (slot, (index,)), (0, 0)
                )

        programs = [each.layout.program for each in self.instructions]
        longest = max(span.stop - span.start for p in programs for span in batches_of(p))
        marks = [int(driver.cuEventCreate(EVENT_TIMED)) for _ in range(2 * (1 + longest))]
        engine.marks, engine.rectangle = _table_of(int, marks), Rectangle()
        engine.milliseconds, engine.probe = table(Single, 1), int(driver.probe)
        names: Sequence[str] = [name for name, *_ in Api._fields_]
        find = (self._transforms if name.startswith("cufft") else driver for name in names)
        engine.api = Api(*(owner.address_of(name) for owner, name in zip(find, names, strict=True)))

    def _bind_batches(self) -> None:
        """Fill in the engine's `Batch` and `BatchStage` rows.

        Like stages share one entry of `latest`, after the entries of single instructions.
        """
        engine, batches, stages = self.engine, list[Batch](), list[BatchStage]()
        likes: dict[tuple[int, int], int] = {}
        for number, slot in enumerate(self.slots):
            first, layout = self.tables.shared.frames[number].first, slot.layout
            for span in layout.batches:
                head, own = engine.bindings[first + span.start], slot.stages(span, True)
                ends = len(stages), len(stages) + len(own)
                batches.append(Batch(first + span.stop, *ends, head.batch))
                head.batch = len(batches) - 1
                for rows in own:
                    key = engine.bindings[first + rows[0]].like, len(rows)
                    like = likes.setdefault(key, self.tables.shape.costs + len(likes))
                    actions = self._actions.get((slot, rows), (0, 0))
                    stages.append(BatchStage(first + rows[0], layout.extent(rows), *actions, like))
        engine.batches, engine.stages = _table_of(Batch, batches), _table_of(BatchStage, stages)
        engine.batch_graphs = table(ChainGraphs, max(len(batches), 1))
        engine.latest = table(float, self.tables.shape.costs + len(likes))

    def _capture(self) -> None:
        """Build every slot's graphs. If the driver refuses, kernels launch one by one."""
        stream, engine, batch = int(self.driver.stream()), self.engine, count()
        engine.graphs = table(ChainGraphs, 2 * self.tables.shape.rows)
        try:
            for number, slot in enumerate(self.slots):
                chains = [(span, False) for span in slot.graphable()]
                chains += [(span, True) for span in slot.layout.batches]
                output, first = (
                    engine.mailbox.outputs[number],
                    self.tables.shared.frames[number].first,
                )
                target = self.arena.address(output)
                sizes = [slot.instructions.work_bytes(slot.stages(*each)) for each in chains]
                for (span, is_batch), area in zip(chains, self._work_areas(sizes), strict=True):
                    row, lane = first + span.start, Lane(stream, area)
                    made = slot.capture(span, is_batch, lane, target, self._flags, 2 * row)
                    graph = ChainGraphs(first + span.stop, *made, output)
                    if is_batch:
                        engine.batch_graphs[next(batch)] = graph
                    else:
                        engine.graphs[2 * row + (span not in slot.layout.program.strands)] = graph
        except CudaError as error:
            self.driver.check_health()
            if error.status == OUT_OF_MEMORY:
                raise
            self.notes.append(f"graphs could not be built ({error}), so kernels launch one by one")
