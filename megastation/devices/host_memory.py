"""Running instructions on the host's kernels: where operands lie, and a device's own slots.

A frame's input and output are already in host memory, so Load and Store move nothing: a Load's
result is the input itself, and what is stored is written straight to the output.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol, cast

import numpy as np

from megastation.kernels.interface import (
    ALIGNMENT,
    BoundChain,
    Bytes,
    Call,
    Place,
    aligned_bytes,
    round_up,
)
from megastation.scheduler.program import Opcode, members
from megastation.workloads.base import HostRu, ResultSizes, Workload


class Runnable(ResultSizes, Protocol):
    """The part of a `KernelSet` that a device uses."""

    @property
    def workspace_bytes(self) -> int: ...

    def bind(self, calls: Sequence[Call]) -> BoundChain: ...


class Space(IntEnum):
    """The kinds of memory in which an operand may lie."""

    SLOT = 0  # operands that outlive their chain
    SCRATCH = 1  # those that do not, so that they stay in the worker's cache
    OUTPUT = 2
    INPUTS = 3  # this and the following numbers are the frame's input arrays


class BoundStrand(NamedTuple):
    """Some instructions of one strand, bound to their kernels."""

    chain: BoundChain
    instructions: list[int]  # those that it computes, so no Loads or Stores


class OperandLayout:
    """Each operand's place, for one workload."""

    def __init__(self, workload: Workload, kernels: Runnable) -> None:
        self.kernels, self.program = kernels, workload.program
        self.places: list[Place] = []
        self._scratch_offsets: list[int] = []
        self.slot_bytes = self.scratch_bytes = 0
        for strand in self.program.strands:
            scratch = 0
            for index in range(strand.start, strand.stop):
                place = self._place(workload, index)
                self.places.append(place)
                self._scratch_offsets.append(scratch)
                if place.space == Space.SLOT:
                    self.slot_bytes += round_up(place.size)
                    scratch += round_up(place.size)
            self.scratch_bytes = max(self.scratch_bytes, scratch)
        self._chains: dict[tuple[int, int], BoundStrand | None] = {}
        self._pieces: dict[tuple[int, int], list[BoundStrand]] = {}
        self.extents = [0] * (max(Space.INPUTS, *(place.space for place in self.places)) + 1)
        for space, offset, size in self.places:
            self.extents[space] = max(self.extents[space], offset + size)

    def _place(self, workload: Workload, index: int) -> Place:
        program = self.program
        if program.opcodes[index] == Opcode.STORE:
            return self.places[program.sources[index][0]]
        if load := workload.loads.get(index):
            return Place(Space.INPUTS + load.array, load.offset, load.size)
        size = self.kernels.result_bytes(*program.name(index))
        if index in workload.stored:
            return Place(Space.OUTPUT, workload.stored[index].start, size)
        return Place(Space.SLOT, self.slot_bytes, size)

    def pieces(self, start: int, stop: int) -> list[BoundStrand]:
        """These instructions as one piece for each strand, so that joined strands need no new
        binding.
        """
        if (start, stop) not in self._pieces:
            strands = dict.fromkeys(self.program.strand_of[start:stop])
            spans = [(max(start, each.start), min(stop, each.stop)) for each in strands]
            for span in set(spans) - set(self._chains):
                self._chains[span] = self._bind(*span)
            self._pieces[start, stop] = [piece for span in spans if (piece := self._chains[span])]
        return self._pieces[start, stop]

    def _bind(self, start: int, stop: int) -> BoundStrand | None:
        program = self.program
        span = program.span(start, stop)
        places = list(self.places)
        for i in members(span.mask & ~span.export_mask):
            if places[i].space == Space.SLOT:
                places[i] = Place(Space.SCRATCH, self._scratch_offsets[i], places[i].size)
        computed = [
            i for i in range(start, stop) if program.opcodes[i] not in (Opcode.LOAD, Opcode.STORE)
        ]
        calls = [
            Call(*program.name(i), tuple(places[s] for s in program.sources[i]), places[i])
            for i in computed
        ]
        return BoundStrand(self.kernels.bind(calls), computed) if calls else None

    def new_slot(self) -> Bytes:
        """Allocate a slot, and touch only the pages of operands that leave their strand.

        Most policies never use the rest.
        """
        raw = np.empty(self.slot_bytes + ALIGNMENT, np.uint8)
        slot = raw[-raw.ctypes.data % ALIGNMENT :][: self.slot_bytes]
        for strand in self.program.strands:
            for space, offset, size in (self.places[i] for i in members(strand.export_mask)):
                if space == Space.SLOT:
                    slot[offset : offset + size] = 0
        return slot


def layouts_of(
    host_rus: Sequence[HostRu], build: Callable[[Workload], Runnable] | None = None
) -> list[OperandLayout]:
    """Each RU's layout. `build` makes host kernels if the workloads' own are for a GPU."""
    distinct = {
        w: OperandLayout(w, build(w) if build else cast(Runnable, w.kernels))
        for w in dict.fromkeys(host_ru.workload for host_ru in host_rus)
    }
    return [distinct[host_ru.workload] for host_ru in host_rus]


class WorkerMemory:
    """The memory that one thread needs to run any chain."""

    def __init__(self, layouts: Sequence[OperandLayout]) -> None:
        self.workspace = aligned_bytes(max(layout.kernels.workspace_bytes for layout in layouts))
        self.scratch = aligned_bytes(max(layout.scratch_bytes for layout in layouts))
        self.seconds = np.zeros(max(len(layout.places) for layout in layouts))


class HostMemory:
    """One device's slots, for every RU."""

    def __init__(self, host_rus: Sequence[HostRu], layouts: Sequence[OperandLayout]) -> None:
        self.host_rus, self._layouts = host_rus, layouts
        self.slots = [
            [layout.new_slot() for _ in range(host_ru.unit.slots)]
            for host_ru, layout in zip(host_rus, layouts, strict=True)
        ]
        self._nothing = np.zeros(0, np.uint8)

    def run(self, ru: int, slot: int, start: int, stop: int, worker: WorkerMemory) -> list[float]:
        """Run instructions `start` to `stop - 1`, and return how long each took."""
        slot_bytes, _, *others = self.spaces(ru, slot)
        seconds = [0.0] * (stop - start)
        for chain, instructions in self._layouts[ru].pieces(start, stop):
            measured = worker.seconds[: len(instructions)]
            chain(worker.workspace, (slot_bytes, worker.scratch, *others), measured)
            for index, duration in zip(instructions, measured.tolist(), strict=True):
                seconds[index - start] = duration
        return seconds

    def spaces(self, ru: int, slot: int) -> list[Bytes]:
        """A slot's memories, indexed by `Space`.

        The scratch is empty, as each worker has its own.
        """
        host_ru, nothing = self.host_rus[ru], self._nothing
        frame = host_ru.inputs[slot]
        assert frame is not None
        inputs = [nothing if a is None else a.reshape(-1).view(np.uint8) for a in frame.arrays]
        return [self.slots[ru][slot], nothing, host_ru.outputs[slot], *inputs]

    def copy(self, source: "HostMemory", ru: int, slot: int, operand: int) -> None:
        space, offset, size = self._layouts[ru].places[operand]
        if space == Space.SLOT:
            region = slice(offset, offset + size)
            self.slots[ru][slot][region] = source.slots[ru][slot][region]
