"""A pair's Wiener filters and the channels that they give, as `interpolation.py` defines them."""

from dataclasses import dataclass

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I64, Code, Index, Pointer, Value, Variable
from megastation.kernels.nr.bands import MARGIN, SUBBAND, WINDOW
from megastation.kernels.nr.cpu.arithmetic import Sum, lane_total, load_apart, store_apart, zero
from megastation.kernels.nr.cpu.delays import choose_nodes
from megastation.kernels.nr.cpu.gold import pair_gap, pair_pitch
from megastation.kernels.nr.cpu.part import (
    NODE_FLOATS,
    NODE_LANES,
    NODE_VECTORS,
    ROW_FLOATS,
    Part,
    SubbandPiece,
    between_nodes,
    four_at,
    four_weights,
    subbands,
)
from megastation.kernels.nr.estimation import LEAST_UNEXPLAINED
from megastation.kernels.nr.interpolation import DELAY_BINS, MOST_NODES, NODE_STEP

PILOTS = WINDOW // 2  # the most in a window
LAGS = 2 * WINDOW
TAP_FLOATS = PILOTS * NODE_FLOATS  # of one vector of nodes: taps lie as if pilots were antennas


@dataclass(frozen=True)
class Residual:
    """Rows of a subband, each as [vector][re, im][lane], from which channels are taken away."""

    place: Pointer
    pitch: Index
    count: Value
    lanes: int

    def element(self, row: Index, subcarrier: Value) -> Pointer:
        return self.place + row * self.pitch + subcarrier + (subcarrier & -self.lanes)

    def take_away(
        self,
        code: Code,
        part: Part,
        number: Value,
        piece: SubbandPiece,
        nodes: Pointer,
        pitch: Index,
    ) -> None:
        """Subtract a pair's channels from its pilots. `pitch` is that of the nodes' vectors."""
        for _, port in part.each_port(code, number):
            basis = part.basis_weights + piece.basis(port.fours) * SUBBAND
            for count in range(1, MOST_NODES // NODE_STEP + 1):
                with code.when(port.fours.equals(count)):
                    fours = [four_at(nodes, port.first_four + n, pitch) for n in range(count)]
                    self._take_port(code, port.on_pilots, basis, fours)

    def _take_port(
        self, code: Code, on_pilots: Pointer, basis: Pointer, fours: list[Pointer]
    ) -> None:
        lanes, step = self.lanes, NODE_STEP * SUBBAND
        for first in (v * lanes for v in code.loop(SUBBAND // lanes)):
            weights = [four_weights(basis + n * step + first, lanes) for n in range(len(fours))]
            turn = -load_apart(on_pilots + first, SUBBAND, lanes)
            for row in code.loop(self.count):
                place, pairs = (
                    self.place + row * self.pitch + first * 2,
                    zip(fours, weights, strict=True),
                )
                channel, *more = (between_nodes(own + row * NODE_FLOATS, w) for own, w in pairs)
                Complex.load(place, lanes).plus_product(turn, sum(more, channel)).store(place)


class PairFilter:
    """One port pair's filter. `antennas` is how many antennas share each load of a tap."""

    def __init__(self, code: Code, part: Part, number: Value, lanes: int, antennas: int) -> None:
        self._code, self._part, self._number = code, part, number
        self._lanes, self._antennas = lanes, antennas
        pair = self._pair = part.pairs[number]
        user = self._user = part.users[pair.user]
        self._pitch, self._gap = pair_pitch(user), pair_gap(user)
        self._offset, self._width = (
            pair.group * user.dmrs_type,
            (pair.stop - pair.first).min(WINDOW),
        )
        self._pilots = self._width * 2 // self._pitch
        self._vectors = (choose_nodes(code, part, number) + 1) >> 1
        self._correlations = code.local(F32, 4 * LAGS)  # [port][re, im][WINDOW + lag]
        self._matrix, self._pivots = code.local(F32, 2 * PILOTS**2), code.local(F32, PILOTS)
        self._taps = code.local(F32, NODE_VECTORS * TAP_FLOATS)
        self._left = Residual(code.local(F32, PILOTS * ROW_FLOATS), ROW_FLOATS, self._pilots, lanes)
        self._explained, self._passed = code.local(F32, SUBBAND), code.local(F32, 2)

    def _place(self, pilot: Value) -> Value:
        return (pilot >> 1) * self._pitch + (pilot & 1) * self._gap

    def _correlation(self, port: Index, lag: Value) -> Complex:
        return load_apart(self._correlations + port * (2 * LAGS) + WINDOW + lag, LAGS, 0)

    def _correlate(self, turns: Pointer) -> None:
        code, lanes = self._code, 32
        self._correlations.clear_bytes(16 * LAGS)
        for index, port in self._part.each_port(code, self._number):
            middle, shape = self._correlations + index * (2 * LAGS) + WINDOW, port.shape
            for lag in (n * lanes for n in code.loop(WINDOW // lanes)):
                total = Sum(code, lanes)
                for bin in code.loop(DELAY_BINS):
                    turn = load_apart(turns + bin * LAGS + lag, WINDOW, lanes)
                    total.add(turn * shape[bin].spread(lanes))
                store_apart(total.value * port.snr.spread(lanes), middle + lag, LAGS)
            for lag in code.loop(WINDOW, 1):
                store_apart(self._correlation(index, lag).conjugate(), middle + -lag, LAGS)

    def _entry(self, row: Value, column: Value, lanes: int = 0) -> Complex:
        place = self._matrix + row * (2 * PILOTS) + column
        return Complex.spread(place, lanes, PILOTS) if lanes else load_apart(place, PILOTS, 0)

    def _factor(self) -> None:
        """Make the pilots' covariance triangular. Its rows repeat, shifted, after every two."""
        code, lanes, count, middle = self._code, self._lanes, self._pilots, PILOTS - 2
        both = code.local(F32, 8 * PILOTS)  # [parity][re, im][column]
        for odd in code.loop(2):
            for column in code.loop(2 * PILOTS):
                lag = (odd * self._gap - self._place(column - middle)).clip(1 - WINDOW, WINDOW - 1)
                even, other = (self._correlation(port, lag) for port in (0, 1))
                x = even + other.where((column & 1).equals(odd), -other)
                x = Complex(x.re + column.equals(odd + middle).to(I64).to(F32), x.im)
                store_apart(x, both + odd * (4 * PILOTS) + column, 2 * PILOTS)
        for row in code.loop(count):
            source = both + ((row & 1) * (4 * PILOTS) + middle - (row & -2))
            for first in (v * lanes for v in code.loop(PILOTS // lanes)):
                x = load_apart(source + first, 2 * PILOTS, lanes)
                store_apart(x, self._matrix + row * (2 * PILOTS) + first, PILOTS)
        for pivot in code.loop(count):
            scale = self._pivots[pivot] = 1 / self._entry(pivot, pivot).re.max(0.5)
            for vector in code.loop((count + (lanes - 1)) // lanes, pivot // lanes):
                lanes_at = self._matrix + vector * lanes
                own = load_apart(lanes_at + pivot * (2 * PILOTS), PILOTS, lanes) * (-scale).spread(
                    lanes
                )
                for row in code.loop(count.min((vector + 1) * lanes), pivot + 1):
                    place, factor = lanes_at + row * (2 * PILOTS), self._entry(pivot, row, lanes)
                    x = load_apart(place, PILOTS, lanes).plus_product(factor.conjugate(), own)
                    store_apart(x, place, PILOTS)

    def _solve(self, taps: Pointer) -> None:
        """Solve in place for one vector of nodes. It leaves the conjugates, which are the taps."""
        code, count = self._code, self._pilots

        def add(row: Value, factor: Complex, x: Complex) -> None:
            place = taps + row * NODE_FLOATS
            Complex.load(place, NODE_LANES).plus_product(factor, x).store(place)

        def scaled(row: Value) -> Complex:
            return Complex.load(taps + row * NODE_FLOATS, NODE_LANES) * (-self._pivots[row]).spread(
                NODE_LANES
            )

        for pivot in code.loop(count):
            own = scaled(pivot)
            for row in code.loop(count, pivot + 1):
                add(row, self._entry(pivot, row, NODE_LANES).conjugate(), own)
        for pivot in (count - 1 - n for n in code.loop(count)):
            own = scaled(pivot)
            Complex(-own.re, own.im).store(taps + pivot * NODE_FLOATS)
            for row in code.loop(pivot):
                add(row, self._entry(row, pivot, NODE_LANES), own)

    def _design(self, piece: SubbandPiece, first: Value) -> None:
        """Make a piece's taps. `first` is the window's first pilot, from the subband's start."""
        code, part, count, lanes = self._code, self._part, self._pilots, self._lanes
        self._taps.clear_bytes(self._vectors * (4 * TAP_FLOATS))
        for index, port in part.each_port(code, self._number):
            nodes = part.basis_nodes + piece.basis(port.fours)
            for n in code.loop(port.fours * NODE_STEP):
                node, four = nodes[n].to(I64), port.first_four + n // NODE_STEP
                ramp = load_apart(port.ramp + node, SUBBAND, 0)
                column = four_at(self._taps, four, TAP_FLOATS) + n % NODE_STEP
                for pilot in code.loop(count):
                    x = self._correlation(index, first + self._place(pilot) - node) * ramp
                    store_apart(
                        x.where((pilot & index).equals(0), -x),
                        column + pilot * NODE_FLOATS,
                        NODE_LANES,
                    )
        for vector in code.loop(self._vectors):
            self._solve(self._taps + vector * TAP_FLOATS)
        for index, port in part.each_port(code, self._number):
            total = zero(code, NODE_STEP)
            for four in code.loop(port.fours):
                own = four_at(self._taps, port.first_four + four, TAP_FLOATS)
                for pilot in code.loop(count):
                    total.value += load_apart(
                        own + pilot * NODE_FLOATS, NODE_LANES, NODE_STEP
                    ).power()
            self._passed[index] = lane_total(total.value) / (port.fours * NODE_STEP).to(F32)
        # Each pilot's own residual shows how much of the noise is left in each element.
        left = self._left
        left.place.clear_bytes(count * (4 * ROW_FLOATS))
        self._explained.clear_bytes(4 * SUBBAND)
        for pilot in code.loop(count):
            place = first + self._place(pilot)
            with code.when(
                (place + piece.start > piece.first - 1) & (place + piece.start < piece.stop)
            ):
                left.element(pilot, place)[0] = self._explained[place] = code.constant(1, F32)
        left.take_away(code, part, self._number, piece, self._taps, TAP_FLOATS)
        for vector in (v * lanes for v in code.loop(SUBBAND // lanes)):
            total = Variable((self._explained + vector).load(lanes))
            for pilot in code.loop(count):
                total.value -= Complex.load(
                    left.place + pilot * ROW_FLOATS + vector * 2, lanes
                ).power()
            (self._explained + vector).store(total.value)

    def _note(self, piece: SubbandPiece, first: Value) -> None:
        """Record what the noise fit and the check for DC leakage need to know of a piece."""
        code, part, pair, user = self._code, self._part, self._pair, self._user
        row, dc = part.pieces[piece.number], part.dc - piece.start
        row.passed.store(self._passed.load(2))
        thirds = [(self._explained + n).load(16) for n in range(0, SUBBAND, 16)]
        row.explained = lane_total(sum(thirds[1:], thirds[0]))
        with code.when(pair.group.equals(0) & (part.dc > piece.first - 1) & (part.dc < piece.stop)):
            row.explained -= self._explained[dc]
            own = self._left.element((dc - first) * 2 // self._pitch, dc)[0].max(LEAST_UNEXPLAINED)
            for occasion in code.loop(user.occasions):
                part.status.unexplained[occasion * user.dmrs_length + pair.time_cover] = own

    def _apply(self, piece: SubbandPiece, first: Value) -> None:
        code, part, user, count = self._code, self._part, self._user, self._antennas
        for occasion in code.loop(user.occasions):
            row = occasion * user.dmrs_length + self._pair.time_cover
            for tile in code.loop((part.antennas + (count - 1)) // count):
                antenna = (tile * count).min(
                    part.antennas - count
                )  # the last two tiles may overlap
                rows = [part.pilot_row(row, antenna + n, piece.start + first) for n in range(count)]
                for vector in code.loop(self._vectors):
                    # A whole tap, [re, im][node], fills the widest vector.
                    taps = self._taps + vector * TAP_FLOATS
                    sums = [(zero(code, NODE_FLOATS), zero(code, NODE_FLOATS)) for _ in rows]
                    for pair in code.loop(self._pilots >> 1):
                        for odd in 0, 1:
                            tap = (taps + (pair * 2 + odd) * NODE_FLOATS).load(NODE_FLOATS)
                            along = pair * self._pitch + self._gap * odd
                            for pilots, both in zip(rows, sums, strict=True):
                                for half, total in enumerate(both):
                                    x = pilots[along + part.length * half].spread(NODE_FLOATS)
                                    total.value = total.value.plus_product(tap, x)
                    nodes = part.piece_nodes(piece, occasion) + vector * part.vector_pitch
                    swapped = [n ^ NODE_LANES for n in range(NODE_FLOATS)]
                    signs = code.constant([-1] * NODE_LANES + [1] * NODE_LANES, F32, NODE_FLOATS)
                    for n, (by_re, by_im) in enumerate(sums):
                        node = by_re.value.plus_product(by_im.value.shuffle(swapped), signs)
                        (nodes + (antenna + n) * NODE_FLOATS).store(node)

    def estimate(self, turns: Pointer) -> None:
        """Filter every subband. `turns` is `delay_turns` as [bin][re, im][lag].

        Subbands that lie alike in their windows, as all inner ones do, share their taps.
        """
        code, pair = self._code, self._pair
        self._correlate(turns)
        self._factor()
        designed = Variable(code.index(-1))
        for start in subbands(code, pair.own_first, pair.own_stop):
            piece = SubbandPiece.of(pair, start)
            first = (
                (start - MARGIN).max(pair.first).min(pair.stop - self._width) + self._offset - start
            )
            kind = (first + WINDOW << 16) + piece.basis(code.index(1))
            with code.when(kind.differs(designed.value)):
                designed.value = kind
                self._design(piece, first)
            self._note(piece, first)
            self._apply(piece, first)
