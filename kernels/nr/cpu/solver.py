"""The linear algebra of a vector of subcarriers, each with a channel of its own.

A column is one layer's channel: [antenna][re, im][lane]. G is H' R^-1 H plus a diagonal loading.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from megastation.kernels.cpu.fft import PER_LINE
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import I64, Code, Index, Pointer, Value
from megastation.kernels.nr.cpu.arithmetic import Sum
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import LEAST_LOADING

Entry = Callable[[Value, Value], Complex]


class System(NamedTuple):
    layers: Value
    antennas: Value
    columns: Pointer  # H
    weighed: Pointer  # R^-1 H; the same as H if the loading stands for white noise
    column_pitch: Value
    entries: Pointer  # [layer][column]; one more row has each layer's loading


@dataclass(frozen=True)
class Solver:
    lanes: int
    rows: int  # of a product's tile in the registers
    columns: int

    @classmethod
    def plan(cls, machine: Machine, height: int, most_rows: int = 0) -> "Solver":
        """A solver whose tiles suit products with `height` rows."""
        rows = -(-height // -(-height // (most_rows or machine.sums // 2)))
        return cls(machine.width // 4, rows, min(machine.sums // rows, 4))

    def channel(self, band: System, layer: Index, antenna: Index) -> Complex:
        place = band.columns + band.column_pitch * layer + antenna * (2 * self.lanes)
        return Complex.load(place, self.lanes)

    def weighed(self, band: System, layer: Index, antenna: Index) -> Complex:
        return self.channel(band._replace(columns=band.weighed), layer, antenna)

    def entry(self, band: System, row: Index, column: Index) -> Pointer:
        return band.entries + ((band.layers + SYMBOLS) * row + column) * (2 * self.lanes)

    def get(self, band: System, row: Index, column: Index) -> Complex:
        return Complex.load(self.entry(band, row, column), self.lanes)

    def products(
        self,
        code: Code,
        shape: tuple[Value, Value, Value],
        left: Entry,
        right: Entry,
        upper: bool = False,
    ) -> Iterator[tuple[Value, Value, Complex]]:
        """For each row and column, the sum over the depth of conj(left(row, d)) right(column, d).

        With `upper`, tiles below the diagonal are left out. Edge tiles repeat their last entry.
        """
        (height, width, depth), lanes = shape, self.lanes
        for top in (i * self.rows for i in code.loop((height + (self.rows - 1)) // self.rows)):
            rows, start = [(top + n).min(height - 1) for n in range(self.rows)], top * int(upper)
            for tile in code.loop((width - start + (self.columns - 1)) // self.columns):
                first = start + tile * self.columns
                columns = [(first + n).min(width - 1) for n in range(self.columns)]
                sums = {(r, c): Sum(code, lanes) for r in rows for c in columns}
                for d in code.loop(depth):
                    rights = {c: right(c, d) for c in columns}
                    for r in rows:
                        factor = left(r, d).conjugate()
                        for c in columns:
                            sums[r, c].add_product(factor, rights[c])
                yield from ((r, c, total.value) for (r, c), total in sums.items())

    def invert(self, code: Code, band: System, noise: Value) -> None:
        """Leaves G^-1 in the entries."""
        lanes, layers, get = self.lanes, band.layers, partial(self.get, band)
        factors = partial(self.weighed, band), partial(self.channel, band)
        shape = layers, layers, band.antennas
        for row, index, total in self.products(code, shape, *factors, upper=True):
            total.store(self.entry(band, row, index))
        for row in code.loop(layers):
            for index in code.loop(row):
                get(index, row).conjugate().store(self.entry(band, row, index))
            loading = (get(row, row).re * LEAST_LOADING).max(noise.spread(lanes))
            self.entry(band, layers, row).store(loading)
        # Gauss-Jordan in place, which a Gram matrix allows without swaps.
        for pivot in code.loop(layers):
            loading, diagonal = get(layers, pivot).re, self.entry(band, pivot, pivot)
            scale, zero = 1 / (diagonal.load(lanes).max(0) + loading), loading.like(0)
            Complex(zero + 1, zero).store(diagonal)
            for index in code.loop(layers):
                (get(pivot, index) * scale).store(self.entry(band, pivot, index))
            for other in code.loop(layers - 1):
                row = other + (other > pivot - 1).to(I64)
                factor = -get(row, pivot)
                Complex(zero, zero).store(self.entry(band, row, pivot))
                for index in code.loop(layers):
                    total = get(row, index).plus_product(factor, get(pivot, index))
                    total.store(self.entry(band, row, index))

    def fetch_next(self, place: Pointer, first: Value, gap: Value) -> None:
        """The hardware cannot follow a stream for each antenna and symbol. Vectors that share a
        cache line alternate in prefetching the next line of the real parts and of the imaginary
        parts.
        """
        halves = [first // self.lanes % 2] if self.lanes < PER_LINE else [0, 1]
        for half in halves:
            (place + gap * half + PER_LINE).prefetch()
