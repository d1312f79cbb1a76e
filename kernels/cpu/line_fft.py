"""The uplink's FFT for multiples of 256 points: an antenna at a time, in the first-level cache.

Lanes are the 16 phases l of the samples x[16 m + l]. Each phase takes a transform Y_l of M points.
A transpose then puts neighbouring bins in the lanes, and one more butterfly finishes them:

    X[k + M q] = sum over l of W16^(l q) W^(l k) Y_l[k mod M]

Letting k start at the first subcarrier's bin leaves the subcarriers in order, and the q that hold
none are never computed.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.call_table import Step
from megastation.kernels.cpu.dft import dft
from megastation.kernels.cpu.fft import PER_LINE, digit_reversed, pass_twiddles, splits, widen
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.matrices import Complex, Matrix, transpose_complex
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.shape import Axis
from megastation.kernels.cpu.spectrum import SLICE, ByAntenna, BySlice
from megastation.kernels.cpu.vectors import Code, Floats, Ints, Pointer, Value
from megastation.kernels.interface import Place, aligned_bytes

PHASES = 16  # at every width, so that all round alike


def choose_line_radices(size: int, machine: Machine) -> tuple[int, ...] | None:
    """The passes of one phase's transform, if this FFT can take the size."""
    if size % PHASES**2:
        return None
    largest = 8 if machine.is_crowded else 16
    plans = [p for p in splits(size // PHASES, largest) if p[-1] <= largest]
    return min(plans, key=lambda plan: (len(plan), -plan[0]), default=None)


class LineArguments(NamedTuple):
    samples: Ints  # [antenna][I/Q pair]
    spectrum: Floats
    work: Floats  # [panel of phases][point]
    twiddles: Floats
    turns: Floats  # W^(l k): [panel of phases][k]
    places: Ints  # by rising k, its point's offset in a panel
    antennas: Value
    pitch: Value  # I/Q pairs from one antenna to the next


@dataclass(frozen=True)
class LineTransform:
    """The FFT's kernel. It has `FORWARD_GAIN`, and writes the `ByAntenna` layout."""

    radices: tuple[int, ...]
    lanes: int
    length: int
    row_pitch: int

    @property
    def points(self) -> int:
        return math.prod(self.radices)

    def emit(self, code: Code, on: LineArguments) -> None:
        for antenna in code.loop(on.antennas):
            samples, row = on.samples + antenna * on.pitch, on.spectrum + antenna * self.row_pitch
            for panel in code.loop(PHASES // self.lanes):
                self._transform_phases(code, on, samples, panel)
            self._join_phases(code, on, row)

    def _panel(self, start: Pointer, panel: Value | int) -> Pointer:
        return start + panel * (2 * self.lanes * self.points)

    def _transform_phases(
        self, code: Code, on: LineArguments, samples: Pointer, panel: Value
    ) -> None:
        lanes, point, span, twiddles = self.lanes, 2 * self.lanes, self.points, on.twiddles
        points, passes = self._panel(on.work, panel), len(self.radices)

        def sample(n: Value, gap: int, leg: int) -> Complex:
            first = panel * lanes + n * PHASES + leg * gap * PHASES
            return self._read(self._find(on, samples, first, (leg + 1) * gap * PHASES))

        for index, radix in enumerate(self.radices):
            gap = span // radix
            for run in code.loop(self.points // span):
                for n in code.loop(gap):
                    legs = Matrix(points + (run * span + n) * point, gap * point, lanes)
                    for k, x in dft(radix, legs.load if index else partial(sample, n, gap)):
                        if k and gap > 1:
                            x *= Complex.spread(twiddles + n * (2 * radix) + 2 * k, lanes)
                        x.store(legs.place(k))
                    # Each butterfly fetches its share of the next antenna's samples.
                    done = (panel * passes + index) * self.points + run * span + n * radix
                    share = samples + on.pitch + done * lanes // passes
                    for offset in range(0, radix * lanes // passes, PER_LINE):
                        (share + offset).prefetch(level=1)
            span, twiddles = gap, twiddles + 2 * span

    def _join_phases(self, code: Code, on: LineArguments, row: Pointer) -> None:
        lanes = self.lanes
        for first in (i * lanes for i in code.loop(self.points // lanes)):
            points = [on.work + on.places[first + lane] for lane in range(lanes)]
            phases = []
            for panel in range(PHASES // lanes):
                turns = Matrix(self._panel(on.turns, panel), 2 * lanes, lanes).below(first)
                square = [
                    Complex.load(self._panel(point, panel), lanes) * turns.load(lane)
                    for lane, point in enumerate(points)
                ]
                phases += transpose_complex(square)
            for q, x in dft(PHASES, phases.__getitem__):
                if q * self.points < self.length:
                    self._write_bins(row, first, q * self.points, x)

    def _find(self, on: LineArguments, samples: Pointer, first: Value, before: int) -> Pointer:
        """Where the samples from `first` on lie. They are known to precede sample `before`."""
        return samples + first

    def _read(self, place: Pointer) -> Complex:
        return widen(place.load(self.lanes))

    def _write_bins(self, row: Pointer, first: Value, offset: int, x: Complex) -> None:
        self._write(row + first + offset, x)

    def _write(self, place: Pointer, x: Complex) -> None:
        place.store(x.re)
        (place + self.length).store(x.im)


@dataclass(frozen=True)
class SlicedTransform(LineTransform):
    layout: BySlice

    def _write_bins(self, row: Pointer, first: Value, offset: int, x: Complex) -> None:
        place = self.layout.place(self.layout.place(row, 0, first), 0, offset)
        place.store(x.re)
        (place + SLICE).store(x.im)
        (place + 2 * SLICE + first % SLICE * 2).prefetch()  # the next antenna's two lines, in turn


def line_tables(radices: tuple[int, ...], lanes: int, first: int) -> tuple[NDArray[Any], ...]:
    """The `twiddles`, `turns` and `places`, for an output that starts at the bin `first`."""
    points = math.prod(radices)
    order = (digit_reversed(radices) - first) % points
    angles = np.outer(first + np.arange(points), np.arange(PHASES)) / (PHASES * points)
    panels = np.split(np.exp(-2j * np.pi * angles), PHASES // lanes, axis=1)
    turns = aligned(Axis(lanes, lanes).pack(np.concatenate(panels)))
    return pass_twiddles(radices), turns, (np.argsort(order) * 2 * lanes).astype(np.int32)


class LineFft:
    def __init__(
        self, layout: ByAntenna | BySlice, radices: tuple[int, ...], lanes: int, first: int
    ) -> None:
        """`first` is the bin of subcarrier 0."""
        tables = line_tables(radices, lanes, first)
        self._address = load(
            SlicedTransform(radices, lanes, layout.length, 2 * SLICE, layout)
            if isinstance(layout, BySlice)
            else LineTransform(radices, lanes, layout.length, layout.pitch)
        )
        self._tables, self._antennas = tables, layout.antennas
        self.workspace_bytes = tables[1].nbytes

    def step(self, samples: Place, pitch: int, spectrum: Place, work: Place) -> Step:
        return self._address, samples, spectrum, work, *self._tables, self._antennas, pitch


def aligned(table: NDArray[np.float32]) -> NDArray[np.float32]:
    copy = aligned_bytes(table.nbytes).view(np.float32)
    copy[:] = table.ravel()
    return copy
