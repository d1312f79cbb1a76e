"""The layouts of an uplink symbol's spectrum. Each suits one FFT and one way to equalise."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.machine import LINE
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.shape import Shape
from megastation.kernels.cpu.stages import rows_in_spectrum
from megastation.kernels.cpu.vectors import Index, Pointer, Value
from megastation.kernels.interface import Bytes

SLICE = LINE // 4  # subcarriers


@dataclass(frozen=True)
class BySubcarrier:
    """A matrix of antennas with a row for each subcarrier."""

    shape: Shape

    @property
    def bytes(self) -> int:
        return self.shape.antennas.bytes(self.shape.spectrum_rows + 1)

    def tile(self, start: Pointer, group: Value, offset: Value) -> Pointer:
        return self.shape.antennas.matrix(start).place(group * self.shape.group_rows + offset)

    def spread(self, tile: Pointer, lanes: int, antenna: Value, n: int) -> Complex:
        """One antenna's sample on the n-th subcarrier of a tile, in every lane."""
        return self.shape.antennas.matrix(tile).spread(n, antenna, lanes)

    def read(self, memory: Bytes) -> NDArray[np.complex64]:
        """The spectrum as [antenna][subcarrier]."""
        rows = self.shape.antennas.unpack(memory, self.shape.spectrum_rows)
        return rows[rows_in_spectrum(self.shape)].T


@dataclass(frozen=True)
class ByAntenna:
    """For each antenna, `length` real parts by rising subcarrier and as many imaginary parts."""

    antennas: int
    subcarriers: int
    group_size: int
    length: int

    @property
    def pitch(self) -> int:
        """An odd number of cache lines, so that the antennas spread over all cache sets."""
        return 2 * self.length + LINE // 4

    @property
    def bytes(self) -> int:
        return 4 * self.antennas * self.pitch

    def tile(self, start: Pointer, group: Value, offset: Value) -> Pointer:
        return start + (group * self.group_size + offset)

    def spread(self, tile: Pointer, lanes: int, antenna: Value, n: int) -> Complex:
        place = tile + antenna * self.pitch + n
        if n == 0:  # the hardware cannot follow so many streams
            for part in (0, self.length):
                (place + part + LINE // 4).prefetch(level=1)
        return Complex.spread(place, lanes, self.length)

    def neighbours(self, tile: Pointer, lanes: int, antenna: Value) -> Complex:
        """One antenna's samples on the first `lanes` subcarriers of a tile."""
        place = tile + antenna * self.pitch
        return Complex(place.load(lanes), (place + self.length).load(lanes))

    def read(self, memory: Bytes) -> NDArray[np.complex64]:
        rows = memory[: self.bytes].view(np.float32).reshape(self.antennas, self.pitch)
        re, im = (rows[:, start : start + self.subcarriers] for start in (0, self.length))
        return np.stack([re, im], axis=-1).view(np.complex64)[..., 0]


@dataclass(frozen=True)
class BySlice:
    """[slice of subcarriers][antenna][re, im][subcarrier], which the equaliser reads in order."""

    antennas: int
    subcarriers: int
    length: int

    @property
    def slice_pitch(self) -> int:
        """An odd number of cache lines, so that the FFT's stores spread over all cache sets."""
        return (2 * self.antennas + 1) * SLICE

    @property
    def bytes(self) -> int:
        return 4 * self.length // SLICE * self.slice_pitch

    def place(self, start: Pointer, antenna: Index, subcarrier: Index) -> Pointer:
        """Where a real part lies. Its imaginary part is `SLICE` further on."""
        within = antenna * 2 * SLICE + subcarrier % SLICE
        return start + subcarrier // SLICE * self.slice_pitch + within

    def neighbours(self, first: Pointer, lanes: int, antenna: Value, vector: int) -> Complex:
        """One antenna's samples on a vector of subcarriers, counted from antenna 0's `first`."""
        place = self.place(first, antenna, vector * lanes)
        return Complex(place.load(lanes), (place + SLICE).load(lanes))

    def read(self, memory: Bytes) -> NDArray[np.complex64]:
        slices = memory[: self.bytes].view(np.float32).reshape(-1, self.slice_pitch)[:, :-SLICE]
        pairs = slices.reshape(-1, self.antennas, 2, SLICE).transpose(1, 0, 3, 2).copy()
        return pairs.view(np.complex64).reshape(self.antennas, -1)[:, : self.subcarriers]


Spectrum: TypeAlias = BySubcarrier | ByAntenna | BySlice
