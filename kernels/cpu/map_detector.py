"""`reference.map_detector` as vector code, with a subcarrier in each lane."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.call_table import CallTable
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import Code, Floats, Ints, Pointer, Value
from megastation.kernels.interface import Place
from megastation.kernels.reference.modulation import constellation
from megastation.kernels.verdict import LLR_SCALE


class _Complex(NamedTuple):
    real: Value
    imag: Value


def _inner(left: list[_Complex], right: list[_Complex]) -> _Complex:
    """The sum of conj(left) right."""
    real = [p.real * q.real + p.imag * q.imag for p, q in zip(left, right, strict=True)]
    imag = [p.real * q.imag - p.imag * q.real for p, q in zip(left, right, strict=True)]
    return _Complex(reduce(Value.__add__, real), reduce(Value.__add__, imag))


def _twice_real(value: _Complex, factor: complex) -> Value:
    """2 Re(value * factor), in the decoder's LLR counts."""
    scale = 2 * LLR_SCALE
    return value.real * (scale * factor.real) - value.imag * (scale * factor.imag)


@dataclass(frozen=True)
class Detect:
    """The channel is the same for `run` symbols, so what depends on it alone is found once."""

    lanes: int
    subcarriers: int
    run: int

    def emit(
        self, code: Code, received: Floats, channel: Floats, noise: Floats, soft: Ints, runs: Value
    ) -> None:
        lanes, points = self.lanes, [complex(point) for point in constellation(2)]
        weights = [(1 / noise[chain]).spread(lanes) for chain in range(2)]
        for run in code.loop(runs):
            for vector in code.loop(self.subcarriers // lanes):
                at = vector * lanes
                h = [
                    [self._load(channel, run * 4 + 2 * r + n, at) for r in range(2)]
                    for n in range(2)
                ]
                weighted = [
                    [_Complex(g.real * w, g.imag * w) for g, w in zip(column, weights, strict=True)]
                    for column in h
                ]
                c = _inner(h[0], weighted[1])
                turns = [[complex(np.round(p.conjugate() * q)) for q in points] for p in points]
                cross = {turn: _twice_real(c, turn) for row in turns for turn in row}
                for symbol in code.loop((run + 1) * self.run, run * self.run):
                    y = [self._load(received, symbol * 2 + r, at) for r in range(2)]
                    a = [_inner(y, column) for column in weighted]
                    first, second = ([_twice_real(each, point) for point in points] for each in a)
                    metrics = [
                        [cross[turns[i][j]] - first[i] - second[j] for j in range(4)]
                        for i in range(4)
                    ]
                    (soft + symbol * self.subcarriers + at).store(self._soft_bits(metrics))

    def _load(self, rows: Pointer, row: Value, at: Value) -> _Complex:
        pairs = (rows + (row * self.subcarriers + at) * 2).load(2 * self.lanes)
        return _Complex(*(pairs.shuffle(range(part, 2 * self.lanes, 2)) for part in range(2)))

    @staticmethod
    def _soft_bits(metrics: list[list[Value]]) -> Value:
        """A subcarrier's four LLRs, as the bytes of one lane."""
        margins = []
        for rows in (metrics, zip(*metrics, strict=True)):
            m = [reduce(Value.min, row) for row in rows]
            margins += [m[2].min(m[3]) - m[0].min(m[1]), m[1].min(m[3]) - m[0].min(m[2])]
        counts = [each.clip(-LLR_CLIP, LLR_CLIP).scaled_to_integer(1) & 255 for each in margins]
        return reduce(Value.__or__, (each << 8 * bit for bit, each in enumerate(counts)))


class MapDetector:
    """For `runs` runs of `run` symbols, each run with its own channel."""

    def __init__(self, runs: int, run: int, subcarriers: int, width: int | None = None) -> None:
        lanes = Machine.host(width).width // 4
        if subcarriers % lanes:
            raise ValueError(f"there are {subcarriers} subcarriers; it takes a multiple of {lanes}")
        self._shape = (runs, run, subcarriers, 4)
        sizes = (
            16 * runs * run * subcarriers,
            32 * runs * subcarriers,
            8,
            4 * runs * run * subcarriers,
        )
        places = [Place(space, 0, size) for space, size in enumerate(sizes)]
        self._chain = CallTable(
            [[(load(Detect(lanes, subcarriers, run)), *places, runs)]], places, 0
        )

    def detect(
        self,
        received: NDArray[np.complex64],
        channel: NDArray[np.complex64],
        noise: NDArray[np.float32],
    ) -> NDArray[np.int8]:
        """LLR counts as [run][symbol][subcarrier][bit].

        `received` is [run][symbol][chain][subcarrier], `channel` is
        [run][chain][stream][subcarrier], and `noise` is each chain's power.
        """
        soft = np.empty(self._shape, np.int8)
        spaces = tuple(each.reshape(-1).view(np.uint8) for each in (received, channel, noise, soft))
        self._chain(np.empty(0, np.uint8), spaces, np.zeros(1))
        return soft
