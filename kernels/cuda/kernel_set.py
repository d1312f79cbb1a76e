"""The CUDA kernels of one cell, as data: a module, its tables and each instruction's steps."""

from functools import cached_property

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.checks import check_count
from megastation.kernels.cuda.downlink import Downlink
from megastation.kernels.cuda.fields import Conversions
from megastation.kernels.cuda.module import Module, assemble
from megastation.kernels.cuda.plan import Instructions, InstructionSteps, Plan
from megastation.kernels.cuda.sounding import Sounding
from megastation.kernels.cuda.steps import Step
from megastation.kernels.cuda.uplink import Uplink
from megastation.kernels.interface import Bytes
from megastation.kernels.limits import check_cell

MOST_USERS = 1024  # the inversion's shared memory grows with them
MOST_ANTENNAS = 1024  # a warp holds a vector of them in its registers
LARGEST_GROUP = 4096  # the tracker's shared memory grows with it


class CudaKernels(Conversions, Instructions):
    """Sources, results, scratch and tables must start on 64-byte boundaries.

    No kernel uses dynamic shared memory or more than 48 KB of static, so none needs an opt-in.
    Samples come as `received` lays them out: in any format of `packing`, with a word to say which.
    """

    def __init__(self, cell: Cell, zf_parts: int = 1, keep_symbols: bool = False) -> None:
        check_count("antennas", cell.antennas, 1, MOST_ANTENNAS)
        check_count("users", cell.users, 1, MOST_USERS)
        check_count("group_size", cell.group_size, 1, LARGEST_GROUP)
        check_cell(cell, zf_parts)
        plan = Plan(cell, zf_parts, keep_symbols)
        super().__init__(plan)
        self.zf_parts, self.keep_symbols = zf_parts, keep_symbols
        self.tables, self.format_offset = plan.tables, plan.layouts.format_offset
        self.received_bytes = plan.layouts.received_bytes
        self._stages: list[Sounding | Uplink | Downlink] = [Sounding(plan)]
        if "U" in cell.schedule:
            self._stages.append(Uplink(plan))
        if "D" in cell.schedule:
            self._stages.append(Downlink(plan))

    @cached_property
    def module(self) -> Module:
        definitions, sizes = self._plan.definitions(), self._plan.layouts.sizes()
        for stage in self._stages:
            definitions += stage.definitions()
            sizes |= stage.sizes
        checks = [f"static_assert(sizeof({name}) == {size});" for name, size in sizes.items()]
        return assemble(definitions, [f for stage in self._stages for f in stage.files], checks)

    def received(self, packed: Bytes, bits: int) -> Bytes:
        """The source of a PilotFFT or UpFFT, from its symbol's samples."""
        memory = np.zeros(self.received_bytes, np.uint8)
        memory[: packed.size] = packed.reshape(-1)
        memory[self.format_offset :].view(np.int32)[0] = bits
        return memory

    def batch_steps(self, opcode: str, symbol: int, part: int, count: int) -> tuple[Step, ...]:
        """The steps that run this instruction for `count` consecutive symbols or parts at once.

        Their results, their scratch and their own symbols' sources must each lie one after another,
        with sizes rounded up to 64 bytes.
        """
        return tuple(step for step, _ in self._instruction(opcode, symbol, part, count).steps)

    def _instruction(self, opcode: str, symbol: int, part: int, count: int = 1) -> InstructionSteps:
        """With a `count`, the steps are a batch's, but the work and sizes are still for one."""
        for stage in self._stages:
            if instruction := stage.instruction(opcode, symbol, part, count):
                return instruction
        raise ValueError(
            f"a {self.cell.mimo} {self.cell.direction} cell has no kernel for {opcode!r} "
            f"in symbol {symbol}, part {part}"
        )
