"""Lays the scoreboard's rows out in one block of memory, which other processes may map."""

import ctypes
import mmap
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.native import table_at
from megastation.native.records import SCALARS
from megastation.scheduler import records
from megastation.scheduler.batches import batches_of, stages_of
from megastation.scheduler.messages import DeviceInfo, RadioUnit
from megastation.scheduler.program import Opcode, Program
from megastation.scheduler.records import (
    MOST_STREAMS,
    MOST_TRIALS,
    PRIORITIES,
    Cost,
    Device,
    Executor,
    Frame,
    FrameOnDevice,
    Instruction,
    Job,
    Launched,
    Operand,
    Order,
    Progress,
    Queued,
    Rule,
    Shared,
    Status,
)

CACHE_LINE = 64
KINDS = {Opcode.LOAD.value: records.LOAD, Opcode.STORE.value: records.STORE}


class Shape(NamedTuple):
    """The counts that fix the size of every table."""

    slots: int
    rows: int
    sources: int
    costs: int
    devices: int

    @property
    def jobs(self) -> int:
        return 2 * self.rows + MOST_TRIALS

    def shared(self) -> dict[str, tuple[Any, int]]:
        """The kind and length of each table of `Shared`."""
        return {
            "rule": (Rule, 1),
            "instructions": (Instruction, self.rows),
            "sources": (int, self.sources),
            "status": (Status, self.rows),
            "frames": (Frame, self.slots),
            "on_device": (FrameOnDevice, self.slots * self.devices),
            "members": (int, self.slots * self.devices),
            "devices": (Device, self.devices),
            "progress": (Progress, self.devices),
            "costs": (Cost, self.costs * self.devices),
        }

    def own(self) -> dict[str, tuple[Any, int]]:
        """The same for each `Executor`. Every order places a row, so `orders` cannot overflow."""
        return {
            "orders": (Order, self.rows),
            "jobs": (Job, self.jobs),
            "operands": (Operand, self.rows),
            "waiting": (int, self.jobs),
            "queue": (Queued, self.rows + 1),
            "launched": (Launched, self.jobs),
            "unstarted": (int, PRIORITIES),
            "tails": (int, PRIORITIES * MOST_STREAMS),
        }

    @property
    def bytes(self) -> int:
        shared, own = (sum(map(_bytes, each.values())) for each in (self.shared(), self.own()))
        return shared + own * self.devices


def _bytes(rows: tuple[Any, int]) -> int:
    kind, count = rows
    return -(-ctypes.sizeof(SCALARS.get(kind, kind)) * count // CACHE_LINE) * CACHE_LINE


def private_memory(size: int) -> mmap.mmap:
    """Memory for one process, in which only the pages that are used take up room."""
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE)


class Mapped:
    """One process's view of the block."""

    def __init__(self, shape: Shape, memory: Any) -> None:
        self.shape, self._memory = shape, np.frombuffer(memory, np.uint8)
        self._next = self._memory.ctypes.data
        shared = self.shared = Shared(shape.slots, shape.rows, shape.devices, shape.costs)
        tables = self._take(shape.shared())
        shared.rule = tables.pop("rule")[0]
        for name, rows in tables.items():
            setattr(shared, name, rows)
        self.executors = [self._executor(id) for id in range(shape.devices)]

    def _executor(self, id: int) -> Executor:
        shared = self.shared
        executor = Executor(id, self.shape.rows, **self._take(self.shape.own()))
        executor.shared, executor.device = shared, shared.devices[id]
        executor.progress = shared.progress[id]
        executor.costs = table_at(Cost, ctypes.addressof(shared.costs[id * self.shape.costs]))
        return executor

    def _take(self, tables: dict[str, tuple[Any, int]]) -> dict[str, Any]:
        taken = {}
        for name, rows in tables.items():
            taken[name] = table_at(rows[0], self._next)
            self._next += _bytes(rows)
        return taken


