"""Offers a burst's slots to the scheduler, which runs the cell's usual program and kernels.

A small cell's slot is over sooner than Python can schedule a chain for each of its symbols. On a
CPU it therefore runs as one chain, and slots that are waiting together share a chain.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.devices.cpu import CpuSpec
from megastation.devices.pools import SimSpec, parse_devices
from megastation.kernels.cell import Cell
from megastation.kernels.interface import uplink_record
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.runtime.loop import Runtime
from megastation.scheduler.messages import Complete, Drop, FrameOffered, SymbolsArrived
from megastation.scheduler.program import Node, Program
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.workloads.base import Station, Workload
from megastation.workloads.cell import CellWorkload

IN_FLIGHT = 8  # chains of each length
SHARING = 8  # slots in the longer chain
SMALL_CELL = 4  # antennas
LAX_DEADLINE = 0.1  # for the scheduler, whose search for a late slot's cause would delay the next


class Decoded(NamedTuple):
    records: NDArray[np.void]  # [slot][data symbol]
    latencies: NDArray[np.float64]  # seconds, from a slot's first sample to its last store


def as_one_chain(slot: CellWorkload, count: int) -> Workload:
    """The instructions of `count` slots that lie end to end, and whose symbols arrive together."""
    cell, program = slot.cell, slot.program
    slot_bytes = 4 * len(cell.received_symbols) * cell.antennas * cell.samples
    nodes: list[Node] = []
    loads = {}
    for number in range(count):
        first = len(nodes)
        for index in range(len(program)):
            sources = tuple(nodes[first + source] for source in program.sources[index])
            nodes.append(Node(*program.name(index), sources, strand=0))
        for index, load in slot.loads.items():
            loads[first + index] = load._replace(offset=load.offset + number * slot_bytes)
    program = Program(nodes, len(cell.schedule), count * cell.frame_seconds)
    return Workload(program, loads, slot.kernels)


class SlotFeed:
    """Of `settings`, it reads those of the pool. It is its runtime's feed and sink."""

    origin = 0.0

    def __init__(self, cell: Cell, settings: Settings) -> None:
        spec = parse_devices(settings.devices or "auto", settings.threads)
        if isinstance(spec, SimSpec):
            raise ValueError(
                "the link is timed by the wall clock, so it needs cpu or cuda, not sim"
            )
        policy = load_policy(settings.policy)
        slot = CellWorkload(cell, spec.kernels(settings.kernels, {}))
        is_small = isinstance(spec, CpuSpec) and cell.antennas <= SMALL_CELL
        joins = is_small and settings.policy == "auto"  # others may place symbol by symbol
        self._counts = (1, SHARING) if joins else (1,)  # of slots, by the scheduler's RU
        self._stations = [
            Station(
                as_one_chain(slot, n) if joins else slot,
                IN_FLIGHT,
                LAX_DEADLINE,
                False,
                spec.host_bytes,
            )
            for n in self._counts
        ]
        self._cell, self._record = cell, uplink_record(cell)
        shape = (len(cell.uplink_data_symbols),)
        strides = (slot.output_bytes, slot.output_bytes // shape[0])
        self._results = [
            [np.ndarray((n, *shape), self._record, out.data, 0, strides) for out in station.outputs]
            for n, station in zip(self._counts, self._stations, strict=True)
        ]
        self._pool = spec.open(self._stations, 0, False)
        self._runtime = Runtime(self._stations, self._pool, policy, settings.runs_python)
        self._first = self._next = self._chains = 0
        self._is_warm = False

    @property
    def pool_name(self) -> str:
        return str(self._pool.describe()["name"])

    def stage_seconds(self) -> dict[str, float]:
        """By opcode, for one slot."""
        stages = self._runtime.scheduler.scoreboard.opcodes.stage_seconds()
        return {name: seconds * self._chains / self._first for name, seconds in stages.items()}

    def warm_up(self, iq: NDArray[np.int16]) -> None:
        """On one slot, unless it has been done."""
        if not self._is_warm:
            self._runtime.warm_up(lambda ru, _: Frame(np.array([iq] * self._counts[ru])))
            self._is_warm = True

    def decode(self, iq: NDArray[np.int16], paced: bool) -> Decoded:
        """If `paced`, each slot is offered when its last sample would have come off the air."""
        self._records = np.empty((len(iq), len(self._cell.uplink_data_symbols)), self._record)
        self._ends = np.empty(len(iq))
        self._start, self._period = self._pool.now(), self._cell.frame_seconds * paced
        self._next = 0

        def source(ru: int, number: int) -> Frame:
            return Frame(iq[number - self._first :][: self._counts[ru]])

        self._runtime.play(self, source, self)
        self._first += len(iq)
        return Decoded(self._records, self._ends - self._start - self._period * np.arange(len(iq)))

    def close(self) -> None:
        self._pool.close()

    @property
    def has_ended(self) -> bool:
        return self._next == len(self._ends)

    def _waiting(self, now: float) -> int:
        arrived = int((now - self._start) / self._period) if self._period else len(self._ends)
        return min(arrived, len(self._ends)) - self._next

    def _ru_for(self, waiting: int) -> int:
        return len(self._counts) - 1 if waiting >= SHARING else 0

    def next_time(self, free_slots: FreeSlots) -> float:
        if self.has_ended or not free_slots(self._ru_for(self._waiting(self._pool.now()))):
            return math.inf
        return self._start + (self._next + 1) * self._period

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        free = [free_slots(ru) for ru in range(len(self._counts))]
        while (waiting := self._waiting(now)) > 0 and free[ru := self._ru_for(waiting)]:
            number, symbols = self._first + self._next, self._stations[ru].workload.program.symbols
            arrivals += FrameOffered(ru, number, now), SymbolsArrived(ru, number, symbols, now)
            self._next += self._counts[ru]
            free[ru] -= 1
        return arrivals

    def first_to_come(self, ru: int) -> float:
        return self._first + self._next

    def stop(self) -> None:
        """A burst is short, so it is always finished."""

    def complete(self, done: Complete) -> None:
        first = done.frame - self._first
        slots = slice(first, first + self._counts[done.ru])
        self._records[slots], self._ends[slots] = self._results[done.ru][done.slot], done.time
        self._chains += 1

    def drop(self, dropped: Drop) -> None:
        raise ValueError(f"slot {dropped.frame} was dropped: {dropped.reason}")
