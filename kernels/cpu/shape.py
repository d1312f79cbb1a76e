"""How a cell's matrices lie in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.matrices import Matrix
from megastation.kernels.cpu.vectors import Code, Pointer, Value
from megastation.kernels.interface import Bytes, round_up

HEADER = LINE  # bytes before an operand's arrays, for a few numbers such as a count


@dataclass(frozen=True)
class Axis:
    """The antennas or the users, as the columns of a `Matrix`."""

    count: int
    lanes: int

    @property
    def panels(self) -> int:
        return -(-self.count // self.lanes)

    @property
    def padded(self) -> int:
        return self.panels * self.lanes

    @property
    def pitch(self) -> int:
        """Long rows take an odd number of cache lines, so a panel spreads over all cache sets."""
        floats = 2 * self.padded
        return floats if 4 * floats <= 2 * LINE else (round_up(4 * floats) | LINE) // 4

    def matrix(self, start: Pointer) -> Matrix:
        return Matrix(start, self.pitch, self.lanes)

    def bytes(self, rows: int) -> int:
        return round_up(4 * self.pitch * rows)

    def pack(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Complex [row][column] as such a matrix."""
        padded = np.pad(values, [(0, 0), (0, self.padded - self.count)])
        panels = padded.reshape(len(values), self.panels, self.lanes)
        rows = np.stack([panels.real, panels.imag], axis=2).reshape(len(values), -1)
        return np.pad(rows.astype(np.float32), [(0, 0), (0, self.pitch - rows.shape[1])])

    def unpack(self, memory: Bytes, rows: int) -> NDArray[np.complex64]:
        floats = memory[: 4 * self.pitch * rows].view(np.float32).reshape(rows, self.pitch)
        parts = floats[:, : 2 * self.padded].reshape(rows, self.panels, 2, self.lanes)
        pairs = np.ascontiguousarray(parts.swapaxes(2, 3))
        return pairs.view(np.complex64).reshape(rows, -1)[:, : self.count]


@dataclass(frozen=True)
class Shape:
    """The sizes that the MIMO kernels are compiled for."""

    machine: Machine
    antennas: Axis
    users: Axis
    groups: int
    group_size: int

    @property
    def pilots(self) -> int:
        return -(-self.users.count // self.group_size)

    @property
    def group_rows(self) -> int:
        """A group's rows in a spectrum.

        The FFT writes rows that are a power of two apart, so a spare row staggers them.
        """
        return self.group_size + (self.group_size % 8 == 0)

    @property
    def spectrum_rows(self) -> int:
        """The rows of a spectrum, without the last one, which stands for every unused bin."""
        return self.groups * self.group_rows

    def group_tiles(self, code: Code) -> Iterator[tuple[Value, int]]:
        """A loop over a group's subcarriers, as many at a time as `Matrix.fast_times` takes."""
        return code.tiles(self.group_size, self.machine.fast_sums, self.machine.sums)
