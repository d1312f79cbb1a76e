"""Square constellations of unit mean power. Even bits give I and odd bits give Q.

With `standard`, the labels are those of TS 38.211. Otherwise they are Agora's, whose QPSK is
negated and whose 256-QAM is a plain Gray code.
"""

import math
from functools import cache, reduce

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of, power

_LEVELS = {
    2: (-1, 1),
    4: (1, 3, -1, -3),
    6: (3, 1, 5, 7, -3, -1, -5, -7),
    8: (-15, -13, -9, -11, -1, -3, -7, -5, 15, 13, 9, 11, 1, 3, 7, 5),
}
_STANDARD_LEVELS = _LEVELS | {
    2: (1, -1),
    8: (5, 7, 3, 1, 11, 9, 13, 15, -5, -7, -3, -1, -11, -9, -13, -15),
}


def axis_levels(bits_per_point: int, standard: bool = False) -> Array:
    """The level for each value of one axis's bits, first bit most significant."""
    levels = np.array((_STANDARD_LEVELS if standard else _LEVELS)[bits_per_point])
    return (levels / np.sqrt(2 * np.mean(levels**2))).astype(np.float32)


@cache
def constellation(bits_per_point: int, standard: bool = False) -> Array:
    """The point for each value of a point's bits, first bit most significant."""
    bits = np.arange(2**bits_per_point)[:, None] >> np.arange(bits_per_point)[::-1] & 1
    weights = 2 ** np.arange(bits_per_point // 2)[::-1]
    levels = axis_levels(bits_per_point, standard)
    points = levels[bits[:, 0::2] @ weights] + 1j * levels[bits[:, 1::2] @ weights]
    points.flags.writeable = False
    return points


def modulate(bits: Array, bits_per_point: int, standard: bool = False) -> Array:
    """uint8 [...][bit] to complex64 [...][point]."""
    labels = sum(
        bits[..., i::bits_per_point] * (1 << bits_per_point - 1 - i) for i in range(bits_per_point)
    )
    return module_of(bits).asarray(constellation(bits_per_point, standard)).take(labels)


def _squared_distances(symbols: Array, bits_per_point: int, standard: bool = False) -> list[Array]:
    """The squared distance from each level of an axis, as [...][point][I, Q]."""
    axes = module_of(symbols).stack([symbols.real, symbols.imag], axis=-1)
    return [(axes - level) ** 2 for level in axis_levels(bits_per_point, standard)]


def demap(symbols: Array, variance: Array, bits_per_point: int, standard: bool = False) -> Array:
    """Max-log ln(P(0) / P(1)) as [...][bit], for [...][point] with errors of complex `variance`."""
    xp = module_of(symbols)
    distances = _squared_distances(symbols, bits_per_point, standard)

    def nearest(bit: int, value: int) -> Array:
        return reduce(xp.minimum, (d for i, d in enumerate(distances) if i >> bit & 1 == value))

    margins = [nearest(bit, 1) - nearest(bit, 0) for bit in reversed(range(bits_per_point // 2))]
    llr = xp.stack(margins, axis=-2) / xp.asarray(variance, np.float32)[..., None, None]
    return llr.reshape(*symbols.shape[:-1], -1)


def decision_error(symbols: Array, bits_per_point: int) -> Array:
    """Each symbol's squared distance from the nearest point."""
    nearest = reduce(module_of(symbols).minimum, _squared_distances(symbols, bits_per_point))
    return nearest[..., 0] + nearest[..., 1]


def fit_points(heard: Array, sent: Array, axes: int | tuple[int, ...] = -1) -> tuple[Array, Array]:
    """The real gain G of heard = G sent + e, and the power of e plus (1 - G)^2.

    Both can be averaged over frames. The second is the mean squared distance to the sent points.
    """
    own = power(sent).mean(axis=axes, dtype=np.float64)
    offset = ((heard - sent) * sent.conj()).real.mean(axis=axes, dtype=np.float64) / own
    return 1 + offset, power(heard - sent).mean(axis=axes, dtype=np.float64) + offset**2 * (1 - own)


@cache
def _evm_table(bits_per_point: int) -> tuple[Array, Array]:
    """Mean decision error for a range of true error powers, and the ratio of the two."""
    levels = np.sort(axis_levels(bits_per_point)).astype(np.float64)
    true = np.geomspace(1e-4, 1e4, 161)
    sigma = np.sqrt(true / 2)[:, None, None]
    # In sigmas from the level sent: each decision region's edges, and the level it decides for.
    edges = (np.r_[-1e6, (levels[1:] + levels[:-1]) / 2, 1e6] - levels[:, None]) / sigma
    centres = (levels - levels[:, None]) / sigma
    density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
    mass = np.diff(np.vectorize(math.erf)(edges / math.sqrt(2))) / 2
    squares = (1 + centres**2) * mass - np.diff(edges * density) + 2 * centres * np.diff(density)
    seen = true * squares.sum(axis=2).mean(axis=1)
    return seen, true / seen


def evm_power(decision_error: Array, bits_per_point: int) -> Array:
    """The true power of Gaussian errors whose mean squared distance to the nearest point is given.

    A symbol pushed past a boundary lies near the wrong point, so decisions understate errors.
    """
    seen, ratio = _evm_table(bits_per_point)
    error = np.asarray(decision_error, np.float64)
    return error * np.interp(error, seen, ratio)
