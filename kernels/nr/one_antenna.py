"""One antenna's channel, by least squares on DM-RS or CSI-RS and then plain interpolation.

In frequency it is linear, or a regression with a Gaussian kernel. In time it is linear between
the pilots' symbols, and constant outside them. These are the relay paper's and HELIX's estimators,
which need one port to a CDM group; `interpolation` has the Wiener filter that separates two.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of, power

_TINY = 1e-30
_LAG = 2  # every pattern of pilots repeats after two
_NOISE_WIDTH = 3.0  # in pilots, of the kernel whose misfit measures the noise


class OneAntennaEstimate(NamedTuple):
    channel: Array  # [symbol][subcarrier of the grant]; one row if it holds for the whole slot
    at_pilots: Array  # [subcarrier of the grant], in the first symbol that has them
    noise: float  # its power on one element
    snr: float
    delay: float  # samples by which the slot was late
    turn: float  # the frequency offset that was left, in cycles per symbol


class _Filter(NamedTuple):
    """A sparse filter: which pilots each output reads, and their weights, as [output][tap]."""

    pilots: Array
    weights: Array

    def __call__(self, values: Array) -> Array:
        xp = module_of(values)
        return (values[:, xp.asarray(self.pilots)] * xp.asarray(self.weights)).sum(axis=-1)


def linear_weights(known: Sequence[float], place: float) -> tuple[float, ...]:
    """Weights that interpolate, or extrapolate, linearly from the two nearest `known` places."""
    weights = [0.0] * len(known)
    if len(known) == 1:
        return (1.0,)
    left = min(max(int(np.searchsorted(known, place)) - 1, 0), len(known) - 2)
    share = (place - known[left]) / (known[left + 1] - known[left])
    weights[left : left + 2] = 1 - share, share
    return tuple(weights)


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
    """Filters from the pilots to the `wanted` subcarriers and to the pilots themselves.

    The third result is the share of the noise that the second filter's misfit holds.
    """
    places, targets = np.array(pilots), np.array(wanted)
    outward = _gaussian(places, targets, width) if width else _linear(places, targets)
    inward = _gaussian(places, places, width or _NOISE_WIDTH * np.diff(places).mean() / 2)
    own = inward.pilots == np.arange(len(places))[:, None]
    return outward, inward, float(((own - inward.weights) ** 2).sum(axis=1).mean())


@lru_cache(maxsize=256)
def _known(channel: SharedChannel, csi_rs: bool, slot: int) -> tuple[Array, Array, Array]:
    """The pilots' symbols and subcarriers, and the inverse of their values."""
    symbols, places = channel.grant.dmrs_symbols, signals.dmrs_subcarriers(channel.grant, 0)
    if csi_rs and channel.csi_rs:
        symbols = (channel.csi_rs.symbol,)
        places = signals.csi_rs_subcarriers(channel.csi_rs, channel.carrier.prbs)
    return symbols, places, 1 / channel.pilots(slot)[0][np.ix_(symbols, places)]


def _least_squares(channel: SharedChannel, csi_rs: bool, grid: Array, slot: int) -> Array:
    xp, (symbols, places, inverse) = module_of(grid), _known(channel, csi_rs, slot)
    return grid[xp.asarray(symbols)][:, xp.asarray(places)] * xp.asarray(inverse)


def estimate(
    channel: SharedChannel, grid: Array, slot: int, csi_rs: bool = False, kernel_width: float = 0
) -> OneAntennaEstimate:
    """The channel in a grid [symbol][subcarrier]. `kernel_width` is in subcarriers; 0 is linear."""
    xp, own = module_of(grid), channel.grant.subcarrier_range
    symbols, places, inverse = _known(channel, csi_rs, slot)
    outward, inward, share = _filters(tuple(places.tolist()), own, kernel_width)
    raw = _least_squares(channel, csi_rs, grid, slot)
    # The delay's phase slope is taken out meanwhile, as it would shrink any weighted mean.
    slope = xp.angle((raw[:, _LAG:] * raw[:, :-_LAG].conj()).sum()) / int(places[_LAG] - places[0])
    ramp = xp.exp(1j * slope * xp.arange(len(own), dtype=np.float32))
    flat = raw * ramp[xp.asarray(places - own.start)].conj()
    response, misfit = outward(flat) * ramp, float(power(flat - inward(flat)).mean()) / share
    noise = misfit / float(power(inverse[0, 0])) + _TINY
    dmrs = _least_squares(channel, False, grid, slot) if csi_rs else raw
    turns = xp.angle((dmrs[1:] * dmrs[:-1].conj()).sum(axis=1))
    span = channel.grant.dmrs_symbols[-1] - channel.grant.dmrs_symbols[0]
    return OneAntennaEstimate(
        xp.asarray(_time_weights(symbols)) @ response if len(symbols) > 1 else response,
        response[0],
        noise,
        max(float(power(raw).mean()) - misfit, 0) / noise,
        -float(slope) * channel.carrier.fft_size / (2 * np.pi),
        float(turns.sum()) / (2 * np.pi * max(span, 1)),
    )


@cache
def _time_weights(symbols: tuple[int, ...]) -> Array:
    """float32 [symbol of the slot][pilot symbol]."""
    held = np.clip(np.arange(SYMBOLS), symbols[0], symbols[-1])
    return np.array([linear_weights(symbols, symbol) for symbol in held], np.float32)
