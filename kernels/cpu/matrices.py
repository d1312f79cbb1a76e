"""Complex vectors and matrices, with real and imaginary parts apart so that nothing shuffles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import TypeAlias

from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.vectors import F32, Code, Index, Operand, Pointer, Value, Variable

CROWDED_FACTORS = 4  # the most that `crowded_product_sums` takes


@dataclass(frozen=True)
class Complex:
    """In memory, a vector of real parts and then one of imaginary parts."""

    re: Value
    im: Value

    @classmethod
    def load(cls, place: Pointer, lanes: int) -> Complex:
        return cls(place.load(lanes), (place + lanes).load(lanes))

    @classmethod
    def spread(cls, place: Pointer, lanes: int, gap: int = 1) -> Complex:
        """One number, whose parts lie `gap` apart, in every lane."""
        return cls(place[0].spread(lanes), place[gap].spread(lanes))

    def store(self, place: Pointer) -> None:
        place.store(self.re)
        (place + self.re.lanes).store(self.im)

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __neg__(self) -> Complex:
        return Complex(-self.re, -self.im)

    def __mul__(self, other: Complex | Operand) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        re, im = self.re * other.re, self.re * other.im
        return Complex(re.plus_product(-self.im, other.im), im.plus_product(self.im, other.re))

    def plus_product(self, a: Complex, b: Complex) -> Complex:
        return Complex(
            self.re.plus_product(a.re, b.re).plus_product(-a.im, b.im),
            self.im.plus_product(a.im, b.re).plus_product(a.re, b.im),
        )

    def conjugate(self) -> Complex:
        return Complex(self.re, -self.im)

    def power(self) -> Value:
        return (self.re * self.re).plus_product(self.im, self.im)

    def where(self, condition: Value, otherwise: Complex | float = 0) -> Complex:
        re, im = (otherwise.re, otherwise.im) if isinstance(otherwise, Complex) else (otherwise, 0)
        return Complex(condition.select(self.re, re), condition.select(self.im, im))


Factor: TypeAlias = Callable[[Value, int], Complex]
Summed: TypeAlias = Callable[[Value, int], Value]  # a factor's real part plus its imaginary part


@dataclass(frozen=True)
class Matrix:
    """Rows that lie `pitch` floats apart, each a run of complex vectors: its panels."""

    start: Pointer
    pitch: int
    lanes: int

    def below(self, row: Index) -> Matrix:
        return Matrix(self.start + row * self.pitch, self.pitch, self.lanes)

    def place(self, row: Index, panel: Index = 0) -> Pointer:
        return self.start + panel * (2 * self.lanes) + row * self.pitch

    def load(self, row: Index, panel: Index = 0) -> Complex:
        return Complex.load(self.place(row, panel), self.lanes)

    def entry(self, row: Index, column: Index) -> Pointer:
        """Where one real part lies. Its imaginary part is `lanes` further on."""
        return self.start + (column + (column & -self.lanes)) + row * self.pitch

    def spread(self, row: Index, column: Index, lanes: int) -> Complex:
        return Complex.spread(self.entry(row, column), lanes, self.lanes)

    def piece(self, row: Index, column: Index, size: int) -> Complex:
        """`size` neighbours within one panel."""
        place = self.entry(row, column)
        return Complex(place.load(size), (place + self.lanes).load(size))

    def put(self, row: Index, column: Index, piece: Complex) -> None:
        place = self.entry(row, column)
        place.store(piece.re)
        (place + self.lanes).store(piece.im)

    def times(self, panel: Index, rows: int, count: int, factor: Factor) -> list[Complex]:
        """For each n < count, the sum over the rows r of a panel times `factor(r, n)`."""
        code = self.start.code
        zero = code.constant(0, F32, self.lanes)
        sums = [(Variable(zero), Variable(zero)) for _ in range(count)]
        for row in code.loop(rows):
            vector = self.load(row, panel)
            for n, (re, im) in enumerate(sums):
                total = Complex(re.value, im.value).plus_product(vector, factor(row, n))
                re.value, im.value = total.re, total.im
        return [Complex(re.value, im.value) for re, im in sums]

    def fast_times(
        self, machine: Machine, panel: Index, rows: int, count: int, factor: Factor
    ) -> list[Complex]:
        """`times` with three real products for four, if registers allow. It rounds worse."""
        if count > machine.fast_sums:
            return self.times(panel, rows, count, factor)
        zero = self.start.code.constant(0, F32, self.lanes)
        return three_product_sums(zero, rows, count, partial(self.load, panel=panel), factor)


def three_product_sums(
    zero: Value, terms: int, count: int, vector: Callable[[Value], Complex], factor: Factor
) -> list[Complex]:
    """For each n < count, the sum over t of `vector(t) * factor(t, n)`, as `fast_times` does."""
    sums = [[Variable(zero) for _ in range(3)] for _ in range(count)]
    for term in zero.code.loop(terms):
        a = vector(term)
        both = a.re + a.im
        for n, (reals, imaginaries, mixed) in enumerate(sums):
            b = factor(term, n)
            reals.value = reals.value.plus_product(a.re, b.re)
            imaginaries.value = imaginaries.value.plus_product(a.im, b.im)
            # Unfenced, LLVM adds the scalars and spends a shuffle on spreading their sum.
            b_both = b.re.intrinsic("arithmetic.fence") + b.im
            mixed.value = mixed.value.plus_product(both, b_both)
    return [_from_three(r.value, i.value, m.value) for r, i, m in sums]


def crowded_product_sums(
    zero: Value, terms: int, count: int, vectors: Factor, factor: Factor, factor_sum: Summed
) -> list[list[Complex]]:
    """`three_product_sums` for two vectors and a few factors, in 16 registers.

    The 24 sums take two loops. One has the real parts' products and one the imaginary parts', and
    they share the mixed ones, so each loads less than it multiplies. The result is [vector][n].
    """
    plain: dict[tuple[int, int, int], Value] = {}
    mixed: dict[tuple[int, int], Value] = {}
    for half, part in enumerate((attrgetter("re"), attrgetter("im"))):
        own = {(v, n): Variable(zero) for n in range(count) for v in range(2)}
        shared = {(v, n): Variable(zero) for v, n in own if n % 2 == half}
        for term in zero.code.loop(terms):
            pair = [vectors(term, v) for v in range(2)]
            for (v, n), total in own.items():
                total.value = total.value.plus_product(part(pair[v]), part(factor(term, n)))
            for (v, n), total in shared.items():
                total.value = total.value.plus_product(pair[v].re + pair[v].im, factor_sum(term, n))
        plain |= {(half, *key): total.value for key, total in own.items()}
        mixed |= {key: total.value for key, total in shared.items()}
    return [
        [_from_three(plain[0, v, n], plain[1, v, n], mixed[v, n]) for n in range(count)]
        for v in range(2)
    ]


def _from_three(reals: Value, imaginaries: Value, mixed: Value) -> Complex:
    return Complex(reals - imaginaries, mixed - reals - imaginaries)


def lane_numbers(code: Code, panel: Index, lanes: int) -> Value:
    """The column that each lane of a panel holds."""
    first = code.index(panel * lanes).to(F32).spread(lanes)
    return first + first.like(range(lanes))


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Transpose a square of 32-bit lanes. Each round swaps a row's bit with a lane's bit."""
    size, rows = len(rows), list(rows)
    # Two rounds of interleaving within 16 bytes, then whole 16-byte units: one x86 shuffle each.
    within = [
        [
            unit + lane // 2 + half + size * (lane % 2)
            for unit in range(0, size, 4)
            for lane in range(4)
        ]
        for half in (0, 2)
    ]
    across = [[i for i in range(2 * size) if i // 4 % 2 == half] for half in (0, 1)]
    rounds = [(2, within), (1, within), (4, across), (8, across)]
    for gap, (low, high) in rounds[: size.bit_length() - 1]:
        for i in (i for i in range(size) if not i & gap):
            a, b = rows[i], rows[i + gap]
            rows[i], rows[i + gap] = a.shuffle(low, b), a.shuffle(high, b)
    return rows


def transpose_complex(rows: Sequence[Complex]) -> list[Complex]:
    parts = transpose([row.re for row in rows]), transpose([row.im for row in rows])
    return [Complex(re, im) for re, im in zip(*parts, strict=True)]