class Tables(Mapped):
    """The block for these radio units, with room for the device ids below `devices`."""

    def __init__(
        self,
        units: Sequence[RadioUnit],
        devices: int,
        allocate: Callable[[int], Any] = private_memory,
    ) -> None:
        self.units = tuple(units)
        programs = list(dict.fromkeys(unit.program for unit in units))
        *firsts, costs = accumulate(map(len, programs), initial=0)
        self.first_cost = dict(zip(programs, firsts, strict=True))
        *self.first_slot, slots = accumulate((unit.slots for unit in units), initial=0)
        self.slots = [(ru, slot) for ru, unit in enumerate(units) for slot in range(unit.slots)]
        rows = sum(unit.slots * len(unit.program) for unit in units)
        sources = sum(unit.slots * len(unit.program.edges) for unit in units)
        shape = Shape(slots, rows, sources, costs, devices)
        super().__init__(shape, allocate(shape.bytes))
        self.frames = [self.shared.frames[slot] for slot in range(slots)]
        self._fill({program: _describe(program, self.first_cost[program]) for program in programs})

    def _fill(self, described: dict[Program, tuple[NDArray[Any], NDArray[Any]]]) -> None:
        instructions = array_of(self.shared.instructions[0], self.shape.rows)
        sources = np.ctypeslib.as_array(self.shared.sources, (self.shape.sources,))
        status = array_of(self.shared.status[0], self.shape.rows)
        status["scale"], status["size"] = 1.0, records.ALL_BYTES  # for the profiler's trials
        row = source = 0
        for frame, (ru, _) in zip(self.frames, self.slots, strict=True):
            unit = self.units[ru]
            own, read = described[unit.program]
            frame.ru, frame.first, frame.stop = ru, row, row + len(own)
            frame.allowed, frame.realtime = unit.deadline, unit.realtime
            frame.strands = len(unit.program.strands)
            rows = instructions[row : frame.stop]
            rows[:], sources[source : source + len(read)] = own, read + row
            for field in ("last_reader", "strand_stop", "meeting"):
                rows[field] += row
            for field in ("first_source", "source_stop"):
                rows[field] += source
            row, source = frame.stop, source + len(read)

    def describe(self, info: DeviceInfo) -> None:
        """Write a device's row. This must precede its first order."""
        row = self.shared.devices[info.id]
        row.sms = row.usable_sms = info.sms
        row.streams, row.link_bytes_per_second = info.streams, info.link_bytes_per_second
        row.is_cpu, row.has_relays = info.compute_capability is None, info.has_relays

    def reset(self, id: int) -> None:
        """Forget all that a stopped device was doing."""
        executor, shared = self.executors[id], self.shared
        frames = [
            shared.on_device[slot * self.shape.devices + id] for slot in range(self.shape.slots)
        ]
        for row in (executor.progress, *frames):
            ctypes.memset(ctypes.addressof(row), 0, ctypes.sizeof(row))
        for stream in range(PRIORITIES * MOST_STREAMS):
            executor.tails[stream] = executor.unstarted[stream % PRIORITIES] = 0
        executor.device.orders = executor.device.planned = 0


def array_of(first: Instruction | Status, count: int) -> NDArray[np.void]:
    """A NumPy view of `count` rows from this one on."""
    raw = (ctypes.c_char * (count * ctypes.sizeof(first))).from_address(ctypes.addressof(first))
    return np.frombuffer(memoryview(raw), _DTYPES[type(first)])


_DTYPES: dict[type, np.dtype[Any]] = {kind: np.dtype(kind) for kind in (Instruction, Status)}


def _describe(program: Program, first_cost: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """A program's `Instruction` rows and their sources, for a slot that starts at row 0."""
    opcodes, rows = list(dict.fromkeys(program.opcodes)), (Instruction * len(program))()
    sources: list[int] = []
    kernels = Counter(zip(program.opcodes, program.symbol_of, strict=True))
    for index, (opcode, symbol) in enumerate(zip(program.opcodes, program.symbol_of, strict=True)):
        row, strand, meeting = rows[index], program.strand_of[index], index
        while len(program.sources[meeting]) < 2 and program.readers[meeting]:
            meeting = program.readers[meeting][0]
        row.kind, row.opcode = KINDS.get(opcode, records.KERNEL), opcodes.index(opcode)
        row.symbol, row.air_time, row.cost = symbol, program.air_time[symbol], first_cost + index
        row.first_source = len(sources)
        sources += dict.fromkeys(program.sources[index])
        row.source_stop, row.strand_stop, row.meeting = len(sources), strand.stop, meeting
        row.last_reader = max(program.readers[index], default=index)
        row.opens_strand = index == strand.start
        row.opens_symbol = index == program.strands_of[symbol][0].start
        row.has_parts = kernels[opcode, symbol] > 1
        row.is_pilot = symbol in program.pilot_symbols
    for batch in batches_of(program):
        for stage, indices in enumerate(stages_of(program, batch.start, batch.stop)):
            for index in indices:
                rows[index].stage = stage
    return array_of(rows[0], len(program)).copy(), np.array(sources, np.int64)
