"""How a user's channel changes within a slot, as two or more DM-RS occasions show it.

A frequency offset rotates the whole channel by one angle in each symbol, the *turn*. What then
still differs between the occasions, beyond their noise, is Doppler spread. Its correlation over t
symbols is taken as exp(-fading t^2), and a Wiener filter in time gives the channel between and
beyond them.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.reference.arrays import Array

ALIAS_MARGIN = 1.05  # by which a larger offset must fit better than the least that fits
LEAST_CORRELATION = 0.05
LEAST_RATIO, MOST_RATIO = 1e-4, 4.0  # of an estimate's noise to its signal
SPANS = (SYMBOLS, 4, 2, 1)  # the lengths, in symbols, over which one channel estimate may be shared
SPAN_ERROR = 0.03  # the most error that this sharing may add, as a share of the noise


class Motion(NamedTuple):
    """How one user's channel changes in time.

    Powers are those of one layer on one antenna, over the noise on its data.
    """

    turn: float  # the frequency offset, in radians per symbol
    fading: float
    signal: float  # in an occasion's estimate
    noise: float  # likewise


def _turn(cross: Array, times: Sequence[float]) -> float:
    """The frequency offset in radians per symbol.

    The last two occasions are the closest, so they give a first value. The first and last refine
    it.
    """
    pairs = list(combinations(range(len(times)), 2))

    def fit(turn: float) -> float:
        turned = (cross[i, j] * np.exp(-1j * turn * (times[j] - times[i])) for i, j in pairs)
        return float(sum(turned).real)

    gap, whole = times[-1] - times[-2], times[-1] - times[0]
    best = float(np.angle(cross[-2, -1])) / gap
    if fit(alias := best - np.copysign(2 * np.pi / gap, best)) > ALIAS_MARGIN * fit(best):
        best = alias
    return float(best + np.angle(cross[0, -1] * np.exp(-1j * best * whole)) / whole)


def fit_motion(
    cross: Array, noise: float, draws: float, times: Sequence[float], follow: bool
) -> Motion:
    """Fit a user's `Motion`. `cross` is the mean of h_i' R^-1 h_j over the antennas, for the
    occasions i and j at `times`.

    `noise` is the part of its diagonal that is noise, averaged over `draws` independent values.
    Without `follow`, the fading is taken as 0.
    """
    total = float(cross.diagonal().real.mean())
    signal = max(total - noise, noise / MOST_RATIO, 1e-20)
    if len(times) == 1:
        return Motion(0, 0, signal, noise)
    turn, (first, second) = _turn(cross, times), np.triu_indices(len(times), 1)
    gaps = np.array(times)[second] - np.array(times)[first]
    shared = float((cross[first, second] * np.exp(-1j * turn * gaps)).real.mean())
    lost = (total - shared - noise * (1.1 + 2 / draws**0.5)) / signal
    fading = -np.log(min(max(1 - lost, LEAST_CORRELATION), 1)) / np.mean(gaps**2)
    return Motion(turn, float(fading) * follow, signal, noise)


def span_length(layers: Sequence[Motion]) -> int:
    """The most symbols over which all these layers' channels are as good as constant."""
    drift = sum(motion.fading * motion.signal for motion in layers)
    noise = 1 + sum(motion.noise for motion in layers)
    return next(n for n in SPANS if drift * (n * n - 1) / 6 <= SPAN_ERROR * noise)


def time_filter(motion: Motion, times: Sequence[float], symbol: float) -> tuple[Array, float]:
    """Each occasion's weight in the channel at `symbol`, and the power of that channel's error.

    The weights also take the offset out, so the channel has its phase at symbol 0.
    """
    ratio, at = max(motion.noise / motion.signal, LEAST_RATIO), np.array(times)
    among = np.exp(-motion.fading * np.subtract.outer(at, at) ** 2)
    wanted = np.exp(-motion.fading * (at - symbol) ** 2)
    weights = np.linalg.solve(among + ratio * np.eye(len(at)), wanted)
    missed = max(1 - 2 * weights @ wanted + weights @ among @ weights, 0)
    # The filter in frequency has already shrunk each estimate by this.
    gain = 1 + motion.noise / motion.signal
    error = gain**2 * (motion.signal * missed + motion.noise * weights @ weights)
    return (gain * weights * np.exp(-1j * motion.turn * at)).astype(np.complex64), float(error)
