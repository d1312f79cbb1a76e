"""The relay's and HELIX's channel estimate for one antenna: least squares, then interpolation.

In frequency it is linear, or a regression with a Gaussian kernel. In time it is linear between
the pilots' symbols, and constant outside them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.grant import Carrier
from megastation.kernels.nr.interpolation import linear_weights
from megastation.kernels.nr.ofdm import SYMBOLS, body_starts
from megastation.kernels.reference.arrays import Array, module_of, power

_LAG = 2  # every pattern of pilots repeats after two
_NOISE_WIDTH = 3.0  # in pilots, of the kernel whose misfit measures the noise


class Estimate(NamedTuple):
    channel: Array  # [pilot symbol][subcarrier]
    noise: Array  # its power on a least-squares value
    slope: Array  # radians a subcarrier, which is the delay


class _Filter(NamedTuple):
    """[output][tap]"""

    pilots: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        xp = module_of(values)
        return (values[:, xp.asarray(self.pilots)] * xp.asarray(self.weights)).sum(axis=-1)


def _gaussian(places: Array, wanted: Array, width: float) -> _Filter:
    distances = np.abs(wanted[:, None] - places)
    taps = int((distances <= 3 * width).sum(axis=1).max())
    nearest = np.argpartition(distances, taps - 1, axis=1)[:, :taps]
    weights = np.exp(-((np.take_along_axis(distances, nearest, 1) / width) ** 2) / 2)
    return _Filter(nearest, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))


def _linear(places: Array, wanted: Array) -> _Filter:
    between = np.interp(wanted, places, np.arange(len(places)))
    left = np.minimum(between.astype(int), len(places) - 2)
    weights = np.stack([left + 1 - between, between - left], axis=1)
    return _Filter(left[:, None] + [0, 1], weights.astype(np.float32))


@cache
def _filters(
    pilots: tuple[int, ...], wanted: range, width: float
) -> tuple[_Filter, _Filter, float]:
    """To the subcarriers, to the pilots themselves, and the share of noise in that one's misfit."""
    places, targets = np.array(pilots), np.array(wanted)
    outward = _gaussian(places, targets, width) if width else _linear(places, targets)
    inward = _gaussian(places, places, width or _NOISE_WIDTH * np.diff(places).mean() / 2)
    own = inward.pilots == np.arange(len(places))[:, None]
    return outward, inward, float(((own - inward.weights) ** 2).sum(axis=1).mean())


def estimate(raw: Array, pilots: tuple[int, ...], wanted: range, kernel_width: float) -> Estimate:
    """From the least-squares values [symbol][pilot]. A width of 0 interpolates linearly.

    The delay's phase slope is taken out meanwhile, as it would shrink any weighted mean.
    """
    xp, (outward, inward, share) = module_of(raw), _filters(pilots, wanted, kernel_width)
    slope = xp.angle((raw[:, _LAG:] * raw[:, :-_LAG].conj()).sum()) / (pilots[_LAG] - pilots[0])
    ramp = xp.exp(1j * slope * xp.arange(len(wanted), dtype=np.float32))
    flat = raw * ramp[xp.asarray(np.array(pilots) - wanted.start)].conj()
    return Estimate(outward(flat) * ramp, power(flat - inward(flat)).mean() / share, slope)


def prefix_products(samples: Array, carrier: Carrier, slot: int = 0) -> Array:
    """Samples of a slot's prefixes against those that they repeat.

    The angle of their sum is the frequency offset, a whole turn being one subcarrier.
    """
    size, middle = carrier.fft_size, np.arange(-3 * carrier.prefix // 4, -carrier.prefix // 6)
    places = body_starts(carrier.numerology, size, slot)[:, None] + middle
    places = module_of(samples).asarray(places)
    return samples[places + size] * samples[places].conj()


@cache
def time_weights(symbols: tuple[int, ...]) -> Array:
    """float32 [symbol of the slot][pilot symbol]."""
    held = np.clip(np.arange(SYMBOLS), symbols[0], symbols[-1])
    return np.array([linear_weights(symbols, symbol) for symbol in held], np.float32)
