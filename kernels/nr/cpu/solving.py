"""Estimate, solve and apply, fused: a vector of subcarriers at a time, in the cache.

No weights are ever formed. With G = H'H + D for a diagonal loading D, the uplink takes
G^-1 (H'y) and the downlink conj(H) (conj(G^-1) x).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from megastation.kernels.cpu.fft import PER_LINE
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import (
    F32,
    I64,
    Code,
    Floats,
    Index,
    Ints,
    Pointer,
    Rest,
    Value,
)
from megastation.kernels.nr.cpu.estimation import (
    Clock,
    Filters,
    Interpolator,
    Pilots,
    Spectra,
    Sum,
    load_apart,
    store_apart,
)
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import LEAST_GAIN, LEAST_LOADING, LEAST_NOISE
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

SPAN_FLOATS = 6  # each occasion's weight, then a `Loading`
PLANES = 3  # of an equalised row: the real parts, the imaginary parts and the variances

Entry = Callable[[Value, Value], Complex]


class Band(NamedTuple):
    pilots: Pilots
    filters: Filters
    width: Value
    layers: Value
    estimates: Floats  # [occasion][layer, and a spare]; with one occasion, these are `columns`
    columns: Floats  # the layers' channel
    column_pitch: Value
    system: Floats  # [layer][column]; one more row has each layer's loading
    spans: Floats


@dataclass(frozen=True)
class Solver:
    interpolator: Interpolator
    rows: int  # of a product's tile in the registers
    columns: int

    @classmethod
    def plan(cls, machine: Machine, antennas: int, height: int, most_rows: int = 0) -> "Solver":
        """For products of this height."""
        rows = -(-height // -(-height // (most_rows or machine.sums // 2)))
        return cls(Interpolator.plan(machine, antennas), rows, min(machine.sums // rows, 4))

    @property
    def lanes(self) -> int:
        return self.interpolator.lanes

    def vectors(self, code: Code, band: Band) -> Iterator[Value]:
        """A loop over the band that estimates each vector's channel, and gives its subcarrier."""
        for vector in code.loop((band.width + (self.lanes - 1)) // self.lanes):
            first, columns = vector * self.lanes, (band.estimates, band.column_pitch)
            self.interpolator.fill(
                code, band.pilots, band.filters, first, *columns, band.layers + 1
            )
            yield first

    def mix(self, code: Code, band: Band, weights: Pointer) -> None:
        """The channel at one time, from that of the occasions."""
        lanes, occasions = self.lanes, band.pilots.occasions
        vectors, step = (
            band.layers * band.column_pitch // lanes,
            (band.layers + 1) * band.column_pitch,
        )
        for pair in code.loop((occasions > 1).select((occasions + 1) // 2, 0)):
            later = (pair * 2 + 1).min(occasions - 1)  # a third occasion's partner weighs nothing
            sources = [band.estimates + at * step for at in (pair * 2, later)]
            a, b = (weights[pair * 2 + i].spread(lanes) for i in (0, 1))
            for place in (v * lanes for v in code.loop(vectors)):
                total = (pair > 0).select((band.columns + place).load(lanes), 0)
                for source, weight in zip(sources, (a, b), strict=True):
                    total = total.plus_product((source + place).load(lanes), weight)
                (band.columns + place).store(total)

    def channel(self, band: Band, layer: Index, antenna: Index) -> Complex:
        place = band.columns + band.column_pitch * layer + antenna * (2 * self.lanes)
        return Complex.load(place, self.lanes)

    def entry(self, band: Band, row: Index, column: Index) -> Pointer:
        return band.system + ((band.layers + SYMBOLS) * row + column) * (2 * self.lanes)

    def get(self, band: Band, row: Index, column: Index) -> Complex:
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

    def invert(self, code: Code, band: Band, noise: Value) -> None:
        """Leaves G^-1 in the system."""
        lanes, layers = self.lanes, band.layers
        channel, get = partial(self.channel, band), partial(self.get, band)
        shape = layers, layers, band.pilots.antennas
        for row, index, total in self.products(code, shape, channel, channel, upper=True):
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
        cache line take turns to fetch the next one of the real parts and of the imaginary parts."""
        if self.lanes < PER_LINE:
            (place + first // self.lanes % 2 * gap + PER_LINE).prefetch()


@dataclass(frozen=True)
class Estimate:
    """Writes the occasions' mean, a row for each antenna. `rows` has each layer's address."""

    solver: Solver

    def emit(self, code: Code, band: Band, layout: Spectra, rows: Rest) -> None:
        solver = self.solver
        for first in solver.vectors(code, band):
            solver.mix(code, band, band.spans)
            for layer in code.loop(band.layers):
                for antenna in code.loop(band.pilots.antennas):
                    x = solver.channel(band, layer, antenna)
                    place = rows.follow(layer, F32) + antenna * layout.pitch + first
                    store_apart(x, place, layout.length)


@dataclass(frozen=True)
class Equalise:
    solver: Solver
    matcher: Solver  # its tiles are tall, so that the samples are read few times

    def emit(
        self,
        code: Code,
        band: Band,
        clock: Clock,
        layout: Spectra,
        noise: Floats,
        spans: Value,
        each: Value,
        symbols: Ints,
        pitches: Ints,
        addresses: Rest,
    ) -> None:
        """`addresses` has the spectrum of each of the spans' `symbols`, then each layer's result
        as [symbol][plane][subcarrier]. All start at the band's first subcarrier."""
        solver, lanes, layers, turns = self.solver, self.solver.lanes, band.layers, clock.now()
        matcher, channel = self.matcher, partial(solver.channel, band)

        def heard(spectra: Pointer, first: Value, n: Value, antenna: Value) -> Complex:
            place = spectra.follow(n, F32) + first + antenna * layout.pitch
            solver.fetch_next(place, first, layout.length)
            return load_apart(place, layout.length, lanes)

        def weight(layer: Value, other: Value) -> Complex:
            return solver.get(band, layer, other).conjugate()

        def matched(n: Value, layer: Value) -> Complex:
            return solver.get(band, layer, layers + n)

        for first in solver.vectors(code, band):
            for span in code.loop(spans):
                constants, own = band.spans + span * SPAN_FLOATS, symbols + span * each
                solver.mix(code, band, constants)
                solver.invert(code, band, noise[0] * constants[4])
                samples = partial(heard, addresses + span * each, first)
                shape = layers, each, band.pilots.antennas
                for layer, n, x in matcher.products(code, shape, channel, samples):
                    x.store(solver.entry(band, layer, layers + n))
                for layer in code.loop(layers):
                    unbias, variance = self._judge(band, layer, constants[5])
                    for other in code.loop(layers):
                        scaled = solver.get(band, layer, other) * unbias
                        scaled.store(solver.entry(band, layer, other))
                    pitch = pitches[layer].to(I64)
                    result = addresses.follow(spans * each + layer, F32) + first
                    for n in code.loop(each):
                        (result + (own[n].to(I64) * PLANES + 2) * pitch).store(variance)
                for layer, n, x in matcher.products(code, (layers, each, layers), weight, matched):
                    symbol, pitch = own[n].to(I64), pitches[layer].to(I64)
                    result = addresses.follow(spans * each + layer, F32) + first
                    turned = x * Complex.spread(turns + symbol * 2, lanes)
                    store_apart(turned, result + symbol * PLANES * pitch, pitch)

    def _judge(self, band: Band, layer: Value, shrinkage: Value) -> tuple[Value, Value]:
        """A layer's gain is 1 - (G^-1 D), and its error power follows from that."""
        solver, lanes = self.solver, self.solver.lanes
        inverse, loading = (solver.entry(band, r, layer).load(lanes) for r in (layer, band.layers))
        lost = (inverse * loading).clip(0, 1)
        gain = (1 - lost).max(1 / UNHEARD_VARIANCE)
        variance = lost / gain
        kept = (1 - variance * shrinkage.spread(lanes)).max(LEAST_GAIN)
        return 1 / (gain * kept), (variance / (kept * kept)).min(UNHEARD_VARIANCE)


@dataclass(frozen=True)
class Precode:
    solver: Solver
    spreader: Solver  # its tiles suit the product with the antennas in the rows

    def emit(
        self,
        code: Code,
        band: Band,
        clock: Clock,
        layout: Spectra,
        result: Floats,
        points: Floats,
        pitches: Ints,
        grids: Rest,
    ) -> None:
        """`grids` has each layer's [symbol][re, im][subcarrier], and `points` is room for a
        vector of each. The result has every symbol's spectrum."""
        solver, lanes, layers = self.solver, self.solver.lanes, band.layers
        antennas, symbols, turns = band.pilots.antennas, code.index(SYMBOLS), clock.now()

        def place(symbol: Value, layer: Value) -> Pointer:
            return points + (layer * SYMBOLS + symbol) * (2 * lanes)

        def point(symbol: Value, layer: Value) -> Complex:
            return Complex.load(place(symbol, layer), lanes)

        def solved(symbol: Value, layer: Value) -> Complex:
            return solver.get(band, layer, layers + symbol)

        def channel(antenna: Value, layer: Value) -> Complex:
            return solver.channel(band, layer, antenna)

        inverse = partial(solver.get, band)
        for first in solver.vectors(code, band):
            solver.mix(code, band, band.spans)
            solver.invert(code, band, code.constant(LEAST_NOISE, F32))
            for layer in code.loop(layers):
                # A beam's power is its layer's entry on the diagonal of G^-1.
                scale = 1 / inverse(layer, layer).re.max(LEAST_NOISE).intrinsic("sqrt")
                grid, pitch = grids.follow(layer, F32) + first, pitches[layer].to(I64)
                for symbol in code.loop(symbols):
                    x = load_apart(grid + symbol * pitch * 2, pitch, lanes)
                    x *= Complex.spread(turns + symbol * 2, lanes)
                    (x * scale).store(place(symbol, layer))
            shape = layers, symbols, layers
            for layer, symbol, x in solver.products(code, shape, inverse, point):
                x.store(solver.entry(band, layer, layers + symbol))
            shape = antennas, symbols, layers
            for antenna, symbol, x in self.spreader.products(code, shape, channel, solved):
                row = result + (symbol * antennas + antenna) * layout.pitch + first
                store_apart(x, row, layout.length)
                solver.fetch_next(row, first, layout.length)
