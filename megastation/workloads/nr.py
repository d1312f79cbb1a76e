"""An NR cell as work: its program, its kernels, and where a slot's results lie on the host."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.slot import SlotPlan
from megastation.scheduler.program import Opcode
from megastation.traffic.nr.slots import INPUT_ARRAYS, padded
from megastation.workloads.base import Load, ResultSizes, Workload
from megastation.workloads.nr_program import SAVED_OPERANDS, nr_program


class SlotKernels(ResultSizes, Protocol):
    """What the host reads through a slot's kernels, whatever their device."""

    def symbols(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.complex64]]: ...

    def llr(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.float32]]: ...


SlotKernelFactory = Callable[[SlotPlan, bool], SlotKernels]
"""From a plan and `keep_symbols`, to the kernels."""


class NrWorkload(Workload):
    kernels: SlotKernels | None
    warms_on_noise = False  # a control input of zeros is an empty slot, and noise is none

    def __init__(
        self, cell: NrCell, kernels: SlotKernelFactory | None = None, save: Collection[str] = ()
    ) -> None:
        self.cell, self.save = cell, tuple(save)
        self.assignment = assignment_of(cell)  # of the cell's own grants
        plan = self.plan = self.assignment.plan
        program = nr_program(plan, {SAVED_OPERANDS[name] for name in save})
        loads, fixed = {}, {}
        for index, name in enumerate(zip(program.opcodes, program.part_of, strict=True)):
            if name[0] == Opcode.LOAD:
                array, offset, size = plan.loads[name[1]]
                loads[index] = Load(INPUT_ARRAYS.index(array), offset, size)
            elif piece := plan.stores.get(name):
                fixed[index] = slice(piece.offset, piece.offset + piece.size)
        super().__init__(
            program, loads, kernels(plan, "symbols" in save) if kernels else None, fixed
        )
        channels = (*(cell.pusch if cell.decodes else ()), *cell.pdsch)
        self.payload_bits = sum(channel.transport.size for channel in channels)

    def saved(self, name: str, output: Bytes, assignment: Assignment) -> list[NDArray[Any]]:
        """One of `save`, by user."""
        assert self.kernels is not None
        operands = [output[place] for place in self.stored_by(SAVED_OPERANDS[name])]
        if name == "channel":
            return assignment.channels(operands)
        read = self.kernels.symbols if name == "symbols" else self.kernels.llr
        return read(assignment, operands)

    def arrays(self, output: Bytes) -> dict[str, NDArray[Any]]:
        """A row of each result file. A slot stands where Agora's cells have a data symbol."""
        results, arrays = self.assignment.results(output), {}
        for name in self.save:
            rows = self.saved(name, output, self.assignment)
            arrays[name] = np.concatenate(rows, axis=1) if name == "channel" else padded(rows)[None]
        if results.uplink:
            arrays["decoded"] = padded([record["payload"] for record in results.uplink])[None]
            arrays["crc_ok"] = np.array([record["decoded"] for record in results.uplink])
        if results.downlink is not None:
            arrays["downlink"] = results.downlink
        return arrays
