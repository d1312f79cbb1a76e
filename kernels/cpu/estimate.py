"""From a pilot symbol's spectrum to its estimate, as `reference.sounding`. Lanes are antennas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from megastation.kernels.cpu.fft import FULL_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix
from megastation.kernels.cpu.shape import HEADER, Axis, Shape
from megastation.kernels.cpu.vectors import F32, Code, Floats, Index, Pointer, Value, Variable
from megastation.kernels.reference.leak import FAINT, leak_threshold

ERROR_SHARE, HAS_LEAK, LEAK_ERROR = range(3)  # floats in the header


@dataclass(frozen=True)
class EstimateLayout:
    """The layout of a PilotFFT result: the header, then `stride` rows for each group, users first.

    The `survey.quiet_bins` follow, and then a row whose real parts are the antennas' noise.
    """

    shape: Shape
    stride: int
    quiet: int

    @property
    def first_quiet(self) -> int:
        return self.shape.groups * self.stride

    @property
    def noise_row(self) -> int:
        """The row of the antennas' noise. The FFT first writes unwanted bins there."""
        return self.first_quiet + self.quiet

    @property
    def bytes(self) -> int:
        return HEADER + self.shape.antennas.bytes(self.noise_row + 1)

    def rows(self, estimate: Pointer) -> Matrix:
        return self.shape.antennas.matrix(estimate + HEADER // 4)

    def user(self, estimates: Pointer, group: Index, user: Value) -> Matrix:
        """A user's row in a group, given a table of the pilot symbols' results."""
        rows = self.rows(estimates.follow(user // self.shape.group_size, F32))
        return rows.below(user % self.shape.group_size + group * self.stride)


def antenna_sums(
    code: Code, antennas: Axis, count: int, terms: Callable[[Value], Sequence[Value]]
) -> list[Value]:
    """The sums over the antennas of the `count` vectors that `terms` gives for each panel.

    Antennas are added one by one, so that the width does not change the rounding.
    """
    kept = code.local(F32, count * antennas.padded)
    for panel in code.loop(antennas.panels):
        for n, term in enumerate(terms(panel)):
            (kept + n * antennas.padded + panel * antennas.lanes).store(term)
    totals = [Variable(code.constant(0, F32)) for _ in range(count)]
    for antenna in code.loop(antennas.count):
        for n, total in enumerate(totals):
            total.value += kept[antenna + n * antennas.padded]
    return [total.value for total in totals]


def unit(z: Complex) -> Complex:
    """z / |z|, or 1 if z is 0."""
    size = z.power().intrinsic("sqrt")
    return (z * (1 / size)).where(size > 0, 1)


@dataclass(frozen=True)
class FinishEstimate:
    """Takes the pilot off, with full scale as 1, and measures the noise and a leak at DC."""

    layout: EstimateLayout
    side: int  # rows of `leak.dc_column` on either side; 0 if there is none

    def emit(
        self,
        code: Code,
        result: Floats,
        factors: Floats,
        fft_size: Value,
        dc_row: Value,
        is_sounded: Value,
    ) -> None:
        layout, antennas = self.layout, self.layout.shape.antennas
        rows, rounding = layout.rows(result), fft_size.to(F32) / (6 * FULL_SCALE**2)
        for row in code.loop(layout.noise_row):
            factor = Complex.spread(factors + 2 * row, antennas.lanes)
            for panel in code.loop(antennas.panels):
                (rows.load(row, panel) * factor).store(rows.place(row, panel))
        for panel in code.loop(antennas.panels):
            power = Variable(code.constant(0, F32, antennas.lanes))
            for row in code.loop(layout.noise_row, layout.first_quiet):
                power.value += rows.load(row, panel).power()
            noises = (power.value / max(layout.quiet, 1)).max(rounding.spread(antennas.lanes))
            rows.place(layout.noise_row, panel).store(noises)
        result.store(code.constant([1.0, 0.0, 0.0, 0.0], F32, 4))
        if self.side:
            column = Matrix(rows.place(dc_row), layout.stride * rows.pitch, antennas.lanes)
            self._mend_leak(code, column, result, is_sounded)

    def _mend_leak(self, code: Code, column: Matrix, header: Pointer, is_sounded: Value) -> None:
        """`column` has DC in row 0, and the groups around it in the rows around that."""
        antennas, pairs = self.layout.shape.antennas, 2 * self.side - 2

        def over_pairs(
            term: Callable[[Complex, Complex], list[Value]], count: int, panel: Value
        ) -> list[Value]:
            totals = [Variable(code.constant(0, F32, antennas.lanes)) for _ in range(count)]
            for pair in code.loop(pairs):
                low = (pair < pairs // 2).select(pair - self.side, pair + (2 - self.side))
                terms = term(column.load(low, panel), column.load(low + 1, panel))
                for total, each in zip(totals, terms, strict=True):
                    total.value += each
            return [total.value for total in totals]

        def lag(low: Complex, high: Complex) -> list[Value]:
            product = high * low.conjugate()
            return [product.re, product.im]

        def sides(panel: Value) -> tuple[Complex, Complex]:
            return column.load(-1, panel) * turn, column.load(1, panel) * turn.conjugate()

        def changes(panel: Value) -> list[Value]:
            usual = over_pairs(lambda low, high: [(high - low * turn).power()], 1, panel)
            below, above = sides(panel)
            own = column.load(0, panel)
            return [*usual, (own - below).power(), (own - above).power(), below.power()]

        lags = antenna_sums(code, antennas, 2, partial(over_pairs, lag, 2))
        turn = unit(Complex(*(each.spread(antennas.lanes) for each in lags)))
        total, from_below, from_above, level = antenna_sums(code, antennas, 4, changes)
        least = total * (leak_threshold(antennas.count) / pairs) + level * FAINT
        with code.when(from_below.min(from_above) > least):
            for panel in code.loop(antennas.panels):
                below, above = sides(panel)
                ((below + above) * 0.5).store(column.place(0, panel))
            header[HAS_LEAK] = total.like(1)
            header[LEAK_ERROR] = total / (pairs * antennas.count) * is_sounded.to(F32)
