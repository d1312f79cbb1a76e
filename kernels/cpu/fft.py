"""The FFT between int16 samples and rows of subcarriers, as in `reference.ofdm`.

Lanes are antennas, so any size vectorises.

The outer pass converts samples and splits the transform into blocks that fit the first-level
cache. Each block then takes its other passes there, and the last of them sends every bin to the
row that a table names. The inverse runs the same passes backwards.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.call_table import Step
from megastation.kernels.cpu.dft import Source, dft
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.matrices import Complex, Matrix, transpose
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.shape import Shape
from megastation.kernels.cpu.vectors import F32, I32, Code, Floats, Index, Ints, Pointer, Value
from megastation.kernels.interface import Place

FORWARD_GAIN = 2**16  # I and Q are converted from the top half of an int32, which saves a shift
FULL_SCALE = 32768
HEARD_SCALE = FULL_SCALE * FORWARD_GAIN  # full scale in a received spectrum
SMALLEST = 16  # a block must fill the widest vector with samples
PRIMES = (3, 5, 7, 11, 13)
RADICES = (2, 4, 6, 8, 10, 12, 16, *PRIMES)
PER_LINE = LINE // 4  # floats or I/Q pairs
ROWS_AHEAD = 32  # how far ahead the last pass prefetches; the table of rows is padded by as many

Progress = Iterator[tuple[Value, int]]  # after each butterfly, the points before it and in it


@cache
def splits(size: int, largest: int) -> list[tuple[int, ...]]:
    """The ways to transform a block. Only its last pass, which has no twiddles, may be larger."""
    if size in RADICES:
        return [(size,)]
    radices = [r for r in RADICES if size % r == 0 and (r <= largest or r in PRIMES)]
    return [(r, *rest) for r in radices for rest in splits(size // r, largest)]


def choose_radices(size: int, machine: Machine) -> tuple[int, ...]:
    """The fewest passes that suit the registers, then the smallest blocks and fewest twiddles."""
    largest = 8 if machine.is_crowded else 16
    plans = [
        (outer, *rest)
        for outer in (1, *RADICES)
        if outer <= largest and size % outer == 0 and size // outer >= SMALLEST
        for rest in splits(size // outer, largest)
    ]
    if not plans:
        raise ValueError(
            f"fft_size is {size}; it must be at least {SMALLEST}, "
            f"with no prime factor above {PRIMES[-1]}"
        )
    return min(plans, key=lambda plan: (len(plan), -plan[0], plan[-1] > largest, -plan[-1]))


def pass_twiddles(radices: tuple[int, ...]) -> NDArray[np.complex64]:
    """The twiddle factors of each pass, as [butterfly][bin]. The last pass's are all 1."""
    tables, span = [], math.prod(radices)
    for radix in radices:
        turns = np.outer(np.arange(span // radix), np.arange(radix)) / span
        tables.append(np.exp(-2j * np.pi * turns).ravel())
        span //= radix
    return np.concatenate(tables).astype(np.complex64)


def digit_reversed(radices: tuple[int, ...]) -> NDArray[np.int64]:
    """The bin that each point ends as."""
    return np.arange(math.prod(radices)).reshape(radices[::-1]).T.ravel()


def widen(pairs: Value) -> Complex:
    """From int16 I/Q, with `FORWARD_GAIN`."""
    return Complex((pairs << 16).to(F32), (pairs & -FORWARD_GAIN).to(F32))


def narrow(x: Complex) -> Value:
    """To int16 I/Q, rounded to nearest and saturated."""
    i, q = (part.clip(-32768, 32767).scaled_to_integer(1) for part in (x.re, x.im))
    return i & 0xFFFF | q << 16


class TransformArguments(NamedTuple):
    samples: Ints  # [antenna][I/Q pair]
    spectrum: Floats
    work: Floats
    twiddles: Floats
    rows: Ints  # for each point of the last pass, its offset in the spectrum
    antennas: Value
    pitch: Value  # I/Q pairs from one antenna to the next


@dataclass(frozen=True)
class Transform:
    """The FFT's kernel. The forward one has `FORWARD_GAIN`; the inverse rounds and saturates."""

    radices: tuple[int, ...]
    lanes: int
    inverse: bool

    @property
    def size(self) -> int:
        return math.prod(self.radices)

    @property
    def block(self) -> int:
        return self.size // self.radices[0]

    @property
    def _block_pitch(self) -> int:
        """A spare point staggers the blocks over the cache's sets."""
        return 2 * self.lanes * (self.block + 1)

    @property
    def workspace_bytes(self) -> int:
        """The blocks, then scratch memory for a block's passes or for a strip of the outer pass."""
        strip = self.radices[0] * self.lanes**2
        return 4 * (self.radices[0] * self._block_pitch + max(self._block_pitch, strip))

    def emit(self, code: Code, on: TransformArguments) -> None:
        lanes = self.lanes
        if not self.inverse:
            # Memory streams in order far faster than the outer pass would draw it.
            for line in code.loop(on.antennas.min(lanes) * on.pitch // PER_LINE):
                (on.samples + line * PER_LINE).prefetch()
        for panel in code.loop((on.antennas + (lanes - 1)) // lanes):
            samples = on.samples + panel * lanes * on.pitch
            antennas = (on.antennas - panel * lanes).min(lanes)
            if not self.inverse:
                self._read_samples(code, on, samples, antennas)
            for block in code.loop(self.radices[0]):
                self._transform_block(code, on, panel, block)
            if self.inverse:
                self._write_samples(code, on, samples, antennas)

    def _butterfly(
        self, radix: int, source: Source, twiddles: Pointer
    ) -> Iterator[tuple[int, Complex]]:
        def turn(k: int, x: Complex) -> Complex:
            return x * Complex.spread(twiddles + 2 * k, self.lanes) if k else x

        if self.inverse:
            return dft(radix, lambda k: turn(k, source(k)))
        return ((k, turn(k, x)) for k, x in dft(radix, source))

    def _transform_block(
        self, code: Code, on: TransformArguments, panel: Value, block: Value
    ) -> None:
        """One block's passes. One touches its memory; the rest use cached scratch memory."""
        points, near = on.work + block * self._block_pitch, self._near(on)
        span, twiddles, passes = self.block, on.twiddles + 2 * self.size, []
        for radix in self.radices[1:-1]:
            source, target = (near, points) if self.inverse else (points, near)
            passes.append(self._inner_pass(code, source, target, twiddles, span, radix))
            points, span, twiddles = near, span // radix, twiddles + 2 * span
        rows = on.rows + block * self.block
        passes.append(self._last_pass(code, points, on.spectrum + panel * (2 * self.lanes), rows))

        # Each butterfly fetches its share of the samples that the next outer pass touches.
        coming = on.samples + (panel + int(not self.inverse)) * self.lanes * on.pitch
        for index, butterflies in enumerate(reversed(passes) if self.inverse else passes):
            for first, radix in butterflies:
                done = (block * len(passes) + index) * self.block + first
                share = coming + done * self.lanes * on.pitch // (self.size * len(passes))
                for offset in range(0, radix * self.lanes // len(passes), PER_LINE):
                    (share + offset).prefetch()

    def _near(self, on: TransformArguments) -> Pointer:
        return on.work + self.radices[0] * self._block_pitch

    def _inner_pass(
        self, code: Code, source: Pointer, target: Pointer, twiddles: Pointer, span: int, radix: int
    ) -> Progress:
        gap, point = span // radix, 2 * self.lanes
        for run in code.loop(self.block // span):
            for n in code.loop(gap):
                first = (run * span + n) * point
                legs, out = (Matrix(p + first, gap * point, self.lanes) for p in (source, target))
                for k, x in self._butterfly(radix, legs.load, twiddles + n * (2 * radix)):
                    x.store(out.place(k))
                yield run * span + n * radix, radix

    def _last_pass(self, code: Code, points: Pointer, spectrum: Pointer, rows: Pointer) -> Progress:
        radix, lanes = self.radices[-1], self.lanes
        for run in code.loop(self.block // radix):
            legs = Matrix(points + run * (radix * 2 * lanes), 2 * lanes, lanes)
            bins = [spectrum + rows[run * radix + k] for k in range(radix)]
            for k in range(radix if 2 * lanes <= PER_LINE else 0):  # no hardware follows a table
                (spectrum + rows[run * radix + k + ROWS_AHEAD]).prefetch()
            for k, x in dft(radix, partial(self._swapped, bins) if self.inverse else legs.load):
                x.store(legs.place(k) if self.inverse else bins[k])
            yield run * radix, radix

    def _swapped(self, places: list[Pointer], index: int) -> Complex:
        """Swapping real and imaginary parts before and after a transform inverts it."""
        x = Complex.load(places[index], self.lanes)
        return Complex(x.im, x.re)

    def _strips(self, code: Code) -> Iterator[Value]:
        """The first of each `lanes` outer butterflies. The last two strips may overlap."""
        for strip in code.loop(-(-self.block // self.lanes)):
            yield (strip * self.lanes).min(self.block - self.lanes)

    def _outer(self, on: TransformArguments, n: Value) -> tuple[Matrix, Pointer]:
        """An outer butterfly's points in the blocks, and its twiddles."""
        legs = Matrix(on.work + n * (2 * self.lanes), self._block_pitch, self.lanes)
        return legs, on.twiddles + n * (2 * self.radices[0])

    def _staged(self, on: TransformArguments, row: Index, leg: Index) -> Pointer:
        """Where a strip's row is staged: a square of I/Q pairs for each butterfly input."""
        return self._near(on).view(I32) + leg * self.lanes**2 + row * self.lanes

    def _read_samples(
        self, code: Code, on: TransformArguments, samples: Pointer, antennas: Value
    ) -> None:
        lanes, radix = self.lanes, self.radices[0]
        # Spare lanes repeat the last antenna.
        lines = [samples + (antennas - 1).min(lane) * on.pitch for lane in range(lanes)]

        def convert(n: Value, leg: int) -> Complex:
            return widen(self._staged(on, n, leg).load(lanes))

        for first in self._strips(code):
            for leg in code.loop(radix):
                square = [(line + (first + leg * self.block)).load(lanes) for line in lines]
                for n, pairs in enumerate(transpose(square)):
                    self._staged(on, n, leg).store(pairs)
            for butterfly in code.loop(lanes):
                legs, twiddles = self._outer(on, first + butterfly)
                for k, x in self._butterfly(radix, partial(convert, butterfly), twiddles):
                    x.store(legs.place(k))

    def _write_samples(
        self, code: Code, on: TransformArguments, samples: Pointer, antennas: Value
    ) -> None:
        lanes, radix = self.lanes, self.radices[0]
        for first in self._strips(code):
            for n in code.loop(lanes):
                legs, twiddles = self._outer(on, first + n)
                for k, x in self._butterfly(radix, legs.load, twiddles):
                    self._staged(on, n, k).store(narrow(Complex(x.im, x.re)))
            for leg in code.loop(radix):
                places = [self._staged(on, row, leg) for row in range(lanes)]
                square = transpose([place.load(lanes) for place in places])
                for place, pairs in zip(places, square, strict=True):
                    place.store(pairs)
            # One antenna at a time: all of them may fall into a single cache set.
            for antenna in code.loop(antennas):
                line = samples + antenna * on.pitch + first
                for k in range(radix):
                    (line + k * self.block).store(self._staged(on, antenna, k).load(lanes))


class Fft:
    """A transform of every antenna, with bin b in row `rows[b]` of a matrix of antennas."""

    def __init__(self, shape: Shape, rows: NDArray[np.int64], inverse: bool = False) -> None:
        antennas = shape.antennas
        kernel = Transform(choose_radices(len(rows), shape.machine), antennas.lanes, inverse)
        offsets = (rows[digit_reversed(kernel.radices)] * antennas.pitch).astype(np.int32)
        self._address = load(kernel)
        self._constants = (
            pass_twiddles(kernel.radices),
            np.pad(offsets, (0, ROWS_AHEAD)),
            antennas.count,
        )
        self.workspace_bytes = kernel.workspace_bytes

    def step(self, samples: Place, pitch: int, spectrum: Place, work: Place) -> Step:
        return self._address, samples, spectrum, work, *self._constants, pitch
