"""The link's beacon: a Zadoff-Chu sequence sent in pairs, which gives timing and frequency offset.

Frequencies are in cycles per sample.
"""

from typing import NamedTuple

import numpy as np

from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.signals import correlate, moving_sum, shift

ROOT, LENGTH = 25, 139
PAIR = 2 * LENGTH
LARGEST_OFFSET = 1 / PAIR  # beyond it, the phase between a pair's halves wraps
# The least share of the energy in the strongest path. A million samples of noise reach 0.015.
FAINTEST = 0.06
_BARKER = (1, 1, 1, -1, -1, 1, -1)


class Beacon(NamedTuple):
    start: int  # the first sample of its strongest path
    coarse: float  # the frequency offset, as the mean of each pair's estimate
    fine: float  # the same offset, refined by the phase from pair to pair


def sequence() -> Array:
    k = np.arange(1, LENGTH + 1)
    return np.exp(-1j * np.pi * ROOT * k * (k - 1) / LENGTH).astype(np.complex64)


def _signs(pairs: int) -> Array:
    """Each pair's sign. The changes follow a Barker code, so a shift by whole pairs won't match."""
    return np.cumprod([1, *np.resize(_BARKER, pairs - 1)], dtype=np.float32)


def beacon(pairs: int) -> Array:
    return np.kron(_signs(pairs), np.tile(sequence(), 2))


def pair_offset(pairs: Array) -> float:
    """The frequency offset of pairs [...][sample]: -angle(sum y[k] conj(y[k + L])) / (2 pi L)."""
    return -float(np.angle(np.vdot(pairs[..., LENGTH:], pairs[..., :LENGTH]))) / (
        2 * np.pi * LENGTH
    )


def find_beacon(samples: Array, pairs: int) -> Beacon | None:
    """The beacon in [antenna][sample], or None unless a whole one is there.

    To a correlator a frequency offset looks like a shift of the sequence, so the offset is measured
    first, from the pairs' equal halves.
    """
    length = pairs * PAIR
    if samples.shape[-1] < length:
        return None
    samples = samples - samples.mean(axis=-1, keepdims=True)  # a receiver's DC has equal halves too
    halves = moving_sum((samples[:, :-LENGTH] * samples[:, LENGTH:].conj()).sum(axis=0), LENGTH)
    likeness = _comb(halves, np.ones(pairs))
    near = int(np.abs(likeness).argmax())
    rough = -float(np.angle(likeness[near])) / (2 * np.pi * LENGTH)

    first = max(near - length, 0)
    region = samples[:, first : near + 2 * length]
    peaks = correlate(shift(region, -rough), np.tile(sequence(), 2))
    # Each pair is compared with the one before, so phase noise cannot cancel the sum.
    steps = (peaks[:, PAIR:] * peaks[:, :-PAIR].conj()).real.sum(axis=0)
    signs = _signs(pairs)
    match = _comb(steps, signs[1:] * signs[:-1])
    start = int(match.argmax())
    heard = region[:, start : start + length]
    if not match[start] > FAINTEST * PAIR * (pairs - 1) / pairs * power(heard).sum():
        return None
    each = peaks[:, start : start + length : PAIR] * signs
    phases = np.cumsum(np.angle((each[:, 1:] * each[:, :-1].conj()).sum(axis=0)))
    slope = np.polyfit(np.arange(pairs) * PAIR, np.r_[0, phases], 1)[0] / (2 * np.pi)
    return Beacon(first + start, pair_offset(heard.reshape(-1, PAIR)), rough + float(slope))


def _comb(values: Array, weights: Array) -> Array:
    """The weighted sum of values a pair apart, from each start."""
    count = len(values) - (len(weights) - 1) * PAIR
    total = np.zeros(count, values.dtype)
    for index, weight in enumerate(weights):
        (np.add if weight > 0 else np.subtract)(total, values[index * PAIR :][:count], out=total)
    return total
