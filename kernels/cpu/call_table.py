"""Kernels and their arguments as a table, which one native call runs without the GIL."""

import ctypes
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import (
    F64,
    I32,
    I64,
    VOID,
    Code,
    Longs,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.interface import Bytes, Place, address_of

Argument: TypeAlias = int | Place | NDArray[Any]
Step: TypeAlias = tuple[Argument, ...]  # a kernel's address, then its arguments

WORKSPACE = Place(-1, 0, 0)
FIRST_SPACE = 2  # among an interpreter's bases, after zero and the workspace


def inside(place: Place, offset: int) -> Place:
    return Place(place.space, place.offset + offset, 0)


def nanoseconds(code: Code, clock: int) -> Value:
    now = code.local(I64, 2)
    code.call("clock_gettime", I32, code.constant(clock, I32), now)
    return now[0] * 10**9 + now[1]


@dataclass(frozen=True)
class Copy:
    def emit(self, code: Code, source: Octets, target: Octets, size: Value) -> None:
        target.copy_bytes(source, size)


@dataclass(frozen=True)
class Interpreter:
    """Runs a `CallTable`'s program, which is a flat list of integers.

    The list has the longest step's length and then the calls. A call is a list of steps, a step is
    a list of words, and each list starts with its count.

    A word is the number of a base address and an offset from it. Base 0 is zero, for constants.
    """

    clock: int

    def emit(self, code: Code, program: Longs, seconds: Longs, bases: Rest) -> None:
        cursor = Variable(code.index(0))
        step = Pointer(code, code.ir.alloca(I64, program[0].raw), I64)

        def read() -> Value:
            cursor.value += 1
            return program[cursor.value]

        start = Variable(nanoseconds(code, self.clock))
        for call in code.loop(read()):
            for _ in code.loop(read()):
                for word in code.loop(read()):
                    step[word] = bases[read()] + read()
                code.call(step[0], VOID, step + 1)
            end = nanoseconds(code, self.clock)
            seconds[call] = (end - start.value).to(F64) * 1e-9
            start.value = end


@cache
def interpreter(clock: int) -> Any:
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(load(Interpreter(clock)))


class CallTable:
    """A `BoundChain`. It checks that each space reaches as far as the `places` in it."""

    def __init__(
        self,
        calls: Sequence[Sequence[Step]],
        places: Sequence[Place],
        workspace_bytes: int,
        clock: int = time.CLOCK_MONOTONIC,
    ) -> None:
        self._calls = calls  # keeps the kernels' tables alive
        self._workspace_bytes = workspace_bytes
        self._extents = [0] * (max((place.space for place in places), default=-1) + 1)
        for space, offset, size in places:
            self._extents[space] = max(self._extents[space], offset + size)
        program = [max((len(step) for steps in calls for step in steps), default=0), len(calls)]
        for steps in calls:
            program.append(len(steps))
            for step in steps:
                program.append(len(step))
                for word in step:
                    if isinstance(word, Place):
                        program += FIRST_SPACE + word.space, word.offset
                    else:
                        program += 0, word.ctypes.data if isinstance(word, np.ndarray) else word
        self._program = np.array(program, np.int64)
        self._program_address = self._program.ctypes.data
        self._pack = struct.Struct(f"{2 + FIRST_SPACE + len(self._extents)}q").pack
        self._run = interpreter(clock)
        self.entry = ctypes.cast(self._run, ctypes.c_void_p).value or 0, self._program_address

    def __call__(
        self, workspace: Bytes, spaces: tuple[Bytes, ...], seconds: NDArray[np.float64]
    ) -> None:
        self._run(
            self._pack(
                self._program_address,
                address_of(seconds, 8 * len(self._calls)),
                0,
                address_of(workspace, self._workspace_bytes),
                *map(address_of, spaces, self._extents),
            )
        )
