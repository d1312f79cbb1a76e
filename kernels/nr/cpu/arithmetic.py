"""Sums, exponentials and masks that several NR kernels use."""

import math
from collections.abc import Callable

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I32, Code, Index, Pointer, Value, Variable


class Sum:
    """A complex `Variable` that starts at zero."""

    def __init__(self, code: Code, lanes: int) -> None:
        self._parts = [Variable(code.constant(0, F32, lanes)) for _ in range(2)]

    @property
    def value(self) -> Complex:
        return Complex(*(part.value for part in self._parts))

    def _set(self, total: Complex) -> None:
        self._parts[0].value, self._parts[1].value = total.re, total.im

    def add(self, x: Complex) -> None:
        self._set(self.value + x)

    def add_product(self, a: Complex, b: Complex) -> None:
        self._set(self.value.plus_product(a, b))

    def total(self) -> Complex:
        """The sum of all lanes."""
        return Complex(*(lane_total(part.value) for part in self._parts))


def zero(code: Code, lanes: int = 0) -> Variable:
    return Variable(code.constant(0, F32, lanes))


def load_apart(place: Pointer, gap: Index, lanes: int) -> Complex:
    return Complex(place.load(lanes), (place + gap).load(lanes))


def store_apart(x: Complex, place: Pointer, gap: Index) -> None:
    place.store(x.re)
    (place + gap).store(x.im)


def store_where(x: Complex, place: Pointer, gap: Index, chosen: Value) -> None:
    store_apart(x.where(chosen, load_apart(place, gap, chosen.lanes)), place, gap)


def spread(x: Complex, lanes: int) -> Complex:
    return Complex(x.re.spread(lanes), x.im.spread(lanes))


def lane_total(vector: Value, join: Callable[[Value, Value], Value] = Value.__add__) -> Value:
    while (half := vector.lanes // 2) >= 1:
        vector = join(vector.shuffle(range(half)), vector.shuffle(range(half, 2 * half)))
    return vector.lane(0)


def counting(code: Code, lanes: int, first: Index = 0) -> Value:
    """int32 lanes that count up from `first`."""
    return code.constant(range(lanes), I32, lanes) + code.index(first).to(I32).spread(lanes)


def within(code: Code, lanes: int, first: Index, stop: Index) -> Value:
    """Which lanes lie from `first` to before `stop`."""
    before = [counting(code, lanes) < code.index(n).to(I32).spread(lanes) for n in (first, stop)]
    return ~before[0] & before[1]


def turned(turns: Value) -> Complex:
    """exp(2 pi j turns), by the series of half the angle."""
    half = (turns - turns.intrinsic("rint")) * math.pi
    square, cosine, sine = half * half, half.like(0), half.like(0)
    for n in reversed(range(7)):
        cosine = half.like((-1) ** n / math.factorial(2 * n)).plus_product(cosine, square)
        sine = half.like((-1) ** n / math.factorial(2 * n + 1)).plus_product(sine, square)
    root = Complex(cosine, sine * half)
    return root * root


def rotated(radians: Value) -> Complex:
    return turned(radians * (0.5 / math.pi))


def angle(x: Complex) -> Value:
    """The angle of a complex scalar."""
    return x.re.code.call("atan2f", F32, x.im, x.re)


def unit(x: Complex) -> Complex:
    size = x.power().intrinsic("sqrt")
    return (x * (1 / size)).where(size > 0, 1)


def log2(x: Value) -> Value:
    """The logarithm of positive lanes: the nearest power of two, and a series for the rest."""
    exponent = (x * 2**0.5).view(I32, x.lanes) >> 23
    nearest = (exponent << 23).view(F32, x.lanes)
    ratio = (x - nearest) / (x + nearest)
    series = ratio.like(1).plus_product(ratio * ratio, 1 / 3) * ratio * (2 / math.log(2))
    return series + (exponent - 127).to(F32)
