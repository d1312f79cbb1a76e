"""What one frame costs, where the frames of an RU differ, as NR's slots do with their grants."""

import ctypes
import math
from array import array
from collections.abc import Mapping, Sequence
from typing import cast

from megastation.native import Table
from megastation.scheduler.program import Program
from megastation.scheduler.records import ALL_BYTES

LEAST_SCALE = 1e-3  # so that a mean time can be divided by it


class Scales:
    """Each instruction's time in a frame, over its time in the frame that was profiled.

    Give one for each instruction, or some by opcode, which leaves the others at 1. Any number of
    frames may share one object.

    `sizes` has each instruction's `Status.size`. Loads, Stores and copies move only that many of a
    result's first bytes. Only whole strands may be `SKIPPED`, in a program that has no batches.
    """

    __slots__ = ("program", "sizes", "table")

    def __init__(
        self,
        program: Program,
        scales: Sequence[float] | Mapping[str, float],
        sizes: Sequence[int] | None = None,
    ) -> None:
        count = len(program)
        if isinstance(scales, Mapping):
            if unknown := scales.keys() - program.opcodes:
                raise ValueError(f"the program has no opcode {min(unknown)} to scale")
            scales = [scales.get(opcode, 1.0) for opcode in program.opcodes]
        if len(scales) != count or not (min(scales) >= 0 and sum(scales) < math.inf):
            raise ValueError(f"a frame needs {count} finite scales, each 0 or more")
        values = array("d", [scale if scale > LEAST_SCALE else LEAST_SCALE for scale in scales])
        used = array("q", [ALL_BYTES] * count if sizes is None else sizes)
        self.program = program
        self.table = cast(Table[float], (ctypes.c_double * count).from_buffer(values))
        self.sizes = cast(Table[int], (ctypes.c_int64 * count).from_buffer(used))

    def __getitem__(self, index: int) -> float:
        return self.table[index]


def used_bytes(size: int, whole: int) -> int:
    """Compiled. The bytes that a `Status.size` stands for, in a result of `whole` bytes."""
    return whole if size == ALL_BYTES else max(size, 0)
