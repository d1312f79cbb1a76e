"""Estimate, Equalise and ZfPrecode, after `Sound`: a vector of subcarriers at a time, in the cache.

No weights are ever formed. The uplink takes G^-1 (H' R^-1 y) and the downlink conj(H G^-1) x. The
phases that a layer's delay and offset give its channel are put on its points instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import (
    F32,
    I32,
    I64,
    Code,
    Floats,
    Index,
    Ints,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    counting,
    load_apart,
    rotated,
    store_apart,
    store_where,
    within,
    zero,
)
from megastation.kernels.nr.cpu.doppler import span_length, time_filter
from megastation.kernels.nr.cpu.interference import weigh
from megastation.kernels.nr.cpu.part import (
    NODE_FLOATS,
    NODE_LANES,
    Part,
    Spectra,
    SubbandPiece,
    between_nodes,
    four_at,
    four_weights,
    subbands,
)
from megastation.kernels.nr.cpu.rows import Integers, Row, Rows
from megastation.kernels.nr.cpu.solver import Solver, System
from megastation.kernels.nr.grant import MOST_DMRS, MOST_LAYERS, MOST_PORTS
from megastation.kernels.nr.interpolation import MOST_NODES, NODE_STEP
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import LEAST_NOISE
from megastation.kernels.nr.records import BAND, USER
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

PLANES = 3  # of an equalised row: the real parts, the imaginary parts and the variances
GRID_LEAD = 16  # floats before a part's first downlink grid, where a vector may start
WEIGHTS = 2 * MOST_DMRS  # floats of a `time_filter`
FOURS = MOST_NODES // NODE_STEP


class Workspace(NamedTuple):
    mixed: Floats  # [layer][four][antenna][re, im][H, R^-1 H][4]: the nodes at one time
    columns: Floats
    weighed: Floats
    column_pitch: Value
    entries: Floats


class Layers:
    """A band's channels, from the nodes of their pairs."""

    def __init__(self, code: Code, part: Part, work: Workspace, band: Row, lanes: int) -> None:
        self._code, self._part, self._work, self._band, self._lanes = code, part, work, band, lanes
        self.count: Value = band.layers
        self.first: Value = band.first.max(part.first)
        self.stop: Value = band.stop.min(part.stop)
        self._bases = Integers(code.local(I32, MOST_PORTS))

    def each(self) -> Iterator[Value]:
        return self._code.loop(self.count)

    def _pair(self, layer: Value) -> Row:
        return self._part.pairs[self._band.sources[layer] >> 1]

    def _port(self, layer: Value) -> Row:
        return self._part.ports[self._band.sources[layer]]

    def user(self, layer: Value) -> Value:
        return self._pair(layer).users[self._band.sources[layer] & 1]  # type: ignore[no-any-return]

    def row(self, layer: Value) -> Value:
        return self._pair(layer).rows[self._band.sources[layer] & 1]  # type: ignore[no-any-return]

    def ramp(self, layer: Value, along: Value) -> Complex:
        return load_apart(self._port(layer).ramp + along, SUBBAND, self._lanes)

    def weigh_occasions(self, symbol: Value | None, weights: Pointer) -> Value:
        """Write each layer's `time_filter` to `weights`. Returns the power of all their errors."""
        code, part, error = self._code, self._part, zero(self._code)
        for layer in self.each():
            user = self.user(layer)
            error.value += time_filter(
                code, part.motions[user], part.users[user], symbol, weights + layer * WEIGHTS
            )
        return error.value

    def _mixed(self, layer: Value, four: Index) -> Pointer:
        return self._work.mixed + (layer * FOURS + four) * self._part.antennas * NODE_FLOATS

    def mix(self, start: Value, weights: Pointer, is_weighed: Value | None = None) -> None:
        """Combine the occasions by `weights`, into a subband's nodes at one time."""
        code, part = self._code, self._part
        for layer in self.each():
            pair, port = self._pair(layer), self._port(layer)
            piece, occasions = SubbandPiece.of(pair, start), part.users[pair.user].occasions
            self._bases[layer] = piece.basis(port.fours)
            for four in code.loop(port.fours):
                mixed = self._mixed(layer, four)
                for occasion in code.loop(occasions):
                    nodes = four_at(
                        part.piece_nodes(piece, occasion), port.first_four + four, part.vector_pitch
                    )
                    weight = Complex.spread(
                        weights + layer * WEIGHTS + occasion, NODE_STEP, MOST_DMRS
                    )
                    for place in (antenna * NODE_FLOATS for antenna in code.loop(part.antennas)):
                        earlier = load_apart(mixed + place, NODE_LANES, NODE_STEP).where(
                            occasion > 0
                        )
                        x = earlier.plus_product(
                            load_apart(nodes + place, NODE_LANES, NODE_STEP), weight
                        )
                        store_apart(x, mixed + place, NODE_LANES)
                if is_weighed is not None:
                    with code.when(is_weighed):
                        weigh(code, part.noise(start), part.antennas, mixed, mixed + NODE_STEP)

    def vectors(self, start: Value) -> Iterator[tuple[Value, Value]]:
        """A loop over a subband: each vector's place in it, and which of its lanes the band has."""
        first, stop, lanes = (
            (self.first - start).max(0),
            (self.stop - start).min(SUBBAND),
            self._lanes,
        )
        for along in (
            v * lanes for v in self._code.loop((stop + (lanes - 1)) // lanes, first // lanes)
        ):
            yield along, within(self._code, lanes, first - along, stop - along)

    def fill(self, along: Value, halves: Index = 1) -> None:
        """The columns of H and, with two `halves`, those of R^-1 H."""
        code, part, work = self._code, self._part, self._work
        for half in code.loop(halves):
            for layer in self.each():
                column = work.columns.unless(half > 0, work.weighed) + layer * work.column_pitch
                basis = part.basis_weights + self._bases[layer] * SUBBAND + along

                nodes, fours = self._mixed(layer, 0) + half * NODE_STEP, self._port(layer).fours
                for count in range(1, FOURS + 1):
                    with code.when(fours.equals(count)):
                        self._interpolate(nodes, basis, column, count)

    def _interpolate(self, nodes: Pointer, basis: Pointer, column: Pointer, fours: int) -> None:
        lanes, antennas = self._lanes, self._part.antennas
        weights = [four_weights(basis + n * (NODE_STEP * SUBBAND), lanes) for n in range(fours)]
        for antenna in self._code.loop(antennas):
            first, *others = (
                between_nodes(nodes + (antenna + antennas * n) * NODE_FLOATS, own)
                for n, own in enumerate(weights)
            )
            sum(others, first).store(column + antenna * (2 * lanes))

    def system(self, is_weighed: Value | None = None) -> System:
        _, columns, weighed, pitch, entries = self._work
        chosen = columns if is_weighed is None else columns.unless(is_weighed, weighed)
        return System(self.count, self._part.antennas, columns, chosen, pitch, entries)


def _bands(code: Code, bands: Iterator[Row], counts: Value) -> Iterator[Row]:
    """The bands whose count of layers has its bit in `counts`. Other kernels take the rest."""
    for band in bands:
        with code.when((counts >> band.layers & 1) > 0):
            yield band


@dataclass(frozen=True)
class Estimate:
    solver: Solver

    def emit(self, code: Code, part: Part, work: Workspace, result: Floats, width: Value) -> None:
        lanes, weights = self.solver.lanes, code.local(F32, MOST_PORTS * WEIGHTS)
        order = [n // 2 + n % 2 * lanes for n in range(2 * lanes)]
        for band in _bands(code, part.each_band(code), code.index(-2)):
            layers = Layers(code, part, work, band, lanes)
            layers.weigh_occasions(None, weights)
            for start in subbands(code, layers.first, layers.stop):
                layers.mix(start, weights)
                for along, own in layers.vectors(start):
                    layers.fill(along)
                    for layer in layers.each():
                        rows, ramp = layers.row(layer) * part.antennas, layers.ramp(layer, along)
                        for antenna in code.loop(part.antennas):
                            x = self.solver.channel(layers.system(), layer, antenna) * ramp
                            place = (
                                result + ((rows + antenna) * width + start - part.first + along) * 2
                            )
                            place.store(
                                own.shuffle(order, own).select(
                                    x.re.shuffle(order, x.im), place.load(2 * lanes)
                                )
                            )


class Equalised(NamedTuple):
    """[row][symbol][plane][subcarrier]"""

    planes: Floats
    pitch: Value

    def at(self, row: Value, symbol: Index, along: Value) -> Pointer:
        return self.planes + (row * SYMBOLS + symbol) * PLANES * self.pitch + along


@dataclass(frozen=True)
class Equalise:
    solver: Solver
    matcher: Solver  # its tiles are tall, so that the samples are read few times

    def emit(
        self,
        code: Code,
        part: Part,
        work: Workspace,
        counts: Value,
        result: Equalised,
        layout: Spectra,
        spectra: Rest,
    ) -> None:
        weights = code.local(F32, SYMBOLS * MOST_PORTS * WEIGHTS)  # by span
        errors, turns = code.local(F32, SYMBOLS), code.local(F32, MOST_PORTS * 32)
        symbols, span_starts = (Integers(code.local(I32, SYMBOLS + 1)) for _ in range(2))
        for band in _bands(code, part.each_band(code), counts):
            layers = Layers(code, part, work, band, self.solver.lanes)
            length = span_length(
                code, (part.motions[layers.user(layer)] for layer in layers.each())
            )
            spans, count = (length + (SYMBOLS - 1)) // length, Variable(code.index(0))
            for span in code.loop(spans):
                first, stop = span * length, ((span + 1) * length).min(SYMBOLS)
                span_starts[span] = count.value
                for symbol in code.loop(stop, first):
                    symbols[count.value] = symbol
                    count.value += band.symbols >> symbol & 1
                middle = (first + stop - 1).to(F32) * 0.5
                errors[span] = layers.weigh_occasions(
                    middle, weights + span * (MOST_PORTS * WEIGHTS)
                )
            span_starts[spans] = count.value
            for layer in layers.each():
                own, turn = turns + layer * 32, part.motions[layers.user(layer)].turn
                rotated(counting(code, 16).to(F32) * (-turn).spread(16)).store(own)
                for symbol in code.loop(SYMBOLS):
                    store_apart(
                        load_apart(own + symbol, 16, 0) * part.turn(symbol), own + symbol, 16
                    )
            for start in subbands(code, layers.first, layers.stop):
                noise = part.noise(start)
                is_weighed = noise.head[1].equals(0)
                level = is_weighed.select(code.constant(1, F32), 1 / noise.scale[0])
                for span in code.loop(spans):
                    first, each = span_starts[span], span_starts[span + 1] - span_starts[span]
                    with code.when(each > 0):
                        layers.mix(start, weights + span * (MOST_PORTS * WEIGHTS), is_weighed)
                        for along, own_lanes in layers.vectors(start):
                            layers.fill(along, is_weighed.to(I64) + 1)
                            system, own_symbols = (
                                layers.system(is_weighed),
                                Integers(symbols.place + first),
                            )
                            self.solver.invert(code, system, level * (errors[span] + 1))
                            self._match(
                                code, system, layout, spectra, own_symbols, each, start + along
                            )
                            place = start + along - part.first
                            self._finish(
                                code,
                                layers,
                                system,
                                result,
                                turns,
                                own_symbols,
                                each,
                                along,
                                place,
                                own_lanes,
                            )
            self._erase_leak(code, part, layers, result)

    def _match(
        self,
        code: Code,
        system: System,
        layout: Spectra,
        spectra: Rest,
        symbols: Integers,
        each: Value,
        first: Value,
    ) -> None:
        """Compute H' R^-1 y, and store it in the system's entries, after the inverse."""
        solver = self.solver

        def heard(n: Value, antenna: Value) -> Complex:
            place = spectra.follow(symbols[n], F32) + first + antenna * layout.pitch
            solver.fetch_next(place, first, layout.length)
            return load_apart(place, layout.length, solver.lanes)

        shape = system.layers, each, system.antennas
        for layer, n, x in self.matcher.products(
            code, shape, partial(solver.weighed, system), heard
        ):
            x.store(solver.entry(system, layer, system.layers + n))

    def _finish(
        self,
        code: Code,
        layers: Layers,
        system: System,
        result: Equalised,
        turns: Pointer,
        symbols: Integers,
        each: Value,
        along: Value,
        place: Value,
        own: Value,
    ) -> None:
        """A layer's gain is 1 - (G^-1 D), and its error power follows from that."""
        solver, lanes, count = self.solver, self.solver.lanes, system.layers
        for layer in layers.each():
            inverse, loading = (solver.entry(system, r, layer).load(lanes) for r in (layer, count))
            lost = (inverse * loading).clip(0, 1)
            unbias = 1 / (1 - lost).max(1 / UNHEARD_VARIANCE)
            variance = (lost < 1 - 1 / UNHEARD_VARIANCE).select(lost * unbias, UNHEARD_VARIANCE)
            factor, row = layers.ramp(layer, along).conjugate() * unbias, layers.row(layer)
            for other in layers.each():
                (solver.get(system, layer, other) * factor).store(
                    solver.entry(system, layer, other)
                )
            for n in code.loop(each):
                total, symbol = Sum(code, lanes), symbols[n]
                for other in layers.each():
                    total.add_product(
                        solver.get(system, layer, other), solver.get(system, other, count + n)
                    )
                x = total.value * Complex.spread(turns + layer * 32 + symbol, lanes, 16)
                out = result.at(row, symbol, place)
                store_where(x, out, result.pitch, own)
                variances = out + result.pitch * 2
                if_heard = (x.power() > 0).select(variance, UNHEARD_VARIANCE)
                variances.store(own.select(if_heard, variances.load(lanes)))

    def _erase_leak(self, code: Code, part: Part, layers: Layers, result: Equalised) -> None:
        with code.when(
            (part.status.leaks > 0) & (layers.first < part.dc + 1) & (part.dc < layers.stop)
        ):
            for layer in layers.each():
                for symbol in code.loop(SYMBOLS):
                    out = result.at(layers.row(layer), symbol, part.dc - part.first)
                    for plane, value in enumerate((0, 0, UNHEARD_VARIANCE)):
                        out[result.pitch * plane] = code.constant(value, F32)


class Beams(NamedTuple):
    starts: Ints
    table: Octets
    users: Octets
    gain: Floats
    turns: Floats  # complex [slot][symbol], with the scale of the samples
    result: Floats  # every symbol's spectrum
    layout: Spectra

    def each(self, code: Code) -> Iterator[Row]:
        return (beam for _, beam in Rows(self.table, BAND).run(code, self.starts))


@dataclass(frozen=True)
class ClearGaps:
    """Zeroes the subcarriers that no beam has."""

    def emit(self, code: Code, beams: Beams, first: Value, stop: Value, antennas: Value) -> None:
        done = Variable(first)

        def clear(until: Value) -> None:
            for row in code.loop((until > done.value).select(antennas * SYMBOLS, 0)):
                for half in 0, beams.layout.length:
                    place = beams.result + row * beams.layout.pitch + half + (done.value - first)
                    place.clear_bytes((until - done.value) * 4)

        for beam in beams.each(code):
            clear(beam.first)
            done.value = beam.stop
        clear(stop)


@dataclass(frozen=True)
class Precode:
    solver: Solver
    spreader: Solver  # its tiles suit the product with the antennas in the rows
    is_given: bool  # whether the channel is an input, as [row][antenna][subcarrier][re, im]

    def emit(
        self,
        code: Code,
        part: Part,
        work: Workspace,
        counts: Value,
        beams: Beams,
        points: Floats,
        given: Floats,
        width: Value,
        grids: Rest,
    ) -> None:
        """`grids` has TbEncode's parts. `points` is scratch: a vector per layer and symbol."""
        lanes, weights = self.solver.lanes, code.local(F32, MOST_PORTS * WEIGHTS)
        for beam in _bands(code, beams.each(code), counts):
            layers = Layers(code, part, work, beam, lanes)
            if not self.is_given:
                layers.weigh_occasions(None, weights)
            for start in subbands(code, layers.first, layers.stop):
                if not self.is_given:
                    layers.mix(start, weights)
                for along, own in layers.vectors(start):
                    system, first = layers.system(), start + along
                    if self.is_given:
                        self._read(code, beam, system, given + (first - part.first) * 2, width)
                    else:
                        layers.fill(along)
                    self.solver.invert(code, system, code.constant(LEAST_NOISE, F32))
                    for layer in layers.each():
                        # A beam's power is its layer's entry on the diagonal of G^-1.
                        size = (
                            self.solver.get(system, layer, layer)
                            .re.max(LEAST_NOISE)
                            .intrinsic("sqrt")
                        )
                        scale = beams.gain[0].spread(lanes) / size
                        factor = (
                            scale
                            if self.is_given
                            else layers.ramp(layer, along).conjugate() * scale
                        )
                        user, number = (
                            Rows(beams.users, USER)[beam.feeds[layer] // MOST_LAYERS],
                            beam.feeds[layer] % MOST_LAYERS,
                        )
                        pitch, turns = (
                            user.grid_pitch,
                            beams.turns + part.slot[0].to(I64) * (2 * SYMBOLS),
                        )
                        grid = (
                            grids.follow(user.part, F32)
                            + GRID_LEAD
                            + (user.at.elements + number * SYMBOLS * pitch) * 2
                            + (first - user.first)
                        )
                        for symbol in code.loop(SYMBOLS):
                            x = load_apart(
                                grid + symbol * pitch * 2, pitch, lanes
                            ) * Complex.spread(turns + symbol * 2, lanes)
                            (x * factor).store(points + (layer * SYMBOLS + symbol) * (2 * lanes))
                    self._send(code, system, beams, points, first - part.first, own)

    def _read(self, code: Code, beam: Row, system: System, given: Pointer, width: Value) -> None:
        lanes = self.solver.lanes
        for layer in code.loop(system.layers):
            for antenna in code.loop(system.antennas):
                both = (given + (beam.sources[layer] * system.antennas + antenna) * width * 2).load(
                    2 * lanes
                )
                x = Complex(*(both.shuffle(range(n, 2 * lanes, 2)) for n in (0, 1)))
                x.store(system.columns + layer * system.column_pitch + antenna * (2 * lanes))

    def _send(
        self, code: Code, system: System, beams: Beams, points: Pointer, first: Value, own: Value
    ) -> None:
        solver, lanes, layers, layout = self.solver, self.solver.lanes, system.layers, beams.layout

        def point(symbol: Value, layer: Value) -> Complex:
            return Complex.load(points + (layer * SYMBOLS + symbol) * (2 * lanes), lanes)

        def solved(symbol: Value, layer: Value) -> Complex:
            return solver.get(system, layer, layers + symbol)

        def channel(antenna: Value, layer: Value) -> Complex:
            return solver.channel(system, layer, antenna)

        symbols = code.index(SYMBOLS)
        for layer, symbol, x in solver.products(
            code, (layers, symbols, layers), partial(solver.get, system), point
        ):
            x.store(solver.entry(system, layer, layers + symbol))
        is_whole = own.bits().equals((1 << lanes) - 1)
        for whole in True, False:  # a load of each line first would wait for it to arrive
            with code.when(is_whole if whole else ~is_whole):
                for antenna, symbol, x in self.spreader.products(
                    code, (system.antennas, symbols, layers), channel, solved
                ):
                    row = beams.result + (symbol * system.antennas + antenna) * layout.pitch + first
                    store_apart(x, row, layout.length) if whole else store_where(
                        x, row, layout.length, own
                    )
                    solver.fetch_next(row, first, layout.length)
