"""What one frame costs, where the frames of an RU differ, as NR's slots do with their grants."""

import math
from collections.abc import Mapping, Sequence

from megastation.native import table
from megastation.scheduler.program import Program

LEAST_SCALE = 1e-3  # an instruction with nothing to do still runs


class Scales:
    """By instruction, its time over that in the frame on which the devices were profiled.

    Give one for each instruction, or some by opcode, which leaves the others at 1. Any number of
    frames may share one object.
    """

    __slots__ = ("_values", "program", "table")

    def __init__(self, program: Program, scales: Sequence[float] | Mapping[str, float]) -> None:
        if isinstance(scales, Mapping):
            if unknown := scales.keys() - program.opcodes:
                raise ValueError(f"the program has no opcode {min(unknown)} to scale")
            scales = [scales.get(opcode, 1.0) for opcode in program.opcodes]
        if len(scales) != len(program) or not (min(scales) >= 0 and sum(scales) < math.inf):
            raise ValueError(f"a frame needs {len(program)} finite scales, each 0 or more")
        self.program, self.table = program, table(float, len(program))
        self._values = [max(float(scale), LEAST_SCALE) for scale in scales]
        for index, scale in enumerate(self._values):
            self.table[index] = scale

    def __getitem__(self, index: int) -> float:
        return self._values[index]
