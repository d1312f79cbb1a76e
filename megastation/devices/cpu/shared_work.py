"""What all `cpu` devices of a pool share: their kernels, and where each slot's frame lies."""

from collections.abc import Sequence

import numpy as np

from megastation.devices.clock import Stopwatch
from megastation.devices.cpu import worker
from megastation.devices.cpu.worker import IN_PYTHON, NOTHING, BoundInstruction, Team, Worker
from megastation.devices.host_memory import OperandLayout, Space, WorkerMemory
from megastation.devices.wall import WallPool
from megastation.kernels.interface import address_of
from megastation.native import address, table
from megastation.scheduler.records import NONE
from megastation.workloads.base import HostRu


class SharedWork:
    def __init__(
        self, pool: WallPool, host_rus: Sequence[HostRu], layouts: Sequence[OperandLayout]
    ):
        self.pool, self.host_rus, self.layouts = pool, host_rus, layouts
        tables = pool.tables
        self.teams = table(Team, tables.shape.devices)
        self._bindings = table(BoundInstruction, tables.shape.costs)
        for layout in set(layouts):
            self._bind(layout, tables.first_cost[layout.program])
        self._space_count = max(len(layout.extents) for layout in layouts) - Space.OUTPUT
        self._spaces = table(int, tables.shape.slots * self._space_count)
        # Each array as it was given, and as the kernels read it, which may be a contiguous copy.
        unset: tuple[object, object] = None, None
        self._held = [[unset] * self._space_count for _ in tables.slots]
        self._first_slot = tables.first_slot
        self._extents = [  # by RU, each `Space` that it uses, with its length in bytes
            [each for each in enumerate(layout.extents[Space.OUTPUT :]) if each[1]]
            for layout in layouts
        ]
        pool.stagers.append(self._point_to)

    def _bind(self, layout: OperandLayout, first: int) -> None:
        """Fill in each instruction's `BoundInstruction`, from the row `first` on."""
        for strand in layout.program.strands:
            whole = _entry(layout, strand.start, strand.stop)
            for index in range(strand.start, strand.stop):
                binding, place = self._bindings[first + index], layout.places[index]
                binding.strand_entry, binding.strand_program = whole
                alone = whole if whole[0] == IN_PYTHON else _entry(layout, index, index + 1)
                binding.entry, binding.program = alone
                binding.offset, binding.size = (
                    place.offset,
                    place.size * (place.space == Space.SLOT),
                )

    def _point_to(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        """Note the addresses of a frame's input and output, which the kernels use in place."""
        host_ru, index = self.host_rus[ru], self._first_slot[ru] + slot
        frame, held = host_ru.inputs[slot], self._held[index]
        assert frame is not None
        arrays = host_ru.outputs[slot], *frame.arrays
        for space, extent in self._extents[ru]:
            if (array := arrays[space]) is not held[space][0]:
                held[space] = array, (array := np.ascontiguousarray(array))
                self._spaces[index * self._space_count + space] = address_of(array, extent)

    def new_worker(self, id: int, number: int, memory: WorkerMemory) -> Worker:
        made = Worker(number, NONE, self.pool.inbox.waker, self._space_count)
        made.team, made.teams, made.watch = self.teams[id], self.teams, Stopwatch()
        made.watch.epoch = self.pool.epoch
        made.bindings, made.spaces = self._bindings, self._spaces
        made.times = table(float, len(memory.seconds))
        arguments = made.arguments = table(int, worker.OUTPUT + self._space_count)
        arguments[worker.SECONDS] = address(made.times)
        arguments[worker.WORKSPACE] = address_of(memory.workspace)
        arguments[worker.SCRATCH] = address_of(memory.scratch)
        return made


def _entry(layout: OperandLayout, start: int, stop: int) -> tuple[int, int]:
    """The entry point and program that run these instructions of one strand.

    Only the tuned kernels have an entry point. Others give `IN_PYTHON`, and Loads and Stores alone
    give `NOTHING`.
    """
    pieces = layout.pieces(start, stop)
    return getattr(pieces[0].chain, "entry", (IN_PYTHON, 0)) if pieces else (NOTHING, 0)
