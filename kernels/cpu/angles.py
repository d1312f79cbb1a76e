"""Between angles and complex numbers, in every lane, to about 1e-6."""

import math

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, Value


def _series(x: Value, coefficients: list[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = x.like(coefficient).plus_product(total, x)
    return total


def nearest(value: Value, unit: float) -> Value:
    """The nearest multiple of `unit`."""
    return value.scaled_to_integer(1 / unit).to(F32) * unit


def phasor(radians: Value) -> Complex:
    """By Taylor's series of half the angle. For 0 it is exactly 1."""
    half = (radians - nearest(radians, 2 * math.pi)) * 0.5
    cosine, sine = (
        _series(half * half, [(-1) ** n / math.factorial(2 * n + odd) for n in range(7)])
        for odd in (0, 1)
    )
    root = Complex(cosine, sine * half)
    return root * root


def angle(z: Complex) -> Value:
    """From -pi to pi, and 0 for 0. The series is of half the angle to the nearest axis."""
    x, y = abs(z.re), abs(z.im)
    ratio = x.min(y) / x.max(y).max(1e-30)
    half = ratio / (1 + (1 + ratio * ratio).intrinsic("sqrt"))
    small = half * _series(half * half, [2 * (-1) ** n / (2 * n + 1) for n in range(7)])
    first = (y > x).select(math.pi / 2 - small, small)
    upper = (z.re < 0).select(math.pi - first, first)
    return (z.im < 0).select(-upper, upper)
