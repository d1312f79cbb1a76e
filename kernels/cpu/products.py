"""W y: the equaliser's products with a spectrum, with users in the lanes of the result."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from megastation.kernels.cpu.matrices import (
    CROWDED_FACTORS,
    Complex,
    Matrix,
    crowded_product_sums,
    three_product_sums,
    transpose,
)
from megastation.kernels.cpu.spectrum import SLICE, ByAntenna, BySlice, Spectrum
from megastation.kernels.cpu.vectors import F32, Code, Pointer, Value, join
from megastation.kernels.cpu.weights import Weights

# Antennas. With more, fetching ahead pushes what is in use out of the first-level cache.
MOST_FETCHED = 64


@dataclass(frozen=True)
class Products:
    """The products W y. With few registers or users, the lanes hold subcarriers instead.

    Every layout does the same arithmetic in the same order, so the results are the same.
    """

    weights: Weights
    spectrum: Spectrum

    def panels(self, code: Code) -> Iterator[tuple[Value, int]]:
        """A loop over the panels of users, with how many users `tiles` need work on."""
        users = self.weights.shape.users
        whole, rest = divmod(users.count, users.lanes)
        if not (rest and self._goes_across(rest)):
            whole, rest = users.panels, 0
        if whole:
            yield from ((panel, users.lanes) for panel in code.loop(whole))
        if rest:
            yield code.index(whole), rest

    def _goes_across(self, users: int) -> bool:
        shape, side = self.weights.shape, self.weights.shape.machine.width // 4
        if isinstance(self.spectrum, ByAntenna):
            return shape.group_size % side == 0 and users <= side // 2
        return isinstance(self.spectrum, BySlice)

    def tiles(
        self, code: Code, rows: Matrix, users: int, heard: Pointer, group: Value
    ) -> Iterator[tuple[Value, list[Complex]]]:
        """A loop over a group in tiles: the first subcarrier of each, and one panel's products."""
        shape, spectrum, lanes = self.weights.shape, self.spectrum, rows.lanes
        first = group * shape.group_size
        if isinstance(spectrum, BySlice) or self._goes_across(users):
            kept = Matrix(code.local(F32, 2 * lanes * shape.group_size), 2 * lanes, lanes)
            across = self._across_slices if isinstance(spectrum, BySlice) else self._across_rows
            for offset, sums in across(code, rows, users, heard, group):
                _store_transposed(kept.below(offset), sums)
            for offset, size in code.tiles(shape.group_size, shape.machine.sums):
                yield first + offset, [kept.load(offset + n) for n in range(size)]
            return
        for offset, size in code.tiles(shape.group_size, shape.machine.fast_sums):
            sample = partial(spectrum.spread, spectrum.tile(heard, group, offset), rows.lanes)
            zero, weight = code.constant(0, F32, rows.lanes), partial(self._weight, rows, offset)
            sums = three_product_sums(zero, shape.antennas.count, size, weight, sample)
            yield first + offset, sums

    def _weight(self, rows: Matrix, offset: Value, antenna: Value) -> Complex:
        """One antenna's weights. Each tile also prefetches some of the next panel's."""
        shape = self.weights.shape
        tiles = -(-shape.group_size // shape.machine.fast_sums)
        share = rows.place(shape.antennas.count + offset * shape.antennas.count // shape.group_size)
        (share + antenna * -(-rows.pitch // tiles)).prefetch()
        return rows.load(antenna)

    def _across_rows(
        self, code: Code, rows: Matrix, users: int, heard: Pointer, group: Value
    ) -> Iterator[tuple[Value, list[Complex]]]:
        """A loop over a group in vectors: each one's offset, and every user's products."""
        assert isinstance(self.spectrum, ByAntenna)
        shape, side = self.weights.shape, self.weights.shape.machine.width // 4
        zero, weight = code.constant(0, F32, side), partial(rows.spread, lanes=side)
        for offset in (i * side for i in code.loop(shape.group_size // side)):
            samples = partial(
                self.spectrum.neighbours, self.spectrum.tile(heard, group, offset), side
            )
            yield offset, three_product_sums(zero, shape.antennas.count, users, samples, weight)

    def _across_slices(
        self, code: Code, rows: Matrix, users: int, heard: Pointer, group: Value
    ) -> Iterator[tuple[Value, list[Complex]]]:
        """As `_across_rows`."""
        assert isinstance(self.spectrum, BySlice)
        shape, side = self.weights.shape, min(self.weights.shape.machine.width // 4, 8)
        antennas, zero = shape.antennas.count, code.constant(0, F32, side)
        summed, slice_pitch = code.local(F32, antennas * rows.lanes), self.spectrum.slice_pitch
        for antenna in code.loop(antennas):
            weights = rows.load(antenna)
            (summed + antenna * rows.lanes).store(weights.re + weights.im)

        def weight(first: Value, antenna: Value, n: int) -> Complex:
            return Complex.spread(rows.place(antenna) + first + n, side, rows.lanes)

        def weight_sum(start: Pointer, first: Value, antenna: Value, n: int) -> Value:
            if n < 2 and antennas <= MOST_FETCHED:  # the next panel's weights, and the next slice
                coming = start + slice_pitch + antenna * 2 * SLICE + first * 4
                (coming if n else rows.place(antennas + 1 + antenna)).prefetch()
            return (summed + antenna * rows.lanes + first)[n].spread(side)

        sums = Matrix(code.local(F32, 4 * side * users), 4 * side, side)  # [user][vector]
        for offset in (i * 2 * side for i in code.loop(shape.group_size // (2 * side))):
            start = self.spectrum.place(heard, 0, group * shape.group_size + offset)
            samples = partial(self.spectrum.neighbours, start, side)
            for first, count in code.tiles(users, CROWDED_FACTORS):
                factors = partial(weight, first), partial(weight_sum, start, first)
                pair = crowded_product_sums(zero, antennas, count, samples, *factors)
                for which, totals in enumerate(pair):
                    for n, total in enumerate(totals):
                        total.store(sums.below(first).place(n, which))
            for vector in code.loop(2):
                yield offset + vector * side, [sums.load(user, vector) for user in range(users)]


def _store_transposed(result: Matrix, by_user: list[Complex]) -> None:
    """Store the products as [subcarrier][user], with zeros for the spare users."""
    side, lanes, zero = by_user[0].re.lanes, result.lanes, by_user[0].re.like(0)
    for part, values in (0, [x.re for x in by_user]), (lanes, [x.im for x in by_user]):
        if side == lanes and len(values) > side // 2:
            rows = transpose(values + [zero] * (side - len(values)))
        else:
            users = max(4, 1 << (len(values) - 1).bit_length())
            whole = join(values + [zero] * (users - len(values)))
            orders = ([min(u * side + n, whole.lanes) for u in range(lanes)] for n in range(side))
            rows = [whole.shuffle(order, whole.like(0)) for order in orders]
        for n, row in enumerate(rows):
            (result.place(n) + part).store(row)
