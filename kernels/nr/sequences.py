"""The pseudo-random sequence of TS 38.211 clause 5.2.1."""

import numpy as np

from megastation.kernels.reference.arrays import Array

DEGREE = 31
SKIPPED = 1600


def _register(seed: int, taps: tuple[int, ...], length: int) -> Array:
    """x(n + 31) = the sum of x(n + tap). It also holds with all distances doubled."""
    x = np.empty(length, np.uint8)
    x[:DEGREE] = seed >> np.arange(DEGREE) & 1
    known = DEGREE
    while known < length:
        stride = 1 << (known // DEGREE).bit_length() - 1
        count, first = min((DEGREE - max(taps)) * stride, length - known), known - DEGREE * stride
        new = x[known : known + count]
        new[:] = 0
        for tap in taps:
            new ^= x[first + tap * stride :][:count]
        known += count
    return x


def first_register(length: int) -> Array:
    return _register(1, (0, 3), length)


def second_register(seed: int, length: int) -> Array:
    return _register(seed, (0, 1, 2, 3), length)


def gold(c_init: int, length: int) -> Array:
    """uint8 [bit]."""
    if not 0 <= c_init < 1 << DEGREE:
        raise ValueError(f"c_init is {c_init}; it must be from 0 to 2^31 - 1")
    total = SKIPPED + length
    return (first_register(total) ^ second_register(c_init, total))[SKIPPED:]


def gold_points(c_init: int, count: int) -> Array:
    """The sequence as QPSK of unit power, which every reference signal is: complex64 [point]."""
    levels = (1 - 2 * gold(c_init, 2 * count).astype(np.float32)) * np.float32(0.5**0.5)
    return levels.view(np.complex64)
