"""The tuned stages as a `KernelSet`."""

import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.call_table import CallTable, Step, interpreter
from megastation.kernels.cpu.downlink import Downlink
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.shape import Axis, Shape
from megastation.kernels.cpu.stages import Sounding, Stage
from megastation.kernels.cpu.uplink import Uplink, UplinkData, equalised_groups
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import BoundChain, Bytes, Call, Fields
from megastation.kernels.limits import check_cell


class TunedKernels:
    """The CPU's kernels for a cell. Building them compiles them, or loads them from the cache.

    `width` forces vectors of 16, 32 or 64 bytes in place of the host's own.
    """

    def __init__(
        self, cell: Cell, zf_parts: int = 1, keep_symbols: bool = False, width: int | None = None
    ) -> None:
        check_cell(cell, zf_parts)
        machine = Machine.host(width)
        self.cell, self.width = cell, machine.width
        antennas, users = (Axis(n, machine.lanes_for(n)) for n in (cell.antennas, cell.users))
        shape = Shape(machine, antennas, users, cell.groups, cell.group_size)
        weights = Weights(shape, "U" in cell.schedule, "D" in cell.schedule)
        counted = equalised_groups(cell, keep_symbols)
        self._sounding = Sounding(cell, weights, zf_parts, counted)
        self._owners: list[Sounding | Uplink | Downlink] = [self._sounding]
        parts = self._sounding.part_bytes
        if cell.uplink and weights.has_equaliser:
            self._owners.append(UplinkData(cell, cell.uplink, weights, parts, keep_symbols))
        elif weights.has_equaliser:
            self._owners.append(Uplink(cell, weights, parts))
        if weights.has_precoder:
            self._owners.append(Downlink(cell, weights, parts))
        self.workspace_bytes = max(owner.workspace_bytes for owner in self._owners)
        interpreter(time.CLOCK_MONOTONIC)

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self._stage(opcode, symbol, part).result

    def bind(self, calls: Sequence[Call], clock: int = time.CLOCK_MONOTONIC) -> BoundChain:
        """`clock` times the calls. Any but the default is compiled on its first use."""
        places = [place for call in calls for place in (*call.sources, call.result)]
        return CallTable([self._steps(call) for call in calls], places, self.workspace_bytes, clock)

    def read(self, opcode: str, symbol: int, part: int, memory: Bytes) -> Fields:
        read = self._stage(opcode, symbol, part).read
        assert read is not None
        return read(memory)

    def write(self, opcode: str, symbol: int, part: int, memory: Bytes, fields: Fields) -> None:
        write = self._stage(opcode, symbol, part).write
        assert write is not None
        write(memory, fields)

    def channel(self, estimates: Sequence[Bytes]) -> NDArray[np.complex64]:
        return self._sounding.channel(estimates)

    def symbols(self, demodulated: Bytes) -> NDArray[np.complex64]:
        return self._uplink_data().symbols(demodulated)

    def llr(self, demodulated: Bytes) -> NDArray[np.float32]:
        return self._uplink_data().llr(demodulated)

    def _uplink_data(self) -> UplinkData:
        for owner in self._owners:
            if isinstance(owner, UplinkData):
                return owner
        raise ValueError("the cell has no uplink data")

    def _stage(self, opcode: str, symbol: int, part: int) -> Stage:
        for owner in self._owners:
            if stage := owner.stage(opcode, symbol, part):
                return stage
        raise ValueError(
            f"a {self.cell.mimo} {self.cell.direction} cell has no kernel for {opcode!r} "
            f"in symbol {symbol}, part {part}"
        )

    def _steps(self, call: Call) -> list[Step]:
        stage = self._stage(call.opcode, call.symbol, call.part)
        name = f"{call.opcode} of symbol {call.symbol}"
        if len(call.sources) != len(stage.sources):
            raise ValueError(f"{name} takes {len(stage.sources)} sources, not {len(call.sources)}")
        for place, size in zip(
            (*call.sources, call.result), (*stage.sources, stage.result), strict=True
        ):
            if place.size < size:
                raise ValueError(f"{name} needs {size} bytes, not {place.size}")
            if place.space < 0 or place.offset < 0:
                raise ValueError(f"{name} has an operand at {place}, outside every space")
        return stage.steps(call)
